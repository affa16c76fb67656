"""What a track remembers of its last commit, to know its events when they come again."""

import enum
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Mapping
from typing import Any, Self

import orjson
from xxhash import xxh3_64_intdigest

from streamsketch.changes.batch import Wants
from streamsketch.errors import SketchValueError

MOST_EVENTS = 4096
_RESTART_NS = 10**9  # a connector takes longer than this to start again
_LAST_OF_TABLE = ("last", "last_in_data_collection")
# The fields of Debezium's `source` that tell apart the events of one commit and step.
_COORDINATES = ("event_serial_no", "scn", "rs_id", "ssn", "row_id")


class Verdict(enum.Enum):
    NEW = "new"
    REPEAT = "repeat"
    DOUBTFUL = "doubtful"


NEW, REPEAT, DOUBTFUL = Verdict


class Memory(ABC):
    """The applied events of one commit.

    Attributes:
        weight: what the commit adds to `Track.earlier`.
        is_ordered: whether a repeat has the events in their first order.
        is_blind: whether it comes from an offset that has a position and nothing more.
        is_open: whether `settle` has something to decide.
        vouches: whether the latest `REPEAT` proves the run before it to be a repeat too.
    """

    weight, is_ordered, is_blind, is_open, vouches = 1, True, False, False, True

    @abstractmethod
    def successor(self) -> Self:
        """An empty one, for the next commit."""

    @abstractmethod
    def add(self, step: int, event: Any) -> None: ...

    @abstractmethod
    def recall(
        self, step: int, event: Any, is_going_on: bool, is_behind: bool, is_unread: bool
    ) -> Verdict:
        """Answer for an event of this commit.

        Args:
            is_going_on: whether the event before it was new.
            is_behind: whether a run that may be a repeat leads up to it.
            is_unread: whether Kafka's offset shows its message not to have been read before.
        """

    @abstractmethod
    def state(self) -> Any:
        """What `record` needs, at little cost. Later events leave it as it is."""

    @abstractmethod
    def record(self, state: Any) -> dict[str, Any]: ...

    def is_same(self, one: Any, other: Any) -> bool:
        return digest(one) == digest(other)

    def settle(self) -> None:  # noqa: B027
        """The events that have come again are all that will."""


def digest(content: Any) -> int:
    try:
        return xxh3_64_intdigest(orjson.dumps(content, default=str))
    except TypeError:  # such as an integer beyond 64 bits
        return xxh3_64_intdigest(ascii(content).encode())


class Whole(Memory):
    """A commit that is applied whole, and is known by one event."""

    def __init__(self, record: Mapping[str, Any]) -> None:
        self._event, self._digest = None, record.get("last")
        self.is_blind = self._digest is None

    def successor(self) -> Self:
        return object.__new__(type(self))  # `add` comes next

    def add(self, step: int, event: Any) -> None:
        self._event, self._digest = event, None

    def recall(self, step: int, event: Any, *context: bool) -> Verdict:
        is_known = self.is_blind or digest(event) == self.record(None)["last"]
        return REPEAT if is_known else DOUBTFUL

    def state(self) -> None:
        """It never changes."""

    def record(self, state: None) -> dict[str, Any]:
        return {} if self.is_blind else {"last": self._digest or digest(self._event)}


