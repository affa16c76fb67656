"""Kernels that run as Python must give what the compiled ones do."""

import copy
import os
import subprocess
import sys
import types
from types import SimpleNamespace

import numba
import numpy as np
import pandas as pd
import pytest

import streamsketch as ss
from streamsketch.kernels import interpreter, notice
from streamsketch.kernels.intrinsics import multiply_wide
from streamsketch.kernels.jit import kernel


@pytest.fixture
def fresh(tmp_path, monkeypatch):
    """Makes a kernel as a new process would, with 100 steps to take as Python."""
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(interpreter, "STEPS", 100)
    return lambda function: kernel(types.FunctionType(function.__code__, globals()))


def _count_up(values, rounds):
    for _ in range(rounds):
        for k in range(len(values)):
            values[k] += 1
    return values[0]


def test_small_work_is_not_compiled_until_it_adds_up(fresh):
    count_up, values = fresh(_count_up), np.zeros(10)
    result = count_up(values, 2)
    assert (result, type(result), count_up.signatures) == (2, float, [])
    assert count_up(values, 50) == 52  # it starts as Python, and must not count those rounds twice
    assert len(count_up.signatures) == 1
    again = fresh(_count_up)
    assert (again(values, 1), len(again.stats.cache_hits)) == (53, 1)


def _intrinsic(values):
    values[0] += 1
    return multiply_wide(np.uint64(2**63), np.uint64(6))[1]


def _division(values):
    values[0] += 1
    return 1.0 / (len(values) - 1)


def _logarithm(values):
    values[0] += 1
    return np.log(values[0])


def _method(values):
    values[0] += 1
    return values.sum()


def _builtin(values):
    values[0] += 1
    return sum(values)


def _inner_power(values):
    def cube(value):
        return value**3

    values[0] += 1
    return cube(values[0])


@pytest.mark.parametrize(
    ("function", "result"),
    [
        (_intrinsic, 3),
        (_division, np.inf),
        (_logarithm, 0),
        (_method, 1),
        (_builtin, 1),
        (_inner_power, 1),
    ],
)
def test_what_python_would_do_differently_is_compiled(fresh, function, result):
    compiled, values = fresh(function), np.zeros(1)
    assert (compiled(values), values[0], len(compiled.signatures)) == (result, 1, 1)


def _interrupted(values, interrupt):
    values[0] += 1
    interrupt()


def test_an_interrupt_leaves_the_arrays_as_they_were(monkeypatch):
    monkeypatch.setattr(interpreter, "STEPS", 100)

    def interrupt():
        raise KeyboardInterrupt

    values = np.zeros(1)
    with pytest.raises(KeyboardInterrupt):
        interpreter.Interpreter(_interrupted).run(values, interrupt)
    assert values[0] == 0


def test_compiling_is_announced_once_and_only_if_it_happens(fresh):
    heard = []
    with notice.announced_by(heard.append):
        fresh(_count_up)(np.zeros(1), 1)
        assert heard == []
        fresh(_division)(np.zeros(1))
        fresh(_logarithm)(np.zeros(1))
    assert heard == [notice.MESSAGE]


def _bits(value):
    if isinstance(value, tuple):
        return [_bits(part) for part in value]
    if isinstance(value, np.ndarray):
        return value.dtype, value.shape, value.tobytes()
    return type(value), repr(value)


@pytest.fixture
def compared(monkeypatch, tmp_path):
    """Runs every kernel both ways, and lists those that could run as Python."""
    monkeypatch.setattr(interpreter, "STEPS", 20_000)
    names = set()

    def both_ways(compiled):
        def run(*args):
            if max((a.size for a in interpreter._arrays_in(args)), default=0) >= interpreter.STEPS:
                return compiled(*args)
            copies = copy.deepcopy(args)
            compiled.compile(tuple(map(numba.typeof, args)))
            result = compiled(*args)
            try:
                interpreted = interpreter.Interpreter(compiled.py_func).run(*copies)
            except interpreter.NeedsCompiling:
                return result
            assert _bits((interpreted, copies)) == _bits((result, args)), compiled.__name__
            names.add(compiled.__name__)
            return result

        run.py_func, run._numba_type_ = compiled.py_func, compiled._numba_type_
        return run

    small_problems(0, tmp_path)  # imports the modules, and compiles the kernels that call others
    for name, module in list(sys.modules.items()):
        for attribute, value in vars(module).items() if name.startswith("streamsketch") else ():
            if numba.extending.is_jitted(value) and value.targetoptions.get("nogil"):
                monkeypatch.setattr(module, attribute, both_ways(value))
    return names


def small_problems(seed, folder):
    rng = np.random.default_rng(seed)
    rows, width = rng.integers(12, 80), rng.integers(2, 12)
    table = rng.standard_t(2, (rows, width)) * 10.0 ** rng.integers(-3, 4, width)
    table = table.round() if seed % 3 == 2 else table  # with ties
    frame = pd.DataFrame(table).add_prefix("x").assign(g=rng.choice([*"abc"], rows))
    frame["w"] = rng.integers(1, 4, rows)
    ss.fit(table)
    frame.to_csv(path := folder / f"{seed}.csv", index=False)
    ss.fit(path, [ss.Quantile(0.8), ss.Huber(1.0)], target="x0", weights="w")
    sketch = ss.RowSketch(ids="index")
    sketch.insert(frame.reset_index())
    sketch.delete([1, 2])
    sketch.solve(target="x0")
    for kind in (ss.CountSketch, ss.CauchySketch, ss.GaussianSketch):
        embedding = kind(int(width), size=32, seed=seed)
        embedding.add_rows(np.arange(rows), table)
        embedding.update_many(np.arange(rows), np.zeros(rows, int), table[:, 0])


@pytest.mark.filterwarnings("ignore::streamsketch.errors.SketchWarning")
def test_the_project_s_kernels_give_the_same_bits_as_python(compared, tmp_path):
    for seed in range(6):
        small_problems(seed, tmp_path)
    assert len(compared) >= 10


def test_a_first_small_fit_compiles_nothing(tmp_path):
    (tmp_path / "three.csv").write_text("x,y\n1,2\n2,4.5\n3,5\n")
    run = subprocess.run(
        [sys.executable, "-m", "streamsketch", "fit", tmp_path / "three.csv", "--target", "y"],
        env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)},
        capture_output=True,
        text=True,
    )
    assert (run.returncode, run.stderr, list(tmp_path.rglob("*.nbc"))) == (0, "", [])
    assert "1.5" in run.stdout


def test_a_loop_over_an_array_does_not_stay_python_for_ever(monkeypatch):
    def total(values):
        found = 0.0
        for value in values:
            found += value
        return found

    monkeypatch.setattr(interpreter, "STEPS", 10_000)
    ticks = iter(range(100))
    monkeypatch.setattr("time.thread_time", lambda: 0.1 * next(ticks))
    as_python = interpreter.Interpreter(total)
    assert as_python.run(np.ones(1000)) == 1000
    with pytest.raises(interpreter.NeedsCompiling):
        for _ in range(10):
            as_python.run(np.ones(1000))


def test_a_slow_first_call_is_not_held_against_a_kernel(monkeypatch):
    monkeypatch.setattr(interpreter, "STEPS", 100)
    clock = iter(range(100))  # every call takes a second
    monkeypatch.setattr(interpreter, "time", SimpleNamespace(thread_time=lambda: next(clock)))
    kernel = interpreter.Interpreter(lambda number: number + 1)
    assert (kernel.run(1), kernel.run(2)) == (2, 3)
    with pytest.raises(interpreter.NeedsCompiling):
        kernel.run(3)
