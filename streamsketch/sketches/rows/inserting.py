"""`RowSketch.insert`: how rows get into a store, so that a call that fails changes nothing."""

import contextlib
import threading
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from streamsketch.data.opening import open_rows
from streamsketch.data.options import ReadOptions
from streamsketch.data.source import Source
from streamsketch.data.tables import Frame, InMemory, records_as_columns
from streamsketch.errors import SketchValueError
from streamsketch.sketches.rows import buffering
from streamsketch.sketches.rows import limits as pilot
from streamsketch.sketches.rows.focus import withdrawal
from streamsketch.sketches.rows.intake import Intake
from streamsketch.sketches.rows.settings import Settings
from streamsketch.sketches.rows.store import Store
from streamsketch.values.types import TIME_TYPES


class Inserting:
    """The part of a `RowSketch` that takes rows in.

    A single dict waits in a buffer. A small source is read whole before the store is touched. Any
    other goes into a copy of the store, which takes its place at the end.
    """

    _settings: Settings
    _lock: threading.RLock
    _store: Store
    _options: ReadOptions
    _total: int  # see `Intake.total`
    _waiting: list[dict[str, Any]]
    _is_consuming: bool
    _has_warned_of_focus: bool

    @contextlib.contextmanager
    def _reading(self) -> Iterator[Store]:
        with self._lock:
            self._flush()
            self._store.tidy()
            yield self._store

    def insert(self, source: Any) -> None:
        """Add rows: all of them, or on an error none.

        With ids, a row replaces the one that has its id; with a focus, delete that one first. A
        column that the sketch has not seen is missing in earlier rows, and one that the source
        lacks is missing in these.

        Args:
            source: a frame, an array, a path or any other source, or one row as a dict.

        Raises:
            SketchError: if an id is missing, a column changes its kind, or a file cannot be read.
        """
        with self._lock:
            row = source[0] if type(source) is list and len(source) == 1 else source
            if buffering.is_plain(row, self._settings, self._store.types):
                self._waiting.append(row.copy())
                if len(self._waiting) >= buffering.MOST_WAITING:
                    self._flush()
                return
            self._flush()
            self._insert(open_rows(source, self._options, self._settings.ids))
            self._review()

    def _flush(self) -> None:
        with self._lock:
            if self._is_consuming:
                raise SketchValueError("a source cannot use the sketch that is reading it")
            if waiting := self._waiting:
                self._insert(Frame(records_as_columns(waiting), of_records=True))
                self._waiting = []
                self._review()

    @contextlib.contextmanager
    def _consuming(self) -> Iterator[None]:
        """A generator that called the sketch would move the rows under the call that reads it."""
        self._is_consuming = True
        try:
            yield
        finally:
            self._is_consuming = False

    def _insert(self, source: Source) -> None:
        with self._consuming(), source:
            if (
                source.in_memory
                and source.count is not None
                and source.count <= self._settings.size // 2
            ):
                store, intake = self._store, self._intake()
                for arrivals in list(intake.read(source)):  # after which nothing can fail
                    store.set_columns(intake.header, intake.types)
                    store.put(arrivals)
            else:
                store, intake = self._copy_with(source, guesses=isinstance(source, InMemory))
        self._store = store
        self._adopt(intake, source)
        store.trim()

    def _copy_with(self, source: Any, guesses: bool) -> tuple[Store, Intake]:
        store, intake, guessed = self._store.copy(roomy=True), self._intake(), None
        for arrivals in intake.read(source):
            store.set_columns(intake.header, intake.types)
            if guesses and (guessed := pilot.guess(store, intake.named(source))):
                store.lower_limits(guessed)
            store.put(arrivals, roomy=True)
            guesses = False
        if guessed and not pilot.has_held(store, guessed):
            del store
            return self._copy_with(source, guesses=False)
        return store, intake

    def _review(self) -> None:
        """Say, once, that rows have come in a way that spoils the focus."""
        if self._store.ledger and self._store.ledger.is_spoiled and not self._has_warned_of_focus:
            self._has_warned_of_focus = True
            withdrawal.warn_of_spoiling()

    def _intake(self) -> Intake:
        return Intake(self._store, self._options, self._total)

    def _adopt(self, intake: Intake, source: Source) -> None:
        """Remember what the reading of a source has shown."""
        self._store.set_columns(intake.header, intake.types)
        self._total = intake.total
        if source.in_files:
            asked = {*map(source.resolve, source.options.numeric)}
            times = [name for name, type_ in intake.types.items() if type_ in TIME_TYPES]
            numeric = tuple(n for n in times if source.has(n) and source.resolve(n) in asked)
            given = replace(source.options, categorical=(), numeric=numeric)
            self._options = given.over(self._options)
