"""The rows of changes as a frame, whose columns have the kinds that a sketch knows them by."""

import datetime
import itertools
import json
import math
import operator
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch.changes import connect
from streamsketch.changes.journal import Row, Wants
from streamsketch.data import cells, times, units
from streamsketch.data.names import shown
from streamsketch.data.options import ReadOptions
from streamsketch.data.tables import Frame, as_cells
from streamsketch.errors import SketchValueError, warn

_NUMBERS = {float, int, bool, Decimal}
_ARROW_TIMES = {"date": pa.date32(), "time": pa.timestamp("us"), "utc": pa.timestamp("us", "UTC")}
_BASE64 = re.compile(r"(?:[A-Za-z0-9+/]{4}){0,5}(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?")
_DECIMAL = re.compile(r"-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?", re.ASCII)
# How Java, Postgres and Debezium spell what JSON has no number for. wal2json writes null.
_NOT_FINITE = {"NaN", "NAN", "Infinity", "-Infinity", "POSITIVE_INFINITY", "NEGATIVE_INFINITY"}
# Postgres's infinity, which Debezium may write as a far year, and the years outside 1 to 9999.
_NO_CALENDAR = re.compile(r"[+-]?infinity|(?:-\d{4,}|\+?\d{5,}|0000)-\d\d-\d\d.*|\d.* BC")
_ISO_DAY_OR_CLOCK = re.compile(r"[\d-]{10}Z|[\d:.]+Z")  # Debezium gives these a zone
_NEEDS_SCHEMA = "have Debezium send schemas (value.converter.schemas.enable=true)"
_NEEDS_SCALE = f"{_NEEDS_SCHEMA}, or set decimal.handling.mode=double"
_CURRENCY_SIGNS = ("$", "€", "£", "¥")
_MONTH = 365.25 / 12 * 86_400  # as Debezium takes it
_SECONDS = {"y": 12 * _MONTH, "m": _MONTH, "w": 7 * 86_400, "d": 86_400}
_ISO_INTERVAL = re.compile(r"P((?:-?\d+[YMWD])*)(?:T(?:(-?\d+)H)?(?:(-?\d+)M)?(?:(-?[\d.]+)S)?)?")
_INTERVAL = re.compile(r"((?:[+-]?\d+ (?:year|mon|day)s? ?)*)(?:([+-]?)(\d+):(\d\d):([\d.]+))?")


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
                columns[name] = as_cells(column)
        except SketchValueError as error:
            error.column = name
            raise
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
        values = [connect.variable_decimal(v) if _is_decimal(v) else v for v in values]
    if float in types and any(type(v) is float and abs(v) >= 2**63 for v in values):
        raise SketchValueError("has a number that is too long to be an id; send it as text")
    return _trimmed(values) if trims else values


def _trimmed(values: list[Any]) -> list[Any]:
    """Text as a CSV file's is read, so that it matches the rows of a snapshot."""
    texts, options = {value for value in values if type(value) is str}, ReadOptions()
    labels = {text: cells.label(text, options)[0] for text in texts}
    return [labels[value] if type(value) is str else value for value in values]


def _column(values: list[Any], name: str, kind: str | None, hint: str | None) -> Any:
    types = set(map(type, values)) - {type(None)}
    if not types:
        return pa.nulls(len(values))
    if dict in types or list in types:
        values = [_flat(value) for value in values]
        types = set(map(type, values)) - {type(None)}
    if kind == "letters":
        return ["ft"[value] if type(value) is bool else _text(value) for value in values]
    if str in types and kind != "text":
        if kind is None and hint is None:
            hint = _guessed_hint(values, name)
        if kind == "number" or hint in ("number", "money"):
            return np.array([_number(value, hint) for value in values], np.float64)
        if kind == "time" or hint in ("time", "interval"):
            return _times(values, hint)
    if kind == "text" and types != {str}:
        return [_text(value) for value in values]
    if types <= _NUMBERS and kind == "time":
        advice = f"for times that are written as numbers, {_NEEDS_SCHEMA}"
        raise SketchValueError("holds numbers, but it held times before", advice=advice)
    if types <= _NUMBERS and kind != "category":
        try:
            return np.array(values, np.float64)
        except OverflowError:
            raise SketchValueError("has a number that is too large") from None
    return values


def _is_decimal(value: Any) -> bool:
    return type(value) is dict and value.keys() == {"scale", "value"}


def _flat(value: Any) -> Any:
    if _is_decimal(value):
        with suppress(ValueError, TypeError):
            return connect.variable_decimal(value)
    is_nested = type(value) in (dict, list)
    return json.dumps(value, ensure_ascii=False, default=str) if is_nested else value


