"""Debezium's change events, with or without the envelope that holds their schema."""

import functools
from typing import Any

from streamsketch.changes import connect, shapes
from streamsketch.changes.batch import Broken, Partial, Row
from streamsketch.changes.cursor import Cursor, Track
from streamsketch.changes.decoders.base import Decoder
from streamsketch.changes.decoders.positions import position_in_postgres, position_of, serial_of
from streamsketch.changes.events import INCREMENTAL, LAST_OF_SNAPSHOT, SNAPSHOT, Events
from streamsketch.changes.memory import NEW
from streamsketch.changes.transports import Messages
from streamsketch.errors import SketchValueError, warn

_READS = dict.fromkeys(["last", "last_in_data_collection"], LAST_OF_SNAPSHOT)
_READS |= dict.fromkeys(["incremental", "INCREMENTAL"], INCREMENTAL)
_WHOLE_OLD_ROWS = ("mysql", "mariadb", "sqlserver", "oracle", "db2")


class Debezium(Decoder):
    """It marks no ends, so a transaction ends where another starts, or where the input pauses."""

    name, title = "debezium", "Debezium"

    def __init__(self, cursor: Cursor, table: str | None) -> None:
        super().__init__(cursor, table)
        self._tracks: dict[tuple[Any, str], Track] = {}
        self._open: Track | None = None  # the one that has an open transaction
        self._transaction: Any = None
        self._deletion: Any = None  # the source and change of the latest event, if it was one
        self._schema: Any = None
        self._fields: Any = None
        self._columns: connect.Columns | None = None

    def _decode(self, message: Any, messages: Messages, number: int) -> None:
        if (event := message.get("payload", message)) is None:
            return
        op, source = event.get("op"), event.get("source")
        if op is None or type(source) is not dict:
            if op is not None or not shapes.is_notice(event):
                raise shapes.foreign(event) or shapes.not_debezium(event)
            return
        if (table := source.get("table")) is None and "collection" in source:
            raise ValueError("it has no table")
        if op == "m" or not self.tables[source.get("schema") or source.get("db"), table]:
            return
        if (changes := self._place_for(op, event, source, messages, number)) is None:
            return
        old, new = self._rows(op, event, None if event is message else message.get("schema"))
        if self._deletion and op == "c" and self._changes_key(changes, source, new):
            old = changes.pop()[0]
        changes.append((old, new, messages.locate, number))
        self._deletion = (source, changes[-1]) if op == "d" else None
        if op == "t":
            self._note_truncation(messages.partition)

    def _changes_key(self, changes: list[Any], source: Any, new: Any) -> bool:
        """A change of key is a delete and then a create, at one position."""
        is_open = changes is not self.journal.changes or len(changes) > self.journal.whole
        is_pair = is_open and bool(changes) and (source, changes[-1]) == self._deletion
        return is_pair and (self.wants.finds_rows or type(new) is Partial)

    def _place_for(
        self, op: str, event: Any, source: Any, messages: Messages, number: int
    ) -> list[Any] | None:
        """The list that an event's change goes into, or None if it is left out."""
        stream = source.get("name"), messages.partition
        track = self._tracks.get(stream) or self._track(stream, source)
        kind = _READS.get(source.get("snapshot"), SNAPSHOT) if op == "r" else op
        is_incremental, time = kind == INCREMENTAL, source.get("ts_ms") or 0
        phase = 1 if op != "r" or is_incremental else 0
        commit: Any
        if sequence := source.get("sequence"):
            commit, step = position_in_postgres(sequence, phase, track)
            more = row = serial = None
        else:
            commit, step, more = position_of(source, phase)
            row, serial = source.get("row"), None if op == "r" else serial_of(source)
        stamp = event.get("ts_ns") or 1000 * (
            event.get("ts_us") or 1000 * (event.get("ts_ms") or 0)
        )
        known_by = kind, event.get("before"), event.get("after"), stamp, row, more
        if is_incremental:
            commit, step, time = self._place_of_chunk(commit, stamp, track), 0, 0
        transaction = source.get("txId") or source.get("gtid") or commit
        is_open = track is self._open
        # An older transaction that comes again does not show that the open one has ended.
        if not (is_open and transaction == self._transaction and op != "r" and commit):
            is_older = commit and commit < track.commit and not (serial or track.is_before(time))
            if not (is_open and is_older):
                self.pause()
                self._open, self._transaction = track, transaction
            if commit is None:
                return self._unplaced(event, is_incremental, messages, number)
        offset = messages.offsets[number - messages.first][0] if messages.offsets else None
        before: Any = op == "r" and (track.commit, track.step)
        if track.judge(commit, step, known_by, time, offset, serial) is not NEW:
            if op == "r" and track.held is not None:
                track.on_restart = functools.partial(self._take_snapshot_again, is_incremental)
            return track.held
        if step > track.highest:
            track.highest = step
        if commit[0] > track.highest:
            track.highest = commit[0]
        if before and (is_incremental or (before[0] and before != (track.commit, track.step))):
            self._take_snapshot_again(is_incremental)
        return self.journal.changes

    def _unplaced(
        self, event: Any, is_incremental: bool, messages: Messages, number: int
    ) -> list[Any] | None:
        track, changes = self._by_offset(event, messages, number)
        self._open = track or self._open
        if is_incremental and changes is not None:
            self._take_snapshot_again(True)
        return changes

    def _place_of_chunk(self, commit: Any, stamp: int, track: Track) -> Any:
        """A row of an incremental snapshot has the position of some earlier event, or none."""
        if not track.commit or (commit and commit >= track.commit):
            return commit
        assert isinstance(track.last, Events)
        age = track.last.stamp - stamp
        is_fresh = age < 0 or not (commit or age or track.is_behind)
        return track.commit if is_fresh else track.behind_at or commit or (0, 0)

    def _take_snapshot_again(self, is_incremental: bool) -> None:
        if not self.wants.takes_repeats:
            raise Broken(
                "is from a later snapshot, whose rows the sketch may have already",
                advice="start a new sketch with it, or use a RowSketch with {ids}",
            )
        self.cursor.doubts["snapshot"] += not is_incremental

    def _track(self, stream: tuple[Any, str], source: Any) -> Track:
        server, partition = stream
        whole = " ".join(filter(None, [str(server or ""), self.tables.chosen]))
        key = " ".join(filter(None, [whole, partition])) or self.name
        # The same events may have come with their partitions and now without, or the reverse.
        offsets = self.cursor.offsets
        names = [whole] if partition else [k for k in offsets if k.startswith(f"{whole} ")]
        records = [offsets[name] for name in (key, *names) if name in offsets]
        start: Any = max(records, key=_reach, default={})
        start = start and start | {"kafka": offsets.get(key, {}).get("kafka", (None, None))}
        remember = functools.partial(Events, self.wants, self.cursor.doubts)
        self.journal.pads |= source.get("connector") not in _WHOLE_OLD_ROWS
        return self._tracks.setdefault(stream, self.cursor.track(key, remember, start))

    def _note_truncation(self, partition: str) -> None:
        self.tables.note_truncation()
        partitions = {key.rpartition(" ")[2] for key in (*self.cursor.offsets, *self.cursor.tracks)}
        if partition and len(partitions) > 1:
            cause = "a truncation has no sure order with the changes in other partitions"
            warn(cause, advice="start a new sketch, from a topic that has one partition")

    def _rows(self, op: str, event: Any, schema: Any) -> tuple[Row | None, Row | None]:
        old = new = None
        if op == "c" or op == "r" or op == "u":
            if type(new := event["after"]) is not dict or (len(new) == 1 and shapes.is_union(new)):
                raise ValueError("its 'after' is not a row")
        elif op == "t":
            return None, None
        elif op != "d":
            raise ValueError(f"its op is {op!r}")
        if op == "u" or op == "d":
            old = event.get("before") or {}
            if type(old) is not dict or (len(old) == 1 and shapes.is_union(old)):
                raise ValueError("its 'before' is not a row")
        unsent = connect.unavailable(new) if new and op != "r" else ()
        if old and (unsent or not new):
            old = self._without_unsent(old)
        if new and unsent:
            new = {name: value for name, value in new.items() if name not in unsent}
        if schema is not None:
            columns = self._columns_of(schema)
            old, new = old and columns.decoded(old), new and columns.decoded(new)
        return old, Partial(new or ()) if unsent else new

    def _without_unsent(self, old: Row) -> Row:
        """Oracle gives no old value of a large column."""
        if not (unsent := connect.unavailable(old)):
            return old
        kept = [name for name in unsent if self.wants.columns is None or name in self.wants.columns]
        if kept and self.wants.subtracts is not None:
            cause = "has no old value, which this sketch needs"
            raise SketchValueError(cause, column=kept[0], advice=self.wants.instead)
        return {name: value for name, value in old.items() if name not in unsent}

    def _columns_of(self, schema: dict[str, Any]) -> connect.Columns:
        if self._columns and schema is self._schema:
            return self._columns
        rows = [f for f in schema["fields"] if f["field"] in ("before", "after")]
        fields, self._schema = rows[0]["fields"], schema
        if self._columns is None or fields != self._fields:
            self._fields, self._columns = fields, connect.Columns.of(fields)
            self.journal.hints.update(self._columns.hints)
            self.journal.defaults = self._columns.decoded(self._columns.defaults)
        return self._columns

    def pause(self) -> None:
        if self._open:
            self._open.end()
            self._open = None


def _reach(record: Any) -> tuple[Any, ...]:
    return record.get("log", 0), record["at"], len(record.get("events", ()))
