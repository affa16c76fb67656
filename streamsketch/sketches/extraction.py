"""EXTRACT for regression: the selected rows and cells as observations with weights."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamsketch.inputs.arrays import Flags, Floats
from streamsketch.sketches.importance import lewis_importance
from streamsketch.sketches.peeling import Peeled
from streamsketch.sketches.selection import centre_of, select

SIZE = 1024.0
_NOISE_CELLS = 1024
_PLAUSIBLE = 4.0  # standard deviations


@dataclass(frozen=True)
class Noise:
    """What a crowd added to the observations `rows`, shown by cells that hold nothing heavy."""

    rows: slice
    cells: Floats


@dataclass(frozen=True)
class Observations:
    """The exact rows first, then the noisy ones, in all of the sketch's columns."""

    rows: Floats
    weights: Floats
    probability: Floats
    noisy: Flags
    noise: list[Noise]


def extract(
    peeled: Peeled, columns: list[int], growth: float, dither: float, count_from: list[int]
) -> Observations:
    """Return a sample fit for any loss of that `growth` on any combination of `columns`.

    Where rows have no count, the columns `count_from` estimate how many of them a cell holds.
    """
    counts = np.where(peeled.rows[:, -1] == 0, 1, peeled.rows[:, -1])
    exact = peeled.rows[:, :-1] / counts[:, np.newaxis]
    if peeled.whole:
        return Observations(exact, counts, np.ones(len(exact)), np.zeros(len(exact), bool), [])
    watched = [*columns, peeled.rows.shape[1] - 1] if peeled.counted else columns
    importance = lewis_importance(peeled, watched, min(max(growth, 1.0), 3.0))
    selection = select(peeled, importance, SIZE * 2**dither)

    ordinary = importance.rows <= np.quantile(importance.rows, 0.99) if len(exact) else []
    sums, copies = peeled.rows[ordinary, :-1], np.abs(counts[ordinary])
    typical = np.sign(counts[ordinary]) @ sums / (copies.sum() or 1)
    usual = float(np.median(copies)) if peeled.counted else 1.0
    guess = _count_estimator(sums, count_from) if not peeled.counted else None
    rows, weights, noise, done = [exact], [counts], [], len(exact)
    for k, (crowd, picks) in enumerate(zip(peeled.crowds, selection.picks, strict=True)):
        if not len(picks):
            continue
        centre = centre_of(peeled, importance, k)
        heavy = crowd.cells[picks] - centre
        light = crowd.cells[np.flatnonzero(importance.light[k])[:_NOISE_CELLS]] - centre
        if guess is None:
            others = light[:, -1]
            stands_out = np.abs(heavy[:, -1]) > usual + _PLAUSIBLE * others.std()
            weight = np.where(stands_out, heavy[:, -1], usual)
            extra = heavy[:, -1] - weight
        else:
            others, weight = guess(light[:, :-1]), np.ones(len(picks))
            extra = guess(heavy[:, :-1] - typical)
            extra[np.abs(extra) > 1 + _PLAUSIBLE * others.std()] = 0
        # A cell with more rows than its fellows is rid of as many typical ones.
        rows.append((heavy[:, :-1] - np.outer(extra, typical)) / weight[:, np.newaxis])
        weights.append(weight)
        noise.append(
            Noise(
                slice(done, done + len(picks)), (light[:, :-1] - np.outer(others, typical)) / usual
            )
        )
        done += len(picks)
    return Observations(
        np.concatenate(rows),
        np.concatenate(weights) * selection.factors,
        selection.probability,
        np.arange(done) >= len(exact),
        noise,
    )


def _count_estimator(rows: Floats, columns: list[int]) -> Callable[[Floats], Floats]:
    """The best linear guess of how many rows were summed: the regression of 1 on the columns."""
    scale = np.abs(rows[:, columns]).max(axis=0, initial=0)
    scale[scale == 0] = 1
    combination = np.linalg.lstsq(rows[:, columns] / scale, np.ones(len(rows)))[0] / scale
    return lambda sums: sums[:, columns] @ combination
