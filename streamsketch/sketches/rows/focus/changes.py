"""How a focused `RowSketch` takes changes: each old row is withdrawn, and each new one inserted."""

from dataclasses import replace
from typing import Any

from streamsketch.changes.batch import Batch, Offsets, Outcome, Wants
from streamsketch.changes.net import net_of
from streamsketch.data.tables import Frame
from streamsketch.sketches.rows.changes import RowTarget
from streamsketch.sketches.rows.focus import withdrawal
from streamsketch.sketches.rows.intake import Intake
from streamsketch.sketches.rows.sketch import RowSketch
from streamsketch.values.keys import in_one_spelling


class FocusTarget(RowTarget):
    def __init__(self, sketch: RowSketch) -> None:
        super().__init__(sketch)
        assert sketch._store.ledger
        self._columns = sketch._store.ledger.columns

    @property
    def wants(self) -> Wants:
        subtracts = tuple(self._columns) if self._ids else None
        return replace(super().wants, subtracts=subtracts, instead=withdrawal.GIVE_UP)

    def stage(self, batch: Batch) -> Any:
        sketch = self._sketch
        sketch._flush()
        store = sketch._empty()._store if batch.truncates else sketch._store
        net = net_of(batch, self._ids, in_one_spelling)
        intake = Intake(store, sketch._options, sketch._total)
        arrivals = self._arrivals(intake, [*filter(None, net.rows.values())], batch)
        store.settle_if_cheap()
        old_rows = self._arrivals(Intake(store, sketch._options, 0), net.old_rows, batch)
        withdrawn = withdrawal.without(store, old_rows)
        gone = self._keys([key for key, row in net.rows.items() if row is None])
        return store, intake, arrivals, withdrawn, gone

    def commit(self, staged: Any, offsets: Offsets) -> Outcome:
        sketch, (store, intake, arrivals, withdrawn, gone) = self._sketch, staged
        sketch._store = store
        sketch._adopt(intake, Frame({}))
        store.remove(*withdrawn)
        if len(gone):  # any that are left were inserted over a row, and then deleted
            store.remove(gone[store.find(gone) >= 0])
        for each in arrivals:
            store.put(each)
        sketch._offsets = offsets
        return Outcome()

    def review(self) -> None:
        self._sketch._review()
