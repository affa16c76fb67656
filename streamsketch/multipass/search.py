"""What the routes to a fit have in common: each asks for a pass, and learns from its result."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamsketch.kernels.types import Floats
from streamsketch.models import Loss, Solution, minimize
from streamsketch.multipass.passes import Passes
from streamsketch.multipass.pilot import Pilot
from streamsketch.multipass.reading import Collector
from streamsketch.sampling.lewis import lewis_geometry, spanning
from streamsketch.sampling.reservoir import Rows


class Search(ABC):
    """One loss's state between passes. It is `done` when it wants no more of them."""

    rows: Rows
    done = exact = False

    @abstractmethod
    def collector(self, size: int) -> Collector:
        """What the next pass is to compute, keeping about `size` rows."""

    @abstractmethod
    def advance(self, collected: Any) -> None: ...

    @abstractmethod
    def solution(self) -> Solution: ...


class Descent(Search):
    """A search that improves one fit with each pass, within the columns that span the rest."""

    def __init__(self, loss: Loss, pilot: Pilot, seed: int, p: float = 1.0) -> None:
        self.loss, self.rows, self._seed, self._p, self._passes = loss, pilot.rows, seed, p, 0
        self._columns = self.rows.columns(pilot.intercept)
        self.geometry, self._from_data = pilot.geometry(p), pilot.trusted
        self._restart()

    def solution(self) -> Solution:
        redundant = np.setdiff1d(np.arange(len(self._coef)), self.geometry.used)
        return Solution(self._coef, self.loss, max(self._cost, 0), True, tuple(redundant.tolist()))

    def _restart(self) -> None:
        """Fit the rows in hand as a plain sample."""
        used, rows = self.geometry.used, self.rows
        found = minimize(self.loss, self._columns[used].T, rows.values[:, -1], rows.weights)
        self._coef = np.zeros(len(self._columns))
        self._coef[used], self._cost, self.loss = found.coef, found.cost, found.loss

    def _take(self, rows: Rows, strangeness: Floats) -> bool:
        """Hold the rows of a pass. Say whether they span the very columns that it assumed."""
        self._passes += 1
        self.rows, self._columns = rows, rows.columns(self.geometry.intercept)
        if self._from_data and not strangeness.any():
            return True
        spanned = np.array_equal(spanning(self._columns), self.geometry.used)
        self._from_data = True
        if not spanned:
            self._measure()
        return spanned

    def _measure(self) -> None:
        intercept = self.geometry.intercept
        self.geometry = lewis_geometry(self._columns, self.rows.weights, intercept, self._p)

    @property
    def _adrift(self) -> bool:
        """Whether the fit leans on a column that has turned out to be redundant."""
        return bool(np.delete(self._coef, self.geometry.used).any())


def advance_all(source: Passes, searches: Sequence[Search], size: int) -> None:
    """Make one pass for all the searches."""
    collected = source.run(*(search.collector(size) for search in searches))
    with np.errstate(all="ignore"):
        for search, found in zip(searches, collected, strict=True):
            search.advance(found)
