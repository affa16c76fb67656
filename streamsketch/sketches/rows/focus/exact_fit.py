"""A fit from a ledger and the held rows.

The cost of any coefficients is that of the plane, less the gradient times the step, plus a term
for each row that the step takes across the hyperplane. The ledger has the first two exactly. The
sample estimates the third, and has it exactly while the step is shorter than the band's radius.
That is the model that a pass of the exact fit makes, and `Surrogate` finds its minimum.

Once most rows have changed sides, the ledger says little about the new fit, and would only add
noise. So it is given a `share` from 0 to 1, which is the coefficient of a control variate. At 0
the fit is that of a plain sample.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from streamsketch.data.schema import Schema, Term
from streamsketch.kernels.focus import COST, WEIGHT
from streamsketch.kernels.sums import as_float
from streamsketch.kernels.types import Flags, Floats, Ints
from streamsketch.models import (
    Loss,
    Quantile,
    Sample,
    Solution,
)
from streamsketch.models.design import Design
from streamsketch.models.estimate import Estimate
from streamsketch.models.losses.loss import pinball_multiple
from streamsketch.models.solution import minimize_matrix
from streamsketch.models.solvers.scale import weighted_quantile
from streamsketch.models.spec import ModelSpec
from streamsketch.sampling.lewis import lewis_geometry
from streamsketch.sampling.surrogate import Surrogate
from streamsketch.sketches.rows.arrivals import Arrivals
from streamsketch.sketches.rows.focus.ledger import (
    INCOMPLETE,
    LOCATED,
    STRANGERS,
    Ledger,
    unlocated,
)
from streamsketch.sketches.rows.focus.plane import CONSTANT, StoredRows
from streamsketch.sketches.rows.focus.withdrawal import warn_of_spoiling
from streamsketch.sketches.rows.store import Store

_SURELY_INSIDE = 0.999  # of the radius, which leaves room for the rounding of norms
_FULL_SHARE = 0.9  # above this, a second solve would lower the variance by under a twentieth
_JUMP_ROWS = 2  # intervals covered 91% to 98% with this, and as little as 40% with none
_ROUNDING = 1e-12  # of the sizes that make up a gradient
_NO_HELP = "The data has moved so far that the focus no longer helps; fit it anew for a new focus."


@dataclass(frozen=True)
class HeldFocus:
    """A copy of a sketch's ledger, radii and held rows. `planes` are those that may be used."""

    ledger: Ledger
    radii: Floats | None  # None while the sketch is complete
    cells: StoredRows
    planes: Sequence[int]

    @classmethod
    def of(cls, store: Store) -> "HeldFocus | None":
        """`store` is a copy that nothing changes, but for its lanes."""
        if store.ledger is None:
            return None
        held = Arrivals.of_table(store.values, store.places)
        radii = store.lanes.bands.limits.copy() if store.lanes else None
        return cls(store.ledger, radii, store.cells(held), range(len(store.ledger.planes)))

    def on(
        self, schema: Schema, features: Sequence[str], target: str | None, spec: ModelSpec
    ) -> "HeldFocus | None":
        """The focus with only the planes of this model, if it has any."""
        categories = {name for name in features if schema.kinds.get(name) == "category"}
        asked = target, spec.intercept, frozenset(features), frozenset(categories)
        planes = [k for k, plane in enumerate(self.ledger.planes) if plane.model == asked]
        is_plain = spec.penalty is None and spec.transform is None
        return replace(self, planes=planes) if planes and is_plain else None

    @property
    def incomplete(self) -> int | None:
        """How many of all the rows have a missing value in the planes' model, if that is known."""
        is_known = self.radii is not None and not self.ledger.is_spoiled
        return int(self.ledger.counts[self.planes[0]][INCOMPLETE]) if is_known else None

    def baselines(self, schema: Schema, asked: Any) -> Any:
        """Those that were asked for, or else the focused fit's, as far as they still have rows."""
        plane = self.ledger.planes[self.planes[0]]
        if asked or not plane.intercept:
            return asked
        own = {column: levels[0] for column, levels in plane.levels.items()}
        return {column: level for column, level in own.items() if level in schema.levels[column]}

    def estimate(self, loss: Loss, design: Design, sample: Sample, rows: Ints) -> Estimate | None:
        """The fit of the `sample` of those held `rows`, or None if the focus cannot serve it."""
        k = next((k for k in self.planes if self.ledger.planes[k].loss.tau == loss.quantile), None)
        if k is None or self.radii is None:
            return None
        if self.ledger.is_spoiled:
            warn_of_spoiling()
            return None
        try:
            with np.errstate(all="ignore"):
                problem = _Problem(self, k, rows, sample, list(design.inputs.terms))
                found, share, is_exact = problem.solve()
                judged, helps = problem.with_errors(found.coef, share)
        except np.linalg.LinAlgError:  # from values too large to square; a plain fit warns of them
            return None
        redundant = np.setdiff1d(np.arange(len(found.coef)), problem.geometry.used)
        cost = max(found.cost, 0) * pinball_multiple(loss)
        solution = Solution(found.coef, loss, cost, True, tuple(redundant.tolist()))
        return Estimate(
            design,
            solution,
            judged,
            is_exact,
            float(problem.total_weight),
            float(self.ledger.counts[k][[LOCATED, STRANGERS]].sum()),
            skipped=self.incomplete or 0,
            remarks=() if is_exact or helps else (_NO_HELP,),
        )


