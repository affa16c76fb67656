"""Applying a stream of changes to a sketch, in whole transactions and each of them once."""

import bisect
import gc
import itertools
import logging
import operator
import time
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from streamsketch.changes import shapes
from streamsketch.changes.batch import Batch, Broken, Change, Partial, Target
from streamsketch.changes.cursor import Cursor
from streamsketch.changes.decoders.base import Decoder
from streamsketch.changes.journal import End, Journal, Spool, parts_of, spill
from streamsketch.changes.moves import Moves
from streamsketch.changes.old_values import OldValues
from streamsketch.changes.spellings import Spellings
from streamsketch.changes.stream import Changes, Progress
from streamsketch.changes.transports import Messages
from streamsketch.changes.transports.iterables import by_partition, of_kcat
from streamsketch.changes.transports.parsing import Parser
from streamsketch.data.tally import Skipped
from streamsketch.errors import SketchError, SketchTypeError, warn

BATCH = 1 << 10  # the fewest changes to apply at once, unless they are slow to come
_WAIT_SECONDS = 0.5
_LINGERING_PAUSES = 6
_MOST_NAMED = 10  # bad changes that are logged one by one


def follow(target: Target, changes: Any) -> None:
    """Whatever is raised, the target stands at the end of a transaction, with its offsets."""
    if not isinstance(changes, Changes):
        kind = type(changes).__name__
        raise SketchTypeError(f"apply takes what ss.read_changes returns, not a {kind}")
    follower = Follower(target, changes.decoder, format=changes.format, watch=changes.watch)
    try:
        changes.pour(follower.take, follower.wants, follower.journal.hints)
        follower.finish()
    finally:
        follower.commit()
    follower.review()


