"""The rows that a linear sketch holds exactly, in a hash table, as the sums that a bucket has.

A row has a *head* of two words, its key and its fingerprint, and a counter for each column and for
the count. The fingerprint is summed apart, modulo the prime. So it shows a counter that has
wrapped, and a row that goes to its buckets leaves just what its updates would have.

The kernels that add take the items that are `picked`, in that order, and note in `progress` how
many they have `REACHED`. They stop short at a new row for which there is no room. The same items in
the opposite order and with the opposite sign undo it, and never need more room.
"""

from typing import Any, NamedTuple

import numpy as np

from streamsketch.kernels.fixed import LIMIT, negated, to_counter, to_float, weighted_counter
from streamsketch.kernels.hashing import below, hash_key
from streamsketch.kernels.intrinsics import (
    add_counter,
    pointer_to,
    prefetch,
    read_ahead,
    stack_words,
    use_widest_vectors,
)
from streamsketch.kernels.jit import bare_kernel, inline
from streamsketch.kernels.modular import PRIME, counter_residue, multiply, settle
from streamsketch.kernels.placement import buckets_of, tier_index
from streamsketch.kernels.scatter import (
    BATCH,
    FIRST_BAD,
    FIRST_TINY,
    REACHED,
    Recipe,
    State,
    check_words,
    guard_factor,
)
from streamsketch.kernels.types import Floats, Ints, Words

U = np.uint64
# An item's slot is asked for twice so many items ahead, and its row so many.
_AHEAD, _RING = 16, 64


class RowSums(NamedTuple):
    heads: Words
    counters: Words  # per row and column, two words

    @classmethod
    def empty(cls, rows: int, width: int) -> "RowSums":
        return cls(np.empty((rows, 2), U), np.empty((rows, width, 2), U))

    def at(self, rows: Any) -> "RowSums":
        return RowSums(self.heads[rows], self.counters[rows])


class Held(NamedTuple):
    """The first `used[0]` rows count. `index` has their numbers plus one, by linear probing."""

    heads: Words
    counters: Words
    index: Any
    used: Ints

    @classmethod
    def empty(cls, room: int, width: int) -> "Held":
        return cls(*RowSums.empty(room, width), np.zeros(2 * room, np.int32), np.zeros(1, np.int64))

    @property
    def rows(self) -> RowSums:
        return RowSums(self.heads, self.counters).at(slice(self.used[0]))


@inline
def _home(held: Held, key: U, seed: U) -> U:
    return below(hash_key(key, seed), U(len(held.index)))


@inline
def _slot(held: Held, key: U, home: U) -> U:
    """Where the index has `key`, or else the empty slot where it would go."""
    index, heads, slot = pointer_to(held.index), pointer_to(held.heads), home
    while index[slot] and heads[U(2 * index[slot] - 2)] != key:
        slot = slot + U(1) if slot + U(1) < U(len(held.index)) else U(0)
    return slot


@inline
def _open(held: Held, key: U, slot: U) -> bool:
    """Give an empty slot a row of zeros, if there is room."""
    heads, counters = pointer_to(held.heads), pointer_to(held.counters)
    row, span = pointer_to(held.used)[0], 2 * held.counters.shape[1]
    if row == len(held.heads):
        return False
    for word in range(span):
        counters[row * span + word] = 0
    heads[2 * row], heads[2 * row + 1] = key, 0
    pointer_to(held.index)[slot] = pointer_to(held.used)[0] = row + 1
    return True


@inline
def _copy_row(
    heads: Words, counters: Words, row: int, to_heads: Words, to_counters: Words, place: int
) -> None:
    source, target, span = pointer_to(counters), pointer_to(to_counters), 2 * counters.shape[1]
    for word in range(2):
        pointer_to(to_heads)[2 * place + word] = pointer_to(heads)[2 * row + word]
    for word in range(span):
        target[place * span + word] = source[row * span + word]


@inline
def _add_to_fingerprint(held: Held, slot: U, term: U, seed: U) -> None:
    """If the row is then all zeros it leaves, and the last row moves into its place."""
    index, heads, count = pointer_to(held.index), pointer_to(held.heads), pointer_to(held.used)
    span, size = 2 * held.counters.shape[1], len(held.index)
    row, last, gap = index[slot] - 1, count[0] - 1, np.int64(slot)
    heads[2 * row + 1] = settle(heads[2 * row + 1] + term)
    if heads[2 * row + 1]:
        return
    for word in range(span):
        if pointer_to(held.counters)[row * span + word]:
            return
    later = (gap + 1) % size
    while index[later]:  # close the gap, unless that would put an entry before its own first slot
        home = np.int64(_home(held, heads[2 * index[later] - 2], seed))
        if (later - home) % size >= (later - gap) % size:
            index[gap], gap = index[later], later
        later = (later + 1) % size
    index[gap], count[0] = 0, last
    if row != last:
        index[_slot(held, heads[2 * last], _home(held, heads[2 * last], seed))] = row + 1
        _copy_row(held.heads, held.counters, last, held.heads, held.counters, row)


