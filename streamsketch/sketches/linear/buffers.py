"""Updates that have been checked, and wait to be added many at a time."""

from typing import Any

import numpy as np

from streamsketch.data.schema import Schema
from streamsketch.data.triples import PLAIN_COLUMNS, PLAIN_DELTAS
from streamsketch.kernels.packing import RECORD, Plain, Taker, taker
from streamsketch.sketches.linear.staging import Change, Keying
from streamsketch.sketches.linear.sums import Entries, Sums

BUFFERED = 8192


class Singles:
    """Those of `update`. A taker appends to them without a lock."""

    def __init__(self) -> None:
        self._records: list[bytes] = []
        self._slots: dict[str, int] = {}  # by these a record names its column, whatever widens

    @property
    def is_full(self) -> bool:
        return len(self._records) >= BUFFERED

    def _slot(self, name: str) -> int:
        return self._slots.setdefault(name, len(self._slots))

    def append(self, key: int, column: str, delta: float) -> None:
        self._records.append(RECORD.pack(key, self._slot(column), delta))

    def taker(self, sums: Sums, keying: Keying) -> Taker:
        checker = sums.checker
        slots = {column: self._slot(sums.columns[j]) for column, j in checker.indices.items()}
        plain = Plain(PLAIN_COLUMNS, PLAIN_DELTAS, checker.smallest, checker.largest)
        return taker(plain, *keying, slots, self._records, BUFFERED)

    def staged(self, schema: Schema, sums: Sums) -> Change | None:
        """Other threads may append meanwhile, so it takes and removes only what is there now."""
        if not (records := self._records[:]):
            return None
        keys, columns, deltas = np.frombuffer(b"".join(records), np.int64).reshape(-1, 3).T.copy()
        if tuple(self._slots) != sums.columns:
            columns = np.array([sums.checker.indices[name] for name in self._slots])[columns]
        entries = Entries(keys.view(np.uint64), columns, deltas.view(np.float64))
        return Change(schema, [entries], receipt=(self._records, slice(len(records)), []))


class Backlog:
    """Those of one call of `extend`. `drain` fills the `arrays`, and keeps the `count` right."""

    def __init__(self) -> None:
        self.arrays: list[Any] = [np.empty(BUFFERED, kind) for kind in ("u8", "i8", "f8")]
        self.count = np.zeros(1, np.int64)
        self._tally = [0, 0]  # the updates that have been applied: of those here, and in all

    @property
    def applied(self) -> int:
        return self._tally[1]

    def staged(self, schema: Schema, sums: Sums) -> Change | None:
        (start, applied), stop = self._tally, int(self.count[0])
        if start == stop:
            return None
        entries = Entries(*(array[start:stop] for array in self.arrays))
        receipt = self._tally, slice(2), [stop, applied + stop - start]
        return Change(schema, [entries], receipt=receipt)

    def counting_one(self) -> tuple[list[Any], slice, list[Any]]:
        """The receipt for an update that could not wait here."""
        return self._tally, slice(1, 2), [self.applied + 1]

    def start_over(self) -> bool:
        """Empty the arrays, all of whose updates have been applied. Say whether they were full."""
        was_full, self._tally[0], self.count[0] = self._tally[0] == BUFFERED, 0, 0
        return was_full
