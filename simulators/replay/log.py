"""A recorded stream, and the ways of handing its messages to a sketch.

Values are recorded as whole numbers of a `unit`, so that a model can add them up exactly. Rows
are numbered from zero, and `Log.keys` says what a sketch calls them.
"""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
from scipy import sparse

import streamsketch as ss
from streamsketch.kernels.types import Floats, Ints

ONE_BY_ONE = 3000  # longer messages take only the calls that are fast


@dataclass(frozen=True)
class Observations:
    """Whole rows, inserted (`sign` 1) or deleted (-1) `copies` times."""

    rows: Ints
    values: Ints
    copies: Ints
    sign: int

    def take(self, places: Any) -> Self:
        return type(self)(self.rows[places], self.values[places], self.copies[places], self.sign)


@dataclass(frozen=True)
class Entries:
    """Additions to single cells."""

    rows: Ints
    columns: Ints
    values: Ints

    def take(self, places: Any) -> Self:
        return type(self)(self.rows[places], self.columns[places], self.values[places])


Message = Observations | Entries


@dataclass(frozen=True)
class Log:
    """Epochs of messages. A query follows each epoch; within one, any order is allowed."""

    epochs: list[list[Message]]
    shape: tuple[int, int]
    unit: float
    keys: Any  # an array of integers or strings, or None if rows are known by their content
    options: dict[str, Any]

    def empty_sketch(self) -> Any:
        return ss.RegressionSketch(self.shape[1], **self.options)

    def floats(self, message: Message) -> Floats:
        return message.values * self.unit

    def deliver(self, sketch: Any, message: Message, values: Floats | None = None) -> None:
        """Apply a message by the plainest call, with other `values` if they are given."""
        values = self.floats(message) if values is None else values
        ids = None if self.keys is None else self.keys[message.rows]
        if isinstance(message, Entries):
            sketch.update_many(ids, message.columns, values)
        else:
            weights = None if (message.copies == 1).all() else message.copies
            (sketch.insert if message.sign > 0 else sketch.delete)(values, ids, weights)

    def deliver_somehow(self, sketch: Any, message: Message, rng: np.random.Generator) -> None:
        """Apply a message by any of the calls that should have the same effect."""
        way, values = rng.integers(4), self.floats(message)
        if way == 0 or len(values) > ONE_BY_ONE:
            self.deliver(sketch, message)
        elif isinstance(message, Observations):
            if way == 1:
                self.deliver(sketch, message, sparse.csr_array(values))
            elif way == 2:
                self.deliver(sketch, message, np.asfortranarray(values))
            else:
                each = message.take(np.repeat(np.arange(len(values)), message.copies))
                ones = np.ones_like(each.copies)
                self.deliver(sketch, Observations(each.rows, each.values, ones, each.sign))
        elif way == 1:
            places = np.arange(len(values)), message.columns
            block = sparse.coo_array((values, places), shape=(len(values), self.shape[1]))
            sketch.add_rows(self.keys[message.rows], block.toarray() if len(values) % 2 else block)
        else:
            names = [sketch.columns[j] for j in message.columns]
            updates = zip(self.keys[message.rows].tolist(), names, values.tolist(), strict=True)
            if way == 2:
                sketch.extend(updates)
            else:
                for update in updates:
                    sketch.update(*update)
