"""Sandwich estimates of a fit's error (Huber, 1967; Powell, 1991).

A row's score is the slope of the loss at its residual, and its bend is the curvature there. For a
quantile, the bend is a kernel estimate of the density of the residuals at zero.
"""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from streamsketch.kernels.types import Flags, Floats
from streamsketch.models.basis import (
    gram_matrix,
    orthonormal,
    reduced,
    rounding,
    solve_positive,
)
from streamsketch.models.loss import Loss, PinballLoss
from streamsketch.models.sample import Sample
from streamsketch.models.scale import weighted_quantile
from streamsketch.models.smooth import Lp, SmoothLoss
from streamsketch.models.solution import Solution

_FEW_ROWS = 10


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """One entry per column of the design. An error that cannot be estimated is NaN."""

    sampling: Floats
    statistical: Floats
    flagged: Flags


@dataclass(frozen=True, eq=False)
class _Rows:
    residuals: Floats
    weights: Floats
    chance: Floats
    noisy: Flags

    @property
    def sampling(self) -> Floats:
        """The variance of each weight. A noisy row is uncertain even if it was sure to be drawn."""
        return self.weights**2 * np.where(self.noisy, 1, 1 - self.chance)

    @property
    def variance(self) -> Floats:
        """`sampling`, plus the variance of the copies that were seen."""
        return self.sampling + self.weights * self.chance


def unsound(loss: Loss, exact: bool) -> str | None:
    """Why the sandwich estimate does not hold for this loss, if so."""
    if not (isinstance(loss, PinballLoss) or loss.smooth or loss == Lp(1)):
        return f"{loss!r} is not a sum over the rows, which the sandwich estimate needs"
    if loss.growth > 2 and not exact:
        return f"under {loss!r} the error comes from extreme rows that a sample does not show"
    return None


@np.errstate(all="ignore")
def uncertainty(solution: Solution, sample: Sample) -> Uncertainty:
    """The errors of a solution whose loss is not `unsound`."""
    size, used = len(solution.coef), sample.weights > 0
    design, weights = sample.design[used], sample.weights[used]
    residuals = sample.target[used] - design @ solution.coef
    residuals[np.abs(residuals) <= 8 * rounding(solution.coef, design.T)] = 0
    rows = _Rows(
        residuals,
        weights,
        np.ones(len(weights)) if sample.probability is None else sample.probability[used],
        np.zeros(len(weights), bool) if sample.noisy is None else sample.noisy[used],
    )
    fitted = np.setdiff1d(np.arange(size), solution.redundant)
    # A solution from all the data can use a column that is empty or spanned in the sample.
    columns, transform, independent = reduced(design[:, fitted])
    kept = fitted[independent]
    result = Uncertainty(np.full(size, np.nan), np.full(size, np.nan), np.ones(size, bool))
    if 0 < len(kept) < len(weights):
        found = _sandwich(solution.loss, columns, transform[:, independent], rows)
        result.sampling[kept] = found.sampling
        result.statistical[kept] = found.statistical
        result.flagged[kept] = found.flagged
    return result


def _sandwich(loss: Loss, columns: Floats, to_coef: Floats, rows: _Rows) -> Uncertainty:
    weights, variance, copies = rows.weights, rows.variance, rows.weights * rows.chance
    basis, transform = orthonormal(columns, np.sqrt(weights))
    scores, bends = _scores_and_bends(loss, rows, len(columns))
    pooled = np.zeros(len(bends))
    for group in (rows.noisy, ~rows.noisy):
        if group.any():
            pooled[group] = np.average(bends[group], weights=weights[group])
    # How far a unit of each row's score moves each coefficient, squared.
    local, even = (
        (solve_positive(gram_matrix(basis, np.sqrt(bend)), transform @ to_coef).T @ basis) ** 2
        / weights
        for bend in (bends, pooled)
    )
    # Each row's own bend is right under any spread of the errors, but noisy. Lean on the pooled
    # one as far as the two agree to within that noise.
    shares = even / (even @ (weights * pooled))[:, None]
    noise = shares**2 @ (variance * (bends - pooled) ** 2)
    apart = np.log(local @ weights / (even @ weights)) / 2
    trust = np.nan_to_num(np.clip(1 - noise / apart**2, 0, 1))
    count = np.maximum(copies, 1).sum()
    squares = scores**2 * count / (count - len(columns))
    sampling, statistical = (
        np.sqrt((local @ (meat * squares)) ** trust * (even @ (meat * squares)) ** (1 - trust))
        for meat in (rows.sampling, weights)
    )
    # The effective number of rows behind each coefficient. Copies count only in complete data.
    parts = shares * variance
    support = parts.sum(axis=1) ** 2 / (
        parts**2 @ (1 / np.where(rows.chance < 1, 1, np.maximum(copies, 1)))
    )
    if isinstance(loss, PinballLoss):
        support *= 2 * min(loss.tau, 1 - loss.tau)
    mostly_noise = shares @ (weights * pooled * rows.noisy) > 0.5
    return Uncertainty(sampling, statistical, ~(support >= _FEW_ROWS) | mostly_noise)


def _scores_and_bends(loss: Loss, rows: _Rows, size: int) -> tuple[Floats, Floats]:
    residuals = rows.residuals
    if not residuals.any():
        return residuals, np.ones(len(residuals))
    tau = loss.tau if isinstance(loss, PinballLoss) else 0.5
    width = _bandwidth(rows, tau, size)
    if not (isinstance(loss, SmoothLoss) and loss.smooth):
        zero = residuals == 0
        bends = 0.75 * np.maximum(1 - (residuals / width) ** 2, 0) / width
        # The fit passes through `size` drawn rows, but not through the rows that they stand for.
        bends[zero] *= 1 - 0.9 * (1 - rows.chance[zero]) * size / max(zero.sum(), size)
        return np.where(zero, np.sqrt(tau * (1 - tau)), tau - (residuals < 0)), bends
    unit = np.abs(residuals).max() if isinstance(loss, Lp) else 1.0  # lest a power overflow
    residuals, half = residuals / unit, np.array([0.75 * width / unit])
    bends = loss.curvature(residuals)
    if loss.curvature(0 * half) > 2 * loss.slope(half) / half:  # too sharp for the rows to trace
        bends = (loss.slope(residuals + half) - loss.slope(residuals - half)) / (2 * half)
    return loss.slope(residuals), np.maximum(bends, 0) / unit


def _bandwidth(rows: _Rows, tau: float, size: int) -> float:
    """Hall and Sheather's (1988) rule, widened where it would hold few rows or only ties."""
    normal, nearer = NormalDist(), min(tau, 1 - tau)
    z, count = normal.inv_cdf(tau), rows.weights.sum() ** 2 / rows.variance.sum()
    share = min(
        (1.96**2 * 1.5 * normal.pdf(z) ** 2 / (2 * z * z + 1) / count) ** (1 / 3), 0.9 * nearer
    )
    low, high = weighted_quantile(rows.residuals, rows.weights, [0.25, 0.75])
    rule = (high - low) / 1.34 * (normal.inv_cdf(nearer + share) - normal.inv_cdf(nearer - share))
    sizes = np.abs(rows.residuals)
    enough = weighted_quantile(sizes, rows.weights, min(share + size / count, 0.9))
    return max(rule, enough) or sizes[sizes > 0].min()
