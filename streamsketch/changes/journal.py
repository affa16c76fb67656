"""The changes that have been read and not yet applied, in transactions that end at offsets."""

import pickle
import tempfile
import weakref
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

from streamsketch.changes.batch import Change, Locate, Row

MOST_OPEN = 1 << 15  # changes of one transaction that wait in memory for its end


class Stream(Protocol):
    """What has an offset in the sketch, under the name `key`."""

    key: str

    def record(self, state: Any, /) -> dict[str, Any]:
        """The last part of an `End` as JSON data."""


# How many changes a transaction ends after, its stream, and the state in which it leaves that.
End = tuple[int, Stream, Any]


class Spool:
    """Consecutive changes in a temporary file. In a list of changes, it stands for them all."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115  # it lasts as long as the spool
        weakref.finalize(self, self._file.close)
        self._locates: list[list[Locate]] = []

    def add(self, changes: list[Change]) -> None:
        numbers: dict[Locate, int] = {}
        part = [(old, new, numbers.setdefault(f, len(numbers)), n) for old, new, f, n in changes]
        self._file.seek(0, 2)
        pickle.dump(part, self._file, pickle.HIGHEST_PROTOCOL)
        self._locates.append(list(numbers))

    def __iter__(self) -> Iterator[list[Change]]:
        self._file.seek(0)
        for locates in self._locates:
            yield [(old, new, locates[k], n) for old, new, k, n in pickle.load(self._file)]


def spill(changes: list[Any], start: int = 0) -> None:
    """Move the changes from `start` on to disk, if they are many."""
    if len(changes) - start < MOST_OPEN:
        return
    spool = Spool()
    rest = changes[start:]
    if type(rest[0]) is Spool:
        spool = rest.pop(0)
    for part in parts_of(rest):
        spool.add(part)
    changes[start:] = [spool]


def parts_of(changes: list[Any]) -> Iterator[list[Change]]:
    """Changes, among which there may be spools, as lists that fit in memory."""
    start = 0
    for k in [k for k, each in enumerate(changes) if type(each) is Spool]:
        yield changes[start:k]
        yield from changes[k]
        start = k + 1
    yield changes[start:]


@dataclass
class Journal:
    """The changes after the last of the `ends` are those of a transaction that is still open.

    Attributes:
        hints: what the stream declares of its columns' types, for `frames.frame_of`.
        defaults: what the stream may write in place of a value that it does not have.
        pads: whether an old row may have such stand-ins in all columns but its key.
        has_old_values: whether old rows have been seen to come whole, and not only their keys.
        has_truncated: whether there has been a truncation, which is a change without rows.
        has_true_old_rows: whether that needs no checking.
        is_table: whether no change has both an old row and a new one.
        are_updates: as for `Batch`.
        may_clash: whether a new row may come while another still has its id.
        may_repeat: whether some changes may have been applied before, for want of offsets.
    """

    changes: list[Any] = field(default_factory=list)
    ends: list[End] = field(default_factory=list)
    hints: dict[str, Any] = field(default_factory=dict)
    defaults: Row = field(default_factory=dict)
    pads: bool = False
    has_old_values: bool = False
    has_truncated: bool = False
    has_true_old_rows: bool = False
    is_table: bool = False
    are_updates: bool = False
    may_clash: bool = False
    may_repeat: bool = False

    @property
    def whole(self) -> int:
        """How many of the changes are in transactions that have ended."""
        return self.ends[-1][0] if self.ends else 0

    def take_open(self) -> list[Any]:
        changes = self.changes[self.whole :]
        del self.changes[self.whole :]
        return changes

    def take_whole(self) -> tuple[list[Any], list[End]]:
        changes, ends = self.changes[: self.whole], self.ends
        del self.changes[: self.whole]
        self.ends = []
        return changes, ends
