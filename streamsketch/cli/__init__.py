"""The ``streamsketch`` command. A subcommand's module is imported only when it runs."""

import os
import signal
import sys
from collections.abc import Sequence
from importlib import import_module

from streamsketch.cli.arguments import parse
from streamsketch.cli.messages import describe, plain_warnings, say
from streamsketch.cli.signals import handling_signals
from streamsketch.errors import SketchError

_CLOSED_PIPE = 141  # as a shell reports SIGPIPE


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, by default this process's own, and return its exit status."""
    _prepare_streams()
    try:
        with handling_signals(restore=argv is not None), plain_warnings():
            try:
                args = parse(sys.argv[1:] if argv is None else argv)
                getattr(import_module(f"{__name__}.{args.home}"), args.command)(args)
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


def _prepare_streams() -> None:
    for name in ("stdout", "stderr"):
        if getattr(sys, name) is None:  # closed by the shell
            setattr(sys, name, open(os.devnull, "w"))  # noqa: SIM115
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")


def _discard_output() -> None:
    """Python flushes again as it exits, and would complain of what cannot be written."""
    try:
        sys.stdout.flush()
    except OSError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
