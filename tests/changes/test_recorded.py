"""The streams that real tools wrote end in the tables that their databases ended in."""

import base64
import csv
import datetime as dt
import functools
import gzip
import io
import json
import random
import re
import warnings
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamsketch as ss

pytestmark = [
    pytest.mark.filterwarnings(
        "ignore:.*(only the start is kept|in the unit|skipped|Lima' is empty)"
    ),
]

SAMPLES = Path(__file__).parent / "samples"
STREAMS = sorted(path.name.removesuffix(".jsonl.gz") for path in SAMPLES.glob("*.jsonl.gz"))


@functools.cache
def text_of(name):
    return gzip.decompress((SAMPLES / f"{name}.gz").read_bytes()).decode()


def lines_of(name, part=3):
    """A stream up to the end of a part of the workload, and of that transaction."""
    lines = text_of(f"{name}.jsonl").splitlines()
    last = next(k for k, line in enumerate(lines) if f"end of part {part}" in line)
    return lines[: next(k for k in ends_of(name, lines) if k > last)]


def ends_of(name, lines):
    """The places where a stream can be cut, so that a later process goes on from there."""
    if "v1" in name:
        is_spread = "pretty" in name or "chunks" in name
        return [k for k, line in enumerate(lines, 1) if not is_spread or line in ("}", "]}")]
    commits = [k for k, line in enumerate(lines, 1) if line.startswith('{"action":"C"')]
    return commits or list(range(1, len(lines) + 1))


def last_part(name):
    return 2 if "v1" in name else 3  # format 1 does not report a TRUNCATE


def has_offsets(name):
    return not re.search(r"wal2json.*_(bare|no_lsn|no_transactions)", name)


# The tables, read without the library.


def duration(text):
    days, sign, hours, minutes, seconds = re.fullmatch(
        r"(?:(-?\d+) days? )?(-?)(\d+):(\d+):([\d.]+)", text
    ).groups("0")
    clock = dt.timedelta(hours=int(hours), minutes=int(minutes), seconds=float(seconds))
    return dt.timedelta(int(days)) + (-clock if sign else clock)


PARSERS = {
    "id": int,
    **dict.fromkeys(["km", "fare", "seats", "rating", "surge"], float),
    "toll": lambda text: None if text == "NaN" else float(text),
    "tip": lambda text: float(re.sub("[$,]", "", text)),
    "day": dt.date.fromisoformat,
    **dict.fromkeys(["clock", "clock3"], duration),
    **dict.fromkeys(["stamp0", "stamp3", "stamp6", "stamp_zoned"], dt.datetime.fromisoformat),
}


def table_after(part):
    """Its rows, with the values that a sketch has from a snapshot in CSV."""
    name = {2: "postgres_before_truncate.csv", 3: "postgres_final.csv"}[part]
    return [
        {column: PARSERS.get(column, str)(text) if text else None for column, text in row.items()}
        for row in csv.DictReader(io.StringIO(text_of(name)))
    ]


def conversions(name):
    """How a stream that brings its own snapshot has values other than those from CSV."""
    if name.startswith("wal2json"):
        return {}
    found = {
        "shared": lambda text: float(text == "t"),
        "clock_zoned": lambda text: f"{int(text[:2]) - 2:02}{text[2:-3]}Z",
        "wait": duration,
        "stops": lambda text: json.dumps(json.loads(f"[{text[1:-1]}]")),
    }
    micros = dt.timedelta(microseconds=1)
    if "connect" in name:  # which has milliseconds
        found["clock"] = lambda time: time - time.microseconds % 1000 * micros
        found["stamp6"] = lambda time: time - time.microsecond % 1000 * micros
    if "bare" in name:
        found["photo"] = lambda text: base64.b64encode(bytes.fromhex(text[2:])).decode()
        found["clock_zoned"] = lambda text: duration(text[:-3]) - dt.timedelta(hours=2)
    stamps = {"stamp0": 1000, "stamp3": 1000, "stamp6": 1}
    if "bare_strings" in name:
        found |= dict.fromkeys(stamps, lambda time: time.replace(tzinfo=dt.UTC))
    elif "bare" in name:  # times are plain numbers
        epoch = dt.datetime(1970, 1, 1)
        found |= {k: lambda time, n=n: (time - epoch) / (n * micros) for k, n in stamps.items()}
        found["day"] = lambda day: (day - epoch.date()).days
        found["clock"] = lambda time: time / micros
        found["clock3"] = lambda time: time / (1000 * micros)
        found["wait"] = lambda text: duration(text) / micros
    return found


