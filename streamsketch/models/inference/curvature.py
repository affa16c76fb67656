"""Each row's part in a sandwich: its score, the slope of the loss, and its bend, the curvature.

A quantile's loss has no curvature but at its kink, so there a row's bend is the density of its
error at zero. That is estimated in three steps:

1. Fit the logarithm of the errors' spread as a linear function of the features, and divide each
   residual by its spread. This draws on all rows, and not just the few near the fit. In the
   outer half, the spread may go on growing as a power of the distance from the centre.
2. Apply a kernel to those residuals (Powell, 1991). Leave out the rows that the fit passes
   through, whose residuals are zero by construction and say nothing of the density. Lower the
   result if the residuals' quantiles are further apart than it implies.
3. A row's own kernel value is right under any errors, but noisy. Move it towards the mean of all,
   the more so the fewer rows are like it.

No step depends on the units or origins of the features, so any contrast gets a consistent error.
"""

from dataclasses import dataclass
from statistics import NormalDist

import numpy as np

from streamsketch.kernels.types import Floats
from streamsketch.models.inference.evidence import Basis, Evidence
from streamsketch.models.losses.loss import Loss
from streamsketch.models.losses.smooth import SmoothLoss
from streamsketch.models.losses.tukey import Tukey
from streamsketch.models.solvers.scale import weighted_quantile

_NORMAL = NormalDist()
_NORMAL_IQR = 1.349
# The mean counts for as much as this many rows within the kernel's reach. Coverage in small
# samples changed by a point or two between 1 and 6.
_PRIOR_ROWS = 3.0
# Beyond these multiples of the median distance, a residual says no more about the spread.
_LEAST_DISTANCE, _MOST_DISTANCE = 0.25, 8.0
# A row far from the others gets a spread within these multiples of the usual one. A spread that is
# too small would make its intervals too narrow, so that limit is the tighter.
_LEAST_SPREAD, _MOST_SPREAD = 0.2, 20.0
# Beyond the median distance from the centre, the spread grows by at most this power of it, and
# only if the growth is so many times its own noise.
_MOST_POWER, _CLEARLY = 2.0, 3.0
# The quantiles' spacing counts between these multiples of what the kernel implies. Normal errors
# reach the first by chance. Beyond the second it spans outliers, which the fit never goes near.
_LEAST_SPACING, _MOST_SPACING = 1.1, 2.2


@dataclass(frozen=True)
class Score:
    """The slope of a loss, up to a constant factor. `unit` keeps a power from overflowing."""

    loss: Loss
    unit: float = 1.0

    @classmethod
    def of(cls, loss: Loss, residuals: Floats) -> "Score":
        return cls(loss, np.abs(residuals).max(initial=0) or 1.0 if loss.power > 1 else 1.0)

    @property
    def tau(self) -> float | None:
        """The quantile that the loss fits, or None if it is smooth."""
        return self.loss.quantile

    def __call__(self, residuals: Floats) -> Floats:
        if self.tau is not None:
            return self.tau - 0.5 + np.sign(residuals) / 2
        assert isinstance(self.loss, SmoothLoss)
        return self.loss.slope(residuals / self.unit)

    def masses(self, residuals: Floats) -> Floats:
        """Roughly each row's part in its cluster's curvature.

        At an outer quantile, most of that is in the clusters that have rows beyond the fit.
        """
        if isinstance(self.loss, Tukey):
            return self.loss.weights(residuals)
        if self.tau is None:
            return np.ones(len(residuals))
        return np.maximum(np.abs(self(residuals)), min(self.tau, 1 - self.tau))


