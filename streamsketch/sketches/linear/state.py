"""The state of the leveled sampler, and how updates reach it whole or not at all."""

from collections.abc import Callable, Iterable
from typing import Any, Self

import numpy as np
from xxhash import xxh64_intdigest

from streamsketch.data.arrays import finite_floats, is_sparse, whole_number
from streamsketch.data.names import in_order
from streamsketch.errors import Place, SketchValueError, warn
from streamsketch.kernels.fixed import LIMIT
from streamsketch.kernels.modular import PRIME
from streamsketch.kernels.scatter import BATCH, Part, Recipe, State, add_state
from streamsketch.kernels.scatter_entries import add_entries
from streamsketch.kernels.scatter_rows import add_rows
from streamsketch.kernels.tiles import Tile, has_repeats
from streamsketch.kernels.types import Floats, Ints, Words
from streamsketch.sketches import fileformat
from streamsketch.sketches.linear.base import Arrays, Sketch
from streamsketch.sketches.linear.extraction.peeling import Peeled, peel
from streamsketch.sketches.linear.threads import Kernel, apply_all, hash_ranges
from streamsketch.sketches.linear.tiers import Tiers

RESOLUTION = 2.0**-56
_COUNT_NAME = b"\xff"  # not UTF-8, so no column has this name
_VALUES_PER_THREAD = 1 << 16  # they take a few times as long as starting a thread does


