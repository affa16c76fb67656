"""Weighted quantile regression: an interior point method to come close, then simplex steps.

The interior point method is Frisch-Newton (Portnoy and Koenker, 1997). The simplex steps
(Barrodale and Roberts, 1973) end on a vertex whose dual variables prove it optimal, so a huge
outlier, which would swamp any test of the cost, does not blur the answer.
"""

import numpy as np

from streamsketch.inputs.arrays import Floats, Ints
from streamsketch.kernels import interior
from streamsketch.solvers.basis import EPSILON, orthonormal, solve_positive

_MAX_ITERATIONS = 60
_TO_BOUNDARY = 0.9995
_DUAL_TOLERANCE = 1e-10
_BLOCK = 2**15  # entries of the design that stay in the cache together


def fit_quantile(
    columns: Floats, target: Floats, weights: Floats, tau: float
) -> tuple[Floats, bool]:
    """Return the coefficients of independent columns, and whether they are proved optimal."""
    basis, transform = orthonormal(columns * weights)
    mass = np.sqrt(np.einsum("ji,ji->i", basis, basis))
    if not mass.all():  # a row of zeros costs the same under every model
        used = np.flatnonzero(mass)
        basis, columns = basis.take(used, axis=1), columns.take(used, axis=1)
        target, weights, mass = target[used], weights[used], mass[used]
    near, dual = _interior_point(basis, target * weights, mass, tau)
    coef = near @ transform
    residuals = weights * (target - coef @ columns)
    rounding = EPSILON * weights * (np.abs(target) + np.abs(coef) @ np.abs(columns))
    # A nudge the size of rounding breaks every tie, so that the simplex steps cannot cycle.
    nudge = rounding + 1e-13 * np.abs(residuals) + 1e-100 * mass
    residuals += nudge * np.random.default_rng(0).uniform(-1, 1, len(mass))
    corners = _nearest_vertex(basis, np.abs(residuals) / mass)
    if len(corners) < len(basis):
        return coef, False
    proved = _simplex(basis, residuals, corners, tau)
    inverse = np.linalg.inv(basis[:, corners]) * weights[corners, None] @ transform
    return _through(columns[:, corners], target[corners], inverse), proved


