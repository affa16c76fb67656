"""The MM-estimate of all the rows, from that of the pilot, by Newton passes.

The pilot has found which minimum is meant. Each pass then sums the equations of the S-estimate, of
its scale and of the fit itself, and one step moves all three.
"""

from dataclasses import dataclass, replace

import numpy as np

from streamsketch.kernels.types import Floats
from streamsketch.models import Solution
from streamsketch.models.chance import stream
from streamsketch.models.losses.tukey import Tukey
from streamsketch.models.solution import minimize_sample
from streamsketch.models.solvers.basis import solve_positive
from streamsketch.models.solvers.bisquare import (
    S_THRESHOLD,
    ScaleRule,
    costs_of,
    is_positive,
    shares_of,
    snapped,
)
from streamsketch.models.solvers.design_matrix import DesignMatrix
from streamsketch.models.solvers.outlying import distances, numbers_of
from streamsketch.multipass.pilot import Pilot
from streamsketch.multipass.search import Search
from streamsketch.sampling.batch import Batch
from streamsketch.sampling.lewis import Geometry, lewis_geometry
from streamsketch.sampling.reservoir import Reservoir, Rows, least_rows, picked

_STRANGERS = 40  # the stream of draws
_SETTLED = 1e-5  # a step of so many scales leaves an error of about its square
_CAUTIONS = 0, 0.03, 0.1, 0.3  # how much of the reweighted Hessian to mix into Newton's
_LEAST_CURVATURE = 0.02  # of that of reweighting, in any direction
_MOST_MOVE = 0.5  # in scales, and in the logarithm of the scale
_TILE = 4096  # rows that stay in the cache together


@dataclass
class _Sums:
    """Over the rows, at one fit and threshold. Vectors are in the basis."""

    coef: Floats
    threshold: float
    gradient: Floats
    hessian: Floats
    drift: Floats  # of the gradient with the logarithm of the threshold
    totals: Floats  # the cost, its fall with that logarithm, and the weight that is ignored

    @classmethod
    def at(cls, coef: Floats, threshold: float, rank: int) -> "_Sums":
        return cls(
            coef, threshold, np.zeros(rank), np.zeros((rank, rank)), np.zeros(rank), np.zeros(3)
        )

    def add(self, basis: DesignMatrix, residuals: Floats, weights: Floats) -> None:
        shares = shares_of(residuals, self.threshold)
        rest = 1 - shares
        kept = weights * rest
        slopes = kept * residuals
        self.gradient += basis @ (slopes * rest)
        self.drift += 4 * (basis @ (slopes * shares))
        self.hessian += basis.signed_gram(kept * (1 - 5 * shares))
        self.totals += weights @ costs_of(shares), 6 * kept @ (shares * rest), weights @ (rest == 0)

    def merge(self, other: "_Sums") -> None:
        for name in "gradient", "hessian", "drift", "totals":
            setattr(self, name, getattr(self, name) + getattr(other, name))


class _Equations(Reservoir):
    """The sums at the S-estimate and at the fit, and any rows outside the span of the pilot."""

    def __init__(self, key: np.uint64, geometry: Geometry, sums: list[_Sums], terms: float) -> None:
        super().__init__(key, [least_rows(len(sums[0].coef))])
        self.geometry, self.sums, self._terms = geometry, sums, terms
        self.weight = self.count = self.off_plane = 0.0

    def scores(self, rows: Rows) -> Floats:
        return rows.notes.T * rows.copies

    def add(self, batch: Batch) -> None:
        geometry = self.geometry
        weights = np.ones(len(batch)) if batch.weights is None else batch.weights
        self.weight, self.count = self.weight + weights.sum(), self.count + (weights > 0).sum()
        step = max(_TILE, 20 * len(geometry.transform)) if not geometry.levels else len(batch)
        for top in range(0, len(batch), step):
            values, own = batch.values[top : top + step], weights[top : top + step]
            table = DesignMatrix.of_rows(values, geometry.levels, geometry.intercept)
            design, target = replace(table, dense=table.dense[:-1]), table.dense[-1]
            basis = geometry.change @ design
            for sums in self.sums:
                residuals = snapped(target - sums.coef @ design, target, self._terms)
                sums.add(basis, residuals, own)
                self.off_plane += own @ (residuals != 0) if sums is self.sums[0] else 0
        strangeness = geometry.strangeness(batch)
        found = np.arange(0) if strangeness is None else np.flatnonzero(strangeness)
        notes = np.empty((0, 1)) if strangeness is None else strangeness[found, None]
        self.offer(picked(batch, found, notes))

    def merge(self, other: Reservoir) -> None:
        assert isinstance(other, _Equations)
        for mine, theirs in zip(self.sums, other.sums, strict=True):
            mine.merge(theirs)
        self.weight, self.count = self.weight + other.weight, self.count + other.count
        self.off_plane += other.off_plane
        super().merge(other)


