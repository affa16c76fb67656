"""The tier table: which share of the rows each tier takes, and how many buckets it has."""

import functools
import itertools
from dataclasses import dataclass

import numpy as np

from streamsketch.errors import SketchValueError
from streamsketch.kernels.types import Floats, Ints, Words

MAX_BUCKETS = 2**31
_FLOOR_BITS = 6
_ALL = 2**64  # hashes
_BEST_LOAD = 575  # rows per thousand buckets, at which a tier gives back the most


@dataclass(frozen=True)
class Tiers:
    """A key belongs to the first tier whose floor is at most its hash.

    A floor has at most six significant bits, so that a small table finds the tier. Each tier
    has two halves of ``width / 2`` buckets.
    """

    floors: tuple[int, ...]
    widths: tuple[int, ...]

    def __post_init__(self) -> None:
        pairs = itertools.pairwise([_ALL, *self.floors])
        if not (
            all(type(number) is int for number in self.floors + self.widths)
            and self.floors[-1] == 0
            and all(low < high and low == _trimmed(low) for high, low in pairs)
            and all(width >= 2 and width % 2 == 0 for width in self.widths)
        ):
            raise SketchValueError("the tier table is not valid")
        if self.size > MAX_BUCKETS:
            raise SketchValueError(
                f"a sketch can have {MAX_BUCKETS:,} buckets in all, not {self.size:,}"
            )

    @classmethod
    def plan(cls, buckets: int, max_rows: int, expected_rows: int | None) -> "Tiers":
        """Halve the share from tier to tier, until the last is light enough at `max_rows`.

        With `expected_rows`, half of the same buckets go to one tier that just peels at that size.
        Only integers are used, so that every machine plans the same table.
        """
        floors = _halving(_ALL, buckets, max_rows)
        size = buckets * len(floors)
        for narrow in range(1, 64) if expected_rows else ():
            width = size // (4 * narrow) * 2
            if width < 16:
                break
            wide = size - narrow * width
            focused, at = _focused(wide, width, max_rows, expected_rows or 0)
            if len(focused) <= narrow + 1:
                widths = [width] * len(focused)
                widths[at] = size - width * (len(focused) - 1)
                return cls(tuple(focused), tuple(widths))
        return cls(tuple(floors), (buckets,) * len(floors))

    @property
    def size(self) -> int:
        return sum(self.widths)

    def above(self, cut: int) -> int:
        """How many tiers have a hash that is not below `cut`. They are the first ones."""
        return sum(ceiling > cut for ceiling in (_ALL, *self.floors[:-1]))

    def size_above(self, cut: int) -> int:
        return sum(self.widths[: self.above(cut)] if cut else self.widths)

    def shares_above(self, cut: int) -> Floats:
        """The probability that a row is in each of those tiers, and not below `cut`."""
        return -np.diff(self.tails[: self.above(cut)], append=cut / _ALL)

    @property
    def starts(self) -> Ints:
        return np.cumsum([0, *self.widths])

    @property
    def tails(self) -> Floats:
        """The probability that a row is at each tier or a deeper one."""
        return np.array([_ALL, *self.floors[:-1]], dtype=float) / float(_ALL)

    @functools.cached_property
    def lookup(self) -> Words:
        """``start << 32 | width / 2``, at 32 times a hash's leading zeros plus its next 5 bits."""
        index = np.arange(64 * 32, dtype=np.uint64)
        least = ((index % 32 + 32) << 58) >> (index // 32)
        tier = np.searchsorted(~np.array(self.floors, dtype=np.uint64), ~least)
        entries = self.starts[:-1] << 32 | np.array(self.widths) // 2
        return entries[tier].astype(np.uint64)


def _halving(ceiling: int, width: int, max_rows: int) -> list[int]:
    """The floors of tiers under `ceiling`, until `max_rows` puts a row in every second bucket."""
    floors = []
    while 2 * ceiling * max_rows > width * _ALL:
        ceiling //= 2
        floors.append(_trimmed(ceiling))
    return [*floors, 0]


def _focused(wide: int, width: int, max_rows: int, expected_rows: int) -> tuple[list[int], int]:
    """The floors of tiers of `width` buckets around one of `wide` buckets, and that one's place."""
    ceiling = _trimmed(min(_ALL, _ALL * (wide + 2 * width) * _BEST_LOAD // (1000 * expected_rows)))
    above = [ceiling] if 10 * ceiling <= 9 * _ALL else []
    while above and 3 * above[0] <= _ALL:
        above.insert(0, 2 * above[0])
    floor = _trimmed(ceiling * 2 * width // (wide + 2 * width))
    return [*above, floor, *_halving(floor, width, max_rows)], len(above)


def _trimmed(floor: int) -> int:
    spare = max(floor.bit_length() - _FLOOR_BITS, 0)
    return floor >> spare << spare
