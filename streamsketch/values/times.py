"""Dates, times and durations: as days or seconds, and as the names of levels."""

import datetime
import functools
import re
from collections.abc import Iterable
from typing import Any

from streamsketch.values.types import Type

_EPOCH = datetime.datetime(1970, 1, 1, tzinfo=datetime.UTC)
_DAY = datetime.timedelta(days=1)
_CLOCK = r"\d\d?:\d\d(?::\d\d(?:[.,]\d+)?)?"
_ZONE = r" ?(?:Z|UTC|[+-]\d\d(?::?\d\d(?::?\d\d)?)?)"
_YEAR_FIRST = re.compile(
    rf"(\d{{4}})[-/](\d\d?)[-/](\d\d?)(?:[T ]({_CLOCK}|\d\d)({_ZONE})?)?", re.ASCII
)
_DAY_FIRST = re.compile(rf"(\d\d?)\.(\d\d?)\.(\d{{4}})(?:,? ({_CLOCK})({_ZONE})?)?", re.ASCII)
_EITHER_FIRST = re.compile(
    r"\d\d?([-/.])(?:\d\d?|[A-Za-z]{3})\1\d\d(?:\d\d)?(?:[ ,T].*)?", re.ASCII
)
_MONTHS = "january february march april may june july august september october november december"
_LOCAL_CLOCK = rf"(?:(?:,? |T)({_CLOCK}) ?([AaPp][Mm])?({_ZONE})?)?"
_BY_NUMBER = re.compile(rf"(\d\d?)([-/.])(\d\d?)\2(\d{{4}}){_LOCAL_CLOCK}", re.ASCII)
_BY_NAME = re.compile(
    rf"(?:(\d\d?)[-/ ]?([A-Za-z]{{3,9}})\.?,?[-/ ]?|([A-Za-z]{{3,9}})\.? (\d\d?),? )"
    rf"(\d{{4}}){_LOCAL_CLOCK}",
    re.ASCII,
)
_DURATION = re.compile(r"(?:(-?\d+) days?,? \+?|(-))?(\d+):(\d\d):(\d\d(?:\.\d+)?)", re.ASCII)
_ISO_DURATION = re.compile(
    r"(-)?P(?=.)(?:(\d+)D)?(?:T(?:(\d+)H)?(?:(\d+)M)?(?:(\d+(?:\.\d+)?)S)?)?", re.ASCII
)
_SPELLED = re.compile(r"(?:(\d{4}-\d\d-\d\d)[T ])?(\d\d:\d\d:\d\d)(\.\d*[1-9])?\.?0*(Z|[+-].*)?")
# What `in_utc` takes is part of the file format, so it shares no pattern with the others.
_ISO = re.compile(
    r"(\d{4}-\d\d-\d\d)(?:Z|[T ](\d\d:\d\d(?::\d\d(\.\d+)?)?)( ?(?:Z|UTC|[+-]\d\d(?::?\d\d)?))?)?",
    re.ASCII,
)


def value(text: str) -> float | None:
    """Days since 1970 for a date or a time on a date, seconds for a duration, and else None.

    A time without a zone is taken to be in UTC.

    >>> value("1970-01-03"), value("2.1.1970 12:00"), value("1 day, 0:00:05"), value("1/2/1970")
    (2.0, 1.5, 86405.0, None)
    """
    if (moment := _moment(text)) is not None:
        return (moment - _EPOCH) / _DAY
    return None if (span := _nanoseconds(text)) is None else span / 10**9


def exactly(text: str) -> tuple[bool, int] | None:
    """Whether a time is a duration, and its nanoseconds, which for any other are since 1970."""
    if (moment := _moment(text)) is None:
        return None if (span := _nanoseconds(text)) is None else (True, span)
    finer = re.search(r":\d\d[.,]\d{6}(\d{1,3})", text)  # than a `datetime` holds
    microseconds = (moment - _EPOCH) // datetime.timedelta(microseconds=1)
    return False, 1000 * microseconds + (int(finer[1].ljust(3, "0")) if finer else 0)


