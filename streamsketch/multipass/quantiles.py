"""Exact L1 and quantile fits, after the preprocessing of Portnoy and Koenker (1997).

Each pass is centred on the current fit, and keeps a `Band`. Its rows, with the gradient of all the
rows, make a model of the cost, and the fit moves to the model's minimum. Then one of three holds:

1. The band has all the ties, and the step is shorter than its radius. No row outside the band has
   changed sides, so the model was the cost itself, and by convexity the fit is the optimum.
2. The band has all the ties, but the step is longer. The fit is an estimate, and the centre of the
   next pass. If many rows are tied there, that pass also gets a shift, as in the third case.
3. The band had no room for all the ties. Then only a step of zero can be proved. The same problem
   is solved once more among the ties, with their jitter as residuals, which moves the shift. If
   that move is shorter than the ties' radius, the slopes of all the rows balance, and the centre
   is the optimum.

A lasso adds its own rows to the model, and the same proofs hold.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from streamsketch.kernels.types import Flags, Floats
from streamsketch.models import Loss, Solution
from streamsketch.models.chance import draws, stream
from streamsketch.models.losses.loss import pinball_multiple
from streamsketch.models.losses.penalties import Penalty
from streamsketch.models.solvers.design_matrix import DesignMatrix
from streamsketch.multipass.pilot import Pilot
from streamsketch.multipass.search import Descent
from streamsketch.sampling.band import (
    EVERYWHERE,
    NEAR,
    NORM,
    RESIDUAL,
    STRANGENESS,
    TIE,
    TIED,
    TIES,
    Band,
)
from streamsketch.sampling.reservoir import least_rows
from streamsketch.sampling.surrogate import Surrogate

_BAND, _JITTER = 10, 11  # the streams of draws
_TAIL = 1 / 12  # the chance of a row just beyond the radius
_THRIFT = 6  # where passes are cheap, one that cannot be the last keeps this many times fewer rows
_SAFE = 3.5  # times the rows in doubt, with which a band all but surely makes its pass the last
_WITHIN_RADIUS = 0.75  # about the share of a band that is inside its radius, given that tail
_LEAST_EVIDENCE = 30  # the rows in hand that must be inside a radius that is guessed from them
_CLEAR_OF_TIES = 8  # times its rounding, from which a residual tells how far its row is
_MANY_TIES = 1 / 8  # the share of their lane at which the next pass may have too many
_LEWIS_SLACK = 0.5  # the share of the rank by which the norms' sum may miss it
_USUAL_PASSES = 2
_STRETCHES = 5  # in a row, after which the basis is measured anew
_DAMPINGS = 0.5, 0.1  # the shares of the gradient to try, if the rows in hand cannot balance it
_ROOM = 4  # the next radius should be this many times the last step
_RISE = 1e-9  # the share of the cost that a step to a minimum may seem to add
_CANCELLED = 1e-13  # the share of a step that rounding can leave of a coefficient that it cancels


class _Centre(NamedTuple):
    objective: float  # the cost, and any penalty
    cost: float
    coef: Floats


class Budget(NamedTuple):
    """How far a search may stay below the rows that a pass is allowed to keep.

    Attributes:
        cheap: whether passes cost little, so that one that cannot be the last keeps few rows.
        least: the rows that the errors need from the last pass; None if the caller has set the
            rows or the passes, and so wants the most from each.
    """

    cheap: bool
    least: int | None = None


class QuantileSearch(Descent):
    """A `guess` is a start, with the variance of a row's slope between it and the optimum."""

    keeps_band = True
    band: Band | None = None  # of the last pass

    def __init__(
        self,
        loss: Loss,
        penalty: Penalty | None,
        pilot: Pilot,
        seed: int,
        budget: Budget,
        guess: tuple[Floats, float] | None = None,
    ) -> None:
        self._budget, self._multiple = budget, pinball_multiple(loss)
        self._tau, self._trusted = loss.summed.quantile or 0.5, pilot.trusted
        self._centres: list[_Centre] = []
        self._shift, self._is_guessed = np.zeros(len(pilot.design)), guess is not None
        super().__init__(loss, penalty, pilot, seed, start=guess[0] if guess else None)
        chances = self.rows.chances
        variances = guess[1] * chances if guess else self._tau * (1 - self._tau) * (1 - chances)
        self._doubt = self._rows_in_doubt(self._norms(self._columns), variances)

    def collector(self, size: int) -> Band:
        """A band around the fit. The rows in hand tell at what limits its lanes should start."""
        keys = stream(self._seed, _BAND, self._passes), stream(self._seed, _JITTER)
        state = self.geometry, self._tau, self._coef, self._shift
        if not self._trusted:
            return Band(keys, size, *state, _TAIL)
        rows, norms = self.rows, self._norms(self._columns)
        residuals = np.abs(rows.target - self._coef @ self._columns)
        free = np.flatnonzero(
            (residuals > _CLEAR_OF_TIES * self._rounding()[: len(rows)]) & (norms > 0)
        )
        distances, chances = residuals[free] / norms[free], rows.chances[free]
        copies, (size, may_be_last) = rows.mean_copies, self._size(size)
        if not may_be_last:
            # This pass can only improve the estimate, which a long tail does with the fewest rows.
            band = Band(keys, size, *state, 1 / copies)
            band.expect(NEAR, rows.copies[free] / copies / distances, chances)
        else:
            band, order = Band(keys, size, *state, _TAIL / copies), np.argsort(distances)
            filling = np.searchsorted(np.cumsum(1 / chances[order]), _WITHIN_RADIUS * size)
            place = max(int(filling), _LEAST_EVIDENCE)
            if place < len(order):  # starting at the radius that should fill the band saves work
                band.limits[NEAR] = distances[order[place]]
        band.expect(EVERYWHERE, norms * rows.copies, rows.chances)
        return band

    def _size(self, most: int) -> tuple[int, bool]:
        """How many rows the next pass should keep, and whether it may be the last."""
        (cheap, least), width = self._budget, len(self._coef)
        least = None if self.geometry.levels else least  # the doubt says little of a rare level
        if not self._passes and self._doubt > most:
            if cheap:
                most //= _THRIFT
            elif least:  # twice what would make the rows of this pass and the next fewest
                most = int(min(most, 2 * (_SAFE / 2 * self._doubt * width) ** (2 / 3)))
            return max(most, 2 * least_rows(width)), False
        if least and (self._passes or self._is_guessed) and _SAFE * self._doubt < most:
            return min(max(int(_SAFE * self._doubt), least), most), True
        return most, True

    def _rows_in_doubt(self, norms: Floats, variances: Floats) -> float:
        """How many rows are within the fit's typical error, if the slopes in hand vary so much.

        In a Lewis basis, their share of the rows is twice the standard error of the gradient.
        """
        variance = (self.rows.weights * norms) ** 2 @ variances
        return float(2 * np.sqrt(variance) * (1 / self.rows.chances).sum())

    def advance(self, band: Band) -> None:
        """Take a step. It proves nothing if the pass found rows outside the span of its basis."""
        rows, had_limits, self._doubt = band.rows(), self._trusted, np.inf
        self._trusted, self.band = bool(len(rows)), band
        if not len(rows):  # no feature is ever other than zero, or else the limits were far out
            self.done = self.exact = not (had_limits and len(self.geometry.used))
            self._coef = np.zeros(len(self._coef)) if self.done else self._coef
            self._cost = self._multiple * band.cost
            return
        spanned = self._take(rows, rows.notes[:, STRANGENESS])
        self._note_centre(band, spanned)
        if not spanned:
            rows.notes[:, NORM] = self._norms(self._columns)
        if not self._adrift:
            self.done = self.exact = self._step(band) and spanned
            if not self.done and spanned:
                self._adapt_basis(self._coef - band.coef, band.limits[NEAR])
        if self._adrift:
            self._restart()

    def _note_centre(self, band: Band, spanned: bool) -> None:
        """Remember the cost that a pass has measured. Other columns make earlier fits useless."""
        cost = self._multiple * band.cost
        centre = _Centre(cost + self._charge(band.coef), cost, band.coef)
        self._centres = [*self._centres, centre] if spanned else []

    def solution(self) -> Solution:
        """The last step's fit; or the best that was measured, if the search has lost its way."""
        found = super().solution()
        best = min(self._centres, key=lambda centre: centre.objective, default=None)
        if self.exact or best is None or best.objective == self._centres[-1].objective:
            return found
        return replace(found, coef=best.coef, cost=best.cost)

    def _adapt_basis(self, step: Floats, radius: float) -> None:
        """Choose the basis of the next pass, after one that proved nothing.

        Two passes are usual. If a model with levels needs more, a few of them are to blame, whose
        rows near the fit are sparse. Stretching the basis spends more of the band on those.
        """
        extra = self._passes - _USUAL_PASSES
        if self.geometry.levels and extra >= 0 and extra % (_STRETCHES + 1) < _STRETCHES:
            self.geometry = self.geometry.stretched(step, radius / _ROOM)
            return
        total = self.rows.weights @ self.rows.notes[:, NORM] + self._norms(self._held).sum()
        miss = abs(total / max(len(self.geometry.used), 1) - 1)  # Lewis weights add up to the rank
        if extra > 0 or not miss < _LEWIS_SLACK:
            self._measure()

    def _restart(self) -> None:
        super()._restart()
        self._shift = np.zeros(len(self._coef))

    def _step(self, band: Band) -> bool:
        """Move to the minimum of the model, and say whether that is proved to be the optimum."""
        has_all_ties = band.limits[TIES] == np.inf
        model, ties = self._model(band, has_all_ties)
        step, is_minimum = self._minimum(model)
        if step is None:
            self._restart()
            return False
        coef = _sum(self._coef, step)
        if self._penalty is not None:
            coef = self._penalty.tidied(coef, self._axes, self._columns, self.rows.target)
            step = coef - self._coef
        if not has_all_ties and (np.abs(step @ model.columns) <= self._rounding()).all():
            self._cost = self._multiple * band.cost
            return self._move_shift(band, model, model.residuals, ties)  # the third case
        rise = model.change(step)
        if rise > _RISE * band.cost + model.weights @ self._rounding():
            is_minimum = False  # rounding has misled the solver
        change = self._multiple * rise + self._charge(self._coef) - self._charge(coef)
        self._coef, self._cost = coef, self._multiple * band.cost + change
        if has_all_ties and self.geometry.length(step) < band.limits[NEAR]:
            return is_minimum  # the first case
        residuals = model.residuals - step @ model.columns
        ties = np.abs(residuals) <= self._rounding()
        expected_ties = (1 / self.rows.chances) @ ties[: len(self.rows)]
        if not has_all_ties or expected_ties >= _MANY_TIES * band.capacities[TIES]:
            self._move_shift(band, model, residuals, ties)
        elif is_minimum and self._passes <= 1:  # a search that needs more gets all the room
            crossed = ((residuals < 0) != (model.residuals < 0))[: len(self.rows)]
            variances = crossed * (1 - self.rows.chances)
            self._doubt = self._rows_in_doubt(self.rows.notes[:, NORM], variances)
        return False

    def _minimum(self, model: Surrogate) -> tuple[Floats | None, bool]:
        """The model's minimum; or a shorter step, where a restart would set back many levels."""
        step, is_minimum = model.minimum()
        for share in _DAMPINGS if self.geometry.levels else ():
            if step is None:
                step = model.damped(share).minimum()[0]
        return step, is_minimum

    def _model(self, band: Band, has_all_ties: bool) -> tuple[Surrogate, Flags]:
        """The model of the cost around the centre of a pass, and which of its rows are ties.

        The band's gradient has the slopes of the residuals as the pass saw them: rounded, and for
        ties those of the jitter. The model has precise residuals, and a gradient to match. If the
        ties are only a sample, they count as exactly zero, as the pass took all the others to be.
        """
        columns, target, weights = self._in_hand()
        residuals = columns.precise_residuals(target, self._coef)
        notes, held = self.rows.notes, residuals[len(self.rows) :]
        as_seen = Surrogate(
            self.geometry,
            self._tau,
            columns,
            np.append(notes[:, RESIDUAL], held),
            weights,
            np.append(notes[:, NORM], self._norms(self._held)),
            band.gradient + self._held @ (self._tau - (held < 0)),
        )
        ties = np.append(notes[:, TIED] > 0, held == 0)
        if not has_all_ties:
            residuals[ties] = 0
        return replace(as_seen, residuals=residuals, gradient=as_seen.gradient_at(residuals)), ties

    def _move_shift(self, band: Band, model: Surrogate, residuals: Floats, ties: Flags) -> bool:
        """Solve among the ties, and say whether the shift has moved by less than their radius.

        If it has, the slopes that the jitter gives them add up to a subgradient of zero.
        """
        jitter = np.zeros(len(ties))  # a penalty's rows are all held, and need none
        jitter[: len(self.rows)] = draws(band.jitter, self.rows.positions) - 0.5
        columns, residuals = (
            DesignMatrix.of(model.columns).take(np.flatnonzero(ties)),
            residuals.copy(),
        )
        residuals[ties] = jitter[ties] - self._shift @ columns
        rows = columns, residuals[ties], model.weights[ties], model.norms[ties]
        gradient = model.gradient_at(residuals)
        step, is_minimum = Surrogate(self.geometry, self._tau, *rows, gradient).minimum()
        if step is None:
            return False
        self._shift = self._shift + step
        return is_minimum and self.geometry.length(step) < band.limits[TIES]

    def _norms(self, columns: DesignMatrix) -> Floats:
        return (self.geometry.change @ columns).norms()

    def _rounding(self) -> Floats:
        """The rounding error of each residual in hand."""
        columns, target, _ = self._in_hand()
        return TIE * (np.abs(self._coef) @ abs(columns) + np.abs(target))


def _sum(coef: Floats, step: Floats) -> Floats:
    """Add a step. What is left of a coefficient that it cancels is rounding, and becomes 0."""
    total = coef + step
    return np.where(np.abs(total) > _CANCELLED * np.abs(step), total, 0)
