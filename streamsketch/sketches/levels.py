"""The level table: which share of the rows each level takes, and how many cells it has."""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from streamsketch.errors import SketchValueError
from streamsketch.inputs.arrays import Floats, Ints, Words

MAX_CELLS = 2**31
_FLOOR_BITS = 6


@dataclass(frozen=True)
class Levels:
    """A key belongs to the first level whose floor is at most its hash.

    A floor has at most six significant bits, so that a small table finds the level. Each level
    has two halves of ``width / 2`` cells.
    """

    floors: tuple[int, ...]
    widths: tuple[int, ...]

    def __post_init__(self) -> None:
        pairs = itertools.pairwise([2**64, *self.floors])
        if not (
            all(type(number) is int for number in self.floors + self.widths)
            and self.floors[-1] == 0
            and all(low < high and low == _trimmed(low) for high, low in pairs)
            and all(width >= 2 and width % 2 == 0 for width in self.widths)
        ):
            raise SketchValueError("the level table is not valid")
        if self.cells > MAX_CELLS:
            raise SketchValueError(f"a sketch can have {MAX_CELLS:,} cells, not {self.cells:,}")

    @classmethod
    def plan(cls, buckets: int, max_rows: int, expected_rows: int | None) -> "Levels":
        """Halve the share from level to level, until the last is light enough at `max_rows`."""
        count = ((2 * max_rows - 1) // buckets).bit_length() + 1
        return cls((*(2 ** (63 - level) for level in range(count - 1)), 0), (buckets,) * count)

    @property
    def cells(self) -> int:
        return sum(self.widths)

    @property
    def starts(self) -> Ints:
        return np.cumsum([0, *self.widths])

    @property
    def tails(self) -> Floats:
        """The probability that a row is at each level or a deeper one."""
        return np.array([2**64, *self.floors[:-1]], dtype=float) / 2.0**64

    @property
    def shares(self) -> Floats:
        return -np.diff(self.tails, append=0.0)

    @functools.cached_property
    def lookup(self) -> Words:
        """``start << 32 | width / 2``, by a hash's leading zeros times 32 plus its next five bits."""
        index = np.arange(64 * 32, dtype=np.uint64)
        least = ((index % 32 + 32) << 58) >> (index // 32)
        level = np.searchsorted(~np.array(self.floors, dtype=np.uint64), ~least)
        entries = self.starts[:-1] << 32 | np.array(self.widths) // 2
        return entries[level].astype(np.uint64)


def _trimmed(floor: int) -> int:
    spare = max(floor.bit_length() - _FLOOR_BITS, 0)
    return floor >> spare << spare
