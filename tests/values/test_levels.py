"""One value is one level, in whatever type and by whatever route it comes."""

import datetime
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest

import streamsketch as ss

OSLO = pd.to_datetime(["2024-01-01 01:00", "2024-06-01 08:30"]).tz_localize("Europe/Oslo")
HOURS = [datetime.timedelta(hours=8), datetime.timedelta(hours=9)]
DAYS = [datetime.date(2024, 1, 31), datetime.date(2024, 2, 1)]
# Two levels, in two forms.
FORMS = {
    "flags": ([True, False], [1, 0]),
    "decimals": ([Decimal("0.50"), Decimal("1.25")], [0.5, 1.25]),
    "decimals as text": ([0.5, 1.25], ["0.50", "1.250"]),
    "long codes": ([36061000100, 36061000200], [36061000100.0, 36061000200.0]),
    "single floats": (pa.array([0.1, 0.2], pa.float32()), np.float32([0.1, 0.2])),
    "zones": (OSLO, OSLO.tz_convert("UTC")),
    "zones as text": (OSLO, ["2024-01-01T00:00:00Z", "2024-06-01 08:30:00+02"]),
    "clocks": ([datetime.time(8), datetime.time(9)], HOURS),
    "Debezium's clocks": ([datetime.time(8), datetime.time(9)], ["08:00:00Z", "09:00:00Z"]),
    "Debezium's intervals": (HOURS, ["P0Y0M0DT8H0M0S", "P0Y0M0DT9H0M0S"]),
    "Debezium's days": (DAYS, ["2024-01-31Z", "2024-02-01Z"]),
    "durations": (HOURS, pd.to_timedelta(HOURS).as_unit("ns")),
    "days": (DAYS, ["31.01.2024", "1.2.2024"]),
}


