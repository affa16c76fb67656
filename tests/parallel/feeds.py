"""Data and feeds for the tests, in a module that a spawned worker can import."""

import os
import signal
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import streamsketch as ss

OPTIONS = {"buckets": 64, "max_rows": 10_000, "seed": 5}


def template():
    return ss.RegressionSketch(["a", "b", "y"], **OPTIONS)


def rows_of(shard):
    ids = [f"row {shard}/{k}" for k in range(200)]
    return ids, np.random.default_rng(shard).normal(size=(200, 3))


def feed(sketch, shard):
    sketch.add_rows(*rows_of(shard))


def serial(shards, sketch=None):
    sketch = template() if sketch is None else sketch
    for shard in shards:
        feed(sketch, shard)
    return sketch


def count_attempt(folder, shard):
    """Return how often this has been called for `shard`, in any process, counting this call."""
    with open(Path(folder) / str(shard), "ab") as file:
        file.write(b".")
        return file.tell()


def attempts(folder):
    return {int(path.name): path.stat().st_size for path in Path(folder).iterdir()}


class Unpicklable(Exception):
    def __init__(self, first, second):
        super().__init__(f"{first} and {second}")


def fail(how):
    if how == "kill":
        os.kill(os.getpid(), signal.SIGKILL)
    if how == "exit":
        sys.exit(3)
    raise Unpicklable(1, 2) if how == "unpicklable" else OSError("the disk is gone")


def faulty(folder, how, guilty, times, sketch, shard):
    """Fail the first `times` attempts at one shard, after its rows have reached the sketch."""
    feed(sketch, shard)
    if count_attempt(folder, shard) <= times and shard == guilty:
        fail(how)


def insert_at_second_try(folder, sketch, frame):
    """So that the frame is read after the next one has been drawn."""
    if count_attempt(folder, int(frame.iloc[0, 0])) == 1:
        fail("raise")
    sketch.insert(frame)


def slow_unless_guilty(folder, sketch, shard):
    count_attempt(folder, shard)
    if shard == 1:
        fail("kill")
    time.sleep(600)


def linger(folder, sketch, shard):
    count_attempt(folder, os.getpid())
    with subprocess.Popen([sys.executable, "-c", "import time; time.sleep(600)"]) as process:
        count_attempt(folder, process.pid)


def warning(sketch, shard):
    sketch.update(shard, "a", 1e-30)
    warnings.warn("from the feed", FutureWarning, stacklevel=1)


def widening(sketch, level):
    wider = sketch.with_columns(f"kind={level}")
    wider.update(level, f"kind={level}", 1.0)
    return wider


def generator(sketch, shard):
    yield feed(sketch, shard)


async def coroutine(sketch, shard):
    feed(sketch, shard)


async def async_generator(sketch, shard):
    yield feed(sketch, shard)


def updates_of(shard):
    ids, block = rows_of(shard)
    return [
        (i, j, x) for i, row in zip(ids, block.tolist(), strict=True) for j, x in enumerate(row)
    ]


def faulty_updates(folder, how, times, shard):
    if count_attempt(folder, shard) <= times and shard == 7:
        fail(how)
    return updates_of(shard)
