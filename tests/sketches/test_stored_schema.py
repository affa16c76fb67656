"""The schema in a file: version 2 has one, and version 1 had at most the command's note."""

import datetime as dt
import pickle
import shutil
import struct
import uuid
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import xxhash

import streamsketch as ss
from streamsketch.cli import main
from streamsketch.readers import ReadOptions, Table
from tests.sketches.model import parse, write

GOLDEN = Path(__file__).parent.parent / "golden"
SMALL = {"buckets": 32, "max_rows": 10**4}
# What the golden files were saved from. Neither these nor the files may ever change.
VISITS = {
    "id": [str(k) for k in range(17, 29)],
    "city": ["Bern", " Bern ", "NA", "Genf", "True", "Genf "] * 2,
    "day": [dt.date(2024, 1, 1 + k % 2) for k in range(12)],
    "at": [dt.datetime(2024, 1, 1, 8 * (k % 3)) for k in range(12)],
    "w": [1.0, 2.0, 0.5] * 4,
    "y": [k * k / 4 for k in range(12)],
}
V1_OPTIONS = "--features city,day,at --target y --memory 2MB"
ORDERS = """shop,order,city,day,zip,w,"score (1=best)"
a,1,Bern,2024-01-01,3000,1,2.5
a,2,Genf,2024-01-03,1200,2,-999
b,1,k=v,2024-02-01,1200,0.5,7
"""


def golden_orders(folder):
    (folder / "orders.csv").write_text(ORDERS)
    table = Table(folder / "orders.csv", ReadOptions(missing="-999"))
    options = {"ids": ["shop", "order"], "weights": "w", "numeric": "day", "categorical": "zip"}
    with pytest.warns(ss.SketchWarning, match="skipped 1 row"):
        return ss.sketch(table, **options, **SMALL, seed=7)


def golden_keys():
    sketch = ss.RegressionSketch(2, **SMALL)
    sketch.insert([[1, 2], [3, 4], [5, 6]], [uuid.UUID(int=5), ("a", 1), (2, (b"b", 3))])
    return sketch


@pytest.fixture
def visits(tmp_path, monkeypatch):
    """The table as Parquet, beside what the first release built from it with `V1_OPTIONS`."""
    monkeypatch.chdir(tmp_path)
    pq.write_table(pa.table(VISITS), "visits.parquet")
    shutil.copy(GOLDEN / "v1-command-noted.sketch", "noted.sketch")  # --id id --weights w
    shutil.copy(GOLDEN / "v1-command-plain.sketch", "plain.sketch")


def test_a_version_2_file_is_what_its_rows_still_give(tmp_path):
    for name, sketch in {"orders": golden_orders(tmp_path), "keys": golden_keys()}.items():
        assert parse(sketch.to_bytes()) == parse((GOLDEN / f"v2-{name}.sketch").read_bytes())


def test_a_version_2_file_knows_how_to_read_its_rows(tmp_path):
    old = ss.load(GOLDEN / "v2-orders.sketch")
    assert old + old - golden_orders(tmp_path) == old
    with pytest.warns(ss.SketchWarning, match="skipped 1 row"):
        old.delete(tmp_path / "orders.csv")
    assert old.info()["rows"] == 0 and not len(old.coreset().rows)


def test_the_schema_is_stored_as_documented():
    assert parse((GOLDEN / "v2-orders.sketch").read_bytes())[0]["schema"] == {
        "columns": [
            {"name": "city", "kind": "category", "levels": ["Bern", "k=v"]},
            {"name": "day", "kind": "time"},
            {"name": "zip", "kind": "category", "levels": ["1200", "3000"]},
            {"name": "score (1=best)", "kind": "number"},
        ],
        "ids": ["shop", "order"],
        "weights": "w",
        "from_table": True,
        "options": {"missing": ["-999"], "categorical": ["zip"], "numeric": ["day"]},
    }


def test_uuids_and_tuples_are_keyed_as_documented():
    def hashed(data):
        return xxhash.xxh3_64_intdigest(data)

    def of_tuple(*words):
        return hashed(b"\xff" + struct.pack(f"<{len(words)}Q", *words))

    expected = {
        hashed(b"00000000-0000-0000-0000-000000000005"),
        of_tuple(hashed(b"a"), 1),
        of_tuple(2, of_tuple(hashed(b"b"), 3)),
    }
    assert {*ss.load(GOLDEN / "v2-keys.sketch").coreset().ids.view("u8").tolist()} == expected


def test_the_commands_note_becomes_the_schema(visits):
    assert parse(Path("noted.sketch").read_bytes())[0]["position"] == {
        "streamsketch": {"id": "id", "weights": "w"}
    }
    facts = ss.load("noted.sketch").info()
    assert (facts["id"], facts["weights"], facts["position"]) == ("id", "w", None)


def test_a_position_beside_the_note_stays(visits):
    description, state = parse(Path("noted.sketch").read_bytes())
    description["position"]["offset"] = 5
    assert ss.from_bytes(write(description, state, version=1)).position == {"offset": 5}