def comparable(rows, converters=()):
    """Of long text a sketch keeps the start and a hash. Bytes are marked only if they are typed."""
    usual = {"note": lambda text: text[:200], "photo": lambda text: text.removeprefix("\\x")}
    converters = usual | dict(converters)
    return [
        {
            name: converters[name](value) if name in converters and value is not None else value
            for name, value in row.items()
            if name != "_weight"
        }
        for row in rows
    ]


def assert_has_the_fit(sketch, rows):
    model = {"target": "fare", "features": ["km", "city"]}
    used = [{name: row[name] for name in ("km", "city", "fare")} for row in rows]
    fit, best = (
        sketch.solve(ss.Huber(1.0), **model),
        ss.fit(used, ss.Huber(1.0), dropna=True, **model),
    )
    assert fit.exact
    found = {name: coef for name, coef in zip(fit.features, fit.coef, strict=True) if coef}
    assert found == pytest.approx(dict(zip(best.features, best.coef, strict=True)))
    assert fit.intercept == pytest.approx(best.intercept)


# The sketches before a stream.


@functools.cache
def _first_sketch(family, has_snapshot):
    path = SAMPLES / "postgres_snapshot.csv.gz"
    if family == "rows":
        sketch = ss.RowSketch(ids="id")
        if has_snapshot:
            sketch.insert(path)
        return sketch
    sketch = ss.sketch(path, ["km", "city", "fare"], ids="id", buckets=256, max_rows=1000)
    if not has_snapshot:
        sketch.delete(path)
    return sketch


def first_sketch(family, name):
    """Debezium's streams start with a snapshot of their own."""
    return _first_sketch(family, name.startswith("wal2json")).copy()


def applied(sketch, lines):
    sketch.apply(ss.read_changes(lines, table="rides"))
    return sketch


@functools.cache
def final_sketch(family, name):
    return applied(first_sketch(family, name), lines_of(name, last_part(name)))


def reloaded(sketch, folder):
    sketch.save(folder / "saved.sketch")
    return ss.load(folder / "saved.sketch")


READABLE = [name for name in STREAMS if name != "debezium_default_bare"]
CASES = [("rows", name) for name in READABLE]
CASES += [("linear", name) for name in STREAMS if "_full" in name]
PARTS = [(name, part) for name in READABLE for part in range(2, last_part(name) + 1)]


@pytest.mark.parametrize(("name", "part"), PARTS)
def test_a_row_sketch_holds_the_table(name, part):
    sketch, table = applied(first_sketch("rows", name), lines_of(name, part)), table_after(part)
    assert comparable(sketch.sample().to_pylist()) == comparable(table, conversions(name))
    assert_has_the_fit(sketch, table)


@pytest.mark.parametrize(("name", "part"), [case for case in PARTS if "_full" in case[0]])
def test_a_regression_sketch_has_the_fit_of_the_table(name, part):
    sketch = applied(first_sketch("linear", name), lines_of(name, part))
    assert_has_the_fit(sketch, table_after(part))


@pytest.mark.parametrize("name", [name for name in READABLE if "_default" in name])
def test_a_regression_sketch_asks_for_old_values(name):
    with pytest.raises(ss.SketchError, match="REPLICA IDENTITY FULL.*RowSketch"):
        applied(first_sketch("linear", name), lines_of(name))


def test_decimals_whose_scale_is_not_told_are_not_taken_for_numbers():
    lines = lines_of("debezium_default_bare")
    with pytest.warns(ss.SketchWarning, match="decimal.handling.mode"):
        applied(ss.RowSketch(ids="id"), lines)
    with pytest.raises(ss.SketchError, match="decimal.handling.mode"):
        applied(_first_sketch("rows", True).copy(), lines)


def test_numbers_as_strings_are_the_same_numbers():
    """wal2json 2.6 can write them so, with numeric-data-types-as-string."""
    name, number = "wal2json_full_v2", r'"value":(-?\d[\d.e+-]*)'
    lines = [re.sub(number, r'"value":"\1"', line) for line in lines_of(name)]
    assert applied(first_sketch("linear", name), lines) == final_sketch("linear", name)
    held = applied(first_sketch("rows", name), lines).sample()
    assert held == final_sketch("rows", name).sample()


