"""A well-conditioned basis, found on a sample, in which a row's norm is its importance."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from streamsketch.data.arrays import is_sparse
from streamsketch.kernels.types import Floats, Ints
from streamsketch.models.solvers.design_matrix import NO_LEVELS, DesignMatrix
from streamsketch.models.solvers.levels import orthonormal_matrix, reduced_matrix
from streamsketch.models.solvers.span import probe_for, typical_entries
from streamsketch.sampling.batch import Batch

# Below this share of its size, what a row has outside the sample's span is rounding.
STRANGE = 1e-13
_STEPS = 30
_MOST_STRETCH = 30  # at one time, so that a few in a row leave the basis well within the rounding


@dataclass(frozen=True)
class Geometry:
    """``design @ transform`` is the basis. A design has its constant first, if it has one.

    Attributes:
        used: the independent columns. The other rows of `transform` are zero.
        probe: None at full rank, else a vector at right angles to all the rows of the sample.
        units: the typical size of each column.
        levels: the columns that are a category's levels, of which no row has two. Those that are
            used come last in the basis.
    """

    intercept: bool
    transform: Floats
    used: Ints
    probe: Floats | None
    units: Floats
    levels: range = NO_LEVELS

    @classmethod
    def of(cls, transform: Floats, intercept: bool) -> "Geometry":
        """A basis that is taken to span all the rows."""
        return cls(intercept, transform, np.flatnonzero(transform.any(axis=1)), None, np.empty(0))

    @cached_property
    def change(self) -> DesignMatrix:
        """The change of basis: ``change @ columns`` is the basis of a transposed design."""
        count = int(np.isin(self.used, self.levels).sum())
        last = range(self.transform.shape[1] - count, self.transform.shape[1])
        return DesignMatrix.of_rows(self.transform, last if count else NO_LEVELS)

    @cached_property
    def axes(self) -> DesignMatrix:
        """The rows that are unit vectors in the basis, in the columns that are `used`."""
        levels = DesignMatrix.diagonal(np.ones(len(self.transform)), self.levels).only(self.used)
        return DesignMatrix.of_rows(self.change.take(self.used).inverse().T, levels.levels)

    def coordinates(self, coef: Floats) -> Floats:
        """The same model, as coefficients of the basis."""
        return coef[self.used] @ self.axes

    def length(self, coef: Floats) -> float:
        """The most that a model predicts for a row of norm 1.

        That is the length of its coordinates. But a row has only one level, so of the levels'
        coordinates only the largest counts.
        """
        of_dense, of_levels = self.change.split(self.coordinates(coef))
        return float(np.hypot(np.linalg.norm(of_dense), np.abs(of_levels).max(initial=0)))

    def stretched(self, coef: Floats, length: float) -> "Geometry":
        """A basis in which a model is about `length` long, if it was longer.

        Rows then have larger norms in the levels, and in the one dense direction, that it moves.
        """
        of_dense, of_levels = self.change.split(self.coordinates(coef))
        sizes = np.append(np.linalg.norm(of_dense), np.abs(of_levels))
        factors = np.clip(sizes / length, 1, _MOST_STRETCH)
        dense, levels = np.hsplit(self.transform, [len(of_dense)])
        if factors[0] > 1:
            dense = dense + (factors[0] - 1) * np.outer(dense @ of_dense, of_dense) / sizes[0] ** 2
        return replace(self, transform=np.hstack([dense, levels * factors[1:]]))

    def norms(self, values: Any) -> Floats:
        """The norm of each row of a batch's values, which have no column for the constant."""
        dense = self.padded(self.change.dense.T, values.shape[1])
        image = values @ dense[1:] + dense[0]
        squares = np.einsum("ij,ij->i", image, image)
        if self.change.levels:
            entries = self.padded(self.change.entries, values.shape[1])
            squares += (values.power(2) if is_sparse(values) else values**2) @ entries[1:] ** 2
        return np.sqrt(squares)

    def padded(self, array: Floats, width: int) -> Floats:
        """One row for the intercept and one for each of a batch's columns, with zeros for gaps."""
        out = np.zeros((width + 1, *array.shape[1:]))
        out[1 - self.intercept :][: len(array)] = array
        return out

    def strangeness(self, batch: Batch) -> Floats | None:
        """How far each row lies outside the span of the sample, from 0 to 1; None if none can."""
        if self.probe is None:
            return None
        width = len(batch.names)
        along, whole = batch.sums(
            self.padded(self.probe, width), self.padded(1 / self.units, width)
        )
        found = np.flatnonzero(np.abs(along, out=along) > STRANGE * whole)
        out = np.zeros(len(batch))
        out[found] = along[found] / np.maximum(whole[found], along[found])
        return out


def spanning(columns: Floats | DesignMatrix) -> Ints:
    """Those of a transposed design's columns that earlier ones do not span."""
    with np.errstate(all="ignore"):
        return reduced_matrix(DesignMatrix.of(columns))[2]


def lewis_geometry(
    columns: Floats | DesignMatrix,
    weights: Floats,
    intercept: bool,
    p: float = 1.0,
    slack: float = 3.0,
) -> Geometry:
    """The basis in which a row's 2-norm, to the power `p`, is its Lewis weight.

    It is the iteration of Cohen and Peng (2015), damped for p above 2, until the changes of a step
    agree to a factor of `slack`. `weights` count copies.
    """
    columns = DesignMatrix.of(columns)
    with np.errstate(all="ignore"):
        basis, transform, used = reduced_matrix(columns)
        units, is_full = typical_entries(columns), len(used) == len(columns)
        probe = None if is_full else probe_for(columns, basis, transform, used, units)
        if not len(used):
            return Geometry(intercept, transform.toarray().T, used, probe, units, columns.levels)
        sizes = abs(basis)
        norms = (1 / (sizes @ weights)) @ sizes  # for the indicators of groups, this is the answer
        if not norms.all():
            rows = np.flatnonzero(norms)
            basis, weights, norms = basis.take(rows), weights[rows], norms[rows]
        for _ in range(_STEPS):
            norms = (norms / norms.max()).clip(1e-280 ** (1 / p))
            scales = np.sqrt(weights) * norms ** (p / 2 - 1)
            basis, step = orthonormal_matrix(basis, scales)
            basis, transform = basis * (1 / scales), step @ transform
            fresh = basis.norms()
            change = fresh / norms
            if p == 2 or change.max() <= slack ** (1 / p) * change.min():
                break
            norms *= change ** min(2 / p, 1)
        top = fresh.max()
        scale = (len(used) / (weights @ (fresh / top) ** p)) ** (1 / p) / top
    return Geometry(intercept, scale * transform.toarray().T, used, probe, units, columns.levels)


def column_norms(columns: Floats) -> Floats:
    return np.sqrt(np.einsum("ji,ji->i", columns, columns))
