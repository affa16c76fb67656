"""What the command says: plain lines, in which no name from a file can steer a terminal."""

import contextlib
import json
import logging
import sys
import warnings
from collections.abc import Iterator
from typing import Any

from streamsketch.errors import Report, SketchWarning
from streamsketch.terminal import printable

# How the command spells an option of the library's, unless it has a flag of the same name.
_FLAGS = {
    "buckets": "--memory",
    "changes": "update --changes",
    "columns": "--features",
    "executor": "--jobs",
    "fit": "fit --exact",
    "ids": "--id",
    "max_rows": "--expected-rows",
    "unfocus": "update --unfocus",
    "save": "solve --json",
    **dict.fromkeys(["key_hash", "refine", "size", "sketch", "with_columns"]),
}


def _as_flag(option: str, value: str) -> str | None:
    """The command's spelling of an option with a value, or None if it has no such option.

    >>> _as_flag("header_line", "3"), _as_flag("force", "True"), _as_flag("strict", "False")
    ('--header-line 3', '--force', '--no-strict')
    """
    flag = _FLAGS.get(option, f"--{option.replace('_', '-')}")
    if flag is None or value in ("", "True"):
        return flag
    return flag.replace("--", "--no-") if value == "False" else f"{flag} {value}"


def say(message: str) -> None:
    """Write a line to standard error. A command does not fail for want of a listener."""
    with contextlib.suppress(OSError):
        print(f"streamsketch: {printable(message)}", file=sys.stderr, flush=True)


def size_text(nbytes: float) -> str:
    """A size in the units that ``--memory`` takes.

    >>> size_text(999), size_text(64_000_000)
    ('999 B', '64 MB')
    """
    for unit in ("B", "kB", "MB", "GB"):
        if nbytes < 999.5:
            return f"{nbytes:.3g} {unit}"
        nbytes /= 1000
    return f"{nbytes:,.1f} TB"


def print_json(value: Any) -> None:
    print(json.dumps(value, indent=2, allow_nan=False))


def describe(error: BaseException) -> str:
    if isinstance(error, MemoryError):
        return "out of memory; use fewer columns or levels, fewer --jobs, or a smaller --memory"
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    return error.worded(_as_flag) if isinstance(error, Report) else str(error)


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each distinct warning once, as one line, and the library's notes on what it does."""
    seen: set[str] = set()

    def show(message: Any, *where: Any, **more: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            say(f"warning: {describe(message)}")

    logger, notes = logging.getLogger("streamsketch"), _Notes()
    with warnings.catch_warnings(), contextlib.ExitStack() as undo:
        warnings.simplefilter("always", SketchWarning)
        warnings.showwarning = show
        undo.callback(logger.setLevel, logger.level)
        undo.callback(logger.removeHandler, notes)
        logger.setLevel(logging.INFO)
        logger.addHandler(notes)
        yield


class _Notes(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(record.getMessage())
