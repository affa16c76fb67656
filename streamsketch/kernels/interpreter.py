"""Running a kernel as plain Python, so that a small problem need not wait for the compiler.

The result must be the compiled kernel's, bit for bit. So the Python version gets only the parts of
NumPy that round as numba's do. If it needs anything else, or its loops turn out to be long, its
arrays are put back as they were and the caller compiles the kernel after all.
"""

import dis
import functools
import time
from collections.abc import Callable, Iterator
from types import CodeType, FunctionType, SimpleNamespace
from typing import Any

import numpy as np
from numba.extending import is_jitted

from streamsketch.kernels import intrinsics
from streamsketch.kernels.types import Floats

# The turns of its loops that a kernel may take as Python, over all its calls. They take about a
# tenth of a second, which is what the smallest kernels take to compile.
STEPS = 100_000
# Only loops over a `range` are counted. This limit on its CPU time ends any others too. The
# first call is free, since it may import SciPy, which alone can take longer.
_SECONDS = 0.5

# Python and numba add or multiply in different orders for these operators and methods.
_ROUNDED_DIFFERENTLY = {"@", "@=", "**", "**=", "sum", "mean", "std", "var"}
# What Python raises where compiled code has a meaning of its own, or a name was withheld.
_FAULTS = (ArithmeticError, AttributeError, LookupError, NameError, TypeError, ValueError)


class NeedsCompiling(Exception):
    """The kernel cannot run as Python. Its arguments are unchanged."""


class Interpreter:
    """Runs one kernel as Python, until it has used up its steps or its time, or has failed."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, self._steps, self._seconds = function, 0, 0.0
        self._python_version, self._has_run = functools.cache(self._translate), False

    def run(self, *args: Any) -> Any:
        """Return what the kernel would, or raise `NeedsCompiling`."""
        arrays = list(_arrays_in(args))
        largest, start = max((array.size for array in arrays), default=0), time.thread_time()
        if largest >= STEPS - self._steps or self._seconds > _SECONDS:
            raise NeedsCompiling
        saved = [(array, array.copy()) for array in arrays if array.flags.writeable]
        try:
            with np.errstate(all="ignore"):  # words wrap around, and floats may be infinite
                return _boxed(self._python_version(self._function)(*args))
        except BaseException as error:  # also at Ctrl-C, which never stops a compiled kernel midway
            for array, before in saved:
                array[...] = before
            if not isinstance(error, (NeedsCompiling, NotImplementedError, *_FAULTS)):
                raise
            self._steps = STEPS
            raise NeedsCompiling from error
        finally:
            self._seconds += (time.thread_time() - start) * self._has_run
            self._has_run = True

    def _translate(self, function: Any) -> Callable[..., Any]:
        """The same code, with the Python meaning of each global name that it uses."""
        known, code = function.__globals__, function.__code__
        if not _ROUNDED_DIFFERENTLY.isdisjoint(_words_in(code)):
            raise NeedsCompiling
        names = {name: self._meaning(known[name]) for name in code.co_names if name in known}
        names |= {"range": self._range, "min": _without_nan(min), "max": _without_nan(max)}
        return FunctionType(code, names, None, function.__defaults__, function.__closure__)

    def _meaning(self, value: Any) -> Any:
        if is_jitted(value):
            return lambda *args, **named: self._python_version(value.py_func)(*args, **named)
        return next((meaning for name, meaning in _MEANINGS if name is value), value)

    def _range(self, *bounds: int) -> range:
        steps = range(*bounds)
        self._steps += len(steps) + 1
        if self._steps > STEPS:
            raise NeedsCompiling
        return steps


def _words_in(code: CodeType) -> Iterator[str]:
    """The operators, attributes and global names that some code uses, with its inner functions."""
    yield from code.co_names
    yield from (step.argrepr for step in dis.get_instructions(code) if step.opname == "BINARY_OP")
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            yield from _words_in(inner)


def _arrays_in(value: Any) -> Iterator[Any]:
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, tuple):
        for part in value:
            yield from _arrays_in(part)


def _boxed(result: Any) -> Any:
    """A compiled kernel returns Python's numbers, not NumPy's."""
    if type(result) is tuple:
        return tuple(map(_boxed, result))
    return result.item() if isinstance(result, np.generic) else result


def _without_nan(choose: Callable[..., Any]) -> Callable[..., Any]:
    """`min` or `max`, for the numbers on which every version of numba agrees with Python."""

    def chosen(*numbers: Any) -> Any:
        if any(number != number for number in numbers):
            raise NeedsCompiling
        return choose(*numbers)

    return chosen


def _dot(left: Floats, right: Floats, out: Floats | None = None) -> Any:
    """`np.dot` by the very calls that numba makes. They go to SciPy's BLAS; NumPy has another."""
    from scipy.linalg import blas

    if not left.dtype == right.dtype == np.float64 or min(left.ndim, right.ndim) != 1:
        raise NeedsCompiling
    if left.ndim == right.ndim:
        return np.float64(blas.ddot(left, right))
    matrix, vector = (left, right) if left.ndim == 2 else (right.T, left)
    if not matrix.flags.forc:
        raise NeedsCompiling
    # A single row or column is in both orders, and numba then takes the one it was given as C.
    by_rows = left.flags.c_contiguous if left.ndim == 2 else not right.flags.c_contiguous
    product = blas.dgemv(1.0, matrix.T if by_rows else matrix, vector, trans=by_rows)
    if out is None:
        return product
    out[:] = product
    return out


def _hint(*args: Any) -> None:
    """Advice to the compiler or the processor, which changes no result."""


# NumPy's names whose results are exact or correctly rounded, and so the same everywhere.
_EXACT = ["abs", "ceil", "floor", "rint", "sqrt", "isfinite", "isnan", "inf", "nan", "pi"]
_EXACT += ["arange", "empty", "empty_like", "full", "ones", "zeros", "zeros_like"]
_EXACT += ["bool_", "float64", "int32", "int64", "uint8", "uint32", "uint64"]
_MEANINGS = [
    (np, SimpleNamespace(dot=_dot, **{name: getattr(np, name) for name in _EXACT})),
    (intrinsics.use_widest_vectors, _hint),
    (intrinsics.prefetch, _hint),
    (intrinsics.read_ahead, _hint),
    (intrinsics.pointer_to, np.ravel),
    (intrinsics.as_word, lambda number: np.float64(number).view(np.uint64)),
    (intrinsics.as_float, lambda word: np.uint64(word).view(np.float64)),
    (intrinsics.fetch, lambda pointer, index: pointer[index]),
    (intrinsics.leading_zeros, lambda word: np.uint64(64 - int(word).bit_length())),
]
