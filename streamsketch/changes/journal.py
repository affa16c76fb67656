"""What every format is read into: changes to rows, in transactions that end at offsets."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from streamsketch.changes.batch import Change as Change
from streamsketch.changes.batch import Copies as Copies
from streamsketch.changes.batch import Locate as Locate
from streamsketch.changes.batch import Partial as Partial
from streamsketch.changes.batch import Row as Row
from streamsketch.changes.batch import Wants as Wants
from streamsketch.data.names import listed
from streamsketch.errors import Place, SketchValueError, in_words

# How many changes a transaction ends after, the name of its stream, and how far that has come.
End = tuple[int, str, Any]
NO_OLD_VALUES: Row = {}  # the old row of an update that does not give one


class Messages(NamedTuple):
    """Consecutive parsed messages, numbered from `first`. With `()`, the input has paused.

    `partition` names the part of a Kafka topic that they all come from.
    """

    items: Iterable[Any]
    locate: Locate
    first: int
    partition: str = ""


@dataclass
class Journal:
    """The changes that have been read and not yet applied. Those after the last end are open.

    Attributes:
        hints: for columns that are written as text, whether the stream declares them to be
            "number", "money", "time", "interval" or "text".
        defaults: what the stream may write in place of a value that it does not have.
        has_old_values: whether old rows have been seen to come whole, and not only their keys.
        is_table: whether the format has nothing but whole rows.
        may_repeat: whether some changes may have been applied before, for want of offsets.
        repeats: how many changes were left out, since they had been.
        abandons_first: whether the transaction that was open at `take_whole` has been given up.
    """

    changes: list[Change] = field(default_factory=list)
    ends: list[End] = field(default_factory=list)
    hints: dict[str, str] = field(default_factory=dict)
    defaults: Row = field(default_factory=dict)
    has_old_values: bool = False
    is_table: bool = False
    may_repeat: bool = False
    repeats: int = 0
    abandons_first: bool = False

    @property
    def whole(self) -> int:
        """How many of the changes are in transactions that have ended."""
        return self.ends[-1][0] if self.ends else 0

    def abandon(self) -> None:
        """Forget the open transaction."""
        del self.changes[self.whole :]
        self.abandons_first |= not self.ends

    def take_whole(self) -> tuple[list[Change], list[End]]:
        """Remove and return the transactions that have ended."""
        changes, ends = self.changes[: self.whole], self.ends
        del self.changes[: self.whole]
        self.ends, self.abandons_first = [], False
        return changes, ends


def after_truncation(changes: Sequence[Change]) -> tuple[Sequence[Change], bool]:
    """The changes since the last truncation, and whether there is one."""
    found = [k for k, (old, new, _, _) in enumerate(changes) if new is None is old]
    return (changes[found[-1] + 1 :], True) if found else (changes, False)


class Reader(ABC):
    """Reads one format into a journal, and leaves out what `offsets` shows to be applied."""

    name: str

    def __init__(
        self, journal: Journal, wants: Wants, offsets: Mapping[str, Any], table: str | None
    ) -> None:
        self.journal, self.wants = journal, wants
        self.offsets = {key: each for key, each in offsets.items() if each["format"] == self.name}
        self.tables = Tables(table, {each["table"] for each in self.offsets.values()})
        journal.has_old_values = any(each.get("old") for each in self.offsets.values())

    @abstractmethod
    def read(self, messages: Messages) -> None: ...

    def pause(self) -> None:  # noqa: B027
        """Nothing has come for a while. A format that marks no ends takes that for one."""

    def finish(self) -> Any:
        """The input has ended. Return what `resume` needs to go on with an open transaction."""
        self.pause()

    def review(self) -> None:  # noqa: B027
        """After changes are applied, warn of what may have been lost since the last time."""

    def resume(self, unfinished: Any) -> None:  # noqa: B027
        """Take what an earlier reader's `finish` returned."""

    def record(self, reached: Any) -> dict[str, Any]:
        """The last part of an `End` as JSON data, whose "at" is a list that only rises."""
        found = {"format": self.name, "table": self.tables.chosen or "", "at": list(reached)}
        return found | {"old": True} if self.journal.has_old_values else found


class Tables(dict[tuple[Any, Any], bool]):
    """Whether the table with each schema and name is the one to follow."""

    def __init__(self, asked: str | None, followed: set[str]) -> None:
        self.asked, self._followed = asked, followed
        self.chosen: str | None = None

    def __missing__(self, parts: tuple[Any, Any]) -> bool:
        name = qualified(parts)
        if self.asked is None:
            others = {self.chosen} if self.chosen is not None else self._followed
            is_wanted = True
        else:
            others = {self.chosen} if self.chosen is not None else set()
            is_wanted = self.asked in (name, parts[1])
        if is_wanted and others and name not in others:
            cause = f"is a change to {name!r}, but the sketch follows {listed(sorted(others))}"
            raise SketchValueError(cause, advice="choose one table with {table}")
        if is_wanted:
            self.chosen = name
        self[parts] = is_wanted
        return is_wanted


def qualified(parts: tuple[Any, Any]) -> str:
    return ".".join(str(part) for part in parts if part)


def bad_event(error: Exception, what: str, place: Place) -> SketchValueError:
    """The error for a message that a reader has tripped over."""
    if isinstance(error, SketchValueError):
        error.place = error.place or place
        return error
    return SketchValueError(f"is not an event of {what}: {in_words(error)}", place=place)


# What a message of the wrong shape makes a reader raise.
MISSHAPEN = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError)
