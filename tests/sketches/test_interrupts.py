"""After Ctrl-C at any call inside the library, a sketch is as before or as after the operation."""

import functools
import json
import os
import sys

import numpy as np
import pytest
from scipy import sparse

import streamsketch as ss
from streamsketch.sketches.linear import buckets, buffers, threads
from streamsketch.sketches.rows import buffering, store
from streamsketch.sketches.saving import table_of

# Of the calls from one place to one function, the first and the last are tried. INTERRUPT_AT=call
# tries them all, which takes minutes, and INTERRUPT_AT=line every line too.
THOROUGH = os.environ.get("INTERRUPT_AT")
PACKAGE = ss.__path__[0]

# An interrupt in a generator that is being discarded is swallowed, as a real one would be.
pytestmark = pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")


def interrupted(call, sketch, stop):
    """Raise as the `stop`-th function of the library starts. Return that, or else the calls."""
    seen = []

    def trace(frame, event, _):
        if not frame.f_code.co_filename.startswith(PACKAGE):
            return None
        if event in ("call", THOROUGH):
            seen.append((frame.f_code, frame.f_back.f_code, frame.f_back.f_lineno))
            if len(seen) == stop:
                raise KeyboardInterrupt
        return trace if THOROUGH == "line" else None

    sys.settrace(trace)
    try:
        call(sketch)
    except KeyboardInterrupt as error:
        return error
    finally:
        sys.settrace(None)
    return seen


def each_interrupt(make, call):
    call(make())  # so that imports, caches and compiling are done
    calls = list(enumerate(interrupted(call, make(), -1), 1))
    ends = ({place: stop for stop, place in order}.values() for order in (calls, calls[::-1]))
    assert calls
    for stop in dict(calls) if THOROUGH else sorted(set().union(*ends)):
        sketch = make()
        yield sketch, interrupted(call, sketch, stop)


def state(sketch):
    """What would be saved, without the work of saving it."""
    description, arrays = table_of(sketch).contents()
    return description, sketch.position, table_of(sketch).offsets, [a.tobytes() for a in arrays]


def check(make, call):
    """It also goes on working: if the operation was lost, doing it again gives the result."""
    before, done = state(make()), make()
    call(done)
    after, lost = state(done), []
    for sketch, _ in each_interrupt(make, call):
        if (found := state(sketch)) != after:
            assert found == before
            lost.append(sketch)
    for sketch in lost if THOROUGH else lost[::-1][:60:6]:  # the latest have written the most
        call(sketch)
        assert state(sketch) == after


def rows(ids, cities="ab", shift=0.0):
    ids = list(ids)
    return {
        "id": ids,
        "city": [cities[i % len(cities)] for i in ids],
        "x": [float(i * 7 % 13) for i in ids],
        "y": [float(i * 5 % 11 + i * 7 % 13) + shift for i in ids],
    }


def records(*args, **options):
    table = rows(*args, **options)
    return [dict(zip(table, row, strict=True)) for row in zip(*table.values(), strict=True)]


def transaction(*changes):
    """One of wal2json 2, from pairs of an action and a row."""
    events = [{"action": "B"}]
    for action, row in changes:
        cells = [{"name": name, "value": value} for name, value in row.items()]
        part = {"I": {"columns": cells}, "D": {"identity": cells}, "T": {}}[action]
        events.append({"action": action, "schema": "public", "table": "t", **part})
    return [json.dumps(event | {"lsn": "0/10"}) for event in [*events, {"action": "C"}]]


def applying(*changes):
    return lambda sketch: sketch.apply(ss.read_changes(transaction(*changes)))


APPLY = {
    "apply": applying(*(("D", r) for r in records([1, 2])), ("I", records([901], "c")[0])),
    "truncate": applying(("T", {}), ("I", records([901])[0])),
}


def fed(sketch, table):
    sketch.insert(table)
    return sketch


@functools.cache
def row_sketch(kind):
    focus = ss.fit(rows(range(200)), target="y", features=["x"]) if kind == "focused" else None
    sketch = ss.RowSketch(60, ids=None if kind == "without ids" else "id", focus=focus)
    return fed(sketch, rows(range(20 if kind == "plain" else 100))).copy()


def shard_like(sketch, ids):
    return ss.sketch(rows(ids, "bc"), like=sketch)


ROW_CALLS = {
    "insert": lambda s, _: s.insert(rows(range(200, 230), "abc")),
    "insert many": lambda s, _: s.insert(rows(range(200, 330))),
    "replace": lambda s, _: s.insert(rows(range(25), shift=50.0)),
    "widen": lambda s, _: s.insert(rows([300]) | {"z": [1.0]}),
    "delete": lambda s, _: s.delete(rows(range(1, 18))),
    "drop": lambda s, _: s.drop([("x", "<", 5)]),
    "update_many": lambda s, _: s.update_many(range(15), ["y"] * 15, [9.0] * 15),
    "merge": lambda s, shards: s.merge(shards[0]),
    "merge many": lambda s, shards: s.merge(shards[1]),
    "unfocus": lambda s, _: s.unfocus(),
    **{name: lambda s, _, call=call: call(s) for name, call in APPLY.items()},
}
REFUSED = {
    "plain": {"unfocus"},
    "sampled": {"unfocus"},
    "focused": {"replace", "drop", "update_many"},
    "without ids": {"unfocus", "delete", "update_many", "replace", *APPLY},
}


@pytest.mark.parametrize(
    ("kind", "name"), [(k, n) for k in REFUSED for n in ROW_CALLS if n not in REFUSED[k]]
)
def test_a_row_sketch(kind, name):
    base = row_sketch(kind)
    shards = [shard_like(base, range(500, stop)).copy() for stop in (510, 600)]
    check(base.copy, lambda sketch: ROW_CALLS[name](sketch, shards))


