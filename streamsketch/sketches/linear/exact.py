"""Buckets, and a table of the rows whose hashes are below a *cut*, which bypass them.

At first the cut admits every row. When the table is full, the cut falls, and the rows above it are
added to their buckets. So the table is a uniform sample that takes updates, and the tiers still
find the heavy rows. The cut never rises, which is why this suits streams that delete a bounded
share (Jayaram and Woodruff, 2018); after other streams the tiers peel as they always do.
"""

import copy
import functools
from collections.abc import Callable
from typing import Any, Self

import numpy as np

from streamsketch.data.arrays import is_sparse, whole_number
from streamsketch.errors import SketchValueError
from streamsketch.kernels import held as kernels
from streamsketch.kernels.held import Held, RowSums
from streamsketch.kernels.lanes import hash_keys
from streamsketch.kernels.scatter import FIRST_BAD, FIRST_TINY, REACHED
from streamsketch.kernels.scatter_rows import content_keys
from streamsketch.kernels.tiles import HEIGHT, Tile
from streamsketch.kernels.types import Flags, Ints, Words
from streamsketch.sketches import fileformat
from streamsketch.sketches.linear.buckets import Buckets, Plan, frozen, stored
from streamsketch.sketches.linear.extraction.peeling import HeldRows, Peeled, peel
from streamsketch.sketches.linear.sums import Arrays, Entries, Rows, size_of, zeros
from streamsketch.sketches.linear.threads import Work, add_whole, undoably
from streamsketch.sketches.table import Undo

MAX_EXACT_ROWS = 2**28
_ALL = 2**64  # hashes
_CUT_BITS = 4  # significant ones, so that a table that has overflowed stays over 8/9 full
_LEAST_ROOM, _GROWTH = 4096, 32
_VALUES_AT_ONCE = 1 << 16
_KEYS_TO_GUESS_FROM, _MARGIN = 1 << 15, 1.08
_FEW_FALLS = 4  # of the cut, which cost as much as a copy

# Adds the picked items to a table with a sign, and notes its progress. See `kernels/held.py`.
Put = Callable[[Held, Ints, int, Ints], None]


def with_plan(plan: Plan, columns: tuple[str, ...], resolution: Any) -> Buckets:
    return (Exact if plan.exact_rows else Buckets)(plan, columns, resolution)


def row_bytes(columns: int) -> int:
    """A counter for each column and the count, a key, a fingerprint and two slots of the index."""
    return 16 * (columns + 1) + 24


