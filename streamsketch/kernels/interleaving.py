"""Making the rows of a matrix from columns that lie anywhere in memory."""

from streamsketch.kernels.hashing import U
from streamsketch.kernels.intrinsics import float_at, pointer_to
from streamsketch.kernels.jit import bare_kernel
from streamsketch.kernels.types import Floats, Ints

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
