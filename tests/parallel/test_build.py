import contextlib
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
import psutil
import pytest

import streamsketch as ss
from streamsketch.parallel import build
from streamsketch.parallel.on_workers import each_result
from tests.parallel import feeds
from tests.parallel.feeds import feed, serial, template

ROOT = Path(__file__).parents[2]


@pytest.fixture(autouse=True)
def no_process_is_left():
    serial([0]).merge(template())  # so that no worker has to compile
    before = set(psutil.Process().children())
    yield
    assert set(psutil.Process().children()) <= before


@pytest.fixture
def threads():
    with ThreadPoolExecutor(2) as pool:
        yield pool


@pytest.fixture(params=["default", "threads", "pool"])
def executor(request):
    kind = {"threads": ThreadPoolExecutor, "pool": ProcessPoolExecutor}.get(request.param)
    with kind(2) if kind else contextlib.nullcontext(2) as pool:
        yield pool


def test_gives_the_bytes_of_one_process(executor):
    shards = [0, 1, 2, 3, 3, 4, 5]
    assert build(template(), iter(shards), feed, executor).to_bytes() == serial(shards).to_bytes()


@pytest.mark.parametrize(("method", "hash_seed"), [("spawn", "1"), ("fork", "2")])
def test_start_method_and_hash_seed_leave_no_trace(method, hash_seed):
    if method not in multiprocessing.get_all_start_methods():
        pytest.skip(f"no {method} here")
    script = f"""
import multiprocessing, os, sys
from streamsketch.parallel import build
from tests.parallel.feeds import feed, template
multiprocessing.set_start_method({method!r})
os.environ["PYTHONHASHSEED"] = "77"  # for spawned workers
sys.stdout.buffer.write(build(template(), range(4), feed, 2).to_bytes())
"""
    env = os.environ | {"PYTHONHASHSEED": hash_seed}
    done = subprocess.run([sys.executable, "-c", script], cwd=ROOT, env=env, capture_output=True)
    assert done.stdout == serial(range(4)).to_bytes(), done.stderr.decode()


LINEAR = [n for n in ss.__all__ if n.endswith(("Sketch", "Sampler")) and n != "RowSketch"]


@pytest.mark.parametrize("name", LINEAR)
def test_every_linear_sketch_class(name):
    exact = name in ("RegressionSketch", "L1Sampler")
    options = feeds.OPTIONS if exact else {"size": 32, "seed": 5}
    make = partial(getattr(ss, name), 3, **options, **({"p": 1.5} if "Stable" in name else {}))
    whole = serial(range(3), make())
    built = build(make(), range(3), feed, 2)
    assert type(built) is type(whole)
    if exact:
        assert built == whole
    else:
        np.testing.assert_allclose(built.matrix, whole.matrix, atol=1e-12 * abs(whole.matrix).max())


def test_the_template_is_neither_counted_nor_changed(executor):
    used = serial([9])
    used.position = {"offset": 3}
    before = used.to_bytes()
    assert build(used, range(3), feed, executor).to_bytes() == serial(range(3)).to_bytes()
    assert build(used, [], feed, executor) == template()
    assert used.to_bytes() == before


def test_few_shards_are_held_at_a_time(executor):
    drawn = []
    shards = (drawn.append(shard) or shard for shard in range(20))
    for finished, _ in enumerate(each_result(max, shards, executor)):
        assert len(drawn) - finished <= 4
    assert len(drawn) == 20


def test_a_returned_sketch_takes_the_place_of_the_given_one(executor):
    narrow = ss.RegressionSketch(["kind=m", "y"], **feeds.OPTIONS)
    whole = ss.RegressionSketch(["kind=a", "kind=m", "kind=z", "y"], **feeds.OPTIONS)
    whole.extend((level, f"kind={level}", 1.0) for level in "zam")
    assert build(narrow, list("zam"), feeds.widening, executor).to_bytes() == whole.to_bytes()


def test_other_return_values_are_ignored(threads):
    assert build(template(), [1], lambda *args: feed(*args) or 200, threads) == serial([1])


