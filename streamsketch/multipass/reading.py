"""One pass: batches go to collectors, whose results are small and merge."""

import zlib
from collections import Counter
from collections.abc import Sequence
from typing import Any, Protocol, Self

import numpy as np

from streamsketch.data.arrays import is_sparse
from streamsketch.data.scan import Scan
from streamsketch.kernels import screening
from streamsketch.kernels.types import Ints
from streamsketch.models.solvers.design_matrix import neighbours
from streamsketch.sampling.batch import Batch, read_only


class Collector(Protocol):
    """What a pass computes. It can be pickled, and its size does not grow with the rows.

    `add` gets the batches in order, on one thread. A collector may also have ``prepare(batch)``,
    which changes nothing and so can run on any thread. It returns a function that finishes `add`.
    """

    def add(self, batch: Batch) -> None: ...

    def merge(self, other: Self) -> None: ...


class Reading:
    """The collectors of a pass, and an account of what they were given.

    Attributes:
        chosen: the terms that the collectors get, or None for all.
        digest: a hash of the rows in any order and any batches; None if not wanted.
        weightless: how many of the `rows` have a weight of zero.
        totals: the weight of the rows of each level.
        examples: a few rows by column, which show whether names like ``a=b`` are levels at all.
        neighbours: for a sparse source without categories, each column's nearest earlier one that
            shares a row with it.
    """

    def __init__(
        self,
        collectors: Sequence[Collector],
        chosen: tuple[str, ...] | None,
        first: bool,
        hashed: bool,
    ) -> None:
        self.collectors, self.chosen, self.first = collectors, chosen, first
        self.rows, self.weightless, self.weight = 0, 0, 0.0
        self.digest = 0 if hashed else None
        self.totals: Counter[str] = Counter()
        self.examples: dict[str, Any] = {}
        self.neighbours: Ints | None = None

    def read(self, scan: Scan, has_groups: bool = False) -> Self:
        """Take the rows of a source, or of a piece of one."""
        start = scan.start
        for block in scan:
            schema = scan.schema
            values = block.matrix(schema)
            batch = Batch(schema.names, values, block.weights, start + self.rows, block.ids)
            if self.first and not schema.levels:
                is_thin = is_sparse(batch.values)
                self._meet(neighbours(batch.values) if is_thin else np.arange(len(batch.names)) - 1)
            with block.located():
                self._add(batch, has_groups or bool(schema.groups))
        return self

    def _meet(self, found: Ints) -> None:
        self.neighbours = found if self.neighbours is None else np.maximum(self.neighbours, found)

    def _add(self, batch: Batch, has_groups: bool) -> None:
        self.rows += len(batch)
        if (self.first or self.digest is not None) and not self._checked_anyway(batch):
            batch.check()
        if self.digest is not None:
            self.digest = (self.digest + _digest(batch)) % 2**64
        if self.first:
            weights = batch.weights
            self.weight += len(batch) if weights is None else float(weights.sum())
            self.weightless += 0 if weights is None else int((weights == 0).sum())
            if has_groups:
                totals = (np.ones(len(batch)) if weights is None else weights) @ batch.values
                self.totals.update(dict(zip(batch.names, totals, strict=True)))
                if not self.examples:
                    some = batch.values[:256]
                    some = some.toarray() if is_sparse(some) else some.copy()
                    self.examples = dict(zip(batch.names, some.T, strict=True))
        batch = batch.only(self.chosen or batch.names)
        with np.errstate(all="ignore"):
            for collector in self.collectors:
                collector.add(batch)

    def _checked_anyway(self, batch: Batch) -> bool:
        """Whether the first collector meets any fault in its own sums, which saves a sweep."""
        whole = batch.weights is None and self.chosen == batch.names
        return whole and getattr(self.collectors[0], "checks_values", False)

    def merge(self, other: "Reading") -> None:
        self.rows += other.rows
        self.weight += other.weight
        self.weightless += other.weightless
        self.totals.update(other.totals)
        self.examples = self.examples or other.examples
        if other.neighbours is not None:
            self._meet(other.neighbours)
        if self.digest is not None and other.digest is not None:
            self.digest = (self.digest + other.digest) % 2**64
        with np.errstate(all="ignore"):
            for mine, theirs in zip(self.collectors, other.collectors, strict=True):
                mine.merge(theirs)


def _digest(batch: Batch) -> int:
    # A column's constant comes from its name, so a level that comes up later changes no hash.
    codes = np.array([zlib.crc32(name.encode()) for name in batch.names], np.uint64)
    constants = (2 * codes + 1) * np.uint64(0x9E3779B97F4A7C15)
    data, *shape = batch.arrays
    weights = None if batch.weights is None else read_only(batch.weights).view(np.uint64)
    return int(screening.digest(data.view(np.uint64), *shape, len(batch), weights, constants))
