"""A regression asked of a peeled sketch: its columns, its sample, and its fit."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from streamsketch.errors import SketchValueError
from streamsketch.inputs.arrays import Floats
from streamsketch.inputs.columns import baseline_levels
from streamsketch.sketches.extraction import Observations, extract
from streamsketch.sketches.peeling import Peeled
from streamsketch.solvers import L1, Fit, Loss, PinballLoss, Sample, fit_sample, minimize

_ROUGH_ROWS = 1500


@dataclass
class Query:
    """One choice of target and features. Losses that grow alike share its extraction."""

    peeled: Peeled
    names: Sequence[str]
    target: int
    features: list[int]
    intercept: bool
    dither: float
    _drawn: dict[float, Observations] = field(default_factory=dict)

    def fit(self, loss: Loss) -> Fit:
        features, baselines = self._without_baselines()
        observations = self._observations(loss)
        sample = unbiased_sample(observations, self.target, features, self.intercept, loss)
        sample = replace(sample, constant_last=self._spans_constant(sample))
        return fit_sample(
            sample,
            loss,
            features=[self.names[j] for j in features],
            target=self.names[self.target],
            exact=self.peeled.whole,
            baselines=[self.names[j] for j in baselines],
        )

    def cost(self, coef: Floats, intercept: float, loss: Loss) -> float:
        observations = self._observations(loss)
        rows = observations.rows
        residuals = rows[:, self.target] - rows[:, self.features] @ coef - intercept
        return loss.resolved(residuals, observations.weights)(residuals, observations.weights)

    def _observations(self, loss: Loss) -> Observations:
        if loss.growth not in self._drawn:
            others = [j for j in range(len(self.names)) if j != self.target]
            columns = [*self.features, self.target]
            self._drawn[loss.growth] = observe(
                self.peeled, columns, loss.growth, self.dither, others
            )
        return self._drawn[loss.growth]

    def _without_baselines(self) -> tuple[list[int], list[int]]:
        if not self.intercept:
            return self.features, []
        totals, rows = self.peeled.totals, self.peeled.rows
        if not self.peeled.counted:  # then the exact rows show whether levels add up to one
            totals = np.append(rows[:, :-1].sum(axis=0), len(rows))
        return baseline_levels(self.names, self.features, totals.tolist(), totals[-1])

    def _spans_constant(self, sample: Sample) -> bool:
        """Whether a noisy row's unknown count is best avoided by doing without the intercept."""
        return not self.peeled.counted and not self.peeled.whole


def observe(
    peeled: Peeled, columns: list[int], growth: float, dither: float, count_from: list[int]
) -> Observations:
    """Extract, and refuse data that no regression makes sense of."""
    negative = np.flatnonzero(peeled.rows[:, -1] < 0)
    if len(negative) or peeled.totals[-1] < -1e-9 * np.abs(peeled.rows[:, -1]).sum():
        detail = f"the total count is {peeled.totals[-1]:g}"
        if len(negative):
            *sums, count = peeled.rows[negative[0]]
            detail = (
                f"the row {[float(value / count) + 0.0 for value in sums[:12]]} with key "
                f"{peeled.ids.view(np.int64)[negative[0]]} has count {count:g}"
            )
        raise SketchValueError(
            f"the sketch has negative counts: rows were deleted that were never inserted ({detail}); "
            "coreset() lists those that can be recovered"
        )
    observations = extract(peeled, columns, growth, dither, count_from)
    if not len(observations.rows):
        raise SketchValueError(
            "the sketch is empty"
            if peeled.whole
            else "the sketch gives back no row; it needs more buckets"
        )
    if (observations.weights < 0).any():
        raise SketchValueError("the sketch has negative counts: more was deleted than was inserted")
    return observations


def unbiased_sample(
    observations: Observations, target: int, features: list[int], intercept: bool, loss: Loss
) -> Sample:
    """Shift each noisy target so that, under `loss`, its noise pulls the fit neither way."""
    rows, noisy = observations.rows, observations.noisy
    constant = np.ones(len(rows)) if intercept else None
    sample = Sample(
        rows[:, features],
        rows[:, target].copy(),
        observations.weights,
        observations.probability,
        noisy,
        constant,
    )
    if observations.noise:
        coef = _rough_fit(sample, loss)
        for noise in observations.noise:
            residuals = noise.cells[:, target] - noise.cells[:, features] @ coef
            sample.target[noise.rows] -= _location(residuals, loss)
    return sample


def _rough_fit(sample: Sample, loss: Loss) -> Floats:
    assert sample.probability is not None
    common = sample.probability == sample.probability.min()
    step = max(1, np.count_nonzero(common) // _ROUGH_ROWS)
    keep = ~common | (np.arange(len(common)) % step == 0)
    weights = np.where(common, step, 1) * sample.weights
    rough = loss if isinstance(loss, PinballLoss) else L1()
    return sample.split(
        minimize(rough, sample.design[keep], sample.target[keep], weights[keep]).coef
    )[0]


def _location(residuals: Floats, loss: Loss) -> float:
    if isinstance(loss, PinballLoss):
        return float(np.quantile(residuals, loss.tau))
    # From the median, for a loss that grows like |r|, to the mean, for one that grows like r^2.
    part = min(max(loss.growth - 1, 0), 1)
    return float((1 - part) * np.median(residuals) + part * residuals.mean())
