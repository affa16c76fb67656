"""The hidden files that new contents are written to, and clearing away those of dead writers.

A writer holds a lock on its draft, which the system releases however the writer ends. A lock may
not be seen from another machine, so a draft's name says which machine made it.
"""

import contextlib
import os
import platform
import re
import sys
import time
import zlib
from collections.abc import Iterator
from typing import BinaryIO

_DRAFT = re.compile(r"\.streamsketch-[0-9a-f]{8}-[0-9a-f]{12}\.tmp")
# Where no lock can tell, a draft is taken for dead once it has not been written to for this long.
_IDLE_SECONDS = 3600
# A large folder is searched only now and then, so that a save lists about this many names.
_NAMES_PER_SAVE = 1000
_saves_until_search: dict[str, int] = {}


@contextlib.contextmanager
def new_draft(folder: str) -> Iterator[BinaryIO]:
    """Yield an empty file to fill, close and rename. If it is not renamed, it is removed."""
    while True:
        path = os.path.join(folder, f"{_own_prefix()}{os.urandom(6).hex()}.tmp")
        with contextlib.ExitStack() as stack:
            stack.callback(_remove, path)
            file = stack.enter_context(open(path, "xb"))
            if sys.platform != "win32":
                import fcntl

                holder = os.dup(file.fileno())  # keeps the lock from the closing to the renaming
                stack.callback(os.close, holder)
                with contextlib.suppress(OSError):  # some file systems have no locks
                    fcntl.flock(holder, fcntl.LOCK_EX)
            if os.path.exists(path):  # or it was cleared away in the moment before it was locked
                yield file
                return


def clear_drafts(target: str) -> None:
    """Remove what killed writers have left in the folder of `target`, whatever they wrote."""
    folder, name = os.path.split(target)
    if wait := _saves_until_search.pop(folder, 0):
        _saves_until_search[folder] = wait - 1
        return
    try:
        names = os.listdir(folder)
    except OSError:
        return
    if len(names) >= _NAMES_PER_SAVE:
        _saves_until_search[folder] = len(names) // _NAMES_PER_SAVE
    for found in (each for each in names if each.endswith(".tmp")):
        # Before 0.3.0, a draft was named after its target and had no lock.
        is_old = re.fullmatch(rf"\.{re.escape(name[:40])}\.[0-9a-f]{{12}}\.tmp", found)
        if is_old or _DRAFT.fullmatch(found):
            with contextlib.suppress(OSError):
                _remove_if_dead(os.path.join(folder, found), found.startswith(_own_prefix()))


def _remove_if_dead(path: str, made_here: bool) -> None:
    with contextlib.ExitStack() as stack:
        lock_is_free = False
        if sys.platform != "win32":
            import fcntl

            try:
                handle = os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK)
                stack.callback(os.close, handle)
                fcntl.flock(handle, fcntl.LOCK_SH | fcntl.LOCK_NB)
                lock_is_free = True
            except BlockingIOError:
                return
            except OSError:
                pass
        if (lock_is_free and made_here) or time.time() - os.lstat(path).st_mtime > _IDLE_SECONDS:
            os.unlink(path)


def _own_prefix() -> str:
    return f".streamsketch-{zlib.crc32(os.fsencode(platform.node())):08x}-"


def _remove(path: str) -> None:
    with contextlib.suppress(OSError):
        os.unlink(path)
