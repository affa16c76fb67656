"""A column of cells as numbers, level codes or keys.

A column is an Arrow array, or a list of JSON values of mixed types. Regular cells are
converted by Arrow, and the others by `cells`, once for each distinct value.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch.data.files import cells
from streamsketch.kernels.types import Flags, Floats, Ints

Keys = Ints | list[int | str]


def numbers(column: Any, style: cells.Style) -> Floats:
    """Return the values, with NaN for a missing one. Infinity is left for the caller to find."""
    values = None if isinstance(column, list) else _arrow_numbers(column, style)
    if values is None:
        values = _careful_numbers(column, style)
    if style.options.missing:
        values = np.where(np.isin(values, cells.missing_numbers(style)), np.nan, values)
    return values


def _arrow_numbers(column: Any, style: cells.Style) -> Floats | None:
    kind = column.type
    if pa.types.is_decimal(kind):  # Arrow's direct cast does not round correctly
        return _floats(column.cast(pa.string()))
    if pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind):
        return _floats(column)
    if kind not in (pa.binary(), pa.string()) or style.decimal is None:
        return None
    import pyarrow.compute as pc

    pattern, marks = cells.number_pattern(style.decimal, style.options.thousands)
    regular = pc.match_substring_regex(column, pattern.pattern)
    if style.presumed:
        regular = pc.and_not(regular, pc.match_substring(column, ","))
    easy = _floats(regular) == 1
    text = column.filter(regular)
    for mark in marks:
        text = pc.replace_substring(text, mark, "")
    if style.decimal != ".":
        text = pc.replace_substring(text, style.decimal, ".")
    values = np.empty(len(column))
    values[easy] = _floats(text)
    try:
        rest = column.filter(pc.invert(pc.and_kleene(regular, column.is_valid())))
        values[~easy] = _careful_numbers(rest, style)
    except cells.BadCell as error:
        error.row = int(np.flatnonzero(~easy)[error.row])
        raise
    return values


def _careful_numbers(column: Any, style: cells.Style) -> Floats:
    values, codes = distinct(column, lambda cell: cells.number(cell, style))
    return np.array(values, dtype=np.float64)[codes]


def _floats(array: Any) -> Floats:
    """An array as float64 with NaN for null."""
    if array.type != pa.float64():
        array = array.cast(pa.float64(), safe=False)
    values = _data(array, np.float64)
    return np.where(_valid(array), values, np.nan) if array.null_count else values


def _data(array: Any, dtype: Any) -> Any:
    """An array's buffer, nulls and all. Arrow's own conversion would import pandas."""
    if not len(array):
        return np.empty(0, dtype)
    return np.frombuffer(array.buffers()[1], dtype, array.offset + len(array))[array.offset :]


def _valid(array: Any) -> Flags:
    bits = np.unpackbits(np.frombuffer(array.buffers()[0], np.uint8), bitorder="little")
    return bits[array.offset : array.offset + len(array)].view(np.bool_)


def distinct(column: Any, convert: Callable[[Any], Any]) -> tuple[list[Any], Ints]:
    """Return the converted distinct cells in order of appearance, and each row's index there."""
    if not isinstance(column, list):
        try:
            coded = column.dictionary_encode(null_encoding="encode")
            found = coded.dictionary
            found = (found.view(pa.binary()) if found.type == pa.string() else found).to_pylist()
            codes = _data(coded.indices, np.int32).astype(np.int64)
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
    except cells.BadCell as error:
        error.row = int(np.argmax(codes == len(converted)))
        raise
    return converted, codes


def integer_keys(column: Any) -> Ints | None:
    """Return the keys if every cell is an int64 in its one plain spelling."""
    if isinstance(column, list) or column.null_count:
        return None
    text = column.type in (pa.binary(), pa.string())
    if not text and not pa.types.is_integer(column.type):
        return None
    try:
        keys = column.cast(pa.int64())
    except pa.ArrowInvalid:
        return None
    # Arrow also parses "007" and "0x1F", which are keys of their own.
    if text and not keys.cast(pa.string()).view(column.type).equals(column):
        return None
    return _data(keys, np.int64).copy()


def word_keys(column: Any, style: cells.Style) -> list[str] | None:
    """Return the keys if every cell is an ASCII word that stands for itself, such as a UUID."""
    if (
        isinstance(column, list)
        or column.null_count
        or column.type not in (pa.binary(), pa.string())
    ):
        return None
    import pyarrow.compute as pc

    if not pc.all(pc.match_substring_regex(column, r"^[!-~]*[A-DF-Za-df-z][!-~]*$")).as_py():
        return None
    keys = column.view(pa.string()).to_pylist()
    special = {word.lower() for word in (*cells.MISSING, *cells.BOOLEANS, *style.options.missing)}
    return keys if special.isdisjoint(map(str.lower, keys)) else None
