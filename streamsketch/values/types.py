"""The types that a column can have, which of them go together, and what is no value at all."""

import datetime
import numbers
from decimal import Decimal
from typing import Any, Literal

import numpy as np

# "categories" are declared so by their source. "time" has no zone, "utc" had one, and a time of day
# is a "duration". A column that has had no value has the type None. The names are file format.
Type = Literal["number", "text", "categories", "date", "time", "utc", "duration"]
# What a model makes of a column.
Kind = Literal["number", "category", "time"]
# A type, without the sort of time.
Form = Literal["numbers", "text", "categories", "times", "nothing"]

TEXT_TYPES = ("text", "categories")
TIME_TYPES = ("date", "time", "utc", "duration")
# Within each of these, a type takes the values of those before it. No other two go together.
_WIDENINGS = (TEXT_TYPES, ("date", "time", "utc"))
_FORMS: dict[str | None, Form] = {
    None: "nothing",
    "number": "numbers",
    "text": "text",
    "categories": "categories",
}
_MARKERS = ("NAType", "NaTType", "MaskedConstant")  # of pandas and NumPy, by name


def widened(first: Any, second: Any) -> Type | None:
    """The type of a column that has values of both. Raises `ValueError` if there is none.

    >>> widened("date", "utc"), widened(None, "text")
    ('utc', 'text')
    """
    if first is None or second is None or first == second:
        return first or second
    for types in _WIDENINGS:
        if first in types and second in types:
            return max(first, second, key=types.index)
    raise ValueError(first, second)


def kind_of(type_: str | None) -> Kind:
    return "category" if type_ in TEXT_TYPES else "time" if type_ in TIME_TYPES else "number"


def form_of(type_: str | None) -> Form:
    return _FORMS.get(type_, "times")


def described(type_: str | None) -> str:
    """What a message calls the values of a type."""
    words = {"number": "numbers", "category": "text", "time": "times"}
    return "durations" if type_ == "duration" else words[kind_of(type_)]


def is_missing(cell: Any) -> bool:
    """Whether a typed value is None, NaN, NaT or the like. Text never is; see `cells.is_gap`."""
    if isinstance(cell, float | np.floating | np.datetime64 | np.timedelta64):
        return bool(cell != cell)
    if isinstance(cell, Decimal):
        return cell.is_nan()
    return cell is None or type(cell).__name__ in _MARKERS


def type_of(cell: Any) -> Type | None:
    """The type of one value, or None for None. Whatever is no number or time counts as text."""
    if cell is None or isinstance(cell, str):
        return None if cell is None else "text"
    if isinstance(cell, datetime.datetime):
        return "time" if cell.tzinfo is None else "utc"
    if isinstance(cell, datetime.date | np.datetime64):
        return "date" if isinstance(cell, datetime.date) else "time"
    if isinstance(cell, datetime.time | datetime.timedelta | np.timedelta64):
        return "duration"
    return "number" if isinstance(cell, numbers.Real | Decimal | np.bool_) else "text"
