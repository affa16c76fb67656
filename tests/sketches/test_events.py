"""Tables of events from any source, and text keys by the compiled ways."""

import json

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import streamsketch as ss
from streamsketch.cli import main
from streamsketch.values.keys import key_function

FIELDS = "user", "metric", "amount"
SMALL = {"buckets": 16, "max_rows": 10**4, "exact_rows": 300}
_rng = np.random.default_rng(0)
EVENTS = pd.DataFrame(
    {
        "user": [f"u{k}" for k in _rng.integers(400, size=3000)],
        "metric": [*_rng.choice(["visits", "spend"], 2000), *_rng.choice(["days", "spend"], 1000)],
        "amount": _rng.integers(1, 9, 3000) / 4,
    }
)
TEXTS = [
    *("".join(_rng.choice(list("abc 0é€😀"), n)) for n in range(150) for _ in range(2)),
    *("x" * n for n in range(1, 260)),
    *("0", "-0", "7", "-7", "007", "-", "17.0", "17.50", "1e3", "17a", "a17", "٣", "1\0", "9" * 18),
    *(str(n) for n in (2**63 - 1, 2**63, 2**64 - 1, 2**64, -(2**63), -(2**63) - 1)),
]


def one_by_one(events=EVENTS):
    sketch = ss.RegressionSketch(sorted({*events.metric}), **SMALL)
    key_of = key_function("xxh3")
    sketch.extend((key_of(i), j, delta) for i, j, delta in events.itertuples(index=False))
    return sketch


COLUMNS = {
    "list": list,
    "objects": lambda texts: np.array(texts, object),
    "arrow": pa.array,
    "arrow slices": lambda t: pa.chunked_array([pa.array(["", *t[:9]])[1:], t[9:]]),
    "arrow views": lambda texts: pa.array(texts, pa.string_view()),
    "dictionary": lambda texts: pa.array(texts).dictionary_encode(),
    "pandas": pd.Series,
    "pandas categories": lambda texts: pd.Series(texts, dtype="category"),
    "polars": pl.Series,
    "polars categories": lambda texts: pl.Series(texts, dtype=pl.Categorical),
}


@pytest.mark.parametrize("as_cells", [False, True])
@pytest.mark.parametrize("key_hash", ["xxh3", "murmur3"])
@pytest.mark.parametrize("way", [*COLUMNS, "extend", "update"])
def test_texts_get_the_keys_of_the_hash_libraries(way, key_hash, as_cells):
    settings = {"key_hash": key_hash, "buckets": 16, "exact_rows": 1000}
    sketch = ss.RegressionSketch(["x", "y"], **settings)
    if as_cells:
        sketch = ss.sketch({"x": [1.0], "y": [1.0]}, **settings)
        sketch -= sketch.copy()
    expected, names = sketch.copy(), ["xy"[k % 2] for k in range(len(TEXTS))]
    deltas = np.arange(1.0, len(TEXTS) + 1)
    keys = np.array([*map(key_function(key_hash, as_cells), TEXTS)])
    expected.update_many(keys, np.arange(len(TEXTS)) % 2, deltas)
    if way == "extend":
        sketch.extend(zip(TEXTS, names, deltas, strict=True))
    elif way == "update":
        for update in zip(TEXTS, names, deltas, strict=True):
            sketch.update(*update)
    else:
        sketch.update_many(COLUMNS[way](TEXTS), COLUMNS[way](names), deltas)
    assert sketch == expected


@pytest.mark.parametrize("way", COLUMNS)
def test_a_bad_text_among_many_is_named(way):
    sketch, good, ones = ss.RegressionSketch(["x"], **SMALL), ["x"] * 1000, np.ones(1001)
    with pytest.raises(ss.SketchError, match=r"cols\[1000\].*unknown column 'w'"):
        sketch.update_many(COLUMNS[way]([*good, "x"]), COLUMNS[way]([*good, "w"]), ones)
    with pytest.raises(ss.SketchError, match=r"rows\[1000\]"):
        sketch.update_many(COLUMNS[way]([*good, None]), COLUMNS[way]([*good, "x"]), ones)
    with pytest.raises(ss.SketchError, match="not valid Unicode"):
        sketch.update_many([*good, "\ud800"], [*good, "x"], ones)
    assert not len(sketch.coreset())


def in_files(folder, suffix, events=EVENTS):
    for k in range(3):
        part, path = events[1000 * k : 1000 * k + 1000], folder / f"{k}.{suffix}"
        getattr(part, f"to_{suffix}")(path, index=False)
    return folder


SOURCES = {
    "pandas": lambda _: EVENTS,
    "polars": lambda _: pl.from_pandas(EVENTS),
    "lazy": lambda _: pl.from_pandas(EVENTS).lazy(),
    "arrow": lambda _: pa.table(EVENTS).to_reader(700),
    "columns": lambda _: EVENTS.to_dict("list"),
    "dicts": lambda _: iter(EVENTS.to_dict("records")),
    "csv": lambda folder: in_files(folder, "csv"),
    "parquet": lambda folder: in_files(folder, "parquet"),
    "dask": lambda _: dd.from_pandas(EVENTS, npartitions=3),
}


