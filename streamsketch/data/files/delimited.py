"""CSV and TSV. Each chunk goes to the fastest parser that can be trusted with it."""

import itertools
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

import numpy as np
import pyarrow as pa
from pyarrow import csv

from streamsketch.data import cells
from streamsketch.data.files import layout
from streamsketch.data.files.bytes import Bytes
from streamsketch.data.files.lines import LINE_END, Chunk, TextFile, count_lines, last_line_end
from streamsketch.data.files.profiles import SAMPLE_ROWS
from streamsketch.data.names import column_names, matches, shown
from streamsketch.data.options import ReadOptions
from streamsketch.errors import SketchValueError

_TOTALS = re.compile(rb"(?i)(grand )?totals?:?|sum:?|summe:?|gesamt:?")


class Delimited(TextFile):
    def __init__(self, stream: Bytes, options: ReadOptions, head: bytes) -> None:
        super().__init__(stream, options)
        text = head.decode(errors="surrogateescape").removeprefix("\ufeff")
        self.delimiter = layout.find_delimiter(text, options)
        found = layout.split_records(text, self.delimiter)
        records = list(itertools.islice(found, SAMPLE_ROWS + (options.header_line or 0)))
        if records and records[0][2][0].lower().startswith("sep=") and not options.header_line:
            del records[0]
        if not records:
            raise SketchValueError(f"{self.name} is empty")
        if options.header_line == 0:
            top, above, names = -1, records[0][0], list(column_names(len(records[0][2])))
        else:
            top = layout.find_header(records, self.name, options)
            _, above, names = records[top]
        ends = [0, *(end.end() for end in itertools.islice(LINE_END.finditer(head), above))]
        self.first_byte = ends[above] if above < len(ends) else len(head)
        self.first_byte = self.first_byte or 3 * head.startswith(b"\xef\xbb\xbf")
        self.first_line = above + 1
        self._near = [fields for _, _, fields in records[: top + 3]][-10:]
        self._near_lines = [line + 1 for line, _, _ in records[: top + 3]][-10:]
        body = records[top + 1 :]
        self.splittable = all(stop == start + 1 for start, stop, _ in body)
        rows = [fields for _, _, fields in body]
        sample = [[row[j] for row in rows if j < len(row)] for j in range(len(names))]
        self.describe(names, sample, self.delimiter)
        # A delimiter at the end of each line adds a column with no name and no values.
        self._needed = max((j + 1 for j, name in enumerate(self.header) if name), default=1)
        self._width = max(self._needed, Counter(map(len, rows or [names])).most_common(1)[0][0])

    def hint(self, name: str) -> str:
        for line, fields in zip(self._near_lines, self._near, strict=True):
            if matches(fields, name):
                return f"line {line} has that name; if it is the header, use {{header_line:{line}}}"
        return "if the line has several, use {delimiter}" if len(self.header) == 1 else ""

    def whole_records(self, data: bytes, final: bool) -> tuple[int, bool]:
        end, _ = super().whole_records(data, final)
        if b'"' not in data:
            return end, True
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
        surplus = range(len(self.header), self._width)
        types = {names[j]: pa.binary() for j in [*wanted, *surplus]}
        types |= {names[j]: pa.float64() for j in typed}
        try:
            table = csv.read_csv(
                pa.BufferReader(chunk.data),
                csv.ReadOptions(
                    column_names=names, use_threads=False, block_size=len(chunk.data) + 1
                ),
                csv.ParseOptions(delimiter=self.delimiter, newlines_in_values=b'"' in chunk.data),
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
        blank = b"[%b]++(?![^\r\n])" % re.escape(f'{self.delimiter}{layout.PADDING}"'.encode())
        starts = [b"\n", b"\r"] if b"\r" in chunk.data else [b"\n"]
        return bool(re.match(blank, chunk.data)) or any(
            re.search(start + blank, chunk.data) for start in starts
        )

    def records(self, chunk: Chunk) -> Iterator[tuple[int, Any]]:
        for quoted in () if chunk.regular else self._quoted(chunk.data):
            if _runs_away(quoted):
                where = chunk.place(count_lines(chunk.data[: quoted.start()]))
                raise SketchValueError(f"{where}: a quotation mark is never closed")
        text, width = chunk.data.decode(errors="surrogateescape"), len(self.header)
        for line, _, fields in layout.split_records(text, self.delimiter):
            if len(fields) < self._needed or "".join(fields[width:]).strip(layout.PADDING):
                raise SketchValueError(
                    f"{chunk.place(line)}: expected {self._needed} fields, as in the header, but "
                    f"found {len(fields)} in {shown(self.delimiter.join(fields))}; correct "
                    "the line, or use --delimiter or --header-line if the header is misread"
                )
            yield line, fields

    def ends_in_totals(self, chunk: Chunk) -> bool:
        padding = f'{self.delimiter}{layout.PADDING}"\r\n'.encode()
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
        return bool(_TOTALS.fullmatch(label)) and not re.search(again, data[:start])


def _runs_away(quoted: re.Match[bytes]) -> bool:
    """Whether a stray quote has been closed by one that opens a value on a later line."""
    return bool(quoted[2] and LINE_END.search(quoted[0]))


def _binary(fields: list[str]) -> Any:
    """Fields as an Arrow array, built by hand because `pa.array` would import pandas."""
    raw = [field.strip(" ").encode(errors="surrogateescape") for field in fields]
    offsets = np.cumsum([0, *map(len, raw)], dtype=np.int32)
    buffers = [None, pa.py_buffer(offsets), pa.py_buffer(b"".join(raw))]
    return pa.Array.from_buffers(pa.binary(), len(raw), buffers)
