"""A regression asked of a peeled sketch: its sample, its fit, and the cost of a given model."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from streamsketch.data.choosing import one_hot_groups
from streamsketch.data.schema import Schema
from streamsketch.errors import SketchValueError, warn
from streamsketch.kernels.types import Floats
from streamsketch.models import L1, Loss, Sample, minimize
from streamsketch.models.estimate import Estimate
from streamsketch.models.fit import make_fits
from streamsketch.models.losses.penalties import Lasso, Penalty
from streamsketch.models.solution import minimize_sample
from streamsketch.models.spec import ModelSpec
from streamsketch.sketches.linear.coreset import Coreset
from streamsketch.sketches.linear.extraction import negatives
from streamsketch.sketches.linear.extraction.first_fit import PilotFit
from streamsketch.sketches.linear.extraction.guard import Risk
from streamsketch.sketches.linear.extraction.peeling import Peeled
from streamsketch.sketches.linear.extraction.steps import Extraction, Observations
from streamsketch.sketches.linear.extraction.tallies import find_tallies

# A rough fit takes all the heavy rows, and this many others: in all, or for each feature.
_ROUGH_ROWS, _ROUGH_ROWS_PER_FEATURE = 1500, 50
_UNEVEN = 1.25


class Query:
    """One choice of target and features. Losses that grow alike share an extraction.

    Rows with negative counts are refused, or left out with a warning unless `strict`.
    """

    def __init__(
        self,
        peeled: Peeled,
        schema: Schema,
        target: int,
        features: list[int],
        intercept: bool,
        extractions: dict[float, Extraction] | None = None,
        strict: bool = True,
    ) -> None:
        check_rows(peeled)
        self._strict, self._negative_exact, self._negative_noisy = strict, 0.0, 0.0
        if strict:
            negatives.refuse_negative_rows(peeled)
        else:
            peeled, self._negative_exact = negatives.without_negative_rows(peeled)
        self._peeled, self._schema, self._intercept = peeled, schema, intercept
        self._target, self._features = target, features
        self._extractions = {} if extractions is None else extractions

    def estimate(self, spec: ModelSpec, loss: Loss) -> Estimate:
        schema, peeled, one_hot = self._schema, self._peeled, []
        if self._intercept and schema.groups:
            rows, totals, count = peeled.observations, peeled.totals, peeled.count
            if count is None:  # then only the exact rows show whether levels add up to one
                totals, count = rows.sum(axis=0), len(rows)
            one_hot = one_hot_groups(schema, rows, totals, count)
        target = schema.names[self._target]
        design = spec.bound(schema, target, self._features, peeled.totals, one_hot)
        features = [schema.positions[name] for name in design.features]
        sample = self.sample(loss, features, spec.penalty)
        solution = minimize_sample(sample, loss, spec.penalty)
        if not (peeled.whole or loss.convex):
            _warn_if_uneven(sample, peeled)
        elif not peeled.whole:
            cost, risk = self.cost(features, *sample.split(solution.coef), solution.loss)
            solution = replace(solution, cost=cost)
            risk.warn(of_fit=True)
        if negative := self._negative_exact + self._negative_noisy:
            negatives.warn_of_negative_rows(negative, peeled.whole)
        return Estimate(design, solution, sample, peeled.whole, peeled.count)

    def cost(
        self, features: list[int], coef: Floats, intercept: float, loss: Loss
    ) -> tuple[float, Risk]:
        """From the rows that matter to this one model: the noise of the others would inflate it."""
        direction = self._direction(features, coef)
        if self._peeled.whole or not loss.convex:
            found, risk = Observations.exact(self._peeled), Risk()
        else:
            found, risk = self._extraction(loss).sample_for_cost(self.pilot, direction, intercept)
        residuals, weights = found.rows @ direction - intercept, self._weights(found)
        return loss.resolved(residuals, weights)(residuals, weights), risk

    def sample(self, loss: Loss, features: list[int], penalty: Penalty | None = None) -> Sample:
        """The weighted problem whose optimum under `loss` is the fit."""
        if self._peeled.whole or not loss.convex:  # a bounded loss needs only the uniform rows
            return self._as_sample(Observations.exact(self._peeled), features)
        extraction = self._extraction(loss)
        coef, intercept = self.rough_fit(loss, features, penalty)
        direction = self._direction(features, coef)
        found = extraction.sample_near(self.pilot, direction, intercept)
        sample = self._as_sample(found, features)
        if found.noisy.any():
            residuals = found.rows @ direction - intercept
            balance, ordinary = _balance(loss, residuals, sample.weights), residuals[~found.noisy]
            for k, (rows, copies) in enumerate(found.origins):
                # Shifted back by as much as this noise moves ordinary residuals.
                noise = extraction.readings.noise(k, direction)
                some = np.resize(ordinary, len(noise))
                sample.target[rows] -= (balance(some + noise) - balance(some)) / copies
        return sample

    def rough_fit(
        self, loss: Loss, features: list[int], penalty: Penalty | None = None
    ) -> tuple[Floats, float]:
        """Coefficients and intercept of a quantile fit to the heavy rows and a few others."""
        found = self._extraction(loss).sample(self.pilot)
        sample = self._as_sample(found, features)
        common = found.probability == self._peeled.reach[-1]
        enough = max(_ROUGH_ROWS, _ROUGH_ROWS_PER_FEATURE * len(features))
        stride = max(1, int(common.sum()) // enough)
        keep = ~common | (np.arange(len(common)) % stride == 0)
        weights = np.where(common, stride, 1) * sample.weights
        rough = loss if loss.quantile else L1()
        lasso = penalty if isinstance(penalty, Lasso) else None
        problem = sample.design[keep], sample.target[keep], weights[keep]
        solution = minimize(rough, *problem, lasso, sample.feature_columns)
        return sample.split(solution.coef)

    @functools.cached_property
    def pilot(self) -> PilotFit:
        return PilotFit.of(self._peeled, self._target, self._features, self._intercept)

    def _extraction(self, loss: Loss) -> Extraction:
        if loss.growth not in self._extractions:
            used = [*self._features, self._target]
            tallies = find_tallies(self._peeled.observations, self._schema, used)
            extraction = Extraction(self._peeled, self.pilot, loss.growth, tallies)
            self._extractions[loss.growth] = extraction
        return self._extractions[loss.growth]

    def _direction(self, features: list[int], coef: Floats) -> Floats:
        direction = np.zeros(len(self._schema.names))
        direction[features], direction[self._target] = -coef, 1
        return direction

    def _as_sample(self, found: Observations, features: list[int]) -> Sample:
        return Sample(
            found.rows.take(features, axis=1),
            found.rows[:, self._target].copy(),
            self._weights(found),
            found.probability,
            found.noisy,
            np.ones(len(found.rows)) if self._intercept else None,
            # Without an intercept a miscount does no harm, so it goes first if columns span it.
            constant_last=found.inferred,
        )

    def _weights(self, found: Observations) -> Floats:
        if not len(found.rows):
            raise SketchValueError("the sketch is empty: it holds only the residue of float sums")
        negative = found.weights < 0
        if negative.any() and self._strict:
            raise negatives.negative_counts("a large row has one")
        # A noisy row shows in two buckets.
        number = float((1 / found.probability[negative]).sum() / 2)
        self._negative_noisy = max(self._negative_noisy, number)
        return np.where(negative, 0, found.weights)


def solve(
    spec: ModelSpec,
    schema: Schema,
    peeled: Peeled,
    strict: bool = True,
    skipped: int = 0,
    remarks: tuple[str, ...] = (),
) -> Any:
    """What `RegressionSketch.solve` returns."""
    models = spec.terms_in(schema)
    queries = (Query(peeled, schema, *terms, spec.intercept, strict=strict) for terms in models)
    estimates = [query.estimate(spec, loss) for query in queries for loss in spec.losses]
    return spec.as_asked(
        make_fits(
            spec,
            [
                replace(each, skipped=skipped, remarks=(*each.remarks, *remarks))
                for each in estimates
            ],
        )
    )


def coreset(peeled: Peeled, schema: Schema) -> Coreset:
    """The rows that matter to some regression. The last column is taken for its target."""
    if peeled.whole:
        found = Observations.exact(peeled)
    else:
        *features, target = range(len(schema.names))
        pilot = PilotFit.of(peeled, target, features, True)
        tallies = find_tallies(peeled.observations, schema, [*features, target])
        found = Extraction(peeled, pilot, 1.0, tallies).sample(pilot)
    ids = np.append(peeled.ids.view(np.int64), np.zeros(found.noisy.sum(), np.int64))
    return Coreset(found.rows, found.weights, ids, ~found.noisy)


def _warn_if_uneven(sample: Sample, peeled: Peeled) -> None:
    """The uniform rows are drawn by their keys, and so may miss a few that have most weight."""
    weight = sample.weights.sum()
    if peeled.count and not 1 / _UNEVEN < weight / peeled.count < _UNEVEN:
        warn(
            f"the rows that this loss is fitted to stand for a weight of {weight:,.0f}, but "
            f"the data has {peeled.count:,.0f}, so the fit may be far off",
            advice="{refine} or a RowSketch finds the rows that have much weight",
        )


def check_rows(peeled: Peeled) -> None:
    if not len(peeled.rows):
        if peeled.whole:
            raise SketchValueError("the sketch is empty: it has no rows to fit")
        if not peeled.residues:
            raise SketchValueError("the sketch gives back no row; it needs more buckets")


def _balance(loss: Loss, residuals: Floats, weights: Floats) -> Callable[[Floats], float]:
    """A quick stand-in for the constant that fits some values best under `loss`.

    It goes from the median, if the loss grows like |r| just beyond most of `residuals`, to the
    mean, if it grows like a square there.
    """
    if tau := loss.quantile:
        return lambda values: float(np.quantile(values, tau))
    loss, weights = loss.resolved(residuals, weights), np.append(weights, np.median(weights))
    probe = 4 * np.median(np.abs(residuals))
    low, middle, high = (loss(np.append(residuals, k * probe), weights) for k in (1, 2, 4))
    power = np.log2((high - middle) / (middle - low)) if high > middle > low else loss.growth
    part = min(max(power - 1, 0), 1)
    return lambda values: float((1 - part) * np.median(values) + part * values.mean())
