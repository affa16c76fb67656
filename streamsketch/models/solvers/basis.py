"""Which columns of a design are independent, and a well-conditioned basis for them.

Throughout the solvers a design is held transposed, one column to a row of the array, so that
every loop runs along memory.
"""

import numpy as np

from streamsketch.errors import SketchValueError
from streamsketch.kernels import scaling
from streamsketch.kernels.simplex import precise_residuals
from streamsketch.kernels.types import Floats, Ints
from streamsketch.models.solvers.design_matrix import DesignMatrix, gram_matrix

EPSILON = float(np.finfo(float).eps)
# A column is spanned when this share of the terms that make it up is all that is left of it.
_SPANNED = 1e-12
_CLOSE = 1e-4
_WORTH_TAKING = 10  # times what is left of a close column, from which a term is taken out of it
# A Gram matrix loses half of the digits, so it is used only down to this scaled eigenvalue.
GRAM_LIMIT = 1e-7
OVERFLOW = "the squares of the values do not fit in a float; rescale or mend the extreme ones"


class SquaresError(SketchValueError, np.linalg.LinAlgError):
    """A solver takes it as a failure to converge. Where there is none, it reaches the caller."""


def _typical_sizes(columns: Floats) -> Floats:
    """A power of two per column, near the geometric mean of its non-zero entries."""
    exponents = np.empty(len(columns), np.int64)
    scaling.mean_exponents(columns.view(np.int64), exponents)
    return np.ldexp(1.0, exponents)


def rounding(coef: Floats, columns: Floats | DesignMatrix) -> Floats:
    """The size of the rounding error in each row's prediction."""
    return EPSILON * (np.abs(coef) @ abs(columns))


def reduced(design: Floats) -> tuple[Floats, Floats, Ints]:
    """Return ``(columns, transform, kept)``, where ``columns = transform @ design.T``.

    There is one column for each of those `kept`, which earlier ones do not span. It is in its
    typical units, and if earlier ones nearly span it (a Unix time), only the difference is left.
    """
    columns = design.T.astype(float, order="C")
    units = _typical_sizes(columns)
    columns /= units[:, None]
    # Rank does not depend on the scale of a row, so no row is allowed to drown the others.
    scales = np.zeros(len(design))
    scaling.inverse_row_sizes(columns, scales)
    gram = gram_matrix(columns, scales)
    kept = np.flatnonzero(np.diag(gram) > 0)
    transform = np.diag(1 / units)
    close: dict[int, Floats] = {}
    if not well_conditioned(gram[np.ix_(kept, kept)]):
        independent, close = independent_columns((columns[kept] * scales).T)
        kept = kept[independent]
    if len(kept) < len(columns):
        columns, transform = columns[kept], transform[kept]
    for j, terms in reversed(close.items()):
        precise_residuals(columns[:j], columns[j], terms, columns[j])
        unit = _typical_sizes(columns[j : j + 1])
        columns[j] /= unit
        transform[j] = (transform[j] - terms @ transform[:j]) / unit
    return columns, transform, kept


def independent_columns(design: Floats) -> tuple[list[int], dict[int, Floats]]:
    """The columns that earlier ones do not span, and how those make up the ones they nearly do."""
    triangle = np.asarray(np.linalg.qr(design, mode="r"))
    lengths = np.linalg.norm(triangle, axis=0)
    kept: list[int] = []
    close = {}
    # A row of `frame` is a unit vector, and that of `inverse` makes it up from the kept columns.
    frame, inverse = np.zeros(triangle.shape[::-1]), np.zeros((len(lengths), len(lengths)))
    for j, whole in enumerate((triangle / lengths).T):
        rank = len(kept)
        column, axes = whole[: j + 1], frame[:rank, : j + 1]  # beyond which all are zero
        along = axes @ column
        rest = column - along @ axes
        rest -= (axes @ rest) @ axes
        terms, left = along @ inverse[:rank, :rank], np.linalg.norm(rest)
        if left > _SPANNED * (1 + np.abs(terms).sum()):
            if left < _CLOSE:
                # A small term would gain nothing, and may come from a column that is all but zero
                # in most rows. Taking that column away would then drown this one in its other rows.
                large = np.abs(terms) > _WORTH_TAKING * left
                close[rank] = large * terms * lengths[j] / lengths[kept]
            frame[rank, : j + 1] = rest / left
            inverse[rank, :rank] = -terms / left
            inverse[rank, rank] = 1 / left
            kept.append(j)
    return kept, close


def orthonormal(columns: Floats | DesignMatrix, scales: Floats) -> tuple[Floats, Floats]:
    """Return ``(basis, transform)``: ``basis = transform @ columns * scales`` is orthonormal.

    The basis is computed as that product, so each observation keeps its own relative accuracy.
    """
    basis, transform = DesignMatrix.of(columns).toarray(), np.eye(len(columns))
    for _ in range(4):
        gram = gram_matrix(basis, scales)
        if not 0 < np.trace(gram) < np.inf:
            raise SquaresError(OVERFLOW)
        easy = well_conditioned(gram)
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


def well_conditioned(gram: Floats, squares: Floats | None = None) -> bool:
    """Whether a Gram matrix keeps enough digits of columns with these `squares`, or its own."""
    squares = np.diag(gram) if squares is None else squares
    try:
        np.linalg.cholesky(gram - GRAM_LIMIT * np.diag(squares))
    except np.linalg.LinAlgError:
        return False
    return True


def _by_cholesky(gram: Floats) -> Floats:
    # Largest first: a column with a few huge entries must not have the others taken from it.
    order = np.argsort(-np.diag(gram))
    return _inverse(np.linalg.cholesky(gram[np.ix_(order, order)]).T.astype(float), order)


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
