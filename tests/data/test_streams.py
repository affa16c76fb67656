"""Sources that come a table at a time, through every call that takes a source."""

import datetime as dt
import itertools
import sqlite3
import tracemalloc
import uuid
from contextlib import closing

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pytest

import streamsketch as ss

K = np.arange(30)
HOMES = pd.DataFrame({"id": K, "city": np.repeat(["c", "a", "b"], 10), "x": K * 7 % 11 / 4})
HOMES["y"] = 1 + 2 * HOMES.x + 5 * (HOMES.city == "b")
SMALL = {"buckets": 64, "max_rows": 10**6}


class Exporter:
    def __init__(self, inner):
        self.inner = inner

    def __arrow_c_stream__(self, requested_schema=None):
        return self.inner.__arrow_c_stream__(requested_schema)


def arrow(frame):
    return pa.Table.from_pandas(frame, preserve_index=False)


def sqlite(frame):
    database = sqlite3.connect(":memory:")
    frame.to_sql("t", database, index=False)
    return database.execute("select * from t")


def duckdb_result(frame):
    return duckdb.connect().register("t", arrow(frame)).execute("select * from t")


def refilled_dict(frame):
    row = {}
    for record in frame.to_dict("records"):
        row.update(record)
        yield row


def refilled_columns(frame):
    buffer = {name: frame[name].to_numpy()[:5].copy() for name in frame}
    for top in range(0, len(frame), 5):
        for name, column in buffer.items():
            column[:] = frame[name][top : top + 5]
        yield buffer


ONCE = {
    "reader": lambda frame: arrow(frame).to_reader(7),
    "sqlite": sqlite,
    "duckdb result": duckdb_result,
    "dicts": refilled_dict,
    "columns": refilled_columns,
    "frames": lambda frame: (frame[top : top + 7] for top in range(0, len(frame) + 1, 7)),
}
SOURCES = ONCE | {
    "exporter": lambda frame: Exporter(arrow(frame)),
    "structs": lambda frame: pl.from_pandas(frame).to_struct(),
    "dataset": lambda frame: ds.dataset(arrow(frame)),
    "scanner": lambda frame: ds.dataset(arrow(frame)).scanner(batch_size=7),
    "relation": lambda frame: duckdb.from_arrow(arrow(frame)),
    "lazy": lambda frame: pl.from_pandas(frame).lazy(),
    "list of dicts": lambda frame: frame.to_dict("records"),
    "dict of columns": lambda frame: frame.to_dict("list"),
    "records": lambda frame: frame.to_records(index=False),
    "function of a cursor": lambda frame: lambda: sqlite(frame),
    "function of a reader": lambda frame: arrow(frame).to_reader,
    "function of a relation": lambda frame: lambda: duckdb.from_arrow(arrow(frame)),
}
each_source = pytest.mark.parametrize("make", SOURCES.values(), ids=SOURCES)


@each_source
def test_a_source_is_fitted_sketched_deleted_and_predicted(make):
    fit = ss.fit(make(HOMES), exclude="id")
    assert fit.features == ["city=b", "city=c", "x"] and fit.exact
    np.testing.assert_allclose([fit.intercept, *fit.coef], [1, 5, 0, 2], atol=1e-9)
    np.testing.assert_allclose(fit.predict(make(HOMES)), HOMES.y)

    expected = ss.RegressionSketch(["city=a", "city=b", "city=c", "x", "y"], **SMALL)
    expected.insert(np.column_stack([pd.get_dummies(HOMES.city), HOMES.x, HOMES.y]), K)
    sketch = ss.sketch(make(HOMES[:10]), ids="id", **SMALL)
    sketch.insert(make(HOMES[10:]))
    assert sketch == expected == ss.sketch(make(HOMES), ids="id", **SMALL)
    sketch.delete(make(HOMES))
    assert sketch == expected - expected


