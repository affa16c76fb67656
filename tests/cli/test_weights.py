from pathlib import Path

import pytest


def test_weights_are_remembered_without_ids(cli, sales):
    first, second = sales("a.csv"), sales("b.csv", seed=1)
    cli("build a.csv -o a --features x --target y --weights w")
    cli("build b.csv -o b --like a")
    cli("merge a b -o both")
    cli("update both --delete a.csv")
    cli("update a --insert b.csv")
    assert cli("info a --json").json["rows"] == pytest.approx(first.w.sum() + second.w.sum())
    assert Path("both").read_bytes() == Path("b").read_bytes()


def test_a_log_cannot_correct_weighted_rows(cli, sales):
    sales("a.csv")
    cli("build a.csv -o a --id id --features x --target y --weights w")
    Path("log.csv").write_text("row,column,delta\n1,y,30\n")
    assert "times their weights" in cli("update a --updates log.csv", status=1).err
