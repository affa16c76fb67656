"""JSON Lines: one object on each line. The keys of the first objects are the columns."""

import itertools
import json
from collections.abc import Iterator
from typing import Any

import pyarrow as pa
import pyarrow.json

from streamsketch.data.files.bytes import Bytes
from streamsketch.data.files.lines import Chunk, TextFile
from streamsketch.data.files.profiles import SAMPLE_ROWS
from streamsketch.data.names import shown
from streamsketch.data.options import ReadOptions
from streamsketch.errors import Place, SketchValueError

_TYPES = {bool: pa.bool_(), int: pa.int64(), float: pa.float64(), str: pa.string()}


class JsonLines(TextFile):
    def __init__(self, stream: Bytes, options: ReadOptions, head: bytes) -> None:
        super().__init__(stream, options)
        self.first_byte = 3 * head.startswith(b"\xef\xbb\xbf")
        chunk = Chunk(head, 0, lambda line: Place.in_file(self.name, line + 1), False, True)
        rows = [row for _, row in itertools.islice(self.records(chunk), SAMPLE_ROWS)]
        self._keys = list(dict.fromkeys(key for row in rows for key in row))
        if not self._keys:
            raise SketchValueError(f"{self.name} is empty")
        sample = [[row.get(key) for row in rows] for key in self._keys]
        self._types = [{type(cell) for cell in column if cell is not None} for column in sample]
        self.describe(self._keys, sample)

    def parse(self, chunk: Chunk, wanted: dict[int, bool]) -> dict[int, Any]:
        if columns := self._by_arrow(chunk, wanted):
            return columns
        rows = [row for _, row in self.records(chunk)]
        return {j: [row.get(self._keys[j]) for row in rows] for j in wanted}

    def _by_arrow(self, chunk: Chunk, wanted: dict[int, bool]) -> dict[int, Any] | None:
        fields = []
        for j, numeric in wanted.items():
            types = {float} if numeric and self._types[j] <= {int, float} else self._types[j]
            if len(types) != 1 or not types <= _TYPES.keys() or j in self._legacy:
                return None
            # A key that is read as a float would lose digits above 2**53.
            if (types == {float} and not numeric) or j in self._unreadable:
                return None
            fields.append((self._keys[j], _TYPES[next(iter(types))]))
        # Arrow takes any run of JSON values, whatever the lines are.
        lines = chunk.lines + (not chunk.data.endswith(b"\n"))
        if chunk.data.count(b"\n{") + chunk.data.startswith(b"{") != lines:
            return None
        try:
            table = pa.json.read_json(
                pa.BufferReader(chunk.data),
                pa.json.ReadOptions(use_threads=False, block_size=len(chunk.data) + 1),
                pa.json.ParseOptions(pa.schema(fields), unexpected_field_behavior="ignore"),
            )
        except pa.ArrowInvalid:
            return None
        columns = {j: table[self._keys[j]].combine_chunks() for j in wanted}
        return columns if len(table) == lines else None

    def records(self, chunk: Chunk) -> Iterator[tuple[int, Any]]:
        for line, data in enumerate(chunk.data.splitlines()):
            text = data.decode(errors="surrogateescape").lstrip("\ufeff").strip()
            if not text:
                continue
            try:
                row, cause = json.loads(text, strict=False), "another kind of value"
            except (ValueError, RecursionError) as error:
                row, cause = None, str(getattr(error, "msg", "too large to parse")).lower()
            if not isinstance(row, dict):
                if text.startswith("["):
                    cause = "an array; jq -c '.[]' converts one"
                raise SketchValueError(
                    f"{chunk.place(line)}: expected one JSON object on each line, "
                    f"but found {shown(text)} ({cause})"
                )
            yield line, row
