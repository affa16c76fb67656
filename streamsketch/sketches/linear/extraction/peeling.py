"""The first step of extraction: exact rows out of the state, and the buckets that are left."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from streamsketch.errors import SketchValueError, warn
from streamsketch.kernels.modular import PRIME
from streamsketch.kernels.peel import CROWDED, EMPTY, ROW, Tier, peel_tier
from streamsketch.kernels.scatter import Recipe, State
from streamsketch.kernels.types import Flags, Floats, Ints, Words
from streamsketch.sketches.linear.extraction.residue import (
    is_residue,
    negligible_sizes,
    warn_of_coarse_columns,
)
from streamsketch.sketches.linear.tiers import Tiers

# If a smaller share of a tier's buckets is crowded, they are short cycles, with a row per bucket.
_ONLY_CYCLES = 0.05
# With a smaller share of its buckets vacant, their number says too little about a tier's rows.
_FEW_VACANT = 0.1
_OVERFULL = 1.25  # times `max_rows`, which leaves room for the error in the estimate of the rows


@dataclass(frozen=True)
class Crowd:
    """A tier that did not peel to the end. A bucket holds the sum of the rows left in it."""

    tier: int
    buckets: Floats
    occupied: Flags
    labels: Words  # pseudorandom, and fixed by the bucket's contents

    @property
    def has_centre(self) -> bool:
        """Where most buckets are empty, the others hold too few rows to have a typical sum."""
        return 2 * int(np.count_nonzero(self.occupied)) > len(self.occupied)


@dataclass(frozen=True)
class Peeled:
    """Everything that a state says of its data. The last column of rows and buckets is the count.

    Which rows peel depends on their keys alone, so `rows` is a uniform sample. `reach[k]` is the
    probability that a row either peels or lies in `crowds[k:]`; the last is the sampling rate.
    """

    rows: Floats
    ids: Words
    crowds: list[Crowd]
    shares: Floats  # of all rows, in each crowd's tier
    reach: Floats
    residues: int  # rows that peeled but were dropped as rounding residue
    totals: Floats  # of each column, over all the data
    dither: float  # from 1 to 2, by the seed; it moves the bounds between classes of importance

    @property
    def whole(self) -> bool:
        return not self.crowds

    @property
    def loads(self) -> Floats:
        """For each crowd, the mean number of rows in an occupied bucket. Residue is not counted."""
        rows = -np.diff(self.reach) * len(self.rows) / self.reach[-1]
        occupied = [max(np.count_nonzero(crowd.occupied), 1) for crowd in self.crowds]
        return np.maximum(2 * rows / occupied, 1)

    @property
    def counted(self) -> bool:
        """Whether the data is mostly observations, as against rows made of entry updates."""
        return 2 * int(np.count_nonzero(self.rows[:, -1])) > len(self.rows)

    @property
    def copies(self) -> Floats:
        """Each row's count, or 1 if it has none."""
        return np.where(self.rows[:, -1] == 0, 1, self.rows[:, -1])

    @functools.cached_property
    def observations(self) -> Floats:
        """One copy of each row, without the count."""
        return self.rows[:, :-1] / self.copies[:, np.newaxis] + 0.0

    @property
    def count(self) -> float | None:
        """The total weight of the data, if every row seems to carry a count."""
        return float(self.totals[-1]) if self.counted and self.rows[:, -1].all() else None


class HeldRows(NamedTuple):
    """All the rows whose hashes are below `cut`, which are in no bucket."""

    cut: int
    values: Floats
    ids: Words
    have_wrapped: bool


