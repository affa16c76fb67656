"""The loss of a model without features, which a pseudo-R² needs, summed in a fit's own pass.

The constant is the pilot's quantile, which is near the best one. The pass also weighs the rows on
each side of it. That gives the slope of the loss, and so how much a better constant would gain.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from streamsketch.data.arrays import is_sparse
from streamsketch.kernels import sweep
from streamsketch.kernels.vectors import FOLDED
from streamsketch.models import Solution, weighted_quantile
from streamsketch.models.inference.goodness import share_removed
from streamsketch.multipass.pilot import Pilot
from streamsketch.sampling.batch import Batch, read_only


class ConstantCosts:
    """A collector of each loss at its constant."""

    def __init__(self, losses: Sequence[Any], pilot: Pilot) -> None:
        self._losses = [each for each in losses if each.quantile]
        taus = [loss.quantile for loss in self._losses]
        self._constants = weighted_quantile(pilot.rows.target, pilot.rows.weights, taus)
        # The weighted sums of the residuals, of their sizes, and of those below and above zero.
        self.sums = np.zeros((len(taus), 4))

    def add(self, batch: Batch) -> None:
        self.prepare(batch)()

    def prepare(self, batch: Batch) -> Callable[[], Any]:
        values, parts = batch.values, sweep.aligned_zeros(*self.sums.shape, FOLDED)
        values = values[:, [-1]].toarray() if is_sparse(values) else values
        given = read_only(values.reshape(-1)), values.shape[1], read_only(batch.weights)
        sweep.weigh_sides(*given, self._constants, sweep.scratch_for(0), parts)
        return lambda: np.add(self.sums, parts.sum(axis=2), out=self.sums)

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
