"""What sketches of every family share: a lock, a position, copying, and saving to a file."""

import contextlib
import os
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, ClassVar, Self

from numpy.typing import NDArray

from streamsketch.data.atomic import checked_path, write_atomically
from streamsketch.errors import SketchError, SketchValueError
from streamsketch.pickles import Record, Recorded
from streamsketch.sketches import fileformat, migration, offsets
from streamsketch.sketches.position import checked_position

_UNCHANGED: Any = object()


class Saveable(Recorded, ABC):
    """A class that can be saved gives its name in files: ``class Mine(Saveable, kind="Mine")``."""

    kinds: ClassVar[dict[str, Any]] = {}
    _kind: ClassVar[str]
    _lock: threading.RLock
    _position: Any = None
    _offsets: Mapping[str, Any] = {}  # see `offsets`; it is replaced and never changed
    __array_ufunc__ = None  # so that numpy leaves `+` to us

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind:
            cls._kind, Saveable.kinds[kind] = kind, cls

    # What a family defines.

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    @abstractmethod
    def copy(self) -> Self: ...

    @abstractmethod
    def _empty(self) -> Self:
        """A sketch with the same settings and no data."""

    @abstractmethod
    def _maker(self) -> Callable[[], Self]:
        """What makes `_empty` sketches, and pickles to about a kilobyte at no cost."""

    @abstractmethod
    def _flush(self) -> None:
        """Apply whatever has been checked and buffered."""

    @abstractmethod
    def _add(self, other: Any, sign: int, grows: bool = False) -> Self:
        """Add `sign` times the data of `other`. If it `grows`, it gains the levels it lacks."""

    @abstractmethod
    def _contents(self) -> tuple[dict[str, Any], Sequence[NDArray[Any]]]:
        """The description and the arrays to save, for a caller that holds the lock."""

    @abstractmethod
    def _describe(self, description: dict[str, Any]) -> int:
        """Take the settings in a description, and return the size of the state that it implies."""

    @abstractmethod
    def _unpack(self, contents: fileformat.Contents) -> None:
        """Take the state, and raise if it is one that no stream gives."""

    # What they share.

    @property
    def position(self) -> Any:
        """Plain JSON data of your own, such as log offsets, that is saved with the sketch.

        It takes no part in ``==``. A sum or difference has none; `merge` keeps this sketch's.
        """
        return self._position

    @position.setter
    def position(self, position: Any) -> None:
        self._position = checked_position(position)

    @contextlib.contextmanager
    def _holding_with(self, other: "Saveable") -> Iterator[None]:
        """Hold two sketches still, with every update so far."""
        first, second = sorted((self, other), key=id)  # one order for all threads: no deadlock
        with first._lock, second._lock:
            first._flush()
            second._flush()
            yield

    def _combined(self, other: "Saveable", sign: int) -> Self:
        result = self.copy()._add(other, sign)
        result.position = None
        return result

    def __add__(self, other: "Saveable") -> Self:
        return self._combined(other, 1) if isinstance(other, Saveable) else NotImplemented

    def __sub__(self, other: "Saveable") -> Self:
        return self._combined(other, -1) if isinstance(other, Saveable) else NotImplemented

    def __radd__(self, other: int) -> Self:
        """``sum`` starts from 0."""
        return self + self._empty() if type(other) is int and other == 0 else NotImplemented

    def __iadd__(self, other: "Saveable") -> Self:
        return self._add(other, 1)

    def __isub__(self, other: "Saveable") -> Self:
        return self._add(other, -1)

    def to_bytes(self) -> bytes:
        """Return what `save` would write."""
        with self._lock:
            return self._encode(self._position)

    def save(self, path: str | os.PathLike[str], *, position: Any = _UNCHANGED) -> None:
        """Write the sketch, replacing any old file in one step.

        Args:
            path: the file.
            position: JSON data of your own, such as log offsets, which becomes the sketch's
                `position` and is saved with it. By default the present one is kept.

        Raises:
            OSError: if the file cannot be written. An old one is then left as it was.
            SketchError: if `position` is not JSON data, or the file would not load.
        """
        with self._lock:
            position = self._position if position is _UNCHANGED else position
            write_atomically(checked_path(path), self._encode(position))
            self.position = position

    def _encode(self, position: Any) -> bytes:
        self._flush()
        description, arrays = self._contents()
        if position is not None:
            description["position"] = checked_position(position)
        if self._offsets:
            description["offsets"] = self._offsets
        data = fileformat.encode(description | {"kind": self._kind}, arrays)
        try:
            self._from_contents(replace(fileformat.decode(data), source=arrays))
        except SketchError as error:
            raise SketchValueError(f"nothing is saved, since it would not load: {error}") from None
        return data

    @classmethod
    def _from_contents(cls, contents: fileformat.Contents) -> Self:
        sketch = cls.__new__(cls)
        sketch._restore(contents)
        return sketch

    def _restore(self, contents: fileformat.Contents) -> None:
        try:
            description = migration.current(contents.version, contents.description)
            size = self._describe(description)
            self.position = description.get("position")
            self._offsets = offsets.checked(description.get("offsets", {}))
        except (SketchError, LookupError, TypeError, ValueError, OverflowError) as error:
            raise fileformat.damaged(f"its description is not valid ({error})") from None
        if size != contents.size:
            raise fileformat.damaged(f"its state has {contents.size:,} bytes, not {size:,}")
        self._unpack(contents)

    def _record(self) -> Record:
        return {"file": self.to_bytes()}

    def _take_record(self, record: Record) -> None:
        self._restore(fileformat.decode(record["file"]))

    def _take_old_state(self, state: Any) -> None:
        self._take_record({"file": state})

    def __copy__(self) -> Self:
        return self.copy()

    def __deepcopy__(self, memo: Any) -> Self:
        return self.copy()
