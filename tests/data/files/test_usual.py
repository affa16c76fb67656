"""The options that a sketch remembers settle a doubt, and never overrule a file."""

import io
import sys

import pytest

import streamsketch as ss
from streamsketch import SketchWarning
from streamsketch.readers import ReadOptions, Table

PLAIN, ASCII = "c,y\nZürich,1.5\n", "c,y\n" + "a,1\n" * 20_000
CASES = [
    # The file leaves doubt.
    ({"decimal": ","}, "c;y\na;1.234\n", "a", 1234),
    ({"decimal": "."}, 'c,y\na,"1,234"\n', "a", 1234),
    ({"decimal": ","}, "c,y\na,900\na,1.100\n", "a", 1100),
    ({"decimal": ","}, ASCII + "a,1.234\n", "a", 1234),
    ({"thousands": "_"}, "c,y\na,1_234\n", "a", 1234),
    ({"encoding": "cp1251"}, "c,y\nМосква,1\n".encode("cp1251"), "Москва", 1),
    ({"encoding": "cp1251"}, f"{ASCII}Москва,1\n".encode("cp1251"), "Москва", 1),
    ({"delimiter": " "}, "c y\na 1,5\n", "a", 1.5),
    ({"header_line": 2}, "u,v\nc,y\na,1\n", "a", 1),
    ({"quoting": "none"}, 'c,y\n"a,1\nb",2\n', 'b"', 2),
    ({"quoting": "backslash"}, 'c,y\n"a\\\\b",1\n', "a\\b", 1),
    # The file says otherwise.
    ({"thousands": ".", "missing": "x"}, 'c,y\na,x\na,"1,234.5"\n', "a", 1234.5),
    ({"decimal": ","}, "c,x,y\na,0.5,1.234\n", "a", 1.234),
    ({"decimal": ","}, ASCII + "a,2.5\na,1.234\n", "a", 1.234),
    ({"decimal": "."}, "c;y\na;1,5\n", "a", 1.5),
    ({"encoding": "cp1252"}, f"{ASCII}Zürich,1\n", "Zürich", 1),
    ({"delimiter": " "}, "c, y\na, 1\n", "a", 1),
    ({"header_line": 1}, "Title\nc,y\na,1\n", "a", 1),
    ({"header_line": 3}, "c,y\na,1\na,2\na,3\n", "a", 3),
    ({"quoting": "none"}, 'c,y\n"a, b",1\n', "a, b", 1),
    ({"quoting": "none"}, '"c","y"\n"a",1\n', "a", 1),
    ({"quoting": "backslash"}, 'c,y\n"a\\",1\n', "a\\", 1),
    ({"format": "csv"}, '{"c": "a", "y": 1}\n', "a", 1),
    *(({"format": format}, PLAIN, "Zürich", 1.5) for format in ("tsv", "jsonl", "parquet")),
    *(({"encoding": page}, PLAIN, "Zürich", 1.5) for page in ("cp1252", "utf-16-le")),
    ({"delimiter": ";", "decimal": ",", "header_line": 0}, PLAIN, "Zürich", 1.5),
]


@pytest.mark.parametrize("usual, data, level, y", CASES, ids=range(len(CASES)))
def test_the_last_row_is_read_rightly(write, monkeypatch, usual, data, level, y):
    path, options = write(data), ReadOptions(**usual)
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(path.read_bytes())))
    for table in Table(path, usual=options), Table("-").with_usual(options):
        *_, block = table.blocks(["c", "y"])
        last = dict(zip(block.names, block.values[-1], strict=True))
        assert (last[f"c={level}"], last["y"]) == (1, y)


def test_a_file_without_a_header_is_read_as_the_first_was(write, rows):
    usual = ReadOptions(header_line=0)
    for text in ("a,1\n", "x0,x1\na,1\n"):
        assert rows(Table(write(text), usual=usual).blocks(["x1"])) == [{"x1": 1}]


def test_overruling_the_custom_of_a_format_is_said_aloud(write, rows):
    table = Table(write("x,y\n1,1.250\n"), usual=ReadOptions(thousands="."))
    with pytest.warns(SketchWarning, match="column 'y'.*earlier files.*decimal="):
        assert rows(table.blocks(["y"])) == [{"y": 1250}]


def test_a_table_is_read_with_what_the_sketch_remembers(write):
    options = ReadOptions(delimiter=" ", thousands=".", encoding="cp1251", missing="-9")
    first = write("c y\nМосква 1.200\nМосква 5\nМосква -9\n".encode("cp1251"))
    with pytest.warns(SketchWarning, match="skipped 1 row"):
        sketch = ss.sketch(Table(first, options))
        empty = sketch - sketch
        sketch.insert(write("c,y\nМосква,1200.0\nМосква,5\n", "u.csv"))
        sketch.delete(Table(first))
        sketch.delete(Table(first))
    assert sketch == empty
