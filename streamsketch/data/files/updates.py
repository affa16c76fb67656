"""An update log: a table with the columns row, column and delta."""

import re
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from streamsketch.data.block import Block, Codes
from streamsketch.data.files.table import Files
from streamsketch.data.names import column_index, matches, shown, unknown_column
from streamsketch.data.schema import Schema, Term
from streamsketch.errors import SketchValueError
from streamsketch.values.levels import Known

_LOG = Schema.of_kinds({"column": "category", "delta": "number"}, ids=("row",))


def read_updates(log: Files, original: Schema) -> Iterator[tuple[Block, Schema]]:
    """Yield blocks of updates, each with the schema that has the levels named so far.

    A block's ids are the rows, its numbers the deltas, and its category "column" the terms' names.
    The log may give a term by its index in `original`, whatever levels came since.
    """
    schema = original
    for table, _ in log.cells({"row": False, "column": False, "delta": True}):
        labels, codes = table.codes("column", _LOG)
        terms: list[Term] = []
        try:
            for label in labels:
                terms.append(term := _term(original, label))
                if term.level is not None:
                    schema = schema.with_levels({term.column: [term.level]})
        except SketchValueError as error:
            error.place = table.locate(int(np.argmax(codes == labels.index(label))))
            raise
        block = table.block(replace(_LOG, verbatim_ids=original.verbatim_ids))
        if gaps := block.gaps(_LOG):
            row, name = min((flags.argmax(), name) for name, flags in gaps.items())
            raise table.error(row, name, "an update cannot have a missing value")
        yield replace(block, categories={"column": Codes([t.name for t in terms], codes)}), schema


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
        old, new = (shown(Term(label, level).name) for level in ("OLD", "NEW"))
        raise SketchValueError(
            f"column {label!r} holds text, and a log adds numbers; name a level, and to move a "
            f"row add -1 to {old} and 1 to {new}",
            column=label,
        )
    raise unknown_column(names, label)
