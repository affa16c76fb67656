"""The share of a loss that the features remove (Koenker and Machado, 1999)."""

import numpy as np

from streamsketch.models.losses.loss import Loss
from streamsketch.models.sample import Sample
from streamsketch.models.solution import Solution, minimize
from streamsketch.models.solvers.scale import weighted_quantile


def pseudo_r2(solution: Solution, sample: Sample) -> float | str:
    """The share over all the data that a sample stands for, or why it cannot be had."""
    loss, target, weights = solution.loss, sample.target, sample.weights
    if not loss.additive:
        return f"{loss!r} is not a sum over the rows"
    if sample.is_complete:
        null = minimize(loss, np.ones((len(target), 1)), target, weights).cost
        return share_removed(loss, solution.cost, null)
    if loss.quantile is None:
        return (
            f"under {loss!r} it takes all the rows, and the fit kept only some; compare its cost "
            "with that of a fit without features"
        )
    # The difference of the two losses is bounded in each row, so a sample estimates it well even
    # if it has missed the outliers that make up most of either.
    constant = weighted_quantile(target, weights, loss.quantile)
    residuals = sample.residuals(solution.coef)
    gain = loss(target - constant, weights) - loss(residuals, weights)
    return share_removed(loss, solution.cost, solution.cost + gain)


def share_removed(loss: Loss, cost: float, null: float) -> float:
    """One less the ratio of two costs as sums over the rows, or NaN if a constant fits exactly."""
    return float(1 - (cost / null) ** loss.power) if null > 0 else np.nan
