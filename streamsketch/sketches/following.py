"""Applying a stream of changes to a sketch, in whole transactions and each of them once."""

import bisect
import contextlib
import gc
import time
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Protocol

from streamsketch.errors import SketchError, SketchTypeError, warn
from streamsketch.sketches import offsets
from streamsketch.sketches.saving import Saveable

if TYPE_CHECKING:
    from streamsketch.changes import Changes
    from streamsketch.changes.journal import Change, End, Journal, Messages, Reader, Wants
    from streamsketch.changes.spellings import Spellings

BATCH = 1 << 10  # the fewest changes to apply at once, unless they are slow to come
MOST_OPEN = 1 << 15  # changes of one transaction that may wait for its end
_WAIT_SECONDS = 0.5


class Following(Saveable):
    """A sketch that takes change streams."""

    _unfinished: tuple[str, Any] | None = None  # a reader's name, and its open transaction
    _holds_rows = False  # whether `sample` lists rows with their ids

    @abstractmethod
    def _target(self) -> "Target": ...

    def apply(self, changes: "Changes") -> None:
        """Apply the stream that `read_changes` returns, leaving out what has been applied before.

        At a bad event, or if the source raises, the sketch is left as it was after the last whole
        transaction, and so are its `offsets`. Meanwhile other threads can solve or save it.

        Args:
            changes: what `streamsketch.read_changes` returns.

        Raises:
            SketchError: if an event is bad, or lacks old values that this sketch needs.
        """
        follower, is_ended = Follower(self, changes), False
        try:
            for messages in follower:
                follower.take(messages)
            is_ended = True
        finally:
            follower.close(is_ended)

    @property
    def offsets(self) -> dict[str, Any]:
        """How far each stream has been applied. It is saved, and takes no part in ``==``."""
        return {stream: offsets.shown(record) for stream, record in self._offsets.items()}


class Target(Protocol):
    """How one family of sketches takes changes. All calls are made under the sketch's lock."""

    @property
    def wants(self) -> "Wants": ...

    def apply(self, changes: Sequence["Change"], journal: "Journal", trial: bool = False) -> None:
        """Apply all the changes or none. A `trial` only raises what it would."""

    def restore(self, copy: Any) -> None:
        """Go back to the state of a copy, which is not used again."""

    def review(self) -> None:
        """Say what has been skipped."""


