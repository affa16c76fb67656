"""Sketch-and-solve: the fit on the rows of S·A."""

from collections.abc import Callable, Sequence

import numpy as np

from streamsketch.errors import warn
from streamsketch.inputs.arrays import Floats
from streamsketch.sketches.embeddings.rounding import orthonormal_part
from streamsketch.solvers import L1, Fit, Loss, Lp, Sample, Solution, minimize


def lp_loss(p: float) -> Loss:
    return L1() if p == 1 else Lp(p)


def fit_sketched(
    rows: Floats, into: float, loss: Loss, cost: Callable[[Floats], float], names: Sequence[str]
) -> Fit:
    """Fit the last column of `rows` in ℓ`into`. `cost` estimates `loss` for given coefficients."""
    design, target = rows[:, :-1], rows[:, -1]
    kept = orthonormal_part(design)[0]
    found = minimize(lp_loss(into), design[:, kept], target)
    coef = np.zeros(design.shape[1])
    coef[kept] = found.coef
    redundant = tuple(np.setdiff1d(range(len(coef)), np.delete(kept, found.redundant)).tolist())
    if redundant:
        warn(
            "in the sketch these features are empty or redundant (spanned by other columns), so "
            f"their coefficients are set to 0: {', '.join(repr(names[j]) for j in redundant)}"
        )
    if not found.converged:
        warn("the solver did not converge, so the fit may not be the optimum of the sketch")
    return Fit(
        Solution(coef, loss, cost(coef), found.converged, redundant),
        Sample(design, target, np.ones(len(rows))),
        features=names[:-1],
        target=names[-1],
        exact=False,
        rows=np.nan,
    )
