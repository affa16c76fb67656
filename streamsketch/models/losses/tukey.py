"""The MM-estimator, which neither wild targets nor wild features can move."""

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import Any, Self

import numpy as np

from streamsketch.errors import SketchValueError
from streamsketch.kernels.types import Floats
from streamsketch.models.losses.loss import weighted
from streamsketch.models.losses.smooth import SmoothLoss
from streamsketch.models.solvers.bisquare import Point, ScaleRule, costs_of, shares_of
from streamsketch.models.solvers.design_matrix import DesignMatrix
from streamsketch.models.solvers.fast_s import posed, s_estimate

_LEAST_EFFICIENCY = 0.3  # just above that of the S-estimate, which the fit starts from


@dataclass(frozen=True)
class Tukey(SmoothLoss):
    """Tukey's bisquare, which ignores rows that are far from the fit, whatever their features.

    This is the MM-estimator of Yohai (1987), as in R's ``lmrob``. It withstands bad rows up to
    nearly half of all. A row costs ``c**2 / 6 * (1 - (1 - (r / c)**2)**3)`` up to ``|r| = c``, and
    no more beyond. That is not convex: the fit is the minimum that is nearest an S-estimate.

    Args:
        efficiency: how much of the precision of least squares the fit has under normal errors,
            from 0.3 to below 1. At 0.95, `c` is 4.685 scales. A lower one ignores more rows.
        scale: the errors' standard deviation; by default the S-estimate's.

    Raises:
        SketchError: if a parameter is out of its range.

    >>> from streamsketch import fit
    >>> rows = {"x": [1, 2, 3, 4, 5, 6, 7, 8000], "y": [2.1, 3.9, 6, 8.1, 9.9, 12, 14, 16]}
    >>> fit(rows).coef.round(2), fit(rows, Tukey()).coef.round(2)
    (array([0.]), array([1.99]))
    """

    efficiency: float = 0.95
    scale: float | None = None

    def __post_init__(self) -> None:
        self._store("efficiency", _LEAST_EFFICIENCY, 1, "[)")
        if self.scale is not None:
            self._store("scale", 0, ends="[)")

    @property
    def convex(self) -> bool:
        return False

    @property
    def needs_scale(self) -> bool:
        return self.scale is None

    @property
    def c(self) -> float:
        """The threshold, beyond which a row is ignored."""
        if self.scale is None:
            raise SketchValueError(f"{self!r} has no scale yet: give one, or call resolved()")
        return _threshold_in_scales(self.efficiency) * self.scale

    def resolved(self, residuals: Any, weights: Any = None) -> Self:
        if self.scale is not None:
            return self
        residuals, weights = weighted(residuals, weights)
        scale = ScaleRule(0, 1).scale(residuals, weights) if len(weights) else 0.0
        return replace(self, scale=scale)

    def value(self, residuals: Floats) -> Floats:
        return self.c**2 / 6 * costs_of(shares_of(residuals, self.c))

    def slope(self, residuals: Floats) -> Floats:
        return residuals * self.weights(residuals)

    def curvature(self, residuals: Floats) -> Floats:
        shares = shares_of(residuals, self.c)
        return (1 - shares) * (1 - 5 * shares)

    def weights(self, residuals: Floats) -> Floats:
        """Return how much each row counts in the fit, from 1 on it to 0 beyond the threshold.

        Args:
            residuals: an array of targets less predictions.
        """
        return (1 - shares_of(residuals, self.c)) ** 2

    def solve(self, columns: DesignMatrix, target: Floats, weights: Floats) -> tuple[Floats, bool]:
        found, _ = mm_estimate(self, columns, target, weights, len(target), 0)
        return found.coef, found.converged


def mm_estimate(
    loss: Tukey, columns: DesignMatrix, target: Floats, weights: Floats, count: float, seed: int
) -> tuple[Point, Floats]:
    """The fit of independent columns of `count` observations, and the S-estimate it started at."""
    rule = ScaleRule(len(columns), count)
    if not len(columns):
        scale = rule.scale(target, weights) if loss.scale is None else loss.scale
        return Point(np.zeros(0), scale, True), np.zeros(0)
    problem = posed(columns, target, weights, rule)
    start = s_estimate(problem, np.random.default_rng(seed))
    scaled = replace(loss, scale=start.scale) if loss.scale is None else loss
    found = problem.descended(Point(start.coef, scaled.scale or 0.0), 1e-9, 500, scaled.c)
    return found, start.coef


@cache
def _threshold_in_scales(efficiency: float) -> float:
    """Found by bisection. By Stein's lemma, the mean curvature is the mean of slope times error."""
    nodes, widths = np.polynomial.legendre.leggauss(200)
    low, high = 1.0, 1e4
    for _ in range(60):
        middle = math.sqrt(low * high)
        errors = nodes * min(middle, 12)
        slopes = errors * (1 - (errors / middle) ** 2) ** 2
        chances = widths * min(middle, 12) * np.exp(-(errors**2) / 2) / math.sqrt(2 * math.pi)
        is_low = (chances @ (slopes * errors)) ** 2 < efficiency * (chances @ slopes**2)
        low, high = (middle, high) if is_low else (low, middle)
    return round(low, 6)
