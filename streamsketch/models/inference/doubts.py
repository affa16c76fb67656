"""Where a fit's errors do not hold for any of its coefficients, and what does."""

import numpy as np

from streamsketch.kernels.types import Floats
from streamsketch.models.inference.curvature import free_shares
from streamsketch.models.inference.evidence import Evidence
from streamsketch.models.losses.loss import Loss

DOUBTS = "The target has heavy ties", "Levels have few rows"  # how the sentences begin
_MANY_LEVELS = 10
# The rows that a level must have, on average, on the outer side of a quantile; or in all, under a
# smooth loss. docs/methods/panels.md has the sizes of tests on both sides of these.
_ROWS_BEYOND, _ROWS_IN_ALL = 10, 10
_LEAST_TIES = 5
_MOST_DISTINCT = 0.6  # of the targets, in a column that has ties


def doubt_of(
    loss: Loss,
    rows: Evidence,
    size: float,
    levels: int,
    target: Floats,
    exact: bool,
    is_drawn: bool,
    is_clustered: bool,
) -> str | None:
    """A sentence, for a design of `size` columns of which so many are `levels`."""
    tau, size, many = loss.quantile, size + rows.absorbed, levels + rows.absorbed
    if tau and _has_heavy_ties(tau, rows, size, target):
        return (
            f"{DOUBTS[0]}, so a quantile moves in jumps and no errors hold. Those of "
            "a smooth loss such as Huber do, or add uniform noise as wide as the target's steps."
        )
    count = np.maximum(rows.copies, 1) @ (1 / rows.chance if exact else np.ones(len(rows.chance)))
    share = rows.chance.mean() if rows.absorbed and exact else 1  # which `absorbed` is of
    per_level = count * share / many if many >= _MANY_LEVELS * share else np.inf
    is_short = per_level * min(tau, 1 - tau) < _ROWS_BEYOND if tau else per_level < _ROWS_IN_ALL
    if is_short and loss.power != 2 and not (is_drawn and is_clustered):
        return (
            f"{DOUBTS[1]}, {per_level:.0f} on average, so these errors do not hold. Those of a "
            "bootstrap do, with the column of those levels as the cluster."
        )
    return None


def _has_heavy_ties(tau: float, rows: Evidence, size: float, target: Floats) -> bool:
    """Whether more rows are tied on the fit than its error would take it past."""
    ties = (rows.residuals == 0) * free_shares(rows, size)
    if ties @ np.maximum(rows.copies, 1) < _LEAST_TIES or not rows.residuals.any():
        return False
    count = np.maximum(rows.copies, 1) @ (1 / rows.chance)
    is_heavy = ties @ rows.weights / rows.weights.sum() > np.sqrt(tau * (1 - tau) * size / count)
    return bool(is_heavy and len(np.unique(target)) <= _MOST_DISTINCT * len(target))
