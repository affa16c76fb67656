"""Checking and packing one ``(i, j, delta)``, in a compiled function that Python calls directly.

The same tests of types would make `update` a quarter slower in Python, and a call through ctypes or
numba's dispatcher costs more than they do. So this is a built-in function, as a C extension has.
"""

import ctypes
import functools
import struct
from collections.abc import Callable
from typing import Any, NamedTuple

from numba import types

from streamsketch.kernels.cpython import (
    OBJECT,
    append,
    borrow,
    clear_error,
    list_length,
    look_up,
    new_bool,
    new_bytes,
    plain_type,
    raised,
    read_key,
    release,
    to_float,
    to_int,
)
from streamsketch.kernels.intrinsics import as_word, stack_words
from streamsketch.kernels.jit import callback

RECORD = struct.Struct("qqd")  # key, column and delta
_RECORD_BYTES = RECORD.size
_METH_FASTCALL = 0x80  # the arguments come as a C array and its length
# The places in the tuple that a taker is bound to.
_COLUMNS, _DELTAS, _SMALLEST, _LARGEST, _KEY_OF, _INDICES, _PENDING, _ROOM, _INT, _FLOAT = range(10)
_STR, _RULE = 10, 11

Taker = Callable[[Any, Any, Any], bool]


class _MethodDef(ctypes.Structure):
    _fields_ = (
        ("name", ctypes.c_char_p),
        ("code", ctypes.c_void_p),
        ("flags", ctypes.c_int),
        ("doc", ctypes.c_char_p),
    )


class Plain(NamedTuple):
    """What needs no closer look: these exact types, and zero or a magnitude between the bounds."""

    columns: frozenset[type]
    deltas: frozenset[type]
    smallest: float
    largest: float


def _take(bound: int, args: Any, count: int) -> int:
    """`bound` is the tuple that `taker` makes."""
    i, j, value = args[0], args[1], args[2]
    key = read_key(i, borrow(bound, _KEY_OF), borrow(bound, _STR), to_int(borrow(bound, _RULE)))
    if key == -1 and raised():
        return 0
    # Looking in a set takes as long as all the rest, so the usual types are tried first.
    if not (
        plain_type(j, borrow(bound, _COLUMNS), borrow(bound, _INT))
        and plain_type(value, borrow(bound, _DELTAS), borrow(bound, _FLOAT))
    ):
        return new_bool(0)
    index, delta = look_up(borrow(bound, _INDICES), j), to_float(value)
    if delta == -1 and raised():  # too large for a float, or a signalling NaN
        clear_error()
        return new_bool(0)
    smallest, largest = to_float(borrow(bound, _SMALLEST)), to_float(borrow(bound, _LARGEST))
    pending = borrow(bound, _PENDING)
    has_room = list_length(pending) < to_int(borrow(bound, _ROOM))
    if not (index and has_room and (delta == 0 or smallest < abs(delta) < largest)):
        return new_bool(0)
    words = stack_words(3)
    words[0], words[1], words[2] = key, to_int(index), as_word(delta)
    record = new_bytes(words, _RECORD_BYTES)
    failed = not record or append(pending, record) < 0
    release(record)
    return 0 if failed else new_bool(1)


@functools.cache
def _compiled() -> tuple[Any, _MethodDef]:
    """The code, and its description for CPython."""
    code = callback(_take, OBJECT(OBJECT, types.CPointer(OBJECT), types.intp))
    compiled = code, _MethodDef(b"take", code.address, _METH_FASTCALL, None)
    # Never freed: a function reads its description as it dies, which may be after this module.
    ctypes.pythonapi.Py_IncRef(ctypes.py_object(compiled))
    return compiled


def taker(
    plain: Plain,
    key_of: Callable[[Any], int],
    rule: int,
    indices: dict[Any, int],
    pending: list[bytes],
    room: int,
) -> Taker:
    """Return ``take(i, j, delta)``, which appends an update to `pending` as a `RECORD`.

    It says whether it did. It does not if the update is not `plain`, its column is not in
    `indices`, or `pending` holds `room` records. It raises what `key_of` raises.
    """
    prototype = ctypes.PYFUNCTYPE(
        ctypes.py_object, ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p
    )
    new_function = prototype(("PyCFunction_NewEx", ctypes.pythonapi))
    bound = (*plain, key_of, indices, pending, room, int, float, str, rule)
    return new_function(ctypes.addressof(_compiled()[1]), bound, None)
