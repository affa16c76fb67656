"""A fit to the exact rows alone, which no miscounted bucket can have misled."""

from dataclasses import dataclass

import numpy as np

from streamsketch.kernels.types import Floats
from streamsketch.models import L1, minimize
from streamsketch.sampling.lewis import spanning
from streamsketch.sketches.linear.extraction.peeling import Peeled


@dataclass(frozen=True)
class PilotFit:
    """The median plane of the exact rows: ``row @ residual == constant``.

    `step` is what a miscount by one row adds to a residual of the model in question. That is its
    intercept, and so nothing if the model has none or its features can do without one.
    """

    target: int
    features: list[int]
    intercept: bool
    residual: Floats
    constant: float
    step: float
    cost: float  # of the exact rows, each for itself

    @classmethod
    def of(cls, peeled: Peeled, target: int, features: list[int], intercept: bool) -> "PilotFit":
        residual = np.zeros(peeled.rows.shape[1] - 1)
        residual[target] = 1
        if peeled.whole or not len(peeled.rows):  # then nothing is counted
            return cls(target, features, intercept, residual, 0.0, 0.0, 0.0)
        rows, ones = peeled.observations, np.ones((len(peeled.rows), 1))
        design = np.hstack([ones, rows[:, features]])
        solution = minimize(L1(), design, rows[:, target], np.abs(peeled.copies))
        constant, residual[features] = float(solution.coef[0]), -solution.coef[1:]
        spanned = bool(solution.redundant) and len(features) not in spanning(
            np.roll(design, -1, axis=1).T
        )
        step = abs(constant) if intercept and not spanned else 0.0
        return cls(target, features, intercept, residual, constant, step, solution.cost)