@pytest.mark.parametrize("kind", REFUSED)
def test_rows_that_wait_are_added_once(kind, monkeypatch):
    monkeypatch.setattr(buffering, "MOST_WAITING", 6)

    def make():
        sketch = row_sketch(kind).copy()
        for row in records(range(200, 205)):
            sketch.insert(row)
        return sketch

    check(make, lambda sketch: sketch.sample())
    check(make, lambda sketch: sketch.insert(records([205])[0]))


NAMES = ["city=a", "city=b", "x", "y"]
LINEAR = {
    "RegressionSketch": {"buckets": 16, "max_rows": 100},
    "L1Sampler": {"buckets": 16, "max_rows": 100, "exact_rows": 25},
    **{
        f"{kind}Sketch": {"size": 16}
        for kind in ("Cauchy", "Gaussian", "Count", "SparseCauchy", "FastCauchy")
    },
    "StableSketch": {"size": 16, "p": 1.5},
    "ExponentialSketch": {"size": 16, "p": 1.5},
    "SymSketch": {"size": 16, "buckets": 32, "max_rows": 64},
}
BLOCK = np.arange(120.0).reshape(30, 4)
LINEAR_CALLS = {
    "update": lambda s, _: s.update(3, "x", 2.0),
    "update_many": lambda s, _: s.update_many([1, "b"], [0, "y"], [1.0, 2.0]),
    "add_rows": lambda s, _: s.add_rows(range(30), BLOCK),
    "add one row": lambda s, _: s.add_rows([5], BLOCK[:1]),
    "add sparse rows": lambda s, _: s.add_rows(range(3), sparse.csr_array(BLOCK[:3])),
    "merge": lambda s, other: s.merge(other),
    "subtract": lambda s, other: s.__isub__(other),
    "add itself": lambda s, _: s.merge(s),
    "read": lambda s, other: s == other,
}


@pytest.mark.parametrize("name", LINEAR_CALLS)
@pytest.mark.parametrize("kind", LINEAR)
def test_a_linear_sketch(kind, name):
    base = getattr(ss, kind)(NAMES, **LINEAR[kind])
    base.add_rows(range(30), BLOCK)
    other = base + base

    def make():
        sketch = base.copy()
        if name in ("update", "read"):  # the order of float sums must not be in doubt
            sketch.update(7, "y", 1.0)
        return sketch

    check(make, lambda sketch: LINEAR_CALLS[name](sketch, other))


REGRESSION_CALLS = {
    "insert": lambda s, _: s.insert(rows(range(50, 60))),
    "widen": lambda s, _: s.insert(rows(range(50, 60), "cd")),
    "insert blocks": lambda s, _: s.insert(iter([rows([50], "c"), rows([51], "d")])),
    "delete": lambda s, _: s.delete(rows(range(5))),
    "merge and widen": lambda s, other: s.merge(other),
    "threads": lambda s, _: s.update_many(range(80), [2] * 80, [1.0] * 80, threads=4),
    "events": lambda s, _: s.extend({"row": [70, 71], "column": ["x", "city=c"], "delta": [1, 1]}),
    **{name: lambda s, _, call=call: call(s) for name, call in APPLY.items()},
}


@pytest.mark.parametrize("exact_rows", [0, 21])
@pytest.mark.parametrize("name", REGRESSION_CALLS)
def test_a_regression_sketch_of_a_table(name, exact_rows, monkeypatch):
    monkeypatch.setattr(buckets, "_VALUES_PER_THREAD", 1)
    base = ss.sketch(rows(range(20)), ids="id", buckets=16, max_rows=100, exact_rows=exact_rows)
    other = shard_like(base, range(30, 40))

    def make():
        sketch = base.copy()
        sketch.update(7, "y", 1.0)
        return sketch

    check(make, lambda sketch: REGRESSION_CALLS[name](sketch, other))


@pytest.mark.parametrize("kind", ["RegressionSketch", "CountSketch"])
@pytest.mark.filterwarnings("ignore:.*too small")
def test_extend_keeps_as_many_updates_as_it_says(kind, monkeypatch):
    monkeypatch.setattr(buffers, "BUFFERED", 3)
    updates = [(k % 4 or "text", k % 3, 1e-30 if k == 4 else k + 1.0) for k in range(8)]
    make = functools.partial(getattr(ss, kind), NAMES, **LINEAR[kind])
    for sketch, error in each_interrupt(make, lambda sketch: sketch.extend(updates)):
        expected = make()
        expected.extend(updates[: getattr(error, "applied", 0)])
        assert sketch == expected


def test_a_second_interrupt_during_the_undoing_is_mended_at_the_next_use(monkeypatch):
    def fail_once(owner, name, at_its_end=False):
        real, faults = getattr(owner, name), [KeyboardInterrupt]

        def failing(*args):
            if not faults:
                return real(*args)
            if at_its_end:
                real(*args)
            raise faults.pop()

        monkeypatch.setattr(owner, name, failing)

    for sketch, first, second in [
        (row_sketch("plain").copy(), (store.Store, "_add_texts"), (store, "_put_back")),
        (
            ss.sketch(rows(range(9)), ids="id"),
            (threads._Share, "apply", True),
            (threads._Share, "undo"),
        ),
    ]:
        before = sketch.to_bytes()
        fail_once(*first)
        fail_once(*second)
        with pytest.raises(KeyboardInterrupt):
            sketch.insert(rows(range(5), shift=1.0))
        assert sketch.to_bytes() == before
