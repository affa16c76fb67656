"""The exact fit of a source, from a linear sketch of it in place of the first pass."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from streamsketch.api.fitting import (
    checked_effort,
    checked_method,
    fits_of,
    listed_losses,
    passes_over,
    planned,
)
from streamsketch.data.choosing import (
    Choice,
    choose_terms,
    design,
    one_hot_groups,
    scan_for,
    true_or_false,
    with_keys,
)
from streamsketch.data.names import Column, Columns
from streamsketch.data.opening import open_for
from streamsketch.data.schema import Schema
from streamsketch.data.source import Source
from streamsketch.errors import SketchError
from streamsketch.models import L1, Loss, Penalty
from streamsketch.models.model import Model, WeightType
from streamsketch.multipass.conditioning import checked_conditioner
from streamsketch.multipass.pilot import SURVEY_ROWS, Pilot
from streamsketch.multipass.plan import Plan
from streamsketch.sampling.reservoir import Rows

_L1 = L1()


def refine(
    sketch: Any,
    source: Any,
    loss: Loss | Iterable[Loss] = _L1,
    *,
    target: Column = -1,
    features: Columns = None,
    intercept: bool = True,
    weights: Any = None,
    weight_type: WeightType = "frequency",
    penalty: Penalty | None = None,
    method: str = "exact",
    size: int | None = None,
    passes: int | None = None,
    seed: int = 0,
    dropna: bool = False,
    exclude: Columns = (),
    baselines: Mapping[str, Any] | None = None,
) -> Any:
    """The exact `fit` of `source`, with a sketch of it in place of the first pass.

    Columns are the sketch's, found in the source by name, or by position in an array. The sketch
    is only a starting point: if it is stale, that costs passes, and the answer is the same.
    """
    model = Model(listed_losses(loss, target), intercept, baselines, penalty, weight_type)
    effort = checked_effort(size, passes, seed)
    schema = sketch._schema
    response, chosen = choose_terms(schema, target, features, exclude)
    if features is None and isinstance(weights, str):
        chosen = [j for j in chosen if schema.names[j] != weights]
    with open_for(schema, source, "the source") as opened:
        choice = _choice_for(schema, opened, response, chosen, weights, dropna)
        plan = planned(passes_over(choice, size or SURVEY_ROWS, baselines), model, *effort)
        if checked_method(method) == "sample":  # this needs no pilot
            fits = fits_of(plan, model, checked_conditioner(None))
        else:
            pilot = None
            # A threshold that is set from the pilot would carry a stale sketch into the answer.
            if plan.routed and not any(each.needs_scale for each in plan.losses):
                with suppress(SketchError):  # the sketch is empty, or has negative counts
                    pilot = _sketched_pilot(sketch, plan, response, chosen, baselines)
            fits = fits_of(plan, model, pilot=pilot)
    return fits if isinstance(loss, Iterable) else fits[0]


def _choice_for(
    schema: Schema, source: Source, response: int, chosen: list[int], weights: Any, dropna: bool
) -> Choice:
    """Read a sketch's columns. All the levels of a category stand for any that the source has."""
    if isinstance(weights, int | np.integer):
        weights = source.columns[weights]
    source, _, column = with_keys(source, None, schema.weights if weights is None else weights)
    used = replace(
        schema.with_names([schema.names[j] for j in (*chosen, response)]),
        ids=(),
        weights=column,
        dropna=schema.dropna or true_or_false(dropna, "dropna"),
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
    sketch: Any, plan: Plan, response: int, chosen: list[int], baselines: Any
) -> Pilot | None:
    schema, coreset = sketch._schema, sketch.coreset()
    values, weights = coreset.rows[coreset.weights > 0], coreset.weights[coreset.weights > 0]
    if len(values) <= len(chosen):
        return None
    if plan.intercept:
        exact = coreset.rows[coreset.exact]
        spanning = one_hot_groups(schema, exact, exact.sum(axis=0), len(exact))
        chosen = design(schema, chosen, exact.sum(axis=0), spanning, baselines).features
    columns, count = [*chosen, response], len(values)
    plan.source.chosen = tuple(schema.names[j] for j in columns)
    rows = Rows(values[:, columns], weights, np.arange(count), np.ones(count), np.empty((count, 0)))
    return Pilot(rows, plan.intercept, {}, np.uint64(0), trusted=False)
