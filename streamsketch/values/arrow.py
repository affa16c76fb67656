"""Many cells as one of three things: a NumPy array of numbers, an Arrow array, or a list.

Arrow's own conversions to and from NumPy would import pandas, and so are not used.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch.kernels.types import Flags, Floats, Ints
from streamsketch.values.cells import BadCell
from streamsketch.values.types import Type, is_missing

# Pandas' periods, as their starts and as their counts since 1970, which release 0.1.0 read.
PERIODS = pa.struct([("period start", pa.timestamp("us")), ("period count", pa.int64())])
_PLAIN_NUMBERS = {kind.id for kind in (pa.float64(), pa.float32(), pa.int64(), pa.int32())}


def type_of(kind: Any) -> Type | None:
    """The type of the values of an Arrow type."""
    if pa.types.is_run_end_encoded(kind):
        return type_of(kind.value_type)
    if pa.types.is_dictionary(kind):
        return "categories"
    if pa.types.is_timestamp(kind):
        return "utc" if kind.tz else "time"
    if kind == PERIODS:
        return "time"
    if pa.types.is_temporal(kind):
        return "date" if pa.types.is_date(kind) else "duration"
    if pa.types.is_null(kind):
        return None
    tests = pa.types.is_floating, pa.types.is_integer, pa.types.is_boolean, pa.types.is_decimal
    is_flag = getattr(kind, "extension_name", "") == "arrow.bool8"
    return "number" if is_flag or any(test(kind) for test in tests) else "text"


def is_text(column: Any) -> bool:
    return isinstance(column, pa.Array) and column.type in (pa.binary(), pa.string())


def periods(starts: Any, counts: Any) -> Any:
    return pa.StructArray.from_arrays(
        [starts.cast(pa.timestamp("us"), False), counts], fields=PERIODS
    )


def of_any(column: Any) -> Any:
    """Any library's column as a NumPy array of numbers, an Arrow array, or a list."""
    kind: Any = getattr(column, "dtype", None)
    is_masked = isinstance(column, np.ma.MaskedArray)
    if isinstance(kind, np.dtype) and kind.kind in "biuf" and column.ndim == 1 and not is_masked:
        return np.asarray(column)
    if isinstance(column, pa.Array | pa.ChunkedArray):
        return column
    if hasattr(type(column), "to_arrow"):  # Polars, whose widest integers Arrow does not have
        return column.to_list() if str(kind).endswith(("Object", "Int128")) else column.to_arrow()
    if str(kind).startswith("Sparse"):
        return of_any(column.sparse.to_dense())
    if str(kind).startswith("period"):
        starts = of_any(column.dt.start_time)
        return periods(starts, pa.array(column.array.asi8, mask=column.isna().to_numpy()))
    if str(kind) == "category" and str(kind.categories.dtype).startswith(("period", "interval")):
        return of_any(column.cat.rename_categories(str))
    try:
        found = pa.array(column, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError, ValueError, np.ma.MaskError):  # if mixed
        found = None
    if found is None or pa.types.is_nested(found.type) or _has_lost_types(found, column):
        return [None if is_missing(cell) else cell for cell in column]
    return found


def _has_lost_types(found: Any, column: Any) -> bool:
    """Whether Arrow has forced objects of several types into one, as a date with a time of day.

    It also cuts the times of pandas to microseconds, unless they are in a column of their own type.
    """
    is_objects = isinstance(column, list) or str(column.dtype) == "object"
    if not is_objects or found.type in ("string", "int64", "bool", "null"):
        return False
    if str(found.type).startswith("timestamp") and any(
        getattr(c, "nanosecond", 0) > 0 for c in column
    ):
        return True
    are_alike = len(set(map(type, column)) - {type(None)}) <= 1  # which is quick to see
    return not are_alike and len({type(cell) for cell in column if not is_missing(cell)}) > 1


def from_numpy(column: Any) -> Any:
    """A NumPy array of numbers as an Arrow array, in which NaN is null."""
    if not isinstance(column, np.ndarray):
        return column
    return pa.array(column.astype(float) if column.dtype.kind == "f" else column, from_pandas=True)


def plain(column: Any) -> Any:
    """A column in one piece, without a dictionary, and with the simplest type of its sort."""
    if isinstance(column, list | np.ndarray):
        return column
    if isinstance(column, pa.ChunkedArray):
        if column.num_chunks > 1 and pa.types.is_dictionary(column.type):
            column = pa.chunked_array(map(plain, column.chunks))
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    kind = column.type
    if pa.types.is_dictionary(kind):
        levels = plain(column.dictionary)
        if isinstance(levels, list):
            return [None if k is None else levels[k] for k in column.indices.to_pylist()]
        return levels.take(column.indices)
    if getattr(kind, "extension_name", "") in ("pandas.period", "pandas.interval"):
        pairs = zip(kind.to_pandas_dtype().__from_arrow__(column), column.to_pylist(), strict=True)
        return [None if stored is None else str(cell) for cell, stored in pairs]
    if pa.types.is_run_end_encoded(kind):
        import pyarrow.compute as pc

        rows = np.arange(column.offset, column.offset + len(column))
        ends = buffer_of(pc.cast(column.run_ends, pa.int64()), np.int64)
        return plain(column.values.take(as_arrow(np.searchsorted(ends, rows, "right"))))
    if isinstance(kind, pa.BaseExtensionType):
        return column.to_pylist()
    if kind in (pa.large_string(), pa.string_view()):
        return column.cast(pa.string())
    return column.cast(pa.binary()) if kind in (pa.large_binary(), pa.binary_view()) else column


