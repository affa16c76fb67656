"""Sources that come a table at a time: functions, iterators, streams, lazy frames and cursors."""

import itertools
import sys
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from typing import TYPE_CHECKING, Any

import numpy as np

from streamsketch.data.arrays import in_another_order
from streamsketch.data.block import Block
from streamsketch.data.names import listed
from streamsketch.data.schema import Schema
from streamsketch.data.source import DeclaredLevels, Source, block_rows
from streamsketch.data.tables import Frame, InMemory, Matrix, is_frame, records_as_columns
from streamsketch.errors import SketchTypeError, SketchValueError, warn
from streamsketch.values.types import Form

if TYPE_CHECKING:
    from streamsketch.values.column import Column

AGAIN = "give a function that returns a fresh iterator of blocks each time it is called"
# Rows of Python objects are gathered up to either limit.
_RECORDS = 1 << 13
_RECORD_BYTES = 1 << 24
_FETCHED = 1 << 7
# Starts a pass, of which only the named columns are wanted. Closing it frees what it has opened.
Opener = Callable[[Sequence[str]], Generator[Any, None, None]]


class Stream(Source):
    """Tables with the same columns. `head` shows what those are, or else the first table does."""

    def __init__(self, opener: Opener, rereadable: bool, head: Any = None) -> None:
        self._opener, self.rereadable, self._spent = opener, rereadable, False
        self._open: list[Generator[Any, None, None]] = []  # shared with renamed copies
        self._begun: Iterator[InMemory] | None = None
        if head is None:
            tables = self._start(())
            head = Frame({})
            for head in tables:
                if head.count:
                    break
            self._begun = itertools.chain([head], tables)
        self._head = head if isinstance(head, InMemory) else Frame(head)
        self._header = self._head.columns
        self.columns, self.labels, self.named = self._header, self._head.labels, self._head.named

    def _start(self, wanted: Sequence[str]) -> Iterator[InMemory]:
        self.close()
        self._open.append(_tables(self._opener(wanted)))
        return self._open[0]

    def close(self) -> None:
        while self._open:
            self._open.pop().close()

    def form(self, name: str) -> Form:
        return self._head.form(self._header[self.position(name)])

    def example(self, name: str, with_values: bool = False) -> "Column":
        name, head = self._header[self.position(name)], self._head
        if with_values and not self._begun and not head.count:
            head = next((table for table in self._start([name]) if table.count), head)
            self.close()
        return head.example(name, with_values)

    def declared_levels(self, name: str) -> DeclaredLevels | None:
        return self._head.declared_levels(self._header[self.position(name)])

    def read(self, schema: Schema, start: Any = None) -> Iterator[Block]:
        known = set(self.columns)
        for table in self.tables(schema.columns):
            if table.of_records and (late := [name for name in table.columns if name not in known]):
                warn(f"the first dicts do not have {listed(late)}, so that is no column")
                known.update(late)
            yield from table.read(schema)

    def tables(self, wanted: Sequence[str]) -> Iterator[InMemory]:
        if self._spent and not self.rereadable:
            raise SketchValueError(f"the source can be read only once; {AGAIN}")
        tables = self._begun or self._start((self.named and wanted) or self._header)
        self._begun, self._spent, done = None, True, self.first_row
        for table in tables:
            if table.count:
                table = self._matched(table)
                table.first_row, done = done, done + table.count
                yield table

    def _matched(self, table: InMemory) -> InMemory:
        if self.named and not table.named:
            raise SketchTypeError(
                "the source's first block is a data frame, but a later one is not"
            )
        if not self.named and len(table.columns) != len(self.columns):
            raise SketchValueError(
                f"a block has {len(table.columns)} columns, but the first had {len(self.columns)}"
            )
        if not self.named and in_another_order(table.labels, self.labels):
            places = {label: j for j, label in enumerate(self.labels)}
            return table.renamed([self.columns[places[label]] for label in table.labels])
        return table if self.named else table.renamed(self.columns)


def _tables(items: Generator[Any, None, None]) -> Generator[InMemory, None, None]:
    """Each item as a table, except that dicts of single values are gathered into tables."""
    with closing(items):
        for item in items:
            if is_record(item):
                yield from _of_records(itertools.chain([item], items))
            elif is_frame(item) or isinstance(item, Mapping):
                yield Frame(item)
            else:
                yield Matrix(item, "a block of the source")


def is_record(item: Any) -> bool:
    """Whether this is a dict for one row, as against a dict of columns."""
    return isinstance(item, Mapping) and not all(
        np.iterable(v) and not isinstance(v, str | bytes | Mapping) for v in item.values()
    )


