"""Nothing is lost: to bad lines, full disks, signals, or other commands."""

import os
import signal
import time
from pathlib import Path

import pytest

import streamsketch as ss
from streamsketch.api import checkpoint
from streamsketch.cli import sketch_files
from streamsketch.data.files import lines
from streamsketch.parallel import sharing

COLUMNS = "--features x,city --target y --memory 1MB"


@pytest.fixture
def stored(cli, sales):
    sales("a.csv")
    cli(f"build a.csv -o s {COLUMNS}")
    return Path("s").read_bytes()


@pytest.fixture
def long_job(cli, sales, monkeypatch):
    """A file of many blocks and pieces, with gaps and late levels; and its sketch's bytes."""
    monkeypatch.setattr(lines, "CHUNK_BYTES", 8000)
    monkeypatch.setattr(lines, "MIN_PIECE_BYTES", 8000)
    monkeypatch.setattr(sharing, "PIECE_BYTES", 20_000)
    frame = sales("long.csv", 3000, cities="abcdef")
    frame.loc[::100, "y"] = None
    frame.to_csv("long.csv", index=False)
    assert "skipped 30 rows" in cli(f"build long.csv -o clean {COLUMNS}").err
    return Path("clean").read_bytes()


def test_a_bad_line_changes_nothing(cli, stored, long_job):
    with open("long.csv", "a") as file:
        file.write("1,oops,2,a,1,3\n")
    for line in (
        "update s --insert a.csv --delete long.csv",
        "update s --insert long.csv --jobs 2",
        f"build long.csv -o s {COLUMNS}",
    ):
        assert cli(line, status=1).err.startswith("streamsketch: error: long.csv, line 3002")
        assert Path("s").read_bytes() == stored


def test_a_failed_write_changes_nothing(start, stored):
    resource = pytest.importorskip("resource")
    before = set(os.listdir())
    process = start(
        "update s --insert a.csv", lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (999, 999))
    )
    assert process.finish() == 1
    assert process.log.read_text().endswith("error: s: File too large\n")
    assert Path("s").read_bytes() == stored
    assert set(os.listdir()) - before == {process.log.name}


@pytest.mark.parametrize(("name", "status"), [("SIGINT", 130), ("SIGTERM", 143), ("SIGKILL", -9)])
def test_a_signal_changes_nothing(cli, start, stored, name, status):
    os.mkfifo("pipe")
    process = start("update s --insert pipe")
    with open("pipe", "w") as pipe:
        pipe.write("x,city,y\n" + "1,a,2\n" * 500_000)
        pipe.flush()
        os.kill(process.pid, getattr(signal, name))
    assert process.finish() == status
    assert "Traceback" not in process.log.read_text()
    assert Path("s").read_bytes() == stored


def test_a_kill_while_saving_leaves_the_sketch_and_frees_the_lock(cli, start, stored):
    def die_at_fsync():
        os.fsync = lambda handle: os.kill(os.getpid(), signal.SIGKILL)

    assert start("update s --insert a.csv", die_at_fsync).finish() == -9
    assert Path("s").read_bytes() == stored
    assert cli("update s --insert a.csv --json").json["rows"] == 600


def test_a_stored_update_is_not_reported_as_interrupted(cli, start, stored):
    def interrupt_at_fsync():
        os.fsync = lambda handle: os.kill(os.getpid(), signal.SIGINT)

    assert start("update s --insert a.csv", interrupt_at_fsync).finish() == 0
    assert cli("info s --json").json["rows"] == 600


def test_commands_at_once_lose_nothing(cli, sales, start, stored):
    def save_slowly():
        write = sketch_files.write_atomically
        sketch_files.write_atomically = lambda *args: (time.sleep(0.3), write(*args))

    for k in range(4):
        sales(f"{k}.csv", seed=k + 1, cities="abcd"[k])
    cli("build 3.csv -o part --like s")
    os.symlink("s", "link")
    commands = ["update s --insert 0.csv", "update s --insert 1.csv", "update link --insert 2.csv"]
    processes = [start(line, save_slowly) for line in [*commands, "merge s part -o s"]]
    assert [process.finish() for process in processes] == [0] * 4
    cli(f"build a.csv 0.csv 1.csv 2.csv 3.csv -o all {COLUMNS}")
    assert ss.load("s") == ss.load("all")


