"""Errors and warnings. The tests make a warning an error, which must change nothing either."""

import datetime as dt
import pickle

import numpy as np
import pandas as pd
import pytest

import streamsketch as ss
from tests.sketches.rows.common import column, filled, homes

TABLE = homes(200).assign(day=dt.date(2024, 1, 1), gap=[None] * 199 + [1.0])
SETTINGS = {"ids": "id", "weights": "w"}
NEW = homes(5, first_id=1000)


def failing(sketch, call=None):
    yield from (homes(150, seed=1), homes(150, first_id=500))
    (call or (lambda: ss.Quantile(2)))()


CALLS = [
    ("lack|unknown|no column", lambda s: s.insert({"x": 1, "w": 1})),
    ("id is missing", lambda s: s.insert({"id": None, "x": 1, "w": 1})),
    ("id is missing", lambda s: s.insert(NEW.assign(id=[1, 2, 3, np.nan, 5]))),
    ("id is missing", lambda s: s.delete({"id": [1, None]})),
    ("64 bits", lambda s: s.delete([1, 2**64])),
    ("key must be", lambda s: s.delete([1, 2.5])),
    ("'w'", lambda s: s.insert({"id": 1, "x": 1})),
    ("negative", lambda s: s.insert({"id": 1, "w": -1})),
    ("infinite", lambda s: s.insert({"id": 1, "w": np.inf})),
    ("'x' holds text, but it held numbers", lambda s: s.insert({"id": 1, "w": 1, "x": "a"})),
    ("'city' holds numbers, but it held text", lambda s: s.insert(NEW.assign(city=1))),
    ("'day' holds numbers", lambda s: s.insert(NEW.assign(day=1.5))),
    ("'day' holds durations", lambda s: s.insert(NEW.assign(day=dt.timedelta(1)))),
    ("'x' holds times", lambda s: s.insert(NEW.assign(x=dt.date(2024, 1, 1)))),
    ("'day'", lambda s: s.insert(NEW.assign(day="soon"))),
    ("'more'.*nested", lambda s: s.insert({"id": 1, "w": 1, "more": {"a": 1}})),
    ("Unicode|UTF", lambda s: s.insert({"id": 1, "w": 1, "city": "\ud800"})),
    ("not valid Unicode", lambda s: s.insert({"id": 1, "w": 1, "\ud800": 1})),
    ("2 columns named", lambda s: s.insert(pd.concat([NEW, NEW.x], axis=1))),
    ("over 256 bytes", lambda s: s.insert({"id": 1, "w": 1, "city": "a" * 257, "new": 1})),
    ("beyond 2", lambda s: s.insert({"id": 1, "w": 1, "x": 2**60})),
    ("tau|quantile", lambda s: s.insert(failing(s))),
    ("reading it", lambda s: s.insert(failing(s, lambda: s.delete(1)))),
    ("reading it", lambda s: s.extend((k, "x", s.solve().cost) for k in range(3))),
    ("no/such", lambda s: s.insert("no/such.csv")),
    ("no/such", lambda s: s.delete("no/such.csv")),
    ("source", lambda s: s.insert(None)),
    ("text, and takes no corrections", lambda s: s.update(1, "city", 1)),
    ("times, and takes no corrections", lambda s: s.update(1, "day", 1)),
    ("the ids, and", lambda s: s.update(1, "id", 1)),
    ("the weights, and", lambda s: s.update(1, "w", 1)),
    ("nope", lambda s: s.extend([(1, "x", 1), (1, "nope", 1)])),
    ("negative", lambda s: s.update(1, -1, 1)),
    ("deltas", lambda s: s.update(1, "x", np.nan)),
    ("one length", lambda s: s.update_many([1, 2], ["x"], [1])),
    ("missing values", lambda s: s.update_many(range(200), ["gap"] * 200, [1] * 200)),
    ("cannot be subtracted", lambda s: s - s),
    ("cannot be subtracted", lambda s: s.__isub__(s)),
    ("share ids", lambda s: s.merge(s)),
    ("share ids", lambda s: s.merge(filled(TABLE.assign(new=1), size=s.size, **SETTINGS))),
    ("seed differs", lambda s: s.merge(ss.RowSketch(s.size, seed=1, **SETTINGS))),
    ("size differs", lambda s: s.merge(ss.RowSketch(9, **SETTINGS))),
    ("ids differs.*weights differs", lambda s: s.merge(ss.RowSketch(s.size))),
    ("'x' holds numbers in one", lambda s: s + filled(NEW.assign(x="a"), size=s.size, **SETTINGS)),
    ("not RegressionSketch", lambda s: s.merge(ss.RegressionSketch(1, buckets=16))),
    ("RowSketch", lambda s: ss.RegressionSketch(1, buckets=16) + s),
    ("like settles", lambda s: ss.sketch(NEW, like=s, ids="id")),
]
STARTS = [filled(TABLE, size=size, **SETTINGS) for size in (100, 1000)]


