"""A well-conditioned basis, found on a sample, in which a row's norm is its importance."""

from dataclasses import dataclass

import numpy as np

from streamsketch.inputs.arrays import Floats, Ints
from streamsketch.kernels import screening
from streamsketch.multipass.blocks import Block
from streamsketch.solvers.basis import independent_columns, orthonormal, typical_sizes

# Below this share of its size, what a row has outside the sample's span is rounding.
STRANGE = 1e-13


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
        return np.linalg.solve(self.transform[self.used], coef[self.used])

    def padded(self, array: Floats, width: int) -> Floats:
        """One row for the intercept and one for each of a block's columns, with zeros for gaps."""
        out = np.zeros((width + 1, *array.shape[1:]))
        out[1 - self.intercept :][: len(array)] = array
        return out

    def strangeness(self, block: Block) -> Floats | None:
        """How far each row lies outside the span of the sample, from 0 to 1; None if none can."""
        if self.probe is None:
            return None
        probe = self.padded(self.probe, len(block.names))
        sizes, out = self.padded(1 / self.units, len(block.names)), np.empty(len(block))
        screening.strangeness(*block.arrays, (probe[0], sizes[0]), probe[1:], sizes[1:], out)
        out[out < STRANGE] = 0
        return out


def spanning(columns: Floats) -> tuple[Ints, Floats]:
    """The independent ones of a transposed design's columns, and the units of all."""
    units = typical_sizes(columns)
    with np.errstate(all="ignore"):
        return independent_columns(columns / units[:, None]), units


def lewis_geometry(
    columns: Floats, weights: Floats, intercept: bool, p: float = 1.0, steps: int = 5
) -> Geometry:
    """The basis in which a row's 2-norm, to the power `p`, is its Lewis weight.

    It is the iteration of Cohen and Peng (2015), damped for p above 2. `weights` count copies.
    """
    used, units = spanning(columns)
    transform = np.zeros((len(columns), len(used)))
    scaled = columns / units[:, None]
    filled = np.flatnonzero(scaled[used].any(axis=0))
    if not len(used):
        return Geometry(intercept, transform, used, _probe(scaled, used, units), units)
    basis, weights = scaled[used].take(filled, axis=1), weights[filled]
    norms, total = np.abs(basis).max(axis=0), np.eye(len(used))
    with np.errstate(all="ignore"):
        for _ in range(1 if p == 2 else steps * int(np.ceil(p / 2))):
            norms /= np.median(norms[:: 1 + len(norms) // 99])
            scales = np.sqrt(weights) * norms.clip(1e-300 ** (1 / p), 1e300 ** (1 / p)) ** (
                p / 2 - 1
            )
            basis, step = orthonormal(basis, scales)
            basis /= scales
            total = step @ total
            fresh = column_norms(basis)
            norms = fresh if p <= 2 else norms * (fresh / norms) ** (2 / p)
        top = fresh.max()
        total *= (len(used) / (weights @ (fresh / top) ** p)) ** (1 / p) / top
    transform[used] = total.T / units[used, None]
    return Geometry(intercept, transform, used, _probe(scaled, used, units), units)


def column_norms(columns: Floats) -> Floats:
    return np.sqrt(np.einsum("ji,ji->i", columns, columns))


def _probe(scaled: Floats, used: Ints, units: Floats) -> Floats | None:
    """A generic combination of the relations among the columns."""
    if len(used) == len(scaled):
        return None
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
