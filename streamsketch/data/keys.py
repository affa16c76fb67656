"""Many row keys, from a sequence or an array."""

import uuid
from collections.abc import Mapping
from typing import Any

import numpy as np

from streamsketch.data.arrays import as_array, contiguous
from streamsketch.errors import Place, SketchError, SketchTypeError, SketchValueError
from streamsketch.kernels.types import Words
from streamsketch.values.keys import KeyFunction

# They can be iterated, but are one key, or have no order that lines up with other arguments.
NOT_SEQUENCES = (str, bytes, bytearray, set, frozenset, Mapping)
_ONE_KEY = (int, str, bytes, bytearray, np.integer, uuid.UUID)


def as_id_array(ids: Any) -> Any:
    """Return one id, or a sequence of them, as an array of one dimension. Keys are not checked."""
    if isinstance(ids, _ONE_KEY):
        ids = [ids]
    return _as_array(ids, "ids")


def _as_array(keys: Any, what: str) -> Any:
    if isinstance(keys, range) and keys and max(abs(keys[0]), abs(keys[-1])) < 2**53:
        return np.arange(keys.start, keys.stop, keys.step)
    if type(keys) is list:
        return np.fromiter(keys, object, len(keys))
    if hasattr(keys, "__array__"):
        array = as_array(keys, what)
        if array.ndim != 1:
            raise SketchValueError(f"{what} must be 1-dimensional, not of shape {array.shape}")
        if array.dtype.kind in "bmM":
            raise SketchTypeError(f"{what} must hold int, str or bytes keys, not {array.dtype}")
        return array
    if isinstance(keys, NOT_SEQUENCES) or not hasattr(keys, "__iter__"):
        raise SketchTypeError(f"{what} must be a sequence of keys, not a {type(keys).__name__}")
    # As objects: NumPy would turn a list of mixed keys into text, or of large ones into floats.
    return np.fromiter(keys, object)


def as_keys(keys: Any, key_of: KeyFunction, what: str) -> Words:
    """Return a sequence or array of keys as unsigned 64-bit words."""
    array = _as_array(keys, what)
    if array.dtype.kind in "iu":
        kind = np.uint64 if array.dtype.kind == "u" else np.int64
        return contiguous(array, kind).view(np.uint64)
    words: list[int] = []
    try:
        words.extend(map(key_of, array.tolist()))
    except SketchError as error:
        error.place = Place.at(what, len(words))
        raise
    return np.array(words, dtype=np.int64).view(np.uint64)
