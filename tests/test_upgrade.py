"""What 0.1.0 read in another way than 0.2.0 does: its programs and its sketches keep working."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamsketch as ss

GOLDEN = Path(__file__).parent / "golden"
# Release 0.1.0 built the golden file from its Parquet file, with
# `build --id month --features x,quarter --categorical quarter --target y --memory 200kB`.
MONTHS = pd.DataFrame({"month": pd.period_range("2020-01", periods=12, freq="M"), "x": range(12)})
MONTHS = MONTHS.assign(quarter=MONTHS.month.dt.asfreq("Q"), y=MONTHS.x * 7 % 5)


@pytest.mark.parametrize("in_file", [True, False])
def test_a_sketch_of_periods_deletes_its_rows_also_after_it_is_saved_again(tmp_path, in_file):
    path = shutil.copy(GOLDEN / "v1-periods.sketch", tmp_path)
    for rows in MONTHS[:5], MONTHS[5:]:
        rows.to_parquet(tmp_path / "gone.parquet")
        sketch = ss.load(path)
        sketch.delete(tmp_path / "gone.parquet" if in_file else rows)
        sketch.save(path)
    assert not len(ss.load(path).coreset().rows)


def test_a_list_of_series_goes_by_position_unless_its_labels_say_otherwise():
    rows = np.array([[1.0, 2, 3], [4, 5, 7]])
    expected = ss.RegressionSketch(["a", "b", "y"], buckets=64)
    expected.insert(rows)
    for labels, order in (["a", "b", "price"], [0, 1, 2]), (["y", "a", "b"], [2, 0, 1]):
        sketch = ss.RegressionSketch(["a", "b", "y"], buckets=64)
        sketch.insert([pd.Series(row[order], labels) for row in rows])
        assert sketch == expected
