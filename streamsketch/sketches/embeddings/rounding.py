"""A change of basis under which the ℓp ball of a matrix is nearly round."""

import numpy as np

from streamsketch.errors import warn
from streamsketch.kernels.types import Floats, Ints
from streamsketch.models.solvers.basis import independent_columns, orthonormal

_SLACK = 1.1
_ROUNDS = 500


def ellipsoidal_rounding(matrix: Floats, p: float, group: int = 1) -> Floats:
    """Return R, of shape (columns, rank), for which the ℓp norm of matrix @ R @ z is near ‖z‖₂.

    Over all z, the ratio of the two varies by a factor of at most (1.1 rank)^|1/2 - 1/p|, for p
    from 1 to infinity: within the 2d-rounding that Clarkson et al. (2013) ask for. The ellipsoid
    is that of Lewis, found by iterating on its weights (Cohen and Peng, 2015); for p = ∞ it is
    John's, and for p = 2 that of a QR decomposition. With `group`, the norm is the ℓp norm of the
    ℓ2 norms of consecutive groups of so many rows.
    """
    if group == 1 and matrix.any():
        matrix = matrix[matrix.any(axis=1)]
    kept, basis, transform = orthonormal_part(matrix)
    change = np.zeros((matrix.shape[1], len(kept)))
    if p != 2 and len(kept):
        transform = _lewis_transform(basis, p, group) @ transform
    change[kept] = transform.T
    return change


def orthonormal_part(matrix: Floats) -> tuple[Ints, Floats, Floats]:
    """Return the independent columns `kept`, and ``basis = transform @ matrix[:, kept].T``."""
    largest = np.abs(matrix).max(axis=0, initial=0)
    kept = np.flatnonzero(largest)
    if not len(kept):
        return kept, np.empty((0, len(matrix))), np.empty((0, 0))
    units = np.ldexp(1.0, np.frexp(largest)[1].clip(-1000, 1000))
    scaled = matrix / units
    # Unlike the solvers, this does not judge each row on its own scale: a tiny row of a sketch may
    # be nothing but the rounding errors that deleted data left behind.
    kept = kept[independent_columns(scaled[:, kept])[0]]
    basis, transform = orthonormal(scaled[:, kept].T.copy(), np.ones(len(matrix)))
    return kept, basis, transform / units[kept]


def _lewis_transform(basis: Floats, p: float, group: int) -> Floats:
    rank, count = basis.shape
    firsts = np.arange(0, count, group)
    weights = np.full(len(firsts), rank / len(firsts))
    for _ in range(_ROUNDS):
        scales = (weights ** (0.5 - 1 / p)).repeat(group)[:count]
        scaled, transform = orthonormal(basis, scales)
        leverage = np.add.reduceat(np.einsum("ji,ji->i", scaled, scaled), firsts)
        # By Hölder's inequality this product, to the power |1/2 - 1/p|, bounds the ratio.
        if (leverage / weights).max() * weights.sum() <= _SLACK * rank:
            return transform
        # For p below 2 the shorter step is a contraction. The floor keeps every scale finite.
        weights = np.maximum(weights * (leverage / weights) ** min(p / 2, 1), 1e-4 / count)
    warn("the ellipsoidal rounding did not converge, so the basis may be less well conditioned")
    return transform
