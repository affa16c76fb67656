"""A linear sketch's exact rows as a table, and the fits that only whole rows can give."""

from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch.data.names import column_index
from streamsketch.data.schema import Schema
from streamsketch.models.spec import ModelSpec
from streamsketch.sketches.linear.extraction import negatives
from streamsketch.sketches.linear.extraction.peeling import Peeled
from streamsketch.sketches.linear.query import check_rows
from streamsketch.sketches.rows import solving
from streamsketch.sketches.rows.intake import WEIGHT
from streamsketch.sketches.rows.settings import Settings
from streamsketch.sketches.rows.store import Store
from streamsketch.sketches.rows.table import RowTable, State
from streamsketch.values.arrow import as_arrow

_SMALL_KEY = 2**48  # a hash is seldom below it, and a number that was given as an id mostly is
_ALONE = "From the sketch's {:,} exact rows alone, which are a uniform sample."


def _columns(schema: Schema, peeled: Peeled, rows: Any) -> dict[str, Any]:
    """A category is text again, unless some row has other numbers for it than one level's 1."""
    values, columns = peeled.observations[rows], {}
    for name, kind in schema.kinds.items():
        if kind != "category":
            columns[name] = as_arrow(values[:, schema.positions[name]])
        elif levels := schema.levels[name]:
            shares = values[:, list(levels.values())]
            codes = shares.argmax(axis=1)
            if (np.abs(shares - (codes[:, None] == np.arange(len(levels)))) < 1e-9).all():
                texts = pa.array([*map(str, levels)], pa.large_string())
                columns[name] = texts.take(as_arrow(codes))
            else:
                columns |= {schema.names[j]: as_arrow(values[:, j]) for j in levels.values()}
    return columns


def _unused(name: str, columns: Any) -> str:
    return _unused(name + "_", columns) if name in columns else name


def sample(schema: Schema, peeled: Peeled) -> Any:
    """What `RegressionSketch.sample` returns."""
    keys = peeled.ids.view(np.int64)
    rows = np.argsort(keys)
    columns = _columns(schema, peeled, rows)
    if len(schema.ids) == 1 and (np.abs(keys / _SMALL_KEY) < 1).all():
        columns = {schema.ids[0]: as_arrow(keys[rows])} | columns
    columns = {_unused(n, columns) if n == WEIGHT else n: cells for n, cells in columns.items()}
    return pa.table(columns | {WEIGHT: as_arrow(peeled.copies[rows] / peeled.reach[-1])})


def solve(spec: ModelSpec, schema: Schema, peeled: Peeled, strict: bool) -> Any:
    """What `RegressionSketch.solve` returns for a formula, a condition or groups."""
    check_rows(peeled)
    if strict:
        negatives.refuse_negative_rows(peeled)
    else:
        peeled, negative = negatives.without_negative_rows(peeled)
        if negative:
            negatives.warn_of_negative_rows(negative, peeled.whole)
    held, count = _held(schema, peeled, spec.where), len(peeled.rows)
    held = replace(
        held,
        chances=held.chances * peeled.reach[-1],
        complete=peeled.whole,
        origin=schema,
        remarks=() if peeled.whole else (_ALONE.format(count),),
    )

    def named(columns: Any) -> Any:
        found = (
            c if isinstance(c, str) else schema.names[column_index(schema.names, c)]
            for c in columns or ()
        )
        return columns and tuple(found)

    spec = replace(
        spec, features=named(spec.features), exclude=named(spec.exclude), by=named(spec.by)
    )
    categories = tuple(name for name in schema.levels if name in held.types)
    spec = replace(spec, baselines=spec.baselines_in(schema), categorical=categories)
    if spec.formula or "targets" not in spec.given:
        return solving.solve(held, spec)
    targets, answers = named(spec.targets), []
    for target in targets:  # no target is a feature of another
        others = [name for name in targets if name != target and spec.features is None]
        each = replace(spec, targets=(target,), exclude=(*spec.exclude, *others), is_list=True)
        answers.append(solving.solve(held, each) if spec.by else {None: solving.solve(held, each)})
    groups = [group for group in answers[0] if all(group in each for each in answers)]
    fits = {g: spec.as_asked([fit for each in answers for fit in each[g]]) for g in groups}
    return fits if spec.by else fits[None]


def _held(schema: Schema, peeled: Peeled, where: Any) -> solving.Held:
    """By way of a table that keeps them all, so that a question means what it does there."""
    columns = _columns(schema, peeled, slice(None))
    weights = None if (peeled.copies == 1).all() else _unused(WEIGHT, columns)
    if weights:
        columns[weights] = as_arrow(peeled.copies)
    table = RowTable(State(Store(Settings(2 * len(peeled.rows), (), weights, tuple(columns), 0))))
    table.insert(pa.table(columns))
    return solving.held_in(table, where)
