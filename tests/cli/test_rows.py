"""The command on a `RowSketch`."""

import contextlib
import io
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamsketch as ss
from streamsketch.cli import fits, rows, sketches
from streamsketch.data.files import lines
from streamsketch.parallel import sharing
from tests.cli.test_safety import killed_build
from tests.sketches.rows.common import column, filled, held

KEEP = "--keep-rows 1000 --id id"


@pytest.fixture
def small_pieces(monkeypatch):
    """Threads stand in for the processes of ``--jobs``, which would not see these sizes."""

    def executor(args):
        return ThreadPoolExecutor(args.jobs) if args.jobs > 1 else contextlib.nullcontext()

    for module in (fits, rows, sketches):
        monkeypatch.setattr(module, "executor", executor)
    monkeypatch.setattr(lines, "CHUNK_BYTES", 16_000)
    monkeypatch.setattr(lines, "MIN_PIECE_BYTES", 16_000)
    monkeypatch.setattr(sharing, "PIECE_BYTES", 30_000)


def write(name, text):
    Path(name).write_text(text.replace(" ", "\n") + "\n")


def test_build_like_merge_and_info(cli, sales):
    a, b = sales("a.csv"), sales("b.csv", seed=1, cities="cd", first_id=300)
    cli("build a.csv -o a --keep-rows 400 --id ID --weights w --seed 3")
    cli("build b.csv -o b --like a")
    assert "300, all held" in cli("info b").out
    facts = cli("merge a b -o s --json").json
    whole = filled(a, b, size=400, ids="id", weights="w", seed=3)
    assert Path("s").read_bytes() == whole.to_bytes()
    assert (facts["held"], facts["exact"], facts["id"]) == (len(held(whole)), False, "id")
    assert "city (4 levels)" in cli("info s").out
    cli("build a.csv -o linear --features x,y --memory 1MB")
    for line, cause in {
        "merge a s -o t": "share ids",
        "subtract s a -o t": "cannot be subtracted",
        "merge a linear -o t": "--keep-rows",
        "build b.csv -o t --like a --id x": "cannot be changed",
        "update linear --drop x<1": "--keep-rows",
        "solve linear --cluster x": "--keep-rows",
    }.items():
        assert cause in cli(line, status=1).err
    assert not os.path.exists("t")


@pytest.mark.parametrize(
    ("options", "columns"),
    [
        ("--features x,city --target z", "id x city z"),
        ("--exclude w,z", "id x city y"),
        ("--target x", "id z city w y x"),
    ],
)
def test_build_chooses_columns(cli, sales, options, columns):
    frame = sales("a.csv", 20)
    cli(f"build a.csv -o s {KEEP} {options}")
    assert ss.load("s").columns == tuple(columns.split())
    assert held(ss.load("s")) == frame[columns.split()].to_dict("records")


def test_files_with_other_columns_and_a_pipe(cli, monkeypatch, small_pieces):
    write("a.csv", "id,x,junk 1,2,a")
    write("b.csv", "ID,y 2,3")
    assert cli(f"build a.csv b.csv -o s {KEEP} --exclude junk --jobs 2").err == ""
    assert held(ss.load("s")) == [{"id": 1, "x": 2, "y": None}, {"id": 2, "x": None, "y": 3}]
    cli(f"build a.csv -o s {KEEP}")
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(b'{"id": 1, "z": "k"}\n')))
    cli("update s --insert b.csv -")
    assert held(ss.load("s"))[0] == {"id": 1, "x": None, "junk": None, "y": None, "z": "k"}


def test_an_empty_file_gives_an_empty_sketch(cli):
    Path("a.csv").touch()
    assert "a.csv has no rows" in cli(f"build a.csv -o s {KEEP}").err
    assert ss.load("s") == ss.RowSketch(1000, "id")


def test_a_long_pipe_may_lack_a_column(cli, monkeypatch):
    write("a.csv", "id,x 0,2")
    cli(f"build a.csv -o s {KEEP}")
    data = b"".join(b'{"id": %d, "note": "%s"}\n' % (k % 9 + 1, b"a" * 99) for k in range(9000))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(data)))
    cli("update s --insert -")
    assert column(ss.load("s"), "x") == [2] + [None] * 9


def test_times_are_features_only_when_named(cli):
    write("a.csv", "day,y 2024-01-01,1 2024-01-03,5")
    cli("build a.csv -o s --keep-rows 9")
    assert "left out 'day' (times)" in cli("solve s").err
    assert cli("solve s --numeric day --json").json["coef"] == {"day": pytest.approx(2)}
    cli("build a.csv -o s --keep-rows 9 --numeric day")
    assert cli("solve s --json").json["coef"] == {"day": pytest.approx(2)}
    assert cli("solve s --categorical day --json").json["coef"] == {"day=2024-01-03": 4}


