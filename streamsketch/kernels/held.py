"""The rows that a linear sketch holds exactly, in a hash table, as the sums that a bucket has.

A row is a run of pairs of words: its key and its fingerprint, and then a counter for each column
and for the count. The fingerprint is summed apart, modulo the prime. So it shows a counter that has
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
    stack_words,
    use_widest_vectors,
)
from streamsketch.kernels.jit import bare_kernel, inline
from streamsketch.kernels.modular import PRIME, counter_residue, multiply, reduce, settle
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
_GROUP = 64  # items whose slots, and then whose rows, are fetched side by side


class Held(NamedTuple):
    """`index` has row numbers plus one, with linear probing. The first `count[0]` rows are in use."""

    rows: Words
    index: Any
    count: Ints

    @classmethod
    def empty(cls, room: int, width: int) -> "Held":
        """With room for so many rows of `width` counters."""
        rows = np.empty((room, width + 1, 2), U)
        return cls(rows, np.zeros(2 * room, np.int32), np.zeros(1, np.int64))


@inline
def _slot(held: Held, key: U, home: U) -> U:
    """Where the index has `key`, or else the empty slot where it would go."""
    index, rows, span = pointer_to(held.index), pointer_to(held.rows), U(2 * held.rows.shape[1])
    slot = home
    while index[slot] and rows[U(index[slot] - 1) * span] != key:
        slot = slot + U(1) if slot + U(1) < U(len(held.index)) else U(0)
    return slot


@inline
def _home(held: Held, key: U, seed: U) -> U:
    return below(hash_key(key, seed), U(len(held.index)))


@inline
def _open(held: Held, key: U, slot: U) -> bool:
    """Give an empty slot a row of zeros, if there is room."""
    rows, count, span = pointer_to(held.rows), pointer_to(held.count), 2 * held.rows.shape[1]
    if count[0] == len(held.rows):
        return False
    for word in range(span):
        rows[count[0] * span + word] = 0
    rows[count[0] * span] = key
    count[0] += 1
    pointer_to(held.index)[slot] = count[0]
    return True


@inline
def _drop_if_zero(held: Held, slot: U, seed: U) -> None:
    """The last row moves into the place of one that leaves."""
    index, rows, count = pointer_to(held.index), pointer_to(held.rows), pointer_to(held.count)
    span, size = 2 * held.rows.shape[1], len(held.index)
    row, last, gap = index[slot] - 1, count[0] - 1, np.int64(slot)
    for word in range(1, span):
        if rows[row * span + word]:
            return
    later = (gap + 1) % size
    while index[later]:  # close the gap, unless that would put an entry before its own first slot
        home = np.int64(_home(held, rows[(index[later] - 1) * span], seed))
        if (later - home) % size >= (later - gap) % size:
            index[gap], gap = index[later], later
        later = (later + 1) % size
    index[gap], count[0] = 0, last
    if row != last:
        key = rows[last * span]
        index[_slot(held, key, _home(held, key, seed))] = row + 1
        for word in range(span):
            rows[row * span + word] = rows[last * span + word]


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
            count += np.int64(flags[k])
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
    index, rows, span = pointer_to(held.index), pointer_to(held.rows), U(2 * held.rows.shape[1])
    homes, width = stack_words(_GROUP), U(len(recipe.scales) - 1)
    for top in range(0, len(picked), _GROUP):
        size = _GROUP if top + _GROUP < len(picked) else len(picked) - top
        for k in range(size):
            item = U(picked[top + k])
            homes[k] = _home(held, keys[item], recipe.seed)
            prefetch(index, homes[k] >> U(1))  # two slots to a word
            prefetch(pointer_to(columns), item)
            prefetch(pointer_to(deltas), item)
        for k in range(size):
            first = U(index[homes[k]] - 1) * span
            prefetch(rows, first)
            prefetch(rows, first + U(2) * U(columns[U(picked[top + k])] + 1))
        for k in range(size):
            item = U(picked[top + k])
            column, progress[REACHED] = U(columns[item]), top + k
            whole = np.rint(deltas[item] * recipe.scales[column]) if column < width else np.nan
            if not abs(whole) < LIMIT:
                progress[FIRST_BAD] = item
                return
            if whole == 0:
                if deltas[item] != 0 and progress[FIRST_TINY] < 0:
                    progress[FIRST_TINY] = item
                continue
            slot = _slot(held, keys[item], homes[k])
            if not (index[slot] or _open(held, keys[item], slot)):
                return
            first, (low, high) = U(index[slot] - 1) * span, to_counter(whole * sign)
            add_counter(rows, first + U(2) * (column + U(1)), low, high)
            term = multiply(counter_residue(low, high), recipe.constants[column])
            rows[first + U(1)] = settle(rows[first + U(1)] + term)
            if not rows[first + U(1)]:
                _drop_if_zero(held, slot, recipe.seed)
    progress[REACHED] = len(picked)


@bare_kernel
def put_rows(
    held: Held, seed: U, given: Words, places: Ints, picked: Ints, sign: int, progress: Ints
) -> None:
    """Add rows like the table's own, whose counter j is its counter `places[j]`."""
    index, rows, span = pointer_to(held.index), pointer_to(held.rows), U(2 * held.rows.shape[1])
    source, length, homes = pointer_to(given), U(2 * given.shape[1]), stack_words(_GROUP)
    for top in range(0, len(picked), _GROUP):
        size = _GROUP if top + _GROUP < len(picked) else len(picked) - top
        for k in range(size):
            homes[k] = _home(held, source[U(picked[top + k]) * length], seed)
            prefetch(index, homes[k] >> U(1))
        for k in range(size):
            at, progress[REACHED] = U(picked[top + k]) * length, top + k
            key, fingerprint, filled = source[at], source[at + U(1)], U(0)
            for word in range(1, np.int64(length)):
                filled |= source[at + U(word)]
            slot = _slot(held, key, homes[k])
            if not filled:
                continue
            if not (index[slot] or _open(held, key, slot)):
                return
            first = U(index[slot] - 1) * span
            for j in range(len(places)):
                low, high = source[at + U(2 * j + 2)], source[at + U(2 * j + 3)]
                low, high = (low, high) if sign > 0 else negated(low, high)
                add_counter(rows, first + U(2 * places[U(j)] + 2), low, high)
            term = fingerprint if sign > 0 else PRIME - fingerprint
            rows[first + U(1)] = settle(rows[first + U(1)] + term)
            if not rows[first + U(1)]:
                _drop_if_zero(held, slot, seed)
    progress[REACHED] = len(picked)


