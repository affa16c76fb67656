import io
import os
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamsketch as ss
from streamsketch.data.files import lines
from streamsketch.sketches.linear.buckets import Buckets

COLUMNS = "--features x,city --target y --memory 1MB"


def test_build_gives_the_librarys_bytes(cli, sales, monkeypatch):
    monkeypatch.setattr(lines, "CHUNK_BYTES", 2000)  # so that levels come one by one
    frame = sales("a.csv", 2000, cities="fedcba")
    frame[::-1].to_csv("a.csv", index=False)
    cli("build a.csv -o s --features x,city --target y --weights w --seed 5")
    sketch = ss.RegressionSketch(["x", *(f"city={c}" for c in "abcdef"), "y"], seed=5)
    plain = sketch.copy()
    plain.insert(frame)
    cli("build a.csv -o plain --features x,city --target y --seed 5")
    sketch.insert(frame, weights=frame.w)
    assert (ss.load("plain"), ss.load("s")) == (plain, sketch)
    columns = ["x", "city", "y"]
    assert Path("plain").read_bytes() == ss.sketch(frame, columns, seed=5).to_bytes()
    assert Path("s").read_bytes() == ss.sketch(frame, columns, weights="w", seed=5).to_bytes()


def test_a_sorted_file_widens_the_sketch_seldom(cli, sales, monkeypatch):
    monkeypatch.setattr(lines, "CHUNK_BYTES", 500)
    sales("a.csv", 600, cities=[f"c{k:02}" for k in range(40)])
    widths, widen = [], Buckets.widened
    monkeypatch.setattr(Buckets, "widened", lambda s, c: widths.append(len(c)) or widen(s, c))
    cli("build a.csv -o s --features city")
    assert widths[-1] == 40 and len(widths) < 10


def test_memory_bounds_the_sketch_or_says_so(cli, sales, monkeypatch):
    sales("a.csv", 600, cities="abcdefghijklmnop")
    facts = cli("build a.csv -o s --features x,y --memory 2MB --json").json
    assert 1.8e6 < facts["nbytes"] == ss.load("s").nbytes <= 2e6
    assert (facts["rows"], facts["columns"]) == (600, ["x", "y"])
    monkeypatch.setattr(lines, "CHUNK_BYTES", 500)
    monkeypatch.setattr(lines, "MIN_PIECE_BYTES", 500)
    assert "starting over" in cli(f"build a.csv -o s {COLUMNS}").err
    assert 0.9e6 < ss.load("s").nbytes <= 1e6
    assert cli(f"build a.csv -o t {COLUMNS} --jobs 2 --json").json["rows"] == 600
    assert Path("s").read_bytes() == Path("t").read_bytes()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("a.csv").read_bytes())))
    assert "past --memory" in cli(f"build - -o s {COLUMNS}").err


@pytest.mark.parametrize("id", ["", "--id id"])
def test_all_ways_to_the_same_rows_give_the_same_bytes(cli, sales, id):
    sales("a.csv", cities="bd")
    sales("b.csv", seed=1, cities="abc", first_id=1000)
    sales("c.csv", seed=2, cities="d", first_id=2000)
    cli(f"build a.csv b.csv -o whole {COLUMNS} {id}")
    cli(f"build a.csv -o a {COLUMNS} {id}")
    cli(f"build b.csv -o reordered --features y,city,x --memory 1MB {id}")
    cli("build c.csv -o like --like a")
    cli("merge a reordered -o merged")
    cli("merge a like reordered -o three")
    cli("subtract three like -o subtracted")
    cli("update a --insert b.csv c.csv --delete c.csv")
    for name in ("merged", "subtracted", "a"):
        assert Path(name).read_bytes() == Path("whole").read_bytes(), name


