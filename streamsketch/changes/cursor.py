"""The one judge of whether a change is new, a repeat, or doubtful.

Each stream has a `Track`, which stands at the last commit that it has applied. What lies beyond
that commit is new. What lies before it is left out, and opens a *run*. The run is a proven repeat
once it comes to an event that the track remembers applying. A run that ends in any other way is
doubtful: it is reported, or with `restarts` it is taken to be the start of a new log.
"""

from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

from streamsketch.changes.batch import Broken, Offsets, Wants
from streamsketch.changes.journal import Journal, spill
from streamsketch.changes.memory import DOUBTFUL, NEW, REPEAT, Memory, Verdict
from streamsketch.errors import warn

Commit = tuple[int, ...]
Serial = tuple[str, int]  # a server's name and its count of transactions, which outlast a failover
Remember = Callable[[Mapping[str, Any]], Memory]

_DAY_MS = 86_400_000
_NEW_LOG = "if this is a new log, as after a failover, pass {restart:True}"
_DOUBTS = {
    "behind": (
        "left out {changes} from before the saved position, which did not lead back to it and "
        "so may not be repeats",
        f"{_NEW_LOG}, or if it is a dump of several Kafka partitions, print it with kcat -J",
    ),
    "late": (
        "left out {changes} with a {column} before one that had been applied. Unless they are "
        "repeats, they came out of order and are lost",
        f"give changes in order, or {_NEW_LOG}",
    ),
    "twins": (
        "left out {changes} that nothing tells from an earlier one. Without ids, a repeat looks "
        "just like an equal row",
        "make the sketch with {ids}",
    ),
    "equal": (
        "left out {changes} equal to some that had been applied with the same {column}. Without "
        "ids, a repeat looks just like an equal row",
        "give each version whole in one call",
    ),
    "undone": (
        "took {changes} to remove rows that had come earlier with the same {column}. If they were "
        "updates that changed nothing here, the rows are lost",
        "give each version whole in one call",
    ),
    "cut": (
        "left out {changes} of a transaction that was cut short, and did not come again",
        "start a new sketch",
    ),
    "doubled": (
        "applied a change for the second time, and perhaps others before it",
        "start a new sketch, from a stream that has include-lsn and include-transaction on",
    ),
    "snapshot": (
        "a later snapshot begins, which does not tell of rows that have been deleted",
        "if the stream has missed changes, start a new sketch with it",
    ),
    "subscription": (
        "applied {changes} with one {column} that look like the snapshot of a new subscription, "
        "which brings every row again and tells of none that has gone",
        "if so, go back to a sketch from before them, and subscribe WITH (SNAPSHOT = false)",
    ),
}


class Cursor:
    """The tracks of the streams that one run of `apply` meets.

    Attributes:
        offsets: the sketch's records of such streams, as they were at the start.
        table, column: the table that is followed, and the column that has its versions if any.
        restarts: whether a doubtful run is the start of a new log.
        is_strict: whether a doubtful run is an error, and not a warning.
        repeats: how many changes have proved to be repeats.
        doubts: how many changes each of `_DOUBTS` concerns, since the last `review`.
    """

    def __init__(self, format: str, journal: Journal, wants: Wants, offsets: Offsets) -> None:
        self.format, self.journal, self.wants = format, journal, wants
        self.offsets = {key: each for key, each in offsets.items() if each["format"] == format}
        self.table = self.column = ""
        self.restarts = self.is_strict = False
        self.tracks: dict[str, Track] = {}
        self.repeats, self.doubts = 0, Counter[str]()
        journal.has_old_values = any(each.get("old") for each in self.offsets.values())

    def track(self, key: str, remember: Remember, record: Any = None) -> "Track":
        """By default it starts from the sketch's record under its key."""
        if key not in self.tracks:
            record = record or self.offsets.get(key, {})
            self.tracks[key] = Track(self, key, record, remember, self.restarts)
        return self.tracks[key]

    def review(self) -> None:
        """Warn of the doubts that have come up."""
        doubts = +self.doubts
        self.doubts.clear()
        for doubt, count in doubts.items():
            cause, advice = self.worded(doubt, count)
            warn(cause, advice=advice)

    def worded(self, doubt: str, count: int) -> tuple[str, str]:
        cause, advice = _DOUBTS[doubt]
        changes = f"{count:,} change{'s' * (count > 1)}"
        return cause.format(changes=changes, column=self.column), advice