def _interior_point(
    basis: Floats, target: Floats, mass: Floats, tau: float
) -> tuple[Floats, Floats]:
    """Return coefficients near the optimum, and the dual variables.

    A row's share of the barrier is its `mass`. With equal shares, a few heavy rows cut every
    step short.
    """
    rows, total = len(target), mass.sum()
    coef = basis @ target
    residuals = target - coef @ basis
    margin = np.abs(residuals).sum() / total * mass
    state, step, aims = np.empty((4, rows)), np.empty((3, rows)), np.empty((3, rows))
    u, v, a, s = state
    u[:], v[:] = np.maximum(residuals, 0) + margin, np.maximum(-residuals, 0) + margin
    a[:], s[:] = 1 - tau, tau
    stiffness, limits, no_aims = np.empty(rows), np.empty((2, rows)), np.zeros((3, rows))
    some = slice(None, None, 1 + rows // 256)
    floor = 1e-13 * _middle(target[some] / mass[some])

    def newton(side: Floats, aims: Floats) -> tuple[Floats, Floats, float, float]:
        change = inverse @ (basis @ (stiffness * side))
        moved = change @ basis
        interior.direction(state, aims, stiffness * (side - moved), step, limits)
        primal, dual = _TO_BOUNDARY / np.maximum(limits.max(axis=1), _TO_BOUNDARY)
        return change, moved, primal, dual

    for _ in range(_MAX_ITERATIONS):
        gap = u @ s + v @ a
        # Residuals near zero lie about 1 / rows of a typical one apart.
        if not gap / total > max(floor, CLOSE * _middle(residuals[some] / mass[some]) / rows):
            break
        interior.stiffness(u, v, a, s, stiffness)
        inverse = solve_positive(weighted_gram(basis, stiffness), np.eye(len(basis)))
        _, _, primal, dual = newton(residuals, no_aims)
        du, dv, da = step
        reached = gap + primal * (du @ s + dv @ a) + dual * (v @ da - u @ da)
        reached += primal * dual * (dv @ da - du @ da)
        interior.corrector(state, step, mass, (reached / gap) ** 3 * gap / total, residuals, aims)
        change, moved, primal, dual = newton(aims[2], aims)
        if not np.isfinite(change.sum() + primal + dual):
            break
        interior.advance(state, step, primal, dual)
        coef += primal * change
        residuals = target - coef @ basis
        STATS[0] += 1
    return coef, a


CLOSE = 0.01
STATS = [0, 0]


def weighted_gram(basis: Floats, weights: Floats) -> Floats:
    gram = np.zeros((len(basis), len(basis)))
    width = max(_BLOCK // len(basis), 512)
    for start in range(0, len(weights), width):
        block = basis[:, start : start + width]
        gram += (block * weights[start : start + width]) @ block.T
    return gram


def _middle(values: Floats) -> float:
    return np.partition(np.abs(values), len(values) // 2)[len(values) // 2]


def _nearest_vertex(basis: Floats, distances: Floats) -> Ints:
    corners = np.empty(len(basis), np.int64)
    order = np.argsort(distances)
    return corners[: interior.first_independent(basis, order, np.eye(len(basis)), corners)]


def _simplex(basis: Floats, residuals: Floats, corners: Ints, tau: float) -> bool:
    """Exchange the rows in `corners` until the fit through them is optimal."""
    inverse = np.linalg.inv(basis[:, corners])
    residuals = residuals - residuals[corners] @ inverse @ basis
    slopes = tau - (residuals < 0)
    for _ in range(200 + 50 * len(basis)):
        slopes[corners] = residuals[corners] = 0
        dual = -inverse @ (basis @ slopes)
        excess = np.maximum(dual - tau, tau - 1 - dual)
        lengths = np.linalg.norm(inverse, axis=1)
        excess -= _DUAL_TOLERANCE * min(tau, 1 - tau) + 16 * EPSILON * lengths
        leaving = np.argmax(excess / lengths)
        if excess[leaving] <= 0:
            return True
        rises = dual[leaving] > tau
        fall = (-inverse[leaving] if rises else inverse[leaving]) @ basis
        crossed = _crossings(residuals, fall, slopes, excess[leaving])
        if not len(crossed):
            break
        residuals -= residuals[crossed[-1]] / fall[crossed[-1]] * fall
        slopes[crossed] = tau - (slopes[crossed] > 0)
        slopes[corners[leaving]] = tau - (not rises)
        corners[leaving] = crossed[-1]
        inverse = np.linalg.inv(basis[:, corners])
        STATS[1] += 1
    return False


def _crossings(residuals: Floats, fall: Floats, slopes: Floats, descent: float) -> Ints:
    """The rows whose residuals change sign along an edge, in order, while the cost falls."""
    ahead = np.flatnonzero(fall * slopes > 0)
    times = residuals[ahead] / fall[ahead]
    for count in (32, 1024, len(ahead)):
        first = np.argpartition(times, count)[:count] if count < len(ahead) else slice(None)
        rows = ahead[first][np.argsort(times[first])]
        last = np.searchsorted(np.cumsum(np.abs(fall[rows])), descent)
        if last < len(rows):
            break
    return rows[: last + 1]


def _through(columns: Floats, target: Floats, inverse: Floats) -> Floats:
    """The fit through as many rows as there are columns, refined so that 2 comes out as 2.0."""
    coef, precise = np.zeros(len(target)), columns.astype(np.longdouble)
    for _ in range(4):
        coef += (target - coef @ precise).astype(float) @ inverse
    noise = np.finfo(np.longdouble).eps * (np.abs(coef) @ np.abs(columns)) @ np.abs(inverse)
    return np.where(np.abs(coef) > noise, coef, 0.0)
