"""The pass that clustered errors take after a fit: it adds up the scores of each cluster."""

import numpy as np

from streamsketch.data.arrays import is_sparse
from streamsketch.models.inference.clusters import ClusterSums, cluster_keys
from streamsketch.multipass.passes import Passes
from streamsketch.sampling.batch import Batch


def summed_clusters(source: Passes, sums: list[ClusterSums]) -> list[ClusterSums]:
    """Add all the rows to some empty sums, or to copies. The ids of the rows are their clusters."""
    return list(source.run(_Scores(sums, source.spec.intercept))[0].sums)


class _Scores:
    def __init__(self, sums: list[ClusterSums], intercept: bool) -> None:
        self.sums, self._intercept = sums, intercept

    def add(self, batch: Batch) -> None:
        from scipy import sparse

        design, target = batch.values[:, :-1], batch.values[:, [-1]]
        target = target.toarray() if is_sparse(target) else target
        if self._intercept:
            parts = [np.ones((len(batch), 1)), design]
            design = sparse.hstack(parts, "csr") if is_sparse(design) else np.hstack(parts)
        design = sparse.csr_array(design) if is_sparse(design) else design
        weights = np.ones(len(batch)) if batch.weights is None else batch.weights
        keys = cluster_keys(batch.ids)
        for each in self.sums:
            each.add(keys, design, target[:, 0], weights)

    def merge(self, other: "_Scores") -> None:
        for mine, theirs in zip(self.sums, other.sums, strict=True):
            mine.merge(theirs)