@each_source
def test_a_source_without_rows(make):
    with pytest.raises(ValueError, match="has no rows"):
        ss.fit(make(HOMES[:0]), exclude=HOMES.columns[:0], features="x", target="y")
    sketch = ss.sketch(HOMES, ids="id", **SMALL)
    before = sketch.to_bytes()
    sketch.insert(make(HOMES[:0]))
    assert sketch.to_bytes() == before
    assert sketch.solve().predict(make(HOMES[:0])).shape == (0,)


@each_source
def test_a_gap_names_its_place_and_changes_nothing_unless_it_is_skipped(make):
    gappy = HOMES.assign(x=HOMES.x.where(K != 23))
    sketch = ss.sketch(HOMES[:5], ["city", "x", "y"], **SMALL)
    before = sketch.to_bytes()
    with pytest.raises(ValueError) as caught:
        sketch.insert(make(gappy), weights="id")
    error = caught.value
    assert (error.file, error.row, error.column, error.option) == (None, 23, "x", "dropna")
    assert sketch.to_bytes() == before
    with pytest.warns(ss.SketchWarning, match=r"skipped 1 row .*'x': 1"):
        assert ss.fit(make(gappy), exclude="id", dropna=True).rows == 29


@pytest.mark.parametrize("make", ONCE.values(), ids=ONCE)
def test_a_one_shot_source_must_fit_in_the_first_sample(make):
    with pytest.raises(TypeError, match=r"only once.* over 20 rows.*a function.*ss\.sketch"):
        ss.fit(make(HOMES), exclude="id", size=20)
    assert ss.fit(make(HOMES), exclude="id", size=20, method="sample", passes=1).passes == 1


def test_an_endless_source_is_refused():
    with pytest.raises(TypeError, match="only once"):
        ss.fit({"x": k, "y": k} for k in itertools.count())
    with pytest.raises(ValueError, match="row 1000, column 'name' has more than 1,000 levels"):
        ss.sketch({"name": f"n{k}", "y": k} for k in itertools.count())


@pytest.mark.parametrize("kind", ["relation", "lazy", "dataset", "exporter"])
def test_a_large_source_is_read_again(kind):
    x = np.arange(30_000.0)
    fit = ss.fit(SOURCES[kind](pd.DataFrame({"x": x, "y": np.where(x % 9, 3 * x, 0)})))
    assert fit.exact and fit.passes > 1 and fit.coef == pytest.approx([3])


def test_a_column_that_starts_without_values():
    def blocks(column):
        yield HOMES[:10].assign(**{column: None})
        yield HOMES[10:]

    with pytest.warns(ss.SketchWarning, match="skipped 10 rows"):
        assert ss.fit(blocks("x"), exclude="id", dropna=True).coef == pytest.approx([5, 2])
    with pytest.warns(ss.SketchWarning, match="skipped 10 rows"):
        fit = ss.fit(blocks("city"), exclude="id", dropna=True, categorical="city")
    assert fit.features == ["city=b", "x"]
    with pytest.raises(TypeError, match="'city' holds text.*categorical"):
        ss.fit(blocks("city"), exclude="id", dropna=True)


def test_dicts_may_lack_keys_and_a_late_one_is_named():
    rows = [{"x": k, "y": 2 * k} for k in range(9000)] + [{"y": 1, "promo": 1}]
    with pytest.warns(ss.SketchWarning) as caught:
        assert ss.fit(iter(rows), dropna=True).coef == pytest.approx([2])
    assert "'promo'" in str(caught[0].message) and "skipped 1 row" in str(caught[1].message)


def test_large_values_in_an_unused_column_are_not_gathered():
    ss.sketch(HOMES, ["x", "y"], **SMALL)
    rows = ({"x": k, "y": k, "photo": bytes(1 << 20)} for k in range(300))
    tracemalloc.start()
    sketch = ss.sketch(rows, ["x", "y"], **SMALL)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert sketch.info()["rows"] == 300 and peak < 100 << 20


QUERY = "select i % 3 as x, '2024-01-01' as day, if(i = 5, null, i) as y from range(1e6::int) t(i)"


