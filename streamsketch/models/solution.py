"""The small weighted regression problem, for any loss."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from streamsketch.data.arrays import as_weights, finite_floats, is_sparse
from streamsketch.errors import SketchValueError
from streamsketch.kernels.types import Floats
from streamsketch.models.losses.loss import L1, Loss, PinballLoss, checked_loss
from streamsketch.models.losses.penalties import Penalty, checked_penalty
from streamsketch.models.losses.tukey import Tukey, mm_estimate
from streamsketch.models.sample import Sample, weight_unit
from streamsketch.models.solvers.basis import rounding
from streamsketch.models.solvers.bisquare import Point, snapped
from streamsketch.models.solvers.design_matrix import DesignMatrix
from streamsketch.models.solvers.levels import reduced_matrix
from streamsketch.models.solvers.quantile import WIDE
from streamsketch.models.solvers.stacked import fit_quantiles

_Solver = Callable[[DesignMatrix, Floats, Floats], tuple[Floats, bool]]
_EVERY = slice(None)
_SMALL_ROWS = 200  # for each column, beyond which a problem is best begun on a sample of its own


@dataclass(frozen=True, eq=False)
class Solution:
    """The coefficients that minimise `loss` plus any `penalty`. `cost` is the loss alone.

    `redundant` lists the columns that are empty or spanned by earlier ones; their coef is 0.
    Under a penalty there are none, since it decides among the fits that predict alike.

    Under `Tukey`, `ignored` is the share of the weight that lies beyond the threshold, and `start`
    is the S-estimate, if that gave the scale.
    """

    coef: Floats
    loss: Loss
    cost: float
    converged: bool
    redundant: tuple[int, ...] = ()
    penalty: Penalty | None = None
    ignored: float | None = None
    start: Floats | None = None


def minimize(
    loss: Loss,
    design: Any,
    target: Any,
    weights: Any = None,
    penalty: Penalty | None = None,
    penalized: slice = _EVERY,
) -> Solution:
    """Minimise ``loss(target - design @ coef, weights) + penalty(coef[penalized])``.

    It always ends, and never warns.

    Args:
        loss: one with no threshold gets it from an L1 fit without the penalty.
        design: a row for each target, with a column of ones if there is to be an intercept.
            It is an array, or a CSR matrix of finite values.
        target: the values to predict.
        weights: how many copies each row counts as; by default 1.
        penalty: a `Lasso`, a `Ridge` or None.
        penalized: the columns whose coefficients the penalty charges for.

    Returns:
        The solution, which says whether the solver converged.

    Raises:
        SketchError: if an array cannot be used, or the penalty does not suit the loss.

    >>> minimize(L1(), [[1, 0], [1, 1], [1, 2], [1, 3], [1, 4]], [1, 3, 50, 7, 9]).coef
    array([1., 2.])
    """
    loss, target = checked_loss(loss), finite_floats(target, "target", 1)
    design = design if is_sparse(design) else finite_floats(design, "design", 2)
    penalty, count = checked_penalty(penalty, [loss]), design.shape[0]
    if count != len(target):
        raise SketchValueError(f"design has {count:,} rows, but target has {len(target):,}")
    weights = as_weights(1.0 if weights is None else weights, count)
    return minimize_matrix(loss, DesignMatrix.of_rows(design), target, weights, penalty, penalized)


def minimize_matrix(
    loss: Loss,
    design: DesignMatrix,
    target: Floats,
    weights: Floats,
    penalty: Penalty | None = None,
    penalized: slice = _EVERY,
    count: float | None = None,
    seed: int = 0,
) -> Solution:
    """`minimize`, for arguments that are known to be sound.

    A loss that is not convex needs the `count` of observations, and searches at random.
    """
    if not weights.all():
        rows = np.flatnonzero(weights)
        design, target, weights = design.take(rows), target[rows], weights[rows]
    if penalty is None and loss.additive and (unit := weight_unit(weights)) != 1:
        count = count or max(weights.sum(), len(target))
        found = minimize_matrix(loss, design, target, weights / unit, count=count, seed=seed)
        return replace(found, cost=found.cost * unit ** (1 / loss.power))
    with np.errstate(all="ignore"):
        if isinstance(loss, Tukey) and len(target):
            count = count or max(weights.sum(), len(target))
            return _redescending(loss, design, target, weights, count, seed)
        if penalty is None or not len(target):
            return _plain(loss, design, target, weights)
        return _penalized(loss, design, target, weights, penalty, penalized)


def minimize_sample(
    sample: Sample,
    loss: Loss,
    penalty: Penalty | None = None,
    are_copies: bool = True,
    seed: int = 0,
) -> Solution:
    """`minimize` over a sample, whose intercept is free of the penalty."""
    problem = sample.matrix(), np.ascontiguousarray(sample.target), sample.weights
    count = None if loss.convex else max(sample.count, sample.weights.sum() * are_copies)
    return minimize_matrix(loss, *problem, penalty, sample.feature_columns, count, seed)


def minimize_small(samples: Sequence[Sample], loss: Loss) -> list[Solution | None]:
    """`minimize_sample` for those of many samples that are faster to solve together.

    Their weights are positive. It leaves None for the others, and for any that is not plain.
    """
    found: list[Solution | None] = [None] * len(samples)
    alike: dict[tuple[int, int], list[tuple[int, Floats]]] = {}
    for k, sample in enumerate(samples if isinstance(loss, PinballLoss) else ()):
        count, width = sample.features.shape
        if width < min(count, WIDE) and count < _SMALL_ROWS * (width + 1):
            columns = sample.matrix().toarray()
            alike.setdefault((len(columns), count.bit_length()), []).append((k, columns))
    for (width, _), stack in alike.items():
        longest = max(columns.shape[1] for _, columns in stack)
        arrays = np.zeros((len(stack), width + 2, longest))
        for lines, (k, columns) in zip(arrays, stack, strict=True):
            own = lines[:, : columns.shape[1]]
            own[:-2], own[-2], own[-1] = columns, samples[k].target, samples[k].weights
        problems = arrays[:, :-2], arrays[:, -2], arrays[:, -1]
        coefs, proved = fit_quantiles(*problems, loss.quantile or 0.5)
        for (k, columns), coef, is_proved in zip(stack, coefs, proved, strict=True):
            if is_proved:
                cost = loss.evaluate(samples[k].target - coef @ columns, samples[k].weights)
                found[k] = Solution(coef, loss, cost, True)
    return found


def with_held_rows(
    held: DesignMatrix, columns: DesignMatrix, target: Floats, weights: Floats
) -> tuple[DesignMatrix, Floats, Floats]:
    """A design, its target and its weights, followed by a penalty's rows."""
    if not (count := held.shape[1]):
        return columns, target, weights
    joined = DesignMatrix.joined([columns, held])
    return joined, np.append(target, np.zeros(count)), np.append(weights, np.ones(count))


