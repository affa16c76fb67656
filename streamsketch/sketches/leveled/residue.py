"""Telling values near the counters' resolution from data.

Arrays here have a last column for the count. `largest` gives each column's largest magnitude in
the whole sketch; it is slow, and so is called only on suspicion.
"""

from collections.abc import Callable, Sequence

import numpy as np

from streamsketch.errors import warn
from streamsketch.kernels.types import Flags, Floats

_FINE = 2.0**-50  # a coarser resolution was chosen by someone whose data has steps of that size


def negligible_sizes(rows: Floats, resolution: Floats, largest: Callable[[], Floats]) -> Floats:
    """Per column, the size of what floats leave of sums like 0.1 + 0.2 - 0.3.

    Residue is in proportion to values that are gone, so the rows that remain can only hint at it.
    A counted row is surely data, which makes a row without a count beside it the more doubtful.
    """
    size = np.abs(rows)
    count = 2.0**-40 * size[:, -1].max(initial=0)
    counted = size[:, -1] > count
    sure = counted if counted.any() else ~_are_short(size)
    if sure.all():
        return np.zeros(len(resolution))
    usual = np.ma.median(np.ma.masked_equal(size[sure], 0), axis=0).filled(0) if sure.any() else 0
    bounds = np.where(usual, usual * 2.0 ** (-20 if counted.any() else -32), largest() * 2.0**-40)
    return np.append(np.maximum(bounds, 16 * resolution * (resolution < _FINE))[:-1], count)


def is_residue(rows: Floats, negligible: Floats) -> Flags:
    size = np.abs(rows)
    small = np.asarray((size <= negligible).all(axis=1))
    if not negligible[-1]:  # no row has a count
        small[small] = _are_short(size[small])
    return small


def _are_short(sizes: Floats) -> Flags:
    """Rows of small fractions with few significant bits, as cancellation leaves them."""
    short = sizes.max(axis=1, initial=0) < 2.0**-12
    short[short] = (np.frexp(sizes[short])[0] * 2**23 % 1 == 0).all(axis=1)
    return short


def warn_of_coarse_columns(
    rows: Floats, resolution: Floats, largest: Callable[[], Floats], names: Sequence[str]
) -> None:
    steps = np.abs(rows).max(axis=0, initial=0) / resolution
    for j in np.flatnonzero(((steps > 0) & (steps < 1e4) & (resolution < _FINE))[:-1]).tolist():
        if largest()[j] < 1e7 * resolution[j]:
            warn(
                f"values in column {names[j]!r} are too small for its resolution, "
                f"{resolution[j]:.3g}, and keep few digits; rescale the column or give a finer one"
            )