def parsed(text: str) -> Any:
    """A time as Python's own date, datetime (in UTC, if it has a zone) or timedelta; or None."""
    if (moment := _moment(text)) is None:
        span = _nanoseconds(text)
        return None if span is None else datetime.timedelta(microseconds=span // 1000)
    if (type_ := type_of(text)) == "utc":
        return moment.astimezone(datetime.UTC)
    return moment.date() if type_ == "date" else moment.replace(tzinfo=None)


def _moment(text: str) -> datetime.datetime | None:
    if found := _YEAR_FIRST.fullmatch(text):
        year, month, day, clock, zone = found.groups("")
    elif found := _DAY_FIRST.fullmatch(text):
        day, month, year, clock, zone = found.groups("")
    else:
        return None
    clock = clock.zfill(len(clock) + (clock[1:2] == ":")) or "00:00"
    zone = zone.strip().replace("UTC", "Z") or "Z"
    try:
        return datetime.datetime.fromisoformat(f"{year}-{month:0>2}-{day:0>2}T{clock}{zone}")
    except ValueError:
        return None


def _nanoseconds(text: str) -> int | None:
    if found := _DURATION.fullmatch(text):
        days, minus, hours, minutes, seconds = found.groups("")
    elif found := _ISO_DURATION.fullmatch(text):
        minus, days, hours, minutes, seconds = found.groups("")
    else:
        return None
    whole = (int(days or 0) * 24 + int(hours or 0)) * 3600 + int(minutes or 0) * 60
    nanoseconds = whole * 10**9 + round(float(seconds or 0) * 1e9)
    return -nanoseconds if minus else nanoseconds


def type_of(text: str) -> Type | None:
    """The type of a time, or None if it has no `value`.

    >>> [type_of(text) for text in ("2024-01-31", "2024-01-31 08:00Z", "08:30:00", "1/2/2024")]
    ['date', 'utc', 'duration', None]
    """
    if value(text) is None:
        return None
    found = _YEAR_FIRST.fullmatch(text) or _DAY_FIRST.fullmatch(text)
    return "duration" if not found else "utc" if found[5] else "time" if found[4] else "date"


def looks_like_time(text: str) -> bool:
    """Whether `text` is a time, even if it is one like 01/02/2024 that has no sure `value`."""
    if text[:1] in "-P0123456789" and (value(text) is not None or _EITHER_FIRST.fullmatch(text)):
        return True
    return year_first(text, None) != text


def order_of(text: str) -> str | None:
    """Say "dmy" or "mdy" of a date in numbers that has only that reading, and "" if it has both."""
    found = _BY_NUMBER.fullmatch(text)
    if not found or found[2] == ".":  # points go with the day first
        return None
    return "dmy" if int(found[1]) > 12 else "mdy" if int(found[3]) > 12 else ""


def only_order(orders: Iterable[str | None]) -> str | None:
    """The one `order_of` that a column's dates show, if they agree."""
    found = {*filter(None, orders)}
    return found.pop() if len(found) == 1 else None


def year_first(text: str, order: str | None) -> str:
    """A date in a local form as one that has a `value`. Other text stays as it is.

    >>> year_first("4/3/2025 1:05 PM", "mdy"), year_first("3 Apr 2025", None)
    ('2025-4-3 13:05', '2025-4-3')
    """
    if order and (found := _BY_NUMBER.fullmatch(text)):
        day, _, month, year, clock, half, zone = found.groups("")
        day, month = (day, month) if order == "dmy" else (month, day)
    elif found := _BY_NAME.fullmatch(text):
        day, name, first_name, later_day, year, clock, half, zone = found.groups("")
        names = enumerate(_MONTHS.split(), 1)
        month = next((str(k) for k, n in names if n.startswith((name or first_name).lower())), "")
        day = day or later_day
    else:
        return text
    hour, colon, rest = clock.partition(":")
    if not month or (half and int(hour) > 12):
        return text
    hour = str(int(hour) % 12 + 12 * (half.lower() == "pm")) if half else hour
    return f"{year}-{month}-{day} {hour}{colon}{rest}{zone}".rstrip()


def spelled(text: str) -> str:
    """One name for a time, whatever unit it was stored in. Other text stays as it is.

    >>> spelled("2024-01-01 00:00:00.000"), spelled("2024-01-01T08:30:00.50+00:00")
    ('2024-01-01', '2024-01-01 08:30:00.5Z')
    """
    found = _SPELLED.fullmatch(text)
    if not found:
        return text
    day, clock, fraction, zone = found.groups("")
    zone = "Z" if zone and not zone.strip("+-:0") else zone.replace(":", "")
    if day and (clock, fraction, zone) == ("00:00:00", "", ""):
        return day
    return f"{day} {clock}{fraction}{zone}".lstrip()


@functools.lru_cache(1 << 12)  # as a part of an id, a day comes again and again
def in_utc(text: str) -> str:
    """One name for a moment in ISO's form, whatever its zone too. Other text stays as it is.

    >>> in_utc("2024-01-01T01:00:00.0+01:00"), in_utc("2024-01-01 08:30:00.50Z")
    ('2024-01-01', '2024-01-01 08:30:00.5')
    """
    if not (found := _ISO.fullmatch(text)):
        return text
    day, clock, fraction, zone = found.groups("")
    zone = zone.strip().replace("UTC", "Z") or "Z"
    try:
        moment = datetime.datetime.fromisoformat(f"{day}T{clock or '00:00'}{zone}")
        moment = moment.astimezone(datetime.UTC).replace(tzinfo=None, microsecond=0)
    except (ValueError, OverflowError):
        return text
    return spelled(f"{moment}{fraction}")  # which may have nanoseconds
