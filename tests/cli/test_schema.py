"""What the command remembers about a table, and the mistakes that it catches."""

import datetime as dt
import io
import re
import sys
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamsketch as ss
from streamsketch.cli import fits

HEADER = "id,city,area,price\n"
BERN = "".join(f"{k},Bern,{10 * k},{100 * k}\n" for k in (1, 3, 5, 7))
GENF = "".join(f"{k},Genf,{10 * k},{100 * k + 500}\n" for k in (2, 4, 6, 8))


def write(**files):
    for name, text in files.items():
        Path(f"{name}.csv").write_text(text, "utf-8")


@pytest.fixture
def homes(cli):
    write(homes=HEADER + BERN + GENF)
    cli("build homes.csv -o s.sk --id id --features city,area --target price --memory 4MB")
    return Path("s.sk").read_bytes()


def test_the_options_of_python_are_flags(cli):
    days = "".join(
        f"{k},1970-01-{k:02},{k % 3},n{k},{2 * k + 7 * (k % 3 == 0)}\n" for k in range(1, 10)
    )
    write(t="key,day,zip,note,y\n" + days + "10,,0,,1\n")
    flags = "--numeric day --categorical zip --exclude note --dropna"
    cli(f"build t.csv -o s.sk --target y --id key {flags}")
    for line in (f"fit t.csv --target y --id key {flags}", "solve s.sk"):
        result = cli(f"{line} --baselines zip=1 --json")
        assert result.json["coef"] == pytest.approx({"day": 2, "zip=0": 7, "zip=2": 0})
    Path("fit.json").write_text(result.out)
    assert ss.load_fit("fit.json").predict({"day": dt.date(1970, 1, 3), "zip": 0}) == pytest.approx(
        13
    )
    assert [*cli("solve s.sk --exclude zip --json").json["coef"]] == ["day"]
    assert "COLUMN=LEVEL" in cli("solve s.sk --baselines zip", status=2).err


def test_rows_that_share_an_id_stay_apart_in_a_fit(cli, monkeypatch):
    monkeypatch.setattr(fits, "SMALL_ROWS", 2)
    write(t="id,y\n1,0\n1,0\n1,90\n")
    assert cli("fit t.csv --target y --id id --json").json["intercept"] == 0


def test_a_level_whose_rows_are_deleted_has_no_prediction(cli, homes):
    write(genf=HEADER + GENF)
    cli("update s.sk --delete genf.csv")
    Path("fit.json").write_text(cli("solve s.sk --json").out)
    result = cli("predict fit.json homes.csv --json")
    assert [row["prediction"] for row in result.json] == pytest.approx(
        [100, 300, 500, 700] + [None] * 4
    )
    assert "'city=Genf'" in result.err


def test_reading_options_are_remembered(cli):
    write(a="id,x,y\n1,1,2\n2,2,4\n3,-999,6\n", b="id,x,y\n4,-999,8\n5,5,10\n")
    cli("build a.csv -o s.sk --id id --missing -999")
    assert cli("update s.sk --insert b.csv --json").json["skipped"] == 1
    Path("fit.json").write_text(cli("solve s.sk --json").out)
    found = [row["prediction"] for row in cli("predict fit.json b.csv --json").json]
    assert found == pytest.approx([None, 10])


@pytest.mark.parametrize(
    ("flag", "text", "cause"),
    [
        ("--updates", "row,column,delta\n1,city=Genf,1\n", "several levels or none.*--force"),
        ("--updates", "row,column,delta\n1,city=Bern,-1\n", "several levels or none"),
        ("--updates", "row,column,delta\n1,city,Genf\n", "not a number; name a level.*=NEW"),
        ("--updates", "row,column,delta\n1,city,1\n", "'city' holds text, and a log adds"),
        ("--delete", "id\n1\n", "only ids, but a row is deleted by its values"),
        ("--delete", HEADER + "99,Bern,1,1\n", "never inserted.*--force"),
    ],
)
def test_a_change_that_would_spoil_the_sketch_is_refused(cli, homes, flag, text, cause):
    write(change=text)
    assert re.search(cause, cli(f"update s.sk {flag} change.csv", status=1).err)
    assert Path("s.sk").read_bytes() == homes


def test_a_forced_change_and_a_stale_row_are_told_of_ever_after(cli, homes):
    write(stale=HEADER + "1,Bern,10,999\n", unknown=HEADER + "99,Bern,1,1\n")
    for line in ("update s.sk --delete stale.csv", "solve s.sk", "info s.sk"):
        assert "deleted with other values" in cli(line).err
    for line in ("update s.sk --delete unknown.csv --force", "info s.sk"):
        assert "cannot be solved" in cli(line).err


def test_an_id_that_comes_again_with_another_level_is_a_repeat(cli, homes):
    write(again=HEADER + "1,Genf,10,100\n")
    assert "ids in 'id' repeat" in cli("update s.sk --insert again.csv").err


