"""The small weighted regression problem, for any loss."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsketch.data.arrays import as_weights, finite_floats
from streamsketch.errors import SketchValueError
from streamsketch.kernels.types import Floats
from streamsketch.models.basis import reduced
from streamsketch.models.loss import L1, Loss, checked_loss


@dataclass(frozen=True, eq=False)
class Solution:
    """`redundant` lists the columns that are empty or spanned by earlier ones; their coef is 0."""

    coef: Floats
    loss: Loss
    cost: float
    converged: bool
    redundant: tuple[int, ...] = ()


def minimize(loss: Loss, design: Any, target: Any, weights: Any = None) -> Solution:
    """Minimise ``loss(target - design @ coef, weights)``. It always ends, and never warns.

    >>> minimize(L1(), [[1, 0], [1, 1], [1, 2], [1, 3], [1, 4]], [1, 3, 50, 7, 9]).coef
    array([1., 2.])
    """
    loss, target = checked_loss(loss), finite_floats(target, "target", 1)
    design = finite_floats(design, "design", 2)
    if len(design) != len(target):
        raise SketchValueError(f"design has {len(design):,} rows, but target has {len(target):,}")
    weights = as_weights(1.0 if weights is None else weights, len(target))
    if not weights.all():
        design, target, weights = design[weights > 0], target[weights > 0], weights[weights > 0]
    with np.errstate(all="ignore"):
        columns, transform, kept = reduced(design)
        if loss._needs_scale:
            pilot, _ = _attempt(L1(), columns, target, weights)
            loss = loss.resolved(target - pilot @ columns, weights)
        found, converged = _attempt(loss, columns, target, weights)
        coef = found @ transform + 0.0  # no negative zeros
        cost = loss._evaluate(target - found @ columns, weights)
    redundant = tuple(sorted(set(range(len(coef))) - set(kept.tolist())))
    return Solution(coef, loss, cost, converged, redundant)


def _attempt(loss: Loss, columns: Floats, target: Floats, weights: Floats) -> tuple[Floats, bool]:
    if not len(columns) or not target.any():
        return np.zeros(len(columns)), True
    try:
        coef, converged = loss._solve(columns, target, weights)
    except np.linalg.LinAlgError:
        return np.zeros(len(columns)), False
    if not np.isfinite(target - coef @ columns).all():
        return np.zeros(len(columns)), False
    return coef, bool(converged)
