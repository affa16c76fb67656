"""The ``streamsketch`` command. A subcommand's module is imported only when it runs."""

import atexit
import contextlib
import gc
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from importlib import import_module

from streamsketch.cli.arguments import parse
from streamsketch.cli.messages import describe, plain_warnings, say
from streamsketch.cli.signals import handling_signals
from streamsketch.errors import SketchError
from streamsketch.kernels.notice import announced_by

_CLOSED_PIPE = 141  # as a shell reports SIGPIPE


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, by default this process's own, and return its exit status."""
    own_process = argv is None
    _prepare_streams()
    try:
        with handling_signals(restore=not own_process), plain_warnings(), announced_by(say):
            try:
                with _loading() if own_process else contextlib.nullcontext():
                    args = parse(sys.argv[1:] if argv is None else argv)
                    module = import_module(f"{__name__}.{args.home}")
                getattr(module, args.command)(args)
            finally:
                sys.stdout.flush()
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        say("interrupted")
        return 128 + signal.SIGINT
    except BrokenPipeError:
        _discard_output()
        return _CLOSED_PIPE
    except (SketchError, OSError, MemoryError) as error:
        say(f"error: {describe(error)}")
        _discard_output()
        return 1
    return 0


@contextlib.contextmanager
def _loading() -> Iterator[None]:
    """Keep the collector off the imported modules: searching them is a fifth of a short run."""
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)


def _prepare_streams() -> None:
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:  # closed by the shell
            setattr(sys, name, open(os.devnull, "w"))  # noqa: SIM115
    if hasattr(sys.stdout, "reconfigure"):
        encoding = None if sys.stdout.isatty() else "utf-8"  # a file has no code page of its own
        sys.stdout.reconfigure(encoding=encoding, errors="backslashreplace")


def _discard_output() -> None:
    """Python flushes again as it exits, and would complain of what cannot be written."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
