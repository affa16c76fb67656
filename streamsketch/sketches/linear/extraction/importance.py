"""The third step of extraction: how much each exact row and each bucket matters to a query."""

from dataclasses import dataclass

import numpy as np

from streamsketch.kernels.types import Flags, Floats
from streamsketch.sampling.lewis import lewis_geometry
from streamsketch.sketches.linear.extraction.peeling import Peeled

CLEARANCE = 3.0  # a bucket is heavy when its norm is this many times its tier's noise
# A crowd's noise is this quantile of its buckets' norms. Heavy rows are in far fewer buckets.
_NOISE_QUANTILE = 0.9
# So many buckets are enough for a first guess at the median, which a mean then corrects.
_FIRST_GUESS = 255
_FLAT = 1e-12  # a direction this much shorter than the columns that make it up is rounding error


@dataclass(frozen=True)
class Importance:
    """A norm for each exact row and for each crowd's centred buckets, and each crowd's noise."""

    rows: Floats
    buckets: list[Floats]
    noise: Floats

    @classmethod
    def of(cls, peeled: Peeled, rows: Floats, buckets: list[Floats]) -> "Importance":
        # One ordinary row is the least noise that a bucket can have, and deeper tiers have no more.
        least = ordinary_size(peeled, rows)
        noise = np.maximum.accumulate([least, *map(_upper, buckets[::-1])])[:0:-1]
        return cls(rows, buckets, noise)

    def light(self, k: int) -> Flags:
        """The buckets of crowd `k` that hold nothing heavy, and so show its noise."""
        return self.buckets[k] <= CLEARANCE * self.noise[k]

    def centred(self, peeled: Peeled, k: int) -> Floats:
        """The buckets of crowd `k`, less what their light rows add up to on average."""
        crowd, light = peeled.crowds[k], self.light(k).astype(float)
        return crowd.buckets - light @ crowd.buckets / light.sum() * crowd.has_centre


def ordinary_size(peeled: Peeled, norms: Floats) -> float:
    """The upper end of the norms of the exact rows, with the rows of residue as zeros."""
    return _upper(np.append(norms, np.zeros(peeled.residues)))


def lewis_importance(peeled: Peeled, columns: list[int], power: float) -> tuple[Importance, Floats]:
    """Importance for every combination of `columns` at once, and the norm of a unit of each.

    It is by Lewis weights for that power, on a stack that sees rare directions too: the exact rows
    and one half of each crowd.
    """
    rows = peeled.rows.take(columns, axis=1)
    crowds = [crowd.buckets.take(columns, axis=1) for crowd in peeled.crowds]
    centred = [each for each, crowd in zip(crowds, peeled.crowds, strict=True) if crowd.has_centre]
    for buckets in centred:
        buckets -= _median(buckets)
        sizes = np.abs(buckets)
        spreads = _median(sizes)
        # Medians, column by column, are off along thin directions, and a mean is not.
        buckets -= _light_mean(buckets, sizes @ (1 / np.where(spreads > 0, spreads, np.inf)))

    pieces = [rows, *(buckets[: len(buckets) // 2] for buckets in crowds)]
    # The crowds show the same heavy rows over and over, so together they count as much as `rows`.
    weights = [1 / peeled.reach[-1], *(1 / peeled.shares / len(crowds))]
    stack, copies = np.concatenate(pieces), np.repeat(weights, [len(each) for each in pieces])
    masses = copies @ np.abs(stack)
    floor = np.diag(_FLAT * np.where(masses > 0, masses, 1))
    stack, copies = np.vstack([stack, floor]), np.append(copies, np.ones(len(columns)))
    basis = lewis_geometry(stack.T, copies, False, power).transform

    norms = []
    for buckets, crowd in zip(crowds, peeled.crowds, strict=True):
        turned = buckets @ basis
        if crowd.has_centre:  # only now do the rows show that are heavy along a thin direction
            turned -= _light_mean(turned, _lengths(turned))
        norms.append(_lengths(turned))
    return Importance.of(peeled, _lengths(rows @ basis), norms), _lengths(basis)


def l1_importance(peeled: Peeled, transform: Floats) -> Importance:
    """Importance by the l1 norm of each row times `transform`."""
    norms = []
    for crowd in peeled.crowds:
        buckets = crowd.buckets[:, :-1] @ transform
        if crowd.has_centre:
            buckets -= _median(buckets)
            buckets -= _light_mean(buckets, np.abs(buckets).sum(axis=1))
        norms.append(np.abs(buckets).sum(axis=1))
    return Importance.of(peeled, np.abs(peeled.rows[:, :-1] @ transform).sum(axis=1), norms)


def _light_mean(buckets: Floats, norms: Floats) -> Floats:
    light = (norms <= CLEARANCE * _upper(norms)).astype(float)
    return light @ buckets / light.sum()


def _upper(norms: Floats) -> float:
    rank = int(_NOISE_QUANTILE * len(norms))
    return float(np.partition(norms, rank)[rank]) if len(norms) else 0.0


def _median(buckets: Floats) -> Floats:
    some = buckets[:_FIRST_GUESS]
    return np.sort(some, axis=0)[len(some) // 2].copy()


def _lengths(rows: Floats) -> Floats:
    return np.sqrt(np.einsum("ij,ij->i", rows, rows))
