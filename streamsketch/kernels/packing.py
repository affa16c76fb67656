"""Checking and packing one ``(i, j, delta)``, in a compiled function that Python calls directly.

The same tests of types would make `update` a quarter slower in Python, and a call through ctypes or
numba's dispatcher costs more than they do. So this is a built-in function, as a C extension has.
"""

import ctypes
import functools
import struct
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from streamsketch.kernels.cpython import (
    OBJECT,
    borrow,
    clear_error,
    look_up,
    new_bytes,
    plain_type,
    raised,
    read_key,
    to_float,
    to_int,
)
from streamsketch.kernels.intrinsics import stack_words
from streamsketch.kernels.jit import callback

RECORD = struct.Struct("qqd")  # key, column and delta
_RECORD_BYTES = RECORD.size
_METH_FASTCALL = 0x80  # the arguments come as a C array and its length


class _MethodDef(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("code", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


def _pack(bound: int, args: Any, count: int) -> int:
    plain_columns, plain_deltas = borrow(bound, 0), borrow(bound, 1)
    key_of, indices = borrow(bound, 2), borrow(bound, 3)
    i, j, value, smallest, largest = args[0], args[1], args[2], args[3], args[4]
    record, size = stack_words(3), 0
    key = read_key(i, key_of)
    if key == -1 and raised():
        return 0
    if plain_type(j, plain_columns, 0) and plain_type(value, plain_deltas, 0):
        index, delta = look_up(indices, j), np.float64(to_float(value))
        if delta == -1 and raised():  # too large for a float, or a signalling NaN
            clear_error()
        elif index and (delta == 0 or to_float(smallest) < abs(delta) < to_float(largest)):
            record[0], record[1], record[2] = key, to_int(index), delta.view(np.uint64)
            size = _RECORD_BYTES
    return new_bytes(record, size)


@functools.cache
def _compiled() -> tuple[Any, _MethodDef]:
    """The code, and its description for CPython."""
    code = callback(_pack, OBJECT(OBJECT, types.CPointer(OBJECT), types.intp))
    compiled = code, _MethodDef(b"pack", code.address, _METH_FASTCALL, None)
    # Never freed: a function reads its description as it dies, which may be after this module.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(compiled))
    return compiled


def packer(
    plain_columns: frozenset[type],
    plain_deltas: frozenset[type],
    key_of: Callable[[Any], int],
    indices: dict[Any, int],
) -> Callable[[Any, Any, Any, float, float], bytes]:
    """Return ``pack(i, j, delta, smallest, largest)``, which gives the update as a `RECORD`.

    It raises what `key_of` raises. It gives no bytes if the type of the column or delta is not in
    its set, the column is not in `indices`, or a non-zero delta's magnitude is not within bounds.
    """
    prototype = ctypes.PYFUNCTYPE(
        ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p
    )
    new_function = prototype(("PyCFunction_NewEx", ctypes.pythonapi))
    bound = (plain_columns, plain_deltas, key_of, indices)
    return new_function(ctypes.addressof(_compiled()[1]), bound, None)
