"""The public calls that every linear sketch has."""

from abc import abstractmethod
from collections.abc import Iterable
from dataclasses import replace
from typing import Any, Self
from uuid import UUID

from streamsketch.data.choosing import scan_for, true_or_false, with_keys
from streamsketch.data.names import Column, column_names
from streamsketch.data.opening import open_for, plain_block
from streamsketch.data.schema import Schema
from streamsketch.errors import SketchTypeError
from streamsketch.sketches.linear import feeding, filling
from streamsketch.sketches.linear.checking import checked_threads
from streamsketch.sketches.linear.table import LinearTable
from streamsketch.sketches.saving import Saveable, table_of, with_table
from streamsketch.values.display import listed

Key = int | str | bytes | UUID | tuple[Any, ...]


class Sketch(Saveable):
    """A linear summary of a matrix, so that sketches add and subtract as their matrices do."""

    _table: LinearTable[Any]

    @abstractmethod
    def _configure(self, columns: Iterable[str], options: dict[str, Any]) -> None:
        """Become the empty sketch with the options that a file has."""

    def _describe(self, description: dict[str, Any]) -> None:
        self._configure(list(description["columns"]), dict(description["options"]))
        self._table.take_schema(Schema.from_record(description["schema"], self.columns))

    # What it is.

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns. A category has one for each level, such as ``city=Oslo``."""
        return self._table.schema.names

    @property
    def key_hash(self) -> str:
        """The name of the hash that turns text keys into integers."""
        return self._table.sums.key_hash

    @property
    def seed(self) -> int:
        """The seed of all the sketch's randomness. Only sketches with one seed merge."""
        return int(self._table.sums.options()["seed"])

    @property
    def nbytes(self) -> int:
        """The most that the state takes in memory, whatever the stream."""
        return self._table.nbytes

    def key(self, i: Key) -> int:
        """Return the integer that stands for a row's key, as in `Coreset.ids`.

        Args:
            i: an int, str, bytes, UUID, or a tuple of those.

        Returns:
            A signed 64-bit integer.

        Raises:
            TypeError: if `i` is of another type.
            ValueError: if it is an integer that does not fit in 64 bits.
        """
        return self._table.keying.key_of(i)

    def __repr__(self) -> str:
        options = self._table.sums.options().items()
        shown = ", ".join(f"{k}={v!r}" for k, v in options if not isinstance(v, list | None))
        return f"<{type(self).__name__}({shown}) of {listed(self.columns, 8)}: {self._holding()}>"

    def _holding(self) -> str:
        return "empty" if self._table.is_empty() else "not empty"

    # Feeding.

    def update(self, i: Key, j: Column, delta: float) -> None:
        """Add to one entry of the data. For many, `extend` and `update_many` are faster.

        Args:
            i: the row's key: an int, str, bytes, UUID, or a tuple of those.
            j: the column, by name or position.
            delta: the number to add.

        Raises:
            TypeError: if an argument is of another type.
            ValueError: if the column is unknown, or `delta` is not finite or is out of range.

        >>> from streamsketch import RegressionSketch
        >>> sketch = RegressionSketch(["x", "y"])
        >>> sketch.update("order 7", "y", 2.5)
        >>> sketch.update("order 7", "y", -1)
        >>> sketch.coreset().rows.tolist()
        [[0.0, 1.5]]
        """
        table = self._table
        if not (table.take or table.new_taker())(i, j, delta):
            table.update(i, j, delta)

    def extend(self, updates: Iterable[tuple[Key, Column, float]]) -> None:
        """Apply every ``(i, j, delta)`` of an iterable.

        Meanwhile the sketch can be solved or saved, with every update yielded so far.

        Args:
            updates: triples of the arguments of `update`.

        Raises:
            SketchError: at a bad update, or if the iterable raises. The updates before it are kept
                and no later one is consumed. The attribute `applied` says how many were kept.
        """
        feeding.extend(self._table, updates)

    def update_many(self, rows: Any, cols: Any, deltas: Any, *, threads: int = 1) -> None:
        """Apply the updates ``(rows[k], cols[k], deltas[k])``: all of them, or on an error none.

        Args:
            rows: the rows' keys. An array of integers is the fastest.
            cols: the columns, by name or position.
            deltas: the numbers to add.
            threads: how many threads may share the work.

        Raises:
            TypeError, ValueError: as `update` does, with the place of the bad update; or if the
                three differ in length.
        """
        self._table.update_many(rows, cols, deltas, checked_threads(threads))

    def add_rows(self, ids: Any, block: Any, *, threads: int = 1, dropna: bool = False) -> None:
        """Add each row of a source to the row with its id: all of them, or on an error none.

        It is `update` for every entry, so the rows carry no count, as those of `insert` do.

        Args:
            ids: an array with a key for each row, or the name of a column.
            block: an array, a sparse matrix, a frame, a path, or any other source.
            threads: how many threads may share the work.
            dropna: skip and count the rows with a missing value, as files always do.

        Raises:
            TypeError: if an id cannot be a key.
            ValueError: if a column is absent, or a value is missing, not finite or out of range.
        """
        threads, schema = checked_threads(threads), self._table.schema
        if ids is None:
            raise SketchTypeError("ids must be a sequence of keys, not None")
        dropna = true_or_false(dropna, "dropna") or schema.dropna
        if not dropna and (plain := plain_block(schema, block, ids)):
            self._table.add_block(plain, 0, threads)
            return
        with open_for(schema, block, ids=ids) as opened:
            source, columns, _ = with_keys(opened, ids, None, schema)
            scan = scan_for(replace(schema, ids=columns, weights=None, dropna=dropna), source)
            filling.feed(self._table, scan, schema, 0, threads)

    # Other sketches.

    def with_columns(self, columns: str | Iterable[str]) -> Self:
        """Return a copy that also has these columns, as if they had been zero all along.

        Args:
            columns: one name or several. If they include all the present ones, they give the new
                order. Otherwise a new level of a text column (``"carrier=UA"``) joins its fellows,
                and other names go to the end.

        Returns:
            The wider sketch. This one is unchanged.

        Raises:
            TypeError: if `columns` are not names.
            ValueError: if a name is given twice.
        """
        if not isinstance(columns, Iterable):
            raise SketchTypeError(f"with_columns takes names, not {columns!r}")
        own = self._table.schema
        names = column_names([columns] if isinstance(columns, str) else [*columns] or own.names)
        schema = own.with_names(names) if set(names) >= set(own.names) else own.widened(names)
        schema = schema.with_empty_categories_of(own)
        schema = replace(schema, positional=Schema.of_names(schema.names).positional)
        return with_table(self, self._table.snapshot(schema))

    def merge(self, other: "Sketch") -> Self:
        """Add another sketch's data to this one, matching columns by name.

        Args:
            other: a sketch of the same kind, settings and columns. If either was made from a
                table, this one gains the levels that only `other` has.

        Returns:
            This sketch.

        Raises:
            TypeError: if `other` is no sketch.
            ValueError: if the two differ in what they must share, which the message lists.
        """
        return self._add(other, 1)

    def __eq__(self, other: object) -> bool:
        return self._table.equals(table_of(other)) if isinstance(other, Sketch) else NotImplemented