def test_bytes_are_spelled_as_in_a_snapshot():
    for name in "debezium_full", "wal2json_default_v1", "wal2json_default_v2":
        photos = final_sketch("rows", name).sample()["photo"].drop_null().to_pylist()
        assert {photo[:6] for photo in photos} == {"\\x00ff"}


def test_a_file_is_read_as_its_lines_are():
    for name in "debezium_full", "wal2json_full_v2":
        sketch = applied(first_sketch("rows", name), SAMPLES / f"{name}.jsonl.gz")
        assert sketch == final_sketch("rows", name)


@pytest.mark.parametrize(("family", "name"), [case for case in CASES if has_offsets(case[1])])
def test_repeats_change_nothing(family, name):
    final, lines = final_sketch(family, name), lines_of(name, last_part(name))
    starts = ends_of(name, lines)[:-1] if "v1" in name else range(len(lines))
    sketch = final.copy()
    for start in [0, *random.Random(name).sample(starts, 12)]:
        applied(sketch, lines[start:])
    assert sketch == final
    assert sketch.offsets == final.offsets != {}


@pytest.mark.filterwarnings("ignore:the stream has no change to")
@pytest.mark.parametrize(("family", "name"), CASES)
def test_a_stream_can_be_cut_and_resumed_after_a_save(family, name, tmp_path):
    """With offsets, it is cut anywhere, and goes on from some event at or before the last end."""
    lines, draw = lines_of(name, last_part(name)), random.Random(name)
    ends = [0, *ends_of(name, lines)]
    places = range(len(lines)) if has_offsets(name) and "v1" not in name else ends
    sketch, start = first_sketch(family, name), 0
    if "redelivered" in name:  # a call may end before the connector has caught up again
        warnings.filterwarnings("ignore", ".*from before the saved position")
    for cut in sorted(draw.sample(places, 5)):
        sketch = reloaded(applied(sketch, lines[start:cut]), tmp_path)
        start = max(end for end in ends if end <= cut)
        if has_offsets(name):
            start = draw.choice([start, draw.choice([k for k in places if k <= start])])
    applied(sketch, lines[start:])
    if family == "rows":
        assert sketch.sample().to_pylist() == final_sketch(family, name).sample().to_pylist()
    assert_has_the_fit(sketch, table_after(last_part(name)))


def test_a_stream_may_start_with_a_logical_message():
    name = "debezium_default_bare_redelivered"
    message = next(line for line in lines_of(name) if '"op":"m"' in line)
    sketch = applied(first_sketch("rows", name), [message, *lines_of(name)])
    assert sketch == final_sketch("rows", name)


def test_a_change_of_key_that_comes_again_keeps_its_large_value():
    lines = lines_of("debezium_default")
    end = 1 + next(k for k, line in enumerate(lines) if '"id":1010' in line)
    once = applied(ss.RowSketch(ids="id"), lines[:end])
    assert applied(once.copy(), lines[:end]) == once


# Delta.

FEED = SAMPLES / "delta_feed.parquet"


def delta_sketch(family):
    return first_sketch(family, "delta")


def delta_table():
    rows = pq.read_table(SAMPLES / "delta_final.parquet").to_pylist()
    return comparable(rows, {"fare": float, "shared": float})


@pytest.mark.parametrize("family", ["rows", "linear"])
@pytest.mark.parametrize("form", ["path", "table", "dicts"])
def test_a_delta_feed_ends_in_its_table(family, form):
    table = pq.read_table(FEED)
    feed = {"path": FEED, "table": table, "dicts": table.to_pylist()}[form]
    sketch = delta_sketch(family)
    for _ in range(2):
        sketch.apply(ss.read_changes(feed))
        assert_has_the_fit(sketch, delta_table())
        if family == "rows":
            assert comparable(sketch.sample().to_pylist()) == delta_table()


@pytest.mark.parametrize("family", ["rows", "linear"])
def test_a_delta_feed_can_be_read_in_overlapping_runs_of_versions(family, tmp_path):
    feed, sketch, whole = pq.read_table(FEED), delta_sketch(family), delta_sketch(family)
    versions = feed["_commit_version"].to_numpy()
    for last in range(versions.max() + 1):
        rows = np.flatnonzero((versions >= last - 2) & (versions <= last))
        sketch.apply(ss.read_changes(pa.concat_tables(feed.slice(k, 1) for k in rows)))
        sketch = reloaded(sketch, tmp_path)
    whole.apply(ss.read_changes(feed))
    assert sketch == whole
