"""The state of a linear sketch, and every way in which it changes."""

import contextlib
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, Self, TypeVar

import numpy as np

from streamsketch.data.arrays import as_floats
from streamsketch.data.block import Block
from streamsketch.data.schema import Schema
from streamsketch.errors import SketchValueError
from streamsketch.kernels.packing import Taker
from streamsketch.kernels.types import Words
from streamsketch.sketches.fileformat import Contents
from streamsketch.sketches.linear import audit, growing
from streamsketch.sketches.linear.buckets import Buckets
from streamsketch.sketches.linear.buffers import Backlog, Singles
from streamsketch.sketches.linear.extraction.peeling import Peeled
from streamsketch.sketches.linear.staging import Addend, Change, Keying, keying_for, rows_of
from streamsketch.sketches.linear.sums import Arrays, Entries, Sums
from streamsketch.sketches.offsets import Offsets, joined
from streamsketch.sketches.table import Table, Undo

if TYPE_CHECKING:
    from streamsketch.changes.batch import Batch, Outcome, Wants

S = TypeVar("S", bound=Sums)


class State(NamedTuple):
    schema: Schema
    sums: Any
    offsets: Offsets


class LinearTable(Table, Generic[S]):
    """Sums, with what their columns mean and the updates that wait to be added to them.

    Attributes:
        take: the compiled function that buffers a plain update, once `new_taker` has made it.
        backlogs: those of the calls of `extend` that are running.
    """

    def __init__(self, kind: str, schema: Schema, sums: S, offsets: Offsets | None = None) -> None:
        super().__init__(kind)
        self._state, self._singles = State(schema, sums, offsets or {}), Singles()
        self.take: Taker | None = None
        self.backlogs: set[Backlog] = set()
        self.keying  # noqa: B018  # which refuses an unknown hash

    # Reading.

    @property
    def schema(self) -> Schema:
        return self._state.schema

    @property
    def sums(self) -> S:
        """The sums as they stand, for their settings. Their numbers are had by `reading`."""
        return self._state.sums

    @property
    def offsets(self) -> Offsets:
        return self._state.offsets

    @property
    def nbytes(self) -> int:
        return self.sums.nbytes

    @property
    def keying(self) -> Keying:
        return keying_for(*self._state[:2])

    @contextlib.contextmanager
    def reading(self) -> Iterator[S]:
        """The sums with every update so far, held still. They are only to be read."""
        with self.lock:
            self.flush()
            yield self.sums

    def peeled(self: "LinearTable[Buckets]") -> tuple[Schema, Peeled]:
        """The columns and the rows at one moment, since another thread may bring new levels."""
        with self.reading() as buckets:
            return self.schema, buckets.peel()

    def is_empty(self) -> bool:
        with self.reading() as sums:
            return sums.is_empty

    def keyed_by(self) -> str | None:
        """Say "id" or "content", or None if that cannot be told."""
        with self.reading() as sums:
            return audit.keyed_by(self.schema, sums)

    # Writing.

    def commit(self, change: Change, offsets: Offsets | None = None) -> "Outcome":
        from streamsketch.changes.batch import Outcome

        self.write(change, offsets)
        return Outcome(change.skipped)

    def write(self, change: Change, offsets: Offsets | None = None) -> None:
        """Commit, for a caller that holds the lock. All changes end here."""
        if self._abandoned:
            self._recover()
        undo: Undo = []
        schema, sums, reached = self._state
        is_same = change.schema is schema
        if not is_same and self.backlogs - {change.backlog} and change.schema.names != schema.names:
            raise SketchValueError("a sketch cannot gain levels while extend is running on it")
        buffer, applied, left = change.receipt or ([], slice(0), [])
        try:
            sums = change.write(sums, undo)
            state = State(change.schema, sums, reached if offsets is None else offsets)
            self._state, self.take, buffer[applied] = state, self.take if is_same else None, left
        except BaseException:
            self._abandoned = undo
            self._recover()
            raise

    def flush(self) -> None:
        with self.lock:
            self._recover()
            buffers: list[Singles | Backlog] = [self._singles, *self.backlogs]
            for buffer in buffers:
                if change := buffer.staged(*self._state[:2]):
                    self.write(change)

    def new_taker(self) -> Taker:
        with self.lock:
            self.take = self._singles.taker(self.sums, self.keying)
            return self.take

    def update(self, i: Any, j: Any, delta: Any) -> None:
        """Add what `take` has not taken. These checks take what is unusual, and explain the bad."""
        with self.lock:
            if self.is_new_column(j):
                self.update_many([i], [j], [delta])
                return
            key, column, value = self.sums.checker.update(self.keying.key_of, i, j, delta)
            if 0 < abs(value) <= self.sums.checker.smallest:  # its warning must come from this call
                self.update_many([key], [column], [value])
                return
            if self._singles.is_full:
                self.flush()
            self._singles.append(key, self.sums.columns[column], value)

    def is_new_column(self, j: Any) -> bool:
        return self.schema.finds_columns and isinstance(j, str) and j not in self.schema.positions

    def update_many(self, rows: Any, cols: Any, deltas: Any, threads: int = 1) -> None:
        keys = self.keying.keys(rows, "rows")
        with self.lock:
            self.write(self.stage_updates(keys, cols, deltas, threads))

    def check_takes_updates(self) -> None:
        advice = "delete the old rows and insert the new"
        if self.keyed_by() == "content":
            cause = "a log finds rows by their ids, but the sketch has none"
            raise SketchValueError(cause, advice=f"build it with {{ids}}, or {advice}")
        if self.schema.weights:
            cause = "a log cannot correct rows whose values are stored times their weights"
            raise SketchValueError(cause, advice=advice)

    def stage_updates(self, keys: Words, cols: Any, deltas: Any, threads: int = 1) -> Change:
        """The columns and deltas are checked only as they are written."""
        schema, new = self.schema, list[str]()
        columns = self.sums.checker.columns_of(cols, new if schema.finds_columns else None)
        values = as_floats(deltas, "deltas", 1)
        if not len(keys) == len(columns) == len(values):
            raise SketchValueError(
                "rows, cols and deltas must be of one length, "
                f"not {len(keys)}, {len(columns)} and {len(values)}"
            )
        if new:
            names, schema = [*schema.names, *new], schema.with_found(new)
            columns = np.array([schema.positions[name] for name in names])[columns]
        return Change(schema, [Entries(keys, columns, values)], threads)

    def add_block(
        self, block: Block, sign: int, threads: int = 1, schema: Schema | None = None
    ) -> None:
        """Add rows, with a `sign` as `Rows` has it, and take a `schema` that has their levels."""
        with self.lock:
            schema = schema or self.schema
            self.write(Change(schema, [rows_of(block, schema, self.sums, sign)], threads))

    def take_schema(self, schema: Schema) -> None:
        """Its columns must include the present ones."""
        with self.lock:
            self.write(Change(schema))

    # Change streams: the rest of `changes.Target`.

    @property
    def wants(self) -> "Wants":
        from streamsketch.sketches.linear.streamed import wants

        if not (self.offsets or self.schema.ids) and self.keyed_by() == "id":
            cause = "the sketch's rows have ids, but it does not know their column"
            raise SketchValueError(cause, advice="build it from a table, and name that by {ids}")
        return wants(self.schema)

    def stage(self, batch: "Batch") -> Change:
        from streamsketch.sketches.linear.streamed import staged

        self.flush()
        if batch.are_updates and batch.changes:
            if all(record["format"] != "updates" for record in self.offsets.values()):
                self.check_takes_updates()
            rows, cols, deltas = batch.updates()
            change = self.stage_updates(self.keying.keys(rows, "rows"), cols, deltas)
            is_same = change.schema.names == self.schema.names
            judge = self.sums if is_same else self.sums.empty(change.schema.names)
            judge.checker.check_entries(*change.parts[0][1:])
            return change
        return staged(batch, *self._state[:2])

    def restore(self, snapshot: Self) -> None:
        self._state, self.take = State(snapshot.schema, snapshot.sums, snapshot.offsets), None

    def ids_held(self, column: str) -> list[Any] | None:
        return [] if self.is_empty() else None

    def ids_pass(self, test: Any) -> bool:
        return False

    # Other tables.

    def snapshot(self, schema: Schema | None = None) -> Self:
        """It may be given a `schema` whose columns include the present ones."""
        with self.reading() as sums:
            sums = sums.copy() if schema is None else sums.widened(schema.names)
            table = type(self)(self.kind, schema or self.schema, sums, self.offsets)
            table.position = self.position
            return table

    def empty(self, schema: Schema | None = None) -> Self:
        schema = schema or self.schema
        return type(self)(self.kind, schema, self.sums.empty(schema.names))

    def merge(self, other: Table, sign: int = 1, grows: bool = False) -> None:
        if not isinstance(other, LinearTable) or self.kind != other.kind:
            raise growing.no_merge([f"one is a {self.kind} and the other a {other.kind}"])
        with self.holding_with(other):
            schema = growing.of_sum(self.schema, self.sums, other.schema, other.sums, grows)
            offsets = joined(self.offsets, other.offsets) if sign > 0 else None
            self.write(Change(schema, [Addend(other.sums, sign)]), offsets)

    def equals(self, other: "LinearTable[Any]") -> bool:
        with self.holding_with(other):
            mine, theirs = self.sums, other.sums
            is_alike = (self.kind, mine.columns) == (other.kind, theirs.columns)
            return is_alike and not growing.other_settings(mine, theirs) and mine.equals(theirs)

    # Files.

    def contents(self) -> tuple[dict[str, Any], Arrays]:
        with self.reading() as sums:
            description, arrays = sums.contents()
        return description | {"columns": sums.columns, "schema": self.schema.to_record()}, arrays

    def saved_bytes(self, description: dict[str, Any]) -> int:
        return self.sums.saved_bytes(description)

    def unpack(self, contents: Contents, offsets: Offsets) -> None:
        self.sums.unpack(contents)
        self._state = self._state._replace(offsets=offsets)
