"""Whether a stream gives the old values of its rows, for the sketches that subtract them."""

from typing import Any

from streamsketch.changes.batch import Broken, Row
from streamsketch.changes.journal import Journal
from streamsketch.errors import warn


class OldValues:
    """The check of one run of `apply`. `otherwise` is advice for a table that cannot give them."""

    def __init__(self, otherwise: str) -> None:
        self._advice = f"set the table to REPLICA IDENTITY FULL, or {otherwise}"
        self._has_warned = False

    def check(
        self, olds: list[Row], columns: list[str], ids: tuple[str, ...], journal: Journal
    ) -> None:
        """Postgres by default gives only the key, and Debezium fills the rest with blanks.

        So an old row with nothing in the sketch's `columns` is believed only if others have more.
        """
        if not olds:
            return
        used = [name for name in columns if name not in ids] or columns
        least = 1 if ids or len(used) == 1 == len(olds[0]) else 2  # since one may be the key

        def filled(row: Row) -> set[str]:
            return {n for n, v in row.items() if not _is_blank(v, journal.defaults.get(n))}

        def given(row: Row) -> set[str]:
            """Beside a value, a zero is one too, unless the stream makes zeros up."""
            names = filled(row)
            if journal.pads or names.isdisjoint(used):
                return names
            return {name for name, value in row.items() if value is not None}

        def shows_values(row: Row) -> bool:
            return len(names := given(row)) >= least and not names.isdisjoint(used)

        is_proven = journal.has_old_values or any(map(shows_values, olds))
        first, last = used[0], used[-1]
        suspects = [r for r in olds if not (is_proven and r.get(first) and r.get(last))]
        for row in suspects:
            others = given(row).difference(ids)
            has_ids = ids and all(row.get(name) is not None for name in ids)
            if not row or not (is_proven or (has_ids and others)):
                raise Broken("has no old values, which this sketch needs", advice=self._advice)
            if not self._has_warned and (not is_proven or len(others) <= (not ids)):
                cause = "an old row has little but its key, and is taken to have had no values"
                warn(cause, advice=f"if it had, {self._advice}")
                self._has_warned = True
        journal.has_old_values = is_proven


def _is_blank(value: Any, default: Any) -> bool:
    """Whether Debezium might write this for a column that may not be null."""
    is_epoch = not isinstance(value, int | float) and str(value).startswith("1970-01-01")
    return not value or value == default or is_epoch
