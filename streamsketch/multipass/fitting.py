"""Fits that read the data more than once."""

from collections.abc import Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from streamsketch.data.arrays import whole_number
from streamsketch.data.columns import Column, baseline_levels, choose_columns, level_groups
from streamsketch.errors import SketchError, SketchTypeError, SketchValueError
from streamsketch.models import L1, Loss, checked_loss
from streamsketch.multipass.blocks import Request
from streamsketch.multipass.conditioning import checked_conditioner
from streamsketch.multipass.pilot import Pilot
from streamsketch.multipass.plan import Plan
from streamsketch.multipass.sources import open_source
from streamsketch.sampling.reservoir import Rows

_L1 = L1()


def fit(
    source: Any,
    loss: Loss | Iterable[Loss] = _L1,
    *,
    target: Column = -1,
    features: Iterable[Column] | Column | None = None,
    intercept: bool = True,
    weights: Any = None,
    method: str = "exact",
    size: int | None = None,
    passes: int | None = None,
    conditioner: Any = None,
    seed: int = 0,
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
        source: an array, memory map, sparse matrix or data frame; a path or a list of paths; a
            Dask array or data frame; or a function that returns a fresh iterator of blocks.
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
    """
    if _checked_method(method) == "exact" and conditioner is not None:
        raise SketchValueError("a conditioner applies only to method='sample'")
    conditioner = checked_conditioner(conditioner)
    plan = _plan(source, loss, Request(target, features), intercept, weights, size, passes, seed)
    fits = plan.exact() if method == "exact" else plan.sampled(conditioner)
    return fits if isinstance(loss, Iterable) else fits[0]


def refine(
    sketch: Any,
    source: Any,
    loss: Loss | Iterable[Loss] = _L1,
    *,
    target: Column = -1,
    features: Iterable[Column] | Column | None = None,
    intercept: bool = True,
    weights: Any = None,
    method: str = "exact",
    size: int | None = None,
    passes: int | None = None,
    seed: int = 0,
) -> Any:
    """The exact `fit` of `source`, with a sketch of it in place of the first pass.

    Columns are the sketch's, found in the source by name, or by position in an array. The sketch
    is only a starting point: if it is stale, that costs passes, and the answer is the same.
    """
    names = tuple(sketch.columns)
    response, chosen = choose_columns(names, target, features)
    if features is None and isinstance(weights, str):
        chosen = [j for j in chosen if names[j] != weights]
    request = Request(names[response], _with_whole_groups(names, chosen), labels=names)
    plan = _plan(source, loss, request, intercept, weights, size, passes, seed)
    if _checked_method(method) == "sample":  # this needs no pilot
        fits = plan.sampled(checked_conditioner(None))
    else:
        pilot = None
        # A threshold that is set from the pilot would carry a stale sketch into the answer.
        if plan.routed and not any(each._needs_scale for each in plan.losses):
            with suppress(SketchError):  # the sketch is empty, or has negative counts
                pilot = _sketched_pilot(sketch, plan, response, chosen)
        fits = plan.exact(pilot)
    return fits if isinstance(loss, Iterable) else fits[0]


def _checked_method(method: Any) -> str:
    if not isinstance(method, str) or method not in ("exact", "sample"):
        raise SketchValueError(f"method must be 'exact' or 'sample', not {method!r}")
    return method


def _plan(
    source: Any,
    loss: Any,
    request: Request,
    intercept: Any,
    weights: Any,
    size: Any,
    passes: Any,
    seed: Any,
) -> Plan:
    several = isinstance(loss, Iterable) and not isinstance(loss, str)
    losses = [checked_loss(each) for each in (loss if several else [loss])]
    if not losses:
        raise SketchValueError("the list of losses is empty")
    if request.target is None:
        raise SketchTypeError("target must be a name or an integer index, not None")
    if not isinstance(intercept, bool | np.bool_):
        raise SketchTypeError(f"intercept must be True or False, not {intercept!r}")
    size = None if size is None else whole_number(size, "size", 1)
    passes = None if passes is None else whole_number(passes, "passes", 1)
    seed = whole_number(seed, "seed", 0, 2**64 - 1)
    return Plan(open_source(source, request, weights), losses, bool(intercept), size, passes, seed)


def _with_whole_groups(names: tuple[str, ...], chosen: list[int]) -> list[str]:
    """The features' names, with a text column's in place of all its levels: it may have more."""
    whole = {
        j: column
        for column, group in level_groups(names).items()
        if set(group) <= set(chosen)
        for j in group
    }
    return list(dict.fromkeys(whole.get(j, names[j]) for j in chosen))


def _sketched_pilot(sketch: Any, plan: Plan, response: int, chosen: list[int]) -> Pilot | None:
    names, coreset = tuple(sketch.columns), sketch.coreset()
    values, weights = coreset.rows[coreset.weights > 0], coreset.weights[coreset.weights > 0]
    if len(values) <= len(chosen):
        return None
    if plan.intercept:
        exact = coreset.rows[coreset.exact]
        chosen, _ = baseline_levels(names, chosen, exact, exact.sum(axis=0), len(exact))
    columns, count = [*chosen, response], len(values)
    plan.source.chosen = tuple(names[j] for j in columns)
    rows = Rows(values[:, columns], weights, np.arange(count), np.ones(count), np.empty((count, 0)))
    return Pilot(rows, plan.intercept, [], np.uint64(0), trusted=False)