def test_a_shard_may_name_its_ids_otherwise(cli, homes):
    write(shard="key,city,area,price\n20,Bern,5,50\n")
    assert "unknown column 'id'" in cli("build shard.csv -o t.sk --like s.sk", status=1).err
    cli("build shard.csv -o t.sk --like s.sk --id key")
    assert "taken to be the same ids" in cli("merge s.sk t.sk -o sum.sk").err
    assert cli("update t.sk --delete shard.csv --json").json["rows"] == 0


def test_no_strict_leaves_out_rows_that_were_never_inserted(cli, homes):
    write(unknown=HEADER + "99,Bern,1,1\n")
    cli("update s.sk --delete unknown.csv --force")
    assert "--no-strict" in cli("solve s.sk", status=1).err
    result = cli("solve s.sk --no-strict --json")
    assert result.json["coef"] == pytest.approx({"city=Genf": 500, "area": 10})
    assert "warning" in result.err


def test_weights_that_came_with_an_update_are_not_forgotten(cli, homes):
    write(b="id,city,area,price,w\n20,Bern,5,50,3\n", log="row,column,delta\n20,price,1\n")
    cli("update s.sk --insert b.csv --weights w")
    assert "weights" in cli("update s.sk --updates log.csv", status=1).err
    assert "--weights 1 for none" in cli("update s.sk --delete b.csv", status=1).err
    cli("update s.sk --delete b.csv --weights w")
    assert ss.load("s.sk") == ss.from_bytes(homes)


def test_a_sum_made_in_python_remembers_its_weights(cli, sales):
    for k, name in enumerate("ab"):
        sales(f"{name}.csv", seed=k)
        cli(f"build {name}.csv -o {name}.sk --features x --target y --weights w")
    (ss.load("a.sk") + ss.load("b.sk")).save("sum.sk")
    cli("update sum.sk --delete b.csv")
    assert ss.load("sum.sk") == ss.load("a.sk")


def test_a_name_may_hold_an_equals_sign(cli):
    for age in (18, 65):
        write(t=f"age>={age},score (1=best)\n0,1\n1,3\n1,3\n")
        cli(f"build t.csv -o {age}.sk --target", "score (1=best)")
    assert cli("solve 18.sk --json").json["coef"] == pytest.approx({"age>=18": 2})
    assert "columns differ" in cli("merge 18.sk 65.sk -o sum.sk", status=1).err


@pytest.mark.parametrize(
    ("text", "flags", "advice"),
    [
        ("day,y\n2024-01-01,1\n2024-01-02,2\n", "--features day", "--numeric"),
        ("day,y\n01/02/2024,1\n02/02/2024,2\n", "--features day", "--numeric"),
        ("Unnamed: 0,y\n0,1\n1,2\n", "", "--exclude"),
        ("city,y\nBern,1\nBERN,2\n", "--features city", "differ only in case"),
        ("_change_type,x,y\ninsert,1,1\ndelete,2,2\n", "", "change feed"),
    ],
)
def test_a_doubtful_column_draws_a_warning(cli, text, flags, advice):
    write(t=text)
    assert re.search(f"warning: .*{advice}", cli(f"fit t.csv --target y {flags}").err)


def test_a_change_feed_is_not_inserted_in_silence(cli, homes):
    write(feed="id,city,area,price,METADATA$ACTION\n20,Bern,5,50,DELETE\n")
    assert "change feed" in cli("update s.sk --insert feed.csv").err


def test_a_day_is_one_level_in_every_format(cli):
    write(t="day,y\n2024-01-01,1\n2024-01-02,5\n")
    pd.read_csv("t.csv", parse_dates=["day"]).to_parquet("t.parquet")
    result = cli("fit t.parquet t.csv --target y --categorical day --json")
    assert result.json["coef"] == pytest.approx({"day=2024-01-02": 4})


def test_a_date_out_of_range_names_its_place(cli):
    days = pa.array([0, 2**31 - 1], pa.int32()).cast(pa.date32())
    pq.write_table(pa.table({"d": days, "y": [1, 2]}), "t.parquet")
    assert (
        "t.parquet, row 2, column 'd'" in cli("fit t.parquet --target y --features d", status=1).err
    )


def test_a_sketch_in_the_wrong_place_is_recognised(cli, homes):
    assert "it is a sketch; solve it first" in cli("predict s.sk homes.csv", status=1).err
    assert "update s.sk --insert" in cli("build homes.csv -o s.sk --like s.sk").err


def test_predictions_go_out_in_utf8(cli, homes, monkeypatch):
    Path("fit.json").write_text(cli("solve s.sk --json").out)
    write(new="id,city,area\n東京,Bern,1\n")
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream := io.TextIOWrapper(io.BytesIO(), "cp1252"))
        cli("predict fit.json new.csv --id id")
    assert "東京," in stream.buffer.getvalue().decode()
