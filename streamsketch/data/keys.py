"""Row keys. An integer is its own 64 bits; text, bytes, UUIDs and tuples are hashed to 64."""

import operator
import struct
import uuid
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from streamsketch.data.arrays import as_array, contiguous
from streamsketch.data.cells import integer_or_text
from streamsketch.errors import Place, SketchError, SketchTypeError, SketchValueError, warn
from streamsketch.kernels.types import Words

KeyFunction = Callable[[Any], int]

# They can be iterated, but are one key, or have no order that lines up with other arguments.
NOT_SEQUENCES = (str, bytes, bytearray, set, frozenset, Mapping)
_ONE_KEY = (int, str, bytes, bytearray, np.integer, uuid.UUID)


def key_function(key_hash: str, as_cells: bool = False, takes_flags: bool = False) -> KeyFunction:
    """Return the function from any key to its signed 64-bit integer.

    If keys are read `as_cells` of a table, text that spells an integer is that integer.
    If it `takes_flags`, True and False are 1 and 0, with a warning.
    """
    digest: Callable[[bytes], int]
    if key_hash == "xxh3":
        from xxhash import xxh3_64_intdigest as digest
    elif key_hash == "murmur3":
        from mmh3 import mmh3_x64_128_utupledigest

        def digest(data: bytes) -> int:
            return mmh3_x64_128_utupledigest(data, 0)[0]
    else:
        raise SketchValueError(f"key_hash must be 'xxh3' or 'murmur3', not {key_hash!r}")

    def key_of(key: Any) -> int:
        if isinstance(key, str):
            try:
                word = digest(key.encode())
            except UnicodeError:
                raise SketchValueError(f"the key {key!r} is not valid Unicode") from None
        elif isinstance(key, int):
            if takes_flags and type(key) is bool:
                warn(f"the key {key} is taken for the integer {key:d}")
                return int(key)
            word = _integer(key)
        elif isinstance(key, bytes | bytearray):
            word = digest(bytes(key))
        elif isinstance(key, uuid.UUID):  # as its text, which is how files have it
            word = digest(str(key).encode())
        elif isinstance(key, tuple) and key:  # no text starts with the byte FF
            word = digest(b"\xff" + struct.pack(f"<{len(key)}q", *map(key_of, key)))
        else:
            word = _integer(key)
        return word - 2**64 if word >= 2**63 else word

    def key_of_cell(key: Any) -> int:
        if isinstance(key, str):
            return key_of(integer_or_text(key) if key[-1:].isdigit() else key)
        return key_of(tuple(map(key_of_cell, key)) if isinstance(key, tuple) else key)

    return key_of_cell if as_cells else key_of


def _integer(key: Any) -> int:
    try:
        word = None if isinstance(key, (bool, np.bool_)) else operator.index(key)
    except TypeError:
        word = None
    if word is None:
        raise SketchTypeError(
            "a key must be an int, str, bytes, UUID or a tuple of those, "
            f"not the {type(key).__name__} {key!r}"
        )
    if not -(2**63) <= word < 2**64:
        raise SketchValueError(f"the key {word} does not fit in 64 bits")
    return word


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
