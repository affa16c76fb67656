"""EXTRACT for regression: the selected rows and cells as observations with weights."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamsketch.inputs.arrays import Flags, Floats
from streamsketch.inputs.columns import level_groups
from streamsketch.sketches.importance import Importance, lewis_importance
from streamsketch.sketches.peeling import Peeled
from streamsketch.sketches.selection import Selection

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
        self._copies = np.where(peeled.rows[:, -1] == 0, 1, peeled.rows[:, -1])
        self._readings: list[_Reading] = []
        self._typical = np.zeros(len(names))
        self._leverage = Selection(peeled, [np.zeros(len(peeled.rows), np.int64)])
        if peeled.whole:
            return
        watched = [*columns, len(names)] if peeled.counted else columns
        importance = lewis_importance(peeled, watched, self._power)
        self._leverage = self._select(importance, ROWS_PER_COLUMN * len(watched))

        ordinary = importance.rows <= np.quantile(
            np.append(importance.rows, 0), 0.99, method="higher"
        )
        sums, copies = peeled.rows[ordinary, :-1], self._copies[ordinary]
        self._typical = np.sign(copies) @ sums / (np.abs(copies).sum() or 1)
        counter = None if peeled.counted else _counter(sums, names, count_from)
        usual = float(np.median(np.abs(copies))) if peeled.counted else 1.0
        for k in range(len(peeled.crowds)):
            cells, light = importance.centred(peeled, k), importance.light(k)
            self._readings.append(self._read(cells, light, counter, usual))

    def _select(self, importance: Importance, size: float) -> Selection:
        return Selection.of(self._peeled, importance, self._power, size * self._peeled.dither)

    def _read(self, cells: Floats, light: Flags, counter: Floats | None, usual: float) -> _Reading:
        sums = cells[:, :-1]
        counts = cells[:, -1] if counter is None else sums @ counter
        spread = counts[light].std()
        if counter is None:
            copies = np.where(np.abs(counts) > usual + 4 * spread, counts, usual)
            surplus = counts - copies
        else:
            copies, surplus = np.ones(len(cells)), counts - self._typical @ counter
            # Beyond what chance gives, it is the heavy row itself that moved the counter.
            surplus[np.abs(surplus) > min(4 + 6 * spread, 12 * spread)] = 0
        return _Reading(sums, copies, surplus, light, counts[light])

    def noise(self, k: int, direction: Floats) -> Floats:
        """Draws of what crowd `k` adds to a sum's product with `direction`."""
        reading = self._readings[k]
        products = (reading.sums @ direction)[reading.light]
        return products - reading.light_surplus * (self._typical @ direction)

    def sample(self) -> Observations:
        """The rows that matter to some model."""
        return self._observe(self._leverage)

    def sample_near(self, direction: Floats, offset: float, only: bool = False) -> Observations:
        """The rows where ``row @ direction - offset`` is large, and unless `only`, `sample` too."""
        typical = self._typical @ direction
        rows = self._peeled.rows[:, :-1] @ direction - offset * self._copies
        cells = [
            np.abs(each.sums @ direction - each.surplus * typical - offset * each.copies)
            * crowd.occupied
            for each, crowd in zip(self._readings, self._peeled.crowds, strict=True)
        ]
        residuals = Importance.of(self._peeled, np.abs(rows), cells)
        selection = self._select(residuals, LARGE_RESIDUALS)
        return self._observe(selection if only else selection | self._leverage)

    def _observe(self, selection: Selection) -> Observations:
        sums, copies, origins = [self._peeled.rows[:, :-1]], [self._copies], []
        done = exact = len(self._copies)
        for reading, picks in zip(self._readings, selection.picks, strict=True):
            sums.append(reading.sums[picks] - np.outer(reading.surplus[picks], self._typical))
            copies.append(reading.copies[picks])
            origins.append((slice(done, done + len(picks)), copies[-1]))
            done += len(picks)
        weights = np.concatenate(copies)
        rows = np.concatenate(sums) / weights[:, np.newaxis] + 0.0
        noisy = np.arange(done) >= exact
        return Observations(
            rows, weights * selection.factors, selection.probability, noisy, origins
        )


def _counter(rows: Floats, names: Sequence[str], columns: list[int]) -> Floats:
    """The combination of columns that best counts the rows in a sum: it predicts 1 on each."""
    counter = np.zeros(len(names))
    for group in level_groups(names).values():  # this also counts levels that no exact row has
        if (rows[:, group].sum(axis=1) == 1).all():
            counter[group] = 1
            return counter
    scale = np.abs(rows[:, columns]).max(axis=0, initial=0)
    scale[scale == 0] = 1
    counter[columns] = np.linalg.lstsq(rows[:, columns] / scale, np.ones(len(rows)))[0] / scale
    return counter