def table(levels, start=0):
    ids = np.arange(start, start + 20)
    column = levels.take(ids % 2) if hasattr(levels, "take") else [levels[k % 2] for k in ids]
    return {"id": ids, "k": column, "y": 10.0 * (ids % 2) + (ids // 2) % 5 - 2}


def assert_two_levels(fit, *tables):
    assert len(fit.features) == 1
    for each in tables:
        assert fit.predict(each)[:2] == pytest.approx([0, 10])


@pytest.fixture(params=FORMS)
def halves(request):
    first, second = FORMS[request.param]
    return table(first), table(second, 20)


def test_a_fit_of_blocks_in_two_types(halves, tmp_path):
    fit = ss.fit(list(halves), target="y", features=["k"], categorical="k")
    fit.save(tmp_path / "fit.json")
    for each in fit, ss.load_fit(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit)):
        assert_two_levels(each, *halves)


def test_a_saved_linear_sketch_takes_and_deletes_the_other_type(halves):
    first, second = halves
    sketch = ss.from_bytes(ss.sketch(first, ids="id", categorical="k", buckets=256).to_bytes())
    sketch.insert(second)
    assert_two_levels(sketch.solve(target="y"), *halves)
    sketch.delete(second | {"id": first["id"]})
    assert sketch.solve(target="y").rows == 20


def test_a_condition_on_a_linear_sketch_keeps_its_categories(halves):
    sketch = ss.sketch(halves[0], ids="id", categorical="k", buckets=64, exact_rows=100)
    assert_two_levels(sketch.solve(target="y", where=[("y", "<", 100)]), *halves)


def test_a_condition_on_a_linear_sketch_keeps_its_times():
    rows = table(DAYS)
    sketch = ss.sketch(rows, ids="id", numeric="k", buckets=64, exact_rows=100)
    fit = sketch.solve(target="y", where=[("y", "<", 100)])
    assert fit.predict(rows)[:2] == pytest.approx([0, 10], abs=1e-6)


def test_refine_names_the_levels_as_its_sketch_does(halves):
    sketch = ss.sketch(halves[0], ids="id", categorical="k", buckets=256)
    fit = sketch.refine(halves[1], target="y")
    assert fit.features == sketch.solve(target="y").features
    assert_two_levels(fit, *halves)


def test_a_row_sketch_predicts_for_raw_rows_and_takes_a_raw_baseline(halves):
    sketch = ss.RowSketch(ids="id")
    sketch.insert(halves[0])
    for rows in halves:
        baseline = rows["k"][1].as_py() if isinstance(rows["k"], pa.Array) else rows["k"][1]
        fit = sketch.solve(target="y", categorical="k", baselines={"k": baseline})
        assert fit.intercept == pytest.approx(10)
        assert_two_levels(fit, *halves)


def test_a_row_sketch_names_long_codes_in_full():
    rows, sketch = table(FORMS["long codes"][0]), ss.RowSketch(ids="id")
    sketch.insert(rows)
    assert sketch.solve(categorical="k").features == ["k=36061000200"]


def test_held_categories_take_other_types_and_conditions_find_them():
    sketch = ss.RowSketch(ids="id")
    sketch.insert(pd.DataFrame(table([True, False])).astype({"k": "category"}))
    sketch.insert(table([1, 0], 20))
    assert sketch.solve(target="y").features == ["k=true"]
    sketch.drop([("k", "==", 1)])
    assert sketch.sample()["k"].to_pylist() == ["false"] * 20


def test_linear_sketches_that_name_a_level_differently_do_not_merge():
    one, other = (ss.sketch(table(k), categorical="k", exclude="id") for k in FORMS["flags"])
    with pytest.raises(ss.SketchError, match="are one level of column 'k'.*like="):
        one + other


def test_texts_that_spell_one_number_stay_apart():
    rows = table(["1.1", "1.10"])
    assert_two_levels(ss.fit(rows, target="y", features=["k"], categorical="k"), rows)
    sketch = ss.sketch(table(["1.1", "1.2"]), ids="id", categorical="k")
    with pytest.warns(ss.SketchWarning, match="'1.10' beside '1.1'"):
        sketch.insert(table(["1.10", "1.2"], 20))
    assert len(sketch.columns) == 4


@pytest.mark.parametrize("file_first", [False, True])
def test_text_is_the_same_level_in_a_frame_and_in_its_file(tmp_path, file_first):
    rows = pd.DataFrame({"id": range(80), "k": ["1.0", "True", "rc", "beta", "dev"] * 16})
    rows["y"] = rows.id % 5
    rows[40:].to_csv(path := tmp_path / "more.csv", index=False)
    first, second = [rows[:40], path][:: -1 if file_first else 1]
    held, linear = ss.RowSketch(ids="id"), ss.sketch(first, ["k", "y"], ids="id")
    held.insert(first)
    for sketch in held, ss.from_bytes(linear.to_bytes()):
        sketch.insert(second)
        assert sketch.solve(target="y").predict(rows) == pytest.approx(rows.y)
        assert len(sketch.solve(target="y").features) == 4
    assert held.sample()["k"].to_pylist() == rows.k.tolist()


@pytest.mark.parametrize("other, kept", [("beta", "1.0"), ("2", "1")])
def test_a_file_s_categories_are_held_as_written_beside_words(tmp_path, other, kept):
    (path := tmp_path / "first.csv").write_text(f"id,k\n1,1.0\n2,{other}\n")
    sketch = ss.RowSketch(ids="id")
    sketch.insert(ss.readers.Table(path, ss.readers.ReadOptions(categorical=("k",))))
    sketch.insert({"id": 3, "k": kept})
    assert sketch.sample()["k"].to_pylist() == [kept, other, kept]


def test_a_fit_of_numbers_predicts_for_the_file_that_spells_them(tmp_path):
    lines = (f"{k};{('0,50', '1.200')[k % 2]};{10 * (k % 2)}\n" for k in range(20))
    (path := tmp_path / "rates.csv").write_text("id;k;y\n" + "".join(lines))
    sketch = ss.RowSketch(ids="id")
    sketch.insert(path)
    assert_two_levels(sketch.solve(categorical="k"), path)


def test_clusters_that_are_different_texts_are_different_on_both_routes():
    rows = pd.DataFrame({"c": [f"{k // 2}{'.0' * (k % 2)}" for k in range(30)] * 3})
    rows["y"] = np.sin(np.arange(90.0))
    sketch = ss.RowSketch()
    sketch.insert(rows)
    fits = ss.fit(rows, features=[], cluster="c"), sketch.solve(features=[], cluster="c")
    assert [fit.clusters for fit in fits] == [30, 30]


def test_saved_sketches_and_fits_match_by_value_the_typed_ones_among_their_levels(tmp_path):
    (tmp_path / "old.csv").write_text("k,y\n0.50,1\n0.50,1\n")
    (tmp_path / "new.csv").write_text("k\n0.50\n1200.10\n")
    sketch = ss.sketch(tmp_path / "old.csv", categorical="k", buckets=64)
    sketch.insert({"k": [1200.1, 1200.1], "y": [5.0, 5.0]})
    (tmp_path / "more.csv").write_text("k,y\n1200.10,5\n")
    sketch = pickle.loads(pickle.dumps(sketch))
    sketch.insert(tmp_path / "more.csv")
    assert sketch.columns == ("k=0.50", "k=1200.1", "y")
    (fit := sketch.solve(target="y")).save(tmp_path / "fit.json")
    for each in fit, ss.load_fit(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit)):
        assert each.predict(tmp_path / "new.csv") == pytest.approx([1, 5])
