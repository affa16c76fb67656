"""Rows that take an id which another row has yet to give up, as in ``set id = id + 1``.

A deferred key is unique only at the end of a statement or a transaction. So a row that moves leaves
its old id at once, but takes its new one last. Until then, a change to that id is about the moved
row if it gives that row's values, and otherwise about the one that had the id before.
"""

import operator
from collections.abc import Sequence
from typing import Any

from streamsketch.changes.batch import Change, Partial, Row
from streamsketch.changes.journal import Journal


class Moves:
    """The moves of some consecutive changes, which may come in parts."""

    def __init__(self, ids: tuple[str, ...], journal: Journal) -> None:
        self._ids, self._id_of, self._journal = ids, operator.itemgetter(*ids), journal
        self._waiting: dict[Any, list[tuple[Change, Row | None]]] = {}  # with the row it was

    def untangled(
        self, changes: Sequence[Change], truncates: bool, is_last: bool
    ) -> Sequence[Change]:
        """The same changes, in an order in which no two rows have one id."""
        if truncates:
            self._waiting.clear()
        id_of = self._id_of
        found: list[Change] = []
        try:
            if not (self._waiting or self._journal.may_clash):
                for old, new, _, _ in changes:
                    if old and new and id_of(old) != id_of(new):
                        break
                else:
                    return changes
            for change in changes:
                self._take(change, found)
        except (KeyError, TypeError):  # the sketch will say what is wrong with the id
            return changes
        if is_last:
            found += [change for each in self._waiting.values() for change, _ in each]
        return found

    def _take(self, change: Change, found: list[Change]) -> None:
        (old, new, locate, number), id_of = change, self._id_of
        was = None if old is None else id_of(old or new or {})
        waiting = self._waiting.get(was, [])
        match = next((each for each in waiting if self._is_about(old, *each)), None)
        if match:
            waiting.remove(match)
            if not waiting:
                del self._waiting[was]
        has_values = old is not None and len(old) > len(self._ids)
        if type(new) is Partial and match:
            new = {**(match[0][1] or {}), **new}
        elif type(new) is Partial and old and has_values:
            is_given = not self._journal.pads or all(old[name] for name in old.keys() - new.keys())
            new = old | new if is_given else new
        is_move = new is not None and has_values and id_of(new) != was
        waits = match or is_move or self._journal.may_clash
        if new is not None and type(new) is not Partial and waits:
            self._waiting.setdefault(id_of(new), []).append(((None, new, locate, number), old))
            if old is not None and not match:
                found.append((old or {name: new[name] for name in self._ids}, None, locate, number))
        elif not match:
            if old is None and new is not None:  # it replaces whichever row has its id
                self._waiting.pop(id_of(new), None)
            found.append(change)

    def _is_about(self, old: Any, arrival: Any, origin: Row | None) -> bool:
        row, names = arrival[1], [name for name in old if name not in self._ids]
        if all(name not in row or _are_equal(old[name], row[name]) for name in names):
            return True
        # Stand-ins for old values are the same in every row.
        is_padded = self._journal.pads and not self._journal.has_old_values
        return is_padded and (not origin or all(old[name] == origin.get(name) for name in names))


def _are_equal(one: Any, other: Any) -> bool:
    return one == other or (one != one and other != other)
