"""Sources that come a table at a time: functions, iterators, streams, lazy frames and cursors."""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import closing, suppress
from typing import Any

import numpy as np

from streamsketch.data.block import Block
from streamsketch.data.names import listed
from streamsketch.data.schema import Schema
from streamsketch.data.source import Form, Source, block_rows
from streamsketch.data.tables import Frame, InMemory, Matrix, is_frame, records_as_columns
from streamsketch.errors import SketchTypeError, SketchValueError, warn

AGAIN = "give a function that returns a fresh iterator of blocks each time it is called"
_RECORDS = 1 << 13  # Python objects take ten times the room of numbers
# Starts a pass, of which only the named columns are wanted.
Opener = Callable[[Sequence[str]], Iterable[Any]]


class Stream(Source):
    """Tables with the same columns. `head` shows what those are, or else the first table does."""

    def __init__(self, opener: Opener, rereadable: bool, head: Any = None) -> None:
        self._opener, self.rereadable, self._spent = opener, rereadable, False
        self._begun: Iterator[InMemory] | None = None
        if head is None:
            tables = _tables(opener(()))
            head = Frame({})
            for head in tables:
                if head.count:
                    break
            self._begun = itertools.chain([head], tables)
        self._head = head if isinstance(head, InMemory) else Frame(head)
        self._header = self._head.columns
        self.columns, self.labels, self.named = self._header, self._head.labels, self._head.named

    def form(self, name: str) -> Form:
        return self._head.form(self._header[self.position(name)])

    def holds_times(self, name: str) -> bool:
        name = self._header[self.position(name)]
        if not self._head.count and self._head.form(name) == "text" and not self._begun:
            self._begun = _tables(self._opener(self._header))
            if first := next((table for table in self._begun if table.count), None):
                self._head, self._begun = first, itertools.chain([first], self._begun)
        return self._head.holds_times(name)

    def read(self, schema: Schema, start: Any = None) -> Iterator[Block]:
        if self._spent and not self.rereadable:
            raise SketchValueError(f"the source can be read only once; {AGAIN}")
        wanted = [*schema.kinds, *schema.ids, *filter(None, [schema.weights])]
        tables = self._begun or _tables(
            self._opener(list(dict.fromkeys(wanted)) if self.named and wanted else self._header)
        )
        self._begun, self._spent, done = None, True, 0
        for table in tables:
            if table.count:
                table = self._matched(table)
                table.first_row, done = done, done + table.count
                yield from table.read(schema)

    def _matched(self, table: InMemory) -> InMemory:
        if self.named and not table.named:
            raise SketchTypeError(
                "the source's first block is a data frame, but a later one is not"
            )
        if not self.named and len(table.columns) != len(self.columns):
            raise SketchValueError(
                f"a block has {len(table.columns)} columns, but the first had {len(self.columns)}"
            )
        return table if self.named else table.renamed(self.columns)


def _tables(items: Iterable[Any]) -> Iterator[InMemory]:
    """Each item as a table, except that dicts of single values are gathered into tables."""
    iterator = iter(items)
    for item in iterator:
        if isinstance(item, Mapping) and not is_columns(item):
            yield from _gathered(itertools.chain([item], iterator))
        else:
            is_table = is_frame(item) or isinstance(item, Mapping)
            yield Frame(item) if is_table else Matrix(item, "a block of the source")


def is_columns(mapping: Mapping[Any, Any]) -> bool:
    """Whether a dict is a table, as against one row."""
    return all(not isinstance(v, str | bytes) and np.iterable(v) for v in mapping.values())


def _gathered(records: Iterator[Any]) -> Iterator[InMemory]:
    known: list[Any] = []
    # Copies, since a generator may refill the dict that it has yielded.
    copies = (dict(record) if isinstance(record, Mapping) else record for record in records)
    while some := list(itertools.islice(copies, _RECORDS)):
        table = records_as_columns(some, known)
        if known and (late := [str(key) for key in table if key not in known]):
            warn(f"left out {listed(late)}, which the first {_RECORDS:,} dicts do not have")
        known = list(table)
        yield Frame(table)


