"""Fits that read the data more than once."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from streamsketch.data.arrays import whole_number
from streamsketch.data.choosing import (
    Choice,
    Request,
    choose_terms,
    design,
    one_hot_groups,
    scan_for,
    true_or_false,
    with_keys,
)
from streamsketch.data.names import Column, Columns
from streamsketch.data.opening import ONE_TABLE, open_for, open_source
from streamsketch.data.schema import Schema
from streamsketch.data.source import Source
from streamsketch.errors import SketchError, SketchTypeError, SketchValueError
from streamsketch.models import L1, Loss, checked_loss
from streamsketch.multipass.conditioning import checked_conditioner
from streamsketch.multipass.passes import Passes, Spread
from streamsketch.multipass.pilot import SURVEY_ROWS, Pilot
from streamsketch.multipass.plan import Plan
from streamsketch.sampling.reservoir import Rows

_L1 = L1()


def fit(
    source: Any,
    loss: Loss | Iterable[Loss] = _L1,
    *,
    target: Column = -1,
    features: Columns = None,
    intercept: bool = True,
    weights: Any = None,
    method: str = "exact",
    size: int | None = None,
    passes: int | None = None,
    conditioner: Any = None,
    seed: int = 0,
    dropna: bool = False,
    categorical: Columns = (),
    numeric: Columns = (),
    exclude: Columns = (),
    baselines: Mapping[str, Any] | None = None,
) -> Any:
    """Return the `Fit` of data that can be read again, or a list of them for a list of losses.

    Memory does not grow with the rows. ``fit.exact`` says that the fit was verified to be the
    optimum of all of them, and ``fit.passes`` how often they were read.

    >>> x = np.arange(50_000.0)
    >>> table = np.column_stack([x, np.where(x % 10 == 3, 1e9, 2 * x + 1)])
    >>> found = fit(table)
    >>> round(found.intercept, 6), found.coef.round(9).tolist(), found.exact
    (1.0, [2.0], True)

    Args:
        source: an array, a sparse matrix or a data frame; paths of files or folders; a lazy frame,
            a dataset, a query's result or a Dask collection; or a function that returns a fresh
            iterator of blocks. One that can be read only once must fit in `size` rows (20,000).
        loss: several losses share their passes.
        target: a name or an index; by default the last column other than the weights.
        features: by default all the other columns. A text column stands for its levels.
        weights: a column, or an array if the source is in memory. A weight of k is k copies.
        method: ``"exact"`` (after Portnoy and Koenker, 1997), or ``"sample"``, which solves on
            rows drawn by importance (Clarkson et al., 2013; Woodruff and Zhang, 2013).
        size: the rows to sample (10,000), or for ``"exact"`` about how many a pass may keep.
        passes: for ``"exact"``, the most to make; for ``"sample"``, how many (2).
        conditioner: for ``"sample"``, how importance is measured: ``"lewis"`` (the default),
            ``"rounding"``, ``"none"``, ``"uniform"``, or an embedding or its class.
        seed: decides which rows are sampled.
        dropna: skip and count the rows with a missing value in a used column, as files always do.
        categorical: columns to read as categories, although they hold numbers or dates.
        numeric: columns to read as numbers, although they hold text; dates and times become days
            since 1970, and durations seconds.
        exclude: columns that are no features.
        baselines: for a category, the level that gets no coefficient; by default the first.

    Raises:
        SketchError: if an argument or a row cannot be used, or the source changes between passes.
    """
    if _checked_method(method) == "exact" and conditioner is not None:
        raise SketchValueError("a conditioner applies only to method='sample'")
    conditioner = checked_conditioner(conditioner)
    settings = _settings(loss, target, intercept, size, passes, seed)
    request = Request(target, features, None, weights, categorical, numeric, exclude, dropna)
    most_held = None if method == "sample" and passes == 1 else size or SURVEY_ROWS
    with open_source(source) as opened:
        plan = Plan(passes_over(request.choose(opened), most_held, baselines), *settings)
        fits = plan.exact() if method == "exact" else plan.sampled(conditioner)
    return fits if isinstance(loss, Iterable) else fits[0]


def refine(
    sketch: Any,
    source: Any,
    loss: Loss | Iterable[Loss] = _L1,
    *,
    target: Column = -1,
    features: Columns = None,
    intercept: bool = True,
    weights: Any = None,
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
    settings = _settings(loss, target, intercept, size, passes, seed)
    schema = sketch._schema
    response, chosen = choose_terms(schema, target, features, exclude)
    if features is None and isinstance(weights, str):
        chosen = [j for j in chosen if schema.names[j] != weights]
    with open_for(schema, source, "the source") as opened:
        choice = _choice_for(schema, opened, response, chosen, weights, dropna)
        plan = Plan(passes_over(choice, size or SURVEY_ROWS, baselines), *settings)
        if _checked_method(method) == "sample":  # this needs no pilot
            fits = plan.sampled(checked_conditioner(None))
        else:
            pilot = None
            # A threshold that is set from the pilot would carry a stale sketch into the answer.
            if plan.routed and not any(each._needs_scale for each in plan.losses):
                with suppress(SketchError):  # the sketch is empty, or has negative counts
                    pilot = _sketched_pilot(sketch, plan, response, chosen, baselines)
            fits = plan.exact(pilot)
    return fits if isinstance(loss, Iterable) else fits[0]


def _checked_method(method: Any) -> str:
    if not isinstance(method, str) or method not in ("exact", "sample"):
        raise SketchValueError(f"method must be 'exact' or 'sample', not {method!r}")
    return method


def _settings(
    loss: Any, target: Any, intercept: Any, size: Any, passes: Any, seed: Any
) -> tuple[list[Loss], bool, int | None, int | None, int]:
    """The checked arguments of a `Plan`, after its passes."""
    several = isinstance(loss, Iterable) and not isinstance(loss, str)
    losses = list(loss) if several and not _is_data(loss) else [loss]
    if any(map(_is_data, losses[:1])):
        raise SketchTypeError(f"the second argument is the loss, not the target; {ONE_TABLE}")
    if isinstance(loss, str):
        cause = f"loss must be a loss such as L1() or Quantile(0.9), not {loss!r}"
        raise SketchTypeError(cause, advice="a column to predict goes in {target:...}")
    if not losses:
        raise SketchValueError("the list of losses is empty")
    if target is None:
        raise SketchTypeError("target must be a name or an integer index, not None")
    if _is_data(target) and np.ndim(target):
        raise SketchTypeError(f"target must be a column's name or index; {ONE_TABLE}")
    return (
        [checked_loss(each) for each in losses],
        true_or_false(intercept, "intercept"),
        None if size is None else whole_number(size, "size", 1),
        None if passes is None else whole_number(passes, "passes", 1),
        whole_number(seed, "seed", 0, 2**64 - 1),
    )


def _is_data(value: Any) -> bool:
    is_array = hasattr(value, "shape") and str(getattr(value, "dtype", "")) != "object"
    return is_array or isinstance(value, int | float)


def passes_over(
    choice: Choice, most_held: int | None, baselines: Mapping[str, Any] | None = None
) -> Passes:
    """Return the passes over a source. One that cannot be read again is held, if it is small.

    `most_held` is the most rows to hold, or None if one pass will do.
    """
    scan = choice.scan
    if most_held is not None and not scan.rereadable and not scan.look_ahead(most_held):
        raise SketchTypeError(
            f"{scan.source} can be read only once, and has over {most_held:,} rows, but an exact "
            "fit reads it again; "
            + (
                "save the pipe to a file first"
                if scan.source.in_files
                else "pass a function that returns a fresh iterator, reader or cursor each time "
                "it is called, or make one pass with ss.sketch(source).solve()"
            )
        )
    if not hasattr(scan.source, "pieces"):
        return Passes(choice, None, baselines)
    from streamsketch.parallel.pieces import over_pieces, piece_lengths

    return Passes(choice, Spread(over_pieces, piece_lengths(scan)), baselines)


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
