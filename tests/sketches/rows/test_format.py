"""Saved sketches: the documented format, the golden files, and damage."""

import datetime as dt
import random
import struct
from pathlib import Path

import pyarrow as pa
import pytest

import streamsketch as ss
from tests.sketches.model import parse, split_mix, write
from tests.sketches.rows.common import column, filled, held
from tests.sketches.rows.reader import Saved, cut, key_of

GOLDEN = Path(__file__).parents[2] / "golden" / "rows"
EPOCH = dt.datetime(1970, 1, 1, tzinfo=dt.UTC)
pytestmark = pytest.mark.filterwarnings("ignore:.*over 256 bytes")

# What the golden files were saved from. Neither these nor the files may ever change.
SETTINGS = {
    "complete-text-ids": ({"size": 100, "ids": "name"}, 40),
    "complete-no-ids": ({"size": 100, "weights": "w"}, 40),
    "sampled-integer-ids": ({"size": 700, "ids": "n", "weights": "w", "seed": 2**64 - 1}, 1500),
    "sampled-pair-ids": ({"size": 200, "ids": ["city", "n"], "columns": ["x", "name"]}, 900),
    "sampled-no-ids": ({"size": 200, "columns": ["x", "city", "day"], "seed": 7}, 900),
}


def golden_row(n):
    word = split_mix(n)
    return {
        "n": n - 5,
        "name": f"order {n}" if n % 10 else str(n),
        "x": None if n % 11 == 0 else (word % 2001 - 1000) / (1 + (word >> 20) % 64),
        "city": ["Bern", "Bern", "Bern", "Zürich", "ü" * 130 if n % 50 == 4 else ""][n % 5],
        "day": dt.date(2024, 1, 1) + dt.timedelta(n // 10),
        "at": EPOCH + dt.timedelta(19_000, 0, word >> 24),
        "took": dt.timedelta(seconds=n % 7),
        "w": n % 4,
        "empty": None,
    }


def golden_rows(name, start=0):
    return [golden_row(start + n) for n in range(SETTINGS[name][1])]


def golden_sketch(name):
    sketch = filled(golden_rows(name), **SETTINGS[name][0])
    if name == "sampled-pair-ids":
        sketch.extend((("Zürich", n - 5), "x", 500) for n in range(3, 900, 55))
        sketch.delete([("Bern", n - 5) for n in range(0, 900, 10)])
    if name == "complete-no-ids":
        sketch.insert(pa.table({"w": [1], "code": pa.array([17]).dictionary_encode()}))
        sketch.insert({"w": 1, "local": dt.datetime(2024, 1, 1, 12)})
    sketch.position = {"offset": 7}
    return sketch


def as_stored(value):
    if isinstance(value, dt.datetime):
        return (value.replace(tzinfo=value.tzinfo or dt.UTC) - EPOCH) / dt.timedelta(1)
    if isinstance(value, dt.date):
        return (value - EPOCH.date()).days
    if isinstance(value, dt.timedelta):
        return value.total_seconds()
    return cut(value) if isinstance(value, str) else value


@pytest.mark.parametrize("name", SETTINGS)
def test_golden_files_open_merge_and_take_changes(name):
    old, new = ss.load(GOLDEN / f"{name}.sketch"), golden_sketch(name)
    assert parse(new.to_bytes()) == parse((GOLDEN / f"{name}.sketch").read_bytes())
    for sketch in (old, new):
        sketch += filled(golden_rows(name, 2000), **SETTINGS[name][0])
        sketch.insert(golden_rows(name, 4000)[:20])
        sketch.drop([("x", ">", 900)])
        if ids := sketch._table.settings.ids:
            row = next(
                row for row in held(sketch) if row["x"] and row.get("city") != cut("ü" * 130)
            )
            key = tuple(map(row.get, ids)) if ids[1:] else row[ids[0]]
            sketch.update(key, "x", 0.5)
            sketch.delete([key])
            assert row not in held(sketch)
    assert old.to_bytes() == new.to_bytes() and old.position == {"offset": 7}
    assert old.solve(target="x", features=[], where=[("x", "<", 1e9)]).converged


@pytest.mark.parametrize("name", SETTINGS)
def test_the_page_gives_the_rows_and_weights_of_a_golden_file(name):
    data = (GOLDEN / f"{name}.sketch").read_bytes()
    saved, sketch = Saved(data), ss.from_bytes(data)
    assert (saved.limits is None) == sketch.complete == name.startswith("complete")
    found = zip(saved.rows, saved.keys, saved.caps, sketch.sample().to_pylist(), strict=True)
    for row, key, cap, shown in found:
        assert saved.draw(key) < saved.chance(row, cap)
        assert shown.pop("_weight") == pytest.approx(saved.weight(row) / saved.chance(row, cap))
        if ids := saved.options["ids"]:
            assert [str(row.pop(part)) for part in ids] == [str(shown.pop(part)) for part in ids]
        assert row == {column: as_stored(value) for column, value in shown.items()}
    assert (min(saved.caps) < 1) == (name == "sampled-pair-ids")


@pytest.mark.parametrize("ids", ["n", "name", ("city", "n")])
@pytest.mark.parametrize(("size", "weights"), [(20, None), (1200, "w")])
def test_the_page_gives_the_limits_and_the_rows_that_are_held(ids, size, weights):
    rows = [*map(golden_row, range(1600))]
    saved = Saved(filled(rows, size=size, ids=ids, weights=weights, seed=5).to_bytes())
    table = {
        key_of(row[ids] if isinstance(ids, str) else tuple(map(row.get, ids))): {
            name: as_stored(value) for name, value in row.items()
        }
        for row in rows
    }
    assert saved.limits_for(table) == (saved.limits, saved.levels)
    assert {*saved.keys} == {k for k, row in table.items() if saved.draw(k) < saved.chance(row)}


def test_the_page_gives_the_keys_of_rows_without_ids():
    data = filled({"x": [0.0, 0.0, 1.5]}).to_bytes()
    keys = [k * 0x9E3779B97F4A7C15 % 2**64 for k in (1, 2, 3)]
    keys[2] = (keys[2] + (0x3FF8 << 48)) % 2**64
    assert sorted(Saved(data).keys) == sorted(keys) and parse(data)[0]["total"] == keys[2]


def test_a_truncated_or_altered_file_is_refused():
    data = (GOLDEN / "complete-text-ids.sketch").read_bytes()
    for at in range(0, len(data), 37):
        for broken in (data[:at], data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]):
            with pytest.raises(ss.SketchError):
                ss.from_bytes(broken)


