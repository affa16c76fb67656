"""The first look at a source, which knows nothing of it yet."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from streamsketch.data.arrays import is_sparse
from streamsketch.kernels.types import Flags, Floats
from streamsketch.models.chance import draws
from streamsketch.sampling.batch import Batch
from streamsketch.sampling.reservoir import Reservoir, Rows, picked


class Survey(Reservoir):
    """A uniform sample of `size` rows, and for each column a sample by the size of its entries.

    The lanes of the columns find rare groups and needles. Data of `size` rows is kept whole.
    """

    def __init__(self, key: np.uint64, size: int) -> None:
        super().__init__(key, [size])
        self.names: tuple[str, ...] = ()

    @property
    def complete(self) -> bool:
        self._shrink()
        return bool(self.limits[0] == np.inf)

    def _lanes(self, rows: Rows) -> Iterator[tuple[Any, Floats]]:
        """For each lane, which of the rows it may keep, and their scores."""
        yield slice(None), rows.copies
        if not is_sparse(rows.values):
            yield from (
                (slice(None), each) for each in np.abs(rows.columns(False, True)) * rows.copies
            )
            return
        columns = rows.values.tocsc()
        columns.sum_duplicates()
        scores, cuts = np.abs(columns.data) * rows.copies[columns.indices], columns.indptr[1:-1]
        yield from zip(np.split(columns.indices, cuts), np.split(scores, cuts), strict=True)

    def _admitted(self, rows: Rows) -> Flags:
        if self.limits[0] == np.inf and len(rows) <= self.capacities[0]:
            return rows.copies > 0  # the other lanes' limits can wait until they matter
        keep, uniform = np.zeros(len(rows), bool), draws(self.key, rows.positions)
        for lane, (which, scores) in enumerate(self._lanes(rows)):
            keep[which] |= self.admit(lane, uniform[which] / scores)
        return keep

    def chances(self, rows: Rows) -> Floats:
        if self.limits[0] == np.inf:
            return np.ones(len(rows))
        chances = np.zeros(len(rows))
        for limit, (which, scores) in zip(self.limits, self._lanes(rows), strict=True):
            chances[which] = np.fmax(chances[which], limit * scores)
        return chances.clip(max=1)

    def add(self, batch: Batch) -> None:
        self._widen(batch.names)
        self.offer(self._drawn(batch))

    def prepare(self, batch: Batch) -> Callable[[], None]:
        if batch.names != self.names or self.limits[0] == np.inf:  # the lanes are yet to settle
            return partial(self.add, batch)
        return partial(self.offer, self._drawn(batch))

    def _drawn(self, batch: Batch) -> Rows:
        # Finite, so that a zero entry of a column whose lane is not full counts for nothing.
        limits = self.limits.clip(max=1e300)
        flags = batch.drawn(self.key, np.append(0, limits[1:]), 1, limits[0])
        return picked(batch, np.flatnonzero(flags))

    def merge(self, other: Reservoir) -> None:
        assert isinstance(other, Survey)
        if other.names:
            self._widen(other.names)
            super().merge(other)

    def only(self, names: tuple[str, ...]) -> Rows:
        """The rows that are kept, with these columns."""
        rows = self.rows()
        return replace(rows, values=Batch(self.names, rows.values, None, 0).only(names).values)

    def _widen(self, names: tuple[str, ...]) -> None:
        if names == self.names:
            return
        limits = dict(zip(self.names, self.limits[1:], strict=True))
        self.parts = [
            replace(part, values=Batch(self.names, part.values, None, 0).only(names).values)
            for part in self.parts
        ]
        # Lanes only shrink as levels come up, so the outcome is as if all had been known.
        size = self.capacities[0]
        self.capacities = [size] + [max(size // len(names), 8)] * len(names)
        self.limits = np.array([self.limits[0], *(limits.get(name, np.inf) for name in names)])
        self.names = names
