"""The SAMPLER of Sohler and Woodruff (2011): buckets in tiers, with exact counters."""

import functools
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
from streamsketch.kernels.types import Floats, Ints, Words
from streamsketch.sketches import fileformat
from streamsketch.sketches.linear.checking import Checker
from streamsketch.sketches.linear.extraction.peeling import Peeled, peel
from streamsketch.sketches.linear.sums import Entries, Layout, Rows, Sums, zeros
from streamsketch.sketches.linear.threads import (
    Work,
    add_whole,
    apply_all,
    apply_alone,
    hash_ranges,
)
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
    exact_rows: int = 0


class Buckets(Sums):
    """Each bucket has a counter for each column and for the count, and two check words."""

    cut = 0  # rows whose hashes are below it bypass the buckets; see `exact.py`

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
        if not self.plan.exact_rows:
            del options["exact_rows"]
        levels = zip(tiers.floors, tiers.widths, strict=True)
        return options | {
            "resolution": resolution[0] if len(set(resolution)) == 1 else resolution,
            "levels": [[f"{floor:016x}", width] for floor, width in levels],
        }

    def empty(self, columns: tuple[str, ...]) -> Self:
        return type(self)(self.plan, columns, self._resolution_for(columns))

    @property
    def layout(self) -> Layout:
        size = self.plan.tiers.size_above(self.cut)
        return [(shape, np.uint64) for shape in [(size, len(self.columns) + 1, 2), (size, 2), (1,)]]

    @property
    def state(self) -> State:
        return State(*self.arrays)

    def folded(self) -> "Buckets":
        """The same sums with every row in its buckets."""
        return self

    def equals(self, other: "Buckets") -> bool:
        return all(map(np.array_equal, self.folded().arrays, other.folded().arrays))

    def unpack(self, contents: fileformat.Contents) -> None:
        contents.unpack_into(self.arrays)
        self._check_words(*self.arrays[1:])

    def _check_words(self, *arrays: Words) -> None:
        if max(words.max(initial=0) for words in arrays) >= PRIME:
            raise fileformat.damaged("a check word is out of range")

    def peel(self) -> Peeled:
        return peel(self.state, self.recipe, self.plan.tiers, self.columns, self.plan.max_rows)

    # Adding.

    def counters_of(self, other: "Buckets") -> Ints:
        """The place here of each of another's counters."""
        return np.append(self.places_of(other), len(self.columns))

    def add(self, other: "Buckets", sign: int, undo: Undo) -> "Buckets":
        theirs = other.copy() if other is self else other.folded()  # undoing reads them again
        add_whole(self.state, theirs.state, self.counters_of(other), sign, undo)
        return self

    def add_entries(self, entries: Entries, threads: int, undo: Undo) -> "Buckets":
        work = self._work_of_entries(entries, threads)
        self.apply(work, range(work.items), undo)
        return self

    def add_rows(self, rows: Rows, threads: int, undo: Undo) -> "Buckets":
        work = self._work_of_rows(rows, threads)
        self.apply(work, range(work.items), undo)
        return self

    def _work_of_entries(self, entries: Entries, threads: int) -> Work:
        recipe, (keys, columns, deltas) = self.recipe, map(frozen, entries)

        def kernel(state: State, part: Part) -> None:
            add_entries(state, recipe, part, keys, columns, deltas)

        def explain(start: int) -> None:
            batch = slice(start, start + BATCH)
            self.checker.check_entries(columns[batch], deltas[batch], start)
            self._warn_of_tiny(deltas[batch], columns[batch], 1.0)

        return Work(kernel, explain, len(keys), _useful(threads, len(keys)), 1)

    def _work_of_rows(self, rows: Rows, threads: int) -> Work:
        (block, keys, weights, sign), recipe = rows, self.recipe
        values, longest = stored(block)
        keys = None if keys is None else frozen(keys)
        weights = None if weights is None else frozen(weights)

        def kernel(state: State, part: Part) -> None:
            tile = Tile.for_rows(longest)
            add_rows(state, recipe, part, keys, *values, weights, float(sign != 0), tile)

        def explain(start: int) -> None:
            self._warn_of_tiny(*self.check_rows(rows, start, start + BATCH))

        return Work(kernel, explain, block.shape[0], _useful(threads, len(values[0])), sign or 1)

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

    def apply(self, work: Work, items: range, undo: Undo) -> None:
        """Add those of some items whose hashes are not below the cut."""
        if work.threads == 1:
            apply_alone(work, self.state, self.cut, items, undo)
            return
        threads = max(1, work.threads * len(items) // max(work.items, 1))
        ranges, states = hash_ranges(self.plan.tiers, threads, self.cut), [self.state]
        while len(states) < threads // len(ranges):
            states.append(State(*zeros(self.layout)))
        apply_all(work, states, ranges, items, undo)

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


def stored(block: Any) -> tuple[tuple[Any, Any, Any], int]:
    """A block as the kernels take it, and the most values that one of its rows stores."""
    if not is_sparse(block):
        return (frozen(block.ravel()), None, None), block.shape[1]
    kinds = (block.data, np.float64), (block.indices, np.int32), (block.indptr, np.int64)
    values, indices, starts = (frozen(np.ascontiguousarray(*kind)) for kind in kinds)
    if has_repeats(indices, starts, np.full(block.shape[1], -1)):
        block = block.copy()
        block.sum_duplicates()  # before they are rounded, as in the dense matrix
        return stored(block)
    return (values, indices, starts), int(np.diff(starts).max(initial=0))


def frozen(array: Any) -> Any:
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