def test_a_returned_sketch_must_merge(threads):
    with pytest.raises(ValueError, match=r"shard 0 \('x'\).*seed differs"):
        build(template(), ["x"], lambda *_: ss.RegressionSketch(["a", "b", "y"]), threads)


def test_a_position_comes_back_with_its_shard():
    def parts():
        return each_result(_marked, ["a", "b", "c"], 2)

    assert sorted((k, shard, part.position) for k, shard, part in parts()) == [
        (k, shard, [shard]) for k, shard in enumerate("abc")
    ]


def _marked(shard, index):
    sketch = template()
    sketch.position = [shard]
    return sketch


@pytest.mark.parametrize("lazy", [feeds.generator, feeds.coroutine, feeds.async_generator])
def test_a_feed_that_never_runs_is_an_error(lazy):
    with pytest.raises(TypeError, match="never ran"):
        build(template(), [0], lazy)


def test_a_shard_that_fails_twice_counts_once(executor, tmp_path):
    flaky = partial(feeds.faulty, tmp_path, "raise", 2, 2)
    assert build(template(), range(4), flaky, executor) == serial(range(4))
    assert feeds.attempts(tmp_path) == {0: 1, 1: 1, 2: 3, 3: 1}


def test_a_shard_that_keeps_failing_is_named(executor, tmp_path):
    with pytest.raises(ss.SketchError, match=r"shard 2 \(12\) failed 3 times.*disk") as caught:
        build(template(), range(10, 15), partial(feeds.faulty, tmp_path, "raise", 12, 9), executor)
    assert isinstance(caught.value.__cause__, OSError)
    assert feeds.attempts(tmp_path)[12] == 3


@pytest.mark.parametrize(("how", "cause"), [("exit", "SystemExit: 3"), ("unpicklable", "1 and 2")])
def test_odd_failures_are_reported(how, cause, executor, tmp_path):
    with pytest.raises(ss.SketchError, match=f"shard 1 .*{cause}"):
        build(template(), range(2), partial(feeds.faulty, tmp_path, how, 1, 9), executor)


def test_bad_data_is_still_a_value_error():
    with pytest.raises(ValueError, match=r"shard 1 \(ndarray of shape \(2, 3\)\).*NaN"):
        build(template(), [np.ones((2, 3)), np.full((2, 3), np.nan)], ss.RegressionSketch.insert)


@pytest.mark.parametrize("processes", [1, 2])
def test_a_worker_may_die(processes, tmp_path):
    fatal = partial(feeds.faulty, tmp_path, "kill", 1, 2)
    assert build(template(), range(5), fatal, processes) == serial(range(5))
    assert feeds.attempts(tmp_path) == {0: 1, 1: 3, 2: 1, 3: 1, 4: 1}


def test_the_shard_that_kills_its_worker_is_blamed_and_the_others_are_stopped(tmp_path):
    with pytest.raises(ss.SketchError, match=r"shard 1 \(1\) failed 3 times.*signal 9"):
        build(template(), range(2), partial(feeds.slow_unless_guilty, tmp_path), 2)
    assert feeds.attempts(tmp_path).get(0, 1) == 1


def test_a_pool_that_breaks_blames_no_single_shard(tmp_path):
    fatal = partial(feeds.faulty, tmp_path, "kill", 1, 9)
    with ProcessPoolExecutor(2) as pool, pytest.raises(ss.SketchError, match="executor broke"):
        build(template(), range(4), fatal, pool)


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_workers_and_their_processes_do_not_outlive_the_parent(stop, tmp_path):
    script = f"""
import signal
from functools import partial
from streamsketch.parallel import build
from tests.parallel.feeds import linger, template
signal.signal(signal.SIGINT, signal.default_int_handler)
build(template(), range(2), partial(linger, {str(tmp_path)!r}), 2)
"""
    options = {"cwd": ROOT, "stderr": subprocess.PIPE, "text": True, "start_new_session": True}
    with subprocess.Popen([sys.executable, "-c", script], **options) as parent:
        try:
            _wait_until(lambda: len(feeds.attempts(tmp_path)) == 4)
        finally:
            os.killpg(parent.pid, stop)  # as a terminal sends Ctrl-C
        _wait_until(lambda: not any(map(_is_running, feeds.attempts(tmp_path))))
        assert parent.stderr.read().count("KeyboardInterrupt") == (stop == signal.SIGINT)


