"""Versions that come in parts or out of order, and ids with several spellings, against a dict."""

import uuid

import numpy as np
import pandas as pd
import pytest

import streamsketch as ss
from streamsketch.sketches.saving import empty_like, table_of


def history(write, seed=0, count=5, rows=12):
    """The changes of each version, in no order, and the table after them all."""
    rng, table, found = np.random.default_rng(seed), {}, []
    for version in range(count):
        changes = []
        for key in rng.choice(2 * rows, rows, replace=False).tolist():
            old, new = (
                table.pop(key, None),
                {"id": key, "x": rng.integers(1, 99) / 4, "y": 1.0 + key},
            )
            changes += [write(old, version, False)] if old else []
            if not old or rng.random() < 0.8:
                table[key] = new
                changes.append(write(new, version, True))
        found.append([changes[k] for k in rng.permutation(len(changes))])
    return found, table


def delta(row, version, arrives):
    return row | {"_change_type": "insert" if arrives else "delete", "_commit_version": version}


def diff(row, version, arrives):
    return row | {"mz_diff": 1 if arrives else -1, "mz_timestamp": version}


def rows_sketch():
    return ss.RowSketch(ids="id")


def linear_sketch():
    return ss.RegressionSketch(["x", "y"], buckets=64)


def keyed_linear_sketch():
    first = pd.DataFrame({"id": [-1], "x": 1.0, "y": 1.0})
    return empty_like(ss.sketch(first, ids="id", buckets=64))


def has(sketch, table):
    if isinstance(sketch, ss.RowSketch):
        held = {row["id"]: row for row in sketch.sample().to_pylist()}
        return held == {key: row | {"_weight": 1} for key, row in table.items()}
    expected = empty_like(sketch)
    ids = list(table) if table_of(sketch).schema.ids else None
    expected.insert([[row["x"], row["y"]] for row in table.values()], ids=ids)
    return sketch == expected


def applied(sketch, *parts):
    for part in parts:
        sketch.apply(ss.read_changes(part))
        sketch = ss.from_bytes(sketch.to_bytes())
    return sketch


def flat(lists):
    return [item for each in lists for item in each]


sketches = pytest.mark.parametrize("make", [rows_sketch, linear_sketch])
formats = pytest.mark.parametrize("write", [delta, diff])


@sketches
@formats
@pytest.mark.parametrize(("step", "form"), [(1, list), (5, list), (7, pd.DataFrame)])
def test_calls_may_end_anywhere(make, write, step, form):
    found, table = history(write)
    rows = flat(found)
    parts = (form(rows[top : top + step]) for top in range(0, len(rows), step))
    assert has(applied(make(), *parts), table)


@pytest.mark.parametrize("make", [rows_sketch, keyed_linear_sketch])
@formats
def test_with_ids_calls_may_also_overlap(make, write):
    found, table = history(write, 1)
    parts = [part for rows in found for part in (rows[:6], rows[2:4], rows[4:9], rows[::-1])]
    assert has(applied(make(), *parts), table)


@formats
def test_an_update_of_a_column_that_is_not_kept_leaves_the_row(write):
    old, new = ({"id": 1, "x": 2.0, "note": note} for note in "ab")
    parts = [write(old, 0, True)], [write(new, 1, True)], [write(old, 1, False)]
    assert has(applied(ss.RowSketch(ids="id", columns=["x"]), *parts), {1: {"id": 1, "x": 2.0}})


@formats
def test_equal_rows_without_ids(write):
    same, other = ({"x": x, "y": 2.0} for x in (1.0, 3.0))
    rows = [write(row, 4, True) for row in (other, same, same, same)]
    assert has(applied(linear_sketch(), rows[:2], rows), dict(enumerate([other, *[same] * 3])))
    with pytest.warns(ss.SketchWarning, match="1 change equal to some.*whole in one call"):
        applied(linear_sketch(), rows[:2], rows[2:3])


@sketches
@formats
def test_a_version_too_large_for_its_hashes(make, write, monkeypatch):
    monkeypatch.setattr("streamsketch.changes.versions.MOST_HASHES", 8)
    (rows,), table = history(write, count=1, rows=30)
    assert has(applied(make(), rows, rows[::-1]), table)
    sketch = applied(make(), rows[:12])
    before = sketch.to_bytes()
    for rest in rows[12:], rows[12:15], rows[::-1]:
        with pytest.raises(ss.SketchError, match="0 comes in parts: 12 of its rows"):
            sketch.apply(ss.read_changes(rest))
        assert sketch.to_bytes() == before
    assert has(applied(sketch, rows), table)


@sketches
def test_late_diffs_draw_a_warning(make):
    found, _ = history(diff, count=4)
    late = diff({"id": 99, "x": 1.0, "y": 1.0}, 1, True)
    rows, last = flat(found), found[-1]
    for parts in (
        [[*flat(found[:3]), late, *last]],
        [[*rows[:-2], late, *rows[-2:]]],
        [rows, [late]],
        [rows, pd.DataFrame([*rows, late])],  # a file that has grown, and is read again
    ):
        with pytest.warns(ss.SketchWarning, match="mz_timestamp before one.*out of order"):
            applied(make(), *parts)


@sketches
@formats
def test_a_repeat_in_another_form(make, write):
    found, table = history(write)
    rows = flat(found)
    assert has(applied(make(), rows, pd.DataFrame(rows)), table)
    with pytest.raises(ss.SketchError, match="comes in parts.*in another form"):
        applied(make(), rows[:-4], pd.DataFrame(rows[-4:]))


