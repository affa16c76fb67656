"""Threads and sparse rows leave the same bytes as one thread with dense rows."""

import threading
import warnings

import numpy as np
import pytest
from scipy import sparse

import streamsketch as ss
from streamsketch.sketches.linear import buckets
from streamsketch.sketches.linear import threads as thread_work

SETTINGS = [{}, {"max_rows": 4}, {"expected_rows": 100}, {"expected_rows": 100_000}]


@pytest.fixture(autouse=True)
def threads_for_little_work(monkeypatch):
    monkeypatch.setattr(buckets, "_VALUES_PER_THREAD", 1)


def table(rows, width, density=1.0):
    rng = np.random.default_rng([rows, width])
    return rng.standard_cauchy((rows, width)) * (rng.random((rows, width)) < density)


def fed(method, *args, width, settings=None, **options):
    sketch = ss.RegressionSketch(width, buckets=16, **settings or {})
    getattr(sketch, method)(*args, **options)
    return sketch


@pytest.mark.parametrize("settings", SETTINGS)
@pytest.mark.parametrize("threads", [2, 3, 4, 7])
def test_any_number_of_threads_leaves_the_same_bytes(settings, threads):
    """So few buckets are written all the time, which would show up any that two threads share."""
    block, rng = table(50_001, 5), np.random.default_rng(0)
    entries = rng.integers(0, 999, len(block)), rng.integers(0, 5, len(block)), block[:, 0]
    for call in [("update_many", *entries), ("insert", block), ("add_rows", entries[0], block)]:
        one, many = (fed(*call, width=5, settings=settings, threads=n) for n in (1, threads))
        assert one.to_bytes() == many.to_bytes()


@pytest.mark.parametrize("rows", [1, 31, 33, 257, 1000])
@pytest.mark.parametrize("width", [1, 3, 4, 70])
def test_rows_dense_or_sparse_are_their_entries(rows, width):
    block = table(rows, width, density=0.3)
    i, j = np.nonzero(block)
    by_rows = fed("add_rows", range(rows), block, width=width, threads=2)
    assert by_rows == fed("update_many", i, j, block[i, j], width=width)
    for options in [{}, {"ids": range(rows)}, {"weights": np.arange(rows) / 4}]:
        dense = fed("insert", block, width=width, **options)
        assert dense == fed("insert", sparse.csr_array(block), width=width, threads=2, **options)


def test_repeated_entries_of_a_sparse_row_are_summed_first():
    matrix = sparse.csr_array(([0.1, 3.0, 0.2, 0.0], [1, 0, 1, 1], [0, 3, 4]), (2, 2))
    assert fed("insert", matrix, width=2) == fed("insert", [[3, 0.1 + 0.2], [0, 0]], width=2)
    assert matrix.nnz == 4


@pytest.mark.parametrize("threads", [1, 2, 4])
def test_the_first_fault_is_named_and_all_is_undone(threads):
    block, weights = table(3000, 3), np.full(3000, 2.5)
    sketch = fed("insert", block, width=3)
    before = sketch.to_bytes()
    for at in range(1000, 1010):  # so that it falls to each thread
        spoilt = block.copy()
        spoilt[at:, 1] = np.inf
        with pytest.raises(ValueError, match=rf"block\[{at}, 1\]"):
            sketch.insert(spoilt, range(3000), weights, threads=threads)
        with pytest.raises(ValueError, match=rf"deltas\[{at}\]"):
            sketch.update_many(range(3000), [1] * 3000, spoilt[:, 1], threads=threads)
        with pytest.raises(ValueError, match=rf"cols\[{at}\]"):
            columns = np.where(np.arange(3000) < at, 0, -5)
            sketch.update_many(range(3000), columns, block[:, 1], threads=threads)
    block[2000, 0] = 1e-30
    with warnings.catch_warnings(action="error"), pytest.raises(Warning, match="too small"):
        sketch.insert(block, threads=threads)
    assert sketch.to_bytes() == before


@pytest.mark.parametrize("has_started", [True, False])
def test_an_interrupt_undoes_the_other_thread_s_work_too(monkeypatch, has_started):
    block, sketch, others = table(100_000, 3), ss.RegressionSketch(3, buckets=16), []

    def interrupted(jobs):
        others.append(threading.Thread(target=jobs[1]))
        jobs[0]()
        if has_started:
            others[0].start()
        raise KeyboardInterrupt

    monkeypatch.setattr(thread_work, "_in_threads", interrupted)
    with pytest.raises(KeyboardInterrupt):
        sketch.insert(block, threads=2)
    if not has_started:
        others[0].start()
    others[0].join()
    assert sketch == ss.RegressionSketch(3, buckets=16)