class LeveledSketch(Sketch):
    """The SAMPLER of Sohler and Woodruff (2011), with exact counters and check words."""

    def __init__(
        self,
        columns: int | Iterable[str],
        *,
        buckets: int = 4096,
        seed: int = 0,
        max_rows: int = 2**34,
        expected_rows: int | None = None,
        resolution: Any = RESOLUTION,
        key_hash: str = "xxh3",
    ) -> None:
        super().__init__(columns, seed, key_hash)
        self._buckets = whole_number(buckets, "buckets", 16, 2**30)
        if self._buckets % 2:
            raise SketchValueError(f"buckets must be even, not {buckets}")
        self._max_rows = whole_number(max_rows, "max_rows", 1, 2**56)
        self._expected_rows = expected_rows
        if expected_rows is not None:
            self._expected_rows = whole_number(expected_rows, "expected_rows", 1, self._max_rows)
        self._tiers = Tiers.plan(self._buckets, self._max_rows, self._expected_rows)
        self._resolution = _resolutions(resolution, self._columns)
        self._scales = 1 / np.append(self._resolution, RESOLUTION)
        self._set_range(self._resolution / 2, _limits(self._scales[:-1]))
        names = [*(name.encode() for name in self._columns), _COUNT_NAME]
        constants = [xxh64_intdigest(name, self._seed) % (int(PRIME) - 1) + 1 for name in names]
        self._constants = np.array(constants, dtype=np.uint64)

    @classmethod
    def for_memory(cls, columns: int | Iterable[str], nbytes: int, **options: Any) -> Self:
        """Make the most accurate sketch that fits in some memory.

        Args:
            columns: names, or a count.
            nbytes: the most that the state may take.
            **options: any settings but `buckets`.

        Returns:
            An empty sketch with as many `buckets` as fit.

        Raises:
            ValueError: if even the smallest sketch is larger.
        """
        nbytes = whole_number(nbytes, "nbytes", 1)
        if "buckets" in options:
            raise SketchValueError("for_memory chooses buckets itself")
        best = cls(columns, buckets=16, **options)
        if best.nbytes > nbytes:
            raise SketchValueError(
                f"the smallest sketch takes {best.nbytes:,} bytes, not {nbytes:,}"
            )
        size = (nbytes - 8) // (16 * (len(best.columns) + 2))
        for tiers in range(1, len(best._tiers.widths) + 1):  # more buckets need fewer tiers
            buckets = min(size // tiers // 2 * 2, 2**30)
            if buckets >= 16 and Tiers.plan(buckets, best._max_rows, None).size <= size:
                return cls(best.columns, buckets=buckets, **options)
        return best

    @property
    def buckets(self) -> int:
        """The buckets in a tier. Memory and accuracy grow with it."""
        return self._buckets

    @property
    def max_rows(self) -> int:
        """The most rows that may be present at a solve."""
        return self._max_rows

    @property
    def expected_rows(self) -> int | None:
        """The number of rows that the sketch is tuned for, if any."""
        return self._expected_rows

    @property
    def resolution(self) -> Floats:
        """Per column, the step to which values are rounded."""
        return self._resolution.copy()

    def _options(self) -> dict[str, Any]:
        return self._options_for(self._columns)

    def _options_for(self, columns: tuple[str, ...]) -> dict[str, Any]:
        steps = dict(zip(self._columns, self._resolution.tolist(), strict=True))
        # A new column takes the resolution that all others share, and otherwise the default.
        shared = steps[self._columns[0]] if len(set(steps.values())) == 1 else RESOLUTION
        resolution = [steps.get(name, shared) for name in columns]
        return super()._options() | {
            "buckets": self._buckets,
            "max_rows": self._max_rows,
            "expected_rows": self._expected_rows,
            "resolution": resolution[0] if len(set(resolution)) == 1 else resolution,
            "levels": [
                [f"{floor:016x}", width]
                for floor, width in zip(self._tiers.floors, self._tiers.widths, strict=True)
            ],
        }

    def _configure(self, columns: Iterable[str], options: dict[str, Any]) -> None:
        floors, widths = zip(*options.pop("levels"), strict=True)
        super()._configure(columns, options)
        self._tiers = Tiers(tuple(int(floor, 16) for floor in floors), widths)

    def _layout(self) -> list[tuple[tuple[int, ...], type]]:
        size = self._tiers.size
        shapes = [(size, len(self._columns) + 1, 2), (size, 2), (1,)]
        return [(shape, np.uint64) for shape in shapes]

    def _check_state(self) -> None:
        if max(words.max() for words in self._state[1:]) >= PRIME:
            raise fileformat.damaged("a check word is out of range")

    @property
    def _recipe(self) -> Recipe:
        return Recipe(np.uint64(self._seed), self._scales, self._constants, self._tiers.lookup)

    def _peel(self) -> Peeled:
        with self._reading() as state:
            return peel(State(*state), self._recipe, self._tiers, self._columns, self._max_rows)

    def _absorb(self, arrays: Arrays, places: Ints, sign: int) -> None:
        with_count = np.append(places, len(self._columns))
        add_state(State(*self._state), State(*arrays), with_count, sign)

    def _add_entries(self, keys: Words, columns: Ints, deltas: Floats, threads: int) -> None:
        recipe, items = self._recipe, [_frozen(array) for array in (keys, columns, deltas)]

        def kernel(state: State, part: Part) -> None:
            add_entries(state, recipe, part, *items)

        def explain(start: int) -> None:
            batch = slice(start, start + BATCH)
            self._check_entries(columns[batch], deltas[batch], start)
            self._warn_of_tiny(deltas[batch], columns[batch], 1.0)

        self._apply_all(kernel, explain, len(keys), _useful(threads, len(keys)), 1.0)

    def _add_block(self, keys: Words, block: Floats, threads: int) -> None:
        self._add_rows(keys, block, np.empty(0), False, 1.0, threads)

    def _add_rows(
        self, keys: Words, block: Any, weights: Floats, counted: bool, sign: float, threads: int
    ) -> None:
        """Add a dense or CSR block. Empty `keys` come from content; empty `weights` are ones."""
        recipe, (count, width) = self._recipe, block.shape
        rows, longest = _stored(block)
        ids, factors = (_frozen(array) if len(array) else None for array in (keys, weights))

        def kernel(state: State, part: Part) -> None:
            tile = Tile.for_rows(longest)
            add_rows(state, recipe, part, ids, *rows, factors, float(counted), tile)

        def explain(start: int) -> None:
            values = block[start : start + BATCH]
            values = values.toarray() if is_sparse(values) else values
            self._check_block(values, start)
            copies = weights[start : start + len(values), np.newaxis] if len(weights) else 1.0
            scaled = np.abs(np.column_stack([values, np.ones(len(values))]) * self._scales)
            for row, _ in np.argwhere(~(np.maximum(scaled, np.rint(scaled)) * copies < LIMIT))[:1]:
                raise SketchValueError(
                    f"is beyond the counters' range, times its weight of {weights[start + row]:g}",
                    place=Place.at("block", start + row),
                    advice="a coarser {resolution} has a wider range",
                )
            self._warn_of_tiny(values, np.arange(width), copies)

        self._apply_all(kernel, explain, count, _useful(threads, len(rows[0])), sign)

    def _apply_all(
        self, kernel: Kernel, explain: Callable[[int], None], count: int, threads: int, sign: float
    ) -> None:
        ranges = hash_ranges(self._tiers, threads)
        others = [State(*self._zeros()) for _ in range(1, threads // len(ranges))]
        apply_all(kernel, explain, [State(*self._state), *others], ranges, count, sign)

    def _warn_of_tiny(self, values: Floats, columns: Ints, weights: Any) -> None:
        scaled = np.abs(values) * self._scales[columns] * np.minimum(weights, 1)
        lost = (values != 0) & (weights != 0) & (scaled <= 0.5)
        for j in np.broadcast_to(columns, lost.shape)[lost][:1]:
            warn(
                f"values in column {self._columns[j]!r} are too small for its resolution, "
                f"{self._resolution[j]:.3g}, and count as zero",
                column=self._columns[j],
                advice="rescale the column or give a finer {resolution}",
            )


def _useful(threads: int, values: int) -> int:
    return max(1, min(threads, values // _VALUES_PER_THREAD))


def _stored(block: Any) -> tuple[tuple[Any, Any, Any], int]:
    """A block as the kernels take it, and the most values that one of its rows stores."""
    if not is_sparse(block):
        return (_frozen(block.ravel()), None, None), block.shape[1]
    kinds = (block.data, np.float64), (block.indices, np.int32), (block.indptr, np.int64)
    values, indices, starts = (_frozen(np.ascontiguousarray(*kind)) for kind in kinds)
    if has_repeats(indices, starts, np.full(block.shape[1], -1)):
        block = block.copy()
        block.sum_duplicates()  # before they are rounded, as in the dense matrix
        return _stored(block)
    return (values, indices, starts), int(np.diff(starts).max(initial=0))


def _frozen(array: Any) -> Any:
    """A read-only view, so that numba compiles one version of a kernel for all callers."""
    view = array.view()
    view.flags.writeable = False
    return view


def _resolutions(resolution: Any, columns: tuple[str, ...]) -> Floats:
    steps = finite_floats(in_order(resolution, columns), "resolution")
    if steps.shape not in ((), (len(columns),)):
        raise SketchValueError(f"resolution must be one number or {len(columns)}, not {steps.size}")
    if not ((steps >= 1e-100) & (steps <= 1e100)).all():
        raise SketchValueError(f"resolution must be from 1e-100 to 1e100, not {resolution!r}")
    return np.full(len(columns), steps)


def _limits(scales: Floats) -> Floats:
    """The least magnitudes whose rounded products with `scales` do not fit a counter."""
    near = LIMIT / scales
    lower, upper = np.nextafter(near, 0), np.nextafter(near, np.inf)
    return np.where(lower * scales >= LIMIT, lower, np.where(near * scales >= LIMIT, near, upper))
