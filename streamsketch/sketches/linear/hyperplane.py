"""The hyperplane with the least sum of l1 distances to the rows."""

from dataclasses import dataclass

import numpy as np

from streamsketch.data.schema import Schema
from streamsketch.errors import warn
from streamsketch.kernels.types import Floats
from streamsketch.models import L1, minimize
from streamsketch.pickles import Recorded
from streamsketch.sketches.linear.extraction.peeling import Peeled
from streamsketch.sketches.linear.extraction.steps import Extraction
from streamsketch.sketches.linear.query import Query

_CONTENDER = 2.0  # an axis whose rough cost is more times the least than this is not the best


@dataclass(frozen=True, eq=False)
class Hyperplane(Recorded):
    """The points x, in `columns`, with ``x @ normal == offset``.

    The largest entry of `normal` is 1, so ``abs(x @ normal - offset)`` is a point's l1 distance
    from the plane. `cost` is their sum over all the data, estimated unless `exact`.
    """

    normal: Floats
    offset: float
    cost: float
    exact: bool
    columns: list[str]


def best_hyperplane(
    peeled: Peeled, schema: Schema, columns: list[int], intercept: bool
) -> Hyperplane:
    """All points move along one axis, so try each (Sohler and Woodruff, 2011, Section 6)."""
    shared: dict[float, Extraction] = {}
    axes = []
    for axis in reversed(range(len(columns))):
        others = columns[:axis] + columns[axis + 1 :]
        axes.append((axis, others, Query(peeled, schema, columns[axis], others, intercept, shared)))
    candidates = []
    # The first query makes the extraction for all, and the closest plane counts rows the best.
    for axis, others, query in sorted(axes, key=lambda each: each[2].pilot.cost):
        rough = 0.0
        if not peeled.whole:
            rough, _ = query.cost(others, *query.rough_fit(L1(), others), L1())
        candidates.append((rough, axis, others, query))
    least = min(candidate[0] for candidate in candidates)

    planes, converged = [], True
    for rough, axis, others, query in candidates:
        if rough <= _CONTENDER * least:
            sample = query.sample(L1(), others)
            solution = minimize(L1(), sample.design, sample.target, sample.weights)
            converged &= solution.converged
            coef, offset = sample.split(solution.coef)
            normal = np.insert(-coef, axis, 1)
            largest = normal[np.argmax(np.abs(normal))]
            cost, risk = query.cost(others, coef, offset, L1())
            planes.append((cost / abs(largest), normal / largest, offset / largest, risk))
    if not converged:
        warn("the solver did not converge, so the hyperplane may not be the best")
    cost, normal, offset, risk = min(planes, key=lambda plane: plane[0])
    risk.warn(of_fit=True)
    exact, used = peeled.whole and converged, [schema.names[j] for j in columns]
    return Hyperplane(normal + 0.0, float(offset) + 0.0, float(cost), exact, used)
