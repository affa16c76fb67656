"""Weighted quantile regression by the simplex method, on an orthonormal basis.

Each step follows the steepest edge past as many rows as lowers the cost (Barrodale and Roberts,
1973), which takes about five steps a column. A large problem is first solved roughly and then on
the rows near that fit (Portnoy and Koenker, 1997). The rough fit is that of a sample if the design
is narrow, and else an interior point method's. The proof of optimality rests on signs alone, so an
outlier so large that it swamps the cost does not blur the answer.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamsketch.kernels import simplex
from streamsketch.kernels.types import Floats, Ints
from streamsketch.models.solvers.basis import EPSILON, rounding
from streamsketch.models.solvers.design_matrix import DesignMatrix
from streamsketch.models.solvers.interior import approach
from streamsketch.models.solvers.levels import orthonormal_matrix

_ROUNDS = 8
_REFRESHES = 50
NUDGE = 1e-9
WIDE = 24  # columns, beyond which interior steps cost less than the simplex steps that they save
_NEAR_ROWS = 8  # for each column, the rows on which the simplex method goes on from there


class Unbounded(Exception):
    """A pull is stronger than the rows can balance, so there is no least cost."""


def fit_quantile(
    columns: Floats | DesignMatrix,
    target: Floats,
    weights: Floats,
    tau: float,
    pull: Floats | None = None,
    start: Floats | None = None,
) -> tuple[Floats, bool]:
    """Return the coefficients of independent columns, and whether they are proved optimal.

    Args:
        pull: if given, ``pull @ coef`` is taken from the cost.
        start: the residuals of a fit near the optimum. By default least squares gives the start.

    Raises:
        Unbounded: if there is a pull, and no least cost.
        LinAlgError: if rounding has made the columns dependent.
    """
    columns = DesignMatrix.of(columns)
    basis, transform = orthonormal_matrix(columns, weights)
    mass = basis.norms()
    if not mass.all():  # a row of zeros costs the same under every model
        used = np.flatnonzero(mass)
        basis, columns = basis.take(used), columns.take(used)
        target, weights, mass = target[used], weights[used], mass[used]
        start = None if start is None else start[used]
    problem = _Problem(basis, mass, tau, np.zeros(len(basis)) if pull is None else transform @ pull)
    rng = np.random.default_rng(0)
    nudges = rng.random(len(mass))
    least = 1e-40 * np.abs(weights * target).min(where=target != 0, initial=1) * mass
    is_near = start is not None
    if start is None:
        start = target - (basis @ (weights * target)) @ transform @ columns
    residuals = weights * start
    # Nudges break ties, on which the steps could cycle. Each round starts from true residuals,
    # so the nudges of the rows that matter shrink, and the last round checks the true signs.
    residuals += NUDGE * (nudges - 0.5) * np.maximum(np.abs(residuals), least)
    corners = problem.first_vertex(residuals, is_near, rng)
    for _ in range(_ROUNDS):
        slopes, status = problem.descend(residuals, corners)
        if status == simplex.UNBOUNDED and pull is not None:
            raise Unbounded
        optimal = status == simplex.OPTIMAL
        coef = _through(columns.take(corners), target[corners])
        residuals = weights * (target - coef @ columns)
        wrong = np.append(np.flatnonzero(residuals * slopes < 0), corners)
        noise = weights[wrong] * rounding(coef, columns.take(wrong))
        if optimal and (np.abs(residuals[wrong]) <= 4 * columns.terms * noise).all():
            return coef, True
        noise = weights * rounding(coef, columns) + least
        gap = np.abs(residuals[wrong]).sum()
        proved = optimal and gap <= 4 * noise.sum()
        tied = np.abs(residuals) <= noise
        residuals[tied] = (np.sign(slopes) * nudges * noise / 16)[tied]
        residuals *= 1 + NUDGE * nudges
        residuals[corners] = 0
    return coef, proved


def fit_largest(
    columns: Floats | DesignMatrix, target: Floats, weights: Floats, count: float
) -> tuple[Floats, bool]:
    """Like `fit_quantile`, for the sum of the `count` largest absolute residuals.

    That sum is the least ``count * t + sum(max(|r| - t, 0))`` over t, which is a pinball loss of
    the rows and their mirror images, with -t as an intercept.
    """
    total = weights.sum()
    if count >= total:
        return fit_quantile(columns, target, weights, 0.5)
    columns = DesignMatrix.of(columns)
    mirrored = DesignMatrix.joined([columns, columns * np.full(len(target), -1.0)])
    mirrored = replace(mirrored, dense=np.vstack([mirrored.dense, np.ones(2 * len(target))]))
    tau = max(count, weights.min()) / (2 * total)  # any smaller count has the same optimum
    coef, proved = fit_quantile(mirrored, np.append(target, -target), np.tile(weights, 2), tau)
    return coef[:-1], proved


@dataclass(frozen=True)
class _Problem:
    """Rows in a basis, with their weights in them, and `mass` as their lengths.

    `pull` is the gradient of rows that are left out. A row's distance from a fit is its residual
    over its mass.
    """

    basis: DesignMatrix
    mass: Floats
    tau: float
    pull: Floats

    def first_vertex(self, residuals: Floats, is_near: bool, rng: np.random.Generator) -> Ints:
        """The corners of a vertex at or near the optimum, found without a step over all rows."""
        size, count = self.basis.shape
        # A sample of this size leaves about as many rows on the wrong side of its fit.
        few = int(1.5 * (count**2 * size) ** (1 / 3))
        if (size > WIDE or self.basis.levels) and count > 4 * size:
            rough = approach(self.basis, residuals, self.mass, self.tau, self.pull, is_near)
            corners, few = self.nearest_vertex(rough), _NEAR_ROWS * size
        elif 4 * few <= count:
            corners, few = self._by_sample(residuals, rng, few), few * 3 // 2
            rough = self._from_vertex(residuals, corners)
        else:
            return self.nearest_vertex(residuals)
        # Solve the rows near the rough fit, with the rest held on their sides, until none crosses.
        while 2 * few <= count:
            distances = np.abs(rough) / self.mass
            distances[corners] = -1
            rows = np.flatnonzero(distances <= np.partition(distances, few)[few])
            far_slopes = self.tau - (rough < 0)
            far_slopes[rows] = 0
            pull, inner = self.pull + self.basis @ far_slopes, np.searchsorted(rows, corners)
            near = _Problem(self.basis.take(rows), self.mass[rows], self.tau, pull)
            if near.descend(rough[rows], inner)[1] == simplex.OPTIMAL:
                corners = rows[inner]
                rough = self._from_vertex(residuals, corners)
                if not (rough * far_slopes < 0).any():
                    break
            few *= 2
        return corners

    def descend(self, residuals: Floats, corners: Ints) -> tuple[Floats, int]:
        """Exchange `corners` in place. Return the rows' slopes, and the last step's status."""
        basis, tau = self.basis, self.tau
        inverse = basis.take(corners).inverse()
        residuals = residuals - residuals[corners] @ inverse @ basis
        slopes = np.where(residuals < 0, tau - 1, tau)
        slopes[corners] = residuals[corners] = 0
        for _ in range(_REFRESHES):
            before, gradient = corners.copy(), basis @ slopes + self.pull
            noise = 16 * EPSILON * min(float(np.linalg.norm(slopes)), 1)  # in the gradient
            state = residuals, slopes, corners, inverse, gradient
            status = simplex.exchange(basis.dense, basis.codes, basis.entries, *state, tau, noise)
            # Updates gather rounding, so only a verdict on a fresh inverse and gradient counts.
            is_fresh = (before == corners).all()
            if status == simplex.UNBOUNDED or (status == simplex.OPTIMAL and is_fresh):
                return slopes, status
            inverse = basis.take(corners).inverse()
        return slopes, simplex.UNFINISHED

    def _by_sample(self, residuals: Floats, rng: np.random.Generator, few: int) -> Ints:
        """The optimal corners for about `few` rows, drawn in proportion to their mass."""
        chance = np.minimum(self.mass * (few / self.mass.sum()), 1)
        rows = np.flatnonzero(rng.random(len(chance)) < chance)
        copies = 1 / chance[rows]
        sample = replace(self, basis=self.basis.take(rows) * copies, mass=self.mass[rows] * copies)
        try:
            corners = sample.nearest_vertex(residuals[rows] * copies)
            sample.descend(residuals[rows] * copies, corners)
        except np.linalg.LinAlgError:  # the sample missed a direction
            return self.nearest_vertex(residuals)
        return rows[corners]

    def nearest_vertex(self, residuals: Floats) -> Ints:
        """The nearest row of each level, and then the nearest rows that fix the dense columns."""
        basis, distances = self.basis, np.abs(residuals) / self.mass
        dense, leaders = basis.dense, np.empty(0, np.int64)
        if basis.levels:
            leaders = basis.leaders(distances)
            dense = basis.without_levels(dense[:, leaders] / basis.entries[leaders])
        size, order = len(dense), np.argsort(distances)
        corners, frame = np.empty(size, np.int64), np.zeros((size, size))
        if size and simplex.first_independent(dense, self.mass, order, frame, corners) < size:
            raise np.linalg.LinAlgError("the rows do not span the columns")
        return np.append(corners, leaders)

    def _from_vertex(self, residuals: Floats, corners: Ints) -> Floats:
        """The residuals of the fit through `corners`, given those of any other fit."""
        return residuals - residuals[corners] @ self.basis.take(corners).inverse() @ self.basis


def _through(columns: DesignMatrix, target: Floats) -> Floats:
    """The fit through as many rows as there are columns, refined so that 2 comes out as 2.0."""
    sizes = abs(columns).max(axis=0)
    inverse = (columns * (1 / sizes)).inverse()
    coef = (target / sizes) @ inverse
    for _ in range(3):
        coef += (columns.precise_residuals(target, coef) / sizes) @ inverse
    # Refinement shrinks a coefficient that should be 0, but never quite gets there.
    clean = coef * (np.abs(coef) > 1e-8 * (rounding(coef, columns) / sizes).max())
    fits = np.abs(target - clean @ columns) <= columns.terms * rounding(clean, columns)
    return clean if fits.all() else coef
