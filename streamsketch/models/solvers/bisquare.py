"""Tukey's bisquare: the scale that it gives some residuals, and descent to a local minimum.

All is written in a residual's *share*: its square over that of the threshold, and at most 1. A row
costs ``1 - (1 - share)**3``, and has the robustness weight ``(1 - share)**2``.
"""

from dataclasses import dataclass
from typing import Self

import numpy as np

from streamsketch.kernels.types import Flags, Floats
from streamsketch.models.solvers.basis import EPSILON, well_conditioned
from streamsketch.models.solvers.design_matrix import DesignMatrix
from streamsketch.models.solvers.levels import orthonormal_matrix, solve_gram
from streamsketch.models.solvers.scale import robust_scale

# The threshold, in scales, at which a normal residual costs a half. That makes the scale a standard
# deviation, and its breakdown point one half (Rousseeuw and Yohai, 1984).
S_THRESHOLD = 1.54764
_ROUNDING = 32 * EPSILON  # of the terms of a residual, below which its row lies on the plane
_MOST_SCALE_STEPS = 200
_IGNORED = 1e-3  # the share of its scale that a row without weight keeps, so that a basis spans it
_MOST_NEWTON_MOVE = 0.2  # of the threshold; a longer step might leave for another minimum


@np.errstate(all="ignore")
def shares_of(residuals: Floats, threshold: float | Floats) -> Floats:
    """With a threshold of 0, only a residual of 0 has a share below 1."""
    shares = residuals / np.maximum(threshold, 5e-324)
    shares *= shares
    return np.fmin(shares, 1, out=shares)


def costs_of(shares: Floats) -> Floats:
    return shares * (3 + shares * (shares - 3))


def snapped(residuals: Floats, target: Floats, terms: float) -> Floats:
    """Residuals with 0 for those that are rounding, if a prediction's terms have this size."""
    return residuals * (np.abs(residuals) > _ROUNDING * (np.abs(target) + terms))


@dataclass(frozen=True)
class ScaleRule:
    """What makes an S-estimate's scale, for so many coefficients and observations."""

    size: int
    count: float

    @property
    def mean_cost(self) -> float:
        """A half, less the degrees of freedom that the fit uses up, as in R's ``lmrob``."""
        return max(1 - self.size / self.count, 0) / 2

    def is_exact_fit(self, off: float) -> bool:
        """Whether the scale is 0, if this share of the weight lies off the plane."""
        return off <= self.mean_cost + 1e-12 or (off < 0.5 and self.count > 4 * self.size)

    def scale(self, residuals: Floats, weights: Floats, start: float = 0.0) -> float:
        """The scale at which the residuals have the `mean_cost`, by Newton's method in its log."""
        total = weights.sum()
        if self.is_exact_fit(weights @ (residuals != 0) / total):
            return 0.0
        scale, low, high = start or robust_scale(residuals, weights), 0.0, np.inf
        for _ in range(_MOST_SCALE_STEPS):
            shares = shares_of(residuals, S_THRESHOLD * scale)
            excess = weights @ costs_of(shares) - self.mean_cost * total
            step = excess / max(6 * weights @ (shares * (1 - shares) ** 2), abs(excess) / 4, 1e-300)
            low, high = (scale, high) if excess > 0 else (low, scale)
            scale *= np.exp(step)
            if abs(step) < 1e-6:  # which leaves its square
                break
            scale = scale if low < scale < high else np.sqrt(low) * np.sqrt(high)
        return float(scale)


@dataclass(frozen=True)
class Point:
    """A fit, with its scale, and whether no step would improve it."""

    coef: Floats
    scale: float
    converged: bool = False


