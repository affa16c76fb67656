"""Adding updates ``(key, column, delta)`` to the leveled sampler. See `scatter.py`.

A batch is worked out in groups, which wait in a ring. While a new group's counters are fetched from
memory, the oldest group is added. So memory and arithmetic work side by side.
"""

from typing import Any, NamedTuple

import numpy as np

from streamsketch.kernels.fixed import LIMIT, to_counter
from streamsketch.kernels.hashing import hash_key
from streamsketch.kernels.intrinsics import (
    add_counter,
    add_pair_modulo,
    as_float,
    as_word,
    fetch,
    pointer_to,
    read_ahead,
    stack_words,
    use_widest_vectors,
    words_at,
)
from streamsketch.kernels.jit import bare_kernel, inline
from streamsketch.kernels.modular import HALF, PRIME, counter_residue, multiply_in_halves
from streamsketch.kernels.placement import buckets_of, tier_index
from streamsketch.kernels.scatter import (
    BATCH,
    PAIRS,
    Part,
    Recipe,
    State,
    add_to_guard,
    check_words,
    guard_terms,
    note_progress,
    owns,
)
from streamsketch.kernels.types import Floats, Ints, Words

U = np.uint64

# Groups of 16 and 64 were slower. The ring is small enough to stay in the first cache.
_GROUP, _RING = 32, 128
_RING_PAIRS = 2 * _RING
# A part with this many hashes goes through the other items too, as zeros, which beats sorting out.
_MOST_HASHES = U(3 * 2**62)


class _Ring(NamedTuple):
    """Update k has its two words of each kind at k and `_RING + k`, but its check words at 2k."""

    buckets: Any
    slots: Any  # of its counters
    amounts: Any
    words: Any


@inline
def _add_group(counters: Any, checks: Any, ring: _Ring, old: int, new: int) -> None:
    """Add the group at `old`, and ask for the counters of the group at `new`."""
    buckets, slots, amounts, words = ring
    for m in range(_GROUP):
        k = old + m
        read_ahead(counters, slots[new + m])
        read_ahead(counters, slots[_RING + new + m])
        low, high = amounts[k], amounts[_RING + k]
        add_counter(counters, slots[k], low, high)
        add_counter(counters, slots[_RING + k], low, high)
        add_pair_modulo(checks, U(2) * buckets[k], words, 2 * k, PRIME)
        add_pair_modulo(checks, U(2) * buckets[_RING + k], words, 2 * k, PRIME)


@bare_kernel
def add_entries(
    state: State, recipe: Recipe, part: Part, keys: Words, columns: Ints, deltas: Floats
) -> None:
    """Add `deltas[k]` to row `keys[k]` in column `columns[k]`, for each k in the part."""
    use_widest_vectors()
    counters, checks = pointer_to(state.counters), pointer_to(state.checks)
    scales, constants = pointer_to(recipe.scales), pointer_to(recipe.constants)
    lookup, width = pointer_to(recipe.lookup), U(len(recipe.scales))
    last_column = width - U(2)  # the count comes after it
    own_keys, own_columns, own_deltas = stack_words(BATCH), stack_words(BATCH), stack_words(BATCH)
    hashes, places, scale = stack_words(_GROUP), stack_words(_GROUP), stack_words(_GROUP)
    constant, fingerprints, signs = stack_words(_GROUP), stack_words(_GROUP), stack_words(_GROUP)
    buckets, slots = stack_words(_RING_PAIRS), stack_words(_RING_PAIRS)
    amounts, words = stack_words(_RING_PAIRS), stack_words(_RING_PAIRS)
    ring = _Ring(buckets, slots, amounts, words)
    entered = added = 0  # updates that have gone into the ring, and come out of it
    for start in range(part.start, part.stop, BATCH):
        count = size = BATCH if start + BATCH < part.stop else part.stop - start
        key, column = words_at(pointer_to(keys), start), words_at(pointer_to(columns), start)
        delta = words_at(pointer_to(deltas), start)
        given = key, column, delta
        if part.greatest - part.least < _MOST_HASHES or size < BATCH:
            for k in range(size):
                own_keys[k] = owns(part, hash_key(key[k], recipe.seed))
            count = 0
            for k in range(size):  # each is kept only if counted, which spares a branch
                is_own = own_keys[k] != 0
                own_keys[count], own_columns[count], own_deltas[count] = key[k], column[k], delta[k]
                count += is_own
            while count % _GROUP:  # fill the last group with zeros, in buckets of this part's own
                own_keys[count], own_columns[count] = own_keys[0], own_columns[0]
                own_deltas[count] = 0
                count += 1
            key, column, delta = own_keys, own_columns, own_deltas

        bad = tiny = False
        guard_low = guard_high = U(0)
        stride = BATCH // (count // _GROUP + (count == 0))  # of the input, for each group
        for group in range(count // _GROUP):
            top, new = group * _GROUP, entered % _RING
            for k in range(PAIRS + group * stride, PAIRS + (group + 1) * stride, 8):
                read_ahead(given[0], k)
                read_ahead(given[1], k)
                read_ahead(given[2], k)
            for m in range(_GROUP):
                hashed = hash_key(key[top + m], recipe.seed)
                hashes[m] = hashed if owns(part, hashed) else part.greatest
                signs[m] = as_word(part.sign if owns(part, hashed) else 0.0)
                buckets[new + m] = tier_index(hashes[m])
                places[m] = column[top + m] if column[top + m] < last_column else last_column
            for m in range(_GROUP):
                j = places[m]
                buckets[new + m] = fetch(lookup, buckets[new + m])
                scale[m], constant[m] = as_word(fetch(scales, j)), fetch(constants, j)
            for m in range(_GROUP):
                k = new + m
                first, second = buckets_of(hashes[m], buckets[k])
                buckets[k], buckets[_RING + k] = first, second
                slots[k] = U(2) * ((first & HALF) * (width & HALF) + places[m])
                slots[_RING + k] = U(2) * ((second & HALF) * (width & HALF) + places[m])
            for m in range(_GROUP):
                value = as_float(delta[top + m])
                whole = np.rint(value * as_float(scale[m]))
                bad |= (column[top + m] > last_column) | (not abs(whole) < LIMIT)
                tiny |= (whole == 0) & (value != 0)
                low, high = to_counter(whole * as_float(signs[m]))
                amounts[new + m], amounts[_RING + new + m] = low, high
                fingerprints[m] = multiply_in_halves(counter_residue(low, high), constant[m])
            for m in range(_GROUP):
                k, fingerprint = new + m, fingerprints[m]
                words[2 * k], words[2 * k + 1] = check_words(fingerprint, key[top + m], hashes[m])
                low, high = guard_terms(fingerprint, buckets[k], buckets[_RING + k])
                guard_low, guard_high = guard_low + low, guard_high + high
            entered += _GROUP
            if entered - added == _RING:
                _add_group(counters, checks, ring, added % _RING, new)
                added += _GROUP
        add_to_guard(pointer_to(state.guard), guard_low, guard_high)
        note_progress(part, start, start + size, bad, tiny)
        if bad:
            break
    for old in range(added, entered, _GROUP):
        _add_group(counters, checks, ring, old % _RING, old % _RING)