@pytest.mark.parametrize(
    "change",
    [
        lambda d: d["options"].update(size=3),
        lambda d: d["options"].update(newer=1),
        lambda d: d["options"].update(weights="name"),
        lambda d: d["options"].update(ids=["n"]),
        lambda d: d["sizes"].update(rows=2**60),
        lambda d: d["sizes"].update(lanes=None),
        lambda d: d["sizes"].update(lanes=[]),
        lambda d: d["sizes"].update(texts=[]),
        lambda d: d["columns"][-1].__setitem__(1, "blob"),
        lambda d: d["columns"].append(d["columns"][-1]),
        lambda d: d["columns"].pop(0),
        lambda d: d.update(total=-1),
        lambda d: d.update(reading={"newer": 1}),
        lambda d: d.pop("sizes"),
    ],
)
def test_a_wrong_description_is_refused(change):
    description, state = parse((GOLDEN / "sampled-pair-ids.sketch").read_bytes())
    change(description)
    with pytest.raises(ss.SketchError, match="damaged"):
        ss.from_bytes(write(description, state))


@pytest.mark.parametrize("name", ["sampled-pair-ids", "sampled-no-ids"])
def test_a_wrong_state_is_refused_or_usable(name):
    """The checksum holds, as if another program had written the file."""
    description, state = parse((GOLDEN / f"{name}.sketch").read_bytes())
    rng, refused = random.Random(0), 0
    for _ in range(150):
        at = rng.choice([rng.randrange(len(state) // 8) * 8, len(state) - 8 * rng.randint(1, 20)])
        word = struct.pack("<d", rng.choice([-1, 0, 0.3, 1e300, float("nan"), float("inf")]))
        try:
            sketch = ss.from_bytes(write(description, state[:at] + word + state[at + 8 :]))
        except ss.SketchError as error:
            refused += "damaged" in str(error)
            continue
        assert all(1 <= weight < float("inf") for weight in column(sketch, "_weight"))
        sketch.insert(golden_rows(name, 2000)[:100])
        ss.from_bytes(sketch.to_bytes())
    assert refused > 30
