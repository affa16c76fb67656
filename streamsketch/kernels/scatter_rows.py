"""Adding whole rows to the leveled sampler. See `scatter.py`, and `tiles.py` for the rows' form."""

from typing import Any

import numpy as np

from streamsketch.kernels.fixed import LIMIT, to_counter, weighted_counter
from streamsketch.kernels.hashing import hash_key, hash_value
from streamsketch.kernels.intrinsics import (
    add_counter,
    add_four_to_both,
    add_pair_modulo,
    pointer_to,
    read_ahead,
    stack_words,
    use_widest_vectors,
    words_at,
)
from streamsketch.kernels.jit import bare_kernel, inline
from streamsketch.kernels.modular import PRIME, counter_residue, fold, multiply_in_halves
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
from streamsketch.kernels.tiles import HEIGHT, LINE, Tile, load, scale_and_constant
from streamsketch.kernels.types import Floats, Words

U = np.uint64
_QUARTER = HEIGHT // 4


@inline
def _key_by_content(
    key: Any,
    start: int,
    size: int,
    tile: Tile,
    source: Any,
    indices: Any,
    starts: Any,
    recipe: Recipe,
    count: float,
) -> None:
    """Put the keys of `size` rows into `key`, which has room for whole tiles."""
    rows, sums, value = stack_words(HEIGHT), stack_words(HEIGHT), pointer_to(tile.values)
    for top in range(0, size, HEIGHT):
        for k in range(HEIGHT):
            rows[k], sums[k] = start + (top + k if top + k < size else top), 0
        for j in range(load(tile, rows, source, indices, starts, recipe, count)):
            for k in range(HEIGHT):
                scale, constant = scale_and_constant(tile, recipe, starts, j, k)
                sums[k] += hash_value(np.rint(value[j * HEIGHT + k] * scale), constant)
        for k in range(HEIGHT):
            key[top + k] = sums[k]


@bare_kernel
def content_keys(
    recipe: Recipe, values: Floats, indices: Any, starts: Any, tile: Tile, size: int, keys: Words
) -> None:
    """The keys that `add_rows` gives to `size` counted rows. `keys` has room for a tile more."""
    use_widest_vectors()
    _key_by_content(
        pointer_to(keys), 0, size, tile, pointer_to(values), indices, starts, recipe, 1.0
    )


