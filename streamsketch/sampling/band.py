"""The pass of an exact quantile fit: sum the gradient, and keep the rows near the hyperplane.

A row's distance is its residual divided by its norm in a well-conditioned basis. By the
Cauchy-Schwarz inequality, a step of length t in that basis changes the sign of no row that is
further than t. The band keeps rows in four lanes:

- NEAR has every row within a radius, which is the lane's limit and shrinks until the rows fit. It
  has further rows with a chance that falls as one over the distance, so that a step beyond the
  radius is still estimated without bias.
- TIES does the same for the rows that lie on the hyperplane, which may be too many to keep. Each
  target is imagined to be moved by an infinitely small random *jitter*, and the hyperplane by an
  infinitely small *shift*. A tie's residual is then its jitter less the shift, and is never zero.
- EVERYWHERE has rows by their norm alone. They give the next basis, and the error bars.
- STRANGERS has rows outside the span of the basis, which show that the basis was wrong.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from streamsketch.kernels.types import Floats, Ints
from streamsketch.models.chance import draws
from streamsketch.sampling.batch import take_rows
from streamsketch.sampling.lewis import Geometry
from streamsketch.sampling.reservoir import Reservoir, Rows, least_rows

NEAR, TIES, EVERYWHERE, STRANGERS = range(4)  # the lanes
RESIDUAL, NORM, TIED, STRANGENESS = range(4)  # the notes; a tie's residual is that of its jitter
# A residual is a tie when it is this small beside the terms that it is the difference of.
TIE = 8 * float(np.finfo(float).eps)
_NO_LIMIT = 1e300  # finite, so that its product with a norm of zero is zero


class Band(Reservoir):
    """The rows that one pass keeps around the fit `coef`, and the sums of all the rows there.

    `Sweeps` feeds it.

    Args:
        keys: those of two streams of draws: one chooses rows, and one is the jitter.
        size: the capacity of NEAR, and that of TIES.
        geometry: the basis in which rows have their norms.
        shift: the coefficients of the infinitely small move of the hyperplane.
        tail: the chance that a row of weight 1 just beyond the radius is kept.
    """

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
        # The vectors below act on a 1 followed by a row of a batch, which ends with its target.
        width = len(coef) - geometry.intercept + 1
        self.sums = np.zeros(width + 1)  # the gradient, and the cost in the target's place
        self.to_residual = geometry.padded(-coef, width)
        self.to_residual[-1] = 1
        self._to_shift = geometry.padded(shift, width)
        # No tie is further than this. The terms of a row of norm 1 add up to at most `terms`, a
        # tie's target is no larger, and the third share allows for rounding.
        largest_entries = np.linalg.norm(geometry.axes.toarray(), axis=1)
        terms = np.abs(coef[geometry.used]) @ largest_entries
        self.tie_distance = 3 * TIE * terms

    @property
    def cost(self) -> float:
        """The pinball loss of all the rows."""
        return float(self.sums[-1])

    @property
    def gradient(self) -> Floats:
        """The direction in which the pinball `cost` falls."""
        return self.sums[1 - self.geometry.intercept : -1]

    @property
    def sweep_limits(self) -> tuple[float, float, float]:
        """The `limits` of a sweep that lists every row that a lane may still want."""
        radius, rate = (min(self.limits[lane], _NO_LIMIT) for lane in (NEAR, EVERYWHERE))
        return radius + self.tie_distance, radius * self._tail, rate

    def jitter_ties(self, rows: Rows, sums: Floats) -> None:
        """Mark the ties among `rows`, and give them the residuals and slopes of their jitter."""
        residuals, terms = rows.notes[:, RESIDUAL], np.abs(self.to_residual)
        ties = np.flatnonzero(np.abs(residuals) <= self.tie_distance * rows.notes[:, NORM])
        sizes = abs(take_rows(rows.values, ties)) @ terms[1:] + terms[0]
        ties = ties[np.abs(residuals[ties]) <= TIE * sizes]
        values = take_rows(rows.values, ties)
        shifts = values @ self._to_shift[1:] + self._to_shift[0]
        jitter = draws(self.jitter, rows.positions[ties]) - 0.5 - shifts
        # The sweep gave each tie the slope of its rounded residual, which is now put right.
        changes = rows.copies[ties] * ((residuals[ties] < 0).astype(float) - (jitter < 0))
        sums[:-1] += np.append(changes.sum(), (changes @ values)[:-1])
        residuals[ties], rows.notes[ties, TIED] = jitter, 1

    def merge(self, other: Reservoir) -> None:
        assert isinstance(other, Band)
        self.sums += other.sums
        super().merge(other)

    def scores(self, rows: Rows) -> Floats:
        """A lane's limit times a row's score is its chance there, unless it is within a radius."""
        residuals, norms, tied, strangeness = rows.notes.T
        scores = np.empty((4, len(rows)))
        scores[EVERYWHERE], scores[STRANGERS] = norms * rows.copies, strangeness * rows.copies
        by_distance = scores[EVERYWHERE] * self._tail / np.abs(residuals)
        scores[NEAR], scores[TIES] = np.where(tied, 0, by_distance), np.where(tied, by_distance, 0)
        return scores

    def keys(self, rows: Rows) -> Floats:
        """In its own lane a row's key is at most its distance, so the radius keeps it for sure."""
        keys, (lanes, distances) = super().keys(rows), self._distances(rows)
        for lane in NEAR, TIES:
            np.minimum(keys[lane], distances, out=keys[lane], where=lanes == lane)
        return keys

    def chances(self, rows: Rows) -> Floats:
        lanes, distances = self._distances(rows)
        return np.where(distances < self.limits[lanes], 1, super().chances(rows))

    @staticmethod
    def _distances(rows: Rows) -> tuple[Ints, Floats]:
        """Whether each row belongs to NEAR or to TIES, and its distance there."""
        residuals, norms, tied, _ = rows.notes.T
        return np.where(tied, TIES, NEAR), np.abs(residuals) / norms


def pooled(bands: Sequence[Band]) -> Rows:
    """The rows of the first band and of those with its basis and its draws, if all ties are kept.

    A row has one draw in all of them, so its chance is the greatest that any gives it.
    """
    first = bands[0]
    alike = [band for band in bands if band.geometry is first.geometry and band.key == first.key]
    if first.geometry.probe is not None or any(band.limits[TIES] < np.inf for band in alike):
        return first.rows()
    rows = Rows.joined([band.rows() for band in alike])
    rows = rows[np.unique(rows.positions, return_index=True)[1]]
    rows.notes[:, TIED], chances = 0, np.zeros(len(rows))
    for band in alike:
        rows.notes[:, RESIDUAL] = rows.values @ band.to_residual[1:] + band.to_residual[0]
        with np.errstate(all="ignore"):
            chances = np.fmax(chances, band.chances(rows))
    return replace(rows, chances=chances)
