"""Sources in memory: matrices, and frames with typed columns."""

import copy
import sys
from abc import abstractmethod
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from streamsketch.data.arrays import as_array, as_floats, as_weights, is_sparse
from streamsketch.data.block import Block
from streamsketch.data.keys import as_id_array
from streamsketch.data.names import column_names
from streamsketch.data.schema import Schema
from streamsketch.data.source import DeclaredLevels, Source, block_rows
from streamsketch.errors import Place, SketchTypeError, SketchValueError
from streamsketch.values.types import Form

if TYPE_CHECKING:
    from streamsketch.values.column import Column


class InMemory(Source):
    """Rows that can be taken in any stretch. `weights` are those that came beside them."""

    count: int
    in_memory = True
    ids: Any = None
    weights: Any = None

    @abstractmethod
    def _block(self, schema: Schema, start: int, stop: int) -> Block: ...

    @abstractmethod
    def every(self, step: int) -> "InMemory":
        """Each `step`-th row."""

    def _values_per_row(self, schema: Schema) -> float:
        return len(schema.kinds)

    def read(self, schema: Schema, start: Any = None) -> Iterator[Block]:
        step = block_rows(self._values_per_row(schema))
        for top in range(0, self.count, step):
            yield self.block(schema, top, min(top + step, self.count))

    def block(self, schema: Schema, start: int, stop: int) -> Block:
        if self.ids is None and self.weights is None:
            return self._block(schema, start, stop)
        given = {"ids": self.ids, "weights": self.weights}
        extra = {name: values[start:stop] for name, values in given.items() if values is not None}
        return replace(self._block(schema, start, stop), **extra)

    def some(self, schema: Schema, rows: Any) -> Block:
        """These rows alone, which are in rising order, of a schema that has only numbers."""
        parts, top = [], 0
        for block in self.read(schema):
            first, last = rows.searchsorted([top, top + len(block)])
            parts.append(block.take(rows[first:last] - top).matrix(schema))
            top += len(block)
        return Block(len(rows), schema.names, np.concatenate(parts))

    def beside(self, ids: Any, weights: Any) -> "InMemory":
        source = copy.copy(self)
        if ids is not None:
            source.ids = as_id_array(ids)
            if len(source.ids) != self.count:
                raise SketchValueError(f"there are {len(source.ids):,} ids for {self.count:,} rows")
        if weights is not None:
            source.weights = as_weights(weights, self.count)
        return source

    @property
    def weighted(self) -> bool:
        return self.weights is not None

    def _locator(self, start: int) -> Any:
        first = self.first_row + start
        return (lambda row: Place.in_memory(first + row)) if first else Place.in_memory

    def _converted(self, schema: Schema, start: int, stop: int) -> Block:
        from streamsketch.data.conversion import Cells

        found = {name: self._column(self.position(name), start, stop) for name in schema.columns}
        return Cells(stop - start, found, self._locator(start)).block(schema)

    @abstractmethod
    def _column(self, j: int, start: int, stop: int) -> Any:
        """A stretch of a column, in a form that `conversion.Cells` takes."""


