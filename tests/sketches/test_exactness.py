"""The state depends on the multiset of updates and on nothing else."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.sparse
from hypothesis import given
from hypothesis import strategies as st

import streamsketch as ss
from tests.sketches.model import Model, parse, write

NAMES = ["a", "é", "c", "d", "y"]
keys = (
    st.integers(-(2**63), 2**64 - 1)
    | st.integers(-2, 5)
    | st.text(max_size=3)
    | st.binary(max_size=3)
)
values = st.floats(-1e19, 1e19) | st.sampled_from([0.005, 0.015, -0.025, 2.0**-57, 128.0, -256.0])
settings = st.fixed_dictionaries(
    {
        "buckets": st.sampled_from([16, 22]),
        "max_rows": st.sampled_from([1, 5000]),
        "seed": st.integers(0, 2**64 - 1),
        "key_hash": st.sampled_from(["xxh3", "murmur3"]),
        "resolution": st.sampled_from([2.0**-56, 0.01, [1, 0.01, 3, 2.0**-56, 1e-9]]),
    }
) | st.just({"buckets": 64, "max_rows": 10**6, "expected_rows": 3000})
quiet = pytest.mark.filterwarnings("ignore:.*are too small")


def assert_same(sketch, model):
    assert parse(sketch.to_bytes())[1] == model.state()
    assert ss.from_bytes(write(model.description, model.state())) == sketch


@quiet
@given(settings, st.lists(st.tuples(keys, st.integers(0, 4) | st.sampled_from(NAMES), values)))
def test_entry_updates_match_the_model(options, updates):
    sketches = [ss.RegressionSketch(NAMES, **options) for _ in range(3)]
    model = Model(parse(sketches[0].to_bytes())[0])
    for update in updates:
        model.update(*update)
        sketches[0].update(*update)
    sketches[1].extend(iter(updates))
    sketches[2].update_many(*([update[k] for update in updates] for k in range(3)))
    for sketch in sketches:
        assert_same(sketch, model)


@quiet
@given(settings, st.data())
def test_observations_match_the_model(options, data):
    sketch = ss.RegressionSketch(NAMES, **options)
    model = Model(parse(sketch.to_bytes())[0])
    for sign, call in ((1, sketch.insert), (-1, sketch.delete)):
        rows = data.draw(st.lists(st.lists(values, min_size=5, max_size=5), min_size=1, max_size=5))
        sized = {"min_size": len(rows), "max_size": len(rows)}
        ids = data.draw(st.none() | st.lists(keys, **sized))
        weights = data.draw(st.none() | st.lists(st.floats(0, 100), **sized))
        call(rows, ids, weights)
        for k, row in enumerate(rows):
            model.insert(row, ids[k] if ids else None, weights[k] if weights else 1.0, sign)
    assert_same(sketch, model)


@pytest.mark.parametrize("width", [1, 3, 11, 70, 800])
def test_long_and_wide_blocks_match_the_model(width):
    """Long enough for the vector loops and their remainders, at every width of cell."""
    rng = np.random.default_rng(width)
    rows = 6000 // width + 1
    block = rng.normal(size=(rows, width)) * 10.0 ** rng.integers(-9, 19, (rows, width))
    sketch = ss.RegressionSketch(width, buckets=16, max_rows=10**4, seed=5)
    model = Model(parse(sketch.to_bytes())[0])
    sketch.insert(block)
    ids, columns = np.indices(block.shape).reshape(2, -1)
    sketch.update_many(ids, columns, block.ravel())
    for i, row in enumerate(block.tolist()):
        model.insert(row)
        for j, value in enumerate(row):
            model.update(i, j, value)
    assert_same(sketch, model)


def test_order_batching_threads_and_sharding_leave_no_trace():
    rng = np.random.default_rng(0)
    count = 300_000
    updates = rng.integers(0, 50_000, count), rng.integers(0, 5, count), rng.standard_cauchy(count)

    def build(picks, threads=1):
        sketch = ss.RegressionSketch(5, buckets=256)
        for batch in picks:
            sketch.update_many(*(array[batch] for array in updates), threads=threads)
        return sketch

    expected, order = build([slice(None)]).to_bytes(), rng.permutation(count)
    batches = np.split(order, np.sort(rng.integers(0, count, 30)))
    assert build(batches).to_bytes() == expected
    assert build([order], threads=3).to_bytes() == expected
    assert sum(build([batch]) for batch in batches).to_bytes() == expected


def test_deleting_all_but_a_thousand_of_a_million_rows():
    block = np.random.default_rng(1).normal(size=(1_000_000, 4))
    sketch, survivors = ss.RegressionSketch(4), ss.RegressionSketch(4)
    sketch.insert(block, threads=2)
    sketch.delete(block[:999:-1])
    survivors.insert(block[:1000])
    assert sketch.to_bytes() == survivors.to_bytes()
    assert sorted(sketch.coreset().rows[:, 0]) == pytest.approx(sorted(block[:1000, 0]), abs=1e-16)


def test_a_huge_row_leaves_no_trace():
    sketch = ss.RegressionSketch(3, buckets=16, max_rows=1)
    sketch.insert(np.random.default_rng(2).normal(size=(100, 3)) * 1e-6)
    before = sketch.to_bytes()
    sketch.insert([1e18, -1e18, 1e18])
    assert sketch.to_bytes() != before
    sketch.delete([1e18, -1e18, 1e18])
    assert sketch.to_bytes() == before


def test_copies_weights_and_sparse_blocks_agree():
    block = np.random.default_rng(3).normal(size=(400, 3000)) / 7
    block[np.abs(block) < 0.4] = 0
    copies, weighted, sparse = (ss.RegressionSketch(3000, buckets=16, max_rows=99) for _ in "abc")
    copies.insert(np.repeat(block, 3, axis=0))
    weighted.insert(block, weights=3)
    sparse.insert(scipy.sparse.csc_array(block), weights=np.full(400, 3))
    assert copies == weighted == sparse


def test_a_column_added_later_is_as_if_it_had_been_there():
    block = np.random.default_rng(4).normal(size=(500, 2))
    narrow, wide = (
        ss.RegressionSketch(names, buckets=32) for names in (["x", "y"], ["y", "z", "x"])
    )
    narrow.insert(block)
    wide.insert(np.column_stack([block[:, 1], np.zeros(500), block[:, 0]]))
    assert narrow.with_columns(["y", "z", "x"]).to_bytes() == wide.to_bytes()
    assert wide - narrow.with_columns("z") == ss.RegressionSketch(["y", "z", "x"], buckets=32)


def test_calls_from_several_threads_lose_no_update():
    def work(sketch, part):
        ids = range(part * 20_000, (part + 1) * 20_000)
        for i in ids:
            sketch.update(i, 0, 1.5)
        sketch.extend((i, 1, -2.0) for i in ids)
        sketch.insert(np.full((len(ids), 2), 0.25), ids)
        sketch.merge(ss.RegressionSketch(2, buckets=64))
        sketch.to_bytes()

    shared, serial = (ss.RegressionSketch(2, buckets=64) for _ in "ab")
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(work, [shared] * 4, range(4)))
    for part in range(4):
        work(serial, part)
    assert shared == serial
