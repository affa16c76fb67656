"""Sketching a Dask collection where its partitions lie, and adding the sketches in a tree."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from streamsketch.data.block import Block
from streamsketch.data.choosing import Request, scan_for, with_keys
from streamsketch.data.opening import open_for, open_source
from streamsketch.data.scan import Scan
from streamsketch.data.schema import Schema
from streamsketch.data.source import Pieces, Source
from streamsketch.errors import SketchTypeError, SketchValueError, warn
from streamsketch.parallel import sharing
from streamsketch.parallel.building import fed, inserted
from streamsketch.parallel.task import Blank
from streamsketch.sketches.linear.base import Sketch
from streamsketch.sketches.linear.filling import planned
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
        return inserted(collection, template)
    if hasattr(kind, "foldby"):
        return _of_bag(collection, template, ids, weights)
    if weights is not None and not isinstance(weights, str) and not np.ndim(weights):
        raise SketchValueError("weights must name a column, or have an entry for each row")
    if template is None:
        scan = Request(ids=ids, weights=weights).choose(open_source(collection, ids=ids)).scan
        scan.schema = schema = replace(scan.schema, from_table=False)
        template = with_settings(1, **options)
    else:
        opened = open_for(table_of(template).schema, collection, "the collection", ids)
        scan, schema = _reading_for(template, opened, ids, weights)
    job = sharing.Job(empty_like(template, schema.with_levels(sharing.first_schema(scan).levels)))
    source: Any = scan.source
    numbers_rows = not (isinstance(template, RegressionSketch) or scan.schema.ids or source.has_ids)
    if numbers_rows and scan.needs_counting:
        sharing.count_pieces(scan)
    sharing.complete(job, scan, _KeyedFilling(numbers_rows))
    scan.review()
    return job.sketch


class _KeyedFilling(sharing.LinearFilling):
    def __init__(self, numbers_rows: bool) -> None:
        self._numbers_rows = numbers_rows

    def piece(self, sketch: Any, scan: Scan, blocks: Iterator[Block]) -> Any:
        def keyed(block: Block) -> Block:
            if self._numbers_rows:
                end = scan.start + scan.tally.rows
                return replace(block, ids=np.arange(end - len(block), end))
            if not table_of(sketch).schema.from_table:
                _warn_of_digits(block)
            return block

        return super().piece(sketch, scan, map(keyed, blocks))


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
    return fed(template, Pieces(bag.to_delayed(), "dask"), type(template).extend)


def _warn_of_digits(block: Block) -> None:
    some = [] if block.ids is None else block.ids[:100].tolist()
    if some and all(type(key) is str and key.isdecimal() and str(int(key)) == key for key in some):
        warn(
            "the ids are text that spells integers, as Dask makes of a column of objects; the ids "
            "'17' and 17 differ, so convert the column to integers, or delete by text too"
        )
