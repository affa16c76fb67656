"""Where a key goes in the leveled sampler, and the tags by which a bucket gives it back."""

import numpy as np

from streamsketch.kernels.hashing import below, stream_word
from streamsketch.kernels.intrinsics import leading_zeros
from streamsketch.kernels.jit import inline
from streamsketch.kernels.modular import HALF

U = np.uint64
_TAG = U(2**28 - 1)


@inline
def tier_index(hashed: U) -> U:
    """Where a key's tier is in `Tiers.lookup`."""
    zeros = leading_zeros(hashed | U(1))
    return (zeros << U(5)) | (((hashed << zeros) >> U(58)) & U(31))


@inline
def buckets_of(hashed: U, entry: U) -> tuple[U, U]:
    """A key's bucket in each half of the tier with that entry of `Tiers.lookup`."""
    start, half = entry >> U(32), entry & HALF
    word = stream_word(hashed, 0)
    return start + below(word, half), start + half + below(word >> U(32), half)


@inline
def tags_of(key: U, hashed: U) -> tuple[U, U]:
    """Each half of the key, under 28 bits of its hash."""
    first, second = hashed & _TAG, (hashed >> U(28)) & _TAG
    return (first << U(32)) | (key & HALF), (second << U(32)) | (key >> U(32))


@inline
def key_in(first_tag: U, second_tag: U) -> U:
    return (second_tag << U(32)) | (first_tag & HALF)
