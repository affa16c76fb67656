"""JSON Lines: one object on each line. The keys of the first objects are the columns.

A key that comes later is a column too if it is asked for by name.
"""

import difflib
import itertools
import json
import re
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.json

from streamsketch.data.files.bytes import Bytes
from streamsketch.data.files.file import Stretch
from streamsketch.data.files.lines import Chunk, TextFile, count_lines
from streamsketch.data.files.profiles import LONGEST_CELL, SAMPLE_ROWS
from streamsketch.data.names import listed_columns, matches, shown
from streamsketch.data.options import ReadOptions
from streamsketch.errors import Place, SketchValueError, SketchWarning

_TYPES = {bool: pa.bool_(), int: pa.int64(), float: pa.float64(), str: pa.string()}
_STRING = r'"(?:[^"\\]|\\.)*"'
_BY_NAME = "name such keys in {features} to use them, or in {exclude}"
_MOST_NAMED = 100
_MOST_COUNTED = 3  # to count more keys takes longer than `_has_only`
_SLIP = 0.8  # a name that is this like a column's is taken for a slip of the pen
_SKIPPED_DEPTH = 4  # values nested deeper are left to the careful parser


class JsonLines(TextFile):
    def __init__(
        self, stream: Bytes, options: ReadOptions, usual: ReadOptions, head: bytes, is_whole: bool
    ) -> None:
        super().__init__(stream, options, usual)
        self.first_byte = 3 * head.startswith(b"\xef\xbb\xbf")
        self._keys: dict[int, str] = {}
        self._types: dict[int, set[type]] = {}
        self._late: dict[str, list[Any]] = {}  # the first values of keys that are not columns yet
        self._awaited: set[int] = set()  # the keys asked of a pipe that has not shown them yet
        self._named: list[str] = []  # the late keys that a warning has named
        self._head = None if stream.stamp else head
        chunk = self._as_chunk(head)
        first = self._values(itertools.islice(self.records(chunk), SAMPLE_ROWS))
        if not first:
            raise self.error("has no keys in its first lines")
        self._add_keys(first)
        self._searched = is_whole and chunk.lines < SAMPLE_ROWS

    def _as_chunk(self, head: bytes) -> Chunk:
        def place(line: int) -> Place:
            return Place.in_file(self.name, line + 1)

        return Chunk(head, count_lines(head), place, False, True)

    def _values(self, records: Iterable[tuple[int, Any]]) -> dict[str, list[Any]]:
        """The first values of each key that is not a column."""
        found: dict[str, list[Any]] = {}
        known = set(self._keys.values())
        for _, row in records:
            self.check_width(max(len(row), len(found) + len(self._late)))
            for key, value in row.items():
                if key not in known and len(values := found.setdefault(key, [])) < SAMPLE_ROWS:
                    values.append(_shortened(value))
        return found

    def _add_keys(self, sample: dict[str, list[Any]]) -> None:
        for j, (key, values) in enumerate(sample.items(), len(self.header)):
            self._keys[j] = key
            self._types[j] = {type(cell) for cell in values if cell is not None}
        self.describe(list(sample), sample.values())

    def positions(self, name: str) -> list[int]:
        """A key that the first rows lack is searched for. A pipe is trusted to bring it.

        What reads as a level or as a list of columns is not worth a pass over the file.
        """
        is_level = "=" in name and any(name.startswith(f"{column}=") for column in self.header)
        if (found := super().positions(name)) or is_level or "," in name:
            return found
        self._search(name)
        late = list(self._late)
        if keys := [late[k] for k in matches(late, name)]:
            self._add_keys({key: self._late.pop(key) for key in keys})
        elif self._may_come(name):
            self._awaited.add(len(self.header))
            self._add_keys({name: []})
        found = super().positions(name)
        self.by_name_only.update(found)
        return found

    def find_all_columns(self) -> None:
        """Of a pipe, only the start can be searched."""
        self._search(None)
        late, self._late = self._late, {}
        if late:
            self._add_keys(late)
        self.by_name_only.difference_update(self._keys)

    def may_lack(self, name: str) -> None:
        self._awaited.difference_update(super().positions(name))

    def _search(self, name: str | None) -> None:
        """Gather the late keys, until `name` is among them."""
        if self._searched or self._has_late(name):
            return
        if self._head is not None:
            self._late = self._new_keys(self._as_chunk(self._head))
        else:
            with closing(self._chunks(self.first_byte, None)) as chunks:
                for chunk, _, _ in chunks:
                    self._late |= self._new_keys(chunk)
                    if self._has_late(name):
                        return
        self._searched = True

    def _has_late(self, name: str | None) -> bool:
        return name is not None and bool(matches(list(self._late), name))

    def _may_come(self, name: str) -> bool:
        """Whether a pipe has more to show, and `name` is no slip, number or level."""
        if self._head is None or name.isdigit() or "=" in name:
            return False
        has_more = len(self.stream.head(2 * len(self._head) + 1)) > len(self._head)
        return has_more and not difflib.get_close_matches(name, self.header, 1, _SLIP)

    def _new_keys(self, chunk: Chunk) -> dict[str, list[Any]]:
        known = [*self._keys.values(), *self._late]
        return {} if _has_only(known, chunk.data) else self._values(self.records(chunk))

    def doubts_about(self, chunk: Chunk, columns: dict[int, Any]) -> list[SketchWarning]:
        for j in self._awaited.intersection(columns):
            if any(cell is not None for cell in _as_list(columns[j])):
                self._awaited.discard(j)
        known = [*self._keys.values(), *self._named]
        if not self.watched or self._is_full(chunk, columns) or _has_only(known, chunk.data):
            return []
        new: dict[str, int] = {}
        ignored = set(known)
        for line, row in self.records(chunk):
            new |= {key: line for key in row if key not in ignored and key not in new}
        if not new:
            return []
        self._named = [*self._named, *new]
        self.watched = len(self._named) < _MOST_NAMED
        cause = f"left out {listed_columns(new)}, which the first rows lack"
        place, column = chunk.place(min(new.values())), next(iter(new))
        return [SketchWarning(cause, place=place, column=column, advice=_BY_NAME)]

    def _is_full(self, chunk: Chunk, columns: dict[int, Any]) -> bool:
        """Whether every line has all the known keys, and so no colon to spare for another."""
        unread = [key for j, key in self._keys.items() if j not in columns]
        colons = np.count_nonzero(np.frombuffer(chunk.data, np.uint8) == ord(":"))
        rows = len(next(iter(columns.values())))
        return (
            len(unread) <= _MOST_COUNTED
            and colons == rows * len(self._keys)
            and not any(isinstance(c, list) or c.null_count for c in columns.values())
            and all(chunk.data.count(json.dumps(key).encode() + b":") == rows for key in unread)
        )

    def stretches(
        self, wanted: dict[int, bool], start: int, stop: int | None
    ) -> Generator[Stretch, None, None]:
        yield from super().stretches(wanted, start, stop)
        for j in self._awaited.intersection(wanted):
            name, self.header[j] = self.header[j], ""
            raise self.lacks(name)

    def parse(self, chunk: Chunk, wanted: dict[int, bool]) -> dict[int, Any]:
        if columns := self._by_arrow(chunk, wanted):
            return columns
        keys = [self._keys[j] for j in wanted]
        rows = [[*map(row.get, keys)] for _, row in self.records(chunk)]
        return {j: [row[k] for row in rows] for k, j in enumerate(wanted)}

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
                advice = ""
                if re.search(r"[\udc80-\udcff]", text):  # in Shift JIS, half a letter may be "\"
                    cause, advice = "it is not UTF-8", "give its code page with {encoding}"
                elif text.startswith("["):
                    cause = "an array; jq -c '.[]' converts one"
                raise SketchValueError(
                    f"expected one JSON object on each line, but found {shown(text)} ({cause})",
                    place=chunk.place(line),
                    advice=advice,
                )
            yield line, row


