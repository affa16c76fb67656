"""Unpacking an iterator of ``(i, j, delta)`` into arrays, in a compiled loop over CPython's C API.

No loop in Python is both fast and able to stop at the very update that is bad. This one is called
through ctypes, which keeps the GIL and raises whatever exception the loop leaves set.
"""

import ctypes
import functools
from collections.abc import Callable
from typing import Any

from numba import types

from streamsketch.kernels.jit import callback

_OBJECT, _INT = types.intp, types.int64
_FLOATS, _INTS = types.CPointer(types.float64), types.CPointer(_INT)

_next = types.ExternalFunction("PyIter_Next", _OBJECT(_OBJECT))
_to_tuple = types.ExternalFunction("PySequence_Tuple", _OBJECT(_OBJECT))
_length = types.ExternalFunction("PyTuple_Size", types.intp(_OBJECT))
_borrow = types.ExternalFunction("PyTuple_GetItem", _OBJECT(_OBJECT, types.intp))
_look_up = types.ExternalFunction("PyDict_GetItemWithError", _OBJECT(_OBJECT, _OBJECT))
_is_integer = types.ExternalFunction("PyIndex_Check", types.intc(_OBJECT))
_to_int = types.ExternalFunction("PyLong_AsLongLong", _INT(_OBJECT))
_to_float = types.ExternalFunction("PyFloat_AsDouble", types.float64(_OBJECT))
_call = types.ExternalFunction("PyObject_CallOneArg", _OBJECT(_OBJECT, _OBJECT))
_append = types.ExternalFunction("PyList_Append", types.intc(_OBJECT, _OBJECT))
_release = types.ExternalFunction("Py_DecRef", types.void(_OBJECT))
_error = types.ExternalFunction("PyErr_Occurred", _OBJECT())
_clear_error = types.ExternalFunction("PyErr_Clear", types.void())


def _drain(
    iterator: int,
    indices: int,
    key_of: int,
    refused: int,
    ranges: Any,
    keys: Any,
    columns: Any,
    deltas: Any,
    count: Any,
    room: int,
) -> None:
    while count[0] < room:
        item = _next(iterator)
        if not item:
            return
        update, good = _to_tuple(item), False
        if update and _length(update) == 3:
            i = _borrow(update, 0)
            key = _to_int(i) if _is_integer(i) else -1
            if key == -1:  # text, a key above 2^63, a bad key, or -1 itself
                _clear_error()
                hashed = _call(key_of, i)
                key = _to_int(hashed) if hashed else -1
                _release(hashed)
            index = 0 if key == -1 and _error() else _look_up(indices, _borrow(update, 1))
            if index:
                column, delta = _to_int(index), _to_float(_borrow(update, 2))
                good = delta == 0 or ranges[2 * column] < abs(delta) < ranges[2 * column + 1]
                good = good and not (delta == -1 and _error())
                keys[count[0]], columns[count[0]], deltas[count[0]] = key, column, delta
        if not good:
            _append(refused, update if update else item)
        _release(update)
        _release(item)
        if not good:
            return
        count[0] += 1


@functools.cache
def _compiled() -> tuple[Any, Callable[..., None]]:
    signature = types.void(*[_OBJECT] * 4, _FLOATS, _INTS, _INTS, _FLOATS, _INTS, _INT)
    code = callback(_drain, signature)
    arguments = [ctypes.py_object] * 4 + [ctypes.c_void_p] * 5 + [ctypes.c_int64]
    return code, ctypes.PYFUNCTYPE(None, *arguments)(code.address)


def drain(
    iterator: Any, indices: Any, key_of: Any, refused: list[Any], ranges: Any, *buffers: Any
) -> None:
    """Fill `buffers` (keys, columns, deltas, and a count of one element) from `iterator`.

    `indices` is a dict from columns to positions, `key_of` turns any key into a signed 64-bit
    integer, and `ranges` has for each column the two bounds on a non-zero delta's magnitude. The
    loop stops when the buffers are full, the iterator ends or raises, or it cannot take an update,
    which it then appends to `refused`. The count is right at every moment.
    """
    pointers = (array.ctypes.data for array in (ranges, *buffers))
    _compiled()[1](iterator, indices, key_of, refused, *pointers, len(buffers[0]))
