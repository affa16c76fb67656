"""Minimising a norm that is known only by its values and gradients.

This is the level method of Lemaréchal, Nemirovskii and Nesterov (1995). Each gradient gives a
plane below the norm. The next point is the nearest at which every plane is under a chosen level;
if there is none, that level is a lower bound, so the method knows how good its answer is.
"""

from collections.abc import Callable

import numpy as np

from streamsketch.kernels.types import Flags, Floats
from streamsketch.models.solvers.basis import orthonormal
from streamsketch.models.solvers.design_matrix import DesignMatrix
from streamsketch.models.solvers.newton import is_perfect, least_squares
from streamsketch.models.solvers.quantile import fit_quantile

Norm = Callable[[Floats], float]
# From residuals, the norm's value there, directions and a small step: the derivative along each
# direction, or None at a kink.
Gradient = Callable[[Floats, float, Floats, float], Floats | None]
_REACH = 1000  # no step this long can lower the norm


def cutting_planes(
    norm: Norm,
    gradient: Gradient,
    columns: DesignMatrix,
    target: Floats,
    weights: Floats,
    tolerance: float,
) -> tuple[Floats, bool]:
    """Return coefficients, and whether their cost is within `tolerance` of a lower bound."""
    starts = fit_quantile(columns, target, weights, 0.5)[0], least_squares(columns, target, weights)
    start = min(starts, key=lambda coef: norm(target - coef @ columns))
    residuals = target - start @ columns
    if is_perfect(start, columns, residuals):
        return start, True
    unit = norm(residuals)
    directions, transform = _directions(norm, columns, weights)
    residuals, directions = residuals / unit, -directions

    size = len(columns)
    slopes, heights = np.empty((0, size)), np.empty(0)
    point = best = np.zeros(size)
    upper, lower, depth = 1.0, 0.0, 1e-3
    rng = np.random.default_rng(0)
    for _ in range(400 + 100 * size):
        # Steps end where planes meet, which is where the norm has its kinks.
        point = point + 0.1 * depth / np.sqrt(size) * rng.normal(size=size)
        moved = residuals + point @ directions
        value = norm(moved)
        if value < upper:
            depth *= 2 if upper - value > 0.5 * depth else 1
            best, upper = point, value
        if upper <= 1e-14:
            return start + unit * best @ transform, True
        slope = gradient(
            moved, value, directions, np.clip(3e-4 * depth, 3e-11 * value, 1e-8 * value)
        )
        if slope is None:
            continue
        slopes, heights = np.vstack([slopes, slope]), np.append(heights, value - slope @ point)
        while True:
            if upper - lower <= tolerance * upper:
                return start + unit * best @ transform, True
            depth = min(depth, 0.7 * (upper - lower))
            # Differences can misjudge a plane at a kink. None may pass above the best point.
            at_best = heights + slopes @ best
            heights -= 2 * np.maximum(at_best - upper, 0)
            room = upper - depth - (heights + slopes @ best)
            step, active = _nearest(slopes, room / depth)
            if step is not None and depth * np.linalg.norm(step) <= _REACH * upper:
                break
            lower = upper - depth
        point = best + depth * step
        if len(heights) > 20 + 8 * size:
            active[-4 * size :] = True
            slopes, heights = slopes[active], heights[active]
    return start + unit * best @ transform, False


def _directions(norm: Norm, columns: DesignMatrix, weights: Floats) -> tuple[Floats, Floats]:
    """A basis of the columns in which a step of length 1 has a norm near 1, and its transform."""
    directions, transform = orthonormal(columns, np.sqrt(weights))
    directions /= np.sqrt(weights)
    norms = np.array([[norm(direction)] for direction in directions])
    return directions / norms, transform / norms


def _nearest(slopes: Floats, room: Floats) -> tuple[Floats | None, Flags]:
    """The shortest step with ``slopes @ step <= room``, if any, and the planes that bind it.

    It is found by non-negative least squares (Lawson and Hanson, 1974, chapter 23).
    """
    from scipy.optimize import nnls

    system = -np.vstack([slopes.T, room])
    system /= np.linalg.norm(system, axis=0) + 1e-300
    side = np.append(np.zeros(slopes.shape[1]), 1)
    shares, distance = nnls(system, side, maxiter=100 * len(side) + 10 * len(room))
    if distance < 1e-13:
        return None, shares > 0
    active = shares > 0
    return np.linalg.lstsq(slopes[active], room[active], rcond=None)[0], active
