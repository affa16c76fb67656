"""Telling what a user has passed, and making a source of it."""

import io
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from streamsketch.data import streams
from streamsketch.data.arrays import as_array, as_floats, as_weights, is_sparse
from streamsketch.data.block import Block
from streamsketch.data.keys import as_id_array
from streamsketch.data.names import folded, labelled
from streamsketch.data.options import ReadOptions
from streamsketch.data.schema import Schema
from streamsketch.data.source import Source
from streamsketch.data.tables import Frame, Matrix, is_frame, records_as_columns
from streamsketch.errors import SketchTypeError, SketchValueError

_PLAIN = frozenset({int, float, np.float64, list, tuple})  # as the first item of a list of numbers


def open_source(data: Any, usual: ReadOptions | None = None, ids: Any = None) -> Source:
    """Return the source for anything that holds rows.

    `usual` are the options with which like files were read. `ids` may name a frame's index.
    """
    if isinstance(data, Source):
        return data if usual is None else data.with_usual(usual)
    data = _with_index(data, ids)
    if is_frame(data):
        return Frame(data)
    if isinstance(data, np.ndarray) or is_sparse(data):
        return Matrix(data)
    if isinstance(data, Mapping):
        return Frame(data, of_records=streams.is_record(data))
    first = data[0] if isinstance(data, list | tuple) and data else data
    if isinstance(first, str | os.PathLike):
        from streamsketch.data.files import Files

        return Files(data, usual=usual)
    if isinstance(data, list | tuple):
        return _of_list(data, first)
    if hasattr(type(data), "__dask_graph__"):
        from streamsketch.data.partitions import Partitions

        return Partitions(data)
    if hasattr(type(data), "mapInArrow"):
        from streamsketch.data.spark_frames import SparkFrame

        return SparkFrame(data)
    return _of_object(data)


def _with_index(data: Any, ids: Any) -> Any:
    """A pandas or Dask frame with its index as columns, if `ids` names some of that."""
    names = [ids] if isinstance(ids, str) else ids if isinstance(ids, list | tuple) else ()
    if (
        names
        and isinstance(names[0], str)
        and hasattr(type(data), "reset_index")
        and data.ndim == 2
    ):
        index = {*getattr(data.index, "names", [data.index.name])}
        if not index.isdisjoint(names) and index.isdisjoint(data.columns):
            return data.reset_index()
    return data


def _of_list(items: Sequence[Any], first: Any) -> Source:
    if not items:
        return Frame({})
    if streams.is_record(first):
        return Frame(records_as_columns(items), of_records=True)
    if isinstance(first, Mapping) or len(getattr(first, "shape", ())) == 2 or is_frame(first):
        if len(items) == 2 and len(getattr(items[1], "shape", ())) == 1:
            raise SketchTypeError(f"the source is a pair like (X, y); {ONE_TABLE}")
        return streams.of_iterable(items)
    return Matrix(items)


def _of_object(data: Any) -> Source:
    kind = type(data)
    if hasattr(kind, "collect_schema") and hasattr(kind, "collect"):
        return streams.of_lazy_frame(data)
    if hasattr(kind, "to_batches") and hasattr(kind, "scanner"):
        return streams.of_dataset(data)
    if hasattr(kind, "to_reader") and hasattr(kind, "projected_schema"):  # a dataset's scanner
        return streams.of_function(data.to_reader)
    if hasattr(kind, "__arrow_c_stream__") and not _is_vector(data):
        return streams.of_arrow_stream(data)
    if streams.is_cursor(data):
        return streams.of_cursor(data)
    if hasattr(kind, "columns") and hasattr(kind, "__getitem__"):  # another library's frame
        return Frame(data)
    if hasattr(data, "shape") or hasattr(data, "__array__"):
        return Matrix(data)
    if hasattr(kind, "cursor") and hasattr(kind, "commit"):
        raise SketchTypeError("the source is a connection; pass a cursor that has run a query")
    if callable(data):
        return streams.of_function(data)
    if isinstance(data, Iterable) and not isinstance(data, bytes | set | frozenset):
        if isinstance(data, io.IOBase):
            raise SketchTypeError("the source is an open file; pass its path")
        is_rows = isinstance(data, Sequence) and len(data)
        return _of_list(data, data[0]) if is_rows else streams.of_iterable(data)  # type: ignore[arg-type,index]
    raise SketchTypeError(
        "the source must be an array, a data frame, a path, a stream of Arrow batches or of dicts, "
        f"a cursor, or a function that returns blocks; not {kind.__name__}"
    )


ONE_TABLE = (
    "pass one table that holds the target too, as in fit(np.column_stack([X, y])) or "
    "fit(frame.assign(y=y), target='y'); or use streamsketch.sklearn.SketchRegressor().fit(X, y)"
)


def _is_vector(data: Any) -> bool:
    """Whether this is one column. A column of structs is a table."""
    if type(data).__name__ not in ("Series", "ChunkedArray"):
        return False
    kind = data.type if hasattr(type(data), "chunks") else data.dtype
    return hasattr(type(data), "iloc") or not str(kind).lower().startswith("struct")


