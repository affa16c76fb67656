"""Dask collections as lists of partitions, each kind with the feed that sketches one of them."""

import functools
import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsketch.data.arrays import as_array
from streamsketch.data.columns import level_groups, unknown_column, with_levels
from streamsketch.data.frames import expanded_columns, frame_columns
from streamsketch.errors import SketchTypeError, SketchValueError
from streamsketch.parallel.task import Feed
from streamsketch.sketches.base import Sketch
from streamsketch.sketches.regression import RegressionSketch

# Makes the template, given the columns that the collection suggests, if any.
Template = Callable[[Any], Sketch]


@dataclass(frozen=True)
class Partitions:
    """`feed` takes a sketch like `template`, and the computed items of one of `shards`."""

    template: Sketch
    feed: Feed
    shards: list[tuple[Any, ...]]


def partitions_of(collection: Any, template: Template, ids: Any, weights: Any) -> Partitions:
    if hasattr(type(collection), "__dask_graph__"):
        if hasattr(type(collection), "chunks"):
            return _of_array(collection, template, ids, weights)
        if hasattr(type(collection), "foldby"):
            return _of_bag(collection, template, ids, weights)
        if hasattr(type(collection), "map_partitions") and collection.ndim == 2:
            return _of_frame(collection, template, ids, weights)
    kind = f"{type(collection).__module__.partition('.')[0]} {type(collection).__name__}"
    raise SketchTypeError(f"from_dask takes a Dask data frame, array or bag, not a {kind}")


def _of_bag(bag: Any, template: Template, ids: Any, weights: Any) -> Partitions:
    if ids is not None or weights is not None:
        raise SketchValueError("a bag holds updates (i, j, delta), which take no ids or weights")
    return Partitions(template(None), _feed_updates, [(part,) for part in bag.to_delayed()])


def _feed_updates(sketch: Sketch, shard: Any) -> None:
    sketch.extend(shard[0])


def _of_array(array: Any, template: Template, ids: Any, weights: Any) -> Partitions:
    if array.ndim != 2:
        raise SketchValueError(f"the array must have 2 dimensions, not {array.ndim}")
    if math.isnan(array.shape[1]):
        array = _sized(array)
    sketch = template(array.shape[1])
    if len(sketch.columns) != array.shape[1]:
        raise SketchValueError(
            f"the array has {array.shape[1]} columns, and the sketch {len(sketch.columns)}"
        )
    vectors = {"ids": _vector(ids, "ids"), "weights": _vector(weights, "weights")}
    numbered = _needs_row_numbers(sketch, ids, weights)
    given = {name: vector for name, vector in vectors.items() if vector is not None}
    unknown = math.isnan(array.shape[0])
    in_step = unknown and all(
        math.isnan(vector.shape[0]) and vector.numblocks[0] == array.numblocks[0]
        for vector in given.values()
    )
    if unknown and (numbered or not in_step):
        array, in_step = _sized(array), False
    if not in_step:
        vectors |= {name: _aligned(vector, name, array) for name, vector in given.items()}
    blocks = (array.rechunk({1: -1}) if array.numblocks[1] > 1 else array).to_delayed().ravel()
    keys, copies = (
        [None] * len(blocks) if vector is None else vector.to_delayed()
        for vector in vectors.values()
    )
    if numbered:
        keys = _row_numbers(array.chunks[0])
    return Partitions(sketch, _feed_rows, list(zip(blocks, keys, copies, strict=True)))


def _sized(array: Any) -> Any:
    """A copy of `array` whose chunk sizes are known, at the cost of a pass if they were not."""
    return array.copy().compute_chunk_sizes() if math.isnan(array.size) else array


