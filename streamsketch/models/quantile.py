"""Weighted quantile regression by the simplex method, on an orthonormal basis.

Each step follows the steepest edge past as many rows as lowers the cost (Barrodale and Roberts,
1973), which takes about five steps a column. A large problem is first solved roughly and then on
the rows near that fit (Portnoy and Koenker, 1997). The proof of optimality rests on signs alone,
so an outlier so large that it swamps the cost does not blur the answer.
"""

import numpy as np

from streamsketch.kernels import simplex
from streamsketch.kernels.types import Floats, Ints
from streamsketch.models.basis import EPSILON, gram_matrix, orthonormal, rounding, solve_positive
from streamsketch.models.scale import weighted_quantile

_ROUNDS = 8
_REFRESHES = 50
_NUDGE = 1e-9
_WIDE = 64  # columns, beyond which a few Gram matrices cost less than the steps they save


def fit_quantile(
    columns: Floats, target: Floats, weights: Floats, tau: float
) -> tuple[Floats, bool]:
    """Return the coefficients of independent columns, and whether they are proved optimal."""
    basis, transform = orthonormal(columns, weights)
    mass = np.sqrt(np.einsum("ji,ji->i", basis, basis))
    if not mass.all():  # a row of zeros costs the same under every model
        used = np.flatnonzero(mass)
        basis, columns = basis.take(used, axis=1), columns.take(used, axis=1)
        target, weights, mass = target[used], weights[used], mass[used]
    rng = np.random.default_rng(0)
    nudges = rng.random(len(mass))
    least = 1e-40 * np.abs(weights * target).min(where=target != 0, initial=1) * mass
    residuals = weights * (target - (basis @ (weights * target)) @ transform @ columns)
    # Nudges break ties, on which the steps could cycle. Each round starts from true residuals,
    # so the nudges of the rows that matter shrink, and the last round checks the true signs.
    residuals += _NUDGE * (nudges - 0.5) * np.maximum(np.abs(residuals), least)
    corners = _first_vertex(basis, residuals, mass, tau, rng)
    for _ in range(_ROUNDS):
        slopes, optimal = _descend(basis, residuals, corners, tau)
        coef = _through(columns.take(corners, axis=1), target[corners])
        residuals = weights * (target - coef @ columns)
        wrong = np.append(np.flatnonzero(residuals * slopes < 0), corners)
        noise = weights[wrong] * rounding(coef, columns[:, wrong])
        if optimal and (np.abs(residuals[wrong]) <= 4 * len(coef) * noise).all():
            return coef, True
        noise = weights * rounding(coef, columns) + least
        gap = np.abs(residuals[wrong]).sum()
        proved = optimal and gap <= 4 * noise.sum()
        tied = np.abs(residuals) <= noise
        residuals[tied] = (np.sign(slopes) * nudges * noise / 16)[tied]
        residuals *= 1 + _NUDGE * nudges
        residuals[corners] = 0
    return coef, proved


def fit_largest(
    columns: Floats, target: Floats, weights: Floats, count: float
) -> tuple[Floats, bool]:
    """Like `fit_quantile`, for the sum of the `count` largest absolute residuals.

    That sum is the least ``count * t + sum(max(|r| - t, 0))`` over t, which is a pinball loss of
    the rows and their mirror images, with -t as an intercept.
    """
    total = weights.sum()
    if count >= total:
        return fit_quantile(columns, target, weights, 0.5)
    mirrored = np.vstack([np.hstack([columns, -columns]), np.ones(2 * len(target))])
    tau = max(count, weights.min()) / (2 * total)  # any smaller count has the same optimum
    coef, proved = fit_quantile(mirrored, np.append(target, -target), np.tile(weights, 2), tau)
    return coef[:-1], proved


