"""What the routes to a fit have in common: each asks for a pass, and learns from its result."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from streamsketch.kernels.types import Floats
from streamsketch.models import Loss, Solution
from streamsketch.models.losses.penalties import Penalty
from streamsketch.models.solution import minimize_matrix, with_held_rows
from streamsketch.models.solvers.design_matrix import DesignMatrix
from streamsketch.multipass.passes import Passes
from streamsketch.multipass.pilot import Pilot
from streamsketch.sampling.lewis import lewis_geometry, spanning
from streamsketch.sampling.reservoir import Rows
from streamsketch.sampling.sweeps import Sweeps


class Search(ABC):
    """One loss's state between passes. It is `done` when it wants no more of them."""

    rows: Rows
    done = exact = keeps_band = False

    @abstractmethod
    def collector(self, size: int) -> Any:
        """What the next pass is to compute, keeping about `size` rows: a collector or a `Band`."""

    @abstractmethod
    def advance(self, collected: Any) -> None: ...

    @abstractmethod
    def solution(self) -> Solution: ...


class Descent(Search):
    """A search that improves one fit with each pass, within the columns that span the rest.

    A penalty's rows are `_held` apart from those of the source, and no pass sees them. They count
    in the basis, which therefore uses every column. Without a `start`, the pilot is fitted.
    """

    def __init__(
        self,
        loss: Loss,
        penalty: Penalty | None,
        pilot: Pilot,
        seed: int,
        p: float = 1.0,
        start: Floats | None = None,
    ) -> None:
        self.loss, self.rows, self._seed, self._p, self._passes = loss, pilot.rows, seed, p, 0
        self._columns, self._levels = pilot.design, pilot.levels
        self._penalty, self._intercept, self._from_data = penalty, pilot.intercept, pilot.trusted
        self._features = slice(int(pilot.intercept), None)
        if penalty is None:
            self._held, self.geometry = self._columns.take(np.arange(0)), pilot.geometry(p)
        else:
            self._axes = np.eye(len(self._columns))[:, self._features]
            held = penalty.rows(loss, self._axes, self.rows.target, self.rows.weights)
            self._held = DesignMatrix.of_rows(held.T, self._levels)
            self._measure()
        if start is None:
            self._restart()
        else:
            self._coef, self._cost = start, np.inf

    def solution(self) -> Solution:
        redundant = tuple(np.setdiff1d(np.arange(len(self._coef)), self.geometry.used).tolist())
        return Solution(self._coef, self.loss, max(self._cost, 0), True, redundant, self._penalty)

    def _in_hand(self) -> tuple[DesignMatrix, Floats, Floats]:
        """The columns, targets and weights of the last pass's rows, and then of the penalty's."""
        return with_held_rows(self._held, self._columns, self.rows.target, self.rows.weights)

    def _charge(self, coef: Floats) -> float:
        return 0.0 if self._penalty is None else self._penalty.total(coef[self._features])

    def _restart(self) -> None:
        """Fit the rows in hand as a plain sample."""
        used, rows = self.geometry.used, self.rows
        problem = self._columns.only(used), rows.target, rows.weights
        found = minimize_matrix(self.loss, *problem, self._penalty, self._features)
        self._coef = np.zeros(len(self._columns))
        self._coef[used], self._cost, self.loss = found.coef, found.cost, found.loss

    def _take(self, rows: Rows, strangeness: Floats) -> bool:
        """Hold the rows of a pass. Say whether they span the very columns that it assumed."""
        self._passes += 1
        self.rows, self._columns = rows, rows.design(self._intercept, self._levels)
        if self._from_data and not strangeness.any():
            return True
        spanned = np.array_equal(spanning(self._in_hand()[0]), self.geometry.used)
        self._from_data = True
        if not spanned:
            self._measure()
        return spanned

    def _measure(self) -> None:
        columns, _, weights = self._in_hand()
        self.geometry = lewis_geometry(columns, weights, self._intercept, self._p)

    @property
    def _adrift(self) -> bool:
        """Whether the fit leans on a column that has turned out to be redundant."""
        return bool(np.delete(self._coef, self.geometry.used).any())


def advance_all(source: Passes, searches: Sequence[Search], size: int) -> None:
    """Make one pass for all the searches."""
    searches = sorted(searches, key=lambda search: not search.keeps_band)
    collectors = [search.collector(size) for search in searches]
    if count := sum(search.keeps_band for search in searches):
        sweeps, *others = source.run(Sweeps(collectors[:count]), *collectors[count:])
        collected = [*sweeps.bands, *others]
    else:
        collected = [*source.run(*collectors)]
    with np.errstate(all="ignore"):
        for search, found in zip(searches, collected, strict=True):
            search.advance(found)
