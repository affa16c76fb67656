"""The pass of an exact quantile fit: sum the gradient, and keep the rows near the hyperplane.

A row's distance is its residual divided by its norm in a well-conditioned basis. By the
Cauchy-Schwarz inequality, a step of length t in that basis changes the sign of no row that is
further than t. All rows within a radius are kept, and further rows with a chance that falls as
one over the distance, so that a step beyond the radius is still estimated without bias.

Ties, which are rows on the hyperplane, may be too many to keep. They are ranked by an infinitely
small jitter of the target, against a hyperplane moved by an infinitely small `shift`.
"""

import numpy as np

from streamsketch.inputs.arrays import Flags, Floats
from streamsketch.kernels import screening
from streamsketch.multipass.blocks import Block, read_only
from streamsketch.multipass.geometry import Geometry
from streamsketch.multipass.pilot import least_rows
from streamsketch.multipass.reservoir import Reservoir, Rows, picked

NEAR, TIES, EVERYWHERE, STRANGERS = range(4)  # the lanes
RESIDUAL, NORM, TIED, STRANGENESS = range(4)  # the notes; a tie's residual is that of its jitter
_TAIL = 1 / 8  # the chance of a row just beyond the radius


class Band(Reservoir):
    """`sums` holds the pinball cost, the sum of the slopes, and the slopes times the columns."""

    def __init__(
        self,
        keys: tuple[np.uint64, np.uint64],
        size: int,
        geometry: Geometry,
        tau: float,
        coef: Floats,
        shift: Floats,
        mean_weight: float,
    ) -> None:
        least = least_rows(len(coef))
        super().__init__(keys[0], [size, size, 2 * least, least])
        self.jitter, self.geometry, self.tau = keys[1], geometry, tau
        self.coef, self.shift = coef, shift
        self._tail = _TAIL / mean_weight
        width = len(coef) - geometry.intercept + 1
        self.sums = np.zeros(width + 2)
        self._transform = geometry.padded(geometry.transform, width)
        reach = np.linalg.norm(self._transform, axis=1)
        direction = geometry.padded(-coef, width)
        direction[-1] = 1
        vectors = np.array([direction, reach, np.abs(direction), geometry.padded(-shift, width)])
        self._leads, self._vectors = vectors[:, 0].copy(), vectors[:, 1:].copy()
        # A tie's target is no larger than the other terms of its residual, give or take rounding.
        terms = np.abs(direction[reach > 0]) / reach[reach > 0]
        self._slack = 3 * screening.TIE * terms.max(initial=0)

    @property
    def gradient(self) -> Floats:
        """The direction in which the cost falls, with one entry for each column of the design."""
        return self.sums[2 - self.geometry.intercept : -1]

    def add(self, block: Block) -> None:
        strangeness = self.geometry.strangeness(block)
        wanted: Flags | None = None if strangeness is None else strangeness > 0
        found, notes = np.empty(len(block), np.int64), np.empty((len(block), 4))
        radius, tie_radius, rate = self.limits[:STRANGERS].clip(max=1e300)
        count = screening.near_rows(
            *block.arrays,
            read_only(block.weights),
            (self.key, self.jitter),
            block.start,
            self._leads,
            self._vectors,
            self._transform,
            self.tau,
            (radius, tie_radius, self._tail, rate, self._slack),
            self.sums,
            found,
            notes,
            wanted,
        )
        found, notes = found[:count], notes[:count].copy()
        notes[:, STRANGENESS] = 0 if strangeness is None else strangeness[found]
        self.offer(picked(block, found, notes))

    def merge(self, other: Reservoir) -> None:
        assert isinstance(other, Band)
        self.sums += other.sums
        super().merge(other)

    def scores(self, rows: Rows) -> Floats:
        tails = self._tail * rows.copies / self._distances(rows)
        return np.vstack([tails, rows.notes[:, [NORM, STRANGENESS]].T * rows.copies])

    def keys(self, rows: Rows) -> Floats:
        keys = super().keys(rows)
        np.minimum(keys[:EVERYWHERE], self._distances(rows), out=keys[:EVERYWHERE])
        return keys

    def chances(self, rows: Rows) -> Floats:
        inside = (self._distances(rows) < self.limits[:EVERYWHERE, None]).any(axis=0)
        return np.where(inside, 1, super().chances(rows))

    @staticmethod
    def _distances(rows: Rows) -> Floats:
        """Each row's distance in the first two lanes; infinite in the one that it is not in."""
        distances = np.abs(rows.notes[:, RESIDUAL]) / rows.notes[:, NORM]
        tied = rows.notes[:, TIED] > 0
        return np.where([~tied, tied], distances, np.inf)
