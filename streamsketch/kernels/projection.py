"""The loops that add data, times the entries of a random matrix, to a float state.

A sparse matrix comes as `buckets` and `values`, each with a row per non-zero of a key and a column
per item. Item i is datum `sources[i]`, or datum i if `sources` is empty. Indices are not checked.
"""

import numpy as np

from streamsketch.kernels.hashing import below, stream_word
from streamsketch.kernels.intrinsics import pointer_to, prefetch
from streamsketch.kernels.jit import kernel
from streamsketch.kernels.types import Floats, Ints, Words
from streamsketch.kernels.variates import hashes_of_keys, sign

U = np.uint64
_AHEAD = 512  # values of the input that are fetched before they are needed


@kernel
def all_within(values: Floats, limit: float) -> bool:
    """Whether every magnitude is below `limit`, which that of NaN is not."""
    outside = 0
    for i in range(len(values)):
        outside += not abs(values[i]) < limit
    return outside == 0


@kernel
def signed_buckets(keys: Words, seed: U, size: int, buckets: Words, values: Floats) -> None:
    """One bucket and sign in each of equal parts of `size` rows, scaled to a unit column."""
    parts, hashes = len(buckets), hashes_of_keys(keys, seed)
    scale = 1 / np.sqrt(parts)
    for part in range(parts):
        first, last = U(part * size // parts), U((part + 1) * size // parts)
        for i in range(len(keys)):
            word = stream_word(hashes[i], part)
            buckets[part, i] = first + below(word, last - first)
            values[part, i] = scale * sign(word)


@kernel
def scatter_entries(
    state: Floats, buckets: Words, values: Floats, sources: Words, columns: Ints, deltas: Floats
) -> None:
    count, width, cells = buckets.shape[1], U(state.shape[1]), pointer_to(state)
    for part in range(len(buckets)):
        for i in range(count):
            source, soon = sources[i] if len(sources) else U(i), U(i + 16)
            if soon < U(len(columns)):  # a wrong guess, under `sources`, does no harm
                prefetch(cells, buckets[part, soon] * width + U(columns[soon]))
            state[buckets[part, i], U(columns[source])] += values[part, i] * deltas[source]


@kernel
def scatter_rows(
    state: Floats, buckets: Words, values: Floats, sources: Words, block: Floats, limit: float
) -> bool:
    """Also say whether the rows were `all_within` the limit, which saves a pass over memory."""
    count, width, outside = buckets.shape[1], block.shape[1], 0
    cells, data = pointer_to(state), pointer_to(block)
    for part in range(len(buckets)):
        for i in range(count):
            source = sources[i] if len(sources) else U(i)
            soon = buckets[part, U(min(i + 2, count - 1))]
            for j in range(0, width - 7, 8):
                prefetch(cells, soon * U(width) + U(j))
                prefetch(data, source * U(width) + U(j + _AHEAD))
            bucket, value = buckets[part, i], values[part, i]
            for j in range(width):
                outside += not abs(block[source, j]) < limit
                state[bucket, j] += value * block[source, j]
    return outside == 0


@kernel
def add_dense_entries(
    transposed: Floats, variates: Floats, starts: Ints, columns: Ints, deltas: Floats
) -> None:
    """Add the entries from `starts[i]` to `starts[i + 1]`, each times row i of `variates`."""
    for i in range(len(variates)):
        for entry in range(starts[i], starts[i + 1]):
            column, delta = U(columns[entry]), deltas[entry]
            for k in range(variates.shape[1]):
                transposed[column, k] += delta * variates[i, k]