@bare_kernel
def add_rows(
    state: State,
    recipe: Recipe,
    part: Part,
    keys: Any,
    values: Floats,
    indices: Any,
    starts: Any,
    weights: Any,
    count: float,
    tile: Tile,
) -> None:
    """Add each row of the part, with `count` as its last value.

    If `keys` is None they come from the rows' content, and if `weights` is None they are ones.
    numba compiles only the branches that these and `starts` leave.
    """
    use_widest_vectors()
    counters, checks = pointer_to(state.counters), pointer_to(state.checks)
    source, lookup = pointer_to(values), pointer_to(recipe.lookup)
    value, amounts = pointer_to(tile.values), pointer_to(tile.amounts)
    column, width = pointer_to(tile.columns), len(recipe.scales) - 1
    span = U(2 * (width + 1))  # the words of a bucket
    rows, key, hashes = stack_words(BATCH), stack_words(BATCH), stack_words(BATCH)
    fingerprints, buckets, words = stack_words(BATCH), stack_words(PAIRS), stack_words(PAIRS)
    sums = stack_words(HEIGHT)
    for start in range(part.start, part.stop, BATCH):
        # Find the batch's keys. A tile that is not full repeats one of its rows.
        size = BATCH if start + BATCH < part.stop else part.stop - start
        if keys is None:
            _key_by_content(key, start, size, tile, source, indices, starts, recipe, count)
        else:
            for k in range(size):
                key[k] = keys[U(start + k)]

        # Keep the part's own rows, and find their buckets.
        for k in range(size):
            hashes[k] = hash_key(key[k], recipe.seed)
            buckets[k] = tier_index(hashes[k])
        owned = 0
        for k in range(size):  # each is kept only if counted, which spares a branch
            hashed = hashes[k]
            rows[owned], key[owned], hashes[owned] = start + k, key[k], hashed
            buckets[owned] = lookup[buckets[k]]
            owned += int(owns(part, hashed))
        for k in range(owned):
            buckets[k], buckets[BATCH + k] = buckets_of(hashes[k], buckets[k])
        for k in range(owned, owned + -owned % HEIGHT):
            rows[k], buckets[k], buckets[BATCH + k] = rows[0], buckets[0], buckets[BATCH]

        bad = tiny = False
        for top in range(0, owned, HEIGHT):
            # Round and fingerprint a tile, and meanwhile ask for its counters.
            firsts, seconds = words_at(buckets, top), words_at(buckets, BATCH + top)
            length = load(tile, words_at(rows, top), source, indices, starts, recipe, count)
            for k in range(HEIGHT):
                sums[k] = 0
            for j in range(length):
                if starts is None:  # a line has four counters, so a quarter of the rows take turns
                    for k in range(j % 4 * _QUARTER, (j % 4 + 1) * _QUARTER):
                        read_ahead(counters, span * firsts[k] + U(j // 4 * LINE))
                        read_ahead(counters, span * seconds[k] + U(j // 4 * LINE))
                    for k in range(0, HEIGHT, LINE):  # as much of the next batch
                        read_ahead(source, (start + BATCH + top) * width + j * HEIGHT + k)
                else:
                    for k in range(HEIGHT):
                        read_ahead(counters, span * firsts[k] + U(2) * column[j * HEIGHT + k])
                        read_ahead(counters, span * seconds[k] + U(2) * column[j * HEIGHT + k])
                for k in range(HEIGHT):
                    at = j * HEIGHT + k
                    scale, constant = scale_and_constant(tile, recipe, starts, j, k)
                    scaled = value[at] * (scale * part.sign)
                    if weights is None:
                        whole = np.rint(scaled)
                        low, high = to_counter(whole)
                        bad |= not abs(whole) < LIMIT
                        tiny |= (whole == 0) & (value[at] != 0)
                    else:
                        weight = weights[rows[top + k]]
                        fits = max(abs(scaled), abs(np.rint(scaled))) * max(weight, 1.0) < LIMIT
                        low, high = weighted_counter(scaled if fits else 0.0, weight)
                        bad |= not fits
                        tiny |= ((low | high) == U(0)) & (value[at] != 0) & (weight != 0)
                    amounts[2 * at], amounts[2 * at + 1] = low, high
                    term = multiply_in_halves(counter_residue(low, high), constant)
                    sums[k] = fold(sums[k] + term)

            # Add the tile to the counters.
            in_fours = length // 4 * 4 if starts is None else 0
            for k in range(HEIGHT if top + HEIGHT < owned else owned - top):
                first, second, fingerprints[top + k] = span * firsts[k], span * seconds[k], sums[k]
                for j in range(0, in_fours, 4):
                    at, slot = j * HEIGHT + k, U(2 * j)
                    four = words_at(amounts, 2 * at)
                    add_four_to_both(counters, first + slot, second + slot, four, 2 * HEIGHT)
                for j in range(in_fours, length):
                    at = j * HEIGHT + k
                    slot = U(2 * j) if starts is None else U(2) * column[at]
                    low, high = amounts[2 * at], amounts[2 * at + 1]
                    add_counter(counters, first + slot, low, high)
                    add_counter(counters, second + slot, low, high)
                read_ahead(checks, U(2) * firsts[k])
                read_ahead(checks, U(2) * seconds[k])

        # Add the batch to the check words and the guard.
        guard_low = guard_high = U(0)
        for k in range(owned):
            words[2 * k], words[2 * k + 1] = check_words(fingerprints[k], key[k], hashes[k])
            low, high = guard_terms(fingerprints[k], buckets[k], buckets[BATCH + k])
            guard_low, guard_high = guard_low + low, guard_high + high
        for k in range(owned):
            add_pair_modulo(checks, U(2) * buckets[k], words, 2 * k, PRIME)
            add_pair_modulo(checks, U(2) * buckets[BATCH + k], words, 2 * k, PRIME)
        add_to_guard(pointer_to(state.guard), guard_low, guard_high)
        note_progress(part, start, start + size, bad, tiny)
        if bad:
            return
