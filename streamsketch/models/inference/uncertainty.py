"""Sandwich estimates of a fit's error (Huber, 1967; Powell, 1991).

A covariance is held as a root: a matrix R, with a row for each coefficient, such that the
covariance is ``R @ R.T``. So it is never negative, and the error of a prediction keeps its digits
where a feature is far from zero.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamsketch.kernels.types import Flags, Floats, Ints
from streamsketch.models.inference.clusters import ClusterSums
from streamsketch.models.inference.curvature import Score, squares_and_bends
from streamsketch.models.inference.doubts import doubt_of
from streamsketch.models.inference.evidence import Basis, Evidence
from streamsketch.models.inference.flatness import stretches
from streamsketch.models.losses.loss import Loss
from streamsketch.models.losses.penalties import Penalty
from streamsketch.models.losses.smooth import Lp
from streamsketch.models.sample import Sample
from streamsketch.models.solution import Solution
from streamsketch.models.solvers.basis import solve_positive
from streamsketch.models.solvers.outlying import indicators

# The fewest effective rows, or clusters, behind a coefficient that is not flagged. Each is about
# where 95% intervals fall below 90% for a small group with a spread of its own. An exact quantile
# needs the fewest; a sample needs more, since it may also have missed the rows that matter.
_FEW_ROWS = 10
_FEW_ROWS_FOR_EXACT_QUANTILE = 2.5
_FEW_BEYOND_EXACT_QUANTILE = 0.5  # of those, the rows to be expected on its outer side
_FEW_CLUSTERS = 5


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """One entry per column of the design. An error that cannot be estimated is NaN.

    Attributes:
        sampling: the standard deviation around the optimum of all the data.
        stderr: that and the error of all the data together.
        root: of the covariance that has `stderr`. It is lower triangular, has zeros for a
            redundant column, and is None for a fit that was saved without it.
        clusters: their number, if the errors are clustered.
        draws, seed: those of the bootstrap, if the errors are its.
        joint: a line for each draw or cluster. Its product with another fit's is their covariance.
        doubt: why all the coefficients are flagged, and what to do, if they are.
    """

    sampling: Floats
    stderr: Floats
    root: Floats | None
    flagged: Flags
    clusters: int | None = None
    draws: int | None = None
    seed: int | None = None
    joint: Floats | None = None
    doubt: str | None = None

    @classmethod
    def unknown(cls, flagged: Flags) -> "Uncertainty":
        return cls(np.full(len(flagged), np.nan), np.full(len(flagged), np.nan), None, flagged)

    def taken(self, order: Ints) -> "Uncertainty":
        """The same, with its entries in this order."""
        root = None if self.root is None else self.root[order]
        sampling, stderr, flagged = self.sampling[order], self.stderr[order], self.flagged[order]
        joint = None if self.joint is None else self.joint[:, order]
        return replace(
            self, sampling=sampling, stderr=stderr, root=root, flagged=flagged, joint=joint
        )


def unsound(loss: Loss, penalty: Penalty | None, exact: bool) -> str | None:
    """Why the sandwich estimate does not hold for this objective, if so."""
    if penalty:
        return "a penalty biases the coefficients, so intervals around them would not be valid"
    if getattr(loss, "scale", None) == 0:
        return "it passes exactly through most of the rows, which leaves no scale"
    if not loss.additive:
        return f"{loss!r} is not a sum over the rows, which the sandwich estimate needs"
    if loss.growth > 2 and not exact:
        return f"under {loss!r} the error comes from extreme rows that a sample does not show"
    return None


class Sandwich:
    """The parts of the errors of a solution whose loss is not `unsound`.

    Args:
        are_copies: whether a weight counts observations, or only says how much one matters.
    """

    @np.errstate(all="ignore")
    def __init__(self, solution: Solution, sample: Sample, are_copies: bool = True) -> None:
        used, columns = sample.weights > 0, sample.matrix()
        columns = columns if used.all() else columns.take(np.flatnonzero(used))
        self.rows = Evidence.of(solution.coef, sample, columns, are_copies)
        self._basis = Basis(solution, columns, self.rows.weights)
        self._layout = len(self._basis), int(indicators(columns).sum()), sample.target[used]
        self.score = Score.of(solution.loss, self.rows.residuals)
        self._unexplained = (
            None if sample.unexplained is None else sample.unexplained[sample.weights > 0]
        )
        self._solution, self._to_coef = solution, self._basis.transform[:, self._basis.kept]

    @np.errstate(all="ignore")
    def uncertainty(
        self, exact: bool, sums: ClusterSums | None = None, is_drawn: bool = False
    ) -> Uncertainty:
        """Put the parts together.

        Args:
            exact: whether the solution is the optimum of all the data, of which the sample may
                still be only a part.
            sums: those of the clusters, if the errors are to be clustered.
            is_drawn: whether the flags are for a bootstrap's errors.
        """
        size, kept = len(self._solution.coef), self._basis.kept
        root, errors = np.full((size, size), np.nan), np.full((2, size), np.nan)
        root[list(self._solution.redundant)] = 0
        flagged, joint, doubt = np.ones(size, bool), None, None
        if 0 < len(kept) < len(self.rows.weights) - self.rows.absorbed:
            squares = self._squares if self._unexplained is None else self._unexplained
            sampling = self.root(self.rows.sampling * (not exact), squares)
            flagged[kept] = self._rests_on_little(exact)
            if not exact and self.score.tau is not None:
                sampling, flagged[kept] = self._widened(sampling, flagged[kept])
            statistical, lines = self._statistical(sums)
            if lines is not None:
                joint = np.zeros((len(lines), size))
                joint[:, kept] = lines
            both = np.hstack([sampling, statistical])
            errors[:, kept] = _lengths(sampling), _lengths(both)
            triangle = np.asarray(np.linalg.qr(both.T, mode="r")).T
            root[kept] = 0
            root[np.ix_(kept, kept)] = triangle
            if sums is not None:
                flagged[kept] |= ~(sums.effective >= _FEW_CLUSTERS)
            doubt = doubt_of(
                self.score.loss, self.rows, *self._layout, exact, is_drawn, sums is not None
            )
            flagged |= doubt is not None
        clusters = None if sums is None else len(sums)
        return Uncertainty(errors[0], errors[1], root, flagged, clusters, joint=joint, doubt=doubt)

    def root(self, variances: Floats, squares: Floats) -> Floats:
        """The root of the covariance, from each row's variance of weight and squared score.

        It has a row for each coefficient that can be estimated.
        """
        return self._response @ self._basis.root(variances * squares)

    def response_to(self, gradient: Floats) -> Floats:
        """How far the coefficients move if the gradient, in the design's columns, changes so."""
        moves = np.zeros(len(gradient))
        moves[self._basis.kept] = self._response @ (self._basis.transform @ gradient)
        return moves

    def cluster_sums(self, of_sample: bool) -> ClusterSums:
        """Empty sums, for the rows of the sample itself or else for all the rows of the data."""
        influence = self._basis.transform.T @ self._to_coef
        return ClusterSums(self.score, self._solution.coef, influence, of_sample)

    @cached_property
    def _terms(self) -> tuple[Floats, Floats]:
        return squares_and_bends(self.score, self.rows, self._basis)

    @property
    def _squares(self) -> Floats:
        return self._terms[0]

    @cached_property
    def _response(self) -> Floats:
        """How far the coefficients move for each unit of the gradient, in the basis."""
        hessian = self._basis.gram(self.rows.weights * self._terms[1])
        return solve_positive(hessian, self._to_coef).T

    def _widened(self, root: Floats, flagged: Flags) -> tuple[Floats, Flags]:
        """A root with more error where the cost is flat, and flags also where it never rises."""
        errors = _lengths(root)
        tried = np.flatnonzero(~flagged & (errors > 0) & np.isfinite(errors))
        if not len(tried):
            return root, flagged
        directions = self._response[tried].T
        lengths = errors[tried] / np.einsum("ij,ij->j", directions, self._to_coef[:, tried])
        steps = directions * lengths
        factors = stretches(self.rows, self._basis, steps, errors[tried] * lengths)
        flagged[tried] = np.isinf(factors)
        is_wider = np.isfinite(factors) & (factors > 1)
        more = self._to_coef.T @ steps[:, is_wider] * np.sqrt(factors[is_wider] ** 2 - 1)
        return np.hstack([root, more]), flagged

    def _statistical(self, sums: ClusterSums | None) -> tuple[Floats, Floats | None]:
        """The root of the covariance of the optimum of all the data, and any clusters' parts."""
        rows = self.rows
        if sums is None:
            return self.root(rows.statistical, self._squares), None
        # The usual corrections for small samples, which for least squares give Stata's errors.
        count = float((np.maximum(rows.copies, 1) / rows.chance).sum())
        factor = len(sums) / (len(sums) - 1) * (count - 1) / (count - len(self._basis))
        inverse = None
        if self.score.loss != Lp(2):
            gram = self._basis.gram(rows.weights * self.score.masses(rows.residuals))
            inverse = solve_positive(gram, np.eye(len(gram)))
        root, lines = sums.root(self._basis.transform, inverse)
        if sums.of_sample and rows.sampling.any():
            # A sampled cluster's sum has a variance of its own, which its square includes.
            noise = self._basis.gram(rows.sampling * self.score(rows.residuals) ** 2)
            sizes, axes = np.linalg.eigh(root @ root.T - noise)
            root = axes * np.sqrt(sizes.clip(min=0))
        response = self._response * np.sqrt(factor)
        return response @ root, lines @ response.T

    def _rests_on_little(self, exact: bool) -> Flags:
        """Which coefficients have few effective rows behind them, or mostly noisy ones."""
        rows, (_, bends) = self.rows, self._terms
        # Copies count only in complete data.
        copies = np.where(rows.chance < 1, 1, np.maximum(rows.copies, 1))
        variance, information = rows.variance / rows.variance.sum(), rows.weights * bends
        total, squares, known, noisy = np.zeros((4, len(self._basis)))
        for some, moves in self._basis.images(self._response.T / _lengths(self._response)):
            moves **= 2
            total += variance[some] @ moves
            squares += (variance[some] ** 2 / copies[some]) @ moves**2
            known += information[some] @ moves
            noisy += (information[some] * rows.noisy[some]) @ moves
        return ~(total**2 / squares >= _fewest_rows(self.score.tau, exact)) | (noisy > known / 2)


def _fewest_rows(tau: float | None, exact: bool) -> float:
    if tau is None:
        return _FEW_ROWS
    tail = min(tau, 1 - tau)
    if exact:
        return max(_FEW_ROWS_FOR_EXACT_QUANTILE, _FEW_BEYOND_EXACT_QUANTILE / tail)
    return _FEW_ROWS / (2 * tail)


def _lengths(rows: Floats) -> Floats:
    """The length of each row, although its squares may not fit in a float."""
    units = np.abs(rows).max(axis=1, initial=0)
    return units * np.linalg.norm(rows / np.where(units > 0, units, 1)[:, None], axis=1)