@bare_kernel
def pick(keys: Words, seed: U, greatest: U, start: int, stop: int, picked: Ints) -> int:
    """List the items from `start` to `stop` whose hashes are at most `greatest`, and count them."""
    use_widest_vectors()
    source, out, flags, count = pointer_to(keys), pointer_to(picked), stack_words(BATCH), 0
    for top in range(start, stop, BATCH):
        size = BATCH if top + BATCH < stop else stop - top
        for k in range(size):
            flags[k] = hash_key(source[top + k], seed) <= greatest
        for k in range(size):  # each is kept only if counted, which spares a branch
            out[count] = top + k
            count += int(flags[k] != 0)
    return count


@bare_kernel
def put_entries(
    held: Held,
    recipe: Recipe,
    keys: Words,
    columns: Ints,
    deltas: Floats,
    picked: Ints,
    sign: int,
    progress: Ints,
) -> None:
    """Add updates. It also stops at a bad one. `progress` has that, and the first tiny one."""
    index, heads, counters = (
        pointer_to(held.index),
        pointer_to(held.heads),
        pointer_to(held.counters),
    )
    key, column, delta = pointer_to(keys), pointer_to(columns), pointer_to(deltas)
    items, homes, width = pointer_to(picked), stack_words(_RING), U(len(recipe.scales))
    scales, constants = pointer_to(recipe.scales), pointer_to(recipe.constants)
    for k in range(-2 * _AHEAD, len(picked)):
        if k + 2 * _AHEAD < len(picked):
            item = U(items[k + 2 * _AHEAD])
            homes[U(k + 2 * _AHEAD) % U(_RING)] = home = _home(held, key[item], recipe.seed)
            prefetch(index, home >> U(1))  # two slots to a word
            read_ahead(column, item)
            read_ahead(delta, item)
        if 0 <= k + _AHEAD < len(picked):  # a key is mostly in its first slot, or else the next
            home, j = homes[U(k + _AHEAD) % U(_RING)], U(column[U(items[k + _AHEAD])])
            for slot in home, home + U(home + U(1) < U(len(held.index))):
                prefetch(heads, U(2 * index[slot] - 2))
            prefetch(counters, U(2) * (U(index[home] - 1) * width + j))
        if k < 0:
            continue
        item = U(items[k])
        j = U(column[item])
        whole = np.rint(delta[item] * scales[j]) if j < width - U(1) else np.nan
        if not abs(whole) < LIMIT:
            progress[REACHED], progress[FIRST_BAD] = k, item
            return
        if whole == 0:
            if delta[item] != 0 and progress[FIRST_TINY] < 0:
                progress[FIRST_TINY] = item
            continue
        slot = _slot(held, key[item], homes[U(k) % U(_RING)])
        if not (index[slot] or _open(held, key[item], slot)):
            progress[REACHED] = k
            return
        low, high = to_counter(whole * sign)
        add_counter(counters, U(2) * (U(index[slot] - 1) * width + j), low, high)
        term = multiply(counter_residue(low, high), constants[j])
        _add_to_fingerprint(held, slot, term, recipe.seed)
    progress[REACHED] = len(picked)


@bare_kernel
def put_rows(
    held: Held, seed: U, given: RowSums, places: Ints, picked: Ints, sign: int, progress: Ints
) -> None:
    """Add rows whose counter j is the table's counter `places[j]`."""
    index, counters = pointer_to(held.index), pointer_to(held.counters)
    heads, source, length = pointer_to(given.heads), pointer_to(given.counters), 2 * len(places)
    for k in range(len(picked)):
        if k + _AHEAD < len(picked):
            prefetch(index, _home(held, heads[2 * picked[k + _AHEAD]], seed) >> U(1))
        i = picked[k]
        key, filled = heads[2 * i], heads[2 * i + 1]
        for word in range(length):
            filled |= source[i * length + word]
        if not filled:
            continue
        slot = _slot(held, key, _home(held, key, seed))
        if not (index[slot] or _open(held, key, slot)):
            progress[REACHED] = k
            return
        first = (index[slot] - 1) * held.counters.shape[1]
        for j in range(len(places)):
            low, high = source[i * length + 2 * j], source[i * length + 2 * j + 1]
            low, high = (low, high) if sign > 0 else negated(low, high)
            add_counter(counters, 2 * (first + places[U(j)]), low, high)
        term = heads[2 * i + 1] if sign > 0 else PRIME - heads[2 * i + 1]
        _add_to_fingerprint(held, slot, term, seed)
    progress[REACHED] = len(picked)


