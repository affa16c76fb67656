"""Changes that are whole rows, numbered by version: Delta's feed, and rows with a signed count."""

import functools
from typing import Any

from streamsketch.changes.batch import Change, Copies, Row
from streamsketch.changes.cursor import Cursor
from streamsketch.changes.decoders.base import MISSHAPEN, Decoder
from streamsketch.changes.memory import NEW
from streamsketch.changes.shapes import ARRIVES, COUNTS, PROGRESS, TIME, TYPE, VERSION
from streamsketch.changes.transports import Messages
from streamsketch.changes.versions import Version
from streamsketch.errors import SketchValueError, warn
from streamsketch.values.display import shown

_CLOCK = "time"
_FEWEST_TELLING = 8  # rows without ids that would hardly all come twice by chance


class Versioned(Decoder):
    """Each version is a transaction. Without versions each row is."""

    column: str

    def __init__(self, cursor: Cursor, table: str | None, from_table: bool = False) -> None:
        super().__init__(cursor, table)
        self.tables.chosen = cursor.table = table or self.name
        self.journal.is_table = self.journal.has_true_old_rows = True
        cursor.column, self._from_table = self.column, from_table
        remember = functools.partial(Version, self.wants, cursor.doubts, self.column, from_table)
        self._track = cursor.track(cursor.table, remember)

    def _take(self, version: int, change: Change) -> None:
        track, commit = self._track, (version,)
        if commit > track.commit:
            self._end_version()
        arrives = change[0] is None
        if track.judge(commit, 0, (change[arrives], arrives, version)) is NEW:
            self.journal.changes.append(change)
        elif track.held is not None:
            track.held.append(change)

    def _end_version(self) -> None:
        track = self._track
        if not track.is_going_on or track.last.is_open:
            track.settle()
        if track.commit or self.journal.changes:
            track.end()

    def pause(self) -> None:
        last = self._track.last
        if not (isinstance(last, Version) and last.is_undecided):
            self._track.end()

    def finish(self) -> None:
        self._end_version()
        for track in self.cursor.tracks.values():
            track.settle()


class Diff(Versioned):
    name, title, column = "diff", "a diff", TIME
    _has_warned = False
    _mark: int | None = None  # the time of the latest mark of progress
    _is_fresh = True  # whether no row has come since the start, or since two marks in a row
    _was_mark = _opens_with_mark = False
    _before: Any = None  # the version before the last, if that may be a subscription's snapshot

    def _decode(self, message: Any, messages: Messages, number: int) -> None:
        row, track = Copies(message), self._track
        version = _whole(row.pop(TIME), TIME) if TIME in row else None
        if row.pop(PROGRESS, None) in (True, "t", "true"):
            self._progress(version)
            return
        if _CLOCK in row and version is None:
            self._leave_out_clock(row)
        if not (count := self._count(row, version)):
            return
        row.copies = abs(count)
        change = (
            (None, row, messages.locate, number)
            if count > 0
            else (row, None, messages.locate, number)
        )
        if version is None:
            own, changes = self._by_offset(message, messages, number)
            if changes is not None:
                changes.append(change)
            (own or track).end()
        elif self._is_fresh and (version,) > track.commit > ():
            before = track.last
            self._take(version, change)
            self._before = before
        else:
            self._take(version, change)
        self._is_fresh = self._was_mark = False

    def _progress(self, version: int | None) -> None:
        """All rows of earlier times have come."""
        track = self._track
        if version is not None and (version,) > track.commit:
            self._end_version()
            track.settle()
        self._opens_with_mark = self._is_fresh and self._mark is None
        self._mark, self._is_fresh, self._was_mark = version, self._is_fresh or self._was_mark, True

    def _end_version(self) -> None:
        if self._before:
            self._check_for_snapshot(self._before, self._track.last)
            self._before = None
        super()._end_version()

    def _check_for_snapshot(self, before: Version, last: Any) -> None:
        """A subscription starts with a mark of its time, and then has all its rows at that time."""
        is_marked = (self._mark,) == self._track.commit
        is_telling = is_marked or self.wants.ids or before.weight >= _FEWEST_TELLING
        if last.sides()[False].count:
            return
        if (is_marked and self._opens_with_mark) or (is_telling and before.is_within(last)):
            self.cursor.doubts["subscription"] += last.weight

    def _count(self, row: Row, version: int | None) -> int:
        name = COUNTS[COUNTS[0] not in row]
        try:
            return _whole(row.pop(name), name)
        except MISSHAPEN:
            if version is not None and (version,) > self._track.commit:
                self._end_version()  # which is whole, in spite of the fault in the next
            raise

    def _leave_out_clock(self, row: Row) -> None:
        """Pathway stamps each change so. As a column, that keeps a retraction from matching."""
        if self.wants.columns is not None and _CLOCK not in self.wants.columns:
            del row[_CLOCK]
        elif not self._has_warned and type(row[_CLOCK]) in (int, float):
            advice = f"if it says when the change was made, rename it to {TIME}"
            warn("is taken as data, which a retraction must repeat", column=_CLOCK, advice=advice)
            self._has_warned = True


class Delta(Versioned):
    """A feed has no order. A table has been sorted; messages are all read before any is applied."""

    name, title, column = "delta", "a Delta feed", VERSION

    def __init__(self, cursor: Cursor, table: str | None, from_table: bool = False) -> None:
        super().__init__(cursor, table, from_table)
        self._unsorted: list[tuple[int, Change]] = []
        self._unanswered = 0  # of the rows without a version, the preimages less the postimages

    def _decode(self, message: Any, messages: Messages, number: int) -> None:
        row = dict(message)
        row.pop("_commit_timestamp", None)
        version = _whole(row.pop(VERSION), VERSION) if VERSION in row else None
        if (kind := row.pop(TYPE)) not in ARRIVES:
            if self._from_table and (version,) != self._track.commit:
                self._end_version()  # which is whole, in spite of the fault in the next
            raise SketchValueError(f"{shown(kind)} is no type of change", column=TYPE)
        old, new = (None, row) if ARRIVES[kind] else (row, None)
        change = old, new, messages.locate, number
        if version is None:
            self._check_order(kind)
            self.journal.may_repeat = True
            self.journal.changes.append(change)
        elif self._from_table:
            self._take(version, change)
        else:
            self._unsorted.append((version, change))

    def _check_order(self, kind: str) -> None:
        """A preimage after its postimage would delete the updated row."""
        if kind == "update_preimage" and self._unanswered < 0 and self.wants.finds_rows:
            cause = f"is an update_preimage after its postimage, and has no {VERSION} to sort by"
            raise SketchValueError(cause, advice="keep that column, or give the rows in order")
        self._unanswered += (kind == "update_preimage") - (kind == "update_postimage")

    def finish(self) -> None:
        # Within a version, what goes must go first: an overwrite brings the same ids back.
        self._unsorted.sort(key=lambda each: (each[0], each[1][0] is None))
        for version, change in self._unsorted:
            self._take(version, change)
        super().finish()


def _whole(value: Any, name: str) -> int:
    if type(value) is int:
        return value
    try:
        if not isinstance(value, bool) and (isinstance(value, str) or int(value) == value):
            return int(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise SketchValueError(f"holds {shown(value)}, not a whole number", column=name)