def test_a_row_that_comes_and_goes_in_two_parts_draws_a_warning():
    one, two = ({"id": key, "x": 2.0} for key in (1, 2))
    parts = [diff(one, 0, True), diff(two, 0, True)], [diff(one, 0, False)]
    with pytest.warns(ss.SketchWarning, match="took 1 change to remove rows that had come"):
        assert has(applied(rows_sketch(), *parts), {2: two})


@sketches
@formats
def test_a_sum_of_shards_knows_the_rows_of_both(make, write):
    found, table = history(write)
    rows = flat(found)
    even, odd = (applied(make(), [row for row in rows if row["id"] % 2 == k]) for k in (0, 1))
    assert has(applied(even + odd, rows), table)


def insertion(key):
    return {"op": "c", "after": {"id": key, "y": 5.0}, "source": {"table": "t"}}


@pytest.mark.parametrize(
    ("written", "sent", "other"),
    [
        ("t", True, False),
        ("1.50", 1.5, 1.25),
        ("2024/01/01 09:00:00+01", "2024-01-01T08:00:00Z", "2024-01-01T09:00:00Z"),
    ],
)
def test_an_id_in_two_spellings_draws_a_warning(written, sent, other, tmp_path):
    (tmp_path / "a.csv").write_text(f"id,y\n{written},1\n")
    sketch = rows_sketch()
    sketch.insert(tmp_path / "a.csv")
    sketch = applied(sketch, [insertion(other)], [insertion(other)])
    assert sketch.sample().num_rows == 2
    with pytest.warns(ss.SketchWarning, match="'id' has the id .* in the stream and .*held twice"):
        applied(sketch, [insertion(sent)])
    linear = ss.sketch(tmp_path / "a.csv", ids="id", buckets=64)
    with pytest.warns(ss.SketchWarning, match="'id' has ids that are times, booleans or fractions"):
        applied(linear, [{"id": sent, "y": 1.0, "diff": -1}])


def test_a_time_is_one_id_in_a_snapshot_and_in_a_stream(tmp_path):
    (tmp_path / "a.csv").write_text("id,y\n2024-01-01 09:00:00+01,1\n")
    sketch = rows_sketch()
    sketch.insert(tmp_path / "a.csv")
    sketch = applied(sketch, [insertion("2024-01-01T08:00:00.000000Z")])
    assert sketch.sample().to_pylist() == [{"id": "2024-01-01 08:00:00", "y": 5, "_weight": 1}]


@pytest.mark.parametrize(
    ("old", "new"),
    [
        (2_500_000.0, 2_500_001.0),
        (25_000_000.0, 25_000_001.0),
        (1_700_000_100.0, 1_700_000_128.0),
        (1.7e15, 1.7e15 + 5),
        (np.nan, 1.0),
        (pd.Timestamp("2026-01-01 10:00"), pd.Timestamp("2026-01-01 10:00:00.000005")),
    ],
)
@pytest.mark.parametrize("rows", [1, 5000])
def test_a_late_retraction_leaves_the_row_that_is_nearly_the_same(old, new, rows):
    before = pd.DataFrame({"id": range(rows), "x": old, "y": 1.0})
    after = before.assign(x=new)
    parts = [after.assign(diff=1), before.assign(diff=-1)]
    sketch, expected = rows_sketch(), rows_sketch()
    sketch.insert(before)
    expected.insert(after)
    for part in parts if rows == 1 else [pd.concat(parts)]:
        sketch.apply(ss.read_changes(part))
    assert sketch.sample() == expected.sample()


@pytest.mark.parametrize(
    ("held", "sent"),
    [
        (np.float32(0.1), {"x": 0.1}),
        (0.1, {"x": float(np.float32(0.1))}),
        (1 / 3, {"x": 0.333333333333333}),
        (2.0, {}),
        (2.0, {"x": None, "y": None}),
    ],
)
def test_a_retraction_may_have_fewer_digits_or_columns(held, sent):
    sketch = rows_sketch()
    sketch.insert({"id": [1], "x": np.array([held]), "y": [1.0]})
    assert has(applied(sketch, [{"id": 1, "y": 1.0, "diff": -1} | sent]), {})


def test_a_feed_without_versions_must_have_its_preimages_first():
    old, new = {"id": 1, "x": 1.0, "y": 1.0}, {"id": 1, "x": 2.0, "y": 1.0}
    feed = [old | {"_change_type": "update_preimage"}, new | {"_change_type": "update_postimage"}]
    sketch, linear = rows_sketch(), keyed_linear_sketch()
    for each in sketch, linear:
        each.insert(pd.DataFrame([old]))
    for form in list, pd.DataFrame:
        with pytest.raises(ss.SketchError, match="after its postimage.*no _commit_version"):
            sketch.apply(ss.read_changes(form(feed[::-1])))
        assert has(sketch, {1: old})
    assert has(applied(sketch.copy(), feed), {1: new})
    assert has(applied(sketch, feed[1:]), {1: new})
    assert has(applied(linear, feed[::-1]), {1: new})


@pytest.mark.parametrize(
    ("made", "deleted"),
    [
        (17, "17"),
        ("2024-01-31T08:30:00Z", "2024-01-31 09:30:00+01"),
        (uuid.UUID(int=5), str(uuid.UUID(int=5))),
    ],
)
def test_two_spellings_of_an_id_in_one_call_are_one_row(made, deleted):
    deletion = {"op": "d", "before": {"id": deleted}, "source": {"table": "t"}}
    assert has(applied(rows_sketch(), [insertion(made), deletion]), {})
