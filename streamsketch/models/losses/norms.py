"""The symmetric norms named by Song, Wang, Yang, Zhang and Zhong (2019)."""

import math
from abc import abstractmethod
from bisect import bisect_left
from dataclasses import dataclass

import numpy as np

from streamsketch.errors import SketchValueError
from streamsketch.kernels.types import Floats
from streamsketch.models.losses.loss import L1, Loss
from streamsketch.models.losses.smooth import Lp
from streamsketch.models.solvers.design_matrix import DesignMatrix
from streamsketch.models.solvers.newton import Derivatives, newton
from streamsketch.models.solvers.quantile import fit_largest, fit_quantile


@dataclass(frozen=True)
class TopK(Loss):
    """The sum of the `k` largest absolute residuals, solved exactly as a linear program.

    A sample suits it when `k` is a fair share of the rows (Song et al., 2019). Below a
    twentieth of them, a fit that is not exact warns.

    Args:
        k: how many residuals count, where a row of weight w is w of them.

    Raises:
        SketchError: if a parameter is out of its range.

    >>> TopK(2)([1, -5, 3])
    8.0
    """

    k: float

    def __post_init__(self) -> None:
        self._store("k", 0)

    def caveat(self, rows: float) -> str | None:
        if self.k >= rows / 20:
            return None
        return f"{self!r} rests on {self.k:,g} of about {rows:,.0f} rows, too few for a sample"

    def _total(self, residuals: Floats, weights: Floats) -> float:
        order = np.argsort(-np.abs(residuals))
        before = np.append(0, np.cumsum(weights[order])[:-1])
        return np.clip(self.k - before, 0, weights[order]) @ np.abs(residuals[order])

    def solve(self, columns: DesignMatrix, target: Floats, weights: Floats) -> tuple[Floats, bool]:
        return fit_largest(columns, target, weights, self.k)


class _KinkedNorm(Loss):
    """A norm between l1 and l2, with a kink wherever a residual is zero."""

    @property
    def growth(self) -> float:
        return 2.0

    @abstractmethod
    def _derivatives(self, sizes: Floats, weights: Floats, blur: float) -> Derivatives:
        """Those of the norm, or of any increasing function of it."""

    def solve(self, columns: DesignMatrix, target: Floats, weights: Floats) -> tuple[Floats, bool]:
        start, _ = fit_quantile(columns, target, weights, 0.5)
        return newton(self._derivatives, columns, target, weights, start)


@dataclass(frozen=True)
class _Mix(_KinkedNorm):
    c: float

    def __post_init__(self) -> None:
        self._store("c", 0)

    def _parts(self, residuals: Floats, weights: Floats) -> tuple[float, float]:
        return Lp(2).evaluate(residuals, weights), self.c * L1().evaluate(residuals, weights)

    def _blend(self, sizes: Floats, length: float, of_l2: float, of_l1: float) -> Derivatives:
        """The derivatives of a sum of the two parts, where `length` is the l2 norm."""
        unit = sizes / length
        # A little short of the true coupling, so that the Hessian stays positive.
        coupling = (-(1 - 1e-6) * of_l2 / length, unit)
        curvature = np.full(len(sizes), of_l2 / length)
        return Derivatives(of_l2 * unit + of_l1 * self.c, curvature, (coupling,))


@dataclass(frozen=True)
class SumMix(_Mix):
    """The l2 norm of the residuals plus `c` times their l1 norm (Song et al., 2019).

    Args:
        c: the factor of the l1 norm.

    Raises:
        SketchError: if a parameter is out of its range.

    >>> SumMix(2)([3, -4])
    19.0
    """

    def _total(self, residuals: Floats, weights: Floats) -> float:
        return sum(self._parts(residuals, weights))

    def _derivatives(self, sizes: Floats, weights: Floats, blur: float) -> Derivatives:
        return self._blend(sizes, math.sqrt(weights @ sizes**2), 1, 1)


@dataclass(frozen=True)
class MaxMix(_Mix):
    """The larger of the l2 norm of the residuals and `c` times their l1 norm (Song et al., 2019).

    Args:
        c: the factor of the l1 norm.

    Raises:
        SketchError: if a parameter is out of its range.

    >>> MaxMix(0.5)([3, -4]), MaxMix(2)([3, -4])
    (5.0, 14.0)
    """

    def _total(self, residuals: Floats, weights: Floats) -> float:
        return max(self._parts(residuals, weights))

    def _derivatives(self, sizes: Floats, weights: Floats, blur: float) -> Derivatives:
        # max(x, y) = (x + y + |x - y|) / 2, and that kink is blurred like the others.
        length = math.sqrt(weights @ sizes**2)
        soft = max(self.c * blur * weights.sum(), 1e-7 * length)
        lead = length - self.c * float(weights @ sizes)
        size = math.hypot(lead, soft)
        lesser = soft / size * soft / (size + abs(lead)) / 2
        shares = (1 - lesser, lesser) if lead > 0 else (lesser, 1 - lesser)
        slope, curvature, couplings = self._blend(sizes, length, *shares)
        switch = ((soft / size) ** 2 / size / 2, sizes / length - self.c)
        return Derivatives(slope, curvature, (*couplings, switch))

    def solve(self, columns: DesignMatrix, target: Floats, weights: Floats) -> tuple[Floats, bool]:
        # The optimum of one part is the answer if that part is the larger there.
        for part, loss in enumerate((Lp(2), L1())):
            coef, converged = loss.solve(columns, target, weights)
            residuals = target - coef @ columns
            if not residuals.any() or np.argmax(self._parts(residuals, weights)) == part:
                return coef, converged
        return newton(self._derivatives, columns, target, weights, coef)


