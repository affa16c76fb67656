"""The state of the leveled sampler, and what the kernels that add to it have in common.

`scatter_entries.py` adds updates and `scatter_rows.py` adds rows. Both work in batches: loops that
vectorise hash and round the items, and a last loop scatters them to buckets that were prefetched.
A batch with a bad value is applied in some way that can be undone, and ends the call.
"""

from typing import Any, NamedTuple

import numpy as np

from streamsketch.kernels.fixed import negated
from streamsketch.kernels.intrinsics import add_counter, pointer_to
from streamsketch.kernels.jit import bare_kernel, inline
from streamsketch.kernels.modular import (
    HALF,
    PRIME,
    fold,
    multiply,
    multiply_in_halves,
    reduce,
    settle,
)
from streamsketch.kernels.placement import tags_of
from streamsketch.kernels.types import Floats, Ints, Words

U = np.uint64

BATCH = 256
PAIRS = 2 * BATCH  # room for two words of each item, such as its two buckets
REACHED, FIRST_BAD, FIRST_TINY = range(3)  # the places in `Part.progress`
_GUARD_BITS = U(0xFFFF)  # of a bucket's number, which make its factor in the guard


class State(NamedTuple):
    counters: Words  # per bucket and column, the two words of a 128-bit integer
    checks: Words  # two per bucket
    guard: Words  # one word, which shows whether a counter has wrapped


class Recipe(NamedTuple):
    """How updates become a state. The count is the last column."""

    seed: U
    scales: Floats  # per column, the inverse of its resolution
    constants: Words  # per column, its factor in a fingerprint
    lookup: Words  # see `Tiers.lookup`


class Part(NamedTuple):
    """The items from `start` to `stop` whose keys have hashes from `least` to `greatest`.

    A range of hashes is a run of tiers, so parts with different ranges touch different buckets.
    It wraps around if `greatest` is below `least`.
    In `progress`, the kernel notes the item that it has `REACHED`, and where the first batch starts
    that had a bad value, or one that was rounded to zero. A call for the items that were reached,
    with the opposite `sign`, undoes it exactly.
    """

    start: int
    stop: int
    least: U
    greatest: U
    sign: float
    progress: Ints


@inline
def owns(part: Part, hashed: U) -> np.bool_:
    return hashed - part.least <= part.greatest - part.least  # a lower hash wraps to a huge one


@inline
def note_progress(part: Part, start: int, stop: int, bad: bool, tiny: bool) -> None:
    progress = pointer_to(part.progress)
    progress[REACHED] = stop
    if bad:
        progress[FIRST_BAD] = start
    if tiny and progress[FIRST_TINY] < 0:
        progress[FIRST_TINY] = start


@inline
def check_words(fingerprint: U, key: U, hashed: U) -> tuple[U, U]:
    """What an item adds to the check words of each of its buckets."""
    first, second = tags_of(key, hashed)
    return (
        settle(multiply_in_halves(fingerprint, first)),
        settle(multiply_in_halves(fingerprint, second)),
    )


@inline
def guard_factor(bucket: U) -> U:
    return (bucket & _GUARD_BITS) + U(1)


@inline
def guard_terms(fingerprint: U, first: U, second: U) -> tuple[U, U]:
    """What an item in these buckets adds to the guard, in halves that a batch cannot overflow."""
    factor = guard_factor(first) + guard_factor(second)
    return (fingerprint & HALF) * factor, (fingerprint >> U(32)) * factor


@inline
def add_to_guard(guard: Any, low: U, high: U) -> None:
    guard[0] = reduce(guard[0] + fold(low) + multiply(fold(high), U(2**32)))


@inline
def _add_residues(mine: Any, theirs: Any, count: int, sign: int) -> None:
    for k in range(count):
        mine[k] = settle(mine[k] + (theirs[k] if sign > 0 else PRIME - theirs[k]))


@bare_kernel
def add_state(state: State, other: State, places: Ints, sign: int, times: Ints) -> None:
    """Add or subtract another state, whose column j is this one's column `places[j]`.

    It may have only the first of this one's buckets.

    `sign` is also added to `times[0]`, which so tells a caller that is interrupted whether it ran.
    """
    times[0] += sign
    counters, theirs = pointer_to(state.counters), pointer_to(other.counters)
    width, their_width = state.counters.shape[1], len(places)
    for bucket in range(len(other.counters)):
        for j in range(their_width):
            at = 2 * (bucket * their_width + j)
            low, high = theirs[at], theirs[at + 1]
            if low | high:  # untouched pages then stay unallocated
                low, high = (low, high) if sign > 0 else negated(low, high)
                add_counter(counters, 2 * (bucket * width + places[U(j)]), low, high)
    _add_residues(pointer_to(state.checks), pointer_to(other.checks), other.checks.size, sign)
    _add_residues(pointer_to(state.guard), pointer_to(other.guard), state.guard.size, sign)
