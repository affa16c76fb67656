"""The spellings of Postgres and Debezium that a file does not have: money, intervals, infinity."""

import datetime
import math
import re
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from streamsketch.values import cells, times, units
from streamsketch.values.cells import BadCell, Style
from streamsketch.values.display import shown

NEEDS_SCHEMA = "have Debezium send schemas (value.converter.schemas.enable=true)"
NEEDS_SCALE = f"{NEEDS_SCHEMA}, or set decimal.handling.mode=double"

_BASE64 = re.compile(r"(?:[A-Za-z0-9+/]{4}){0,5}(?:[A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?")
_WORD = re.compile(r"(?:[A-Z][a-z]{2,})+\d*|[A-Z0-9/+]+|[a-z0-9/+]+")
_DECIMAL = re.compile(r"-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?", re.ASCII)
# How Java, Postgres and Debezium spell what JSON has no number for. wal2json writes null.
_NOT_FINITE = {"NaN", "NAN", "Infinity", "-Infinity", "POSITIVE_INFINITY", "NEGATIVE_INFINITY"}
# Postgres's infinity, which Debezium may write as a far year, and the years outside 1 to 9999.
_NO_CALENDAR = re.compile(r"[+-]?infinity|(?:-\d{4,}|\+?\d{5,}|0000)-\d\d-\d\d.*|\d.* BC")
_ISO_DAY_OR_CLOCK = re.compile(r"[\d-]{10}Z|[\d:.]+Z")  # Debezium gives these a zone
_MONTH = 365.25 / 12 * 86_400  # as Debezium takes it
_SECONDS = {"y": 12 * _MONTH, "m": _MONTH, "w": 7 * 86_400, "d": 86_400}
_ISO_INTERVAL = re.compile(r"P((?:-?\d+[YMWD])*)(?:T(?:(-?\d+)H)?(?:(-?\d+)M)?(?:(-?[\d.]+)S)?)?")
_INTERVAL = re.compile(r"((?:[+-]?\d+ (?:year|mon|day)s? ?)*)(?:([+-]?)(\d+):(\d\d):([\d.]+))?")
_DIGITS = re.compile(r"\d(?:[\d.,'’\s]*\d)?")
_IN_THOUSANDTHS = re.compile(r"BHD|IQD|JOD|KWD|LYD|OMR|TND|\b[BJK]\.?D\b|د\.|ر\.ع")


def hint_of(texts: Collection[str]) -> str:
    """Say "number", "time" or "text" of a column's texts that no schema explains."""
    if all(text in _NOT_FINITE or _DECIMAL.fullmatch(text) for text in texts):
        # Whole numbers alone may as well be codes.
        return "text" if all(text.lstrip("-").isdigit() for text in texts) else "number"
    return "time" if all(map(_is_time, texts)) else "text"


def are_like_base64(texts: Collection[str]) -> bool:
    """Whether texts look like Kafka Connect's decimals, and not like words or random tokens.

    >>> are_like_base64({"AJxA", "AKAo"}), are_like_base64({"Bern", "Genf", "AB12"})
    (True, False)
    """
    if not all(map(_BASE64.fullmatch, texts)):
        return False
    if any(text.endswith("=") for text in texts):
        return True
    words = sum(not text or bool(_WORD.fullmatch(text)) for text in texts)
    are_small = sum(text[:1] in "/ABCDEFGHIJKLMNOPQRSTUVWXYZabcdef" for text in texts)
    return 2 * words < len(texts) and 5 * are_small > 4 * len(texts)


class Numbers:
    """Reads the texts of one column. Infinity has no place in a regression, and is missing.

    >>> [*map(Numbers(False), ["1e3", "$1.5", "$1,234"])], Numbers(True)("-1.234,50 €")
    ([1000.0, 1.5, 1234.0], -1234.5)
    """

    def __init__(self, is_money: bool) -> None:
        self._is_money, self._unit = is_money, ""

    def __call__(self, text: str) -> float:
        if text in _NOT_FINITE:
            return math.nan
        if _DECIMAL.fullmatch(text):
            return float(text)
        if self._is_money and (found := _DIGITS.search(text)):
            return _money(text, found[0])
        amount = units.split(text.strip())
        unit = amount[1] if amount and units.is_known(amount[1]) else ""
        if unit and self._unit not in ("", unit):
            cause = f"holds amounts in both {self._unit!r} and {unit!r}"
            raise BadCell(cause, advice="convert them all to one unit")
        self._unit = unit or self._unit
        style = Style(".", presumed=True, booleans=False, unit=unit)
        if unit:  # whose commas group thousands, unless they cannot
            style = replace(
                style, decimal=cells.only_mark(amount and amount[0]) or ".", presumed=False
            )
        try:
            if not math.isnan(value := cells.number(text, style)):
                return value if math.isfinite(value) else math.nan
        except BadCell:
            pass
        advice = "if the column is text, build the sketch anew and name it in {categorical}"
        if text and _BASE64.fullmatch(text):
            advice = f"if it is a decimal in base 64, {NEEDS_SCALE}; {advice}"
        raise BadCell(f"holds {shown(text)}, not a number", advice=advice)


