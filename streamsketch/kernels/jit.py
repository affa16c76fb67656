"""The one way in which this project compiles a function."""

# ruff: noqa: SLF001  # numba has no public way to replace a function's cache or its compiling

import contextlib
import functools
import gc
import sys
import zlib
from collections.abc import Callable
from typing import Any

import numba
from numba.core.ccallback import CFunc
from numba.core.compiler import Compiler
from numba.extending import is_jitted

from streamsketch.errors import SketchError
from streamsketch.kernels.cache import cache_for
from streamsketch.kernels.interpreter import Interpreter, NeedsCompiling
from streamsketch.kernels.notice import announce

if numba.config.DISABLE_JIT:
    raise SketchError("streamsketch needs numba's compiler; unset NUMBA_DISABLE_JIT")

_PACKAGE = __name__.partition(".")[0] + "."
_KERNELS = __name__.rpartition(".")[0] + "."


class _Compiler(Compiler):
    """numba's compiler. It says that it is at work, and spares the garbage collector's searches."""

    def compile_extra(self, function: Callable[..., Any]) -> Any:
        announce()
        was_collecting = gc.isenabled()
        gc.disable()
        try:
            return super().compile_extra(function)
        finally:
            if was_collecting:
                gc.enable()


# Nothing calls a kernel as a C function, and the wrapper for that takes a tenth of the compiling.
_OPTIONS = {"error_model": "numpy", "no_cfunc_wrapper": True, "pipeline_class": _Compiler}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile when it pays, release the GIL while running, and cache on disk if possible."""
    return _deferred(function, numba.njit(nogil=True, **_OPTIONS))


def bare_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `kernel` that makes no arrays. So it need not count references, which is slow."""
    return _deferred(function, numba.njit(nogil=True, _nrt=False, **_OPTIONS))


def callback(function: Callable[..., Any], signature: Any) -> Any:
    """Compile now, to a C function, and cache on disk if possible."""
    # `numba.cfunc` does just this, but compiles before the cache can be replaced.
    types, options = (signature.args, signature.return_type), {"error_model": "numpy"}
    code = _cached(function, lambda source: CFunc(source, types, {}, options, _Compiler))
    code.compile()
    return code


def inline(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a helper that only kernels call. LLVM inlines it, so their loops still vectorise."""
    return numba.njit(function, forceinline=True, no_cpython_wrapper=True, **_OPTIONS)


def _deferred(function: Callable[..., Any], compiler: Callable[..., Any]) -> Any:
    """Let a kernel run as Python while its work is small and no compiled copy is at hand."""
    compiled = _cached(function, compiler)
    interpreter, compile_for = Interpreter(function), compiled._compile_for_args

    def run_or_compile(*args: Any) -> Any:
        if not (compiled.overloads or compiled._cache.has_code()):
            with contextlib.suppress(NeedsCompiling):
                return interpreter.run(*args)
        return compile_for(*args)(*args)

    # numba asks this what to call, only when it has no code for the arguments' types.
    compiled._compile_for_args = lambda *args: run_or_compile
    return compiled


def _cached(function: Callable[..., Any], compiler: Callable[..., Any]) -> Any:
    # numba names a cache file after the function and notices edits to that function's file only.
    function.__qualname__ += f"_{_digest_of_imports(function.__module__):08x}"
    compiled = compiler(function)
    compiled._cache = cache_for(function)  # where ``cache=True`` would put numba's own
    return compiled


@functools.cache
def _digest_of_imports(name: str) -> int:
    """A checksum of a module's file and of the project's files that it takes kernels from."""
    module = sys.modules[name]
    read = getattr(module.__loader__, "get_data", None)
    digest = zlib.crc32(read(module.__file__)) if read else 0
    for home in sorted({_home(value) for value in vars(module).values()} - {name, ""}):
        digest = zlib.crc32(_digest_of_imports(home).to_bytes(4), digest)
    return digest


def _home(value: Any) -> str:
    """The module that a value is from, if kernels may be built from it.

    Other values, such as a listener, differ between processes, which could then share no cache.
    """
    home = str(getattr(value, "__module__", ""))
    return home if home.startswith(_PACKAGE if is_jitted(value) else _KERNELS) else ""
