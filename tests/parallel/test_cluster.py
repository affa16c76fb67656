import warnings
from functools import partial

import numpy as np
import pytest

import streamsketch as ss
from streamsketch.parallel import build, from_dask
from tests.parallel import feeds
from tests.parallel.feeds import OPTIONS, serial, template

dask = pytest.importorskip("dask")
da, db, dd, distributed, pd = map(
    pytest.importorskip, ["dask.array", "dask.bag", "dask.dataframe", "distributed", "pandas"]
)

TABLE = np.random.default_rng(0).normal(size=(900, 3))
IDS = np.array([f"order {k}" for k in range(900)], dtype=object)
WEIGHTS = np.arange(900) % 3 + 1.0
FRAME = pd.DataFrame(TABLE, columns=["a", "b", "y"]).assign(id=IDS, copies=WEIGHTS)


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture
def on_cluster(client):
    with dask.config.set(scheduler=client):
        yield


def inserted(*args, sketch=None):
    sketch = template() if sketch is None else sketch
    sketch.insert(*args)
    return sketch.to_bytes()


@pytest.mark.parametrize("chunks", [(900, 3), (50, 3), (400, 1), ((0, 899, 0, 1), (2, 1))])
def test_arrays_in_any_chunks(chunks):
    array = da.from_array(TABLE, chunks=chunks)
    assert from_dask(array, template()).to_bytes() == inserted(TABLE)
    built = from_dask(array, template(), ids=IDS.tolist(), weights=da.from_array(WEIGHTS, chunks=7))
    assert built.to_bytes() == inserted(TABLE, IDS, WEIGHTS)


def test_arrays_of_unknown_size():
    array, keep = da.from_array(TABLE, chunks=(200, 2)), TABLE[:, 0] > 0
    mask = array[:, 0] > 0
    some, expected = array[mask], inserted(TABLE[keep], IDS[keep])
    assert from_dask(some, template()).to_bytes() == inserted(TABLE[keep])
    assert from_dask(some, template(), ids=da.from_array(IDS, 200)[mask]).to_bytes() == expected
    assert from_dask(some, template(), ids=IDS[keep]).to_bytes() == expected
    assert np.isnan(some.shape[0])
    assert from_dask(array[:, da.ones(3, chunks=2) > 0], template()).to_bytes() == inserted(TABLE)


def test_sparse_chunks():
    from scipy.sparse import csr_matrix

    array = da.from_array(TABLE, chunks=(400, 3)).map_blocks(csr_matrix)
    assert from_dask(array, template()).to_bytes() == inserted(TABLE)


def test_sketches_without_insert_number_their_rows():
    keep = TABLE[:, 0] > 0
    whole = ss.L1Sampler(["a", "b", "y"], **OPTIONS)
    whole.add_rows(range(keep.sum()), TABLE[keep])
    array, frame = da.from_array(TABLE, chunks=(200, 3)), dd.from_pandas(FRAME, npartitions=4)
    assert from_dask(array[array[:, 0] > 0], whole) == whole
    assert from_dask(frame[frame.a > 0], whole) == whole
    embedding = ss.CountSketch(3, size=32)
    embedding.add_rows(range(900), TABLE)
    np.testing.assert_allclose(from_dask(array, embedding).matrix, embedding.matrix, atol=1e-12)


def inserted_by_name():
    sketch = template()
    sketch.insert(FRAME, "id", "copies")
    assert sketch == ss.from_bytes(inserted(TABLE, IDS, WEIGHTS))
    return sketch.to_bytes()


