"""Telling Debezium's events of one commit or snapshot from their repeats.

A connector sends each event at least once. A message that is delivered again has the stamp of its
first time. A connector that starts again stamps its events anew, a second later at the least.
"""

from collections import Counter
from collections.abc import Mapping
from typing import Any, Self

from streamsketch.changes.batch import Broken, Wants
from streamsketch.changes.memory import DOUBTFUL, NEW, REPEAT, Memory, Verdict, digest

MOST_EVENTS = 4096
_RESTART_NS = 10**9
SNAPSHOT, LAST_OF_SNAPSHOT, INCREMENTAL = "r", "$", "i"
_READS = (SNAPSHOT, LAST_OF_SNAPSHOT, INCREMENTAL)
# Its op, with those three for "r"; its old and new rows; the connector's stamp in nanoseconds; its
# row within a statement of MySQL; and whatever else tells it from others at its step, or None.
Event = tuple[str, Any, Any, int, int | None, Any]
# An event as it is saved: a digest, the stamp, the step, the op, and a digest of that last part.
Entry = list[Any]


class Events(Memory):
    """It has the latest `MOST_EVENTS`, and makes their entries only when they are needed.

    Of those before, it has the greatest step of each op, the latest stamp, their number, and the
    digest of the first.
    """

    _forgotten: list[Any] | None = None
    _index: dict[Any, Entry] | None = None
    _indexed = _start = 0
    _again = 0  # how many events have been sent anew, if that began with the first

    def __init__(self, wants: Wants, doubts: Counter[str], record: Mapping[str, Any] = {}) -> None:
        self._wants, self._doubts = wants, doubts
        self._items: list[list[Any]] = []  # each a step, an event and an entry; one may be None
        if not record:
            return
        entries, self._forgotten = record.get("events", ()), record.get("forgotten")
        if record["at"] and "events" not in record:  # 0.2.0 noted those of the last step at most
            step = self._start = record["at"][2]
            ties, stamp, is_closed = record.get("ties", ((), None, False))
            entries = [[*tie, step, LAST_OF_SNAPSHOT * is_closed, None] for tie in ties]
            self._forgotten = [{"": step - (stamp is None)}, stamp or 0, 0, None]
            self.is_blind = not ties
        self._items = [[entry[2], None, entry] for entry in entries]

    def successor(self) -> Self:
        return type(self)(self._wants, self._doubts)

    def add(self, step: int, event: Event) -> None:
        if len(self._items) >= MOST_EVENTS:
            self._forget()
        self._items.append([step, event, None])

    def _forget(self) -> None:
        gone, self._items = self._items[: MOST_EVENTS // 2], self._items[MOST_EVENTS // 2 :]
        steps, latest, count, first = self._forgotten or ({}, 0, 0, _entry(gone[0])[0])
        steps = dict(steps)
        for step, event, entry in gone:
            op, stamp = (entry[3], entry[1]) if entry else (event[0], event[3])
            steps[op], latest = max(step, steps.get(op, step)), max(latest, stamp)
        self._forgotten = [steps, latest, count + len(gone), first]
        self._index, self._indexed = None, 0

    @property
    def stamp(self) -> int:
        """That of the latest event."""
        return _entry(self._items[-1])[1] if self._items else 0

    def recall(
        self, step: int, event: Event, is_going_on: bool, is_behind: bool, is_unread: bool
    ) -> Verdict:
        op, stamp, top = event[0], event[3], self._items[-1][0] if self._items else self._start
        is_snapshot = op in (SNAPSHOT, LAST_OF_SNAPSHOT)
        # The rows of a snapshot that nothing has followed can be put in again without harm.
        is_harmless = is_snapshot and step == top and self._wants.takes_repeats
        if is_harmless and is_going_on:
            return NEW
        mark, _, _, _, more = _entry([step, event, None])
        index = self._indexed_entries()
        seen = index.get((mark, step, more)) or index.get((mark, step, None))
        if seen is None and (is_harmless or not self._may_be_forgotten(step, op)):
            return NEW
        if seen and stamp == seen[1]:
            return self._in_the_same_instant(step, event, is_going_on)
        is_first = mark == (self._forgotten[3] if self._forgotten else self._items[0][2][0])
        is_unbroken = not is_behind and 0 <= stamp - self.stamp < _RESTART_NS
        # A snapshot is never taken up again in its middle.
        is_own = is_unbroken or (is_snapshot and not (is_first or is_behind))
        may_recur = self._may_be_twin(op) or (is_going_on and self._is_undone(step, event))
        if seen and stamp > seen[1] and is_own and may_recur:
            return NEW
        self._again = self._again + 1 if is_behind and self._again else int(is_first)
        if seen:
            count = len(self._items) + (self._forgotten[2] if self._forgotten else 0)
            is_early = self._may_be_twin(op) and 0 < self._again < count
            return REPEAT if seen is self._items[-1][2] and not is_early else DOUBTFUL
        if is_behind or (is_first and not is_unbroken) or (step < top and op != INCREMENTAL):
            return DOUBTFUL
        return self._by_its_stamp(stamp, is_going_on or is_unread)

    def _indexed_entries(self) -> dict[Any, Entry]:
        index = self._index = self._index or {}
        for item in self._items[self._indexed :]:
            entry = _entry(item)
            index[entry[0], entry[2], entry[4]] = entry
        self._indexed = len(self._items)
        return index

    def _may_be_forgotten(self, step: int, op: str) -> bool:
        if not self._forgotten:
            return False
        steps, op = self._forgotten[0], SNAPSHOT if op == LAST_OF_SNAPSHOT else op
        return step <= max(steps.get(op, -1), steps.get("", -1))

    def _may_be_twin(self, op: str) -> bool:
        """A table without a key may have equal rows."""
        return not self._wants.ids and (op == "c" or op in _READS)

    def _in_the_same_instant(self, step: int, event: Event, is_going_on: bool) -> Verdict:
        """The same message again, unless the connector's clock is too coarse to say."""
        self._again, op, stamp = 0, event[0], event[3]
        if is_going_on and stamp == self.stamp and not stamp % 10**6:
            if self._is_undone(step, event):
                return NEW
            in_bulk = op in _READS or sum(item[0] == step for item in self._items[-3:]) > 2
            self._doubts["twins"] += in_bulk and self._may_be_twin(op)
        return REPEAT

    def _is_undone(self, step: int, event: Event) -> bool:
        """Whether a change can rightly be made again, since another at its step has undone it."""
        op, old, new = event[:3]
        for other_step, other, _ in reversed(() if op in _READS else self._items):
            if other_step != step or other is None or other[1:3] == (old, new):
                break
            if other[2] == old if old else other[1] == new:
                return True
        return False

    def _by_its_stamp(self, stamp: int, follows_on: bool) -> Verdict:
        """Answer for an event that may be one of the forgotten."""
        assert self._forgotten
        latest = self._forgotten[1]
        is_closed = self._items and self._items[-1][2][3] == LAST_OF_SNAPSHOT
        if is_closed or (stamp <= latest < self.stamp):
            return DOUBTFUL
        if stamp > latest or follows_on or self._wants.takes_repeats:
            return NEW
        raise Broken(
            "is in a large snapshot that is partly applied, and has no time to tell if it is new",
            advice="apply the whole snapshot in one call to a new sketch, or use a RowSketch",
        )

    def is_same(self, one: Event, other: Event) -> bool:
        return one[:3] == other[:3]

    def state(self) -> Any:
        return self._items, len(self._items), self._forgotten

    def record(self, state: Any) -> dict[str, Any]:
        items, count, forgotten = state
        found = {"events": [item[2] or _entry(item) for item in items[:count]]} if count else {}
        return found | {"forgotten": forgotten} if found and forgotten else found


def _entry(item: list[Any]) -> Entry:
    if item[2] is None:
        step, (op, old, new, stamp, row, more), _ = item
        content = SNAPSHOT if op in _READS else op, old, new, row
        item[2] = [digest(content), stamp, step, op, digest(more) >> 32 if more else 0]
    return item[2]