def run_script(folder, text):
    """Run a script with no `__main__` guard, from another folder than its own."""
    script = folder / "code" / "script.py"
    script.parent.mkdir(exist_ok=True)
    script.write_text(text)
    done = subprocess.run(
        [sys.executable, script],
        cwd=folder,
        env=os.environ | {"PYTHONPATH": str(ROOT)},
        capture_output=True,
        text=True,
        timeout=300,
    )
    assert (done.returncode, done.stderr) == (0, "")
    return done.stdout.splitlines()


def test_a_script_needs_no_guard_and_its_own_definitions_travel(tmp_path):
    (tmp_path / "code").mkdir()
    (tmp_path / "code/beside.py").write_text("SHIFT = 10")
    (tmp_path / "shift").write_text("100")
    script = """
import pathlib, sys, warnings
import beside
import streamsketch as ss
from streamsketch.parallel import build
from tests.parallel.feeds import feed, serial, template
print("started", flush=True)
SHIFT = 1
class Mine(Exception): pass
class Note(UserWarning): pass

def shifted(sketch, shard):
    print("fed" + sys.stdin.read())
    warnings.warn("note", Note)
    feed(sketch, shard + SHIFT + beside.SHIFT + int(pathlib.Path("shift").read_text()))

def failing(sketch, shard):
    raise Mine

with warnings.catch_warnings(record=True, action="always") as caught:
    print(build(template(), [0], shifted, 1) == serial([111]))
print([warning.category for warning in caught] == [Note])
try:
    build(template(), [0], failing, 1)
except ss.SketchError as error:
    print(type(error.__cause__) is Mine)
"""
    assert run_script(tmp_path, script) == ["started", "fed", "True", "True", "True"]


def test_the_caller_and_the_feed_may_both_use_polars(tmp_path):
    script = """
import numpy as np, polars as pl
from streamsketch.parallel import build
from tests.parallel.feeds import template

def feed(sketch, shard):
    frame = pl.DataFrame({"a": np.arange(50_000) % 7, "b": shard, "y": 1.0})
    sketch.insert(frame.lazy().group_by("a").sum().sort("a").collect())

whole = template()
for shard in range(2):
    feed(whole, shard)
print(build(template(), range(2), feed, 2) == whole)
"""
    assert run_script(tmp_path, script) == ["True"]


def test_a_feed_may_be_a_closure_that_starts_processes():
    shift = 5

    def nested(sketch, shard):
        with ProcessPoolExecutor(1) as pool:
            positive = pool.submit(abs, shard).result()
        return build(sketch, [positive], lambda sketch, k: feed(sketch, k + shift), 1)

    assert build(template(), [-2], nested, 1) == serial([7])


