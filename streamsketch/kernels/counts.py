"""The likeliest whole number of rows behind some sums. See `sketches/linear/extraction/`."""

from typing import NamedTuple

import numpy as np

from streamsketch.kernels.jit import bare_kernel, inline
from streamsketch.kernels.types import Floats, Ints

BROKEN = 3.0  # a gauge is broken when it misses its expected sum by this many scales
# A count is plausible if it has this share of the best one's odds. Under a normal density such
# counts reach 2.5 standard deviations, so that part of their reach is comparable to a mean error.
_PLAUSIBLE, _PLAUSIBLE_REACH = 0.05, 2.5
_BELL_PEAK = 0.385  # of Student's density with 7 degrees of freedom


class Gauges(NamedTuple):
    """What the sums of a tier's light rows look like. The first gauge is the target's residual."""

    steps: Floats  # what one more row adds to each gauge
    scales: Floats  # of the noise in a bucket's sum
    target_step: float  # the same for the target itself
    target_scale: float


class Breaks(NamedTuple):
    """How a heavy row upsets the gauges: a row per kind of bucket, and a column per gauge."""

    chances: Floats  # that the gauge is broken
    wild_shares: Floats  # of those breaks, the ones that leave the target itself ordinary
    small: Floats  # the other breaks have one of two Cauchy distributions, with these scales
    large: Floats


class Prior(NamedTuple):
    """What is known of a count before the gauges are read."""

    load: float  # the Poisson mean
    counts: Floats  # the consecutive counts to try
    odds: Floats  # their probabilities


class Inference(NamedTuple):
    """An entry for each bucket."""

    counts: Floats  # the posterior median
    doubts: Floats  # by how much that may be off
    evidence: Floats  # the logarithm of the density of its sums


@inline
def _bell(miss: float, sharpness: float) -> float:
    """Student's density with 7 degrees of freedom, since a sum of few rows is not quite normal."""
    scales = miss * sharpness
    base = 7 / (7 + scales * scales)
    return _BELL_PEAK * sharpness * (base * base) * (base * base)


@inline
def _two_cauchys(miss: float, small: float, large: float) -> float:
    square = miss * miss
    return (small / (small * small + square) + large / (large * large + square)) * (0.5 / np.pi)


@inline
def _update(odds: Floats, densities: Floats) -> float:
    """Bayes' rule, in place. Returns the density of what was seen."""
    mass = 0.0
    for k in range(len(odds)):
        odds[k] *= densities[k]
        mass += odds[k]
    inverse = 1 / mass
    for k in range(len(odds)):
        odds[k] *= inverse
    return mass


@inline
def _agreed_count(sums: Floats, gauges: Gauges, load: float) -> float:
    """The count by least squares, if it breaks neither a gauge nor the prior; otherwise -1."""
    pull, precision = 1.0, 1 / load
    for j in range(len(sums)):
        weight = gauges.steps[j] / (gauges.scales[j] * gauges.scales[j])
        pull += weight * sums[j]
        precision += weight * gauges.steps[j]
    count = max(np.rint(pull / precision), 0.0)
    agreed = abs(count - load) <= BROKEN * np.sqrt(load)
    for j in range(len(sums)):
        agreed &= abs(sums[j] - count * gauges.steps[j]) <= BROKEN * gauges.scales[j]
    return count if agreed else -1.0


@inline
def _median_and_doubt(counts: Floats, odds: Floats) -> tuple[float, float]:
    middle, below = 0, odds[0]
    while below < 0.5 and middle < len(counts) - 1:
        middle += 1
        below += odds[middle]
    least, mean_error, reach = 0.0, 0.0, 0
    for k in range(len(counts)):  # `odds.max()` takes half a second to compile
        least = max(least, _PLAUSIBLE * odds[k])
    for k in range(len(counts)):
        mean_error += odds[k] * abs(k - middle)
        if odds[k] > least:
            reach = max(reach, abs(k - middle))
    return counts[middle], max(mean_error, reach / _PLAUSIBLE_REACH)


@bare_kernel
def infer_counts(
    sums: Floats,
    targets: Floats,
    kinds: Ints,
    gauges: Gauges,
    breaks: Breaks,
    prior: Prior,
    found: Inference,
    odds: Floats,
    densities: Floats,
) -> None:
    """Fill in `found`, which starts as zeros. `odds` and `densities` are room for each count.

    `sums` has a row per bucket and a column per gauge, and `targets` has the target's sums. Most
    buckets are of kind 0 and break no gauge: they are spared the search, and get no doubt.
    """
    (best, doubts, evidence), counts = found, prior.counts
    for bucket in range(len(sums)):
        kind = kinds[bucket]
        best[bucket] = _agreed_count(sums[bucket], gauges, prior.load)
        if kind == 0 and best[bucket] >= 0:
            continue
        for k in range(len(counts)):
            odds[k] = prior.odds[k]
        for j in range(sums.shape[1]):
            total, step, sharpness = sums[bucket, j], gauges.steps[j], 1 / gauges.scales[j]
            chance, wild = breaks.chances[kind, j], breaks.wild_shares[kind, j]
            small, large = breaks.small[kind, j], breaks.large[kind, j]
            for k in range(len(counts)):
                miss = total - counts[k] * step
                broken = chance * (1 - wild) * _two_cauchys(miss, small, large)
                densities[k] = (1 - chance) * _bell(miss, sharpness) + broken
            for k in range(len(counts) if wild else 0):
                miss = targets[bucket] - counts[k] * gauges.target_step
                densities[k] += chance * wild * _bell(miss, 1 / gauges.target_scale)
            evidence[bucket] += np.log(_update(odds, densities))
        best[bucket], doubts[bucket] = _median_and_doubt(counts, odds)
