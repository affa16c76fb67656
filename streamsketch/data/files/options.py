"""What a user can say about files that do not say it themselves."""

import codecs
from dataclasses import dataclass

from streamsketch.data.arrays import whole_number
from streamsketch.errors import SketchValueError

FORMATS = ("csv", "tsv", "jsonl", "parquet")


@dataclass(frozen=True)
class ReadOptions:
    """What settles an ambiguous file. Whatever is left out is found from the file itself.

    Error messages name each field by its flag: ``header_line`` is ``--header-line``.

    Attributes:
        format: "csv", "tsv", "jsonl" or "parquet".
        encoding: any text encoding that Python knows. A byte-order mark overrules it.
        delimiter: the character between fields; "tab" and "\\\\t" spell a tab.
        decimal: "." or ",".
        thousands: the mark between groups of digits. "." or "," implies the other as `decimal`.
        header_line: the line that has the names, from 1; or 0 for none (x0, x1, ...).
        missing: more spellings of a missing value. A number, such as "-999", matches by value.
        categorical: columns to read as text although they hold numbers.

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

    def __post_init__(self) -> None:
        fields = vars(self)
        for name in ("missing", "categorical"):
            given = fields[name] or ()
            fields[name] = (given,) if isinstance(given, str) else tuple(map(str, given))
        if self.delimiter in ("tab", "\\t"):
            fields["delimiter"] = "\t"
        if self.decimal is None and self.thousands in (".", ","):
            fields["decimal"] = "," if self.thousands == "." else "."
        if self.header_line is not None:
            whole_number(self.header_line, "--header-line", 0)
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
                fields["encoding"] = codecs.lookup(self.encoding).name.removesuffix("-sig")
            except (LookupError, ValueError):
                raise SketchValueError(f"--encoding {self.encoding!r} is not known") from None
        if self.format not in (None, *FORMATS):
            raise SketchValueError(f"--format must be {', '.join(FORMATS)}; not {self.format!r}")
        if self.decimal not in (None, ".", ","):
            raise SketchValueError(f"--decimal must be '.' or ',', not {self.decimal!r}")
        for name in ("delimiter", "thousands"):
            mark = fields[name]
            if mark is not None and (len(mark) != 1 or mark.isalnum() or mark in '"\r\n\0+-'):
                raise SketchValueError(f"--{name} must be one punctuation mark, not {mark!r}")
        if self.delimiter and not self.delimiter.isascii():
            raise SketchValueError(f"--delimiter must be ASCII, not {self.delimiter!r}")
        if self.thousands and self.thousands == self.decimal:
            raise SketchValueError(f"--decimal and --thousands are both {self.decimal!r}")
