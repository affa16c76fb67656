"""Staging a batch of a change stream for a store."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from streamsketch.changes.batch import Batch, Partial, Row, Wants
from streamsketch.changes.frames import frame_of, id_column
from streamsketch.changes.net import FULL, Net, lacks_id, net_of
from streamsketch.data.options import ReadOptions
from streamsketch.data.tables import Frame
from streamsketch.errors import warn
from streamsketch.kernels.types import Words
from streamsketch.sketches.rows.arrivals import Arrivals
from streamsketch.sketches.rows.focus import withdrawal
from streamsketch.sketches.rows.intake import Intake
from streamsketch.sketches.rows.removal import Strangers, named_keys
from streamsketch.sketches.rows.staging import Change
from streamsketch.sketches.rows.store import Store, Types
from streamsketch.sketches.rows.viewing import columns_of
from streamsketch.values.keys import in_one_spelling
from streamsketch.values.types import kind_of

_NO_KEYS = np.empty(0, np.uint64)
_FIFTEEN_DIGITS = 5e-15  # the most that printing so many changes a number


def wants(store: Store, options: ReadOptions, types: Types) -> Wants:
    """What a store asks of a stream, once its columns have these types."""
    kinds = {n: "text" if t == "text" else kind_of(t) for n, t in types.items() if t}
    for name, texts in store.texts.items():
        if not len(texts) or texts.are_among(b"tf"):  # it may have been emptied
            kinds[name] = "letters"
    columns = store.settings.header or None
    found = Wants(store.ids, kinds, columns, options.trim, finds_rows=bool(store.ids))
    if not store.ledger:
        return found
    subtracts = tuple(store.ledger.columns) if store.ids else None
    return replace(found, subtracts=subtracts, instead=withdrawal.GIVE_UP)


class Staging:
    """The reading of one batch for a store, which it leaves as it is.

    `spelled_by` is the store whose text says how true and false are written. That is another one
    if the batch empties the table.
    """

    def __init__(self, store: Store, spelled_by: Store, options: ReadOptions, total: int) -> None:
        self._store, self._spelled_by, self._options = store, spelled_by, options
        self._ids, self._intake = store.ids, Intake(store, options, total)

    def of_focus(self, batch: Batch) -> Change:
        """Each old row is withdrawn, and each new one inserted."""
        net = net_of(batch, self._ids, in_one_spelling)
        arrivals = self._arrivals(self._intake, [*filter(None, net.rows.values())], batch)
        old_rows = self._arrivals(Intake(self._store, self._options, 0), net.old_rows, batch)
        withdrawn = withdrawal.without(self._store, old_rows)
        # Any of these that are still held were inserted over a row, and then deleted.
        gone = self._keys([key for key, row in net.rows.items() if row is None])
        return Change(intake=self._intake, withdrawn=withdrawn, gone=gone, arrivals=arrivals)

    def by_id(self, batch: Batch, strangers: Strangers, tidied: Callable[[], Store]) -> Change:
        """Rows are found by their ids. To fill partial ones, the store must first be `tidied`."""
        store, intake, net = self._store, self._intake, net_of(batch, self._ids, in_one_spelling)
        whole = [row for row in net.rows.values() if row is not None and type(row) is not Partial]
        arrivals = self._arrivals(intake, whole, batch)
        removed = [key for key, row in net.rows.items() if row is None]
        gone = np.concatenate([self._keys(removed), self._retracted(store, net.retracted, batch)])
        expected = self._keys(net.expected)
        unknown = strangers.count(store, expected, store.find(expected))
        if len(whole) + len(removed) < len(net.rows):
            arrivals += self._amended(tidied, intake, net, batch)
        return Change(intake=intake, gone=gone, arrivals=arrivals, strangers=unknown)

    def _arrivals(self, intake: Intake, rows: list[Row], batch: Batch) -> list[Arrivals]:
        if not rows:
            return []
        asked = wants(self._spelled_by, self._options, intake.types)
        return list(intake.read(frame_of(rows, asked.columns, asked, batch.hints)))

    def _keys(self, ids: list[Any]) -> Words:
        if not ids:
            return _NO_KEYS
        parts = zip(*ids, strict=True) if self._ids[1:] else [ids]
        columns = {name: list(part) for name, part in zip(self._ids, parts, strict=True)}
        for name, values in columns.items():
            if None in values:
                raise lacks_id(name)
        trims = self._options.trim
        frame = Frame({name: id_column(values, trims) for name, values in columns.items()})
        return np.concatenate([*named_keys(self._store, frame, self._options)])

    def _retracted(self, store: Store, rows: list[Row], batch: Batch) -> Words:
        """The keys of those of these rows that are held as they are given.

        One that is held with other values has been replaced already, by a row that came first.
        A retraction with nothing but its id removes the row whatever it holds.
        """
        found, done = [_NO_KEYS], 0
        for each in self._arrivals(Intake(store, self._options, 0), rows, batch):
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

    def _amended(
        self, tidied: Callable[[], Store], intake: Intake, net: Net, batch: Batch
    ) -> list[Arrivals]:
        """Partial rows, filled from those that are held.

        As after a correction, one that is not held stays out, and no other's chance may rise.
        """
        partial = {key: row for key, row in net.rows.items() if type(row) is Partial}
        kept = set(intake.types)
        ready: list[Row] = [row for row in partial.values() if kept <= row.keys()]
        partial = {key: row for key, row in partial.items() if not kept <= row.keys()}
        if not partial:
            return self._arrivals(intake, ready, batch)
        store = tidied()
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
                    warn(cause, advice=FULL)
            elif place >= 0:
                capped.append(filled)
                caps.append(chances[k])
            k += place >= 0
        found, done = self._arrivals(intake, capped, batch), 0
        for each in found:
            each.caps, done = np.array(caps[done : done + len(each.keys)]), done + len(each.keys)
        return found + self._arrivals(intake, ready, batch)


def _are_alike(one: float, other: float) -> bool:
    """Whether two numbers may be one, written with fewer digits in a snapshot or in a stream."""
    if one.is_integer() and other.is_integer():
        return False
    with np.errstate(over="ignore"):
        single = np.float32(one)
    readings = {float(single), float(str(single))}  # as a float of 32 bits, and as that is printed
    return {one, other} <= readings or math.isclose(one, other, rel_tol=_FIFTEEN_DIGITS)
