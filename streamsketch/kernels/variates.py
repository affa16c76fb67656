"""Random variates as functions of hash words. They are part of the file format."""

import math

import numpy as np

from streamsketch.kernels.elementary import cos_pi, exp, log, sin_pi
from streamsketch.kernels.hashing import hash_key, stream_word
from streamsketch.kernels.jit import inline
from streamsketch.kernels.types import Words

U = np.uint64


# Words are made in loops of their own. Together with a variate, the chain of operations is too
# long for a processor to overlap with the next, and takes twice the time.


@inline
def words_of_key(key: U, seed: U, out: Words) -> None:
    """The first words of a key's stream."""
    hashed = hash_key(key, seed)
    for k in range(len(out)):
        out[k] = stream_word(hashed, k)


@inline
def hashes_of_keys(keys: Words, seed: U) -> Words:
    hashes = np.empty(len(keys), U)
    for i in range(len(keys)):
        hashes[i] = hash_key(keys[i], seed)
    return hashes


@inline
def uniform(word: U) -> float:
    """The top 52 bits plus a half, over 2^52: symmetric about 1/2, and never 0, 1/2 or 1."""
    # Under the exponent of 1.0 the bits spell 1 + top / 2^52, and the subtraction is exact.
    return U((word >> U(12)) | U(0x3FF0000000000000)).view(np.float64) - (1 - 2.0**-53)


@inline
def sign(word: U) -> float:
    """-1 if the top bit is set, and otherwise 1."""
    return -1.0 if word >> U(63) else 1.0


@inline
def cauchy(word: U) -> float:
    turn = uniform(word) - 0.5
    return sin_pi(turn) / cos_pi(turn)


@inline
def exponential(word: U) -> float:
    return -log(uniform(word))


@inline
def reciprocal_exponential(word: U, p: float) -> float:
    """An exponential variate to the power -1/p."""
    return exp(log(exponential(word)) * (-1 / p))


@inline
def gaussian_pair(first: U, second: U) -> tuple[float, float]:
    """Two independent standard normal variates (Box and Muller, 1958)."""
    turn, radius = uniform(first) - 0.5, math.sqrt(2 * exponential(second))
    # The angle covers half of the circle. The lowest bit, which `uniform` drops, picks the half.
    return radius * sin_pi(turn), radius * cos_pi(turn) * sign(first << U(63))


@inline
def stable(first: U, second: U, p: float) -> float:
    """A variate with characteristic function exp(-|t|^p) (Chambers, Mallows and Stuck, 1976)."""
    turn = uniform(first) - 0.5
    size = abs(turn)
    sine = sin_pi(min(p * size, (1 - p / 2) + p * (0.5 - size)))  # sin(πx) = sin(π(1 - x))
    cosine = sin_pi((1 - p / 2) + (p - 1) * (0.5 - size))  # of (p - 1) times the angle
    power = ((p - 1) * log(exponential(second) / cosine) - log(cos_pi(turn))) * (1 / p)
    return math.copysign(sine, turn) * exp(power)
