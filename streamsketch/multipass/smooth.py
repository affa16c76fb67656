"""Exact fits for smooth losses, by Newton passes.

A pass sums the gradient and the Hessian, and keeps the rows that count for most in the Hessian.
The next centre minimises the true loss of those rows plus the second-order model of the others,
so the few rows on which a quadratic model fails do not slow it down. A ridge is a quadratic, and
so joins that model without error.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamsketch.kernels.types import Floats
from streamsketch.models import Loss, SmoothLoss
from streamsketch.models.chance import draws, stream
from streamsketch.models.losses.penalties import Penalty
from streamsketch.models.solvers.design_matrix import DesignMatrix
from streamsketch.models.solvers.levels import rows_with_gram
from streamsketch.models.solvers.newton import Derivatives, newton
from streamsketch.multipass.pilot import Pilot
from streamsketch.multipass.search import Descent
from streamsketch.sampling.batch import Batch
from streamsketch.sampling.lewis import Geometry
from streamsketch.sampling.reservoir import Reservoir, Rows, least_rows, picked

_NEWTON = 20
_SETTLED = 1e-6  # the gradient that may be left, as a share of the terms that cancel in it
_LEAST_CURVATURE = 1e-12  # of the model in any direction, as a share of the greatest usual one


@dataclass(frozen=True)
class Curve:
    """``value(residual / unit)`` of a smooth loss. Curvature is taken no nearer 0 than `blur`."""

    loss: SmoothLoss
    unit: float
    blur: float

    def terms(self, residuals: Floats) -> tuple[Floats, Floats, Floats]:
        """Each row's slope and curvature, and its slope per unit of residual."""
        scaled = residuals / self.unit
        sizes = np.maximum(np.abs(scaled), self.blur / self.unit)
        return self.loss.slope(scaled), self.loss.curvature(sizes), self.loss.slope(sizes) / sizes


class Expansion(Reservoir):
    """The sums of a Newton pass, in the basis of `geometry`."""

    def __init__(
        self, key: np.uint64, size: int, geometry: Geometry, curve: Curve, coef: Floats
    ) -> None:
        least, rank = least_rows(len(coef)), len(geometry.used)
        super().__init__(key, [size, 2 * least, 2 * least, least])
        self.geometry, self.curve, self.coef = geometry, curve, coef
        self.gradient, self.hessian = np.zeros(rank), np.zeros((rank, rank))
        # The loss, its derivative in the scale of the residuals, and the gradient's squared terms.
        self.sums = np.zeros(3)

    def scores(self, rows: Rows) -> Floats:
        return rows.notes.T

    def add(self, batch: Batch) -> None:
        self.prepare(batch)()

    def prepare(self, batch: Batch) -> Callable[[], None]:
        found = [*map(self._sums_and_rows, batch.parts())]

        def add() -> None:
            for sums, rows in found:
                for total, part in zip((self.gradient, self.hessian, self.sums), sums, strict=True):
                    total += part
                self.offer(rows)

        return add

    def _sums_and_rows(self, batch: Batch) -> tuple[tuple[Any, ...], Rows]:
        sums, scores = self._sums_of(batch)
        keys = draws(self.key, batch.start + np.arange(len(batch))) / scores
        found = np.flatnonzero((keys < self.limits[:, None]).any(axis=0))
        return sums, picked(batch, found, scores.T[found])

    def _sums_of(self, batch: Batch) -> tuple[tuple[Any, ...], Floats]:
        """A batch's parts of the gradient, Hessian and `sums`, and its scores in each lane."""
        geometry = self.geometry
        table = DesignMatrix.of_rows(batch.values, geometry.levels, geometry.intercept)
        design, target = replace(table, dense=table.dense[:-1]), table.dense[-1]
        basis, residuals = geometry.change @ design, target - self.coef @ design
        weights = np.ones(len(batch)) if batch.weights is None else batch.weights
        if not weights.all():
            residuals[weights == 0] = 0
        slopes, curvatures, secants = self.curve.terms(residuals)
        slopes, norms, scaled = slopes * weights, basis.norms(), residuals / self.curve.unit
        gradient, hessian = basis @ slopes, basis.gram(np.sqrt(weights * curvatures))
        terms = slopes * norms
        sums = weights @ self.curve.loss.value(scaled), slopes @ scaled, terms @ terms
        strangeness = geometry.strangeness(batch)
        strangeness = np.zeros(len(batch)) if strangeness is None else strangeness
        # The third lane is for the errors, which under `Lp` a few large residuals can decide.
        spreads = (secants * scaled * norms) ** 2
        scores = weights * np.array([secants * norms**2, norms, spreads, strangeness])
        return (gradient, hessian, sums), scores

    def merge(self, other: Reservoir) -> None:
        assert isinstance(other, Expansion)
        self.gradient += other.gradient
        self.hessian += other.hessian
        self.sums += other.sums
        super().merge(other)


