"""Replacing a file in one step."""

import contextlib
import os
import shutil

from streamsketch.data.drafts import clear_drafts, new_draft
from streamsketch.errors import SketchTypeError


def checked_path(path: object) -> str:
    if not isinstance(path, str | bytes | os.PathLike):
        raise SketchTypeError(f"expected a path, not {path!r}; to_bytes and from_bytes need none")
    return os.fsdecode(path)


def starts_with(path: str, magic: bytes) -> bool:
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return file.read(len(magic)) == magic


def write_atomically(path: str | os.PathLike[str], data: bytes) -> None:
    """Leave at `path` either all of `data` or what was there, whatever happens on the way."""
    if os.path.exists(path) and not os.path.isfile(path):  # a pipe or device must not be replaced
        with open(path, "wb") as stream:
            stream.write(data)
        return
    target = os.path.realpath(path)
    folder = os.path.dirname(target)
    clear_drafts(target)  # first, since they may take the room that is needed
    try:
        with new_draft(folder) as draft:
            if os.path.exists(target):
                shutil.copymode(target, draft.name)
            draft.write(data)
            draft.flush()
            os.fsync(draft.fileno())
            draft.close()
            os.replace(draft.name, target)
    except OSError as error:
        if error.errno:
            raise OSError(error.errno, error.strerror, os.fspath(path)) from None
        raise
    with contextlib.suppress(OSError):  # makes the rename durable, where folders can be opened
        handle = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(handle)
        finally:
            os.close(handle)
