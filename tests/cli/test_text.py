"""Users' text comes out as it went in, but cannot steer a terminal or a spreadsheet."""

import csv
import io
import json
import os
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import streamsketch as ss

HARMLESS = [
    "山田\u3000太郎",
    "AB\xa0123",
    "علی\u200cرضا",
    "👩\u200d🔬",
    "שלום\u200f!",
    "a\xadb\ue000",
]
STEERING = {"a\x1b[2Jb": r"a\x1b[2Jb", "c\x9bd": r"c\x9bd", "e\u202ef": r"e\u202ef"}
STEERING |= {"g\th": r"g\th", "i\nj": r"i\nj", "k\r=1": r"k\r=1", "l\u2067m": r"l\u2067m"}
TEXTS = [*HARMLESS, *STEERING]
NAME = "größe (m)\x07"


@pytest.fixture
def table():
    frame = pd.DataFrame({"g": TEXTS * 4, NAME: range(4 * len(TEXTS))})
    frame["y"] = frame[NAME] ** 2 % 17
    frame.to_csv("a.csv", index=False, quoting=csv.QUOTE_NONNUMERIC)
    ss.fit(frame).save("fit.json")
    return frame


def assert_shown(text):
    assert all(each in text for each in (*HARMLESS, *STEERING.values()))
    assert_inert(text)


def assert_inert(text):
    assert not {*"\x07\x1b\x9b\u202e\u2067\t\r"} & {*text}


def test_data_is_untouched(cli, table):
    rows = csv.DictReader(io.StringIO(cli("predict fit.json a.csv --id g").out, newline=""))
    assert [row["g"] for row in rows] == TEXTS * 4
    assert [row["g"] for row in cli("predict fit.json a.csv --id g --json").json] == TEXTS * 4
    record = cli("fit a.csv --target y --categorical g --json").json
    assert {*record["coef"], *record["baselines"]} == {NAME, *(f"g={text}" for text in TEXTS)}
    assert ss.load_fit("fit.json").tidy().index[1:].tolist() == [*record["coef"]]
    cli("build a.csv -o s --keep-rows 100")
    assert {*ss.load("s").sample()["g"].to_pylist()} == {*TEXTS}
    assert {*cli("solve s --target y --by g --json").json} == {*TEXTS}


@pytest.mark.parametrize("kind", ["csv", "jsonl", "parquet"])
def test_ids_come_out_as_they_are_written(cli, kind):
    ids = ["e\u0301", "\xa0a\u3000", "007", "1.0", "1 000", "TRUE", "\u200bc", "1e3"]
    ids += {"csv": [], "jsonl": [" b "], "parquet": [" b ", "NA"]}[kind]
    frame, path = pd.DataFrame({"k": ids, "j": ids[::-1], "x": 1}), f"a.{kind}"
    if kind == "jsonl":
        frame.to_json(path, orient="records", lines=True)
    else:
        getattr(frame, f"to_{kind}")(path, index=False)
    ss.fit({"x": [1, 2, 3], "y": [2, 4, 6]}).save("fit.json")
    rows = csv.DictReader(io.StringIO(cli(f"predict fit.json {path} --id k").out))
    assert [row["k"] for row in rows] == ids
    rows = cli(f"predict fit.json {path} --id k,j --json").json
    assert [[row["k"], row["j"]] for row in rows] == frame[["k", "j"]].to_numpy().tolist()


def test_what_is_for_reading_has_its_control_characters_spelled_out(cli, table):
    fit = ss.load_fit("fit.json")
    assert_shown(fit.summary())
    assert_shown(fit._repr_html_())
    assert_inert(repr(fit))
    assert_shown(cli("fit a.csv --target y --categorical g").out)
    cli("build a.csv -o s --keep-rows 100")
    assert_shown(cli("solve s --target y --by g").out)
    assert "größe (m)\\x07" in cli("info s").out


def test_errors_and_warnings_cannot_steer_a_terminal(cli):
    name = "".join(TEXTS)
    Path(name).write_text("x,y\n")
    assert_shown(cli("fit --target y", name, status=1).err)
    with pytest.raises(ss.SketchError) as caught:
        ss.load_fit(name)
    assert_shown(str(caught.value))
    assert caught.value.file == name


def test_data_on_a_terminal_is_spelled_out(cli, table, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert_shown(cli("predict fit.json a.csv --id g").out)
    for line in "predict fit.json a.csv --id g --json", "fit a.csv --target y --json":
        assert_inert(cli(line).out)


def test_a_formula_behind_a_control_character_is_defused(cli):
    Path("fit.json").write_text(json.dumps({"coef": {"x": 1}, "intercept": 0}))
    pd.DataFrame({"k": ["\x01=1+1", "\x7f@a"], "x": 1}).to_csv("a.csv", index=False)
    assert cli("predict fit.json a.csv --id k").out == "k,prediction\n'\x01=1+1,1.0\n'\x7f@a,1.0\n"


def test_a_pipe_gets_utf8_whatever_the_locale(table):
    line = "-m streamsketch fit a.csv --target y --categorical g"
    command = [sys.executable, *line.split()]
    found = subprocess.check_output(command, env=os.environ | {"PYTHONIOENCODING": "cp1252"})
    assert_shown(found.decode())