def test_jobs_give_the_same_bytes_and_counts(cli, long_job):
    assert "skipped 30 rows" in cli(f"build long.csv -o s --jobs 2 {COLUMNS}").err
    assert Path("s").read_bytes() == long_job


def test_a_cluster_gives_the_same_bytes(cli, long_job):
    from distributed import LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "threads_per_worker": 2}
    with LocalCluster(n_workers=1, **options) as cluster:
        result = cli(f"build long.csv -o s {COLUMNS} --scheduler", cluster.scheduler_address)
    assert "skipped 30 rows" in result.err
    assert Path("s").read_bytes() == long_job


def killed_build(start, options=""):
    """Run a build that dies as it comes to its third checkpoint."""

    def prepare():
        write, saves = checkpoint.write_atomically, iter(range(2))

        def write_or_die(*args):
            if next(saves, None) is None:
                os.kill(os.getpid(), signal.SIGKILL)
            write(*args)

        checkpoint.write_atomically = write_or_die

    line = f"build long.csv -o s --checkpoint-every 0 {COLUMNS} {options}"
    assert start(line, prepare).finish() == -9


@pytest.mark.parametrize("jobs_of_runs", [(1, 1), (2, 2), (1, 2), (2, 1, 2)])
def test_a_killed_build_resumes(cli, start, stored, long_job, jobs_of_runs):
    *killed, last = jobs_of_runs
    for count in killed:
        killed_build(start, f"--jobs {count}")
    assert Path("s").read_bytes() == stored
    # Spoil a row that is already in the checkpoint, to show that it is not read again.
    if killed == [1]:
        status = os.stat("long.csv")
        Path("long.csv").write_text(Path("long.csv").read_text().replace(",a,", ",q,", 2))
        os.utime("long.csv", ns=(status.st_atime_ns, status.st_mtime_ns))
    said = cli(f"build long.csv -o s {COLUMNS} --jobs {last}").err
    assert "resuming" in said and "skipped 30 rows" in said
    assert Path("s").read_bytes() == long_job
    assert not os.path.exists("s.checkpoint")


def test_a_checkpoint_is_no_sketch(cli, start, long_job):
    killed_build(start)
    for line in ("solve s", "solve s.checkpoint", "merge clean s.checkpoint -o t"):
        assert "unfinished" in cli(line, status=1).err
    with pytest.raises(ss.SketchError):
        ss.load("s.checkpoint")


@pytest.mark.parametrize("change", ["--seed 1", "--missing 7", "--weights w", "file", "damage"])
def test_a_stale_checkpoint_is_not_resumed(cli, sales, start, long_job, change):
    killed_build(start)
    if change == "file":
        sales("long.csv", 3000, seed=1)
    if change == "damage":
        os.truncate("s.checkpoint", 500)
    options = f"{COLUMNS} {change if change.startswith('-') else ''}"
    assert "starting over" in cli(f"build long.csv -o s {options}").err
    cli(f"build long.csv -o t {options}")
    assert Path("s").read_bytes() == Path("t").read_bytes()


def test_another_file_of_the_checkpoints_name_is_left_alone(cli, long_job):
    Path("s.checkpoint").write_text("mine")
    assert "no checkpoint" in cli(f"build long.csv -o s --checkpoint-every 0 {COLUMNS}").err
    assert Path("s.checkpoint").read_text() == "mine"


def test_a_signal_that_a_finalizer_swallows_still_stops_the_update(start, stored):
    class Interrupted:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    def prepare():
        load = sketch_files.load
        sketch_files.load = lambda path: Interrupted() and load(path)

    process = start("update s --insert a.csv", prepare)
    assert process.finish() == 130
    assert "Traceback" not in process.log.read_text()
    assert Path("s").read_bytes() == stored
