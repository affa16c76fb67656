"""Sketch-and-solve: the fit on the rows of S·A."""

from collections.abc import Callable, Sequence

import numpy as np

from streamsketch.data.schema import Schema
from streamsketch.kernels.types import Floats
from streamsketch.models import L1, Loss, Lp, Sample, Solution, minimize
from streamsketch.models.design import Design
from streamsketch.models.estimate import Estimate
from streamsketch.sketches.embeddings.rounding import orthonormal_part


def lp_loss(p: float) -> Loss:
    return L1() if p == 1 else Lp(p)


def sketched_estimate(
    rows: Floats,
    into: float,
    loss: Loss,
    cost: Callable[[Floats], float],
    names: Sequence[str],
    schema: Schema,
) -> Estimate:
    """Fit the last column of `rows` in ℓ`into`. `cost` estimates `loss` for given coefficients."""
    design, target = rows[:, :-1], rows[:, -1]
    kept = orthonormal_part(design)[0]
    unit = np.abs(target).max() or 1.0
    found = minimize(lp_loss(into), design[:, kept], target / unit)
    coef = np.zeros(design.shape[1])
    coef[kept] = found.coef * unit
    redundant = tuple(np.setdiff1d(range(len(coef)), np.delete(kept, found.redundant)).tolist())
    return Estimate(
        Design.of(schema, names[:-1], names[-1], intercept=False),
        Solution(coef, loss, cost(coef), found.converged, redundant),
        Sample(design, target, np.ones(len(rows))),
        exact=False,
        is_embedded=True,
    )
