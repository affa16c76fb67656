"""What `SymSketch` needs of a symmetric norm, and how one is written as JSON."""

from dataclasses import dataclass, fields
from typing import Any, NoReturn

import numpy as np

from streamsketch import models
from streamsketch.errors import SketchTypeError, SketchValueError
from streamsketch.models import L1, Loss, Lp, Orlicz, SymmetricNorm
from streamsketch.models.losses.custom import MAX_COPIES

_NORMS = (
    *(L1, Lp, Orlicz, SymmetricNorm),
    *(models.TopK, models.SumMix, models.MaxMix, models.KSupport, models.BoxNorm),
)
_BY_NAME: dict[str, Any] = {
    kind.__name__: kind for kind in (*_NORMS, models.Huber, models.Fair, models.L1L2)
}
_RANGE = 1e-50, 1e50


@dataclass(frozen=True)
class UnsavedNorm(Loss):
    """Stands for a norm that was made from a user's function, which a file does not hold."""

    def _total(self, *_: Any, **__: Any) -> NoReturn:
        raise SketchValueError(
            "this norm was made from a function, which is not saved with a sketch; "
            "call your own copy of it"
        )

    solve = _total


def checked_norm(norm: Any) -> Loss:
    if callable(norm) and not isinstance(norm, Loss | type):
        return SymmetricNorm(norm)
    if not isinstance(norm, _NORMS):
        raise SketchTypeError(
            "norm must be a symmetric norm, such as L1(), Lp(1.5), TopK(100), Orlicz(Huber(1)) "
            f"or a function, not {norm!r}"
        )
    if norm.needs_scale:
        raise SketchValueError(f"{norm!r} has no threshold, which a sketch needs before any data")
    return norm


def longest_vector(norm: Loss) -> int:
    """How many rows a sketch provides for, unless it is told."""
    return MAX_COPIES if isinstance(norm, SymmetricNorm) and not norm.takes_weights else 2**34


def level_weights(norm: Loss, max_rows: int) -> list[float]:
    """The norms of 1, 2, 4, ... `max_rows` ones, rounded so that machines agree on them."""
    norm([1.0])  # an error here has nothing to do with max_rows
    counts = [min(2**level, max_rows) for level in range((max_rows - 1).bit_length() + 1)]
    try:
        return [float(f"{norm([1.0], [count]):.9g}") for count in counts]
    except SketchValueError as error:
        raise SketchValueError(f"{error}; or give a max_rows below {max_rows:,}") from None


def checked_weights(weights: Any) -> np.ndarray:
    array = np.array(weights, dtype=float)
    if array.ndim != 1 or not 1 <= len(array) <= 64:
        raise SketchValueError("there must be from 1 to 64 level weights")
    if not ((array >= _RANGE[0]) & (array <= _RANGE[1])).all():
        raise SketchValueError("the norm of a vector of ones must be from 1e-50 to 1e50")
    return array


def describe(part: Any) -> Any:
    """A norm, or one of its parameters, as JSON data. A function becomes None."""
    if type(part) in _BY_NAME.values():
        settings = {field.name: describe(getattr(part, field.name)) for field in fields(part)}
        return {"name": type(part).__name__} | settings
    if callable(part):
        return None
    return "inf" if part == np.inf else part


def rebuild(description: Any) -> Loss:
    """The norm that `describe` wrote. Only this library's own classes are ever called."""
    if description is None or None in description.values():
        return UnsavedNorm()
    settings = {
        name: rebuild(value) if isinstance(value, dict) else float(value)
        for name, value in description.items()
        if name != "name"
    }
    return _BY_NAME[description["name"]](**settings)