def _plain(loss: Loss, design: DesignMatrix, target: Floats, weights: Floats) -> Solution:
    columns, transform, kept = reduced_matrix(design)
    if loss.needs_scale:
        pilot, _ = _attempt(L1().solve, columns, target, weights)
        loss = loss.resolved(target - pilot @ columns, weights)
    found, converged = _attempt(loss.solve, columns, target, weights)
    coef = found @ transform + 0.0  # no negative zeros
    cost = loss.evaluate(target - found @ columns, weights)
    return Solution(coef, loss, cost, converged, _others(kept, len(coef)))


def _redescending(
    loss: Tukey, design: DesignMatrix, target: Floats, weights: Floats, count: float, seed: int
) -> Solution:
    columns, transform, kept = reduced_matrix(design)
    try:
        found, start = mm_estimate(loss, columns, target, weights, count, seed)
    except np.linalg.LinAlgError:
        start = np.zeros(len(columns))
        found = Point(start, loss.resolved(target, weights).scale or 0.0)
    scaled, terms = replace(loss, scale=found.scale), np.abs(found.coef) @ abs(columns)
    residuals = snapped(columns.precise_residuals(target, found.coef), target, np.median(terms))
    return Solution(
        found.coef @ transform + 0.0,
        scaled,
        scaled.evaluate(residuals, weights),
        found.converged,
        _others(kept, len(design)),
        ignored=float(weights @ (scaled.weights(residuals) == 0) / weights.sum()),
        start=start @ transform if loss.needs_scale else None,
    )


def _penalized(
    loss: Loss,
    design: DesignMatrix,
    target: Floats,
    weights: Floats,
    penalty: Penalty,
    which: slice,
) -> Solution:
    if loss.needs_scale:
        loss = _resolved_for_penalty(loss, design, target, weights)
    axes = np.eye(len(design))[:, which]
    held = DesignMatrix.of_rows(penalty.rows(loss, axes, target, weights).T, design.levels)
    stacked, *rest = with_held_rows(held, design, target, weights)
    columns, transform, kept = reduced_matrix(stacked)
    found, converged = _attempt(partial(penalty.solve, loss, count=len(target)), columns, *rest)
    coef = penalty.tidied(found @ transform, axes, design, target) + 0.0
    cost = loss.evaluate(target - coef @ design, weights)
    return Solution(coef, loss, cost, converged, _others(kept, len(coef)), penalty)


def _resolved_for_penalty(
    loss: Loss, design: DesignMatrix, target: Floats, weights: Floats
) -> Loss:
    """The loss with the threshold that it has without a penalty, if the data give it one.

    A threshold near zero shrinks the whole loss. That is harmless alone, but beside a penalty it
    would silently take every coefficient to zero.
    """
    pilot = _plain(L1(), design, target, weights).coef
    residuals = target - pilot @ design
    on_the_fit = np.abs(residuals) <= 4 * design.terms * rounding(pilot, design)
    if 2 * (weights @ on_the_fit) >= weights.sum():
        raise SketchValueError(
            f"{loss!r} needs a threshold c under a penalty here: an L1 fit passes through half of "
            "the rows or more, so their residuals give no scale"
        )
    return loss.resolved(residuals, weights)


def _others(kept: Any, count: int) -> tuple[int, ...]:
    return tuple(sorted(set(range(count)) - set(kept.tolist())))


def _attempt(
    solve: _Solver, columns: DesignMatrix, target: Floats, weights: Floats
) -> tuple[Floats, bool]:
    if not len(columns) or not target.any():
        return np.zeros(len(columns)), True
    try:
        coef, converged = solve(columns, target, weights)
    except np.linalg.LinAlgError:
        return np.zeros(len(columns)), False
    if not np.isfinite(target - coef @ columns).all():
        return np.zeros(len(columns)), False
    return coef, bool(converged)
