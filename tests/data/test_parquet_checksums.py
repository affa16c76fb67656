"""A Parquet page that fails its checksum is refused, on every route that reads one."""

import gzip

import numpy as np
import pyarrow as pa
import pyarrow.csv
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest

import streamsketch as ss
from streamsketch.cli import main

X = np.arange(200.0)
LINE = {"x": X, "y": 2 * X}
PLAIN = {"compression": "none", "use_dictionary": False, "write_statistics": False}


def write(path, columns, damaged):
    pq.write_table(pa.table(columns), path, write_page_checksum=True, **PLAIN)
    if damaged:
        path.write_bytes(path.read_bytes().replace(*(np.float64(v).tobytes() for v in (398, 9e6))))
    return path


def packed(path):
    path.write_bytes(gzip.compress(path.read_bytes()))
    return path


def mixed(path):
    pa.csv.write_csv(pa.table({"x": [0.5], "y": [1.0000001]}), path.with_suffix(".csv"))
    return ds.dataset([ds.dataset(path.with_suffix(".csv"), format="csv"), ds.dataset(path)])


ROUTES = {
    "file": lambda path: path,
    "gzip": packed,
    "folder": lambda path: path.parent,
    "dataset": ds.dataset,
    "filtered": lambda path: ds.dataset(path).filter(ds.field("x") > 9),
    "union": lambda path: ds.dataset([ds.dataset(path), ds.dataset(path)]),
    "mixed union": mixed,
}


@pytest.mark.parametrize("route", ROUTES)
def test_a_source(route, tmp_path):
    path = tmp_path / "a.parquet"
    assert ss.fit(ROUTES[route](write(path, LINE, False))).coef == pytest.approx([2])
    for read in ss.fit, ss.RowSketch().insert:
        with pytest.raises((ss.SketchError, OSError), match="checksum"):
            read(ROUTES[route](write(path, LINE, True)))


def test_a_union_keeps_its_filter_and_its_columns(tmp_path):
    one = ds.dataset(write(tmp_path / "a.parquet", LINE, False))
    other = ds.dataset(pa.table(LINE | {"z": X}))
    sketch = ss.RowSketch()
    sketch.insert(ds.dataset([one, other]).filter(ds.field("x") < 10))
    assert sketch.info()["rows"] == 20
    assert np.nansum(sketch.sample()["z"]) == 45


@pytest.mark.parametrize(
    ("flag", "columns"),
    [
        ("--updates", {"row": np.arange(200), "column": ["y"] * 200, "delta": 2 * X}),
        ("--changes", LINE | {"id": np.arange(200, 400), "_change_type": ["insert"] * 200}),
    ],
)
def test_logs_and_change_tables(flag, columns, tmp_path, capsys):
    path, log = tmp_path / "s", tmp_path / "log.parquet"
    ss.sketch(LINE | {"id": np.arange(200)}, ids="id", buckets=64).save(path)
    before, columns = path.read_bytes(), columns | {"_commit_version": [1] * 200}
    if flag == "--updates":
        del columns["_commit_version"]
    assert main(["update", str(path), flag, str(write(log, columns, True))]) == 1
    assert "checksum" in capsys.readouterr().err
    assert path.read_bytes() == before
    assert main(["update", str(path), flag, str(write(log, columns, False))]) == 0