@pytest.mark.parametrize("name", ["noted.sketch", "plain.sketch"])
def test_a_version_1_file_takes_back_the_rows_that_it_read_from_parquet(visits, name):
    """That release trimmed text, skipped "NA", and spelled times with their unit."""
    old = ss.load(name)
    assert main(f"build visits.parquet -o new.sketch --like {name}".split()) == 0
    assert ss.load("new.sketch") == old
    assert main(f"merge {name} new.sketch -o {name}".split()) == 0
    assert main(f"update {name} --delete visits.parquet".split()) == 0
    sketch = ss.load(name)
    assert sketch == old
    with pytest.warns(ss.SketchWarning, match="skipped 2 rows"):
        sketch.delete("visits.parquet")
    assert sketch == old - old


def test_a_version_1_file_merges_with_a_new_build(visits):
    later = pa.table(VISITS).filter([k % 3 > 0 for k in range(12)])
    pq.write_table(later, "later.parquet")
    assert main(f"build later.parquet -o a.sketch --trim {V1_OPTIONS}".split()) == 0
    assert main(["build", "later.parquet", "-o", "b.sketch", "--like", "plain.sketch"]) == 0
    assert main(["merge", "plain.sketch", "a.sketch", "-o", "sum.sketch"]) == 0
    assert ss.load("sum.sketch") == ss.load("plain.sketch") + ss.load("b.sketch")


def test_a_midnight_that_version_1_spelled_otherwise_does_not_become_two_levels(visits):
    assert main(f"build visits.parquet -o new.sketch --trim {V1_OPTIONS}".split()) == 0
    with pytest.raises(ValueError, match="'2024-01-01 00:00:00' and '2024-01-01' are one.*like="):
        ss.load("plain.sketch") + ss.load("new.sketch")


HOMES = pd.DataFrame({"key": [1, 2], "city": ["a", "b"], "w": [1, 2], "y": [3.0, None]})


def homes(frame=HOMES[:1], **options):
    return ss.sketch(frame, **{"ids": "key", "weights": "w", "dropna": True} | options, **SMALL)


def test_sums_differences_and_copies_keep_the_schema():
    sketch, bare = homes(), ss.RegressionSketch(["city=a", "y"], **SMALL)
    others = [sketch + bare, bare + sketch, bare - sketch, sum([sketch]), sketch.copy()]
    others += [bare.copy().merge(sketch), pickle.loads(pickle.dumps(sketch))]
    for other in [*others, sketch.with_columns([])]:
        assert parse(other.to_bytes())[0]["schema"] == parse(sketch.to_bytes())[0]["schema"]


@pytest.mark.parametrize(
    ("other", "cause"),
    [
        (lambda: homes(HOMES[:1].assign(city=5)), "'city' is a category in one and a number"),
        (lambda: homes(HOMES[:1].assign(y=dt.date(2024, 1, 1)), numeric="y"), "and a time"),
        (lambda: homes(HOMES[:1].assign(k=1), ids=["key", "k"]), "ids are 'key' and 'key', 'k'"),
        (lambda: homes(HOMES[:1].rename(columns={"w": "n"}), weights="n"), "weights are 'w' and"),
        (lambda: homes(ids=None, exclude="key"), "keyed by 'key', the other by their content"),
    ],
)
def test_schemas_that_conflict_do_not_merge(other, cause):
    sketch = homes()
    before = sketch.to_bytes()
    for change in (sketch.merge, sketch.__isub__):
        with pytest.raises(ValueError, match=cause):
            change(other())
    assert sketch.to_bytes() == before


NUMBER, CITY = {"name": "y", "kind": "number"}, {"name": "city", "kind": "category"}


@pytest.mark.parametrize(
    "lie",
    [
        {"columns": [NUMBER]},
        {"columns": [NUMBER, NUMBER]},
        {"columns": [CITY | {"levels": ["b"]}, NUMBER]},
        {"columns": [CITY | {"levels": ["a", "b"]}, NUMBER]},
        {"columns": [CITY | {"levels": "a"}, NUMBER]},
        {"columns": [CITY | {"levels": ["a"]}, NUMBER | {"kind": "money"}]},
        {"columns": [CITY | {"levels": ["a"]}, NUMBER, CITY | {"name": "y", "levels": []}]},
        {"columns": None},
        {"ids": "key"},
        {"ids": [1]},
        {"weights": 0},
        {"dropna": "no"},
        {"terms": []},
        {"colour": "red"},
        {"options": {"decimal": "x"}},
        {"options": {"trim": "no"}},
        {"options": {"colour": "red"}},
    ],
    ids=str,
)
def test_a_schema_that_lies_is_refused_as_damage(lie):
    description, state = parse(homes().to_bytes())
    with pytest.raises(ValueError, match="damaged"):
        ss.from_bytes(write(description | {"schema": description["schema"] | lie}, state))


def test_shards_whose_id_columns_have_other_names_merge_with_a_warning():
    first = ss.sketch({"id": [1, 2], "y": [1.0, 2.0]}, ids="id", buckets=16)
    second = ss.sketch({"key": [3], "y": [4.0]}, ids="key", buckets=16)
    with pytest.warns(ss.SketchWarning, match="'id' and 'key', taken to be the same ids"):
        total = first + second
    assert total == ss.sketch({"id": [1, 2, 3], "y": [1.0, 2.0, 4.0]}, ids="id", buckets=16)
