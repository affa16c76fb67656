"""The pass that clustered errors take after a fit: it adds up the scores of each cluster."""

import copy
import functools
from collections.abc import Iterator
from typing import Any

import numpy as np

from streamsketch.data.arrays import is_sparse
from streamsketch.data.block import Block
from streamsketch.data.scan import Scan
from streamsketch.models.inference.clusters import ClusterSums, cluster_keys
from streamsketch.multipass.passes import Passes, _changed, _merged
from streamsketch.multipass.reading import Reading
from streamsketch.sampling.batch import Batch


def summed_clusters(source: Passes, intercept: bool, sums: list[ClusterSums]) -> list[ClusterSums]:
    """Add all the rows to copies of some empty sums. The ids of the rows are their clusters."""
    collector = _Scores(sums, intercept)
    blank = Reading([collector], source.chosen, False, source.first.digest is not None)
    work = functools.partial(_read, blank)
    found = source._spread.run(source.scan, work, _merged) if source._spread else work(source.scan)
    source.passes += 1
    if (found.rows, found.digest) != (source.count, source.first.digest):
        raise _changed("its rows differ")
    scores: Any = found.collectors[0]
    return list(scores.sums)


class _Scores:
    """A collector. A batch has no ids, so it takes them from the blocks, which it hands on."""

    def __init__(self, sums: list[ClusterSums], intercept: bool) -> None:
        self.sums, self._intercept = sums, intercept

    def watching(self, blocks: Iterator[Block]) -> Iterator[Block]:
        for block in blocks:
            self._keys = cluster_keys(block.ids)
            yield block
            del self._keys

    def add(self, batch: Batch) -> None:
        from scipy import sparse

        design, target = batch.values[:, :-1], batch.values[:, [-1]]
        target = target.toarray() if is_sparse(target) else target
        if self._intercept:
            parts = [np.ones((len(batch), 1)), design]
            design = sparse.hstack(parts, "csr") if is_sparse(design) else np.hstack(parts)
        design = sparse.csr_array(design) if is_sparse(design) else design
        weights = np.ones(len(batch)) if batch.weights is None else batch.weights
        for each in self.sums:
            each.add(self._keys, design, target[:, 0], weights)

    def merge(self, other: "_Scores") -> None:
        for mine, theirs in zip(self.sums, other.sums, strict=True):
            mine.merge(theirs)


class _Watched:
    """As much of a scan as a `Reading` asks for."""

    def __init__(self, scan: Scan, watcher: Any) -> None:
        self._scan, self._watcher = scan, watcher

    def __iter__(self) -> Iterator[Block]:
        return self._watcher.watching(iter(self._scan))

    def __getattr__(self, name: str) -> Any:
        return getattr(self._scan, name)


def _read(blank: Reading, scan: Scan, index: int = 0) -> Reading:
    reading = copy.deepcopy(blank)
    watched: Any = _Watched(scan, reading.collectors[0])
    reading.read(watched, 0)
    return reading
