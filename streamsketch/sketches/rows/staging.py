"""A change to a store that has been checked and read, and can no longer fail."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from streamsketch.data.options import ReadOptions
from streamsketch.data.source import Source
from streamsketch.data.tables import InMemory
from streamsketch.kernels.types import Flags, Floats, Ints, Words
from streamsketch.sketches.rows import limits
from streamsketch.sketches.rows.arrivals import Arrivals
from streamsketch.sketches.rows.focus.ledger import Ledger
from streamsketch.sketches.rows.intake import Intake
from streamsketch.sketches.rows.removal import Strangers
from streamsketch.sketches.rows.store import Store
from streamsketch.values.types import TIME_TYPES


@dataclass
class Change:
    """Its parts are written in the order in which they stand.

    Attributes:
        store: one that nobody else has, to be changed and to take the place of the table's own.
        intake: the reading whose columns, types and total the table is to remember.
        options: likewise.
        withdrawn: the keys of held rows that leave a focus, and its ledger without them.
        gone: the keys of rows that leave, if they are held.
        kept: flags for the held rows that stay.
        corrections: the rows, columns and deltas of cells.
        roomy: as for `Store.put`.
        flushes: whether the arrivals are the rows that were waiting.
        strangers: for `changes.Outcome`.
    """

    store: Store | None = None
    intake: Intake | None = None
    options: ReadOptions | None = None
    withdrawn: tuple[Words, Ledger] | None = None
    gone: Words | None = None
    kept: Flags | None = None
    corrections: tuple[Ints, Ints, Floats] | None = None
    arrivals: Sequence[Arrivals] = ()
    roomy: bool = False
    flushes: bool = False
    strangers: int = 0

    def write(self, store: Store, strangers: Strangers) -> None:
        if self.intake:
            store.set_columns(self.intake.header, self.intake.types)
        if self.withdrawn:
            store.remove(*self.withdrawn)
        if self.gone is not None and len(self.gone):
            if store.is_cheap_to_settle and not store.ledger:
                store.settle()
            held = self.gone[store.find(self.gone) >= 0]
            strangers.note_removed(store, held)
            store.remove(held)
        if self.kept is not None:
            if store.ids:
                strangers.note_removed(store, store.keys[~self.kept])
            store.keep(self.kept)
        if self.corrections:
            store.correct(*self.corrections)
        for arrivals in self.arrivals:
            store.put(arrivals, self.roomy)


def insertion(store: Store, source: Source, options: ReadOptions, total: int) -> Change:
    """A small source is read whole. Any other goes into a copy of the store."""
    intake = Intake(store, options, total)
    if source.in_memory and source.count is not None and source.count <= store.size // 2:
        copy, arrivals = None, list(intake.read(source))
    else:
        copy, arrivals = _copy_with(store, source, intake, isinstance(source, InMemory)), []
        if copy is None:
            copy = _copy_with(store, source, intake := Intake(store, options, total), False)
    return Change(copy, intake, options_after(source, intake, options), arrivals=arrivals)


def _copy_with(store: Store, source: Source, intake: Intake, guesses: bool) -> Store | None:
    """It gives None if it `guesses` the lanes' limits, and guesses too low."""
    store, guessed = store.copy(roomy=True), None
    for arrivals in intake.read(source):
        store.set_columns(intake.header, intake.types)
        if guesses and (guessed := limits.guess(store, intake.named(source))):
            store.lower_limits(guessed)
        store.put(arrivals, roomy=True)
        guesses = False
    return None if guessed and not limits.has_held(store, guessed) else store


def options_after(source: Source, intake: Intake, options: ReadOptions) -> ReadOptions:
    """A table remembers how its files were read."""
    if not source.in_files:
        return options
    asked = {*map(source.resolve, source.options.numeric)}
    times = [name for name, type_ in intake.types.items() if type_ in TIME_TYPES]
    numeric = tuple(n for n in times if source.has(n) and source.resolve(n) in asked)
    return replace(source.options, categorical=(), numeric=numeric).over(options)
