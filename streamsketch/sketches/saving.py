"""What the public classes of every family share: a position, sums, copying, and saving."""

import copy
import functools
import os
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any, ClassVar, Self, TypeVar

from streamsketch.data.atomic import checked_path, write_atomically
from streamsketch.errors import SketchError, SketchTypeError, SketchValueError
from streamsketch.pickles import Record, Recorded
from streamsketch.sketches import fileformat, migration, offsets
from streamsketch.sketches.position import checked_position
from streamsketch.sketches.table import Table

if TYPE_CHECKING:
    from streamsketch.changes import Changes

_UNCHANGED: Any = object()


class Saveable(Recorded, ABC):
    """A sketch. All that can change is in its table.

    A class that can be saved gives its name in files: ``class Mine(Saveable, kind="Mine")``.
    """

    kinds: ClassVar[dict[str, Any]] = {}
    _kind: ClassVar[str]
    _table: Table
    __array_ufunc__ = None  # so that numpy leaves `+` to us

    def __init_subclass__(cls, kind: str | None = None) -> None:
        if kind:
            cls._kind, Saveable.kinds[kind] = kind, cls

    @abstractmethod
    def _describe(self, description: dict[str, Any]) -> None:
        """Become an empty sketch with the settings and columns in a file's description."""

    @property
    def position(self) -> Any:
        """Plain JSON data of your own, such as log offsets, that is saved with the sketch.

        It takes no part in ``==``. A sum or difference has none; `merge` keeps this sketch's.
        """
        return self._table.position

    @position.setter
    def position(self, position: Any) -> None:
        self._table.position = checked_position(position)

    def copy(self) -> Self:
        """Return an equal sketch, which later changes to this one leave alone."""
        return with_table(self, self._table.snapshot())

    def _add(self, other: Any, sign: int) -> Self:
        if not isinstance(other, Saveable):
            raise SketchTypeError(f"a sketch merges with a sketch, not {type(other).__name__}")
        self._table.merge(table_of(other), sign)
        return self

    def _combined(self, other: "Saveable", sign: int) -> Self:
        table = self._table.snapshot()
        table.merge(table_of(other), sign)
        table.position = None
        return with_table(self, table)

    def __add__(self, other: "Saveable") -> Self:
        return self._combined(other, 1) if isinstance(other, Saveable) else NotImplemented

    def __sub__(self, other: "Saveable") -> Self:
        return self._combined(other, -1) if isinstance(other, Saveable) else NotImplemented

    def __radd__(self, other: int) -> Self:
        """``sum`` starts from 0."""
        return self + empty_like(self) if type(other) is int and other == 0 else NotImplemented

    def __iadd__(self, other: "Saveable") -> Self:
        return self._add(other, 1)

    def __isub__(self, other: "Saveable") -> Self:
        return self._add(other, -1)

    def to_bytes(self) -> bytes:
        """Return what `save` would write."""
        with self._table.lock:
            return self._encode(self.position)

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
        with self._table.lock:
            position = self.position if position is _UNCHANGED else position
            write_atomically(checked_path(path), self._encode(position))
            self.position = position

    def _encode(self, position: Any) -> bytes:
        description, arrays = self._table.contents()
        if position is not None:
            description["position"] = checked_position(position)
        if self._table.offsets:
            description["offsets"] = self._table.offsets
        data = fileformat.encode(description | {"kind": self._kind}, arrays)
        try:
            restored(type(self), replace(fileformat.decode(data), source=arrays))
        except SketchError as error:
            raise SketchValueError(f"nothing is saved, since it would not load: {error}") from None
        return data

    def _record(self) -> Record:
        return {"file": self.to_bytes()}

    def _take_record(self, record: Record) -> None:
        vars(self).update(vars(restored(type(self), fileformat.decode(record["file"]))))

    def _take_old_state(self, state: Any) -> None:
        self._take_record({"file": state})

    def __copy__(self) -> Self:
        return self.copy()

    def __deepcopy__(self, memo: Any) -> Self:
        return self.copy()


class Following(Saveable):
    """A sketch whose table takes change streams."""

    _table: Any

    def apply(self, changes: "Changes") -> None:
        """Apply the stream that `read_changes` returns, leaving out what has been applied before.

        At a bad event, or if the source raises, the sketch is left as it was after the last whole
        transaction, and so are its `offsets`. Meanwhile other threads can solve or save it.

        Args:
            changes: what `streamsketch.read_changes` returns.

        Raises:
            SketchError: if an event is bad, or lacks old values that this sketch needs.
        """
        from streamsketch.changes.follower import follow

        follow(self._table, changes)

    @property
    def offsets(self) -> dict[str, Any]:
        """How far each stream has been applied. It is saved, and takes no part in ``==``."""
        return offsets.all_shown(self._table.offsets)


# For the rest of the package, which works on tables.

S = TypeVar("S", bound=Saveable)


def table_of(sketch: Saveable) -> Any:
    return sketch._table  # noqa: SLF001  # the one door to a sketch's state


def with_table(like: S, table: Table) -> S:
    """A sketch of the class and settings of `like`, whose state is `table`."""
    sketch = object.__new__(type(like))
    vars(sketch).update(vars(like), _table=table)
    return sketch


def empty_like(sketch: S, *schema: Any) -> S:
    """A sketch with the same settings and no data. A linear one may be given another schema."""
    return with_table(sketch, table_of(sketch).empty(*schema))


def maker_of(sketch: S) -> Callable[[], S]:
    """What makes empty sketches like this one, and pickles to about a kilobyte."""
    return functools.partial(_described, type(sketch), table_of(sketch).empty().contents()[0])


def _described(cls: type[S], description: dict[str, Any]) -> S:
    sketch = cls.__new__(cls)
    sketch._describe(copy.deepcopy(description))  # noqa: SLF001  # in place of `__init__`
    return sketch


def restored(cls: type[S], contents: fileformat.Contents) -> S:
    """The sketch in a file."""
    try:
        description = migration.current(contents.version, contents.description)
        sketch = _described(cls, description)
        size = table_of(sketch).saved_bytes(description)
        sketch.position = description.get("position")
        reached = offsets.checked(description.get("offsets", {}))
    except (
        SketchError,
        LookupError,
        TypeError,
        ValueError,
        OverflowError,
        RecursionError,
    ) as error:
        raise fileformat.damaged(f"its description is not valid ({error})") from None
    if size != contents.size:
        raise fileformat.damaged(f"its state has {contents.size:,} bytes, not {size:,}")
    table_of(sketch).unpack(contents, reached)
    return sketch
