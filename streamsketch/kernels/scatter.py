"""Adding updates, rows and whole states to the leveled sampler.

Work goes in batches: loops that vectorise round and hash a batch, and a last loop scatters it,
prefetching the buckets that come next. A batch with a bad value is not applied, and ends the call.
`progress` tells the caller how many items were applied and where the first batch starts in which
a value was rounded to zero. A call with the opposite `sign` undoes them exactly.
"""

from typing import Any, NamedTuple

import numpy as np

from streamsketch.kernels.fixed import LIMIT, negated, to_counter, weighted_counter
from streamsketch.kernels.hashing import hash_key, hash_value
from streamsketch.kernels.intrinsics import (
    add_counter,
    add_four_counters,
    add_pair_modulo,
    fetch,
    pointer_to,
    prefetch,
    read_ahead,
    stack_words,
    use_widest_vectors,
)
from streamsketch.kernels.jit import inline, kernel
from streamsketch.kernels.modular import (
    HALF,
    PRIME,
    counter_residue,
    fold,
    multiply,
    multiply_in_halves,
    reduce,
)
from streamsketch.kernels.placement import buckets_of, tags_of, tier_index
from streamsketch.kernels.types import Floats, Ints, Words

U = np.uint64

BATCH = 256
APPLIED, FIRST_TINY = 0, 1
_PAIRS = 2 * BATCH
_AHEAD, _ROWS_AHEAD = 16, 6


class State(NamedTuple):
    counters: Words  # per bucket and column, the two words of a 128-bit integer
    checks: Words  # two per bucket
    guard: Words  # one word, which shows whether a counter has wrapped


class Recipe(NamedTuple):
    """How updates become a state. The count is the last column."""

    seed: Words  # one word
    scales: Floats  # per column, the inverse of its resolution
    constants: Words  # per column, its factor in a fingerprint
    lookup: Words  # see `Tiers.lookup`


@inline
def _address(
    count: int, keys: Any, prints: Any, recipe: Recipe, buckets: Any, words: Any, guard: Words
) -> None:
    """Fill in the two buckets and the two check words of each item, and add it to the guard."""
    seed, lookup = recipe.seed[0], pointer_to(recipe.lookup)
    hashes = stack_words(BATCH)
    for k in range(count):
        hashes[k] = hash_key(keys[k], seed)
        buckets[k] = tier_index(hashes[k])
    for k in range(count):
        buckets[k] = fetch(lookup, buckets[k])
    for k in range(count):
        buckets[k], buckets[BATCH + k] = buckets_of(hashes[k], buckets[k])
    low = high = U(0)
    for k in range(count):
        first, second = tags_of(keys[k], hashes[k])
        words[2 * k] = reduce(multiply_in_halves(prints[k], first))
        words[2 * k + 1] = reduce(multiply_in_halves(prints[k], second))
        # Sums of 32-bit halves times a number below 2^24 cannot overflow in one batch.
        factor = ((buckets[k] & U(0xFFFF)) + (buckets[BATCH + k] & U(0xFFFF)) + U(2)) & HALF
        low += (prints[k] & HALF) * factor
        high += (prints[k] >> U(32)) * factor
    guard[0] = reduce(guard[0] + fold(low) + multiply(fold(high), U(2**32)))


