"""Which of Debezium's events have been applied before. It delivers each at least once."""

from typing import Any

import orjson
from xxhash import xxh3_64_intdigest

from streamsketch.errors import SketchValueError

Position = tuple[int, int, int]
_MOST_TIES = 4096
_RESTART_NS = 10**9  # a connector takes longer than this to start again
_LAST_OF_TABLE = ("last", "last_in_data_collection")


def position_of(source: dict[str, Any], is_snapshot: bool) -> Position | None:
    """Where an event stands in its database's order of commits, if that is told.

    A Postgres event's own LSN goes back where transactions interleave. So it comes second, after
    the LSN of the commit before it. A snapshot precedes every change, even one with a lower LSN.
    """
    phase = 0 if is_snapshot else 1
    if sequence := source.get("sequence"):
        commit, _, lsn = sequence.partition(",")
        commit, lsn = commit.strip('[" '), lsn.strip('" ]')
        return 0 if commit == "null" else int(commit), phase, 0 if lsn == "null" else int(lsn)
    if file := source.get("file"):  # MySQL and MariaDB
        return int(file.rpartition(".")[2]) << 64 | source["pos"], phase, 0
    if commit := source.get("commit_lsn"):  # SQL Server and Db2
        change = source.get("change_lsn") or "0"
        return int(commit.replace(":", ""), 16), phase, int(change.replace(":", ""), 16)
    if commit := source.get("commit_scn") or (is_snapshot and source.get("scn")):  # Oracle
        return int(commit), phase, 0
    return None


class Ties:
    """The events at one position: a snapshot, the rows of a COPY, or both halves of a key's change.

    Attributes:
        events: a hash of each of the latest, and when the connector handled it.
        forgotten: the latest such time of the earlier ones, or None.
        is_closed: whether the last row of a snapshot is among them.
    """

    def __init__(self, events: Any = (), forgotten: int | None = None, closed: bool = False):
        self.events = [(digest, stamp) for digest, stamp in events]
        self.forgotten, self.is_closed = forgotten, closed
        self._stamps = dict(self.events)

    def with_event(self, event: dict[str, Any]) -> "Ties":
        """Itself with one more event, or a shorter copy."""
        ties, half = self, _MOST_TIES // 2
        if len(self.events) >= _MOST_TIES:
            forgotten = max(self.forgotten or 0, *(stamp for _, stamp in self.events[:half]))
            ties = Ties(self.events[half:], forgotten, self.is_closed)
        digest, stamp = _digest(event), _stamp(event)
        ties.events.append((digest, stamp))
        ties._stamps[digest] = stamp
        ties.is_closed = ties.is_closed or event["source"].get("snapshot") in _LAST_OF_TABLE
        return ties

    def has(self, event: dict[str, Any], may_be_twins: bool, is_going_on: bool) -> bool:
        """Whether this is one of them. A table without a key may have rows that are twins."""
        stamp, seen = _stamp(event), self._stamps.get(_digest(event))
        if seen is not None:
            return not (may_be_twins and event["op"] in "cr" and 0 < stamp - seen < _RESTART_NS)
        if self.forgotten is None or stamp > self.forgotten:
            return False
        if self.is_closed or self.forgotten < self.events[-1][1]:
            return True
        if is_going_on:
            return False
        raise SketchValueError(
            "is in a large snapshot that is partly applied, and has no time to tell if it is new",
            advice="apply the whole snapshot in one call to a new sketch, or use a RowSketch",
        )


def _digest(event: dict[str, Any]) -> int:
    content = event["op"], event.get("before"), event.get("after"), event["source"].get("row")
    try:
        return xxh3_64_intdigest(orjson.dumps(content, default=str))
    except TypeError:  # such as an integer beyond 64 bits
        return xxh3_64_intdigest(ascii(content).encode())


def _stamp(event: dict[str, Any]) -> int:
    return event.get("ts_ns") or 1000 * (event.get("ts_us") or 1000 * (event.get("ts_ms") or 0))


class Progress:
    """How far one table's events in one partition have come.

    Attributes:
        highest: the greatest LSN so far. Whatever is beyond it is new, even if a connector that
            has lost its own offsets no longer says which commit went before.
        is_going_on: whether the latest event was surely new.
    """

    def __init__(self, record: dict[str, Any], takes_repeats: bool, has_ids: bool) -> None:
        self._takes_repeats, self._has_ids = takes_repeats, has_ids
        self.position, self.highest = tuple(record.get("at", ())), record.get("highest", 0)
        self._ties = Ties(*record.get("ties", ()))
        self._only: Any = None  # the one event at this position, until there is another
        self.is_going_on = False

    def is_new(self, position: Position, event: dict[str, Any]) -> bool:
        """Say whether an event is yet to be applied, and count it as applied."""
        lsn = position[2]
        if not position[0] and self.position and self.position[0] and lsn >= self.highest:
            is_same = lsn == self.highest
            position = (self.position[0] if is_same else self.highest + 1, position[1], lsn)
        if position > self.position:
            self.position, self._only, self.is_going_on = position, event, True
            self.highest = max(self.highest, position[0], lsn)
            return True
        if position < self.position:
            self.is_going_on = False
            return False
        if self._takes_repeats:
            return True
        if self._only is not None:
            self._ties, self._only = Ties().with_event(self._only), None
        if self._ties.has(event, not self._has_ids, self.is_going_on):
            return False
        self._ties, self.is_going_on = self._ties.with_event(event), True
        return True

    def reached(self) -> tuple[Any, ...]:
        """The present state, at little cost. Later events leave it as it is."""
        ties = self._ties
        return self.position, self.highest, self._only, ties, len(ties.events), ties.is_closed

    def record(self, reached: tuple[Any, ...]) -> dict[str, Any]:
        position, highest, only, ties, count, is_closed = reached
        if only is not None:
            ties, count, is_closed = Ties().with_event(only), 1, False
        found = {"at": list(position), "highest": highest}
        if position and not self._takes_repeats:
            found["ties"] = [[*map(list, ties.events[:count])], ties.forgotten, is_closed]
        return found
