"""Two passes over a spread source with absorbed columns: a survey, and a deal of its rows.

The deal sends all the rows of a level of the largest category to one shard. On their way rows are
lines of words: a hash, the position, the cluster, the weight, the codes, and then the numbers.
"""

import zlib
from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import accumulate
from typing import Self

import numpy as np

from streamsketch.data.block import Block
from streamsketch.data.scan import Scan
from streamsketch.data.schema import Schema
from streamsketch.kernels.types import Words
from streamsketch.models.design import Design
from streamsketch.models.gathering import Census, rows_of, weighed
from streamsketch.models.inference.clusters import binned, cluster_keys
from streamsketch.models.solvers.panel import Layout, Panel, Rows

_HASH, _POSITION, _CLUSTER, _WEIGHT, _CODES = range(5)
_HELD_WORDS = 1 << 22  # by a piece, before it deals them


class Survey:
    """A census of the pieces, with the number of rows in each, and the sum of the rows' hashes."""

    def __init__(self, absorbed: Iterable[str]) -> None:
        self.census, self.lengths, self.digest = Census(absorbed), dict[int, int](), 0

    def read(self, scan: Scan) -> Self:
        for block in map(weighed, scan):
            self.digest += int(_hashes(self.census.add(block)).sum())
        self.lengths = {scan.piece: self.census.count}
        return self

    def merge(self, other: "Survey") -> None:
        self.census.merge(other.census)
        self.lengths |= other.lengths
        self.digest += other.digest

    def agrees_with(self, digest: int) -> bool:
        return (digest - self.digest) % 2**64 == 0


class DealtPanel(Panel):
    """That of a shard's hands, whose list it empties. `digest` is the sum of their hashes."""

    def __init__(self, layout: Layout, is_clustered: bool, hands: list[Words]) -> None:
        lines = np.concatenate(hands)
        hands.clear()
        lines = lines[np.argsort(lines[:, _POSITION], kind="stable")].T
        first_number = _CODES + len(layout.counts)
        rows = Rows(
            [*lines[first_number:].view(float)],
            [*lines[_CODES:first_number].astype(np.int32)],
            lines[_WEIGHT].view(float),
            lines[_POSITION].view(np.int64),
            lines[_CLUSTER] if is_clustered else None,
        )
        with np.errstate(all="ignore"):
            super().__init__(layout, rows)
        self.digest = int(lines[_HASH].sum())


class Dealer:
    """Cuts the rows of each piece into hands for the shards. All of them have so many `words`."""

    def __init__(self, survey: Survey, design: Design, schema: Schema, layout: Layout) -> None:
        self._keys = survey.census.keys
        self._design, self._schema, self._largest = design, schema, layout.largest
        ends = accumulate(survey.lengths.values(), initial=0)
        self._starts = dict(zip(survey.lengths, ends, strict=False))
        self._width = _CODES + len(layout.counts) + layout.width + 1
        self.words = self._width * survey.census.count

    def hands(self, scan: Scan, shards: int) -> Iterator[tuple[int, Words]]:
        """Some rows of a piece at a time, with the number of the shard that they go to."""
        start = self._starts.get(scan.piece, scan.start)
        for blocks in self._runs(map(weighed, scan)):
            lines = self._lines(blocks, start)
            start += len(lines)
            homes = lines[:, _CODES + self._largest] % shards
            order = np.argsort(homes, kind="stable")
            numbers, firsts = np.unique(homes[order], return_index=True)
            yield from zip(numbers.tolist(), np.split(lines[order], firsts[1:]), strict=True)

    def _runs(self, blocks: Iterable[Block]) -> Iterator[list[Block]]:
        held: list[Block] = []
        for block in filter(len, blocks):
            held.append(block)
            if self._width * sum(map(len, held)) >= _HELD_WORDS:
                yield held
                held = []
        if held:
            yield held

    def _lines(self, blocks: list[Block], start: int) -> Words:
        for k, block in enumerate(blocks):
            keys = {name: cluster_keys(labels) for name, labels in block.labels.items()}
            blocks[k] = replace(block, labels=keys)
        hashes = [*map(_hashes, blocks)]
        rows = rows_of(blocks, self._design, self._schema, self._keys)
        codes = [each.clip(0) for each in rows.codes]  # any will do for a new label: hashes differ
        lines = np.zeros((len(rows.weights), self._width), np.uint64)
        lines[:, _HASH], lines[:, _POSITION] = np.concatenate(hashes), start + np.arange(len(lines))
        lines[:, _CLUSTER] = 0 if rows.clusters is None else rows.clusters
        lines[:, _WEIGHT] = rows.weights.view(np.uint64)
        for j, column in enumerate([*codes, *(x.view(np.uint64) for x in rows.numbers)]):
            lines[:, _CODES + j] = column
        return lines


def _hashes(block: Block) -> Words:
    """One for each `weighed` row that has keys for its labels, of all that it has."""
    numbers = [*block.numbers, *([] if block.weights is None else [block.weights])]
    columns = [(column + 0.0).view(np.uint64) for column in numbers]  # minus zero is zero
    columns += [keys for keys in (block.ids, *block.labels.values()) if keys is not None]
    for levels, codes in block.categories.values():
        names = [zlib.crc32(level.encode(errors="replace")) for level in levels]
        columns.append(np.array(names, np.uint64)[codes])
    hashes = np.ones(len(block), np.uint64)
    for column in columns:
        hashes = binned(hashes + column, 64)
        hashes ^= hashes >> np.uint64(31)
    return hashes