@pytest.mark.parametrize(
    "call",
    [
        lambda source: ss.fit(source, numeric="day"),
        lambda source: ss.fit(source, target="z"),
        lambda source: ss.sketch(source, ["x", "y"], **SMALL),
        lambda source: ss.leverage_scores(source, columns=["x", "y"]),
        lambda source: ss.RegressionSketch(["y"], **SMALL).insert(source),
        lambda source: ss.RegressionSketch(["y"], **SMALL).add_rows("x", source),
        lambda source: ss.RegressionSketch(["x", "y"], **SMALL).refine(source),
        lambda source: ss.fit({"day": ["a", "b"], "y": [1, 2]}).predict(source),
    ],
)
def test_a_failed_call_leaves_duckdb_free_for_the_next_query(call):
    with closing(duckdb.connect()) as database:
        for source in (database.sql(QUERY), lambda: database.sql(QUERY).to_arrow_reader(1000)):
            with pytest.raises(ss.SketchError) as caught:  # which keeps the call's frames alive
                call(source)
            assert database.sql("select 1").fetchall() == [(1,)], caught


def test_a_repeated_name_is_refused_only_if_it_is_used():
    query = "select 1 as a, 2 as a, 1 as x, 2 as y union all select 0, 0, 2, 4"
    for run in (duckdb.sql, sqlite3.connect(":memory:").execute):
        assert ss.fit(run(query), features="x").coef == pytest.approx([2])
        with pytest.raises(ValueError, match="2 columns named 'a'"):
            ss.fit(run(query))


def test_duckdbs_intervals_are_durations():
    rows = duckdb.sql("select to_minutes(i % 2) as wait, 30 * (i % 2) as y from range(4) t(i)")
    assert ss.fit(rows, numeric="wait").coef == pytest.approx([0.5])
    assert ss.fit(rows, categorical="wait").features == ["wait=0:01:00"]


def test_a_reader_of_chunks_is_not_an_open_file(tmp_path):
    HOMES.to_csv(tmp_path / "t.csv", index=False)
    with pd.read_csv(tmp_path / "t.csv", chunksize=7) as chunks:
        assert ss.sketch(chunks, ids="id", **SMALL) == ss.sketch(HOMES, ids="id", **SMALL)
    with open(tmp_path / "t.csv") as file, pytest.raises(TypeError, match="pass its path"):
        ss.fit(file)
    with pytest.raises(TypeError, match="connection; pass a cursor"):
        ss.fit(sqlite3.connect(":memory:"))


def test_a_stream_that_only_seems_to_start_over_loses_no_rows():
    frame = pd.DataFrame({"g": [f"g{k}" for k in range(60)], "y": 1.0})
    with pytest.raises(ValueError, match="had 60 rows and then 0"):
        ss.sketch(Exporter(arrow(frame).to_reader(5)), categorical="g", memory=10**7)


def test_uuids_and_tuples_are_the_same_ids_from_every_source(tmp_path):
    keys = [uuid.UUID(int=k) for k in range(30)]
    frame = HOMES.assign(id=keys, day=dt.date(2024, 1, 1), n=K)
    frame.to_csv(tmp_path / "t.csv", index=False)
    frame.to_parquet(tmp_path / "t.parquet")
    sources = [frame, frame.to_dict("records"), tmp_path / "t.csv", tmp_path / "t.parquet"]
    sources += [duckdb.from_arrow(arrow(frame)), frame.set_index(["id", "city", "n"])]
    for names, ids in {
        ("id",): keys,
        ("city", "n"): list(zip(HOMES.city, K, strict=True)),
        ("day", "n"): [("2024-01-01", k) for k in K],
    }.items():
        expected = ss.RegressionSketch(["x", "y"], **SMALL)
        expected.insert(HOMES, ids)
        for source in sources:
            assert ss.sketch(source, ["x", "y"], ids=names, **SMALL) == expected
