"""A table of events: each of its rows is an update, with a row's id, a column and an amount."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from streamsketch.data.block import Block, Codes
from streamsketch.data.names import column_index, matches, unknown_column
from streamsketch.data.opening import open_source
from streamsketch.data.options import ReadOptions
from streamsketch.data.scan import Scan
from streamsketch.data.schema import MAX_LEVELS, Schema, Term
from streamsketch.data.source import Source
from streamsketch.data.tables import is_frame
from streamsketch.errors import SketchTypeError, SketchValueError
from streamsketch.values.display import shown
from streamsketch.values.levels import Known

USUAL_FIELDS = "row", "column", "delta"
_OF_TABLES = "__arrow_c_stream__", "to_batches", "collect_schema", "map_partitions", "sparkSession"


def is_table(updates: Any) -> bool:
    """Whether `extend` is surely given a table, and no iterable of triples."""
    first = updates[0] if isinstance(updates, list | tuple) and updates else updates
    if isinstance(first, np.ndarray) or hasattr(type(updates), "foldby") or _is_one_column(updates):
        return False
    if first is not updates and isinstance(first, str):
        return os.path.exists(first)
    if isinstance(first, Mapping):
        return all(name in first for name in USUAL_FIELDS)
    is_source = isinstance(first, str | os.PathLike | Source) or is_frame(first)
    return is_source or any(hasattr(type(updates), sign) for sign in _OF_TABLES)


def _is_one_column(data: Any) -> bool:
    return type(data).__name__ in ("Series", "ChunkedArray")


def checked_fields(fields: Any) -> tuple[str, str, str]:
    names = USUAL_FIELDS if fields is None else fields
    is_listed = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    if not is_listed or len({*names}) != 3 or len(names) != 3:
        cause = "update_fields must name three columns: of the row, the column and the amount"
        raise SketchTypeError(f"{cause}; not {fields!r}")
    return names[0], names[1], names[2]


class EventScan(Scan):
    """The reading of events for a sketch that has the schema `original`.

    If that finds its columns, the scan's own schema has them as the levels of its one category.
    """

    def __init__(
        self, data: Any, fields: Any, original: Schema, key_rule: int | None = None
    ) -> None:
        row, self.field, self.amount = names = checked_fields(fields)
        source = open_source(data, original.options, row)
        if source.columns and (absent := [name for name in names if not source.has(name)]):
            error = source.lacks(absent)
            error.advice = error.advice or "{update_fields} names the columns of the events"
            source.close()
            raise error
        schema = Schema.of_kinds(
            {self.field: "category", self.amount: "number"},
            ids=(row,),
            options=ReadOptions(categorical=(self.field,)),
            verbatim_ids=original.verbatim_ids,
            key_rule=key_rule,
        )
        super().__init__(source, schema, gaps="keep", grows=original.finds_columns)
        self.original = original

    def blocks(self, start: Any = None) -> Iterator[Block]:
        try:
            yield from super().blocks(start) if self.source.columns else ()
        except SketchValueError as error:
            if error.column == self.amount and "is not a number" in str(error):
                error.advice = _to_move("COLUMN") if self.original.levels else ""
            raise

    def accept(self, block: Block) -> Block | None:
        if gaps := block.gaps(self.schema):
            row, name = min((int(flags.argmax()), name) for name, flags in gaps.items())
            cause = "an update cannot have a missing value"
            raise SketchValueError(cause, place=block.locate(row), column=name)
        levels, codes = block.categories[self.field]
        if "" in levels and (blank := codes == levels.index("")).any():
            place = block.locate(int(blank.argmax()))
            raise SketchValueError("is empty", place=place, column=self.field)
        if self.grows and len(levels) > MAX_LEVELS:  # for the sake of its advice
            self.original.with_found(levels[k] for k in np.unique(codes).tolist())
        return super().accept(block)

    def named(self, blocks: Iterable[Block], schema: Schema) -> Iterator[tuple[Block, Schema]]:
        """Yield each block, and `schema` with the terms that have been named so far.

        A block's ids are the rows, its numbers the amounts, and its category "column" the names of
        the terms. An event may give a term by its index in `original`, whatever came since.
        """
        for block in blocks:
            (labels, codes), names = block.categories[self.field], []
            for k, count in enumerate(np.bincount(codes, minlength=len(labels)).tolist()):
                try:
                    name = str(labels[k]) if count else ""
                    if count and not self.grows:
                        column, level = term = _term(self.original, name)
                        schema = schema if level is None else schema.with_levels({column: [level]})
                        name = term.name
                except SketchValueError as error:
                    error.place = block.locate(int(np.argmax(codes == k)))
                    raise
                names.append(name)
            schema = schema.with_found(filter(None, names)) if self.grows else schema
            yield replace(block, categories={"column": Codes(names, codes)}), schema


def _term(schema: Schema, label: str) -> Term:
    names, categories = schema.names, list(schema.levels)
    if label in names:
        return schema.terms[names.index(label)]
    column, level = Term.named(label, categories)
    if level and len(found := matches(categories, column)) == 1:
        column, level = categories[found[0]], level.strip()
        return Term(column, Known(schema.levels[column]).find(level) or level)
    if len(found := matches(names, label)) == 1:
        return schema.terms[found[0]]
    if re.fullmatch(r"-?[0-9]{1,18}", label):
        return schema.terms[column_index(names, int(label))]
    if matches(categories, label):
        cause = f"column {label!r} holds text, and a log adds numbers"
        raise SketchValueError(cause, column=label, advice=_to_move(label))
    raise unknown_column(names, label)


def _to_move(column: str) -> str:
    old, new = (shown(Term(column, level).name) for level in ("OLD", "NEW"))
    return f"name a level, and to move a row add -1 to {old} and 1 to {new}"
