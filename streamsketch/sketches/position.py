"""The small value that a saved sketch can carry, to say how far its stream had come."""

import json
from typing import Any

import numpy as np

from streamsketch.errors import SketchTypeError, SketchValueError

MAX_BYTES = 1 << 20


def checked_position(position: Any) -> Any:
    """Return `position` as it will be read back, refusing what JSON would quietly change."""
    try:
        text = json.dumps(position, allow_nan=False, default=_plain)
    except (TypeError, ValueError, RecursionError) as error:
        raise SketchTypeError(f"a position must be plain JSON data: {error}") from None
    if len(text) > MAX_BYTES:
        raise SketchValueError(f"a position may take {MAX_BYTES:,} bytes, not {len(text):,}")
    _check_keys(position)
    return json.loads(text)


def _plain(value: Any) -> Any:
    if isinstance(value, np.integer | np.floating | np.bool_):
        return value.item()
    raise TypeError(f"it holds a {type(value).__name__}")


def _check_keys(value: Any) -> None:
    if isinstance(value, dict):
        for key in value:
            if not isinstance(key, str):
                raise SketchTypeError(
                    f"the keys in a position must be strings: {key!r} would come back as one"
                )
        value = list(value.values())
    if isinstance(value, list | tuple):
        for item in value:
            _check_keys(item)
