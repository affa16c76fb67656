"""Rows that were deleted more often than they were inserted."""

from dataclasses import replace

import numpy as np

from streamsketch.errors import SketchValueError, warn
from streamsketch.sketches.linear.extraction.peeling import Peeled

_SHOWN_VALUES = 12
_ROUNDING = 1e-9  # what weights that were deleted in parts may leave of the total count


def refuse_negative_rows(peeled: Peeled) -> None:
    for k in np.flatnonzero(peeled.rows[:, -1] < 0)[:1]:
        row, key = peeled.observations[k, :_SHOWN_VALUES].tolist(), peeled.ids.view(np.int64)[k]
        count = peeled.rows[k, -1]
        raise negative_counts(f"the row {row}, with key {key}, has a count of {count:g}")
    if peeled.totals[-1] < -_ROUNDING:
        raise negative_counts(f"the total count is {peeled.totals[-1]:g}")


def without_negative_rows(peeled: Peeled) -> tuple[Peeled, float]:
    """`peeled` less its negative exact rows, and how many rows of the data those stand for."""
    negative, rate = peeled.rows[:, -1] < 0, peeled.reach[-1]
    if negative.any() and negative.all():
        raise SketchValueError("the sketch has no rows to fit but those with negative counts")
    totals = peeled.totals - peeled.rows[negative].sum(axis=0) / rate
    rest = replace(peeled, rows=peeled.rows[~negative], ids=peeled.ids[~negative], totals=totals)
    return rest, float(np.count_nonzero(negative) / rate)


def negative_counts(detail: str) -> SketchValueError:
    return SketchValueError(
        f"the sketch has negative counts, so rows were deleted that were never inserted: {detail}",
        advice="to fit the other rows, solve with {strict:False}",
    )


def warn_of_negative_rows(number: float, exact: bool) -> None:
    rows = max(round(number), 1)
    warn(
        f"{'' if exact else 'about '}{rows:,} row{' has' if rows == 1 else 's have'} a negative "
        "count, from more deletions than insertions; the fit leaves out those that it found"
    )