@bare_kernel
def evict(held: Held, seed: U, leaving: Ints, out: RowSums, moved: Ints) -> None:
    """Move some rows, whose numbers fall, to `out`, and index the others anew."""
    index, heads, counters = (
        pointer_to(held.index),
        pointer_to(held.heads),
        pointer_to(held.counters),
    )
    count, size, span = held.used[0], U(len(held.index)), 2 * held.counters.shape[1]
    for k in range(len(leaving)):
        for word in range(0, span + 7, 8):
            prefetch(counters, leaving[min(k + _AHEAD, len(leaving) - 1)] * span + word)
        count -= 1
        _copy_row(held.heads, held.counters, leaving[k], out.heads, out.counters, k)
        _copy_row(held.heads, held.counters, count, held.heads, held.counters, leaving[k])
    held.used[0], moved[0], homes = count, len(leaving), stack_words(_RING)
    for k in range(len(held.index)):
        index[k] = 0
    for row in range(-_AHEAD, count):
        if row + _AHEAD < count:
            homes[U(row + _AHEAD) % U(_RING)] = home = _home(held, heads[2 * (row + _AHEAD)], seed)
            prefetch(index, home >> U(1))
        if row >= 0:
            slot = homes[U(row) % U(_RING)]
            while index[slot]:
                slot = slot + U(1) if slot + U(1) < size else U(0)
            index[slot] = row + 1


@bare_kernel
def fold_rows(state: State, recipe: Recipe, given: RowSums, sign: int, times: Ints) -> None:
    """Add rows to their buckets. `times` is as in `add_state`."""
    counters, checks = pointer_to(state.counters), pointer_to(state.checks)
    heads, source = pointer_to(given.heads), pointer_to(given.counters)
    span, guard = 2 * state.counters.shape[1], state.guard[0]
    times[0] += sign
    for i in range(len(given.heads)):
        key, hashed = heads[2 * i], hash_key(heads[2 * i], recipe.seed)
        fingerprint = heads[2 * i + 1] if sign > 0 else PRIME - heads[2 * i + 1]
        words = check_words(fingerprint, key, hashed)
        for bucket in buckets_of(hashed, recipe.lookup[tier_index(hashed)]):
            for at in range(0, span, 2):
                low, high = source[i * span + at], source[i * span + at + 1]
                low, high = (low, high) if sign > 0 else negated(low, high)
                add_counter(counters, bucket * U(span) + U(at), low, high)
            checks[U(2) * bucket] = settle(checks[U(2) * bucket] + words[0])
            checks[U(2) * bucket + U(1)] = settle(checks[U(2) * bucket + U(1)] + words[1])
            guard = settle(guard + multiply(fingerprint, guard_factor(bucket)))
    state.guard[0] = guard


@bare_kernel
def as_sums(recipe: Recipe, values: Floats, weights: Floats, out: RowSums, progress: Ints) -> None:
    """Fill in the fingerprints and counters of weighted values, whose last column is the count.

    It stops at the first bad row. `progress` has that, and the first with a tiny value.
    """
    for i in range(len(values)):
        fingerprint, weight = U(0), weights[i]
        for j in range(values.shape[1]):
            scaled = values[i, j] * recipe.scales[j]
            if not max(abs(scaled), abs(np.rint(scaled))) * max(weight, 1.0) < LIMIT:
                progress[FIRST_BAD] = i
                return
            whole = to_counter(np.rint(scaled))
            low, high = whole if weight == 1 else weighted_counter(scaled, weight)
            if not (low | high) and values[i, j] != 0 and weight != 0 and progress[FIRST_TINY] < 0:
                progress[FIRST_TINY] = i
            out.counters[i, j, 0], out.counters[i, j, 1] = low, high
            term = multiply(counter_residue(low, high), recipe.constants[j])
            fingerprint = settle(fingerprint + term)
        out.heads[i, 1] = fingerprint


@bare_kernel
def as_values(recipe: Recipe, given: RowSums, out: Floats) -> bool:
    """Fill in the rows' values, and say whether all agree with their fingerprints."""
    agree = True
    for i in range(len(out)):
        fingerprint = U(0)
        for j in range(out.shape[1]):
            low, high = given.counters[i, j, 0], given.counters[i, j, 1]
            out[i, j] = to_float(low, high) / recipe.scales[j]
            term = multiply(counter_residue(low, high), recipe.constants[j])
            fingerprint = settle(fingerprint + term)
        agree &= fingerprint == given.heads[i, 1]
    return agree