def _shortened(value: Any) -> Any:
    """As much of a value as a sample needs."""
    if isinstance(value, dict | list):
        return type(value)()
    return value.strip()[:LONGEST_CELL] if isinstance(value, str) else value


def _as_list(column: Any) -> list[Any]:
    return column if isinstance(column, list) else column.to_pylist()


def _has_only(keys: list[str], data: bytes) -> bool:
    """Whether the objects in `data` surely have no other keys. It is far faster than parsing."""
    import pyarrow.compute as pc

    spellings = {json.dumps(key, ensure_ascii=escaped) for key in keys for escaped in (True, False)}
    raw = (spelling.encode(errors="replace") for spelling in spellings)
    known = "|".join("".join(f"\\x{byte:02x}" for byte in spelling) for spelling in raw)
    nested = _STRING
    for _ in range(_SKIPPED_DEPTH):
        nested = rf'{_STRING}|[{{\[](?:[^"{{}}\[\]]|{nested})*[}}\]]'
    pair = rf'\s*(?:{known})\s*:\s*(?:[^"{{}}\[\],]+|{nested})\s*,?'
    offsets = pa.py_buffer(np.array([0, len(data)], np.int32))
    text = pa.Array.from_buffers(pa.binary(), 1, [None, offsets, pa.py_buffer(data)])
    try:
        return pc.match_substring_regex(text, rf"^(?:\s*\{{(?:{pair})*\s*\}})*\s*$")[0].as_py()
    except pa.ArrowInvalid:  # too many keys for one pattern
        return False
