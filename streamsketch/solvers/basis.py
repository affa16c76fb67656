"""Which columns of a design are independent, and a well-conditioned basis for them.

Throughout the solvers a design is held transposed, one column to a row of the array, so that
every loop runs along memory.
"""

import numpy as np

from streamsketch.inputs.arrays import Floats, Ints

EPSILON = float(np.finfo(float).eps)
# A column is spanned when this share of the terms that make it up is all that is left of it.
_SPANNED = 1e-12
# A Gram matrix loses half of the digits, so it is used only down to this scaled eigenvalue.
_GRAM_LIMIT = 1e-7


def typical_sizes(columns: Floats) -> Floats:
    """A power of two per column, near the geometric mean of its non-zero entries."""
    exponents = columns.view(np.int64) >> 52
    exponents &= 0x7FF
    mean = exponents.sum(axis=1) // np.maximum((exponents > 0).sum(axis=1), 1)
    return np.ldexp(1.0, np.maximum(mean, 1) - 1023)


def independent_columns(columns: Floats) -> Ints:
    """The columns that earlier ones do not span. They must be in their typical units."""
    # Rank does not depend on the scale of a row, so no row is allowed to drown the others.
    largest = np.maximum(columns.max(axis=0, initial=0), -columns.min(axis=0, initial=0))
    level = columns / np.where(largest > 0, largest, 1)
    gram = level @ level.T
    used = np.flatnonzero(np.diag(gram) > 0)
    if _well_conditioned(gram[np.ix_(used, used)]):
        return used
    triangle = np.linalg.qr(level[used].T, mode="r")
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


def orthonormal(columns: Floats) -> tuple[Floats, Floats]:
    """Return ``(basis, transform)``: ``basis = transform @ columns`` has orthonormal rows.

    The basis is computed as that product, so each observation keeps its own relative accuracy.
    """
    basis, transform = columns, np.eye(len(columns))
    for _ in range(4):
        gram = basis @ basis.T
        easy = _well_conditioned(gram)
        step = _by_cholesky(gram) if easy else _by_householder(basis)
        basis, transform = step @ basis, step @ transform
        if easy:
            break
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
