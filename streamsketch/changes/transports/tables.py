"""The rows of a table of changes, as messages."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from streamsketch.changes.batch import Row, Wants
from streamsketch.changes.shapes import ARRIVES, MARKS, TIME, TYPE, VERSION
from streamsketch.changes.transports import AT_ONCE, Messages
from streamsketch.data.block import Block
from streamsketch.data.schema import Schema
from streamsketch.data.source import Source
from streamsketch.values.levels import as_given
from streamsketch.values.types import Kind


def of_table(source: Source, wants: Wants, hints: dict[str, str]) -> Iterator[Messages]:
    """A table's rows as dicts, in order of their versions if that may take sorting."""
    if absent := [name for name in wants.ids if not source.has(name)]:
        raise source.lacks(absent)
    names = [name for name in source.columns if name not in wants.ids]
    if wants.columns is not None:
        names = [name for name in names if name in wants.columns or name in MARKS]
    kinds: dict[str, Kind] = {}
    for name in names:
        form, wanted = source.form(name), wants.kinds.get(name)
        is_number = form == "numbers" if wanted is None else wanted == "number"
        kinds[name] = "number" if is_number and name != TYPE else "category"
        if not is_number and form != "nothing":
            hints[name] = "time" if form == "times" and source.time_type(name) else "text"
    verbatim_ids = wants.finds_rows and not wants.trims
    schema = Schema.of_kinds(
        kinds, ids=wants.ids, options=source.options, verbatim_ids=verbatim_ids, as_written=True
    )
    with source:
        blocks: Iterator[Block] = (block for block in source.read(schema) if not block.filler)
        if kinds.get(VERSION) == "number" or (kinds.get(TIME) == "number" and source.rereadable):
            blocks = _in_order(blocks, VERSION if VERSION in kinds else TIME)
        for block in blocks:
            for start in range(0, len(block), AT_ONCE):
                some = block.take(np.arange(start, min(start + AT_ONCE, len(block))))
                yield Messages(_rows(some, wants), some.locate, 0)


def _in_order(blocks: Iterator[Block], version: str) -> Iterator[Block]:
    parts = []
    for block in (each.copy() for each in blocks):
        keys = 2 * np.nan_to_num(block.column(block.names.index(version)))
        if TYPE in block.categories:  # as in `Delta.finish`
            levels, codes = block.categories[TYPE]
            keys += np.array([*(ARRIVES.get(level, False) for level in levels), False])[codes]
        order = np.argsort(keys, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
            parts.append((keys[rows[0]], block, rows))
    for _, block, rows in sorted(parts, key=lambda part: part[0]):
        yield block.take(rows)


def _rows(block: Block, wants: Wants) -> list[Row]:
    columns: dict[str, Any] = {}
    ids = wants.ids
    if ids:
        keys = block.ids.tolist()
        blank = (None,) * len(ids)
        parts = zip(*(key or blank for key in keys), strict=True) if ids[1:] else [keys]
        columns |= zip(ids, parts, strict=True)
    for j, name in enumerate(block.names):
        values = block.column(j)
        cells = values.astype(object)
        cells[np.isnan(values)] = None
        columns[name] = cells.tolist()
    for name, (levels, codes) in block.categories.items():
        given = [as_given(level, wants.kinds.get(name) == "category") for level in levels]
        columns[name] = np.array([*given, None], object)[codes].tolist()
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