class Matrix(InMemory):
    """An array, a memory map, a list of rows or a sparse matrix."""

    named = False

    def __init__(self, values: Any, what: str = "the source") -> None:
        table: Any = values if is_sparse(values) else as_array(values, what)
        if table.ndim != 2:
            raise SketchValueError(
                f"{what} must be two-dimensional, with a row for each observation; "
                f"this {type(values).__name__} has shape {table.shape}"
            )
        if is_sparse(table):
            if table.dtype.kind not in "biuf":
                raise SketchTypeError(f"{what} must hold real numbers, not {table.dtype}")
            table = table.tocsr()
        elif table.dtype.kind in "US":  # NumPy has made text of any numbers beside the text
            table = np.asarray(values, dtype=object)
        self._table, self._what, self.count = table, what, table.shape[0]
        self.columns = column_names(table.shape[1]) if table.shape[1] else ()
        self.in_memory = not isinstance(values, np.memmap)

    def form(self, name: str) -> Form:
        return "numbers"  # which spares an array the import of Arrow

    def example(self, name: str, with_values: bool = False) -> "Column":
        from streamsketch.values.column import Column

        if with_values:
            return Column(self._column(self.position(name), 0, self.count))
        return Column(np.empty(0, self._table.dtype if self._table.dtype.kind in "biuf" else int))

    def every(self, step: int) -> InMemory:
        return Matrix(self._table[::step]).renamed(self.columns)

    def _values_per_row(self, schema: Schema) -> float:
        if is_sparse(self._table):
            return self._table.nnz / max(self.count, 1) + 5
        return super()._values_per_row(schema)

    def _block(self, schema: Schema, start: int, stop: int) -> Block:
        names = tuple(name for name, kind in schema.kinds.items() if kind != "category")
        numbers = self._numbers(self._rows(start, stop), names)
        if not (schema.levels or schema.ids or schema.weights or schema.labels):
            return Block(stop - start, names, numbers, locate=self._locator(start))
        others = replace(schema, kinds=dict.fromkeys(schema.levels, "category"))
        return replace(self._converted(others, start, stop), names=names, numbers=numbers)

    def some(self, schema: Schema, rows: Any) -> Block:
        table = self._table[rows] if is_sparse(self._table) else self._table.take(rows, axis=0)
        return Block(len(rows), schema.names, self._numbers(table, schema.names))

    def _rows(self, start: int, stop: int) -> Any:
        table = self._table
        if stop - start == self.count:
            return table
        if not is_sparse(table):
            return table[start:stop]
        first, last = table.indptr[start], table.indptr[stop]  # slicing would copy, and is slow
        piece = type(table)((stop - start, table.shape[1]), dtype=table.dtype)
        piece.data, piece.indices = table.data[first:last], table.indices[first:last]
        piece.indptr = table.indptr[start : stop + 1] - first
        return piece

    def _numbers(self, table: Any, names: tuple[str, ...]) -> Any:
        if names != self.columns:
            places = [self.position(name) for name in names]
            table = table[:, places] if is_sparse(table) else table.take(places, axis=1)
        if is_sparse(table):
            return table.astype(np.float64, copy=False)
        return as_floats(table, self._what)

    def _column(self, j: int, start: int, stop: int) -> Any:
        rows = self._rows(start, stop)
        return _as_cells(rows[:, [j]].toarray()[:, 0] if is_sparse(rows) else rows[:, j])


class Frame(InMemory):
    """A pandas, Polars or Arrow table, a record array, or a mapping from names to columns.

    Only the columns that are asked for are looked at.
    """

    def __init__(self, table: Any, of_records: bool = False, used: Collection[str] = ()) -> None:
        """Of a mapping's values, only those that will be `used` need be of one length."""
        self.of_records = of_records
        if isinstance(table, Mapping):
            table = {key: _as_column(values) for key, values in table.items()}
            lengths = Counter(len(table[key]) for key in table.keys() & used or table)
            self.labels, self.count = list(table), max(lengths, key=lengths.__getitem__, default=0)
        elif isinstance(table, np.ndarray):
            self.labels, self.count = list(table.dtype.names or ()), len(table)
        else:
            self.labels = list(getattr(table, "column_names" if _is_arrow(table) else "columns"))
            self.count = len(table)
        self._table, self._keys, self._taken = table, self.labels, dict[int, Any]()
        self._views: dict[int, Any] = {}
        self._examples: dict[tuple[int, int], Column] = {}
        self._by_label = all(type(label) is str for label in self.labels)  # pandas is faster so
        self.named = not self.labels or any(isinstance(label, str) for label in self.labels)
        self.columns = (
            tuple(map(str, self.labels)) if self.named else column_names(len(self.labels))
        )

    def __str__(self) -> str:
        return "the frame"

    def example(self, name: str, with_values: bool = False) -> "Column":
        from streamsketch.values.column import Column

        whole = self._whole(j := self.position(name))
        is_untyped = isinstance(whole, list) or str(getattr(whole, "dtype", "")).lower() == "object"
        rows = self.count if with_values or is_untyped else 0
        if (j, rows) not in self._examples:
            self._examples[j, rows] = Column(self._column(j, 0, rows))
        return self._examples[j, rows]

    def form(self, name: str) -> Form:
        whole = self._whole(self.position(name))
        if type(whole) is np.ndarray and whole.dtype.kind in "biuf" and whole.ndim == 1:
            return "numbers"
        is_declared = getattr(getattr(whole, "dtype", None), "name", "") == "category"
        return "categories" if is_declared else super().form(name)

    def every(self, step: int) -> InMemory:
        columns = map(self._whole, range(len(self.columns)))
        some = (getattr(column, "iloc", column)[::step] for column in columns)
        return Frame(dict(enumerate(some))).renamed(self.columns)

    def declared_levels(self, name: str) -> DeclaredLevels | None:
        column = self._whole(self.position(name))
        kind: Any = getattr(column, "dtype", None)
        if _is_pandas(column) and kind == "category":
            return DeclaredLevels(kind.categories.tolist(), bool(kind.ordered))
        if type(kind).__name__ == "Enum":
            return DeclaredLevels(kind.categories.to_list(), True)
        return ordered_levels(column) if hasattr(column, "type") else None

    def holds_plain_numbers(self, name: str) -> bool:
        """Whether a column is read as floats at next to no cost."""
        from streamsketch.values import arrow

        j = self.position(name)
        is_typed = str(getattr(self._whole(j), "dtype", "")).lower() != "object"
        return is_typed and arrow.typed_floats(self._column(j, 0, 0)) is not None

    def cells(self, name: str) -> Any:
        """A whole column, in a form that `conversion.Cells` takes."""
        return self._column(self.position(name), 0, self.count)

    def beside(self, ids: Any, weights: Any) -> InMemory:
        for what, values in {"ids": ids, "weights": weights}.items():
            if _is_pandas(values) and _is_pandas(self._table):
                mine, theirs = self._table.index, values.index
                if not mine.equals(theirs) and len(mine) == len(theirs) and mine.isin(theirs).all():
                    raise SketchValueError(
                        f"{what} has the frame's index in another order; pass "
                        f"{what}.loc[frame.index] to go by label, or {what}.to_numpy() by position"
                    )
        return super().beside(ids, weights)

    def _block(self, schema: Schema, start: int, stop: int) -> Block:
        is_bare = not (schema.ids or schema.labels or schema.weights or schema.options.missing)
        if is_bare and stop - start < self.count and {*schema.kinds.values()} == {"number"}:
            views = [self._view(self.position(name)) for name in schema.kinds]
            if not any(view is None for view in views):
                names, numbers = (*schema.kinds,), [view[start:stop] for view in views]
                types: Any = dict.fromkeys(names, "number")
                return Block(stop - start, names, numbers, locate=self._locator(start), types=types)
        return self._converted(schema, start, stop)

    def _view(self, j: int) -> Any:
        """A whole column as an array of float64, if that takes no copy."""
        if j not in self._views:
            from streamsketch.values import arrow

            column = self._whole(j)
            self._views[j] = arrow.float_view(column) if len(column) == self.count else None
        return self._views[j]

    def _whole(self, j: int) -> Any:
        table = self._table
        if not _is_pandas(table):
            return table.column(j) if _is_arrow(table) else table[self._keys[j]]
        if j not in self._taken:  # pandas is slow to give a column, and slower to slice it
            is_plain = self._by_label and table.columns.is_unique
            column = table[self._keys[j]] if is_plain else table.iloc[:, j]
            is_numbers = isinstance(column.dtype, np.dtype) and column.dtype.kind in "biuf"
            self._taken[j] = column.to_numpy() if is_numbers else column
        return self._taken[j]

    def _column(self, j: int, start: int, stop: int) -> Any:
        column = self._whole(j)
        if len(column) != self.count:
            cause = f"has {len(column):,} values, but the other columns have {self.count:,}"
            raise SketchValueError(cause, column=self.columns[j])
        if stop - start < self.count:
            column = getattr(column, "iloc", column)[start:stop]
        return _as_cells(column)


