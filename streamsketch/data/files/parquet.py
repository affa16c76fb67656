"""Parquet, a row group at a time."""

import functools
import itertools
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from streamsketch.data import columns as typed
from streamsketch.data.files.bytes import Bytes, spooled
from streamsketch.data.files.file import File, Stretch
from streamsketch.data.files.profiles import SAMPLE_ROWS
from streamsketch.data.options import ReadOptions
from streamsketch.errors import Place

BATCH_CELLS = 1 << 19


class Parquet(File):
    def __init__(self, stream: Bytes, options: ReadOptions) -> None:
        super().__init__(stream, options)
        self._copy: tuple[ExitStack, Any] | None = None
        if not stream.stamp:
            with stream.open() as (content, _):
                held = ExitStack()
                self._copy = held, held.enter_context(spooled(content))
        with self._open() as file:
            self._names, types = file.schema_arrow.names, file.schema_arrow.types
            groups = range(file.num_row_groups)
            counts = (file.metadata.row_group(group).num_rows for group in groups)
            self._first_rows = [0, *itertools.accumulate(counts)]
            first = next(file.iter_batches(SAMPLE_ROWS, use_threads=False), None)
        sample = [_sample(column) for column in first.columns] if first else [[]] * len(self._names)
        # pandas stores an index that has no name as a column, which is no feature.
        names = ["" if name.startswith("__index_level_") else name for name in self._names]
        self.describe(names, sample)
        self.styles = [replace(style, verbatim=not options.trim) for style in self.styles]
        coded = zip(self.header, map(pa.types.is_dictionary, types), strict=True)
        self.categories = [name for name, is_coded in coded if is_coded]

    @contextmanager
    def _open(self) -> Iterator[Any]:
        with ExitStack() as stack:
            if self._copy:
                stack.enter_context(self.stream.explained())
                where = self._copy[1]
            else:
                content, _ = stack.enter_context(self.stream.open())
                plain = self.stream.plain
                where = stack.enter_context(
                    pa.OSFile(self.stream.path) if plain else spooled(content)
                )
            # Buffered, so that memory does not grow with the size of a row group.
            yield pq.ParquetFile(where, buffer_size=1 << 18, pre_buffer=False)

    def stretches(
        self, wanted: dict[int, bool], start: int, stop: int | None
    ) -> Generator[Stretch, None, None]:
        names, size = [self._names[j] for j in wanted], max(BATCH_CELLS // len(wanted), 256)
        with self._open() as file:
            for group in range(start, file.num_row_groups if stop is None else stop):
                first, before = self._first_rows[group], 0
                for rows in file.iter_batches(size, [group], names, use_threads=False):
                    columns = {j: rows[self._names[j]] for j in wanted}
                    locate = functools.partial(self._locate, first + before)
                    done = self._offset(first + before + len(rows))
                    yield Stretch(columns, locate, group, before, done)
                    before += len(rows)
        if self._copy:
            self._copy[0].close()
            self._copy = None

    def _locate(self, first: int, row: int) -> Place:
        return Place.in_file(self.name, first + row + 1, "row")

    def _offset(self, row: int) -> int:
        return self.size * row // max(self._first_rows[-1], 1)

    def cuts(self, step: int) -> list[tuple[int, int]]:
        starts = self._first_rows[1:-1] if self.stream.plain else []
        return [(group, self._offset(row)) for group, row in enumerate(starts, 1)]


def _sample(column: Any) -> list[Any]:
    if pa.types.is_nested(column.type):
        return ["text"]
    column = typed.plain(column)
    if typed.form(column) == "times":
        return ["1970-01-01"]
    if isinstance(column, list):
        return column
    return (column.view(pa.binary()) if column.type == pa.string() else column).to_pylist()
