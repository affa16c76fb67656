"""Ctrl-C and ``kill``: either stops a command cleanly, until its result is being stored."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


@contextlib.contextmanager
def handling_signals(restore: bool) -> Iterator[None]:
    """Let SIGTERM unwind as Ctrl-C does. A process that is about to exit need not `restore`."""
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    _handle(signal.SIGTERM, _terminate)
    try:
        yield
    finally:
        for number, handler in before.items() if restore else ():
            _handle(number, handler)


def see_it_through() -> None:
    """Ignore both from now on. An update that was stored must not be reported as interrupted."""
    for number in (signal.SIGINT, signal.SIGTERM):
        _handle(number, signal.SIG_IGN)


def _terminate(number: int, frame: Any) -> None:
    raise SystemExit(128 + number)


def _handle(number: int, handler: Any) -> None:
    if handler is not None and threading.current_thread() is threading.main_thread():
        signal.signal(number, handler)
