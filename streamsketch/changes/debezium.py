"""Debezium's change events, with or without the envelope that holds their schema."""

from typing import Any

from streamsketch.changes import connect
from streamsketch.changes.debezium_order import Progress, position_of
from streamsketch.changes.journal import (
    MISSHAPEN,
    NO_OLD_VALUES,
    Locate,
    Messages,
    Partial,
    Reader,
    bad_event,
)
from streamsketch.errors import SketchValueError, warn

# The keys of its other messages: heartbeats, the ends of transactions, and changes of schema.
_HEARTBEAT, _OTHERS = {"ts_ms", "ts_us", "ts_ns"}, {"status", "ddl", "tableChanges"}


def is_debezium(message: dict[str, Any]) -> bool:
    if {"schema", "payload"} >= message.keys() >= {"payload"}:
        return True
    is_change = "op" in message and not message.keys().isdisjoint(("after", "before", "message"))
    is_mark = "status" in message and "event_count" in message
    return is_change or is_mark or "ddl" in message or _HEARTBEAT >= message.keys() > set()


class Debezium(Reader):
    """It marks no ends, so a transaction ends where another starts, or where the input pauses."""

    name = "debezium"

    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        self._streams: dict[tuple[Any, str], tuple[str, Progress]] = {}
        self._open: tuple[str, Progress] | None = None  # the stream that has an open transaction
        self._transaction: Any = None
        self._schema: Any = None
        self._fields: Any = None
        self._columns: connect.Columns | None = None

    def read(self, messages: Messages) -> None:
        locate, number, partition = messages.locate, messages.first, messages.partition
        try:
            for number, message in enumerate(messages.items, messages.first):
                event = message and message.get("payload", message)
                if event is None:  # a tombstone follows a delete, for Kafka's own use
                    continue
                op, source = event.get("op"), event.get("source")
                if op is None:
                    self._other(event)
                elif op != "m" and self.tables[_table_of(source)]:
                    if self._is_new(event, source, partition):
                        schema = None if event is message else message.get("schema")
                        self._change(op, event, schema, locate, number)
                        if op == "t" and partition:
                            self._warn_if_partitioned()
                    else:
                        self.journal.repeats += 1
        except MISSHAPEN as error:
            raise bad_event(error, "Debezium", locate(number)) from None

    def _other(self, event: dict[str, Any]) -> None:
        is_row = not event.keys().isdisjoint(("before", "after"))
        if is_row or (_OTHERS.isdisjoint(event) and not _HEARTBEAT >= event.keys() > set()):
            raise SketchValueError(
                "is not an event of Debezium: it lacks 'op'",
                advice="" if is_row else "if ExtractNewRecordState flattens them, turn that off",
            )

    def _is_new(self, event: dict[str, Any], source: dict[str, Any], partition: str) -> bool:
        server = source.get("name")
        stream = self._streams.get((server, partition)) or self._stream(server, partition)
        is_snapshot = event["op"] == "r"
        is_incremental = is_snapshot and source.get("snapshot") == "incremental"
        position = position_of(source, is_snapshot and not is_incremental)
        transaction = source.get("txId") or source.get("gtid") or (position and position[0])
        progress, is_open = stream[1], stream is self._open
        before = progress.position
        goes_on = is_open and transaction == self._transaction and not is_snapshot
        # An older transaction that comes again does not show that the open one has ended.
        if not (goes_on or (is_open and position and position < before)):
            self.pause()
            self._open, self._transaction = stream, transaction or object()
        if position is not None and not progress.is_new(position, event):
            return False
        if position is None or not progress.is_going_on:
            self.journal.may_repeat = True
        is_later = is_snapshot and (is_incremental or before not in ((), progress.position))
        if is_later and not self.wants.takes_repeats:
            raise SketchValueError(
                "is from a later snapshot, whose rows the sketch may have already",
                advice="start a new sketch with it, or use a RowSketch with {ids}",
            )
        if is_later and not is_incremental:
            cause = "a later snapshot begins, which does not tell of rows that have been deleted"
            warn(cause, advice="if the connector has missed changes, start a new sketch with it")
        return True

    def _warn_if_partitioned(self) -> None:
        if len({*self.offsets, *(key for key, _ in self._streams.values())}) > 1:
            cause = "a truncation has no sure order with the changes in other partitions"
            warn(cause, advice="start a new sketch, from a topic that has one partition")

    def _stream(self, server: Any, partition: str) -> tuple[str, Progress]:
        key = " ".join(filter(None, [str(server or ""), self.tables.chosen, partition]))
        record = self.offsets.get(key or self.name, {})
        progress = Progress(record, self.wants.takes_repeats, bool(self.wants.ids))
        return self._streams.setdefault((server, partition), (key or self.name, progress))

    def _change(self, op: str, event: Any, schema: Any, locate: Locate, number: int) -> None:
        old = new = None
        if op == "c" or op == "r" or op == "u":
            if type(new := event["after"]) is not dict:
                raise ValueError("its 'after' is not a row")
        elif op != "d" and op != "t":
            raise ValueError(f"its op is {op!r}")
        if op == "u" or op == "d":
            old = event.get("before") or NO_OLD_VALUES
            if type(old) is not dict:
                raise ValueError("its 'before' is not a row")
        changes = self.journal.changes
        left_out = connect.unavailable(new) if new and op != "r" else ()
        if new and left_out:
            new = {name: value for name, value in new.items() if name not in left_out}
        if schema is not None and op != "t":
            columns = self._columns_of(schema)
            new = new and columns.decoded(new)
            old = old and columns.decoded(old)
        if new and left_out:
            new = Partial(new)
            # A change of key is a delete and a create, and only the first row has the value.
            if op == "c" and len(changes) > self.journal.whole and changes[-1][1] is None:
                old = changes.pop()[0]
        changes.append((old, new, locate, number))

    def _columns_of(self, schema: dict[str, Any]) -> connect.Columns:
        if self._columns and schema is self._schema:
            return self._columns
        fields = next(f for f in schema["fields"] if f["field"] in ("before", "after"))["fields"]
        self._schema = schema
        if self._columns is None or fields != self._fields:
            self._fields, self._columns = fields, connect.Columns.of(fields)
            self.journal.hints.update(self._columns.hints)
            self.journal.defaults = self._columns.decoded(self._columns.defaults)
        return self._columns

    def pause(self) -> None:
        if self._open:
            key, progress = self._open
            reached = progress, progress.reached()
            self.journal.ends.append((len(self.journal.changes), key, reached))
            self._open = None

    def record(self, reached: Any) -> dict[str, Any]:
        progress, state = reached
        return super().record(()) | progress.record(state)


def _table_of(source: dict[str, Any]) -> tuple[Any, Any]:
    return source.get("schema") or source.get("db"), source.get("table")