@bare_kernel
def fold_rows(
    state: State, recipe: Recipe, given: Words, places: Ints, sign: int, times: Ints
) -> None:
    """Add rows to their buckets. `places` and `times` are as in `add_state`."""
    counters, checks, source = (
        pointer_to(state.counters),
        pointer_to(state.checks),
        pointer_to(given),
    )
    span, length, guard = U(2 * state.counters.shape[1]), 2 * given.shape[1], state.guard[0]
    times[0] += sign
    for at in range(0, len(given) * length, length):
        key, hashed = source[at], hash_key(source[at], recipe.seed)
        fingerprint = source[at + 1] if sign > 0 else PRIME - source[at + 1]
        words = check_words(fingerprint, key, hashed)
        for bucket in buckets_of(hashed, recipe.lookup[tier_index(hashed)]):
            for j in range(len(places)):
                low, high = source[at + 2 * j + 2], source[at + 2 * j + 3]
                low, high = (low, high) if sign > 0 else negated(low, high)
                add_counter(counters, bucket * span + U(2 * places[U(j)]), low, high)
            checks[U(2) * bucket] = settle(checks[U(2) * bucket] + words[0])
            checks[U(2) * bucket + U(1)] = settle(checks[U(2) * bucket + U(1)] + words[1])
            guard = settle(guard + multiply(fingerprint, guard_factor(bucket)))
    state.guard[0] = guard


@bare_kernel
def as_rows(recipe: Recipe, values: Floats, weights: Floats, out: Words, progress: Ints) -> None:
    """Fill in the fingerprints and counters of weighted values, whose last column is the count.

    It stops at the first bad row. `progress` has that, and the first with a tiny value.
    """
    rows, span = pointer_to(out), 2 * out.shape[1]
    for i in range(len(values)):
        fingerprint, weight = U(0), weights[i]
        for j in range(values.shape[1]):
            scaled = values[i, j] * recipe.scales[j]
            if not (
                abs(scaled) < LIMIT and max(abs(scaled), abs(np.rint(scaled))) * weight < LIMIT
            ):
                progress[FIRST_BAD] = i
                return
            whole = to_counter(np.rint(scaled))
            low, high = whole if weight == 1 else weighted_counter(scaled, weight)
            if not (low | high) and values[i, j] != 0 and weight != 0 and progress[FIRST_TINY] < 0:
                progress[FIRST_TINY] = i
            rows[i * span + 2 * j + 2], rows[i * span + 2 * j + 3] = low, high
            fingerprint = reduce(
                fingerprint + multiply(counter_residue(low, high), recipe.constants[j])
            )
        rows[i * span + 1] = fingerprint


@bare_kernel
def as_values(recipe: Recipe, given: Words, out: Floats) -> bool:
    """Fill in the rows' values, and say whether all agree with their fingerprints."""
    agree = True
    for i in range(len(given)):
        fingerprint = U(0)
        for j in range(out.shape[1]):
            low, high = given[i, j + 1, 0], given[i, j + 1, 1]
            out[i, j] = to_float(low, high) / recipe.scales[j]
            fingerprint = reduce(
                fingerprint + multiply(counter_residue(low, high), recipe.constants[j])
            )
        agree &= fingerprint == given[i, 0, 1]
    return agree
