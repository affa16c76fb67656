"""Postgres's wal2json: a transaction in each message (version 1), or a change in each (version 2).

Transactions come in the order of their commits, so the offset is the commit's LSN. The LSNs of the
changes themselves go back and forth where transactions interleave.
"""

import datetime
import functools
import logging
import re
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from streamsketch.changes.batch import Partial, Row
from streamsketch.changes.cursor import Cursor, Track
from streamsketch.changes.decoders.base import Decoder
from streamsketch.changes.memory import NEW, REPEAT, Whole
from streamsketch.changes.transports import Messages
from streamsketch.errors import SketchValueError

_HINTS = {
    "number": r"(small|big)?int(eger|[248])?|oid|real|double precision|float[48]|numeric|decimal",
    "money": "money",
    "time": r"date|timestamp(tz)?( with(out)? time zone)?|time( without time zone)?",
    "interval": r"interval[a-z ]*",
    "text": r"text|citext|name|(var|bp)?char|character( varying)?|bit( varying)?|jsonb?|bytea",
}
_note = logging.getLogger("streamsketch").info


@dataclass(slots=True)
class _Transaction:
    """One of version 2 that has not ended. Calls that overlap may bring parts of it twice.

    Attributes:
        spelled: the commit as its "B" has it, which spares reading it again.
        has_start: whether it came with its "B".
        size, last: the number of its changes, and the rows of the latest.
        lsn, tied: the greatest LSN so far, and the events that have it.
        has_gone_back: whether events at that LSN may now be coming again.
    """

    commit: int | None = None
    spelled: str | None = None
    has_start: bool = False
    size: int = 0
    last: Any = None
    lsn: int = -1
    tied: list[Any] = field(default_factory=list)
    has_gone_back: bool = False

    def lacks(self, lsn: int, event: Any, ids: Any) -> bool:
        """Within a transaction LSNs rise, except that the rows of a COPY share theirs."""
        if lsn > self.lsn:
            self.lsn, self.tied, self.has_gone_back = lsn, [event], False
            return True
        self.has_gone_back |= lsn < self.lsn
        if lsn < self.lsn or ((ids or self.has_gone_back) and event in self.tied):
            return False
        self.tied.append(event)
        self.has_gone_back = False
        return True


