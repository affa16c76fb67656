"""Loops over all the columns of a block, which lie anywhere in memory, in one call."""

from streamsketch.kernels.hashing import U
from streamsketch.kernels.intrinsics import float_at, pointer_to, use_widest_vectors, words_from
from streamsketch.kernels.jit import bare_kernel
from streamsketch.kernels.types import Floats, Ints

_INFINITE = U(0x7FF << 53)
_STREAMS = 16  # columns at a time, which the processor can follow and fetch in advance


@bare_kernel
def interleave(columns: Ints, out: Floats) -> None:
    """Each line of `columns` is a column's address, its stride in bytes, and its place in `out`."""
    (count, width), target = out.shape, pointer_to(out)
    for first in range(0, len(columns), _STREAMS):
        for i in range(count):
            for k in range(first, min(first + _STREAMS, len(columns))):
                value = float_at(columns[U(k), 0] + i * columns[U(k), 1])
                target[U(i * width + columns[U(k), 2])] = value


@bare_kernel
def are_finite(addresses: Ints, count: int) -> bool:
    """Whether each of the `count` floats from each address on is finite."""
    use_widest_vectors()
    largest = U(0)
    for address in addresses:
        words = words_from(address)
        for i in range(count):
            largest = max(largest, words[U(i)] << U(1))  # which drops the sign
    return bool(largest < _INFINITE)
