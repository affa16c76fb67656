"""Sketch files: reading one, and replacing one so that nobody's work is lost."""

import contextlib
import errno
import os
from typing import TYPE_CHECKING, TypeAlias

from streamsketch.api.checkpoint import MAGIC as CHECKPOINT_MAGIC
from streamsketch.cli.messages import say
from streamsketch.cli.signals import see_it_through
from streamsketch.data.atomic import starts_with, write_atomically
from streamsketch.errors import SketchValueError
from streamsketch.sketches import locking
from streamsketch.sketches.fileformat import MAGIC
from streamsketch.sketches.linear.regression import RegressionSketch
from streamsketch.sketches.loading import load
from streamsketch.sketches.saving import table_of

if TYPE_CHECKING:
    from streamsketch.sketches.rows.sketch import RowSketch

# Only a command that meets a `RowSketch` imports it.
Stored: TypeAlias = "RegressionSketch | RowSketch"


def read_sketch(path: str) -> Stored:
    if starts_with(path, CHECKPOINT_MAGIC):
        raise SketchValueError(f"{path} is from an unfinished build; run that again to finish it")
    if not os.path.exists(path) and starts_with(f"{path}.checkpoint", CHECKPOINT_MAGIC):
        raise SketchValueError(f"the build of {path} is unfinished; run it again to finish it")
    sketch = load(path)
    if table_of(sketch).kind not in ("RegressionSketch", "RowSketch"):
        kind, known = type(sketch).__name__, "a RegressionSketch or a RowSketch"
        raise SketchValueError(f"{path} holds a {kind}; the command works on {known}")
    return sketch


def needs_rows(path: str, flag: str) -> SketchValueError:
    return SketchValueError(f"{flag} needs a sketch that was built with --keep-rows; {path} is not")


def check_writable(path: str) -> None:
    """Fail now, and not after an hour of reading."""
    folder = os.path.dirname(os.path.realpath(path))
    if os.path.isdir(path) or path.endswith(os.sep):
        code = errno.EISDIR
    elif _is_device(path):
        return
    elif not os.path.isdir(folder):
        code = errno.ENOENT
    elif not all(os.access(p, os.W_OK) for p in (folder, path) if os.path.exists(p)):
        code = errno.EACCES
    else:
        return
    raise OSError(code, os.strerror(code), path)


def check_output(path: str) -> None:
    """Refuse to put a sketch over anything but a sketch: a slip of ``-o`` must not cost data."""
    check_writable(path)
    if os.path.isfile(path) and os.path.getsize(path) and not starts_with(path, MAGIC):
        raise SketchValueError(f"{path} exists and is not a sketch; remove it, or use another name")


def locked(path: str) -> contextlib.AbstractContextManager[None]:
    """Keep other commands from replacing `path`."""
    return locking.locked(path, lambda: say(f"waiting for another command that is changing {path}"))


def commit(sketch: Stored, path: str) -> None:
    """Save, as the last act of a command that holds the lock."""
    data = sketch.to_bytes()
    see_it_through()
    write_atomically(path, data)


def _is_device(path: str) -> bool:
    return os.path.exists(path) and not os.path.isfile(path)
