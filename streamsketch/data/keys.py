"""Row keys. An integer is its own 64 bits; text and bytes are hashed to 64 bits."""

import operator
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from streamsketch.data.arrays import as_array
from streamsketch.errors import SketchError, SketchTypeError, SketchValueError
from streamsketch.kernels.types import Words

KeyFunction = Callable[[Any], int]

# They can be iterated, but are one key, or have no order that lines up with other arguments.
NOT_SEQUENCES = (str, bytes, bytearray, set, frozenset, Mapping)


def key_function(key_hash: str) -> KeyFunction:
    """Return the function from any key to its signed 64-bit integer."""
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
        elif isinstance(key, bytes | bytearray):
            word = digest(bytes(key))
        else:
            word = _integer(key)
        return word - 2**64 if word >= 2**63 else word

    return key_of


def _integer(key: Any) -> int:
    try:
        word = None if isinstance(key, (bool, np.bool_)) else operator.index(key)
    except TypeError:
        word = None
    if word is None:
        raise SketchTypeError(
            f"a key must be an int, str or bytes, not the {type(key).__name__} {key!r}"
        )
    if not -(2**63) <= word < 2**64:
        raise SketchValueError(f"the key {word} does not fit in 64 bits")
    return word


def as_keys(keys: Any, key_of: KeyFunction, what: str) -> Words:
    """Return a sequence or array of keys as unsigned 64-bit words."""
    if isinstance(keys, range) and keys and max(abs(keys[0]), abs(keys[-1])) < 2**53:
        keys = np.arange(keys.start, keys.stop, keys.step)
    if hasattr(keys, "__array__"):
        array = as_array(keys, what)
        if array.ndim != 1:
            raise SketchValueError(f"{what} must be 1-dimensional, not of shape {array.shape}")
        if array.dtype.kind in "iu":
            kind = np.uint64 if array.dtype.kind == "u" else np.int64
            return np.require(array, kind, ["C", "A", "E"]).view(np.uint64)
        if array.dtype.kind in "bmM":
            raise SketchTypeError(f"{what} must hold int, str or bytes keys, not {array.dtype}")
        keys = array.tolist()
    elif isinstance(keys, NOT_SEQUENCES) or not hasattr(keys, "__iter__"):
        raise SketchTypeError(f"{what} must be a sequence of keys, not a {type(keys).__name__}")
    # One by one: numpy would turn a list of mixed keys into text, or of large ones into floats.
    words: list[int] = []
    try:
        words.extend(map(key_of, keys))
    except SketchError as error:
        raise type(error)(f"{what}[{len(words)}]: {error}") from None
    return np.array(words, dtype=np.int64).view(np.uint64)
