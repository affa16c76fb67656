"""The loops of a pass over rows: they sum what must be summed, and pick the rows worth a look.

A block is `(data, indices, starts, width)`: the arrays of a CSR matrix, or a flat dense block with
None for the two index arrays. Every loop takes time in proportion to the entries that are stored.
A `lead` argument is the part of a sum that is due to the intercept.
"""

from typing import Any

import numpy as np

from streamsketch.inputs.arrays import Floats, Ints, Words
from streamsketch.kernels.hashing import U, stream_word
from streamsketch.kernels.jit import inline, kernel

_TILE = 256
# A residual is a tie when it is this small beside the terms that it is the difference of.
TIE = 8 * float(np.finfo(float).eps)


@inline
def _span(starts: Any, width: int, row: int) -> tuple[U, U]:
    if starts is None:
        return U(row * width), U(width)
    return U(starts[U(row)]), U(starts[U(row + 1)] - starts[U(row)])


@inline
def _column(indices: Any, first: U, k: U) -> U:
    if indices is None:
        return U(k)
    return U(indices[first + U(k)])


@inline
def _weight(weights: Any, row: int) -> float:
    if weights is None:
        return 1.0
    return weights[U(row)]


@inline
def _draw(stream: U, position: int) -> float:
    """Uniform in (0, 1). The conversion is signed because that one vectorises."""
    return (np.int64(stream_word(stream, position) >> U(12)) + 0.5) * 2.0**-52


@inline
def _sums(data: Floats, indices: Any, first: U, size: U, signed: Floats, absolute: Floats) -> Any:
    """A row's product with `signed`, and the product of its absolute values with `absolute`."""
    total = bound = 0.0
    for k in range(size):
        value, j = data[first + U(k)], _column(indices, first, k)
        total += value * signed[j]
        bound += abs(value) * absolute[j]
    return total, bound


@kernel
def draws(stream: U, positions: Ints, out: Floats) -> None:
    """The uniform variate of each position in a stream."""
    for i in range(len(positions)):
        out[i] = _draw(stream, positions[i])


@kernel
def digest(
    bits: Words, indices: Any, starts: Any, width: int, rows: int, weights: Any, constants: Words
) -> U:
    """The sum of the rows' hashes. It ignores zeros, and any other changed entry changes it."""
    total = U(0)
    for i in range(rows):
        first, size = _span(starts, width, i)
        state = U(_weight(weights, i))
        for k in range(size):
            word = bits[first + U(k)]
            word = word if word << U(1) else U(0)  # minus zero is zero
            # Both the fold and the product with an odd constant are one-to-one.
            state += (word ^ (word >> U(32))) * constants[_column(indices, first, k)]
        total += stream_word(state, 0)
    return total


@kernel
def large_rows(
    data: Floats,
    indices: Any,
    starts: Any,
    width: int,
    weights: Any,
    stream: U,
    position: int,
    lead: float,
    reach: Floats,
    power: float,
    floor: float,
    out: Ints,
) -> int:
    """List the rows whose draw is below ``weight * max(floor, (lead + |row| @ reach) ** power)``."""
    found = 0
    for i in range(len(out)):
        first, size = _span(starts, width, i)
        bound = lead + _sums(data, indices, first, size, reach, reach)[1]
        if power != 1:
            bound = bound**power
        out[U(found)] = i
        found += _draw(stream, position + i) < _weight(weights, i) * max(bound, floor)
    return found


@kernel
def strangeness(
    data: Floats,
    indices: Any,
    starts: Any,
    width: int,
    leads: tuple[float, float],
    probe: Floats,
    sizes: Floats,
    out: Floats,
) -> None:
    """Each row's product with `probe` as a share of the row's size, up to 1."""
    for i in range(len(out)):
        first, size = _span(starts, width, i)
        along, whole = _sums(data, indices, first, size, probe, sizes)
        along, whole = abs(along + leads[0]), whole + leads[1]
        out[i] = along / whole if along < whole else np.sign(along)


