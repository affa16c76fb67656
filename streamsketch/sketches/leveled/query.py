"""A regression asked of a peeled sketch: its sample, its fit, and the cost of a given model."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from streamsketch.data.choosing import design, one_hot_groups
from streamsketch.data.schema import Schema
from streamsketch.errors import SketchValueError
from streamsketch.kernels.types import Floats
from streamsketch.models import L1, Fit, Loss, PinballLoss, Sample, fit_solution, minimize
from streamsketch.sketches.leveled.extraction import Extraction, Observations
from streamsketch.sketches.leveled.peeling import Peeled

_ROUGH_ROWS = 1500


class Query:
    """One choice of target and features. Losses that grow alike share an extraction."""

    def __init__(
        self,
        peeled: Peeled,
        schema: Schema,
        target: int,
        features: list[int],
        intercept: bool,
        extractions: dict[float, Extraction] | None = None,
    ) -> None:
        _check_solvable(peeled)
        self._peeled, self._names, self._intercept = peeled, schema.names, intercept
        self._schema = schema
        self._target, self._features = target, features
        self._extractions = {} if extractions is None else extractions

    def fit(self, loss: Loss, baselines: Mapping[str, Any] | None = None) -> Fit:
        peeled, spanning = self._peeled, []
        if self._intercept and self._schema.groups:
            rows = peeled.rows[:, :-1] / peeled.copies[:, np.newaxis]
            totals, count = peeled.totals, peeled.count
            if count is None:  # then only the exact rows show whether levels add up to one
                totals, count = rows.sum(axis=0), len(rows)
            spanning = one_hot_groups(self._schema, rows, totals, count)
        found = design(self._schema, self._features, peeled.totals, spanning, baselines)
        features = found.features
        sample = self.sample(loss, features)
        solution = minimize(loss, sample.design, sample.target, sample.weights)
        if not self._peeled.whole:
            cost = self.cost(features, *sample.split(solution.coef), solution.loss)
            solution = replace(solution, cost=cost)
        return fit_solution(
            solution,
            sample,
            features=[self._names[j] for j in features],
            target=self._names[self._target],
            exact=self._peeled.whole,
            schema=self._schema,
            **found.levels_left_out(self._schema),
            rows=self._peeled.count,
        )

    def cost(self, features: list[int], coef: Floats, intercept: float, loss: Loss) -> float:
        """From the rows that matter to this one model: the noise of the others would inflate it."""
        direction = self._direction(features, coef)
        found = self._extraction(loss).sample_near(direction, intercept, only=True)
        residuals, weights = found.rows @ direction - intercept, _weights(found)
        return loss.resolved(residuals, weights)(residuals, weights)

    def sample(self, loss: Loss, features: list[int]) -> Sample:
        """The weighted problem whose optimum under `loss` is the fit."""
        extraction = self._extraction(loss)
        if self._peeled.whole:
            return self._as_sample(extraction.sample(), features)
        coef, intercept, _ = self.rough_fit(loss, features)
        direction = self._direction(features, coef)
        found = extraction.sample_near(direction, intercept)
        sample = self._as_sample(found, features)
        if found.noisy.any():
            residuals = found.rows @ direction - intercept
            balance, ordinary = _balance(loss, residuals, sample.weights), residuals[~found.noisy]
            for k, (rows, copies) in enumerate(found.origins):
                # Shifted back by as much as this noise moves ordinary residuals.
                noise = extraction.noise(k, direction)
                some = np.resize(ordinary, len(noise))
                sample.target[rows] -= (balance(some + noise) - balance(some)) / copies
        return sample

    def rough_fit(self, loss: Loss, features: list[int]) -> tuple[Floats, float, float]:
        """Coefficients, intercept and cost of a quantile fit to the heavy rows and a few others."""
        found = self._extraction(loss).sample()
        sample = self._as_sample(found, features)
        common = found.probability == self._peeled.reach[-1]
        step = max(1, int(common.sum()) // max(_ROUGH_ROWS, 50 * len(features)))
        keep = ~common | (np.arange(len(common)) % step == 0)
        weights = np.where(common, step, 1) * sample.weights
        rough = loss if isinstance(loss, PinballLoss) else L1()
        solution = minimize(rough, sample.design[keep], sample.target[keep], weights[keep])
        return *sample.split(solution.coef), solution.cost

    def _extraction(self, loss: Loss) -> Extraction:
        if loss.growth not in self._extractions:
            columns = [*self._features, self._target]
            others = [j for j in range(len(self._names)) if j != self._target]
            self._extractions[loss.growth] = Extraction(
                self._peeled, self._names, columns, loss.growth, others
            )
        return self._extractions[loss.growth]

    def _direction(self, features: list[int], coef: Floats) -> Floats:
        direction = np.zeros(len(self._names))
        direction[features], direction[self._target] = -coef, 1
        return direction

    def _as_sample(self, found: Observations, features: list[int]) -> Sample:
        return Sample(
            found.rows.take(features, axis=1),
            found.rows[:, self._target].copy(),
            _weights(found),
            found.probability,
            found.noisy,
            np.ones(len(found.rows)) if self._intercept else None,
            # A noisy row without a count has an unsure intercept, which is then best done without.
            constant_last=bool(found.noisy.any()) and not self._peeled.counted,
        )


def _check_solvable(peeled: Peeled) -> None:
    if not len(peeled.rows):
        if peeled.whole:
            raise SketchValueError("the sketch is empty: it has no rows to fit")
        if not peeled.residues:
            raise SketchValueError("the sketch gives back no row; it needs more buckets")
    for k in np.flatnonzero(peeled.rows[:, -1] < 0)[:1]:
        *sums, count = peeled.rows[k].tolist()
        row, key = [value / count + 0.0 for value in sums[:12]], peeled.ids.view(np.int64)[k]
        raise _negative(f"the row {row}, with key {key}, has a count of {count:g}")
    if peeled.totals[-1] < -1e-9:
        raise _negative(f"the total count is {peeled.totals[-1]:g}")


def _weights(found: Observations) -> Floats:
    if not len(found.rows):
        raise SketchValueError("the sketch is empty: it holds only the residue of float sums")
    if found.weights.min() < 0:
        raise _negative("a large row has one")
    return found.weights


def _negative(detail: str) -> SketchValueError:
    return SketchValueError(
        f"the sketch has negative counts, so rows were deleted that were never inserted: {detail}"
    )


def _balance(loss: Loss, residuals: Floats, weights: Floats) -> Callable[[Floats], float]:
    """A quick stand-in for the constant that fits some values best under `loss`.

    It goes from the median, if the loss grows like |r| just beyond most of `residuals`, to the
    mean, if it grows like a square there.
    """
    if isinstance(loss, PinballLoss):
        tau = loss.tau
        return lambda values: float(np.quantile(values, tau))
    loss, weights = loss.resolved(residuals, weights), np.append(weights, np.median(weights))
    probe = 4 * np.median(np.abs(residuals))
    low, middle, high = (loss(np.append(residuals, k * probe), weights) for k in (1, 2, 4))
    power = np.log2((high - middle) / (middle - low)) if high > middle > low else loss.growth
    part = min(max(power - 1, 0), 1)
    return lambda values: float((1 - part) * np.median(values) + part * values.mean())