def _gathered(rows: Iterator[Any]) -> Iterator[list[Any]]:
    """Dicts or tuples in lists, which are short if the first of them holds large values."""
    for first in rows:
        nbytes = sum(map(sys.getsizeof, first.values() if isinstance(first, Mapping) else first))
        yield [first, *itertools.islice(rows, min(_RECORDS - 1, _RECORD_BYTES // (nbytes + 1)))]


def _of_records(records: Iterator[Any]) -> Iterator[InMemory]:
    known: list[Any] = []
    # Copies, since a generator may refill the dict that it has yielded.
    copies = (dict(record) if isinstance(record, Mapping) else record for record in records)
    for some in _gathered(copies):
        table = records_as_columns(some, known)
        known = list(table)
        yield Frame(table, of_records=True)


def of_function(function: Callable[[], Any]) -> Stream:
    latest = None

    def opener(wanted: Sequence[str]) -> Generator[Any, None, None]:
        nonlocal latest
        found = function()
        if is_cursor(found):
            yield from _from_cursor(found)
            return
        if is_frame(found) or hasattr(type(found), "collect") or isinstance(found, np.ndarray):
            raise _not_blocks(found, "; pass that itself")
        if found is latest and isinstance(found, Iterator):
            raise SketchValueError(f"the function returned a one-shot iterator again; {AGAIN}")
        latest = found
        if hasattr(found, "read_next_batch"):
            with closing(found):
                yield from _batches(found)
        elif hasattr(type(found), "__arrow_c_stream__"):
            yield from _batches(found)
        elif np.iterable(found) and not hasattr(found, "shape"):
            yield from found
        else:
            raise _not_blocks(found)

    return Stream(opener, True)


def _not_blocks(found: Any, hint: str = "") -> SketchTypeError:
    kind = type(found).__name__
    return SketchTypeError(f"the function must return an iterator of blocks, not {kind}{hint}")


def of_iterable(items: Iterable[Any]) -> Stream:
    # Not "yield from", which would close the caller's own generator.
    return Stream(lambda wanted: (item for item in items), not isinstance(items, Iterator))


def is_cursor(data: Any) -> bool:
    return hasattr(data, "fetchmany") and not hasattr(type(data), "__arrow_c_stream__")


def of_cursor(cursor: Any) -> Stream:
    return Stream(lambda wanted: _from_cursor(cursor), False)


def _from_cursor(cursor: Any) -> Generator[Any, None, None]:
    """The rows that are left in a DB-API cursor, or in a result of SQLAlchemy's."""
    names = _cursor_columns(cursor)
    yield _Columns(names, [[] for _ in names])
    fetched = itertools.takewhile(len, map(cursor.fetchmany, itertools.repeat(_FETCHED)))
    for rows in _gathered(itertools.chain.from_iterable(fetched)):
        values = [row.values() for row in rows] if isinstance(rows[0], Mapping) else rows
        yield _Columns(names, list(map(list, zip(*values, strict=True))))


def _cursor_columns(cursor: Any) -> list[str]:
    if hasattr(type(cursor), "keys"):
        return list(cursor.keys())
    if not cursor.description:  # some drivers describe a server-side cursor only after a fetch
        with suppress(Exception):
            cursor.fetchmany(0)
    if not cursor.description:
        raise SketchValueError("the cursor has no result; execute a query first")
    return [column[0] for column in cursor.description]


class _Columns(dict[Any, Any]):
    """Columns by name, in which a name that is repeated, as after a join, stays ambiguous."""

    def __init__(self, names: Sequence[str], columns: Sequence[Any]) -> None:
        keys = [name if names.count(name) == 1 else _Repeated(name) for name in names]
        super().__init__(zip(keys, columns, strict=True))


class _Repeated(str):
    __hash__ = object.__hash__

    def __eq__(self, other: object) -> bool:
        return self is other


def of_lazy_frame(frame: Any) -> Stream:
    if not hasattr(frame, "collect_batches"):
        raise SketchTypeError("a lazy frame needs Polars 1.34 or later; or collect it first")
    head = frame.clear().collect()

    def opener(wanted: Sequence[str]) -> Generator[Any, None, None]:
        import polars as pl

        # By position, since Polars takes names like "*" and "^a$" for patterns.
        chosen = frame.select(pl.nth([head.columns.index(name) for name in wanted]))
        yield from chosen.collect_batches(chunk_size=block_rows(len(wanted)))

    return Stream(opener, True, head)


def of_dataset(dataset: Any) -> Stream:
    def opener(wanted: Sequence[str]) -> Generator[Any, None, None]:
        from streamsketch.data.datasets import batches

        yield from batches(dataset, list(wanted), block_rows(len(wanted)))

    return Stream(opener, True, dataset.schema.empty_table())


def of_arrow_stream(data: Any) -> Stream:
    """An Arrow reader is used up by a pass. Any other exporter of streams is asked anew."""
    if type(data).__name__ == "DuckDBPyRelation" or "duckdb" in type(data).__module__:
        return _of_relation(data)
    is_reader = isinstance(data, Iterator) or hasattr(data, "read_next_batch")
    return Stream(lambda wanted: _batches(data), not is_reader)


def _of_relation(relation: Any) -> Stream:
    import pyarrow as pa

    names = list(relation.columns)

    def opener(wanted: Sequence[str]) -> Generator[Any, None, None]:
        # By position, so that no name needs quoting.
        chosen = relation.select(", ".join(f"#{names.index(name) + 1}" for name in wanted))
        with closing(_batches(chosen)) as batches:
            yield from (batch.rename_columns(list(wanted)) for batch in batches)

    # In Arrow, DuckDB renames a column that differs from another in case alone.
    return Stream(opener, True, pa.table(relation.limit(0)).rename_columns(names))


def _batches(exporter: Any) -> Generator[Any, None, None]:
    import pyarrow as pa

    with closing(pa.RecordBatchReader.from_stream(exporter)) as reader:
        yield reader.schema.empty_table()
        yield from reader