@dataclass(frozen=True, eq=False)
class RobustProblem:
    """Rows whose `basis`, which is ``transform @ columns``, suits all but the far-out ones.

    It is orthonormal if each row is multiplied by its entry of `scales`.
    """

    columns: DesignMatrix
    target: Floats
    weights: Floats
    scales: Floats
    rule: ScaleRule
    is_far: Flags
    transform: DesignMatrix
    basis: DesignMatrix

    @classmethod
    def of(
        cls,
        columns: DesignMatrix,
        target: Floats,
        weights: Floats,
        scales: Floats,
        rule: ScaleRule,
        is_far: Flags,
    ) -> Self:
        transform = orthonormal_matrix(columns, scales)[1]
        return cls(columns, target, weights, scales, rule, is_far, transform, transform @ columns)

    def terms(self, coef: Floats) -> float:
        """The usual size of the terms of a prediction."""
        some = np.arange(0, len(self.target), max(len(self.target) // 200, 1))
        return float(np.median(np.abs(coef) @ abs(self.columns.take(some))))

    def residuals(self, coef: Floats) -> Floats:
        exact = self.columns.precise_residuals(self.target, coef)
        return snapped(exact, self.target, self.terms(coef))

    def descended(
        self, start: Point, tolerance: float, steps: int, threshold: float | None = None
    ) -> Point:
        """The nearest minimum of the cost at a `threshold`, or else of the scale.

        A far-out row that lies near the fit drowns the others' curvature, and the steps then stop
        short. If so, they go on in a basis that suits the rows that count.
        """
        found, counting = self.descent(start, tolerance, steps, threshold)
        if counting is None or well_conditioned(_filled(self.basis.signed_gram(counting))):
            return found
        scales = np.maximum(np.sqrt(counting), _IGNORED * self.scales)
        suited = self.of(self.columns, self.target, self.weights, scales, self.rule, self.is_far)
        return suited.descent(found, tolerance, steps, threshold)[0]

    def descent(
        self, start: Point, tolerance: float, steps: int, threshold: float | None
    ) -> tuple[Point, Floats | None]:
        """Where the steps end, and the rows' weights in the last one if there was any.

        Reweighted least squares never climbs, but is slow. So while steps succeed, they turn
        gradually into Newton's. It has converged when no row that counts moves by `tolerance`
        times the threshold.
        """
        basis, weights, scale = self.basis, self.weights, start.scale
        residuals, terms = self.residuals(start.coef), self.terms(start.coef)
        shift, caution, converged = np.zeros(len(basis)), 1.0, False
        kept = None
        for _ in range(steps):
            if threshold is None:
                scale = self.rule.scale(snapped(residuals, self.target, terms), weights, scale)
            limit = S_THRESHOLD * scale if threshold is None else threshold
            if converged or not limit:
                converged = True
                break
            shares = shares_of(residuals, limit)
            kept = weights * (1 - shares)
            gradient, cost = basis @ (kept * (1 - shares) * residuals), weights @ costs_of(shares)
            while True:
                hessian = basis.signed_gram(kept * (1 - shares * (5 - 4 * caution)))
                if caution == 1 or is_positive(hessian):
                    step = solve_gram(hessian, gradient, basis.levels)
                    moves = step @ basis
                    move = np.abs(moves).max(where=kept > 0, initial=0) / limit
                    after = weights @ costs_of(shares_of(residuals - moves, limit))
                    if caution == 1 or (move < _MOST_NEWTON_MOVE and after <= cost * (1 + 1e-12)):
                        break
                caution = min(max(4 * caution, 0.1), 1.0)
            shift, residuals, caution = shift + step, residuals - moves, caution / 2
            converged = bool(move <= tolerance + _ROUNDING * terms / limit)
        return Point(start.coef + shift @ self.transform, scale, converged), kept


def is_positive(matrix: Floats) -> bool:
    """Whether a symmetric matrix is positive definite, but for directions that no row has."""
    try:
        np.linalg.cholesky(_filled(matrix))
    except np.linalg.LinAlgError:
        return False
    return True


def _filled(matrix: Floats) -> Floats:
    filled = np.flatnonzero(matrix.any(axis=0))
    return matrix[np.ix_(filled, filled)]
