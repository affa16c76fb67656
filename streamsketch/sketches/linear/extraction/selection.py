"""The last step of extraction: which buckets to take as rows, and with what probability.

A row's *class* is the first crowd in which it is looked for. The heavier a row is, the more crowded
the tiers in which it stands out, and the likelier it is to be found.

Exact rows and buckets are classed by the same rule, so a row's probability of being found is
known wherever it happens to lie.
"""

import functools
from dataclasses import dataclass

import numpy as np

from streamsketch.kernels.types import Floats, Ints
from streamsketch.sketches.linear.extraction.importance import CLEARANCE, Importance
from streamsketch.sketches.linear.extraction.peeling import Peeled


@dataclass(frozen=True)
class Selection:
    """All the exact rows, and then the buckets that are in a crowd of their class or deeper."""

    peeled: Peeled
    classes: list[Ints]  # of the exact rows, then of each crowd's buckets

    @classmethod
    def of(cls, peeled: Peeled, importance: Importance, power: float, size: float) -> "Selection":
        """Aim at `size` times a row's share of ``norm ** power``, as far as noise allows."""
        norms = [importance.rows, *importance.buckets]
        visible = cls(peeled, [_above(CLEARANCE * importance.noise, each) for each in norms])
        found = visible.gather(norms)
        largest = found.max(initial=0) or 1.0
        total = visible.factors @ (found / largest) ** power
        # The norms from which each crowd's successor would find too few such rows.
        bounds = largest * (peeled.reach[1:] * total / size) ** (1 / power)
        bounds = np.maximum(bounds, CLEARANCE * importance.noise)
        return cls(peeled, [_above(bounds, each) for each in norms])

    def __or__(self, other: "Selection") -> "Selection":
        return Selection(self.peeled, list(map(np.minimum, self.classes, other.classes)))

    def reclassed(self, classes: Ints) -> "Selection":
        """With other classes for the selected rows and buckets, in the order of `gather`."""
        places = [np.arange(len(self.peeled.rows)), *self.picks]
        parts = np.split(classes, np.cumsum([len(each) for each in places])[:-1])
        changed = [each.copy() for each in self.classes]
        for each, where, part in zip(changed, places, parts, strict=True):
            each[where] = part
        return Selection(self.peeled, changed)

    @functools.cached_property
    def picks(self) -> list[Ints]:
        crowds = enumerate(zip(self.peeled.crowds, self.classes[1:], strict=True))
        return [np.flatnonzero(crowd.occupied & (classes <= k)) for k, (crowd, classes) in crowds]

    def gather(self, values: list[np.ndarray]) -> np.ndarray:
        """From values for the exact rows and for each crowd's buckets, those that are selected."""
        picked = (buckets[picks] for buckets, picks in zip(values[1:], self.picks, strict=True))
        return np.concatenate([values[0], *picked])

    @property
    def probability(self) -> Floats:
        return self.peeled.reach[self.gather(self.classes)]

    @property
    def factors(self) -> Floats:
        """Horvitz-Thompson weights. The two buckets that show a row share its weight."""
        factors = 1 / self.probability
        factors[len(self.peeled.rows) :] /= 2
        return factors


def _above(bounds: Floats, norms: Floats) -> Ints:
    """For each norm, the first of the falling `bounds` that it exceeds."""
    classes = np.full(len(norms), len(bounds))
    heavy = np.flatnonzero(norms > bounds.min(initial=np.inf))
    classes[heavy] = np.searchsorted(-bounds, -norms[heavy], side="right")
    return classes
