"""The loss of a model without features, which a pseudo-R² needs, summed in a fit's own pass.

The constant is the pilot's quantile, which is near the best one. The pass also weighs the rows on
each side of it. That gives the slope of the loss, and so how much a better constant would gain.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamsketch.data.arrays import is_sparse
from streamsketch.models import Solution, weighted_quantile
from streamsketch.models.inference.goodness import share_removed
from streamsketch.multipass.pilot import Pilot
from streamsketch.sampling.batch import Batch


class ConstantCosts:
    """A collector of each loss at its constant."""

    def __init__(self, losses: Sequence[Any], pilot: Pilot) -> None:
        self._losses = [each for each in losses if each.quantile]
        taus = [loss.quantile for loss in self._losses]
        self._constants = weighted_quantile(pilot.rows.target, pilot.rows.weights, taus)
        # The weighted sums of the residuals, of their sizes, and of those below and above zero.
        self.sums = np.zeros((len(taus), 4))

    def add(self, batch: Batch) -> None:
        values, weights = batch.values, batch.weights
        target = values[:, [-1]].toarray()[:, 0] if is_sparse(values) else values[:, -1]
        for sums, constant in zip(self.sums, self._constants, strict=True):
            residuals = target - constant
            sides = residuals < 0, residuals > 0
            sums[2:] += [np.count_nonzero(s) if weights is None else weights @ s for s in sides]
            if weights is not None:
                residuals *= weights
            sums[:2] += residuals.sum(), np.abs(residuals, out=residuals).sum()

    def merge(self, other: "ConstantCosts") -> None:
        self.sums += other.sums

    def pseudo_r2(self, solution: Solution, weight: float, pilot: Pilot) -> float | None:
        """That of a solution for rows of this total weight, if these sums tell it."""
        if solution.loss not in self._losses:
            return None
        k = self._losses.index(solution.loss)
        loss, (total, sizes, below, above) = self._losses[k], self.sums[k]
        tau = loss.quantile
        if not np.isfinite(sizes):
            return None
        # The weight that is on the wrong side of the constant. It is the slope of a pinball loss,
        # and falls about evenly to 0 on the way to the best constant.
        excess = max(below - tau * weight, 0) - max(above - (1 - tau) * weight, 0)
        share = np.clip(tau - excess / weight, 0, 1)
        best = weighted_quantile(pilot.rows.target, pilot.rows.weights, share)
        gain = abs(excess * (best - self._constants[k])) / 2 * loss([1, -1])
        null = loss([(sizes + total) / 2, (total - sizes) / 2]) - gain
        return share_removed(loss, solution.cost, null)
