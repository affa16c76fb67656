"""Staging a batch of a change stream: each old row is deleted, and each new one inserted."""

from dataclasses import replace
from typing import Any

import numpy as np

from streamsketch.changes.batch import Batch, Copies, Row, Wants
from streamsketch.changes.frames import frame_of
from streamsketch.data.names import listed
from streamsketch.data.scan import Scan
from streamsketch.data.schema import Schema
from streamsketch.data.tally import Skipped
from streamsketch.errors import SketchValueError
from streamsketch.sketches.linear.buckets import Buckets
from streamsketch.sketches.linear.exact import Exact
from streamsketch.sketches.linear.growing import with_room
from streamsketch.sketches.linear.staging import Addend, Change, rows_of


def wants(schema: Schema) -> Wants:
    kinds: dict[str, str] = dict.fromkeys(filter(None, [schema.weights]), "number")
    kinds |= schema.kinds
    kinds |= {n: "letters" for n, known in schema.levels.items() if set() < {*known} <= {*"tf"}}
    instead = "use a RowSketch with {ids}, which needs none"
    trims, subtracts = schema.options.trim, tuple(schema.kinds)
    return Wants(schema.ids, kinds, schema.columns, trims, False, subtracts, instead)


def staged(batch: Batch, schema: Schema, buckets: Buckets) -> Change:
    """The complete rows, so many times each as they come or go."""
    olds = [old for old, _, _, _ in batch.changes if old is not None]
    news = [new for _, new, _, _ in batch.changes if new is not None]
    rows: list[Any] = [*news, *olds]
    if not rows:
        return Change(schema, truncates=batch.truncates)
    are_counts = type(rows[0]) is Copies
    copies = np.array([row.copies for row in rows]) if are_counts else np.ones(len(rows))
    copies[len(news) :] *= -1
    scan = _scan(schema, rows, news, batch)
    block = scan.in_one_block()
    assert block is not None
    scan.review()
    gaps = block.gaps(scan.schema)
    skipped = (
        Skipped.of({n: flags & (copies > 0) for n, flags in gaps.items()}) if gaps else Skipped()
    )
    copies = np.where(np.any([copies == 0, *gaps.values()], axis=0), 0, copies)
    if block.weights is not None or np.abs(copies).max() > 1:
        weights = np.abs(copies) * (1 if block.weights is None else block.weights)
        block = replace(block, weights=weights)
    wider, parts = with_room(schema, scan.schema, block, schema.from_table), list[Any]()
    judge = buckets if wider is schema else buckets.empty(wider.names)
    with block.located():
        for sign in -1, 1:  # so that a table of exact rows makes room first
            if len(some := block.take(np.flatnonzero(sign * copies > 0))):
                parts.append(rows_of(some, wider, buckets, sign))
                judge.check_rows(parts[-1], 0, len(some))
    if isinstance(buckets, Exact) and (batch.truncates or buckets.is_nearly_full(len(block))):
        # Rows that come and go within the batch must not take the room of those that stay.
        net = buckets.empty(wider.names).scratch(len(block))
        parts = [Addend(Change(wider, parts).write(net, []), 1)]
    return Change(wider, parts, truncates=batch.truncates, skipped=skipped)


def _scan(schema: Schema, rows: list[Row], news: list[Row], batch: Batch) -> Scan:
    """Indicators that the sketch was given by name are those of a column of the rows."""
    asked = wants(schema)
    present = set(news[0]) if news else set().union(*rows, schema.kinds)
    present = present if present.issuperset(schema.columns) else present.union(*news)
    found = schema.as_found_in(present.__contains__)
    if news and (absent := [name for name in found.columns if name not in present]):
        raise SketchValueError(f"lacks {listed(absent)}; its columns are {listed(news[0])}")
    asked = replace(asked, kinds={**found.kinds, **asked.kinds})
    return Scan(frame_of(rows, found.columns, asked, batch.hints), found, gaps="keep")
