"""One pass: batches go to collectors, whose results are small and merge."""

import zlib
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import closing
from dataclasses import replace
from functools import partial
from typing import Any, Protocol, Self

import numpy as np

from streamsketch.data import cores
from streamsketch.data.arrays import is_sparse
from streamsketch.data.block import Block
from streamsketch.data.scan import Scan
from streamsketch.data.schema import Schema
from streamsketch.kernels import screening
from streamsketch.kernels.types import Ints
from streamsketch.models.solvers.design_matrix import neighbours
from streamsketch.sampling.batch import Batch, read_only

_Prepared = tuple[Block, "Reading", list[Callable[[], Any]]]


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
        unit: float = 1.0,
    ) -> None:
        self._unit = unit
        self.collectors, self.chosen, self.first = collectors, chosen, first
        self.rows, self.weightless, self.weight = 0, 0, 0.0
        self.digest = 0 if hashed else None
        self.totals: Counter[str] = Counter()
        self.examples: dict[str, Any] = {}
        self.neighbours: Ints | None = None

    def read(self, scan: Scan, has_groups: bool = False) -> Self:
        """Take the rows of a source, or of a piece of one."""
        with closing(cores.in_order(self._jobs(scan, has_groups))) as prepared:
            for block, account, steps in prepared:
                self._include(account)
                with block.located(), np.errstate(all="ignore"):
                    for step in steps:
                        step()
        return self

    def _jobs(self, scan: Scan, has_groups: bool) -> Iterator[Callable[[], _Prepared]]:
        start, source = scan.start, scan.source
        may_refill = cores.threads() > 1 and source.count is None and not source.in_files
        for block in scan:
            block = block.copy() if may_refill else block
            yield partial(self._prepared, block, scan.schema, start, has_groups)
            start += len(block)

    @np.errstate(all="ignore")
    def _prepared(self, block: Block, schema: Schema, start: int, has_groups: bool) -> _Prepared:
        """A block, its own account, and the steps that add it to the collectors."""
        batch = Batch(schema.names, block.matrix(schema), block.weights, start, block.ids)
        account = Reading((), self.chosen, self.first, self.digest is not None)
        account.rows = len(batch)
        with block.located():
            if (self.first or self.digest is not None) and not self._checked_anyway(batch):
                batch.check()
            if self.digest is not None:
                account.digest = _digest(batch)
            if self.first:
                _describe(batch, account, schema, has_groups)
            batch = batch.only(self.chosen or batch.names)
            if self._unit != 1 and batch.weights is not None:
                batch = replace(batch, weights=batch.weights / self._unit)
            steps = [
                each.prepare(batch) if hasattr(each, "prepare") else partial(each.add, batch)
                for each in self.collectors
            ]
        return block, account, steps

    def _checked_anyway(self, batch: Batch) -> bool:
        """Whether the first collector meets any fault in its own sums, which saves a sweep."""
        whole = batch.weights is None and self.chosen == batch.names
        return whole and getattr(self.collectors[0], "checks_values", False)

    def merge(self, other: "Reading") -> None:
        self._include(other)
        with np.errstate(all="ignore"):
            for mine, theirs in zip(self.collectors, other.collectors, strict=True):
                mine.merge(theirs)

    def _include(self, other: "Reading") -> None:
        self.rows += other.rows
        self.weight += other.weight
        self.weightless += other.weightless
        self.totals.update(other.totals)
        self.examples = self.examples or other.examples
        if (theirs := other.neighbours) is not None:
            self.neighbours = np.maximum(theirs, -1 if self.neighbours is None else self.neighbours)
        if self.digest is not None and other.digest is not None:
            self.digest = (self.digest + other.digest) % 2**64


def _describe(batch: Batch, account: Reading, schema: Schema, has_groups: bool) -> None:
    """Note what only the first pass has to find out."""
    values, weights, is_thin = batch.values, batch.weights, is_sparse(batch.values)
    account.weight = len(batch) if weights is None else float(weights.sum())
    account.weightless = 0 if weights is None else int((weights == 0).sum())
    if not schema.levels:
        account.neighbours = neighbours(values) if is_thin else np.arange(len(batch.names)) - 1
    if has_groups or schema.groups:
        totals = (np.ones(len(batch)) if weights is None else weights) @ values
        account.totals.update(dict(zip(batch.names, totals, strict=True)))
        some = values[:256].toarray() if is_thin else values[:256].copy()
        account.examples = dict(zip(batch.names, some.T, strict=True))


def _digest(batch: Batch) -> int:
    # A column's constant comes from its name, so a level that comes up later changes no hash.
    codes = np.array([zlib.crc32(name.encode()) for name in batch.names], np.uint64)
    constants = (2 * codes + 1) * np.uint64(0x9E3779B97F4A7C15)
    data, *shape = batch.arrays
    weights = None if batch.weights is None else read_only(batch.weights).view(np.uint64)
    return int(screening.digest(data.view(np.uint64), *shape, len(batch), weights, constants))
