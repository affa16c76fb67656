"""Checks of numbers and arrays, with errors that give the position and the cause."""

import numbers
import operator
import sys
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamsketch.errors import Place, SketchTypeError, SketchValueError
from streamsketch.kernels.types import Floats

_PLAIN_ROWS = {list, tuple, np.ndarray, float, int, np.float64}
SKIP_GAPS = "fill it in, or skip such rows with {dropna:True}"


def whole_number(value: Any, what: str, low: int, high: int = 2**63 - 1) -> int:
    """Return `value` as an int from `low` to `high`."""
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise SketchTypeError(f"{what} must be an integer, not {value!r}")
    if not low <= operator.index(value) <= high:
        raise SketchValueError(f"{what} must be from {low:,} to {high:,}, not {value:,}")
    return operator.index(value)


def real_number(value: Any, what: str) -> float:
    """Return `value` as a float. Text is refused, even where it spells a number."""
    if not _is_real(value):
        raise SketchTypeError(f"{what} must be a real number, not {value!r}")
    try:
        return float(value)
    except OverflowError:
        raise SketchValueError(f"{what} is too large for a float") from None
    except ValueError:  # a signalling NaN
        raise SketchValueError(f"{what} is NaN") from None


def _is_real(value: Any) -> bool:
    if isinstance(value, (float, int, Decimal, np.bool_, numbers.Real)):
        return not isinstance(value, np.timedelta64)
    # NumPy reads an array or tensor of no dimensions, in a list, as the number that it holds.
    if not hasattr(value, "__array__") or getattr(value, "ndim", None) != 0:
        return False
    return np.asarray(value).dtype.kind in "biuf" and not np.ma.is_masked(value)


def as_array(values: Any, what: str) -> NDArray[Any]:
    """Return `values` as an array, refusing ragged lists and masked entries."""
    if isinstance(values, np.ma.MaskedArray) and np.ma.is_masked(values):
        where = np.argwhere(np.ma.getmaskarray(values))[0]
        raise SketchValueError(f"{position(what, where)} is masked")
    are_rows = type(values) in (list, tuple) and values and type(values[0]) not in (float, int)
    if are_rows and not {*map(type, values)} <= _PLAIN_ROWS:
        values = _checked_rows(values, what)
    try:
        return np.asarray(values)
    except ValueError as error:
        lengths = [len(row) if hasattr(row, "__len__") else 1 for row in values]
        odd = next((k for k, length in enumerate(lengths) if length != lengths[0]), None)
        if odd is None:
            raise SketchValueError(f"{what} is ragged: {error}") from None
        raise SketchValueError(
            f"{what} is ragged: {what}[{odd}] has length {lengths[odd]}, "
            f"but {what}[0] has length {lengths[0]}"
        ) from None


def _checked_rows(rows: Any, what: str) -> Any:
    """NumPy would drop the masks and the labels of rows. Labels in another order are put right."""
    labels = next((list(row.index) for row in rows if hasattr(row, "iloc")), [])
    found = []
    for k, row in enumerate(rows):
        if isinstance(row, np.ma.MaskedArray) and np.ma.is_masked(row):
            where = np.argwhere(np.ma.getmaskarray(row))[0]
            raise SketchValueError(f"{position(what, (k, *where))} is masked")
        is_reordered = hasattr(row, "iloc") and in_another_order(list(row.index), labels)
        found.append(row.loc[labels] if is_reordered else row)
    return found


def in_another_order(labels: Sequence[Any], first: Sequence[Any]) -> bool:
    """Whether these are the `first` labels, each once, but not in their order."""
    return list(labels) != list(first) and len(labels) == len({*first}) and {*labels} == {*first}


def as_floats(values: Any, what: str, ndim: int | None = None) -> Floats:
    """Return `values` as a C-ordered float64 array, copying only if need be. NaN passes."""
    array = as_array(values, what)
    if ndim is not None and array.ndim != ndim:
        raise SketchValueError(f"{what} must be {ndim}-dimensional, not of shape {array.shape}")
    if array.dtype.kind in "OUS":
        for where, value in np.ndenumerate(np.asarray(values, dtype=object)):
            if type(value) is not float:
                real_number(value, position(what, where))
    elif array.dtype.kind not in "biuf":
        raise SketchTypeError(f"{what} must hold real numbers, not {array.dtype}")
    return contiguous(array, np.float64)


def contiguous(array: NDArray[Any], kind: type) -> NDArray[Any]:
    """The array as a kernel takes it, copied only if need be."""
    array = np.asarray(array, kind, order="C")
    return array if array.flags.aligned else array.copy()


def finite_floats(values: Any, what: str, ndim: int | None = None) -> Floats:
    """Like `as_floats`, and refuse NaN and infinity."""
    array = as_floats(values, what, ndim)
    if not np.isfinite(array).all():
        where = np.argwhere(~np.isfinite(array))[0]
        raise SketchValueError(f"{position(what, where)} is {not_finite(array[tuple(where)])}")
    return array


def as_weights(weights: Any, rows: int) -> Floats:
    """Return one finite weight of zero or more per row, from an array or a single number."""
    array = finite_floats(weights, "weights")
    if array.ndim == 0:
        array = np.full(rows, array)
    if array.shape != (rows,):
        raise SketchValueError(f"there are {rows:,} rows, but weights has shape {array.shape}")
    if (array < 0).any():
        first = int(np.argmax(array < 0))
        raise SketchValueError(f"weights[{first}] is negative: {array[first]:g}")
    return array


def not_finite(value: float) -> str:
    return "NaN" if np.isnan(value) else "infinite"


def bad_value(value: float, place: Place, column: str) -> SketchValueError:
    """The error for a table's cell that is NaN or infinite."""
    advice = SKIP_GAPS if np.isnan(value) else ""
    return SketchValueError(f"is {not_finite(value)}", place=place, column=column, advice=advice)


def position(what: str, where: Any) -> str:
    return f"{what}[{', '.join(map(str, where))}]" if len(where) else what


def is_sparse(block: Any) -> bool:
    """Whether `block` is a scipy.sparse matrix, without importing scipy."""
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and bool(sparse.issparse(block))