def _money(text: str, digits: str) -> float:
    """Postgres writes all the decimals of its locale, so three are a group but for the dinars."""
    digits = re.sub(r"[\s'’]", "", digits)
    mark = cells.only_mark(digits)
    if mark is None:
        is_fraction = bool(_IN_THOUSANDTHS.search(text))
        mark = "." if ("." in digits) == is_fraction else ","
    if (value := cells.reading(digits, mark)) is None:
        raise BadCell(f"holds {shown(text)}, not an amount of money")
    return -value if re.search(r"[-−(]", text) else value


def _is_time(text: str) -> bool:
    is_interval = "T" in text and text.endswith("S") and _ISO_INTERVAL.fullmatch(text)
    return bool(is_interval or _NO_CALENDAR.fullmatch(text) or times.type_of(_unzoned(text)))


def _unzoned(text: str) -> str:
    return text[:-1] if _ISO_DAY_OR_CLOCK.fullmatch(text) else text


def exactly(text: str) -> tuple[bool, int] | None:
    """As `times.exactly`, and also for Debezium's spellings of a day, a clock and an interval.

    >>> exactly("08:00:00Z") == exactly("P0Y0M0DT8H0M0S") == exactly("8:00:00")
    True
    """
    found = times.exactly(_unzoned(text))
    if found is None and text.startswith("P0Y0M"):  # a month has no exact length
        with suppress(ValueError):
            found = None if (seconds := _interval(text)) is None else (True, round(seconds * 1e9))
    return found


def time(text: str, is_interval: bool = False) -> Any:
    """A time as `times.parsed` gives it, or None for one that is in no calendar."""
    if _NO_CALENDAR.fullmatch(text):
        return None
    text = _unzoned(text)
    try:
        found = None if is_interval else times.parsed(text)
        if found is None and (seconds := _interval(text)) is not None:
            return datetime.timedelta(seconds=seconds)
        found = times.parsed(text) if found is None else found
    except OverflowError:
        return None
    if found is None:
        raise BadCell(f"holds {shown(text)}, which is not a time that can be read")
    return found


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


def is_structured_time(value: Any) -> bool:
    """Whether this is a time of Debezium's ``time.precision.mode=structured``."""
    return type(value) is dict and (
        ("specialValue" in value and not value.keys().isdisjoint(("year", "hour", "days")))
        or value.keys() >= {"years", "months", "days", "hours", "minutes", "seconds"}
        or (
            value.keys() >= {"hour", "minute", "second"}
            and bool({"nanos", "picoseconds"} & {*value})
        )
    )


def structured_time(parts: Mapping[str, Any]) -> Any:
    """As `time`, for a date, a time or a duration that comes as its parts."""
    if parts.get("specialValue"):  # an infinity
        return None

    def seconds(*names: str) -> float:
        scales = zip(names[::-1], (1, 60, 3600, 86_400, _MONTH, 12 * _MONTH), strict=False)
        whole = sum((parts.get(name) or 0) * scale for name, scale in scales)
        return whole + (parts.get("nanos") or 0) / 1e9 + (parts.get("picoseconds") or 0) / 1e12

    try:
        if "years" in parts:
            names = "years", "months", "days", "hours", "minutes", "seconds"
            return datetime.timedelta(seconds=seconds(*names))
        offset = parts.get("offsetSeconds")
        clock = datetime.timedelta(seconds=seconds("hour", "minute", "second") - (offset or 0))
        if "year" not in parts:
            return clock
        if not (1 <= parts["year"] <= 9999 and parts["month"] and parts["day"]):
            return None  # such as MySQL's 0000-00-00
        zone = None if offset is None else datetime.UTC
        day = datetime.datetime(parts["year"], parts["month"], parts["day"], tzinfo=zone)
        return day + clock if "hour" in parts else day.date()
    except (LookupError, TypeError, ValueError, OverflowError):
        cause = f"holds {shown(dict(parts))}, which is not a time that can be read"
        raise BadCell(cause, advice="set Debezium's time.precision.mode=isostring") from None
