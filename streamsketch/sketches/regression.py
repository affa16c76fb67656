"""The sketch that answers regressions."""

from typing import Any

import numpy as np

from streamsketch.inputs.arrays import as_weights, is_sparse, whole_number
from streamsketch.sketches.leveled import LeveledSketch


class RegressionSketch(LeveledSketch, kind="RegressionSketch"):
    def insert(self, block: Any, ids: Any = None, weights: Any = None, *, threads: int = 1) -> None:
        """Add whole observations: an array, a sparse matrix, or a data frame matched by name.

        Without `ids` a row's key is a hash of its content. A weight of k is k copies.
        """
        self._observe(block, ids, weights, 1.0, threads)

    def delete(self, block: Any, ids: Any = None, weights: Any = None, *, threads: int = 1) -> None:
        """Take back observations, given as they now stand and with the ids they came with."""
        self._observe(block, ids, weights, -1.0, threads)

    def _observe(self, block: Any, ids: Any, weights: Any, sign: float, threads: int) -> None:
        threads = whole_number(threads, "threads", 1, 1024)
        block = self._as_block(block)
        keys = np.empty(0, np.uint64) if ids is None else self._as_ids(ids, block)
        weights = np.empty(0) if weights is None else as_weights(weights, block.shape[0])
        block = block.tocsr() if is_sparse(block) else block
        with self._lock:
            self._add_rows(keys, block, weights, True, sign, threads)
