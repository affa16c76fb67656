"""What all decoders share: the choice of a table, and the error for a misshapen message."""

import re
from abc import ABC, abstractmethod
from typing import Any

from streamsketch.changes import shapes
from streamsketch.changes.batch import Broken
from streamsketch.changes.cursor import Cursor, Track
from streamsketch.changes.memory import NEW, Whole
from streamsketch.changes.transports import Messages
from streamsketch.errors import SketchError, SketchValueError, in_words, warn
from streamsketch.values.display import listed

# What a message of the wrong shape makes a decoder raise.
MISSHAPEN = (LookupError, TypeError, ValueError, AttributeError, ArithmeticError, RecursionError)
_PARTITIONS = "if they are partitions of one table, name them all by a pattern with *"


class Decoder(ABC):
    """Reads one format into the cursor's journal."""

    name: str
    title: str  # as in "an event of ..."
    is_in_transaction = False  # whether one waits for its end, in spite of a pause

    def __init__(self, cursor: Cursor, table: str | None) -> None:
        self.cursor, self.journal, self.wants = cursor, cursor.journal, cursor.wants
        self.tables = Tables(cursor, table)

    def read(self, messages: Messages) -> None:
        decode, number, message = self._decode, messages.first, None
        try:
            for number, message in enumerate(messages.items, messages.first):
                if message is not None:  # as Kafka's tombstones are
                    decode(message, messages, number)
        except SketchError as error:
            error.place = error.place or messages.locate(number)
            raise
        except MISSHAPEN as error:
            cause = f"is not an event of {self.title}: {in_words(error)}"
            refusal = shapes.foreign(message) or SketchValueError(cause)
            refusal.place = messages.locate(number)
            raise refusal from None

    @abstractmethod
    def _decode(self, message: Any, messages: Messages, number: int) -> None: ...

    def pause(self) -> None:  # noqa: B027
        """Nothing has come for a while. A format that marks no ends takes that for one."""

    def finish(self) -> Any:
        """The input has ended. Return what `resume` needs to go on with an open transaction."""
        self.pause()
        for track in self.cursor.tracks.values():
            track.settle()

    def resume(self, unfinished: Any) -> None:  # noqa: B027
        """Take what an earlier decoder's `finish` returned."""

    def _by_offset(
        self, event: Any, messages: Messages, number: int
    ) -> tuple[Track | None, list[Any] | None]:
        """For a message with no position of its own: any track that it has, and its changes' list.

        The time of a message that has been read shows that the topic is still the same.
        """
        offset, time = messages.offsets[number - messages.first] if messages.offsets else (None, 0)
        if offset is None:
            self.journal.may_repeat = True
            return None, self.journal.changes
        track = self.cursor.track(messages.partition, Whole)
        verdict = track.judge((offset,), 0, event, time, offset if time else None)
        return track, self.journal.changes if verdict is NEW else track.held


class Tables(dict[tuple[Any, Any], bool]):
    """Whether the table with each schema and name is the one to follow."""

    def __init__(self, cursor: Cursor, asked: str | None) -> None:
        self.asked, self._cursor = asked, cursor
        self.chosen: str | None = None
        self.is_pattern = "*" in (asked or "")
        self._pattern = re.compile(".*".join(map(re.escape, (asked or "*").split("*"))), re.DOTALL)

    def __missing__(self, parts: tuple[Any, Any]) -> bool:
        name = _qualified(parts)
        is_wanted = any(self._pattern.fullmatch(each) for each in (name, str(parts[1])))
        if is_wanted:
            self.choose(self.asked if self.asked and self.is_pattern else name)
        self[parts] = is_wanted
        return is_wanted

    def choose(self, name: str) -> None:
        followed = {each["table"] for each in self._cursor.offsets.values()}
        others = {self.chosen} if self.chosen is not None else set() if self.asked else followed
        if others and name not in others:
            cause = f"is a change to {name!r}, but the sketch follows {listed(sorted(others))}"
            raise Broken(cause, advice=f"choose one table with {{table}}; {_PARTITIONS}")
        self.chosen = self._cursor.table = name

    def note_truncation(self) -> None:
        self._cursor.journal.has_truncated = True
        if self.is_pattern:
            cause = "truncates one of several tables, and does not say which rows that had"
            raise Broken(cause, advice="start a new sketch")

    def review(self) -> None:
        if self and self.chosen is None and not self._cursor.offsets:
            some = _qualified(next(iter(self)))
            cause = f"the stream has no change to {self.asked!r}, only to tables such as {some!r}"
            warn(cause, advice=_PARTITIONS)


def _qualified(parts: tuple[Any, Any]) -> str:
    return ".".join(str(part) for part in parts if part)
