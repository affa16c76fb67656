"""The rows of a model with absorbed columns, and the labels that they have."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from streamsketch.data.arrays import bad_value
from streamsketch.data.block import Block
from streamsketch.data.choosing import term_positions
from streamsketch.data.doubts import warn_of_twin_labels
from streamsketch.data.schema import Schema, Term
from streamsketch.errors import SketchValueError
from streamsketch.kernels.types import Words
from streamsketch.models.design import Design
from streamsketch.models.effects import Labels, places_among
from streamsketch.models.inference.clusters import cluster_keys
from streamsketch.models.solvers.panel import Layout, Rows
from streamsketch.models.spec import ModelSpec
from streamsketch.values.levels import named

MOST_OTHER_LEVELS = 10_000  # in all the absorbed columns but the largest; their square is held


class Census:
    """The labels and levels that rows with any weight have. Those of several pieces merge.

    Attributes:
        labels: those of each absorbed column.
        levels: those of each category among the features.
        count: the number of the rows.
    """

    def __init__(self, absorbed: Iterable[str]) -> None:
        self.labels, self.count = {name: Labels() for name in absorbed}, 0
        self.levels: dict[str, dict[str, None]] = {}

    def add(self, block: Block) -> Block:
        """Take account of `weighed` rows, and return them with keys for their labels."""
        self.count += len(block)
        for name, (levels, codes) in block.categories.items():
            present = (levels[k] for k in np.unique(codes).tolist())
            self.levels.setdefault(name, {}).update(dict.fromkeys(present))
        found = {
            name: np.array(labels.add(block.labels[name])) for name, labels in self.labels.items()
        }
        return replace(block, labels=found)

    def merge(self, other: "Census") -> None:
        self.count += other.count
        for name, levels in other.levels.items():
            self.levels.setdefault(name, {}).update(levels)
        for name, labels in self.labels.items():
            labels.merge(other.labels[name])

    @property
    def keys(self) -> dict[str, Words]:
        """Those of each column's labels. A label's code is the place of its key."""
        return {name: labels.keys for name, labels in self.labels.items()}

    def design(self, spec: ModelSpec, schema: Schema, features: list[str], target: str) -> Design:
        """The effects span a constant, so a category has a baseline although there is none."""
        if not self.count:
            raise SketchValueError("every row has a weight of zero")
        present = {
            Term(column, level)
            for column, levels in self.levels.items()
            for level in named(list(levels), schema.levels[column])
        }
        totals = [term.level is None or term in present for term in schema.terms]
        chosen = [j for j in term_positions(schema, features) if totals[j]]
        design = replace(spec, intercept=True).bound(schema, target, chosen, totals, schema.levels)
        return replace(design, intercept=False)

    def layout(self, design: Design) -> Layout:
        """Too many levels are refused, and doubtful ones draw a warning."""
        for name, labels in self.labels.items():
            warn_of_twin_labels(name, labels.names.tolist())
        layout = Layout([len(each.names) for each in self.labels.values()], len(design.features))
        if layout.levels > MOST_OTHER_LEVELS:
            raise SketchValueError(
                f"the absorbed columns other than the largest have {layout.levels:,} levels, but "
                f"may have {MOST_OTHER_LEVELS:,} in all",
                advice="group their levels, or leave one out of {absorb}",
            )
        return layout


def weighed(block: Block) -> Block:
    """A copy of the rows that have any weight, whose ids are now the keys of their clusters."""
    numbers = [np.array(block.column(j)) for j in range(len(block.names))]
    for name, column in zip((*block.names, "weights"), (*numbers, block.weights), strict=True):
        if column is not None and not np.isfinite(column).all():
            row = int(np.argmin(np.isfinite(column)))
            raise bad_value(column[row], block.locate(row), name)
    weights = None if block.weights is None else np.array(block.weights)
    keys = None if block.ids is None else np.array(cluster_keys(block.ids))
    own = Block(len(block), block.names, numbers, block.categories, keys, weights)
    own = replace(own, labels=block.labels)
    own = own if weights is None or weights.all() else own.take(np.flatnonzero(weights))
    return replace(own, locate=Block.locate)


def rows_of(blocks: list[Block], design: Design, schema: Schema, keys: dict[str, Words]) -> Rows:
    """Join blocks that have some of the `keys` for their labels. It uses them up, to spare room."""
    known = [{n: c.among(schema.levels[n]) for n, c in b.categories.items()} for b in blocks]
    numbers = []
    for term in (*design.inputs.terms, Term(design.target)):
        parts = []
        for block, categories in zip(blocks, known, strict=True):
            if term.name in block.names:
                j = block.names.index(term.name)
                parts.append(block.numbers[j])
                block.numbers[j] = None
            else:
                levels, codes = categories[term.column]
                parts.append(codes == (levels.index(term.level) if term.level in levels else -1))
        numbers.append(np.concatenate(parts, dtype=float))
    rows = Rows(
        numbers,
        [
            np.concatenate([places_among(own, b.labels[n]) for b in blocks])
            for n, own in keys.items()
        ],
        np.concatenate([np.ones(len(b)) if b.weights is None else b.weights for b in blocks]),
        clusters=None if blocks[0].ids is None else np.concatenate([b.ids for b in blocks]),
    )
    blocks.clear()
    return rows