class Follower:
    """Takes a transport's messages, has them decoded, and commits whole transactions.

    Args:
        decoder_for: makes the decoder, once the format is known.
        skips_bad: whether a bad change is counted and left out.
        watch: hears of each commit.
    """

    def __init__(
        self,
        target: Target,
        decoder_for: Callable[[Cursor], Decoder],
        skips_bad: bool = False,
        format: str | None = None,
        watch: Callable[[Progress], None] = lambda progress: None,
    ) -> None:
        self._target, self._decoder_for, self._skips_bad = target, decoder_for, skips_bad
        self._format, self._watch, self.bad = format, watch, 0
        with target.lock:
            wants = self.wants = target.wants
            is_in_doubt = not (wants.finds_rows or target.offsets) and any(
                target.ids_held(name) is None for name in wants.ids
            )
        held = target if wants.finds_rows else None
        is_watched = wants.finds_rows or is_in_doubt
        self._spellings = Spellings(wants if is_watched else replace(wants, ids=()), held)
        self.journal, self._old_values = Journal(), OldValues(wants.instead)
        self.decoder: Decoder | None = None
        self._inner: Parser | None = None  # of the values in kcat's envelopes
        self.applied, self._skipped, self._has_warned = 0, Skipped(), False
        self._was_collecting = False
        self._last, self._commits, self._pauses = time.monotonic(), 0, 0

    def take(self, messages: Messages) -> None:
        journal, is_pause = self.journal, not messages.items
        self._pauses = (self._pauses + 1) * is_pause
        # Rows make no cycles, but would set off collections that take a fifth of the time.
        self._was_collecting |= gc.isenabled()
        gc.disable()
        if not is_pause:
            self._read(messages)
        elif self.decoder:
            self.decoder.pause()
            if self._pauses == _LINGERING_PAUSES:
                for track in self.decoder.cursor.tracks.values():
                    track.linger()
        is_due = is_pause or time.monotonic() - self._last > _WAIT_SECONDS
        if is_due or max(len(journal.changes), len(journal.ends)) >= BATCH:
            self.commit()
        spill(journal.changes, journal.whole)

    def _read(self, messages: Messages, is_opened: bool = False) -> None:
        if self._inner and not is_opened:
            for run in by_partition(messages, of_kcat):
                self._read(self._inner.parsed(run), True)
        elif self.decoder:
            self.decoder.read(messages)
        else:
            items = iter(messages.items)
            for number, message in enumerate(items, messages.first):
                if message is not None:
                    self._recognise(message, messages, number)
                    offsets = messages.offsets[number - messages.first :]
                    rest = itertools.chain([message], items)
                    rest_of = messages._replace(items=rest, first=number, offsets=offsets)
                    self._read(rest_of, is_opened)
                    return

    def _recognise(self, message: Any, messages: Messages, number: int) -> None:
        if not self._inner and shapes.is_kcat(message):
            self._inner = Parser()
            return
        try:
            self.start(self._format or shapes.format_of(message))
        except SketchError as error:
            error.place = messages.locate(number)
            raise

    def start(self, format: str, is_strict: bool = False) -> Any:
        """Take the stream to be in this format, and return its decoder."""
        target = self._target
        cursor = Cursor(format, self.journal, self.wants, target.offsets)
        cursor.is_strict = is_strict
        self.decoder = self._decoder_for(cursor)
        unfinished, target.unfinished = target.unfinished, None
        if unfinished and unfinished[0] == format:
            self.decoder.resume(unfinished[1])
        return self.decoder

    def skips(self, error: SketchError) -> bool:
        """Whether to go on without the change that has caused an error."""
        if not self._skips_bad or isinstance(error, Broken):
            return False
        self.bad += 1
        if self.bad <= _MOST_NAMED:
            logging.getLogger("streamsketch").info(f"skipped: {error}")
        return True

    def is_settled(self) -> bool:
        """Take the input to pause. Return whether no message so far will be needed again."""
        if not self.decoder:
            return True
        self.decoder.pause()
        behind = any(track.is_behind for track in self.decoder.cursor.tracks.values())
        return not (behind or self.decoder.is_in_transaction)

    def set_offset(self, key: str, record: dict[str, Any]) -> None:
        with (target := self._target).lock:
            target.commit(target.stage(Batch([], {})), {**target.offsets, key: record})

    def finish(self) -> None:
        """The input has ended, at least for now. So a run that has not rejoined is no error."""
        if self.decoder:
            self.decoder.cursor.is_strict = False
            unfinished = self.decoder.finish()
            self._target.unfinished = unfinished and (self.decoder.name, unfinished)

    def review(self) -> None:
        """Give the warnings that concern the whole stream."""
        if self.decoder:
            with self._target.lock:
                self._target.review()
            skipped, self._skipped = self._skipped, Skipped()
            if skipped:
                warn(str(skipped))
            self.decoder.tables.review()

    def commit(self) -> None:
        """Apply the transactions that have ended. At a bad change, those before its own.

        It must follow the last `take`, whatever happens.
        """
        try:
            self._last = time.monotonic()
            if self.journal.ends:
                with self._target.lock:
                    self._apply_all(*self.journal.take_whole())
        finally:
            if self._was_collecting:
                gc.enable()
                self._was_collecting = False
            repeats = self.decoder.cursor.repeats if self.decoder else 0
            self._watch(Progress(self.applied, repeats, self._commits))
        if self.decoder:
            self.decoder.cursor.review()

    def _apply_all(self, changes: list[Any], ends: list[End]) -> None:
        while Spool in map(type, changes):
            k = bisect.bisect_right(
                ends, [*map(type, changes)].index(Spool), key=lambda end: end[0]
            )
            start, stop = ends[k - 1][0] if k else 0, ends[k][0]
            if k:
                self._apply(changes[:start], ends[:k])
            self._apply_long(changes[start:stop], ends[k])
            changes, ends = changes[stop:], [(n - stop, *rest) for n, *rest in ends[k + 1 :]]  # type: ignore[misc]
        if ends:
            self._apply(changes, ends)

    def _apply(self, changes: Sequence[Change], ends: Sequence[End]) -> None:
        target = self._target
        self._spellings.check(changes)
        while True:
            try:
                staged = target.stage(self._batch(changes))
                break
            except SketchError as fault:
                bad, error = self._first_bad(target, changes, fault)
            if not self.skips(error):
                if whole := [end for end in ends if end[0] <= bad]:
                    self._apply(changes[: whole[-1][0]], whole)
                raise error from None
            changes = [*changes[:bad], *changes[bad + 1 :]]
            ends = [(n - (n > bad), stream, state) for n, stream, state in ends]
        offsets = self._offsets_at(ends)
        self._commits += bool(changes) or offsets != target.offsets
        self._note(len(changes), *target.commit(staged, offsets))

    def _apply_long(self, changes: list[Any], end: End) -> None:
        """A transaction too long for memory goes into a copy, which the sketch then becomes."""
        draft, moves = self._target.snapshot(), self._moves()
        count, skipped, strangers = 0, Skipped(), 0
        for part in itertools.chain(filter(None, parts_of(changes)), [[]]):
            self._spellings.check(part)
            is_last = not part
            while True:
                try:
                    staged = draft.stage(self._batch(part, moves, is_last))
                    break
                except SketchError as fault:
                    bad, error = self._first_bad(draft, part, fault)
                if not self.skips(error):
                    raise error from None
                del part[bad]
            met = draft.commit(staged, self._offsets_at([end]) if is_last else draft.offsets)
            count, skipped, strangers = count + len(part), skipped + met[0], strangers + met[1]
        self._commits += 1
        self._target.restore(draft)
        self._note(count, skipped, strangers)

    def _offsets_at(self, ends: Sequence[End]) -> dict[str, Any]:
        reached = {stream: state for _, stream, state in ends}
        records = {stream.key: stream.record(state) for stream, state in reached.items()}
        return {**self._target.offsets, **records}

    def _note(self, count: int, skipped: Skipped, strangers: int) -> None:
        self.applied += count
        self._skipped += skipped
        if strangers and not (self.journal.may_repeat or self._has_warned):
            self._has_warned = True
            warn(
                f"the stream changes {strangers:,} row{'s' * (strangers > 1)} that the sketch "
                "lacks; unless it overlaps the snapshot, earlier rows were never inserted"
            )

    def _moves(self) -> Moves | None:
        is_needed = self.wants.finds_rows and not self.journal.is_table
        return Moves(self.wants.ids, self.journal) if is_needed else None

    def _batch(
        self, changes: Sequence[Change], moves: Moves | None = None, is_last: bool = True
    ) -> Batch:
        moves, truncates = moves or self._moves(), False
        if self.journal.has_truncated:
            found = [k for k, (old, new, _, _) in enumerate(changes) if new is None is old]
            changes, truncates = (changes[found[-1] + 1 :], True) if found else (changes, False)
        if (columns := self.wants.subtracts) is not None and not self.journal.has_true_old_rows:
            olds = [old for old, _, _, _ in changes if old is not None]
            self._old_values.check(olds, [*columns], self.wants.ids, self.journal)
            if Partial in map(type, map(operator.itemgetter(1), changes)):
                changes = [
                    (old, {**(old or {}), **new} if type(new) is Partial else new, locate, number)
                    for old, new, locate, number in changes
                ]
        if moves:
            changes = moves.untangled(changes, truncates, is_last)
        return Batch(changes, self.journal.hints, truncates, self.journal.are_updates)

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
