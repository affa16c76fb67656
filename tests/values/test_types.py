"""A column has one type, whichever form it comes in, and a change of type is told."""

import datetime
from decimal import Decimal

import dask.dataframe as dd
import formulaic
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pytest

import streamsketch as ss
from streamsketch.readers import ReadOptions, Table


def held(*batches, column="v", **settings):
    sketch = ss.RowSketch(**settings)
    for batch in batches:
        sketch.insert(batch)
    return sketch.sample()[column].to_pylist()


@pytest.mark.parametrize(
    "values", [[1.5, 1.5, None, 4.0], ["a", "a", None, "b"], [datetime.date(2024, 1, 2)] * 4]
)
def test_a_run_end_encoded_column_is_its_values(values):
    table = pa.table({"id": range(4), "v": pc.run_end_encode(pa.array(values))})
    assert held(table.slice(1), ids="id") == values[1:]


@pytest.mark.parametrize("gap", [None, np.nan, pd.NA, pd.NaT, Decimal("NaN"), np.ma.masked])
@pytest.mark.parametrize("value", [2.5, "a", datetime.datetime(2024, 1, 2, 3)])
def test_every_marker_of_no_value_is_missing_in_rows_and_in_changes(gap, value):
    rows = [{"id": 1, "v": value}, {"id": 2, "v": gap}]
    sketch = ss.RowSketch(ids="id")
    sketch.apply(ss.read_changes([row | {"diff": 1} for row in rows]))
    assert held(rows, ids="id") == sketch.sample()["v"].to_pylist() == [value, None]


@pytest.mark.parametrize("other", ["2024-01-31T09", "31.01.2024", "2024-01-31 09:00+01:00:30"])
def test_a_time_is_read_alike_whatever_stands_beside_it(other):
    start = {"id": [0], "v": [datetime.datetime(2024, 1, 1)]}
    found = held(start, {"id": [1, 2], "v": ["2024-01-31T08", other]}, ids="id")
    assert found[1].replace(tzinfo=None) == datetime.datetime(2024, 1, 31, 8)


def test_a_date_can_stand_for_no_value(tmp_path):
    days = pd.DataFrame({"id": [1, 2], "v": pd.to_datetime(["1900-01-01", "2024-01-02"])})
    days.to_parquet(tmp_path / "t.parquet"), days.to_json(tmp_path / "t.jsonl", **JSON_LINES)
    for name in "t.parquet", "t.jsonl":
        found = held(Table(tmp_path / name, ReadOptions(missing=["1900-01-01"])), ids="id")
        assert found == [None, datetime.datetime(2024, 1, 2)]


JSON_LINES = {"orient": "records", "lines": True, "date_format": "iso"}


def test_dates_and_durations_do_not_share_a_column():
    days, spans = {"v": ["2024-01-01"] * 2, "y": [1, 2]}, {"v": ["08:00:00"] * 2, "y": [1, 2]}
    for source in [days, spans], {"v": days["v"] + spans["v"], "y": [1, 2, 3, 4]}:
        with pytest.raises(ss.SketchError, match="row 2, column 'v' holds.* durations"):
            ss.fit(source, numeric="v")


def test_the_row_of_a_stray_word_is_named():
    rows = [{"id": k, "v": 1.5} for k in range(10)]
    rows[7]["v"] = "n/a"
    with pytest.warns(ss.SketchWarning, match="row 7, column 'v' has 'n/a' among 9 numbers"):
        held(rows, ids="id")
    linear = ss.sketch(rows[:2], ids="id")
    for call in lambda: held(rows[:2], rows, ids="id"), lambda: linear.insert(rows):
        with pytest.raises(ss.SketchError) as caught:
            call()
        assert (caught.value.row, caught.value.column) == (7, "v")


def test_categories_after_numbers_are_told():
    rows = pd.DataFrame({"v": [1, 2, 3] * 4, "y": range(12)})
    batches = [rows, rows.astype({"v": "category"})]
    for call in lambda: ss.fit(batches), lambda: ss.sketch(rows).insert(batches[1]):
        with pytest.warns(ss.SketchWarning, match="comes as categories, but it held numbers"):
            call()


def test_dask_looks_past_partitions_without_a_value():
    rows = pd.DataFrame({"k": range(40), "day": [f"2024-01-{1 + k % 20:02}" for k in range(40)]})
    parts = dd.from_pandas(rows.assign(y=2.0 * (rows.k % 20)), npartitions=4)
    fit = ss.fit(parts[parts.k >= 10], target="y", features=["day"], numeric="day")
    assert fit.coef == pytest.approx([2])


@pytest.mark.parametrize("part", ["code.astype(str).str[0]", "new.astype(str).str[0]"])
def test_a_formula_spells_integers_and_flags_as_formulaic_does(part, tmp_path):
    rows = pd.DataFrame({"code": np.arange(100, 400, 5), "new": [True, False] * 30})
    rows["y"], formula = np.sin(rows.code), f"y ~ C({part}) + I(code ** -1)"
    rows.to_csv(tmp_path / "t.csv", index=False)
    expected = formulaic.model_matrix(f"y ~ C({part})", rows).rhs.columns[1:].tolist()
    for source in rows, tmp_path / "t.csv":
        (fit := ss.fit(source, formula=formula)).save(tmp_path / "fit.json")
        assert fit.features[:-1] == expected
        again = ss.load_fit(tmp_path / "fit.json", formula).predict(rows.astype(float))
        assert again == pytest.approx(fit.predict(rows))


def test_a_column_is_not_copied_from_one_that_differs_in_case(tmp_path):
    first = {"id": [1], "t": [0.5], "T": [293.0], "y": [1.0]}
    pd.DataFrame(first).to_csv(tmp_path / "a.csv", index=False)
    (path := tmp_path / "b.csv").write_text("id,t,y\n2,1.5,3.0\n")
    for batches in [first, path], [tmp_path], [[path, tmp_path / "a.csv"]]:
        assert held(*batches, column="T", ids="id") == [293.0, None]
    with pytest.raises(ss.SketchError, match="unknown column 'T'"):
        ss.sketch(first, ids="id").insert(path)
    with pytest.raises(ss.SketchError, match="b.csv.*unknown column 'T'"):
        ss.fit(tmp_path, features=["T"])


def test_text_ids_that_are_one_id_are_told():
    def rows(*ids):
        return {"id": list(ids), "v": [1.0] * len(ids)}

    assert len(held(rows("1.0", "2.0", "1.10", "1.1"), rows("2.0"), ids="id")) == 4
    for batches in [rows("1", "1.0")], [rows("1"), rows("1.0")], [rows("1.0"), rows("1")]:
        with pytest.warns(ss.SketchWarning, match="the ids '1' and '1.0' are one id"):
            held(*batches, ids="id")
    with pytest.warns(ss.SketchWarning, match="the ids '1' and '1.00' are one id"):
        ss.sketch(rows("1", "1.00"), ids="id")
