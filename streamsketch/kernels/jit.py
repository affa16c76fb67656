"""The one way in which this project compiles a function."""

import functools
import sys
import zlib
from collections.abc import Callable
from typing import Any

import numba
from numba.core.ccallback import CFunc

from streamsketch.kernels.cache import cache_for

_PACKAGE = __name__.partition(".")[0] + "."


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile on first call, release the GIL while running, and cache on disk if possible."""
    return _cached(function, numba.njit(nogil=True, error_model="numpy"))


def bare_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `kernel` that makes no arrays. So it need not count references, which is slow."""
    return _cached(function, numba.njit(nogil=True, error_model="numpy", _nrt=False))


def callback(function: Callable[..., Any], signature: Any) -> Any:
    """Compile now, to a C function, and cache on disk if possible."""
    # `numba.cfunc` does just this, but compiles before the cache can be replaced.
    types, options = (signature.args, signature.return_type), {"error_model": "numpy"}
    code = _cached(function, functools.partial(CFunc, sig=types, locals={}, options=options))
    code.compile()
    return code


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that only kernels call. LLVM inlines it, so their loops still vectorise."""
    return numba.njit(function, error_model="numpy", forceinline=True, no_cpython_wrapper=True)


def _cached(function: Callable[..., Any], compiler: Callable[..., Any]) -> Any:
    # numba names a cache file after the function and notices edits to that function's file only.
    function.__qualname__ += f"_{_digest_of_imports(function.__module__):08x}"
    compiled = compiler(function)
    compiled._cache = cache_for(function)  # where ``cache=True`` would put numba's own
    return compiled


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
