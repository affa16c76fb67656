"""What one cell means as text, as a number or as a time, whichever format it came from.

A cell is text (str, or bytes not yet decoded), None, or a typed value.
These functions are the definition; the fast routes of `Column` must agree with them.
"""

import functools
import math
import numbers
import re
import unicodedata
from collections.abc import Collection
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from streamsketch.errors import SketchValueError
from streamsketch.values import times, units
from streamsketch.values.display import shown
from streamsketch.values.types import Type

MISSING = ("", "NA", "N/A", "n/a", "NaN", "nan", "NULL", "null", "#N/A", "<NA>", "\\N", "NaT")
# Among words, "None" and "-" may well be levels. Among numbers they can only be gaps.
_MISSING_NUMBERS = {spelling.lower() for spelling in MISSING} | {
    *("none", "nil", "missing", "(null)", "n.a.", "-nan", "+nan", "#na"),
    *("-", "--", "–", "—", ".", "..", "?"),
}
AS_TIMES = "name it in {numeric} to read dates as days since 1970, and durations as seconds"
BOOLEANS = {"true": 1.0, "false": 0.0}
_PADDING = "\0\ufeff\u200b" + "".join(filter(str.isspace, map(chr, range(0x3001))))
_TO_ASCII = {0xFF01 + k: 0x21 + k for k in range(94)} | str.maketrans(
    "−–’\xa0\u202f\u2009", "--'   "
)
_CP1252 = {
    0xDC00 + byte: letter
    for byte in range(128, 256)
    if (letter := bytes([byte]).decode("cp1252", "ignore"))
}
_INFINITY = re.compile(r"[+-]?(inf|infinity|∞)", re.IGNORECASE | re.ASCII)


class BadCell(SketchValueError):
    """A cell cannot be used. Whoever knows the place of the cell at `index` adds it."""

    index = 0

    def at(self, index: Any) -> "BadCell":
        self.index = int(index)
        return self


@dataclass(frozen=True)
class Style:
    """How one column of one source writes its cells."""

    decimal: str | None = None  # None where nothing shows which mark it is
    presumed: bool = False  # the mark is only the format's custom: "1,234" is still in doubt
    booleans: bool = True  # whether true and false belong here, or would be stray words
    verbatim: bool = False  # text is typed as such, and not trimmed or searched for "NA"
    usual: str | None = None  # without a `decimal`, the mark for a number with two readings
    unit: str = ""  # what every number but 0 is written with, such as "$"
    thousands: str | None = None  # the mark between groups of digits, if it is not any usual one
    missing: tuple[str, ...] = ()  # the user's own spellings of no value
    date_order: str | None = None  # "dmy" or "mdy", for dates like 3/4/2025
    counts_periods: bool = False  # a pandas period is its count since 1970, and not its start


TYPED = Style(".", presumed=True, verbatim=True)  # that of a frame


def decode(cell: str | bytes) -> tuple[str, bool]:
    """Return trimmed and composed text, and whether it had to be read as Windows-1252."""
    legacy = False
    try:
        raw = cell if isinstance(cell, bytes) else cell.encode(errors="surrogateescape")
        text = raw.decode()
    except UnicodeEncodeError:
        raise BadCell(f"{cell!a} is not valid Unicode") from None
    except UnicodeDecodeError:
        # Only the bytes that are not UTF-8, since files get edited under both. Western words have
        # few accents in a row, and other scripts have little else.
        text, legacy = raw.decode(errors="surrogateescape").translate(_CP1252), True
        if re.search(r"[\udc80-\udcff]|[^\0-\x7f]{3}|[\u0250-\u1dff\u2e80-\uffff]", text):
            raise BadCell(
                f"{raw[:40]!r} is not UTF-8",
                advice="give the file's code page, such as cp1251 or shift_jis, with {encoding}",
            ) from None
    if text.isascii() and text.isprintable():
        return text.strip(), legacy
    text = text.strip(_PADDING).replace("\r\n", "\n")
    return unicodedata.normalize("NFC", text), legacy


@functools.cache
def number_pattern(decimal: str, thousands: str | None) -> tuple[re.Pattern[str], str]:
    """The spellings of a number, in syntax that RE2 shares, and the marks that group digits."""
    marks = thousands or ("," if decimal == "." else ".") + " '"
    marks = marks.translate(_TO_ASCII)
    group, point = "[" + re.sub(r"([\\^\[\]])", r"\\\1", marks) + "]", f"[{decimal}]"
    # The second form is the Indian one, 12,34,567.
    grouped = rf"[1-9]\d?\d?(?:{group}\d\d\d)+" + (
        r"|[1-9]\d?(?:,\d\d)+,\d\d\d" if "," in marks else ""
    )
    plain = rf"(?:\d+{point}?\d*|{point}\d+)(?:[eE][+-]?\d+)?"
    return re.compile(rf"^[+-]?(?:{plain}|(?:{grouped})(?:{point}\d*)?)$", re.ASCII), marks


