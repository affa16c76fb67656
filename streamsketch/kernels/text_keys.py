"""The keys of texts, from their UTF-8 bytes at an address, as `values.keys` defines them.

A *rule* is a sum of flags. What is rare is left to that module: a kernel then says so.
"""

from typing import Any

import numpy as np

from streamsketch.kernels.intrinsics import (
    byte_at,
    bytes_reversed,
    eight_bytes_at,
    four_bytes_at,
    multiply_wide,
)
from streamsketch.kernels.jit import bare_kernel, inline
from streamsketch.kernels.types import Flags, Words

U = np.uint64
MURMUR = 1  # MurmurHash3 in place of XXH3
AS_CELLS = 2  # a text that spells an integer is that integer
ONLY_WORDS = 4  # take only printable ASCII with a letter that no number has

_LONGEST = 128  # bytes, beyond which XXH3 has other methods
_SECRET_BYTES = bytes.fromhex(
    "b8fe6c3923a44bbe7c01812cf721ad1cded46de9839097db7240a4a4b7b3671f"
    "cb79e64eccc0e578825ad07dccff7221b8084674f743248ee03590e6813a264c"
    "3c2852bb91c300cb88d0658b1b532ea371644897a20df94e3819ef46a9deacd8"
    "a8fa763fe39c343ff9dcbbc7c70b4f1d8a51e04bcdb45931c89f7ec9d9787364"
)
_SECRET = np.frombuffer(_SECRET_BYTES, U).copy()


@inline
def _rotate(word: U, bits: int) -> U:
    return (word << U(bits)) | (word >> U(64 - bits))


@inline
def _folded_product(a: U, b: U) -> U:
    low, high = multiply_wide(a, b)
    return low ^ high


@inline
def _mix(at: int, k: int) -> U:
    first, second = eight_bytes_at(at), eight_bytes_at(at + 8)
    return _folded_product(first ^ _SECRET[k], second ^ _SECRET[k + 1])


@inline
def _xxh3(at: int, size: int) -> U:
    """XXH3-64 with seed 0, of 1 to `_LONGEST` bytes, by its specification (Collet, 2020)."""
    end, length = at + size, U(size)
    if size <= 3:
        word = byte_at(at) << U(16) | byte_at(at + size // 2) << U(24) | byte_at(end - 1)
        word = (word | length << U(8)) ^ ((_SECRET[0] ^ _SECRET[0] >> U(32)) & U(0xFFFFFFFF))
        word = (word ^ word >> U(33)) * U(0xC2B2AE3D27D4EB4F)
        word = (word ^ word >> U(29)) * U(0x165667B19E3779F9)
        return word ^ word >> U(32)
    if size <= 8:
        word = (four_bytes_at(end - 4) | four_bytes_at(at) << U(32)) ^ _SECRET[1] ^ _SECRET[2]
        word = (word ^ _rotate(word, 49) ^ _rotate(word, 24)) * U(0x9FB21C651E98DF25)
        word = (word ^ ((word >> U(35)) + length)) * U(0x9FB21C651E98DF25)
        return word ^ word >> U(28)
    if size <= 16:
        low = eight_bytes_at(at) ^ _SECRET[3] ^ _SECRET[4]
        high = eight_bytes_at(end - 8) ^ _SECRET[5] ^ _SECRET[6]
        word = length + bytes_reversed(low) + high + _folded_product(low, high)
    else:
        word = length * U(0x9E3779B185EBCA87)
        for k in range((size + 31) // 32):
            word += _mix(at + 16 * k, 4 * k) + _mix(end - 16 * k - 16, 4 * k + 2)
    word = (word ^ word >> U(37)) * U(0x165667919E3779F9)
    return word ^ word >> U(32)


@inline
def _murmur_end(word: U) -> U:
    word = (word ^ word >> U(33)) * U(0xFF51AFD7ED558CCD)
    word = (word ^ word >> U(33)) * U(0xC4CEB9FE1A85EC53)
    return word ^ word >> U(33)


@inline
def _up_to_eight_bytes(at: int, end: int) -> U:
    if end - at >= 8:
        return eight_bytes_at(at)
    word = U(0)
    for k in range(end - at):
        word |= byte_at(at + k) << U(8 * k)
    return word


@inline
def _murmur(start: int, size: int) -> U:
    """The first word of MurmurHash3_x64_128 with seed 0 (Appleby, 2011)."""
    one, two, end = U(0x87C37B91114253D5), U(0x4CF5AD432745937F), start + size
    first = second = U(0)
    for at in range(start, end, 16):
        first ^= _rotate(_up_to_eight_bytes(at, end) * one, 31) * two
        if at + 16 <= end:
            first = (_rotate(first, 27) + second) * U(5) + U(0x52DCE729)
        second ^= _rotate(_up_to_eight_bytes(at + 8, end) * two, 33) * one
        if at + 16 <= end:
            second = (_rotate(second, 31) + first) * U(5) + U(0x38495AB5)
    first, second = first ^ U(size), second ^ U(size)
    return _murmur_end(first + second) + _murmur_end(first + second + second)


@inline
def key_of_text(start: int, size: int, rule: int) -> tuple[U, bool]:
    """The key, and whether it is known."""
    if not 0 < size <= _LONGEST:
        return U(0), False
    if rule & ONLY_WORDS:
        is_printable, has_letter = True, False
        for at in range(start, start + size):
            small = byte_at(at) | U(32)
            is_printable &= byte_at(at) - U(33) < U(94)  # a lower byte wraps to a huge number
            has_letter |= (small - U(97) < U(26)) & (small != U(101))
        if not (is_printable and has_letter):
            return U(0), False
    elif rule & AS_CELLS:
        at = first = start + int(byte_at(start) == U(45))  # after a minus
        value = U(0)
        while at < start + size and byte_at(at) - U(48) < U(10):
            value, at = value * U(10) + byte_at(at) - U(48), at + 1
        if at == start + size and 0 < at - first <= 18 and (byte_at(first) != U(48) or size == 1):
            return (value if first == start else U(0) - value), True
        if at > first + 18 or (at < start + size and byte_at(at) == U(46)):  # long, or with a point
            return U(0), False
    return (_murmur(start, size) if rule & MURMUR else _xxh3(start, size)), True


@bare_kernel
def keys_of_texts(data: int, ends: Any, rule: int, keys: Words, are_known: Flags) -> None:
    """Text k is from `ends[k]` to `ends[k + 1]` after the address `data`, as in Arrow."""
    for k in range(len(keys)):
        keys[k], are_known[k] = key_of_text(data + ends[k], ends[k + 1] - ends[k], rule)
