"""One pass: blocks go to collectors, whose results are small and merge."""

import zlib
from collections import Counter
from collections.abc import Sequence
from typing import Any, Protocol, Self

import numpy as np

from streamsketch.data.arrays import is_sparse
from streamsketch.data.columns import level_groups
from streamsketch.kernels import screening
from streamsketch.multipass.blocks import Layout
from streamsketch.sampling.batch import Batch, read_only


class Collector(Protocol):
    """What a pass computes. It can be pickled, and its size does not grow with the rows."""

    def add(self, block: Batch) -> None: ...

    def merge(self, other: Self) -> None: ...


class Reading:
    """The collectors of a pass, and an account of what they were given.

    Attributes:
        names: every column read so far. Text columns gain levels as they come up.
        chosen: the columns that the collectors get, or None for all.
        digest: a hash of the rows that ignores their order and blocks; None if not wanted.
        totals: the weight of the rows of each level.
        examples: a few rows by column, which show whether names like ``a=b`` are levels at all.
    """

    def __init__(
        self,
        collectors: Sequence[Collector],
        names: tuple[str, ...],
        chosen: tuple[str, ...] | None,
        *,
        first: bool,
        hashed: bool,
    ) -> None:
        self.collectors, self.names, self.chosen, self.first = collectors, names, chosen, first
        self.rows, self.weight = 0, 0.0
        self.digest = 0 if hashed else None
        self.totals: Counter[str] = Counter()
        self.examples: dict[str, Any] = {}

    def read(self, layout: Layout, table: Any, start: int) -> None:
        if table.shape[0]:
            for block in layout.blocks(table, layout.names_in(table, self.names), start):
                self.add(block)

    def add(self, block: Batch) -> None:
        self.names = block.names
        self.rows += len(block)
        if (self.first or self.digest is not None) and not self._checked_anyway(block):
            block.check()
        if self.digest is not None:
            self.digest = (self.digest + _digest(block)) % 2**64
        if self.first:
            weights = block.weights
            self.weight += len(block) if weights is None else float(weights.sum())
            if level_groups(block.names):
                totals = (np.ones(len(block)) if weights is None else weights) @ block.values
                self.totals.update(dict(zip(block.names, totals, strict=True)))
                if not self.examples:
                    some = block.values[:256]
                    some = some.toarray() if is_sparse(some) else some.copy()
                    self.examples = dict(zip(block.names, some.T, strict=True))
        block = block.only(self.chosen or block.names)
        with np.errstate(all="ignore"):
            for collector in self.collectors:
                collector.add(block)

    def _checked_anyway(self, block: Batch) -> bool:
        """Whether the first collector meets any fault in its own sums, which saves a sweep."""
        whole = block.weights is None and self.chosen == block.names
        return whole and getattr(self.collectors[0], "checks_values", False)

    def merge(self, other: "Reading") -> None:
        self.rows += other.rows
        self.weight += other.weight
        self.totals.update(other.totals)
        self.examples = self.examples or other.examples
        if self.digest is not None and other.digest is not None:
            self.digest = (self.digest + other.digest) % 2**64
        with np.errstate(all="ignore"):
            for mine, theirs in zip(self.collectors, other.collectors, strict=True):
                mine.merge(theirs)


def _digest(block: Batch) -> int:
    # A column's constant comes from its name, so a level that comes up later changes no hash.
    codes = np.array([zlib.crc32(name.encode()) for name in block.names], np.uint64)
    constants = (2 * codes + 1) * np.uint64(0x9E3779B97F4A7C15)
    data, *shape = block.arrays
    weights = None if block.weights is None else read_only(block.weights).view(np.uint64)
    return int(screening.digest(data.view(np.uint64), *shape, len(block), weights, constants))
