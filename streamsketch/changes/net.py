"""What changes come to for a table with ids: of many to one row, only the last counts."""

import operator
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

from streamsketch.changes.batch import Batch, Change, Copies, Partial, Row
from streamsketch.errors import SketchValueError

FULL = "set the table to REPLICA IDENTITY FULL"


def net_of(batch: Batch, ids: tuple[str, ...], spelled: Callable[[Any], Any]) -> "Net":
    """`spelled` gives the one spelling of an id. Without ids, the rows are numbered."""
    changes = batch.changes
    if not ids:
        net = Net(id)
        if any(old is not None for old, _, _, _ in changes):
            cause = "updates or deletes a row, but the sketch has no ids to find it by"
            raise SketchValueError(cause, advice="make it with {ids}")
        rows = (new for _, new, _, _ in changes for _ in range(getattr(new, "copies", 1)))
        net.rows = dict(enumerate(rows))
        return net
    id_of = operator.itemgetter(*ids)

    def key_of(row: Row) -> Any:
        given = id_of(row)
        return given if type(given) is int else spelled(given)  # which spares a call

    net = Net(key_of)
    try:
        are_counts = changes and type(changes[0][0] or changes[0][1]) is Copies
        (net.add_counts if are_counts else net.add_in_order)(changes)
    except KeyError as error:
        raise lacks_id(error.args[0]) from None
    except TypeError:
        raise SketchValueError("has an id that is not a single value") from None
    return net


def lacks_id(name: str) -> SketchValueError:
    advice = f"if this is an old row and that is not the primary key, {FULL}"
    return SketchValueError("the id is missing", column=name, advice=advice)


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
