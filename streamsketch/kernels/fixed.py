"""Signed 128-bit counters, each a low and a high word, to and from floats."""

import numpy as np

from streamsketch.kernels.intrinsics import multiply_wide
from streamsketch.kernels.jit import inline

U = np.uint64
LIMIT = 2.0**127


@inline
def negated(low: U, high: U) -> tuple[U, U]:
    return U(0) - low, ~high + U(low == U(0))


@inline
def to_counter(whole: float) -> tuple[U, U]:
    """A whole float of magnitude below LIMIT, exactly. Anything else gives zero."""
    size = abs(whole) if abs(whole) < LIMIT else 0.0
    upper = np.floor(size * 2.0**-64)
    low, high = U(size - upper * 2.0**64), U(upper)  # the difference is some of size's own bits
    minus_low, minus_high = negated(low, high)
    return (minus_low if whole < 0 else low), (minus_high if whole < 0 else high)


@inline
def to_float(low: U, high: U) -> float:
    """Exact for a counter with at most 53 significant bits."""
    if high >> U(63):
        low, high = negated(low, high)
        return -(float(high) * 2.0**64 + float(low))
    return float(high) * 2.0**64 + float(low)


@inline
def weighted_counter(scaled: float, weight: float) -> tuple[U, U]:
    """What `weight` copies of a value add: whole copies exactly, and a fraction rounded once."""
    copies = np.floor(weight)
    low, high = to_counter(np.rint(scaled))
    times_low, times_high = to_counter(copies)
    product_low, carry = multiply_wide(low, times_low)
    part_low, part_high = to_counter(np.rint(scaled * (weight - copies)))
    sum_low = product_low + part_low
    return sum_low, carry + high * times_low + low * times_high + part_high + U(sum_low < part_low)
