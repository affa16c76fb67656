"""The hot loop of exact quantile fits: residuals, norms, gradients and selection in one sweep.

Blocks are as in `screening`. A dense one is transposed a tile at a time, so that a vector holds one
column of many rows. The tile, its norms and its draws then serve the planes of all the quantiles.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from streamsketch.kernels.hashing import U
from streamsketch.kernels.intrinsics import (
    leading_zeros,
    pointer_to,
    read_ahead,
    use_widest_vectors,
)
from streamsketch.kernels.jit import bare_kernel, inline
from streamsketch.kernels.screening import column, draw, span, weight_of
from streamsketch.kernels.types import Flags, Floats, Ints
from streamsketch.kernels.vectors import (
    FOLDED,
    LANES,
    add_folded,
    at_most,
    by_sign,
    load,
    magnitudes,
    roots,
    spread,
    store,
    store_transposed,
)

_ROUNDING = 1e-12  # more than that of a squared norm, as a share of the terms that cancel in it
_AHEAD = 1024  # values, which are asked for in advance, since memory would idle during the sums
# The lines of the scratch space. The last is the first of a tile's, and three more follow those.
_WEIGHTS, _DRAWS, _NORMS, _RESIDUALS, _TILE = (k * LANES for k in range(5))
_NEVER = 5e-324  # only a weight of zero is below it


class Planes(NamedTuple):
    """A line for each fit.

    Attributes:
        maps: take ``[1, row]`` to its residual.
        limits: two residuals per unit of norm: that within which every row is listed, and that at
            which a row of weight 1 has chance 1; and then a chance per unit of weighted norm.
    """

    maps: Floats
    taus: Floats
    limits: Floats


class Listed(NamedTuple):
    """Room for rows, each with the plane that wants it, and with its residual and its norm."""

    rows: Ints
    planes: Ints
    measures: Floats


def aligned_zeros(*shape: int) -> Floats:
    """An array that starts on a cache line, so that no vector straddles two."""
    space = np.zeros(math.prod(shape) + 7)
    return space[-space.ctypes.data // 8 % 8 :][: len(space) - 7].reshape(shape)


def scratch_for(width: int) -> Floats:
    return aligned_zeros(_TILE + (width + 3) * LANES)


@inline
def _transpose(data: Floats, width: int, top: int, count: int, scratch: Floats) -> None:
    if (top + LANES) * width + 3 <= len(data):  # the last four columns may reach into the next row
        for t in range(0, LANES, 8):
            for k in range(0, width, 4):
                store_transposed(scratch, _TILE + k * LANES + t, data, (top + t) * width + k, width)
        return
    for t in range(LANES):
        for k in range(width):
            scratch[_TILE + k * LANES + t] = data[(top + t) * width + k] if t < count else 0.0


@inline
def _product(scratch: Floats, maps: Floats, j: int, start: int, stop: int) -> Any:
    """The tile's rows times a map, of which the terms from `start` to `stop` are not zero."""
    total = spread(maps[U(j), 0])
    for k in range(max(start, 1), stop):
        total = total + spread(maps[U(j), U(k)]) * load(scratch, _TILE + (k - 1) * LANES)
    return total


@inline
def _sparse_norm(data: Floats, indices: Any, first: U, size: U, squares: Floats) -> float:
    square = diagonal = squares[0, 0]
    for k in range(size):
        value, place = data[first + U(k)], column(indices, first, k) + U(1)
        earlier, own = squares[0, place], value * value * squares[place, place]
        for j in range(k):
            earlier += data[first + U(j)] * squares[column(indices, first, j) + U(1), place]
        square += 2 * value * earlier + own
        diagonal += own
    return np.sqrt(square + _ROUNDING * (np.int64(size) + 1) * diagonal)


