"""What changes come to for a table with ids: of many to one row, only the last counts."""

from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from streamsketch.changes.journal import Change, Partial, Row
from streamsketch.errors import SketchValueError


class Net:
    """What some changes come to, by id.

    Attributes:
        rows: each row as it now stands, or None if it has gone.
        moved: for a partial row whose id has changed, the id that it had before these changes.
        expected: the ids that the changes take to be there before them.
        old_rows: the rows that the changes take to be there before them, as they give them.
        retracted: rows to be removed only if they are held with these values.
    """

    def __init__(self, key_of: Callable[[Any], Any]) -> None:
        self._key_of, self.expected = key_of, list[Any]()
        self.rows, self.moved = dict[Any, Row | None](), dict[Any, Any]()
        self.old_rows: list[Row] = []
        self.retracted: list[Row] = []

    def add_in_order(self, changes: Sequence[Change]) -> None:
        rows, key_of = self.rows, self._key_of
        for old, new, _, _ in changes:
            if old is None:
                rows[key_of(new)] = new
                if type(new) is Partial:  # the second half of a change of key
                    self.moved[key_of(new)] = key_of(new)
                continue
            key = key_of(old if new is None else new)
            was = key_of(old) if old else key
            if was not in rows:
                self.expected.append(was)
                self.old_rows.append(old)
            if type(new) is Partial:
                new = self._filled(new, old, was, key)
            rows[was] = None
            rows[key] = new

    def _filled(self, new: Row, old: Row, was: Any, key: Any) -> Row:
        earlier = self.rows.get(was)
        if earlier is not None and type(earlier) is not Partial:
            return earlier | new
        if was != key or was in self.moved:
            self.moved[key] = self.moved.pop(was, was)
        given = {name: value for name, value in old.items() if value}
        return Partial({**given, **(earlier or {}), **new})

    def add_counts(self, changes: Sequence[Change]) -> None:
        """A row's arrival may come before the retraction of the one that it replaces."""
        counts, found = Counter[Any](), {}
        for old, new, _, _ in changes:
            row: Any = old or new
            content = self._key_of(row), repr(sorted(row.items()))
            counts[content] += row.copies if old is None else -row.copies
            found[content] = row
        for content, count in counts.items():
            if count > 1:
                raise SketchValueError(f"gives the id {content[0]!r} to {count:,} rows")
            if count == 1:
                self.rows[content[0]] = found[content]
        gone = [content for content, count in counts.items() if count < 0]
        self.old_rows = [
            found[content] for content in gone for _ in range(min(-counts[content], 2))
        ]
        self.retracted = [found[content] for content in gone if content[0] not in self.rows]
