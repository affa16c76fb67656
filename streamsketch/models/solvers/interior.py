"""Coming close to a quantile fit by a primal-dual interior point method.

This is the Frisch-Newton method of Portnoy and Koenker (1997), with the predictor and corrector of
Mehrotra (1992). Its ten or twenty steps do not grow with the columns, as the simplex method's do.
It proves nothing, and only tells that method where to start.

A residual is split as ``rise - drop``, and a row's slope is ``tau - below``, where `below` and
`above` are shares that add up to 1. On the central path ``rise * below`` and ``drop * above`` both
equal the row's unit times a common blur, and the slopes balance. A unit is the residual that is
usual for such a row, so the blur starts at 1. Each step aims at a smaller one. Two things are added
to the textbook method:

- A few rows may not shorten the step of all. They are stopped short of their bounds one by one.
- Rows that are many blurs from the fit have settled on their side, and are left out. If the fit
  then moves so far that one of them might cross, they are taken back.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from streamsketch.kernels.types import Floats
from streamsketch.models.solvers.design_matrix import DesignMatrix
from streamsketch.models.solvers.levels import solve_gram

# These decide only the speed. They were chosen on dense and categorical problems at quantiles from
# 0.02 to 0.99, where the time depends little on any one of them.
_MOST_STEPS = 60
_OUTLIER = 10  # times the distance that nine rows in ten are within
_LAST_BLUR = 1e-14  # where rounding is all that is left
_DIVERGED = 100  # a blur that shows the steps to have gone astray
_SETTLED = 0.1  # the most that a settled row's slope is off, as a share of the lesser slope
_LEAST_ROWS = 24  # for each column, that are never left out
_LAST_ROWS = 2  # for each column, the unsettled rows that the simplex method is left to sort out
_TO_BOUND = 0.8  # the share of the way to its bound that a row may go in one step
_OVERRULED = 0.5  # for each column, the rows that may be stopped short
_MOST_OVERRULING = 4  # times the step that would stop no row short


def approach(
    basis: DesignMatrix, residuals: Floats, mass: Floats, tau: float, pull: Floats, is_near: bool
) -> Floats:
    """Return the residuals of a fit near the optimum, given those of any fit.

    Args:
        basis: orthonormal, with the weights in its rows.
        mass: the length of each row of the basis.
        pull: the gradient of rows that are left out.
        is_near: whether that fit is known to be untouched by outliers, which then set no scale.
    """
    distances = np.abs(residuals) / mass
    if is_near:
        distances = np.minimum(distances, _OUTLIER * np.quantile(distances, 0.9))
    units = mass * _usual_distances(basis, distances)
    if not (np.isfinite(units).all() and units.all()):
        return residuals
    path = _Path(basis, units, tau, pull, iter(range(_MOST_STEPS)))
    shift = path.follow(centred(residuals, units))
    return residuals if shift is None else residuals - shift @ basis


def _usual_distances(basis: DesignMatrix, distances: Floats) -> Floats:
    """The mean distance of each row's level, as if it had one more row at the mean of all."""
    if not basis.levels:
        return distances.mean()
    groups = np.where(basis.entries != 0, basis.codes + 1, 0)
    return ((np.bincount(groups, distances) + distances.mean()) / (np.bincount(groups) + 1))[groups]


class _Point(NamedTuple):
    rise: Floats
    drop: Floats
    above: Floats
    below: Floats

    @property
    def gap(self) -> float:
        return float(self.rise @ self.below + self.drop @ self.above) / 2


def centred(residuals: Floats, products: Floats | np.float64) -> _Point:
    """The point with these residuals and these products. Its slopes do not balance yet."""
    sizes = np.abs(residuals)
    lesser = products * (1 + 2 * products / (np.hypot(residuals, 2 * products) + sizes))
    rise, drop = lesser + np.maximum(residuals, 0), lesser + np.maximum(-residuals, 0)
    return _Point(rise, drop, products / drop, products / rise)


