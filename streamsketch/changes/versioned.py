"""Reading changes that are numbered by version, and applying each of them once."""

from collections import Counter
from typing import Any

from streamsketch.changes.applied import Return, Version
from streamsketch.changes.journal import Change, Copies, Reader, Row
from streamsketch.errors import warn

_DOUBTS = {
    "late": "left out {changes} with a {column} before one that had been applied. Unless they are "
    "repeats, they came out of order and are lost; give changes in order of {column}",
    "equal": "left out {changes} equal to some that had been applied with the same {column}. "
    "Without ids, a repeat looks just like an equal row; give each {column} whole in one call",
    "undone": "took {changes} to remove rows that had come earlier with the same {column}. If they "
    "were updates that changed nothing here, the rows are lost; give each {column} whole in "
    "one call",
}


class Versioned(Reader):
    """Rows in order of a version, each of which is a transaction. Without versions each row is.

    Rows of the last version may come again, or be the rest of it: a `Return` tells which. Rows of
    earlier versions are left out. They are taken for a repeat if they lead up to a repeat of the
    last version, and otherwise they may have come late, which draws a warning.
    """

    column: str
    from_table = False

    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        self._key = self.tables.chosen = self.tables.asked or self.name
        record = self.offsets.get(self._key, {})
        self._last = Version.of(record, self.wants) if record.get("at") else None
        self._is_going_on = False  # whether the last version began in this run, and is unbroken
        self._return: Return | None = None
        self._earlier = 0  # the rows of earlier versions since the stream last went back
        self._latest_earlier = 0  # and the version of the latest of them
        self._doubts = Counter[str]()
        self.journal.is_table = True

    def _take(self, version: int | None, change: Change) -> None:
        """Put a change in the journal, unless it has been applied."""
        last, arrives = self._last, change[0] is None
        row: Any = change[arrives]
        if version is None:
            self.journal.may_repeat = True
        elif last is None or version > last.number:
            self._end_version()
            earlier = last.earlier + last.count if last else 0
            self._last = Version(version, earlier, self.from_table, self.wants)
            self._last.add(row, arrives)
            self._is_going_on = True
        elif version < last.number:
            self._leave_out_earlier(version)
            return
        elif self._is_going_on:
            last.add(row, arrives)
        elif not self._is_needed(last, row, arrives):
            return
        self.journal.changes.append(change)

    def _is_needed(self, last: Version, row: Row, arrives: bool) -> bool:
        """Whether a row of the last version, which has come before, is still to be applied."""
        found = self._return = self._return or Return(
            last, self.column, self._earlier > 0, self.from_table
        )
        if not found.is_new(row, arrives):
            self.journal.repeats += 1
            return False
        # A sketch that finds rows by their ids would take the new row away in place of the old.
        is_replaced = not arrives and self.wants.takes_repeats and found.is_replaced(row)
        last.add(row, arrives)
        if is_replaced and type(row) is Copies and found.has_come(row):
            self._doubts["undone"] += 1
            return True
        return not is_replaced

    def _leave_out_earlier(self, version: int) -> None:
        if self._return or (self._earlier and version < self._latest_earlier):
            self._settle()  # the stream goes back once more
        self._is_going_on = False
        self._earlier, self._latest_earlier = self._earlier + 1, version
        self.journal.repeats += 1

    def _settle(self) -> None:
        """Judge the rows that have been left out since the stream went back."""
        found, last = self._return, self._last
        if found and found.is_undecided and not found.is_from_start:
            raise found.refusal()
        if not (found and found.is_repeat and last and self._earlier <= last.earlier):
            self._doubts["late"] += self._earlier
        if found and not self.wants.ids:  # with ids, no two rows of a version are equal
            self._doubts["equal"] += found.doubtful
        self._return, self._earlier = None, 0

    def _end_version(self) -> None:
        if self._return or self._earlier:
            self._settle()
        journal = self.journal
        journal.ends.append((len(journal.changes), self._key, self._last))

    def pause(self) -> None:
        if not (self._return and self._return.is_undecided):
            journal, last = self.journal, self._last
            # More of this version may follow, so the offset is taken as it stands now.
            journal.ends.append((len(journal.changes), self._key, last and last.record()))

    def finish(self) -> None:
        self._end_version()

    def record(self, reached: Any) -> dict[str, Any]:
        rows = reached.record() if isinstance(reached, Version) else reached
        return super().record(()) | (rows or {})

    def review(self) -> None:
        doubts, self._doubts = +self._doubts, Counter()
        for doubt, count in doubts.items():
            changes = f"{count:,} change{'s' * (count > 1)}"
            warn(_DOUBTS[doubt].format(changes=changes, column=self.column))
