"""The third step of extraction: which cells to take as rows, and with what probability.

A row's class is the first crowd in which it is looked for. Exact rows and cells are classed by the
same rule, so a row's probability of being found is known wherever it happens to lie.
"""

from dataclasses import dataclass

import numpy as np

from streamsketch.kernels.types import Floats, Ints
from streamsketch.sketches.leveled.importance import CLEARANCE, Importance
from streamsketch.sketches.leveled.peeling import Peeled


@dataclass(frozen=True)
class Selection:
    """All the exact rows, and after them the cells that are in a crowd of their class or deeper."""

    peeled: Peeled
    classes: list[Ints]  # of the exact rows, then of each crowd's cells

    @classmethod
    def of(cls, peeled: Peeled, importance: Importance, power: float, size: float) -> "Selection":
        """Aim at `size` times a row's share of ``norm ** power``, as far as noise allows."""
        norms = [importance.rows, *importance.cells]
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

    @property
    def picks(self) -> list[Ints]:
        crowds = enumerate(zip(self.peeled.crowds, self.classes[1:], strict=True))
        return [np.flatnonzero(crowd.occupied & (classes <= k)) for k, (crowd, classes) in crowds]

    def gather(self, values: list[np.ndarray]) -> np.ndarray:
        """From values for the exact rows and for each crowd's cells, those that are selected."""
        picked = (cells[picks] for cells, picks in zip(values[1:], self.picks, strict=True))
        return np.concatenate([values[0], *picked])

    @property
    def probability(self) -> Floats:
        return self.peeled.reach[self.gather(self.classes)]

    @property
    def factors(self) -> Floats:
        """Horvitz-Thompson weights. A row in a crowd shows in two cells, which share its weight."""
        factors = 1 / self.probability
        factors[len(self.peeled.rows) :] /= 2
        return factors


def _above(bounds: Floats, norms: Floats) -> Ints:
    """For each norm, the first of the falling `bounds` that it exceeds."""
    classes = np.full(len(norms), len(bounds))
    heavy = np.flatnonzero(norms > bounds.min(initial=np.inf))
    classes[heavy] = np.searchsorted(-bounds, -norms[heavy], side="right")
    return classes
