"""The rows of a source into a sketch, which grows wider as categories show new levels."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any

from streamsketch.data.block import Block
from streamsketch.data.choosing import scan_for, true_or_false, with_keys
from streamsketch.data.doubts import warn_of_change_feed
from streamsketch.data.names import folded, listed
from streamsketch.data.scan import Scan
from streamsketch.data.schema import Schema
from streamsketch.data.source import Source
from streamsketch.data.tables import InMemory, Matrix
from streamsketch.errors import SketchValueError, warn
from streamsketch.sketches.linear.growing import with_room
from streamsketch.sketches.linear.table import LinearTable

AnyTable = LinearTable[Any]

_WHOLE_VALUES = 1 << 23  # a frame up to this size is converted in one piece
_TEXT_BYTES = 1 << 20  # a block of a file keeps its text, for the sake of line numbers


def feed(table: AnyTable, scan: Scan, schema: Schema, sign: int, threads: int = 1) -> None:
    """Add all the rows of `scan` to `table` or none, and let it remember what `schema` does.

    `sign` is as `Rows` has it. Rows that come in several blocks are sketched apart first.
    """
    source = scan.source
    if not isinstance(source, InMemory) or not _is_one_block(source, scan.schema):
        fill(change := table.empty(schema), scan, sign, threads, grows=schema.from_table)
        scan.review()
        table.merge(change)
        return
    block = scan.in_one_block()
    scan.review()
    if block is None:
        return
    with table.lock, block.located():
        known = table.schema if schema is table.schema else table.schema.joined(schema)
        table.add_block(
            block, sign, threads, with_room(known, scan.schema, block, known.from_table)
        )


def _is_one_block(source: InMemory, schema: Schema) -> bool:
    is_as_needed = isinstance(source, Matrix) and not schema.levels
    return is_as_needed or source.count * len(schema.kinds) <= _WHOLE_VALUES


def fill(
    table: AnyTable,
    scan: Scan,
    sign: int,
    threads: int = 1,
    grows: bool = True,
    blocks: Iterable[Block] | None = None,
    reached: Callable[[Any], None] | None = None,
) -> None:
    """Add the `blocks` of a scan to a table that nobody else has.

    `reached` hears of each `Block.resume` up to which the table has just the rows of the tally.
    """
    found = scan if blocks is None else blocks
    parts = ((block, with_room(table.schema, scan.schema, block, grows)) for block in found)
    for block, is_latest in with_widening(table, parts):
        with block.located():
            table.add_block(block, sign, threads)
        if reached and is_latest:
            reached(block.resume)


def with_widening(
    table: AnyTable, blocks: Iterable[tuple[Block, Schema]]
) -> Iterator[tuple[Block, bool]]:
    """Yield each block once the table has its schema, and say whether none was read ahead.

    Widening copies the sums, and a sorted file brings a new level in every block. So blocks that
    need it wait until they take half as much memory as the sums, which pays for the copy.
    """
    waiting: deque[Block] = deque()
    held, schema = 0, table.schema

    def release() -> Iterator[tuple[Block, bool]]:
        if len(schema.terms) > len(table.schema.terms):
            table.take_schema(schema)
        while waiting:
            block = waiting.popleft()
            yield block, not waiting

    for block, schema in blocks:
        held += block.nbytes + _TEXT_BYTES
        waits = len(schema.terms) > len(table.schema.terms) and 2 * held < table.nbytes
        waiting.append(block.copy() if waits else block)
        if not waits:
            held = 0
            yield from release()
    yield from release()


def planned(
    table: AnyTable,
    source: Source,
    ids: Any,
    weights: Any,
    dropna: Any = False,
    sign: int = 1,
    schema: Schema | None = None,
) -> tuple[Scan, Schema]:
    """How to read observations for `table`, and what it will then remember.

    Unless `ids` or `weights` is given, it is the column that the sketch's other rows had.
    `schema` takes the place of the sketch's own.
    """
    schema = schema or table.schema
    if source.is_void or (source.count == 0 and not source.named and ids is weights is None):
        return Scan(source, schema), schema
    if source.in_files:  # a frame is likely a part of the feed that the caller has picked
        warn_of_change_feed(source)
    if ids is None:
        ids = _usual_ids(table, source)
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
    if id_columns and not schema.ids and table.keyed_by() == "content":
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
        partly = schema.weights is not None or not table.is_empty()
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


def _usual_ids(table: AnyTable, source: Source) -> Any:
    names = table.schema.ids
    if not names:
        if source.in_files and table.keyed_by() == "id":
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