class Wal2json(Decoder):
    """A transaction's changes wait in the journal, and are judged together at its end."""

    name = title = "wal2json"

    def __init__(self, cursor: Cursor, table: str | None) -> None:
        super().__init__(cursor, table)
        self._track: Track | None = None
        self._columns = set(self.wants.kinds)  # all that a whole row has, as far as is known
        self._typed: Any = set()
        self._names: Any = None  # of the latest whole row of version 1
        self._binary: set[str] = set()  # the columns of type bytea
        self._is_marked = any(each["at"] for each in cursor.offsets.values())
        self._open = _Transaction()
        self._cut: _Transaction | None = None  # one that never ended, and must come again

    def _decode(self, event: Any, messages: Messages, number: int) -> None:
        action = event.get("action")
        if action is None:
            self._transaction(event, messages, number)
        elif action == "B":
            if self._open.size:
                self._abandon()
            begun, self._is_marked = self._open, True
            begun.commit, begun.has_start, begun.lsn = _commit_of(event), True, -1
            begun.spelled = event.get("nextlsn")
        elif action == "C":
            self._end(event)
        elif action != "M" and self.tables[event.get("schema"), event["table"]]:
            self._change(action, event, messages, number)

    # Version 1.

    def _transaction(self, event: Any, messages: Messages, number: int) -> None:
        tables, locate = self.tables, messages.locate
        changes: list[Any] = []
        for change in event["change"]:
            kind = change["kind"]
            if kind == "message" or not tables[change.get("schema"), change["table"]]:
                continue
            old = new = None
            if kind != "insert" and (keys := change.get("oldkeys")):
                names = keys["keynames"]
                old = _row(self._names if names == self._names else names, keys["keyvalues"])
                if not self._typed:
                    self._learn(zip(keys["keynames"], keys.get("keytypes", ()), strict=False))
            if kind == "insert" or kind == "update":
                names = change["columnnames"]
                if names == self._names:  # whose hashes are known, and which rows can share
                    new = _row(self._names, change["columnvalues"])
                else:
                    new = _row(names, change["columnvalues"])
                    types = zip(names, change.get("columntypes", ()), strict=False)
                    new = self._with_other_columns(new, types, kind == "insert")
                    self._names = None if type(new) is Partial else names
            elif kind == "truncate":
                tables.note_truncation()
            elif kind != "delete":
                raise ValueError(f"its kind is {kind!r}")
            if not old and (kind == "update" or kind == "delete"):
                old = {}
            if self._binary:
                self._mark_binary(old, new)
            changes.append((old, new, locate, number))
        commit = _commit_of(event)
        self.journal.changes += changes
        self._judge(commit, event, len(changes), changes[-1][:2] if changes else None)

    # Version 2.

    def _change(self, action: str, event: Any, messages: Messages, number: int) -> None:
        old = new = None
        if action == "I" or action == "U":
            columns = event["columns"]
            new = {column["name"]: column["value"] for column in columns}
            if new.keys() != self._typed:
                new = self._with_other_columns(new, _types(columns), action == "I")
        elif action == "T":
            self.tables.note_truncation()
        elif action != "D":
            raise ValueError(f"its action is {action!r}")
        if action == "U" or action == "D":
            old = {column["name"]: column["value"] for column in event.get("identity", ())}
            if not self._typed:
                self._learn(_types(event.get("identity", ())))
        if self._binary:
            self._mark_binary(old, new)
        transaction, lsn = self._open, event.get("lsn")
        if self._is_marked and lsn and not transaction.lacks(_lsn(lsn), event, self.wants.ids):
            self.cursor.repeats += 1
            self.cursor.doubts["twins"] += not self.wants.ids and transaction.tied[1:] != []
            return
        self.journal.changes.append((old, new, messages.locate, number))
        if self._is_marked:
            transaction.size += 1
            transaction.last = old, new
            return
        if lsn:  # the stream may have been made without transactions
            self._watch_for_echo(_lsn(lsn), (old, new))
        self._judge(None, event, 1, None)

    def _watch_for_echo(self, lsn: int, rows: Any) -> None:
        """Without commits LSNs have no order, so a repeat shows only when it is too late."""
        track, previous = self._chosen_track(), self._open.lsn
        self._open.lsn = lsn
        if lsn > track.highest:
            track.highest, track.last = lsn, track.last.successor()
            track.last.add(0, rows)
        elif lsn == track.highest != previous and not self.wants.takes_repeats:
            self.cursor.doubts["doubled"] += (
                track.last.recall(0, rows, False, False, False) is REPEAT
            )

    def _end(self, event: Any) -> None:
        ended = self._open
        is_same = ended.has_start and event.get("nextlsn") == ended.spelled is not None
        commit = ended.commit if is_same else _commit_of(event)
        self._is_marked = True
        if ended.has_start and commit != ended.commit:  # the stream has gone back to another
            self._abandon()
            return
        is_headless = ended.size and not ended.has_start
        if is_headless and commit is not None and (commit,) > self._chosen_track().commit:
            raise SketchValueError(
                "ends a transaction that has not been applied, and whose start is missing",
                advice="go on from the start of that transaction, or from any earlier event",
            )
        self._open = _Transaction()
        self._judge(commit, event, ended.size, ended.last)

    @property
    def is_in_transaction(self) -> bool:  # type: ignore[override]
        return self._open.has_start or self._open.size > 0

    def _abandon(self) -> None:
        if self._open.size:
            self.journal.take_open()
            self._cut = self._open if self._open.commit else self._cut
        self._open = _Transaction()

    def finish(self) -> Any:
        changes = self.journal.take_open()
        super().finish()
        if changes:
            _note("the changes end inside a transaction, which waits for its end")
        if not (self._open.has_start or self._cut):
            return None
        return self.tables.chosen, self._open, self._cut, changes, self.journal.hints

    def resume(self, unfinished: Any) -> None:
        table, self._open, self._cut, changes, hints = unfinished
        if table is not None:
            self.tables.choose(table)
        self._is_marked = self._open.has_gone_back = True
        self.journal.hints.update(hints)
        self.journal.changes += changes

    # Both.

    def _chosen_track(self) -> Track:
        self._track = self._track or self.cursor.track(self.tables.chosen or self.name, Whole)
        return self._track

    def _judge(self, commit: int | None, event: Any, size: int, last: Any) -> None:
        """End the transaction whose changes are open in the journal, or take them out again."""
        if self.tables.chosen is None:
            return
        track = self._track or self._chosen_track()
        if commit is None:
            self.journal.may_repeat = True
            track.end()
            return
        if (cut := self._cut) and cut.commit and commit >= cut.commit:
            is_lost = commit > cut.commit and (cut.commit,) > track.commit
            self.cursor.doubts["cut"] += cut.size * is_lost
            self._cut = None
        # A run that becomes the new log goes into the journal before this transaction.
        changes = self.journal.take_open() if track.is_behind else None
        if not size:
            track.pass_over((commit,))
        elif track.judge((commit,), 0, last, _time_of(event), size=size) is not NEW:
            changes = self.journal.take_open() if changes is None else changes
            if track.held is not None:
                track.held += changes
            return
        if changes:
            self.journal.changes += changes
        track.end()

    def _with_other_columns(self, row: Row, types: Iterable[Any], is_insert: bool) -> Row:
        """Learn of new columns. An update leaves out large values that have not changed."""
        self._learn(types)
        self._columns = set(row) if is_insert else self._columns.union(row)
        if len(row) < len(self._columns):
            return Partial(row)
        self._typed = set(row)
        return row

    def _learn(self, types: Iterable[tuple[str, str]]) -> None:
        for name, type_ in types:
            if hint := _hint(type_):
                self.journal.hints[name] = hint
            if type_ == "bytea":
                self._binary.add(name)

    def _mark_binary(self, *rows: Row | None) -> None:
        """Put back the start of each bytea, which wal2json drops and a snapshot has."""
        for row in filter(None, rows):
            row.update({n: "\\x" + row[n] for n in self._binary if row.get(n) is not None})


def _types(columns: Iterable[Any]) -> Iterable[tuple[str, str]]:
    return ((column["name"], column["type"]) for column in columns if "type" in column)


@functools.lru_cache(1024)
def _hint(type_: str) -> str | None:
    """None for other types. They may be domains, whose values come as text even if numbers."""
    plain = re.sub(r"\(.*?\)", "", type_)
    return next((hint for hint, names in _HINTS.items() if re.fullmatch(names, plain)), None)


def _row(names: list[str], values: list[Any]) -> Row:
    if len(names) != len(values):
        raise ValueError(f"it has {len(values)} values for {len(names)} columns")
    return dict(zip(names, values))  # noqa: B905  # a keyword would double the time


def _commit_of(event: Any) -> int | None:
    text = event.get("nextlsn") or event.get("lsn")
    return _lsn(text) if text else None


def _time_of(event: Any) -> int:
    """The commit's time in milliseconds. Postgres spells it in ISO's form whatever its settings."""
    if not (text := event.get("timestamp")):
        return 0
    return int(1000 * datetime.datetime.fromisoformat(text).timestamp())


def _lsn(text: str) -> int:
    high, low = text.split("/")
    return int(high, 16) << 32 | int(low, 16)
