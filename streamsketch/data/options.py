"""What a user can say about data that does not say it itself."""

import codecs
from dataclasses import dataclass, fields, replace
from typing import Any

from streamsketch.data.arrays import whole_number
from streamsketch.errors import SketchValueError
from streamsketch.pickles import Recorded

FORMATS = ("csv", "tsv", "jsonl", "parquet")
QUOTINGS = ("double", "backslash", "none")
_LISTS = ("missing", "categorical", "numeric")
_MARKS = {"decimal", "thousands"}


@dataclass(frozen=True)
class ReadOptions(Recorded):
    """What settles an ambiguous file. Whatever is left out is found from the file itself.

    The command has a flag for each field: ``header_line`` is ``--header-line``.

    Attributes:
        format: "csv", "tsv", "jsonl" or "parquet".
        encoding: any text encoding that Python knows. A byte-order mark overrules it.
        delimiter: the character between fields; "tab" and "\\\\t" spell a tab.
        decimal: "." or ",".
        thousands: the mark between groups of digits. "." or "," implies the other as `decimal`.
        header_line: the line that has the names, from 1; or 0 for none (x0, x1, ...).
        missing: more spellings of a missing value. A number, such as "-999", matches by value.
        categorical: columns to read as text although they hold numbers.
        numeric: columns to read as numbers although they hold text, dates or durations.
        trim: read text in Parquet as in CSV, where it is trimmed and ``NA`` is missing.
        quoting: how a quoted value holds a quotation mark: "double" or after a "backslash".
            With "none", no value is quoted, and the mark is a character like any other.
        date_order: "dmy" or "mdy", for dates like 3/4/2025.

    >>> ReadOptions(thousands=".").decimal
    ','
    """

    format: str | None = None
    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    header_line: int | None = None
    missing: tuple[str, ...] = ()
    categorical: tuple[str, ...] = ()
    numeric: tuple[str, ...] = ()
    trim: bool = False
    quoting: str | None = None
    date_order: str | None = None

    def __post_init__(self) -> None:
        values = vars(self)
        for name in _LISTS:
            given = values[name] or ()
            values[name] = (given,) if isinstance(given, str) else tuple(map(str, given))
        if self.delimiter in ("tab", "\\t"):
            values["delimiter"] = "\t"
        if self.decimal is None and self.thousands in (".", ","):
            values["decimal"] = "," if self.thousands == "." else "."
        if self.header_line is not None:
            values["header_line"] = whole_number(self.header_line, "header_line", 0)
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
                values["encoding"] = codecs.lookup(self.encoding).name.removesuffix("-sig")
            except (LookupError, ValueError):
                raise self._bad("encoding", "one that Python knows, such as cp1252") from None
        if self.format not in (None, *FORMATS):
            raise self._bad("format", f"one of {', '.join(FORMATS)}")
        if self.quoting not in (None, *QUOTINGS):
            raise self._bad("quoting", f"one of {', '.join(QUOTINGS)}")
        if self.date_order not in (None, "dmy", "mdy"):
            raise self._bad("date_order", "'dmy' or 'mdy'")
        if self.decimal not in (None, ".", ","):
            raise self._bad("decimal", "'.' or ','")
        for name in ("delimiter", "thousands"):
            mark = values[name]
            if mark is not None and (len(mark) != 1 or mark.isalnum() or mark in '"\r\n\0+-'):
                raise self._bad(name, "one punctuation mark")
        if self.delimiter and not self.delimiter.isascii():
            raise self._bad("delimiter", "an ASCII character")
        if self.thousands and self.thousands == self.decimal:
            raise self._bad("thousands", "another mark than {decimal}")

    def _bad(self, name: str, expected: str) -> SketchValueError:
        advice = f"{{{name}}} takes {expected}"
        return SketchValueError(f"{name} cannot be {getattr(self, name)!r}", advice=advice)

    def to_record(self) -> dict[str, Any]:
        """Return the fields that are set, as JSON data."""
        values = ((each.name, getattr(self, each.name), each.default) for each in fields(self))
        return {name: value for name, value, default in values if value != default}

    def over(self, usual: "ReadOptions") -> "ReadOptions":
        """Return these options, filled in from others where they say nothing. Lists are united.

        Args:
            usual: the options to fall back on.
        """
        if usual == self or not (record := usual.to_record()):
            return self
        if self.decimal or self.thousands:  # the two marks go together
            record = {name: record[name] for name in record if name not in _MARKS}
        lists: Any = {
            name: sorted({*getattr(self, name), *getattr(usual, name)}) for name in _LISTS
        }
        return ReadOptions(**record | self.to_record() | lists)

    def joined(self, other: "ReadOptions") -> "ReadOptions":
        """Return the options of two tables together. Where they disagree, each file must decide.

        Args:
            other: the options of the other table.
        """
        mine, theirs = self.to_record(), other.to_record()
        unset: dict[str, Any] = {
            name: None for name in {*mine} & {*theirs} - {*_LISTS} if mine[name] != theirs[name]
        }
        if not _MARKS.isdisjoint(unset):
            unset |= dict.fromkeys(_MARKS)
        return replace(self.over(other), **unset)
