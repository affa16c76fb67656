"""The loops that add data, times the entries of a random matrix, to a float state.

A sparse matrix comes as `buckets` and `values`, each with a row per non-zero of a key and a column
per item. Item i is datum `sources[i]`, or datum i if `sources` is empty. Indices are not checked.
"""

import numpy as np

from streamsketch.inputs.arrays import Floats, Ints, Words
from streamsketch.kernels.hashing import below, hash_key, stream_word
from streamsketch.kernels.jit import kernel
from streamsketch.kernels.variates import sign

U = np.uint64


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
    parts = len(buckets)
    scale = 1 / np.sqrt(parts)
    for part in range(parts):
        first, last = U(part * size // parts), U((part + 1) * size // parts)
        for i in range(len(keys)):
            word = stream_word(hash_key(keys[i], seed), part)
            buckets[part, i] = first + below(word, last - first)
            values[part, i] = scale * sign(word)


@kernel
def scatter_entries(
    state: Floats, buckets: Words, values: Floats, sources: Words, columns: Ints, deltas: Floats
) -> None:
    for part in range(len(buckets)):
        for i in range(buckets.shape[1]):
            source = sources[i] if len(sources) else U(i)
            state[buckets[part, i], U(columns[source])] += values[part, i] * deltas[source]


@kernel
def scatter_rows(
    state: Floats, buckets: Words, values: Floats, sources: Words, block: Floats
) -> None:
    for part in range(len(buckets)):
        for i in range(buckets.shape[1]):
            source = sources[i] if len(sources) else U(i)
            bucket, value = buckets[part, i], values[part, i]
            for j in range(block.shape[1]):
                state[bucket, j] += value * block[source, j]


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
