"""The rows of a source into a sketch, which grows wider as categories show new levels."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from streamsketch.data.block import Block
from streamsketch.data.choosing import scan_for, true_or_false, with_keys
from streamsketch.data.doubts import warn_of_change_feed
from streamsketch.data.names import folded, listed, shown
from streamsketch.data.scan import Scan
from streamsketch.data.schema import Schema, Term
from streamsketch.data.source import Source
from streamsketch.data.tables import InMemory, Matrix
from streamsketch.errors import SketchValueError, warn

if TYPE_CHECKING:
    from streamsketch.sketches.linear.base import Sketch

S = TypeVar("S", bound="Sketch")
# Adds a block to a sketch that has all its levels, and changes nothing if it raises.
Add = Callable[[Any, Block], None]
_WHOLE_VALUES = 1 << 23  # a frame up to this size is converted in one piece
_TEXT_BYTES = 1 << 20  # a block of a file keeps its text, for the sake of line numbers


def feed(sketch: "Sketch", scan: Scan, schema: Schema, add: Add) -> None:
    """Add all the rows of `scan` to `sketch` or none, and let it remember what `schema` does.

    Rows that come in several blocks are sketched apart first.
    """
    source = scan.source
    if not isinstance(source, InMemory) or not _is_one_block(source, scan.schema):
        change = fill(sketch._empty(schema), scan, add, grows=schema.from_table)
        scan.review()
        sketch._add(change, 1)
        return
    block = scan.in_one_block()
    scan.review()
    if block is None:
        return
    with sketch._lock, block.located():
        known = sketch._schema if schema is sketch._schema else sketch._schema.joined(schema)
        wider = _with_room(known, scan.schema, block, known.from_table)
        target = sketch if wider is known else sketch._widened(wider)
        add(target, block)
        sketch._become(target, wider)


def _is_one_block(source: InMemory, schema: Schema) -> bool:
    is_as_needed = isinstance(source, Matrix) and not schema.levels
    return is_as_needed or source.count * len(schema.kinds) <= _WHOLE_VALUES


def _with_room(schema: Schema, found: Schema, block: Block, grows: bool) -> Schema:
    """`schema` with the levels that have been `found` up to `block`."""
    wider = schema.with_levels(found.levels) if grows else schema
    if new := [term for term in found.terms if term.name not in wider.positions]:
        column, level = new[0]
        levels, codes = block.categories[column]
        raise SketchValueError(
            f"has a level that was not seen before, {shown(Term(column, level).name)}",
            place=block.locate(int(np.argmax(codes == levels.index(level or "")))),
            column=column,
            advice="make room for it with {with_columns}, or let levels grow with {sketch}",
        )
    return wider


def fill(
    sketch: S,
    scan: Scan,
    add: Add,
    grows: bool = True,
    blocks: Iterable[Block] | None = None,
    reached: Callable[[S, Any], None] | None = None,
) -> S:
    """Add the `blocks` of a scan to a sketch that nobody else has, and return it or a wider copy.

    `reached` hears of each `Block.resume` up to which the sketch has just the rows of the tally.
    """
    found = scan if blocks is None else blocks
    parts = ((block, _with_room(sketch._schema, scan.schema, block, grows)) for block in found)
    for sketch, block, is_latest in with_widening(sketch, parts):  # noqa: B020
        with block.located():
            add(sketch, block)
        if reached and is_latest:
            reached(sketch, block.resume)
    return sketch


def with_widening(
    sketch: S, blocks: Iterable[tuple[Block, Schema]]
) -> Iterator[tuple[S, Block, bool]]:
    """Yield each block with the sketch, widened to its schema, and whether none was read ahead.

    Widening copies the sketch, and a sorted file brings a new level in every block. So blocks
    that need it wait until they take half as much memory as the sketch, which pays for the copy.
    """
    waiting: deque[Block] = deque()
    held, schema = 0, sketch._schema

    def release() -> Iterator[tuple[S, Block, bool]]:
        nonlocal sketch
        if len(schema.terms) > len(sketch.columns):
            sketch = sketch._widened(schema)
        while waiting:
            block = waiting.popleft()
            yield sketch, block, not waiting

    for block, schema in blocks:
        held += block.nbytes + _TEXT_BYTES
        waits = len(schema.terms) > len(sketch.columns) and 2 * held < sketch.nbytes
        waiting.append(block.copy() if waits else block)
        if not waits:
            held = 0
            yield from release()
    yield from release()


def planned(
    sketch: "Sketch",
    source: Source,
    ids: Any,
    weights: Any,
    dropna: Any = False,
    sign: int = 1,
    schema: Schema | None = None,
) -> tuple[Scan, Schema]:
    """How to read observations for `sketch`, and what it will then remember.

    Unless `ids` or `weights` is given, it is the column that the sketch's other rows had.
    `schema` takes the place of the sketch's own.
    """
    schema = schema or sketch._schema
    if source.is_void or (source.count == 0 and not source.named and ids is weights is None):
        return Scan(source, schema), schema
    if source.in_files:  # a frame is likely a part of the feed that the caller has picked
        warn_of_change_feed(source)
    if ids is None:
        ids = _usual_ids(sketch, source)
    if weights is None:
        weights = _usual_weights(schema, source, sign)
    if not source.in_memory and isinstance(weights, int | float) and weights == 1:
        weights = None
    source, id_columns, weight_column = with_keys(source, ids, weights, schema)
    dropna = true_or_false(dropna, "dropna") or schema.dropna
    if not (
        id_columns or weight_column or dropna or schema.ids or schema.weights or source.in_files
    ):
        return _scan(schema, source, sign), schema
    if id_columns and not schema.ids and sketch._keyed_by() == "content":
        raise SketchValueError("the sketch's rows have no ids", advice="leave {ids} out")
    if id_columns and schema.ids and [*map(folded, id_columns)] != [*map(folded, schema.ids)]:
        warn(
            f"the sketch's ids are {listed(schema.ids)}; {listed(id_columns)} must be the same ids"
        )
    given = replace(source.options, categorical=(), numeric=())
    options = given.over(schema.options)
    used = replace(schema, ids=id_columns, weights=weight_column, dropna=dropna, options=options)
    remembered = replace(schema, ids=schema.ids or id_columns, options=options)
    if sign > 0 and folded(weight_column or "") != folded(schema.weights or ""):
        partly = schema.weights is not None or not sketch._is_empty()
        weights = schema.weights or weight_column
        remembered = replace(remembered, weights=weights, partly_weighted=partly)
    return _scan(used, source, sign), remembered


def _scan(schema: Schema, source: Source, sign: int) -> Scan:
    absent = [name for name in schema.kinds if not source.has(name)]
    if sign < 0 and schema.ids and absent == list(schema.kinds) and source.has(schema.ids[0]):
        raise SketchValueError(
            f"{source} has only ids, but a row is deleted by its values: it lacks {listed(absent)}"
        )
    return scan_for(schema, source)


def _usual_ids(sketch: "Sketch", source: Source) -> Any:
    names = sketch._schema.ids
    if not names:
        if source.in_files and sketch._keyed_by() == "id":
            raise SketchValueError(
                "the sketch's rows have ids", advice="name their column by {ids}"
            )
        return None
    if source.in_files or (source.named and all(map(source.has, names))):
        return names
    warn(
        f"the sketch's rows have ids in {listed(names)}, but these have none, and will not match",
        advice="give {ids}",
    )
    return None


def _usual_weights(schema: Schema, source: Source, sign: int) -> Any:
    name = schema.weights
    if name is None:
        return None
    if source.named and source.has(name):
        if schema.partly_weighted and sign < 0:
            raise SketchValueError(
                f"only some of the sketch's rows were weighted by {name!r}",
                advice="name the column that these had by {weights}, or pass {weights:1} for none",
            )
        return name
    if not schema.partly_weighted:
        cause = f"the sketch's rows are weighted by {name!r}, which {source} does not have"
        advice = "give {weights}, or {weights:1} for none"
        if source.in_files:
            raise SketchValueError(cause, advice=advice)
        warn(cause, advice=advice)
    return None
