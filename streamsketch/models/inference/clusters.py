"""The sums behind clustered errors (Liang and Zeger, 1986; Parente and Santos Silva, 2016)."""

from typing import Any

import numpy as np

from streamsketch.data.arrays import is_sparse
from streamsketch.data.keys import as_keys
from streamsketch.errors import SketchValueError, warn
from streamsketch.kernels.types import Floats, Words
from streamsketch.models.inference.curvature import Score
from streamsketch.models.inference.evidence import residuals_of
from streamsketch.values.keys import key_of_label

# Cameron and Miller (2015) put the end of "few" between 20 and 50 clusters.
FEW_CLUSTERS = 20
# Clusters share this many bins where only the number of effective ones is asked for. That number
# matters only while it is small, and then two of them seldom share a bin.
_BIN_BITS = 10
_GOLDEN_RATIO = np.uint64(0x9E3779B97F4A7C15)  # its multiples spread consecutive keys evenly
_JOINT_BITS = 12
_BLOCK_VALUES = 1 << 19
# A cluster with an indicator of its own has a leverage of 1, and leaves nothing to correct by.
_MOST_LEVERAGE = 0.75


def cluster_keys(labels: Any) -> Words:
    """A word for each of a block's ids. As in a file, the text "17" is the number 17."""
    return as_keys(labels, key_of_label, "cluster")


def binned(keys: Words, bits: int) -> Words:
    """A pseudorandom bin for each key, by the finaliser of SplitMix64."""
    keys = keys * _GOLDEN_RATIO
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        keys = (keys ^ (keys >> np.uint64(shift))) * np.uint64(factor)
    return keys >> np.uint64(64 - bits)


def check_count(count: int) -> None:
    """Refuse a single cluster, and warn of few."""
    if count < 2:
        raise SketchValueError(
            "clustered errors need at least 2 clusters, but all the rows are in one",
            advice="name a column with more values in {cluster:...}",
        )
    if count < FEW_CLUSTERS:
        warn(
            f"{count} clusters are too few for reliable errors: with fewer than {FEW_CLUSTERS}, "
            "intervals tend to be too narrow"
        )


