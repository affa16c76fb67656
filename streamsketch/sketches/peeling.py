"""The first step of extraction: exact rows out of the state, and the cells that are left."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamsketch.errors import SketchValueError, warn
from streamsketch.inputs.arrays import Flags, Floats, Ints, Words
from streamsketch.kernels.modular import PRIME
from streamsketch.kernels.peel import CROWDED, EMPTY, ROW, peel_level
from streamsketch.kernels.scatter import Recipe, State
from streamsketch.sketches.levels import Levels


@dataclass(frozen=True)
class Crowd:
    """A level that did not peel to the end. A cell holds the sum of the rows left in it."""

    level: int
    cells: Floats
    occupied: Flags
    labels: Words  # pseudorandom, and fixed by the cell's contents


@dataclass(frozen=True)
class Peeled:
    """Everything that a state says of its data. The last column of rows and cells is the count.

    Which rows peel depends on their keys alone, so `rows` is a uniform sample. `reach[k]` is the
    probability that a row either peels or lies in `crowds[k:]`; the last is the sampling rate.
    """

    rows: Floats
    ids: Words
    crowds: list[Crowd]
    shares: Floats  # of all rows, in each crowd's level
    reach: Floats
    residues: int  # rows that peeled but were dropped as rounding residue
    totals: Floats  # of each column, over all the data
    dither: float  # from 1 to 2, by the seed; it moves the bounds between classes of importance

    @property
    def whole(self) -> bool:
        return not self.crowds

    @property
    def counted(self) -> bool:
        """Whether the data is mostly observations, as against rows made of entry updates."""
        return 2 * np.count_nonzero(self.rows[:, -1]) > len(self.rows)


def peel(
    state: State, recipe: Recipe, levels: Levels, names: Sequence[str], max_rows: int
) -> Peeled:
    rows, ids, crowds, sizes, guard = [], [], [], [], 0
    scratch = np.empty(max(levels.widths) * state[0][0].size, np.uint64)
    for level, (start, width) in enumerate(zip(levels.starts, levels.widths, strict=False)):
        values, keys = np.zeros((width, len(names) + 1)), np.zeros(width, np.uint64)
        kinds = np.zeros(width, np.int64)
        guard += peel_level(state, recipe, start, values, keys, kinds, scratch)
        found = kinds == ROW
        rows.append(values[found])
        ids.append(keys[found])
        if (kinds == CROWDED).any():
            values[found] = 0
            crowds.append(Crowd(level, values, kinds == CROWDED, keys))
        sizes.append(_rows_in_level(kinds, state[1][start : start + width]))
    exact = np.concatenate(rows)
    if guard % int(PRIME) != state[2][0]:
        raise _overflow([exact, *(crowd.cells for crowd in crowds)], recipe[1], names)

    counts, shares = np.array(sizes), levels.shares
    known = ~np.isnan(counts)
    if not known[-1]:
        raise SketchValueError(
            f"the sketch is overfull: it holds far more rows than its max_rows of {max_rows:,}; "
            "delete some, or build it with a larger max_rows"
        )
    population = counts[known].sum() / shares[known].sum()
    stuck = [crowd.level for crowd in crowds]
    if stuck and stuck[-1] == len(counts) - 1 and population > 1.25 * max_rows:
        warn(
            f"the sketch is overfull: it holds about {population:,.0f} rows, more than its "
            f"max_rows of {max_rows:,}, so it is less accurate than it could be"
        )
    peeled = np.array([len(found) for found in rows])
    left = np.where(known, counts, population * shares)[stuck] - peeled[stuck]
    left = np.maximum(left, 1)
    reach = (
        np.cumsum([len(exact), *left[::-1]])[::-1] / (len(exact) + left.sum()) if stuck else [1.0]
    )
    # A row lies once in each half of its level.
    totals = exact.sum(axis=0) + sum(np.ones(len(c.cells)) @ c.cells / 2 for c in crowds)
    real = ~_is_residue(exact, crowds, 1 / recipe[1][:-1])
    return Peeled(
        exact[real],
        np.concatenate(ids)[real],
        crowds,
        shares[stuck],
        np.array(reach),
        int((~real).sum()),
        totals,
        2 ** (int(recipe[2][-1]) / int(PRIME)),
    )


def _rows_in_level(kinds: Ints, checks: Words) -> float:
    """How many rows a level holds, or NaN if it is too crowded to tell."""
    cells, stuck = len(kinds), np.count_nonzero(kinds == CROWDED)
    if stuck < 0.05 * cells or stuck <= 2:  # what is left is then cycles, with a row per cell
        return float(np.count_nonzero(kinds != EMPTY))
    vacant = np.count_nonzero(checks[:, 0] == 0)
    return float(np.log(vacant / cells) / np.log1p(-2 / cells)) if vacant > 0.1 * cells else np.nan


def _is_residue(rows: Floats, crowds: list[Crowd], resolution: Floats) -> Flags:
    """Rows without a count that hold only what floats leave of sums like 0.1 + 0.2 - 0.3.

    Such an entry is a fraction with few significant bits, and negligible for its column.
    """
    size = np.abs(rows[:, :-1])
    suspects = (rows[:, -1] == 0) & (size.max(axis=1, initial=0) < 1)
    if suspects.any():
        scale = size.max(axis=0)
        for crowd in crowds:
            scale = np.maximum(scale, np.abs(crowd.cells[:, :-1]).max(axis=0))
        finest = np.where(resolution < 2.0**-50, 16 * resolution, 0)
        small = size[suspects] <= np.maximum(2.0**-40 * scale, finest)
        short = np.frexp(size[suspects])[0] * 2**14 % 1 == 0
        suspects[suspects] = (small & short).all(axis=1)
    return suspects


def _overflow(parts: list[Floats], scales: Floats, names: Sequence[str]) -> SketchValueError:
    fullest = np.argmax(np.max([np.abs(p).max(axis=0, initial=0) for p in parts], axis=0) * scales)
    return SketchValueError(
        "sums have outgrown the counters' range, most likely in "
        + (f"column {names[fullest]!r}" if fullest < len(names) else "the weights")
        + "; take back the largest values, or build the sketch with a coarser resolution"
    )
