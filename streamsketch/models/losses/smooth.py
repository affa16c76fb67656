"""Losses that add up a smooth function of each residual: the M-estimators and the lp norms."""

from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from streamsketch.errors import SketchValueError
from streamsketch.kernels.types import Floats
from streamsketch.models.losses.loss import Loss, weighted
from streamsketch.models.solvers.design_matrix import DesignMatrix
from streamsketch.models.solvers.newton import Derivatives, least_squares, newton
from streamsketch.models.solvers.quantile import fit_largest, fit_quantile
from streamsketch.models.solvers.scale import robust_scale


class SmoothLoss(Loss):
    """A loss that rises with the weighted sum of `value` over the rows.

    `value`, `slope` and `curvature` act on each residual. `Lp` is smooth only for 1 < p < inf,
    which `smooth` tells.
    """

    @property
    def smooth(self) -> bool:
        return True

    @abstractmethod
    def value(self, residuals: Floats) -> Floats:
        """Return what each residual adds to the sum.

        Args:
            residuals: an array of targets less predictions.
        """

    @abstractmethod
    def slope(self, residuals: Floats) -> Floats:
        """Return the derivative of `value` at each residual.

        Args:
            residuals: an array of targets less predictions.
        """

    @abstractmethod
    def curvature(self, residuals: Floats) -> Floats:
        """Return the second derivative of `value` at each residual.

        Args:
            residuals: an array of targets less predictions.
        """

    def _total(self, residuals: Floats, weights: Floats) -> float:
        return float(weights @ self.value(residuals))

    def derivatives(self, sizes: Floats, weights: Floats, blur: float) -> Derivatives:
        """Return what Newton's method needs.

        Args:
            sizes, weights, blur: the residuals' sizes, their weights, and the blur of a kink.
        """
        return Derivatives(self.slope(sizes), self.curvature(sizes))

    def solve(self, columns: DesignMatrix, target: Floats, weights: Floats) -> tuple[Floats, bool]:
        start, _ = fit_quantile(columns, target, weights, 0.5)
        return newton(self.derivatives, columns, target, weights, start)


@dataclass(frozen=True)
class ThresholdLoss(SmoothLoss):
    """Quadratic well inside a threshold `c`, and linear well beyond it."""

    c: float | None = None
    _SCALES: ClassVar[float]  # the threshold that is 95% efficient for standard normal errors

    def __post_init__(self) -> None:
        if self.c is not None:
            self._store("c", 0)

    def resolved(self, residuals: Any, weights: Any = None) -> Self:
        if self.c is not None:
            return self
        return replace(self, c=self._SCALES * robust_scale(*weighted(residuals, weights)))

    @property
    def needs_scale(self) -> bool:
        return self.c is None

    @property
    def _threshold(self) -> float:
        if self.c is None:
            raise SketchValueError(f"{self!r} has no threshold yet: give c, or call resolved()")
        return self.c


@dataclass(frozen=True)
class Huber(ThresholdLoss):
    """The sum of ``r**2 / 2`` up to ``|r| = c``, and of ``c * (|r| - c / 2)`` beyond.

    No single target can move the fit far (Huber, 1964). Without `c`, the threshold is 1.345
    robust standard deviations of the residuals of an L1 fit; ``fit.loss.c`` tells it.

    Args:
        c: the threshold, in the units of the target; by default it is set from the data.

    Raises:
        SketchError: if a parameter is out of its range.

    >>> Huber(2)([1, -5])
    8.5
    """

    _SCALES = 1.345

    def value(self, residuals: Floats) -> Floats:
        slope = self.slope(residuals)
        return slope * (residuals - slope / 2)

    def slope(self, residuals: Floats) -> Floats:
        return np.clip(residuals, -self._threshold, self._threshold)

    def curvature(self, residuals: Floats) -> Floats:
        return (np.abs(residuals) <= self._threshold).astype(float)


