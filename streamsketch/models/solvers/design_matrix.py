"""The matrix that solvers work on: dense columns, and the levels of one category as codes.

A row has an entry in at most one level. So a product with all the levels costs as much as one with
a single column, and their block of any Gram matrix is diagonal. Taking each level's mean out of the
other columns keeps this form. Orthonormal bases and changes of basis therefore have it too, and no
solver needs a second version for categories. A matrix without levels is simply dense.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np
from numpy.typing import NDArray

from streamsketch.data.arrays import is_sparse
from streamsketch.kernels.simplex import precise_residuals
from streamsketch.kernels.types import Floats, Ints

NO_LEVELS = range(0)
# Fewer levels than this are as fast to multiply as dense columns.
LEAST_LEVELS = 8
_BLOCK = 2**14  # entries that stay in the cache together
_NO_CODES, _NO_ENTRIES = np.empty(0, np.int64), np.empty(0)


@dataclass(frozen=True, eq=False)
class DesignMatrix:
    """A design, held transposed so that every loop runs along memory.

    It multiplies like an array with a line for each column: ``coef @ matrix`` gives a prediction
    for each row, ``matrix @ values`` a sum for each column, and ``matrix * scales`` scales rows.

    Attributes:
        dense: the columns other than the levels, in order.
        levels: the places of the levels among all the columns.
        codes: each row's level, counted from the first. It is empty if there are no levels.
        entries: each row's value in its level, which is 0 for a row that has none.

    >>> matrix = DesignMatrix.of_rows(np.array([[5.0, 1, 0], [6, 0, 1], [7, 0, 1]]), range(1, 3))
    >>> matrix.dense, matrix.codes
    (array([[5., 6., 7.]]), array([0, 1, 1]))
    >>> np.array([1, 10, 20]) @ matrix, matrix @ np.ones(3)
    (array([15., 26., 27.]), array([18.,  1.,  2.]))
    """

    dense: Floats
    levels: range
    codes: Ints
    entries: Floats

    __array_priority__ = 100  # so that NumPy leaves ``array @ matrix`` to this class

    @classmethod
    def of(cls, columns: "Floats | DesignMatrix") -> "DesignMatrix":
        """A transposed array as a matrix without levels. A matrix is returned as it is."""
        if isinstance(columns, DesignMatrix):
            return columns
        return cls(columns, NO_LEVELS, _NO_CODES, _NO_ENTRIES)

    @classmethod
    def of_rows(
        cls, rows: Any, levels: range | None = None, constant: bool = False
    ) -> "DesignMatrix":
        """The matrix of an array or a CSR matrix that is not transposed.

        Args:
            levels: columns of the result of which no row has two. By default a CSR matrix is
                searched for them.
            constant: whether a column of ones is to come first.
        """
        if levels is None:
            found = longest_run(neighbours(rows)) if is_sparse(rows) else NO_LEVELS
            levels = shifted(found, constant)
        own = shifted(levels, -constant)
        others = rows[:, _others(own, rows.shape[1])] if levels else rows
        dense = np.ones((constant + others.shape[1], rows.shape[0]))
        if is_sparse(others):
            others.astype(float, copy=False).toarray(out=dense[int(constant) :].T)
        else:
            step = max(_BLOCK // max(len(dense), 1), 64)
            for start in range(0, len(rows), step):  # in tiles that stay in the cache
                dense[int(constant) :, start : start + step] = others[start : start + step].T
        if not levels:
            return cls.of(dense)
        part = rows[:, own.start : own.stop]
        if not is_sparse(part):
            codes = np.argmax(part != 0, axis=1)
            return cls(dense, levels, codes, part[np.arange(len(part)), codes])
        # With one entry to a row at most, products pick out its value and its place.
        codes = (part != 0) @ np.arange(len(levels))
        return cls(dense, levels, codes, part @ np.ones(len(levels)))

    @classmethod
    def diagonal(cls, values: Floats, levels: range) -> "DesignMatrix":
        """A square matrix with these values on its diagonal."""
        others, size = _others(levels, len(values)), len(values)
        dense = np.zeros((len(others), size))
        dense[np.arange(len(others)), others] = values[others]
        if not levels:
            return cls.of(dense)
        codes, entries = np.zeros(size, np.int64), np.zeros(size)
        codes[levels], entries[levels] = np.arange(len(levels)), values[levels]
        return cls(dense, levels, codes, entries)

    @staticmethod
    def joined(parts: Sequence["DesignMatrix"]) -> "DesignMatrix":
        """The rows of matrices that have the same levels, one after another."""
        return DesignMatrix(
            np.hstack([part.dense for part in parts]),
            parts[0].levels,
            np.concatenate([part.codes for part in parts]),
            np.concatenate([part.entries for part in parts]),
        )

    def __len__(self) -> int:
        return len(self.dense) + len(self.levels)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of columns, and that of rows."""
        return len(self), self.dense.shape[1]

    @property
    def terms(self) -> int:
        """The most entries that a row can have."""
        return len(self.dense) + bool(self.levels)

    def split(self, values: Any) -> tuple[Any, Any]:
        """One value for each column, as those of the dense columns and those of the levels."""
        start, stop = self.levels.start, self.levels.stop
        return np.concatenate([values[:start], values[stop:]]), values[start:stop]

    def join(self, of_dense: Any, of_levels: Any) -> Any:
        """The reverse of `split`."""
        start = self.levels.start
        return np.concatenate([of_dense[:start], of_levels, of_dense[start:]])

    def toarray(self) -> Floats:
        """The transposed array, which has a line for every level."""
        if not self.levels:
            return self.dense
        count = self.shape[1]
        array = np.zeros(self.shape)
        array[_others(self.levels, len(self))] = self.dense
        array[self.levels.start + self.codes, np.arange(count)] = self.entries
        return array

    def take(self, rows: Ints) -> "DesignMatrix":
        """These rows."""
        dense = self.dense.take(rows, axis=1)
        if not self.levels:
            return self.of(dense)
        return DesignMatrix(dense, self.levels, self.codes[rows], self.entries[rows])

    def only(self, columns: Ints) -> "DesignMatrix":
        """These columns, which are in rising order."""
        if len(columns) == len(self):
            return self
        chosen = np.zeros(len(self), bool)
        chosen[columns] = True
        of_dense, of_levels = self.split(chosen)
        if not of_levels.any():
            return self.of(self.dense[of_dense])
        start = int(chosen[: self.levels.start].sum())
        codes = (np.cumsum(of_levels) - 1).clip(min=0)[self.codes]
        levels = range(start, start + int(of_levels.sum()))
        entries = self.entries * of_levels[self.codes]
        return DesignMatrix(self.dense[of_dense], levels, codes, entries)

    def __abs__(self) -> "DesignMatrix":
        return replace(self, dense=np.abs(self.dense), entries=np.abs(self.entries))

    def __mul__(self, scales: Floats) -> "DesignMatrix":
        entries = self.entries * scales if self.levels else self.entries
        return DesignMatrix(self.dense * scales, self.levels, self.codes, entries)

    def __rmatmul__(self, coef: Floats) -> Floats:
        if not self.levels:
            return coef @ self.dense
        of_dense, of_levels = (part.T for part in self.split(coef.T))
        return of_dense @ self.dense + of_levels.take(self.codes, axis=-1) * self.entries

    @overload
    def __matmul__(self, other: "DesignMatrix") -> "DesignMatrix": ...
    @overload
    def __matmul__(self, other: NDArray[Any]) -> Floats: ...
    def __matmul__(self, other: Any) -> Any:
        """The sums of a value for each row; or, if this is a change of basis, `other` in it.

        A change of basis must give no level to what `other` holds in dense columns.
        """
        if not isinstance(other, DesignMatrix):
            sums = self.dense @ other
            return self.join(sums, self.level_sums(other)) if self.levels else sums
        if not self.levels:
            return self.of(self.dense @ other)
        places = other.levels.start + other.codes
        entries = self.entries[places] * other.entries
        return DesignMatrix(self.dense @ other, self.levels, self.codes[places], entries)

    def level_sums(self, values: Floats) -> Floats:
        """For each level, the sum over its rows of entry times value."""
        return np.asarray(np.bincount(self.codes, self.entries * values, len(self.levels)), float)

    def cross_sums(self, values: Floats) -> Floats:
        """`level_sums` of `values` times each dense column: a line for each such column."""
        factors, count = self.entries * values, len(self.levels)
        sums = [np.bincount(self.codes, factors * column, count) for column in self.dense]
        return np.reshape(sums, (len(self.dense), count))

    def norms(self) -> Floats:
        """The length of each row."""
        squares = np.einsum("ji,ji->i", self.dense, self.dense)
        return np.sqrt(squares + self.entries**2 if self.levels else squares)

    def max(self, axis: int, initial: float = 0.0) -> Floats:
        """The greatest entry of each row (axis 0) or column (axis 1), and no less than 0."""
        greatest = self.dense.max(axis=axis, initial=initial)
        if not self.levels:
            return greatest
        if axis == 0:
            return np.maximum(greatest, self.entries)
        of_levels = np.full(len(self.levels), float(initial))
        np.maximum.at(of_levels, self.codes, self.entries)
        return self.join(greatest, of_levels)

    def gram(self, scales: Floats) -> Floats:
        """The Gram matrix of ``self * scales``."""
        if not self.levels:
            return gram_matrix(self.dense, scales)
        return self._bordered(gram_matrix(self.dense, scales), scales * scales)

    def signed_gram(self, values: Floats) -> Floats:
        """The sum over the rows of ``value * outer(row, row)``, for values of either sign."""
        core = np.zeros((len(self.dense), len(self.dense)))
        width = max(_BLOCK // max(len(core), 1), 512)
        for start in range(0, len(values), width):
            block = self.dense[:, start : start + width]
            core += (block * values[start : start + width]) @ block.T
        return self._bordered(core, values) if self.levels else core

    def _bordered(self, core: Floats, squares: Floats) -> Floats:
        """A Gram matrix, from its part for the dense columns and the factor of each row."""
        gram = np.zeros((len(self), len(self)))
        others, levels = _others(self.levels, len(self)), np.asarray(self.levels)
        gram[np.ix_(others, others)] = core
        gram[np.ix_(others, levels)] = cross = self.cross_sums(squares)
        gram[np.ix_(levels, others)] = cross.T
        gram[levels, levels] = self.level_sums(self.entries * squares)
        return gram

    def precise_residuals(self, target: Floats, coef: Floats) -> Floats:
        """``target - coef @ self``, as if in twice the precision."""
        dense, residuals = self.dense, np.empty(len(target))
        if self.levels:  # the level's term is exact for an indicator
            coef, of_levels = self.split(coef)
            dense = np.vstack([dense, of_levels[self.codes] * self.entries])
            coef = np.append(coef, 1.0)
        precise_residuals(np.ascontiguousarray(dense), np.array(target), coef, residuals)
        return residuals

    def leaders(self, ranks: Floats) -> Ints:
        """For each level, the row of least rank among those that have an entry in it.

        Raises:
            LinAlgError: if a level has no row.
        """
        ranks = np.where(self.entries != 0, ranks, np.nan)
        least, leaders = np.full(len(self.levels), np.inf), np.full(len(self.levels), -1)
        np.fmin.at(least, self.codes, ranks)
        rows = np.flatnonzero(ranks == least[self.codes])
        leaders[self.codes[rows]] = rows
        if leaders.min() < 0:
            raise np.linalg.LinAlgError("a level has no row")
        return leaders

    def without_levels(self, means: Floats) -> Floats:
        """The dense columns, less each row's entry times its level's column of `means`."""
        taken = means.take(self.codes, axis=1)
        taken *= self.entries
        return np.subtract(self.dense, taken, out=taken)

    def inverse(self) -> Floats:
        """The inverse of a square matrix's `toarray`, with exact zeros where levels imply them.

        One row of each level eliminates that level from the others, which leaves a dense system.

        Raises:
            LinAlgError: if it is singular.
        """
        if not self.levels:
            return np.linalg.inv(self.dense).astype(float, copy=False)
        leaders = self.leaders(-np.abs(self.entries))
        others, pivots = np.delete(np.arange(len(self)), leaders), self.entries[leaders]
        means, rest = self.dense[:, leaders] / pivots, self.take(others)
        core = np.linalg.inv(rest.without_levels(means))
        inverse = np.zeros(self.shape)
        inverse[others] = self.join(core.T, -(core @ means).T).T
        inverse[leaders, self.levels] = 1 / pivots
        ratios = rest.entries / pivots[rest.codes]
        np.subtract.at(inverse, leaders[rest.codes], ratios[:, None] * inverse[others])
        return inverse


def gram_matrix(columns: Floats, scales: Floats) -> Floats:
    """The Gram matrix of a transposed array times `scales`, without a copy of the whole."""
    gram, width = np.zeros((len(columns), len(columns))), max(_BLOCK // max(len(columns), 1), 512)
    for start in range(0, columns.shape[1], width):
        block = columns[:, start : start + width] * scales[start : start + width]
        # For a narrow block, BLAS is faster at a general product than at a symmetric one.
        gram += block @ (block if len(block) > 32 else block.copy()).T
    return gram


def neighbours(rows: Any) -> Ints:
    """For each column of a CSR matrix, the nearest earlier one that shares a row with it, or -1."""
    rows = rows if rows.has_sorted_indices else rows.sorted_indices()
    before = np.append(np.full(1, -1, rows.indices.dtype), rows.indices)
    before[rows.indptr] = -1
    nearest = np.full(rows.shape[1], -1, before.dtype)
    np.maximum.at(nearest, rows.indices, before[:-1])
    return nearest.astype(np.int64)


def longest_run(nearest: Ints) -> range:
    """The longest run of columns that share no row, given their `neighbours`, if it is of use."""
    starts = np.maximum.accumulate(nearest) + 1
    lengths = np.arange(len(nearest)) + 1 - starts
    if lengths.max(initial=0) < LEAST_LEVELS:
        return NO_LEVELS
    last = int(np.argmax(lengths))
    return range(starts[last], last + 1)


def shifted(levels: range, places: int) -> range:
    """Where the levels are once so many columns have been put before them."""
    return range(levels.start + places, levels.stop + places) if levels else NO_LEVELS


def _others(levels: range, size: int) -> Ints:
    return np.concatenate([np.arange(levels.start), np.arange(levels.stop, size)])