class _Box(_KinkedNorm):
    """The root of the least ``sum(r**2 / theta)`` over ``a <= theta <= b``, ``sum(theta) <= c``."""

    @property
    @abstractmethod
    def _bounds(self) -> tuple[float, float, float]: ...

    def _total(self, residuals: Floats, weights: Floats) -> float:
        largest = np.abs(residuals).max()
        sizes = np.maximum(np.abs(residuals) / largest, 1e-100)
        return largest * np.sqrt(weights @ (sizes**2 / self._thetas(sizes, weights)))

    def _derivatives(self, sizes: Floats, weights: Floats, blur: float) -> Derivatives:
        a, b, _ = self._bounds
        thetas = self._thetas(sizes, weights)
        free = (a < thetas) & (thetas < b)
        couplings = (
            ((1 / float(weights @ (thetas * free)), free.astype(float)),) if free.any() else ()
        )
        return Derivatives(sizes / thetas, ~free / thetas, couplings)

    def _thetas(self, sizes: Floats, weights: Floats) -> Floats:
        """The best thetas: ``clip(rate * sizes, a, b)``, at the rate that spends all of c."""
        a, b, c = self._bounds
        total = weights.sum()
        if a * total > c * (1 + 1e-12):
            raise SketchValueError(
                f"{self!r} needs c of at least a times the number of rows, which is {total:,.0f}"
            )
        if not a * total < c < b * total:
            return np.full(len(sizes), b if c >= b * total else a)
        # With no lower bound, capping the rows that overshoot settles in a few passes, unsorted.
        masses, free = weights * sizes, np.ones(len(sizes))
        for _ in range(0 if a else 12):
            left, mass = c - b * (weights @ (1 - free)), masses @ free
            if left <= 0 or mass <= 0:
                break
            rate = left / mass
            before, free = free, (sizes < b / rate).astype(float)
            if np.array_equal(before, free):
                return np.minimum(rate * sizes, b)
        return self._thetas_by_sorting(sizes, weights)

    def _thetas_by_sorting(self, sizes: Floats, weights: Floats) -> Floats:
        a, b, c = self._bounds
        order = np.argsort(sizes)
        rising, ordered = sizes[order], weights[order]
        below, mass = np.zeros((2, len(sizes) + 1))
        above = np.zeros(len(sizes) + 1)
        np.cumsum(ordered, out=below[1:])
        np.cumsum(ordered * rising, out=mass[1:])
        np.cumsum(ordered[::-1], out=above[-2::-1])

        def spent(rate: float) -> float:
            low, high = rising.searchsorted((a / rate, b / rate))
            return a * below[low] + rate * (mass[high] - mass[low]) + b * above[high]

        low = bisect_left(rising, True, key=lambda size: spent(a / size) < c) if a else 0
        high = bisect_left(rising, True, key=lambda size: spent(b / size) < c)
        left = c - a * below[low] - b * above[high]
        if low >= high or left <= 0:  # no row lies between the bounds
            return np.where(sizes >= rising[min(high, len(sizes) - 1)], b, max(a, 1e-100 * b))
        return np.clip(left / (ordered[low:high] @ rising[low:high]) * sizes, a, b)


@dataclass(frozen=True)
class KSupport(_Box):
    """The k-support norm: l1 at ``k = 1``, and l2 once `k` reaches the number of rows.

    Its unit ball is the convex hull of the unit vectors with `k` non-zero entries (Argyriou,
    Foygel and Srebro, 2012).

    Args:
        k: the number of non-zero entries, which may be fractional.

    Raises:
        SketchError: if a parameter is out of its range.

    >>> KSupport(1)([3, -4]), KSupport(2)([3, -4])
    (7.0, 5.0)
    """

    k: float

    def __post_init__(self) -> None:
        self._store("k", 1, ends="[)")

    @property
    def _bounds(self) -> tuple[float, float, float]:
        return 0.0, 1.0, self.k


@dataclass(frozen=True)
class BoxNorm(_Box):
    """The root of the least ``sum(r**2 / theta)`` over ``a <= theta <= b``, ``sum(theta) <= c``.

    `c` must be at least `a` times the number of rows (McDonald, Pontil and Stamos, 2014).

    Args:
        a: the least that a row's theta may be.
        b: the most that a row's theta may be.
        c: the most that the thetas may add up to.

    Raises:
        SketchError: if a parameter is out of its range.

    >>> round(BoxNorm(0.5, 2, 2)([3, -4]) ** 2, 9)
    24.5
    """

    a: float
    b: float
    c: float

    def __post_init__(self) -> None:
        self._store("a", 0, ends="[)")
        self._store("b", self.a, ends="[)" if self.a else "()")
        self._store("c", self.a, ends="[)" if self.a else "()")

    @property
    def _bounds(self) -> tuple[float, float, float]:
        return self.a, self.b, self.c
