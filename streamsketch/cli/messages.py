"""What the command says: plain lines, in which no name from a file can steer a terminal."""

import contextlib
import json
import sys
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

from streamsketch.errors import SketchWarning

# The library's advice, in the words of the command line.
_REWORDED = {
    "see ss.fit and sketch.refine": "see fit --exact",
    ", which with_columns() can add to the other": "",
    "; a larger size may help": "; another --seed may help",
    "a coarser resolution": "a coarser --resolution",
    "a finer resolution": "a finer --resolution",
    "a larger max_rows": "a larger --expected-rows",
    "its max_rows of": "its limit of",
    "expected_rows": "--expected-rows",
    "it needs more buckets": "it needs more --memory",
    "buckets differs": "the number of buckets, which --memory sets, differs",
}


def printable(text: str) -> str:
    r"""Spell out control characters.

    >>> print(printable("\x1b[31mred\n"))
    \x1b[31mred\n
    """
    if text.isprintable():
        return text
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)


def say(message: str) -> None:
    """Write a line to standard error. A command does not fail for want of a listener."""
    for theirs, ours in _REWORDED.items():
        message = message.replace(theirs, ours)
    with contextlib.suppress(OSError):
        print(f"streamsketch: {printable(message)}", file=sys.stderr, flush=True)


def listed(names: Iterable[str], most: int = 20) -> str:
    names = [repr(name) for name in names]
    return ", ".join(names[:most]) + (f" and {len(names) - most:,} more" * (len(names) > most))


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
    return str(error)


@contextlib.contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each distinct warning once, as one line."""
    seen: set[str] = set()

    def show(message: Any, *where: Any, **more: Any) -> None:
        if str(message) not in seen:
            seen.add(str(message))
            say(f"warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", SketchWarning)
        warnings.showwarning = show
        yield
