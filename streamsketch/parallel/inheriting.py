"""Giving a worker what the caller has changed in modules of their own, as a fork would have it.

When a worker has imported a module, it asks for the caller's variables of it, and takes those that
differ from its own. Libraries are left alone: their variables describe their own process.
"""

import functools
import os
import pickle
import site
import sys
import sysconfig
from collections.abc import Callable, Collection, Iterator
from importlib.machinery import ModuleSpec, SourceFileLoader
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle

from streamsketch.errors import SketchWarning
from streamsketch.parallel.relay import Notice

# By a variable's path in its module: its pickle, or the name of its type if it has none.
Variables = dict[tuple[str, ...], bytes | str]

QUESTION = b"?"  # and a module's name, in place of a reply, which as a pickle never starts so

doubts: list[Notice] = []  # in a worker: the variables that it could not be given


def own_modules(packages: Collection[str]) -> list[str]:
    """The imported modules that are in no library, or are in one of these `packages`."""
    found = []
    for name, module in sys.modules.copy().items():
        package = name.partition(".")[0]
        file = vars(module).get("__file__") if type(module) is ModuleType else None
        if not isinstance(file, str) or package in ("__main__", "streamsketch"):
            continue
        if package in packages or not file.startswith(_libraries()):
            found.append(name)
    return found


@functools.cache
def _libraries() -> tuple[str, ...]:
    folders = [sysconfig.get_path("stdlib"), site.getusersitepackages(), *site.getsitepackages()]
    return tuple(os.path.join(folder, "") for folder in folders)


def variables_of(name: str) -> Variables:
    module = sys.modules.get(name)
    return {path: _pickled(value) for path, value in _variables(module)} if module else {}


def _variables(module: ModuleType) -> Iterator[tuple[tuple[str, ...], Any]]:
    """Those of a module, and of the classes that it defines."""
    for name, value in vars(module).copy().items():
        if name.startswith("__") or isinstance(value, ModuleType):
            continue
        yield (name,), value
        if isinstance(value, type) and value.__module__ == module.__name__:
            for member, each in vars(value).copy().items():
                is_plain = isinstance(each, FunctionType) or not hasattr(type(each), "__get__")
                if is_plain and not member.startswith("__") and not member.endswith("_"):
                    yield (name, member), each


def _pickled(value: Any) -> bytes | str:
    try:
        return cloudpickle.dumps(value)
    except Exception:  # such as a lock or a connection
        return type(value).__name__


class Heir:
    """A finder for `sys.meta_path`. Once one of `names` is imported, it asks for its variables."""

    def __init__(self, names: Collection[str], ask: Callable[[str], Variables]) -> None:
        self._names, self._ask = set(names), ask

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        if name not in self._names:
            return None
        finders: list[Any] = [finder for finder in sys.meta_path if finder is not self]
        spec = next(filter(None, (f.find_spec(name, path, target) for f in finders)), None)
        if spec and type(loader := spec.loader) is SourceFileLoader:
            spec.loader = _Loader(loader.name, loader.path, self._ask)
        return spec


class _Loader(SourceFileLoader):
    def __init__(self, name: str, path: str, ask: Callable[[str], Variables]) -> None:
        super().__init__(name, path)
        self._ask = ask

    def exec_module(self, module: ModuleType) -> None:
        super().exec_module(module)
        own = dict(_variables(module))
        for path, theirs in self._ask(self.name).items():
            if path in own and _pickled(own[path]) == theirs:
                continue
            try:
                owner = functools.reduce(getattr, path[:-1], module)
                setattr(owner, path[-1], pickle.loads(theirs))  # type: ignore[arg-type]
            except Exception:
                cause = (
                    f"{'.'.join([self.name, *path])} has changed since it was imported, and cannot "
                    "be pickled, so the workers have it as it was; let the feed set it itself"
                )
                doubts.append(Notice(cause, SketchWarning, "", 0, (cause, None, None, "")))
