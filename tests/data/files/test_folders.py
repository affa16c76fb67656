import gzip
import pickle

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamsketch as ss
from streamsketch import SketchError, SketchWarning
from streamsketch.cli import main
from streamsketch.readers import Table


@pytest.fixture
def folder(tmp_path):
    def folder(files):
        for name, content in files.items():
            path = tmp_path / "t" / name
            path.parent.mkdir(parents=True, exist_ok=True)
            if isinstance(content, dict):
                pq.write_table(pa.table(content), path)
            else:
                path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return tmp_path / "t"

    return folder


HIVE = {
    "year=2020/city=S%C3%A3o%20Paulo/part-0.parquet": {"y": [1, 2]},
    "year=2021/city=a%2Fb/part-0.csv": "y\n3\n",
    "year=2021/city=__HIVE_DEFAULT_PARTITION__/part-0.jsonl": '{"y": 4}\n',
    "_SUCCESS": "",
}
ROWS = [
    {"y": 1, "year": 2020, "city=São Paulo": 1},
    {"y": 2, "year": 2020, "city=São Paulo": 1},
    {"y": 3, "year": 2021, "city=a/b": 1},
]


@pytest.mark.parametrize("pattern", ["", "*"])
def test_partitions_are_columns(folder, rows, pattern):
    table = Table(folder(HIVE) / pattern)
    assert table.columns == ("y", "year", "city") and table.numeric_columns == ("y", "year")
    assert rows(table.blocks(table.columns)) == ROWS and table.skipped.columns == {"city": 1}
    assert [row["year"] for row in rows(table.blocks(["year"]))] == [2020, 2020, 2021, 2021]
    pieces = pickle.loads(pickle.dumps(table.split(3)))
    assert [row for piece in pieces for row in rows(piece.blocks(table.columns))] == ROWS
    first = next(table.blocks(table.columns))
    assert rows(table.blocks(table.columns, start=first.position)) == ROWS[2:]


def test_the_partitions_above_what_was_named_are_columns_by_name(folder, rows):
    top = folder(HIVE)
    table = Table(top / "year=2020")
    assert table.columns == ("y", "city") and rows(table.blocks(["year"])) == [{"year": 2020}] * 2
    with pytest.warns(SketchWarning, match="is left out") as caught:
        assert ss.sketch(top / "*" / "*" / "part-*").columns == ("y",)
    assert [warning.message.column for warning in caught] == ["year", "city"]


@pytest.mark.parametrize("how", ["folder", "listed"])
def test_markers_and_empty_parts_are_passed_over(folder, rows, how):
    junk = ["_SUCCESS", ".b.csv.crc", ".DS_Store", "._b.csv", "_committed_1", "_temporary/c.csv"]
    empty = {"a.csv": "", "a.csv.gz": gzip.compress(b"\n"), "a.parquet": "", "c.csv": "y\n"}
    top = folder(dict.fromkeys(junk, "y\n9\n") | empty | {"b.csv": "y\n1\n", "d/e.csv": "y\n2\n"})
    table = Table(top if how == "folder" else sorted(top.iterdir()))
    assert rows(table.blocks(["y"])) == [{"y": 1}, {"y": 2}]


def test_other_files_in_a_folder_are_named(folder, rows):
    top = folder({"a.csv": "y\n1\n", "README.md": "y\n9\n", "_old.csv": "y\n9\n"})
    with pytest.warns(SketchWarning, match="left out 'README.md', '_old.csv'"):
        assert rows(Table(top).blocks(["y"])) == [{"y": 1}]
    assert rows(Table(top / "_old.csv").blocks(["y"])) == [{"y": 9}]


@pytest.mark.parametrize("log", ["_delta_log/0.json", "metadata/v1.metadata.json", ".hoodie/a"])
def test_a_table_with_a_log_is_never_read_silently(folder, rows, log):
    top = folder({f"lake/{log}": "{}", "lake/data/a.csv": "y\n1\n"})
    for path in (top, top / "lake", top / "lake/data", top / "lake/*"):
        with pytest.raises(SketchError, match="only its log says"):
            Table(path)
    with pytest.warns(SketchWarning, match="only its log says"):
        assert rows(Table(top / "lake/data/a.csv").blocks(["y"])) == [{"y": 1}]


def test_inserting_empty_files_changes_nothing(folder):
    top = folder({"a.csv": "id,w,c,y\n1,2,u,3\n", "e/_SUCCESS": "", "e.jsonl": ""})
    path = str(top / "s.sketch")
    flags = ["--id", "id", "--weights", "w", "--features", "c", "--target", "y"]
    assert main(["build", str(top / "a.csv"), "-o", path, *flags]) == 0
    before = ss.load(path).to_bytes()
    for flag in ("--insert", "--delete"):
        assert main(["update", path, flag, str(top / "e"), str(top / "e.jsonl")]) == 0
    assert ss.load(path).to_bytes() == before


def test_columns_that_only_later_files_have_are_named(folder):
    top = folder({"a.csv": "x,y\n1,2\n", "b.csv": "x,z,y\n4,1,18\n"})
    with pytest.warns(SketchWarning, match="b.csv: left out column 'z'"):
        assert ss.sketch(top).columns == ("x", "y")
    assert ss.sketch(top, exclude=["z"]).columns == ("x", "y")