@kernel
def add_entries(
    state: State,
    recipe: Recipe,
    keys: Words,
    columns: Ints,
    deltas: Floats,
    sign: float,
    progress: Ints,
) -> None:
    """Add `sign * deltas[k]` to row `keys[k]` in column `columns[k]`."""
    use_widest_vectors()
    counters, checks = pointer_to(state.counters), pointer_to(state.checks)
    scales, constants = pointer_to(recipe.scales.view(U)), pointer_to(recipe.constants)
    width = U(len(recipe.scales))
    last_column = width - U(2)  # the count comes after it
    scale, constant = stack_words(BATCH), stack_words(BATCH)
    amounts, prints = stack_words(_PAIRS), stack_words(BATCH)
    buckets, words, slots = stack_words(_PAIRS), stack_words(_PAIRS), stack_words(_PAIRS)
    for start in range(0, len(keys), BATCH):
        count = min(BATCH, len(keys) - start)
        key, column = pointer_to(keys[start:]), pointer_to(columns[start:])
        delta = pointer_to(deltas[start:])
        for k in range(count):
            j = min(U(column[k]), last_column)
            scale[k], constant[k] = fetch(scales, j), fetch(constants, j)
        bad = tiny = False
        for k in range(count):
            whole = np.rint(delta[k] * U(scale[k]).view(np.float64)) * sign
            bad |= bool(U(column[k]) > last_column) | (not abs(whole) < LIMIT)
            tiny |= (whole == 0) & (delta[k] != 0)
            low, high = to_counter(whole)
            amounts[k], amounts[BATCH + k] = low, high
            prints[k] = multiply_in_halves(counter_residue(low, high), constant[k])
        if bad:
            return
        if tiny and progress[FIRST_TINY] < 0:
            progress[FIRST_TINY] = progress[APPLIED]
        _address(count, key, prints, recipe, buckets, words, state.guard)
        for k in range(count):
            slots[k] = U(2) * ((buckets[k] & HALF) * (width & HALF) + U(column[k]))
            slots[BATCH + k] = U(2) * ((buckets[BATCH + k] & HALF) * (width & HALF) + U(column[k]))
        for k in range(-_AHEAD, count):
            if k + _AHEAD < count:
                for side in (_AHEAD, BATCH + _AHEAD):
                    prefetch(counters, slots[side + k])
                    prefetch(checks, U(2) * buckets[side + k])
            if k % 8 == 0:
                read_ahead(key, k + _AHEAD + BATCH)
                read_ahead(column, k + _AHEAD + BATCH)
                read_ahead(delta, k + _AHEAD + BATCH)
            if k >= 0:
                for side in (0, BATCH):
                    add_counter(counters, slots[side + k], amounts[k], amounts[BATCH + k])
                    add_pair_modulo(checks, U(2) * buckets[side + k], words, 2 * k, PRIME)
        progress[APPLIED] += count


@inline
def _row_sums(count: int, width: int, terms: Any, sums: Any, modular: bool) -> None:
    for k in range(count):
        total = U(0)
        for e in range(k * width, (k + 1) * width):
            total += fetch(terms, e)
            total = fold(total) if modular else total
        sums[k] = total


