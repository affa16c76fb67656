"""Carrying a worker's warnings and errors back to the process that started the job."""

import contextlib
import os
import pickle
import threading
import traceback
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

from streamsketch.errors import SketchError, SketchWarning, warn

_MOST_WARNINGS = 100
_IMPORT = os.urandom(16)

# How results leave this process. A worker of ours can also send classes of the caller's script.
dumps: Callable[[Any], bytes] = pickle.dumps


def this_process() -> tuple[bytes, int]:
    """A name that no other process has. A fork changes the pid, and a new import the rest."""
    return _IMPORT, os.getpid()


class Notice(NamedTuple):
    """A warning, as plain data."""

    message: str
    category: type[Warning]
    filename: str
    lineno: int
    fields: tuple[Any, ...] = ()  # of a `SketchWarning`: its cause, place, column and advice


class _Recorder:
    """`warnings.catch_warnings` for several threads at once, as a Dask worker has."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._logs: dict[int, list[Notice]] = {}
        self._catching = contextlib.ExitStack()

    @contextlib.contextmanager
    def recording(self, log: list[Notice]) -> Iterator[None]:
        with self._lock:
            if not self._logs:
                self._catching.enter_context(warnings.catch_warnings(action="always"))
                warnings.showwarning = self._record
            self._logs[threading.get_ident()] = log
        try:
            yield
        finally:
            with self._lock:
                del self._logs[threading.get_ident()]
                if not self._logs:
                    self._catching.close()

    def _record(
        self,
        message: Warning | str,
        category: type[Warning],
        filename: str,
        lineno: int,
        file: Any = None,
        line: Any = None,
    ) -> None:
        logs = self._logs.copy()
        # A thread that a feed started has no log of its own, and any log reaches the caller.
        log = logs.get(threading.get_ident(), next(iter(logs.values()), []))
        notice = Notice(str(message), next(filter(survives, category.__mro__)), filename, lineno)
        if isinstance(message, SketchWarning):
            fields = message.cause, message.place, message.column, message.advice
            notice = notice._replace(fields=fields)
        if len(log) < _MOST_WARNINGS and notice not in log:
            log.append(notice)


_RECORDER = _Recorder()


def recording(origin: tuple[bytes, int], log: list[Notice]) -> Any:
    """A context that sends warnings to `log`, unless this is the process that started the job."""
    return contextlib.nullcontext() if origin == this_process() else _RECORDER.recording(log)


def distinct(notices: Iterable[Notice]) -> list[Notice]:
    return list(dict.fromkeys(notices))[:_MOST_WARNINGS]


def repeat(notices: Iterable[Notice], seen: set[str]) -> None:
    """Give here each of a worker's warnings that has not been given yet."""
    for notice in notices:
        if notice.message in seen:
            continue
        if len(seen) < _MOST_WARNINGS:
            seen.add(notice.message)
        if notice.category is SketchWarning and notice.fields:
            cause, place, column, advice = notice.fields
            warn(cause, place=place, column=column, advice=advice)
        else:
            warnings.warn_explicit(*notice[:4])


def survives(value: Any) -> bool:
    """Whether `value` can be pickled and read back."""
    try:
        pickle.loads(dumps(value))
    except Exception:
        return False
    return True


def portable(error: BaseException) -> BaseException:
    """`error` or a stand-in that can be pickled, with its traceback as a note."""
    trace = "".join(traceback.format_exception(error)).rstrip()
    if not survives(error):
        error = SketchError(f"{type(error).__name__}: {error}")
    error.add_note(f"In the worker:\n{trace}")
    return error
