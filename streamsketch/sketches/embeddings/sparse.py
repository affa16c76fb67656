"""Applying an S in which a key has only a few entries."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np

from streamsketch.kernels.projection import scatter_entries, scatter_rows
from streamsketch.kernels.types import Floats, Ints, Words
from streamsketch.sketches.embeddings.base import Embedding
from streamsketch.sketches.embeddings.product import VALUE_LIMIT, Projection

_TAIL = 64


class Entries(NamedTuple):
    """Rows and values of S. Column i belongs to key i, or to key `sources[i]` if there are any."""

    buckets: Words
    values: Floats
    sources: Words = np.empty(0, np.uint64)

    @classmethod
    def empty(cls, nonzeros: int, count: int) -> "Entries":
        return cls(np.empty((nonzeros, count), np.uint64), np.empty((nonzeros, count)))


class SparseEmbedding(Embedding):
    """A construction defines `_entries`. A call takes time in proportion to its non-zeros."""

    _nonzeros = 1

    @abstractmethod
    def _entries(self, keys: Words) -> Entries: ...

    @property
    def _work(self) -> int:
        return self._nonzeros

    def _default_size(self, width: int) -> int:
        # Two of d rows that each carry a direction alone collide with probability d² / (2 size).
        return max(min(max(1024, 10 * width**2), 16384), 8 * width)

    def _projection(self) -> Projection:
        return super()._projection()._replace(sparse=self._entries)

    def _project_entries(self, state: Floats, keys: Words, columns: Ints, deltas: Floats) -> None:
        scatter_entries(state, *self._entries(keys), columns, deltas)

    def _project_block(self, state: Floats, keys: Words, block: Floats) -> None:
        scatter_rows(state, *self._entries(keys), block, VALUE_LIMIT)


def tail_scale(values: Floats, p: float, copies: int = 1) -> float:
    """Estimate N from values of which about (N / t)^p, each `copies` times, exceed any large t.

    The k-th largest is then near N / k^(1/p), but if a few rows hold the norm, only the first few
    are. So each rank gives a bound from below, one standard deviation safe, and the best is taken.
    """
    largest = -np.sort(-np.abs(values))[copies // 2 :: copies][:_TAIL]
    ranks = np.arange(1, len(largest) + 1)
    return float((largest * (np.sqrt(ranks) - 0.5) ** (2 / p)).max())
