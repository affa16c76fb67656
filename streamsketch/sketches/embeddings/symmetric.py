"""SymSketch: the embedding of any symmetric norm into ℓ2."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from streamsketch.data.arrays import whole_number
from streamsketch.errors import SketchTypeError
from streamsketch.kernels.hashing import below, stream_word
from streamsketch.kernels.intrinsics import leading_zeros
from streamsketch.kernels.jit import kernel
from streamsketch.kernels.types import Floats, Words
from streamsketch.kernels.variates import hashes_of_keys, sign
from streamsketch.models import L1, Loss
from streamsketch.sketches.embeddings import symmetric_norms
from streamsketch.sketches.embeddings.gaussian import GaussianSketch
from streamsketch.sketches.embeddings.linear import projection_of
from streamsketch.sketches.embeddings.sparse import Entries, SparseEmbedding

_L1 = L1()


class SymSketch(SparseEmbedding, kind="SymSketch"):
    """Subsampled levels, then a CountSketch to `buckets` rows, then a Gaussian one to `size`.

    Level l holds one row in 2^l, times the norm of 2^l ones, up to `max_rows`. With O(d) rows,
    least squares on the sketch is within √d · mmc · polylog n of the best fit in the norm, where
    mmc is the norm's modulus of concentration (Song et al., 2019). The state is the CountSketch.

    `norm` may be your own function. Only its values on vectors of ones are saved, which is all
    that the sketch needs; after loading, a fit's `loss` cannot be called.

    Args:
        columns: the columns' names, or their number.
        norm: a symmetric norm, as a loss or a function.
        max_rows: the most rows that the data may have.
        buckets: the rows of the CountSketch, which is the state.
        size: the rows of the sketch. The default grows with the columns.
        seed: decides the random matrix. Only sketches with one seed merge.
        key_hash: ``"xxh3"`` or ``"murmur3"``, which turns text keys into integers.

    Raises:
        SketchError: if an argument cannot be used.

    >>> from streamsketch import TopK
    >>> sketch = SymSketch(["x", "y"], norm=TopK(20))
    >>> sketch.add_rows(range(100), [[k, 3 * k] for k in range(100)])
    >>> sketch.solve("y").coef.round(9)
    array([3.])
    """

    def __init__(
        self,
        columns: int | Iterable[str],
        *,
        norm: Any = _L1,
        max_rows: int | None = None,
        buckets: int | None = None,
        size: int | None = None,
        seed: int = 0,
        key_hash: str = "xxh3",
    ) -> None:
        super().__init__(columns, size=size, seed=seed, key_hash=key_hash)
        norm = symmetric_norms.checked_norm(norm)
        max_rows = symmetric_norms.longest_vector(norm) if max_rows is None else max_rows
        weights = symmetric_norms.level_weights(norm, whole_number(max_rows, "max_rows", 1, 2**56))
        if buckets is None:
            buckets = min(max(super()._default_size(len(self.columns)), 4 * self._size), 2**30)
        self._settle(norm, symmetric_norms.describe(norm), weights, buckets)

    def _configure(self, columns: Iterable[str], options: dict[str, Any]) -> None:
        description, weights, buckets = map(options.pop, ("norm", "weights", "buckets"))
        if not isinstance(description, dict | None):
            raise SketchTypeError(f"{description!r} does not describe a norm")
        super().__init__(columns, **options)
        self._settle(symmetric_norms.rebuild(description), description, weights, buckets)

    def _settle(self, norm: Loss, description: Any, weights: list[float], buckets: int) -> None:
        self._norm, self._description = norm, description
        self._weights = symmetric_norms.checked_weights(weights)
        self._buckets = whole_number(buckets, "buckets", self._size, 2**30)
        self._p = norm.power

    def _default_size(self, width: int) -> int:
        return GaussianSketch(width).size

    @property
    def loss(self) -> Loss:
        """The setting `norm`, whose name the method has. A function comes back as a `Loss`."""
        return self._norm

    @property
    def max_rows(self) -> int:
        """The rows that the levels provide for: the setting, rounded up to a power of two."""
        return 2 ** (len(self._weights) - 1)

    @property
    def buckets(self) -> int:
        """The rows of the CountSketch stage."""
        return self._buckets

    def _options(self) -> dict[str, Any]:
        levels = {"norm": self._description, "weights": self._weights.tolist()}
        return levels | {"buckets": self._buckets} | super()._options()

    @property
    def _height(self) -> int:
        return self._buckets

    @property
    def _into(self) -> float:
        return 2.0

    @property
    def _loss(self) -> Loss:
        return self._norm

    def _entries(self, keys: Words) -> Entries:
        return Entries(*_draw(keys, self._salt, np.uint64(self._buckets), self._weights))

    def _sketched(self, product: Floats) -> Floats:
        block = np.ascontiguousarray(product.reshape(self._buckets, -1))
        result = np.zeros((self._size, block.shape[1]))
        gaussian = GaussianSketch(1, size=self._size, seed=int(self._salt))
        projection_of(gaussian).block(result, np.arange(self._buckets, dtype=np.uint64), block)
        return result.reshape(self._size, *product.shape[1:])

    def _estimate(self, product: Floats) -> float:
        return float(np.linalg.norm(product))  # the Gaussian stage would only add noise


@kernel
def _draw(
    keys: Words, seed: np.uint64, size: np.uint64, weights: Floats
) -> tuple[Words, Floats, Words]:
    hashes, depths = hashes_of_keys(keys, seed), np.empty(len(keys), np.int64)
    for i in range(len(keys)):
        depths[i] = np.minimum(np.int64(leading_zeros(stream_word(hashes[i], 0))) + 1, len(weights))
    total = depths.sum()
    buckets, values = np.empty((1, total), np.uint64), np.empty((1, total))
    sources = np.empty(total + 1, np.uint64)
    for i in range(len(keys)):  # slice assignment would take seconds to compile
        sources[i] = i
    start, stop = 0, len(keys)
    for level in range(len(weights)):
        end = stop
        for k in range(start, stop):
            i = sources[k]
            word = stream_word(hashes[i], level + 1)
            buckets[0, k], values[0, k] = below(word, size), sign(word) * weights[level]
            sources[end] = i  # kept only if it goes deeper: a branch here would be a coin toss
            end += depths[i] > level + 1
        start, stop = stop, end
    return buckets, values, sources[:total]
