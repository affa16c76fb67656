"""The exact fit of a source, from a linear sketch of it in place of the first pass."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from streamsketch.api.fitting import passes_over
from streamsketch.data import cores
from streamsketch.data.choosing import Choice, one_hot_groups, scan_for, with_keys
from streamsketch.data.names import column_index
from streamsketch.data.opening import open_for
from streamsketch.data.schema import Schema
from streamsketch.data.source import Source
from streamsketch.errors import SketchError
from streamsketch.models import Loss, routes
from streamsketch.models.spec import ModelSpec
from streamsketch.multipass.passes import Passes
from streamsketch.multipass.pilot import SURVEY_ROWS, Pilot
from streamsketch.multipass.plan import Effort, Plan
from streamsketch.sampling.reservoir import Rows


def refine(
    schema: Schema,
    coreset: Callable[[], Any],
    source: Any,
    /,
    *,
    method: str = "exact",
    size: int | None = None,
    passes: int | None = None,
    seed: int = 0,
    threads: int | None = None,
    **options: Any,
) -> Any:
    """The exact `fit` of `source`, with a sketch's coreset in place of the first pass.

    Columns are the sketch's, found in the source by name, or by position in an array. The sketch
    is only a starting point: if it is stale, that costs passes, and the answer is the same.
    """
    spec, effort = ModelSpec.of(routes.REFINING, **options), Effort.of(method, size, passes, seed)
    with cores.using(threads), open_for(schema, source, "the source") as opened:
        weights = schema.weights if spec.weights is None else spec.weights
        if isinstance(weights, int | np.integer):
            weights = opened.columns[column_index(opened.columns, weights)]
        if spec.features is None and isinstance(weights, str) and weights in schema.names:
            spec = replace(spec, exclude=(*spec.exclude, weights))
        ((response, chosen),) = spec.terms_in(schema)
        choice = _choice_for(schema, opened, response, chosen, weights, spec.dropna)
        spec = replace(spec, exclude=(), baselines=spec.baselines_in(schema))
        rows, pilot = passes_over(choice, spec, size or SURVEY_ROWS), None
        if method == "exact" and all(map(_may_start_anywhere, spec.losses)):
            with suppress(SketchError):  # the sketch is empty, or has negative counts
                pilot = _sketched_pilot(schema, coreset(), rows, response, chosen)
        return spec.as_asked(Plan(rows, effort).fits(pilot))


def _may_start_anywhere(loss: Loss) -> bool:
    """A threshold or a local minimum that a stale sketch had chosen would be in the answer."""
    return loss.has_exact_route and loss.convex and not loss.needs_scale


def _choice_for(
    schema: Schema, source: Source, response: int, chosen: list[int], weights: Any, dropna: bool
) -> Choice:
    """Read a sketch's columns. All the levels of a category stand for any that the source has."""
    source, _, column = with_keys(source, None, weights)
    used = replace(
        schema.with_names([schema.names[j] for j in (*chosen, response)]),
        ids=(),
        weights=column,
        dropna=schema.dropna or dropna,
    )
    scan = scan_for(used, source)
    whole = {
        j: column
        for column, group in schema.groups.items()
        if column in scan.schema.levels and set(group) <= set(chosen)
        for j in group
    }
    features = list(dict.fromkeys(whole.get(j, schema.names[j]) for j in chosen))
    # The source must show its own levels: a stale sketch may have some that are gone.
    stale = [t for t in scan.schema.terms if t.column in features and t.level is not None]
    scan.schema = replace(scan.schema, terms=tuple(t for t in scan.schema.terms if t not in stale))
    return Choice(scan, features, schema.names[response])


def _sketched_pilot(
    schema: Schema, coreset: Any, source: Passes, response: int, chosen: list[int]
) -> Pilot | None:
    values, weights = coreset.rows[coreset.weights > 0], coreset.weights[coreset.weights > 0]
    if len(values) <= len(chosen):
        return None
    exact, count = coreset.rows[coreset.exact], len(values)
    one_hot = one_hot_groups(schema, exact, exact.sum(axis=0), len(exact))
    design = source.spec.bound(schema, schema.names[response], chosen, exact.sum(axis=0), one_hot)
    source.chosen = (*design.features, design.target)
    values = values[:, [schema.positions[name] for name in source.chosen]]
    rows = Rows(values, weights, np.arange(count), np.ones(count), np.empty((count, 0)))
    return Pilot(rows, design.intercept, np.uint64(0), trusted=False)
