"""The hyperplane with the least sum of l1 distances to the rows."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from streamsketch.errors import warn
from streamsketch.inputs.arrays import Floats
from streamsketch.sketches.extraction import Observations
from streamsketch.sketches.query import unbiased_sample
from streamsketch.solvers import L1, minimize


@dataclass(frozen=True, eq=False)
class Hyperplane:
    """The points x, in `columns`, with ``x @ normal == offset``.

    The largest entry of `normal` is 1, so ``abs(x @ normal - offset)`` is a point's l1 distance
    from the plane. `cost` is the sum of those distances over all the data, estimated unless `exact`.
    """

    normal: Floats
    offset: float
    cost: float
    exact: bool
    columns: list[str]


def best_hyperplane(
    observations: Observations,
    names: Sequence[str],
    columns: list[int],
    intercept: bool,
    whole: bool,
) -> Hyperplane:
    """All points move along one axis (Brooks and Dulá, 2009), so regress each column on the rest."""
    planes, converged = [], True
    for axis, target in enumerate(columns):
        others = [j for j in columns if j != target]
        sample = unbiased_sample(observations, target, others, intercept, L1())
        solution = minimize(L1(), sample.design, sample.target, sample.weights)
        converged &= solution.converged
        coef, offset = sample.split(solution.coef)
        normal = np.insert(-coef, axis, 1)
        largest = normal[np.argmax(np.abs(normal))]
        planes.append(
            (solution.cost / abs(largest), normal / largest + 0.0, offset / largest + 0.0)
        )
    if not converged:
        warn("the solver did not converge, so the hyperplane may not be the best")
    cost, normal, offset = min(planes, key=lambda plane: plane[0])
    return Hyperplane(
        normal, float(offset), float(cost), whole and converged, [names[j] for j in columns]
    )
