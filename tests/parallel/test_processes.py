"""The pool, apart from sketches."""

import contextlib
import os
import signal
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
