"""The third step of extraction: which cells to take as rows, and with what probability."""

from dataclasses import dataclass

import numpy as np

from streamsketch.inputs.arrays import Floats, Ints
from streamsketch.sketches.importance import CLEARANCE, Importance
from streamsketch.sketches.peeling import Peeled


@dataclass(frozen=True)
class Selection:
    """The exact rows, all of them, and after them the `picks` of each crowd's cells.

    `probability` is the chance that a row of that importance is found at all.
    """

    picks: list[Ints]
    probability: Floats
    norms: Floats
    exact: int

    @property
    def factors(self) -> Floats:
        """Horvitz-Thompson weights. A row in a crowd shows in two cells, which share its weight."""
        return np.where(np.arange(len(self.norms)) < self.exact, 1, 0.5) / self.probability


def select(peeled: Peeled, importance: Importance, size: float) -> Selection:
    """Give each row a probability of at least `size` times its share, as far as noise allows.

    A row's class is the first crowd in which it is looked for. Exact rows and cells are classed
    by the same rule, so the probability is right wherever the row happens to lie.
    """

    def classes(norms: Floats) -> Ints:
        wanted = size * norms**importance.power / importance.total
        needed = np.searchsorted(-peeled.reach[1:], -wanted, side="right")
        visible = np.searchsorted(-CLEARANCE * importance.noise, -norms, side="right")
        return np.maximum(needed, visible)

    picks, norms = [], [importance.rows]
    for k, (crowd, cells) in enumerate(zip(peeled.crowds, importance.cells, strict=True)):
        heavy = np.flatnonzero(crowd.occupied & ~importance.light[k])
        picks.append(heavy[classes(cells[heavy]) <= k])
        norms.append(cells[picks[-1]])
    chosen = np.concatenate(norms)
    return Selection(picks, peeled.reach[classes(chosen)], chosen, len(importance.rows))


def centre_of(peeled: Peeled, importance: Importance, k: int) -> Floats:
    """What the other rows of a cell in crowd `k` add up to, on average."""
    light = importance.light[k].astype(float)
    return light @ peeled.crowds[k].cells / light.sum() * importance.centred[k]
