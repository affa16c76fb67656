"""The ways in which updates reach a sketch, and the checks on the way."""

import threading
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any, Self
from uuid import UUID

import numpy as np

from streamsketch.data.arrays import (
    as_array,
    as_floats,
    bad_value,
    contiguous,
    not_finite,
    whole_number,
)
from streamsketch.data.block import Block
from streamsketch.data.keys import NOT_SEQUENCES, as_keys
from streamsketch.data.names import Column, column_index
from streamsketch.data.schema import Schema
from streamsketch.data.triples import (
    PLAIN_COLUMNS,
    PLAIN_DELTAS,
    PLAIN_TRIPLES,
    as_column,
    as_delta,
    as_triple,
)
from streamsketch.errors import Place, SketchError, SketchTypeError, SketchValueError
from streamsketch.kernels.drain import Rules, drain
from streamsketch.kernels.packing import RECORD, Plain, Taker, taker
from streamsketch.kernels.types import Floats, Ints, Words
from streamsketch.values.keys import key_function

Key = int | str | bytes | UUID | tuple[Any, ...]

_BUFFERED = 8192
_DELTA = Place("delta")


class _Backlog:
    """Checked updates that a call of `extend` has taken in. Those before `done` are applied."""

    def __init__(self) -> None:
        self.buffers: list[Any] = [
            np.empty(_BUFFERED, kind) for kind in (np.uint64, np.int64, np.float64)
        ]
        self.count = np.zeros(1, np.int64)
        self.done = self.applied = 0


