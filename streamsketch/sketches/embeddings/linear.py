"""A float state S·A, and how updates reach it whole or not at all."""

from abc import abstractmethod
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from xxhash import xxh64_intdigest

from streamsketch.data.arrays import whole_number
from streamsketch.errors import Place, SketchValueError
from streamsketch.kernels.projection import all_within
from streamsketch.kernels.types import Floats, Ints, Words
from streamsketch.sketches import fileformat
from streamsketch.sketches.linear.base import Arrays, Sketch

# No entry of S reaches 1e60, so 2^64 values below the first limit sum to less than one unit in the
# last place of the second. Feeding therefore cannot overflow, and only a merge needs a check.
VALUE_LIMIT, _STATE_LIMIT = 1e200, 1e300
_WORK_PER_THREAD = 1 << 18


class FloatSketch(Sketch):
    """The product of a random matrix S, which is never stored, and the data A."""

    def __init__(
        self,
        columns: int | Iterable[str],
        *,
        size: int | None = None,
        seed: int = 0,
        key_hash: str = "xxh3",
    ) -> None:
        super().__init__(columns, seed, key_hash)
        width = len(self._columns)
        size = self._default_size(width) if size is None else size
        self._size = whole_number(size, "size", 1, 2**30)
        # Sketches of different kinds are independent even under one seed.
        self._salt = np.uint64(xxh64_intdigest(self._kind.encode(), self._seed))
        self._set_range(np.zeros(width), np.full(width, VALUE_LIMIT))

    @abstractmethod
    def _default_size(self, width: int) -> int: ...

    @abstractmethod
    def _project_entries(self, state: Floats, keys: Words, columns: Ints, deltas: Floats) -> None:
        """Add checked entries to `state`, which need not be this sketch's own."""

    @abstractmethod
    def _project_block(self, state: Floats, keys: Words, block: Floats) -> None:
        """Add checked rows to `state`, which need not be this sketch's own."""

    @property
    def _work(self) -> int:
        """About how many operations a value costs."""
        return self._size

    def _step(self, width: int) -> int:
        """How many items of `width` values are checked and projected at a time."""
        return max(1, (1 << 22) // width)

    def _in_place(self, count: int, width: int) -> bool:
        """Whether so many items go straight to the state, by a step that cannot be interrupted."""
        return False

    def _try_block(self, state: Floats, keys: Words, block: Floats) -> bool:
        """Add unchecked rows, and say if all were in range. If not, a scratch state is void."""
        if not all_within(block.ravel(), VALUE_LIMIT):
            return False
        self._project_block(state, keys, block)
        return True

    @property
    def size(self) -> int:
        """The number of rows of S."""
        return self._size

    def _options(self) -> dict[str, Any]:
        return {"size": self._size} | super()._options()

    @property
    def _height(self) -> int:
        """The number of rows of the state."""
        return self._size

    def _layout(self) -> list[tuple[tuple[int, ...], type]]:
        return [((self._height, len(self._columns)), np.float64)]

    def _check_state(self) -> None:
        if not all_within(self._state[0].ravel(), _STATE_LIMIT):
            raise fileformat.damaged("a value in its state is out of range")

    def _out_of_range(self, value: float, column: int, place: Place) -> SketchValueError:
        return SketchValueError(
            f"is {value:g}; values from {VALUE_LIMIT:g} are refused, since they could overflow "
            "the sketch",
            place=place,
            column=self._columns[column],
        )

    def _absorb(self, arrays: Arrays, places: Ints, sign: int) -> None:
        (state,) = self._state
        total = state.copy()
        total[:, places] += sign * arrays[0]
        if not all_within(total.ravel(), _STATE_LIMIT):
            raise SketchValueError(f"the result would overflow: it passes {_STATE_LIMIT:g}")
        state[...] = total

    def _add_entries(self, keys: Words, columns: Ints, deltas: Floats, threads: int) -> None:
        def add(state: Floats, part: slice) -> None:
            known = columns[part].view(np.uint64).max() < len(self._columns)
            if not (known and all_within(deltas[part], VALUE_LIMIT)):
                self._check_entries(columns[part], deltas[part], part.start)
            self._project_entries(state, keys[part], columns[part], deltas[part])

        self._apply(add, len(keys), 1, threads)

    def _add_block(self, keys: Words, block: Floats, threads: int) -> None:
        def add(state: Floats, part: slice) -> None:
            if not self._try_block(state, keys[part], block[part]):
                self._check_block(block[part], part.start)
                raise SketchValueError("the block changed while it was being read")

        self._apply(add, len(keys), block.shape[1], threads)

    def _apply(
        self, add: Callable[[Floats, slice], None], count: int, width: int, threads: int
    ) -> None:
        """Add `count` items of `width` values. Each thread sums apart, until all have succeeded."""
        if not count:
            return
        (state,) = self._state
        if self._in_place(count, width):
            add(state, slice(0, count))
            return
        step = self._step(width)
        threads = max(1, min(threads, count, count * width * self._work // _WORK_PER_THREAD))

        def share(thread: int) -> Floats:
            (total,), stop = self._zeros(), count * (thread + 1) // threads
            for start in range(count * thread // threads, stop, step):
                add(total, slice(start, min(start + step, stop)))
            return total

        if threads == 1:
            state += share(0)
            return
        with ThreadPoolExecutor(threads - 1) as pool:
            others = pool.map(share, range(1, threads))
            total = sum(others, share(0))
        state += total
