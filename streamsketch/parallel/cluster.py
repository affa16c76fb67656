"""Sketching a Dask collection where its partitions lie, and adding the sketches in a tree."""

import functools
import itertools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from streamsketch.data.block import Block
from streamsketch.data.choosing import Request, scan_for, with_keys
from streamsketch.data.opening import open_for, open_source
from streamsketch.data.scan import Scan
from streamsketch.data.schema import Schema
from streamsketch.data.source import Source
from streamsketch.errors import SketchTypeError, SketchValueError, warn
from streamsketch.parallel.pieces import over_pieces, piece_lengths
from streamsketch.parallel.task import Blank
from streamsketch.parallel.tree import reduce_on_dask
from streamsketch.sketches.linear.base import Sketch
from streamsketch.sketches.linear.filling import fill, planned
from streamsketch.sketches.linear.regression import RegressionSketch, with_settings
from streamsketch.sketches.rows.sketch import RowSketch
from streamsketch.sketches.saving import empty_like, table_of


def from_dask(
    collection: Any,
    template: Sketch | RowSketch | None = None,
    *,
    ids: Any = None,
    weights: Any = None,
    **options: Any,
) -> Any:
    """Return the sketch of a Dask data frame, array, or bag of ``(i, j, delta)`` updates.

    The work runs on Dask's current scheduler, and only sketches leave the workers. The result is
    the same whichever workers die on the way; and for any partitioning, unless it is a `RowSketch`
    without ids. `streamsketch.sketch` also takes frames and arrays, and has options for how to read
    them.

    Args:
        collection: the data. A frame is matched by name, and a text column becomes a column for
            each of its levels.
        template: a sketch that gives its settings, but none of its data. A `RowSketch` names its
            own ids and weights, and no id may be in two partitions.
        ids: a column of a frame, or an array with an entry for each row of an array. Without it, a
            sketch that has no `insert` numbers the rows from zero.
        weights: likewise a column or an array.
        **options: without a template, the settings of a `RegressionSketch`, whose `columns` are by
            default the collection's.

    Returns:
        A new sketch.

    Raises:
        SketchError: if an argument or a row cannot be used.

    >>> import dask.array as da
    >>> x = da.arange(1000.0, chunks=300)
    >>> sketch = from_dask(da.stack([x, 2 * x + 1], axis=1), columns=["x", "y"], seed=7)
    >>> sketch.solve().coef.round(9).tolist()
    [2.0]
    """
    if template is not None and options:
        raise SketchTypeError(f"give a template or options, not both: {', '.join(options)}")
    if template is not None:
        template = Blank(template)()
    elif "columns" in options:
        template = with_settings(**options)
    kind = type(collection)
    if not hasattr(kind, "__dask_graph__") or kind.__name__ in ("Series", "Index", "Delayed"):
        what = f"{kind.__module__.partition('.')[0]} {kind.__name__}"
        raise SketchTypeError(f"from_dask takes a Dask data frame, array or bag, not a {what}")
    if isinstance(template, RowSketch):
        if ids is not None or weights is not None:
            raise SketchTypeError("a RowSketch names its own ids and weights, so leave those out")
        return rows_of_partitions(collection, template)
    if hasattr(kind, "foldby"):
        return _of_bag(collection, template, ids, weights)
    if weights is not None and not isinstance(weights, str) and not np.ndim(weights):
        raise SketchValueError("weights must name a column, or have an entry for each row")
    if template is None:
        scan = Request(ids=ids, weights=weights).choose(open_source(collection, ids=ids)).scan
        scan.schema = schema = replace(scan.schema, from_table=False)
        template = with_settings(1, **options)
    else:
        source = open_for(table_of(template).schema, collection, "the collection", ids)
        scan, schema = _reading_for(template, source, ids, weights)
    sketch = sketch_partitions(
        scan, lambda found: empty_like(template, schema.with_levels(found.levels))
    )
    scan.review()
    return sketch


