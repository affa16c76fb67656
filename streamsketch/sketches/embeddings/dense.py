"""Applying an S in which every key has an entry in every row."""

from abc import abstractmethod
from collections.abc import Callable, Iterator

import numpy as np

from streamsketch.kernels.projection import add_dense_entries
from streamsketch.kernels.types import Floats, Ints, Words
from streamsketch.sketches.embeddings.base import Embedding

_TILE = 1 << 16  # entries of S that stay in the cache together


class DenseEmbedding(Embedding):
    """A construction defines `_draw`. A call draws the column of a key once, however it is fed."""

    @abstractmethod
    def _draw(self, keys: Words, out: Floats) -> None:
        """Fill row i of `out` with the column of S for `keys[i]`, but for the factor `_scale`."""

    @property
    def _scale(self) -> float:
        return float(self._size ** (-1 / self._p))

    def _default_size(self, width: int) -> int:
        return max(256, 16 * width)

    def _project_block(self, state: Floats, keys: Words, block: Floats) -> None:
        transposed = np.zeros(state.shape[::-1])
        for part, variates in self._tiles(keys, block.shape[1]):
            transposed += block[part].T @ variates
        state += self._scale * transposed.T

    def _project_entries(self, state: Floats, keys: Words, columns: Ints, deltas: Floats) -> None:
        pick = sorter(keys)
        keys, columns, deltas = pick(keys), pick(columns), pick(deltas)
        starts, transposed = run_starts(keys), np.zeros(state.shape[::-1])
        for part, variates in self._tiles(keys[starts[:-1]], 1):
            add_dense_entries(transposed, variates, starts[part.start :], columns, deltas)
        state += self._scale * transposed.T

    def _tiles(self, keys: Words, width: int) -> Iterator[tuple[slice, Floats]]:
        step = max(_TILE // self._size, min(width, 256))  # a product must outweigh adding it
        tile = np.empty((min(step, len(keys)), self._size))
        for start in range(0, len(keys), step):
            part = slice(start, start + step)
            variates = tile[: len(keys[part])]
            self._draw(keys[part], variates)
            yield part, variates


def sorter(keys: Words) -> Callable[[np.ndarray], np.ndarray]:
    """A function that puts an array in the order of `keys`, and copies nothing if it is."""
    if (keys[:-1] <= keys[1:]).all():
        return lambda array: array
    order = np.argsort(keys, kind="stable")
    return lambda array: array[order]


def run_starts(*labels: np.ndarray) -> Ints:
    """Where each run of items with equal labels starts, and then where the last one ends."""
    changes = np.logical_or.reduce([label[1:] != label[:-1] for label in labels])
    return np.flatnonzero(np.concatenate([[True], changes, [True]]))
