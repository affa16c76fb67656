"""Newton's method for losses that depend on the sizes of the residuals.

A size ``|r|`` is replaced by ``hypot(r, blur)``, which rounds off any kink at zero and changes
the loss by no more than it charges for residuals of `blur`. The search goes like this:

1. Try the last blur at once, which is 1e-8 of a typical residual. From a good start that is enough.
2. Otherwise begin with a blur as large as a typical residual. Take Newton steps until the gradient
   is roughly zero, shrink the blur, and repeat.
3. Give each step the length at which most of the descent along it is used up.

The method has converged when the gradient vanishes at the last blur: unlike a small step or a
small gain, that cannot happen far from the optimum of a convex function.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamsketch.kernels.types import Floats
from streamsketch.models.solvers.basis import EPSILON, rounding
from streamsketch.models.solvers.design_matrix import NO_LEVELS, DesignMatrix
from streamsketch.models.solvers.levels import orthonormal_matrix, solve_gram

_FINE = 1e-8  # the last blur, as a share of a typical residual: about the root of the rounding
_SHRINK = 100  # the ratio of one blur to the next
# Gradients, as shares of the terms that cancel in them.
_ROUGH = 1e-2  # the aim before the last blur
_AIM = 1e-10  # the aim at the last blur
_ENOUGH = 1e-7  # where rounding stops it short of that
# Limits that only make sure of an end.
_MOST_SEARCHES, _MOST_BLURS, _MOST_REFINEMENTS = 4, 40, 12
_MOST_DIRECT_STEPS, _MOST_STEPS, _MOST_TRIALS = 40, 60, 60
# A step's length will do if the share of the descent that is left there is between these.
_LEAST_LEFT, _MOST_LEFT = -0.05, 0.5
_REGROWTH = 30  # a step is first tried at this many times the length of the last, and at most 1
_WIDE_BRACKET = 8  # a bracket whose ends are further apart than this ratio is halved in logarithms
_MARGIN = 0.2  # the share of a bracket, at each end, in which no trial is made


class Derivatives(NamedTuple):
    """A loss's derivatives in the sizes of the residuals, per unit of each row's weight.

    The Hessian is ``diag(weights * curvature)``, plus ``factor * outer(weights * vector)`` for
    each pair in `couplings`.
    """

    slope: Floats
    curvature: Floats
    couplings: tuple[tuple[float, Floats], ...] = ()


# From the sizes, the weights and the blur.
Differentiate = Callable[[Floats, Floats, float], Derivatives]


def least_squares(columns: Floats | DesignMatrix, target: Floats, weights: Floats) -> Floats:
    """The coefficients of independent columns, refined until their corrections stop shrinking."""
    columns, roots = DesignMatrix.of(columns), np.sqrt(weights)
    basis, transform = orthonormal_matrix(columns, roots)
    coef, residuals, previous = np.zeros(len(columns)), target, np.inf
    for _ in range(_MOST_REFINEMENTS):  # two or three, unless some rows dwarf the rest
        change = basis @ (roots * residuals)
        size = np.abs(change).max()
        if not size < previous / 2:
            break
        previous = size
        coef += change @ transform
        residuals = columns.precise_residuals(target, coef)
    return coef


def is_perfect(coef: Floats, columns: Floats | DesignMatrix, residuals: Floats) -> bool:
    """Whether nothing but rounding is left in the residuals."""
    noise = rounding(coef, columns)
    typical = np.median(noise[noise > 0]) if noise.any() else 0.0
    return bool((np.abs(residuals) <= 2 * noise + typical).all())


def newton(
    differentiate: Differentiate,
    columns: Floats | DesignMatrix,
    target: Floats,
    weights: Floats,
    start: Floats,
) -> tuple[Floats, bool]:
    """Return the best coefficients, searching from `start`, and whether the search converged."""
    columns, coef = DesignMatrix.of(columns), start
    basis, transform = orthonormal_matrix(columns, weights)
    mass = basis.norms()
    # A search updates residuals and never recomputes them, so that they can be far smaller than
    # the rounding of a prediction. One that travels far loses digits, and is followed by another.
    for _ in range(_MOST_SEARCHES):
        residuals = target - coef @ columns
        if is_perfect(coef, columns, residuals):
            return coef, True
        search = _Search(differentiate, basis, mass, weights, np.median(rounding(coef, columns)))
        point, converged = search.run(residuals)
        coef = coef + point.shift @ transform
        drift = np.abs(target - coef @ columns - point.residuals)
        noise = rounding(coef, columns) + EPSILON * np.abs(target)
        if (drift <= 4 * columns.terms * noise + search.last_blur(point.residuals)).all():
            break
    return coef, converged


class _Point(NamedTuple):
    shift: Floats  # of the coefficients from the start, in the basis
    residuals: Floats
    signs: Floats  # a running estimate of residual / size


class _Local(NamedTuple):
    """The blurred loss at some residuals. `ratios` are the residuals over their `sizes`."""

    sizes: Floats
    ratios: Floats
    derivatives: Derivatives

    @property
    def slopes(self) -> Floats:
        return self.derivatives.slope * self.ratios


@dataclass
class _Search:
    """`basis` has the weights in its rows, whose lengths are `mass`.

    `rounding` is that of a typical prediction.
    """

    differentiate: Differentiate
    basis: DesignMatrix
    mass: Floats
    weights: Floats
    rounding: float

    def run(self, residuals: Floats) -> tuple[_Point, bool]:
        """Search from these residuals. Return the best point, and whether it is the optimum."""
        start = _Point(np.zeros(len(self.basis)), residuals, np.sign(residuals))
        blur = self.last_blur(residuals)
        point, gradient = self._descend(start, blur, _AIM, _MOST_DIRECT_STEPS)
        # If the residuals have shrunk tenfold, that blur was too coarse for them.
        if gradient <= _AIM and blur <= 10 * self._fine_blur(point.residuals):
            return point, True
        blur, settled = np.median(np.abs(residuals[residuals != 0])), None
        for _ in range(_MOST_BLURS):
            is_fine = blur <= 2 * self._fine_blur(point.residuals)
            last = self.last_blur(point.residuals)
            point, gradient = self._descend(point, blur, _AIM if is_fine else _ROUGH, _MOST_STEPS)
            if is_fine and gradient <= _ENOUGH:
                settled = point
            elif is_fine and settled is not None:  # rounding allows nothing finer
                break
            if is_fine and blur <= 2 * last:
                break
            blur = max(blur / _SHRINK, last)
        return (point, False) if settled is None else (settled, True)

    def _fine_blur(self, residuals: Floats) -> float:
        """A blur that changes the loss by a negligible share."""
        return _FINE * (self.weights @ np.abs(residuals) / self.weights.sum())

    def last_blur(self, residuals: Floats) -> float:
        """A fine blur that follows the median too, since outliers can make the mean anything."""
        fine = self._fine_blur(residuals)
        return min(fine, max(_FINE * np.median(np.abs(residuals)), self.rounding, _FINE**3 * fine))

    def _at(self, residuals: Floats, blur: float) -> _Local:
        sizes = np.sqrt(residuals * residuals + blur * blur)
        return _Local(sizes, residuals / sizes, self.differentiate(sizes, self.weights, blur))

    def _descend(self, point: _Point, blur: float, aim: float, steps: int) -> tuple[_Point, float]:
        """Take Newton steps at one blur. Return the last point and its relative gradient."""
        shift, residuals, signs = point
        here, previous, length = self._at(residuals, blur), np.inf, 1.0
        for step in range(steps + 1):
            downhill = self.basis @ here.slopes
            gradient = float(np.linalg.norm(downhill) / self._size_of_terms(here))
            has_stalled = previous / 2 < gradient <= _ENOUGH
            if not gradient > aim or step == steps or has_stalled:
                break
            previous = gradient
            # The curvature of a size in its residual. Lagging signs keep a row from jumping to and
            # fro over its kink (Chan, Golub and Mulet, 1999). At the optimum they are the ratios.
            bends = np.maximum(1 - signs * here.ratios, 0.5 * (blur / here.sizes) ** 2) / here.sizes
            change = self._newton_step(here, bends, downhill)
            fall = change @ self.basis / self.weights
            descent, trial = float(change @ downhill), min(_REGROWTH * length, 1.0)
            length, there = self._line_search(residuals, blur, fall, descent, trial)
            if there is None:
                break
            signs = np.clip(here.ratios - min(length, 1) * bends * fall, -1, 1)
            shift, residuals, here = shift + length * change, residuals - length * fall, there
        return _Point(shift, residuals, signs), gradient

    def _size_of_terms(self, here: _Local) -> float:
        """The size of the terms that cancel in the gradient, and at least a typical slope."""
        typical = (self.weights * here.sizes) @ here.derivatives.slope / (self.weights @ here.sizes)
        return float(np.maximum(np.linalg.norm(self.mass * here.slopes), typical))

    def _newton_step(self, here: _Local, bends: Floats, downhill: Floats) -> Floats:
        slope, curvature, couplings = here.derivatives
        curvature = curvature * here.ratios * here.ratios + slope * bends
        hessian = self.basis.gram(np.sqrt(curvature / self.weights))
        for factor, vector in couplings:
            projected = self.basis @ (vector * here.ratios)
            hessian += factor * np.outer(projected, projected)
        return solve_gram(hessian, downhill, NO_LEVELS if couplings else self.basis.levels)

    def _line_search(
        self, residuals: Floats, blur: float, fall: Floats, descent: float, length: float
    ) -> tuple[float, _Local | None]:
        """Find where most of the descent is used up. Slopes survive outliers; values do not.

        The residuals drop by `fall` for each unit of length, and the loss at first by `descent`.
        If no length will do, return the longest that still descends, or None.
        """
        bracket, pulls, best = _Bracket(), self.weights * fall, None
        for _ in range(_MOST_TRIALS if descent > 0 else 0):
            there = self._at(residuals - length * fall, blur)
            left = float(pulls @ there.slopes / descent)
            if _LEAST_LEFT <= left <= _MOST_LEFT:
                return length, there
            best = there if left > 0 else best
            length = bracket.next_after(length, left)
        return bracket.short, best


@dataclass
class _Bracket:
    """A length that is too short and one that is too long, with the descent left at each."""

    short: float = 0.0
    long: float = np.inf
    left_at_short: float = 1.0
    left_at_long: float = -1.0
    leap: float = 2.0  # the ratio of one trial to the last, which doubles while an end is open

    def next_after(self, length: float, left: float) -> float:
        """Take in a trial that failed, and return the next length to try."""
        if left > 0:
            self.short, self.left_at_short = length, left
        else:
            self.long, self.left_at_long = length, max(-1e9, left)  # also where it overflowed
        # Where the descent would end if it fell in a straight line, as a share of the bracket.
        crossing = self.left_at_short / (self.left_at_short - self.left_at_long)
        if self.long == np.inf:
            self.leap *= 2
            return length * self.leap
        if self.short == 0:
            self.leap *= 2
            return self.long * min((1 - _MARGIN / 2) * crossing, (1 - _MARGIN) * 4 / self.leap)
        if self.long > _WIDE_BRACKET * self.short:
            return np.sqrt(self.short * self.long)
        return self.short + (self.long - self.short) * min(max(crossing, _MARGIN), 1 - _MARGIN)
