"""The loops over rows of the interior point method for quantile regression.

A row's state is ``(u, v, a, s)``: the positive and negative parts of its residual, its dual
variable in (0, 1), and ``s = 1 - a``, kept apart so that it too can come close to zero.
Reductions are left to numpy, since a loop that holds one is not vectorised.
"""

import numpy as np

from streamsketch.inputs.arrays import Floats, Ints
from streamsketch.kernels.jit import kernel


@kernel
def stiffness(u: Floats, v: Floats, a: Floats, s: Floats, out: Floats) -> None:
    """Each row's weight in the Newton system."""
    for i in range(len(u)):
        out[i] = a[i] * s[i] / (u[i] * a[i] + v[i] * s[i])


@kernel
def corrector(
    state: Floats, step: Floats, mass: Floats, mu: float, residuals: Floats, aims: Floats
) -> None:
    """Mehrotra's aims for ``u`` and ``v``, and the right-hand side that they give."""
    a, s, du, dv, da = state[2], state[3], step[0], step[1], step[2]
    aim_u, aim_v, side = aims[0], aims[1], aims[2]
    for i in range(len(a)):
        aim_u[i] = (mu * mass[i] + du[i] * da[i]) / s[i]
    for i in range(len(a)):
        aim_v[i] = (mu * mass[i] - dv[i] * da[i]) / a[i]
    for i in range(len(a)):
        side[i] = residuals[i] - aim_u[i] + aim_v[i]


@kernel
def direction(state: Floats, aims: Floats, da: Floats, step: Floats, limits: Floats) -> None:
    """Complete a step from its dual part; `limits` are the inverse distances to the boundary."""
    u, v, a, s = state[0], state[1], state[2], state[3]
    for i in range(len(u)):
        step[2, i] = da[i]
    du, dv, aim_u, aim_v, primal, dual = step[0], step[1], aims[0], aims[1], limits[0], limits[1]
    for i in range(len(u)):
        up, down = da[i] / s[i], da[i] / a[i]
        du[i] = aim_u[i] + u[i] * (up - 1)
        dv[i] = aim_v[i] - v[i] * (down + 1)
        dual[i] = up if up > 0 else -down
    for i in range(len(u)):
        first, second = -du[i] / u[i], -dv[i] / v[i]
        primal[i] = first if first > second else second


@kernel
def advance(state: Floats, step: Floats, primal: float, dual: float) -> None:
    for part in range(4):
        length = primal if part < 2 else dual if part == 2 else -dual
        values, change = state[part], step[min(part, 2)]
        for i in range(len(values)):
            values[i] += length * change[i]


@kernel
def first_independent(vectors: Floats, order: Ints, frame: Floats, chosen: Ints) -> int:
    """Fill `chosen` with the first columns of `vectors`, in `order`, that are well apart.

    `frame` starts as the identity. Its trailing columns span what the chosen vectors do not.
    """
    size, found = len(frame), 0
    rest = np.empty(size)
    for i in order:
        length = left = 0.0
        for j in range(size):
            rest[j] = 0.0
        for j in range(size):
            entry, row, tail = vectors[j, i], frame[j, found:], rest[found:]
            length += entry * entry
            for c in range(len(tail)):
                tail[c] += entry * row[c]
        for c in range(found, size):
            left += rest[c] * rest[c]
        if left <= 1e-8 * length:
            continue
        # A Householder reflection turns the first trailing column towards the new vector.
        rest[found] += np.copysign(np.sqrt(left), rest[found])
        half = np.sqrt(left) * abs(rest[found])
        for j in range(size):
            along = 0.0
            for c in range(found, size):
                along += frame[j, c] * rest[c]
            along /= half
            for c in range(found, size):
                frame[j, c] -= along * rest[c]
        chosen[found] = i
        found += 1
        if found == size:
            break
    return found
