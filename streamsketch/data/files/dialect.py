"""How a delimited file marks its fields: the delimiter, and the way of quoting."""

import csv
import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import NamedTuple

from streamsketch.data.names import MAX_FILE_COLUMNS
from streamsketch.data.options import ReadOptions
from streamsketch.errors import SketchValueError
from streamsketch.values import cells

# Where two fit equally well, the comma is the likelier to be part of the values.
_DELIMITERS = "\t;|,"
LOOKED_AT = 200
PADDING = " \t\0\x1a"
_LINE = re.compile(r"[^\r\n]*+(?:\r\n?|\n)|[^\r\n]++")
_ESCAPING = re.compile(r'\\.|"(?:[^"\\]++|\\.)*+"', re.DOTALL)
_ESCAPED = re.compile(r'\\(["\\\n])')

Record = tuple[int, int, list[str]]  # the first line, the line after the last, and the fields


class TooWide(SketchValueError):
    """A line has too many fields. Whoever knows the place of the text's `line` adds it."""

    line = 0


class Dialect(NamedTuple):
    delimiter: str
    quoting: str = "double"

    def records(self, text: str) -> Iterator[Record]:
        """The records that are not blank, with lines counted from 0."""
        csv.field_size_limit(max(csv.field_size_limit(), 1 << 27))
        reader = csv.reader(
            self._lines(doubled(text) if self.quoting == "backslash" else text),
            delimiter=self.delimiter,
            skipinitialspace=True,
            quoting=csv.QUOTE_NONE if self.quoting == "none" else csv.QUOTE_MINIMAL,
        )
        line = 0
        for fields in reader:
            if "".join(fields).strip(PADDING):
                yield line, reader.line_num, fields
            line = reader.line_num

    def _lines(self, text: str) -> Iterator[str]:
        if text.count(self.delimiter) < MAX_FILE_COLUMNS:
            return map(re.Match.group, _LINE.finditer(text))
        return self._narrow_lines(text)

    def _narrow_lines(self, text: str) -> Iterator[str]:
        """Fields are counted before they are made, since each takes many times its length."""
        for k, found in enumerate(_LINE.finditer(text)):
            line = found[0]
            if len(line) >= MAX_FILE_COLUMNS and self._is_too_wide(line):
                error = TooWide(f"has more than {MAX_FILE_COLUMNS:,} columns")
                error.line = k
                raise error
            yield line

    def _is_too_wide(self, line: str) -> bool:
        delimiter = re.escape(self.delimiter)
        field = rf'(?:"[^"]*+"?|[^"{delimiter}]++)*+{delimiter}'
        return bool(re.match(f"(?:{field}){{{MAX_FILE_COLUMNS}}}+", line))


def doubled(text: str) -> str:
    r"""Text whose quoted values have backslash escapes, with doubled quotation marks instead.

    >>> print(doubled(r'"a \"b\" \\",\N'))
    "a ""b"" \",\N
    """

    def unescaped(found: re.Match[str]) -> str:
        if not found[0].startswith('"'):
            return found[0]
        return _ESCAPED.sub(lambda pair: pair[1].replace('"', '""'), found[0])

    return _ESCAPING.sub(unescaped, text) if "\\" in text else text


def find_dialect(text: str, options: ReadOptions, usual: ReadOptions) -> Dialect:
    """What `options` say, else what the first lines show, else what is `usual`."""
    delimiter = _declared_delimiter(options) or _find_delimiter(text, options, usual)
    return Dialect(delimiter, options.quoting or _find_quoting(text, delimiter, usual.quoting))


def _declared_delimiter(options: ReadOptions) -> str | None:
    return options.delimiter or {"tsv": "\t"}.get(options.format or "")


def _find_delimiter(text: str, options: ReadOptions, usual: ReadOptions) -> str:
    """The delimiter that gives the most records the same number of fields."""
    if excel := re.match(r'"?sep=([\t -/:-@|])"?[\r\n]', text, re.IGNORECASE):
        return excel[1]
    too_wide = []

    def rows(delimiter: str) -> list[list[str]]:
        records = Dialect(delimiter, options.quoting or "double").records(text)
        below = (fields for line, _, fields in records if line + 1 >= (options.header_line or 0))
        try:
            return list(itertools.islice(below, LOOKED_AT))
        except TooWide:
            too_wide.append(delimiter)
            return []

    # R puts spaces between its quoted names.
    candidates = _DELIMITERS + " " * bool(re.match(r'"[^"\r\n]*"(?: "[^"\r\n]*")++[\r\n]', text))
    scores = {delimiter: _agreement(rows(delimiter)) for delimiter in candidates}
    best = max(scores, key=scores.__getitem__)
    other = _declared_delimiter(usual)
    if other and other != best and _fits_better(rows(other), rows(best)):
        return other
    return best if scores[best] else [*too_wide, ","][0]


def _agreement(rows: list[list[str]]) -> float:
    widths = Counter(map(len, rows))
    return max((n for width, n in widths.items() if width > 1), default=0) / (len(rows) or 1)


def _fits_better(rows: list[list[str]], rival: list[list[str]]) -> bool:
    """Whether one way to split the same lines is more regular, or else leaves more numbers."""

    def numbers(rows: list[list[str]]) -> float:
        fields = [field.strip() for row in rows[1:] for field in row]
        return sum(map(cells.is_number, fields)) / (len(fields) or 1)

    if rival and len(rival[0]) == 1 and numbers(rows) == 1:  # one column, of decimal commas
        return True
    return (_agreement(rows), numbers(rows)) > (_agreement(rival), numbers(rival))


def _find_quoting(text: str, delimiter: str, usual: str | None) -> str:
    if '"' not in text:
        return usual or "double"
    if usual == "none" and not _is_plainly_quoted(text, delimiter):
        return usual
    if "\\" not in text:
        return "backslash" if usual == "backslash" else "double"
    as_it_is = _is_tidy(text, delimiter)
    if as_it_is == _is_tidy(re.sub(r'\\["\\]', "_", text), delimiter):
        return "backslash" if usual == "backslash" else "double"
    return "double" if as_it_is else "backslash"


def _is_tidy(text: str, delimiter: str) -> bool:
    """Whether every quoted value is closed at the end of its field."""
    bounds = re.escape(delimiter) + r"\r\n"
    spaces = "" if delimiter == " " else " *+"
    field = rf'{spaces}(?:"(?:[^"]++|"")*+"{spaces}|(?!")[^{bounds}]*+)'
    return bool(re.fullmatch(f"{field}(?:[{bounds}]{field})*+", text))


def _is_plainly_quoted(text: str, delimiter: str) -> bool:
    """Whether a name or a number is in quotes, or a value that could not do without them."""
    bare, quoted = (
        [row for _, _, row in itertools.islice(Dialect(delimiter, way).records(text), LOOKED_AT)]
        for way in ("none", "double")
    )
    if len(bare) != len(quoted) or [*map(len, bare)] != [*map(len, quoted)]:
        return _agreement(quoted) > _agreement(bare)
    changed = (
        (k, value)
        for k, rows in enumerate(zip(bare, quoted, strict=True))
        for written, value in zip(*rows, strict=True)
        if written != value
    )
    return _is_tidy(text, delimiter) and any(
        k == 0 or '"' in value or cells.is_number(value) for k, value in changed
    )
