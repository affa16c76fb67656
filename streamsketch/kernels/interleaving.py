"""Making the rows of a matrix from columns that lie anywhere in memory."""

from streamsketch.kernels.hashing import U
from streamsketch.kernels.intrinsics import float_at, pointer_to
from streamsketch.kernels.jit import bare_kernel
from streamsketch.kernels.types import Floats, Ints

_TILE = 64  # rows, which stay in the nearest cache from one column to the next


@bare_kernel
def interleave(columns: Ints, out: Floats) -> None:
    """Each line of `columns` is a column's address, its stride in bytes, and its place in `out`."""
    (count, width), target = out.shape, pointer_to(out)
    for top in range(0, count, _TILE):
        for k in range(len(columns)):
            address, stride, place = columns[k, 0], columns[k, 1], columns[k, 2]
            for i in range(top, min(top + _TILE, count)):
                target[U(i * width + place)] = float_at(address + i * stride)
