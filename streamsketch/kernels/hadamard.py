"""Products with Sylvester's Hadamard matrix, whose entry (j, k) is -1 to the bits set in j & k."""

import numpy as np

from streamsketch.kernels.jit import inline, kernel
from streamsketch.kernels.types import Floats, Ints

U = np.uint64


@inline
def _entry(j: int, k: int) -> float:
    bits = j & k
    for shift in (16, 8, 4, 2, 1):  # folding keeps the parity
        bits ^= bits >> shift
    return 1.0 - 2.0 * (bits & 1)


@inline
def _transform(values: Floats, width: int) -> None:
    """The fast Walsh-Hadamard transform, in place, of rows of `width` values laid end to end."""
    half = width
    while half < len(values):
        for start in range(0, len(values), 2 * half):
            for offset in range(half):
                upper, lower = U(start + offset), U(start + half + offset)
                a, b = values[upper], values[lower]
                values[upper], values[lower] = a + b, a - b
        half *= 2


@kernel
def mix_blocks(
    rows: Floats, places: Ints, scales: Floats, starts: Ints, picks: Ints, length: int, out: Floats
) -> None:
    """Set `out[b]` to rows `picks` of the Hadamard matrix of order `length`, times block b.

    Block b is zero but for the rows i from `starts[b]` to `starts[b + 1]`, each added at
    `places[i]` times `scales[i]`.
    """
    width = rows.shape[1]
    flat = np.empty(length * width)
    block = flat.reshape(length, width)
    steps = length * np.log2(length)
    for b in range(len(out)):
        if (starts[b + 1] - starts[b]) * len(picks) <= steps:  # too few rows to repay a transform
            out[b] = 0.0
            for i in range(starts[b], starts[b + 1]):
                for k in range(len(picks)):
                    factor = scales[i] * _entry(picks[k], places[i])
                    for j in range(width):
                        out[b, k, j] += factor * rows[U(i), j]
            continue
        flat[:] = 0.0
        for i in range(starts[b], starts[b + 1]):
            place, factor = U(places[i]), scales[i]
            for j in range(width):
                block[place, j] += factor * rows[U(i), j]
        _transform(flat, width)
        for k in range(len(picks)):
            pick = U(picks[k])
            for j in range(width):
                out[b, k, j] = block[pick, j]
