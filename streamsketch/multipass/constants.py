"""The loss of a model without features, which a pseudo-R² needs, summed in a fit's own pass.

The constant is the pilot's quantile, which is near the best one. The pass also weighs the rows on
each side of it. That gives the slope of the loss, and so how much a better constant would gain.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamsketch.data.arrays import is_sparse
from streamsketch.models import Fit, PinballLoss, weighted_quantile
from streamsketch.models.inference.goodness import share_removed
from streamsketch.multipass.passes import Passes
from streamsketch.multipass.pilot import Pilot
from streamsketch.multipass.reading import Collector
from streamsketch.sampling.batch import Batch


class ConstantCosts:
    """A collector of each loss at its constant."""

    def __init__(self, losses: Sequence[Any], pilot: Pilot) -> None:
        self._losses = [each for each in losses if isinstance(each, PinballLoss)]
        taus = [loss.tau for loss in self._losses]
        self._constants = weighted_quantile(pilot.rows.target, pilot.rows.weights, taus)
        # The weighted sums of the residuals, of their sizes, and of those below and above zero.
        self._sums = np.zeros((len(taus), 4))

    def add(self, batch: Batch) -> None:
        values, weights = batch.values, batch.weights
        target = values[:, [-1]].toarray()[:, 0] if is_sparse(values) else values[:, -1]
        for sums, constant in zip(self._sums, self._constants, strict=True):
            residuals = target - constant
            sides = residuals < 0, residuals > 0
            sums[2:] += [np.count_nonzero(s) if weights is None else weights @ s for s in sides]
            if weights is not None:
                residuals *= weights
            sums[:2] += residuals.sum(), np.abs(residuals, out=residuals).sum()

    def merge(self, other: "ConstantCosts") -> None:
        self._sums += other._sums

    def set_pseudo_r2(self, fit: Fit, pilot: Pilot) -> None:
        if fit.loss not in self._losses:
            return
        k = self._losses.index(fit.loss)
        loss, (total, sizes, below, above) = self._losses[k], self._sums[k]
        if not np.isfinite(sizes):
            return
        # The weight that is on the wrong side of the constant. It is the slope of a pinball loss,
        # and falls about evenly to 0 on the way to the best constant.
        excess = max(below - loss.tau * fit.rows, 0) - max(above - (1 - loss.tau) * fit.rows, 0)
        share = np.clip(loss.tau - excess / fit.rows, 0, 1)
        best = weighted_quantile(pilot.rows.target, pilot.rows.weights, share)
        gain = abs(excess * (best - self._constants[k])) / 2 * loss([1, -1])
        null = loss([(sizes + total) / 2, (total - sizes) / 2]) - gain
        fit._pseudo_r2 = share_removed(loss, fit.cost, null)


class PassesWithRider(Passes):
    """Passes, the next of which also feeds a `rider`. It comes back as `ridden`."""

    rider: Collector | None = None
    ridden: Any = None

    def run(self, *collectors: Collector) -> Sequence[Any]:
        if self.rider is None:
            return super().run(*collectors)
        rider, self.rider = self.rider, None
        *found, self.ridden = super().run(*collectors, rider)
        return found