class _Point(NamedTuple):
    coef: Floats
    cost: float
    is_minimum: bool  # whether it is proved to be that of the model


class _Problem:
    """A ledger and a sample, in the terms of the sample's design."""

    def __init__(
        self, focus: HeldFocus, k: int, rows: Ints, sample: Sample, terms: list[Term]
    ) -> None:
        plane, sums, counts = focus.ledger.planes[k], focus.ledger.sums[k], focus.ledger.counts[k]
        assert focus.radii is not None and sample.probability is not None
        self._plane, self._radius, self._counts = plane, focus.radii[k], counts
        placed = plane.place(focus.cells)
        self._slopes = placed.located.slopes[rows]  # which are 0 for strangers
        self._is_stranger = unlocated(plane, focus.cells, placed)[0][rows]
        self._copies = sample.weights * sample.probability
        self._chances = self._known_chances(sample.probability, placed.levels[:, rows])
        self._sample = replace(
            sample, weights=self._copies / self._chances, probability=self._chances
        )
        self._columns = sample.matrix()
        self.geometry = lewis_geometry(self._columns, self._sample.weights, plane.intercept)
        self._norms = (self.geometry.change @ self._columns).norms()
        # A term of the design that the plane lacks is a new level, which only strangers have.
        terms = [CONSTANT] * plane.intercept + terms
        self._places = np.array([plane.position(term, focus.cells.types) for term in terms])
        self._all_sums = np.array([*map(as_float, sums[: len(plane.terms)])])
        self._gradient = np.append(self._all_sums, 0)[self._places]
        self._cost = as_float(sums[COST])
        self.total_weight = as_float(sums[WEIGHT]) + self._sample.weights @ self._is_stranger

    def _known_chances(self, chances: Floats, levels: Ints) -> Floats:
        """The counts show which levels are held whole. Their rows stand for no others."""
        counts, located = self._counts, ~self._is_stranger
        held = np.bincount(levels[:, located].ravel(), minlength=len(counts))
        self._is_whole: Flags = held == counts
        self._is_whole[: len(self._plane.numbers)] = False  # which are not levels
        self._has_all_strangers = self._is_stranger.sum() == counts[STRANGERS]
        lacking = (counts > 0) & (held == 0)
        self._lacks_a_level = any(lacking[span].any() for span in self._plane.spans.values())
        has_all = located.sum() == counts[LOCATED]
        is_sure = located & (has_all | self._is_whole[levels].any(axis=0))
        return np.where(is_sure | (self._is_stranger & self._has_all_strangers), 1, chances)

    def solve(self) -> tuple[_Point, float, bool]:
        """The estimate, the ledger's share in it, and whether it is proved to be the optimum."""
        start = np.zeros(len(self._columns))
        used = self.geometry.used
        start[used] = np.append(self._plane.hyperplane.coef, 0)[self._places[used]]
        found = self._minimum(start, 1)
        if found and self._is_optimum(found):
            return found, 1, True
        if not (found and found.is_minimum):
            found = self._minimum(self._plain.coef, 1, is_walled=True)
        share = self._best_share((found or self._plain).coef)
        if found and share > _FULL_SHARE:
            return found, 1, False
        found = self._minimum(self._plain.coef, share, is_walled=True) if share else None
        return (found, share, False) if found else (self._plain, 0, False)

    @cached_property
    def _plain(self) -> _Point:
        """The fit of the sample alone."""
        sample, used, coef = self._sample, self.geometry.used, np.zeros(len(self._columns))
        loss = Quantile(self._plane.loss.tau)
        found = minimize_matrix(loss, self._columns.only(used), sample.target, sample.weights)
        coef[used] = found.coef
        return _Point(coef, found.cost, False)

    def _residuals_at(self, coef: Floats) -> Floats:
        return self._sample.target - coef @ self._columns

    def _slopes_at(self, residuals: Floats) -> Floats:
        return self._copies * (self._plane.loss.tau - (residuals < 0))

    def _minimum(self, start: Floats, share: float, is_walled: bool = False) -> _Point | None:
        """The minimum of the model in which the ledger has this share, if there is one."""
        residuals, weights = self._residuals_at(start), self._sample.weights
        unexplained = (self._slopes_at(residuals) - share * self._slopes) / self._chances
        gradient = share * self._gradient + self._columns @ unexplained
        tau = self._plane.loss.tau
        model = Surrogate(
            self.geometry, tau, self._columns, residuals, weights, self._norms, gradient
        )
        step, is_minimum = (self._walled(model) if is_walled else model).minimum()
        if step is None:
            return None
        coef = start + step
        # Row by row, so that the residual of an outlier, which stays on its side, cancels exactly.
        after = self._residuals_at(coef)
        sampled = (self._slopes_at(after) - share * self._slopes) @ (after / self._chances)
        moved = self._in_plane_terms(coef) - self._plane.hyperplane.coef
        return _Point(coef, share * (self._cost - self._all_sums @ moved) + sampled, is_minimum)

    def _walled(self, model: Surrogate) -> Surrogate:
        """The model, with the rows that were not held placed a typical residual away on each side.

        A rare level may have no held row on one side, and then nothing else stops its coefficient.
        """
        rows = np.flatnonzero(self._chances < 1)
        wall = weighted_quantile(np.abs(model.residuals), model.weights, 0.5)
        unseen = (model.weights - self._copies)[rows]
        every = np.concatenate([np.arange(len(model.weights)), rows, rows])
        return replace(
            model,
            columns=self._columns.take(every),
            residuals=np.append(model.residuals, np.repeat([wall, -wall], len(rows))),
            weights=np.concatenate([model.weights, unseen, unseen]),
            norms=model.norms[every],
        )

    def _in_plane_terms(self, coef: Floats) -> Floats:
        found = np.zeros(len(self._plane.terms) + 1)
        found[self._places] = coef
        return found[:-1]

    def _is_optimum(self, found: _Point) -> bool:
        """Whether no row that the model only estimates can have changed sides."""
        if not (found.is_minimum and self._has_all_strangers) or self._lacks_a_level:
            return False
        if (probe := self.geometry.probe) is not None:
            # Along a direction in which no held row varies, the cost must not fall either.
            sizes = np.abs(probe) @ abs(self._columns) @ self._sample.weights
            if abs(probe @ self._gradient) > _ROUNDING * sizes:
                return False
        terms = slice(len(self._plane.terms))
        coef = self._in_plane_terms(found.coef)
        length = self._plane.length(coef, self._counts[terms], self._is_whole[terms])
        return bool(length < _SURELY_INSIDE * self._radius)

    def _noise(self, slopes: Floats, chances: Floats) -> Floats:
        """What each row adds to the variance of the gradient, per unit of `slopes`."""
        return slopes * self._norms**2 * (1 / chances - 1) / self._chances

    def _best_share(self, coef: Floats) -> float:
        """The share that leaves the least variance in the gradient at `coef`."""
        noise = self._noise(self._slopes, self._chances)
        share = noise @ self._slopes_at(self._residuals_at(coef)) / (noise @ self._slopes)
        return float(np.clip(np.nan_to_num(share, nan=1), 0, 1))

    def with_errors(self, coef: Floats, share: float) -> tuple[Sample, bool]:
        """The sample, with what it had to estimate; and whether that is less than without focus."""
        slopes, chances = self._slopes_at(self._residuals_at(coef)), self._chances
        squares = (slopes - share * self._slopes) ** 2
        noise = self._noise(squares, chances).sum()
        even = np.full(len(slopes), len(slopes) / (1 / chances).sum())
        helps = noise < self._noise(slopes**2, even).sum()
        # An optimum moves from row to row, so its error is never small beside such a jump, even
        # if no sampled row has changed sides. Lewis weights spread one row over each direction.
        jumps = _JUMP_ROWS**2 * self._norms * self._copies**3 * chances
        if jump_noise := self._noise(jumps, chances).sum():
            squares += jumps * (1 + 2 * np.sqrt(noise / jump_noise))  # so that the errors add
        return replace(self._sample, unexplained=squares / self._copies**2), bool(helps)
