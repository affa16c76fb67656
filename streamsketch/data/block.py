"""Consecutive rows of a table, with missing values marked and categories as codes."""

import operator
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import repeat
from typing import Any, NamedTuple

import numpy as np

from streamsketch.data.arrays import is_sparse
from streamsketch.data.schema import Schema, Term
from streamsketch.errors import Place, SketchError
from streamsketch.kernels.types import Flags, Floats, Ints
from streamsketch.values.levels import named
from streamsketch.values.types import Type

_FEW_VALUES = 1 << 17  # which stay in the cache, and are not worth compiling a kernel for
# With this many columns for each value of a row, a sparse matrix is the faster one to sweep.
_SPARSE_RATIO = 5


class Codes(NamedTuple):
    """A category's column: row k has the level ``levels[codes[k]]``, or none if its code is -1.

    The levels need not all occur.
    """

    levels: Sequence[str]
    codes: Ints

    @classmethod
    def of(cls, names: Sequence[str | None], codes: Ints) -> "Codes":
        """From names that may be repeated, or be None for a missing value."""
        places = {
            name: k for k, name in enumerate(n for n in dict.fromkeys(names) if n is not None)
        }
        if len(places) < len(names):
            codes = np.array([*(places.get(name, -1) for name in names), -1])[codes]  # type: ignore[arg-type]
        return cls(list(places), codes)

    def among(self, known: Collection[str]) -> "Codes":
        """The same, with the name of a `known` level wherever one is meant."""
        names = named(self.levels, known)
        return self if names is self.levels else Codes.of(names, self.codes)


