"""The rows that a sketch holds: all that it was given, or once they are too many, a sample."""

import copy
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from streamsketch.kernels import lanes as lane_kernels
from streamsketch.kernels import rows as kernels
from streamsketch.kernels.types import Flags, Floats, Ints, Words
from streamsketch.sketches.rows.arrivals import Arrivals
from streamsketch.sketches.rows.focus.ledger import Ledger
from streamsketch.sketches.rows.focus.plane import StoredRows
from streamsketch.sketches.rows.settings import Settings
from streamsketch.sketches.rows.texts import Texts
from streamsketch.sketches.rows.thinning import TableLanes, draws, uniform_keys
from streamsketch.sketches.table import Undo
from streamsketch.values.keys import Spellings
from streamsketch.values.types import TEXT_TYPES

# Each column's `Type`, or None while it has had no value.
Types = Mapping[str, str | None]
_NONE = np.empty(0)
_LEAST_ROOM = 64
_ROOM = 1.6  # times `size`, while a large source is read
_TILE_VALUES, _LEAST_TILE = 1 << 16, 256  # rows are gathered into tiles that stay in the cache
_CHEAP_ROWS, _CHEAP_RATIO = 2000, 100  # rows that take little time to settle, and for each new one


class Store:
    """Up to `size` rows. `lanes` is None while they are all the rows that there are.

    Rows that pass the lanes' present limits are added as they come. The limits fall only when the
    store is full or is about to be read, which `settle` does.

    A table changes only a `draft`. So lanes, which the two share, are copied before they change.

    Attributes:
        header: all the columns in order, the ids among them.
        types: those of the columns that have cells, which the ids have not.
        places: where each of those is in `values`.
        ledger: the sums of a focus, if there is one, over all the rows and not just those held.
        undo: in a `draft` that shares its arrays, the steps that put back what it has written.
    """

    def __init__(self, settings: Settings, ledger: Ledger | None = None) -> None:
        self.ledger = ledger
        self.settings, self.size, self.seed = settings, settings.size, np.uint64(settings.seed)
        self.ids, self.weights = settings.ids, settings.weights
        self.header: tuple[str, ...] = ()
        self.types: dict[str, str | None] = {}
        self.places: dict[str, int] = {}
        self.lanes: TableLanes | None = None
        self.texts: dict[str, Texts] = {}
        self.id_texts, self.id_spellings = Texts(), Spellings()
        self.count = 0
        self.unsettled = 0  # rows added since the limits were last lowered
        self.has_overflowed = False  # whether it is known to have had more than `size` rows
        self._greatest: Any = None  # no held key is greater; it is found when first needed
        self._is_tidy = True  # whether only what held rows use is stored
        self.held = self._allocated(0, 0)
        self.undo: Undo | None = None
        self.set_columns(settings.header, {n: None for n in settings.header if n not in self.ids})

    def _allocated(self, room: int, width: int) -> kernels.Room:
        slots = room + room // 2 + 1 if self.ids else 0
        return kernels.Room(
            np.zeros((room, width)),
            np.zeros(room, np.uint64),
            np.zeros(room),
            np.zeros(slots, np.int32),
            np.zeros(max(room // 4 - 1, 1) if self.ids else 0, np.uint64),
        )

    @property
    def values(self) -> Floats:
        return self.held.values[: self.count]

    @property
    def keys(self) -> Words:
        return self.held.keys[: self.count]

    @property
    def nbytes(self) -> int:
        arrays = [*self.held, self.id_texts, *self.texts.values(), *filter(None, [self.ledger])]
        if self.lanes:
            arrays += [self.lanes.limits, *(lane.limits for lane in self.lanes.texts.values())]
            arrays += [lane.levels for lane in self.lanes.texts.values()]
        return sum(array.nbytes for array in arrays)

    @property
    def is_tidy(self) -> bool:
        return self._is_tidy and not self.unsettled and len(self.held.keys) <= self.size

    def draft(self, undo: Undo | None = None) -> "Store":
        """A store to change in this one's place. Until it is resized, they share their arrays."""
        store = _shallow(self)
        store.id_texts, store.ledger = _shallow(self.id_texts), self.ledger and self.ledger.copy()
        store.texts = {name: _shallow(texts) for name, texts in self.texts.items()}
        if undo is not None:
            store.undo = undo
            undo.append(self._clear_beyond_count)
        return store

    def _clear_beyond_count(self) -> None:
        self.held.values[self.count :] = 0
        kernels.keep(self.held, np.ones(self.count, bool), self.seed)

    def _spare(self, rows: Ints, leaving: int) -> None:
        """Note how to put these rows back. The last ones move to the places of those `leaving`."""
        if self.undo is not None and len(rows):
            if leaving:
                rows = np.concatenate([rows, np.arange(max(self.count - leaving, 0), self.count)])
            values, keys, caps = self.held[:3]
            before = values.take(rows, axis=0), keys[rows], caps[rows]
            self.undo.append(functools.partial(_put_back, self.held, rows, before))

    def copy(self, roomy: bool = False) -> "Store":
        store, room = self.draft(), len(self.held.keys)
        store.resize(int(_ROOM * self.size) if roomy and room == self.size else room)
        return store

    def resize(self, room: int, rows: Ints | None = None) -> None:
        """Move the rows, or some, to new arrays with room for so many, and for any new columns."""
        old, self.held, self.undo = self.held, self._allocated(room, len(self.types)), None
        self.count = count = self.count if rows is None else len(rows)
        width = old.values.shape[1]
        self.held.values[:count, width:] = np.nan
        new = self.held.values[:count, :width], self.held.keys[:count], self.held.caps[:count]
        for source, target in zip(old, new, strict=False):
            if rows is None:
                target[...] = source[:count]
            else:
                source.take(rows, axis=0, out=target, mode="clip")  # which needs no buffer
        kernels.keep(self.held, np.ones(count, bool), self.seed)

    def set_columns(self, header: Sequence[str], types: Types) -> None:
        """Take columns that begin with the present ones. More of them make each lane smaller."""
        self.header = tuple(header)
        if list(types.items()) == list(self.types.items()):
            return
        self.types, self.places = dict(types), {name: j for j, name in enumerate(types)}
        self.texts = {n: self.texts.get(n) or Texts() for n in types if types[n] in TEXT_TYPES}
        if len(types) > self.held.values.shape[1]:
            self.resize(len(self.held.keys))
        if earlier := self.lanes:
            self.start_sampling().include(earlier)

    def new_lanes(self) -> TableLanes:
        types = {name: kind for name, kind in self.types.items() if kind and name != self.weights}
        texts = [name for name in types if types[name] in TEXT_TYPES]
        numbers = [name for name in types if types[name] not in TEXT_TYPES]
        return TableLanes(self.size, numbers, texts, len(self.ledger.planes) if self.ledger else 0)

    def start_sampling(self) -> TableLanes:
        self.lanes = self.new_lanes()
        self.unsettled, self._is_tidy = self.size, False
        return self.lanes

    def hashes(self, keys: Words) -> Words:
        hashes = np.empty(len(keys), np.uint64)
        lane_kernels.hash_keys(keys, self.seed, hashes)
        return hashes

    def weights_in(self, table: Floats, places: dict[str, int]) -> Floats:
        """A row without a weight can be in no fit, so the lanes take it as one of weight zero."""
        if self.weights is None:
            return _NONE
        if self.weights not in places:
            return np.zeros(len(table))
        return np.nan_to_num(table[:, places[self.weights]])

    def cells(self, rows: Arrivals) -> StoredRows:
        return StoredRows(rows, self.types, self.weights)

    def distances(self, table: Floats, places: dict[str, int]) -> Floats:
        """Those of a table's rows from each plane of the focus, if there are any."""
        if self.ledger is None:
            return np.empty((0, len(table)))
        return self.ledger.distances(self.cells(Arrivals.of_table(table, places)))

    # Changes.

    def put(self, arrivals: Arrivals, roomy: bool = False) -> None:
        """Add rows, each of which replaces the one with its id.

        If it is `roomy`, it may hold more than `size` until it is trimmed, and settles less often.
        """
        hashes, self._is_tidy = self.hashes(arrivals.keys), False
        are_new = bool(self.ids) and self._are_new(arrivals.keys)
        near = self._enter_in_ledger(arrivals, hashes, are_new)
        rows = self._candidates(arrivals, hashes, are_new, near)
        places = np.array([arrivals.places.get(name, -1) for name in self.types], np.int64)
        step = max(min(_TILE_VALUES // max(len(places), 1), self.size // 4), _LEAST_TILE)
        for start in range(0, len(rows), step):
            some = rows[start : start + step]
            table, keys, hashed = arrivals.table(some), arrivals.keys[some], hashes[some]
            caps, done = arrivals.caps[some] if len(arrivals.caps) else _NONE, 0
            while done < len(some):
                wanted = self._screen(table, arrivals.places, hashed) | near[some]
                first, before = done, self.count
                given = table, places, keys, hashed, caps, wanted
                if self.undo is not None and self.ids and not are_new:
                    found = self.find(keys[first:])
                    replaced = found >= 0
                    self._spare(found[replaced], int((replaced & ~wanted[first:]).sum()))
                self.count, done, has_replaced = kernels.put(
                    self.held, self.count, self.seed, *given, first
                )
                if has_replaced:
                    self._spoil()
                self.unsettled += max(self.count - before, 1)
                self.has_overflowed |= self.count > self.size
                self._add_texts(arrivals, some[first:done][wanted[first:done]])
                if done < len(some):
                    self._make_room(len(rows) - start - done, roomy)

    def _enter_in_ledger(self, arrivals: Arrivals, hashes: Words, are_new: bool) -> Flags:
        """Add rows to the sums of a focus, and flag those that may be in its bands."""
        if self.ledger is None:
            return np.zeros(len(hashes), bool)
        if self.ids and not are_new and not np.diff(np.sort(arrivals.keys)).all():
            self._spoil()  # an id comes twice, which shows even if it is not held
        distances = self.ledger.add(self.cells(arrivals))
        if self.lanes is None:
            return np.ones(len(hashes), bool)
        return self.lanes.bands.flags(distances, draws(hashes))

    def _spoil(self) -> None:
        """A row has left without its old values, and so may others that were not held."""
        if self.ledger:
            self.ledger.is_spoiled = True

    def _are_new(self, keys: Words) -> bool:
        """Whether keys rise from beyond all earlier ones, as a table's serial numbers do."""
        ids = keys.view(np.int64)
        if self._greatest is None:
            self._greatest = self.keys.view(np.int64).max(initial=np.iinfo(np.int64).min)
        are_new = len(ids) > 0 and ids[0] > self._greatest and bool((ids[1:] > ids[:-1]).all())
        self._greatest = ids[-1] if are_new else ids.max(initial=self._greatest)
        return are_new

    def _candidates(self, arrivals: Arrivals, hashes: Words, are_new: bool, near: Flags) -> Ints:
        """The rows that may be in a lane or replace a held row, with a few times as many others."""
        if self.lanes is None:
            return np.arange(len(hashes))
        weights = _NONE if self.weights is None else np.nan_to_num(arrivals.column(self.weights))
        least_draw, bounds = self.lanes.loose_bounds(weights.max() if len(weights) else 1)
        keys = uniform_keys(hashes, weights)
        if len(weights):
            flags = (keys < self.lanes.limits[0]) | (draws(hashes) < least_draw) | near
        else:  # the keys are the draws
            flags = (keys < max(self.lanes.limits[0], least_draw)) | near
        for name, lane in self.lanes.texts.items():
            if name in arrivals.levels:
                codes, cells, _ = arrivals.levels[name]
                flags |= keys < np.append(lane.limits_of(cells), 0).take(codes)
            else:
                flags |= keys < lane.limits_of(arrivals.column(name))
        arrivals.flag_outside(self.lanes.numbers, bounds, flags)
        if self.ids and not are_new:
            kernels.mark(self.held.marks, hashes[flags])  # a later row may replace one of these
            kernels.flag_marked(self.held.marks, hashes, flags)
        return np.flatnonzero(flags)

    def _screen(self, table: Floats, places: dict[str, int], hashes: Words) -> Flags:
        if self.lanes is None:
            return np.ones(len(hashes), bool)
        return self.lanes.screen(table, places, hashes, self.weights_in(table, places))

    def _add_texts(self, arrivals: Arrivals, rows: Ints) -> None:
        for name, (codes, cells, texts) in arrivals.levels.items():
            used = np.flatnonzero(np.bincount(codes[rows] + 1)[1:])
            self.texts[name].add(cells[used].view(np.uint64), [texts[k] for k in used.tolist()])
        if arrivals.id_texts:
            rows, texts = arrivals.id_texts(rows)
            self.id_texts.add(arrivals.keys[rows], texts)
        if any(len(texts) > 2 * self.size for texts in (self.id_texts, *self.texts.values())):
            self.tidy_texts()

    def _make_room(self, coming: int, roomy: bool = False) -> None:
        room, most = len(self.held.keys), int(_ROOM * self.size) if roomy else self.size
        if room < most:
            wanted = max(2 * room, room + coming, _LEAST_ROOM)
            self.resize(wanted if wanted < self.size // 2 else most)
            return
        if self.lanes is None:
            self.start_sampling()
        self.settle()

    def trim(self) -> None:
        """Give back any room beyond `size`."""
        if len(self.held.keys) <= self.size:
            return
        if self.count <= self.size:
            self.resize(self.size)
            return
        self.resize(self.size, np.flatnonzero(self._fit(self.lanes or self.start_sampling())))
        self._is_tidy = False

    def settle(self) -> None:
        """Lower the limits until the lanes fit, and let go of the rows that are in none."""
        if self.lanes is not None and self.unsettled:
            self.keep(self._fit(self.lanes))
        self.unsettled = 0

    def _fit(self, lanes: TableLanes) -> Flags:
        table, places, hashes = self.values, self.places, self.hashes(self.keys)
        weights, distances = self.weights_in(table, places), self.distances(table, places)
        self.lanes, self.unsettled = lanes.copy(), 0
        kept = self.lanes.fit(table, places, hashes, weights, distances)
        return kept & (draws(hashes) < self.held.caps[: self.count])

    @property
    def is_cheap_to_settle(self) -> bool:
        """If settling would be most of a change's work, it matters little who looked when."""
        return bool(self.unsettled) and self.count <= _CHEAP_ROWS + _CHEAP_RATIO * self.unsettled

    def tidy(self) -> None:
        """Trim, settle, and forget every text and limit that no held row uses."""
        self.trim()
        self.settle()
        if not self._is_tidy:
            self.tidy_texts()
        self._is_tidy = True

    def tidy_texts(self) -> None:
        self.lanes = self.lanes and self.lanes.copy()
        for name, texts in self.texts.items():
            cells = np.ascontiguousarray(self.values[:, self.places[name]])
            texts.keep(cells.view(np.uint64))
            if self.lanes and name in self.lanes.texts:
                self.lanes.texts[name] = self.lanes.texts[name].among(cells)
        if len(self.id_texts):
            self.id_texts.keep(self.keys)

    def keep(self, wanted: Flags) -> None:
        if self.undo is not None:
            leaving = np.flatnonzero(~wanted)
            self._spare(leaving[leaving < self.count - len(leaving)], 0)
            self._spare(np.arange(self.count - len(leaving), self.count), 0)
        self.count, self._is_tidy = kernels.keep(self.held, wanted, self.seed), False

    def find(self, keys: Words) -> Ints:
        """The row that has each key, or -1."""
        rows = np.empty(len(keys), np.int64)
        kernels.find(self.held, keys, self.seed, rows)
        return rows

    def remove(self, keys: Words, ledger: Ledger | None = None) -> None:
        """Remove held rows. A focus needs the `ledger` from which they have been taken back."""
        if ledger:
            self.ledger = ledger
        elif len(keys):
            self._spoil()
        self._spare(self.find(keys), len(keys))
        self.count, self._is_tidy = kernels.remove(self.held, self.count, keys, self.seed), False

    def correct(self, rows: Ints, columns: Ints, deltas: Floats) -> None:
        """Add to cells. Rows like these that were not held stay away, so no chance may rise."""
        changed = np.unique(rows)
        self._spare(changed, 0)
        if self.lanes:
            self.held.caps[changed] = self.chances(changed)
        with np.errstate(all="ignore"):
            np.add.at(self.held.values, (rows, columns), deltas)
        if self.lanes:
            self.unsettled += len(changed)

    def lower_limits(self, lanes: TableLanes) -> None:
        self.lanes = (self.lanes or self.start_sampling()).copy()
        self.lanes.include(lanes)
        self.unsettled = self.size

    def absorb(self, other: "Store") -> None:
        """Add the rows of a store whose columns are among these."""
        if other.lanes:
            self.lower_limits(other.lanes)
        caps = other.held.caps[: other.count]
        ledger = self.ledger and self.ledger.copy()
        self.put(Arrivals(list(other.types), [other.values], other.keys, caps=caps))
        if ledger and other.ledger:  # the other's sums take the place of those of its held rows
            ledger.include(other.ledger)
            self.ledger = ledger
        for name, texts in other.texts.items():
            self.texts[name].include(texts)
        self.id_texts.include(other.id_texts)

    def unfocus(self) -> None:
        """Give up the ledger, and the rows that only the bands keep."""
        self.ledger = None
        if earlier := self.lanes:
            self.start_sampling().include(earlier)

    # Reading.

    def taken(self, rows: Ints) -> "Store":
        """A copy of some rows of a tidy store, in their order, that is only to be read."""
        store, (values, keys, caps, index, marks) = copy.copy(self), self.held
        store.held = kernels.Room(
            values.take(rows, axis=0), keys[rows], caps[rows], index[:0], marks[:0]
        )
        store.count = len(rows)
        return store

    def chances(self, rows: Ints) -> Floats:
        """The chance that each of these rows had of being held."""
        if self.lanes is None:
            return np.ones(len(rows))
        table = self.held.values.take(rows, axis=0)
        weights, each = self.weights_in(table, self.places), np.arange(len(rows))
        chances = self.lanes.chances(table, self.places, each, weights)
        chances = np.maximum(chances, self.lanes.bands.chances(self.distances(table, self.places)))
        return np.minimum(chances, self.held.caps[rows])

    def is_sure_to_hold(self, keys: Words) -> Flags:
        """Whether a row with each key would be held, whatever its values."""
        if self.lanes is None or self.weights is not None:
            return np.full(len(keys), self.lanes is None)
        return draws(self.hashes(keys)) < self.lanes.limits[0]


def _put_back(held: kernels.Room, rows: Ints, before: tuple[Any, ...]) -> None:
    held.values[rows], held.keys[rows], held.caps[rows] = before


def _shallow(thing: Any) -> Any:
    """As `copy.copy`, in a quarter of the time, which counts for changes to single rows."""
    twin = object.__new__(type(thing))
    twin.__dict__ = vars(thing).copy()
    return twin