def _first_vertex(
    basis: Floats, residuals: Floats, mass: Floats, tau: float, rng: np.random.Generator
) -> Ints:
    """The corners of a vertex at or near the optimum, found without a step over all the rows."""
    size, count = basis.shape
    # A sample of this size leaves about as many rows on the wrong side of its fit.
    few = int(1.5 * (count**2 * size) ** (1 / 3))
    if size > _WIDE and count > 4 * size:
        corners, few = _by_newton(basis, residuals, mass, tau), max(6 * size, count // 6)
    elif 4 * few <= count:
        corners, few = _by_sample(basis, residuals, mass, tau, rng, few), few * 3 // 2
    else:
        return _nearest_vertex(basis, np.abs(residuals) / mass)
    while 2 * few <= count:
        moved = _from_vertex(basis, residuals, corners)
        distances = np.abs(moved) / mass
        distances[corners] = -1
        rows = np.flatnonzero(distances <= np.partition(distances, few)[few])
        far_slopes = tau - (moved < 0)
        far_slopes[rows] = 0
        inner = np.searchsorted(rows, corners)
        part = basis.take(rows, axis=1)
        if _descend(part, moved[rows], inner, tau, basis @ far_slopes)[1]:
            return rows[inner]
        few *= 2
    return corners


def _by_sample(
    basis: Floats, residuals: Floats, mass: Floats, tau: float, rng: np.random.Generator, few: int
) -> Ints:
    """The optimal corners for about `few` rows, drawn in proportion to their mass."""
    chance = np.minimum(mass * (few / mass.sum()), 1)
    rows = np.flatnonzero(rng.random(len(mass)) < chance)
    part = basis.take(rows, axis=1) / chance[rows]
    try:
        corners = _nearest_vertex(part, np.abs(residuals[rows]) / mass[rows])
        _descend(part, residuals[rows] / chance[rows], corners, tau)
    except np.linalg.LinAlgError:  # the sample missed a direction
        return _nearest_vertex(basis, np.abs(residuals) / mass)
    return rows[corners]


def _by_newton(basis: Floats, residuals: Floats, mass: Floats, tau: float) -> Ints:
    """A vertex near the optimum, by Newton steps on a loss whose kink is ever less rounded."""
    size, count = basis.shape
    for near in np.geomspace(count / 2, 2 * size, 12).astype(int):
        blur = np.partition(np.abs(residuals) / mass, near)[near] * mass + 1e-100 * mass
        sizes = np.hypot(residuals, blur)
        slopes = tau - 0.5 + 0.5 * residuals / np.hypot(residuals, blur / 5)
        hessian = gram_matrix(basis, blur / sizes / np.sqrt(sizes))
        fall = solve_positive(hessian, basis @ slopes) @ basis
        # The best step along a line is a weighted quantile of the times at which rows cross.
        rows = np.flatnonzero(fall)
        if not len(rows):
            break
        pulls = np.abs(fall[rows])
        share = pulls @ np.where(fall[rows] > 0, tau, 1 - tau) / pulls.sum()
        residuals = residuals - weighted_quantile(residuals[rows] / fall[rows], pulls, share) * fall
    return _nearest_vertex(basis, np.abs(residuals) / mass)


def _nearest_vertex(basis: Floats, distances: Floats) -> Ints:
    size = len(basis)
    corners, frame = np.empty(size, np.int64), np.zeros((size, size))
    if simplex.first_independent(basis, np.argsort(distances), frame, corners) < size:
        raise np.linalg.LinAlgError("the rows do not span the columns")
    return corners


def _from_vertex(basis: Floats, residuals: Floats, corners: Ints) -> Floats:
    """The residuals of the fit through `corners`, given those of any other fit."""
    return residuals - residuals[corners] @ np.linalg.inv(basis[:, corners]) @ basis


def _descend(
    basis: Floats, residuals: Floats, corners: Ints, tau: float, pull: Floats | float = 0.0
) -> tuple[Floats, bool]:
    """Exchange `corners` in place. Return the rows' slopes, and whether the vertex is optimal.

    `pull` is the gradient of rows that are left out.
    """
    residuals = _from_vertex(basis, residuals, corners)
    slopes = np.where(residuals < 0, tau - 1, tau)
    slopes[corners] = residuals[corners] = 0
    for _ in range(_REFRESHES):
        before = corners.copy()
        inverse, gradient = np.linalg.inv(basis[:, corners]), basis @ slopes + pull
        noise = 16 * EPSILON * min(float(np.linalg.norm(slopes)), 1)  # in the gradient
        status = simplex.exchange(basis, residuals, slopes, corners, inverse, gradient, tau, noise)
        # Updates gather rounding, so only a verdict on a fresh inverse and gradient counts.
        if status == simplex.UNBOUNDED or (status == simplex.OPTIMAL and (before == corners).all()):
            return slopes, status == simplex.OPTIMAL
    return slopes, False


def _through(columns: Floats, target: Floats) -> Floats:
    """The fit through as many rows as there are columns, refined so that 2 comes out as 2.0."""
    sizes = np.abs(columns).max(axis=0)
    inverse = np.linalg.inv(columns / sizes) / sizes[:, None]
    coef, residuals = target @ inverse, np.empty(len(target))
    for _ in range(3):
        simplex.precise_residuals(columns, target, coef, residuals)
        coef += residuals @ inverse
    # Refinement shrinks a coefficient that should be 0, but never quite gets there.
    clean = coef * (np.abs(coef) > 1e-8 * (rounding(coef, columns) / sizes).max())
    fits = np.abs(target - clean @ columns) <= len(coef) * rounding(clean, columns)
    return clean if fits.all() else coef
