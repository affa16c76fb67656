"""What passes between a stream of changes and the state of the sketch that follows it."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol, Self

from streamsketch.data.tally import Skipped
from streamsketch.errors import Place, SketchValueError

Row = dict[str, Any]
Locate = Callable[[int], Place]
# The old row or None, the new row or None, and the message's place as a function and its argument.
# They are plain tuples, since there are millions. An update that gives no old row has an empty one.
Change = tuple[Row | None, Row | None, Locate, int]
Offsets = Mapping[str, Any]  # a record for each stream; it is replaced and never changed

START_ANEW = "end with {stop:True}, remove the sketch's file, and follow again from a new snapshot"


class Broken(SketchValueError):
    """The stream as a whole cannot go on, so leaving out a message would not help."""


class Partial(dict[str, Any]):
    """A new row whose other columns are unchanged. In any other row, they are missing."""


class Copies(dict[str, Any]):
    """A row that comes or goes `copies` times. A batch with one has only such, in no order."""

    copies: int


@dataclass(frozen=True)
class Wants:
    """What a sketch asks of a stream.

    Attributes:
        kinds: "number", "time", "text", "category" or "letters", for the columns whose kind is
            settled. A category takes any value as a level, and text only text. Letters are the
            "t" and "f" that Postgres writes in CSV for true and false.
        columns: those that it keeps, or None for all.
        trims: whether it reads text as in CSV: trimmed, and with ``NA`` missing.
        finds_rows: whether it finds its rows by their ids.
        subtracts: the columns whose old values it needs, or None. Its batches then have only old
            rows that show their values, and each partial row is filled from its old one.
        instead: advice for the user whose stream has no old values.
    """

    ids: tuple[str, ...]
    kinds: Mapping[str, str]
    columns: tuple[str, ...] | None
    trims: bool = False
    finds_rows: bool = False
    subtracts: tuple[str, ...] | None = None
    instead: str = ""

    @property
    def takes_repeats(self) -> bool:
        """Whether the latest changes can be applied again without harm."""
        return self.finds_rows and self.subtracts is None


class Batch(NamedTuple):
    """Changes in order, which go into a sketch together or not at all. There may be none.

    Attributes:
        hints: what the stream says of its columns' types, for `frames.frame_of`.
        truncates: whether the table is emptied first.
        are_updates: whether each new row is an update, with a "row", a "column" and a "delta".
    """

    changes: Sequence[Change]
    hints: Mapping[str, str]
    truncates: bool = False
    are_updates: bool = False

    def updates(self) -> list[list[Any]]:
        """Their rows, their columns and their deltas."""
        rows: list[Any] = [new for _, new, _, _ in self.changes]
        return [[row[name] for row in rows] for name in ("row", "column", "delta")]


class Outcome(NamedTuple):
    """What a commit has met. The follower warns of each, once in a run.

    Attributes:
        skipped: the new rows that were left out for a missing value.
        strangers: how many of the rows that were changed or deleted had surely never come.
    """

    skipped: Skipped = Skipped()
    strangers: int = 0


class Target(Protocol):
    """A sketch's state, as `follower.follow` needs it. Every method is called under its `lock`."""

    # A transaction that one call has left open, for the next. It is neither saved nor copied.
    unfinished: Any

    @property
    def lock(self) -> AbstractContextManager[Any]:
        """It is reentrant."""

    @property
    def offsets(self) -> Offsets: ...

    @property
    def wants(self) -> Wants:
        """It raises if the sketch cannot follow any stream."""

    def stage(self, batch: Batch) -> Any:
        """Check everything and write nothing. To find a bad change, starts of a batch are tried."""

    def commit(self, staged: Any, offsets: Offsets) -> Outcome:
        """Write what was staged last, and take the offsets, in one step that nothing interrupts."""

    def snapshot(self) -> Self:
        """An independent copy, to which a transaction too long to wait is committed in parts."""

    def restore(self, snapshot: Self) -> None:
        """Take the state and offsets of a snapshot, which is not used again, in one such step."""

    def ids_held(self, column: str) -> Sequence[Any] | None:
        """The distinct values of an id column, or None if it has rows and cannot list them."""

    def ids_pass(self, test: Callable[[Any], bool]) -> bool:
        """Whether it can say at little cost that its ids' texts, as Arrow arrays, pass a test."""

    def review(self) -> None:
        """A stream has ended. Warn if the sketch is now in a poor state."""