def _reading_for(template: Sketch, source: Source, ids: Any, weights: Any) -> tuple[Scan, Schema]:
    schema = table_of(template).schema
    if not schema.from_table:  # a template may name a text column in place of its levels
        text = [
            n for n in schema.names if source.has(n) and source.form(n) in ("text", "categories")
        ]
        terms = tuple(term for term in schema.terms if term.name not in text)
        schema = replace(
            schema, kinds={**schema.kinds, **dict.fromkeys(text, "category")}, terms=terms
        )
    if isinstance(template, RegressionSketch):
        return planned(table_of(template), source, ids, weights, schema=schema)
    if weights is not None:
        raise SketchValueError(f"a {type(template).__name__} takes no weights")
    source, columns, _ = with_keys(source, ids, None)
    return scan_for(replace(schema, ids=columns), source), schema


def _of_bag(bag: Any, template: Sketch | None, ids: Any, weights: Any) -> Sketch:
    if ids is not None or weights is not None:
        raise SketchValueError("a bag holds updates (i, j, delta), which take no ids or weights")
    if template is None:
        raise SketchValueError("a bag does not say what its columns are: give columns=[...]")
    return reduce_on_dask(bag.to_delayed(), functools.partial(_extended, Blank(template)), _added)


def _extended(blank: Blank, updates: Any, index: int) -> Sketch:
    sketch = blank()
    sketch.extend(updates)
    return sketch


def rows_of_partitions(collection: Any, template: RowSketch) -> RowSketch:
    """Return the sketch of a Dask data frame or array, or of a bag of dicts."""
    if hasattr(type(collection), "foldby"):
        pieces = collection.to_delayed()
    else:
        source: Any = open_source(collection, ids=table_of(template).settings.ids)
        wanted = [name for name in table_of(template).settings.header if source.has(name)]
        pieces = source.pieces(wanted or source.columns)
    return reduce_on_dask(pieces, functools.partial(_inserted, Blank(template)), _added)


def _inserted(blank: Blank, rows: Any, index: int) -> RowSketch:
    sketch = blank(index)
    sketch.insert(rows)
    table_of(sketch).flush()
    return sketch


def sketch_partitions(scan: Scan, make: Callable[[Schema], Any]) -> Any:
    """Return the sketch of a Dask source. `make` gives an empty one with the levels of a schema."""
    # A sketch cannot be without columns, so a stand-in takes the place of levels not yet seen.
    unseen = [name for name, levels in scan.schema.levels.items() if not levels]
    template = make(scan.schema.with_levels(dict.fromkeys(unseen, ("",))))
    terms = tuple(term for term in table_of(template).schema.terms if term.column not in unseen)
    schema, starts = replace(table_of(template).schema, terms=terms), None
    source: Any = scan.source
    if not isinstance(template, RegressionSketch) and not (scan.schema.ids or source.has_ids):
        starts = list(itertools.accumulate(piece_lengths(scan), initial=0))
    total = over_pieces(scan, functools.partial(_sketched, Blank(template), schema, starts), _added)
    if total is None and not terms:
        raise scan.no_rows()
    return empty_like(template, schema) if total is None else total


def _sketched(
    blank: Blank, schema: Schema, starts: list[int] | None, scan: Scan, index: int
) -> Sketch | None:
    """The sketch of a partition, or None if it has no rows to show the levels of a text column."""
    numbers = itertools.count(starts[index] if starts else 0)

    def keyed(block: Block) -> Block:
        if starts:
            return replace(block, ids=np.fromiter(numbers, np.int64, len(block)))
        if not schema.from_table:
            _warn_of_digits(block)
        return block

    scan.look_ahead(0)
    if not scan.tally.rows:
        return None
    sketch = empty_like(blank(), schema.with_levels(scan.schema.levels))
    fill(table_of(sketch), scan, int(isinstance(sketch, RegressionSketch)), blocks=map(keyed, scan))
    return sketch


def _warn_of_digits(block: Block) -> None:
    some = [] if block.ids is None else block.ids[:100].tolist()
    if some and all(type(key) is str and key.isdecimal() and str(int(key)) == key for key in some):
        warn(
            "the ids are text that spells integers, as Dask makes of a column of objects; the ids "
            "'17' and 17 differ, so convert the column to integers, or delete by text too"
        )


def _added(sketches: list[Any]) -> Any:
    found = [sketch for sketch in sketches if sketch is not None]
    if not found:
        return None
    total = found[0].copy()  # after a worker's death, this task may run again on the same inputs
    for other in found[1:]:
        table_of(total).merge(table_of(other), grows=True)
    return total