class MMSearch(Search):
    """`are_copies` says whether a weight counts observations."""

    def __init__(self, loss: Tukey, pilot: Pilot, seed: int, are_copies: bool) -> None:
        self._asked, self._pilot, self._seed, self._are_copies = loss, pilot, seed, are_copies
        self._start_from(pilot.rows)

    def _start_from(self, rows: Rows) -> None:
        intercept = self._pilot.intercept
        self.rows, self._columns = rows, rows.design(intercept, self._pilot.levels)
        sample = rows.sample(intercept)
        self._found = minimize_sample(sample, self._asked, None, self._are_copies, self._seed)
        reach = np.maximum(distances(numbers_of(self._columns), rows.weights), 1)
        residuals = rows.target - self._found.coef @ self._columns
        counts = 1 - shares_of(residuals, self._loss.c)  # as a far-out row does near the fit
        bounded = rows.weights / rows.weights.max() * np.maximum(1 / reach**2, counts)
        self._geometry = lewis_geometry(self._columns, bounded, intercept, 2)
        self._basis = self._geometry.change @ self._columns
        self._terms = float(np.median(np.abs(self._found.coef) @ abs(self._columns)))
        self.done = not self._found.converged

    def collector(self, size: int) -> _Equations:
        found, rank, loss = self._found, len(self._geometry.used), self._loss
        sums = [_Sums.at(found.coef, loss.c, rank)]
        if found.start is not None:
            sums.insert(0, _Sums.at(found.start, S_THRESHOLD * (loss.scale or 0), rank))
        return _Equations(stream(self._seed, _STRANGERS), self._geometry, sums, self._terms)

    @property
    def _loss(self) -> Tukey:
        assert isinstance(self._found.loss, Tukey)
        return self._found.loss

    def advance(self, collected: _Equations) -> None:
        strangers = collected.rows()
        strangers = strangers[~np.isin(strangers.positions, self.rows.positions)]
        if len(strangers):
            self._start_from(
                Rows.joined([self.rows, replace(strangers, notes=strangers.notes[:, :0])])
            )
            return
        fit, found, scale = collected.sums[-1], self._found, self._loss.scale or 0.0
        count = max(collected.count, collected.weight * self._are_copies)
        rule, start = ScaleRule(len(self._geometry.used), count), collected.sums[0]
        found = replace(found, ignored=fit.totals[2] / collected.weight)
        if found.start is not None and rule.is_exact_fit(collected.off_plane / collected.weight):
            exact = replace(self._loss, scale=0.0)
            ignored = collected.off_plane / collected.weight
            self._found = replace(found, coef=found.start, loss=exact, cost=0.0, ignored=ignored)
            self.done = self.exact = True
        elif not scale:  # only the pilot lies mostly on one plane, or else that scale was asked for
            self.done = self.exact = found.start is None
            sizes = np.abs(self.rows.target - found.coef @ self._columns)
            nearest = np.quantile(sizes[sizes > 1e-9 * self._terms], 0.01) if not self.done else 0
            self._found = replace(found, loss=replace(self._loss, scale=float(nearest)))
        else:
            self._step(found, scale, start, fit, rule.mean_cost * collected.weight)

    def _step(self, found: Solution, scale: float, start: _Sums, fit: _Sums, goal: float) -> None:
        transform, growth, gain = self._geometry.transform, 0.0, 0.0
        if found.start is not None:
            step, drift, _ = self._newton(start, scale)
            cost, fall, _ = start.totals
            gain = 3 * start.gradient @ step / start.threshold**2 / fall
            growth = float(np.clip((cost - goal) / fall - gain, -_MOST_MOVE, _MOST_MOVE))
            found = replace(found, start=found.start + transform @ (step + growth * drift))
        step, drift, move = self._newton(fit, scale)
        cost, fall, _ = fit.totals
        loss = replace(self._loss, scale=scale * np.exp(growth))
        cost = loss.c**2 / 6 * (cost - fall * growth) - fit.gradient @ step / 2
        coef = found.coef + transform @ (step + growth * drift)
        self._found = replace(found, coef=coef, loss=loss, cost=cost)
        noise = 100 * np.finfo(float).eps * self._terms / scale
        self.done = self.exact = bool(max(move, abs(growth), gain) < _SETTLED + noise)

    def _newton(self, sums: _Sums, scale: float) -> tuple[Floats, Floats, float]:
        """A safe step; how it changes with the logarithm of the scale; and its length in scales."""
        rows, basis = self.rows, self._basis
        kept = 1 - shares_of(rows.target - sums.coef @ self._columns, sums.threshold)
        reweighted = basis.gram(np.sqrt(rows.weights) * kept)
        for caution in *_CAUTIONS, 1:
            hessian = sums.hessian + caution * (reweighted - sums.hessian)
            if caution == 1 or is_positive(hessian - _LEAST_CURVATURE * reweighted):
                step, drift = solve_positive(hessian, np.array([sums.gradient, sums.drift]).T).T
                move = np.abs(step @ basis).max(where=kept > 0, initial=0) / scale
                if move < _MOST_MOVE:
                    break
        return step, drift, float(move)

    def solution(self) -> Solution:
        return self._found