class Events(Memory):
    """Debezium's events of one commit or snapshot. Of more than `MOST_EVENTS` it has the latest.

    An item is a list of a step, an event, and the `_entry` of both once that is needed. Of the
    forgotten items there is a summary: the greatest step of each op, the latest stamp, their
    number, and the digest of the first.
    """

    _forgotten: list[Any] | None = None
    _index: dict[Any, list[Any]] | None = None
    _indexed = _start = 0
    _again = 0  # how many events have been sent anew, if that began with the first

    def __init__(self, wants: Wants, doubts: Counter[str], record: Mapping[str, Any] = {}) -> None:
        self._wants, self._doubts, self._items = wants, doubts, list[list[Any]]()
        if not record:
            return
        entries, self._forgotten = record.get("events", ()), record.get("forgotten")
        if record["at"] and "events" not in record:  # 0.2.0 noted those of the last step at most
            step = self._start = record["at"][2]
            ties, stamp, is_closed = record.get("ties", ((), None, False))
            entries = [[*tie, step, "$" if is_closed else "", None] for tie in ties]
            self._forgotten = [{"": step - (stamp is None)}, stamp or 0, 0, None]
            self.is_blind = not ties
        self._items = [[entry[2], None, entry] for entry in entries]

    def successor(self) -> Self:
        return type(self)(self._wants, self._doubts)

    def add(self, step: int, event: Any) -> None:
        if len(self._items) >= MOST_EVENTS:
            self._forget()
        self._items.append([step, event, None])

    def _forget(self) -> None:
        gone, self._items = self._items[: MOST_EVENTS // 2], self._items[MOST_EVENTS // 2 :]
        steps, latest, count, first = self._forgotten or ({}, 0, 0, _entry(gone[0])[0])
        steps = dict(steps)
        for step, event, entry in gone:
            op = entry[3] if entry else _op(event)
            steps[op] = max(step, steps.get(op, step))
            latest = max(latest, entry[1] if entry else stamp_of(event))
        self._forgotten = [steps, latest, count + len(gone), first]
        self._index, self._indexed = None, 0

    @property
    def stamp(self) -> int:
        """When the connector handled the latest event."""
        return _entry(self._items[-1])[1] if self._items else 0

    def recall(
        self, step: int, event: Any, is_going_on: bool, is_behind: bool, is_unread: bool
    ) -> Verdict:
        # The rows of a snapshot that nothing has followed can be put in again without harm.
        is_harmless = self._wants.takes_repeats and event["op"] == "r"
        is_harmless = is_harmless and _op(event) != "i" and step == self._top
        if is_harmless and is_going_on:
            return NEW
        mark, stamp, _, op, coordinates = _entry([step, event, None])
        index = self._indexed_items()
        seen = index.get((mark, step, coordinates)) or index.get((mark, step, None))
        if seen is None and (is_harmless or not self._may_be_forgotten(step, op)):
            return NEW
        if seen and stamp == seen[2][1]:
            return self._in_the_same_instant(seen, event, is_going_on)
        is_first = mark == (self._forgotten[3] if self._forgotten else self._items[0][2][0])
        is_unbroken = not is_behind and 0 <= stamp - self.stamp < _RESTART_NS
        if seen and not is_behind and stamp > seen[2][1]:
            # A snapshot is never taken up again in its middle.
            is_own = is_unbroken or (event["op"] == "r" and not is_first)
            if is_own and (self._may_be_twin(event) or (is_going_on and self._recurs(step, event))):
                return NEW
        self._again = self._again + 1 if is_behind and self._again else int(is_first)
        if seen:
            count = len(self._items) + (self._forgotten[2] if self._forgotten else 0)
            is_early = self._may_be_twin(event) and 0 < self._again < count
            return REPEAT if seen is self._items[-1] and not is_early else DOUBTFUL
        if is_behind or (is_first and not is_unbroken) or (step < self._top and op != "i"):
            return DOUBTFUL
        return self._by_its_stamp(stamp, is_going_on or is_unread)

    @property
    def _top(self) -> int:
        """The step of the latest event."""
        return self._items[-1][0] if self._items else self._start

    def _indexed_items(self) -> dict[Any, list[Any]]:
        index = self._index = self._index or {}
        for item in self._items[self._indexed :]:
            mark, _, step, _, coordinates = _entry(item)
            index[mark, step, coordinates] = item
        self._indexed = len(self._items)
        return index

    def _may_be_forgotten(self, step: int, op: str) -> bool:
        steps = self._forgotten[0] if self._forgotten else {}
        return step <= max(steps.get("r" if op == "$" else op, -1), steps.get("", -1))

    def _may_be_twin(self, event: Any) -> bool:
        """A table without a key may have equal rows."""
        return not self._wants.ids and event["op"] in "cr"

    def _in_the_same_instant(self, seen: list[Any], event: Any, is_going_on: bool) -> Verdict:
        """The same message again, unless the connector's clock is too coarse to say."""
        self._again, stamp = 0, seen[2][1]
        if is_going_on and stamp == self.stamp and not stamp % 10**6:
            if self._recurs(seen[0], event):
                return NEW
            in_bulk = event["op"] == "r" or sum(each[0] == seen[0] for each in self._items[-3:]) > 2
            self._doubts["twins"] += in_bulk and self._may_be_twin(event)
        return REPEAT

    def _recurs(self, step: int, event: Any) -> bool:
        """Whether a change can rightly be made again, since another at its step has undone it."""
        before, after = event.get("before"), event.get("after")
        for other_step, other, _ in reversed(self._items if event["op"] != "r" else ()):
            if other_step != step or other is None:
                break
            if other.get("after") == after and other.get("before") == before:
                break
            if (other.get("after") == before) if before else (other.get("before") == after):
                return True
        return False

    def _by_its_stamp(self, stamp: int, follows_on: bool) -> Verdict:
        """Answer for an event that may be one of the forgotten."""
        assert self._forgotten
        latest, is_closed = self._forgotten[1], self._items and self._items[-1][2][3] == "$"
        if is_closed or (stamp <= latest < self.stamp):
            return DOUBTFUL
        if stamp > latest or follows_on or self._wants.takes_repeats:
            return NEW
        raise SketchValueError(
            "is in a large snapshot that is partly applied, and has no time to tell if it is new",
            advice="apply the whole snapshot in one call to a new sketch, or use a RowSketch",
        )

    def is_same(self, one: Any, other: Any) -> bool:
        return _entry([0, one, None])[0] == _entry([0, other, None])[0]

    def state(self) -> Any:
        return self._items, len(self._items), self._forgotten

    def record(self, state: Any) -> dict[str, Any]:
        items, count, forgotten = state
        if not count:
            return {}
        found = {"events": [item[2] or _entry(item) for item in items[:count]]}
        return found | {"forgotten": forgotten} if forgotten else found


def stamp_of(event: dict[str, Any]) -> int:
    """When the connector handled an event, in nanoseconds."""
    return event.get("ts_ns") or 1000 * (event.get("ts_us") or 1000 * (event.get("ts_ms") or 0))


def _op(event: dict[str, Any]) -> str:
    """Its op; but "i" for a row of an incremental snapshot, and "$" for the last of another."""
    part = event["op"] == "r" and event["source"].get("snapshot")
    return "i" if part == "incremental" else "$" if part in _LAST_OF_TABLE else event["op"]


def _entry(item: list[Any]) -> list[Any]:
    """An item as it is saved: a digest, the stamp, the step, the op, and its other coordinates."""
    step, event, entry = item
    if entry is None:
        source, order = event["source"], event.get("transaction")
        content = event["op"], event.get("before"), event.get("after"), source.get("row")
        more = [*filter(None, map(source.get, _COORDINATES))]
        more += [order.get("total_order")] if order and event["op"] != "r" else []
        coordinates = digest(more) >> 32 if more else 0
        entry = item[2] = [digest(content), stamp_of(event), step, _op(event), coordinates]
    return entry
