"""Telling a redundant column from one that only the size of its values has hidden."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamsketch.data.arrays import is_sparse
from streamsketch.models.solvers.basis import EPSILON

_CELLS = 1 << 21
# What is left of a spanned column is the rounding of its values, or else that of the projection.
_ROUNDING, _PROJECTION = 2 * EPSILON, 512 * EPSILON


def blurred(design: Any, dropped: Sequence[int]) -> list[int]:
    """Those of the `dropped` columns that the others do not span, as 1 does not span 1e12 ± 1."""
    rows = design[:: design.shape[0] * design.shape[1] // _CELLS + 1]
    rows = rows.toarray() if is_sparse(rows) else rows
    suspects = [j for j in dropped if not np.isin(rows[:, j], (0, 1)).all()]
    kept = np.delete(rows, list(dropped), axis=1)
    if not suspects or len(rows) <= kept.shape[1] + 1:
        return []
    # Differences from one row lose nothing to an offset.
    others, own = kept - kept[0], rows[:, suspects] - rows[0, suspects]
    units = np.abs(others).max(axis=0, initial=0)
    units[units == 0] = 1
    terms = np.linalg.lstsq(others / units, own)[0] / units[:, None]
    left = np.abs(own - others @ terms).mean(axis=0)
    sizes = (np.abs(rows[:, suspects]) + np.abs(kept) @ np.abs(terms)).mean(axis=0)
    spreads = (np.abs(own) + np.abs(others) @ np.abs(terms)).mean(axis=0)
    is_more = left > np.maximum(_ROUNDING * sizes, _PROJECTION * spreads)
    return [j for j, flag in zip(suspects, is_more, strict=True) if flag]
