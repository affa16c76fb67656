"""Many small quantile regressions at once, where the time would go to Python and not to the steps.

It takes the steps of `quantile` on arrays whose first axis is the problem, and has the same proof.
It has no remedy for near dependence or for rounding, and leaves such a problem unproved.
"""

import numpy as np

from streamsketch.kernels import simplex
from streamsketch.kernels.types import Flags, Floats, Ints
from streamsketch.models.solvers.basis import EPSILON, GRAM_LIMIT
from streamsketch.models.solvers.quantile import NUDGE

_NO_LEVELS = np.empty(0, np.int64), np.empty(0)


@np.errstate(all="ignore")
def fit_quantiles(
    columns: Floats, target: Floats, weights: Floats, tau: float
) -> tuple[Floats, Flags]:
    """Return each problem's coefficients, and whether they are proved optimal.

    `columns` are transposed designs. Rows of weight zero make the problems equally long.
    """
    basis, sound = _orthonormal(columns * weights[:, None])
    mass, weighted = np.sqrt(np.einsum("gji,gji->gi", basis, basis)), weights * target
    residuals = weighted - _times(_sums(basis, weighted), basis)
    least = 1e-40 * np.abs(weighted).min(axis=1, where=weighted != 0, initial=1)[:, None] * mass
    nudges = NUDGE * (np.random.default_rng(0).random(mass.shape[1]) - 0.5)
    residuals += nudges * np.maximum(np.abs(residuals), least)
    sound &= np.isfinite(residuals).all(axis=1)
    corners = _nearest_vertices(basis, mass, residuals, sound)
    slopes = _descend(basis, residuals, corners, tau, sound)
    coef = _through(_at(columns, corners, sound), np.take_along_axis(target, corners, 1))
    residuals, rounding = target - _times(coef, columns), _rounding(coef, columns)
    agree = (residuals * slopes > 0) | (np.abs(residuals) <= 4 * columns.shape[1] * rounding)
    return coef + 0.0, sound & (agree | (mass == 0)).all(axis=1) & np.isfinite(residuals).all(
        axis=1
    )


def _orthonormal(columns: Floats) -> tuple[Floats, Flags]:
    """A basis for each problem, and whether its columns are well apart."""
    gram, unit = columns @ columns.mT, np.eye(columns.shape[1])
    lengths = np.sqrt(np.einsum("gjj->gj", gram))
    sound = ((lengths > 1e-100) & (lengths < 1e100)).all(axis=1)
    gram = np.where(sound[:, None, None], gram / lengths[:, None] / lengths[..., None], unit)
    step = np.linalg.inv(np.linalg.cholesky(gram + GRAM_LIMIT / 1000 * unit))  # which cannot fail
    sound &= np.einsum("gjk,gjk->g", step, step) < 1 / GRAM_LIMIT
    return (step / lengths[:, None]) @ columns, sound


def _nearest_vertices(basis: Floats, mass: Floats, residuals: Floats, sound: Flags) -> Ints:
    count, size, _ = basis.shape
    order = np.argsort(np.abs(residuals) / mass, axis=1)
    corners, frames = np.zeros((count, size), np.int64), np.zeros((count, size, size))
    for g in np.flatnonzero(sound).tolist():
        found = simplex.first_independent(basis[g], mass[g], order[g], frames[g], corners[g])
        sound[g] = found == size
    return corners


def _descend(basis: Floats, residuals: Floats, corners: Ints, tau: float, sound: Flags) -> Floats:
    """Exchange `corners` in place, and return the rows' slopes."""
    inverse = _inverses(_at(basis, corners, sound))
    residuals = residuals - _times(
        _times(np.take_along_axis(residuals, corners, 1), inverse), basis
    )
    slopes = np.where(residuals < 0, tau - 1, tau)
    for each in slopes, residuals:
        np.put_along_axis(each, corners, 0, 1)
    noise = 16 * EPSILON * np.linalg.norm(slopes, axis=1).clip(max=1)
    for is_check in False, True:  # only a verdict on a fresh inverse and gradient counts
        inverse = _inverses(_at(basis, corners, sound)) if is_check else inverse
        sound &= np.isfinite(inverse).all(axis=(1, 2))
        before, gradient = corners.copy(), _sums(basis, slopes)
        for g in np.flatnonzero(sound).tolist():
            state = residuals[g], slopes[g], corners[g], inverse[g], gradient[g]
            status = simplex.exchange(basis[g], *_NO_LEVELS, *state, tau, noise[g])
            sound[g] = status == simplex.OPTIMAL
    sound &= (before == corners).all(axis=1)
    return slopes


def _through(columns: Floats, target: Floats) -> Floats:
    """The fits through as many rows as there are columns, refined so that 2 comes out as 2.0."""
    sizes, left = np.abs(columns).max(axis=1), np.empty_like(target)
    inverse = _inverses(columns / sizes[:, None])
    coef = _times(target / sizes, inverse)
    for _ in range(2):
        for each in zip(columns, target, coef, left, strict=True):
            simplex.precise_residuals(*each)
        coef += _times(left / sizes, inverse)
    noise = (_rounding(coef, columns) / sizes).max(axis=1, keepdims=True)
    clean = coef * (np.abs(coef) > 1e-8 * noise)
    fits = np.abs(target - _times(clean, columns)) <= columns.shape[1] * _rounding(clean, columns)
    return np.where(fits.all(axis=1, keepdims=True), clean, coef)


def _at(columns: Floats, corners: Ints, sound: Flags) -> Floats:
    """The square matrix of each problem's corners, or the identity if it has been given up."""
    square = np.ascontiguousarray(columns[np.arange(len(corners))[:, None], :, corners].mT)
    square[~sound] = np.eye(corners.shape[1])
    return square


def _inverses(squares: Floats) -> Floats:
    """Those that do not exist are NaN."""
    try:
        return np.linalg.inv(squares).astype(float, copy=False)
    except np.linalg.LinAlgError:
        if len(squares) == 1:
            return np.full_like(squares, np.nan)
        return np.concatenate([*map(_inverses, np.array_split(squares, 2))])


def _times(coef: Floats, columns: Floats) -> Floats:
    return (coef[:, None] @ columns)[:, 0]


def _sums(columns: Floats, values: Floats) -> Floats:
    return (columns @ values[..., None])[..., 0]


def _rounding(coef: Floats, columns: Floats) -> Floats:
    return EPSILON * _times(np.abs(coef), np.abs(columns))