@kernel
def near_rows(
    data: Floats,
    indices: Any,
    starts: Any,
    width: int,
    weights: Any,
    streams: tuple[U, U],
    position: int,
    leads: Floats,
    vectors: Floats,
    transform: Floats,
    tau: float,
    limits: tuple[float, float, float, float, float],
    sums: Floats,
    out: Ints,
    found_rows: Floats,
    wanted: Any,
) -> int:
    """Sum a pinball loss and its gradient, and list the rows that are near the hyperplane.

    `vectors` and `leads` give, in turn, a row's residual, a bound on its norm under `transform`
    (whose first row is the intercept's), the size of the terms of its residual, and the shift of
    a tie's jitter. `limits` are the radii for other rows and for ties, the rate of the tails
    beyond them, the rate of sampling by norm, and a factor that turns the bound on a norm into one
    on the size. Rows that are `wanted` are listed in any case. `sums` gains the cost, the sum of
    the slopes and the gradient. `found_rows` gets the residual (of a tie, its jitter), the norm,
    and whether it is a tie.
    """
    radius, tie_radius, tail, rate, slack = limits
    direction, reach, terms, shift = vectors[0], vectors[1], vectors[2], vectors[3]
    residuals, bounds, slopes = np.empty(_TILE), np.empty(_TILE), np.empty(_TILE)
    flags, image = np.empty(_TILE, np.bool_), np.empty(transform.shape[1])
    gradient = np.zeros(width)
    found, cost, pull = 0, 0.0, 0.0
    for top in range(0, len(out), _TILE):
        count = min(_TILE, len(out) - top)
        for t in range(count):
            first, size = _span(starts, width, top + t)
            total, bound = _sums(data, indices, first, size, direction, reach)
            residuals[t], bounds[t] = total + leads[0], bound + leads[1]
        for t in range(count):
            weight, distance = _weight(weights, top + t), abs(residuals[t])
            draw = _draw(streams[0], position + top + t)
            slopes[t] = weight * (tau - (residuals[t] < 0))
            flags[t] = (
                (distance <= (radius + slack) * bounds[t])
                | (distance * draw <= radius * bounds[t] * tail * weight)
                | (draw < rate * weight * bounds[t])
            )
        if wanted is not None:
            for t in range(count):
                flags[t] |= wanted[top + t]
        for t in range(count):
            cost += slopes[t] * residuals[t]
            if not flags[t]:
                continue
            first, size = _span(starts, width, top + t)
            weight, residual, limit = _weight(weights, top + t), residuals[t], radius
            moved, extent = _sums(data, indices, first, size, shift, terms)
            tied = abs(residual) <= TIE * (extent + leads[2])
            if tied:
                residual = _draw(streams[1], position + top + t) - 0.5 + moved + leads[3]
                slopes[t], limit = weight * (tau - (residual < 0)), tie_radius
            for c in range(len(image)):
                image[c] = transform[0, c]
            for k in range(size):
                value, j = data[first + U(k)], _column(indices, first, k) + U(1)
                if value != 0:
                    for c in range(len(image)):
                        image[c] += value * transform[j, c]
            norm = 0.0
            for c in range(len(image)):
                norm += image[c] * image[c]
            norm, draw = np.sqrt(norm), _draw(streams[0], position + top + t)
            keep = abs(residual) * min(1.0, draw / (tail * weight)) <= limit * norm
            keep |= draw < rate * weight * norm
            if wanted is not None:
                keep |= wanted[top + t]
            if keep and weight > 0:
                out[found] = top + t
                found_rows[found, 0], found_rows[found, 1] = residual, norm
                found_rows[found, 2] = tied
                found += 1
        for t in range(count):
            first, size = _span(starts, width, top + t)
            slope = slopes[t]
            pull += slope
            for k in range(size):
                gradient[_column(indices, first, k)] += slope * data[first + U(k)]
    sums[0] += cost
    sums[1] += pull
    for j in range(width):
        sums[2 + j] += gradient[j]
    return found
