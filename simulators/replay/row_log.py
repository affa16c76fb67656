"""A recorded stream as a `RowSketch` takes it: rows by id, and copies as a column of weights."""

from functools import cached_property
from typing import Any

import numpy as np
import pyarrow as pa

import streamsketch as ss
from simulators.replay.log import ONE_BY_ONE, Entries, Log, Message, Observations
from simulators.rows.fits import as_columns, column_names

_SINGLY = ONE_BY_ONE // 30  # a call for each row is slower here than in a linear sketch


class RowLog(Log):
    """An insertion replaces the row with its id, and a deletion needs no values."""

    @cached_property
    def is_weighted(self) -> bool:
        messages = (message for epoch in self.epochs for message in epoch)
        return any(isinstance(m, Observations) and (m.copies != 1).any() for m in messages)

    @property
    def columns(self) -> list[str]:
        return column_names(self.shape[1])

    def empty_sketch(self) -> Any:
        weights = "copies" if self.is_weighted else None
        return ss.RowSketch(ids="id", weights=weights, columns=self.columns, **self.options)

    def payload(self, message: Message) -> dict[str, Any]:
        """A message as columns, of which the first is the ids."""
        ids, values = self.keys[message.rows], self.floats(message)
        if isinstance(message, Entries):
            return {"id": ids, "column": np.take(self.columns, message.columns), "delta": values}
        if message.sign < 0:
            return {"id": ids}
        return as_columns(values, ids) | ({"copies": message.copies} if self.is_weighted else {})

    def deliver(self, sketch: Any, message: Message, values: Any = None) -> None:
        """Apply a message by the plainest call, with another payload if that is given."""
        columns = self.payload(message) if values is None else values
        if not len(message.rows):
            return
        if isinstance(message, Entries):
            sketch.update_many(*columns.values())
        elif message.sign > 0:
            sketch.insert(columns)
        else:
            sketch.delete(columns["id"])

    def deliver_somehow(self, sketch: Any, message: Message, rng: np.random.Generator) -> None:
        way, count = rng.integers(3), len(message.rows)
        if way == 0 or not 0 < count <= (ONE_BY_ONE if way == 1 else _SINGLY):
            self.deliver(sketch, message)
            return
        table = pa.table(self.payload(message))
        if isinstance(message, Entries):
            updates = zip(*table.to_pydict().values(), strict=True)
            if way == 1:
                sketch.extend(updates)
            else:
                for update in updates:
                    sketch.update(*update)
        else:
            call = sketch.insert if message.sign > 0 else sketch.delete
            for rows in [table] if way == 1 else table.to_pylist():
                call(rows)
