"""Applying a stream of changes to a sketch, in whole transactions and each of them once."""

import bisect
import contextlib
import gc
import time
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from streamsketch.changes.batch import Batch, Change, Partial, Target
from streamsketch.changes.journal import End, Journal, Reader, after_truncation
from streamsketch.changes.old_values import OldValues
from streamsketch.changes.spellings import Spellings
from streamsketch.changes.stream import Changes, Progress
from streamsketch.data.tally import Skipped
from streamsketch.errors import SketchError, SketchTypeError, warn

BATCH = 1 << 10  # the fewest changes to apply at once, unless they are slow to come
MOST_OPEN = 1 << 15  # changes of one transaction that may wait for its end
_WAIT_SECONDS = 0.5


def follow(target: Target, changes: Any) -> None:
    """Whatever is raised, the target stands at the end of a transaction, with its offsets."""
    if not isinstance(changes, Changes):
        kind = type(changes).__name__
        raise SketchTypeError(f"apply takes what ss.read_changes returns, not a {kind}")
    _Follower(target, changes).run()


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


class _Follower:
    def __init__(self, target: Target, changes: Changes) -> None:
        self._target, self._changes = target, changes
        with target.lock:
            wants = self._wants = target.wants
            is_in_doubt = not (wants.finds_rows or target.offsets) and any(
                target.ids_held(name) is None for name in wants.ids
            )
        held: Any = target.ids_held if wants.finds_rows else None
        self._spellings = Spellings(wants if held or is_in_doubt else replace(wants, ids=()), held)
        self._journal, self._old_values = Journal(), OldValues(wants.instead)
        self._reader: Reader | None = None
        self._applied, self._skipped, self._has_warned = 0, Skipped(), False
        self._last, self._commits = time.monotonic(), 0

    def run(self) -> None:
        journal, target = self._journal, self._target
        with contextlib.closing(self._steps()) as steps:
            try:
                for is_pause in steps:
                    is_due = is_pause or time.monotonic() - self._last > _WAIT_SECONDS
                    if is_due or max(len(journal.changes), len(journal.ends)) >= BATCH:
                        self._commit()
                    if len(journal.changes) - journal.whole >= MOST_OPEN:
                        self._take_long(steps)
            finally:
                self._commit()
        if reader := self._reader:
            with target.lock:
                target.review()
            if self._skipped:
                warn(str(self._skipped))
            tables = reader.tables
            if tables and tables.chosen is None and not reader.offsets:
                some = ".".join(filter(None, next(iter(tables))))
                asked = tables.asked
                warn(f"the stream has no change to {asked!r}, only to tables such as {some!r}")

    def _steps(self) -> Any:
        target, wants = self._target, self._wants
        with contextlib.closing(self._changes.messages(wants, self._journal)) as found:
            for messages in found:
                if self._reader is None:
                    self._reader, messages = self._changes.reader(
                        messages, self._journal, wants, target.offsets
                    )
                    if self._reader is None:
                        continue
                    unfinished, target.unfinished = target.unfinished, None
                    if unfinished and unfinished[0] == self._reader.name:
                        self._reader.resume(unfinished[1])
                with _without_collecting():
                    self._reader.read(messages) if messages.items else self._reader.pause()
                yield not messages.items
        if self._reader:
            unfinished = self._reader.finish()
            target.unfinished = unfinished and (self._reader.name, unfinished)
            yield True

    def _take_long(self, steps: Iterator[bool]) -> None:
        """A transaction too long to wait goes into a copy, which the sketch becomes at its end."""
        journal, target = self._journal, self._target
        with target.lock:
            draft, count = target.snapshot(), 0
            try:
                while not (journal.ends or journal.abandons_first):
                    if len(journal.changes) >= MOST_OPEN:
                        changes, journal.changes[:] = journal.changes.copy(), []
                        self._apply(draft, changes, [])
                        count += len(changes)
                    if next(steps, None) is None:
                        return
            finally:
                changes, ends = journal.changes.copy(), journal.ends
                if ends and not journal.abandons_first:
                    first = ends[0][0]
                    journal.changes.clear()
                    journal.ends = []
                    self._apply(draft, changes[:first], ends[:1])
                    target.restore(draft)
                    self._applied += count + first
                    journal.changes += changes[first:]
                    journal.ends = [(n - first, key, at) for n, key, at in ends[1:]]

    @_without_collecting()
    def _commit(self) -> None:
        """Apply the transactions that have ended. At a bad change, those before its own."""
        changes, ends = self._journal.take_whole()
        self._last = time.monotonic()
        try:
            if ends:
                with self._target.lock:
                    self._apply(self._target, changes, ends)
        except BaseException:
            self._journal.changes.clear()
            raise
        finally:
            self._changes.watch(Progress(self._applied, self._journal.repeats, self._commits))
        if self._reader:
            self._reader.review()

    def _apply(self, target: Target, changes: Sequence[Change], ends: Sequence[End]) -> None:
        assert self._reader
        self._spellings.check(changes)
        try:
            staged = target.stage(self._batch(changes))
        except SketchError as fault:
            bad, error = self._first_bad(target, changes, fault)
            if whole := [end for end in ends if end[0] <= bad]:
                self._apply(target, changes[: whole[-1][0]], whole)
            raise error from None
        reached = {key: offset for _, key, offset in ends}
        records = {key: self._reader.record(offset) for key, offset in reached.items()}
        self._commits += bool(changes) or {**target.offsets, **records} != target.offsets
        skipped, strangers = target.commit(staged, {**target.offsets, **records})
        self._applied += len(changes) * (target is self._target)
        self._skipped += skipped
        if strangers and not (self._journal.may_repeat or self._has_warned):
            self._has_warned = True
            warn(
                f"the stream changes {strangers:,} row{'s' * (strangers > 1)} that the sketch "
                "lacks; unless it overlaps the snapshot, earlier rows were never inserted"
            )

    def _batch(self, changes: Sequence[Change]) -> Batch:
        changes, truncates = after_truncation(changes)
        if (columns := self._wants.subtracts) is not None:
            olds = [old for old, _, _, _ in changes if old is not None]
            self._old_values.check(olds, [*columns], self._wants.ids, self._journal)
            changes = [
                (each[0], {**(each[0] or {}), **each[1]}, *each[2:])
                if type(each[1]) is Partial
                else each
                for each in changes
            ]
        return Batch(changes, self._journal.hints, truncates)

    def _first_bad(
        self, target: Target, changes: Sequence[Change], error: SketchError
    ) -> tuple[int, Any]:
        """A change that fails where those before it do not, and its error with its place."""
        errors: dict[int, SketchError] = {}

        def fails(last: int) -> bool:
            try:
                target.stage(self._batch(changes[: last + 1]))
            except SketchError as found:
                errors[last] = found
            return last in errors

        bad = bisect.bisect_left(range(len(changes)), True, key=fails)
        if bad == len(changes):  # the fault is not in the changes
            raise error
        _, _, locate, number = changes[bad]
        errors[bad].place = locate(number)
        return bad, errors[bad]
