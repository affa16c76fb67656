"""What one cell means as a number, a level or a key, whichever format it came from.

A cell is text (str, or bytes not yet decoded), None, or a typed value from JSON or Parquet.
These functions are the definition; the fast routes in `columns` must agree with them.
"""

import functools
import math
import numbers
import re
import unicodedata
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from streamsketch.data import times, units
from streamsketch.data.names import shown
from streamsketch.data.options import ReadOptions
from streamsketch.errors import SketchValueError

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
_WHOLE = re.compile(r"(0|-?[1-9][0-9]{0,30})(?:\.0+)?")
_GROUPED = re.compile(r"-?[1-9][0-9]{0,2}([,.\xa0\u202f])[0-9]{3}(?:\1[0-9]{3}){0,5}")
_ROUNDED = re.compile(r"-?[0-9](?:[.,][0-9]+)?[eE]\+[0-9]+")


class BadCell(SketchValueError):
    """A cell cannot be used. Whoever knows the place of the cell at `index` adds it."""

    index = 0


@dataclass(frozen=True)
class Style:
    """How one column of one source writes its cells."""

    options: ReadOptions
    decimal: str | None = None  # None where nothing shows which mark it is
    presumed: bool = False  # the mark is only the format's custom: "1,234" is still in doubt
    booleans: bool = True  # whether true and false belong here, or would be stray words
    verbatim: bool = False  # text is typed as such, and not trimmed or searched for "NA"
    usual: str | None = None  # without a `decimal`, the mark for a number with two readings
    unit: str = ""  # what every number but 0 is written with, such as "$"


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


def is_gap(text: str, options: ReadOptions) -> bool:
    """Whether `text` stands for a missing number."""
    return text.lower() in _MISSING_NUMBERS or text in options.missing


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
    if is_gap(text, style.options):
        return math.nan
    if style.booleans and text.lower() in BOOLEANS:
        return BOOLEANS[text.lower()]
    amount = units.split(text)
    digits = amount[0] if amount and amount[1] == style.unit else text
    point, comma = (reading(digits, mark, style.options.thousands) for mark in ".,")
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


def time(cell: Any, options: ReadOptions) -> float:
    """Return a cell's value in days or seconds, which is NaN if it is missing."""
    text = "" if cell is None else decode(cell if isinstance(cell, bytes) else str(cell))[0]
    if is_gap(text, options):
        return math.nan
    if (value := times.value(text)) is None:
        raise BadCell(
            f"{shown(text)} is not a date like 2024-01-31, a time like 2024-01-31 08:30:00, "
            "or a duration like 08:30:00"
        )
    return value


@functools.cache
def missing_numbers(style: Style) -> list[float]:
    """The numbers that the user has declared to stand for no value."""
    values = (
        reading(text, style.decimal or ".") if "," in text else reading(text, ".")
        for text in style.options.missing
    )
    return [value for value in values if value is not None]


def label(cell: Any, options: ReadOptions) -> tuple[str | None, bool]:
    """Return a cell's name as a level (None if missing), and whether it was not UTF-8."""
    if cell is None:
        return None, False
    if isinstance(cell, dict | list | set):
        raise BadCell("the value is nested; it must be a number or text")
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    text, legacy = decode(cell if isinstance(cell, str | bytes) else str(cell))
    name = whole[1] if (whole := _WHOLE.fullmatch(text)) else text
    name = name.lower() if name.lower() in BOOLEANS else name
    gap = name in MISSING or name in options.missing or text in options.missing
    return (None if gap else name), legacy


def verbatim(cell: str | bytes, options: ReadOptions, typed: bool) -> tuple[str | None, bool]:
    """As `label`, for text that is taken as it stands, or for how Arrow spells a `typed` value."""
    try:
        text, legacy = cell if isinstance(cell, str) else cell.decode(), False
    except UnicodeDecodeError:
        text, legacy = decode(cell)
    gap = text in options.missing or (typed and (text == "nan" or spelled(text) in options.missing))
    return (None if gap else text), legacy


def spelled(text: str) -> str:
    """The one name of a whole number or a time, in whichever type or unit it came.

    >>> spelled("17.00"), spelled("017"), spelled("2024-01-01 00:00:00")
    ('17', '017', '2024-01-01')
    """
    return whole[1] if (whole := _WHOLE.fullmatch(text)) else times.spelled(text)


def key(cell: Any, text: str, style: Style) -> int | str:
    """Return the row key of a cell whose label is `text`: a 64-bit integer if it spells one."""
    if (isinstance(cell, float) and abs(cell) >= 2**53) or _ROUNDED.fullmatch(text):
        raise BadCell(f"the key {shown(text)} is a float, which may have lost digits")
    if grouped := _GROUPED.fullmatch(text):
        if grouped[1] == style.options.thousands or grouped[1] not in ".,":
            text = text.replace(grouped[1], "")
        elif not style.options.thousands and (grouped[1] == "," or style.decimal == ","):
            raise BadCell(
                f"the key {shown(text)} may be an integer", advice="say so with {thousands}"
            )
    return integer_or_text(text)


def integer_or_text(text: str) -> int | str:
    whole = _WHOLE.fullmatch(text)
    return int(whole[1]) if whole and -(2**63) <= int(whole[1]) < 2**64 else text
