"""The values of a change stream are read as those of a file are."""

import base64
import datetime

import pyarrow as pa
import pytest

import streamsketch as ss

UTC = datetime.UTC
DAY = {"year": 2026, "month": 3, "day": 4, "specialValue": None}
CLOCK = {"hour": 5, "minute": 6, "second": 7, "picoseconds": 5 * 10**11}
SPAN = {"years": 0, "months": 0, "days": 1, "hours": 0, "minutes": 2, "seconds": 3}


def held(events, start=None):
    sketch = ss.RowSketch(ids="id")
    sketch.insert([] if start is None else {"id": -1, "v": start})
    sketch.apply(ss.read_changes(events))
    return sketch.sample()["v"].to_pylist()[start is not None :]


def debezium(*values):
    rows = ({"id": k, "v": value} for k, value in enumerate(values))
    return [{"op": "c", "after": row, "source": {"table": "t"}} for row in rows]


def wal2json(type_, value):
    columns = [{"name": "id", "value": 1}, {"name": "v", "type": type_, "value": value}]
    return [{"action": "I", "schema": "public", "table": "t", "columns": columns}]


def test_amounts_are_the_numbers_that_they_spell():
    texts = "$1.5", "$0.125", "-$1,234.50", "($3)", "$1,234", "1,234.5", "1e3"
    assert held(debezium(*texts), 0.0) == [1.5, 0.125, -1234.5, -3, 1234, 1234.5, 1000]
    assert held(debezium("1,5 €", "1.234,50 €"), 0.0) == [1.5, 1234.5]


@pytest.mark.parametrize("texts", [["$1", "€1"], ["1_000"], ["1,234"], ["n/a"]])
def test_a_doubtful_number_is_refused(texts):
    with pytest.raises(ss.SketchError, match="column 'v'"):
        held(debezium(*texts), 0.0)


@pytest.mark.parametrize(
    ("text", "value"),
    [
        ("$1.5", 1.5),
        ("¥1,234", 1234),
        ("1 234,50 zł", 1234.5),
        ("$1.250", 1250),
        ("KD 1.250", 1.25),
    ],
)
def test_money_of_postgres_in_any_locale(text, value):
    assert held(wal2json("money", text)) == [value]


@pytest.mark.parametrize("text", ["1888-03-01 00:34:08+00:34:08", "1969-06-01 11:15:30-00:44:30"])
def test_a_zone_with_seconds(text):
    assert held(wal2json("timestamptz", text)) == [datetime.datetime.fromisoformat(text)]


@pytest.mark.parametrize(
    ("sent", "value"),
    [
        ({"scale": 2, "value": (1250).to_bytes(2)}, 12.5),
        (DAY, datetime.date(2026, 3, 4)),
        (DAY | CLOCK, datetime.datetime(2026, 3, 4, 5, 6, 7, 500_000)),
        (
            DAY | CLOCK | {"offsetSeconds": 3600},
            datetime.datetime(2026, 3, 4, 4, 6, 7, 500_000, UTC),
        ),
        (CLOCK, datetime.timedelta(hours=5, minutes=6, seconds=7.5)),
        (SPAN, datetime.timedelta(days=1, seconds=123)),
        ({"year": None, "specialValue": "POSITIVE_INFINITY"}, None),
    ],
)
def test_values_that_come_as_objects(sent, value):
    assert held(debezium(sent)) == [value]


def test_decimals_in_base_64_are_told_from_words():
    prices = [base64.b64encode((40_000 + 977 * k).to_bytes(3)).decode() for k in range(20)]
    for start in None, "Bern":
        with pytest.warns(ss.SketchWarning, match="base 64"):
            held(debezium(*prices), start)
    assert held(debezium("Bern", "Genf", "AB12", "none")) == ["Bern", "Genf", "AB12", "none"]


def test_long_integers_draw_the_warning_that_they_do_in_a_frame():
    with pytest.warns(ss.SketchWarning, match="beyond 2"):
        held(debezium(2**53 + 1))


def test_a_feed_keeps_its_types_as_a_table_and_as_a_reader():
    marks = {"_change_type": ["insert"], "_commit_version": [0]}
    for value in (
        datetime.datetime(2024, 1, 2, tzinfo=UTC),
        datetime.timedelta(hours=2),
        "2024-01-02",
    ):
        feed = pa.table({"id": [1], "v": [value], **marks})
        assert held(feed) == held(feed.to_reader()) == [value]
