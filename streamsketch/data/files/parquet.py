"""Parquet, a row group at a time."""

import base64
import functools
import itertools
import json
from collections import Counter
from collections.abc import Generator, Iterator
from contextlib import contextmanager, suppress
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from streamsketch.data.files import periods
from streamsketch.data.files.bytes import Bytes
from streamsketch.data.files.file import File, Stretch
from streamsketch.data.files.profiles import LONGEST_CELL, SAMPLE_ROWS
from streamsketch.data.options import ReadOptions
from streamsketch.data.source import DeclaredLevels
from streamsketch.data.tables import ordered_levels
from streamsketch.errors import Place
from streamsketch.values import arrow

BATCH_CELLS = 1 << 19
# What stands for the first rows of a column whose type or size says enough.
_WORDS = ["text"]
_TIMES: dict[Any, list[str]] = {
    "date": ["1970-01-01"],
    "time": ["1970-01-01 00:00"],
    "utc": ["1970-01-01 00:00Z"],
    "duration": ["00:00:00"],
}


class Parquet(File):
    def __init__(self, stream: Bytes, options: ReadOptions, usual: ReadOptions) -> None:
        super().__init__(stream, options, usual)
        self.verbatim = not options.trim
        with self._open() as file:
            schema, metadata = file.schema_arrow, file.metadata
            self._names = schema.names
            self.check_width(len(self._names))
            counts = (metadata.row_group(k).num_rows for k in range(file.num_row_groups))
            self._first_rows = [0, *itertools.accumulate(counts)]
            leaves = {leaf.path: (k, leaf) for k, leaf in enumerate(file.schema)}
        self._periods = {f.name: every for f in schema if (every := _period_frequency(f))}
        self._intervals = {n for n, (_, c) in leaves.items() if c.converted_type == "INTERVAL"}
        texts = {n: k for n, (k, leaf) in leaves.items() if "BYTE_ARRAY" in leaf.physical_type}
        repeats = Counter(self._names)
        long = {name for name, k in texts.items() if _is_long(metadata, k)}
        # As dictionaries, so that a long value that many rows have is held only once.
        with self._open(metadata=metadata, read_dictionary=list(texts)) as file:
            sample = (
                _WORDS if f.name in long or repeats[f.name] > 1 else self._sample(file, f)
                for f in schema
            )
            # pandas stores an index that has no name as a column, which is no feature.
            names = ["" if name.startswith("__index_level_") else name for name in self._names]
            self.describe(names, sample)
        index, coded = _declared(metadata.metadata or {})
        for j, field in enumerate(schema):
            if field.name in coded or pa.types.is_dictionary(field.type):
                self.categories.add(j)
            elif field.type in (pa.string(), pa.large_string(), pa.string_view()):
                self.texts.add(j)
            if field.name in index:
                self.by_name_only.add(j)

    @contextmanager
    def _open(self, **settings: Any) -> Iterator[Any]:
        with self.stream.random_access() as where:
            # Buffered, so that memory does not grow with the size of a row group. In nanoseconds,
            # Spark's timestamps would wrap around after the year 2262.
            yield pq.ParquetFile(
                where,
                buffer_size=1 << 18,
                pre_buffer=False,
                page_checksum_verification=True,
                coerce_int96_timestamp_unit="us",
                **settings,
            )

    def _sample(self, file: Any, field: Any) -> list[Any]:
        kind = getattr(field.type, "storage_type", field.type)
        if field.name in self._periods:
            return _TIMES["time"]
        if pa.types.is_temporal(kind) or field.name in self._intervals:
            return _TIMES[arrow.type_of(kind) if pa.types.is_temporal(kind) else "duration"]
        if pa.types.is_nested(kind):
            return _WORDS
        found: list[Any] = []
        for group in range(file.num_row_groups):
            batches = file.iter_batches(SAMPLE_ROWS - len(found), [group], [field.name], False)
            for rows in itertools.islice(batches, 1):
                found += _cells(rows[field.name])
            if len(found) >= SAMPLE_ROWS:
                break
        return found

    def declared_levels(self, j: int) -> DeclaredLevels | None:
        if j not in self.categories or j >= len(self._names):  # the latter is from the file's path
            return None
        with self._open() as file:
            rows = next(file.iter_batches(1, columns=[self._names[j]], use_threads=False), None)
            leaves = [leaf.path for leaf in file.schema]
            if rows is None or self._names[j] not in leaves:
                return None
            # Without a page of its own, Arrow makes the dictionary up from the rows as they come.
            chunk = file.metadata.row_group(0).column(leaves.index(self._names[j]))
            return ordered_levels(rows.column(0)) if chunk.has_dictionary_page else None

    def stretches(
        self, wanted: dict[int, bool], start: int, stop: int | None
    ) -> Generator[Stretch, None, None]:
        names, size = [self._names[j] for j in wanted], max(BATCH_CELLS // len(wanted), 256)
        with self._open() as file:
            for group in range(start, file.num_row_groups if stop is None else stop):
                first, before = self._first_rows[group], 0
                for rows in file.iter_batches(size, [group], names, use_threads=False):
                    columns = {j: self._column(rows, j, wanted[j]) for j in wanted}
                    locate = functools.partial(self._locate, first + before)
                    done = self._offset(first + before + len(rows))
                    yield Stretch(columns, locate, group, before, done)
                    before += len(rows)
        self.stream.close()

    def _column(self, rows: Any, j: int, as_numbers: bool) -> Any:
        name = self._names[j]
        column = rows[name]
        if name in self._intervals:
            return periods.intervals(column)
        if name not in self._periods:
            return column
        ordinals, frequency = getattr(column, "storage", column), self._periods[name]
        if as_numbers:  # as a sketch may have them already
            self.warn("holds periods, which are read as their count since 1970", column=name)
            return ordinals
        if (starts := periods.period_starts(ordinals, frequency)) is None:
            cause = f"holds periods of the frequency {frequency[:20]!r}"
            raise self.error(cause, "store them as timestamps", name)
        return arrow.periods(starts, ordinals)

    def _locate(self, first: int, row: int) -> Place:
        return Place.in_file(self.name, first + row + 1, "row")

    def _offset(self, row: int) -> int:
        return self.size * row // max(self._first_rows[-1], 1)

    def cuts(self, step: int) -> list[tuple[int, int]]:
        starts = self._first_rows[1:-1] if self.stream.plain else []
        return [(group, self._offset(row)) for group, row in enumerate(starts, 1)]


def _is_long(metadata: Any, leaf: int) -> bool:
    """Whether a column's first values are on average too long to be numbers."""
    if not metadata.num_row_groups:
        return False
    chunk = metadata.row_group(0).column(leaf)
    return chunk.total_uncompressed_size > LONGEST_CELL * max(chunk.num_values, SAMPLE_ROWS)


def _cells(column: Any) -> list[Any]:
    if pa.types.is_dictionary(column.type):
        codes = column.indices.to_pylist()
        used = sorted({*codes} - {None})
        places = pa.Array.from_buffers(
            pa.int64(), len(used), [None, pa.py_buffer(np.array(used, np.int64))]
        )
        levels = dict(zip(used, _cells(column.dictionary.take(places)), strict=True))
        return [levels.get(code) for code in codes]
    column = arrow.plain(column)
    if isinstance(column, list):
        return column
    if column.type == pa.float16():
        column = column.cast(pa.float64())
    return (column.view(pa.binary()) if column.type == pa.string() else column).to_pylist()


def _declared(metadata: dict[bytes, bytes]) -> tuple[set[str], set[str]]:
    """The columns that were the index of the frame that was written, and its categorical ones."""
    index, coded = set(), set()
    # These are notes of the writer's, and the table is whole without them.
    with suppress(ValueError, LookupError, TypeError, RecursionError):
        frame = json.loads(metadata[b"pandas"])
        index = {name for name in frame["index_columns"] if isinstance(name, str)}
        categorical = (c for c in frame["columns"] if c["pandas_type"] == "categorical")
        coded = {c.get("field_name", c["name"]) for c in categorical}
    with suppress(ValueError, LookupError, OSError, pa.ArrowException):
        written = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(metadata[b"ARROW:schema"])))
        coded |= {field.name for field in written if pa.types.is_dictionary(field.type)}
    return index, coded


def _period_frequency(field: Any) -> str | None:
    """Arrow knows pandas' type of periods only in a process where pandas has registered it."""
    if getattr(field.type, "extension_name", None) == "pandas.period":
        return field.type.freq
    notes = field.metadata or {}
    if notes.get(b"ARROW:extension:name") == b"pandas.period" and field.type == pa.int64():
        with suppress(ValueError, LookupError, TypeError):
            return str(json.loads(notes[b"ARROW:extension:metadata"])["freq"])
        return "?"
    return None
