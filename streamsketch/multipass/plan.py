"""Which passes a fit makes, and how many rows each of them keeps.

A fit starts from a pilot sample. If that holds all the data, it is solved whole. Otherwise each
loss gets a `Search`, and the searches share passes until all are done.

For a quantile of n rows and d columns, a pilot of m rows leaves about n * sqrt(d / m) rows on the
wrong side of its fit. A band that holds a few times as many makes the next pass the last. Where
passes are cheap it is faster to make two, with a pilot and bands of a multiple of sqrt(n * d) rows.
A search keeps fewer than a pass is allowed if few of its rows are in doubt.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from streamsketch.data.arrays import whole_number
from streamsketch.errors import SketchValueError, warn
from streamsketch.kernels.types import Floats
from streamsketch.models import Fit, Loss, Sample, Solution, Tukey
from streamsketch.models.estimate import Estimate
from streamsketch.models.fit import make_fits
from streamsketch.models.sample import weight_unit
from streamsketch.models.solution import minimize_sample
from streamsketch.multipass import between
from streamsketch.multipass.conditioning import checked_conditioner, conditioning
from streamsketch.multipass.constants import ConstantCosts
from streamsketch.multipass.passes import Passes
from streamsketch.multipass.pilot import SURVEY_ROWS, Pilot, glanced, surveyed
from streamsketch.multipass.quantiles import Budget, QuantileSearch
from streamsketch.multipass.redescending import MMSearch
from streamsketch.multipass.resampling import rereading
from streamsketch.multipass.sampling import HIGHEST_POWER, SampleSearch
from streamsketch.multipass.search import Search, advance_all
from streamsketch.multipass.smooth import NewtonSearch
from streamsketch.sampling.band import Band, pooled
from streamsketch.sampling.reservoir import Rows, least_rows

SAMPLE_ROWS = 10_000
_LARGE_SAMPLE = 100_000  # the largest pilot, and the sample for a loss with no exact route
_LEAST_SURVEY = 4000  # rows, from which the basis for a sample is found
_ENTRIES = 2**22  # kept by a pass, unless the caller gives a size: 32 MB
_MOST_PASSES = 40
# The multiples in the rules above, which were found by timing fits of 3 to 200 columns.
_BAND_FOR_ONE_PASS = 8
_PILOT_FOR_TWO_PASSES, _BAND_FOR_TWO_PASSES = 1.5, 15
_LEAST_FOR_ERRORS = 8  # times the least rows
_WHOLE = 4  # with no more than so many pilots' rows, a pilot and a band would hold most of them


@dataclass(frozen=True)
class Effort:
    """How hard to try, as `streamsketch.fit` describes it. With a conditioner, the fit samples."""

    size: int | None = None
    passes: int | None = None
    seed: int = 0
    conditioner: Any = None

    @classmethod
    def of(
        cls, method: Any, size: Any, passes: Any, seed: Any, conditioner: Any = None
    ) -> "Effort":
        if not isinstance(method, str) or method not in ("exact", "sample"):
            raise SketchValueError(f"method must be 'exact' or 'sample', not {method!r}")
        if method == "exact" and conditioner is not None:
            raise SketchValueError("a conditioner applies only to method='sample'")
        return cls(
            None if size is None else whole_number(size, "size", 1),
            None if passes is None else whole_number(passes, "passes", 1),
            whole_number(seed, "seed", 0, 2**64 - 1),
            checked_conditioner(conditioner) if method == "sample" else None,
        )


class Plan:
    """The passes over a source that lead to the fits of its spec."""

    def __init__(self, source: Passes, effort: Effort) -> None:
        self.source, self._conditioner = source, effort.conditioner
        self.size, self.passes, self.seed = effort.size, effort.passes, effort.seed
        spec = source.spec
        self.losses, self.intercept, self.penalty = spec.losses, spec.intercept, spec.penalty
        self._taus = [loss.quantile for loss in self.losses]
        # Whether a pass may keep fewer rows than it is allowed.
        self._is_thrifty = not (self.size or self.passes or spec.errors == "bootstrap")
        if not self.losses:
            raise SketchValueError("the list of losses is empty")

    def fits(self, pilot: Pilot | None = None) -> list[Fit]:
        """Carry it out. An exact fit starts from `pilot` if that suits the source."""
        found = (
            self._exact(pilot) if self._conditioner is None else self._sampled(self._conditioner)
        )
        self.source.unit = 1.0
        return make_fits(self.source.spec, found, rereading(self.source, self.seed))

    def _sampled(self, conditioner: Any) -> list[Estimate]:
        """Fit samples that are drawn by their norms in the conditioner's basis."""
        size, rounds = self.size or SAMPLE_ROWS, (self.passes or 2) - 1
        p = min(max(loss.growth for loss in self.losses), HIGHEST_POWER)
        extra = conditioning(conditioner, self.intercept, p, self.seed)
        if not rounds and conditioner != "lewis":
            raise SketchValueError("this conditioner needs at least two passes")
        # Data that the sample can hold is solved whole, so the survey must hold no less.
        shared = [extra] if extra else []
        pilot, found = surveyed(self.source, max(size, _LEAST_SURVEY), self.seed, *shared)
        if pilot.complete and len(pilot.rows) <= size:
            return self._whole(pilot)
        if size <= len(self._names):
            raise SketchValueError(f"size={size} is too few rows for {len(self._names)} columns")
        conditioned = (found[0], self._names) if found else None
        searches = [
            SampleSearch(
                loss, self.penalty, pilot, self.seed, size, rounds, conditioner, conditioned
            )
            for loss in self.losses
        ]
        for _ in range(rounds):
            advance_all(self.source, searches, size)
        return [self._estimate_of(search, pilot) for search in searches]

    def _exact(self, pilot: Pilot | None = None) -> list[Estimate]:
        source, most = self.source, self.passes or _MOST_PASSES
        pilot = pilot or self._pilot()
        if pilot.complete:
            return self._whole(pilot)
        if pilot.trusted and not self.penalty and all(loss.additive for loss in self.losses):
            source.unit = weight_unit(pilot.rows.copies)
        if source.unit != 1:
            pilot = replace(pilot, rows=replace(pilot.rows, copies=pilot.rows.copies / source.unit))
        # A sketch's pilot may be stale, so it gives no constant for the pseudo-R².
        if pilot.trusted and any(loss.quantile for loss in self.losses):
            source.take_along(ConstantCosts(self.losses, pilot))
        found: dict[int, Search] = {}
        for wave in self._waves(pilot):
            solutions = (each.solution() for each in found.values() if each.keeps_band)
            fits = {each.loss.quantile: each.coef for each in solutions if each.loss.quantile}
            with np.errstate(all="ignore"):
                found |= {k: self._search(self.losses[k], pilot, fits) for k in wave}
            last = most + (source.passes if fits else 0)
            while (source.passes < last or not pilot.trusted) and (
                busy := [found[k] for k in wave if not found[k].done]
            ):
                advance_all(source, busy, self._band_rows(pilot))
                if not pilot.trusted:  # it came from a sketch, and this was the first pass
                    if source.settle()[0] != source.chosen:  # the levels are not the sketch's
                        return self._exact()
                    pilot = replace(pilot, trusted=True)
        searches = [found[k] for k in range(len(self.losses))]
        if self.passes is None and not all(search.done for search in searches):
            warn(f"the fit was not proved optimal in {most} passes", advice="try a larger {size}")
        return [self._pooled(self._estimate_of(each, pilot), each, searches) for each in searches]

    def _pooled(self, estimate: Estimate, search: Search, searches: list[Any]) -> Estimate:
        """An estimate whose errors will come from the bands of close quantiles too."""
        tau, own = estimate.solution.loss.quantile, getattr(search, "band", None)
        if not (tau and own and search.exact and self._is_thrifty) or self.source.unit != 1:
            return estimate
        others = (searches[k] for k in between.close_to(tau, self._taus))
        bands = [own, *(each.band for each in others if each.exact and each is not search)]
        if len(bands) == 1:
            return estimate
        wider = partial(_sample_of, bands, self.intercept)
        return replace(estimate, sample=replace(estimate.sample, wider=wider))

    def _pilot(self) -> Pilot:
        """All the rows if they are few; else a sample, which takes no pass if that can be done."""
        source, count, width = self.source, self.source.count, len(self.source.names)
        size, least = self.size or SURVEY_ROWS, 2 * least_rows(width)
        if not all(
            loss.has_exact_route for loss in self.losses
        ):  # the pilot only serves to draw a sample of this size
            return self._surveyed(max(self.size or _LARGE_SAMPLE, least))
        if not all(loss.summed.quantile for loss in self.losses):
            # An unset threshold comes from the pilot, and must not depend on the size.
            return self._surveyed(max(SURVEY_ROWS, least))
        if self.size is None and count is not None and count <= _WHOLE * least:
            size = count
        elif count is not None and count > max(size, least):
            few = max(min(int(_PILOT_FOR_TWO_PASSES * np.sqrt(count * width)), size), least)
            if 2 * few < count and (pilot := glanced(source, few, self.seed)):
                return pilot
        return self._surveyed(max(min(size, _LARGE_SAMPLE), least))

    def _surveyed(self, size: int) -> Pilot:
        return surveyed(self.source, size, self.seed)[0]

    def _waves(self, pilot: Pilot) -> list[list[int]]:
        """The losses by their places. Where passes are cheap, some quantiles wait for others."""
        taus, every = self._taus, range(len(self.losses))
        if self.passes or self.penalty or not (self.source.cheap and pilot.trusted):
            return [[*every]]
        later = set(taus) - {None, *between.leading([*filter(None, taus)])}
        first = [k for k in every if taus[k] not in later]
        return [first, [k for k in every if taus[k] in later]] if later else [first]

    def _search(self, loss: Loss, pilot: Pilot, fits: dict[float, Floats]) -> Search:
        """`fits` are the coefficients of quantiles on both sides of this one, if there are any."""
        if tau := loss.summed.quantile:
            guess = between.guess(fits, tau) if fits else None
            budget = self._budget(pilot, tau)
            return QuantileSearch(loss, self.penalty, pilot, self.seed, budget, guess)
        if isinstance(loss, Tukey):
            return MMSearch(loss, pilot, self.seed, self.source.spec.are_copies)
        if loss.has_exact_route:
            return NewtonSearch(loss, self.penalty, pilot, self.seed)
        return SampleSearch(loss, self.penalty, pilot, self.seed, self.size or _LARGE_SAMPLE, 1)

    def _budget(self, pilot: Pilot, tau: float) -> Budget:
        """Quantiles that are close pool their rows for the errors, so each needs fewer."""
        if not self._is_thrifty:
            return Budget(self.source.cheap)
        count, width = self.source.count or pilot.rows.weights.sum(), len(self._names)
        rows = _BAND_FOR_TWO_PASSES * np.sqrt(count * width)
        share = rows / max(len({self._taus[k] for k in between.close_to(tau, self._taus)}), 1)
        return Budget(self.source.cheap, max(int(share), _LEAST_FOR_ERRORS * least_rows(width)))

    def _band_rows(self, pilot: Pilot) -> int:
        """How many rows a pass may keep: as the rules above say, as far as memory allows."""
        source, width = self.source, len(self._names)
        count = source.count or pilot.rows.weights.sum()
        if source.cheap:
            wanted = _BAND_FOR_TWO_PASSES * np.sqrt(count * width)
        else:
            wanted = max(_BAND_FOR_ONE_PASS * count * np.sqrt(width / len(pilot.rows)), SURVEY_ROWS)
        room = _ENTRIES / (width - len(pilot.levels))  # a row's levels take no room to speak of
        return max(self.size or int(min(wanted, room)), 2 * least_rows(width))

    @property
    def _names(self) -> tuple[str, ...]:
        assert self.source.chosen
        return self.source.chosen

    def _whole(self, pilot: Pilot) -> list[Estimate]:
        sample = pilot.rows.sample(self.intercept)
        settings = self.penalty, self.source.spec.are_copies, self.seed
        solutions = (minimize_sample(sample, loss, *settings) for loss in self.losses)
        return [self._estimate(solution, pilot.rows, pilot, True, sample) for solution in solutions]

    def _estimate_of(self, search: Search, pilot: Pilot) -> Estimate:
        solution = search.solution()
        return self._estimate(solution, search.rows, pilot, search.exact)

    def _estimate(
        self,
        solution: Solution,
        rows: Rows,
        pilot: Pilot,
        exact: bool,
        sample: Sample | None = None,
    ) -> Estimate:
        source, first, transform = self.source, self.source.first, self.source.spec.transform
        share = source.ridden and source.ridden.pseudo_r2(
            solution, first.weight / source.unit, pilot
        )
        if source.unit != 1:
            solution = replace(
                solution, cost=solution.cost * source.unit ** (1 / solution.loss.power)
            )
            rows = replace(rows, copies=rows.copies * source.unit)
        return Estimate(
            source.settle()[1],
            solution,
            sample or rows.sample(self.intercept),
            exact,
            weight=first.weight,
            count=first.rows - first.weightless,
            pseudo_r2=share,
            passes=source.passes + (transform.passes if transform else 0),
            skipped=source.scan.tally.skipped.rows,
            positions=rows.positions,
        )


def _sample_of(bands: list[Band], intercept: bool) -> Sample:
    return pooled(bands).sample(intercept)
