"""Newton's method for losses that depend on the sizes of the residuals.

A size ``|r|`` is replaced by ``hypot(r, blur)``, which rounds off any kink at zero and changes
the loss by no more than it charges for residuals of `blur`. The blur ends at 1e-8 of a typical
residual. The method has converged when the gradient vanishes there: unlike a small step or a
small gain, that cannot happen far from the optimum of a convex function.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamsketch.kernels.simplex import precise_residuals
from streamsketch.kernels.types import Floats
from streamsketch.models.basis import EPSILON, gram_matrix, orthonormal, rounding, solve_positive

_FINE = 1e-8
_AIM = 1e-10  # for the gradient, as a share of the terms that cancel in it
_ENOUGH = 1e-7  # where rounding stops it short of the aim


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


def least_squares(columns: Floats, target: Floats, weights: Floats) -> Floats:
    roots = np.sqrt(weights)
    basis, transform = orthonormal(columns, roots)
    coef, residuals = np.zeros(len(columns)), target.copy()
    previous = np.inf
    for _ in range(12):  # two or three rounds, unless some rows dwarf the rest
        change = basis @ (roots * residuals)
        size = np.abs(change).max()
        if not size < previous / 2:
            break
        previous = size
        coef += change @ transform
        precise_residuals(columns, target, coef, residuals)
    return coef


def is_perfect(coef: Floats, columns: Floats, residuals: Floats) -> bool:
    """Whether nothing but rounding is left in the residuals."""
    noise = rounding(coef, columns)
    typical = np.median(noise[noise > 0]) if noise.any() else 0.0
    return bool((np.abs(residuals) <= 2 * noise + typical).all())


def newton(
    differentiate: Differentiate, columns: Floats, target: Floats, weights: Floats, start: Floats
) -> tuple[Floats, bool]:
    """Return the best coefficients, searching from `start`, and whether the search converged."""
    basis, transform = orthonormal(columns, weights)
    mass = np.sqrt(np.einsum("ji,ji->i", basis, basis))
    coef = start
    # A search updates residuals and never recomputes them, so that they can be far smaller than
    # the rounding of a prediction. One that travels far loses digits, and is followed by another.
    for _ in range(4):
        residuals = target - coef @ columns
        if is_perfect(coef, columns, residuals):
            return coef, True
        search = _Search(differentiate, basis, mass, weights, np.median(rounding(coef, columns)))
        point, converged = search.run(residuals)
        coef = coef + point.shift @ transform
        drift = np.abs(target - coef @ columns - point.residuals)
        noise = rounding(coef, columns) + EPSILON * np.abs(target)
        if (drift <= 4 * len(coef) * noise + search.finest(point.residuals)).all():
            break
    return coef, converged


class _Point(NamedTuple):
    shift: Floats
    residuals: Floats
    signs: Floats  # a running estimate of residual / size


@dataclass
class _Search:
    differentiate: Differentiate
    basis: Floats
    mass: Floats
    weights: Floats
    rounding: float

    def run(self, residuals: Floats) -> tuple[_Point, bool]:
        start = _Point(np.zeros(len(self.basis)), residuals, np.zeros(len(residuals)))
        point, gradient = self._descend(
            start._replace(signs=np.sign(residuals)), self.finest(residuals), _AIM, 40
        )
        if gradient <= _AIM and self.finest(residuals) <= 10 * _FINE * self._mean(point.residuals):
            return point, True
        blur, settled = np.median(np.abs(residuals[residuals != 0])), None
        for _ in range(40):
            fine, finest = _FINE * self._mean(point.residuals), self.finest(point.residuals)
            point, gradient = self._descend(point, blur, _AIM if blur <= 2 * fine else 1e-2, 60)
            if blur <= 2 * fine:
                if gradient <= _ENOUGH:
                    settled = point
                if blur <= 2 * finest or (settled is not None and settled is not point):
                    break
            blur = max(blur / 100, finest)
        return (point, False) if settled is None else (settled, True)

    def finest(self, residuals: Floats) -> float:
        """The last blur. It follows the median too, since outliers can make the mean anything."""
        fine = _FINE * self._mean(residuals)
        return min(fine, max(_FINE * np.median(np.abs(residuals)), self.rounding, 1e-24 * fine))

    def _mean(self, residuals: Floats) -> float:
        return self.weights @ np.abs(residuals) / self.weights.sum()

    def _at(self, residuals: Floats, blur: float) -> tuple[Floats, Floats, Derivatives]:
        sizes = np.sqrt(residuals * residuals + blur * blur)
        return sizes, residuals / sizes, self.differentiate(sizes, self.weights, blur)

    def _descend(self, point: _Point, blur: float, aim: float, steps: int) -> tuple[_Point, float]:
        """Take Newton steps at one blur. Return the last point and its relative gradient."""
        shift, residuals, signs = point
        sizes, ratios, local = self._at(residuals, blur)
        previous, length = np.inf, 1.0
        for step in range(steps + 1):
            slopes = local.slope * ratios
            downhill = self.basis @ slopes
            typical = (self.weights * sizes) @ local.slope / (self.weights @ sizes)
            gradient = np.linalg.norm(downhill) / np.maximum(
                np.linalg.norm(self.mass * slopes), typical
            )
            if not gradient > aim or step == steps or previous / 2 < gradient <= _ENOUGH:
                break
            previous = gradient
            # Lagging signs keep a row from jumping to and fro over its kink (Chan, Golub and
            # Mulet, 1999). They agree with the true ratios at the optimum.
            bend = np.maximum(1 - signs * ratios, 0.5 * (blur / sizes) ** 2) / sizes
            curvature = local.curvature * ratios * ratios + local.slope * bend
            hessian = gram_matrix(self.basis, np.sqrt(curvature / self.weights))
            for factor, vector in local.couplings:
                projected = self.basis @ (vector * ratios)
                hessian += factor * np.outer(projected, projected)
            change = solve_positive(hessian, downhill)
            pull = change @ self.basis
            fall = pull / self.weights
            length, there = self._line_search(
                residuals, blur, fall, pull, float(change @ downhill), min(30 * length, 1.0)
            )
            if there is None:
                break
            signs = np.clip(ratios - min(length, 1) * bend * fall, -1, 1)
            shift, residuals = shift + length * change, residuals - length * fall
            sizes, ratios, local = there
        return _Point(shift, residuals, signs), gradient

    def _line_search(
        self,
        residuals: Floats,
        blur: float,
        fall: Floats,
        pull: Floats,
        descent: float,
        length: float,
    ) -> tuple[float, tuple[Floats, Floats, Derivatives] | None]:
        """Find where most of the descent is used up. Slopes survive outliers; values do not."""
        low, high, left, right, leap, best = 0.0, np.inf, 1.0, -1.0, 4.0, None
        for _ in range(60 if descent > 0 else 0):
            _, ratios, local = there = self._at(residuals - length * fall, blur)
            remaining = float(pull @ (local.slope * ratios) / descent)
            if -0.05 <= remaining <= 0.5:
                return length, there
            if remaining > 0:
                low, left, best = length, remaining, there
            else:
                high, right = length, max(-1e9, remaining)
            if high == np.inf:
                length, leap = length * leap, leap * 2
            elif low == 0:
                length, leap = high * min(0.9 / (1 - right), 3.2 / leap), leap * 2
            elif high > 8 * low:
                length = np.sqrt(low * high)
            else:
                length = low + (high - low) * min(max(left / (left - right), 0.2), 0.8)
        return low, best
