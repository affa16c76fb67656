"""How a `RowSketch` takes changes."""

import math
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamsketch.changes.frames import frame_of, id_column
from streamsketch.changes.journal import (
    Change,
    Copies,
    Journal,
    Partial,
    Row,
    Wants,
    after_truncation,
)
from streamsketch.changes.net import Net
from streamsketch.data.tables import Frame
from streamsketch.errors import SketchValueError, warn
from streamsketch.kernels.types import Words
from streamsketch.sketches.rows.arrivals import Arrivals
from streamsketch.sketches.rows.ids import in_one_spelling
from streamsketch.sketches.rows.intake import Intake, kind_of
from streamsketch.sketches.rows.removal import named_keys
from streamsketch.sketches.rows.sketch import RowSketch
from streamsketch.sketches.rows.store import Store, Types
from streamsketch.sketches.rows.viewing import columns_of

_NO_KEYS = np.empty(0, np.uint64)
_FIFTEEN_DIGITS = 5e-15  # the most that printing so many changes a number
_FULL = "set the table to REPLICA IDENTITY FULL"


class RowTarget:
    """The `following.Target` of a `RowSketch`."""

    def __init__(self, sketch: RowSketch) -> None:
        self._sketch, self._ids = sketch, sketch._settings.ids
        self._has_warned = False

    @property
    def wants(self) -> Wants:
        return self._wants(self._sketch._store.types)

    def _wants(self, types: Types) -> Wants:
        store = self._sketch._store
        kinds = {n: "text" if t == "text" else kind_of(t) for n, t in types.items() if t}
        for name, texts in store.texts.items():
            if not len(texts) or texts.are_among(b"tf"):  # it may have been emptied
                kinds[name] = "letters"
        columns, trims = store.settings.header or None, self._sketch._options.trim
        has_ids = bool(self._ids)
        return Wants(self._ids, kinds, columns, has_ids, trims, finds_rows=has_ids)

    def apply(self, changes: Sequence[Change], journal: Journal, trial: bool = False) -> None:
        sketch = self._sketch
        sketch._flush()
        changes, is_truncated = after_truncation(changes)
        store = sketch._empty()._store if is_truncated else sketch._store
        intake = Intake(store, sketch._options, sketch._total)
        net = self._net(changes)
        whole = [row for row in net.rows.values() if row is not None and type(row) is not Partial]
        arrivals = self._arrivals(intake, whole, journal)
        removed = [key for key, row in net.rows.items() if row is None]
        gone = np.concatenate([self._keys(removed), self._retracted(store, net.retracted, journal)])
        if len(whole) + len(removed) < len(net.rows):
            arrivals += self._amended(store, intake, net, journal)
        if trial:
            return
        if not (journal.may_repeat or self._has_warned):
            self._warn_of_strangers(store, self._keys(net.expected))
        sketch._store = store
        sketch._adopt(intake, Frame({}))
        if len(gone):
            store.settle_if_cheap()
            gone = gone[store.find(gone) >= 0]
            sketch._strangers.note_removed(store, gone)
            store.remove(gone)
        for each in arrivals:
            store.put(each)

    def _net(self, changes: Sequence[Change]) -> Net:
        if not self._ids:
            net = Net(id)
            if any(old is not None for old, _, _, _ in changes):
                cause = "updates or deletes a row, but the sketch has no ids to find it by"
                raise SketchValueError(cause, advice="make it with {ids}")
            rows = (new for _, new, _, _ in changes for _ in range(getattr(new, "copies", 1)))
            net.rows = dict(enumerate(rows))
            return net
        id_of = operator.itemgetter(*self._ids)

        def key_of(row: Row) -> Any:
            given = id_of(row)
            return given if type(given) is int else in_one_spelling(given)  # which spares a call

        net = Net(key_of)
        try:
            are_counts = changes and type(changes[0][0] or changes[0][1]) is Copies
            (net.add_counts if are_counts else net.add_in_order)(changes)
        except KeyError as error:
            raise _lacks_id(error.args[0]) from None
        except TypeError:
            raise SketchValueError("has an id that is not a single value") from None
        return net

    def _arrivals(self, intake: Intake, rows: list[Row], journal: Journal) -> list[Arrivals]:
        if not rows:
            return []
        names = self._sketch._settings.header or None
        return list(intake.read(frame_of(rows, names, self._wants(intake.types), journal.hints)))

    def _keys(self, ids: list[Any]) -> Words:
        if not ids:
            return _NO_KEYS
        parts = zip(*ids, strict=True) if self._ids[1:] else [ids]
        columns = {name: list(part) for name, part in zip(self._ids, parts, strict=True)}
        for name, values in columns.items():
            if None in values:
                raise _lacks_id(name)
        trims = self._sketch._options.trim
        frame = Frame({name: id_column(values, trims) for name, values in columns.items()})
        return np.concatenate([*named_keys(self._sketch._store, frame, self._sketch._options)])

    def _retracted(self, store: Store, rows: list[Row], journal: Journal) -> Words:
        """The keys of those of these rows that are held as they are given.

        One that is held with other values has been replaced already, by a row that came first.
        A retraction with nothing but its id removes the row whatever it holds.
        """
        found, done = [_NO_KEYS], 0
        for each in self._arrivals(Intake(store, self._sketch._options, 0), rows, journal):
            places = store.find(each.keys)
            some, done = rows[done : done + len(places)], done + len(places)
            is_same, is_blank = places >= 0, places >= 0
            for name, j in store.places.items() if is_same.any() else ():
                given, held = each.column(name), store.held.values[places, j]
                is_blank &= np.isnan(given)
                differs = is_same & (given != held) & ~(np.isnan(given) & np.isnan(held))
                for k in np.flatnonzero(differs):
                    is_spelling = store.types[name] == "number" and _are_alike(given[k], held[k])
                    is_same[k] = is_spelling or name not in some[k]
            found.append(each.keys[is_same | is_blank])
        return np.concatenate(found)

    def _amended(self, store: Store, intake: Intake, net: Net, journal: Journal) -> list[Arrivals]:
        """Partial rows, filled from those that are held.

        As after a correction, one that is not held stays out, and no other's chance may rise.
        """
        partial = {key: row for key, row in net.rows.items() if type(row) is Partial}
        kept = set(intake.types)
        ready: list[Row] = [row for row in partial.values() if kept <= row.keys()]
        partial = {key: row for key, row in partial.items() if not kept <= row.keys()}
        if not partial:
            return self._arrivals(intake, ready, journal)
        store.tidy()
        places = store.find(self._keys([net.moved.get(key, key) for key in partial]))
        if net.moved:  # a change of id that comes again finds its row under the new one
            replaced = set(net.expected)
            may_be_done = (places < 0) & [key not in replaced for key in partial]
            places = np.where(may_be_done, store.find(self._keys(list(partial))), places)
        names = [name for name in store.types if not all(name in row for row in partial.values())]
        held = places[places >= 0]
        columns = {name: c.to_pylist() for name, c in columns_of(store, names, held).items()}
        capped, caps, chances, k = [], [], store.chances(held), 0
        for (key, row), place in zip(partial.items(), places, strict=True):
            filled = {name: columns[name][k] for name in names} | row if place >= 0 else row
            if key in net.moved:  # it has a new draw
                ready.append(filled)
                if place < 0:
                    cause = "a row has changed its id, and lost a large value that was not sent"
                    warn(cause, advice=_FULL)
            elif place >= 0:
                capped.append(filled)
                caps.append(chances[k])
            k += place >= 0
        found, done = self._arrivals(intake, capped, journal), 0
        for each in found:
            each.caps, done = np.array(caps[done : done + len(each.keys)]), done + len(each.keys)
        return found + self._arrivals(intake, ready, journal)

    def _warn_of_strangers(self, store: Store, keys: Words) -> None:
        if count := self._sketch._strangers.count(store, keys, store.find(keys)):
            warn(
                f"the stream changes {count:,} row{'s' * (count > 1)} that the sketch lacks; "
                "unless it overlaps the snapshot, the table's earlier rows were never inserted"
            )
            self._has_warned = True

    def restore(self, copy: RowSketch) -> None:
        self._sketch._store, self._sketch._total = copy._store, copy._total

    def review(self) -> None:
        """It skips nothing."""


def _are_alike(one: float, other: float) -> bool:
    """Whether two numbers may be one, written with fewer digits in a snapshot or in a stream."""
    if one.is_integer() and other.is_integer():
        return False
    with np.errstate(over="ignore"):
        single = np.float32(one)
    readings = {float(single), float(str(single))}  # as a float of 32 bits, and as that is printed
    return {one, other} <= readings or math.isclose(one, other, rel_tol=_FIFTEEN_DIGITS)


def _lacks_id(name: str) -> SketchValueError:
    advice = f"if this is an old row and that is not the primary key, {_FULL}"
    return SketchValueError("the id is missing", column=name, advice=advice)
