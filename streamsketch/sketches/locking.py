"""Taking turns at replacing a file, among processes and among users."""

import contextlib
import errno
import os
import sys
import time
from collections.abc import Callable, Iterator

from streamsketch.errors import SketchError, warn

_PATIENCE_SECONDS = 2
_RETRY_SECONDS = 0.05
_HELD = {errno.EAGAIN, errno.EWOULDBLOCK, errno.EACCES}
_NO_LOCKS = {errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP, errno.ENOTSUP}


@contextlib.contextmanager
def locked(
    path: str | os.PathLike[str], waiting: Callable[[], None] | None = None
) -> Iterator[None]:
    """Keep others who take this lock from replacing `path`. A long wait calls `waiting`, once.

    The lock is on a file beside it, because saving gives `path` a new inode. That file stays,
    since removing it would let two processes lock two files of one name. Where the file system has
    no locks, this warns and goes on without one.
    """
    if os.path.exists(path) and not os.path.isfile(path):  # a pipe or device is never replaced
        yield
        return
    folder, name = os.path.split(os.path.realpath(path))
    lock_path = os.path.join(folder, f".{name[:60]}.lock")
    handle = _open(lock_path)
    try:
        try:
            _wait_for_lock(handle, waiting)
        except OSError as error:
            if error.errno == errno.EBADF:  # NFS locks only what is open for writing
                raise _not_ours(lock_path) from None
            if error.errno not in _NO_LOCKS:
                raise OSError(error.errno, error.strerror, lock_path) from None
            warn(
                f"the file system of {os.fspath(path)} has no locks ({error.strerror}), "
                "so make sure that nothing else changes that file at the same time"
            )
        yield
    finally:
        os.close(handle)  # which releases the lock


def _open(lock_path: str) -> int:
    """Open the lock file, whoever made it. A new one is open to all who can reach its folder."""
    try:
        # Without O_EXCL, Linux refuses O_CREAT on another user's file in a sticky folder.
        handle = os.open(lock_path, os.O_RDWR | os.O_CREAT | os.O_EXCL, 0o666)
    except FileExistsError:
        # Reading is enough for a lock on a local disk.
        for access in (os.O_RDWR, os.O_RDONLY):
            with contextlib.suppress(PermissionError):
                return os.open(lock_path, access | getattr(os, "O_NOFOLLOW", 0))
        raise _not_ours(lock_path) from None
    if sys.platform != "win32":
        with contextlib.suppress(OSError):  # some file systems have no modes
            os.fchmod(handle, 0o666)  # in spite of the umask
    return handle


def _not_ours(lock_path: str) -> SketchError:
    return SketchError(
        f"the lock file {lock_path} is closed to this user; "
        "have its owner run `chmod a+rw` on it, or remove it while no command is running"
    )


def _wait_for_lock(handle: int, waiting: Callable[[], None] | None) -> None:
    start = time.monotonic()
    while not _try_lock(handle):
        if waiting and time.monotonic() - start >= _PATIENCE_SECONDS:
            waiting()
            waiting = None
        time.sleep(_RETRY_SECONDS)


def _try_lock(handle: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(handle, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        if error.errno not in _HELD:
            raise
        return False
    return True
