"""Parquet, a row group at a time."""

import itertools
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from typing import Any

import pyarrow.parquet as pq

from streamsketch.data import cores
from streamsketch.data.files.bytes import Bytes
from streamsketch.data.files.columnar import Columnar
from streamsketch.data.files.file import Stretch
from streamsketch.data.files.profiles import LONGEST_CELL, SAMPLE_ROWS
from streamsketch.data.options import ReadOptions
from streamsketch.data.source import DeclaredLevels
from streamsketch.data.tables import ordered_levels


class Parquet(Columnar):
    def __init__(self, stream: Bytes, options: ReadOptions, usual: ReadOptions) -> None:
        super().__init__(stream, options, usual)
        with self._open() as file:
            metadata, leaves = file.metadata, list(enumerate(file.schema))
            counts = (metadata.row_group(k).num_rows for k in range(file.num_row_groups))
            intervals = {leaf.path for _, leaf in leaves if leaf.converted_type == "INTERVAL"}
            self.lay_out(file.schema_arrow, counts, intervals)
        texts = {leaf.path: k for k, leaf in leaves if "BYTE_ARRAY" in leaf.physical_type}
        long = {name for name, k in texts.items() if _is_long(metadata, k)}
        # As dictionaries, so that a long value that many rows have is held only once.
        with self._open(metadata=metadata, read_dictionary=list(texts)) as file:
            self.look_at(file, metadata.metadata or {}, long)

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

    def first_parts(self, file: Any, name: str) -> Iterator[Any]:
        for group in range(file.num_row_groups):
            batches = file.iter_batches(SAMPLE_ROWS, [group], [name], False)
            yield from (rows[name] for rows in itertools.islice(batches, 1))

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
        names, size = [self._names[j] for j in wanted], self.batch_rows(wanted)
        with self._open() as file:
            batches = (
                (group, rows)
                for group in range(start, file.num_row_groups if stop is None else stop)
                for rows in file.iter_batches(size, [group], names, use_threads=False)
            )
            with closing(cores.read_ahead(batches)) as coming:
                for group, pairs in itertools.groupby(coming, lambda pair: pair[0]):
                    yield from self.stretches_of(group, (rows for _, rows in pairs), wanted)
        self.stream.close()


def _is_long(metadata: Any, leaf: int) -> bool:
    """Whether a column's first values are on average too long to be numbers."""
    if not metadata.num_row_groups:
        return False
    chunk = metadata.row_group(0).column(leaf)
    return chunk.total_uncompressed_size > LONGEST_CELL * max(chunk.num_values, SAMPLE_ROWS)
