"""A stream of changes, whose format is told from its content."""

import contextlib
import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

from streamsketch.changes import shapes
from streamsketch.changes.batch import Wants
from streamsketch.changes.cursor import Cursor
from streamsketch.changes.decoders.base import Decoder
from streamsketch.changes.decoders.debezium import Debezium
from streamsketch.changes.decoders.versioned import Delta, Diff, Versioned
from streamsketch.changes.decoders.wal2json import Wal2json
from streamsketch.changes.transports import Messages, iterables, lines, tables
from streamsketch.data.files import Files
from streamsketch.data.files.bytes import Bytes
from streamsketch.data.files.folders import find_files
from streamsketch.data.opening import open_source
from streamsketch.data.source import Source
from streamsketch.data.streams import is_cursor
from streamsketch.data.tables import is_frame
from streamsketch.errors import SketchTypeError, SketchValueError
from streamsketch.pickles import Record, Recorded
from streamsketch.values.display import listed, shown

_DECODERS: dict[str, type[Decoder]] = {
    each.name: each for each in (Debezium, Wal2json, Delta, Diff)
}


def read_changes(
    source: Any, format: str | None = None, table: str | None = None, *, restart: bool = False
) -> "Changes":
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
            With ``*`` it is a pattern, for the partitions of one table.
        restart: whether the stream may go on in a new log whose positions are lower, as after a
            failover. Changes that prove to be repeats are still left out.
    """
    if format is not None and (not isinstance(format, str) or format not in _DECODERS):
        raise SketchValueError(f"format must be one of {listed(_DECODERS)}, not {shown(format)}")
    if not isinstance(table, str | None):
        raise SketchTypeError(f"table must be a name, not a {type(table).__name__}")
    if not isinstance(restart, bool):
        raise SketchTypeError(f"restart must be True or False, not {shown(restart)}")
    is_iterable = isinstance(source, Iterable) and not isinstance(source, bytes)
    if not (is_iterable or _is_table(source) or isinstance(source, os.PathLike)):
        kind = type(source).__name__
        raise SketchTypeError(f"changes come from a path, an iterable or a table, not a {kind}")
    return Changes(source, format, table, restart)


class Progress(NamedTuple):
    """How many changes a run has applied and left out, and how often it has changed the sketch."""

    applied: int = 0
    repeats: int = 0
    commits: int = 0


class Changes(Recorded):
    """What `read_changes` returns. It can be applied as often as its source can be read."""

    def __init__(
        self, source: Any, format: str | None, table: str | None, restart: bool = False
    ) -> None:
        self._source, self.format, self.table, self._restart = source, format, table, restart
        self._is_table = False
        self.watch: Callable[[Progress], None] = lambda progress: None

    def _record(self) -> Record:
        found = {"source": self._source, "format": self.format, "table": self.table}
        return found | {"restart": self._restart}

    def _take_record(self, record: Record) -> None:
        Changes.__init__(self, **record)

    def _take_old_state(self, state: Any) -> None:
        Changes.__init__(self, state["_source"], state["_format"], state["table"])

    def watched(self, watch: Callable[[Progress], None]) -> "Changes":
        self.watch = watch
        return self

    def pour(self, take: Callable[[Messages], None], wants: Wants, hints: dict[str, Any]) -> None:
        """Choose the transport, and hand its messages to `take`."""
        source = self._source
        if _are_paths(source):
            names = [*map(os.fspath, source if isinstance(source, list | tuple) else [source])]
            entries = find_files(names)
            first = Bytes(entries[0].path, None)
            if lines.is_json(first):
                for stream in itertools.chain([first], (Bytes(e.path, None) for e in entries[1:])):
                    _pour(lines.of_file(stream), take)
                return
            source = Files(names, opened=first)
        elif isinstance(source, Mapping) and not _is_table(source):
            source = [source]
        elif isinstance(source, Iterator) and not _is_table(source):
            head = list(itertools.islice(source, 1))
            source = itertools.chain(head, source)
            source = open_source(source) if head and is_frame(head[0]) else source
        if not _is_table(source):
            iterables.pour(source, take)
            return
        table = open_source(source, ids=wants.ids)
        if table.columns:
            if not shapes.format_of_table(table.columns):
                cause = f"{table} is no stream of changes: it has no column _change_type or diff"
                advice = "if it is a table of rows, insert it"
                foreign = shapes.foreign(dict.fromkeys(table.columns))
                raise foreign or SketchValueError(cause, advice=advice)
            self._is_table = True
            _pour(tables.of_table(table, wants, hints), take)

    def decoder(self, cursor: Cursor) -> Decoder:
        cursor.restarts, kind = self._restart, _DECODERS[cursor.format]
        if issubclass(kind, Versioned):
            return kind(cursor, self.table, self._is_table)
        return kind(cursor, self.table)


def _pour(transport: Any, take: Callable[[Messages], None]) -> None:
    with contextlib.closing(transport):
        for messages in transport:
            take(messages)


def _are_paths(source: Any) -> bool:
    first = source[0] if isinstance(source, list | tuple) and source else source
    if isinstance(first, str) and first is not source:  # it may also be a message
        return not first.lstrip().startswith("{") and (first == "-" or os.path.exists(first))
    return isinstance(first, str | os.PathLike)


def _is_table(source: Any) -> bool:
    if isinstance(source, Mapping):
        marks = (source.get(name) for name in (shapes.TYPE, *shapes.COUNTS))
        return any(isinstance(mark, Iterable) and not isinstance(mark, str) for mark in marks)
    first = source[0] if isinstance(source, list | tuple) and source else source
    kinds = "__arrow_c_stream__", "collect_schema", "to_batches", "__dask_graph__"
    has_rows = any(hasattr(type(first), name) for name in kinds)
    return has_rows or isinstance(first, Source) or is_frame(first) or is_cursor(first)
