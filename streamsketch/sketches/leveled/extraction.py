"""EXTRACT for regression: the selected rows and cells as observations with weights."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from streamsketch.kernels.types import Flags, Floats
from streamsketch.sketches.leveled.counting import rounding_gain, row_counter
from streamsketch.sketches.leveled.importance import (
    CLEARANCE,
    Importance,
    lewis_importance,
    ordinary_size,
)
from streamsketch.sketches.leveled.peeling import Peeled
from streamsketch.sketches.leveled.selection import Selection

# About how many heavy rows to look for: by leverage, per column, and by residual.
ROWS_PER_COLUMN = 96
LARGE_RESIDUALS = 2048


@dataclass(frozen=True)
class Observations:
    """The exact rows first, then the noisy ones, in all of the sketch's columns."""

    rows: Floats
    weights: Floats
    probability: Floats
    noisy: Flags
    origins: list[tuple[slice, Floats]]  # per crowd: its rows, and what their sums were divided by


@dataclass(frozen=True)
class _Reading:
    """A crowd's centred cells, each read as one observation of `copies` copies and some noise."""

    sums: Floats
    copies: Floats
    surplus: Floats  # how many light rows a cell has beyond the usual, if it holds a heavy one
    light: Flags
    light_surplus: Floats


class Extraction:
    """Samples for any loss of that `growth` on any combination of `columns`.

    Where rows have no count, the columns `count_from` estimate how many of them a cell holds.
    """

    def __init__(
        self,
        peeled: Peeled,
        names: Sequence[str],
        columns: list[int],
        growth: float,
        count_from: list[int],
    ) -> None:
        self._peeled, self._power = peeled, min(max(growth, 1.0), 3.0)
        self._copies = peeled.copies
        self._readings: list[_Reading] = []
        self._leverage = Selection(peeled, [np.zeros(len(peeled.rows), np.int64)])
        if peeled.whole:
            return
        self._importance = importance = lewis_importance(
            peeled, [*columns, len(names)], self._power
        )
        self._size = ROWS_PER_COLUMN * (len(columns) + 1)
        self._leverage = self._select(importance, self._size)

        bound = np.quantile(np.append(importance.rows, 0), 0.99, method="higher")
        ordinary = importance.rows <= bound
        rows, copies = peeled.rows[ordinary], self._copies[ordinary]
        mass = np.abs(copies).sum() or 1.0
        self._typical = np.sign(copies) @ rows / mass
        self._counter = row_counter(rows, copies, names, count_from)
        # The copies of the usual row, and of the row that the usual copy belongs to.
        usual = float(np.median(np.abs(copies))) if len(copies) else 1.0
        likely = float(self._copies @ self._copies / (np.abs(self._copies).sum() or 1.0))
        self._readings = [
            self._read(k, usual, max(likely, usual)) for k in range(len(peeled.crowds))
        ]

    def _select(self, importance: Importance, size: float) -> Selection:
        return Selection.of(self._peeled, importance, self._power, size * self._peeled.dither)

    def _read(self, k: int, usual: float, likely: float) -> _Reading:
        importance = self._importance
        cells, light = importance.centred(self._peeled, k), importance.light(k)
        own, blur = cells[:, -1], cells[light, -1].std()
        # A cell that barely stands out more often holds many copies than one large row.
        barely = importance.cells[k] < 10 * CLEARANCE * importance.noise[k]
        guess = np.where(barely, np.clip(np.maximum(own, blur), usual, likely), usual)
        # A negative count makes a solve fail, so noise must never pass for one.
        copies = np.where((own > usual + 4 * blur) | (own < -usual - 10 * blur), own, guess)
        counts, crowd = cells @ self._counter, self._peeled.crowds[k]
        if not self._peeled.counted:
            counts += crowd.occupied * rounding_gain(
                crowd.cells @ self._counter, light & crowd.occupied
            )
        surplus, spread = counts - copies * (self._typical @ self._counter), counts[light].std()
        # Beyond what chance gives, it is the heavy row itself that moved the counter.
        surplus[np.abs(surplus) > min(4 * likely + 6 * spread, 12 * spread)] = 0
        return _Reading(cells[:, :-1], copies, surplus, light, counts[light])

    def noise(self, k: int, direction: Floats) -> Floats:
        """Draws of what crowd `k` adds to a sum's product with `direction`."""
        reading = self._readings[k]
        products = (reading.sums @ direction)[reading.light]
        return products - reading.light_surplus * (self._typical[:-1] @ direction)

    def sample(self) -> Observations:
        """The rows that matter to some model."""
        return self._observe(self._leverage)

    def sample_near(self, direction: Floats, offset: float, only: bool = False) -> Observations:
        """The rows where ``row @ direction - offset`` is large, and unless `only`, `sample` too."""
        peeled = self._peeled
        if peeled.whole:
            return self.sample()
        typical, products = self._typical[:-1] @ direction, peeled.rows[:, :-1] @ direction
        rows = np.abs(products - offset * self._copies)
        cells = [
            np.abs(each.sums @ direction - each.surplus * typical - offset * each.copies)
            * crowd.occupied
            for each, crowd in zip(self._readings, peeled.crowds, strict=True)
        ]
        # What one more row adds to a cell: a residual, and an intercept if nothing counts the row.
        added = ordinary_size(peeled, np.abs(products - peeled.rows @ self._counter * typical))
        residuals = Importance.of(peeled, rows, cells)
        residuals = replace(residuals, noise=residuals.noise + 2 * added)  # counts have long tails
        selection = self._select(residuals, LARGE_RESIDUALS)
        if only:
            return self._observe(selection)
        # A loss that grows fast suffers from that noise, so a row must stand out the more for it.
        excess = np.clip(added / (2 * ordinary_size(peeled, rows) or np.inf), 1, 1e3) ** min(
            self._power - 1, 1
        )
        if excess == 1:
            return self._observe(selection | self._leverage)
        wary = replace(self._importance, noise=self._importance.noise * excess)
        return self._observe(selection | self._select(wary, self._size))

    def _observe(self, selection: Selection) -> Observations:
        sums, copies, origins = [self._peeled.rows[:, :-1]], [self._copies], []
        done = exact = len(self._copies)
        for reading, picks in zip(self._readings, selection.picks, strict=True):
            sums.append(reading.sums[picks] - np.outer(reading.surplus[picks], self._typical[:-1]))
            copies.append(reading.copies[picks])
            origins.append((slice(done, done + len(picks)), copies[-1]))
            done += len(picks)
        weights = np.concatenate(copies)
        rows = np.concatenate(sums) / weights[:, np.newaxis] + 0.0
        noisy = np.arange(done) >= exact
        return Observations(
            rows, weights * selection.factors, selection.probability, noisy, origins
        )
