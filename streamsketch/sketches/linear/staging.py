"""A change to a linear sketch that has been read, and whose keys and columns are found."""

import functools
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from streamsketch.data.block import Block
from streamsketch.data.keys import as_keys, rule_of
from streamsketch.data.schema import Schema
from streamsketch.data.tally import Skipped
from streamsketch.errors import warn
from streamsketch.kernels.types import Floats, Words
from streamsketch.sketches.linear.buckets import RESOLUTION
from streamsketch.sketches.linear.sums import Entries, Rows, Sums
from streamsketch.sketches.table import Undo
from streamsketch.values.keys import KeyFunction, key_function


class Addend(NamedTuple):
    sums: Sums
    sign: int


class Change(NamedTuple):
    """What to add to sums that have first been emptied, if it `truncates`, and widened to `schema`.

    Attributes:
        receipt: a list, a slice of it and what that becomes, in the very step that ends the commit.
            By it a buffer knows which of its updates have been applied.
        backlog: that of the call of `extend` which makes this change, and expects new columns.
        skipped: for `changes.Outcome`.
    """

    schema: Schema
    parts: Sequence[Entries | Rows | Addend] = ()
    threads: int = 1
    truncates: bool = False
    receipt: tuple[list[Any], slice, list[Any]] | None = None
    backlog: Any = None
    skipped: Skipped = Skipped()

    def write(self, sums: Sums, undo: Undo) -> Sums:
        if self.truncates:
            sums = sums.empty(self.schema.names)
        elif self.schema.names is not sums.columns and self.schema.names != sums.columns:
            sums = sums.widened(self.schema.names)
        for part in self.parts:
            if isinstance(part, Entries):
                sums = sums.add_entries(part, self.threads, undo)
            elif isinstance(part, Rows):
                sums = sums.add_rows(part, self.threads, undo)
            else:
                sums = sums.add(*part, undo)
        return sums


class Keying(NamedTuple):
    """How a table makes keys: any one by a function, and many texts by a rule."""

    key_of: KeyFunction
    rule: int

    def keys(self, ids: Any, what: str) -> Words:
        return as_keys(ids, self.key_of, what, self.rule)


def keying_for(schema: Schema, sums: Sums) -> Keying:
    return _keying(sums.key_hash, schema.from_table)


@functools.cache
def _keying(key_hash: str, as_cells: bool) -> Keying:
    return Keying(key_function(key_hash, as_cells, takes_flags=True), rule_of(key_hash, as_cells))


def rows_of(block: Block, schema: Schema, sums: Sums, sign: int) -> Rows:
    """A block's rows, with the columns of `schema`. `sign` is as `Rows` has it."""
    keys = None if block.ids is None else keying_for(schema, sums).keys(block.ids, "ids")
    weights = None if block.weights is None else _countable(block.weights)
    return Rows(block.matrix(schema), keys, weights, sign)


def _countable(given: Floats) -> Floats:
    """Weights rounded as the count will be, so that a row's sums and its count agree."""
    rounded = np.where(given < 1, np.rint(np.minimum(given, 1) / RESOLUTION) * RESOLUTION, given)
    if np.count_nonzero(rounded) < np.count_nonzero(given):
        warn(
            f"weights below {RESOLUTION / 2:.1g} are too small to count, so their rows are ignored"
        )
    return rounded
