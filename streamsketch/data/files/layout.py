"""Finding the delimiter and the header in the first lines of a delimited file."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator

from streamsketch.data import cells
from streamsketch.data.files.profiles import kind_of, profile
from streamsketch.data.options import ReadOptions
from streamsketch.errors import SketchValueError

# Where two fit equally well, the comma is the likelier to be part of the values.
_DELIMITERS = "\t;|,"
_LOOKED_AT = 200
PADDING = " \t\0\x1a"

Record = tuple[int, int, list[str]]  # the first line, the line after the last, and the fields


def split_records(text: str, delimiter: str) -> Iterator[Record]:
    """The records that are not blank, with lines counted from 0."""
    csv.field_size_limit(max(csv.field_size_limit(), 1 << 27))
    reader = csv.reader(io.StringIO(text, newline=""), delimiter=delimiter, skipinitialspace=True)
    line = 0
    for fields in reader:
        if any(field.strip(PADDING) for field in fields):
            yield line, reader.line_num, fields
        line = reader.line_num


def find_delimiter(text: str, options: ReadOptions) -> str:
    """The delimiter that gives the most records the same number of fields."""
    if declared := options.delimiter or {"tsv": "\t"}.get(options.format or ""):
        return declared
    if excel := re.match(r'"?sep=([\t -/:-@|])"?[\r\n]', text, re.IGNORECASE):
        return excel[1]

    def agreement(delimiter: str) -> float:
        records = split_records(text, delimiter)
        below = (fields for line, _, fields in records if line + 1 >= (options.header_line or 0))
        widths = Counter(map(len, itertools.islice(below, _LOOKED_AT)))
        return max((n for width, n in widths.items() if width > 1), default=0) / (
            widths.total() or 1
        )

    scores = {delimiter: agreement(delimiter) for delimiter in _DELIMITERS}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best] else ","


def find_header(records: list[Record], name: str, options: ReadOptions) -> int:
    """The index of the header: the fullest record above the first that looks like data."""
    if options.header_line:
        for k, (line, _, _) in enumerate(records):
            if line + 1 == options.header_line:
                return k
        raise SketchValueError(f"{name}: --header-line {options.header_line} has no column names")
    rows = [[field.strip() for field in fields] for _, _, fields in records[:_LOOKED_AT]]
    # Of widths that are equally common, the greatest: titles are short.
    widths = Counter(map(len, rows[len(rows) // 2 :]))
    width = max(widths, key=lambda size: (widths[size], size))
    body = [row for row in rows[len(rows) // 2 :] if len(row) == width]
    kinds = [kind_of([profile(column, options)]) for column in zip(*body, strict=True)]
    numeric = [j for j, kind in enumerate(kinds) if kind == "numeric"]
    filled = [sum(map(bool, row)) for row in rows]
    used = width - kinds.count("empty")

    def is_data(row: list[str]) -> bool:
        values = [row[j] for j in numeric if j < len(row) and not cells.is_gap(row[j], options)]
        full = len(row) >= width and 2 * sum(map(bool, row)) > used
        return full and bool(values) and all(map(_is_value, values))

    first = next((k for k, row in enumerate(rows) if is_data(row)), len(rows))

    def merit(k: int) -> tuple[bool, int, int]:
        wordy = not any(_is_value(c) or cells.is_gap(c, options) for c in rows[k] if c)
        after_gap = wordy and k > 0 and records[k][0] > records[k - 1][1] and first < len(rows)
        return wordy and 2 * filled[k] > used, min(filled[k], used), k if after_gap else -k

    best = max(range(first), key=merit, default=None)
    if best is None or 2 * filled[best] < used:
        line = records[first if first < len(rows) else 0][0] + 1
        raise SketchValueError(
            f"{name}, line {line}: expected column names above these numbers; use "
            f"--header-line {line} if they are the names, --header-line 0 if there are none, "
            "or --delimiter if the line is split in the wrong places"
        )
    return best


def _is_value(text: str) -> bool:
    return cells.is_number(text) or text.lower() in cells.BOOLEANS