def squares_and_bends(score: Score, rows: Evidence, basis: Basis) -> tuple[Floats, Floats]:
    """Estimates of each row's mean squared score, and of its mean bend."""
    residuals, size, tau = rows.residuals, len(basis) + rows.absorbed, score.tau
    if not residuals.any():
        return residuals, np.ones(len(residuals))
    leverages = basis.leverages(rows.variance)
    if tau is None:
        squares = score(residuals) ** 2 * rows.count / (rows.count - size)
        return squares, _steadied(_smooth_bends(score, rows, size), rows, leverages)
    free = free_shares(rows, size)
    shares = free * ~rows.noisy
    spreads = _spreads(rows, basis, shares)
    spreads *= _growth(residuals / spreads, rows, basis, shares)
    densities = free * _densities(residuals / spreads, rows, tau, size)
    spacing = _spacing(residuals / spreads, rows.weights * free, rows, tau)
    multiple = spacing * np.average(densities, weights=rows.weights)
    densities /= np.sqrt(np.clip(multiple, _LEAST_SPACING, _MOST_SPACING) / _LEAST_SPACING)
    # At the kink a score is anywhere between its two slopes.
    squares = np.where(residuals == 0, (tau**3 + (1 - tau) ** 3) / 3, score(residuals) ** 2)
    usual = tau * (1 - tau)  # the mean square wherever the model is right
    squares = _towards(usual, squares, leverages / usual)
    return squares, _steadied(densities, rows, leverages) / spreads


def _towards(prior: Floats | float, values: Floats, odds: Floats) -> Floats:
    return prior + (values - prior) / (1 + odds)


def _steadied(bends: Floats, rows: Evidence, leverages: Floats) -> Floats:
    """Bends moved towards their mean. Noisy rows have a mean of their own."""
    means = np.zeros(len(bends))
    for group in (rows.noisy, ~rows.noisy):
        if group.any():
            means[group] = np.average(bends[group], weights=rows.weights[group])
    # The noise is that of an observation. By `variance`, the few rows drawn far from an exact fit
    # would outweigh the many kept near it, where the bends vary.
    unit = means.max()
    noise = (rows.weights @ ((bends - means) / unit) ** 2) / (rows.weights @ (means / unit) ** 2)
    return _towards(means, bends, _PRIOR_ROWS * noise * leverages)


def free_shares(rows: Evidence, size: float) -> Floats:
    """The share of each row that is not among the `size` observations that the fit passes through.

    Those may be some of a row's copies, but they take with them all the rows that were not drawn.
    """
    zero, shares = rows.residuals == 0, np.ones(len(rows.residuals))
    of_copies = size / max(np.maximum(rows.copies[zero], 1).sum(), size)
    of_rows = size / max(zero.sum(), size)
    shares[zero] -= rows.chance[zero] * of_copies + (1 - rows.chance[zero]) * of_rows
    return shares.clip(min=0)


def _distances(residuals: Floats, weights: Floats) -> Floats | None:
    """Those from the median, as multiples of their own median; None if that is 0."""
    distances = np.abs(residuals - weighted_quantile(residuals, weights, 0.5))
    usual = weighted_quantile(distances, weights, 0.5)
    return distances / usual if usual else None


def _spreads(rows: Evidence, basis: Basis, shares: Floats) -> Floats:
    """The spread of each row's error, relative to the usual one, from these shares of the rows."""
    distances = _distances(rows.residuals, rows.weights)
    if distances is None or not shares.any():
        return np.ones(len(shares))
    logs = np.log(np.clip(distances, _LEAST_DISTANCE, _MOST_DISTANCE))
    logs = shares * (logs - np.average(logs, weights=rows.weights * shares))
    trend = basis.sum(rows.weights * logs)
    noise = np.trace(basis.gram(rows.variance * logs**2))
    if not trend @ trend > noise:
        return np.ones(len(shares))
    trend *= 1 - noise / (trend @ trend)  # as James and Stein (1961) shrink a mean
    return np.exp(basis.times(trend)).clip(_LEAST_SPREAD, _MOST_SPREAD)


def _growth(residuals: Floats, rows: Evidence, basis: Basis, shares: Floats) -> Floats | float:
    """How much wider still the errors of the outer rows are, as where errors are in proportion.

    Far-out rows hold most of the curvature, so too high a density for them makes every error small.
    """
    weights = rows.weights * shares
    radii = np.sqrt(basis.leverages(rows.weights))
    edge = weighted_quantile(radii, rows.weights, 0.5)
    is_near = radii <= edge
    if is_near.all() or not (edge and weights[is_near].any()):
        return 1.0
    if (distances := _distances(residuals, rows.weights)) is None:
        return 1.0
    logs = np.log(np.maximum(distances, _LEAST_DISTANCE))
    logs -= np.average(logs, weights=weights * is_near)
    beyond = np.log(np.maximum(radii / edge, 1))
    terms = shares * beyond * logs
    if not (trend := rows.weights @ terms) > _CLEARLY * np.sqrt(rows.variance @ terms**2):
        return 1.0
    return np.exp(min(trend / (weights @ beyond**2), _MOST_POWER) * beyond)


