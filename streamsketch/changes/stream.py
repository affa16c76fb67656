"""A stream of changes, whose format is told from its content."""

import itertools
import os
from collections.abc import Callable, Generator, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from streamsketch.changes import messages, tabular
from streamsketch.changes.debezium import Debezium, is_debezium
from streamsketch.changes.journal import Journal, Messages, Reader, Wants
from streamsketch.changes.wal2json import Wal2json
from streamsketch.data.files import Files
from streamsketch.data.files.bytes import Bytes
from streamsketch.data.files.folders import find_files
from streamsketch.data.names import listed, shown
from streamsketch.data.opening import open_source
from streamsketch.data.source import Source
from streamsketch.data.streams import is_cursor
from streamsketch.data.tables import is_frame
from streamsketch.errors import SketchTypeError, SketchValueError
from streamsketch.pickles import Record, Recorded

READERS: dict[str, type[Reader]] = {
    each.name: each for each in (Debezium, Wal2json, tabular.Delta, tabular.Diff)
}
_KNOWN = "of Debezium or wal2json, or a row with _change_type, diff or mz_diff"


def read_changes(source: Any, format: str | None = None, table: str | None = None) -> "Changes":
    """Return the changes in a stream, for a sketch's `apply`. Nothing is read until then.

    >>> from streamsketch import RowSketch
    >>> sketch = RowSketch(ids="id")
    >>> rows = [{"id": 1, "y": 5, "diff": 1}, {"id": 2, "y": 7, "diff": 1}]
    >>> sketch.apply(read_changes([*rows, {"id": 1, "y": 5, "diff": -1}]))
    >>> sketch.sample().to_pylist()
    [{'id': 2, 'y': 7.0, '_weight': 1.0}]

    Args:
        source: a path, or "-" for standard input; an iterable of JSON texts, dicts or a Kafka
            consumer's messages; or for "delta" and "diff", any table.
        format: "debezium", "wal2json", "delta" or "diff". By default the content tells.
        table: the table to follow, with or without its schema, if the stream has several.
    """
    if format is not None and (not isinstance(format, str) or format not in READERS):
        raise SketchValueError(f"format must be one of {listed(READERS)}, not {shown(format)}")
    if not isinstance(table, str | None):
        raise SketchTypeError(f"table must be a name, not a {type(table).__name__}")
    is_iterable = isinstance(source, Iterable) and not isinstance(source, bytes)
    if not (is_iterable or _is_table(source) or isinstance(source, os.PathLike)):
        kind = type(source).__name__
        raise SketchTypeError(f"changes come from a path, an iterable or a table, not a {kind}")
    return Changes(source, format, table)


class Progress(NamedTuple):
    """How many changes a run has applied and left out, and how often it has changed the sketch."""

    applied: int = 0
    repeats: int = 0
    commits: int = 0


class Changes(Recorded):
    """What `read_changes` returns. It can be applied as often as its source can be read."""

    def __init__(self, source: Any, format: str | None, table: str | None) -> None:
        self._source, self._format, self.table = source, format, table
        self._is_table = False
        self.watch: Callable[[Progress], None] = lambda progress: None

    def _record(self) -> Record:
        return {"source": self._source, "format": self._format, "table": self.table}

    def _take_record(self, record: Record) -> None:
        Changes.__init__(self, **record)

    def _take_old_state(self, state: Any) -> None:
        Changes.__init__(self, state["_source"], state["_format"], state["table"])

    def watched(self, watch: Callable[[Progress], None]) -> "Changes":
        self.watch = watch
        return self

    def messages(self, wants: Wants, journal: Journal) -> Generator[Messages, None, None]:
        source = self._source
        if _are_paths(source):
            source = source if isinstance(source, list | tuple) else [source]
            names = [*map(os.fspath, source)]
            entries = find_files(names)
            first = Bytes(entries[0].path, None)
            if messages.is_json(first):
                yield from messages.of_file(first)
                for entry in entries[1:]:
                    yield from messages.of_file(Bytes(entry.path, None))
                return
            source = Files(names, opened=first)
        elif isinstance(source, Mapping) and not _is_table(source):
            source = [source]
        elif isinstance(source, Iterator) and not _is_table(source):
            head = list(itertools.islice(source, 1))
            source = itertools.chain(head, source)
            source = open_source(source) if head and is_frame(head[0]) else source
        if not _is_table(source):
            yield from messages.of_iterable(source)
            return
        table = open_source(source, ids=wants.ids)
        if table.columns:
            if not tabular.format_of(table.columns):
                cause = f"{table} is no stream of changes: it has no column _change_type or diff"
                raise SketchValueError(cause, advice="if it is a table of rows, insert it")
            self._is_table = True
            yield from tabular.of_table(table, wants, journal.hints)

    def reader(
        self, found: Messages, journal: Journal, wants: Wants, offsets: Mapping[str, Any]
    ) -> tuple[Reader | None, Messages]:
        """The reader for a stream that starts so, if these messages tell, and those to read."""
        items = iter(found.items)
        for number, message in enumerate(items, found.first):
            if message is None:
                continue
            name = self._format or (isinstance(message, dict) and _format_of(message))
            if not name:
                raise SketchValueError(f"is not an event {_KNOWN}", place=found.locate(number))
            reader = READERS[name](journal, wants, offsets, self.table)
            if isinstance(reader, tabular.Versioned):
                reader.from_table = self._is_table
            return reader, found._replace(items=itertools.chain([message], items), first=number)
        return None, found


def _format_of(message: dict[str, Any]) -> str | None:
    if found := tabular.format_of(message):
        return found
    if message.get("action") in (*"BCIUDTM",) or isinstance(message.get("change"), list):
        return "wal2json"
    return "debezium" if is_debezium(message) else None


def _are_paths(source: Any) -> bool:
    first = source[0] if isinstance(source, list | tuple) and source else source
    if isinstance(first, str) and first is not source:  # it may also be a message
        return not first.lstrip().startswith("{") and (first == "-" or os.path.exists(first))
    return isinstance(first, str | os.PathLike)


def _is_table(source: Any) -> bool:
    if isinstance(source, Mapping):
        marks = (source.get(name) for name in (tabular.TYPE, *tabular.COUNTS))
        return any(isinstance(mark, Iterable) and not isinstance(mark, str) for mark in marks)
    first = source[0] if isinstance(source, list | tuple) and source else source
    kinds = "__arrow_c_stream__", "collect_schema", "to_batches", "__dask_graph__"
    has_rows = any(hasattr(type(first), name) for name in kinds)
    return has_rows or isinstance(first, Source) or is_frame(first) or is_cursor(first)