@dataclass(frozen=True)
class _Path:
    """The central path of some rows. Here a row's distance is its residual over its unit."""

    basis: DesignMatrix
    units: Floats
    tau: float
    pull: Floats
    steps: Iterator[int]  # those that are left, which any nearer rows share

    def follow(self, point: _Point, reach: float = np.inf) -> Floats | None:
        """The change of the coefficients, or None if it fails or moves a row beyond `reach`."""
        size, count = self.basis.shape
        shift = np.zeros(size)
        for _ in self.steps:
            step, point = self._stepped(point)
            if not np.isfinite(step).all():
                break
            shift += step
            if reach < np.inf and (np.abs(shift @ self.basis) > reach * self.units).any():
                return None
            distances, blur = (point.rise + point.drop) / self.units, point.gap / self.units.sum()
            # A row's slope is off by the blur over its distance.
            settled = blur / (_SETTLED * min(self.tau, 1 - self.tau))
            unsettled = int(np.count_nonzero(distances < settled))
            if not blur < _DIVERGED:
                return None
            if unsettled <= _LAST_ROWS * size or blur < _LAST_BLUR:
                break
            if 2 * (few := max(unsettled, _LEAST_ROWS * size)) < count:
                cutoff = np.partition(distances, few)[few]
                further = self._follow_near(point, distances, min(cutoff, reach))
                if further is not None:
                    return shift + further
        return shift

    def _follow_near(self, point: _Point, distances: Floats, cutoff: float) -> Floats | None:
        rows = np.flatnonzero(distances <= cutoff)
        far_slopes = self.tau - (point.rise < point.drop)
        far_slopes[rows] = 0
        pull = self.pull + self.basis @ far_slopes
        near = _Path(self.basis.take(rows), self.units[rows], self.tau, pull, self.steps)
        return near.follow(_Point(*(each[rows] for each in point)), cutoff)

    def _stepped(self, point: _Point) -> tuple[Floats, _Point]:
        """The change of the coefficients in one step, and the new point."""
        basis, (rise, drop, above, below) = self.basis, point
        rise_rate, drop_rate = rise / below, drop / above
        curvatures, residuals, slopes = 1 / (rise_rate + drop_rate), rise - drop, self.tau - below
        hessian = basis.gram(np.sqrt(curvatures))

        def towards(rise_aim: Floats | float, drop_aim: Floats | float) -> tuple[Floats, _Point]:
            """Newton's step for products that are these aims times `below` and `above`."""
            aims = residuals - rise_aim + drop_aim
            step = solve_gram(
                hessian, basis @ (curvatures * aims + slopes) + self.pull, basis.levels
            )
            turn = curvatures * (aims - step @ basis)
            rises, drops = rise_aim - rise + rise_rate * turn, drop_aim - drop - drop_rate * turn
            return step, _Point(rises, drops, turn, -turn)

        _, change = towards(0.0, 0.0)
        gap, progress = point.gap, min(self._moved(point, change)[1].gap / point.gap, 1)
        products = self.units * (gap / self.units.sum() * progress**3)
        step, change = towards(
            (products - change.rise * change.below) / below,
            (products - change.drop * change.above) / above,
        )
        length, there = self._moved(point, change)
        return length * step, there

    def _moved(self, point: _Point, change: _Point) -> tuple[float, _Point]:
        """The share of a step that the residuals take, and the point that it leads to."""
        rise, drop, above, below = point
        length = self._length(np.minimum(change.rise / rise, change.drop / drop))
        rises, drops = length * change.rise, length * change.drop
        # Raising both parts of a residual keeps them positive, and leaves it as it is.
        lift = np.maximum(-np.minimum(rises + _TO_BOUND * rise, drops + _TO_BOUND * drop), 0)
        turn = change.above * self._length(np.minimum(change.above / above, change.below / below))
        turn = np.clip(turn, -_TO_BOUND * above, _TO_BOUND * below)
        return length, _Point(rise + rises + lift, drop + drops + lift, above + turn, below - turn)

    def _length(self, rates: Floats) -> float:
        """The share of a step to take, if a whole one changes positive values by these `rates`."""
        blocking = -rates[rates < -1]
        if not len(blocking):
            return 1.0
        place = len(blocking) - 1 - int(_OVERRULED * len(self.basis))
        fastest = np.partition(blocking, place)[place] if place >= 0 else 1.0
        return 1 / max(fastest, blocking.max() / _MOST_OVERRULING)
