"""The first look at a source, which knows nothing of it yet."""

from dataclasses import replace

import numpy as np

from streamsketch.kernels.types import Floats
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

    def scores(self, rows: Rows) -> Floats:
        return np.abs(rows.columns(True, True)) * rows.copies

    def add(self, batch: Batch) -> None:
        self._widen(batch.names)
        # Finite, so that a zero entry of a column whose lane is not full counts for nothing.
        limits = self.limits.clip(max=1e300)
        flags = batch.drawn(self.key, np.append(0, limits[1:]), 1, limits[0])
        self.offer(picked(batch, np.flatnonzero(flags)))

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
        self._parts = [
            replace(part, values=Batch(self.names, part.values, None, 0).only(names).values)
            for part in self._parts
        ]
        # Lanes only shrink as levels come up, so the outcome is as if all had been known.
        size = self.capacities[0]
        self.capacities = [size] + [max(size // len(names), 8)] * len(names)
        self.limits = np.array([self.limits[0], *(limits.get(name, np.inf) for name in names)])
        self.names = names
