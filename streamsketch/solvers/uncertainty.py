"""Sandwich estimates of a fit's error (Huber, 1967; Powell, 1991; Binder, 1983)."""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from streamsketch.inputs.arrays import Flags, Floats
from streamsketch.solvers.basis import (
    EPSILON,
    gram_matrix,
    independent_columns,
    orthonormal,
    solve_positive,
    typical_sizes,
)
from streamsketch.solvers.loss import Loss, PinballLoss
from streamsketch.solvers.sample import Sample
from streamsketch.solvers.scale import weighted_quantile
from streamsketch.solvers.smooth import Lp, SmoothLoss
from streamsketch.solvers.solution import Solution

_FEW_ROWS = 8


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """One entry per column of the design. An error that cannot be estimated is NaN."""

    sampling: Floats
    statistical: Floats
    flagged: Flags


def unsound(loss: Loss, exact: bool) -> str | None:
    """Why the sandwich estimate does not hold for this loss, if so."""
    if not (isinstance(loss, PinballLoss) or loss.smooth or loss == Lp(1)):
        return f"{loss!r} is not a sum over the rows, which the sandwich estimate needs"
    if loss.growth > 2 and not exact:
        return f"under {loss!r} the error comes from extreme rows that a sample does not show"
    return None


def uncertainty(solution: Solution, sample: Sample) -> Uncertainty:
    """The errors of a solution whose loss is not `unsound`."""
    size, used = len(solution.coef), sample.weights > 0
    result = Uncertainty(np.full(size, np.nan), np.full(size, np.nan), np.ones(size, bool))
    columns, weights = sample.design[used].T.copy(), sample.weights[used]
    chance = np.ones(len(weights)) if sample.probability is None else sample.probability[used]
    noisy = np.zeros(len(weights), bool) if sample.noisy is None else sample.noisy[used]
    residuals = sample.target[used] - solution.coef @ columns
    residuals[np.abs(residuals) <= 8 * EPSILON * (np.abs(solution.coef) @ np.abs(columns))] = 0

    units = typical_sizes(columns)
    columns /= units[:, None]
    fitted = np.setdiff1d(np.arange(size), solution.redundant)
    # A solution from all the data can use a column that is empty or spanned in the sample.
    kept = fitted[independent_columns(columns[fitted])]
    # A drawn row's copies come and go together; a noisy row is uncertain even if surely drawn.
    sampling = weights**2 * np.where(noisy, 1, 1 - chance)
    variance = sampling + weights * chance
    rows = weights.sum() ** 2 / variance.sum()
    if not len(kept) or (weights * chance).sum() <= len(kept):
        return result

    with np.errstate(all="ignore"):
        basis, transform = orthonormal(columns[kept], np.sqrt(weights))
        scores, bends, share = _scores(solution.loss, residuals, weights, rows, len(kept))
        pooled = np.zeros(len(bends))
        for group in (noisy, ~noisy):
            if group.any():
                pooled[group] = np.average(bends[group], weights=weights[group])
        # How far a unit of each row's score moves each coefficient, squared.
        local, even = (
            (solve_positive(gram_matrix(basis, np.sqrt(bend)), transform).T @ basis) ** 2 / weights
            for bend in (bends, pooled)
        )
        # Each row's own bend is right under any spread of the errors, but noisy. Lean on the
        # pooled one as far as the two agree to within that noise.
        reach = even * weights
        noise = (
            (even * reach) @ (variance / weights * (bends - pooled) ** 2) / (reach @ pooled) ** 2
        )
        apart = np.log(local @ weights / (even @ weights)) / 2
        trust = np.clip(1 - SHRINK * noise / apart**2, 0, 1)
        trust[~np.isfinite(trust)] = 0
        copies = (weights * chance).sum()
        for errors, meat in ((result.sampling, sampling), (result.statistical, weights)):
            squares = meat * scores**2 * copies / (copies - len(kept))
            blend = (local @ squares) ** trust * (even @ squares) ** (1 - trust)
            errors[kept] = np.sqrt(blend) / units[kept]
        support = (
            share
            * (even @ variance) ** 2
            / (even**2 @ (variance**2 / np.where(chance < 1, 1, np.maximum(weights, 1))))
        )
        from_noise = reach @ (pooled * noisy) / (reach @ pooled)
        result.flagged[kept] = ~(support >= _FEW_ROWS) | (from_noise > 0.5)
    DEBUG[:] = support, trust
    return result


SHRINK = 1
DEBUG = []


def _scores(
    loss: Loss, residuals: Floats, weights: Floats, rows: float, columns: int
) -> tuple[Floats, Floats, float]:
    """Each row's slope and curvature of the loss, and the share of rows that inform the fit."""
    if not residuals.any():
        return residuals, np.ones(len(residuals)), 1.0
    tau = loss.tau if isinstance(loss, PinballLoss) else 0.5
    width = _bandwidth(residuals, weights, tau, rows, columns)
    scaled = residuals / width
    if not (isinstance(loss, SmoothLoss) and loss.smooth):
        scores = np.where(residuals == 0, np.sqrt(tau * (1 - tau)), tau - (residuals < 0))
        return scores, 0.75 * np.maximum(1 - scaled**2, 0) / width, 2 * min(tau, 1 - tau)
    if isinstance(loss, Lp):  # homogeneous, so any unit will do, and this one cannot overflow
        unit = np.abs(residuals).max()
        residuals, width = residuals / unit, width / unit
    else:
        unit = 1.0
    scores, bends = loss.slope(residuals), loss.curvature(residuals)
    half = np.array([0.75 * width])  # as much smoothing as the kernel above
    if loss.curvature(0 * half) > 2 * loss.slope(half) / half:  # too sharp for the rows to trace
        bends = (loss.slope(residuals + half) - loss.slope(residuals - half)) / (2 * half)
    return scores, np.maximum(bends, 0) / unit, 1.0


def _bandwidth(residuals: Floats, weights: Floats, tau: float, rows: float, columns: int) -> float:
    """Hall and Sheather's (1988) rule, widened where it would hold few rows or only ties."""
    normal = NormalDist()
    z = normal.inv_cdf(tau)
    share = (1.96**2 * 1.5 * normal.pdf(z) ** 2 / (2 * z * z + 1) / rows) ** (1 / 3)
    nearer = min(tau, 1 - tau)
    share = min(share, 0.9 * nearer)
    low, high = weighted_quantile(residuals, weights, [0.25, 0.75])
    rule = (high - low) / 1.34 * (normal.inv_cdf(nearer + share) - normal.inv_cdf(nearer - share))
    sizes = np.abs(residuals)
    enough = weighted_quantile(sizes, weights, min(share + columns / rows, 0.9))
    return max(rule, enough) or sizes[sizes > 0].min()