@dataclass(frozen=True)
class Block:
    """What a source yields. Its arrays may be the caller's own, and are never changed.

    Attributes:
        names: the columns of numbers and times.
        numbers: their values in float64, with NaN for a missing one. It is a list of columns, or a
            C-ordered or CSR matrix if the source is one.
        ids: an array of integers, or of objects with None for a missing one.
        locate: says where a row of this block is in its source.
        resume: JSON data from which a source can go on after this block, if it can.
        origin: where it starts in files, whose blocks are the same however they are split.
        finite: `numbers` itself, if they are known to be finite. Any that replace them are not.
        types: what the source's own cells were, for the columns of numbers and times.
        filler: whether the block only stands in for lines that are not data, such as totals.
        labels: for each of the schema's, an array like `ids`.
    """

    rows: int
    names: tuple[str, ...]
    numbers: Any
    categories: dict[str, Codes] = field(default_factory=dict)
    ids: Any = None
    weights: Floats | None = None
    locate: Callable[[int], Place] = Place.in_memory
    resume: Any = None
    origin: tuple[int, ...] = ()
    filler: bool = False
    types: Mapping[str, Type | None] = field(default_factory=dict)
    labels: Mapping[str, Any] = field(default_factory=dict)
    finite: Any = None

    def __len__(self) -> int:
        return self.rows

    @property
    def nbytes(self) -> int:
        """About how much memory it takes."""
        values = self.numbers.nnz if is_sparse(self.numbers) else self.rows * len(self.names)
        return int(8 * (values + self.rows * (len(self.categories) + 2)))

    def take(self, rows: Ints) -> "Block":
        """A copy of these rows."""
        numbers, locate = self.numbers, self.locate
        return replace(
            self,
            rows=len(rows),
            finite=None,
            numbers=[c[rows] for c in numbers] if isinstance(numbers, list) else numbers[rows],
            categories={
                name: Codes(c.levels, c.codes[rows]) for name, c in self.categories.items()
            },
            ids=None if self.ids is None else self.ids[rows],
            labels={name: each[rows] for name, each in self.labels.items()},
            weights=None if self.weights is None else self.weights[rows],
            locate=lambda row: locate(int(rows[row])),
        )

    def copy(self) -> "Block":
        """A block that can be held while its source goes on, and perhaps refills a buffer."""
        return self.take(np.arange(self.rows))

    def gaps(self, schema: Schema | None = None, numbers: bool = True) -> dict[str, Flags]:
        """For each column that has missing values, their rows. `schema` names ids and weights."""
        found = dict(self._missing_numbers()) if numbers else {}
        found |= {name: column.codes < 0 for name, column in self.categories.items()}
        ids = ",".join(schema.ids) if schema and schema.ids else "ids", self.ids
        for name, each in (ids, *self.labels.items()):
            if each is not None and each.dtype == object:
                found[name] = np.fromiter(map(operator.is_, each, repeat(None)), bool, self.rows)
        if self.weights is not None and numbers:
            found[(schema and schema.weights) or "weights"] = np.isnan(self.weights)
        return {name: flags for name, flags in found.items() if flags.any()}

    def _missing_numbers(self) -> Iterator[tuple[str, Flags]]:
        numbers = self.numbers
        if numbers is self.finite:
            return
        if isinstance(numbers, list):
            yield from zip(self.names, map(np.isnan, numbers), strict=True)
        elif np.isnan(numbers.data if is_sparse(numbers) else numbers).any():
            with np.errstate(all="ignore"):
                suspects = np.flatnonzero(np.isnan(np.ones(self.rows) @ numbers)).tolist()
            yield from ((self.names[j], np.isnan(self.column(j))) for j in suspects)

    @cached_property
    def positions(self) -> dict[str, int]:
        return {name: j for j, name in enumerate(self.names)}

    def column(self, j: int) -> Floats:
        """The numbers of ``names[j]``."""
        if isinstance(self.numbers, list):
            return self.numbers[j]
        return (
            self.numbers[:, [j]].toarray()[:, 0] if is_sparse(self.numbers) else self.numbers[:, j]
        )

    def places(self, column: str, schema: Schema) -> Ints:
        """For each row, the position of its level among the terms, or -1 if it has none there."""
        levels, codes = self.categories[column]
        names = (Term(column, level).name for level in levels)
        return np.array([*(schema.positions.get(name, -1) for name in names), -1])[codes]

    def matrix(self, schema: Schema, dense: bool = False) -> Any:
        """The rows with a column for each term. A level that is no term gives zeros.

        It is a C-ordered array; or a CSR matrix, if the source is one or most values are zero.
        """
        numbers, width = self.numbers, len(schema.terms)
        if not isinstance(numbers, list) and self.names == schema.names:
            return numbers.toarray() if dense and is_sparse(numbers) else numbers
        mine = {name: k for k, name in enumerate(self.names)}
        wanted = {j: mine[name] for j, name in enumerate(schema.names) if name in mine}
        hot = [self.places(name, schema) for name in self.categories]
        if not dense and (is_sparse(numbers) or width > _SPARSE_RATIO * (len(wanted) + len(hot))):
            return self._sparse(wanted, hot, width)
        if isinstance(numbers, np.ndarray) and len(wanted) == width:
            return numbers.take([*wanted.values()], axis=1)
        matrix = (np.empty if len(wanted) == width else np.zeros)((self.rows, width))
        _fill(matrix, {j: self.column(k) for j, k in wanted.items()})
        for places in hot:
            rows = np.flatnonzero(places >= 0)
            matrix[rows, places[rows]] = 1
        return matrix

    def _sparse(self, wanted: dict[int, int], hot: list[Ints], width: int) -> Any:
        from scipy import sparse

        is_matrix = is_sparse(self.numbers)
        columns = {} if is_matrix else {j: self.column(k) for j, k in wanted.items()}
        shape = self.rows, len(columns) + len(hot)
        data, indices = np.empty(shape), np.empty(shape, np.int32)
        for k, (j, column) in enumerate(columns.items()):
            data[:, k], indices[:, k] = column, j
        for k, places in enumerate(hot, len(columns)):
            data[:, k], indices[:, k] = places >= 0, np.maximum(places, 0)
        starts = np.arange(self.rows + 1, dtype=np.int32) * shape[1]
        matrix = sparse.csr_array((data.ravel(), indices.ravel(), starts), (self.rows, width))
        matrix.eliminate_zeros()
        if is_matrix:
            moves = np.ones(len(wanted)), (list(wanted.values()), list(wanted))
            matrix += self.numbers @ sparse.csr_array(moves, (len(self.names), width))
        return matrix

    @contextmanager
    def located(self) -> Iterator[None]:
        """Let an error about a row of this block name that row's place in the source."""
        try:
            yield
        except SketchError as error:
            if error.row is not None and error.file is None:
                place = self.locate(error.row)
                if isinstance(self.numbers, list) or place != Place.in_memory(error.row):
                    error.place = place  # and else it is an entry of the caller's own array
            raise


def _fill(matrix: Floats, columns: dict[int, Floats]) -> None:
    """Copy columns to their places in a matrix."""
    if len(matrix) * len(columns) < _FEW_VALUES:
        for j, column in columns.items():
            matrix[:, j] = column
        return
    from streamsketch.kernels.interleaving import interleave

    held = {j: c if c.flags.aligned else c.copy() for j, c in columns.items()}
    assert all(c.shape == (len(matrix),) and c.dtype == np.float64 for c in held.values())
    interleave(np.array([(c.ctypes.data, c.strides[0], j) for j, c in held.items()]), matrix)


def surely_finite(columns: list[Any], rows: int) -> bool:
    """Whether one look shows that many values are all finite. A column may be None."""
    if rows * len(columns) < _FEW_VALUES:
        return False
    if not all(
        c is not None and c.shape == (rows,) and c.flags.c_contiguous and c.flags.aligned
        for c in columns
    ):
        return False
    from streamsketch.kernels.interleaving import are_finite

    assert all(c.dtype == np.float64 for c in columns)
    return are_finite(np.array([c.ctypes.data for c in columns], np.int64), rows)
