"""Which passes a fit makes, and how many rows each of them keeps.

A fit starts from a pilot sample. If that holds all the data, it is solved whole. Otherwise each
loss gets a `Search`, and the searches share passes until all are done.

For a quantile of n rows and d columns, a pilot of m rows leaves about n * sqrt(d / m) rows on the
wrong side of its fit. A band that holds a few times as many makes the next pass the last. Where
passes are cheap it is faster to make two, with a pilot and bands of a multiple of sqrt(n * d) rows.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamsketch.errors import SketchValueError, warn
from streamsketch.models import Fit, Loss, Sample, Solution, fit_solution
from streamsketch.models.losses.penalties import Penalty
from streamsketch.models.solution import minimize_sample
from streamsketch.multipass.conditioning import conditioning
from streamsketch.multipass.passes import Passes
from streamsketch.multipass.pilot import SURVEY_ROWS, Pilot, glanced, surveyed
from streamsketch.multipass.quantiles import QuantileSearch
from streamsketch.multipass.sampling import HIGHEST_POWER, SampleSearch
from streamsketch.multipass.search import Search, advance_all
from streamsketch.multipass.smooth import NewtonSearch
from streamsketch.sampling.reservoir import least_rows

SAMPLE_ROWS = 10_000
_LARGE_SAMPLE = 100_000  # the largest pilot, and the sample for a loss with no exact route
_LEAST_SURVEY = 4000  # rows, from which the basis for a sample is found
_ENTRIES = 2**22  # kept by a pass, unless the caller gives a size: 32 MB
_MOST_PASSES = 40
# The multiples in the rules above, which were found by timing fits of 3 to 200 columns.
_BAND_FOR_ONE_PASS = 8
_PILOT_FOR_TWO_PASSES, _BAND_FOR_TWO_PASSES = 1.5, 15
_WHOLE = 4  # with no more than so many pilots' rows, a pilot and a band would hold most of them


@dataclass(frozen=True)
class Plan:
    """The checked arguments of a fit. `penalty` is one that `checked_penalty` has returned."""

    source: Passes
    losses: list[Loss]
    intercept: bool
    size: int | None
    passes: int | None
    seed: int
    penalty: Penalty | None = None

    def sampled(self, conditioner: Any) -> list[Fit]:
        """Fit samples that are drawn by their norms in the conditioner's basis."""
        size, rounds = self.size or SAMPLE_ROWS, (self.passes or 2) - 1
        p = min(max(loss.growth for loss in self.losses), HIGHEST_POWER)
        extra = conditioning(conditioner, self.intercept, p, self.seed)
        if not rounds and conditioner != "lewis":
            raise SketchValueError("this conditioner needs at least two passes")
        # Data that the sample can hold is solved whole, so the survey must hold no less.
        shared = [extra] if extra else []
        pilot, found = surveyed(
            self.source, self.intercept, max(size, _LEAST_SURVEY), self.seed, *shared
        )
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
        return [self._fit_of(search, pilot) for search in searches]

    def exact(self, pilot: Pilot | None = None) -> list[Fit]:
        """Fit from `pilot` if there is one and it suits the source, or else from one's own."""
        source, most = self.source, self.passes or _MOST_PASSES
        pilot = pilot or self._pilot()
        if pilot.complete:
            return self._whole(pilot)
        with np.errstate(all="ignore"):
            searches = [self._search(loss, pilot) for loss in self.losses]
        while (source.passes < most or not pilot.trusted) and (
            busy := [each for each in searches if not each.done]
        ):
            advance_all(source, busy, self._band_rows(pilot))
            if not pilot.trusted:  # it came from a sketch, and this was the first pass
                chosen, left_out = source.settle(self.intercept)
                if chosen != source.chosen:  # the source's levels are not the sketch's
                    return self.exact()
                pilot = replace(pilot, left_out=left_out, trusted=True)
        if self.passes is None and not all(search.done for search in searches):
            warn(f"the fit was not proved optimal in {most} passes", advice="try a larger {size}")
        return [self._fit_of(search, pilot) for search in searches]

    @property
    def routed(self) -> bool:
        """Whether every loss has an exact route."""
        return all(loss.has_exact_route for loss in self.losses)

    def _pilot(self) -> Pilot:
        """All the rows if they are few; else a sample, which takes no pass if that can be done."""
        source, count, width = self.source, self.source.count, len(self.source.names)
        size, least = self.size or SURVEY_ROWS, 2 * least_rows(width)
        if not self.routed:  # the pilot only serves to draw a sample of this size
            return self._surveyed(max(self.size or _LARGE_SAMPLE, least))
        if not all(loss.summed.quantile for loss in self.losses):
            # An unset threshold comes from the pilot, and must not depend on the size.
            return self._surveyed(max(SURVEY_ROWS, least))
        if self.size is None and count is not None and count <= _WHOLE * least:
            size = count
        elif count is not None and count > max(size, least):
            few = max(min(int(_PILOT_FOR_TWO_PASSES * np.sqrt(count * width)), size), least)
            if 2 * few < count and (pilot := glanced(source, self.intercept, few, self.seed)):
                return pilot
        return self._surveyed(max(min(size, _LARGE_SAMPLE), least))

    def _surveyed(self, size: int) -> Pilot:
        return surveyed(self.source, self.intercept, size, self.seed)[0]

    def _search(self, loss: Loss, pilot: Pilot) -> Search:
        if loss.summed.quantile:
            return QuantileSearch(loss, self.penalty, pilot, self.seed, self.source.cheap)
        if loss.has_exact_route:
            return NewtonSearch(loss, self.penalty, pilot, self.seed)
        return SampleSearch(loss, self.penalty, pilot, self.seed, self.size or _LARGE_SAMPLE, 1)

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

    def _whole(self, pilot: Pilot) -> list[Fit]:
        sample = pilot.rows.sample(self.intercept)
        solutions = (minimize_sample(sample, loss, self.penalty) for loss in self.losses)
        return [self._fit(solution, sample, pilot, True) for solution in solutions]

    def _fit_of(self, search: Search, pilot: Pilot) -> Fit:
        solution = search.solution()
        return self._fit(solution, search.rows.sample(self.intercept), pilot, search.exact)

    def _fit(self, solution: Solution, sample: Sample, pilot: Pilot, exact: bool) -> Fit:
        return fit_solution(
            solution,
            sample,
            features=self._names[:-1],
            target=self._names[-1],
            exact=exact,
            schema=self.source.schema,
            skipped=self.source.scan.tally.skipped.rows,
            **pilot.left_out,
            passes=self.source.passes,
            rows=self.source.first.weight,
        )