def as_arrow(values: Any, missing: Any = None) -> Any:
    """A NumPy array of numbers as an Arrow array."""
    valid = None
    if missing is not None and missing.any():
        valid = pa.py_buffer(np.packbits(~missing, bitorder="little"))
    buffers = [valid, pa.py_buffer(np.ascontiguousarray(values))]
    return pa.Array.from_buffers(pa.from_numpy_dtype(values.dtype), len(values), buffers)


def typed_floats(column: Any) -> Floats | None:
    """`floats` of a column whose type is a plain number, and None for any other. It is quick."""
    if isinstance(column, np.ndarray):
        return column.astype(np.float64, copy=False)
    if isinstance(column, list) or column.type.id not in _PLAIN_NUMBERS:
        return None
    if isinstance(column, pa.ChunkedArray):
        column = column.chunk(0) if column.num_chunks == 1 else column.combine_chunks()
    return floats(column)


def float_view(column: Any) -> Floats | None:
    """Any library's column as an array of float64, or None if that would take a copy."""
    if hasattr(type(column), "n_chunks"):  # Polars
        is_plain = str(column.dtype) == "Float64" and column.n_chunks() == 1
        column = column.to_arrow() if is_plain else None
    if isinstance(column, pa.ChunkedArray) and column.num_chunks == 1:
        column = column.chunk(0)
    if isinstance(column, pa.DoubleArray):
        return None if column.null_count else floats(column)
    is_array = type(column) is np.ndarray and column.ndim == 1
    return column if is_array and column.dtype == np.float64 else None


def floats(array: Any) -> Floats:
    """An array as float64 with NaN for null."""
    if array.type != pa.float64():
        array = array.cast(pa.float64(), safe=False)
    values = buffer_of(array, np.float64)
    return np.where(valid(array), values, np.nan) if array.null_count else values


def buffer_of(array: Any, dtype: Any) -> Any:
    """An array's buffer, nulls and all."""
    if not len(array):
        return np.empty(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, array.offset + len(array))[array.offset :]


def valid(array: Any) -> Flags:
    bits = np.unpackbits(np.frombuffer(array.buffers()[0], np.uint8), bitorder="little")
    return bits[array.offset : array.offset + len(array)].view(np.bool_)


def distinct(column: Any, convert: Callable[[Any], Any]) -> tuple[list[Any], Ints]:
    """Return the converted distinct cells in order of appearance, and each row's index there."""
    if not isinstance(column, list) and pa.types.is_nested(column.type):
        # Any such value is refused, and what it holds may have no form in Python.
        column = [[] if is_valid else None for is_valid in column.is_valid().to_pylist()]
    if not isinstance(column, list):
        try:
            coded = column.dictionary_encode(null_encoding="encode")
            found = coded.dictionary
            found = (found.view(pa.binary()) if found.type == pa.string() else found).to_pylist()
            codes = buffer_of(coded.indices, np.int32).astype(np.int64)
        except pa.ArrowNotImplementedError:
            column = column.to_pylist()
    if isinstance(column, list):
        # By type too, since 1 == True; and by identity where a cell is nested.
        firsts: dict[Any, tuple[int, Any]] = {}
        tags = (c if type(c) is str else (type(c), c if c.__hash__ else id(c)) for c in column)
        pairs = zip(tags, column, strict=True)
        codes = np.array([firsts.setdefault(t, (len(firsts), c))[0] for t, c in pairs], np.int64)
        found = [cell for _, cell in firsts.values()]
    converted: list[Any] = []
    try:
        for cell in found:
            converted.append(convert(cell))
    except BadCell as error:
        raise error.at(np.argmax(codes == len(converted))) from None
    return converted, codes


def as_codes(column: Any) -> tuple[list[str], Ints] | None:
    """The distinct texts, and each row's index among them or -1; None unless all are UTF-8."""
    if not isinstance(column, pa.Array) or column.type != pa.string():
        return None
    coded = column.dictionary_encode()
    try:
        levels = coded.dictionary.to_pylist()
    except UnicodeDecodeError:
        return None
    codes = buffer_of(coded.indices, np.int32).astype(np.int64)
    return levels, np.where(valid(coded.indices), codes, -1) if column.null_count else codes


def objects(values: list[Any]) -> Any:
    """A flat array of objects, even if they are tuples."""
    return np.fromiter(values, object, len(values))
