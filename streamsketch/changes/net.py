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
        net = Net(id, spelled)
        if any(old is not None for old, _, _, _ in changes):
            cause = "updates or deletes a row, but the sketch has no ids to find it by"
            raise SketchValueError(cause, advice="make it with {ids}")
        rows = (new for _, new, _, _ in changes for _ in range(getattr(new, "copies", 1)))
        net.rows = dict(enumerate(rows))
        return net
    net = Net(operator.itemgetter(*ids), spelled)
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

    def __init__(self, id_of: Callable[[Any], Any], spelled: Callable[[Any], Any]) -> None:
        self._id_of, self._spelled, self.expected = id_of, spelled, list[Any]()
        self.rows, self.moved = dict[Any, Row | None](), dict[Any, Any]()
        self.old_rows: list[Row] = []
        self.retracted: list[Row] = []

    def add_in_order(self, changes: Sequence[Change]) -> None:
        rows, id_of, spelled = self.rows, self._id_of, self._spelled
        for old, new, _, _ in changes:
            given = id_of(old if new is None else new)
            key = given if type(given) is int else spelled(given)  # which spares a call
            if old is None:
                rows[key] = new
                if type(new) is Partial:  # the second half of a change of key
                    self.moved[key] = key
                continue
            was = key if new is None or not old or id_of(old) == given else spelled(id_of(old))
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
            given = self._id_of(row)
            content = (
                given if type(given) is int else self._spelled(given),
                repr(sorted(row.items())),
            )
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
