"""A fitted model, as the user sees it."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from streamsketch.errors import SketchValueError, warn
from streamsketch.inputs.arrays import Floats
from streamsketch.inputs.frames import as_matrix, frame_columns
from streamsketch.solvers.loss import Loss
from streamsketch.solvers.sample import Sample
from streamsketch.solvers.solution import Solution, minimize


class Fit:
    """A linear model, with its cost and its uncertainty."""

    def __init__(
        self,
        solution: Solution,
        sample: Sample,
        *,
        features: Sequence[str],
        target: str,
        exact: bool,
        baselines: Sequence[str] = (),
        passes: int = 1,
        rows: float | None = None,
    ) -> None:
        self.coef, self.intercept = sample.split(solution.coef)
        self.features = list(features)
        self.target = target
        self.loss = solution.loss
        self.cost = float(solution.cost)
        self.converged = bool(solution.converged)
        self.exact = bool(exact) and self.converged
        self.passes = passes
        self.rows = float(sample.weights.sum() if rows is None else rows)
        self.baselines = list(baselines)
        self._solution, self._sample = solution, sample

    def predict(self, X: Any) -> Floats:
        """The model's value for each row of an array, a sparse matrix or a frame."""
        return as_matrix(X, self.features, self.baselines) @ self.coef + self.intercept


def fit_sample(
    sample: Sample,
    loss: Loss,
    *,
    features: Sequence[str],
    target: str,
    exact: bool,
    baselines: Sequence[str] = (),
    passes: int = 1,
) -> Fit:
    """Minimise `loss` over `sample`. `exact` says that the sample is all of the data."""
    solution = minimize(loss, sample.design, sample.target, sample.weights)
    return fit_solution(
        solution,
        sample,
        features=features,
        target=target,
        exact=exact,
        baselines=baselines,
        passes=passes,
    )


def fit_solution(
    solution: Solution,
    sample: Sample,
    *,
    features: Sequence[str],
    target: str,
    exact: bool,
    baselines: Sequence[str] = (),
    passes: int = 1,
    rows: float | None = None,
) -> Fit:
    """Make a `Fit`, with its warnings, from a solution in the column order of ``sample.design``.

    The sample serves for the error bars, and for `rows` unless that is given.
    """
    fit = Fit(
        solution,
        sample,
        features=features,
        target=target,
        exact=exact,
        baselines=baselines,
        passes=passes,
        rows=rows,
    )
    if solution.redundant:
        warn(_redundancy(fit))
    if not fit.converged:
        warn(f"the solver for {fit.loss!r} did not converge, so the fit may not be the optimum")
    if not exact and (caveat := fit.loss.caveat(fit.rows)):
        warn(f"{caveat}; a second pass over the data does better: see ss.fit and sketch.refine")
    return fit


def _redundancy(fit: Fit) -> str:
    sample, where = fit._sample, fit._sample.feature_columns
    names = dict(enumerate(map(repr, fit.features), where.start))
    filled = sample.design[sample.weights > 0].any(axis=0)
    parts = []
    for has_values, why in (
        (False, "empty" if fit.exact else "empty in the sampled rows"),
        (True, "redundant (spanned by other columns)"),
    ):
        columns = [j for j in fit._solution.redundant if filled[j] == has_values]
        if columns:
            listed = ", ".join(names.get(j, "the intercept") for j in columns)
            parts.append(f"{listed} {'is' if len(columns) == 1 else 'are'} {why}")
    which = "its coefficient is" if len(fit._solution.redundant) == 1 else "their coefficients are"
    return f"{' and '.join(parts)}, so {which} set to 0"
