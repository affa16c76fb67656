"""Postgres's wal2json: a transaction in each message (version 1), or a change in each (version 2).

Transactions come in the order of their commits, so the offset is the commit's LSN. The LSNs of the
changes themselves go back and forth where transactions interleave.
"""

import functools
import logging
import re
from collections.abc import Iterable
from typing import Any, NamedTuple

from streamsketch.changes.journal import (
    MISSHAPEN,
    NO_OLD_VALUES,
    Change,
    Locate,
    Messages,
    Partial,
    Reader,
    Row,
    bad_event,
)
from streamsketch.errors import SketchValueError

_HINTS = {
    "number": r"(small|big)?int(eger|[248])?|oid|real|double precision|float[48]|numeric|decimal",
    "money": "money",
    "time": r"date|timestamp(tz)?( with(out)? time zone)?|time( without time zone)?",
    "interval": r"interval[a-z ]*",
    "text": r"text|citext|name|(var|bp)?char|character( varying)?|bit( varying)?|jsonb?|bytea",
}
_note = logging.getLogger("streamsketch").info


class _Open(NamedTuple):
    """A transaction of version 2 that has begun and not ended, as its reader left it."""

    table: str | None
    commit: int | None
    latest: int
    tied: list[Any]
    changes: list[Change]
    hints: dict[str, str]


class Wal2json(Reader):
    name = "wal2json"

    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        self._applied = -1  # the offset of the chosen table
        self._key = ""
        self._columns = set(self.wants.kinds)  # all that a whole row has, as far as is known
        self._typed: Any = set()
        self._names: Any = None  # of the latest whole row of version 1
        self._binary: set[str] = set()  # the columns of type bytea
        self._is_marked = any(each["at"] for each in self.offsets.values())
        self._has_begun = False
        self._commit: int | None = None
        self._latest, self._count = -1, 0  # the LSN of the open transaction's last change
        self._tied: list[Any] = []  # its changes with that LSN, where they may come again
        self._may_repeat = False

    def read(self, messages: Messages) -> None:
        locate, number = messages.locate, messages.first
        try:
            for number, event in enumerate(messages.items, messages.first):
                if event is None:
                    continue
                action = event.get("action")
                if action is None:
                    self._transaction(event, locate, number)
                elif action == "B":
                    self._begin(event)
                elif action == "C":
                    self._end(_commit_of(event))
                elif action != "M" and self.tables[event.get("schema"), event["table"]]:
                    self._change(action, event, locate, number)
        except MISSHAPEN as error:
            raise bad_event(error, "wal2json", locate(number)) from None

    # Version 1.

    def _transaction(self, event: Any, locate: Locate, number: int) -> None:
        commit, tables, append = _commit_of(event), self.tables, self.journal.changes.append
        for change in event["change"]:
            kind = change["kind"]
            if kind == "message" or not tables[change.get("schema"), change["table"]]:
                continue
            if not self._key:
                self._choose()
            if commit is not None and commit <= self._applied:
                self.journal.repeats += 1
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
            elif kind not in ("delete", "truncate"):
                raise ValueError(f"its kind is {kind!r}")
            if not old and (kind == "update" or kind == "delete"):
                old = NO_OLD_VALUES
            if self._binary:
                self._mark_binary(old, new)
            append((old, new, locate, number))
        self._reach(commit)

    # Version 2.

    def _begin(self, event: Any) -> None:
        if self._count:  # it was cut short, and will come again
            self.journal.abandon()
        self._is_marked = self._has_begun = True
        self._commit, self._latest, self._count = _commit_of(event), -1, 0

    def _change(self, action: str, event: Any, locate: Locate, number: int) -> None:
        if not self._key:
            self._choose()
        if self._commit is not None and self._commit <= self._applied:
            self.journal.repeats += 1
            return
        if self._is_marked and (lsn := event.get("lsn")) and not self._is_next(lsn, event):
            self.journal.repeats += 1
            return
        old = new = None
        if action == "I" or action == "U":
            columns = event["columns"]
            new = {column["name"]: column["value"] for column in columns}
            if new.keys() != self._typed:
                new = self._with_other_columns(new, _types(columns), action == "I")
        elif action != "D" and action != "T":
            raise ValueError(f"its action is {action!r}")
        if action == "U" or action == "D":
            old = {column["name"]: column["value"] for column in event.get("identity", ())}
            if not self._typed:
                self._learn(_types(event.get("identity", ())))
        if self._binary:
            self._mark_binary(old, new)
        self.journal.changes.append((old, new, locate, number))
        if self._is_marked:
            self._count += 1
        else:  # the stream may have been made without transactions
            self._reach(None)

    def _is_next(self, text: str, event: Any) -> bool:
        """Within a transaction LSNs rise, except that the rows of a COPY share theirs."""
        lsn = _lsn(text)
        if lsn > self._latest:
            self._latest, self._tied, self._may_repeat = lsn, [event], False
            return True
        if lsn < self._latest:
            self._may_repeat = True
            return False
        is_doubled = self.wants.ids and event == self._tied[-1]  # without a key, it may be a twin
        if is_doubled or (self._may_repeat and event in self._tied):
            return False
        self._tied.append(event)
        return True

    def _end(self, commit: int | None) -> None:
        is_another = self._has_begun and commit != self._commit
        if self._count and (is_another or (commit is not None and commit <= self._applied)):
            self.journal.repeats += self._count * (not is_another)
            self.journal.abandon()
        elif self._count and not self._has_begun and commit is not None:
            raise SketchValueError(
                "ends a transaction that has not been applied, and whose start is missing",
                advice="go on from the start of that transaction, or from any earlier event",
            )
        elif not is_another:
            self._reach(commit)
        self._is_marked, self._has_begun = True, False
        self._commit, self._latest, self._count = None, -1, 0

    def finish(self) -> Any:
        if not (self._count or self._has_begun):
            return None
        if self._count:
            _note("the changes end inside a transaction, which waits for its end")
        changes = self.journal.changes[self.journal.whole :]
        if not self._has_begun or len(changes) < self._count:  # too many to keep
            return None
        table, hints = self.tables.chosen, self.journal.hints
        return _Open(table, self._commit, self._latest, self._tied, changes, hints)

    def resume(self, unfinished: Any) -> None:
        self.tables.chosen, self._commit, self._latest, self._tied, changes, hints = unfinished
        self.journal.hints.update(hints)
        self._is_marked = self._has_begun = self._may_repeat = True
        self.journal.changes += changes
        self._count = len(changes)

    # Both.

    def _choose(self) -> None:
        self._key = self.tables.chosen or "wal2json"
        (self._applied,) = self.offsets.get(self._key, {}).get("at") or [-1]

    def _reach(self, commit: int | None) -> None:
        journal = self.journal
        if not self._key and len(journal.changes) > journal.whole:
            self._choose()
        if self._key and (commit is None or commit > self._applied):
            self._applied = self._applied if commit is None else commit
            journal.may_repeat |= commit is None
            reached = (self._applied,) if self._applied >= 0 else ()
            journal.ends.append((len(journal.changes), self._key, reached))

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


def _lsn(text: str) -> int:
    high, low = text.split("/")
    return int(high, 16) << 32 | int(low, 16)
