"""Bases for a `DesignMatrix`: its levels are eliminated first, and `basis` does the rest."""

from dataclasses import replace

import numpy as np

from streamsketch.kernels.types import Floats, Ints
from streamsketch.models.solvers.basis import (
    EPSILON,
    OVERFLOW,
    SquaresError,
    independent_columns,
    orthonormal,
    reduced,
    solve_positive,
    well_conditioned,
)
from streamsketch.models.solvers.design_matrix import DesignMatrix, gram_matrix

# Columns that stay this far apart without their levels' means need no closer look at their rank.
_CLEARLY_APART = 1e-9
_CENTRINGS = 3  # each removes the rounding of the last, where a mean dwarfs what is left


def reduced_matrix(design: DesignMatrix) -> tuple[DesignMatrix, DesignMatrix, Ints]:
    """Return ``(columns, transform, kept)``, where ``columns = transform @ design``.

    As in `reduced`, there is one column for each of those `kept`, which earlier ones do not span.
    """
    columns, transform, kept = _rescaled(design)
    if columns.levels and len(independent := _independent(columns)) < len(kept):
        kept = kept[independent]
        choice = DesignMatrix.diagonal(np.ones(len(design)), design.levels).only(kept)
        columns, transform, independent = _rescaled(design.only(kept))
        return columns, transform @ choice, kept[independent]
    return columns, transform, kept


def _rescaled(design: DesignMatrix) -> tuple[DesignMatrix, DesignMatrix, Ints]:
    """`reduced` on the dense columns, beside the levels that have rows, in their typical units."""
    dense, step, kept = reduced(design.dense.T)
    if not design.levels:
        return DesignMatrix.of(dense), DesignMatrix.of(step), kept
    filled, size = design.entries != 0, len(design.levels)
    counts = np.bincount(design.codes, filled, size)
    exponents = np.bincount(design.codes, np.frexp(design.entries)[1] - filled, size)
    units = np.ldexp(1.0, (exponents // counts.clip(min=1)).astype(int))
    kept = np.flatnonzero(design.join(np.isin(np.arange(len(design.dense)), kept), counts > 0))
    columns = replace(design, entries=design.entries / units[design.codes]).only(kept)
    scaling = design.join(np.ones(len(design.dense)), 1 / units)
    transform = DesignMatrix.diagonal(scaling, design.levels).only(kept)
    step = design.join(step.T, np.zeros((size, len(step)))).T
    return replace(columns, dense=dense), replace(transform, dense=step), kept


def _independent(columns: DesignMatrix) -> Ints:
    """The columns that earlier ones do not span, given that no dense one spans another."""
    everything, size = np.arange(len(columns)), len(columns.dense)
    if not size:
        return everything
    # Rank does not depend on the scale of a row, so no row is allowed to drown the others.
    columns = columns * (1 / (np.ones(len(columns)) @ abs(columns) + 1e-300))
    ones, squares = np.ones(columns.shape[1]), columns.level_sums(columns.entries)
    sums = columns.cross_sums(ones)
    gram = gram_matrix(columns.dense, ones)
    if well_conditioned(gram - (sums / squares) @ sums.T, np.diag(gram)):
        return everything
    centred = replace(columns, dense=columns.without_levels(sums / squares))
    lost = centred.cross_sums(ones)
    triangle = np.asarray(np.linalg.qr(centred.without_levels(lost / squares).T, mode="r"))
    spreads = np.linalg.svd(triangle / np.sqrt(np.diag(gram)), compute_uv=False)
    if len(spreads) == size and spreads[-1] > _CLEARLY_APART:
        return everything
    # These few rows have the same Gram matrix as all of them.
    roots = np.sqrt(squares)
    of_dense = np.hstack([(sums + lost) / roots, triangle.T])
    of_levels = np.pad(np.diag(roots), [(0, 0), (0, len(triangle))])
    return np.array(independent_columns(columns.join(of_dense, of_levels).T)[0], np.int64)


def orthonormal_matrix(columns: DesignMatrix, scales: Floats) -> tuple[DesignMatrix, DesignMatrix]:
    """Return ``(basis, transform)``: ``basis = transform @ columns * scales`` is orthonormal.

    The levels come last in the basis, each scaled to length 1.

    Raises:
        LinAlgError: if the squares of the rows do not fit in a float.
    """
    if not columns.levels:
        dense, step = orthonormal(columns.dense, scales)
        return DesignMatrix.of(dense), DesignMatrix.of(step)
    ones, last = np.ones(len(scales)), range(len(columns.dense), len(columns))
    scaled = columns * scales
    lengths = np.sqrt(scaled.level_sums(scaled.entries))
    if not (np.isfinite(lengths).all() and lengths.all()):
        raise SquaresError(OVERFLOW)
    basis, transform = (
        replace(each, levels=last, entries=each.entries / lengths[each.codes])
        for each in (scaled, DesignMatrix.diagonal(np.ones(len(columns)), columns.levels))
    )
    if not len(columns.dense):
        return basis, transform

    def orthonormalized() -> tuple[DesignMatrix, DesignMatrix]:
        dense, step = orthonormal(basis.dense, ones)
        return replace(basis, dense=dense), replace(transform, dense=step @ transform.dense)

    # Otherwise the mean of one huge row would blur the differences of columns in its whole level.
    if not well_conditioned(gram_matrix(basis.dense, ones)):
        basis, transform = orthonormalized()
    for _ in range(_CENTRINGS):
        means = basis.cross_sums(ones)
        basis = replace(basis, dense=basis.without_levels(means))
        transform = replace(transform, dense=transform.without_levels(means))
        left = np.einsum("ji,ji->j", basis.dense, basis.dense)
        if (left > EPSILON * (means**2).sum(axis=1)).all():
            break
    return orthonormalized()


def solve_gram(gram: Floats, side: Floats, levels: range) -> Floats:
    """`solve_positive` for the Gram matrix of a basis, whose block for its `levels` is diagonal."""
    if not levels:
        return solve_positive(gram, side)
    size = levels.start
    diagonal, cross = np.diag(gram)[size:], gram[:size, size:]
    diagonal = np.where(diagonal > 0, diagonal, np.inf)
    shares, core = cross / diagonal, gram[:size, :size].copy()
    core.flat[:: size + 1] *= 1 + 8 * EPSILON * size  # more than the next line's rounding
    core -= shares @ cross.T
    of_dense = solve_positive(core, side[:size] - shares @ side[size:])
    return np.concatenate([of_dense, ((side[size:] - cross.T @ of_dense).T / diagonal).T])


def rows_with_gram(gram: Floats, levels: range, floor: float) -> DesignMatrix:
    """A square matrix whose Gram matrix is that of a basis, with no curvature below `floor`."""
    size = len(gram) - len(levels)
    roots = np.sqrt(np.maximum(np.diag(gram)[size:], floor))
    of_levels = gram[:size, size:] / roots
    values, vectors = np.linalg.eigh(gram[:size, :size] - of_levels @ of_levels.T)
    dense = np.hstack([vectors * np.sqrt(np.maximum(values, floor)), of_levels])
    return replace(DesignMatrix.diagonal(np.append(np.ones(size), roots), levels), dense=dense)