def is_frame(data: Any) -> bool:
    if isinstance(data, np.ndarray):
        return data.dtype.names is not None and data.ndim == 1
    home = type(data).__mro__[:-1]
    return _is_arrow(data) or any(
        kind.__name__ == "DataFrame" and kind.__module__.startswith(("pandas", "polars"))
        for kind in home
    )


def records_as_columns(records: Sequence[Any], keys: Sequence[Any] = ()) -> dict[Any, list[Any]]:
    """Dicts as columns, which are `keys` and all others. A key that a dict lacks is missing."""
    for k, record in enumerate(records):
        if not isinstance(record, Mapping):
            raise SketchTypeError(f"item {k} is a {type(record).__name__}, but the first is a dict")
    keys = list(dict.fromkeys([*keys, *(key for record in records for key in record)]))
    return {key: [record.get(key) for record in records] for key in keys}


def _is_arrow(data: Any) -> bool:
    arrow = sys.modules.get("pyarrow")
    return arrow is not None and isinstance(data, arrow.Table | arrow.RecordBatch)


def _is_pandas(data: Any) -> bool:
    return hasattr(type(data), "iloc")


def _as_column(values: Any) -> Any:
    """A mapping's value as a column. A single value makes a table of one row."""
    if isinstance(values, float | np.ndarray):
        return np.atleast_1d(values)
    if isinstance(values, tuple | range):
        return list(values)
    is_sequence = isinstance(values, list) or hasattr(values, "__array__")
    return values if is_sequence and getattr(values, "ndim", 1) > 0 else [values]


def _as_cells(column: Any) -> Any:
    from streamsketch.values import arrow

    return arrow.of_any(column)


def ordered_levels(column: Any) -> DeclaredLevels | None:
    """The levels of an Arrow dictionary that is marked as ordered. Others have no order."""
    if not (getattr(column.type, "ordered", False) and len(column)):
        return None
    first = column.chunk(0) if hasattr(column, "chunks") else column
    return DeclaredLevels(first.dictionary.to_pylist(), True)
