"""Exact L1 and quantile fits, after the preprocessing of Portnoy and Koenker (1997).

After a pass, the kept rows and the gradient of all the rows make a model of the cost. Within the
band's radius the model is the cost itself, so a minimum there is the optimum, by convexity.
A minimum further out is an estimate, which is the centre of the next pass.
"""

import numpy as np

from streamsketch.inputs.arrays import Flags, Floats
from streamsketch.kernels import screening, simplex
from streamsketch.multipass.band import EVERYWHERE, NEAR, RESIDUAL, TIED, TIES, Band
from streamsketch.multipass.geometry import Geometry, column_norms
from streamsketch.multipass.pilot import Pilot
from streamsketch.multipass.reservoir import draws, stream
from streamsketch.multipass.search import Descent
from streamsketch.solvers import Loss, Lp, Orlicz, PinballLoss, Quantile, minimize

# The pull that holds a step back where the cost is flat, as a share of one row's.
_ANCHOR = 1e-9
_BAND, _JITTER = 10, 11


def quantile_of(loss: Loss) -> float | None:
    """The quantile whose pinball loss `loss` is a multiple of, if there is one."""
    inner = loss.G if isinstance(loss, Orlicz) else loss
    return inner.tau if isinstance(inner, PinballLoss) else 0.5 if inner == Lp(1) else None


class QuantileSearch(Descent):
    def __init__(self, loss: Loss, pilot: Pilot, seed: int) -> None:
        self._tau, self._trusted = quantile_of(loss) or 0.5, pilot.trusted
        self._multiple = 1 if isinstance(loss, Quantile) else 2
        super().__init__(loss, pilot, seed)

    def collector(self, size: int) -> Band:
        keys = stream(self._seed, _BAND, self._passes), stream(self._seed, _JITTER)
        mean_weight = self.rows.mean_copies if self._trusted else 1.0
        band = Band(keys, size, self.geometry, self._tau, self._coef, self._shift, mean_weight)
        if self._trusted:
            norms = column_norms(self.geometry.transform.T @ self._columns)
            band.limits[NEAR] = self._expected_radius(norms, size)
            band.expect(EVERYWHERE, norms * self.rows.copies, self.rows.chances)
        return band

    def advance(self, band: Band) -> None:
        rows = band.rows()
        self._trusted = bool(len(rows))
        if not len(rows):  # no feature is ever other than zero, or else the limits were far out
            self.done = self.exact = not len(self.geometry.used)
            self._cost = self._multiple * band.sums[0]
            return
        spanned = self._take(rows)
        if not self._adrift:
            self.done = self.exact = self._step(band) and spanned
            if not self.done and spanned and self._passes > 1:
                self._measure()
        if self._adrift:
            self._restart()

    def _restart(self) -> None:
        super()._restart()
        self._shift = np.zeros(len(self._coef))

    def _step(self, band: Band) -> bool:
        """Move to the minimum of the model, and say whether that is proved to be the optimum."""
        rows, columns, tau = self.rows, self._columns, self._tau
        weights, tied = rows.weights, rows.notes[:, TIED] > 0
        flooded = band.limits[TIES] < np.inf
        pull = band.gradient - columns @ (weights * (tau - (rows.notes[:, RESIDUAL] < 0)))
        residuals = self._residuals(self._coef)
        if flooded:
            residuals[tied] = 0
        step, converged = _minimum(self.geometry, columns, residuals, weights, tau, pull)
        if step is None:
            self._restart()
            return False
        still = (np.abs(step @ columns) <= self._rounding(self._coef)).all()
        if flooded and still:
            step[:] = 0
        moved = residuals - step @ columns
        change = weights @ _change(residuals, moved, step @ columns, tau) - pull @ step
        self._cost = self._multiple * (band.sums[0] + change)
        self._coef = _sum(self._coef, step, self.geometry.units)
        if not flooded and _length(self.geometry, step) < band.limits[NEAR]:
            return converged
        if not (flooded and still):
            tied = np.abs(moved) <= self._rounding(self._coef)
        if weights[tied].sum() < rows.mean_copies * band.capacities[TIES] / 2 and not flooded:
            return False
        pull += columns @ (weights * (tau - (moved < 0)) * ~tied)
        return self._break_ties(band, tied, pull) and flooded and bool(still)

    def _break_ties(self, band: Band, tied: Flags, pull: Floats) -> bool:
        """Move the shift. If it ends within the radius of the ties, their slopes cancel `pull`."""
        columns = self._columns[:, tied]
        jitter = draws(band.jitter, self.rows.positions[tied]) - 0.5 - self._shift @ columns
        weights = self.rows.weights[tied]
        step, converged = _minimum(self.geometry, columns, jitter, weights, self._tau, pull)
        if step is None:
            return False
        self._shift = self._shift + step
        return converged and _length(self.geometry, step) < band.limits[TIES]

    def _residuals(self, coef: Floats) -> Floats:
        residuals = np.empty(len(self.rows))
        simplex.precise_residuals(self._columns, self.rows.values[:, -1].copy(), coef, residuals)
        return residuals

    def _rounding(self, coef: Floats) -> Floats:
        terms = np.abs(coef) @ np.abs(self._columns) + np.abs(self.rows.values[:, -1])
        return screening.TIE * terms

    def _expected_radius(self, norms: Floats, size: int) -> float:
        """A radius that the rows in hand expect to fill the band. Starting there saves work."""
        residuals = np.abs(self.rows.values[:, -1] - self._coef @ self._columns)
        free = np.flatnonzero((residuals > 8 * self._rounding(self._coef)) & (norms > 0))
        distances = residuals[free] / norms[free]
        order = np.argsort(distances)
        counts = np.cumsum(1 / self.rows.chances[free[order]])
        place = max(np.searchsorted(counts, 0.7 * size), 30)
        return float(distances[order[place]]) if place < len(order) else np.inf


