"""Feather, which is Arrow's own file format, a record batch at a time."""

from collections.abc import Generator, Iterator
from contextlib import contextmanager
from typing import Any

import pyarrow as pa

from streamsketch.data.files.bytes import Bytes
from streamsketch.data.files.columnar import Columnar
from streamsketch.data.files.file import Stretch
from streamsketch.data.files.profiles import SAMPLE_ROWS
from streamsketch.data.options import ReadOptions
from streamsketch.data.source import DeclaredLevels
from streamsketch.data.tables import ordered_levels


class Feather(Columnar):
    def __init__(self, stream: Bytes, options: ReadOptions, usual: ReadOptions) -> None:
        super().__init__(stream, options, usual)
        with self._open() as file:
            schema, self._batches = file.schema, file.num_record_batches
        with self._open([0] if schema else None) as file:
            self.lay_out(schema, (len(file.get_batch(k)) for k in range(self._batches)))
        with self._open() as file:
            head, batches = list[Any](), (_batch(file, k) for k in range(self._batches))
            while sum(map(len, head)) < SAMPLE_ROWS and (rows := next(batches, None)) is not None:
                head.append(rows)
            self.look_at(head, schema.metadata or {})

    @contextmanager
    def _open(self, columns: list[int] | None = None) -> Iterator[Any]:
        with self.stream.random_access() as where:
            options = pa.ipc.IpcReadOptions(included_fields=columns, use_threads=False)
            yield pa.ipc.open_file(where, options=options)

    def first_parts(self, file: Any, name: str) -> Iterator[Any]:
        return (rows[name] for rows in file)

    def declared_levels(self, j: int) -> DeclaredLevels | None:
        if j not in self.categories or j >= len(self._names) or not self._batches:
            return None
        with self._open([j]) as file:
            return ordered_levels(_batch(file, 0).column(0))

    def stretches(
        self, wanted: dict[int, bool], start: int, stop: int | None
    ) -> Generator[Stretch, None, None]:
        size = self.batch_rows(wanted)
        with self._open(sorted(wanted)) as file:
            for group in range(start, self._batches if stop is None else stop):
                rows = _batch(file, group)
                parts = (rows.slice(top, size) for top in range(0, len(rows), size))
                yield from self.stretches_of(group, parts, wanted)
        self.stream.close()


def _batch(file: Any, number: int) -> Any:
    """Arrow takes the offsets in such a file on trust, and damaged ones would be read beyond."""
    rows = file.get_batch(number)
    rows.validate(full=True)
    return rows