def open_rows(data: Any, usual: ReadOptions, ids: Sequence[str] = ()) -> Source:
    """As `open_source`, where data of one dimension is one row, or none if it is empty."""
    if _is_vector(data) and (row := labelled(data)):
        return Frame(row, of_records=True)
    if _may_be_flat(data) and (array := as_array(data, "the source")).ndim == 1:
        return Matrix([data] if array.size else np.empty((0, 0)))
    return open_source(data, usual, tuple(ids))


def open_for(schema: Schema, data: Any, what: str = "block", ids: Any = None) -> Source:
    """Return the source of rows for a sketch or a fit that has these columns.

    Names are matched, unless the data has none, or the schema's are only numbers. Data of one
    dimension is one row, or one column where the schema has just one.
    """
    holds_levels = schema.positional and schema.options.categorical  # as its first array did
    names = tuple(schema.kinds) if holds_levels else schema.names
    data = _by_label(data, schema)
    source: Source
    if isinstance(data, Mapping) and not is_sparse(data):
        source = Frame(data, used=schema.kinds)
    elif _may_be_flat(data):
        array = as_array(data, what)
        if array.ndim == 1:
            one_column = len(names) == 1 or not array.size
            values = np.asarray(data, dtype=object) if array.dtype.kind in "US" else array
            array = values.reshape(len(array), len(names)) if one_column else values[np.newaxis]
        source = Matrix(data if array.ndim == 2 and array.dtype.kind in "US" else array, what)
    else:
        source = open_source(data, schema.options, schema.ids if ids is None else ids)
    if source.named and not (schema.positional and _goes_by_position(data, source, names)):
        return source
    if len(source.columns) != len(names):
        count = len(source.columns)
        found = f"{count}" if source.count is None else f"shape {(source.count, count)}"
        raise SketchValueError(f"{what} must have {len(names)} columns, not {found}")
    return source.renamed(names)


def _by_label(data: Any, schema: Schema) -> Any:
    """A pandas Series, or a list of them, as dicts if its index has names of the schema's."""
    first = data[0] if isinstance(data, list | tuple) and data else data
    row = labelled(first) if _is_vector(first) else None
    if not row or {*schema.names, *schema.groups}.isdisjoint(row):
        return data
    if first is not data and _is_in_order(list(row), schema):
        return data
    return row if first is data else [labelled(each) or each for each in data]


def _is_in_order(labels: list[Any], schema: Schema) -> bool:
    """Whether some labels are other words than the schema's names, and none is out of its place."""
    names = schema.names
    if len(labels) != len(names) or {*labels} >= {*schema.kinds} or {*labels} == {*names}:
        return False
    return all(mine == name or mine not in names for mine, name in zip(labels, names, strict=True))


def plain_block(schema: Schema, data: Any, ids: Any = None, weights: Any = None) -> Block | None:
    """The block of an array that holds just the terms of `schema`, or None for any other call.

    It is what `open_for` would lead to, in a tenth of the time, which counts for single rows.
    """
    if type(data) is not np.ndarray:
        if type(data) not in (list, tuple) or not data or type(data[0]) not in _PLAIN:
            return None
        try:
            data = as_array(data, "block")
        except ValueError:
            return None
    if data.dtype.kind not in "biuf" or (schema.positional and schema.options.categorical):
        return None
    names = schema.names
    if data.ndim == 1:
        data = data[:, np.newaxis] if len(names) == 1 else data[np.newaxis]
    if data.ndim != 2 or data.shape[1] != len(names) or isinstance(weights, str):
        return None
    rows = len(data)
    if ids is not None and (hasattr(ids, "__next__") or len(ids := as_id_array(ids)) != rows):
        return None
    weights = None if weights is None else as_weights(weights, rows)
    return Block(rows, names, as_floats(data, "block"), {}, ids, weights) if rows else None


def _goes_by_position(data: Any, source: Source, names: Sequence[str]) -> bool:
    """Whether a table has none of `names`, and an order of columns that can be relied on."""
    ordered = bool(names and source.columns) and not (source.in_files or isinstance(data, Mapping))
    return ordered and {*map(folded, source.columns)}.isdisjoint(names)


def _may_be_flat(data: Any) -> bool:
    """Whether this is numbers in an array or in lists, of any number of dimensions."""
    if isinstance(data, list | tuple):
        first = data[0] if data else 0
        is_table = isinstance(first, Mapping) or len(getattr(first, "shape", ())) == 2
        return not (is_table or _are_paths(data))
    if isinstance(data, Iterator | Source | Mapping | str) or is_frame(data):
        return False
    is_arrow_array = hasattr(data, "to_pylist") and hasattr(data, "null_count")
    return isinstance(data, np.ndarray | range) or _is_vector(data) or is_arrow_array


def _are_paths(items: Sequence[Any]) -> bool:
    return bool(items) and all(isinstance(item, str | os.PathLike) for item in items)
