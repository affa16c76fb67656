"""The state of a `RowSketch`, and every way in which it changes."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from xxhash import xxh3_64_intdigest

from streamsketch.data.arrays import whole_number
from streamsketch.data.names import column_names
from streamsketch.data.opening import open_rows
from streamsketch.data.options import ReadOptions
from streamsketch.data.source import Source
from streamsketch.data.tables import Frame, records_as_columns
from streamsketch.errors import SketchTypeError, SketchValueError, warn
from streamsketch.sketches.fileformat import Contents
from streamsketch.sketches.offsets import Offsets, joined
from streamsketch.sketches.rows import buffering, corrections, fileformat, merging, removal, viewing
from streamsketch.sketches.rows.filters import matching
from streamsketch.sketches.rows.focus import withdrawal
from streamsketch.sketches.rows.focus.ledger import Ledger
from streamsketch.sketches.rows.intake import Intake
from streamsketch.sketches.rows.settings import Settings
from streamsketch.sketches.rows.staging import Change, insertion
from streamsketch.sketches.rows.store import Store
from streamsketch.sketches.table import Table, Undo
from streamsketch.values.types import TEXT_TYPES, TIME_TYPES

if TYPE_CHECKING:
    from streamsketch.changes.batch import Batch, Outcome, Wants

_SPARSE = 10  # a sample with fewer than one in so many of its `size` rows draws a warning


class State(NamedTuple):
    store: Store
    options: ReadOptions = ReadOptions()
    total: int = 0  # see `Intake.total`
    offsets: Offsets = MappingProxyType({})


class RowTable(Table):
    """A store, with what its sources have shown and the single rows that wait to go into it."""

    def __init__(self, state: State) -> None:
        super().__init__("RowSketch")
        self.settings, self._state = state.store.settings, state
        self._waiting: list[dict[str, Any]] = []
        self._strangers = removal.Strangers(self.settings.size)
        self._is_consuming = self._has_warned_of_focus = False

    # Reading.

    @property
    def store(self) -> Store:
        """The store as it stands, without the rows that wait. It is only to be read."""
        return self._state.store

    @property
    def options(self) -> ReadOptions:
        return self._state.options

    @property
    def offsets(self) -> Offsets:
        return self._state.offsets

    @property
    def nbytes(self) -> int:
        with self.reading() as store:
            return store.nbytes + self._strangers.nbytes

    @contextlib.contextmanager
    def reading(self) -> Iterator[Store]:
        """The store with every row so far, tidy and held still. It is only to be read."""
        with self.lock:
            self.flush()
            yield self._tidied()

    def as_call(self) -> str:
        """Its settings and its focus as text, by which a checkpoint also knows its build."""
        given = {name: value for name, value in asdict(self.settings).items() if value}
        given |= {"ids": given["ids"][0]} if len(given.get("ids", ())) == 1 else {}
        shown = [f"{name}={value!r}" for name, value in given.items()]
        if ledger := self.store.ledger:
            shown.append(f"focus=<{'; '.join(ledger.described())}>")
        return f"RowSketch({', '.join(shown)})"

    def intake(self) -> Intake:
        return Intake(self.store, self.options, self._state.total)

    def warn_if_sparse(self, before: int, after: int) -> None:
        if self.store.lanes and _SPARSE * after < self.settings.size <= _SPARSE * before:
            warn(
                f"deletions have left the sketch under a tenth full, with {after:,} rows of "
                f"{self.settings.size:,}; the rows that it let go do not come back, so build "
                "it anew"
            )

    def review(self) -> None:
        """Say, once, that rows have come in a way that spoils the focus."""
        if self.store.ledger and self.store.ledger.is_spoiled and not self._has_warned_of_focus:
            self._has_warned_of_focus = True
            withdrawal.warn_of_spoiling()

    # Writing.

    def commit(self, change: Change, offsets: Offsets | None = None) -> "Outcome":
        from streamsketch.changes.batch import Outcome

        self.write(change, offsets)
        return Outcome(strangers=change.strangers)

    def write(self, change: Change, offsets: Offsets | None = None) -> None:
        """Commit, for a caller that holds the lock and needs no outcome."""
        store, options, total, reached = self._state
        total = change.intake.total if change.intake else total
        reached = reached if offsets is None else offsets
        state = State(change.store or store, change.options or options, total, reached)
        self._write(lambda store: change.write(store, self._strangers), state, change.flushes)

    def _write(
        self, write: Callable[[Store], None], state: State | None = None, flushes: bool = False
    ) -> None:
        """Take `state`, with a draft of its store that `write` has changed."""
        undo: Undo = []
        before, (store, *rest) = self._state, state or self._state
        draft = store.draft(undo if store is before.store else None)
        try:
            write(draft)
            draft.undo = None
            after = State(draft, *rest)  # type: ignore[arg-type]
            self._state, self._waiting = after, [] if flushes else self._waiting
        except BaseException:
            self._abandoned = undo
            self._recover()
            raise

    def _tidied(self) -> Store:
        if not self.store.is_tidy:
            self._write(Store.tidy)
        return self.store

    def _settled(self) -> Store:
        """The store, for a change that finds rows in it."""
        if self.store.is_cheap_to_settle:
            self._write(Store.settle)
        return self.store

    def trim(self) -> None:
        """Give back the room that a large source has taken."""
        if len(self.store.held.keys) > self.settings.size:
            self._write(Store.trim)

    @contextlib.contextmanager
    def _consuming(self) -> Iterator[None]:
        """A generator that called the sketch would move the rows under the call that reads it."""
        try:
            self._is_consuming = True
            yield
        finally:
            self._is_consuming = False

    # Rows come.

    def insert(self, source: Any) -> None:
        with self.lock:
            row = source[0] if type(source) is list and len(source) == 1 else source
            if buffering.is_plain(row, self.settings, self._state.store.types):
                self._waiting.append(row.copy())
                if len(self._waiting) >= buffering.MOST_WAITING:
                    self.flush()
                return
            self.flush()
            self._insert(open_rows(source, self.options, self.settings.ids))

    def flush(self) -> None:
        with self.lock:
            self._recover()
            if self._is_consuming:
                raise SketchValueError("a source cannot use the sketch that is reading it")
            if self._waiting:
                self._insert(Frame(records_as_columns(self._waiting), of_records=True), True)

    def _insert(self, source: Source, flushes: bool = False) -> None:
        with self._consuming(), source:
            change = insertion(self.store, source, self.options, self._state.total)
        change.flushes = flushes
        self.write(change)
        del change  # so that a roomy copy is freed as it is trimmed
        self.trim()
        self.review()

    def order_columns(self, names: list[str]) -> None:
        """Give a table that has no columns yet its first ones."""
        types = {name: None for name in names if name not in self.settings.ids}
        self._write(lambda store: store.set_columns(names, types))

    def start_shard(self, index: int) -> None:
        """Equal rows in different shards get draws of their own."""
        if not self.settings.ids:
            self._state = self._state._replace(total=xxh3_64_intdigest(b"", index))

    # Rows go and change.

    def delete(self, ids: Any) -> None:
        with self._finding("delete") as store:
            if store.ledger:
                named = removal.opened_if_rows(store, ids, self.options)
                old_rows = withdrawal.old_rows(self.intake(), store.ledger, named)
                gone, ledger = withdrawal.without(store, old_rows)
                change = Change(withdrawn=(gone, ledger))
            else:
                gone = removal.held_keys(store, ids, self.options, self._strangers)
                change = Change(gone=gone)
            self.warn_if_sparse(store.count, store.count - len(gone))
            self.write(change)

    def drop(self, filters: Any) -> None:
        with self.reading() as store:
            if store.ledger:
                raise withdrawal.refusal("drop rows by a condition", "delete those rows")
            kept = ~matching(store, filters)
            self.warn_if_sparse(store.count, int(kept.sum()))
            self.write(Change(kept=kept))

    def correct(self, read: Callable[[Store], Iterable[corrections.Corrections]]) -> None:
        """Add to cells the updates that `read` finds for the store."""
        with self.lock:
            self.write(self._corrected(read))

    def _corrected(self, read: Callable[[Store], Iterable[corrections.Corrections]]) -> Change:
        if self.store.ledger:
            raise withdrawal.refusal("correct a cell", "delete the old row and insert the new one")
        with self._finding("correct") as store:
            return Change(corrections=corrections.located(store, read(store), self._strangers))

    @contextlib.contextmanager
    def _finding(self, verb: str) -> Iterator[Store]:
        """The store, for a change that finds rows by their ids."""
        if not self.settings.ids:
            by_condition = ", or remove rows by a condition with {drop}"
            raise SketchValueError(
                f"the sketch has no ids, so it cannot {verb} a row",
                advice=f"make it with {{ids}}{'' if self.store.ledger else by_condition}",
            )
        with self.lock:
            self.flush()
            store = self._settled()
            with self._consuming():
                yield store

    def unfocus(self) -> None:
        with self.reading():
            self._write(Store.unfocus)

    # Change streams: the rest of `changes.Target`.

    @property
    def wants(self) -> "Wants":
        from streamsketch.sketches.rows.streamed import wants

        return wants(self.store, self.options, self.store.types)

    def stage(self, batch: "Batch") -> Change:
        from streamsketch.sketches.rows.streamed import Staging

        if batch.are_updates and batch.changes:
            rows, cols, deltas = batch.updates()
            return self._corrected(lambda _: [corrections.Corrections(rows, cols, deltas)])
        self.flush()
        fresh = self.empty().store if batch.truncates else None
        store = fresh or (self._settled() if self.store.ledger else self.store)
        staging = Staging(store, self.store, self.options, self._state.total)
        if store.ledger:
            change = staging.of_focus(batch)
        else:
            change = staging.by_id(batch, self._strangers, lambda: fresh or self._tidied())
        change.store = fresh
        return change

    def restore(self, snapshot: Self) -> None:
        self._state = snapshot.state

    @property
    def state(self) -> State:
        return self._state

    def ids_pass(self, test: Callable[[Any], bool]) -> bool:
        with self.lock:
            self.flush()
            return self.store.id_texts.all_pass(test)

    def ids_held(self, column: str) -> list[Any]:
        with self.reading() as store:
            if column not in store.header:
                return []
            (ids,) = viewing.columns_of(store, [column], viewing.in_order(store)).values()
        return ids.unique().to_pylist()

    # Other tables.

    def snapshot(self) -> Self:
        with self.reading() as store:
            table = type(self)(self._state._replace(store=store.copy()))
            table.position = self.position
            return table

    def empty(self) -> Self:
        """It keeps the columns and their types, so that its shards read their rows alike."""
        store = Store(self.settings, self.store.ledger and self.store.ledger.empty())
        store.set_columns(self.store.header, self.store.types)
        return type(self)(State(store, self.options))

    def merge(self, other: Table, sign: int = 1, grows: bool = False) -> None:
        if sign < 0:
            raise SketchTypeError(
                "a RowSketch cannot be subtracted, since it is not linear",
                advice="delete the rows by their ids, or remove them with {drop}",
            )
        if not isinstance(other, RowTable):
            raise SketchTypeError(f"a RowSketch merges with another, not {other.kind}")
        with self.holding_with(other), other.reading() as theirs:
            types = merging.joined_types(self.store, theirs)
            if theirs.ids:
                merging.check_disjoint(self._tidied(), theirs)

            def add(store: Store) -> None:
                store.set_columns(list(dict.fromkeys([*store.header, *theirs.header])), types)
                store.absorb(theirs)
                store.tidy()

            # What a large merge would have to note for its undoing takes more room than a copy.
            is_large = other is self or 4 * theirs.count > self.settings.size
            state = State(
                self.store.copy() if is_large else self.store,
                self.options.joined(other.options),
                (self._state.total + other.state.total) % 2**64,
                joined(self.offsets, other.offsets),
            )
            self._write(add, state)

    def equals(self, other: "RowTable") -> bool:
        with self.holding_with(other):
            (mine, my_arrays), (theirs, their_arrays) = self.contents(), other.contents()
        same = all(mine.get(k) == theirs.get(k) for k in ("options", "columns", "sizes", "focus"))
        pairs = zip(my_arrays, their_arrays, strict=False)
        return same and all(a.tobytes() == b.tobytes() for a, b in pairs)

    # Files.

    def contents(self) -> tuple[dict[str, Any], list[Any]]:
        with self.reading() as store:
            sizes, arrays = fileformat.contents(store)
            return {
                "options": asdict(self.settings),
                "columns": [[name, store.types.get(name, "id")] for name in store.header],
                "reading": self.options.to_record(),
                "total": self._state.total,
                "sizes": sizes,
                **({"focus": store.ledger.to_record()} if store.ledger else {}),
            }, arrays

    @classmethod
    def described(cls, description: dict[str, Any]) -> Self:
        ledger = Ledger.from_record(description["focus"]) if "focus" in description else None
        store = Store(Settings.checked(**description["options"]), ledger)
        names = [name for name, _ in description["columns"]]
        types = {name: type_ for name, type_ in description["columns"] if name not in store.ids}
        if not {*types.values()} <= {None, "number", *TEXT_TYPES, *TIME_TYPES}:
            raise ValueError("a column's type is unknown")
        store.set_columns(column_names(names) if names else (), types)
        total = whole_number(description["total"], "total", 0, 2**64 - 1)
        return cls(State(store, ReadOptions(**description["reading"]), total))

    def saved_bytes(self, description: dict[str, Any]) -> int:
        return fileformat.nbytes(fileformat.layout(self.store, description["sizes"]))

    def unpack(self, contents: Contents, offsets: Offsets) -> None:
        fileformat.unpack(self.store, contents.description["sizes"], contents)
        self._state = self._state._replace(offsets=offsets)
