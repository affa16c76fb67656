"""What counts as one update ``(i, j, delta)``, and which types in one need no closer look.

The fast ways of feeding take a value on trust only if its type is listed here. Anything else goes
through the checks of `update_many`, since ``1.0 == True == 1`` and NumPy makes a float of a date.
"""

import contextlib
from collections.abc import Mapping, Set
from decimal import Decimal
from fractions import Fraction
from typing import Any

import numpy as np

from streamsketch.data.arrays import real_number
from streamsketch.errors import SketchValueError, warn

_INTEGERS: set[type] = {int, *(np.dtype(code).type for code in np.typecodes["AllInteger"])}
_FLOATS: set[type] = {float, *(np.dtype(code).type for code in np.typecodes["Float"])}

# Exact types, since `bool` is a subclass of `int`, and `np.timedelta64` of `np.integer`.
PLAIN_COLUMNS = frozenset({*_INTEGERS, str, np.str_})
PLAIN_DELTAS = frozenset({*_INTEGERS, *_FLOATS, bool, np.bool_, Decimal, Fraction})
# These and their subclasses, such as named tuples and the rows of record arrays.
PLAIN_TRIPLES = (tuple, list, np.ndarray, np.void)

# They can be iterated, but give characters, only their keys, or an order that nobody chose.
_NOT_TRIPLES = (str, bytes, bytearray, memoryview, Mapping, Set)


def as_triple(update: Any) -> tuple[Any, Any, Any]:
    """Return the three parts of an update, which are not yet checked."""
    try:
        parts = () if isinstance(update, _NOT_TRIPLES) else tuple(update)
    except TypeError:
        parts = ()
    if len(parts) != 3:
        raise SketchValueError(f"an update must be (i, j, delta), not {update!r}")
    return parts


def as_column(j: Any) -> Any:
    """A whole number of any type as an integer, as an array of updates has it. Or else `j`."""
    if isinstance(j, bool | np.bool_):
        warn(f"the column {j} is taken for the index {int(j)}")
        return int(j)
    if isinstance(j, float | np.floating | Decimal | Fraction):
        with contextlib.suppress(ValueError, OverflowError):  # it is not finite
            return int(j) if int(j) == j else j
    return j


def as_delta(delta: Any) -> float:
    """The amount of one update. A few of NumPy's other scalars stand for a number beyond doubt."""
    if isinstance(delta, np.complexfloating) and delta.imag == 0:
        warn("a complex delta is taken for its real part")
        return float(delta.real)
    is_time = isinstance(delta, np.datetime64 | np.timedelta64) and not np.isnat(delta)
    if is_time and np.datetime_data(delta.dtype) in (("ns", 1), ("generic", 1)):
        warn(f"a delta of type {delta.dtype} is taken for the number of its ticks")
        return float(delta.astype(np.int64))
    return real_number(delta, "delta")