class Feedable(ABC):
    """A matrix with named columns and keyed rows that starts at zero and takes updates.

    A subclass stores them, in `_add_entries` and `_add_block`. Both run under the lock, and must
    change nothing if they raise. They get values unchecked, so that a kernel can check as it goes,
    and refuse bad ones by calling `_check_entries` or `_check_block`.
    """

    def __init__(self, columns: int | Iterable[str], key_hash: str) -> None:
        self._schema = Schema.of_names(columns)
        self._columns, self._key_hash = self._schema.names, key_hash
        self._key_of = key_function(key_hash, takes_flags=True)
        self._indices: dict[Any, int] = {j: j for j in range(len(self._columns))}
        self._indices |= {name: j for j, name in enumerate(self._columns)}
        self._lock = threading.RLock()
        self._pending: list[bytes] = []  # single updates, checked and packed
        # A pending update names its column by a place here, which no widening changes.
        self._slots = self._columns
        self._take: Taker | None = None  # compiled on first use
        self._streams: set[_Backlog] = set()
        self._set_range(np.zeros(len(self._columns)), np.full(len(self._columns), np.inf))

    def _set_schema(self, schema: Schema) -> None:
        """Take a schema that has the same names."""
        if schema.from_table != self._schema.from_table:
            self._key_of, self._take = key_function(self._key_hash, schema.from_table, True), None
        self._schema = schema

    def _become(self, other: Self, schema: Schema) -> None:
        """Take a schema, and the state of a wider copy, under the lock that was held to copy it."""
        if other is not self:
            if self._streams:
                raise SketchValueError("a sketch cannot gain levels while extend is running on it")
            kept = {name: vars(self)[name] for name in ("_lock", "_pending", "_streams")}
            slots = tuple(dict.fromkeys([*self._slots, *other._columns]))
            vars(self).update(vars(other) | kept, _slots=slots, _take=None)
        self._set_schema(schema)

    def _slot(self, column: int) -> int:
        return column if self._slots is self._columns else self._slots.index(self._columns[column])

    def _set_range(self, smallest: Floats, limits: Floats) -> None:
        """Per column, the magnitude up to which a delta vanishes and from which it is refused."""
        self._limits, self._ranges = limits, np.column_stack([smallest, limits])
        # Bounds within which any number is safe in any column, also once it is made a float.
        self._smallest, self._largest = 2 * float(smallest.max()), float(limits.min()) / 2

    @property
    def columns(self) -> tuple[str, ...]:
        """The names of the columns. A category has one for each level, such as ``city=Oslo``."""
        return self._columns

    @property
    def key_hash(self) -> str:
        """The name of the hash that turns text keys into integers."""
        return self._key_hash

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
        return self._key_of(i)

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
        if (self._take or self._new_taker())(i, j, delta):
            return
        with self._lock:
            # These checks take what is unusual, and explain what is bad.
            key, column, value = self._checked(i, j, delta)
            if 0 < abs(value) <= self._smallest:  # so that its warning comes from this very call
                self.update_many([key], [column], [value])
                return
            if len(self._pending) >= _BUFFERED:
                self._flush()
            self._pending.append(RECORD.pack(key, self._slot(column), value))

    def _new_taker(self) -> Taker:
        with self._lock:
            slots = {column: self._slot(j) for column, j in self._indices.items()}
            plain = Plain(PLAIN_COLUMNS, PLAIN_DELTAS, self._smallest, self._largest)
            self._take = taker(plain, self._key_of, slots, self._pending, _BUFFERED)
            return self._take

    def extend(self, updates: Iterable[tuple[Key, Column, float]]) -> None:
        """Apply every ``(i, j, delta)`` of an iterable.

        Meanwhile the sketch can be solved or saved, with every update yielded so far.

        Args:
            updates: triples of the arguments of `update`.

        Raises:
            SketchError: at a bad update, or if the iterable raises. The updates before it are kept
                and no later one is consumed. The attribute `applied` says how many were kept.
        """
        if not isinstance(updates, Iterable):
            raise SketchTypeError(f"updates must be iterable, not a {type(updates).__name__}")
        stream = _Backlog()
        refused: list[Any] = []
        try:
            with self._lock:
                self._streams.add(stream)
            self._consume(iter(updates), stream, refused)
        except BaseException as error:
            kept = f"the {stream.applied} updates before it were kept"
            error.applied = stream.applied  # type: ignore[attr-defined]
            if isinstance(error, Warning) or not isinstance(error, Exception):
                error.add_note(f"streamsketch: {kept}")
                raise
            if refused and isinstance(error, SketchError):
                error.args = (f"{error.cause}; {kept}",)
                error.prefix(f"update {stream.applied} is bad")
                raise
            failure = SketchError(f"the stream raised {error!r}; {kept}")
            failure.applied = stream.applied  # type: ignore[attr-defined]
            raise failure from error
        finally:
            with self._lock:
                self._streams.discard(stream)

    def _consume(self, iterator: Iterator[Any], stream: _Backlog, refused: list[Any]) -> None:
        rules = Rules(
            plain_triples=PLAIN_TRIPLES,
            plain_columns=PLAIN_COLUMNS,
            plain_deltas=PLAIN_DELTAS,
            as_triple=as_triple,
            checked=self._checked,
            key_of=self._key_of,
            indices=self._indices,
        )
        ranges = self._ranges
        while True:
            try:
                drain(iterator, rules, refused, ranges, *stream.buffers, stream.count)
            except Exception:
                if not refused:
                    raise
            finally:
                with self._lock:
                    self._flush_stream(stream)
                    full, stream.done, stream.count[0] = stream.done == _BUFFERED, 0, 0
            if refused:  # it is bad, or so small that it draws a warning, which may be an error
                self.update_many(*zip(self._checked(*as_triple(refused[0]))))
                refused.clear()
                stream.applied += 1
                ranges = ranges * [0, 1]
            elif not full:
                return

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
        threads, keys = checked_threads(threads), as_keys(rows, self._key_of, "rows")
        with self._lock:
            columns, values = self._as_columns(cols), as_floats(deltas, "deltas", 1)
            if not len(keys) == len(columns) == len(values):
                raise SketchValueError(
                    "rows, cols and deltas must be of one length, "
                    f"not {len(keys)}, {len(columns)} and {len(values)}"
                )
            self._add_entries(keys, columns, values, threads)

    @abstractmethod
    def _add_entries(self, keys: Words, columns: Ints, deltas: Floats, threads: int) -> None: ...

    @abstractmethod
    def _add_block(self, keys: Words, block: Floats, threads: int) -> None: ...

    def _flush(self) -> None:
        with self._lock:
            # Other threads may append meanwhile, so take and remove only what is there now.
            records = self._pending[:]
            if records:
                words = np.frombuffer(b"".join(records), np.int64)
                keys, columns, deltas = words.reshape(-1, 3).T.copy()
                if self._slots is not self._columns:
                    columns = np.array([self._indices[name] for name in self._slots])[columns]
                self._add_entries(keys.view(np.uint64), columns, deltas.view(np.float64), 1)
                del self._pending[: len(records)]
            for stream in self._streams:
                self._flush_stream(stream)

    def _flush_stream(self, stream: _Backlog) -> None:
        start, stop = stream.done, int(stream.count[0])
        keys, columns, deltas = (buffer[start:stop] for buffer in stream.buffers)
        self._add_entries(keys, columns, deltas, 1)
        stream.done, stream.applied = stop, stream.applied + stop - start

    def _keys_of(self, block: Block) -> Words:
        return as_keys(block.ids, self._key_of, "ids")

    def _checked_entries(self, matrix: Any) -> Any:
        """A sparse matrix as entries, whose values are in range."""
        entries = matrix.tocoo()
        if not np.abs(entries.data).max(initial=0) < self._largest:
            for k in np.flatnonzero(~(np.abs(entries.data) < self._limits[entries.col]))[:1]:
                row, column = entries.row[k], entries.col[k]
                self._check_value(entries.data[k], column, Place.at("block", row, column))
        return entries

    def _as_columns(self, cols: Any) -> Ints:
        if hasattr(cols, "__array__"):
            array = as_array(cols, "cols")
            if array.ndim != 1:
                raise SketchValueError(f"cols must be 1-dimensional, not of shape {array.shape}")
            if array.dtype.kind in "iu":
                return contiguous(array, np.int64)
            if array.dtype.kind in "mM":  # `tolist` would make integers of nanoseconds
                raise SketchTypeError(f"cols must hold names or integers, not {array.dtype}")
            cols = array.tolist()
        elif isinstance(cols, NOT_SEQUENCES) or not isinstance(cols, Iterable):
            raise SketchTypeError(f"cols must be a sequence, not a {type(cols).__name__}")
        columns: list[int] = []
        try:
            columns.extend(map(self._column, cols))
        except SketchError as error:
            error.place = Place.at("cols", len(columns))
            raise
        return np.array(columns, dtype=np.int64)

    def _column(self, j: Any) -> int:
        if type(j) in (int, str) and j in self._indices:
            return self._indices[j]
        index = column_index(self._columns, j := as_column(j))
        if not isinstance(j, str) and j < 0:  # in data, -1 more often means "not found" than "last"
            raise SketchValueError(f"unknown column {j}: an update's index cannot be negative")
        return index

    def _checked(self, i: Any, j: Any, delta: Any) -> tuple[int, int, float]:
        key, column, value = self._key_of(i), self._column(j), as_delta(delta)
        self._check_value(value, column, _DELTA)
        return key, column, value

    def _check_entries(self, columns: Ints, deltas: Floats, first: int = 0) -> None:
        """Raise for the first bad entry, whose position is counted from `first`."""
        known = columns.view(np.uint64) < len(self._columns)
        good = known & (np.abs(deltas) < self._limits[np.where(known, columns, 0)])
        for k in np.flatnonzero(~good)[:1]:
            if not known[k]:
                raise SketchValueError(
                    f"cols[{first + k}]: unknown column {columns[k]}: "
                    f"the indices are 0 to {len(self._columns) - 1}"
                )
            self._check_value(deltas[k], columns[k], Place.at("deltas", first + k))

    def _check_block(self, block: Floats, first: int = 0) -> None:
        """Raise for the first bad value, whose row is counted from `first`."""
        for row, column in np.argwhere(~(np.abs(block) < self._limits))[:1]:
            value, place = block[row, column], Place.at("block", first + row, column)
            if np.isnan(value):
                raise bad_value(value, place, self._columns[column])
            self._check_value(value, column, place)

    def _check_value(self, value: float, column: int, place: Place) -> None:
        if abs(value) < self._limits[column]:
            return
        name = self._columns[column]
        if not np.isfinite(value):
            raise SketchValueError(f"is {not_finite(value)}", place=place, column=name)
        raise self._out_of_range(value, column, place)

    def _out_of_range(self, value: float, column: int, place: Place) -> SketchValueError:
        return SketchValueError(
            f"is {value:g}, beyond the counters' range of {self._limits[column]:.3g}",
            place=place,
            column=self._columns[column],
            advice="a coarser {resolution} has a wider range",
        )


def checked_threads(threads: Any) -> int:
    return whole_number(threads, "threads", 1, 1024)