def _vector(values: Any, what: str) -> Any:
    import dask.array as da

    if values is None:
        return None
    if not isinstance(values, da.Array):
        # As objects, so that a list of keys is not turned into text or floats.
        is_keys = what == "ids" and isinstance(values, list | tuple)
        values = np.array(values, dtype=object) if is_keys else as_array(values, what)
    if values.ndim != 1:
        raise SketchValueError(f"for an array, {what} must be an array with an entry for each row")
    return values if isinstance(values, da.Array) else da.from_array(values, chunks=-1, name=False)


def _aligned(vector: Any, what: str, array: Any) -> Any:
    vector = _sized(vector)
    if len(vector) != len(array):
        raise SketchValueError(f"there are {len(vector):,} {what} for {len(array):,} rows")
    return vector.rechunk(array.chunks[:1])


def _feed_rows(sketch: Sketch, shard: Any) -> None:
    block, ids, weights = shard
    if isinstance(sketch, RegressionSketch):
        sketch.insert(block, ids, weights)
    else:
        sketch.add_rows(ids, block)


def _needs_row_numbers(sketch: Sketch, ids: Any, weights: Any) -> bool:
    if isinstance(sketch, RegressionSketch):
        return False
    if weights is not None:
        raise SketchValueError(f"a {type(sketch).__name__} takes no weights")
    return ids is None


def _row_numbers(lengths: Sequence[int]) -> list[Any]:
    edges = itertools.accumulate(map(int, lengths), initial=0)
    return [range(start, stop) for start, stop in itertools.pairwise(edges)]


def _of_frame(frame: Any, template: Template, ids: Any, weights: Any) -> Partitions:
    if frame_columns(frame) is None:
        if ids is None and weights is None:
            return _of_array(frame.to_dask_array(), template, None, None)
        raise SketchValueError("with ids or weights, the frame's columns must have names")
    if isinstance(ids, str) and ids not in frame.columns and ids == frame.index.name:
        frame = frame.reset_index()
    labels = list(frame.columns)
    for what, name in {"ids": ids, "weights": weights}.items():
        if not isinstance(name, str | None):
            raise SketchTypeError(f"for a data frame, {what} must be the name of a column")
        if name is not None and name not in labels:
            raise SketchValueError(f"{what}: {unknown_column(list(map(str, labels)), name)}")
    others = [label for label in labels if label not in (ids, weights)]
    sketch = template(others)
    sources = [name if name in labels else name.partition("=")[0] for name in sketch.columns]
    for name, source in zip(sketch.columns, sources, strict=True):
        if source not in labels:
            raise SketchValueError(f"in the frame: {unknown_column(list(map(str, labels)), name)}")
    wanted = dict.fromkeys(name for name in [*sources, ids, weights] if name is not None)
    parts = frame[list(wanted)].to_delayed()  # so that a columnar file reads no other column
    numbers: list[Any] = [None] * len(parts)
    if _needs_row_numbers(sketch, ids, weights):
        import dask

        numbers = _row_numbers(dask.compute(*map(dask.delayed(len), parts)))
    feed = functools.partial(_feed_frame, ids, weights)
    return Partitions(sketch, feed, list(zip(parts, numbers, strict=True)))


def _feed_frame(ids: str | None, weights: str | None, sketch: Sketch, shard: Any) -> Sketch:
    """Feed a sketch that has a column for each level of text that this partition holds."""
    frame, numbers = shard
    columns: list[str] = []
    for name in sketch.columns:
        columns += _levels(frame, name) if name in frame.columns else [name]
    text = [name for name in level_groups(sketch.columns) if name in frame.columns]
    sketch = sketch._empty(with_levels(columns, expanded_columns(frame, text)))
    keys = numbers if ids is None else frame[ids]
    _feed_rows(sketch, (frame, keys, None if weights is None else frame[weights]))
    return sketch


def _levels(frame: Any, name: str) -> list[str]:
    """The names of a text column's levels, or a numeric column's own name."""
    if names := expanded_columns(frame, [name]):
        return names
    raise SketchValueError(f"column {name!r} has a missing value in row 0")
