"""Keys and columns from arrays of Python objects, in compiled loops that keep the GIL."""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from streamsketch.kernels.cpython import OBJECT, look_up, raised, read_key, to_int, type_of
from streamsketch.kernels.intrinsics import address_at, read_ahead, words_from
from streamsketch.kernels.jit import callback

_AHEAD = 16  # objects, which may lie anywhere in memory
_STEP = ctypes.sizeof(ctypes.c_void_p)


def _keys(items: int, count: int, key_of: int, text: int, rule: int, out: Any) -> int:
    for k in range(count):
        if k + _AHEAD < count:
            later = words_from(address_at(items + _STEP * (k + _AHEAD)))
            read_ahead(later, 1)  # its type
            read_ahead(later, 7)  # its first letters
        out[k] = read_key(address_at(items + _STEP * k), key_of, text, rule)
        if out[k] == -1 and raised():
            return k
    return count


def _places(items: int, count: int, indices: int, text: int, _: int, out: Any) -> int:
    for k in range(count):
        item = address_at(items + _STEP * k)
        place = look_up(indices, item) if type_of(item) == text else 0
        if not place:
            return k
        out[k] = to_int(place)
    return count


@functools.cache
def _compiled(function: Callable[..., int]) -> tuple[Any, Callable[..., int]]:
    number, word = ctypes.c_ssize_t, types.intp
    code = callback(function, word(word, word, OBJECT, OBJECT, word, types.CPointer(types.int64)))
    arguments = number, number, ctypes.py_object, ctypes.py_object, number, ctypes.c_void_p
    return code, ctypes.PYFUNCTYPE(number, *arguments)(code.address)


def _run(function: Callable[..., int], objects: Any, helper: Any, rule: int) -> Any:
    objects, out = np.ascontiguousarray(objects), np.empty(len(objects), np.int64)
    done = _compiled(function)[1](objects.ctypes.data, len(out), helper, str, rule, out.ctypes.data)
    return out[:done]


def keys_of(objects: Any, key_of: Callable[[Any], int], rule: int) -> Any:
    """The objects' keys. Texts go by `rule`, and others to `key_of`, whose errors are raised."""
    return _run(_keys, objects, key_of, rule)


def first_places(objects: Any, indices: dict[Any, int]) -> Any:
    """What `indices` has for the objects, up to the first that is not a text in it."""
    return _run(_places, objects, indices, 0)
