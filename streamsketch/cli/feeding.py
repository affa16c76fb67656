"""Blocks into a sketch, which grows wider as text columns show new levels."""

import itertools
import re
from argparse import Namespace
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np

from streamsketch.data.columns import level_groups, with_levels
from streamsketch.data.files import Block, Table
from streamsketch.errors import SketchValueError
from streamsketch.kernels.types import Floats
from streamsketch.sketches.regression import RegressionSketch

_LEAST_ROOM = 8
_RAW_BYTES = 1 << 20  # a block keeps its text, for the sake of line numbers
_DEFAULT_MAX_ROWS = 2**34


def new_sketch(names: Sequence[str], args: Namespace) -> RegressionSketch:
    given = {name: getattr(args, name) for name in ("seed", "resolution", "expected_rows")}
    options = {name: value for name, value in given.items() if value is not None}
    if (args.expected_rows or 0) > _DEFAULT_MAX_ROWS // 4:
        options["max_rows"] = 16 * args.expected_rows
    if args.memory is not None:
        try:
            roomy = RegressionSketch.for_memory(reserved_columns(names), args.memory, **options)
        except SketchValueError as error:
            raise SketchValueError(f"--memory is too small: {error}") from None
        options["buckets"] = roomy.buckets
    return RegressionSketch(names, **options)


def reserved_columns(names: Sequence[str]) -> int:
    """The columns that ``--memory`` is shared among: these, and room for levels yet to come.

    The room also gives shards whose levels differ a little the same buckets, so that they merge.

    >>> reserved_columns(["x", "y"]), reserved_columns(["x", "g=a", "g=b", "y"])
    (2, 10)
    """
    sizes = [len(group) for group in level_groups(names).values()]
    if not sizes:
        return len(names)
    room = 1 << (max(sum(sizes), _LEAST_ROOM * len(sizes)) - 1).bit_length()
    return len(names) - sum(sizes) + room


def feed_rows(
    sketch: RegressionSketch,
    blocks: Iterable[Block],
    reached: Callable[[RegressionSketch, Any], None] | None = None,
) -> RegressionSketch:
    """Insert blocks. `reached` hears of each position up to which the sketch has them all."""
    pairs = _with_room(sketch, blocks)
    for sketch, block in pairs:
        with _located(block.locate):
            sketch.insert(values_as(block, sketch.columns), block.ids, block.weights)
        if reached:
            reached(sketch, block.position)
    return sketch


def feed_log(sketch: RegressionSketch, table: Table) -> RegressionSketch:
    """Apply an update log, whose column numbers count in the columns that `sketch` has now."""
    pairs = _with_room(sketch, table.updates(sketch.columns))
    for sketch, updates in pairs:
        columns = _places(updates.names, sketch.columns)[updates.columns]
        with _located(updates.locate):
            sketch.update_many(updates.rows, columns, updates.deltas)
    return sketch


def values_as(block: Block, names: tuple[str, ...]) -> Floats:
    """A block's values under `names`, which include its own."""
    if block.names == names:
        return block.values
    values = np.zeros((len(block.values), len(names)))
    values[:, _places(block.names, names)] = block.values
    return values


def _with_room(
    sketch: RegressionSketch, blocks: Iterable[Any]
) -> Iterator[tuple[RegressionSketch, Any]]:
    """Yield each block with the sketch, widened to take it.

    Widening copies the sketch, and a sorted file brings a new level in every block. So blocks
    that need it wait until they take half as much memory as the sketch, which pays for the copy.
    """
    waiting: deque[Any] = deque()
    held = 0
    for block in itertools.chain(blocks, [None]):
        if block is not None:
            waiting.append(block)
            held += _RAW_BYTES + (block.values.nbytes if isinstance(block, Block) else 0)
        if waiting and len(waiting[-1].names) > len(sketch.columns):
            if block is not None and 2 * held < sketch.nbytes:
                continue
            sketch = sketch.with_columns(with_levels(sketch.columns, waiting[-1].names))
        held = 0
        while waiting:
            yield sketch, waiting.popleft()


def _places(some: Sequence[str], names: Sequence[str]) -> Any:
    places = {name: j for j, name in enumerate(names)}
    return np.array([places[name] for name in some], np.int64)


@contextmanager
def _located(locate: Callable[[int], str]) -> Iterator[None]:
    """Let an error name a line of the file, in place of an index into an array."""
    try:
        yield
    except SketchValueError as error:
        if found := re.match(
            r"(?:block|deltas)\[(\d+)[^\]]*\](?:, in (column .*?), is)?", str(error)
        ):
            subject = f", {found[2]}: the value is" if found[2] else ": the row"
            rest = str(error)[found.end() :]
            raise SketchValueError(f"{locate(int(found[1]))}{subject}{rest}") from None
        raise