def _densities(residuals: Floats, rows: Evidence, tau: float, size: float) -> Floats:
    """Epanechnikov's kernel at each residual, corrected for two biases of its mean."""
    width = _bandwidth(residuals, rows, tau, size)
    kernel = 0.75 * np.maximum(1 - (residuals / width) ** 2, 0) / width
    # Errors may end within the kernel's reach, as waiting times do at a low quantile.
    ends = np.minimum(np.array([-residuals.min(), residuals.max()]) / width, 1).clip(min=0)
    covered = 0.75 * (ends - ends**3 / 3).sum()
    # Smoothing lowers a peak and raises a tail. Undo what it would do to a normal density.
    z, steps = _NORMAL.inv_cdf(tau), np.linspace(-1, 1, 41)
    heights = np.exp((z**2 - (z + _normal_width(rows, tau) * steps) ** 2) / 2)
    return kernel / (covered * np.average(heights, weights=1 - steps**2))


def _spacing(residuals: Floats, weights: Floats, rows: Evidence, tau: float) -> float:
    """One over the density, from how far apart the quantiles on both sides of the fit are.

    In a heavy tail, or in a gap between two groups, a kernel finds too high a density and this too
    low a one. So their geometric mean is nearer than either. As with the kernel, the bias that a
    normal density would have is undone.
    """
    steps = _hall_sheather(rows, tau) * np.linspace(-1, 1, 21)
    quantiles = weighted_quantile(residuals, weights, tau + steps)
    normal = [_NORMAL.inv_cdf(share) for share in tau + steps]
    return float(steps @ quantiles / (steps @ normal)) / _NORMAL.pdf(_NORMAL.inv_cdf(tau))


def _smooth_bends(score: Score, rows: Evidence, size: float) -> Floats:
    loss, unit = score.loss, score.unit
    assert isinstance(loss, SmoothLoss)
    residuals = rows.residuals / unit
    half = np.array([0.75 * _bandwidth(residuals, rows, 0.5, size)])
    bends = loss.curvature(residuals)
    if loss.curvature(0 * half) > 2 * loss.slope(half) / half:  # too sharp for the rows to trace
        bends = (loss.slope(residuals + half) - loss.slope(residuals - half)) / (2 * half)
    return np.maximum(bends, 0) / unit


def _hall_sheather(rows: Evidence, tau: float) -> float:
    """The share of the rows on each side of the fit that Hall and Sheather (1988) would use."""
    z = _NORMAL.inv_cdf(tau)
    cube = 1.96**2 * 1.5 * _NORMAL.pdf(z) ** 2 / (2 * z * z + 1) / rows.effective_count
    return min(cube ** (1 / 3), 0.9 * min(tau, 1 - tau))


def _normal_width(rows: Evidence, tau: float) -> float:
    """The stretch of a standard normal distribution that holds both of those shares."""
    share, tail = _hall_sheather(rows, tau), min(tau, 1 - tau)
    return _NORMAL.inv_cdf(tail + share) - _NORMAL.inv_cdf(tail - share)


def _bandwidth(residuals: Floats, rows: Evidence, tau: float, size: float) -> float:
    """Hall and Sheather's rule, widened where it would hold few rows or only ties."""
    low, high = weighted_quantile(residuals, rows.weights, [0.25, 0.75])
    rule = (high - low) / _NORMAL_IQR * _normal_width(rows, tau)
    sizes, share = np.abs(residuals), _hall_sheather(rows, tau) + size / rows.effective_count
    enough = weighted_quantile(sizes, rows.weights, min(share, 0.9))
    return max(rule, enough) or sizes[sizes > 0].min()
