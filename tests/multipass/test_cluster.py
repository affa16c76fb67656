import pickle

import dask.array as da
import dask.bag as db
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from distributed import Client, LocalCluster

import streamsketch as ss
from simulators import problems
from streamsketch.multipass.reading import Reading


@pytest.fixture(scope="module")
def client():
    options = {"n_workers": 2, "threads_per_worker": 1, "dashboard_address": None}
    with LocalCluster(host="127.0.0.1", processes=True, **options) as local, Client(local) as found:
        yield found


@pytest.mark.parametrize(
    "options",
    [
        {"loss": ss.Quantile(0.7)},
        {"loss": ss.Huber()},
        {"loss": ss.Tukey()},
        {"method": "sample"},
        {"method": "sample", "conditioner": "rounding"},
        {"method": "sample", "conditioner": ss.SparseCauchySketch, "passes": 3},
    ],
    ids=str,
)
def test_an_array_on_a_cluster_gives_the_local_fit(client, options):
    table = problems.needles(30_000).table
    chunked = da.from_array(table, chunks=((0, 9000, 1, 6000, 7000, 7999), (4, 6)))
    ours, local = (ss.fit(source, size=2000, **options) for source in (chunked, table))
    assert ours.exact == local.exact == ("method" not in options)
    assert ours.coef == pytest.approx(local.coef, rel=1e-7)


def test_a_cluster_finds_an_optimum_that_is_not_unique(client):
    """At this quantile, five needles leave the cost flat in one coefficient."""
    problem, loss = problems.needles(30_000), ss.Quantile(0.8)
    chunked = da.from_array(problem.table, chunks=((0, 9000, 1, 6000, 7000, 7999), (4, 6)))
    fits = [ss.fit(source, loss, size=2000) for source in (chunked, problem.table)]
    ours, local = (loss(problem.residuals(fit.coef, fit.intercept)) for fit in fits)
    assert fits[0].exact and ours == pytest.approx(local, rel=1e-12)


@pytest.mark.parametrize("method", ["exact", "sample"])
def test_a_frame_with_unknown_lengths_and_text(client, method):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(12_000, 3)), columns=["x", "y", "unused"])
    frame["shop"] = np.repeat(["c", "b", "a"], 4000)
    lazy = dd.from_pandas(frame, npartitions=5)
    options = {"target": "y", "features": ["x", "shop"], "method": method, "size": 1000}
    ours = ss.fit(lazy[lazy.unused > -1], **options)
    assert ours.baselines == ["shop=a"]
    assert ours.coef == pytest.approx(ss.fit(frame[frame.unused > -1], **options).coef)


def test_faults_on_a_worker_reach_the_caller(client):
    table = problems.gaussian(9000).table
    table[7000, 2] = np.nan
    with pytest.raises(ss.SketchError, match="row 7000, column 'x2' is NaN"):
        ss.fit(da.from_array(table, chunks=(2000, -1)))
    noise = da.zeros((9000, 3), chunks=(3000, 3)).map_blocks(
        lambda block: np.random.default_rng().normal(size=block.shape)
    )
    with pytest.raises(ss.SketchError, match="changed between passes"):
        ss.fit(noise, size=500)
    with pytest.raises(ss.SketchError, match="array or a data frame"):
        ss.fit(db.from_sequence([1]))


def test_messages_do_not_grow_with_the_rows(monkeypatch):
    import dask

    def largest_message(rows):
        sizes = []

        def merge(*readings):
            sizes.extend(len(pickle.dumps(reading)) for reading in readings)
            return original(*readings)

        monkeypatch.setattr(Reading, "merge", merge)
        lazy = da.random.default_rng(0).normal(size=(rows, 4), chunks=(rows // 6, 4))
        with dask.config.set(scheduler="synchronous"):
            assert ss.fit(lazy[lazy[:, 0] > -2], size=3000).exact
        return max(sizes)

    original = Reading.merge
    assert largest_message(600_000) < 1.5 * largest_message(60_000)
