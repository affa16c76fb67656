"""Values at the edges of their types, as Debezium 3.6 and wal2json 2.5 were seen to write them."""

import datetime as dt
from types import SimpleNamespace

import pytest

import streamsketch as ss
from streamsketch.readers import ReadOptions, Table


def debezium(value, field=None, op="c", lsn=1, key=1):
    source = {"table": "t", "sequence": f'["{lsn}","{lsn}"]'}
    event = {"op": op, "after": {"id": key, "v": value}, "source": source}
    fields = [{"field": "id", "type": "int32"}, {"field": "v", **(field or {})}]
    schema = {"fields": [{"field": "after", "fields": fields}]}
    return {"schema": schema, "payload": event} if field else event


def wal2json(action, **columns):
    listed = [{"name": n, "type": type_, "value": value} for n, (type_, value) in columns.items()]
    return {"action": action, "table": "t", "identity" if action == "D" else "columns": listed}


def held(events, sketch=None):
    sketch = sketch or ss.RowSketch(ids="id")
    sketch.apply(ss.read_changes(events))
    return sketch.sample()["v"].to_pylist()


def named(type_, name):
    return {"type": type_, "name": f"io.debezium.time.{name}"}


DAY = dt.date(2026, 1, 1)


@pytest.mark.parametrize(
    ("field", "values", "expected"),
    [
        ({"type": "double"}, ["NaN", 1, "-Infinity"], [None, 1, None]),
        (None, ["NaN", 1, "Infinity"], [None, 1, None]),
        ({"type": "string"}, ["1.50", "NAN", "POSITIVE_INFINITY", "-2"], [1.5, None, None, -2]),
        ({"type": "string"}, ["8001", "3000"], ["8001", "3000"]),
        ({"type": "bytes"}, ["EjQ="], ["\\x1234"]),
        (None, ["2026-01-01Z", "+292278994-08-16Z", "-0043-03-15Z"], [DAY, None, None]),
        (None, ["P0Y0M-1DT0H0M1.5S"], [dt.timedelta(-1, 1.5)]),
        (named("string", "IsoTimestamp"), ["2026-01-01T00:00:00Z"], [dt.datetime(2026, 1, 1)]),
        (named("int64", "NanoTimestamp"), [0, 2**63 - 1], [dt.datetime(1970, 1, 1), None]),
    ],
)
def test_debezium(field, values, expected):
    events = [debezium(value, field, lsn=k, key=k) for k, value in enumerate(values, 1)]
    assert held(events) == expected
    one_by_one = ss.RowSketch(ids="id")
    assert [held([event], one_by_one) for event in events][-1] == expected


@pytest.mark.parametrize(
    ("type_", "values", "expected"),
    [
        ("date", ["2026-01-01", "0044-03-15 BC", "10000-01-01"], [DAY, None, None]),
        ("a_domain", ["1.50", "2.00"], [1.5, 2]),
        ("character varying(8)", ["1.50", "2026-01-01"], ["1.50", "2026-01-01"]),
    ],
)
def test_wal2json(type_, values, expected):
    events = [wal2json("I", id=("integer", k), v=(type_, v)) for k, v in enumerate(values)]
    assert held(events) == expected


def test_the_types_of_a_first_delete_are_heeded():
    sketch = ss.RowSketch(ids="id")
    sketch.insert({"id": ["\\x12", "\\x34"], "v": [1, 2]})
    assert held([wal2json("D", id=("bytea", "12"))], sketch) == [2]


@pytest.mark.parametrize("family", ["rows", "linear"])
def test_with_trim_text_is_read_as_the_snapshot_was(family, tmp_path):
    def built(lines):
        (tmp_path / "t.csv").write_text(f"id,v,y\n{lines}")
        table = Table(tmp_path / "t.csv", ReadOptions(trim=True))
        if family == "linear":
            return ss.sketch(table, ids="id", buckets=256)
        sketch = ss.RowSketch(ids="id")
        sketch.insert(table)
        return sketch

    sketch = built("a  ,w  ,1\nb  ,x  ,2\nc  ,w  ,3\n")
    row = {"id": ("character(3)", "a  "), "v": ("text", "w  "), "y": ("integer", 1)}
    new = row | {"id": ("character(3)", "d  "), "v": ("text", "x  ")}
    sketch.apply(ss.read_changes([wal2json("D", **row), wal2json("I", **new)]))
    assert sketch == built("b,x,2\nc,w,3\nd,x,1\n")


def test_booleans_keep_their_letters_in_an_emptied_table():
    sketch = ss.RowSketch(ids="id")
    sketch.insert({"id": [1], "v": ["t"]})
    assert held([{"action": "T", "table": "t"}], sketch) == []
    assert held([wal2json("I", id=("integer", 1), v=("boolean", False))], sketch) == ["f"]


def test_a_clock_beside_the_count_is_left_out_or_warned_of():
    rows = [(1, 2, 1), (2, 2, 1), (1, 4, -1)]
    events = [{"id": key, "v": key, "time": time, "diff": diff} for key, time, diff in rows]
    assert held(events, ss.RowSketch(ids="id", columns=["v"])) == [2]
    with pytest.warns(ss.SketchWarning, match="mz_timestamp"):
        held(events)


def test_a_later_snapshot_is_warned_of():
    with pytest.warns(ss.SketchWarning, match="rows that have been deleted"):
        held([debezium(1, op="r"), debezium(2, lsn=2, key=2), debezium(1, op="r", lsn=3)])


def test_a_truncation_among_partitions_is_warned_of():
    events = [debezium(1), debezium(None, op="t", lsn=2)]
    messages = [SimpleNamespace(value=e, topic="t", partition=k) for k, e in enumerate(events)]
    with pytest.warns(ss.SketchWarning, match="one partition"):
        ss.RowSketch(ids="id").apply(ss.read_changes(messages))