@contextlib.contextmanager
def _without_collecting() -> Iterator[None]:
    """Rows make no cycles, but so many would set off collections that take a fifth of the time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()


def _spellings_for(sketch: Any, wants: "Wants") -> "Spellings":
    """A sketch that cannot list its ids is in doubt only when a stream first follows a snapshot."""
    from streamsketch.changes.spellings import Spellings

    if sketch._holds_rows and wants.ids:
        return Spellings(wants, lambda name: _column(sketch.sample(), name))
    is_in_doubt = wants.ids and not (sketch._offsets or sketch._is_empty())
    return Spellings(wants if is_in_doubt else replace(wants, ids=()), None)


def _column(table: Any, name: str) -> list[Any]:
    return table[name].unique().to_pylist() if name in table.column_names else []


class Follower:
    """One run of `apply`: iterate over it, let it `take` each item, and `close` it.

    Attributes:
        applied: how many changes are in the sketch by now.
    """

    def __init__(self, sketch: Following, changes: Any) -> None:
        from streamsketch.changes import Changes
        from streamsketch.changes.journal import Journal

        if not isinstance(changes, Changes):
            kind = type(changes).__name__
            raise SketchTypeError(f"apply takes what ss.read_changes returns, not a {kind}")
        self._sketch, self._changes, self._target = sketch, changes, sketch._target()
        self.journal, self.applied = Journal(), 0
        self._reader: Reader | None = None
        self._messages = changes.messages(self._target.wants, self.journal)
        self._last = time.monotonic()
        # A transaction too long to wait goes in early. The lock is held, and a copy is kept.
        self._before: Any = None
        self._early = 0
        self._spellings = _spellings_for(sketch, self._target.wants)

    def __iter__(self) -> Iterator["Messages"]:
        return self._messages

    @property
    def is_whole(self) -> bool:
        """Whether the sketch stands at the end of a transaction."""
        return self._before is None

    @_without_collecting()
    def take(self, messages: "Messages") -> None:
        if self._reader is None:
            messages = self._find_reader(messages)
        journal, reader = self.journal, self._reader
        if reader is None:
            return
        if messages.items:
            reader.read(messages)
        else:
            reader.pause()
        is_due = not messages.items or time.monotonic() - self._last > _WAIT_SECONDS
        if is_due or not self.is_whole or max(journal.whole, len(journal.ends)) >= BATCH:
            self._commit()
        if len(journal.changes) - journal.whole >= MOST_OPEN:
            self._commit()
            self._go_in_early()

    def _find_reader(self, messages: "Messages") -> "Messages":
        sketch, wants = self._sketch, self._target.wants
        self._reader, rest = self._changes.reader(messages, self.journal, wants, sketch._offsets)
        if self._reader:
            unfinished, sketch._unfinished = sketch._unfinished, None
            if unfinished and unfinished[0] == self._reader.name:
                self._reader.resume(unfinished[1])
        return rest

    def close(self, is_ended: bool) -> None:
        """Apply the transactions that are whole, whether the input has ended or has failed."""
        reader = self._reader
        with contextlib.closing(self._messages):
            try:
                unfinished = reader.finish() if reader and is_ended else None
                self._commit()
            finally:
                self._take_back()
        if reader and is_ended:
            self._sketch._unfinished = unfinished and (reader.name, unfinished)
            self._target.review()
            self._warn_if_never_met(reader)

    def _warn_if_never_met(self, reader: "Reader") -> None:
        tables = reader.tables
        if tables and tables.chosen is None and not reader.offsets:
            some = ".".join(filter(None, next(iter(tables))))
            warn(f"the stream has no change to {tables.asked!r}, only to tables such as {some!r}")

    def _commit(self) -> None:
        """Apply the transactions that have ended. At a bad change, those before its own."""
        journal = self.journal
        if journal.abandons_first:
            self._take_back()
        changes, ends = journal.take_whole()
        self._last = time.monotonic()
        try:
            with self._sketch._lock:
                if ends and not self.is_whole:  # the long one may be whole and the next one bad
                    first = ends[0][0]
                    self._apply(changes[:first], ends[:1])
                    changes, ends = changes[first:], [(n - first, k, at) for n, k, at in ends[1:]]
                self._apply(changes, ends)
        except BaseException:
            journal.changes.clear()
            raise
        if self._reader:
            self._reader.review()

    def _apply(self, changes: Sequence["Change"], ends: Sequence["End"]) -> None:
        if not ends or self._reader is None:
            return
        self._spellings.check(changes)
        try:
            self._target.apply(changes, self.journal)
        except SketchError as fault:
            bad, error = self._first_bad(changes, fault)
            whole = [end for end in ends if end[0] <= bad]
            self._apply(changes[: whole[-1][0]] if whole else [], whole)
            raise error from None
        reached = {key: offset for _, key, offset in ends}
        records = {key: self._reader.record(offset) for key, offset in reached.items()}
        self._sketch._offsets = {**self._sketch._offsets, **records}
        self.applied += self._early + len(changes)
        self._release()

    def _first_bad(self, changes: Sequence["Change"], error: SketchError) -> tuple[int, Any]:
        """A change that fails where those before it do not, and its error with its place."""
        errors: dict[int, SketchError] = {}

        def fails(last: int) -> bool:
            try:
                self._target.apply(changes[: last + 1], self.journal, trial=True)
            except SketchError as found:
                errors[last] = found
            return last in errors

        bad = bisect.bisect_left(range(len(changes)), True, key=fails)
        if bad == len(changes):  # the fault is not in the changes
            raise error
        _, _, locate, number = changes[bad]
        errors[bad].place = locate(number)
        return bad, errors[bad]

    def _go_in_early(self) -> None:
        if self.is_whole:
            self._sketch._lock.acquire()
            self._before = self._sketch
            self._before = self._sketch.copy()
        changes = self.journal.changes.copy()
        self.journal.changes.clear()
        self._spellings.check(changes)
        try:
            self._target.apply(changes, self.journal)
        except SketchError as error:
            raise self._first_bad(changes, error)[1] from None
        self._early += len(changes)

    def _take_back(self) -> None:
        if not self.is_whole:
            self._target.restore(self._before)
            self._release()

    def _release(self) -> None:
        if not self.is_whole:
            self._before, self._early = None, 0
            self._sketch._lock.release()