@bare_kernel
def sweep(
    data: Floats,
    indices: Any,
    starts: Any,
    width: int,
    weights: Any,
    rows: tuple[int, int],
    stream: U,
    position: int,
    to_norm: Floats,
    planes: Planes,
    wanted: Flags,
    scratch: Floats,
    sums: Floats,
    listed: Listed,
) -> tuple[int, int]:
    """Sum pinball losses and their gradients over a range of `rows`, and list those near a plane.

    For a dense block `to_norm` is upper triangular, and takes ``[1, row]`` to a vector whose norm
    is the row's. For a sparse one it is the matrix of the squared norm, which gives a bound that
    rounding can only have raised. Rows that are `wanted`, which may be empty, are listed too.

    `sums[plane, j]` has `FOLDED` parts of the sum of the slopes times ``[1, row][j]``, and of the
    cost in the target's place. It stops if the list may overflow, and returns the next row and the
    length of the list.
    """
    use_widest_vectors()
    (maps, taus, limits), size = planes, 0
    for top in range(rows[0], rows[1], LANES):
        if size + LANES * len(taus) > len(listed.rows):
            return top, size
        count, always = min(LANES, rows[1] - top), U(0)
        for t in range(LANES):
            scratch[_WEIGHTS + t] = weight_of(weights, min(top + t, rows[1] - 1)) * (t < count)
            scratch[_DRAWS + t] = draw(stream, position + top + t)
        for t in range(count if len(wanted) else 0):
            always |= U(wanted[top + t]) << U(t)
        if starts is None:
            _transpose(data, width, top, count, scratch)
            squares = spread(0.0)
            for j in range(len(to_norm)):
                for line in range(0, LANES, 8):
                    read_ahead(
                        pointer_to(data), U((top + LANES) * width + _AHEAD + j * LANES + line)
                    )
                image = _product(scratch, to_norm, j, j, width)
                squares = squares + image * image
            store(scratch, _NORMS, roots(squares))
        else:
            for t in range(count):
                first, terms = span(starts, width, top + t)
                scratch[_NORMS + t] = _sparse_norm(data, indices, first, terms, to_norm)
        copies = load(scratch, _WEIGHTS)
        store(scratch, _DRAWS, copies * load(scratch, _NORMS) / load(scratch, _DRAWS))
        counted = at_most(spread(_NEVER), copies)

        for plane in range(len(taus)):
            if starts is None:
                store(scratch, _RESIDUALS, _product(scratch, maps, plane, 0, width + 1))
            else:
                for t in range(count):
                    (first, terms), total = span(starts, width, top + t), maps[plane, 0]
                    for k in range(terms):
                        total += data[first + U(k)] * maps[plane, column(indices, first, k) + U(1)]
                    scratch[_RESIDUALS + t] = total
            residuals, reach = load(scratch, _RESIDUALS), load(scratch, _DRAWS)
            distances, tau = magnitudes(residuals), taus[plane]
            flags = counted & (
                at_most(distances, spread(limits[plane, 0]) * load(scratch, _NORMS))
                | at_most(distances, spread(limits[plane, 1]) * reach)
                | at_most(spread(1.0), spread(limits[plane, 2]) * reach)
                | always
            )
            while flags:
                lowest = flags & (~flags + U(1))
                t, flags = 63 - int(np.int64(leading_zeros(lowest))), flags ^ lowest
                listed.rows[size], listed.planes[size] = top + t, plane
                listed.measures[size, 0] = scratch[_RESIDUALS + t]
                listed.measures[size, 1] = scratch[_NORMS + t]
                size += 1
            slopes = load(scratch, _WEIGHTS) * by_sign(residuals, spread(tau - 1), spread(tau))
            own = plane * (width + 1) * FOLDED
            add_folded(sums, own, slopes)
            add_folded(sums, own + width * FOLDED, slopes * residuals)
            if starts is None:
                for j in range(1, width):
                    values = load(scratch, _TILE + (j - 1) * LANES)
                    add_folded(sums, own + j * FOLDED, slopes * values)
            else:
                store(scratch, _TILE, slopes)
                for t in range(count):
                    first, terms = span(starts, width, top + t)
                    for k in range(terms):
                        place = column(indices, first, k) + U(1)
                        if place < U(width):
                            sums[plane, place, 0] += scratch[_TILE + t] * data[first + U(k)]
    return rows[1], size


@bare_kernel
def weigh_sides(
    values: Floats, step: int, weights: Any, constants: Floats, scratch: Floats, sums: Floats
) -> None:
    """Sum over every `step`-th value, up to the last, its difference from each constant.

    `sums[constant]` has `FOLDED` parts of the weighted sums of the differences and of their sizes,
    and of the weights of those below and of those above zero.
    """
    use_widest_vectors()
    count, zero = len(values) // step, spread(0.0)
    for top in range(0, count, LANES):
        for t in range(LANES):
            row = min(top + t, count - 1)
            scratch[_RESIDUALS + t] = values[U(row * step + step - 1)]
            scratch[_WEIGHTS + t] = weight_of(weights, row) * (top + t < count)
        copies = load(scratch, _WEIGHTS)
        for k in range(len(constants)):
            differences = load(scratch, _RESIDUALS) - spread(constants[k])
            add_folded(sums, 4 * k * FOLDED, copies * differences)
            add_folded(sums, (4 * k + 1) * FOLDED, copies * magnitudes(differences))
            add_folded(sums, (4 * k + 2) * FOLDED, by_sign(differences, copies, zero))
            add_folded(sums, (4 * k + 3) * FOLDED, by_sign(zero - differences, copies, zero))
