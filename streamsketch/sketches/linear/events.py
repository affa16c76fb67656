"""Tables of events into a linear sketch."""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from streamsketch.data.block import Block
from streamsketch.data.events import EventScan
from streamsketch.sketches.linear.exact import Exact
from streamsketch.sketches.linear.filling import AnyTable, with_widening
from streamsketch.sketches.linear.table import LinearTable


def scan_for(like: AnyTable, events: Any, fields: Any) -> EventScan:
    """How to read events for a table."""
    like.check_takes_updates()
    return EventScan(events, fields, like.schema, like.keying.rule)


def fill(
    table: AnyTable,
    scan: EventScan,
    blocks: Iterable[Block],
    reached: Callable[[Any], None] | None = None,
) -> None:
    """As `filling.fill`."""
    for block, is_latest in with_widening(table, scan.named(blocks, table.schema)):
        names, codes = block.categories["column"]
        columns = np.array([table.schema.positions.get(name, -1) for name in names])
        with block.located():
            table.update_many(block.ids, columns.take(codes), block.column(0))
        if reached and is_latest:
            reached(block.resume)


def change_of(like: AnyTable, events: Any, fields: Any) -> AnyTable:
    """The events alone, in a table that is to be merged into `like`."""
    scan, sums = scan_for(like, events, fields), like.sums.empty(like.schema.names)
    if isinstance(sums, Exact):  # a change has the rows that it removes, beside those that it adds
        sums = sums.scratch(sums.plan.exact_rows)
        sums.cut = like.sums.cut
    with scan.source:
        fill(table := LinearTable(like.kind, like.schema, sums), scan, scan)
    return table
