import json
import multiprocessing
import os
import signal
import sys
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from streamsketch.cli import main


@dataclass
class Result:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=lambda word: pytest.fail(f"JSON has {word}"))


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsys):
    """Run a command line in this process, and check its exit status."""

    def run(line, *words, status=0):
        result = Result(main([*line.split(), *words]), *capsys.readouterr())
        result.err = "".join(s for s in result.err.splitlines(True) if "compiling" not in s)
        assert result.status == status, result.err
        return result

    return run


@pytest.fixture
def sales():
    """Write a table of ids, two numbers, a text column, weights and a target, and return it."""

    def write(path, rows=300, seed=0, cities="abc", first_id=0):
        rng = np.random.default_rng(seed)
        frame = pd.DataFrame({"id": np.arange(rows) + first_id})
        frame[["x", "z"]] = rng.integers(-4000, 4000, (rows, 2)) / 64
        frame["city"] = np.sort(rng.choice(list(cities), rows))
        frame["w"] = rng.integers(1, 9, rows) / 4
        noise = rng.integers(-9999, 9999, rows) / 1024
        frame["y"] = 3 + 2 * frame.x - frame.z + 5 * (frame.city == "b") + noise
        frame.to_csv(path, index=False)
        return frame

    return write


def _child(line, log, prepare):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    sys.stdout = sys.stderr = open(log, "w")  # noqa: SIM115
    prepare()
    os._exit(main(line.split()))


@pytest.fixture
def start():
    """Start a command in a process of its own, forked so that it need not import anything."""
    if "fork" not in multiprocessing.get_all_start_methods():
        pytest.skip("needs fork")
    started = []

    def run(line, prepare=lambda: None):
        log = Path(f"log{len(started)}.txt")
        process = multiprocessing.get_context("fork").Process(
            target=_child, args=(line, log, prepare)
        )
        process.start()
        process.log = log
        process.finish = lambda: (process.join(120), process.exitcode)[1]
        started.append(process)
        return process

    yield run
    for process in started:
        process.kill()
        process.join()
