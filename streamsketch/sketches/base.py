"""What every sketch shares beyond feeding: merging, comparing, widening and saving."""

import contextlib
import math
import os
from abc import abstractmethod
from collections.abc import Iterable, Iterator
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import NDArray

from streamsketch.data.arrays import whole_number
from streamsketch.data.columns import column_names, with_levels
from streamsketch.errors import SketchError, SketchTypeError, SketchValueError
from streamsketch.kernels.types import Ints
from streamsketch.sketches import fileformat
from streamsketch.sketches.atomic import checked_path, write_atomically
from streamsketch.sketches.feeding import Feedable
from streamsketch.sketches.position import checked_position

Arrays = tuple[NDArray[Any], ...]
_UNCHANGED: Any = object()


class Sketch(Feedable):
    """A linear summary of a matrix, so that sketches add and subtract as their matrices do.

    A class that can be saved gives its name in files: ``class Mine(Sketch, kind="Mine")``.
    """

    kinds: ClassVar[dict[str, type["Sketch"]]] = {}
    _kind: ClassVar[str]
    __array_ufunc__ = None  # so that numpy leaves `+` to us

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind:
            cls._kind, Sketch.kinds[kind] = kind, cls

    def __init__(self, columns: int | Iterable[str], seed: int, key_hash: str) -> None:
        super().__init__(columns, key_hash)
        self._seed = whole_number(seed, "seed", 0, 2**64 - 1)
        self._position: Any = None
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
        Sketch.kinds[self._kind].__init__(self, columns, **options)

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
        return self._seed

    @property
    def nbytes(self) -> int:
        """The size of the state in memory, which no stream changes."""
        return sum(math.prod(shape) * np.dtype(kind).itemsize for shape, kind in self._layout())

    @property
    def position(self) -> Any:
        """Plain JSON data of your own, such as log offsets, that is saved with the sketch.

        It takes no part in ``==``. A sum or difference has none; `merge` keeps this sketch's.
        """
        return self._position

    @position.setter
    def position(self, position: Any) -> None:
        self._position = checked_position(position)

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

    @contextlib.contextmanager
    def _reading_with(self, other: "Sketch") -> Iterator[None]:
        first, second = sorted((self, other), key=id)  # one order for all threads: no deadlock
        with first._reading(), second._reading():
            yield

    def _empty(self, columns: tuple[str, ...] | None = None) -> Self:
        sketch, columns = type(self).__new__(type(self)), columns or self._columns
        sketch._configure(columns, self._options_for(columns))
        return sketch

    def copy(self) -> Self:
        sketch = self._empty()
        with self._reading() as arrays:
            for mine, theirs in zip(arrays, sketch._state, strict=True):
                theirs[...] = mine
            sketch.position = self._position
        return sketch

    def with_columns(self, columns: str | Iterable[str]) -> Self:
        """Return a copy that also has these columns, as if they had been zero all along.

        If `columns` includes all the present ones, it gives the new order. Otherwise a new level
        of a text column (``"carrier=UA"``) joins its fellows, and other names go to the end.
        """
        if not isinstance(columns, Iterable):
            raise SketchTypeError(f"with_columns takes names, not {columns!r}")
        names = column_names([columns] if isinstance(columns, str) else [*columns] or self._columns)
        if not set(names) >= set(self._columns):
            names = tuple(dict.fromkeys([*with_levels(self._columns, names), *names]))
        sketch = self._empty(names)
        with self._reading() as arrays:
            sketch._absorb(arrays, sketch._places(self), 1)
            sketch.position = self._position
        return sketch

    # Algebra.

    def merge(self, other: "Sketch") -> Self:
        """Add another sketch's data to this one, matching columns by name, and return this one."""
        return self._add(other, 1)

    def _add(self, other: "Sketch", sign: int) -> Self:
        if differences := self._differences(other):
            raise SketchValueError(f"these sketches do not merge: {'; '.join(differences)}")
        with self._reading_with(other):
            self._absorb(other._state, self._places(other), sign)
        return self

    def _places(self, other: "Sketch") -> Ints:
        return np.array([self._indices[name] for name in other._columns], dtype=np.int64)

    def _differences(self, other: "Sketch") -> list[str]:
        if not isinstance(other, Sketch):
            raise SketchTypeError(f"a sketch merges with a sketch, not {type(other).__name__}")
        if self._kind != other._kind:
            return [f"one is a {self._kind} and the other a {other._kind}"]
        found = []
        if odd := sorted(set(self._columns) ^ set(other._columns)):
            found.append(
                f"their columns differ ({len(self._columns)} and {len(other._columns)}): only one "
                f"has {', '.join(map(repr, odd[:10]))}, which with_columns() can add to the other"
            )
        mine, theirs = self._options(), other._options_for(self._columns)
        for name in mine:
            if mine[name] != theirs[name] and not (isinstance(mine[name], list) and found):
                found.append(f"{name} differs ({mine[name]!r} and {theirs[name]!r})")
        return found

    def _combined(self, other: "Sketch", sign: int) -> Self:
        result = self.copy()._add(other, sign)
        result.position = None
        return result

    def __add__(self, other: "Sketch") -> Self:
        return self._combined(other, 1) if isinstance(other, Sketch) else NotImplemented

    def __sub__(self, other: "Sketch") -> Self:
        return self._combined(other, -1) if isinstance(other, Sketch) else NotImplemented

    def __radd__(self, other: int) -> Self:
        """``sum`` starts from 0."""
        return self + self._empty() if type(other) is int and other == 0 else NotImplemented

    def __iadd__(self, other: "Sketch") -> Self:
        return self._add(other, 1)

    def __isub__(self, other: "Sketch") -> Self:
        return self._add(other, -1)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Sketch):
            return NotImplemented
        if self._columns != other._columns or self._differences(other):
            return False
        with self._reading_with(other):
            return all(map(np.array_equal, self._state, other._state))

    def __repr__(self) -> str:
        shown = {k: v for k, v in self._options().items() if not isinstance(v, list | None)}
        options = ", ".join(f"{name}={value!r}" for name, value in shown.items())
        return f"{type(self).__name__}({list(self._columns)!r}, {options})"

    # Saving.

    def to_bytes(self) -> bytes:
        return self._encode(self._position)

    def save(self, path: str | os.PathLike[str], *, position: Any = _UNCHANGED) -> None:
        """Write the sketch, and with it its `position`, replacing any file there in one step."""
        with self._lock:
            position = self._position if position is _UNCHANGED else position
            write_atomically(checked_path(path), self._encode(position))
            self.position = position

    def _encode(self, position: Any) -> bytes:
        description = {"kind": self._kind, "columns": self._columns, "options": self._options()}
        if position is not None:
            description["position"] = checked_position(position)
        with self._reading() as arrays:
            return fileformat.encode(description, arrays)

    def _restore(self, contents: fileformat.Contents) -> None:
        description = contents.description
        try:
            self._configure(list(description["columns"]), dict(description["options"]))
            self.position = description.get("position")
        except (SketchError, LookupError, TypeError, ValueError, OverflowError) as error:
            raise fileformat.damaged(f"its description is not valid ({error})") from None
        if self.nbytes != contents.size:
            raise fileformat.damaged(f"its state has {contents.size:,} bytes, not {self.nbytes:,}")
        contents.unpack_into(self._state)
        self._check_state()

    def __getstate__(self) -> bytes:
        return self.to_bytes()

    def __setstate__(self, data: bytes) -> None:
        self._restore(fileformat.decode(data))

    def __copy__(self) -> Self:
        return self.copy()

    def __deepcopy__(self, memo: Any) -> Self:
        return self.copy()


def merge_widening(total: Sketch, other: Sketch, sign: int = 1) -> Any:
    """Add `other` to `total`, in place unless it must first gain levels of a text column."""
    if (wider := with_levels(total.columns, other.columns)) != total.columns:
        total = total.with_columns(wider)
    if (wider := with_levels(other.columns, total.columns)) != other.columns:
        other = other.with_columns(wider)
    return total._add(other, sign)
