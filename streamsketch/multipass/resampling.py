"""The passes that errors take after a fit: for its clusters, and for all draws of a bootstrap."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from streamsketch.data.arrays import is_sparse
from streamsketch.errors import SketchValueError
from streamsketch.kernels.types import Floats, Ints, Words
from streamsketch.models.estimate import Estimate, Rereading
from streamsketch.models.inference.bootstrap import Draws, Redraw, in_turn, multipliers, spreads_of
from streamsketch.models.inference.clusters import ClusterSums, adder_for, binned, cluster_keys
from streamsketch.models.inference.evidence import residuals_of
from streamsketch.models.inference.uncertainty import Sandwich
from streamsketch.models.spec import ModelSpec
from streamsketch.multipass.passes import Passes
from streamsketch.sampling.batch import Batch
from streamsketch.sampling.redrawing import redraw_of

# Rows or clusters share a weight if they share one of so many random bins. The bins are independent
# as they are, and add about 1% of noise to an error. A pass then costs the same for any draws.
_BIN_BITS = 13


def rereading(source: Passes, seed: int) -> Rereading:
    """The ids of the source's rows are their clusters."""

    def add_rows(sums: list[ClusterSums]) -> list[ClusterSums]:
        return list(source.run(_Scores(sums, source.spec.intercept))[0].sums)

    return Rereading(add_rows, False, partial(_redraws, source, seed), seed, lambda: source.passes)


def _parts(batch: Batch, intercept: bool) -> tuple[Any, Floats, Floats]:
    """The design of a batch, its target and its weights."""
    from scipy import sparse

    design, target = batch.values[:, :-1], batch.values[:, [-1]]
    target = target.toarray() if is_sparse(target) else target
    if intercept:
        parts = [np.ones((len(batch), 1)), design]
        design = sparse.hstack(parts, "csr") if is_sparse(design) else np.hstack(parts)
    weights = np.ones(len(batch)) if batch.weights is None else batch.weights
    return sparse.csr_array(design) if is_sparse(design) else design, target[:, 0], weights


class _Scores:
    def __init__(self, sums: list[ClusterSums], intercept: bool) -> None:
        self.sums, self._intercept = sums, intercept

    def add(self, batch: Batch) -> None:
        keys, parts = cluster_keys(batch.ids), _parts(batch, self._intercept)
        for each in self.sums:
            each.add(keys, *parts)

    def merge(self, other: "_Scores") -> None:
        for mine, theirs in zip(self.sums, other.sums, strict=True):
            mine.merge(theirs)


class _Bins:
    """A fit's gradient, its varying part in each bin, and the bins of the rows at `positions`.

    The `targets` of those rows tell whether they are the ones that an earlier pass found there.
    """

    def __init__(
        self, spec: ModelSpec, coef: Floats, slope: Callable[..., Any], positions: Ints
    ) -> None:
        self._settings = spec.intercept, spec.cluster is not None, spec.are_copies
        self._coef, self._slope, self._positions = coef, slope, positions
        self.gradient, self.sums = np.zeros(len(coef)), np.zeros((1 << _BIN_BITS, len(coef)))
        self.keys: Words = np.zeros(len(positions), np.uint64)
        self.targets = np.zeros(len(positions))

    def add(self, batch: Batch) -> None:
        intercept, is_clustered, are_copies = self._settings
        design, target, weights = _parts(batch, intercept)
        places = batch.start + np.arange(len(batch))
        bins = binned(
            cluster_keys(batch.ids) if is_clustered else places.view(np.uint64), _BIN_BITS
        )
        slopes = weights * self._slope(residuals_of(design.T, target, self._coef))
        self.gradient += slopes @ design
        if not is_clustered and batch.weights is not None:
            slopes *= spreads_of(weights, None, are_copies)
        sums = adder_for(bins, slopes, len(self.sums)) @ design
        self.sums += sums.toarray() if is_sparse(sums) else sums
        held = np.flatnonzero((self._positions >= batch.start) & (self._positions <= places[-1]))
        self.keys[held] = bins[self._positions[held] - batch.start]
        self.targets[held] = target[self._positions[held] - batch.start]

    def merge(self, other: "_Bins") -> None:
        self.gradient += other.gradient
        self.sums += other.sums
        self.keys |= other.keys
        self.targets += other.targets

    def change(self, seed: int, draw: int) -> Floats:
        """How much a draw changes the gradient."""
        return (
            multipliers(np.arange(len(self.sums), dtype=np.uint64), 1, seed, draw) - 1
        ) @ self.sums


def _pinball_slope(tau: float, residuals: Floats) -> Any:
    return tau - (residuals < 0)


def _redraws(
    source: Passes, seed: int, estimates: Sequence[Estimate], sandwiches: Sequence[Sandwich]
) -> Draws:
    collectors = []
    for estimate, sandwich in zip(estimates, sandwiches, strict=True):
        assert estimate.positions is not None
        tau = estimate.solution.loss.quantile
        slope = partial(_pinball_slope, tau) if tau else sandwich.score
        collectors.append(_Bins(source.spec, estimate.solution.coef, slope, estimate.positions))
    found = zip(estimates, sandwiches, source.run(*collectors), strict=True)
    return in_turn([_redraw(source.spec, seed, *each) for each in found])


def _redraw(spec: ModelSpec, seed: int, fit: Estimate, sandwich: Sandwich, bins: _Bins) -> Redraw:
    if not np.array_equal(bins.targets, fit.sample.target):
        raise SketchValueError(
            "a bootstrap needs the rows in the same order on every pass, but their order changed",
            advice="sort or cache the source, or write it to files first",
        )
    if fit.sample.is_complete or not fit.exact:
        return redraw_of(spec, fit, bins.keys, seed)
    if fit.solution.loss.quantile:
        return redraw_of(spec, fit, bins.keys, seed, lambda k: bins.gradient + bins.change(seed, k))
    # With so many rows, one Newton step is all but the whole way.
    return lambda draw: fit.solution.coef + sandwich.response_to(bins.change(seed, draw))