@dataclass
class _Run:
    """What has been left out since a stream went back.

    Attributes:
        size, reported: its changes, and those of them that a warning has counted.
        earlier: how much of it precedes the track's commit, counted as `Track.earlier` is.
        commit, event, furthest: its latest commit and event, and its greatest commit.
        breaks: where it has gone back once more, if it has not come past there since.
        log, held: with `restarts`, the track and the changes of the new log that it may be.
    """

    size: int = 0
    reported: int = 0
    earlier: int = 0
    commit: Commit = ()
    event: Any = None
    furthest: Commit = ()
    breaks: list[tuple[Commit, Any]] = field(default_factory=list)
    log: "Track | None" = None
    held: list[Any] = field(default_factory=list)


class Track:
    """How far one stream has come: the changes of one table, in one partition.

    Attributes:
        commit, step: the furthest commit, and the greatest step within it.
        last: the memory of the last commit that had changes.
        earlier: how many commits preceded that, or of versions how many changes; None if unknown.
        highest: for the decoder's own use, the greatest log sequence number so far.
        is_going_on: whether the latest event was new.
        held: where to put the doubtful change that was just judged, if it is to be kept.
        on_restart: called before a run becomes the new log.
    """

    def __init__(
        self,
        cursor: Cursor,
        key: str,
        record: Mapping[str, Any],
        remember: Remember,
        restarts: bool = False,
    ) -> None:
        self._cursor, self.key, self._remember, self._restarts = cursor, key, remember, restarts
        self._run: _Run | None = None
        self.held: list[Any] | None = None
        self.on_restart: Callable[[], None] | None = None
        self._load(record)

    def _load(self, record: Mapping[str, Any]) -> None:
        at = record.get("at", ())
        self.commit, self.step = tuple(at[:2]), at[2] if at[2:] else 0
        self.last, self._latest = self._remember(record), tuple(record.get("latest", self.commit))
        self.earlier: int | None = record.get("earlier", None if at else 0)
        self.highest: int = record.get("highest", 0)
        self._time: int = record.get("time", 0)
        self._first_offset, self._offset = record.get("kafka", (None, None))
        self._serials: dict[str, int] = dict(record.get("serials", ()))  # the latest is the last
        self._former: list[Any] | None = record.get("former")
        self._log: int = record.get("log", 0)  # how many restarts there have been
        self.is_going_on = False

    def end(self) -> None:
        """End a transaction after the changes that are in the journal."""
        last, journal = self.last, self._cursor.journal
        place = self.commit, self.step, self._latest, self.earlier, self.highest, self._time
        logs = self._first_offset, self._offset, self._serials, self._former, self._log
        journal.ends.append((len(journal.changes), self, (place, logs, last, last.state())))

    def record(self, reached: Any) -> dict[str, Any]:
        place, (first_offset, offset, serials, former, log), last, remembered = reached
        commit, step, latest, earlier, highest, time = place
        cursor = self._cursor
        found = {
            "old": cursor.journal.has_old_values,
            "latest": latest != commit and list(latest),
            "highest": highest,
            "time": time,
            "kafka": offset is not None and [first_offset, offset],
            "serials": [*map(list, serials.items())],
            "former": former,
            "log": log,
        }
        found = {name: value for name, value in found.items() if value} | last.record(remembered)
        if commit and earlier is not None:
            found["earlier"] = earlier
        at = [*commit, step] if commit[1:] else list(commit)
        return {"format": cursor.format, "table": cursor.table, "at": at} | found

    @property
    def is_behind(self) -> bool:
        """Whether changes have been left out that are not yet known to be repeats."""
        return self._run is not None

    @property
    def behind_at(self) -> Commit:
        """The commit of the latest of those."""
        return self._run.commit if self._run else ()

    def is_before(self, time: int) -> bool:
        """Whether every applied change is known to have been made before this time."""
        return time > self._time > 0

    def judge(
        self,
        commit: Commit,
        step: int,
        event: Any,
        time: int = 0,
        offset: int | None = None,
        serial: Serial | None = None,
        size: int = 1,
    ) -> Verdict:
        """Answer for an event, and count it as applied if it is new.

        Args:
            commit: its place in the order of commits.
            step: its place within the commit. A step beyond all others is new; no more is assumed.
            event: what the track's `Memory` knows it by.
            time: when the database made it, in milliseconds, or 0.
            offset: that of its message in a Kafka partition.
            serial: the number of its transaction, which decides in place of `commit`.
            size: how many changes it stands for.
        """
        if serial or self._former:
            side = self._side(commit, time, serial)
        else:
            side = 1 if commit > self.commit else 0 if commit >= self._latest else -1
        if side > 0:
            if not self.is_going_on or self._run or self.last.is_open:
                if self.settle():
                    return self.judge(commit, step, event, time, offset, serial, size)
                if self.earlier is None and time and not self._time:
                    self._time = time + _DAY_MS  # earlier commits may have had later times
            if self.earlier is not None and self._latest:
                self.earlier += self.last.weight
            self.commit = self._latest = commit
            self.step, self.last = step, self.last.successor()
            if serial:
                others = {name: n for name, n in self._serials.items() if name != serial[0]}
                self._serials = others | {serial[0]: serial[1]}
        elif side == 0 and step > self.step and commit == self.commit:
            self.step = step
        else:
            verdict = self._look_back(side, commit, step, event, time, offset, serial, size)
            if verdict is not NEW:
                return verdict or self.judge(commit, step, event, time, offset, serial, size)
        self.last.add(step, event)
        self.is_going_on = True
        if time > self._time and (self._time or self.earlier is not None):
            self._time = time
        if offset is not None:
            if self._offset is None or offset < self._offset:
                self._first_offset = offset
            self._offset = offset
        return NEW

    def pass_over(self, commit: Commit) -> None:
        """Note a commit that has no change to this table."""
        if commit == self._latest and self.last.is_blind:
            self._rejoin()
        elif commit > self.commit and not (self._former and list(commit) <= self._former[0]):
            self.settle()
            self.commit = max(commit, self.commit)

    def _side(self, commit: Commit, time: int, serial: Serial | None) -> int:
        """1 beyond the track's commit, 0 at it, and -1 before it."""
        side = 1 if commit > self.commit else 0 if commit >= self._latest else -1
        if serial is None:
            assert self._former
            at, left = self._former  # the log from before a restart, should it come again
            return -1 if 0 < time <= left < self._time and list(commit) <= at else side
        name, number = serial
        if (known := self._serials.get(name)) is None:
            is_unseen = self.earlier is not None or self.is_before(time)
            return 1 if is_unseen and side else side
        if number != known:
            return 1 if number > known else -1
        if name != next(reversed(self._serials)):
            return -1
        # Another server has the same transaction at another place, which only memory can match.
        is_elsewhere = commit[0] >> 64 != self.commit[0] >> 64 or (self._run and side > 0)
        return 0 if is_elsewhere else side

    def _look_back(
        self,
        side: int,
        commit: Commit,
        step: int,
        event: Any,
        time: int,
        offset: int | None,
        serial: Serial | None,
        size: int,
    ) -> Verdict | None:
        """Answer for an event that is not plainly new. None means that a new log has begun."""
        cursor, last = self._cursor, self.last
        is_later = self.is_before(time)
        is_read = is_unread = False
        if offset is not None and self._offset is not None:
            is_read = self._first_offset <= offset <= self._offset and not is_later
            is_unread = offset > self._offset
        if side == 0 and not is_read:
            verdict = last.recall(step, event, self.is_going_on, self.is_behind, is_unread)
            if last.is_blind and (commit, step) == (self.commit, self.step):
                self._rejoin()
                cursor.journal.may_repeat = True
            if verdict is NEW and commit == self.commit:
                return None if self._restarts and self._run and self.settle() else NEW
            is_read = verdict is REPEAT
            if is_read and last.vouches:
                self._rejoin()
                self._offset = offset if is_unread else self._offset
        self.is_going_on, self.held = False, None
        if is_read:
            cursor.repeats += size
            return REPEAT
        if side < 0 and is_later and not self._restarts:
            raise Broken(
                "has a position before the saved one, but is no repeat: it was made after every "
                "change that has been applied",
                advice=f"{_NEW_LOG}, or give each Kafka partition with its number",
            )
        if side < 0 and is_later and self._run and commit < self._run.commit:
            self._doubt(self._run)  # which is no part of the new log
            self._run = None
        if side < 0 and commit > self.commit and serial is None:  # it is of the former log
            self._run = self._run or self._new_run()
            self._run.size += size
            return DOUBTFUL
        run = self._leave_out(side, commit, event, serial is None)
        if run.log and side < 0 and is_later:
            self._restart()
            return None
        run.size += size
        if run.log and run.log.judge(commit, step, event, time, offset, serial, size) is NEW:
            spill(run.held)
            self.held = run.held
        return DOUBTFUL

    def _leave_out(self, side: int, commit: Commit, event: Any, is_in_order: bool) -> _Run:
        last, run = self.last, self._run
        if side < 0 and not last.is_ordered and (last.is_open or (run and commit < run.commit)):
            self.settle()
        run = self._run = self._run or self._new_run()
        if commit < run.commit and is_in_order:
            run.breaks.append((run.commit, run.event))
        while run.breaks and run.breaks[-1][0] == commit and last.is_same(run.breaks[-1][1], event):
            run.breaks.pop()
        run.earlier += side < 0 and (commit > run.furthest or not last.is_ordered)
        run.commit, run.event, run.furthest = commit, event, max(commit, run.furthest)
        return run

    def _new_run(self) -> _Run:
        return _Run(
            log=Track(self._cursor, self.key, {}, self._remember) if self._restarts else None
        )

    def _rejoin(self) -> None:
        """The run has come to what was applied last. It is a repeat, unless it had more in it."""
        run, self._run = self._run, None
        self.on_restart = None
        if run and (run.breaks or (self.earlier is not None and run.earlier > self.earlier)):
            self._doubt(run)
        elif run:
            self._cursor.repeats += run.size

    def settle(self) -> bool:
        """No more of the run will come. Return whether it has become the new log."""
        self.last.settle()
        self.is_going_on = False
        if self._run and self._run.log and self._run.held:
            self._restart()
            return True
        if run := self._run:
            self._run = None
            self._doubt(run)
        return False

    def linger(self) -> None:
        """The input has been quiet for long. A run may yet rejoin, but that is not waited for."""
        if not (run := self._run):
            return
        if run.held and not self._time:
            self._restart()
        elif not self._cursor.is_strict:
            self.report()

    def report(self) -> None:
        """Warn of what the run has left out so far."""
        if run := self._run:
            self._cursor.doubts["behind" if self.last.is_ordered else "late"] += (
                run.size - run.reported
            )
            run.reported = run.size

    def _doubt(self, run: _Run) -> None:
        doubt = "behind" if self.last.is_ordered else "late"
        if self._cursor.is_strict:
            cause, advice = self._cursor.worded(doubt, run.size)
            raise Broken(f"{self.key}: {cause}", advice=advice)
        self._cursor.doubts[doubt] += run.size - run.reported
        run.reported = run.size

    def _restart(self) -> None:
        """Take the run as the start of the log that the track follows from now on."""
        run, journal = self._run, self._cursor.journal
        assert run and run.log
        if self.on_restart:
            self.on_restart()
        run.log.settle()
        run.log.end()
        former = [list(self.commit), self._time] if self._time else None
        self._load(run.log.record(journal.ends.pop()[2]) | {"former": former, "log": self._log + 1})
        self._run, self.on_restart, self.is_going_on = None, None, True
        journal.changes += run.held
        if self.commit:
            self.end()
