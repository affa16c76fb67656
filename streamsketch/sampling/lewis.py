"""A well-conditioned basis, found on a sample, in which a row's norm is its importance."""

from dataclasses import dataclass

import numpy as np

from streamsketch.kernels.types import Floats, Ints
from streamsketch.models.basis import orthonormal, reduced
from streamsketch.sampling.batch import Batch

# Below this share of its size, what a row has outside the sample's span is rounding.
STRANGE = 1e-13
_STEPS = 30


@dataclass(frozen=True)
class Geometry:
    """``design @ transform`` is the basis. A design has its constant first, if it has one.

    Attributes:
        used: the independent columns. The other rows of `transform` are zero.
        probe: None at full rank, else a vector at right angles to all the rows of the sample.
        units: the typical size of each column.
    """

    intercept: bool
    transform: Floats
    used: Ints
    probe: Floats | None
    units: Floats

    @classmethod
    def of(cls, transform: Floats, intercept: bool) -> "Geometry":
        """A basis that is taken to span all the rows."""
        return cls(intercept, transform, np.flatnonzero(transform.any(axis=1)), None, np.empty(0))

    def coordinates(self, coef: Floats) -> Floats:
        """The same model, as coefficients of the basis."""
        return np.linalg.solve(self.transform[self.used], coef[self.used]).astype(float)

    def padded(self, array: Floats, width: int) -> Floats:
        """One row for the intercept and one for each of a batch's columns, with zeros for gaps."""
        out = np.zeros((width + 1, *array.shape[1:]))
        out[1 - self.intercept :][: len(array)] = array
        return out

    def strangeness(self, batch: Batch) -> Floats | None:
        """How far each row lies outside the span of the sample, from 0 to 1; None if none can."""
        if self.probe is None:
            return None
        width = len(batch.names)
        along, whole = batch.sums(
            self.padded(self.probe, width), self.padded(1 / self.units, width)
        )
        found = np.flatnonzero(np.abs(along, out=along) > STRANGE * whole)
        out = np.zeros(len(batch))
        out[found] = along[found] / np.maximum(whole[found], along[found])
        return out


def spanning(columns: Floats) -> Ints:
    """Those of a transposed design's columns that earlier ones do not span."""
    with np.errstate(all="ignore"):
        return reduced(columns.T)[2]


def lewis_geometry(
    columns: Floats, weights: Floats, intercept: bool, p: float = 1.0, slack: float = 3.0
) -> Geometry:
    """The basis in which a row's 2-norm, to the power `p`, is its Lewis weight.

    It is the iteration of Cohen and Peng (2015), damped for p above 2, until the changes of a step
    agree to a factor of `slack`. `weights` count copies.
    """
    with np.errstate(all="ignore"):
        basis, transform, used = reduced(columns.T)
        sizes = np.abs(columns)
        units = np.where(sizes.any(axis=1), sizes.sum(axis=1) / np.count_nonzero(sizes, 1), 1)
        probe = _probe(columns / units[:, None], used, units) if len(used) < len(units) else None
        if not len(used):
            return Geometry(intercept, transform.T, used, probe, units)
        sizes = np.abs(basis)
        norms = (1 / (sizes @ weights)) @ sizes  # for the indicators of groups, this is the answer
        if not norms.all():
            basis, weights, norms = basis[:, norms > 0], weights[norms > 0], norms[norms > 0]
        for _ in range(_STEPS):
            norms = (norms / norms.max()).clip(1e-280 ** (1 / p))
            scales = np.sqrt(weights) * norms ** (p / 2 - 1)
            basis, step = orthonormal(basis, scales)
            basis /= scales
            transform = step @ transform
            fresh = column_norms(basis)
            change = fresh / norms
            if p == 2 or change.max() <= slack ** (1 / p) * change.min():
                break
            norms *= change ** min(2 / p, 1)
        top = fresh.max()
        transform *= (len(used) / (weights @ (fresh / top) ** p)) ** (1 / p) / top
    return Geometry(intercept, transform.T, used, probe, units)


def column_norms(columns: Floats) -> Floats:
    return np.sqrt(np.einsum("ji,ji->i", columns, columns))


def _probe(scaled: Floats, used: Ints, units: Floats) -> Floats:
    """A generic combination of the relations among the columns."""
    probe = np.random.default_rng(0).uniform(1, 2, len(scaled))
    probe[used] = 0
    empty = ~scaled.any(axis=1)
    if len(used) + empty.sum() < len(scaled):
        rows = scaled / np.maximum(np.abs(scaled).max(axis=0), 1e-300)
        probe[used] = -np.linalg.lstsq(rows[used].T, probe @ rows, rcond=0)[0]
    probe /= np.abs(probe).max()
    # An empty column has no unit, so any entry in it must count in full.
    probe[empty] *= 1e150
    return probe / units
