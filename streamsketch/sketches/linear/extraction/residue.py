"""Telling values near the counters' resolution from data.

Arrays here have a last column for the count. `largest` gives each column's largest magnitude in
the whole sketch; it is slow, and so is called only on suspicion.
"""

from collections.abc import Callable, Sequence

import numpy as np

from streamsketch.errors import warn
from streamsketch.kernels.types import Flags, Floats

_FINE = 2.0**-50  # a coarser resolution was chosen by someone whose data has steps of that size
# A float sum is off by 2^-53 of its terms. This allows for terms 8,000 times what is left in the
# sketch, or for as many roundings.
_OF_LARGEST = 2.0**-40
# Where there are rows that are surely data, residue is judged against a column's median in them.
# Beside counted rows, a row without a count is suspect anyway, so the bound is the looser.
_OF_MEDIAN_IF_COUNTED, _OF_MEDIAN = 2.0**-20, 2.0**-32
_ROUNDINGS = 16  # steps of the resolution, which is what rounding a few dozen updates can leave
# Cancellation leaves a small number with few significant bits. Data that small has more of them:
# even a float32 has 24.
_SMALL, _FEW_BITS = 2.0**-12, 23
# A column is too coarse if its exact rows keep under four digits, and none of its sums has seven.
_FEW_STEPS, _FEW_STEPS_IN_SUMS = 1e4, 1e7


def negligible_sizes(rows: Floats, resolution: Floats, largest: Callable[[], Floats]) -> Floats:
    """Per column, the size of what floats leave of sums like 0.1 + 0.2 - 0.3.

    Residue is in proportion to values that are gone, so the rows that remain can only hint at it.
    A counted row is surely data, which makes a row without a count beside it the more doubtful.
    """
    size = np.abs(rows)
    count = _OF_LARGEST * size[:, -1].max(initial=0)
    counted = size[:, -1] > count
    sure = counted if counted.any() else ~_are_short(size)
    if sure.all():
        return np.zeros(len(resolution))
    usual = np.ma.median(np.ma.masked_equal(size[sure], 0), axis=0).filled(0) if sure.any() else 0
    share = _OF_MEDIAN_IF_COUNTED if counted.any() else _OF_MEDIAN
    bounds = np.where(usual, usual * share, largest() * _OF_LARGEST)
    rounding = _ROUNDINGS * resolution * (resolution < _FINE)
    return np.append(np.maximum(bounds, rounding)[:-1], count)


def is_residue(rows: Floats, negligible: Floats) -> Flags:
    size = np.abs(rows)
    small = np.asarray((size <= negligible).all(axis=1))
    if not negligible[-1]:  # no row has a count
        small[small] = _are_short(size[small])
    return small


def _are_short(sizes: Floats) -> Flags:
    """Rows of small fractions with few significant bits, as cancellation leaves them."""
    short = sizes.max(axis=1, initial=0) < _SMALL
    short[short] = (np.frexp(sizes[short])[0] * 2**_FEW_BITS % 1 == 0).all(axis=1)
    return short


def warn_of_coarse_columns(
    rows: Floats, resolution: Floats, largest: Callable[[], Floats], names: Sequence[str]
) -> None:
    steps = np.abs(rows).max(axis=0, initial=0) / resolution
    suspects = (steps > 0) & (steps < _FEW_STEPS) & (resolution < _FINE)
    for j in np.flatnonzero(suspects[:-1]).tolist():
        if largest()[j] < _FEW_STEPS_IN_SUMS * resolution[j]:
            warn(
                f"values in column {names[j]!r} are too small for its resolution, "
                f"{resolution[j]:.3g}, and keep few digits; rescale the column or give a finer one"
            )