def test_frames_are_matched_by_name():
    frame, expected = dd.from_pandas(FRAME, npartitions=5), inserted_by_name()
    named = {"ids": "id", "weights": "copies"}
    assert from_dask(frame, **named, **OPTIONS).to_bytes() == expected
    assert (
        from_dask(frame[["copies", "y", "id", "b", "a"]], template(), **named).to_bytes()
        == expected
    )
    indexed = dd.from_pandas(FRAME.set_index("id"), npartitions=3)
    assert from_dask(indexed, **named, **OPTIONS).to_bytes() == expected
    assert from_dask(frame, columns=["a", "b", "y"], **OPTIONS).to_bytes() == inserted(TABLE)
    unnamed = dd.from_pandas(pd.DataFrame(TABLE), npartitions=2)
    assert from_dask(unnamed, template()).to_bytes() == inserted(TABLE)


@pytest.mark.parametrize("dtype", ["string", "category"])
def test_each_partition_finds_its_own_levels(dtype):
    kinds = pd.Series(np.repeat(["z", "gone", "m", "a"], [300, 300, 299, 1]), dtype=dtype)
    table = pd.DataFrame({"a": TABLE[:, 0], "kind": kinds, "y": TABLE[:, 2]})
    frame = dd.from_pandas(table, npartitions=9)
    frame, table = frame[frame.kind != "gone"], table[table.kind != "gone"]
    whole = ss.RegressionSketch(["a", "kind=a", "kind=m", "kind=z", "y"], **OPTIONS)
    assert from_dask(frame, **OPTIONS).to_bytes() == inserted(table, sketch=whole)
    assert from_dask(frame, ss.RegressionSketch(["a", "kind=m", "y"], **OPTIONS)) == whole


def test_no_rows_give_an_empty_sketch():
    frame = dd.from_pandas(FRAME, npartitions=5)
    assert from_dask(frame[frame.a > 99], serial([0])) == template()


def test_bags_of_updates():
    bag = db.from_sequence(range(6), npartitions=6).map(feeds.updates_of).flatten()
    with dask.config.set(scheduler="sync"):
        assert from_dask(bag, columns=["a", "b", "y"], **OPTIONS) == serial(range(6))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda array, frame: from_dask(FRAME), "not a pandas DataFrame"),
        (lambda array, frame: from_dask(frame.a), "data frame, array or bag"),
        (lambda array, frame: from_dask(array[:, 0]), "2 dimensions"),
        (lambda array, frame: from_dask(array[:, :2], template()), "3 columns, not shape .900, 2."),
        (lambda array, frame: from_dask(array, template(), seed=1), "not both: seed"),
        (lambda array, frame: from_dask(array, ["a", "b", "y"]), "template must be a sketch"),
        (lambda array, frame: from_dask(array, bukets=16), "bukets"),
        (lambda array, frame: from_dask(array, ids=IDS[1:]), "899 ids for 900 rows"),
        (lambda array, frame: from_dask(array, ids="id"), "ids must be an array"),
        (lambda array, frame: from_dask(array, ss.CountSketch(3), weights=WEIGHTS), "no weights"),
        (lambda array, frame: from_dask(frame, ids="ID"), "did you mean 'id'"),
        (lambda array, frame: from_dask(frame, ids=IDS), "name of a column"),
        (lambda array, frame: from_dask(frame, columns=["a", "c"]), "unknown column 'c'"),
        (lambda array, frame: from_dask(frame.assign(id=frame.id.where(frame.a > 9))), "missing"),
        (lambda array, frame: from_dask(db.from_sequence([(0, 0, 1.0)])), "give columns"),
        (lambda array, frame: from_dask(db.range(2, 1), columns=2, ids="id"), "no ids"),
    ],
)
def test_bad_arguments(call, message):
    with pytest.raises(ss.SketchError, match=message):
        call(da.from_array(TABLE), dd.from_pandas(FRAME, npartitions=2))


def test_a_cluster_gives_the_bytes_of_one_process(on_cluster):
    frame = dd.from_pandas(FRAME, npartitions=18)
    built = from_dask(frame, ids="id", weights="copies", **OPTIONS)
    assert built.to_bytes() == inserted_by_name()
    assert from_dask(da.from_array(TABLE, chunks=(100, 2)), template()).to_bytes() == inserted(
        TABLE
    )


