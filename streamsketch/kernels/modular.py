"""Arithmetic modulo the prime 2^61 - 1, in which the check words live."""

import numpy as np

from streamsketch.kernels.intrinsics import multiply_wide
from streamsketch.kernels.jit import inline
from streamsketch.kernels.types import Words

U = np.uint64
PRIME = U(2**61 - 1)
HALF = U(2**32 - 1)


@inline
def fold(word: U) -> U:
    """A congruent number of at most PRIME + 7. It holds because 2^61 is 1."""
    return (word & PRIME) + (word >> U(61))


@inline
def reduce(word: U) -> U:
    word = fold(word)
    return min(word, word - PRIME)  # the difference wraps to a huge number if word < PRIME


@inline
def multiply(a: U, b: U) -> U:
    """The reduced product of two folded numbers."""
    low, high = multiply_wide(a, b)
    return reduce(fold(low) + (high << U(3)))  # 2^64 is 8


@inline
def multiply_in_halves(a: U, b: U) -> U:
    """The folded product of two folded numbers, from 32-bit products, which vectorise."""
    a_low, a_high, b_low, b_high = a & HALF, a >> U(32), b & HALF, b >> U(32)
    middle = a_low * b_high + a_high * b_low
    # middle * 2^32 is a rotation of its 61 bits, and 2^64 is 8.
    rotated = (middle >> U(29)) + ((middle << U(32)) & PRIME)
    return fold(fold(a_low * b_low) + rotated + ((a_high * b_high) << U(3)))


@inline
def counter_residue(low: U, high: U) -> U:
    """A signed 128-bit counter, folded."""
    # high * 2^64 is a rotation by three; a negative counter is 2^128, which is 64, too large.
    rotated = ((high << U(3)) & PRIME) + (high >> U(58))
    return fold(fold(low) + rotated + (PRIME - U(64) if high >> U(63) else U(0)))


@inline
def invert_all(residues: Words, inverses: Words) -> None:
    """Invert non-zero residues with one exponentiation between them (Montgomery, 1987)."""
    product = U(1)
    for k in range(len(residues)):
        inverses[k] = product
        product = multiply(product, residues[k])
    inverse = U(1)
    for bit in range(60, -1, -1):  # Fermat: the inverse is the power PRIME - 2
        inverse = multiply(inverse, inverse)
        if bit != 1:
            inverse = multiply(inverse, product)
    for k in range(len(residues) - 1, -1, -1):
        inverses[k] = multiply(inverses[k], inverse)
        inverse = multiply(inverse, residues[k])
