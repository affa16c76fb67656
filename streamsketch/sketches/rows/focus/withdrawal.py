"""Taking rows out of a focused sketch, by their old values."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from streamsketch.data.names import listed
from streamsketch.data.source import Source
from streamsketch.errors import SketchValueError, warn
from streamsketch.kernels.types import Flags, Ints, Words
from streamsketch.sketches.rows.arrivals import Arrivals
from streamsketch.sketches.rows.focus.ledger import Ledger
from streamsketch.sketches.rows.intake import Intake
from streamsketch.sketches.rows.store import Store
from streamsketch.sketches.rows.thinning import draws
from streamsketch.sketches.rows.viewing import columns_of

GIVE_UP = "give the focus up with {unfocus}"


def warn_of_spoiling() -> None:
    warn(
        "a row was replaced without its old values, so the sums of the focus are wrong, and fits "
        "now come from the sample alone and are not exact",
        advice=f"build the sketch anew and delete old rows before inserting new ones, or {GIVE_UP}",
    )


def refusal(what: str, instead: str) -> SketchValueError:
    cause = f"a focused sketch cannot {what}, since its sums need the old values of every row"
    return SketchValueError(cause, advice=f"{instead}, or {GIVE_UP}")


def old_rows(intake: Intake, ledger: Ledger, named: Any) -> Iterator[Arrivals]:
    """Read what `removal.opened_if_rows` returned, and refuse it if it has only ids."""
    instead = "give the whole rows as they were"
    if not isinstance(named, Source):
        if isinstance(named, list | tuple | set) and not named:
            return
        raise refusal("delete by id alone", instead)
    with named:
        if named.columns and (absent := [name for name in ledger.columns if not named.has(name)]):
            raise refusal(f"delete rows that lack {listed(absent)}", instead)
        yield from intake.read(named, are_old=True) if named.columns else ()


def without(store: Store, given: Iterable[Arrivals]) -> tuple[Words, Ledger]:
    """The keys of those of these rows that are held, and the store's ledger less all of them.

    Nothing is changed. Rows that the sample can tell to be wrong are refused.
    """
    assert store.ledger
    ledger, found = store.ledger.copy(), np.zeros(store.count, bool)
    for rows in given:
        places, hashes = store.find(rows.keys), store.hashes(rows.keys)
        distances = ledger.add(store.cells(rows), -1)
        is_sure = store.is_sure_to_hold(rows.keys)
        if store.lanes:
            is_sure |= store.lanes.bands.flags(distances, draws(hashes))
        if (is_sure & (places < 0)).any():
            cause = "was never inserted, has been deleted already, or had other values"
            raise _unsound(f"a row to delete {cause}")
        _check_values(store, rows, places)
        held = places[places >= 0]
        if found[held].any() or _has_repeats(rows.keys):
            raise _unsound("a row to delete is given twice")
        found[held] = True
    if not ledger.is_spoiled and any((counts < 0).any() for counts in ledger.counts):
        raise _unsound("more rows are to be deleted than were inserted")
    return store.keys[found], ledger


def _has_repeats(keys: Words) -> bool:
    keys = keys if (keys[1:] > keys[:-1]).all() else np.sort(keys)
    return bool((keys[1:] == keys[:-1]).any())


def _check_values(store: Store, rows: Arrivals, places: Ints) -> None:
    assert store.ledger
    given_rows = np.flatnonzero(places >= 0)
    held = places[given_rows]
    for name in (n for n in store.types if n in store.ledger.columns or n == store.weights):
        given, own = rows.column(name)[given_rows], store.held.values[held, store.places[name]]
        differs: Flags = (given != own) & ~(np.isnan(given) & np.isnan(own))
        if differs.any():
            (store := store.draft()).tidy_texts()
            row = columns_of(store, [*store.ids, name], held[differs][:1])
            *ids, value = (repr(cells[0].as_py()) for cells in row.values())
            cause = f"the row with the id {', '.join(ids)} has {value}, and not the old value given"
            raise _unsound(cause, name)


def _unsound(cause: str, column: str | None = None) -> SketchValueError:
    advice = f"a focus needs each row's old values exactly once, so mend the rows, or {GIVE_UP}"
    return SketchValueError(cause, column=column, advice=advice)