def test_changes_apply_in_the_order_given(cli):
    write("a.csv", "id,day,x 1,2025-12-31,1 2,2026-01-01,2 3,2026-01-02,3")
    write("new.csv", "id,day,x 3,2026-01-03,30 4,2025-01-01,4")
    write("gone.csv", "id 3")
    write("log.csv", "row,column,delta 3,x,0.5")
    cli(f"build a.csv -o s {KEEP}")
    start = Path("s").read_bytes()
    cli("update s --delete gone.csv --insert new.csv --updates log.csv --drop", "day < 2026-01-01")
    assert column(ss.load("s"), "x") == [2, 30.5]
    Path("s").write_bytes(start)
    cli("update s --drop day<2026-01-01 --updates log.csv --insert new.csv")
    assert column(ss.load("s"), "x") == [2, 30, 4]
    said = cli("update s --insert new.csv --delete gone.csv").err
    assert "removed 1 row that --insert had just added" in said
    assert column(ss.load("s"), "x") == [2, 4]
    assert "wrong shard" in cli("update s --updates log.csv").err


def test_a_failed_update_changes_nothing(cli):
    write("a.csv", "id,day,x 1,01/02/2027,1")
    write("bad.csv", "id,x 2,3 3,oops")
    write("noid.csv", "id,x 2,3 ,4")
    cli(f"build a.csv -o s {KEEP}")
    cli("build a.csv -o plain --keep-rows 9")
    before = Path("s").read_bytes()
    for line, cause in {
        "s --delete a.csv --insert bad.csv": "bad.csv, line 3",
        "s --insert noid.csv": "noid.csv, line 3",
        "s --drop day<2026-01-01": "no order",
        "s --insert a.csv --categorical x": "held numbers before",
        "s --drop nope=1": "nope",
        "plain --delete a.csv": "no ids",
    }.items():
        assert cause in cli(f"update {line}", status=1).err
    for line in ("update s --drop x", "build a.csv -o s --keep-rows 9 --memory 1MB"):
        cli(line, status=2)
    assert Path("s").read_bytes() == before


def test_solve_where_and_by(cli, sales):
    frame = sales("a.csv").assign(zip=lambda f: f.id % 3 * 450 + 100)
    frame.to_csv("a.csv", index=False)
    cli(f"build a.csv -o s {KEEP} --target y --categorical zip")
    conditions = "--where", "X > 0 or city in (a)", "--where", "zip < 600"
    found = cli("solve s --features x,z --by city --json", *conditions).json
    chosen = frame.query("(x > 0 or city == 'a') and zip < 600")
    assert list(found) == ["a", "b", "c"]
    for city, group in chosen.groupby("city"):
        best = ss.fit(group, target="y", features=["x", "z"])
        assert (found[city]["rows"], found[city]["exact"]) == (len(group), True)
        assert found[city]["cost"] == pytest.approx(best.cost)
    assert "Where city = b" in cli("solve s --by city").out
    result = cli("solve s --json")
    assert "left out 'city'" in result.err
    assert list(result.json["coef"]) == ["x", "z", "w", "zip=1000", "zip=550"]
    Path("fit.json").write_text(result.out)
    found = pd.read_csv(io.StringIO(cli("predict fit.json a.csv").out)).prediction
    assert np.abs(found - frame.y).sum() == pytest.approx(result.json["cost"])


@pytest.mark.parametrize(
    ("options", "repeats"),
    [("100", "none"), ("100 --id id", "same"), ("5000 --id id", "new")],
)
def test_jobs_give_the_same_bytes(cli, sales, small_pieces, options, repeats):
    first, second = sales("a.csv", 1500), sales("b.csv", 1500, seed=1, first_id=700)
    frame = pd.concat([first, first[::-1] if repeats == "same" else second])
    frame.to_csv("a.csv", index=False)
    cli(f"build a.csv -o one --keep-rows {options}")
    cli(f"build a.csv -o two --keep-rows {options} --jobs 2")
    assert Path("one").read_bytes() == Path("two").read_bytes()
    cli("update one --insert a.csv")
    cli("update two --insert a.csv --jobs 2")
    assert Path("one").read_bytes() == Path("two").read_bytes()
    if repeats != "none":
        latest = frame.drop_duplicates("id", keep="last").set_index("id")
        assert column(ss.load("two"), "y") == latest.y[column(ss.load("two"), "id")].tolist()


