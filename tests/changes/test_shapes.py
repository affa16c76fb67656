"""Shapes that are refused by name, keys that change hands, and values that are not sent."""

import json
from types import SimpleNamespace

import pytest

import streamsketch as ss
from streamsketch.changes import journal
from streamsketch.changes.transports import iterables
from tests.changes import connectors
from tests.changes.test_following import apply, has, linear_sketch, rows_sketch, wal2json_2

ROW, SOURCE = {"id": 1, "x": 1.0, "y": 2.0}, {"table": "t"}
EVENT = {"op": "c", "before": None, "after": ROW, "source": SOURCE}
UNSENT = "__debezium_unavailable_value"


@pytest.mark.parametrize("is_first", [True, False])
@pytest.mark.parametrize(
    ("message", "said"),
    [
        (ROW | {"__op": "c", "diff": 1}, "flattened"),
        (ROW | {"action": "B"}, "ExtractNewRecordState"),
        *(
            ({"schema": {}, "payload": ROW | {name: value}}, "ExtractNewRecordState")
            for name, value in [("status", "END"), ("ddl", "x"), ("op", "m"), ("ts_ms", 1)]
        ),
        (EVENT | {"after": {"shop.t.Value": ROW}}, "Avro's unions"),
        (EVENT | {"source": SOURCE | {"sequence": {"string": '["1","2"]'}}}, "Avro's unions"),
        ({"op": "c", "after": ROW}, "lacks 'source'"),
        (EVENT | {"after": json.dumps(ROW), "source": {"collection": "t"}}, "MongoDB"),
        ({"op": "d", "source": {"connector": "mongodb", "collection": "t"}}, "MongoDB"),
        ({"specversion": "1.0", "data": EVENT}, "CloudEvents"),
        ({"database": "d", "table": "t", "type": "insert", "data": ROW}, "Maxwell"),
        (ROW | {"mz_timestamp": 1, "mz_state": "upsert"}, "upsert"),
        ({"schema": {"type": "string"}, "payload": json.dumps(EVENT)}, "JSON as text"),
        ('{"op":' + "[" * 5000 + "]" * 5000 + "}", "nested too deeply"),
    ],
)
def test_a_shape_that_cannot_be_read_is_named(message, said, is_first):
    with pytest.raises(ss.SketchError, match=f"message {2 - is_first} .*{said}"):
        apply(rows_sketch(), [EVENT, message][is_first:])


def test_the_end_of_a_partition_is_no_fault_but_other_errors_are():
    def notice(code):
        return SimpleNamespace(value=b"", error=lambda: SimpleNamespace(code=lambda: code))

    assert has(apply(rows_sketch(), [EVENT, notice(-191)]), {1: ROW})
    with pytest.raises(ss.SketchError, match="message 2.*consumer reports"):
        apply(rows_sketch(), [EVENT, notice(3)])


def test_the_partitions_of_a_table_are_followed_by_a_pattern():
    stream = [
        each | {"table": f"t_{k}"} if "table" in each else each
        for k in (1, 2)
        for each in wal2json_2(k, [(None, ROW | {"id": k})])
    ]
    with pytest.raises(ss.SketchError, match=r"partitions of one table.*\*"):
        apply(rows_sketch(), stream)
    sketch = apply(apply(linear_sketch(), stream, table="t_*"), stream, table="t_*")
    assert has(sketch, {1: ROW, 2: ROW})
    with pytest.raises(ss.SketchError, match="truncates one of several"):
        apply(sketch, [{"action": "T", "table": "t_1"}], table="t_*")


@pytest.mark.parametrize("format", ["wal2json", "debezium"])
@pytest.mark.parametrize("kind", ["plain", "focused"])
@pytest.mark.parametrize("is_long", [False, True])
@pytest.mark.parametrize(
    ("x_of", "shifts"),
    [(float, [1]), (lambda k: 5.0, [1]), (float, [3, -1, -2]), (float, ["reverse"])],
)
def test_keys_may_clash_within_a_transaction(format, kind, is_long, x_of, shifts, monkeypatch):
    if is_long:
        monkeypatch.setattr(journal, "MOST_OPEN", 3)
        monkeypatch.setattr(iterables, "AT_ONCE", 2)
    rows = [{"id": k, "x": x_of(k), "y": x_of(k * k % 7)} for k in range(1, 10)]
    focus = ss.fit({"x": [1, 2, 3], "y": [1, 2, 4]}, target="y") if kind == "focused" else None
    sketch, changes = ss.RowSketch(ids="id", focus=focus), []
    expected = sketch.copy()
    sketch.insert(rows)
    for shift in shifts:
        moved = [r | {"id": 11 - r["id"] if shift == "reverse" else r["id"] + shift} for r in rows]
        changes, rows = [*changes, *zip(rows, moved, strict=True)], moved
    changes.append((rows.pop(), None))
    if format == "wal2json":
        apply(sketch, list(wal2json_2(0, changes)))
    else:
        apply(sketch, connectors.events(connectors.postgres, [(changes, None)]))
    expected.insert(rows)
    assert sketch.sample().to_pylist() == expected.sample().to_pylist()


def test_a_row_that_moves_twice_is_one_row_although_its_old_values_are_blank():
    blank, moved = {"x": 0.0, "y": None}, [ROW | {"id": k} for k in (1, 2, 3)]
    changes = [(None, moved[0]), ({"id": 1} | blank, moved[1]), ({"id": 2} | blank, moved[2])]
    sent = connectors.events(connectors.postgres, [(changes, None)])
    assert has(apply(rows_sketch(), sent), {3: moved[2]})


def test_an_unsent_value_is_never_taken_from_another_row():
    sketch = rows_sketch()
    sketch.insert({"id": [1, 2], "note": ["one", "two"]})
    halves = [({"id": 1}, None), (None, {"id": 12, "note": UNSENT})]
    with pytest.warns(ss.SketchWarning, match="lost a large value"):
        apply(sketch, connectors.events(connectors.postgres, [(halves, None)]))
    assert sketch.sample().to_pydict()["note"] == ["two", None]


def test_an_old_row_may_lack_its_large_value_too():
    old, new = ({"id": 1, "x": x, "note": UNSENT} for x in (7.0, 9.0))
    sent, sketch = connectors.events(connectors.oracle, [([(old, new)], None)]), rows_sketch()
    sketch.insert([old | {"note": "long"}])
    assert has(apply(sketch, sent), {1: new | {"note": "long"}})
    linear = ss.sketch([old | {"note": "long"}], ids="id", buckets=64)
    with pytest.raises(ss.SketchError, match="'note' has no old value"):
        apply(linear, sent)
