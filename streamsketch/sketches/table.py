"""A sketch's state, apart from the public class that takes a caller's arguments.

Every change is first *staged*, which checks it and reads what it needs, and then *committed*. A
commit works on a draft, and notes how to take back whatever it writes in place. It ends in one
assignment, which makes the draft the state. CPython runs a signal's handler only at a call or in a
loop, so Ctrl-C comes either before that assignment, and then the writing is undone, or after it.
"""

import contextlib
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Self

from numpy.typing import NDArray

from streamsketch.sketches.fileformat import Contents
from streamsketch.sketches.offsets import Offsets

# Steps that take back what a commit has written, last first. Each may run again without harm.
Undo = list[Callable[[], None]]


class Table(ABC):
    """The state of a sketch of some `kind`. One that follows streams is also a `changes.Target`.

    Attributes:
        lock: held by whoever stages and commits, or reads.
        position: the caller's own data, which is saved with the state.
    """

    unfinished: Any = None  # see `changes.Target`

    def __init__(self, kind: str) -> None:
        self.kind, self.lock = kind, threading.RLock()
        self.position: Any = None
        self._abandoned: Undo = []

    @property
    @abstractmethod
    def offsets(self) -> Offsets:
        """How far each change stream has been applied."""

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    @abstractmethod
    def commit(self, change: Any, offsets: Offsets | None = None) -> Any:
        """Write what was staged last, and take the offsets: all of that, or if it raises, none."""

    @abstractmethod
    def flush(self) -> None:
        """Apply whatever has been checked and buffered."""

    @abstractmethod
    def merge(self, other: "Table", sign: int = 1, grows: bool = False) -> None:
        """Add `sign` times the data of `other`. If it `grows`, it gains the levels it lacks."""

    @abstractmethod
    def snapshot(self) -> Self:
        """An independent copy."""

    @abstractmethod
    def empty(self) -> Self:
        """A table with the same settings and columns, and no data."""

    @abstractmethod
    def contents(self) -> tuple[dict[str, Any], Sequence[NDArray[Any]]]:
        """The description and the arrays to save, for a caller that holds the lock."""

    @abstractmethod
    def saved_bytes(self, description: dict[str, Any]) -> int:
        """The size of the state in a file with this description, from which this was made."""

    @abstractmethod
    def unpack(self, contents: Contents, offsets: Offsets) -> None:
        """Take that file's state, and raise if it is one that no stream gives."""

    def start_shard(self, index: int) -> None:  # noqa: B027
        """An empty table hears that it is to take one of several shards."""

    def review(self) -> None:  # noqa: B027
        """Warn if the state is now a poor one."""

    @contextlib.contextmanager
    def holding_with(self, other: "Table") -> Iterator[None]:
        """Hold two tables still, with every update so far."""
        first, second = sorted((self, other), key=id)  # one order for all threads: no deadlock
        with first.lock, second.lock:
            first.flush()
            second.flush()
            yield

    def _recover(self) -> None:
        """Take back an abandoned commit. If a second Ctrl-C stops this, the next use goes on."""
        while self._abandoned:
            self._abandoned[-1]()
            del self._abandoned[-1]