def test_jobs_hold_the_latest_version_of_a_sampled_row(cli, sales, small_pieces):
    """The bytes may differ: whether a replaced row has lowered a limit depends on the pieces."""
    frame = pd.concat([sales("a.csv", 1500), sales("b.csv", 1500, seed=1, first_id=700)])
    frame.to_csv("a.csv", index=False)
    latest, ids = frame.drop_duplicates("id", keep="last").set_index("id"), []
    for jobs in (1, 2):
        cli(f"build a.csv -o s --keep-rows 200 --id id --jobs {jobs}")
        ids.append(column(ss.load("s"), "id"))
        assert column(ss.load("s"), "y") == latest.y[ids[-1]].tolist()
    assert len({*ids[0]} & {*ids[1]}) >= 140  # the uniform lane is the same


@pytest.mark.parametrize(("options", "jobs"), [("", 1), ("--id id", 1), ("--id id", 2)])
def test_a_killed_build_resumes(cli, sales, start, small_pieces, options, jobs):
    sales("long.csv", 3000)
    line = f"build long.csv --keep-rows 200 {options} --jobs {jobs}"
    cli(f"{line} -o clean")
    killed_build(lambda _, prepare: start(f"{line} -o s --checkpoint-every 0", prepare))
    assert "resuming" in cli(f"{line} -o s").err
    assert Path("s").read_bytes() == Path("clean").read_bytes()
    assert not os.path.exists("s.checkpoint")


@pytest.mark.parametrize("name", ["a.csv", "a.jsonl", "a.parquet"])
def test_one_pass_gives_the_same_fit_with_jobs(cli, sales, small_pieces, monkeypatch, name):
    monkeypatch.setattr(fits, "SMALL_ROWS", 100)
    frame = sales("a.csv", 3000).rename(columns={"z": "_weight"})
    frame = frame.assign(id=frame.id % 7, y=frame.y.mask(frame.id % 100 == 0))
    frame.to_csv("a.csv", index=False)
    frame.to_json("a.jsonl", orient="records", lines=True)
    frame.to_parquet("a.parquet", row_group_size=500)
    line = f"fit {name} --target y --features x,_weight,city --weights w --id id --json"
    old_flags = "--memory 60KB --seed 1"
    found = cli(f"{line} {old_flags}").json
    assert found == cli(f"{line} {old_flags} --jobs 2").json
    assert (found["exact"], found["skipped"]) == (False, 30)
    best, whole = cli(f"{line} --exact").json, cli(line).json
    assert whole["exact"] and whole["cost"] == pytest.approx(best["cost"])
    for term, value in best["coef"].items():
        assert abs(found["coef"][term] - value) < 4 * found["sketch_error"][term]


@pytest.mark.parametrize("flags", ["--resolution 0.5", "--expected-rows 3000 --memory 2MB"])
def test_the_settings_of_a_linear_sketch_make_one_pass_use_one(cli, sales, monkeypatch, flags):
    monkeypatch.setattr(fits, "SMALL_ROWS", 100)
    sales("a.csv", 3000).mask(lambda frame: frame == 7).to_csv("a.csv", index=False)
    columns = "a.csv --target y --features x,city,id"
    cli(f"build {columns} {flags} -o s")
    found, stored = cli(f"fit {columns} {flags} --json").json, cli("solve s --json").json
    assert found["coef"] == stored["coef"] != cli(f"fit {columns} --json").json["coef"]
    assert found["skipped"] >= 1


@pytest.mark.parametrize("more", ["--cluster w", "--weight-type sampling", "--memory 6KB"])
def test_those_settings_give_way_where_a_linear_sketch_cannot_serve(cli, sales, monkeypatch, more):
    monkeypatch.setattr(fits, "SMALL_ROWS", 100)
    sales("a.csv", 3000)
    line = f"fit a.csv --target y --features x,z {more} --json"
    found = cli(f"{line} --resolution 0.5")
    assert "have no effect" in found.err
    assert found.json == cli(line).json


def test_one_pass_keeps_every_row_of_a_wide_model(cli, tmp_path, monkeypatch):
    monkeypatch.setattr(fits, "SMALL_ROWS", 100)
    targets = np.random.default_rng(0).normal(size=(101, 300))
    lines = [f"c{k},{value}" for row in targets for k, value in enumerate(row)]
    (tmp_path / "a.csv").write_text("\n".join(["city,y", *lines]))
    found = cli(f"fit {tmp_path / 'a.csv'} --target y --features city --json").json
    assert found["exact"] and found["passes"] == 1
    assert found["cost"] == pytest.approx(np.abs(targets - np.median(targets, axis=0)).sum())


def test_a_linear_sketch_does_not_import_the_rows():
    code = "import sys; from streamsketch.cli import facts, fits, sketches; print(*sys.modules)"
    assert "sketches.rows" not in subprocess.check_output([sys.executable, "-c", code], text=True)