def test_a_log_corrects_cells_and_brings_levels(cli, sales):
    frame = sales("a.csv", cities="b")
    cli(f"build a.csv -o s --id id {COLUMNS}")
    Path("log.csv").write_text("row,column,delta\n3,y,100\n4,city=b,-1\n4,city=a,1\n5,0,0.5\n")
    cli("update s --updates log.csv")
    frame.loc[3, "y"] += 100
    frame.loc[4, "city"] = "a"
    frame.loc[5, "x"] += 0.5
    frame.to_csv("b.csv", index=False)
    cli(f"build b.csv -o t --id id {COLUMNS}")
    assert Path("s").read_bytes() == Path("t").read_bytes()
    Path("log.csv").write_text("row,column,delta\n3,y,1\n3,y,1e30\n")
    assert "log.csv, line 3, column 'y'" in cli("update s --updates log.csv", status=1).err


def test_a_header_alone_starts_an_empty_sketch(cli):
    Path("a.csv").write_text("x,y\n")
    Path("log.csv").write_text("row,column,delta\na,x,1\na,y,3\nb,x,2\nb,y,5\n")
    assert "no rows" in cli("build a.csv -o s").err
    assert "empty" in cli("solve s", status=1).err
    assert cli("update s --updates log.csv --json").json["rows"] == 2
    assert cli("solve s --json").json["coef"] == {"x": pytest.approx(2)}


def test_ids_and_content_are_never_mixed(cli, sales):
    sales("a.csv")
    Path("log.csv").write_text("row,column,delta\n3,y,1\n")
    cli(f"build a.csv -o keyed --id id {COLUMNS}")
    cli(f"build a.csv -o plain {COLUMNS}")
    for line in (
        "update plain --delete a.csv --id id",
        "update plain --updates log.csv",
        "build a.csv -o out --like plain --id id",
        "merge keyed plain -o out",
        "subtract plain keyed -o out",
    ):
        assert "--id" in cli(line, status=1).err
    assert not os.path.exists("out")
    assert "column 'id'" in cli("info keyed").out


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("kind", ["none", "small", "text", "nanoseconds"])
def test_a_sketch_from_python_shows_how_it_is_keyed(cli, kind, weighted):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(50, 2)), columns=["x", "y"])
    numbers = np.arange(50)
    ids = {
        "small": numbers,
        "text": [f"k{n}" for n in numbers],
        "nanoseconds": numbers + 17 * 10**17,
    }
    weights = np.append(1, rng.uniform(0.1, 1, 49)) if weighted else None
    sketch = ss.RegressionSketch(["x", "y"], buckets=512)
    sketch.insert(frame, ids.get(kind), weights)
    sketch.save("s", position={"offset": 7})
    frame.assign(id=ids.get(kind, 0))[:1].to_csv("a.csv", index=False)
    right, wrong = ("", "--id id") if kind == "none" else ("--id id", "")
    cli(f"update s --delete a.csv {wrong}", status=1)
    assert cli(f"update s --delete a.csv {right}").err == ""
    assert len(ss.load("s").coreset()) == 49
    assert ss.load("s").position == cli("info s --json").json["position"] == {"offset": 7}


def test_weights_are_remembered_with_ids(cli, sales):
    sales("a.csv")
    cli(f"build a.csv -o s --id id --weights w {COLUMNS}")
    facts = cli("update s --delete a.csv --json").json
    assert (facts["rows"], facts["exact"]) == (0, True)


def test_likely_mistakes_draw_warnings(cli, sales):
    sales("a.csv")
    sales("b.csv", seed=1)
    assert "repeat" in cli(f"build a.csv b.csv -o s --id id {COLUMNS}").err
    Path("log.csv").write_text("row,column,delta\n999,y,1\n")
    assert "unknown id" in cli("update s --updates log.csv").err
    cli(f"build a.csv -o s {COLUMNS}")
    assert "more than once" in cli("merge s s -o t").err
    assert "never inserted" in cli("update s --delete b.csv", status=1).err
    assert "never inserted" in cli("update s --delete b.csv --force").err
    assert "coreset" not in cli("solve s", status=1).err


def test_sketches_that_differ_say_how(cli, sales):
    sales("a.csv")
    cli(f"build a.csv -o a {COLUMNS}")
    cli("build a.csv -o b --features z --seed 1 --memory 2MB")
    said = cli("merge a b -o a", status=1).err
    assert all(part in said for part in ("seed differs", "--memory", "'z'", "--like"))
    assert "with_columns" not in said
