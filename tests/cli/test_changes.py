"""``update --changes``, from a file and from a pipe that stays open."""

import json
import os
import signal
import sys
import time
from pathlib import Path

import pytest

import streamsketch as ss


def transaction(number, ids):
    commit = {"nextlsn": f"0/{100 * number:X}"}
    columns = ([{"name": "id", "value": k}, {"name": "y", "value": k / 2}] for k in ids)
    rows = [{"action": "I", "table": "t", "columns": each} for each in columns]
    events = [{"action": "B"} | commit, *rows, {"action": "C"} | commit]
    return [json.dumps(event) + "\n" for event in events]


def held():
    return ss.load("s").sample()["id"].to_pylist()


@pytest.fixture(autouse=True)
def stored(in_a_folder):
    sketch = ss.RowSketch(ids="id")
    sketch.insert({"id": [0], "y": [0.0]})
    sketch.save("s")


def test_a_file_is_applied_once(cli):
    Path("c").write_text("".join(transaction(1, [1, 2]) + transaction(2, [3])))
    first = cli("update s --changes c --json").json
    assert (first["applied"], first["offsets"], held()) == (3, {"t": "0/C8"}, [0, 1, 2, 3])
    assert "left out 3 changes" in cli("update s --changes c").err
    assert "0/C8 in t" in cli("info s").out


def test_a_bad_line_is_named_and_what_went_before_is_saved(cli):
    lines = transaction(1, [1]) + transaction(2, [2, 3])
    Path("c").write_text("".join(lines).replace("1.5", "1.5.", 1))
    assert "c, line 6 is not JSON" in cli("update s --changes c", status=1).err
    assert held() == [0, 1]
    Path("c").write_text("".join(lines), "utf-8-sig", newline="\r\n")
    cli("update s --changes c --format wal2json --table t")
    assert held() == [0, 1, 2, 3]


@pytest.mark.parametrize(
    "flags", ["--changes c --insert c", "--insert c --table t", "--changes c --id y"]
)
def test_flags_that_do_not_go_together(cli, flags):
    assert "--changes" in cli(f"update s {flags}", status=2).err


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT, None])
def test_a_pipe_is_followed_and_saved_in_whole_transactions(start, stop):
    reading, writing = os.pipe()

    def prepare():
        os.close(writing)
        sys.stdin = open(reading)  # noqa: SIM115

    process = start("update s --changes - --save-every 0", prepare)
    with open(writing, "w") as pipe:
        pipe.writelines(transaction(1, [1]) + transaction(2, [2, 3])[:-1])
        pipe.flush()
        for _ in range(2400):
            if held() != [0] or not process.is_alive():
                break
            time.sleep(0.05)
        assert held() == [0, 1]
        if stop:
            os.kill(process.pid, stop)
            process.finish()
    os.close(reading)
    assert process.finish() == (128 + stop if stop else 0), process.log.read_text()
    assert (held(), ss.load("s").offsets) == ([0, 1], {"t": "0/64"})
