import contextlib
import errno
import os
import tempfile
from pathlib import Path

import pytest

import streamsketch as ss
from streamsketch.sketches import locking
from streamsketch.sketches.locking import locked

fcntl = pytest.importorskip("fcntl")
NOBODY = 65534


@pytest.fixture(params=[0o777, 0o1777], ids=["shared", "sticky"])
def path(request, monkeypatch):
    monkeypatch.setattr(locking, "_PATIENCE_SECONDS", 0)
    with tempfile.TemporaryDirectory() as folder:  # other users cannot reach `tmp_path`
        os.chmod(folder, request.param)
        yield Path(folder, "a.sketch")


def lock_file(path):
    return path.with_name(".a.sketch.lock")


@contextlib.contextmanager
def second_user(path):
    """Become another user. Only root can, so anyone else takes on the rights of others."""
    user, mode = os.geteuid(), lock_file(path).stat().st_mode
    if user:
        lock_file(path).chmod((mode & 0o7) * 0o111)
    os.seteuid(user or NOBODY)
    try:
        yield
    finally:
        os.seteuid(user)


def failing(code):
    def flock(handle, how):
        raise OSError(code, os.strerror(code))

    return flock


@pytest.mark.parametrize("left_with_mode", [None, 0o644])
def test_two_users_take_turns(path, left_with_mode):
    if left_with_mode:
        lock_file(path).touch()
        lock_file(path).chmod(left_with_mode)
    events = []
    with contextlib.ExitStack() as first:
        first.callback(events.append, "the first is done")
        first.enter_context(locked(path))
        with second_user(path), locked(path, waiting=first.close):
            events.append("the second has it")
            with open(lock_file(path)) as file, pytest.raises(BlockingIOError):
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
    assert events == ["the first is done", "the second has it"]


def test_the_umask_does_not_close_the_lock_file(path):
    before = os.umask(0o077)
    try:
        with locked(path):
            assert lock_file(path).stat().st_mode & 0o777 == 0o666
    finally:
        os.umask(before)


def test_a_lock_file_that_cannot_be_used_is_named_with_the_remedy(path, monkeypatch):
    remedy = r"\.a\.sketch\.lock.*chmod a\+rw"
    lock_file(path).touch(0o600)
    with second_user(path), pytest.raises(ss.SketchError, match=remedy), locked(path):
        pass
    lock_file(path).chmod(0o444)
    monkeypatch.setattr(fcntl, "flock", failing(errno.EBADF))  # as NFS does
    with pytest.raises(ss.SketchError, match=remedy), locked(path):
        pass


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOSYS, errno.EOPNOTSUPP])
def test_a_file_system_without_locks_draws_a_warning(path, code, monkeypatch):
    monkeypatch.setattr(fcntl, "flock", failing(code))
    with pytest.warns(ss.SketchWarning, match="a.sketch has no locks"), locked(path):
        path.write_text("done")
    assert path.read_text() == "done"


def test_an_error_of_the_work_comes_through_and_frees_the_lock(path):
    with pytest.raises(OSError, match="of the work"), locked(path):
        raise OSError(errno.ENOLCK, "of the work")
    with locked(path, waiting=lambda: pytest.fail("the lock is still held")):
        pass
