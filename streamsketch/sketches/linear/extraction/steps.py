"""The steps of extraction put together, for one regression. The package's docstring lists them.

A fit needs two kinds of heavy row: levers, which matter to any model of the columns, and rows with
large residuals, which matter to the model in hand. So a solve first fits `sample`, which has the
levers, and then `sample_near` that rough fit, which adds the large residuals. This is EXTRACT of
Sohler and Woodruff (2011).
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamsketch.kernels.types import Flags, Floats
from streamsketch.sketches.linear.extraction.counting import Counts
from streamsketch.sketches.linear.extraction.first_fit import PilotFit
from streamsketch.sketches.linear.extraction.guard import Risk, legible, risk_of
from streamsketch.sketches.linear.extraction.importance import (
    CLEARANCE,
    Importance,
    lewis_importance,
    ordinary_size,
)
from streamsketch.sketches.linear.extraction.peeling import Peeled
from streamsketch.sketches.linear.extraction.reading import Readings
from streamsketch.sketches.linear.extraction.selection import Selection
from streamsketch.sketches.linear.extraction.tallies import TallyColumns

# About how many heavy rows to look for: by leverage, per column, and by residual.
ROWS_PER_COLUMN = 96
LARGE_RESIDUALS = 2048
# Sums of a few rows have longer tails than their 90th percentile shows, by about this many rows.
_TAIL_ROWS = 2
_MOST_POWER = 3.0  # a loss that grows faster is sampled as if it grew at this power


@dataclass(frozen=True)
class Observations:
    """The exact rows first, then the noisy ones, in all of the sketch's columns."""

    rows: Floats
    weights: Floats
    probability: Floats
    noisy: Flags
    origins: list[tuple[slice, Floats]]  # per crowd: its rows, and what their sums were divided by
    inferred: bool = False  # whether inferred counts had a say

    @classmethod
    def exact(cls, peeled: Peeled) -> "Observations":
        """The exact rows alone."""
        rate = np.full(len(peeled.rows), peeled.reach[-1])
        return cls(peeled.observations, peeled.copies / rate, rate, np.zeros(len(rate), bool), [])


class Extraction:
    """Samples for any loss of that `growth` on any combination of the pilot's columns.

    `peeled` must have crowds.
    """

    def __init__(
        self, peeled: Peeled, pilot: PilotFit, growth: float, tallies: Sequence[TallyColumns]
    ) -> None:
        self._power, self._columns = (
            min(max(growth, 1.0), _MOST_POWER),
            [*pilot.features, pilot.target],
        )
        # With no exact row there is nothing to count by.
        self._counts = Counts(peeled, pilot, tallies) if len(peeled.rows) else None
        self._peeled = self._counts.peeled if self._counts else peeled
        count = [peeled.rows.shape[1] - 1] * pilot.intercept
        self._importance, self._unit_norms = lewis_importance(
            self._peeled, self._columns + count, self._power
        )
        self._leverage = self._select(self._importance, ROWS_PER_COLUMN * (len(self._columns) + 1))
        self.readings = Readings.of(peeled, self._peeled, self._importance)

    def sample(self, pilot: PilotFit) -> Observations:
        """The rows that matter to some model of the pilot's target."""
        return self._observe(self._levers(pilot.target, pilot.step))

    def sample_near(self, pilot: PilotFit, direction: Floats, offset: float) -> Observations:
        """`sample`, and the rows where ``row @ direction - offset`` is large."""
        step = max(pilot.step, abs(self.readings.step(direction)))
        _, large = self._large(self._residuals(direction, offset), step)
        return self._observe(large | self._levers(pilot.target, step))

    def sample_for_cost(
        self, pilot: PilotFit, direction: Floats, offset: float
    ) -> tuple[Observations, Risk]:
        """The rows that matter to one model's cost, and what the counts leave unknown of it."""
        residuals, step = self._residuals(direction, offset), abs(self.readings.step(direction))
        wanted, kept = self._large(residuals, step)
        if self._counts is None:
            return self._observe(kept), Risk()
        return self._observe(kept), risk_of(self._counts, residuals, wanted, kept, step, pilot.step)

    def _select(self, importance: Importance, size: float) -> Selection:
        return Selection.of(self._peeled, importance, self._power, size * self._peeled.dither)

    def _levers(self, target: int, step: float) -> Selection:
        """The levers that can be counted well enough, where a miscount moves a residual by `step`.

        A lever's noise averages out in a fit, so it need only be larger than its doubt.
        """
        margin = step * self._unit_norms[self._columns.index(target)]
        return self._legible(self._leverage, self._importance, margin)

    def _large(self, residuals: Importance, step: float) -> tuple[Selection, Selection]:
        """The rows with large residuals, and those of them that can be counted well enough.

        The error of a residual adds to a cost and does not average out, so it must be well below
        the residual itself.
        """
        wanted = self._select(residuals, LARGE_RESIDUALS)
        return wanted, self._legible(wanted, residuals, CLEARANCE * step)

    def _legible(self, selection: Selection, importance: Importance, margin: float) -> Selection:
        """`guard.legible`, unless nothing was counted or a miscount would do no harm."""
        if not (self._counts and margin):
            return selection
        return legible(selection, importance, self._counts, self.readings, margin)

    def _residuals(self, direction: Floats, offset: float) -> Importance:
        """Importance by the size of ``row @ direction - offset``."""
        peeled, model = self._peeled, np.append(direction, -offset)
        buckets = [
            np.abs(sums @ model) * crowd.occupied
            for sums, crowd in zip(self.readings.buckets, peeled.crowds, strict=True)
        ]
        residuals = Importance.of(peeled, np.abs(peeled.rows @ model), buckets)
        centred = peeled.rows @ np.append(direction, -self.readings.step(direction))
        tail = _TAIL_ROWS * ordinary_size(peeled, np.abs(centred))
        return replace(residuals, noise=residuals.noise + tail)

    def _observe(self, selection: Selection) -> Observations:
        """Each selected sum as one observation: divided by its copies, and weighed by them."""
        sums = selection.gather([self._peeled.rows, *self.readings.buckets])
        copies, exact = sums[:, -1], len(self._peeled.rows)
        edges = itertools.pairwise(np.cumsum([exact, *map(len, selection.picks)]))
        return Observations(
            sums[:, :-1] / copies[:, np.newaxis] + 0.0,
            copies * selection.factors,
            selection.probability,
            np.arange(len(sums)) >= exact,
            [(slice(start, stop), copies[start:stop]) for start, stop in edges],
            self._counts is None or self._counts.inferred,
        )
