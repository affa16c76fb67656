"""Which columns of a design are independent, and a well-conditioned basis for them.

Throughout the solvers a design is held transposed, one column to a row of the array, so that
every loop runs along memory.
"""

import numpy as np

from streamsketch.inputs.arrays import Floats, Ints
from streamsketch.kernels import scaling

EPSILON = float(np.finfo(float).eps)
# A column is spanned when this share of the terms that make it up is all that is left of it.
_SPANNED = 1e-12
# A Gram matrix loses half of the digits, so it is used only down to this scaled eigenvalue.
_GRAM_LIMIT = 1e-7
_BLOCK = 2**14  # entries that stay in the cache together


def typical_sizes(columns: Floats) -> Floats:
    """A power of two per column, near the geometric mean of its non-zero entries."""
    exponents = np.empty(len(columns), np.int64)
    scaling.mean_exponents(columns.view(np.int64), exponents)
    return np.ldexp(1.0, exponents)


def rounding(coef: Floats, columns: Floats) -> Floats:
    """The size of the rounding error in each row's prediction."""
    return EPSILON * (np.abs(coef) @ np.abs(columns))


def gram_matrix(columns: Floats, scales: Floats) -> Floats:
    """The Gram matrix of ``columns * scales``, without a copy of the whole."""
    gram = np.zeros((len(columns), len(columns)))
    for rows in _blocks(columns):
        block = columns[:, rows] * scales[rows]
        # For a narrow block, BLAS is faster at a general product than at a symmetric one.
        gram += block @ (block if len(block) > 32 else block.copy()).T
    return gram


def _blocks(columns: Floats) -> list[slice]:
    width = max(_BLOCK // max(len(columns), 1), 512)
    return [slice(start, start + width) for start in range(0, columns.shape[1], width)]


def independent_columns(columns: Floats) -> Ints:
    """The columns that earlier ones do not span. They must be in their typical units."""
    # Rank does not depend on the scale of a row, so no row is allowed to drown the others.
    scales = np.zeros(columns.shape[1])
    scaling.inverse_row_sizes(columns, scales)
    gram = gram_matrix(columns, scales)
    used = np.flatnonzero(np.diag(gram) > 0)
    if _well_conditioned(gram[np.ix_(used, used)]):
        return used
    triangle = np.linalg.qr((columns[used] * scales).T, mode="r")
    triangle /= np.linalg.norm(triangle, axis=0)
    kept: list[int] = []
    frame, inverse = np.zeros(triangle.shape), np.zeros((len(used), len(used)))
    for j, column in enumerate(triangle.T):
        rank = len(kept)
        along = column @ frame
        rest = column - frame @ along
        rest -= frame @ (rest @ frame)
        terms, left = inverse @ along, np.linalg.norm(rest)
        if left > _SPANNED * (1 + np.abs(terms).sum()):
            frame[:, rank] = rest / left
            inverse[:, rank] = -terms / left
            inverse[rank, rank] = 1 / left
            kept.append(j)
    return used[kept]


def orthonormal(columns: Floats, scales: Floats) -> tuple[Floats, Floats]:
    """Return ``(basis, transform)``: ``basis = transform @ columns * scales`` is orthonormal.

    The basis is computed as that product, so each observation keeps its own relative accuracy.
    """
    basis, transform = columns, np.eye(len(columns))
    for _ in range(4):
        gram = gram_matrix(basis, scales)
        easy = _well_conditioned(gram)
        step = _by_cholesky(gram) if easy else _by_householder(basis * scales)
        basis, transform = step @ basis, step @ transform
        if easy:
            break
    basis *= scales
    return basis, transform


def solve_positive(matrix: Floats, side: Floats) -> Floats:
    """Solve a positive semi-definite system, damping the directions that rounding has lost."""
    scale = np.sqrt(np.diag(matrix))
    scale = np.where(scale > 0, scale, 1)
    scaled = matrix / scale / scale[:, None]
    scaled.flat[:: len(scale) + 1] += 8 * EPSILON * len(scale)
    return (np.linalg.solve(scaled, (side.T / scale).T).T / scale).T


def _well_conditioned(gram: Floats) -> bool:
    try:
        np.linalg.cholesky(gram - _GRAM_LIMIT * np.diag(np.diag(gram)))
    except np.linalg.LinAlgError:
        return False
    return True


def _by_cholesky(gram: Floats) -> Floats:
    # Largest first: a column with a few huge entries must not have the others taken from it.
    order = np.argsort(-np.diag(gram))
    return _inverse(np.linalg.cholesky(gram[np.ix_(order, order)]).T, order)


def _by_householder(columns: Floats) -> Floats:
    from scipy.linalg import qr

    # Sorted rows and pivoted columns make it stable row by row (Cox and Higham, 1998).
    rows = np.argsort(-np.abs(columns).max(axis=0))
    _, triangle, order = qr(columns[:, rows].T, mode="raw", pivoting=True, check_finite=False)
    lost = np.flatnonzero(np.diag(triangle) == 0)
    triangle[lost, lost] = EPSILON * np.abs(np.diag(triangle)[: lost.min(initial=len(order))]).min()
    return _inverse(triangle, order)


def _inverse(triangle: Floats, order: Ints) -> Floats:
    step = np.empty_like(triangle)
    step[:, order] = np.linalg.inv(triangle).T
    return step