@pytest.mark.parametrize("source", SOURCES)
def test_events_from_any_source(source, tmp_path):
    found = ss.sketch(SOURCES[source](tmp_path), update_fields=FIELDS, **SMALL)
    listed = ss.RegressionSketch(["days", "spend", "visits"], **SMALL)
    listed.extend(SOURCES[source](tmp_path), update_fields=FIELDS)
    assert found == listed == one_by_one() and found.exact_rows == 300
    assert found.sample() == listed.sample()


@pytest.mark.parametrize("odd", ["17", "1.0", "TRUE", " u5 ", "é", "1e3x"])
@pytest.mark.parametrize("suffix", ["csv", "parquet"])
def test_a_file_s_ids_are_read_as_those_of_its_rows_are(suffix, odd, tmp_path):
    events = EVENTS.assign(user=EVENTS.user.where(EVENTS.index != 1500, odd), metric="amount")
    found = ss.sketch(in_files(tmp_path, suffix, events), update_fields=FIELDS, **SMALL)
    expected = found - found
    expected.add_rows("user", tmp_path)
    assert found == expected


def test_a_folder_on_processes_and_within_memory(tmp_path):
    folder, settings = in_files(tmp_path, "parquet"), {"memory": 200_000, "exact_rows": "auto"}
    sketch = ss.sketch(folder, update_fields=FIELDS, executor=2, **settings)
    assert sketch.nbytes <= 200_000 and sketch.solve().exact
    assert sketch.to_bytes() == ss.sketch(folder, update_fields=FIELDS, **settings).to_bytes()
    assert ss.sketch(folder, update_fields=FIELDS, like=sketch) == sketch


@pytest.mark.parametrize("way", ["table", "iterable", "many", "update", "merge"])
def test_later_events_bring_new_columns(way):
    first, later = EVENTS[:2000], EVENTS[2000:]
    sketch = ss.from_bytes(ss.sketch(first, update_fields=FIELDS, **SMALL).to_bytes())
    assert sketch.columns == ("spend", "visits")
    if way == "table":
        sketch.extend(later, update_fields=FIELDS)
    elif way == "iterable":
        sketch.extend(later.itertuples(index=False))
    elif way == "many":
        sketch.update_many(later.user, later.metric, later.amount)
    elif way == "merge":
        sketch += ss.sketch(later, update_fields=FIELDS, **SMALL)
    for event in later.itertuples(index=False) if way == "update" else ():
        sketch.update(*event)
    assert sketch == one_by_one()
    with pytest.raises(ss.SketchError, match="NaN"):
        sketch.update("u1", "refunds", np.nan)
    assert "refunds" not in sketch.columns


def test_mistakes_are_named_and_change_nothing():
    sketch = ss.sketch(EVENTS[:2000], ["visits", "spend"], update_fields=FIELDS, **SMALL)
    before, many = sketch.copy(), EVENTS.assign(user=[f"u{k}" for k in range(3000)])
    for events, fields, cause in [
        (EVENTS, FIELDS, "row 20.*unknown column 'days'"),
        (EVENTS, None, "unknown column 'row'.*update_fields"),
        (EVENTS, ("user", "metric"), "three columns"),
        (EVENTS.assign(amount=EVENTS.amount.where(EVENTS.index != 7)), FIELDS, "row 7.*missing"),
    ]:
        with pytest.raises(ss.SketchError, match=cause):
            sketch.extend(events, update_fields=fields)
    assert sketch == before and sketch.columns == ("visits", "spend")
    with pytest.raises(ss.SketchError, match="more than 1,000 columns"):
        ss.sketch(many, update_fields=("metric", "user", "amount"))
    with pytest.raises(ss.SketchError, match="leave out the options for rows"):
        ss.sketch(EVENTS, update_fields=FIELDS, ids="user")
    with pytest.raises(ss.SketchError, match="no rows"):
        ss.sketch(EVENTS[:0], update_fields=FIELDS)


def test_a_row_sketch_takes_a_frame_of_events():
    sketch = ss.RowSketch(ids="id")
    sketch.insert({"id": ["a", "b"], "spend": [1.0, 2.0]})
    sketch.extend({"user": ["b"], "metric": ["spend"], "amount": [3]}, update_fields=FIELDS)
    assert sorted(sketch.sample()["spend"].to_pylist()) == [1, 5]


def test_the_command(tmp_path, capsys):
    in_files(tmp_path, "csv")
    path, fields = tmp_path / "users.sketch", "--update-fields user,metric,amount"
    for line in [
        f"build {tmp_path}/0.csv -o {path} {fields} --memory 1MB --exact-rows auto",
        f"update {path} --updates {tmp_path}/1.csv {tmp_path}/2.csv {fields}",
        f"solve {path} --formula spend~visits --where days>1 --json",
    ]:
        assert not main(line.split())
    users = EVENTS.pivot_table("amount", "user", "metric", "sum", fill_value=0)
    best = ss.fit(users[users.days > 1], target="spend", features=["visits"])
    assert json.loads(capsys.readouterr().out)["cost"] == pytest.approx(best.cost)
