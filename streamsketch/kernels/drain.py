"""Unpacking an iterator of ``(i, j, delta)`` into arrays, in a compiled loop over CPython's C API.

No loop in Python is both fast and able to stop at the very update that is bad. This one is called
through ctypes, which keeps the GIL and raises whatever exception the loop leaves set.
"""

import ctypes
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from numba import types

from streamsketch.kernels.cpython import (
    OBJECT,
    append,
    borrow,
    call,
    call_with,
    is_instance,
    length,
    look_up,
    next_item,
    plain_type,
    raised,
    read_key,
    release,
    to_float,
    to_int,
    to_tuple,
)
from streamsketch.kernels.jit import callback, inline

_INT = types.int64
_FLOATS, _INTS = types.CPointer(types.float64), types.CPointer(_INT)


class Rules(NamedTuple):
    """What the loop may take on trust, and the functions that it calls for all else."""

    plain_triples: tuple[type, ...]  # classes whose instances are unpacked as they are
    plain_columns: frozenset[type]  # the exact types that are looked up in `indices`
    plain_deltas: frozenset[type]  # the exact types that are converted to a float
    as_triple: Callable[[Any], tuple[Any, Any, Any]]  # unpacks any other update, or raises
    checked: Callable[[Any, Any, Any], tuple[int, int, float]]  # makes its parts plain, or raises
    key_of: Callable[[Any], int]  # turns any key into a signed 64-bit integer, or raises
    indices: dict[Any, int]  # from columns to their positions
    rule: int  # by which `key_of` takes text; see `text_keys.py`
    text: type = str


@inline
def _parts(update: int) -> tuple[int, int, int]:
    return borrow(update, 0), borrow(update, 1), borrow(update, 2)


def _drain(
    iterator: int,
    plain_triples: int,
    plain_columns: int,
    plain_deltas: int,
    as_triple: int,
    checked: int,
    key_of: int,
    indices: int,
    rule: int,
    text: int,
    refused: int,
    ranges: Any,
    keys: Any,
    columns: Any,
    deltas: Any,
    count: Any,
    room: int,
) -> None:
    column_type = delta_type = 0
    flags = to_int(rule)
    while count[0] < room:
        item = next_item(iterator)
        if not item:
            return
        plain = is_instance(item, plain_triples)  # -1 if that raised
        update = to_tuple(item) if plain == 1 else call(as_triple, item) if plain == 0 else 0
        i = j = value = converted = 0
        good = False
        if update and length(update) == 3:
            i, j, value = _parts(update)
            column_type = plain_type(j, plain_columns, column_type)
            delta_type = plain_type(value, plain_deltas, delta_type)
            if not (column_type and delta_type):
                converted = call_with(checked, update)
                i, j, value = _parts(converted) if converted else (0, 0, 0)
        if i:
            key = read_key(i, key_of, text, flags)
            index = 0 if key == -1 and raised() else look_up(indices, j)
            if index:
                column, delta = to_int(index), to_float(value)
                good = delta == 0 or ranges[2 * column] < abs(delta) < ranges[2 * column + 1]
                good = good and not (delta == -1 and raised())
                keys[count[0]], columns[count[0]], deltas[count[0]] = key, column, delta
        if not good:
            append(refused, update if update else item)
        if converted:
            release(converted)
        release(update)
        release(item)
        if not good:
            return
        count[0] += 1


@functools.cache
def _compiled() -> tuple[Any, Callable[..., None]]:
    objects = len(Rules._fields) + 2  # with the iterator and `refused`
    signature = types.void(*[OBJECT] * objects, _FLOATS, _INTS, _INTS, _FLOATS, _INTS, _INT)
    code = callback(_drain, signature)
    arguments = [ctypes.py_object] * objects + [ctypes.c_void_p] * 5 + [ctypes.c_int64]
    return code, ctypes.PYFUNCTYPE(None, *arguments)(code.address)


def drain(iterator: Any, rules: Rules, refused: list[Any], ranges: Any, *buffers: Any) -> None:
    """Fill `buffers` (keys, columns, deltas, and a count of one element) from `iterator`.

    `ranges` has for each column the two bounds on a non-zero delta's magnitude. The loop stops
    when the buffers are full, the iterator ends or raises, or it cannot take an update, which it
    then appends to `refused`. The count is right at every moment.
    """
    pointers = (array.ctypes.data for array in (ranges, *buffers))
    _compiled()[1](iterator, *rules, refused, *pointers, len(buffers[0]))
