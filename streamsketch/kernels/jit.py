"""The one way in which this project compiles a function."""

import functools
import sys
import zlib
from collections.abc import Callable
from typing import Any

import numba

_PACKAGE = __name__.partition(".")[0] + "."


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, release the GIL while running, and cache on disk if possible."""
    return _compile(function, nogil=True)


def kernel_with_gil(function: Callable[..., Any]) -> Callable[..., Any]:
    """Like `kernel`, for a function that calls into the interpreter."""
    return _compile(function, nogil=False)


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that only kernels call. LLVM inlines it, so their loops still vectorise."""
    return numba.njit(function, error_model="numpy", forceinline=True, no_cpython_wrapper=True)


def _compile(function: Callable[..., Any], nogil: bool) -> Callable[..., Any]:
    # numba names a cache file after the function and notices edits to that function's file only.
    function.__qualname__ += f"_{_digest_of_imports(function.__module__):08x}"
    try:
        return numba.njit(function, nogil=nogil, error_model="numpy", cache=True)
    except RuntimeError:  # no folder is writable
        return numba.njit(function, nogil=nogil, error_model="numpy")


@functools.cache
def _digest_of_imports(name: str) -> int:
    """A checksum of a module's file and of the project's files that it takes functions from."""
    module = sys.modules[name]
    read = getattr(module.__loader__, "get_data", None)
    digest = zlib.crc32(read(module.__file__)) if read else 0
    homes = {str(getattr(value, "__module__", "")) for value in vars(module).values()}
    for home in sorted(homes - {name}):
        if home.startswith(_PACKAGE):
            digest = zlib.crc32(_digest_of_imports(home).to_bytes(4), digest)
    return digest
