"""What every linear sketch shares beyond feeding: merging, comparing and widening."""

import contextlib
import copy
import functools
import math
from abc import abstractmethod
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from streamsketch.data.arrays import is_sparse, whole_number
from streamsketch.data.block import Block
from streamsketch.data.choosing import scan_for, true_or_false, with_keys
from streamsketch.data.names import column_names, folded, listed
from streamsketch.data.opening import open_for, plain_block
from streamsketch.data.schema import Schema
from streamsketch.errors import SketchTypeError, SketchValueError, warn
from streamsketch.kernels.types import Ints
from streamsketch.sketches import fileformat, offsets
from streamsketch.sketches.linear import filling
from streamsketch.sketches.linear.feeding import Feedable, checked_threads
from streamsketch.sketches.saving import Saveable

Arrays = tuple[NDArray[Any], ...]


class Sketch(Feedable, Saveable):
    """A linear summary of a matrix, so that sketches add and subtract as their matrices do."""

    def __init__(self, columns: int | Iterable[str], seed: int, key_hash: str) -> None:
        super().__init__(columns, key_hash)
        self._seed = whole_number(seed, "seed", 0, 2**64 - 1)
        self._arrays: Arrays | None = None

    # What a subclass defines, beside the two methods of Feedable.

    def _options(self) -> dict[str, Any]:
        """As JSON data, the settings beside the columns on which sketches must agree to merge."""
        return {"seed": self._seed, "key_hash": self._key_hash}

    def _options_for(self, columns: tuple[str, ...]) -> dict[str, Any]:
        """The options of a like sketch with other columns."""
        return self._options()

    def _configure(self, columns: Iterable[str], options: dict[str, Any]) -> None:
        """Become the empty sketch that `_options` described."""
        self.kinds[self._kind].__init__(self, columns, **options)

    @abstractmethod
    def _layout(self) -> list[tuple[tuple[int, ...], type]]:
        """The shape and type of each array of the state. All zeros is the empty sketch."""

    @abstractmethod
    def _absorb(self, arrays: Arrays, places: Ints, sign: int) -> None:
        """Add `sign` times a state whose column j is this sketch's column `places[j]`."""

    def _check_state(self) -> None:
        """Raise if a state that was read from a file is one that no stream gives."""

    # The state.

    @property
    def seed(self) -> int:
        """The seed of all the sketch's randomness. Only sketches with one seed merge."""
        return self._seed

    @property
    def nbytes(self) -> int:
        """The size of the state in memory, which no stream changes."""
        return sum(math.prod(shape) * np.dtype(kind).itemsize for shape, kind in self._layout())

    @property
    def _state(self) -> Arrays:
        """The arrays, for a caller that holds the lock. They are allocated on first use."""
        if self._arrays is None:
            self._arrays = self._zeros()
        return self._arrays

    def _zeros(self) -> Arrays:
        arrays: list[NDArray[Any]] = []
        for shape, kind in self._layout():
            size = math.prod(shape) * np.dtype(kind).itemsize
            raw = np.zeros(size + 64, np.uint8)
            start = -raw.ctypes.data % 64  # so that cells straddle as few cache lines as they can
            arrays.append(raw[start : start + size].view(kind).reshape(shape))
        return tuple(arrays)

    @contextlib.contextmanager
    def _reading(self) -> Iterator[Arrays]:
        """The state with every update so far, held still."""
        with self._lock:
            self._flush()
            yield self._state

    def _empty(self, schema: Schema | None = None) -> Self:
        schema = schema or self._schema
        return self._made(schema, self._options_for(schema.names))

    def _maker(self) -> Callable[[], Self]:
        return functools.partial(self._made, self._schema, self._options())

    @classmethod
    def _made(cls, schema: Schema, options: dict[str, Any]) -> Self:
        sketch = cls.__new__(cls)
        sketch._configure(schema.names, copy.deepcopy(options))
        sketch._set_schema(schema)
        return sketch

    def _is_empty(self) -> bool:
        with self._lock:
            self._flush()
            return self._arrays is None or not any(array.any() for array in self._arrays)

    def _keyed_by(self) -> str | None:
        """Say "id" or "content", or None if that cannot be told."""
        return "id"

    def _widened(self, schema: Schema) -> Self:
        """A copy with the columns of `schema`, which include the present ones."""
        sketch = self._empty(schema)
        with self._reading() as arrays:
            sketch._absorb(arrays, sketch._places(self), 1)
            sketch.position, sketch._offsets = self._position, self._offsets
        return sketch

    # Rows.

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
        threads = checked_threads(threads)
        if ids is None:
            raise SketchTypeError("ids must be a sequence of keys, not None")
        dropna = true_or_false(dropna, "dropna") or self._schema.dropna
        if not dropna and (plain := plain_block(self._schema, block, ids)):
            with self._lock:
                self._add_keyed(plain, threads)
            return
        add = functools.partial(type(self)._add_keyed, threads=threads)
        with open_for(self._schema, block, ids=ids) as opened:
            source, columns, _ = with_keys(opened, ids, None, self._schema)
            scan = scan_for(replace(self._schema, ids=columns, weights=None, dropna=dropna), source)
            filling.feed(self, scan, self._schema, add)

    def _add_keyed(self, block: Block, threads: int = 1) -> None:
        keys, values = self._keys_of(block), block.matrix(self._schema)
        if is_sparse(values):
            entries = self._checked_entries(values)
            self._add_entries(
                keys[entries.row], entries.col.astype(np.int64), entries.data, threads
            )
        else:
            self._add_block(keys, values, threads)

    def copy(self) -> Self:
        """Return an equal sketch, which later updates to this one leave alone."""
        with self._reading() as arrays:
            sketch = self._empty()
            for mine, theirs in zip(arrays, sketch._state, strict=True):
                theirs[...] = mine
            sketch.position, sketch._offsets = self._position, self._offsets
        return sketch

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
        names = column_names([columns] if isinstance(columns, str) else [*columns] or self._columns)
        is_order = set(names) >= set(self._columns)
        schema = self._schema.with_names(names) if is_order else self._schema.widened(names)
        schema = schema.with_empty_categories_of(self._schema)
        return self._widened(replace(schema, positional=Schema.of_names(schema.names).positional))

    # Algebra.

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

    def _add(self, other: "Sketch", sign: int, grows: bool = False) -> Self:
        """If it `grows`, it gains levels even where both sketches had theirs listed by hand."""
        if not isinstance(other, Saveable):
            raise SketchTypeError(f"a sketch merges with a sketch, not {type(other).__name__}")
        with self._holding_with(other):
            schema = self._joined(other, grows)
            total = self if schema.names == self._columns else self._widened(schema)
            total._absorb(other._state, total._places(other), sign)
            self._become(total, schema)
            if sign > 0:
                self._offsets = offsets.joined(self._offsets, other._offsets)
        return self

    def _places(self, other: "Sketch") -> Ints:
        return np.array([self._indices[name] for name in other._columns], dtype=np.int64)

    def _joined(self, other: "Sketch", grows: bool) -> Schema:
        """The schema of a sum or difference, if there can be one."""
        if self._kind != other._kind:
            raise _no_merge([f"one is a {self._kind} and the other a {other._kind}"])
        mine, theirs = self._schema, other._schema
        if twins := mine.respelled(theirs):
            raise _no_merge(twins[:1], "make the newer one with {like}")
        if grows or mine.from_table or theirs.from_table:
            mine, theirs = mine.with_levels(theirs.levels), theirs.with_levels(mine.levels)
        found, advice = mine.conflicts(theirs), []
        if not found and (odd := sorted(set(mine.names) ^ set(theirs.names))):
            sizes = f"{len(mine.names)} and {len(theirs.names)}"
            found.append(f"their columns differ ({sizes}): only one has {listed(odd, 10)}")
            advice.append("make one with {like}, or add what it lacks by {with_columns}")
        for name, values in (differing := self._other_settings(other)).items():
            if not (isinstance(values[0], list) and found):
                found.append(f"{name} differs ({values[0]!r} and {values[1]!r})")
        keyless, ids = other if mine.ids else self, mine.ids or theirs.ids
        if bool(mine.ids) != bool(theirs.ids) and keyless._keyed_by() == "content":
            found.append(f"one has its rows keyed by {listed(ids)}, the other by their content")
            advice.append("build both with {ids}, or neither")
        if settings := [f"{{{name}}}" for name in differing if name != "levels"]:
            advice.append(f"give both the same {' and '.join(settings)}, or make one with {{like}}")
        if found:
            raise _no_merge(found, advice[-1] if advice else "")
        if mine.ids and theirs.ids and [*map(folded, mine.ids)] != [*map(folded, theirs.ids)]:
            both = f"{listed(mine.ids)} and {listed(theirs.ids)}"
            warn(f"the sketches are keyed by {both}, taken to be the same ids")
        unweighted = other if mine.weights else self
        if bool(mine.weights) != bool(theirs.weights) and not unweighted._is_empty():
            mine = replace(mine, partly_weighted=True)
        return mine.joined(theirs)

    def _other_settings(self, other: "Sketch") -> dict[str, tuple[Any, Any]]:
        """The options on which two sketches of one kind differ, with both values."""
        shared = tuple(name for name in self._columns if name in other._indices) or self._columns
        mine, theirs = self._options_for(shared), other._options_for(shared)
        return {name: (mine[name], theirs[name]) for name in mine if mine[name] != theirs[name]}

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Sketch):
            return NotImplemented
        is_alike = (self._kind, self._columns) == (other._kind, other._columns)
        if not is_alike or self._other_settings(other):
            return False
        with self._holding_with(other):
            return all(map(np.array_equal, self._state, other._state))

    def __repr__(self) -> str:
        shown = {k: v for k, v in self._options().items() if not isinstance(v, list | None)}
        options = ", ".join(f"{name}={value!r}" for name, value in shown.items())
        return f"{type(self).__name__}({list(self._columns)!r}, {options})"

    # Saving.

    def _contents(self) -> tuple[dict[str, Any], Arrays]:
        description = {"columns": self._columns, "options": self._options()}
        return description | {"schema": self._schema.to_record()}, self._state

    def _describe(self, description: dict[str, Any]) -> int:
        self._configure(list(description["columns"]), dict(description["options"]))
        self._set_schema(Schema.from_record(description["schema"], self._columns))
        return self.nbytes

    def _unpack(self, contents: fileformat.Contents) -> None:
        contents.unpack_into(self._state)
        self._check_state()


def _no_merge(differences: list[str], advice: str = "") -> SketchValueError:
    return SketchValueError(f"these sketches do not merge: {'; '.join(differences)}", advice=advice)