def of_function(function: Callable[[], Any]) -> Stream:
    latest = None

    def opener(wanted: Sequence[str]) -> Iterable[Any]:
        nonlocal latest
        found = function()
        if is_cursor(found) or hasattr(found, "read_next_batch"):
            return _from_cursor(found) if is_cursor(found) else found
        if not np.iterable(found) or hasattr(found, "shape"):
            kind = type(found).__name__
            raise SketchTypeError(f"the function must return an iterator of blocks, not {kind}")
        if found is latest and isinstance(found, Iterator):
            raise SketchValueError(f"the function returned a one-shot iterator again; {AGAIN}")
        latest = found
        return found

    return Stream(opener, True)


def of_iterable(items: Iterable[Any]) -> Stream:
    return Stream(lambda wanted: items, not isinstance(items, Iterator))


def is_cursor(data: Any) -> bool:
    return hasattr(data, "fetchmany") and not hasattr(type(data), "__arrow_c_stream__")


def of_cursor(cursor: Any) -> Stream:
    return Stream(lambda wanted: _from_cursor(cursor), False)


def _from_cursor(cursor: Any) -> Iterator[Any]:
    """The rows that are left in a DB-API cursor, or in a result of SQLAlchemy's."""
    if not hasattr(type(cursor), "keys") and not cursor.description:
        # Some drivers describe a server-side cursor only after the first fetch.
        with suppress(Exception):
            cursor.fetchmany(0)
        if not cursor.description:
            raise SketchValueError("the cursor has no result; execute a query first")
    names = (
        list(cursor.keys())
        if hasattr(type(cursor), "keys")
        else [column[0] for column in cursor.description]
    )
    rows: Sequence[Any] = []
    while True:
        values = [row.values() if isinstance(row, Mapping) else row for row in rows]
        yield _Columns(names, list(map(list, zip(*values, strict=True))) or [[] for _ in names])
        if not (rows := cursor.fetchmany(_RECORDS)):
            return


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
    def opener(wanted: Sequence[str]) -> Iterable[Any]:
        import polars as pl

        # By position, since Polars takes names like "*" and "^a$" for patterns.
        chosen = frame.select(pl.nth([names.index(name) for name in wanted]))
        if not hasattr(chosen, "collect_batches"):
            raise SketchTypeError("a lazy frame needs Polars 1.34 or later; or collect it first")
        return chosen.collect_batches(chunk_size=block_rows(len(wanted)))

    head = frame.clear().collect()
    names = head.columns
    return Stream(opener, True, head)


def of_dataset(dataset: Any) -> Stream:
    def opener(wanted: Sequence[str]) -> Iterable[Any]:
        # Without threads, since those read ahead without bound when the consumer is slower.
        settings = {"batch_readahead": 1, "fragment_readahead": 1, "use_threads": False}
        rows = block_rows(len(wanted))
        return dataset.to_batches(columns=list(wanted), batch_size=rows, **settings)

    return Stream(opener, True, dataset.schema.empty_table())


def of_arrow_stream(data: Any) -> Stream:
    """An Arrow reader is used up by a pass. Any other exporter of streams is asked anew."""
    import pyarrow as pa

    def batches(exporter: Any) -> Iterator[Any]:
        with closing(pa.RecordBatchReader.from_stream(exporter)) as reader:
            yield reader.schema.empty_table()
            yield from reader

    if isinstance(data, Iterator) or hasattr(data, "read_next_batch"):
        return Stream(lambda wanted: batches(data), False)
    if type(data).__name__ != "DuckDBPyRelation" and "duckdb" not in type(data).__module__:
        return Stream(lambda wanted: batches(data), True)
    names = list(data.columns)

    def opener(wanted: Sequence[str]) -> Iterable[Any]:
        return batches(data.select(", ".join(f"#{names.index(name) + 1}" for name in wanted)))

    return Stream(opener, True, pa.table(data.limit(0)))