def _wait_until(holds):
    deadline = time.monotonic() + 120
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def _is_running(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


@pytest.mark.parametrize(
    ("wrap", "unwrap"),
    [
        (lambda items: items, lambda shard: shard),
        (lambda items: iter(list(items)), lambda shard: shard),
        (lambda items: {"log": ("name", items)}, lambda shard: shard["log"][1]),
        (lambda items: lambda: items, lambda shard: shard()),
    ],
)
def test_a_half_consumed_shard_is_not_tried_again(wrap, unwrap, threads):
    def stumbling(sketch, shard):
        for item in unwrap(shard):
            feed(sketch, item)
            if item == 0:
                raise OSError("once")

    with pytest.raises(ss.SketchError, match=r"shard 0 .*partly consumed"):
        build(template(), [wrap(item for item in range(3))], stumbling, threads)


class Forgetful(ThreadPoolExecutor):
    """Loses its first result, as Dask may when a worker dies just after it has answered."""

    lost = False

    def submit(self, function, *args):
        def call():
            result = function(*args)
            if not self.lost:
                self.lost = True
                raise TypeError("the result is lost")
            return result

        return super().submit(call)


def test_a_lost_result_is_computed_again_only_if_its_shard_is_intact():
    def feed_all(sketch, shard):
        serial(shard, sketch)

    with Forgetful(1) as pool:
        assert build(template(), [[0, 1]], feed_all, pool) == serial([0, 1])
    with Forgetful(1) as pool, pytest.raises(ss.SketchError):
        build(template(), [iter([0, 1])], feed_all, pool)


def test_an_error_of_the_shards_themselves_is_raised(executor):
    with pytest.raises(ZeroDivisionError):
        build(template(), (6 // k for k in (3, 2, 1, 1, 1, 0)), feed, executor)


@pytest.mark.parametrize("executor", ["default", "pool"], indirect=True)
def test_warnings_reach_the_caller_once(executor):
    with warnings.catch_warnings(record=True, action="always") as caught:
        build(template(), range(4), feeds.warning, executor)
    ours = [w for w in caught if w.category in (ss.SketchWarning, FutureWarning)]
    assert [w.category for w in ours] == [ss.SketchWarning, FutureWarning]
    assert "too small" in str(ours[0].message)
    assert ours[0].filename == __file__


def test_a_warning_that_is_an_error_is_raised_as_itself(executor):
    with pytest.raises(ss.SketchWarning, match="too small"):
        build(template(), range(2), feeds.warning, executor)


@pytest.mark.parametrize(
    ("executor", "advice"), [("default", "lock"), ("pool", "top level")], indirect=["executor"]
)
def test_what_cannot_be_pickled_is_explained(executor, advice):
    lock = threading.Lock()
    with pytest.raises(TypeError, match=rf"feed cannot be pickled.*; .*{advice}"):
        build(template(), range(2), lambda sketch, shard: lock.locked(), executor)
    with pytest.raises(TypeError, match=r"shard 1 .* cannot be pickled"):
        build(template(), [0, (k for k in range(2))], feed, executor)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((ss.RegressionSketch, [0], feed), "template must be a sketch"),
        ((template(), "data.csv", feed), "shards must be a list"),
        ((template(), 4, feed), "shards must be a list"),
        ((template(), [0], None), "feed must be a function"),
        ((template(), [0], feed, "threads"), "executor must be"),
        ((template(), [0], feed, ThreadPoolExecutor), "executor must be"),
        ((template(), [0], feed, 0), "number of processes"),
    ],
)
def test_bad_arguments(arguments, message):
    with pytest.raises(ss.SketchError, match=message):
        build(*arguments)


def test_a_generator_may_reuse_its_buffer():
    table = np.arange(1200.0).reshape(600, 2)

    def shards():
        buffer = np.empty((100, 2))
        for start in range(0, 600, 100):
            buffer[:] = table[start : start + 100]
            yield buffer

    whole = ss.RegressionSketch(2, buckets=64)
    whole.insert(table)
    with ThreadPoolExecutor(1) as pool:
        assert build(whole, shards(), ss.RegressionSketch.insert, pool) == whole


def test_a_generator_may_refill_its_frame(executor, tmp_path):
    table = np.arange(120.0).reshape(60, 2)

    def shards():
        frame = pd.DataFrame(np.zeros((10, 2)), columns=["x0", "x1"])
        for start in range(0, 60, 10):
            frame.iloc[:] = table[start : start + 10]
            yield frame

    whole = ss.RegressionSketch(2, buckets=64)
    whole.insert(table)
    assert build(whole, shards(), partial(feeds.insert_at_second_try, tmp_path), executor) == whole


def test_a_feed_that_empties_its_shard_is_retried_on_all_of_it():
    def feed(sketch, blocks):
        while blocks:
            sketch.insert(blocks.pop())

    shard = [np.ones((1, 2)), np.full((1, 2), np.nan), np.zeros((1, 2))]
    with ThreadPoolExecutor(1) as pool, pytest.raises(ss.SketchError, match="3 times.*NaN"):
        build(ss.RegressionSketch(2, buckets=64), [shard], feed, pool)
