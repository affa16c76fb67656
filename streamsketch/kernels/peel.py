"""Recovering rows from the buckets that hold only one."""

import numpy as np

from streamsketch.kernels.fixed import negated, to_float
from streamsketch.kernels.hashing import hash_key, stream_word
from streamsketch.kernels.intrinsics import add_counter, pointer_to
from streamsketch.kernels.jit import kernel
from streamsketch.kernels.modular import PRIME, counter_residue, invert_all, multiply, reduce
from streamsketch.kernels.placement import buckets_of, key_in, tags_of, tier_index
from streamsketch.kernels.scatter import Recipe, State
from streamsketch.kernels.types import Floats, Ints, Words

U = np.uint64
EMPTY, ROW, CROWDED = 0, 1, 2


@kernel
def peel_tier(
    state: State,
    recipe: Recipe,
    start: int,
    values: Floats,
    keys: Words,
    kinds: Ints,
    scratch: Words,
) -> U:
    """Peel the tier of `len(kinds)` buckets at `start`, and return its part of the guard.

    Each bucket is left EMPTY, or with one ROW and its key, or CROWDED with the sum of the rows that
    could not be told apart. The outputs must come zeroed. The state is not changed: the tier's
    counters are copied to `scratch`.
    """
    buckets, width = values.shape
    seed, scales, constants, lookup = (
        recipe.seed[0],
        recipe.scales,
        recipe.constants,
        pointer_to(recipe.lookup),
    )
    checks = np.empty((buckets, 2), U)
    words, stored = pointer_to(scratch), pointer_to(state.counters[start:])
    prints, guard = np.zeros(buckets, U), U(0)
    for bucket in range(buckets):
        checks[bucket, 0], checks[bucket, 1] = (
            state.checks[start + bucket, 0],
            state.checks[start + bucket, 1],
        )
        used = U(0)
        for at in range(2 * bucket * width, 2 * (bucket + 1) * width):
            words[at] = stored[at]
            used |= stored[at]
        if used:
            total = U(0)
            for j in range(width):
                at = 2 * (bucket * width + j)
                total = reduce(
                    total + multiply(counter_residue(words[at], words[at + 1]), constants[j])
                )
            prints[bucket] = total
            guard = reduce(guard + multiply(total, U((start + bucket) % 2**16 + 1)))

    queue, waiting = np.arange(buckets), buckets
    tried, divisors, inverses = (
        np.empty(buckets, np.int64),
        np.empty(buckets, U),
        np.empty(buckets, U),
    )
    while waiting:
        count = 0
        for k in range(waiting):
            if prints[queue[k]]:
                tried[count], divisors[count] = queue[k], prints[queue[k]]
                count += 1
        invert_all(divisors[:count], inverses[:count])
        waiting = 0
        for k in range(count):
            bucket = tried[k]
            if prints[bucket] != divisors[k]:  # changed in this round, and so queued for the next
                continue
            tags = (
                multiply(checks[bucket, 0], inverses[k]),
                multiply(checks[bucket, 1], inverses[k]),
            )
            key = key_in(*tags)
            hashed = hash_key(key, seed)
            homes = buckets_of(hashed, lookup[tier_index(hashed)])
            if tags_of(key, hashed) != tags or U(start + bucket) not in homes:
                continue
            other = np.int64(homes[0] + homes[1]) - 2 * start - bucket
            if kinds[other] == ROW:  # only in a forged state
                continue
            for j in range(width):
                at = 2 * (bucket * width + j)
                add_counter(words, 2 * (other * width + j), *negated(words[at], words[at + 1]))
            for side in range(2):
                checks[other, side] = reduce(checks[other, side] + PRIME - checks[bucket, side])
            prints[other], prints[bucket] = reduce(prints[other] + PRIME - prints[bucket]), U(0)
            kinds[bucket], keys[bucket] = ROW, key
            queue[waiting] = other
            waiting += 1

    for bucket in range(buckets):
        for j in range(width):
            low, high = words[2 * (bucket * width + j)], words[2 * (bucket * width + j) + 1]
            if low | high:
                values[bucket, j] = to_float(low, high) / scales[j]
                kinds[bucket] = kinds[bucket] or CROWDED
        if kinds[bucket] != ROW and checks[bucket, 0] | checks[bucket, 1]:  # its rows may cancel
            kinds[bucket], keys[bucket] = CROWDED, checks[bucket, 0] ^ U(start + bucket)
    return guard


@kernel
def uniforms(keys: Words, seed: U) -> Floats:
    """A number from 0 to 1 for each key, independent of where the key was placed."""
    drawn = np.empty(len(keys))
    for k in range(len(keys)):
        drawn[k] = (stream_word(hash_key(keys[k], seed), 1) >> U(11)) * 2.0**-53
    return drawn
