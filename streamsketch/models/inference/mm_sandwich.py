"""The errors of an MM-estimate and of its scale (Croux, Dhaene and Hoorelbeke, 2003)."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from streamsketch.kernels.types import Floats
from streamsketch.models.inference.uncertainty import Sandwich
from streamsketch.models.losses.tukey import Tukey
from streamsketch.models.sample import Sample
from streamsketch.models.solution import Solution
from streamsketch.models.solvers.basis import solve_positive
from streamsketch.models.solvers.bisquare import S_THRESHOLD, costs_of, is_positive, shares_of


class MMSandwich(Sandwich):
    """A sandwich of the rows that are not ignored. The others count only in the scale."""

    def __init__(self, solution: Solution, sample: Sample, are_copies: bool) -> None:
        assert isinstance(solution.loss, Tukey)
        self._loss, weights = solution.loss, sample.weights
        is_kept = (self._loss.weights(sample.residuals(solution.coef)) > 0) & (weights > 0)
        super().__init__(solution, replace(sample, weights=weights * is_kept), are_copies)
        # How far each row moves the logarithm of the scale, for each unit of its weight.
        self._pulls, self._of_ignored = np.zeros(is_kept.sum()), 0.0
        if solution.start is not None:
            threshold = S_THRESHOLD * (self._loss.scale or 0)
            shares = shares_of(sample.residuals(solution.start), threshold)
            costs, slope = costs_of(shares), 6 * weights @ (shares * (1 - shares) ** 2)
            pulls = (costs - np.average(costs, weights=weights)) / slope
            self._pulls = pulls[is_kept]
            self._of_ignored = float((weights * ~is_kept) @ pulls**2 / (weights @ is_kept))

    @cached_property
    def _terms(self) -> tuple[Floats, Floats]:
        return self.score(self.rows.residuals) ** 2, self._loss.weights(self.rows.residuals)

    @cached_property
    def _response(self) -> Floats:
        rows, basis = self.rows, self._basis
        hessian = basis.signed_gram(rows.weights * self._loss.curvature(rows.residuals))
        if not is_positive(hessian):  # as it is at the minimum itself, but may not be in a sample
            bends = self._terms[1]
            ratio = (rows.weights @ self._loss.curvature(rows.residuals)) / (rows.weights @ bends)
            hessian = basis.gram(rows.weights * bends) * ratio
        return solve_positive(hessian, self._to_coef).T

    def root(self, variances: Floats, squares: Floats) -> Floats:
        rows, basis, scores = self.rows, self._basis, self.score(self.rows.residuals)
        curved = rows.residuals * self._loss.curvature(rows.residuals)
        drift = basis.sum(rows.weights * (scores - curved))  # of the gradient, with the scale
        cross = np.outer(basis.sum(variances * scores * self._pulls), drift)
        of_scale = variances @ self._pulls**2 + variances.sum() * self._of_ignored
        gram = basis.gram(variances * squares) + cross + cross.T + of_scale * np.outer(drift, drift)
        sizes, axes = np.linalg.eigh(gram)
        return self._response @ axes * np.sqrt(sizes.clip(min=0))
