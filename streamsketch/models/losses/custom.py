"""Norms made from a function: Orlicz norms, and a user's own symmetric norm."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from streamsketch.data.arrays import real_number
from streamsketch.errors import SketchError, SketchTypeError, SketchValueError
from streamsketch.kernels.types import Floats
from streamsketch.models.losses.loss import L1, Loss
from streamsketch.models.losses.smooth import Lp, SmoothLoss, ThresholdLoss
from streamsketch.models.solvers.cuts import cutting_planes
from streamsketch.models.solvers.design_matrix import DesignMatrix
from streamsketch.models.solvers.newton import Derivatives, newton
from streamsketch.models.solvers.quantile import fit_quantile

MAX_COPIES = 2**22


@dataclass(frozen=True)
class Orlicz(Loss):
    """The Orlicz norm of G: the `alpha` at which ``sum(G(|r| / alpha))`` is 1.

    G is `Huber`, `Fair`, `L1L2`, `L1`, `Lp`, or a convex function that rises from ``G(0) = 0``.
    An unset threshold is chosen so that it falls where it would for G alone. A sample suits the
    norm if G grows no faster than a square (Song et al., 2019).

    Args:
        G: the loss or function that is applied to each scaled residual.

    Raises:
        SketchError: if an argument cannot be used.

    >>> round(Orlicz(lambda x: x**2)([3, -4]), 9)
    5.0
    """

    G: Loss | Callable[[Any], Any]

    def __post_init__(self) -> None:
        if isinstance(self.G, L1 | SmoothLoss) and self.G.convex:
            return
        if isinstance(self.G, Loss | type) or not callable(self.G):
            raise SketchTypeError(
                f"Orlicz's G must be a function or a convex loss such as Huber(), not {self.G!r}"
            )
        points = np.append(0, np.geomspace(2.0**-10, 2.0**10, 81))
        values = self.values(points)
        if values[0] != 0:
            raise SketchValueError(f"Orlicz's G must have G(0) = 0, not {values[0]:g}")
        finite = values < np.inf
        slopes = np.diff(values[finite]) / np.diff(points[finite])
        if not values[-1] > 0 or (slopes < 0).any():
            raise SketchValueError("Orlicz's G must rise from G(0) = 0")
        if (np.diff(slopes) < -1e-6 * slopes[1:] - 1e-10).any():
            raise SketchValueError("Orlicz's G must be convex")

    @property
    def growth(self) -> float:
        if isinstance(self.G, Loss):
            return self.G.growth
        near, far = self.values(np.array([2.0**20, 2.0**21]))
        return max(round(float(np.log2(far / near)), 2), 1.0) if far < np.inf else np.inf

    def resolved(self, residuals: Any, weights: Any = None) -> Loss:
        if not (isinstance(self.G, ThresholdLoss) and self.needs_scale):
            return self
        alone = self.G.resolved(residuals, weights)
        # At threshold c / alpha, G(r / alpha) is the loss at threshold c over alpha squared.
        alpha = np.sqrt(alone(residuals, weights)) or 1.0
        return Orlicz(replace(alone, c=(alone.c or 0) / alpha))

    @property
    def needs_scale(self) -> bool:
        return isinstance(self.G, Loss) and self.G.needs_scale

    @property
    def summed(self) -> Loss:
        return self.G if isinstance(self.G, Loss) else self

    def values(self, sizes: Floats) -> Floats:
        """Return G of each of some numbers.

        Args:
            sizes: an array, none of whose entries is negative.
        """
        if isinstance(self.G, SmoothLoss):
            return self.G.value(sizes)
        with np.errstate(over="ignore"):
            try:
                values = np.asarray(self.G(sizes), float)
            except (TypeError, ValueError):  # it takes one number at a time
                values = np.empty(())
            if values.shape != sizes.shape:
                values = np.array([self._value(size) for size in sizes.tolist()], float)
        if np.isnan(values).any():
            raise SketchValueError(f"Orlicz's G gave NaN at {sizes[np.isnan(values)][0]:g}")
        return values

    def _value(self, size: float) -> Any:
        try:
            return self.G(size)
        except OverflowError:
            return np.inf

    def _total(self, residuals: Floats, weights: Floats) -> float:
        from scipy.optimize import brentq

        if isinstance(self.G, L1 | Lp):
            return self.G.evaluate(residuals, weights)
        largest = np.abs(residuals).max()
        sizes = np.abs(residuals) / largest

        @cache
        def excess(log_alpha: float) -> float:
            total = weights @ self.values(sizes * np.exp(-log_alpha))
            return float(np.log(np.clip(total, 1e-30, 1e30)))

        # G grows at least linearly, so the root is no further away than the excess says.
        near = 0.0
        for _ in range(20):
            far = near + excess(near) + np.copysign(1e-9, excess(near))
            if excess(near) * excess(far) <= 0:
                return largest * np.exp(brentq(excess, near, far, xtol=1e-14, maxiter=500))
            near = far
        raise SketchValueError("Orlicz's G must be convex and rise from G(0) = 0")

    def solve(self, columns: DesignMatrix, target: Floats, weights: Floats) -> tuple[Floats, bool]:
        if isinstance(self.G, L1 | Lp):
            return self.G.solve(columns, target, weights)
        norm = partial(self.evaluate, weights=weights)
        if not isinstance(self.G, SmoothLoss):
            gradient = partial(self._gradient, weights)
            return cutting_planes(norm, gradient, columns, target, weights, 1e-7)
        # The best fit for sum(G(r / alpha)) has a norm below alpha, unless alpha is the least.
        coef, _ = fit_quantile(columns, target, weights, 0.5)
        alpha = norm(target - coef @ columns)
        for _ in range(30):
            if not alpha:
                return coef, True
            derivatives = partial(self._derivatives, self.G, alpha)
            coef, converged = newton(derivatives, columns, target, weights, coef)
            previous, alpha = alpha, norm(target - coef @ columns)
            if alpha >= previous * (1 - 1e-8):
                return coef, converged
        return coef, False

    @staticmethod
    def _derivatives(
        G: SmoothLoss, alpha: float, sizes: Floats, weights: Floats, blur: float
    ) -> Derivatives:
        return Derivatives(G.slope(sizes / alpha), G.curvature(sizes / alpha) / alpha)

    def _gradient(
        self, weights: Floats, residuals: Floats, alpha: float, directions: Floats, step: float
    ) -> Floats:
        sizes = np.abs(residuals) / alpha
        # A formula such as sqrt(1 + x**2) - 1 has few digits near zero, so `step` is too small.
        rise = self.values(sizes * (1 + 1e-5)) - self.values(sizes * (1 - 1e-5))
        slopes = weights * rise / np.where(sizes > 0, sizes, 1)
        return directions @ (slopes * np.sign(residuals)) / (slopes @ sizes)


@dataclass(frozen=True)
class SymmetricNorm(Loss):
    """A user's own norm `f`, which must ignore the order and the signs of the residuals.

    If `f` has a parameter named ``weights``, it is given each row once, with its weight. If not,
    it is given one entry per copy of a row, which is slow, and refused beyond 2**22 copies.
    Song et al. (2019) bound how well a sketch can serve such a norm.

    Args:
        f: takes an array of residuals, and returns their norm.

    Raises:
        SketchError: if an argument cannot be used.

    >>> SymmetricNorm(lambda r: abs(r).max() + abs(r).sum())([3, -4], weights=[2, 1])
    14.0
    """

    f: Callable[..., Any]

    def __post_init__(self) -> None:
        if isinstance(self.f, type) or not callable(self.f):
            raise SketchTypeError(f"SymmetricNorm's f must be a function, not {self.f!r}")
        first, second = np.random.default_rng(0).normal(size=(2, 64))
        ones = np.ones(64)
        try:
            probes = first, -3 * first, np.abs(first[::-1]), second, first + second
            value, tripled, shuffled, other, both = (self._total(x, ones) for x in probes)
        except (IndexError, ValueError) as error:
            if isinstance(error, SketchError):
                raise
            return  # it is written for vectors of another length
        for holds, rule in (
            (value > 0, "be positive"),
            (abs(shuffled - value) <= 1e-6 * value, "ignore the order and signs of its entries"),
            (abs(tripled - 3 * value) <= 1e-6 * value, "triple when its entries do"),
            (both <= (value + other) * (1 + 1e-6), "obey the triangle inequality"),
        ):
            if not holds:
                raise SketchValueError(f"SymmetricNorm's f must {rule}")

    @property
    def growth(self) -> float:
        """The p of the lp norm that, like `f`, values two large residuals against one."""
        ratio = self._gain(1, 2, 4096)
        if np.isnan(ratio):
            return 2.0
        return max(round(float(1 / np.log2(ratio)), 2), 1.0) if ratio > 1 + 1e-9 else np.inf

    def caveat(self, rows: float) -> str | None:
        rows = max(rows if self.takes_weights else min(rows, MAX_COPIES), 40)
        if self._gain(1, rows, rows) < 0.99 * rows**0.5 or self._gain(rows / 21, rows, rows) < 1.01:
            return f"{self!r} rests on the few largest residuals, and a sample holds few of them"
        return None

    def _gain(self, fewer: float, more: float, rows: float) -> float:
        """The norm of `more` ones over that of `fewer`, among zeros; NaN if `f` will not say."""
        weights = np.array([fewer, more - fewer, rows - more], float)
        try:
            return self([1, 1, 0], weights) / self([1, 0, 0], weights)
        except (IndexError, ValueError, ZeroDivisionError):
            return np.nan

    @cached_property
    def takes_weights(self) -> bool:
        """Whether `f` has a parameter for them."""
        try:
            return "weights" in inspect.signature(self.f).parameters
        except (TypeError, ValueError):
            return False

    def _total(self, residuals: Floats, weights: Floats) -> float:
        if self.takes_weights:
            value = self.f(residuals.copy(), weights=weights.copy())
        else:
            value = self.f(_copies(residuals, weights))
        value = real_number(value, "the value of SymmetricNorm's f")
        if not 0 <= value < np.inf:
            raise SketchValueError(f"SymmetricNorm's f gave {value}, which no norm does")
        return value

    def solve(self, columns: DesignMatrix, target: Floats, weights: Floats) -> tuple[Floats, bool]:
        norm = partial(self.evaluate, weights=weights)

        def gradient(at: Floats, value: float, directions: Floats, step: float) -> Floats | None:
            rises = np.array([norm(at + step * d) - value for d in directions])
            # Away from a kink, a step back along all the directions at once undoes them.
            mismatch = norm(at - step * directions.sum(axis=0)) - value + rises.sum()
            return rises / step if mismatch <= len(rises) * (2e-15 * value + 1e-5 * step) else None

        slow = not self.takes_weights and weights.sum() > max(2**16, 2 * len(weights))
        return cutting_planes(norm, gradient, columns, target, weights, 1e-4 if slow else 3e-7)


def _copies(residuals: Floats, weights: Floats) -> Floats:
    """One entry per unit of weight. Rows of similar size share an entry, by their average."""
    if (weights == 1).all():
        return residuals.copy()
    if weights.sum() > MAX_COPIES:
        raise SketchValueError(
            f"these rows stand for {weights.sum():,.0f} copies, too many to pass to "
            "SymmetricNorm's f one by one; write it as f(residuals, weights)"
        )
    order = np.argsort(-np.abs(residuals))
    sizes, ends = np.append(np.abs(residuals[order]), 0), np.cumsum(weights[order])
    whole = ends.astype(np.int64)
    length = int(np.ceil(ends[-1] * (1 - 1e-12)))
    entries = np.repeat(sizes, np.diff(whole, prepend=0, append=whole[-1] + 1))
    np.add.at(entries, whole, (ends - whole) * -np.diff(sizes))
    return entries[:length]
