"""The rows of changes as a frame, whose columns have the kinds that a sketch knows them by."""

import itertools
import json
import operator
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch.changes import connect
from streamsketch.changes.batch import Row, Wants
from streamsketch.data.tables import Frame
from streamsketch.errors import SketchValueError, warn
from streamsketch.values import arrow, database, levels, times
from streamsketch.values.display import shown
from streamsketch.values.types import is_missing

_NUMBERS = {float, int, bool, Decimal}
_PLAIN = {float, int, bool, str}
_ARROW_TIMES = {"date": pa.date32(), "time": pa.timestamp("us"), "utc": pa.timestamp("us", "UTC")}
_LOOKED_AT = 64  # texts of a batch, to see whether they are decimals in base 64


def frame_of(
    rows: Sequence[Row], names: Sequence[str] | None, wants: Wants, hints: Mapping[str, str]
) -> Frame:
    """With None for `names`, it has every column that some row has."""
    columns: dict[str, Any] = {}
    for name, values in _transposed(rows, names):
        try:
            if name in wants.ids:
                columns[name] = id_column(values, wants.trims)
            else:
                column = _column(values, name, wants.kinds.get(name), hints.get(name))
                column = _trimmed(column) if wants.trims and type(column) is list else column
                columns[name] = arrow.of_any(column)
        except SketchValueError as error:
            raise SketchValueError(error.cause, column=name, advice=error.advice) from None
    return Frame(columns, of_records=True)


def _transposed(rows: Sequence[Row], names: Sequence[str] | None) -> Iterable[tuple[str, Any]]:
    """It is much faster to go through the rows only once, which works if none lacks a column."""
    wanted = list(names or rows[0])
    if len(wanted) > 1 and (names or max(map(len, rows)) == len(wanted)):
        with suppress(KeyError):
            found = list(itertools.chain.from_iterable(map(operator.itemgetter(*wanted), rows)))
            return ((name, found[j :: len(wanted)]) for j, name in enumerate(wanted))
    wanted = list(names or dict.fromkeys(itertools.chain.from_iterable(rows)))
    return ((name, [row.get(name) for row in rows]) for name in wanted)


def id_column(values: list[Any], trims: bool) -> Any:
    types = set(map(type, values))
    if types == {int}:
        with suppress(OverflowError):
            return np.array(values, np.int64)
    if dict in types:
        values = [_unpacked(value) for value in values]
    if float in types and any(type(v) is float and abs(v) >= 2**63 for v in values):
        raise SketchValueError("has a number that is too long to be an id; send it as text")
    return _trimmed(values) if trims else values


def _trimmed(values: list[Any]) -> list[Any]:
    """Text as a CSV file's is read, so that it matches the rows of a snapshot."""
    labels = {text: levels.label(text)[0] for text in _texts(values)}
    return [labels[value] if type(value) is str else value for value in values]


def _texts(values: Iterable[Any]) -> set[str]:
    return {value for value in values if type(value) is str}


def _column(values: list[Any], name: str, kind: str | None, hint: str | None) -> Any:
    types = set(map(type, values)) - {type(None)}
    if not types <= _PLAIN:
        values = [_flat(value) for value in values]
        types = set(map(type, values)) - {type(None)}
    if not types:
        return pa.nulls(len(values))
    if kind == "letters":
        return ["ft"[value] if type(value) is bool else _text(value) for value in values]
    if str in types:
        if kind is None and hint is None and (guess := database.hint_of(_texts(values))) != "text":
            hint = guess
        if kind == "number" or (kind != "text" and hint in ("number", "money")):
            return _numbers(values, database.Numbers(is_money=hint == "money"))
        if kind == "time" or (kind != "text" and hint in ("time", "interval")):
            return _times(values, is_interval=hint == "interval")
        if hint is None and database.are_like_base64(_texts(values[:_LOOKED_AT])):
            cause = "is kept as text, but looks like decimals in base 64, whose scale is not told"
            warn(cause, column=name, advice=database.NEEDS_SCALE)
    if kind == "text" and types != {str}:
        return [_text(value) for value in values]
    if types <= _NUMBERS and kind == "time":
        advice = f"for times that are written as numbers, {database.NEEDS_SCHEMA}"
        raise SketchValueError("holds numbers, but it held times before", advice=advice)
    if types <= _NUMBERS and kind != "category":
        floats = _numbers(values)
        is_long = float not in types and (np.abs(floats) >= 2**53).any()
        return values if is_long else floats  # so that a sketch can warn of the rounding
    return values


def _unpacked(value: Any) -> Any:
    """The number or time that Debezium sends as an object. Any other value stays as it is."""
    if type(value) is dict and value.keys() == {"scale", "value"}:
        with suppress(ValueError, TypeError):
            return connect.variable_decimal(value)
    return database.structured_time(value) if database.is_structured_time(value) else value


def _flat(value: Any) -> Any:
    if type(value := _unpacked(value)) in (dict, list):
        return json.dumps(value, ensure_ascii=False, default=str)
    return None if is_missing(value) else value


def _numbers(values: list[Any], read: database.Numbers | None = None) -> Any:
    if read:
        found = {text: read(text) for text in dict.fromkeys(values) if type(text) is str}
        values = [found[value] if type(value) is str else value for value in values]
    try:
        return np.array(values, np.float64)
    except OverflowError:
        raise SketchValueError("has a number that is too large") from None
    except (TypeError, ValueError):
        odd = next(v for v in values if v is not None and type(v) not in _NUMBERS)
        raise SketchValueError(f"holds {shown(odd)}, not a number") from None


def _text(value: Any) -> str | None:
    if type(value) is str or is_missing(value):
        return value if type(value) is str else None
    return str(levels.of_given(value) if type(value) in _NUMBERS else value)


def _times(values: list[Any], is_interval: bool) -> Any:
    """Arrow converts the usual spellings. The others go one by one."""
    first = next(value for value in values if type(value) is str)
    if arrow_type := _ARROW_TIMES.get(times.type_of(first) or ""):
        with suppress(pa.ArrowException, UnicodeError):
            return pa.array(values, pa.string()).cast(arrow_type)
    found = [database.time(v, is_interval) if type(v) is str else v for v in values]
    return found if any(value is not None for value in found) else pa.nulls(len(found))
