"""Applying the items of a call to a state, on one thread or several, and taking them back.

Two threads share a state. Both go through all the items; one applies those of the first tiers and
the last, about half, and the other the rest. So they never touch the same bucket, and nothing is
left to merge. The first tier cannot be divided like that, since its rows would be worked out once
for each of their two buckets. So each further pair of threads takes its own stretch of the items
into a state of its own, which is added at the end.
"""

import functools
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from streamsketch.errors import SketchValueError
from streamsketch.kernels.modular import PRIME
from streamsketch.kernels.scatter import FIRST_BAD, FIRST_TINY, REACHED, Part, State, add_state
from streamsketch.kernels.types import Ints
from streamsketch.sketches.linear.tiers import Tiers
from streamsketch.sketches.table import Undo

Kernel = Callable[[State, Part], None]
_GREATEST_HASH = 2**64 - 1
# If no run of tiers has from this share of the rows to all but it, a second thread would mostly
# idle, and gets a state of its own instead. That happens only with `expected_rows`, or one tier.
_MOST_UNEVEN = 1 / 3
# The deepest tiers, with this share of the rows, are seldom in the cache. They go to the thread of
# the first tiers, whose few buckets mostly are.
_DEEP = 1 / 64


class _Share:
    """One thread's work."""

    def __init__(self, kernel: Kernel, state: State, part: Part) -> None:
        self._kernel, self.state, self.part = kernel, state, part
        self._lock, self._cancelled = threading.Lock(), False
        self._undone = part.progress.copy()

    def apply(self) -> None:
        with self._lock:
            if not self._cancelled:
                self._kernel(self.state, self.part)

    def undo(self) -> None:
        """Take back what was applied. After an interrupt, its thread may be at work or to come."""
        with self._lock:
            self._cancelled, part = True, self.part
            if self._undone[REACHED] < (stop := int(part.progress[REACHED])):
                back = part._replace(stop=stop, sign=-part.sign, progress=self._undone)
                self._kernel(self.state, back)


class Work(NamedTuple):
    """The items of a call. `explain` raises or warns for the batch that starts at one of them."""

    kernel: Kernel
    explain: Callable[[int], None]
    items: int
    threads: int
    sign: int


def apply_all(
    work: Work,
    states: Sequence[State],
    hash_ranges: Sequence[tuple[int, int]],
    items: range,
    undo: Undo,
) -> None:
    """Apply some items to the first of `states`, with a thread for each state and range.

    The other states are empty.
    """
    kernel, explain, _, _, sign = work
    shares, guard = [], states[0].guard
    for k, state in enumerate(states):
        start, stop = (items.start + len(items) * end // len(states) for end in (k, k + 1))
        for least, greatest in hash_ranges:
            progress = np.array([start, -1, -1])
            part = Part(start, stop, np.uint64(least), np.uint64(greatest), float(sign), progress)
            own_guard = np.zeros(1, np.uint64)  # the one word that all items change
            shares.append(_Share(kernel, State(state.counters, state.checks, own_guard), part))
    before = int(guard[0])
    undo += [functools.partial(guard.fill, before), *(s.undo for s in shares[: len(hash_ranges)])]
    _in_threads([share.apply for share in shares])
    _report([share.part for share in shares], explain)
    guard[0] = sum((int(share.state.guard[0]) for share in shares), before) % int(PRIME)
    for state in states[1:]:
        add_whole(states[0], state, np.arange(state.counters.shape[1]), 1, undo)


def apply_alone(work: Work, state: State, cut: int, items: range, undo: Undo) -> None:
    """The same on this thread, which spares a small call a fifth of its time."""
    progress, hashes = np.array([items.start, -1, -1]), (np.uint64(cut), np.uint64(_GREATEST_HASH))
    part = Part(items.start, items.stop, *hashes, float(work.sign), progress)
    share = _Share(work.kernel, state, part)
    undo += [functools.partial(state.guard.fill, int(state.guard[0])), share.undo]
    share.apply()
    if progress[FIRST_BAD] >= 0 or progress[FIRST_TINY] >= 0:
        _report([part], work.explain)


def add_whole(state: State, other: State, places: Ints, sign: int, undo: Undo) -> None:
    """Add or subtract another state, whose column j is this one's column `places[j]`."""
    undoably(functools.partial(add_state, state, other, places), sign, undo)


def undoably(kernel: Callable[[int, Ints], None], sign: int, undo: Undo) -> None:
    """Run a kernel that adds with a sign, and counts the times that it has, as `add_state` does."""
    times = np.zeros(1, np.int64)
    undo.append(lambda: kernel(-sign, times) if times[0] else None)
    kernel(sign, times)


def _report(parts: list[Part], explain: Callable[[int], None]) -> None:
    """Raise for the first bad item, or else warn of the first that was rounded to zero."""
    if bad := [part.progress[FIRST_BAD] for part in parts if part.progress[FIRST_BAD] >= 0]:
        explain(min(bad))
        raise SketchValueError("the arrays changed while they were being read")
    if tiny := [part.progress[FIRST_TINY] for part in parts if part.progress[FIRST_TINY] >= 0]:
        explain(min(tiny))


def hash_ranges(tiers: Tiers, threads: int, cut: int) -> list[tuple[int, int]]:
    """The first and last hash for each of the threads that share a state. A range may wrap.

    Hashes below the `cut` are in none.
    """
    halfway = (2**64 + cut) // 2
    middle = min(tiers.floors, key=lambda floor: abs(floor - halfway)) if threads > 1 else 0
    if not _MOST_UNEVEN <= (middle - cut) / (2**64 - cut) <= 1 - _MOST_UNEVEN:
        return [(cut, _GREATEST_HASH)]
    if cut:
        return [(middle, _GREATEST_HASH), (cut, middle - 1)]
    low = max(floor for floor in tiers.floors if floor <= _DEEP * 2**64)
    return [(middle, (low - 1) % 2**64), (low, middle - 1)]


def _in_threads(jobs: Sequence[Callable[[], None]]) -> None:
    """Run the first job on this thread, and each other on one of its own."""
    if len(jobs) == 1:
        jobs[0]()
        return
    with ThreadPoolExecutor(len(jobs) - 1) as pool:
        others = [pool.submit(job) for job in jobs[1:]]
        jobs[0]()
    for other in others:
        other.result()