class ClusterSums:
    """For each cluster, the sum over its rows of weight times score times the design's row.

    Beside it are the same sum with `Score.masses` for the scores, and the total of those. They give
    the cluster's centre, and so its leverage.

    Sums of different rows merge. Memory grows with the clusters, and not with the rows.

    Args:
        score: the slope of the fit's loss.
        coef: the fit.
        influence: takes a row of the design to how far it moves each coefficient.
        of_sample: whether the rows are only those that the fit was made from.
    """

    def __init__(self, score: Score, coef: Floats, influence: Floats, of_sample: bool) -> None:
        self.score, self._coef, self._influence = score, coef, influence
        self.of_sample = of_sample
        self.parts: list[tuple[Words, Any]] = []
        self._room = 0
        self.bins = np.zeros((1 << _BIN_BITS, influence.shape[1]))

    def add(self, keys: Words, design: Any, target: Floats, weights: Floats) -> None:
        """Take rows of a design, which may be a sparse matrix."""
        step = max(_BLOCK_VALUES // max(design.shape[1], 1), 512)
        for start in range(0, len(keys), step):
            rows = start + np.flatnonzero(weights[start : start + step])
            self._add(keys[rows], design[rows], target[rows], weights[rows])

    def _add(self, keys: Words, design: Any, target: Floats, weights: Floats) -> None:
        from scipy import sparse

        residuals = residuals_of(design.T, target, self._coef)
        distinct, adder = _adder(keys, weights)
        by_score = adder @ sparse.diags_array(self.score(residuals))
        by_mass = adder @ sparse.diags_array(self.score.masses(residuals))
        parts = [by_score @ design, by_mass @ design, by_mass @ np.ones((len(keys), 1))]
        if is_sparse(design):
            self._keep(distinct, sparse.hstack([*map(sparse.csr_array, parts)], "csr"))
        else:
            self._keep(distinct, np.hstack(parts))
        weights = weights if self.score.loss.convex else weights * self.score.masses(residuals)
        bins, adder = _adder((keys * _GOLDEN_RATIO) >> np.uint64(64 - _BIN_BITS), weights)
        self.bins[bins] += adder @ (design @ self._influence) ** 2

    def merge(self, other: "ClusterSums") -> None:
        self.bins += other.bins
        if other.parts:
            self._keep(*other.totals())

    def _keep(self, keys: Words, sums: Any) -> None:
        self.parts.append((keys, sums))
        self._room -= len(keys)
        if self._room < 0:
            self._room = len(self.totals()[0])

    def totals(self) -> tuple[Words, Any]:
        """The distinct keys, and a row of sums for each."""
        from scipy import sparse

        keys, sums = zip(*self.parts, strict=True)
        if len(sums) > 1:
            is_thin = any(map(is_sparse, sums))
            rows = sparse.vstack([*map(sparse.csr_array, sums)]) if is_thin else np.vstack(sums)
            distinct, adder = _adder(np.concatenate(keys), np.ones(rows.shape[0]))
            self.parts = [(distinct, adder @ rows)]
        return self.parts[0]

    def __len__(self) -> int:
        return len(self.totals()[0])

    def root(self, transform: Floats, inverse: Floats | None) -> tuple[Floats, Floats]:
        """A matrix R such that ``R @ R.T`` adds up the squares of ``transform @ sums``.

        Beside it are those sums themselves, with some clusters sharing a line if they are many.

        Args:
            inverse: that of the Gram matrix of the transformed rows, each weighted by its mass.
                If it is given, the sums are corrected by `_as_if_left_out`.
        """
        (keys, totals), width = self.totals(), len(self._coef)
        lines = min(len(keys), 1 << _JOINT_BITS)
        places = np.arange(lines) if lines == len(keys) else binned(keys, _JOINT_BITS)
        joint = np.zeros((lines, len(transform)))
        triangle = np.empty((0, len(transform)))
        step = max(_BLOCK_VALUES // len(transform), 4 * len(transform))
        for start in range(0, totals.shape[0], step):
            some = totals[start : start + step]
            sums = some[:, :width] @ transform.T
            if inverse is not None:
                masses = some[:, [-1]] @ np.ones(1)
                sums = _as_if_left_out(sums, some[:, width:-1] @ transform.T, masses, inverse)
            triangle = np.asarray(np.linalg.qr(np.vstack([triangle, sums]), mode="r"))
            joint += adder_for(places[start : start + step], np.ones(len(sums)), lines) @ sums
        return triangle.T, joint

    @property
    def effective(self) -> Floats:
        """How many clusters of equal influence are behind each coefficient.

        The measure is that of Carter, Schnepel and Steigerwald (2017).
        """
        return 1 / ((self.bins / self.bins.sum(axis=0)) ** 2).sum(axis=0)


def _as_if_left_out(sums: Floats, moments: Floats, masses: Floats, inverse: Floats) -> Floats:
    """Each cluster's sum at the fit of all the other clusters, to first order.

    The fit leans towards each cluster, which shrinks that cluster's sum. The jackknife undoes that
    (MacKinnon, Nielsen and Webb, 2022), but needs a matrix for each cluster. Here a cluster's
    curvature is taken to lie at its centre, where an error that its rows share pulls at the fit.
    The formula is then Sherman and Morrison's.
    """
    centres = moments / np.where(masses > 0, masses, 1)[:, None]
    responses = centres @ inverse
    leverages = np.einsum("ij,ij->i", responses, moments).clip(0, _MOST_LEVERAGE)
    shifts = np.einsum("ij,ij->i", responses, sums) / (1 - leverages)  # of the fit at each centre
    return sums + moments * shifts[:, None]


def _adder(keys: Words, factors: Floats) -> tuple[Words, Any]:
    """The distinct keys, and a matrix that sums the rows of each, times their factors."""
    distinct, places = np.unique(keys, return_inverse=True)
    return distinct, adder_for(places, factors, len(distinct))


def adder_for(places: Any, factors: Floats, count: int) -> Any:
    """A matrix that sums rows, times their factors, into their places among `count`."""
    from scipy import sparse

    parts = factors, places.astype(np.int64, copy=False), np.arange(len(places) + 1)
    return sparse.csc_array(parts, (count, len(places)))