def _guessed_hint(values: list[Any], name: str) -> str:
    """For text that no schema explains, in a column that the sketch has not met."""
    texts = {value for value in values if type(value) is str}
    if all(text in _NOT_FINITE or _DECIMAL.fullmatch(text) for text in texts):
        # Whole numbers alone may as well be codes.
        return "text" if all(text.lstrip("-").isdigit() for text in texts) else "number"
    if all(map(_is_time, texts)):
        return "time"
    if any(text.endswith("=") for text in texts) and all(map(_BASE64.fullmatch, texts)):
        cause = "is kept as text, but looks like decimals in base 64, whose scale is not told"
        warn(cause, column=name, advice=_NEEDS_SCALE)
    return "text"


def _is_time(text: str) -> bool:
    is_interval = "T" in text and text.endswith("S") and _ISO_INTERVAL.fullmatch(text)
    return bool(is_interval or _NO_CALENDAR.fullmatch(text) or times.type_of(_unzoned(text)))


def _unzoned(text: str) -> str:
    return text[:-1] if _ISO_DAY_OR_CLOCK.fullmatch(text) else text


def _number(value: Any, hint: str | None) -> float:
    """Infinity has no place in a regression, and is taken to be missing."""
    if value is None or value in _NOT_FINITE:
        return math.nan
    with suppress(ValueError, TypeError, OverflowError):
        return float(_amount(value) if hint == "money" else value)
    text = value if isinstance(value, str) else ""
    if hint is None and (amount := units.split(text)) and amount[1] in _CURRENCY_SIGNS:
        return float(_amount(text))  # from wal2json without types
    advice = "if the column is text, build the sketch anew and name it in {categorical}"
    if hint is None and text and _BASE64.fullmatch(text):
        advice = f"if it is a decimal in base 64, {_NEEDS_SCALE}; {advice}"
    raise SketchValueError(f"holds {shown(value)}, not a number", advice=advice)


def _amount(text: str) -> str:
    """Postgres's money, in any locale that has cents or no fraction.

    >>> [_amount(text) for text in ("-$1,234.50", "1.234,50 €", "($3.00)", "¥1,234")]
    ['-1234.50', '1234.50', '-3.00', '1234']
    """
    digits, cents = re.sub(r"\D", "", text), re.search(r"[.,]\d\d\D*$", text)
    sign = "-" if "-" in text or "(" in text else ""
    return f"{sign}{digits[:-2]}.{digits[-2:]}" if cents else sign + digits


def _text(value: Any) -> Any:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return json.dumps(value) if type(value) is bool else None if value is None else str(value)


def _times(values: list[Any], hint: str | None) -> Any:
    """Arrow converts the usual spellings. The others go one by one."""
    first = next(value for value in values if type(value) is str)
    if arrow_type := _ARROW_TIMES.get(times.type_of(first) or ""):
        with suppress(pa.ArrowException, UnicodeError):
            return pa.array(values, pa.string()).cast(arrow_type)
    found = [_time(value, hint) if type(value) is str else value for value in values]
    return found if any(value is not None for value in found) else pa.nulls(len(found))


def _time(text: str, hint: str | None) -> Any:
    if _NO_CALENDAR.fullmatch(text):
        return None
    text = _unzoned(text)
    type_ = times.type_of(text)
    if hint == "interval" or type_ in (None, "duration"):
        seconds = _interval(text)
        seconds = times.value(text) if seconds is None and type_ else seconds
        if seconds is None:
            raise SketchValueError(f"holds {shown(text)}, which is not a time that can be read")
        return datetime.timedelta(seconds=seconds)
    try:
        moment = datetime.datetime.fromisoformat(text)
    except ValueError:
        moment = datetime.datetime(1970, 1, 1) + datetime.timedelta(times.value(text) or 0)
    if type_ == "utc":
        return moment.replace(tzinfo=moment.tzinfo or datetime.UTC).astimezone(datetime.UTC)
    return moment.date() if type_ == "date" else moment


def _interval(text: str) -> float | None:
    """The seconds of an interval, as Postgres or ISO 8601 spells it.

    >>> _interval("1 mon -2 days -00:00:01.5"), _interval("P0Y1M-2DT0H0M-1.5S")
    (2456998.5, 2456998.5)
    """
    if found := _ISO_INTERVAL.fullmatch(text):
        days, sign, clock = found[1], "", found.groups("0")[1:]
    elif text and (found := _INTERVAL.fullmatch(text)):
        days, sign, clock = found[1], found[2], found.groups("0")[2:]
    else:
        return None
    counts = re.findall(r"([+-]?[\d.]+) ?([a-z])", days.lower())
    hours, minutes, seconds = map(float, clock)
    rest = (hours * 3600 + minutes * 60 + seconds) * (-1 if sign == "-" else 1)
    return sum(float(count) * _SECONDS[unit] for count, unit in counts) + rest
