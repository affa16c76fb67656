"""CPython's C API, for compiled code that holds the GIL. An object is its address, or 0."""

import ctypes
from typing import Any

import numpy as np
from numba import types

from streamsketch.kernels.intrinsics import address_at, stack_words
from streamsketch.kernels.jit import inline
from streamsketch.kernels.text_keys import key_of_text

OBJECT = types.intp
# In every build of CPython, the last field of a bare object is the address of its type.
_TYPE_OFFSET = object.__basicsize__ - ctypes.sizeof(ctypes.c_void_p)

next_item = types.ExternalFunction("PyIter_Next", OBJECT(OBJECT))
to_tuple = types.ExternalFunction("PySequence_Tuple", OBJECT(OBJECT))
length = types.ExternalFunction("PyTuple_Size", types.intp(OBJECT))
list_length = types.ExternalFunction("PyList_Size", types.intp(OBJECT))
borrow = types.ExternalFunction("PyTuple_GetItem", OBJECT(OBJECT, types.intp))
look_up = types.ExternalFunction("PyDict_GetItemWithError", OBJECT(OBJECT, OBJECT))
is_integer = types.ExternalFunction("PyIndex_Check", types.intc(OBJECT))
to_int = types.ExternalFunction("PyLong_AsLongLong", types.int64(OBJECT))
to_float = types.ExternalFunction("PyFloat_AsDouble", types.float64(OBJECT))
call = types.ExternalFunction("PyObject_CallOneArg", OBJECT(OBJECT, OBJECT))
call_with = types.ExternalFunction("PyObject_CallObject", OBJECT(OBJECT, OBJECT))
is_instance = types.ExternalFunction("PyObject_IsInstance", types.intc(OBJECT, OBJECT))
contains = types.ExternalFunction("PySet_Contains", types.intc(OBJECT, OBJECT))
new_bool = types.ExternalFunction("PyBool_FromLong", OBJECT(types.long_))
new_bytes = types.ExternalFunction(
    "PyBytes_FromStringAndSize", OBJECT(types.CPointer(types.uint64), types.intp)
)
as_utf8 = types.ExternalFunction(
    "PyUnicode_AsUTF8AndSize", types.intp(OBJECT, types.CPointer(types.uint64))
)
append = types.ExternalFunction("PyList_Append", types.intc(OBJECT, OBJECT))
release = types.ExternalFunction("Py_DecRef", types.void(OBJECT))
raised = types.ExternalFunction("PyErr_Occurred", OBJECT())
clear_error = types.ExternalFunction("PyErr_Clear", types.void())


@inline
def type_of(value: int) -> int:
    return address_at(value + _TYPE_OFFSET)


@inline
def plain_type(value: int, plain: int, last: int) -> int:
    """The type of `value` if the set `plain` has it, or else 0. `last` is known to be in it."""
    kind = type_of(value)
    return kind if kind == last or contains(plain, kind) == 1 else 0


@inline
def read_key(i: int, key_of: int, text: int, rule: int) -> Any:
    """The key's integer, or -1 with an exception set. `text` is `str`, whose keys go by `rule`."""
    if type_of(i) == text:
        size = stack_words(1)
        start = as_utf8(i, size)
        if start:
            word, is_known = key_of_text(start, np.int64(size[0]), rule)
            if is_known:
                return np.int64(word)
    key = to_int(i) if is_integer(i) else -1
    if -1 <= key <= 1:  # odd text, a key above 2^63, a bad key, True, False, or one of these three
        clear_error()
        hashed = call(key_of, i)
        key = to_int(hashed) if hashed else -1
        release(hashed)
    return key
