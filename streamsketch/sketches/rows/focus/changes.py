"""How a focused `RowSketch` takes changes: each old row is withdrawn, and each new one inserted."""

from collections.abc import Sequence
from dataclasses import replace

from streamsketch.changes.journal import Change, Journal, Partial, Wants, after_truncation
from streamsketch.changes.old_values import OldValues
from streamsketch.data.tables import Frame
from streamsketch.sketches.rows.changes import RowTarget
from streamsketch.sketches.rows.focus import withdrawal
from streamsketch.sketches.rows.intake import Intake
from streamsketch.sketches.rows.sketch import RowSketch


class FocusTarget(RowTarget):
    def __init__(self, sketch: RowSketch) -> None:
        super().__init__(sketch)
        assert sketch._store.ledger
        self._columns = sketch._store.ledger.columns
        self._old_values = OldValues(withdrawal.GIVE_UP)

    @property
    def wants(self) -> Wants:
        return replace(super().wants, takes_repeats=False)

    def apply(self, changes: Sequence[Change], journal: Journal, trial: bool = False) -> None:
        sketch = self._sketch
        sketch._flush()
        changes, is_truncated = after_truncation(changes)
        store = sketch._empty()._store if is_truncated else sketch._store
        olds = [old for old, _, _, _ in changes if old is not None]
        if self._ids:
            self._old_values.check(olds, self._columns, self._ids, journal)
        net = self._net([_with_whole_row(change) for change in changes])
        intake = Intake(store, sketch._options, sketch._total)
        arrivals = self._arrivals(intake, [*filter(None, net.rows.values())], journal)
        store.settle_if_cheap()
        old_rows = self._arrivals(Intake(store, sketch._options, 0), net.old_rows, journal)
        withdrawn = withdrawal.without(store, old_rows)
        gone = self._keys([key for key, row in net.rows.items() if row is None])
        if trial:
            return
        sketch._store = store
        sketch._adopt(intake, Frame({}))
        store.remove(*withdrawn)
        if len(gone):  # any that are left were inserted over a row, and then deleted
            store.remove(gone[store.find(gone) >= 0])
        for each in arrivals:
            store.put(each)

    def review(self) -> None:
        self._sketch._review()


def _with_whole_row(change: Change) -> Change:
    old, new, locate, number = change
    return (old, {**(old or {}), **new}, locate, number) if type(new) is Partial else change
