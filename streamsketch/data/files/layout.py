"""Finding the header in the first records of a delimited file, and what else is not data."""

import itertools
import re
from collections import Counter
from typing import NamedTuple

from streamsketch.data.files.dialect import LOOKED_AT, PADDING, Record
from streamsketch.data.files.profiles import LONGEST_CELL, kind_of, profile
from streamsketch.data.options import ReadOptions
from streamsketch.errors import Place, SketchValueError
from streamsketch.values import cells, units

_RULE = re.compile(r"(?=.*(?:---|===|-\+-))[-=+|: ]+")
_YEAR = re.compile(r"(?:19|20)[0-9][0-9]")
_SUBTOTAL = re.compile(r"(?i)(?:sub-? ?totals?|zwischensumme)\b.*|(.+) (?:sub)?total")
_LABEL_COLUMNS = 2
_MOST_UNIT_LINES = 2  # data loggers write the units, and then how each value was sampled
_LEAST_ROWS = 2  # fewer cannot show that a line above them is unlike data


class _Top(NamedTuple):
    """The first records, trimmed, and what the lower half of them shows."""

    rows: list[list[str]]
    first_data: int  # the first row that looks like data, or the number of rows
    used: int  # the number of columns that have values
    options: ReadOptions

    @classmethod
    def of(cls, records: list[Record], options: ReadOptions) -> "_Top":
        rows = _trimmed(records)
        # Of widths that are equally common, the greatest: titles are short.
        widths = Counter(map(len, rows[len(rows) // 2 :]))
        width = max(widths, key=lambda size: (widths[size], size))
        body = [row for row in rows[len(rows) // 2 :] if len(row) == width]
        kinds = [kind_of([profile(column, options)]) for column in zip(*body, strict=True)]
        numeric = [j for j, kind in enumerate(kinds) if kind == "numeric"]
        used = width - kinds.count("empty")

        def is_data(row: list[str]) -> bool:
            values = [
                row[j]
                for j in numeric
                if j < len(row) and not cells.is_gap(row[j], options.missing)
            ]
            full = len(row) >= width and 2 * sum(map(bool, row)) > used
            return full and bool(values) and all(map(is_value, values))

        first = next((k for k, row in enumerate(rows) if is_data(row)), len(rows))
        return cls(rows, first, used, options)

    def filled(self, k: int) -> int:
        return min(sum(map(bool, self.rows[k])), self.used)

    def is_wordy(self, k: int) -> bool:
        return not any(
            is_value(c) or cells.is_gap(c, self.options.missing) for c in self.rows[k] if c
        )

    @property
    def has_numbers(self) -> bool:
        return self.first_data < len(self.rows)


def find_header(records: list[Record], file: str, options: ReadOptions, usual: int | None) -> int:
    """The index of the header among the records, or -1 if there is none.

    The `usual` line counts unless the file plainly has its header elsewhere.
    """
    if options.header_line is not None:
        if (given := _on_line(records, options.header_line)) is None:
            place = Place.in_file(file, options.header_line)
            advice = "give another {header_line}"
            raise SketchValueError("has no column names", place=place, advice=advice)
        return given
    top = _Top.of(records, options)
    best = _likeliest_header(top, records)
    earlier = None if usual is None else _on_line(records, usual)
    if earlier is not None and (best is None or _may_be_header(earlier, best, top, records)):
        return earlier
    if best is None:
        line = records[top.first_data if top.has_numbers else 0][0] + 1
        raise SketchValueError(
            "expected column names above these numbers",
            place=Place.in_file(file, line),
            advice=f"use {{header_line:{line}}} if they are the names, {{header_line:0}} if there "
            "are none, or {delimiter} if the line is split in the wrong places",
        )
    return best


def _on_line(records: list[Record], line: int) -> int | None:
    return next((k for k, r in enumerate(records) if r[0] + 1 == line), None) if line else -1


def _likeliest_header(top: _Top, records: list[Record]) -> int | None:
    """The fullest record above the first that looks like data."""

    def merit(k: int) -> tuple[bool, int, int]:
        wordy = top.is_wordy(k) and not is_rule(top.rows[k])
        after_gap = wordy and k > 0 and records[k][0] > records[k - 1][1] and top.has_numbers
        return wordy and 2 * top.filled(k) > top.used, top.filled(k), k if after_gap else -k

    best = max(range(top.first_data), key=merit, default=None)
    return None if best is None or 2 * top.filled(best) < top.used else best


def _may_be_header(k: int, best: int, top: _Top, records: list[Record]) -> bool:
    if k < 0:
        has_our_names = any(re.fullmatch(r"x[0-9]+", name) for name in top.rows[best])
        return not (has_our_names or (top.has_numbers and top.is_wordy(best)))
    if k >= len(top.rows) or top.filled(k) < top.filled(best):
        return False
    if k < top.first_data:
        return top.has_numbers and (top.is_wordy(k) or not top.is_wordy(best))
    return k == top.first_data and (top.filled(best) < top.used or is_years(records[k:]))


def is_plain_header(records: list[Record], k: int, options: ReadOptions) -> bool:
    """Whether a record is words above numbers, and no line of units."""
    top = _Top.of(records, options)
    is_above = top.has_numbers and 0 <= k < top.first_data
    return is_above and top.is_wordy(k) and not all(map(units.is_unit, filter(None, top.rows[k])))


def is_rule(fields: list[str]) -> bool:
    """Whether a record only underlines the header, as in the output of psql or in Markdown."""
    return bool(_RULE.fullmatch("".join(fields)))


def unit_lines(body: list[Record], options: ReadOptions) -> int:
    """How many of the records below the header have only words above columns of values."""
    rows = _trimmed(body)
    for count in range(_MOST_UNIT_LINES, 0, -1):
        below = rows[count:]
        if len(below) >= _LEAST_ROWS and all(_is_units(r, below, options) for r in rows[:count]):
            return count
    return 0


def _is_units(row: list[str], below: list[list[str]], options: ReadOptions) -> bool:
    words = []
    for cell, *column in zip(row, *below, strict=False):
        if is_value(cell) or units.split(cell):
            return False
        if not cells.is_gap(cell, options.missing):
            found = profile(column, options)
            if found.numbers + found.dates and found.words == found.dates:
                words.append(cell)
    if any(word[0] == "#" or profile([word], options).dates for word in words):
        return False
    # A single word may as well be a mistake in the first row, which must stay an error.
    return len(words) > 1 or any(map(units.is_unit, words))


def is_years(body: list[Record]) -> bool:
    """Whether all the numbers of the first record are years, and none of those below them."""
    first, *below = _trimmed(body) or [[]]
    numbers = [j for j, cell in enumerate(first) if cells.is_number(cell)]
    return (
        len(below) >= _LEAST_ROWS
        and bool(numbers)
        and all(_YEAR.fullmatch(first[j]) for j in numbers)
        and (len(numbers) > 1 or not all(first))
        and not any(_YEAR.fullmatch(row[j]) for row in below for j in numbers if j < len(row))
    )


def first_subtotal(body: list[Record]) -> int | None:
    """The line of the first record but the last that is labelled "Subtotal" or "North Total"."""
    for (_, _, above), (line, _, fields) in itertools.pairwise(body[:-1]):
        for group, label in zip(above[:_LABEL_COLUMNS], fields, strict=False):
            found = _SUBTOTAL.fullmatch(label.strip()) if len(label) < LONGEST_CELL else None
            if found and found[1] in (None, group.strip()):
                return line
    return None


def may_have_row_names(names: list[str], body: list[Record]) -> bool:
    """Whether each record has one field more than the header, and starts with a name of its own."""
    rows = [fields for _, _, fields in body]
    return (
        {*map(len, rows)} == {len(names) + 1}
        and any(row[-1].strip(PADDING) for row in rows)
        and len({row[0] for row in rows}) == len(rows)
    )


def _trimmed(records: list[Record]) -> list[list[str]]:
    return [[field.strip() for field in fields] for _, _, fields in records[:LOOKED_AT]]


def is_value(text: str) -> bool:
    return cells.is_number(text) or text.lower() in cells.BOOLEANS