class NewtonSearch(Descent):
    """Newton passes, damped in the manner of Levenberg and Marquardt after a step that fails."""

    def __init__(self, loss: Loss, penalty: Penalty | None, pilot: Pilot, seed: int) -> None:
        # A norm is the unit in which the rows' losses add up to 1.
        self._normed = loss.power > 1 or loss.summed is not loss
        super().__init__(loss, penalty, pilot, seed, min(loss.growth, 2))

    def _restart(self) -> None:
        super()._restart()
        sizes = np.abs(self.rows.target - self._coef @ self._columns)
        typical = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
        inner = self.loss.summed
        assert isinstance(inner, SmoothLoss)
        unit = self._cost if self._normed and self._cost > 0 else 1.0
        self._curve = Curve(inner, unit, 1e-6 * typical)
        self._damping = 1e-3
        self._last: tuple[Expansion, Rows, float] | None = None

    def collector(self, size: int) -> Expansion:
        key = stream(self._seed, _NEWTON, self._passes)
        size = min(size, 5 * least_rows(len(self._coef)))
        return Expansion(key, size, self.geometry, self._curve, self._coef)

    def advance(self, found: Expansion) -> None:
        cost = self._cost_of(found, found.sums[0])
        if self._last is not None and self._overshot(found, cost):
            found, rows, cost = self._last
            self._damping = max(30 * self._damping, 0.03)
        else:
            rows = found.rows()
            self._damping /= 30
        spanned = self._take(rows, rows.notes[:, -1])
        if not (spanned and self._well_measured() and np.isfinite(found.hessian).all()):
            self._measure()
            self._restart()
            return
        self._last, self._cost = (found, rows, cost), cost
        self.done = self.exact = self._step(found)
        if self.exact:
            self._cost = self._cost_of(found, self._total_after_step(found))
        else:  # near the optimum, a step hardly changes the sum of the loss and the penalty
            self._cost += self._charge(found.coef) - self._charge(self._coef)
        if self._normed and cost:
            # The best fit under a power does not depend on the unit.
            drift = max(abs(each / found.curve.unit - 1) for each in (cost, self._cost))
            steady = found.curve.loss.power > 1 or drift < _SETTLED
            self.done = self.exact = self.exact and bool(steady)
            self._curve = replace(found.curve, unit=cost)

    def _cost_of(self, found: Expansion, total: float) -> float:
        """The cost, if the rows' losses in the unit of a pass add up to `total`."""
        at_centre, growth, _ = found.sums
        if self._normed and at_centre:
            return float(found.curve.unit * total ** (at_centre / growth))
        return float(total)

    def _total_after_step(self, found: Expansion) -> float:
        """The sum of the rows' losses: true for the rows in hand, and to second order for the rest.

        A last step can be long, if the pass has kept nearly all the rows.
        """
        curve, copies, step = found.curve, self.rows.copies, self._coef - found.coef
        residuals = self.rows.target - found.coef @ self._columns
        slopes, curvatures, _ = curve.terms(residuals)
        scaled, moves = residuals / curve.unit, step @ self._columns / curve.unit
        quadratic = curve.loss.value(scaled) - slopes * moves + curvatures * moves**2 / 2
        in_hand = copies @ (curve.loss.value(scaled - moves) - quadratic)
        along = self.geometry.coordinates(step) / curve.unit
        change = along @ found.hessian @ along / 2 - found.gradient @ along
        return max(float(found.sums[0] + change + in_hand), 0.0)

    def _well_measured(self) -> bool:
        """Whether the basis suits the rows. In one that does not, a gradient can look too small."""
        columns, _, weights = self._in_hand()
        basis = self.geometry.change @ columns
        norms = basis.norms()
        scales = weights * np.where(norms > 0, norms, 1) ** (self._p - 2)
        values = np.linalg.eigvalsh(basis.gram(np.sqrt(scales)))
        return not len(values) or bool(values[-1] < 100 * values[0])

    def _overshot(self, found: Expansion, cost: float) -> bool:
        """Whether the last step went uphill. The slopes decide where outliers swamp the cost."""
        assert self._last is not None
        before, _, old_cost = self._last
        step = self.geometry.coordinates(found.coef - before.coef)
        if not np.isfinite(cost):
            return True
        cost, old_cost = cost + self._charge(found.coef), old_cost + self._charge(before.coef)
        descent, old_descent = (self._with_ridge(each)[0] @ step for each in (found, before))
        if abs(cost - old_cost) > 1e-12 * old_cost:
            return bool(cost > old_cost and descent < 0)
        return bool(-descent > 2 * abs(old_descent))

    def _with_ridge(self, found: Expansion) -> tuple[Floats, Floats]:
        """The gradient and the Hessian of a pass, with those of any penalty."""
        if self._penalty is None:
            return found.gradient, found.hessian
        curvature, loss = 2 * self._penalty.a, found.curve.loss
        if loss.power > 1:  # the pass sums powers, which rise this much faster than the norm
            curvature *= loss.power * found.sums[0] ** (1 - 1 / loss.power)
        axes = found.geometry.change.take(np.arange(len(found.coef))[self._features])
        return (
            found.gradient - curvature * (axes @ found.coef[self._features]),
            found.hessian + curvature * found.curve.unit * axes.gram(np.ones(axes.shape[1])),
        )

    def _step(self, found: Expansion) -> bool:
        """Move from the centre of a pass, and say whether the gradient vanishes there."""
        curve, rows, self._coef = found.curve, self.rows, found.coef
        residuals = rows.target - self._coef @ self._columns
        rounding = np.finfo(float).eps * (np.abs(self._coef) @ abs(self._columns))
        basis = self.geometry.change @ self._columns
        slopes, curvatures, secants = curve.terms(residuals)
        # What the rounding of the residuals alone can put into the gradient.
        noise = 4 * (rows.weights * secants * rounding) @ basis.norms() / curve.unit
        gradient, hessian = self._with_ridge(found)
        if np.linalg.norm(gradient) <= max(_SETTLED * np.sqrt(found.sums[2]), noise):
            return True
        pull = gradient - basis @ (rows.copies * slopes)
        hessian = hessian - basis.gram(np.sqrt(rows.copies * curvatures))
        # An estimate of a bound on how fast the gradient of the other rows can change.
        bound = basis.gram(np.sqrt((rows.weights - rows.copies) * secants))
        bound *= max(curve.loss.growth - 1, 1)
        usual = basis.gram(np.sqrt(rows.weights * np.minimum(secants, np.median(secants))))
        model = hessian + self._damping * bound
        more = rows_with_gram(model, basis.levels, _LEAST_CURVATURE * usual.max())
        step, converged = _minimum(
            curve.loss, basis, residuals / curve.unit, rows.copies, more, pull
        )
        self._coef = self._coef + self.geometry.transform @ step * curve.unit
        left = np.linalg.norm(bound @ step) * max(self._damping, 1)
        return converged and bool(left <= _SETTLED * np.sqrt(found.sums[2]))


def _minimum(
    loss: SmoothLoss,
    basis: DesignMatrix,
    residuals: Floats,
    weights: Floats,
    more: DesignMatrix,
    pull: Floats,
) -> tuple[Floats, bool]:
    """Minimise the rows' loss plus half the squared predictions of `more`, less ``pull @ step``."""
    count = len(residuals)

    def derivatives(sizes: Floats, _weights: Floats, _blur: float) -> Derivatives:
        slopes, curvatures = sizes.copy(), np.ones(len(sizes))
        slopes[:count], curvatures[:count] = (
            loss.slope(sizes[:count]),
            loss.curvature(sizes[:count]),
        )
        return Derivatives(slopes, curvatures)

    columns, weights = DesignMatrix.joined([basis, more]), np.append(weights, np.ones(len(more)))
    try:
        target = np.append(residuals, more.inverse() @ pull)
        step, converged = newton(derivatives, columns, target, weights, np.zeros(len(basis)))
    except np.linalg.LinAlgError:
        return np.zeros(len(basis)), False
    return (step, converged) if np.isfinite(step).all() else (np.zeros(len(basis)), False)
