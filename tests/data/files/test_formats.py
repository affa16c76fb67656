import bz2
import datetime
import gzip
import io
import json
import lzma
import os
import sys
import threading
import zipfile
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from simulators.problems import flights_path
from streamsketch import SketchError
from streamsketch.readers import ReadOptions, Table


def encoded(columns, format):
    if format == "parquet":
        pq.write_table(pa.table(columns), out := io.BytesIO(), row_group_size=50)
        return out.getvalue()
    rows = list(zip(*columns.values(), strict=True))
    if format == "jsonl":
        lines = [json.dumps(dict(zip(columns, row, strict=True))) for row in rows]
    else:
        mark = "," if format == "csv" else "\t"
        lines = [mark.join("" if c is None else str(c) for c in row) for row in [columns, *rows]]
    return "\n".join([*lines, ""]).encode()


def zipped(data, names=("data/t.csv", "__MACOSX/data/._t.csv", "README.txt")):
    with zipfile.ZipFile(out := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        for name in names:
            archive.writestr(name, data)
    return out.getvalue()


FORMATS = ["csv", "tsv", "jsonl", "parquet"]
PACKERS = {
    "plain": bytes,
    "gz": lambda data: gzip.compress(data[:20]) + gzip.compress(data[20:]),
    "zst": lambda data: pa.compress(data, "zstd", asbytes=True),
    "bz2": bz2.compress,
    "xz": lzma.compress,
    "zip": zipped,
}
DATA = {"x": [0.1, None, 3.0], "ok": [True, True, False], "c": ["é", "b", " a"], "n": [1, 2, 3]}
EXPECTED = [{"x": 0.1, "ok": 1, "c=é": 1, "n": 1}, {"x": 3, "ok": 0, "c=a": 1, "n": 3}]


@pytest.mark.parametrize("packer", PACKERS)
@pytest.mark.parametrize("format", FORMATS)
def test_every_format_from_a_file_and_from_standard_input(write, rows, monkeypatch, format, packer):
    data = PACKERS[packer](encoded(DATA, format))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
    file, pipe = Table(write(data, "unnamed")), Table("-")
    for table in (file, file, pipe):
        assert table.numeric_columns == ("x", "ok", "n") and table.kind("C") == "text"
        assert rows(table.blocks(list(DATA))) == EXPECTED
        assert table.skipped.columns == {"x": 1}
    assert file.rereadable and file.bytes_done == file.bytes_total == len(data)
    assert not pipe.rereadable and pipe.bytes_total is None and pipe.fingerprint is None
    with pytest.raises(SketchError, match="only once"):
        list(pipe.blocks(["x"]))


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_named_pipe_gives_lines_in_errors(tmp_path, small_chunks):
    os.mkfifo(path := tmp_path / "pipe")
    writer = threading.Thread(target=path.write_text, args=("x,y\n" + "1,2\n" * 900 + "1,no\n",))
    writer.start()
    table = Table(path)
    assert table.split(2) == [table]
    with pytest.raises(SketchError, match="line 902, column 'y'"):
        list(table.blocks(["y"]))
    writer.join()


@pytest.mark.parametrize("format", FORMATS)
@pytest.mark.parametrize(
    "cells, keys",
    [
        ([17, 2**53 + 1, -5], [17, 2**53 + 1, -5]),
        (["A17", "9f-e0"], ["A17", "9f-e0"]),
        (["A17", "NaT", "TRUE"], ["A17", "true"]),
        ([17.0, 3.0], [17, 3]),
        (["17", "007", "0x1F", "+5"], [17, "007", "0x1F", "+5"]),
        (["17", "A17", str(2**64 - 1), str(2**64)], [17, "A17", 2**64 - 1, str(2**64)]),
        ([2**53 + 1, None], [2**53 + 1]),
    ],
)
def test_keys_and_levels_do_not_depend_on_the_format(write, rows, format, cells, keys):
    table = Table(write(encoded({"id": cells, "y": [1] * len(cells)}, format)))
    (block,) = table.blocks(["y"], id="id")
    assert (block.ids if isinstance(block.ids, list) else block.ids.tolist()) == keys
    assert isinstance(block.ids, np.ndarray) == all(type(key) is int for key in keys)
    assert rows(table.blocks(["id"], text=["id"])) == [{f"id={key}": 1} for key in keys]


@pytest.mark.parametrize("format", FORMATS)
def test_a_key_that_has_lost_digits_is_refused(write, format):
    table = Table(write(encoded({"id": [1.0, 1.23457e17], "y": [1, 2]}, format)))
    with pytest.raises(SketchError, match="column 'id'.*lost digits"):
        list(table.blocks(["y"], id="id"))


@pytest.mark.parametrize("format, place", [("jsonl", "line 121"), ("parquet", "row 121")])
@pytest.mark.parametrize("cells", [["1.5"] * 120 + ["oops"], [1.5] * 120 + [float("inf")]])
def test_typed_formats_place_their_errors(read, small_chunks, format, place, cells):
    with pytest.raises(SketchError, match=f"{place}, column 'y'"):
        read(encoded({"y": cells}, format), ["y"], numeric="y")


def test_json_lines_with_mixed_types_and_absent_keys(read):
    text = '\ufeff{"y": 1, "c": "2020-01-01"}\r\n\n {"c": 5, "y": "2.5", "z": [1]}\n{"c": "a"}'
    assert read(text, ["y", "c"]) == [{"y": 1, "c=2020-01-01": 1}, {"y": 2.5, "c=5": 1}]


@pytest.mark.parametrize(
    "line, message",
    [
        ("null", "one JSON object"),
        ('{"y": 1} {"y": 2}', "extra data"),
        ('{"y": 1', "one JSON object"),
        ('[{"y": 1}]', "an array"),
        ('{"y": [1]}', "not a number"),
        ('{"y": true}', "not a number"),
        ('{"y": 1' + "0" * 400 + "}", "infinite"),
    ],
)
def test_a_bad_json_line(read, small_chunks, line, message):
    with pytest.raises(SketchError, match=f"line 101.*{message}"):
        read('{"y": 2}\n' * 100 + line + "\n", ["y"])


def test_parquet_types(write, rows):
    noon = datetime.datetime(2020, 1, 2, 12)
    columns = {
        "decimal": pa.array([Decimal("0.30")]),
        "half": pa.array(np.array([1.5], np.float16)),
        "big": pa.array([2**64 - 1], pa.uint64()),
        "code": pa.array(["7"]).dictionary_encode(),
        "long": pa.array(["a"], pa.large_string()),
        "day": pa.array([noon.date()]),
        "time": pa.array([noon], pa.timestamp("ns")),
        "nested": pa.array([[1]]),
        "nothing": pa.nulls(1),
        "__index_level_0__": [4],
    }
    table = Table(write(encoded(columns, "parquet")))
    assert table.numeric_columns == ("decimal", "half", "big")
    levels = ["code=7", "long=a", "day=2020-01-02", "time=2020-01-02 12:00:00"]
    assert rows(table.blocks(table.columns[:7])) == [
        {"decimal": 0.3, "half": 1.5, "big": 2.0**64} | dict.fromkeys(levels, 1)
    ]
    assert table.kind("nothing") == "empty" and not list(table.blocks(["nothing"]))
    with pytest.raises(SketchError, match="nested"):
        list(table.blocks(["nested"]))
    assert not list(Table(write(encoded({"y": pa.array([], "f8")}, "parquet"))).blocks(["y"]))


@pytest.mark.parametrize("packer", ["gz", "zst", "bz2", "xz", "zip", "parquet"])
def test_a_file_that_is_cut_short_is_refused(read, packer):
    columns = {"y": np.random.default_rng(0).normal(size=20_000).tolist()}
    pack, format = (bytes, packer) if packer == "parquet" else (PACKERS[packer], "csv")
    with pytest.raises(SketchError, match="t.csv.*cut short"):
        data = pack(encoded(columns, format))
        read(data[: len(data) * 9 // 10], ["y"])


@pytest.mark.parametrize(
    "data, message",
    [
        (zipped(b"y\n1\n", ["a.csv", "b.csv"]), "one table, not 2"),
        (zipped(b"", ["[Content_Types].xml", "xl/workbook.xml"]), "workbook"),
        (b"a.csv".ljust(257, b"\0") + b"ustar", "tar archive"),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR\0\0\1\0\0", "not CSV"),
    ],
    ids=range(4),
)
def test_what_is_no_table(write, data, message):
    with pytest.raises(SketchError, match=message):
        Table(write(data))


def test_paths_that_cannot_be_read(tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(SketchError, match=f"cannot read .*{path.name}"):
            Table(path)


@pytest.mark.parametrize(
    "name, value",
    [("format", "xls"), ("encoding", "hex"), ("delimiter", ",,"), ("decimal", ";")],
)
def test_a_bad_option_is_named(name, value):
    with pytest.raises(SketchError, match=f"{name} cannot be") as caught:
        ReadOptions(**{name: value})
    assert caught.value.option == name


def test_flights_agree_with_pandas():
    import pandas as pd

    columns = ["dep_delay", "carrier", "arr_delay"]
    table = Table(flights_path())
    totals = pd.DataFrame(
        dict(zip(b.names, b.values.sum(axis=0), strict=True)) for b in table.blocks(columns)
    ).sum()
    frame = pd.read_csv(flights_path(), usecols=columns)
    assert totals.to_dict() == pd.get_dummies(frame.dropna(), prefix_sep="=").sum().to_dict()
    assert table.skipped.rows == len(frame) - len(frame.dropna())
