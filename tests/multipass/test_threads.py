"""Threads change how long a fit takes, and nothing else. Nor does the company of a quantile."""

import multiprocessing
import threading

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from scipy import sparse

import streamsketch as ss
from streamsketch.data import cores, source
from streamsketch.models.fit import findings_of

ROWS = 120_000


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    values = rng.uniform(0, 2, (ROWS, 5))
    values[:, -1] = values[:, :-1] @ [1, 2, 3, 4] + (1 + values[:, 0]) * rng.standard_t(3, ROWS)
    return values


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(source, "BLOCK_VALUES", 1 << 15)


def named(table):
    return {f"x{j}": column for j, column in enumerate(table.T)}


def refilled(table):
    buffer = np.empty((6000, table.shape[1]))
    for top in range(0, len(table), len(buffer)):
        buffer[:] = table[top : top + len(buffer)]
        yield buffer


def facts(fits):
    return [(*f.coef, f.intercept, f.cost, *f.stderr, f.passes, f.exact) for f in fits]


def written(table, folder):
    pq.write_table(pa.table(named(table)), folder / "t.parquet", row_group_size=9000)
    return folder / "t.parquet"


SOURCES = {
    "array": lambda table, folder: table,
    "ties": lambda table, folder: table.round(),
    "sparse": lambda table, folder: sparse.csr_array(table * (table > 1)),
    "parquet": written,
    "one buffer": lambda table, folder: lambda: refilled(table),
    "levels": lambda table, folder: (
        {"g": np.char.add("g", (table[:, 1] * 20).astype(int).astype(str))} | named(table)
    ),
}


@pytest.mark.parametrize("kind", SOURCES)
def test_any_number_of_threads_gives_the_same_bits(kind, table, tmp_path, small_blocks):
    data, losses = SOURCES[kind](table, tmp_path), [ss.L1(), ss.Quantile(0.9), ss.Huber()]
    before = threading.active_count()
    one, four = (facts(ss.fit(data, losses, threads=threads)) for threads in (1, 4))
    assert one == four and all(each[-1] for each in one)
    assert threading.active_count() <= before


def test_a_sample_is_the_same_on_any_number_of_threads(table, small_blocks):
    one, three = (facts([ss.fit(table, method="sample", threads=count)]) for count in (1, 3))
    assert one == three


@pytest.mark.parametrize("threads", [1, 3])
def test_the_first_fault_is_the_one_that_is_named(table, threads):
    def blocks():
        yield from np.split(np.where(np.arange(ROWS)[:, None] == 90_001, np.inf, table), 4)
        raise OSError("a later fault")

    with pytest.raises(ss.SketchError, match=r"90,?001.*infinite"):
        ss.fit(blocks, threads=threads)


@pytest.mark.parametrize("threads", [0, 1.5, True, "2"])
def test_threads_must_be_a_count(threads):
    with pytest.raises(ss.SketchError, match="threads must be"):
        ss.fit([[0, 1], [1, 2]], threads=threads)


def test_a_worker_keeps_to_its_share_of_the_cores(monkeypatch):
    def default():
        with cores.using(None):
            return cores.threads()

    monkeypatch.setattr(cores, "usable_cores", lambda: 6)
    monkeypatch.setattr(multiprocessing, "parent_process", lambda: None)
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    assert (default(), cores.threads()) == (6, 1)
    monkeypatch.setattr(multiprocessing, "parent_process", object)
    assert default() == 1
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    assert default() == 2


def test_a_frame_has_the_very_fit_of_its_array(table):
    whole = pa.table(named(table))
    frames = [pd.DataFrame(table, copy=False), pl.from_arrow(whole), whole]
    frames.append(pa.Table.from_batches(whole.to_batches(7001)))
    assert facts(map(ss.fit, frames)) == facts([ss.fit(table)]) * 4


@pytest.mark.parametrize("is_rounded", [False, True])
def test_many_quantiles_are_each_the_optimum(table, is_rounded):
    table, taus = table.round() if is_rounded else table, np.arange(40, 4, -1) / 50
    fits = ss.fit(table, [ss.Huber(), *map(ss.Quantile, taus), ss.L1()])[1:]
    assert [fit.loss.quantile for fit in fits] == [*taus, 0.5]
    for fit in fits:
        residuals = table[:, -1] - fit.predict(table[:, :-1])
        assert fit.exact and fit.cost == pytest.approx(fit.loss(residuals), rel=1e-12)
    for fit in fits[1::7]:  # the solver that has all the rows knows nothing of bands
        whole = ss.fit(table, fit.loss, size=ROWS)
        assert fit.cost == pytest.approx(whole.cost, rel=1e-12)
        assert fit.pseudo_r2 == pytest.approx(whole.pseudo_r2, abs=1e-3)
        if not is_rounded:
            np.testing.assert_allclose(fit.stderr, whole.stderr, rtol=0.1)


def test_close_quantiles_pool_their_rows_with_true_weights(table):
    losses, totals = [ss.Quantile(tau) for tau in np.arange(30, 37) / 100], []
    for seed in range(10):  # one total has an error of about 2%
        sample = findings_of(ss.fit(table, losses, seed=seed)[3]).assessment.sample
        wider = sample.wider()
        assert len(wider.target) > 1.3 * len(sample.target)
        totals.append([wider.weights.sum(), *wider.weights @ wider.features])
    np.testing.assert_allclose(np.mean(totals, 0), [ROWS, *table[:, :-1].sum(axis=0)], rtol=0.02)


@pytest.mark.parametrize("place", [(0, 0), (70_001, 4), (ROWS - 1, 2)])
def test_one_bad_value_in_a_large_file_is_found(table, tmp_path, place):
    table, path = table.copy(), tmp_path / "t.parquet"
    table[place] = np.nan
    pq.write_table(pa.table(named(table)), path)
    with pytest.warns(ss.SketchWarning, match="skipped 1 row"):
        assert ss.fit(path).rows == ROWS - 1
    table[place] = -np.inf
    pq.write_table(pa.table(named(table)), path)
    with pytest.raises(ss.SketchError, match="infinite"):
        ss.fit(path)