def most_places(exact_rows: int, buckets: int) -> int:
    """The most held rows and buckets in use that there are together."""
    return max(exact_rows, (exact_rows + 1) // 2 + buckets)


class Exact(Buckets):
    """Only the tiers that reach above the cut have buckets.

    To make room for those, the table may shrink to half of `exact_rows`.
    """

    cut = _ALL

    @functools.cached_property
    def held(self) -> Held:
        return self._table_for(0)

    @property
    def count(self) -> int:
        return int(self.held.used[0])

    @property
    def nbytes(self) -> int:
        places = most_places(self.plan.exact_rows, self.plan.tiers.size)
        return places * row_bytes(len(self.columns)) + 16

    @property
    def is_empty(self) -> bool:
        return not self.count and super().is_empty

    def _capacity(self, cut: int) -> int:
        rows, tiers = self.plan.exact_rows, self.plan.tiers
        return min(rows, most_places(rows, tiers.size) - tiers.size_above(cut))

    def _table_for(self, rows: int) -> Held:
        room = min(self._capacity(self.cut), max(_GROWTH * rows, _LEAST_ROOM))
        return Held.empty(room, len(self.columns) + 1)

    def _hashes(self, rows: RowSums) -> Words:
        hashes = np.empty(len(rows.heads), np.uint64)
        hash_keys(rows.heads[:, 0].copy(), self.recipe.seed, hashes)
        return hashes

    def picked(self, keys: Words, items: range, cut: int) -> Ints:
        """Those of some items whose hashes are below a cut."""
        found, greatest = np.empty(len(items), np.int64), np.uint64(cut - 1)
        count = kernels.pick(keys, self.recipe.seed, greatest, items.start, items.stop, found)
        return found[:count].copy()

    def fitting_cut(self, hashes: Words, cut: int) -> int:
        """The greatest cut, from this one down, below which the rows with these hashes fit."""
        while np.count_nonzero(hashes <= cut - 1) > self._capacity(cut):
            cut = _below(cut)
        return cut

    def scratch(self, more: int) -> "Exact":
        """Empty sums with room for `more` rows, in which to net a change before it is added."""
        plan = self.plan._replace(exact_rows=min(self.plan.exact_rows + more, MAX_EXACT_ROWS))
        return Exact(plan, self.columns, self.resolution)

    def is_nearly_full(self, more: int) -> bool:
        """Whether it has every row, and so many `more` might end that."""
        return self.cut == _ALL and self.count + more > self.plan.exact_rows

    # Making new sums.

    def hold(self, rows: RowSums) -> None:
        """Take a new table with these distinct rows, which fit."""
        count = len(rows.heads)
        self.held = held = self._table_for(count)
        held.heads[:count], held.counters[:count], held.used[0] = *rows, count
        kernels.evict(held, self.recipe.seed, np.zeros(0, np.int64), rows, np.zeros(1, np.int64))

    def _with_cut(self, cut: int, own_buckets: bool) -> Self:
        """Sums that share this table. If they need no more buckets, they may share those too."""
        (sums := copy.copy(self)).cut = cut
        if own_buckets or self.plan.tiers.above(cut) > self.plan.tiers.above(self.cut):
            sums.arrays = zeros(sums.layout)
            for mine, theirs in zip(self.arrays, sums.arrays, strict=True):
                theirs[: len(mine)] = mine
        return sums

    def copy(self) -> Self:
        (sums := self._with_cut(self.cut, own_buckets=True)).hold(self.held.rows)
        return sums

    def folded(self) -> Buckets:
        plain = Buckets(self.plan._replace(exact_rows=0), self.columns, self.resolution)
        add_whole(plain.state, self.state, self.counters_of(self), 1, [])
        _fold(plain, self.held.rows, [])
        return plain

    def add(self, other: Buckets, sign: int, undo: Undo) -> Buckets:
        """The rows of both are netted first, so only those that remain count against the room."""
        if not isinstance(other, Exact):
            return self.folded().add(other, sign, [])
        plan = min(self.plan, other.plan, key=lambda each: each.exact_rows)
        total, terms = Exact(plan, self.columns, self.resolution), [(self, 1), (other, sign)]
        both = Held.empty(self.count + other.count + 1, len(self.columns) + 1)
        for sums, times in terms:
            put = self._putting(sums.held.rows, self.counters_of(sums))
            put(both, np.arange(sums.count), times, _no_progress())
        hashes = self._hashes(both.rows)
        total.cut = total.fitting_cut(hashes, min(self.cut, other.cut))
        for sums, times in terms:
            add_whole(total.state, sums.state, self.counters_of(sums), times, [])
        _fold(total, self._evicted(both, hashes > total.cut - 1, []), [])
        total.hold(both.rows)
        return total

    def _putting(self, rows: RowSums, places: Ints) -> Put:
        seed = self.recipe.seed
        return lambda held, *rest: kernels.put_rows(held, seed, rows, places, *rest)

    def _evicted(self, held: Held, go: Flags, undo: Undo) -> RowSums:
        """Take some rows out of a table."""
        rows, moved = np.flatnonzero(go)[::-1].copy(), np.zeros(1, np.int64)
        leaving, back = RowSums.empty(len(rows), len(self.columns) + 1), _no_progress()
        put = self._putting(leaving, self.counters_of(self))
        undo.append(lambda: None if back[REACHED] else put(held, np.arange(moved[0]), 1, back))
        kernels.evict(held, self.recipe.seed, rows, leaving, moved)
        return leaving

    # Adding in place.

    def add_entries(self, entries: Entries, threads: int, undo: Undo) -> Buckets:
        recipe, arrays = self.recipe, [*map(frozen, entries)]

        def put(held: Held, picked: Ints, sign: int, progress: Ints) -> None:
            kernels.put_entries(held, recipe, *arrays, picked, sign, progress)

        return _fed(self, self._work_of_entries(entries, threads), arrays[0], put, 1, undo)

    def add_rows(self, rows: Rows, threads: int, undo: Undo) -> Buckets:
        (block, _, weights, counted), recipe = rows, self.recipe
        keys = frozen(self._content_keys(block) if rows.keys is None else rows.keys)
        width, places = block.shape[1] + 1, self.counters_of(self)

        def put(held: Held, picked: Ints, sign: int, progress: Ints) -> None:
            values, some = np.full((len(picked), width), float(counted != 0)), block[picked]
            values[:, :-1] = some.toarray() if is_sparse(some) else some
            new, flaws = RowSums.empty(len(picked), width), _no_progress()
            new.heads[:, 0] = keys[picked]
            copies = np.ones(len(picked)) if weights is None else weights[picked]
            kernels.as_sums(recipe, values, copies, new, flaws)
            good = len(picked) if flaws[FIRST_BAD] < 0 else flaws[FIRST_BAD]
            self._putting(new, places)(held, np.arange(good), sign, progress)
            for flaw in FIRST_BAD, FIRST_TINY:
                if 0 <= flaws[flaw] <= progress[REACHED]:
                    progress[flaw] = picked[flaws[flaw]]

        work = self._work_of_rows(rows._replace(keys=keys), threads)
        return _fed(self, work, keys, put, width, undo)

    def _content_keys(self, block: Any) -> Words:
        (values, longest), count = stored(block), block.shape[0]
        keys = np.empty(count + HEIGHT, np.uint64)
        content_keys(self.recipe, *values, Tile.for_rows(longest), count, keys)
        return keys[:count]

    def with_room(self, undo: Undo) -> "Exact":
        """The sums to go on with when the table is full: a larger table, or a lower cut."""
        if self.count < self._capacity(self.cut):
            return self.copy()
        cut = self.fitting_cut(hashes := self._hashes(self.held.rows), _below(self.cut))
        sums = self._with_cut(cut, own_buckets=False)
        _fold(sums, self._evicted(self.held, hashes > cut - 1, undo), undo)
        return sums.copy() if len(self.held.heads) > self._capacity(cut) else sums

    def ahead(self, keys: Words) -> "Exact | None":
        """A copy with a far lower cut, which these keys will probably lower further.

        If they do, every cut in between would have overflowed too, so it makes no difference.
        """
        if not _LEAST_ROOM <= self._capacity(self.cut) <= len(keys) // 2:
            return None
        share, step = min(_KEYS_TO_GUESS_FROM / len(keys), 0.5), _VALUES_AT_ONCE
        parts = (keys[start : start + step] for start in range(0, len(keys), step))
        some = [part[self.picked(part, range(len(part)), int(share * _ALL))] for part in parts]
        rows, cuts = len(np.unique(np.concatenate(some))) / share, [self.cut]
        while rows * (lower := _below(cuts[-1])) / _ALL > _MARGIN * self._capacity(lower):
            cuts.append(lower)
        while len(cuts) > _FEW_FALLS and not self._overflow_together(cuts):
            cuts.pop()
        if len(cuts) <= _FEW_FALLS:
            return None
        cut = cuts[-1]
        stays = self._hashes(self.held.rows) <= cut - 1
        if np.count_nonzero(stays) > self._capacity(cut):
            return None
        sums = self._with_cut(cut, own_buckets=True)
        _fold(sums, self.held.rows.at(np.flatnonzero(~stays)), [])
        sums.hold(self.held.rows.at(np.flatnonzero(stays)))
        return sums

    def _overflow_together(self, cuts: list[int]) -> bool:
        """Whether all surely overflow if the last does: they gain far more rows than room."""
        rooms = np.array([self._capacity(cut) for cut in cuts])
        rows = rooms[-1] * (np.array(cuts, float) / cuts[-1] - 1)
        return bool(((rooms == rooms[-1]) | (rows - 10 * rows**0.5 > rooms - rooms[-1])).all())

    # Reading.

    def _in_order(self) -> RowSums:
        """By hash, which the order of the updates does not change."""
        return self.held.rows.at(np.argsort(self._hashes(self.held.rows)))

    def peel(self) -> Peeled:
        rows, plan = self._in_order(), self.plan
        values = np.empty((self.count, len(self.columns) + 1))
        have_wrapped = not kernels.as_values(self.recipe, rows, values)
        held = HeldRows(self.cut, values, rows.heads[:, 0], have_wrapped)
        return peel(self.state, self.recipe, plan.tiers, self.columns, plan.max_rows, held)

    def contents(self) -> tuple[dict[str, Any], Arrays]:
        held = {"cut": f"{self.cut:x}", "rows": self.count}
        arrays = tuple(array for array in (*self.arrays, *self._in_order()) if array.size)
        return {"options": self.options(), "held": held}, arrays

    def saved_bytes(self, description: dict[str, Any]) -> int:
        self.cut = whole_number(int(description["held"]["cut"], 16), "the cut", 1, _ALL)
        if self.cut % (1 << max(self.cut.bit_length() - _CUT_BITS, 0)):
            raise ValueError("the cut has too many bits")
        rows = whole_number(description["held"]["rows"], "rows", 0, self._capacity(self.cut))
        return size_of(self.layout) + rows * 16 * (len(self.columns) + 2)

    def unpack(self, contents: fileformat.Contents) -> None:
        rows = RowSums.empty(contents.description["held"]["rows"], len(self.columns) + 1)
        contents.unpack_into([array for array in (*self.arrays, *rows) if array.size])
        self._check_words(*self.arrays[1:], rows.heads[:, 1])
        hashes, filled = self._hashes(rows), rows.counters.any(axis=(1, 2)) | (rows.heads[:, 1] > 0)
        is_in_order = (hashes[1:] > hashes[:-1]).all() and (hashes <= self.cut - 1).all()
        if not (is_in_order and filled.all()):
            raise fileformat.damaged("its exact rows are out of order, above the cut or all zero")
        self.hold(rows)


def _below(cut: int) -> int:
    """The next lower number with `_CUT_BITS` significant bits."""
    return cut - (1 << max((cut - 1).bit_length() - _CUT_BITS, 0))


def _fed(
    sums: Exact, work: Work, keys: Words, put: Put, width: int, undo: Undo | None, rest: int = -1
) -> Exact:
    """The table takes its items until it is full, and the buckets take theirs up to there.

    There is no `undo` for sums that are nobody's yet. A trial has only the `rest` of the items.
    """
    start, may_guess = max(rest, 0), rest < 0
    while start < work.items:
        stop, flaws, is_stuck = start, [], False
        step = min(_VALUES_AT_ONCE * _ALL // sums.cut // width + 1, _VALUES_AT_ONCE)
        while stop < work.items and not is_stuck:
            end = min(stop + step, work.items)
            picked = sums.picked(keys, range(stop, end), sums.cut)
            progress = _put_undoably(put, sums.held, picked, work.sign, _or_new(undo))
            reached, bad, tiny = progress.tolist()
            flaws += [tiny] * (tiny >= 0)
            is_stuck = reached < len(picked)
            stop = int(picked[reached]) if is_stuck else end
        if sums.cut < _ALL:
            sums.apply(work, range(start, stop), _or_new(undo))
        for flaw in [bad] if bad >= 0 else flaws[:1]:
            work.explain(flaw)
        if bad >= 0:
            raise SketchValueError("the arrays changed while they were being read")
        if is_stuck:
            roomier = sums.with_room(_or_new(undo))
            sums, undo = roomier, undo if roomier.held is sums.held else None
        if is_stuck and may_guess and sums.cut < _ALL:  # to spare most falls of the cut
            may_guess, trial = False, sums.ahead(keys[stop:])
            if trial is not None:
                guess, trial = trial.cut, _fed(trial, work, keys, put, width, None, stop)
                if trial.cut < guess:
                    return trial
        start = stop
    return sums


def _or_new(undo: Undo | None) -> Undo:
    return [] if undo is None else undo


def _no_progress() -> Ints:
    return np.array([0, -1, -1])


def _put_undoably(put: Put, held: Held, picked: Ints, sign: int, undo: Undo) -> Ints:
    progress, undone = _no_progress(), _no_progress()

    def take_back() -> None:
        if undone[REACHED] < progress[REACHED]:
            put(held, picked[: progress[REACHED]][::-1].copy(), -sign, undone)

    undo.append(take_back)
    put(held, picked, sign, progress)
    return progress


def _fold(buckets: Buckets, rows: RowSums, undo: Undo) -> None:
    undoably(functools.partial(kernels.fold_rows, buckets.state, buckets.recipe, rows), 1, undo)
