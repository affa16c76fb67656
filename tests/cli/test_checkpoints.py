"""A checkpoint is trusted only if it is whole, and those of earlier releases are taken up."""

import os
import runpy
import shutil
from pathlib import Path

import pytest

import streamsketch as ss
from streamsketch.api.checkpoint import Checkpoint
from streamsketch.data.choosing import Request
from streamsketch.data.files import Files
from streamsketch.data.opening import open_source
from streamsketch.parallel.sharing import Job

GOLDEN = Path(__file__).parents[1] / "golden" / "checkpoints"
RECORDING = runpy.run_path(str(GOLDEN / "record.py"))


@pytest.fixture
def table(monkeypatch):
    """The recorded builds' table, which passes for being where theirs was."""
    RECORDING["write_table"](Path("d.csv"))
    real, path = Files.fingerprint.fget, (RECORDING["FOLDER"] / "d.csv").as_posix()
    monkeypatch.setattr(Files, "fingerprint", property(lambda self: [[path, *real(self)[0][1:]]]))


@pytest.mark.parametrize("path", sorted(GOLDEN.glob("*.checkpoint")), ids=lambda path: path.stem)
def test_a_build_that_a_release_began_ends_as_a_whole_one(cli, table, path):
    build = RECORDING["BUILDS"][path.stem.partition("-")[2]]
    whole = cli(build.replace("-o s", "-o whole").removesuffix(" --jobs 2"), "--json").json
    shutil.copy(path, "s.checkpoint")
    ended = cli(build.removesuffix(" --jobs 2"), "--json")
    if path.stem == "0.1.0-linear-jobs":
        assert "starting over" in ended.err and "other pieces" in ended.err
    else:
        assert "resuming" in ended.err
        assert ("without a checksum" in ended.err) == path.stem.startswith("0.2.0")
    assert ss.load("s") == ss.load("whole")
    assert ended.json["skipped"] == whole["skipped"]
    assert not os.path.exists("s.checkpoint")


@pytest.mark.parametrize("release", ["0.1.0", "0.2.0"])
@pytest.mark.parametrize("flags", ["--seed 1", "--missing 5", "--weights w", "--id id"])
def test_a_releases_checkpoint_is_not_taken_for_another_call(cli, table, release, flags):
    shutil.copy(GOLDEN / f"{release}-linear.checkpoint", "s.checkpoint")
    assert "options have changed" in cli(f"{RECORDING['LINEAR']} {flags}").err


@pytest.mark.filterwarnings("ignore:.*is some other file")
def test_no_flipped_bit_is_trusted():
    Path("a.csv").write_text("x,y\n1,2\n")
    scan, path = Request().choose(open_source("a.csv")).scan, Path("checkpoint")
    job = Job(ss.RowSketch(), 3, [0], (1, {"file": 0, "offset": 10, "rows": 20}))
    Checkpoint(path, scan, None, every=0).save_if_due(job)
    assert Checkpoint(path, scan, None).resume().started[1] == job.started[1]
    data = path.read_bytes()
    for at, bit in ((at, bit) for at in range(len(data)) for bit in (1, 2)):
        path.write_bytes(data[:at] + bytes([data[at] ^ bit]) + data[at + 1 :])
        assert Checkpoint(path, scan, None).resume() is None
