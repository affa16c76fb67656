"""What a regression sketch's own rows show: how they are keyed, and the traces of mistakes.

Only the rows that the sketch gives back can be seen, so in large data rare mistakes are not.
"""

from typing import Any, NamedTuple

import numpy as np

from streamsketch.data.names import listed
from streamsketch.data.schema import Schema
from streamsketch.errors import SketchError, SketchValueError, warn
from streamsketch.sketches.linear.buckets import Buckets
from streamsketch.sketches.linear.extraction.peeling import Peeled
from streamsketch.sketches.linear.sums import Rows, Sums
from streamsketch.sketches.linear.tiers import Tiers

_ROWS_TESTED = 1000
_SETTINGS = "buckets", "seed", "resolution", "expected_rows", "max_rows", "key_hash"


def keyed_by(schema: Schema, buckets: Sums) -> str | None:
    """Say "id" or "content", or None if neither the schema nor the rows tell."""
    if schema.ids or not isinstance(buckets, Buckets):
        return "id"
    peeled = None if buckets.is_empty else peel_if_possible(buckets)
    if peeled is None or not len(peeled.ids):
        return None
    sums, ids = peeled.rows, peeled.ids
    # Keys from content are spread evenly over 64 bits, and come with counts.
    counted = sums[sums[:, -1] != 0][:_ROWS_TESTED]
    if np.mean(np.abs(ids.view(np.int64)) > 2**48) <= 0.5 or not len(counted):
        return "id"
    # So do hashed ids: insert the rows anew without ids, and see whether any gets the key it had.
    plan = buckets.plan._replace(tiers=Tiers.plan(4096, 2 * _ROWS_TESTED, None), exact_rows=0)
    probe = Buckets(plan, buckets.columns, buckets.resolution)
    try:
        probe.add_rows(Rows(counted[:, :-1] / counted[:, -1:], None, sign=1), 1, [])
    except SketchValueError:  # only corrections, which need ids, take a row out of range
        return "id"
    if np.isin(probe.peel().ids, ids).any():
        return "content"
    # Other weights than 1 may not have divided out to the last bit.
    return "id" if (counted[:, -1] == 1).any() else "content" if schema.weights else None


def peel_if_possible(buckets: Buckets) -> Peeled | None:
    """An update may be what mends a sketch that cannot be read, so that is only a warning."""
    try:
        return buckets.peel()
    except SketchError as error:
        warn(error.cause, advice=error.advice)
        return None


class Damage(NamedTuple):
    """How many rows show each kind of mistake."""

    negative: int  # deleted, but never inserted
    stray: int  # values without a count
    repeated: int  # several under one id
    torn: dict[str, int]  # by category: rows, or sums of rows, without just one level each

    def warn(self, schema: Schema) -> None:
        if self.negative:
            warn(f"{_NEGATIVE}; the sketch cannot be solved until they are inserted")
        if self.stray:
            warn(
                "some rows have values but were never inserted, and count as rows of their own: "
                "a log named an unknown id, or a row was deleted with other values than it had"
            )
        if self.repeated:
            ids = listed(schema.ids)
            warn(f"ids in {ids} repeat; the rows that share one count as copies of their mean")
        for column in self.torn:
            warn(_TORN, column=column)

    def refuse_if_worse(self, before: "Damage") -> None:
        advice = "to store it all the same, pass {force:True}"
        if self.negative > before.negative:
            raise SketchValueError(f"{_NEGATIVE}, so the sketch could not be solved", advice=advice)
        for column, rows in self.torn.items():
            if rows > before.torn.get(column, 0):
                raise SketchValueError(_TORN, column=column, advice=advice)


_NEGATIVE = "rows were deleted that were never inserted, or not with these values"
_TORN = (
    "has rows with several levels or none; to move a row, add -1 to its old level and 1 to its new"
)


def damage(peeled: Peeled | None, schema: Schema, by_id: bool) -> Damage:
    if peeled is None:
        return Damage(0, 0, 0, {})
    sums, counts = peeled.rows, peeled.rows[:, -1]
    negative = int((counts < 0).sum()) or int(peeled.totals[-1] < -1e-9)
    if not by_id:
        return Damage(negative, 0, 0, {})
    uncounted = int((counts == 0).sum())
    # Where most rows have no count, the sketch is one of entry updates, and that is no mistake.
    stray = uncounted if uncounted < len(counts) * (1 if schema.ids else 0.5) else 0
    repeated = int((counts > 1).sum()) if schema.ids and not schema.weights else 0
    torn = {}
    for column, levels in schema.levels.items() if schema.ids and counts.any() else ():
        group, rows = list(levels.values()), sums[counts != 0]
        shares = rows[:, group] / rows[:, -1:]
        # Rows that share an id may have several levels, in shares that add up to 1.
        is_split = (shares.max(axis=1, initial=0) < 1 - 1e-9) & (rows[:, -1] == 1)
        is_off = (np.abs(shares.sum(axis=1) - 1) > 1e-9) | (shares < -1e-9).any(axis=1)
        odd = (is_split | is_off).sum()
        # In any sum of rows the levels add up to the count, so one row among millions shows.
        for crowd in peeled.crowds if not uncounted else ():
            buckets = crowd.buckets
            odd += (~np.isclose(buckets[:, group].sum(axis=1), buckets[:, -1], 1e-12, 1e-9)).sum()
        torn[column] = int(odd)
    return Damage(negative, stray, repeated, {name: rows for name, rows in torn.items() if rows})


def row_count(peeled: Peeled) -> float:
    """Rows made of entry updates have no count, and are estimated from those that peel."""
    uncounted = (peeled.rows[:, -1] == 0).sum() / max(peeled.reach[-1], 1e-300)
    return float(f"{peeled.totals[-1] + round(uncounted):.13g}")


def facts(schema: Schema, buckets: Buckets) -> dict[str, Any]:
    """What `RegressionSketch.info` returns, but for the position."""
    by, peeled = keyed_by(schema, buckets), peel_if_possible(buckets)
    options, rows = buckets.options(), None if peeled is None else row_count(peeled)
    damage(peeled, schema, by == "id").warn(schema)
    return {
        "columns": list(schema.names),
        "kinds": dict(schema.kinds),
        "rows": int(rows) if rows is not None and rows.is_integer() else rows,
        "exact": peeled is not None and peeled.whole,
        "keyed_by": by,
        "id": ",".join(schema.ids) or None,
        "weights": schema.weights,
        "options": schema.options.to_record(),
        "nbytes": buckets.nbytes,
        **{name: options[name] for name in _SETTINGS},
        "exact_rows": buckets.plan.exact_rows,
    }