@dataclass(frozen=True)
class Fair(ThresholdLoss):
    """The sum of ``c**2 * (|r| / c - log(1 + |r| / c))``: like `Huber`, with no sharp turn.

    Without `c`, the threshold is 1.4 robust standard deviations of the residuals of an L1 fit.
    The definition is that of Song et al. (2019).

    Args:
        c: the threshold, in the units of the target; by default it is set from the data.

    Raises:
        SketchError: if a parameter is out of its range.

    >>> round(Fair(1)([1]), 4)
    0.3069
    """

    _SCALES = 1.3998

    def value(self, residuals: Floats) -> Floats:
        x = np.abs(residuals) / self._threshold
        small = np.minimum(x, 1e-3)  # where the difference cancels, and its series does not
        series = small**2 * (1 / 2 - small * (1 / 3 - small * (1 / 4 - small / 5)))
        return self._threshold**2 * np.where(x < 1e-3, series, x - np.log1p(x))

    def slope(self, residuals: Floats) -> Floats:
        return residuals / (1 + np.abs(residuals) / self._threshold)

    def curvature(self, residuals: Floats) -> Floats:
        return (self._threshold / (self._threshold + np.abs(residuals))) ** 2


@dataclass(frozen=True)
class L1L2(SmoothLoss):
    """The sum of ``2 * (sqrt(1 + r**2 / 2) - 1)``, as in Song et al. (2019).

    It turns from quadratic to linear near ``|r| = 1``, in the target's own units.

    >>> round(L1L2()([4]), 9)
    4.0
    """

    def value(self, residuals: Floats) -> Floats:
        return residuals * (residuals / (1 + self._root(residuals)))

    def slope(self, residuals: Floats) -> Floats:
        return residuals / self._root(residuals)

    def curvature(self, residuals: Floats) -> Floats:
        return (1 / self._root(residuals)) ** 3

    @staticmethod
    def _root(residuals: Floats) -> Floats:
        return np.hypot(1, np.multiply(residuals, np.sqrt(0.5)))


@dataclass(frozen=True)
class Lp(SmoothLoss):
    """The lp norm of the residuals, for p from 1 to infinity; 2 is least squares.

    A row's `value` is ``|r|**p``, and the loss is the p-th root of their sum. Above p = 2 no
    small sketch can promise a good fit (Woodruff and Zhang, 2013), and the fit warns of that.

    Args:
        p: the power, from 1 to infinity.

    Raises:
        SketchError: if a parameter is out of its range.

    >>> Lp(2)([3, -4]), Lp(float("inf"))([3, -4])
    (5.0, 4.0)
    """

    p: float

    def __post_init__(self) -> None:
        self._store("p", 1, np.inf, "[]")

    @property
    def growth(self) -> float:
        return self.p

    @property
    def smooth(self) -> bool:
        return 1 < self.p < np.inf

    @property
    def quantile(self) -> float | None:
        return 0.5 if self.p == 1 else None

    @property
    def power(self) -> float:
        return self.p

    def value(self, residuals: Floats) -> Floats:
        return np.abs(residuals) ** self.p

    def slope(self, residuals: Floats) -> Floats:
        return self.p * np.sign(residuals) * np.abs(residuals) ** (self.p - 1)

    def curvature(self, residuals: Floats) -> Floats:
        # This is infinite at zero, for p below 2.
        with np.errstate(divide="ignore"):
            return self.p * (self.p - 1) * np.abs(residuals) ** (self.p - 2)

    def _total(self, residuals: Floats, weights: Floats) -> float:
        largest = np.abs(residuals).max()
        unit = largest if self.p > 2 else 2.0 ** np.floor(np.log2(largest))  # divides exactly
        return unit * (weights @ self.value(residuals / unit)) ** (1 / self.p)

    def derivatives(self, sizes: Floats, weights: Floats, blur: float) -> Derivatives:
        # Those of the norm, which cannot overflow, less a coupling that vanishes at the optimum.
        shares = sizes / sizes.max()
        slope = shares ** (self.p - 1)
        slope /= (weights @ (slope * shares)) ** (1 - 1 / self.p)
        return Derivatives(slope, (self.p - 1) * slope / sizes)

    def solve(self, columns: DesignMatrix, target: Floats, weights: Floats) -> tuple[Floats, bool]:
        if self.p == 1:
            return fit_quantile(columns, target, weights, 0.5)
        if self.p < 2:
            return super().solve(columns, target, weights)
        # The norm is within this factor's exponential of the largest residual.
        if np.log(weights.sum() / weights.min()) / self.p < 1e-7:
            return fit_largest(columns, target, np.ones(len(target)), 1)
        coef, converged, power = least_squares(columns, target, weights), True, 2.0
        while power < self.p:  # each power starts near its optimum
            power = min(4 * power, self.p)
            coef, converged = newton(Lp(power).derivatives, columns, target, weights, coef)
        return coef, converged
