"""Spans of time that Parquet stores as plain integers or bytes, as the Arrow types they mean."""

import re
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch.values import arrow

_UNITS = {"D": "D", "H": "h", "T": "m", "S": "s", "L": "ms", "U": "us", "N": "ns", "min": "m"}
_UNITS |= {unit: unit for unit in ("h", "s", "ms", "us", "ns")}
_MONTHS = {"M": 1, "Q": 3, "Y": 12, "A": 12}
_MONTH_NAMES = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC"
_DAY_NAMES = "MON TUE WED THU FRI SAT SUN"
_FIRST_WEEK = -9  # the day, from 1970, on which week 0 starts if weeks end on Mondays


def period_starts(ordinals: Any, frequency: str) -> Any:
    """The time at which each of pandas' periods starts, or None for a frequency that is unknown."""
    unit, _, end = re.sub(r"^\d+", "", frequency).partition("-")
    counts: Any = arrow.buffer_of(ordinals, np.int64)
    if unit in _UNITS:
        starts = counts.view(f"M8[{_UNITS[unit]}]")
    elif unit in _MONTHS and end in _MONTH_NAMES:
        early = 11 - _MONTH_NAMES.split().index(end or "DEC")
        starts = (counts * _MONTHS[unit] - early).view("M8[M]")
    elif unit == "W" and end in _DAY_NAMES:
        starts = (counts * 7 + _FIRST_WEEK + _DAY_NAMES.split().index(end or "SUN")).view("M8[D]")
    else:
        return None
    return _like(ordinals, pa.timestamp("us"), starts.astype("M8[us]").view(np.int64))


def intervals(packed: Any) -> Any:
    """Parquet's INTERVAL, which is twelve bytes of months, days and milliseconds."""
    parts = arrow.buffer_of(packed, np.dtype([("", "<i4"), ("", "<i4"), ("", "<u4")]))
    wide = parts.astype([("", "i4"), ("", "i4"), ("", "i8")])
    wide["f2"] *= 10**6
    return _like(packed, pa.month_day_nano_interval(), wide.view(np.uint8))


def _like(column: Any, kind: Any, values: Any) -> Any:
    """An array of `values` that has the nulls of `column`."""
    valid = column.is_valid().buffers()[1]
    return pa.Array.from_buffers(kind, len(column), [valid, pa.py_buffer(values)])