@kernel
def add_rows(
    state: State,
    recipe: Recipe,
    keys: Words,
    block: Floats,
    weights: Floats,
    counted: bool,
    sign: float,
    progress: Ints,
) -> None:
    """Add the rows of `block`. Empty `keys` means keys from content; empty `weights` means ones."""
    use_widest_vectors()
    counters, checks = pointer_to(state.counters), pointer_to(state.checks)
    width = len(recipe.scales)
    rows = max(1, min(BATCH, 768 // width, len(block)))  # so that the scratch stays in cache
    scales, constants = np.empty(rows * width), np.empty(rows * width, U)
    values, terms = np.empty(rows * width), np.empty(rows * width, U)
    amounts = np.empty(2 * rows * width, U)
    for k in range(rows):
        for j in range(width):
            scales[k * width + j], constants[k * width + j] = recipe.scales[j], recipe.constants[j]
            values[k * width + j] = counted
    key, prints = stack_words(BATCH), stack_words(BATCH)
    buckets, words = stack_words(_PAIRS), stack_words(_PAIRS)
    for start in range(0, len(block), rows):
        count = min(rows, len(block) - start)
        source, padded = pointer_to(block[start:]), pointer_to(values)
        for k in range(count):
            for j in range(width - 1):
                padded[k * width + j] = source[k * (width - 1) + j]
            for j in range(0, width - 1, 8):
                read_ahead(source, (k + rows) * (width - 1) + j)
        if len(keys):
            for k in range(count):
                key[k] = keys[U(start + k)]
        else:
            for e in range(count * width):
                terms[e] = hash_value(np.rint(values[e] * scales[e]), constants[e])
            _row_sums(count, width, pointer_to(terms), key, False)
        bad = tiny = False
        if len(weights):
            for k in range(count):
                weight = weights[start + k]
                for e in range(k * width, (k + 1) * width):
                    scaled = values[e] * scales[e] * sign
                    bad |= not max(abs(scaled), abs(np.rint(scaled))) * max(weight, 1) < LIMIT
                    low, high = weighted_counter(scaled, weight)
                    tiny |= ((low | high) == U(0)) & (values[e] != 0) & (weight != 0)
                    amounts[U(2 * e)], amounts[U(2 * e + 1)] = low, high
                    terms[e] = multiply(counter_residue(low, high), constants[e])
        else:
            for e in range(count * width):
                whole = np.rint(values[e] * scales[e]) * sign
                bad |= not abs(whole) < LIMIT
                tiny |= (whole == 0) & (values[e] != 0)
                low, high = to_counter(whole)
                amounts[U(2 * e)], amounts[U(2 * e + 1)] = low, high
                terms[e] = multiply_in_halves(counter_residue(low, high), constants[e])
        _row_sums(count, width, pointer_to(terms), prints, True)
        if bad:
            return
        if tiny and progress[FIRST_TINY] < 0:
            progress[FIRST_TINY] = progress[APPLIED]
        _address(count, key, prints, recipe, buckets, words, state.guard)
        span, amount = U(2 * width), pointer_to(amounts)
        for k in range(-_ROWS_AHEAD, count):
            if k + _ROWS_AHEAD < count:
                first, second = buckets[k + _ROWS_AHEAD], buckets[BATCH + k + _ROWS_AHEAD]
                for line in (U(0), U(8), U(16)):  # the hardware follows on in wider buckets
                    prefetch(counters, span * first + line)
                    prefetch(counters, span * second + line)
                prefetch(checks, U(2) * first)
                prefetch(checks, U(2) * second)
            if k >= 0:
                first, second = buckets[k], buckets[BATCH + k]
                _add_row(counters, span * first, span * second, amount, span * U(k), span)
                add_pair_modulo(checks, U(2) * first, words, 2 * k, PRIME)
                add_pair_modulo(checks, U(2) * second, words, 2 * k, PRIME)
        progress[APPLIED] += count


@inline
def _add_row(counters: Any, first: U, second: U, amounts: Any, start: U, span: U) -> None:
    done = U(0)
    while done + U(8) <= span:
        add_four_counters(counters, first + done, amounts, start + done)
        add_four_counters(counters, second + done, amounts, start + done)
        done += U(8)
    while done < span:
        low, high = amounts[start + done], amounts[start + done + U(1)]
        add_counter(counters, first + done, low, high)
        add_counter(counters, second + done, low, high)
        done += U(2)


@kernel
def add_state(state: State, other: State, places: Ints, sign: int) -> None:
    """Add or subtract another state, whose column j is this one's column `places[j]`."""
    counters, theirs = pointer_to(state.counters), pointer_to(other.counters)
    width, their_width = state.counters.shape[1], len(places)
    for bucket in range(len(state.counters)):
        for j in range(their_width):
            low, high = (
                theirs[2 * (bucket * their_width + j)],
                theirs[2 * (bucket * their_width + j) + 1],
            )
            if low | high:  # untouched pages then stay unallocated
                low, high = (low, high) if sign > 0 else negated(low, high)
                add_counter(counters, 2 * (bucket * width + places[j]), low, high)
    for mine, more in (
        (state.checks.reshape(-1), other.checks.reshape(-1)),
        (state.guard, other.guard),
    ):
        for k in range(len(mine)):
            mine[k] = reduce(mine[k] + (more[k] if sign > 0 else PRIME - more[k]))