@pytest.mark.parametrize(("cause", "call"), CALLS, ids=[cause for cause, _ in CALLS])
def test_a_failed_call_names_its_cause_and_changes_nothing(cause, call):
    for start in STARTS:
        sketch = start.copy()
        with pytest.raises((ss.SketchError, ss.SketchWarning), match=cause):
            call(sketch)
        assert sketch.to_bytes() == start.to_bytes()


@pytest.mark.parametrize(
    "settings",
    [
        *({"size": size} for size in (0, 1.5, "9", 2**40)),
        *({"ids": ids} for ids in (1, [1, 2], ["a", "a"])),
        *({"columns": columns} for columns in ([], ["a", "a"], [1])),
        {"weights": [1.0]},
        {"ids": "a", "weights": "a"},
        {"seed": -1},
    ],
    ids=str,
)
def test_bad_settings(settings):
    with pytest.raises(ss.SketchError):
        ss.RowSketch(**settings)


def test_without_ids_rows_leave_only_by_drop():
    sketch = filled(TABLE)
    for call in (lambda: sketch.delete([1]), lambda: sketch.update(1, "x", 1)):
        with pytest.raises(ss.SketchError, match="no ids"):
            call()
    sketch.drop([("id", ">=", 2)])
    assert sorted(column(sketch + sketch, "id")) == [0, 0, 1, 1]
    sketch.drop([("id", ">=", 0)])
    for empty in (sketch, ss.RowSketch()):
        with pytest.raises(ss.SketchError, match="empty"):
            empty.solve()


@pytest.mark.parametrize("size", [100, 1000])
def test_changes_for_another_shard_draw_a_warning(size):
    sketch, strangers = filled(TABLE, size=size, ids="id"), [*range(199, 300)]
    before = sketch.to_bytes()
    with pytest.raises(ss.SketchWarning, match="wrong shard"):
        sketch.delete(strangers)
    with pytest.raises(ss.SketchWarning, match="wrong shard"):
        sketch.extend((key, "x", 1) for key in strangers)
    assert sketch.to_bytes() == before
    for _ in range(2):  # rows that were let go, or are deleted again, are no strangers
        sketch.delete(range(50))
    sketch.update_many(range(200), ["x"] * 200, np.ones(200))


def test_a_sample_under_a_tenth_full_draws_a_warning():
    sketch = filled(homes(2000), size=200, ids="id")
    before = sketch.to_bytes()
    for call in (lambda: sketch.delete(range(1900)), lambda: sketch.drop([("id", "<", 1900)])):
        with pytest.raises(ss.SketchWarning, match="under a tenth"):
            call()
        assert sketch.to_bytes() == before
    for call in (call, lambda: sketch.solve(features="x")):  # noqa: B020
        with pytest.warns(ss.SketchWarning, match="under a tenth"):
            call()
    assert not sketch.complete


def test_position_is_saved_but_not_compared(tmp_path):
    sketch = filled(TABLE, ids="id")
    sketch.save(tmp_path / "s", position={"offset": 7})
    for found in (ss.load(tmp_path / "s"), sketch.copy(), pickle.loads(pickle.dumps(sketch))):
        assert found.position == found.info()["position"] == {"offset": 7}
        assert found == filled(TABLE, ids="id") != filled(TABLE[1:], ids="id")
    assert (sketch + filled(NEW, ids="id")).position is None
    assert sketch.merge(filled(NEW, ids="id")).position == {"offset": 7}


def test_a_waiting_row_is_a_copy_and_comes_before_later_changes():
    sketch, row = filled(NEW, ids="id"), {"id": 1, "x": 1.0}
    sketch.insert(row)
    row["x"] = 5.0
    sketch.update(1, "x", 1)
    assert column(sketch, "x")[0] == 2


def test_a_log_of_corrections_in_a_file(tmp_path):
    sketch = filled({"id": ["a", "7"], "x": [1, 2]}, ids="id")
    (tmp_path / "log.csv").write_text("row,column,delta\na,x,1\n7,1,2\n7,x,0.5\n")
    sketch.extend(tmp_path / "log.csv")
    assert sorted(column(sketch, "x")) == [2, 4.5]