def peel(
    state: State,
    recipe: Recipe,
    tiers: Tiers,
    names: Sequence[str],
    max_rows: int,
    held: HeldRows | None = None,
) -> Peeled:
    """Peel every tier. Raise if counters have wrapped or the sketch is overfull.

    Rows that are `held` count as one more tier, the deepest, which has peeled to the end.
    """
    shares = tiers.shares_above(held.cut if held else 0)
    found, ids, crowds, sizes, guard = [], [], [], [], 0
    room = np.empty_like(state.counters[: max(tiers.widths)])
    for tier, (start, width) in enumerate(
        zip(tiers.starts, tiers.widths[: len(shares)], strict=False)
    ):
        copy = Tier.of(state, start, width, room)
        guard += peel_tier(copy, recipe)
        values, keys, kinds = copy.values, copy.keys, copy.kinds
        peeled = np.flatnonzero(kinds == ROW)
        found.append(values[peeled])
        ids.append(keys[peeled])
        if (kinds == CROWDED).any():
            values[peeled] = 0
            crowds.append(Crowd(tier, values, kinds == CROWDED, keys))
        sizes.append(_rows_in_tier(kinds, state.checks[start : start + width]))
    if held:
        found, ids, sizes = [*found, held.values], [*ids, held.ids], [*sizes, len(held.ids)]
        shares = np.append(shares, held.cut / 2**64)
    rows, resolution = np.concatenate(found), 1 / recipe.scales

    @functools.cache
    def largest() -> Floats:
        parts = [rows, *(crowd.buckets for crowd in crowds)]
        return np.max([np.abs(part).max(axis=0, initial=0) for part in parts], axis=0)

    if guard % int(PRIME) != state.guard[0] or (held and held.have_wrapped):
        raise _overflow(int(np.argmax(largest() / resolution)), names)
    stuck = [crowd.tier for crowd in crowds]
    left = (_tier_sizes(np.array(sizes), shares, max_rows, stuck) - list(map(len, found)))[stuck]
    reach = np.cumsum([len(rows), *np.maximum(left[::-1], 1)])[::-1]
    # A row lies once in each half of its tier.
    totals = rows.sum(axis=0) + sum(np.ones(len(c.buckets)) @ c.buckets / 2 for c in crowds)

    negligible = negligible_sizes(rows, resolution, largest)
    residue = is_residue(rows, negligible)
    if residue.any():
        crowds = [
            replace(c, occupied=c.occupied & ~is_residue(c.buckets, negligible)) for c in crowds
        ]
    if stuck and 2 * residue.sum() > len(rows):
        warn(
            "most rows hold only what floats leave of sums like 0.1 + 0.2 - 0.3; they are ignored "
            "but crowd out the others, which a coarser resolution would avoid"
        )
    warn_of_coarse_columns(rows[~residue], resolution, largest, names)
    return Peeled(
        rows[~residue],
        np.concatenate(ids)[~residue],
        crowds,
        shares[stuck],
        reach / reach[0] if stuck else np.ones(1),
        int(residue.sum()),
        totals,
        2 ** (int(recipe.constants[-1]) / int(PRIME)),
    )


def _rows_in_tier(kinds: Ints, checks: Words) -> float:
    """How many rows a tier holds, or NaN if it is too crowded to tell."""
    buckets, stuck = len(kinds), np.count_nonzero(kinds == CROWDED)
    if stuck < _ONLY_CYCLES * buckets or stuck <= 2:
        return float(np.count_nonzero(kinds != EMPTY))
    vacant = np.count_nonzero(checks[:, 0] == 0)
    if vacant <= _FEW_VACANT * buckets:
        return np.nan
    # Each row misses a given bucket with probability 1 - 2 / buckets.
    return float(np.log(vacant / buckets) / np.log1p(-2 / buckets))


def _tier_sizes(counts: Floats, shares: Floats, max_rows: int, stuck: list[int]) -> Floats:
    """Fill in the NaN among the tiers' row counts, in proportion to the others."""
    known = ~np.isnan(counts)
    if not known[-1]:
        raise SketchValueError(
            f"the sketch is overfull: it holds far more rows than its max_rows of {max_rows:,}; "
            "delete some, or build it with a larger max_rows"
        )
    population = counts[known].sum() / shares[known].sum()
    if len(counts) - 1 in stuck and population > _OVERFULL * max_rows:
        warn(
            f"the sketch is overfull: it holds about {population:,.0f} rows, more than its "
            f"max_rows of {max_rows:,}, so it is less accurate than it could be"
        )
    return np.where(known, counts, population * shares)


def _overflow(fullest: int, names: Sequence[str]) -> SketchValueError:
    return SketchValueError(
        "sums have outgrown the counters' range, most likely in "
        + (f"column {names[fullest]!r}" if fullest < len(names) else "the weights")
        + "; take back the largest values, or build the sketch with a coarser resolution"
    )