def reading(text: str, decimal: str, thousands: str | None = None) -> float | None:
    """The value of `text` under one decimal mark, or None if it has none."""
    if len(text) > 400:
        return None
    if not text.isascii():
        text = text.translate(_TO_ASCII)
    if text.endswith(")") and text.startswith("("):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    pattern, marks = number_pattern(decimal, thousands)
    if not pattern.fullmatch(text):
        return float(text.replace("∞", "inf")) if _INFINITY.fullmatch(text) else None
    for mark in marks:
        text = text.replace(mark, "")
    return float(text.replace(decimal, "."))


def is_number(text: str) -> bool:
    return reading(text, ".") is not None or reading(text, ",") is not None


def only_mark(cell: Any) -> str | None:
    """The decimal mark of a number in text that has one reading only."""
    text = cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)
    marks = [mark for mark in ".," if reading(text.strip(), mark) is not None]
    return marks[0] if len(marks) == 1 and isinstance(cell, str | bytes) else None


def is_gap(text: str, missing: Collection[str] = ()) -> bool:
    """Whether `text` stands for a missing number."""
    return text.lower() in _MISSING_NUMBERS or text in missing


def number(cell: Any, style: Style) -> float:
    """Return a cell's value, which is NaN if it is missing and may be infinite."""
    if cell is None:
        return math.nan
    if isinstance(cell, int | float | Decimal) and not isinstance(cell, bool):
        return float(Decimal(cell))  # an int too large for a float becomes infinite
    if isinstance(cell, numbers.Real) and not isinstance(cell, bool):
        return float(cell)
    if isinstance(cell, dict | list):
        raise BadCell("the value is nested, and not a number")
    text = decode(cell)[0] if isinstance(cell, str | bytes) else str(cell)
    if is_gap(text, style.missing):
        return math.nan
    if style.booleans and text.lower() in BOOLEANS:
        return BOOLEANS[text.lower()]
    amount = units.split(text)
    digits = amount[0] if amount and amount[1] == style.unit else text
    point, comma = (reading(digits, mark, style.thousands) for mark in ".,")
    if style.unit and digits is text and (amount or point or comma):
        raise BadCell(
            f"{shown(text)} is not in {style.unit!r}, as the column's first values are",
            advice="convert them all to one unit",
        )
    in_doubt = style.decimal is None or (style.presumed and "," in text)
    if in_doubt and point is not None and comma is not None and point != comma:
        if style.usual:
            return point if style.usual == "." else comma
        raise BadCell(
            f"{shown(text)} may be {point:g} or {comma:g}",
            advice="say which with {decimal:'.'} or {decimal:','}, or with {thousands}",
        )
    value = {".": point, ",": comma, None: comma if point is None else point}[style.decimal]
    if value is not None:
        return value
    if point is not None or comma is not None:
        raise BadCell(
            f"{shown(text)} is not a number with {style.decimal!r} as the decimal mark",
            advice="correct it, or give the mark with {decimal}",
        )
    if times.looks_like_time(text):
        raise BadCell(f"{shown(text)} is a time, not a number", advice=AS_TIMES)
    if amount and (amount[2] or units.is_known(amount[1])):
        raise BadCell(
            f"{shown(text)} has a unit that the column's other values do not share",
            advice="convert them all to one unit, or use {categorical} if they are categories",
        )
    raise BadCell(
        f"{shown(text)} is not a number",
        advice="correct it, or use {missing} if it stands for no value, "
        "or {categorical} if the column holds categories",
    )


def time(cell: Any, style: Style) -> tuple[float, Type | None]:
    """Return a cell's value in days or seconds, which is NaN if it is missing, and its type."""
    text = "" if cell is None else decode(cell if isinstance(cell, bytes) else str(cell))[0]
    if is_gap(text, style.missing):
        return math.nan, None
    if not style.date_order and times.order_of(text) is not None:
        raise BadCell(
            f"{shown(text)} is among dates that do not show whether the day or the month is first",
            advice="say which with {date_order:dmy} or {date_order:mdy}, or write the year first",
        )
    written, text = text, times.year_first(text, style.date_order)
    if (value := times.value(text)) is None:
        order = {"dmy": "31/01/2024", "mdy": "01/31/2024", None: "31 Jan 2024"}[style.date_order]
        raise BadCell(
            f"{shown(written)} is not a date like 2024-01-31 or {order}, "
            "a time like 2024-01-31 08:30:00, or a duration like 08:30:00"
        )
    return value, times.type_of(text)


@functools.cache
def missing_numbers(style: Style) -> list[float]:
    """The numbers that the user has declared to stand for no value."""
    values = (
        reading(text, style.decimal or ".") if "," in text else reading(text, ".")
        for text in style.missing
    )
    return [value for value in values if value is not None]
