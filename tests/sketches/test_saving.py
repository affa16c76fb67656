"""A save leaves a file that loads, and in the end nothing else."""

import errno
import os
import signal
import subprocess
import sys

import numpy as np
import pytest

import streamsketch as ss
from streamsketch.data import drafts
from streamsketch.data.atomic import write_atomically
from streamsketch.sketches.saving import table_of

fcntl = pytest.importorskip("fcntl")
WRITER = """
import os, sys
from streamsketch.data.atomic import write_atomically
step = getattr(os, sys.argv[2])
setattr(os, sys.argv[2], lambda *args: (print(flush=True), sys.stdin.read(), step(*args))[2])
write_atomically(sys.argv[1], b"theirs")
"""


def paused_writer(path, step):
    """A process that waits before a step of its save, until its input is closed."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    process = subprocess.Popen([sys.executable, "-c", WRITER, path, step], **pipes)
    process.stdout.readline()
    return process


@pytest.mark.parametrize("step", ["dup", "fsync", "replace"])
def test_the_next_save_in_a_folder_clears_what_a_kill_has_left(step, tmp_path):
    with paused_writer(tmp_path / "theirs", step) as process:
        process.send_signal(signal.SIGKILL)
    assert len(os.listdir(tmp_path)) == 1
    write_atomically(tmp_path / "mine", b"mine")
    assert os.listdir(tmp_path) == ["mine"]


@pytest.mark.parametrize("step", ["dup", "fsync", "replace"])
def test_a_live_writer_is_not_disturbed_however_slow(step, tmp_path):
    with paused_writer(tmp_path / "file", step) as process:
        os.utime(next(tmp_path.iterdir()), (0, 0))
        write_atomically(tmp_path / "file", b"mine")
        process.communicate()
    assert process.returncode == 0
    assert {p.name: p.read_bytes() for p in tmp_path.iterdir()} == {"file": b"theirs"}


@pytest.mark.parametrize("case", ["another machine", "an older release", "no locks"])
def test_where_no_lock_can_tell_only_an_idle_draft_is_cleared(case, tmp_path, monkeypatch):
    def no_lock(*args):
        raise OSError(errno.ENOLCK, "No locks available")

    start = {"another machine": ".streamsketch-00000000-", "an older release": ".file."}
    draft = tmp_path / f"{start.get(case, drafts._own_prefix())}0123456789ab.tmp"
    if case == "no locks":
        monkeypatch.setattr(fcntl, "flock", no_lock)
    others = {tmp_path / name for name in (".file.tmp", ".other.0123456789ab.tmp", "file")}
    for path in draft, *others:
        path.touch()
    write_atomically(tmp_path / "file", b"1")
    assert {*tmp_path.iterdir()} == {draft, *others}
    for path in draft, *others:
        os.utime(path, (0, 0))
    write_atomically(tmp_path / "file", b"2")
    assert {*tmp_path.iterdir()} == others


def test_a_large_folder_is_searched_now_and_then(tmp_path, monkeypatch):
    monkeypatch.setattr(drafts, "_NAMES_PER_SAVE", 2)
    for k in range(8):
        (tmp_path / str(k)).touch()
    draft, left = tmp_path / f"{drafts._own_prefix()}0123456789ab.tmp", []
    for _ in range(6):
        draft.touch()
        write_atomically(tmp_path / "0", b"")
        left.append(draft.exists())
    assert left == [False, True, True, True, True, False]


@pytest.mark.parametrize("kind", [ss.RowSketch, lambda: ss.RegressionSketch(2, buckets=16)])
def test_a_sketch_that_would_not_load_does_not_replace_a_good_one(kind, tmp_path, monkeypatch):
    """No known call leads to such a state, so a fault is put into what is written."""
    sketch, path = kind(), tmp_path / "sketch"
    sketch.insert(np.ones((3, 2)))
    sketch.save(path, position=1)
    good, contents = path.read_bytes(), type(table_of(sketch)).contents

    def all_ones(self):
        description, arrays = contents(self)
        return description, [np.full(array.nbytes, 255, np.uint8) for array in arrays]

    def too_short(self):
        description, arrays = contents(self)
        return description, arrays[1:]

    for fault in [too_short, all_ones] if isinstance(sketch, ss.RowSketch) else [too_short]:
        monkeypatch.setattr(type(table_of(sketch)), "contents", fault)
        with pytest.raises(ss.SketchError, match="would not load"):
            sketch.save(path, position=2)
        assert (path.read_bytes(), sketch.position) == (good, 1)
