"""CSV and TSV. Each chunk goes to the fastest parser that can be trusted with it."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

from streamsketch.data.files import layout, notes, totals
from streamsketch.data.files.bytes import Bytes
from streamsketch.data.files.dialect import PADDING, Record, TooWide, doubled, find_dialect
from streamsketch.data.files.lines import (
    LINE_END,
    NO_QUOTES,
    UNCLOSED,
    Chunk,
    TextFile,
    count_lines,
    last_line_end,
)
from streamsketch.data.files.profiles import LONGEST_CELL, SAMPLE_ROWS, profile
from streamsketch.data.names import column_names, matches, shown
from streamsketch.data.options import ReadOptions
from streamsketch.errors import Place, SketchValueError, SketchWarning
from streamsketch.values import cells, units
from streamsketch.values.arrow import buffer_of

_MOST_SUSPECTS = 50  # the values with line ends that are looked into, in one chunk


class Delimited(TextFile):
    def __init__(
        self, stream: Bytes, options: ReadOptions, usual: ReadOptions, head: bytes, is_whole: bool
    ) -> None:
        super().__init__(stream, options, usual)
        head = notes.without_count(head) if is_whole else head
        records, top = self._records_and_header(head, is_whole)
        near = records[: top + 3][-10:]
        self._near = {line + 1: [f[:LONGEST_CELL] for f in fields] for line, _, fields in near}
        if top < 0:
            above, names, body = records[0][0], list(column_names(len(records[0][2]))), records
        else:
            above, names, body = self._below_header(records, top, head)
        self.first_byte = _line_start(head, above) or 3 * head.startswith(b"\xef\xbb\xbf")
        self.first_line = above + 1
        self.splittable = all(stop == start + 1 for start, stop, _ in body)
        rows = [fields for _, _, fields in body]
        sample = ([row[j] for row in rows if j < len(row)] for j in range(len(names)))
        self.describe(names, sample, self.delimiter)
        self._stored = len(names)
        # A delimiter at the end of each line adds a column with no name and no values.
        self._needed = max((j + 1 for j, name in enumerate(self.header) if name), default=1)
        self._width = max(self._needed, Counter(map(len, rows or [names])).most_common(1)[0][0])
        # Columns of small whole numbers, in which a later 1.200 may be the next one up.
        self._small = {
            j
            for j, (p, style) in enumerate(zip(self.profiles, self.styles, strict=True))
            if style.presumed and 0 < p.largest_whole < 1000 and not p.largest_dotted
        }

    def _records_and_header(self, head: bytes, is_whole: bool) -> tuple[list[Record], int]:
        """Comments at the top are passed over, all but the last if that is the header."""

        def read(text: str) -> tuple[list[Record], int]:
            records = self._first_records(text, is_whole)
            return records, layout.find_header(records, self.name, self.options, usual)

        text = head.decode(errors="surrogateescape").removeprefix("\ufeff")
        usual, given = self.usual.header_line, self.options.header_line
        if (bare := notes.without_comments(text, keep_last=False)) == text:
            return read(text)
        with suppress(SketchValueError):
            records, top = read(bare)
            if given is not None or layout.is_plain_header(records, top, self.options):
                return records, top
        with suppress(SketchValueError):
            return read(notes.without_comments(text, keep_last=True))
        return read(text)

    def _first_records(self, text: str, is_whole: bool) -> list[Record]:
        """Find the dialect, and split the sample by it."""
        header_line = self.options.header_line or self.usual.header_line or 0
        try:
            self.dialect = find_dialect(text, self.options, self.usual)
            if is_whole:
                data = text.encode(errors="surrogateescape")
                data = data[: notes.start_of_notes(data, self.dialect.delimiter)]
                text = data.decode(errors="surrogateescape")
            records = list(itertools.islice(self.dialect.records(text), SAMPLE_ROWS + header_line))
        except TooWide as error:
            raise self.stream.error(error.cause, line=error.line + 1) from None
        self.delimiter = self.dialect.delimiter
        if records and records[0][2][0][:4].lower() == "sep=" and not self.options.header_line:
            del records[0]
        if not records:
            raise self.error("has no column names in its first lines")
        return records

    def _below_header(
        self, records: list[Record], top: int, head: bytes
    ) -> tuple[int, list[str], list[Record]]:
        """The number of lines above the data, the names of its columns, and its first records."""
        (_, above, names), body = records[top], records[top + 1 :]
        if body and layout.is_rule(body[0][2]):
            above, body = body[0][1], body[1:]
        for _ in range(layout.unit_lines(body, self.options)):
            (line, above, fields), body = body[0], body[1:]
            what = shown(self.delimiter.join(fields))
            self._doubt(line, f"is taken for a line of units, and is left out: {what}")
        if layout.is_years(body):
            advice = "delete it if it is not data, or use {header_line} if it has the names"
            self._doubt(body[0][0], "holds only years, like a header, but counts as data", advice)
        if (subtotal := layout.first_subtotal(body)) is not None:
            advice = "delete such lines if they add up others"
            self._doubt(subtotal, "is labelled as a subtotal, but counts as data", advice)
        if layout.may_have_row_names(names, body) and self._has_row_names(records[top], body, head):
            names = ["", *names]
        return above, names, body

    def _has_row_names(self, header: Record, body: list[Record], head: bytes) -> bool:
        """R writes the name of each row first, and has no name for that column."""
        line, firsts = body[0][0], [fields[0] for _, _, fields in body]
        quoted = all(head.startswith(b'"', _line_start(head, k)) for k in (header[0], line))
        # Between commas, the field too many may come of a decimal comma.
        if quoted and (self.delimiter != "," or all(map(str.isdecimal, firsts))):
            return True
        counted = firsts == [str(k + 1) for k in range(len(firsts))]
        named = not any(map(cells.is_number, firsts))
        if quoted or (self.delimiter != "," and (counted or named)):
            self._doubt(line, "has a field more than the header; the first is taken as a row name")
            return True
        return False

    def _doubt(self, line: int, cause: str, advice: str = "") -> None:
        place = Place.in_file(self.name, line + 1)
        self.doubts.append(SketchWarning(cause, place=place, advice=advice))

    def hint(self, name: str) -> str:
        for line, fields in self._near.items():
            if matches(fields, name):
                return f"line {line} has that name; if it is the header, use {{header_line:{line}}}"
        return "if the line has several, use {delimiter}" if self._stored == 1 else ""

    def whole_records(self, data: bytes, final: bool) -> tuple[int, bool]:
        end, _ = super().whole_records(data, final)
        if b'"' not in data or self.dialect.quoting == "none":
            return end, True
        if self.dialect.quoting == "backslash":  # an escaped mark neither opens nor closes
            data = data.replace(b"\\\\", b"__").replace(b'\\"', b"__")
        codes = np.frombuffer(b"\n" + data[:end] + b"\n", np.uint8)
        quotes = np.flatnonzero(codes == 34)
        bounds = np.zeros(256, np.bool_)
        bounds[[10, 13, 34, ord(self.delimiter)]] = True
        # If every other quote opens a field and the rest close one, parity tells what is inside.
        regular = bool(bounds[codes[quotes[::2] - 1]].all() & bounds[codes[quotes[1::2] + 1]].all())
        if regular:
            while (inside := int(np.searchsorted(quotes, end, "right"))) % 2:
                end = last_line_end(data, int(quotes[inside - 1]))
            return end, True
        found = list(self._quoted(data[:end]))
        for quoted in reversed(found):
            if quoted.start() < end and (end < quoted.end() or not quoted[1]):
                end = last_line_end(data, quoted.start())
        # pyarrow too takes a quote inside a field as it is, but lets none open after a space.
        return end, not any(quoted[0].startswith(b" ") or _runs_away(quoted) for quoted in found)

    def _quoted(self, data: bytes) -> Iterator[re.Match[bytes]]:
        """The quoted values. Group 1 is the closing mark, and 2 any text stuck to it."""
        bounds = f"{self.delimiter}\r\n".encode()
        opening = re.compile(rb'"(?<![^%b ]")' % re.escape(bounds))
        value = re.compile(rb' *+"(?:[^"]++|"")*+("?) *+([^%b]*+)' % re.escape(bounds))
        at = 0
        while quote := opening.search(data, at):
            start, at = quote.span()
            while start and data[start - 1] == 32 and self.delimiter != " ":
                start -= 1
            if (not start or data[start - 1] in bounds) and (quoted := value.match(data, start)):
                yield quoted
                at = quoted.end()

    def prepared(self, chunk: Chunk) -> Chunk:
        data, below = chunk.data, b""
        if chunk.last:
            data = notes.without_count(data)
            end = notes.start_of_notes(data, self.delimiter)
            data, below = data[:end], data[end:]
        if self.dialect.quoting == "backslash":
            data = doubled(data.decode("latin-1")).encode("latin-1")
        return replace(chunk, data=data, notes=below)

    def parse(self, chunk: Chunk, wanted: dict[int, bool]) -> dict[int, Any]:
        if chunk.regular and self.delimiter != " ":
            numeric = [j for j in wanted if wanted[j] and not self.profiles[j].ornate]
            mark = self.styles[numeric[0]].decimal if numeric else None
            typed = [j for j in numeric if self.styles[j].decimal == mark]
            columns = self._by_arrow(chunk, wanted, typed, mark)
            columns = columns or (self._by_arrow(chunk, wanted, [], mark) if typed else None)
            if columns and not self._has_blank_rows(chunk, columns):
                return columns
        rows = [fields for _, fields in self.records(chunk)]
        return {j: _binary([row[j] for row in rows]) for j in wanted}

    def _by_arrow(
        self, chunk: Chunk, wanted: dict[int, bool], typed: list[int], mark: str | None
    ) -> dict[int, Any] | None:
        names = [str(j) for j in range(self._width)]
        surplus = range(self._stored, self._width)
        types = {names[j]: pa.binary() for j in [*wanted, *surplus]}
        types |= {names[j]: pa.float64() for j in typed}
        try:
            table = csv.read_csv(
                pa.BufferReader(chunk.data),
                csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=len(chunk.data) + 1
                ),
                csv.ParseOptions(
                    delimiter=self.delimiter,
                    quote_char=self.dialect.quoting != "none" and '"',
                    newlines_in_values=b'"' in chunk.data,
                ),
                csv.ConvertOptions(
                    column_types=types,
                    include_columns=list(types),
                    null_values=[*cells.MISSING, *self.options.missing],
                    strings_can_be_null=True,
                    decimal_point=mark or "\x7f",  # while it is unknown, either mark must fail
                ),
            )
        except pa.ArrowInvalid:
            return None
        if any(table[names[j]].null_count < len(table) for j in surplus):
            return None
        columns = {j: table[names[j]] for j in wanted}
        return {
            j: c.chunk(0) if c.num_chunks == 1 else c.combine_chunks() for j, c in columns.items()
        }

    def _has_blank_rows(self, chunk: Chunk, columns: dict[int, Any]) -> bool:
        """Whether pyarrow may have made a row of a line of delimiters, which is none."""
        if any(c.type == pa.float64() and not c.null_count for c in columns.values()):
            return False
        blank = b"[%b]++(?![^\r\n])" % re.escape(f'{self.delimiter}{PADDING}"'.encode())
        starts = [b"\n", b"\r"] if b"\r" in chunk.data else [b"\n"]
        return bool(re.match(blank, chunk.data)) or any(
            re.search(start + blank, chunk.data) for start in starts
        )

    def records(self, chunk: Chunk) -> Iterator[tuple[int, Any]]:
        for quoted in () if chunk.regular else self._quoted(chunk.data):
            if _runs_away(quoted):
                place = chunk.place(count_lines(chunk.data[: quoted.start()]))
                raise SketchValueError(UNCLOSED, place=place, advice=NO_QUOTES)
        dialect = self.dialect
        if dialect.quoting == "backslash":  # `prepared` has seen to them
            dialect = dialect._replace(quoting="double")
        try:
            for line, _, fields in dialect.records(chunk.data.decode(errors="surrogateescape")):
                if len(fields) < self._needed or "".join(fields[self._stored :]).strip(PADDING):
                    raise self._ragged(chunk, line, fields)
                yield line, fields
        except TooWide as error:
            raise SketchValueError(error.cause, place=chunk.place(error.line)) from None

    def _ragged(self, chunk: Chunk, line: int, fields: list[str]) -> SketchValueError:
        advice = "correct the line, or use {delimiter} or {header_line} if the header is misread"
        return SketchValueError(
            f"expected {self._needed} fields, as in the header, but found {len(fields)} in "
            f"{shown(self.delimiter.join(fields))}",
            place=chunk.place(line),
            advice=advice + ", or {quoting} if its quotation marks are" * (b'"' in chunk.data),
        )

    def doubts_about(self, chunk: Chunk, columns: dict[int, Any]) -> list[SketchWarning]:
        found = [*self._late_grouping(chunk, columns)]
        if chunk.notes:
            first = shown(chunk.notes.decode(errors="replace").splitlines()[0])
            cause = f"is taken for a note, and is left out with the lines below it: {first}"
            found.append(SketchWarning(cause, place=chunk.place(count_lines(chunk.data))))
        is_presumed = self.dialect.quoting == "double" and not self.options.quoting
        if is_presumed and self.usual.quoting != "double" and b'"' in chunk.data:
            if len(next(iter(columns.values()))) < chunk.lines + (chunk.data[-1] not in b"\r\n"):
                found += itertools.islice(self._swallowed_rows(chunk), 1)
            if b"\\" in chunk.data:
                found += itertools.islice(self._late_escapes(chunk), 1)
        return found

    def _swallowed_rows(self, chunk: Chunk) -> Iterator[SketchWarning]:
        """Quoted values that run over lines each of which looks like a row."""
        data, delimiter = chunk.data, self.delimiter.encode()
        codes = np.frombuffer(data, np.uint8)
        quotes, ends = np.flatnonzero(codes == 34), np.flatnonzero((codes == 10) | (codes == 13))
        lines = np.searchsorted(ends, quotes)
        before = codes[quotes - 1]
        starts_field = (quotes == 0) | np.isin(before, [10, 13, delimiter[0]])
        opens = starts_field & ((np.arange(len(quotes)) - np.searchsorted(lines, lines)) % 2 == 0)
        for k in np.flatnonzero(opens[:-1] & (np.diff(lines) > 0))[:_MOST_SUSPECTS]:
            start = last_line_end(data, quotes[k])
            stop = ends[lines[k + 1]] if lines[k + 1] < len(ends) else len(data)
            rows = list(filter(None, data[start:stop].splitlines()))
            if self._width > 1 and all(map(self._looks_like_row, rows)):
                yield SketchWarning(
                    f"a quoted value takes in {len(rows):,} lines that look like rows of their own",
                    place=chunk.place(count_lines(data[:start])),
                    advice=NO_QUOTES + ", or {quoting:double} to confirm this reading",
                )

    def _looks_like_row(self, line: bytes) -> bool:
        """Whether a line, with no regard to quotes, has all the fields and numbers where due."""
        fields = line.decode(errors="replace").split(self.delimiter)
        due = [
            f.strip() for f, p in zip(fields, self.profiles, strict=False) if p.numbers > p.words
        ]
        values = [field for field in due if not cells.is_gap(field, self.options.missing)]
        has_values = bool(values) or not due
        are_numbers = all(layout.is_value(value) or units.split(value) for value in values)
        return len(fields) == self._width and has_values and are_numbers

    def _late_escapes(self, chunk: Chunk) -> Iterator[SketchWarning]:
        for quoted in self._quoted(chunk.data) if b'\\"' in chunk.data else ():
            if quoted[2] and chunk.data.endswith(b"\\", 0, quoted.start(1)):
                yield SketchWarning(
                    "a quoted value is taken to end at a quotation mark after a backslash",
                    place=chunk.place(count_lines(chunk.data[: quoted.start()])),
                    advice="use {quoting:backslash} if that is an escape",
                )

    def _late_grouping(self, chunk: Chunk, columns: dict[int, Any]) -> Iterator[SketchWarning]:
        """The first fractions in a column of whole numbers may be no fractions."""
        for j in self._small.intersection(columns) if b"." in chunk.data else ():
            if columns[j].type != pa.float64():
                continue
            values = buffer_of(columns[j], np.float64)
            if (fractions := values > np.floor(values)).any():
                self._small.discard(j)
                found = profile(self.parse(chunk, {j: False})[j].to_pylist(), self.options)
                found.largest_whole = max(found.largest_whole, self.profiles[j].largest_whole)
                if found.looks_grouped:
                    yield SketchWarning(
                        "has a point that is read as a decimal mark, but may group thousands",
                        place=self._locate(chunk, int(fractions.argmax())),
                        column=self.header[j],
                        advice="say which with {decimal:'.'} or {thousands:'.'}",
                    )

    def ends_in_totals(self, chunk: Chunk) -> bool:
        padding = f'{self.delimiter}{PADDING}"\r\n'.encode()
        data = chunk.data.rstrip(padding)
        start = last_line_end(data + b" ", len(data))
        if self.whole_records(data[:start], True)[0] != start:
            return False
        label = data[start:].lstrip(padding).split(self.delimiter.encode())[0].strip(padding)
        # A label that other rows have too is a value like any other.
        again = rb'(?m)(?:^|\r)[%b]*%b"? *%b' % (
            re.escape(padding[:-2]),
            re.escape(label),
            re.escape(padding[:1]),
        )
        return bool(totals.LABEL.fullmatch(label)) and not re.search(again, data[:start])


def _line_start(data: bytes, line: int) -> int:
    """The offset of a line, counted from 0."""
    ends = [0, *(end.end() for end in itertools.islice(LINE_END.finditer(data), line))]
    return ends[line] if line < len(ends) else len(data)


def _runs_away(quoted: re.Match[bytes]) -> bool:
    """Whether a stray quote has been closed by one that opens a value on a later line."""
    return bool(quoted[2] and LINE_END.search(quoted[0]))


def _binary(fields: list[str]) -> Any:
    """Fields as an Arrow array, built by hand because `pa.array` would import pandas."""
    raw = [field.strip(" ").encode(errors="surrogateescape") for field in fields]
    offsets = np.cumsum([0, *map(len, raw)], dtype=np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(raw))]
    return pa.Array.from_buffers(pa.binary(), len(raw), buffers)
