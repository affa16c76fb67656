"""Single rows, which wait to be added many at a time. Only those that cannot then fail may wait."""

import datetime
from typing import Any

import numpy as np

from streamsketch.sketches.rows.settings import Settings
from streamsketch.sketches.rows.store import Types
from streamsketch.values.display import MAX_TEXT_BYTES
from streamsketch.values.levels import value_of
from streamsketch.values.types import TEXT_TYPES, type_of

MOST_WAITING = 2048
_FLOATS = frozenset({float, np.float64, np.float32})
_INTEGERS = frozenset({int, np.int64, np.int32})
_TIMES = frozenset({datetime.date, datetime.datetime, datetime.timedelta})


def is_plain(row: Any, settings: Settings, types: Types) -> bool:
    """Whether `row` is a dict whose values surely suit the columns that the sketch has."""
    if type(row) is not dict or not row:
        return False
    for name in settings.ids:
        key: Any = row.get(name)
        if type(key) is str and key.endswith("0") and "." in key:  # it may draw a warning
            return False
        if not (_is_text(key) or (type(key) in _INTEGERS and -(2**63) <= key < 2**63)):
            return False
    if settings.weights is not None:
        weight: Any = row.get(settings.weights)
        if not (_suits(weight, "number") and 0 <= weight < np.inf):
            return False
    for name, value in row.items():
        if type(value) is float and types.get(name) == "number":
            continue
        if name in types:
            if value is not None and not _suits(value, types[name]):
                return False
        elif name not in settings.ids and not (settings.columns and type(name) is str):
            return False
    return not types.keys().isdisjoint(row)


def _suits(value: Any, type_: str | None) -> bool:
    kind = type(value)
    if type_ == "number":
        return kind in _FLOATS or kind is bool or (kind in _INTEGERS and abs(value) < 2**53)
    if (
        type_ == "categories"
        and kind is str
        and not value.isdigit()
        and value_of(value) is not None
    ):
        return False  # it may be a level under another name
    if type_ in TEXT_TYPES:
        return _is_text(value)
    return kind in _TIMES and type_of(value) == type_


def _is_text(value: Any) -> bool:
    if type(value) is not str:
        return False
    if value.isascii():
        return len(value) <= MAX_TEXT_BYTES
    return value.isprintable() and len(value.encode()) <= MAX_TEXT_BYTES