def faulty_bag(*args):
    return (
        db.from_sequence(range(10), npartitions=10)
        .map(partial(feeds.faulty_updates, *args))
        .flatten()
    )


@pytest.mark.parametrize("how", ["raise", "kill"])
def test_a_partition_or_its_worker_may_fail(how, on_cluster, tmp_path):
    built = from_dask(faulty_bag(tmp_path, how, 1), template())
    assert built.to_bytes() == serial(range(10)).to_bytes()
    assert feeds.attempts(tmp_path)[7] >= 2


def test_a_partition_that_cannot_be_read_is_named(on_cluster, tmp_path):
    with pytest.raises(ss.SketchError, match=r"partition 7 failed.*disk") as caught:
        from_dask(faulty_bag(tmp_path, "raise", 9), template())
    assert isinstance(caught.value.__cause__, OSError)
    assert feeds.attempts(tmp_path)[7] == 3


@pytest.mark.parametrize("where", ["threads", "cluster"])
def test_a_partition_with_bad_data_is_named(where, client):
    table = TABLE.copy()
    table[450, 1] = np.nan
    with (
        dask.config.set(scheduler=client if where == "cluster" else where),
        pytest.raises(ValueError, match=r"^partition 4 failed: row 450, column 'b' is NaN"),
    ):
        from_dask(da.from_array(table, chunks=100), template())


def test_warnings_come_back_from_a_cluster(on_cluster):
    with warnings.catch_warnings(record=True, action="always") as caught:
        from_dask(da.from_array(TABLE * [1, 1e-30, 1], chunks=100), template())
    assert sum("column 'b' are too small" in str(w.message) for w in caught) == 1


def test_an_executor_of_dask_runs_every_shard_afresh(client, tmp_path):
    executor, shards = client.get_executor(), [0, 1, 1, 2]
    flaky = partial(feeds.faulty, tmp_path, "raise", 2, 2)
    for _ in range(2):
        assert build(template(), shards, flaky, executor).to_bytes() == serial(shards).to_bytes()
    assert feeds.attempts(tmp_path) == {0: 2, 1: 4, 2: 4}


def test_dask_does_not_take_a_shard_for_a_graph(client):
    def feed(sketch, shard):
        feeds.feed(sketch, shard[0](shard[1]))

    assert build(template(), [(len, "abc")], feed, client) == serial([3])


def test_an_executor_of_dask_names_a_failing_shard(client, tmp_path):
    with pytest.raises(ss.SketchError, match=r"shard 1 \(1\) failed 3 times.*disk"):
        build(template(), range(9), partial(feeds.faulty, tmp_path, "raise", 1, 9), client)


def test_an_executor_of_dask_survives_a_killed_worker(client, tmp_path):
    fatal = partial(feeds.faulty, tmp_path, "kill", 5, 1)
    built = build(template(), range(12), fatal, client.get_executor())
    assert built.to_bytes() == serial(range(12)).to_bytes()
    assert feeds.attempts(tmp_path)[5] >= 2


def test_absorbed_rows_stay_on_the_workers_until_the_fit_is_done(client, on_cluster, monkeypatch):
    monkeypatch.setattr("streamsketch.api.absorbing._FEW_ROWS", 0)
    rows = FRAME[["a", "b", "y"]].assign(unit=np.arange(900) % 50)
    options = {"loss": ss.Quantile(0.8), "target": "y", "absorb": "unit", "cluster": "unit"}
    ours, local = ss.fit(dd.from_pandas(rows, 3), **options), ss.fit(rows, **options)
    assert ours.exact and ours.passes > 10 and ours.cost == pytest.approx(local.cost, rel=1e-9)
    assert ours.stderr == pytest.approx(local.stderr, rel=1e-4)
    assert not [key for key in client.futures if "made" in str(key) or "changed" in str(key)]
