"""The pass of an exact quantile fit: sum the gradient, and keep the rows near the hyperplane.

A row's distance is its residual divided by its norm in a well-conditioned basis. By the
Cauchy-Schwarz inequality, a step of length t in that basis changes the sign of no row that is
further than t. All rows within a radius are kept, and further rows with a chance that falls as
one over the distance, so that a step beyond the radius is still estimated without bias.

Ties, which are rows on the hyperplane, may be too many to keep. They are ranked by an infinitely
small jitter of the target, against a hyperplane moved by an infinitely small `shift`.
"""

from typing import Any

import numpy as np

from streamsketch.data.arrays import is_sparse
from streamsketch.kernels import sweep
from streamsketch.kernels.types import Floats, Ints
from streamsketch.sampling.batch import Batch, read_only
from streamsketch.sampling.lewis import Geometry, column_norms
from streamsketch.sampling.reservoir import Reservoir, Rows, draws, least_rows, picked

NEAR, TIES, EVERYWHERE, STRANGERS = range(4)  # the lanes
RESIDUAL, NORM, TIED, STRANGENESS = range(4)  # the notes; a tie's residual is that of its jitter
# A residual is a tie when it is this small beside the terms that it is the difference of.
TIE = 8 * float(np.finfo(float).eps)


class Band(Reservoir):
    """A row of weight 1 just beyond the radius is kept with chance `tail`."""

    checks_values = True

    def __init__(
        self,
        keys: tuple[np.uint64, np.uint64],
        size: int,
        geometry: Geometry,
        tau: float,
        coef: Floats,
        shift: Floats,
        tail: float,
    ) -> None:
        least = least_rows(len(coef))
        super().__init__(keys[0], [size, size, 2 * least, least])
        self.jitter, self.geometry, self.tau = keys[1], geometry, tau
        self.coef, self.shift = coef, shift
        self._tail = tail
        width = len(coef) - geometry.intercept + 1
        self._sums = np.zeros(width + 1)
        self._transform = geometry.padded(geometry.transform, width)
        self._direction = geometry.padded(-coef, width)
        self._direction[-1] = 1
        self._shift = geometry.padded(shift, width)
        maps = np.vstack([np.linalg.qr(self._transform.T, "r"), self._direction])
        self._maps = np.ascontiguousarray(np.pad(maps, [(0, 0), (0, sweep.PADDING)]))
        self._reach = column_norms(self._transform.T)
        # No tie is further than this: its target is no larger than the terms of its prediction.
        inverse: Any = np.linalg.inv(geometry.transform[geometry.used])
        self._tie_distance = 3 * TIE * (np.abs(coef[geometry.used]) * column_norms(inverse)).sum()

    @property
    def cost(self) -> float:
        return float(self._sums[-1])

    @property
    def gradient(self) -> Floats:
        """The direction in which the pinball `cost` falls."""
        return self._sums[1 - self.geometry.intercept : -1]

    def add(self, batch: Batch) -> None:
        strangeness = self.geometry.strangeness(batch)
        radius, rate = self.limits[[NEAR, EVERYWHERE]].clip(max=1e300)
        found, notes = np.empty(len(batch), np.int64), np.empty((len(batch), 2))
        count = sweep.sweep(
            *batch.arrays,
            read_only(batch.weights),
            self.key,
            batch.start,
            self._maps,
            self._reach,
            self.tau,
            (radius + self._tie_distance, radius * self._tail, rate),
            np.empty(0, bool) if strangeness is None else strangeness > 0,
            self._sums,
            found,
            notes,
        )
        if not np.isfinite(self.cost):
            batch.check()
        found = found[:count]
        rows = picked(batch, found, np.zeros((count, 4)))
        rows.notes[:, :TIED] = notes[:count]
        if is_sparse(batch.values):
            image = rows.values @ self._transform[1:] + self._transform[0]
            rows.notes[:, NORM] = column_norms(image.T)
        if strangeness is not None:
            rows.notes[:, STRANGENESS] = strangeness[found]
        self._jitter_ties(rows)
        self.offer(rows)

    def _jitter_ties(self, rows: Rows) -> None:
        """Mark the ties among `rows`, and give them the residuals and slopes of their jitter."""
        residuals, terms = rows.notes[:, RESIDUAL], np.abs(self._direction)
        ties = np.flatnonzero(np.abs(residuals) <= self._tie_distance * rows.notes[:, NORM])
        if not len(ties):
            return
        sizes = np.abs(rows.values[ties]) @ terms[1:] + terms[0]
        ties = ties[np.abs(residuals[ties]) <= TIE * sizes]
        values = rows.values[ties]
        moved = values @ self._shift[1:] + self._shift[0]
        jitter = draws(self.jitter, rows.positions[ties]) - 0.5 - moved
        changes = rows.copies[ties] * ((residuals[ties] < 0).astype(float) - (jitter < 0))
        self._sums[:-1] += np.append(changes.sum(), changes @ values[:, :-1])
        residuals[ties], rows.notes[ties, TIED] = jitter, 1

    def merge(self, other: Reservoir) -> None:
        assert isinstance(other, Band)
        self._sums += other._sums
        super().merge(other)

    def scores(self, rows: Rows) -> Floats:
        residuals, norms, tied, strangeness = rows.notes.T
        scores = np.empty((4, len(rows)))
        scores[EVERYWHERE], scores[STRANGERS] = norms * rows.copies, strangeness * rows.copies
        scores[NEAR] = scores[EVERYWHERE] * self._tail / np.abs(residuals)
        scores[TIES] = 0
        ties = np.flatnonzero(tied)
        scores[TIES, ties], scores[NEAR, ties] = scores[NEAR, ties], 0
        return scores

    def keys(self, rows: Rows) -> Floats:
        keys, (lanes, distances) = super().keys(rows), self._distances(rows)
        for lane in NEAR, TIES:
            np.minimum(keys[lane], distances, out=keys[lane], where=lanes == lane)
        return keys

    def chances(self, rows: Rows) -> Floats:
        lanes, distances = self._distances(rows)
        return np.where(distances < self.limits[lanes], 1, super().chances(rows))

    @staticmethod
    def _distances(rows: Rows) -> tuple[Ints, Floats]:
        """Which of the first two lanes each row is in, and its distance there."""
        residuals, norms, tied, _ = rows.notes.T
        return tied.astype(np.int64), np.abs(residuals) / norms
