"""Sketch-and-solve: the fit on the rows of S·A."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from streamsketch.data.schema import Schema
from streamsketch.errors import warn
from streamsketch.kernels.types import Floats
from streamsketch.models import L1, Fit, Loss, Lp, Sample, Solution, minimize
from streamsketch.models.summary import Summary, coefficient_table
from streamsketch.sketches.embeddings.rounding import orthonormal_part


class SketchedFit(Fit):
    """A fit on mixtures of rows. They say nothing of how many rows there are, or of their noise."""

    _size: int  # the rows of the embedding

    @cached_property
    def _why_no_errors(self) -> str:
        return "the rows of an embedding are mixtures, not a sample of the data"

    @property
    def flagged(self) -> list[str]:
        return [self.features[j] for j in self._solution.redundant]

    def summary(self) -> Summary:
        names = [name + " *" * (name in self.flagged) for name in self.features]
        facts = [
            f"Loss:   {self.loss!r}",
            f"Cost:   about {self.cost:,.6g}",
            f"Fit:    {self._status}, on an embedding of {self._size:,} rows",
        ]
        notes = [f"No error bars: {self._why_no_errors}."]
        notes += ["* Empty or redundant."] if self.flagged else []
        table = coefficient_table(names, self.coef, None, None)
        return Summary.of(f"Regression of {self.target}", facts, table, notes)


def lp_loss(p: float) -> Loss:
    return L1() if p == 1 else Lp(p)


def fit_sketched(
    rows: Floats,
    into: float,
    loss: Loss,
    cost: Callable[[Floats], float],
    names: Sequence[str],
    schema: Schema,
) -> Fit:
    """Fit the last column of `rows` in ℓ`into`. `cost` estimates `loss` for given coefficients."""
    design, target = rows[:, :-1], rows[:, -1]
    kept = orthonormal_part(design)[0]
    unit = np.abs(target).max() or 1.0
    found = minimize(lp_loss(into), design[:, kept], target / unit)
    coef = np.zeros(design.shape[1])
    coef[kept] = found.coef * unit
    redundant = tuple(np.setdiff1d(range(len(coef)), np.delete(kept, found.redundant)).tolist())
    if redundant:
        warn(
            "in the sketch these features are empty or redundant (spanned by other columns), so "
            f"their coefficients are set to 0: {', '.join(repr(names[j]) for j in redundant)}"
        )
    if not found.converged:
        warn("the solver did not converge, so the fit may not be the optimum of the sketch")
    fit = SketchedFit(
        Solution(coef, loss, cost(coef), found.converged, redundant),
        Sample(design, target, np.ones(len(rows))),
        features=names[:-1],
        target=names[-1],
        exact=False,
        rows=np.nan,
        schema=schema,
    )
    fit._size = len(rows)
    return fit
