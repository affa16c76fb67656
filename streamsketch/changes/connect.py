"""The values of Kafka Connect's and Debezium's types, as its JSON converter writes them."""

import base64
import datetime
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from streamsketch.values.database import structured_time

Decoder = Callable[[Any], Any]

_EPOCH = datetime.datetime(1970, 1, 1)
_INFINITIES = {9223372036825200000, -9223372036832400000, 2**63 - 1, -(2**63)}
_UNAVAILABLE = "__debezium_unavailable_value"
# What stands for a large value that an update has left alone, in text, bytes, arrays and maps.
_STAND_INS = (
    _UNAVAILABLE,
    base64.b64encode(_UNAVAILABLE.encode()).decode(),
    _UNAVAILABLE.encode().hex(),
    [_UNAVAILABLE],
    list(_UNAVAILABLE.encode()),
    ["b68a35a7-17ad-35b3-af2a-ae46edb4545a"],
    {_UNAVAILABLE: _UNAVAILABLE},
    f'{{"{_UNAVAILABLE}":"{_UNAVAILABLE}"}}',
)
_TEXTS = frozenset(each for each in _STAND_INS if isinstance(each, str))


def unavailable(row: dict[str, Any]) -> list[str]:
    """The columns whose values are not given."""
    try:
        if _TEXTS.isdisjoint(row.values()):
            return []
    except TypeError:  # a list or a dict
        pass
    return [name for name, value in row.items() if value in _STAND_INS]


def decimal(value: Any, scale: int) -> int | float:
    """A number in two's complement, as bytes or base 64, unless the converter wrote it out.

    >>> decimal("AfQ=", 2), decimal("/w==", 0), decimal(1.5, 2)
    (5.0, -1, 1.5)
    """
    if not isinstance(value, str | bytes | bytearray):
        return value
    raw = base64.b64decode(value, validate=True) if isinstance(value, str) else value
    whole = int.from_bytes(raw, signed=True)
    return whole / 10**scale if scale > 0 else whole * 10**-scale


def variable_decimal(value: Any) -> int | float:
    return decimal(value["value"], value["scale"])


def _moment(per_second: int, value: int) -> datetime.datetime | None:
    """Postgres's infinity is a time beyond any calendar, and is taken to be missing."""
    if value in _INFINITIES:  # which in nanoseconds would fall within it
        return None
    try:
        return _EPOCH + _span(per_second, value)
    except OverflowError:
        return None


def _day(value: int) -> datetime.date | None:
    moment = _moment(1, value * 86_400)
    return moment and moment.date()


def _span(per_second: int, value: int) -> datetime.timedelta:
    return datetime.timedelta(microseconds=value * 10**6 // per_second)


def _local(text: str) -> str:
    """In ISO form, a date or time that has no zone is written as if it were in UTC."""
    return text.removesuffix("Z")


def _binary(value: str | bytes) -> str:
    """As Postgres spells it."""
    return "\\x" + (base64.b64decode(value) if isinstance(value, str) else value).hex()


# By the last part of a type's name, which is the same in Connect's own types and in Debezium's.
_DECODERS: dict[str, Decoder] = {
    "VariableScaleDecimal": variable_decimal,
    "Date": _day,
    "Timestamp": functools.partial(_moment, 10**3),
    "MicroTimestamp": functools.partial(_moment, 10**6),
    "NanoTimestamp": functools.partial(_moment, 10**9),
    "Time": functools.partial(_span, 10**3),
    "MicroTime": functools.partial(_span, 10**6),
    "NanoTime": functools.partial(_span, 10**9),
    "MicroDuration": functools.partial(_span, 10**6),
    "NanoDuration": functools.partial(_span, 10**9),
    **dict.fromkeys(["IsoDate", "IsoTimestamp", "IsoTime"], _local),
}
_HINTS = {
    **dict.fromkeys(["ZonedTimestamp", "IsoDate", "IsoTimestamp", "IsoTime"], "time"),
    "Interval": "interval",
}


class Columns(NamedTuple):
    """What a schema says of a row's columns. Those that are plain text have no hint."""

    decoders: dict[str, Decoder]
    hints: dict[str, str]
    defaults: dict[str, Any]

    @classmethod
    def of(cls, fields: list[dict[str, Any]]) -> "Columns":
        found = cls({}, {}, {})
        for field in fields:
            column, type_ = field["field"], field.get("name", "").rpartition(".")[2]
            if type_ == "Decimal":
                scale = int(field["parameters"]["scale"])
                found.decoders[column] = functools.partial(decimal, scale=scale)
            elif type_ in _DECODERS:
                found.decoders[column] = _DECODERS[type_]
            elif type_.startswith("Structured"):
                found.decoders[column] = structured_time
            elif field["type"] == "bytes":
                found.decoders[column], found.hints[column] = _binary, "text"
            elif type_:
                found.hints[column] = "text"
            elif field["type"] in ("float", "double"):  # whose NaN is written as text
                found.hints[column] = "number"
            if type_ in _HINTS:
                found.hints[column] = _HINTS[type_]
            if "default" in field:
                found.defaults[column] = field["default"]
        return found

    def decoded(self, row: dict[str, Any]) -> dict[str, Any]:
        """A copy, since the row may be the caller's own."""
        row = row.copy()
        for name, decode in self.decoders.items():
            if (value := row.get(name)) is not None:
                row[name] = decode(value)
        return row