def _minimum(
    geometry: Geometry,
    columns: Floats,
    residuals: Floats,
    weights: Floats,
    tau: float,
    pull: Floats,
) -> tuple[Floats | None, bool]:
    """The step that minimises the rows' pinball loss less ``pull @ step``; None if unbounded."""
    used, count = geometry.used, len(residuals)
    step = np.zeros(len(columns))
    if not len(used):
        return step, True
    norms = column_norms(geometry.transform.T @ columns)
    typical = np.median((weights * norms)[norms > 0]) if norms.any() else 1.0
    # The pull is the slope of one row whose residual is too large to change sign.
    wall = 1e3 * (weights @ np.abs(residuals)) or 1.0
    anchors = _ANCHOR * typical * np.linalg.inv(geometry.transform[used])
    design = np.hstack([columns[used], anchors.T, pull[used, None] / tau]).T
    target = np.concatenate([residuals, np.zeros(len(used)), [wall / tau]])
    found = minimize(
        Quantile(tau), design, target, np.pad(weights, (0, len(design) - count), constant_values=1)
    )
    step[used] = found.coef
    if pull @ step > wall / 2:
        return None, False
    return step, found.converged and not found.redundant


def _change(before: Floats, after: Floats, fall: Floats, tau: float) -> Floats:
    """The change of each pinball loss, without the cancellation that a huge residual brings."""
    return -(tau - (before < 0)) * fall + np.abs(after) * ((before < 0) != (after < 0))


def _sum(coef: Floats, step: Floats, units: Floats) -> Floats:
    """Add a step. What is left of a coefficient that it cancels is rounding, and becomes 0."""
    total = coef + step
    return np.where(np.abs(total) * units > 1e-13 * np.abs(step * units).max(initial=0), total, 0)


def _length(geometry: Geometry, step: Floats) -> float:
    return float(np.linalg.norm(geometry.coordinates(step)))
