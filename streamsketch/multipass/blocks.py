"""Blocks of rows in the one form that passes take, and how a user's blocks get that form."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsketch.data.arrays import as_array, as_floats, is_sparse
from streamsketch.data.columns import (
    Column,
    column_index,
    column_names,
    level_groups,
    unknown_column,
    with_levels,
)
from streamsketch.data.frames import as_matrix, expanded_columns, frame_columns
from streamsketch.errors import SketchTypeError, SketchValueError
from streamsketch.sampling.batch import Batch

_ENTRIES = 2**19
_LEAST_ROWS = 2**11


@dataclass(frozen=True)
class Request:
    """The columns that a caller asks for. `labels` name the columns of a source that has none."""

    target: Column | None
    features: Any = None
    weights: Column | None = None
    labels: Sequence[str] | None = None

    def layout(self, labels: Sequence[str], named: bool = True) -> "Layout":
        """Find the columns among those of a source."""
        labels = column_names(labels)
        weights = None if self.weights is None else labels[column_index(labels, self.weights)]
        others = [name for name in labels if name != weights]
        target: list[str] = []
        if self.target is not None:
            last = isinstance(self.target, int) and self.target == -1 and others
            target = [others[-1] if last else labels[column_index(labels, self.target)]]
        if self.features is None:
            features = [name for name in others if name not in target]
            read = features
        else:
            features = [name for column in _listed(self.features) for name in _find(labels, column)]
            read = [name if name in labels else name.partition("=")[0] for name in features]
        if target and target[0] in read:
            raise SketchValueError(f"column {target[0]!r} is both the target and a feature")
        if weights in target:
            raise SketchValueError(f"column {weights!r} is both the target and the weights")
        columns = (*dict.fromkeys(read), *target)
        return Layout(labels, named, columns, tuple(features), (*target, None)[0], weights)

    def layout_of(self, block: Any) -> "Layout":
        """Find the columns in a source's first block."""
        labels, given = frame_columns(block), self.labels
        numbered = given is not None and tuple(given) == column_names(len(given))
        if labels is not None and not (numbered and set(labels).isdisjoint(given or ())):
            return self.layout(labels)
        width = block.shape[1] if labels is None else len(labels)
        if given is not None and len(given) != width:
            raise SketchValueError(f"the sketch has {len(given)} columns, the source {width}")
        return self.layout(given or column_names(width), named=False)


@dataclass(frozen=True)
class Layout:
    """A source's `labels`, and the `columns` to read: those of the `features`, then the target."""

    labels: tuple[str, ...]
    named: bool
    columns: tuple[str, ...]
    features: tuple[str, ...]
    target: str | None
    weights: str | None

    def names_in(self, table: Any, known: tuple[str, ...]) -> tuple[str, ...]:
        """The names of the values that are read: those `known`, and the levels `table` adds."""
        if not self.named:
            return self.columns
        if frame_columns(table) is None:
            raise SketchTypeError(
                "the source's first block is a data frame, but a later one is not"
            )
        names = tuple(expanded_columns(table, self.columns))
        if self.target is not None and names[-1:] != (self.target,):
            raise SketchValueError(
                f"the target {self.target!r} is a text column; it must be numeric"
            )
        return with_levels(known, names) if known else names

    def blocks(self, table: Any, names: tuple[str, ...], start: int) -> Iterator[Batch]:
        """Convert a table a piece at a time, so that a large one is never copied whole."""
        entries = table.nnz / max(table.shape[0], 1) + 5 if is_sparse(table) else len(names)
        step, rows = max(int(_ENTRIES / max(entries, 1)), _LEAST_ROWS), table.shape[0]
        for top in range(0, rows, step):
            piece = table if rows <= step else _rows(table, top, min(top + step, rows))
            try:
                yield self.block(piece, names, start + top)
            except (SketchTypeError, SketchValueError) as error:
                if start + top:
                    raise type(error)(f"in the rows from {start + top} on: {error}") from None
                raise

    def block(self, table: Any, names: tuple[str, ...], start: int) -> Batch:
        if self.named:
            weights = as_matrix(table, [self.weights]) if self.weights else None
            values = as_matrix(table, names)
        else:
            if table.shape[1] != len(self.labels):
                raise SketchValueError(
                    f"a block has {table.shape[1]} columns, but the first had {len(self.labels)}"
                )
            if labels := frame_columns(table):
                table = as_matrix(table, labels)
            places = {name: j for j, name in enumerate(self.labels)}
            values = _columns(table, [places[name] for name in names])
            weights = _columns(table, [places[self.weights]]) if self.weights else None
            weights = weights.toarray() if weights is not None and is_sparse(weights) else weights
        return Batch(names, values, None if weights is None else weights.reshape(-1), start)


def as_table(block: Any) -> Any:
    """Return a frame with named columns as it is, a sparse matrix as CSR, the rest as an array."""
    if type(block).__name__ == "LazyFrame":
        raise SketchTypeError(
            "a lazy frame must be collected, or given as a function of its batches"
        )
    if frame_columns(block) is not None:
        return block
    table: Any = block if is_sparse(block) else as_array(block, "the source")
    if table.ndim != 2:
        raise SketchValueError(
            f"the source's blocks must be two-dimensional, with a row for each observation; "
            f"this {type(block).__name__} has shape {table.shape}"
        )
    return table.tocsr() if is_sparse(table) else table


def _rows(table: Any, top: int, end: int) -> Any:
    if is_sparse(table):  # slicing would copy, and is slow
        first, last = table.indptr[top], table.indptr[end]
        piece = type(table)((end - top, table.shape[1]), dtype=table.dtype)
        piece.data, piece.indices = table.data[first:last], table.indices[first:last]
        piece.indptr = table.indptr[top : end + 1] - first
        return piece
    return getattr(table, "iloc", table)[top:end]


def _columns(table: Any, places: list[int]) -> Any:
    if places != list(range(table.shape[1])):
        table = table[:, places] if is_sparse(table) else table.take(places, axis=1)
    if not is_sparse(table):
        return as_floats(table, "the source")
    if table.dtype.kind not in "biuf":
        raise SketchTypeError(f"the source must hold real numbers, not {table.dtype}")
    return table.astype(np.float64, copy=False)


def _listed(features: Any) -> list[Any]:
    if isinstance(features, set | frozenset):
        raise SketchTypeError("features must be given in order, as a list, not as a set")
    return [features] if isinstance(features, str) or not np.iterable(features) else list(features)


def _find(labels: tuple[str, ...], column: Any) -> list[str]:
    """The names that a feature stands for. It may be one level of a text column."""
    if not isinstance(column, str):
        return [labels[column_index(labels, column)]]
    if column in labels or column.partition("=")[0] in labels:
        return [column]
    if group := level_groups(labels).get(column):
        return [labels[j] for j in group]
    raise unknown_column(labels, column)
