"""Widening a sketch's error where a quantile's cost is flatter than its curvature says.

A sandwich takes the gradient to grow in proportion to the step. It does not if the fit lies in a
gap between two groups of rows, or if a coefficient rests on far rows that are not near the fit. So
each coefficient is moved to both ends of its 95% interval, and the others follow as the curvature
says. The rows that cross the fit on the way must change the gradient by as much as its noise. Where
they do not, the step is stretched until they do, as when a rank test is inverted.
"""

import numpy as np

from streamsketch.kernels.types import Floats
from streamsketch.models.inference.evidence import Basis, Evidence

_NORMAL_95 = 1.96
# The first step is this much too long, and each further one as much longer again. By chance alone,
# about one coefficient in twenty fails the first.
_STRETCH = 1.5
_MOST_STRETCHES = 24


def stretches(rows: Evidence, basis: Basis, steps: Floats, errors: Floats) -> Floats:
    """The multiple of each error that the rows bear out; at least 1, and infinite if there is none.

    Args:
        steps: a column for each coefficient: the step in the basis that moves it by its error.
        errors: the standard deviation of the gradient along each of those steps.
    """
    found, left = np.ones(len(errors)), np.arange(len(errors))
    for _ in range(_MOST_STRETCHES):
        lengths = _NORMAL_95 * _STRETCH * found[left]
        changes = _least_changes(rows, basis, steps[:, left] * lengths) / lengths
        left = left[changes < _NORMAL_95 * errors[left]]
        if not len(left):
            break
        found[left] *= _STRETCH
    found[left] = np.inf
    return found


def _least_changes(rows: Evidence, basis: Basis, steps: Floats) -> Floats:
    """How much the slope of the cost grows over each step or over its opposite, whichever is less.

    A row that the fit passes through is halfway between its two slopes.
    """
    both, lean = np.zeros((2, steps.shape[1]))
    weights, sides = rows.weights, np.sign(rows.residuals)
    for some, moves in basis.images(steps):
        moves *= np.abs(moves) > np.abs(rows.residuals[some, None])  # those that cross either way
        both += weights[some] @ np.abs(moves)
        lean += (weights[some] * sides[some]) @ moves
    return (both - np.abs(lean)) / 2
