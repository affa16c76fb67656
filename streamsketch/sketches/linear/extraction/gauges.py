"""The combinations of columns by which a sum of rows tells how many rows it holds.

The gauges are nearly independent: the residual of a pilot fit, each column but the target, and the
sum of each tally (see `tallies.py`).
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamsketch.kernels.counts import BROKEN, Breaks, Gauges
from streamsketch.kernels.types import Flags, Floats
from streamsketch.sampling.lewis import column_norms
from streamsketch.sketches.linear.extraction.first_fit import PilotFit
from streamsketch.sketches.linear.extraction.tallies import TallyColumns

_ROUNDING = 1e-9  # a spread under this share of a column's size is none
_FEW_ROWS = 63  # so many exact rows are enough to tell that size
_TINY = 1e-100  # the scale of a gauge that is zero in every exact row
# Rows are light up to the size that only this share of the buckets holds a larger row than.
_HEAVY_BUCKETS = 0.05
# A gauge that is constant in the exact rows may not be so in all, and this is its scale in steps.
_CONSTANT_SCALE = 0.02
# A declared tally, such as a column of ones, is meant to be constant, so it is trusted further.
_DECLARED_SCALE = 0.002
# A large residual may as well come from a wild feature as be a small or a large error.
_WILD_SHARE = 1 / 3


class Calibration:
    """How the exact rows, whose last column is the count, read on the gauges.

    Attributes:
        directions: a row for each of the sketch's columns, and a column for each gauge.
        declared, guessed: whether each gauge is a tally of that sort.
        features: the gauge of each of the pilot's features.
    """

    def __init__(self, rows: Floats, pilot: PilotFit, tallies: Sequence[TallyColumns]) -> None:
        unit = np.eye(rows.shape[1] - 1)
        taken = {pilot.target, *pilot.features}
        taken |= {tally.columns[0] for tally in tallies if len(tally.columns) == 1}
        columns = [*pilot.features, *(j for j in range(len(unit)) if j not in taken)]
        sums = [unit[tally.columns].sum(axis=0) for tally in tallies]
        self.directions = np.column_stack([pilot.residual, unit[:, columns], *sums])
        self.declared = np.array([False] * (1 + len(columns)) + [t.declared for t in tallies])
        self.guessed = ~self.declared & (np.arange(len(self.declared)) > len(columns))
        self.features = 1 + np.arange(len(pilot.features))
        self._spread = _Spread(rows, self.directions)
        self._target = _Spread(rows, unit[:, [pilot.target]])

    @property
    def row_sizes(self) -> Floats:
        """How far a row lies from the median of each gauge, on average."""
        return self._spread.mean_sizes

    def at(self, load: float) -> tuple[Gauges, Breaks]:
        """The gauges of buckets with `load` rows, and their breaks as the exact rows show them."""
        (steps, scales, constant), target = self._spread.of_sums(load), self._target.of_sums(load)
        floors = np.where(self.declared, _DECLARED_SCALE, _CONSTANT_SCALE) * np.abs(steps)
        scales = np.maximum(scales, constant * floors)
        gauges = Gauges(steps, scales, target.steps[0], max(target.scales[0], scales[0]))

        # One more than were seen, since what no exact row shows may still be in the data.
        seen = self._spread.count_beyond(BROKEN * scales) + 1
        chances = np.minimum(load * seen / self._spread.rows, 0.5)
        # What is constant breaks by whole steps, as a quantity does that is nearly always 1.
        small = np.maximum(scales, np.abs(steps) * (constant & ~self.declared))
        large = np.maximum(small, self._spread.large_sizes)
        return gauges, Breaks(chances, _WILD_SHARE * (np.arange(len(steps)) == 0), small, large)


class _LightSums(NamedTuple):
    steps: Floats
    scales: Floats
    constant: Flags  # whether the light rows are all alike


class _Spread:
    """How far the exact rows lie from their median, along each of some directions."""

    def __init__(self, rows: Floats, directions: Floats) -> None:
        sums, copies = rows[:, :-1], rows[:, -1].copy()
        values = directions.T @ sums.T
        self.rows, self._copies = len(copies), copies
        self._medians = np.sort(values / copies)[:, self.rows // 2]  # ties slow a partition down
        self._deviations = values - np.outer(self._medians, copies)
        typical = np.median(np.abs(sums[:_FEW_ROWS]), axis=0)
        self._rounding = np.maximum(_ROUNDING * typical @ np.abs(directions), _TINY)
        self._sizes = np.sort(np.abs(self._deviations))
        self.mean_sizes = self._sizes.mean(axis=1)
        # The mean size, if each row counts by its size: that of the rows that carry the tails.
        squares = column_norms(self._sizes.T) ** 2 / self.rows
        self.large_sizes = squares / np.where(squares > 0, self.mean_sizes, 1)

    def count_beyond(self, bounds: Floats) -> Floats:
        """How many rows lie further out than each direction's bound."""
        pairs = zip(self._sizes, bounds, strict=True)
        return self.rows - np.array([sizes.searchsorted(bound) for sizes, bound in pairs], float)

    def of_sums(self, load: float) -> _LightSums:
        bounds = self._sizes[:, [-1 - int(self.rows * _HEAVY_BUCKETS / load)]]
        light = np.maximum(self._deviations, -bounds)
        np.minimum(light, bounds, out=light)
        shifts = light @ np.sign(self._copies) / np.abs(self._copies).sum()
        light -= np.outer(shifts, self._copies)
        spreads = column_norms(light.T) / np.sqrt(self.rows)
        # The second term is the error of the step itself, which a sum multiplies.
        scales = np.maximum(spreads, self._rounding) * np.sqrt(load + load**2 / self.rows)
        return _LightSums(self._medians + shifts, scales, spreads <= self._rounding)
