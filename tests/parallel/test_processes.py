"""The pool, apart from sketches."""

import contextlib
import importlib
import os
import signal
import textwrap
import threading
import time

import pytest

import streamsketch as ss
from streamsketch.parallel.processes import Processes


@pytest.fixture
def pool():
    with contextlib.closing(Processes(1)) as pool:
        yield pool


def run(pool, call):
    pool.submit(call)
    return pool.next_finished()


def test_each_call_ends_in_its_own_result_or_error(pool):
    calls = [lambda: 1 / 0, threading.Lock, lambda: os._exit(7), lambda: bytes(10**7)]
    for label, call in enumerate(calls):
        pool.submit(call, label)
    labels, results, errors = zip(*(pool.next_finished() for _ in calls), strict=True)
    assert (labels, results) == ((0, 1, 2, 3), (None, None, None, bytes(10**7)))
    assert list(map(type, errors)) == [ZeroDivisionError, TypeError, ss.SketchError, type(None)]
    assert "exited with status 7" in str(errors[2])
    with pytest.raises(ss.SketchError, match="no call is running"):
        pool.next_finished()


def test_a_death_between_calls_fails_none(pool):
    pid = run(pool, os.getpid).result
    os.kill(pid, signal.SIGKILL)
    pool._idle[0].join()
    assert run(pool, os.getpid).result not in (None, pid)


def test_a_death_is_seen_though_a_fork_of_the_worker_holds_its_pipe(pool):
    def fork_and_die():
        if os.fork():
            os._exit(3)
        time.sleep(600)

    assert "exited with status 3" in str(run(pool, fork_and_die).error)


def test_workers_have_what_the_caller_changed_in_a_module(tmp_path, monkeypatch):
    (tmp_path / "late_settings.py").write_text("SHIFT = 0")
    (tmp_path / "own_feeds.py").write_text(
        textwrap.dedent("""
        import threading
        SCALE, RATES, UNSET, LOCK, CONNECTION = 1, {}, object(), threading.Lock(), None
        class Config:
            power = 1
        def clean(value):
            return value
        def feed(sketch, shard, mark=UNSET):
            import late_settings
            assert mark is UNSET
            value = clean(SCALE * RATES.get("a", 1) * shard**Config.power)
            sketch.update(shard, 0, value + late_settings.SHIFT)
        """)
    )
    monkeypatch.syspath_prepend(tmp_path)
    feeds, settings = map(importlib.import_module, ("own_feeds", "late_settings"))
    feeds.SCALE, feeds.RATES["a"], feeds.Config.power, settings.SHIFT = 3, 5, 2, 1000
    feeds.clean, feeds.CONNECTION = lambda value: -value, threading.Lock()
    with pytest.warns(ss.SketchWarning, match="own_feeds.CONNECTION has changed") as caught:
        sketch = ss.parallel.build(ss.RegressionSketch(1, buckets=16), [2], feeds.feed, 1)
    assert len(caught) == 1
    assert sketch.coreset().rows.tolist() == [[1000 - 3 * 5 * 2**2]]
