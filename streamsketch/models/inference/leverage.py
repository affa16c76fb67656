"""Telling when a few far-out rows decide a coefficient, as no convex loss can prevent.

The model is fitted again without the rows whose features lie far out. If they are on the plane of
the others, that changes a coefficient by no more than the errors of the two fits.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamsketch.data.names import listed
from streamsketch.kernels.types import Flags, Floats
from streamsketch.models.inference.uncertainty import Sandwich
from streamsketch.models.losses.loss import L1
from streamsketch.models.sample import Sample
from streamsketch.models.solution import Solution, minimize_sample
from streamsketch.models.solvers.outlying import distances, drawn, far_out, indicators
from streamsketch.models.solvers.scale import weighted_quantile

_LEAST_PULL = 0.1  # of the far rows, beside that of the others, below which they decide nothing
_ERROR_OF_MEDIAN = 1.86  # of one normal value, in units of its median size
_MOST_ROWS = 20_000  # that are fitted again
_LEAST_CHANGE = 0.3  # of a coefficient
_CLEAR_OF_OTHERS, _CLEAR_OF_OWN = 3.5, 1.5  # the errors of the two fits that a change must exceed


@np.errstate(all="ignore")
def leverage_note(
    solution: Solution, sample: Sample, features: Sequence[str], stderr: Floats, are_copies: bool
) -> str | None:
    """A sentence for the summary, if there is cause. `stderr` is in the order of the sample."""
    columns, weights, loss = sample.matrix(), sample.weights, solution.loss
    is_number = ~indicators(columns)
    if not is_number.any() or np.count_nonzero(weights) < 3 * len(columns):
        return None
    reach = distances(columns.dense[columns.split(is_number)[0]], weights)
    is_far = far_out(reach, weights)
    if (weights * is_far) @ reach ** min(loss.growth, 2) < _LEAST_PULL * weights.sum():
        return None
    if not loss.additive or loss.growth > 2:  # whose fits have no errors to go by
        loss = L1()
        solution = minimize_sample(sample, loss)
    others = _thinned(sample, weights * ~is_far)
    if not others.weights.any():
        return None
    found = minimize_sample(others, loss)
    errors = Sandwich(found, others, are_copies).uncertainty(others.probability is None)
    change = np.abs(found.coef - solution.coef)
    is_decided = (
        (change > _LEAST_CHANGE * np.maximum(np.abs(found.coef), np.abs(solution.coef)))
        & (change > _CLEAR_OF_OTHERS * errors.stderr)
        & ~(change < _CLEAR_OF_OWN * stderr)
        & (change * abs(columns).max(axis=1) > 1e-9 * np.median(np.abs(sample.target)))
    )
    residuals = sample.target - found.coef @ columns
    copies = weights if are_copies else weights / sample.mean_copies
    for j in np.flatnonzero(is_decided & is_number):
        (column,) = columns.only(np.array([j])).dense
        is_decided[j] = change[j] > _CLEAR_OF_OTHERS * _wobble(column, residuals, copies, is_far)
    chosen = np.flatnonzero((is_decided & is_number)[sample.feature_columns])
    if not (len(chosen) and found.converged):
        return None
    first = found.coef[sample.feature_columns][chosen[0]]
    names, share = listed([features[j] for j in chosen.tolist()]), weights @ is_far / weights.sum()
    return (
        f"A few far-out rows decide {names}: without the furthest {100 * share:.2g}%, "
        f"{'the first' if chosen[1:].size else 'it'} is about {first:.3g}. Tukey resists such rows."
    )


def _wobble(column: Floats, residuals: Floats, weights: Floats, is_far: Flags) -> float:
    """The error that far rows on the plane give a slope, if errors grow as among the others."""
    sizes, near = np.abs(column - weighted_quantile(column, weights, 0.5)), weights * ~is_far
    is_outer = sizes > weighted_quantile(sizes, near, 0.7)
    if not near @ is_outer:
        return 0.0
    rise, run = (
        np.subtract(*(weighted_quantile(each, near * part, 0.5) for part in (is_outer, ~is_outer)))
        for each in (np.abs(residuals), sizes)
    )
    pulls = sizes * is_far / sizes.max()
    return float(_ERROR_OF_MEDIAN * rise / run * np.sqrt(weights @ pulls**2) / (weights @ pulls))


def _thinned(sample: Sample, weights: Floats) -> Sample:
    """The rows that have these weights, or a sample of them if they are many."""
    weights = weights if sample.noisy is None else weights * ~sample.noisy
    if np.count_nonzero(weights) <= _MOST_ROWS:
        return replace(sample, weights=weights, unexplained=None)
    rows, counts = drawn(weights, _MOST_ROWS)
    chances = np.minimum(weights / weights.sum() * _MOST_ROWS, 1)
    thinned = np.zeros(len(weights))
    thinned[rows] = counts * (weights.sum() / _MOST_ROWS)
    chances *= 1 if sample.probability is None else sample.probability
    return replace(sample, weights=thinned, probability=chances, unexplained=None)
