"""The SAMPLER of Sohler and Woodruff (2011): buckets in tiers, with exact counters."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import numpy as np
from xxhash import xxh64_intdigest

from streamsketch.data.arrays import finite_floats, is_sparse
from streamsketch.data.limits import check_state
from streamsketch.data.names import in_order
from streamsketch.errors import Place, SketchValueError, warn
from streamsketch.kernels.fixed import LIMIT
from streamsketch.kernels.modular import PRIME
from streamsketch.kernels.scatter import BATCH, Part, Recipe, State
from streamsketch.kernels.scatter_entries import add_entries
from streamsketch.kernels.scatter_rows import add_rows
from streamsketch.kernels.tiles import Tile, has_repeats
from streamsketch.kernels.types import Floats, Ints
from streamsketch.sketches import fileformat
from streamsketch.sketches.linear.checking import Checker
from streamsketch.sketches.linear.extraction.peeling import Peeled, peel
from streamsketch.sketches.linear.sums import Entries, Layout, Rows, Sums, zeros
from streamsketch.sketches.linear.threads import Kernel, add_whole, apply_all, hash_ranges
from streamsketch.sketches.linear.tiers import Tiers
from streamsketch.sketches.table import Undo

RESOLUTION = 2.0**-56
_COUNT_NAME = b"\xff"  # not UTF-8, so no column has this name
_VALUES_PER_THREAD = 1 << 16  # they take a few times as long as starting a thread does
_COARSER = "a coarser {resolution} has a wider range"
_BEYOND = "is {value:g}, beyond the counters' range of {limit:.3g}", _COARSER


class Plan(NamedTuple):
    """The settings that do not depend on the columns."""

    seed: int
    key_hash: str
    buckets: int
    max_rows: int
    expected_rows: int | None
    tiers: Tiers


class Buckets(Sums):
    """Each bucket has a counter for each column and for the count, and two check words."""

    def __init__(self, plan: Plan, columns: tuple[str, ...], resolution: Any) -> None:
        self.plan, self.resolution = plan, _resolutions(resolution, columns)
        self._scales = 1 / np.append(self.resolution, RESOLUTION)
        checker = Checker(columns, self.resolution / 2, _limits(self._scales[:-1]), _BEYOND)
        super().__init__(columns, plan.key_hash, checker)
        check_state(self.nbytes)

    @functools.cached_property
    def recipe(self) -> Recipe:
        seed, names = self.plan.seed, [*(name.encode() for name in self.columns), _COUNT_NAME]
        constants = [xxh64_intdigest(name, seed) % (int(PRIME) - 1) + 1 for name in names]
        lookup = self.plan.tiers.lookup
        return Recipe(np.uint64(seed), self._scales, np.array(constants, np.uint64), lookup)

    def _resolution_for(self, columns: tuple[str, ...]) -> list[float]:
        """A new column takes the resolution that all others share, and otherwise the default."""
        steps = dict(zip(self.columns, self.resolution.tolist(), strict=True))
        shared = steps[self.columns[0]] if len(set(steps.values())) == 1 else RESOLUTION
        return [steps.get(name, shared) for name in columns]

    def options(self, columns: tuple[str, ...] | None = None) -> dict[str, Any]:
        resolution, options = self._resolution_for(columns or self.columns), self.plan._asdict()
        tiers = options.pop("tiers")
        levels = zip(tiers.floors, tiers.widths, strict=True)
        return options | {
            "resolution": resolution[0] if len(set(resolution)) == 1 else resolution,
            "levels": [[f"{floor:016x}", width] for floor, width in levels],
        }

    def empty(self, columns: tuple[str, ...]) -> Self:
        return type(self)(self.plan, columns, self._resolution_for(columns))

    def _layout(self) -> Layout:
        size = self.plan.tiers.size
        return [(shape, np.uint64) for shape in [(size, len(self.columns) + 1, 2), (size, 2), (1,)]]

    def unpack(self, contents: fileformat.Contents) -> None:
        contents.unpack_into(self.arrays)
        if max(words.max() for words in self.arrays[1:]) >= PRIME:
            raise fileformat.damaged("a check word is out of range")

    def peel(self) -> Peeled:
        plan = self.plan
        return peel(State(*self.arrays), self.recipe, plan.tiers, self.columns, plan.max_rows)

    # Adding.

    def add(self, other: Self, sign: int, undo: Undo) -> Self:
        theirs = other.copy() if other is self else other  # or the undoing would read its result
        places = np.append(self.places_of(other), len(self.columns))
        add_whole(State(*self.arrays), State(*theirs.arrays), places, sign, undo)
        return self

    def add_entries(self, entries: Entries, threads: int, undo: Undo) -> Self:
        recipe, (keys, columns, deltas) = self.recipe, map(_frozen, entries)

        def kernel(state: State, part: Part) -> None:
            add_entries(state, recipe, part, keys, columns, deltas)

        def explain(start: int) -> None:
            batch = slice(start, start + BATCH)
            self.checker.check_entries(columns[batch], deltas[batch], start)
            self._warn_of_tiny(deltas[batch], columns[batch], 1.0)

        self._apply(kernel, explain, len(keys), _useful(threads, len(keys)), 1, undo)
        return self

    def add_rows(self, rows: Rows, threads: int, undo: Undo) -> Self:
        recipe, block, (stored, longest) = self.recipe, rows.values, _stored(rows.values)
        keys, weights = (None if array is None else _frozen(array) for array in rows[1:3])

        def kernel(state: State, part: Part) -> None:
            tile = Tile.for_rows(longest)
            add_rows(state, recipe, part, keys, *stored, weights, float(rows.sign != 0), tile)

        def explain(start: int) -> None:
            self._warn_of_tiny(*self.check_rows(rows, start, start + BATCH))

        threads = _useful(threads, len(stored[0]))
        self._apply(kernel, explain, block.shape[0], threads, rows.sign or 1, undo)
        return self

    def check_rows(self, rows: Rows, start: int, stop: int) -> tuple[Floats, Ints, Any]:
        """Raise for the first bad row among some. Return their values, columns and weights."""
        values = rows.values[start:stop]
        values = values.toarray() if is_sparse(values) else values
        self.checker.check_block(values, start)
        if rows.weights is None:
            return values, np.arange(values.shape[1]), 1.0
        copies = rows.weights[start:stop, np.newaxis]
        scaled = np.abs(np.column_stack([values, np.ones(len(values))]) * self._scales)
        for row, _ in np.argwhere(~(np.maximum(scaled, np.rint(scaled)) * copies < LIMIT))[:1]:
            cause = f"is beyond the counters' range, times its weight of {copies[row, 0]:g}"
            raise SketchValueError(cause, place=Place.at("block", start + row), advice=_COARSER)
        return values, np.arange(values.shape[1]), copies

    def _apply(
        self,
        kernel: Kernel,
        explain: Callable[[int], None],
        count: int,
        threads: int,
        sign: int,
        undo: Undo,
    ) -> None:
        ranges = hash_ranges(self.plan.tiers, threads)
        others = [State(*zeros(self._layout())) for _ in range(1, threads // len(ranges))]
        apply_all(kernel, explain, [State(*self.arrays), *others], ranges, count, sign, undo)

    def _warn_of_tiny(self, values: Floats, columns: Ints, weights: Any) -> None:
        scaled = np.abs(values) * self._scales[columns] * np.minimum(weights, 1)
        lost = (values != 0) & (weights != 0) & (scaled <= 0.5)
        for j in np.broadcast_to(columns, lost.shape)[lost][:1]:
            warn(
                f"values in column {self.columns[j]!r} are too small for its resolution, "
                f"{self.resolution[j]:.3g}, and count as zero",
                column=self.columns[j],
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
