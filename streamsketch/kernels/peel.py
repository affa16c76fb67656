"""Recovering rows from the cells that hold only one."""

import numpy as np

from streamsketch.kernels.fixed import negated, to_float
from streamsketch.kernels.hashing import hash_key, stream_word
from streamsketch.kernels.intrinsics import add_counter, pointer_to
from streamsketch.kernels.jit import kernel
from streamsketch.kernels.modular import PRIME, counter_residue, invert_all, multiply, reduce
from streamsketch.kernels.placement import cells_of, key_in, level_index, tags_of
from streamsketch.kernels.scatter import Recipe, State
from streamsketch.kernels.types import Floats, Ints, Words

U = np.uint64
EMPTY, ROW, CROWDED = 0, 1, 2


@kernel
def peel_level(
    state: State,
    recipe: Recipe,
    start: int,
    values: Floats,
    keys: Words,
    kinds: Ints,
    scratch: Words,
) -> U:
    """Peel the level of `len(kinds)` cells at `start`, and return its part of the guard.

    Each cell is left EMPTY, or with one ROW and its key, or CROWDED with the sum of the rows that
    could not be told apart. The outputs must come zeroed. The state is not changed: the level's
    counters are copied to `scratch`.
    """
    cells, width = values.shape
    seed, scales, constants, lookup = recipe[0][0], recipe[1], recipe[2], pointer_to(recipe[3])
    checks = np.empty((cells, 2), U)
    words, stored = pointer_to(scratch), pointer_to(state[0][start:])
    prints, guard = np.zeros(cells, U), U(0)
    for cell in range(cells):
        checks[cell, 0], checks[cell, 1] = state[1][start + cell, 0], state[1][start + cell, 1]
        used = U(0)
        for at in range(2 * cell * width, 2 * (cell + 1) * width):
            words[at] = stored[at]
            used |= stored[at]
        if used:
            total = U(0)
            for j in range(width):
                at = 2 * (cell * width + j)
                total = reduce(
                    total + multiply(counter_residue(words[at], words[at + 1]), constants[j])
                )
            prints[cell] = total
            guard = reduce(guard + multiply(total, U((start + cell) % 2**16 + 1)))

    queue, waiting = np.arange(cells), cells
    tried, divisors, inverses = np.empty(cells, np.int64), np.empty(cells, U), np.empty(cells, U)
    while waiting:
        count = 0
        for k in range(waiting):
            if prints[queue[k]]:
                tried[count], divisors[count] = queue[k], prints[queue[k]]
                count += 1
        invert_all(divisors[:count], inverses[:count])
        waiting = 0
        for k in range(count):
            cell = tried[k]
            if prints[cell] != divisors[k]:  # changed in this round, and so queued for the next
                continue
            tags = multiply(checks[cell, 0], inverses[k]), multiply(checks[cell, 1], inverses[k])
            key = key_in(*tags)
            hashed = hash_key(key, seed)
            homes = cells_of(hashed, lookup[level_index(hashed)])
            if tags_of(key, hashed) != tags or U(start + cell) not in homes:
                continue
            other = np.int64(homes[0] + homes[1]) - 2 * start - cell
            if kinds[other] == ROW:  # only in a forged state
                continue
            for j in range(width):
                at = 2 * (cell * width + j)
                add_counter(words, 2 * (other * width + j), *negated(words[at], words[at + 1]))
            for side in range(2):
                checks[other, side] = reduce(checks[other, side] + PRIME - checks[cell, side])
            prints[other], prints[cell] = reduce(prints[other] + PRIME - prints[cell]), U(0)
            kinds[cell], keys[cell] = ROW, key
            queue[waiting] = other
            waiting += 1

    for cell in range(cells):
        for j in range(width):
            low, high = words[2 * (cell * width + j)], words[2 * (cell * width + j) + 1]
            if low | high:
                values[cell, j] = to_float(low, high) / scales[j]
                kinds[cell] = kinds[cell] or CROWDED
        if kinds[cell] != ROW and checks[cell, 0] | checks[cell, 1]:  # its rows may cancel
            kinds[cell], keys[cell] = CROWDED, checks[cell, 0] ^ U(start + cell)
    return guard


@kernel
def uniforms(keys: Words, seed: U) -> Floats:
    """A number from 0 to 1 for each key, independent of where the key was placed."""
    drawn = np.empty(len(keys))
    for k in range(len(keys)):
        drawn[k] = (stream_word(hash_key(keys[k], seed), 1) >> U(11)) * 2.0**-53
    return drawn
