"""Scaling the columns and rows of a design, in single passes."""

import numpy as np

from streamsketch.kernels.jit import kernel
from streamsketch.kernels.types import Floats, Ints


@kernel
def mean_exponents(bits: Ints, out: Ints) -> None:
    """The mean binary exponent of each column's non-zero entries, given as their bit patterns."""
    for j in range(len(bits)):
        total = count = 0
        for i in range(bits.shape[1]):
            exponent = bits[j, i] >> 52 & 0x7FF
            total += exponent
            count += exponent > 0
        out[j] = total // count - 1023 if count else 0


@kernel
def inverse_row_sizes(columns: Floats, out: Floats) -> None:
    """One over the sum of each row's magnitudes. `out` starts as zeros, and stays finite."""
    for j in range(len(columns)):
        for i in range(len(out)):
            out[i] += np.abs(columns[j, i])
    for i in range(len(out)):
        out[i] = 1 / (out[i] + 1e-300)
