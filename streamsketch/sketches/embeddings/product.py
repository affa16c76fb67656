"""The float state S·A of an embedding."""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple, Self

import numpy as np

from streamsketch.data.arrays import is_sparse
from streamsketch.errors import SketchValueError
from streamsketch.kernels.projection import all_within, scatter_entries, scatter_rows
from streamsketch.kernels.types import Floats, Ints, Words
from streamsketch.sketches import fileformat
from streamsketch.sketches.linear.checking import Checker
from streamsketch.sketches.linear.sums import Entries, Layout, Rows, Sums, zeros
from streamsketch.sketches.table import Undo

# No entry of S reaches 1e60, so 2^64 values below the first limit sum to less than one unit in the
# last place of the second. Feeding therefore cannot overflow, and only a merge needs a check.
VALUE_LIMIT, _STATE_LIMIT = 1e200, 1e300
_WORK_PER_THREAD = 1 << 18
_BEYOND = (
    "is {value:g}; values from {limit:g} are refused, since they could overflow the sketch",
    "",
)


class Projection(NamedTuple):
    """A random matrix S, as the ways to apply it.

    Attributes:
        options: its settings, as JSON data.
        height: the rows of the state.
        work: about how many operations a value costs.
        entries, block: add checked entries, or rows, to a state.
        estimate: the norm of A·x, from the state times x.
        sparse: if a key has only about `work` entries, what gives those of some keys.
        rounded_in: the p of the ℓp ball that a basis rounds.
    """

    options: dict[str, Any]
    height: int
    work: int
    entries: Callable[[Floats, Words, Ints, Floats], None]
    block: Callable[[Floats, Words, Floats], None]
    estimate: Callable[[Floats], float]
    sparse: Callable[[Words], tuple[Words, Floats, Words]] | None
    rounded_in: float = 2.0


class Product(Sums):
    """Floats cannot be taken back exactly. So a call sums apart, and its result is a new product.

    Only a small call to a sparse S, which would not repay that, writes in place.
    """

    def __init__(
        self, columns: tuple[str, ...], key_hash: str, projection: Callable[[], Projection]
    ) -> None:
        limits = np.full(len(columns), VALUE_LIMIT)
        super().__init__(columns, key_hash, Checker(columns, 0 * limits, limits, _BEYOND))
        self._projection = projection

    @functools.cached_property
    def projection(self) -> Projection:
        """It is asked for late, once its sketch has all its settings."""
        return self._projection()

    def options(self, columns: tuple[str, ...] | None = None) -> dict[str, Any]:
        return dict(self.projection.options)

    def empty(self, columns: tuple[str, ...]) -> Self:
        return type(self)(columns, self.key_hash, self._projection)

    @property
    def layout(self) -> Layout:
        return [((self.projection.height, len(self.columns)), np.float64)]

    def unpack(self, contents: fileformat.Contents) -> None:
        contents.unpack_into(self.arrays)
        if not all_within(self.arrays[0].ravel(), _STATE_LIMIT):
            raise fileformat.damaged("a value in its state is out of range")

    def _with(self, state: Floats) -> Self:
        product = object.__new__(type(self))
        vars(product).update(vars(self), arrays=(state,))
        return product

    def add(self, other: Self, sign: int, undo: Undo) -> Self:
        (total,) = zeros(self.layout)
        total[...] = self.arrays[0]
        total[:, self.places_of(other)] += sign * other.arrays[0]
        if not all_within(total.ravel(), _STATE_LIMIT):
            raise SketchValueError(f"the result would overflow: it passes {_STATE_LIMIT:g}")
        return self._with(total)

    def add_entries(self, entries: Entries, threads: int, undo: Undo) -> Self:
        keys, columns, deltas = entries

        def check(part: slice) -> None:
            known = columns[part].view(np.uint64).max() < len(self.columns)
            if not (known and all_within(deltas[part], VALUE_LIMIT)):
                self.checker.check_entries(columns[part], deltas[part], part.start)

        def add(state: Floats, part: slice) -> None:
            check(part)
            self.projection.entries(state, keys[part], columns[part], deltas[part])

        if not (found := self._few_entries(keys, 1)):
            return self._plus(add, len(keys), 1, threads)
        check(slice(0, len(keys)))
        buckets, _, sources = found
        places = columns[sources] if len(sources) else columns
        _spare(self.arrays[0].ravel(), buckets.view(np.int64) * len(self.columns) + places, undo)
        scatter_entries(self.arrays[0], *found, columns, deltas)
        return self

    def add_rows(self, rows: Rows, threads: int, undo: Undo) -> Self:
        block, keys, sparse = rows.values, rows.keys, self.projection.sparse
        assert keys is not None
        if is_sparse(block):
            cells = self.checker.entries_of(block)
            entries = Entries(keys[cells.row], cells.col.astype(np.int64), cells.data)
            return self.add_entries(entries, threads, undo)

        def check(part: slice, is_within: bool) -> None:
            if not is_within:
                self.checker.check_block(block[part], part.start)
                raise SketchValueError("the block changed while it was being read")

        def add(state: Floats, part: slice) -> None:
            if sparse:  # which checks as it goes
                check(part, scatter_rows(state, *sparse(keys[part]), block[part], VALUE_LIMIT))
            else:
                check(part, all_within(block[part].ravel(), VALUE_LIMIT))
                self.projection.block(state, keys[part], block[part])

        if not (found := self._few_entries(keys, block.shape[1])):
            return self._plus(add, len(keys), block.shape[1], threads)
        _spare(self.arrays[0], found[0].view(np.int64), undo)
        check(slice(0, len(keys)), scatter_rows(self.arrays[0], *found, block, VALUE_LIMIT))
        return self

    def _few_entries(self, keys: Words, width: int) -> tuple[Words, Floats, Words] | None:
        """Those of a sparse S, if adding them costs less than a new state would."""
        sparse, work = self.projection.sparse, self.projection.work
        is_small = 0 < len(keys) * width * work <= self.arrays[0].size
        return sparse(keys) if sparse and is_small else None

    def _plus(
        self, add: Callable[[Floats, slice], None], count: int, width: int, threads: int
    ) -> Self:
        """These sums and `count` items of `width` values. Each thread sums apart."""
        if not count:
            return self
        work = self.projection.work
        step = max((1 << 14) // work, 256) if self.projection.sparse else max(1, (1 << 22) // width)
        threads = max(1, min(threads, count, count * width * work // _WORK_PER_THREAD))

        def share(thread: int) -> Floats:
            (total,), stop = zeros(self.layout), count * (thread + 1) // threads
            for start in range(count * thread // threads, stop, step):
                add(total, slice(start, min(start + step, stop)))
            return total

        if threads == 1:
            total = share(0)
        else:
            with ThreadPoolExecutor(threads - 1) as pool:
                others = pool.map(share, range(1, threads))
                total = share(0)
                for other in others:
                    total += other
        total += self.arrays[0]
        return self._with(total)


def _spare(state: Floats, places: Ints, undo: Undo) -> None:
    undo.append(functools.partial(state.__setitem__, places, state.take(places, axis=0)))
