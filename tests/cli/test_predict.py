import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

MODEL = {"coef": {"x": -2, "g=é": 10}, "intercept": 1, "baselines": ["g=a"]}


@pytest.fixture
def model():
    Path("fit.json").write_text(json.dumps(MODEL))


def test_predictions_have_the_cost_of_their_fits(cli, sales):
    frame = sales("a.csv")
    fits = cli("fit a.csv --target y --features x,city --quantile 0.1,0.9 --json")
    Path("fit.json").write_text(fits.out)
    table = pd.read_csv(io.StringIO(cli("predict fit.json a.csv --id id").out))
    assert table.id.tolist() == frame.id.tolist()
    for fit in fits.json:
        tau, residuals = fit["quantile"], frame.y - table[f"prediction {fit['loss']}"]
        assert np.maximum(tau * residuals, (tau - 1) * residuals).sum() == pytest.approx(
            fit["cost"]
        )


def test_every_row_has_an_output(cli, model):
    Path("a.csv").write_text("G,X,k\na,1,5\né,1,6\nnew,1,7\na,,8\n,1,9\na,2,\na,3,0\n", "utf-8")
    result = cli("predict fit.json a.csv")
    assert result.out.split() == ["prediction", "-1.0", "9.0", '""', '""', '""', "-3.0", "-5.0"]
    assert "2 rows with a missing value" in result.err and "'g=new'" in result.err
    rows = cli("predict fit.json a.csv --id k --json").json
    assert [row["k"] for row in rows] == [5, 6, 7, 8, 9, None, 0]
    assert [row["prediction"] for row in rows] == [-1, 9, None, None, None, None, -5]


def test_text_is_no_formula(cli, model):
    keys = ["=1+1", "+cmd", "-2+3", "@SUM(A1)", "-7", "-1.5", "a\x1b[2J"]
    pd.DataFrame({"=k": keys, "g": "a", "x": 1}).to_csv("a.csv", index=False)
    header, *rows = cli("predict fit.json a.csv --id", "=k").out.splitlines()
    assert header == "'=k,prediction"
    safe = ["'=1+1", "'+cmd", "'-2+3", "'@SUM(A1)", "-7", "-1.5", "a\x1b[2J"]
    assert rows == [f"{key},-1.0" for key in safe]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le"])
def test_a_fit_may_be_saved_again(cli, encoding):
    text = json.dumps(MODEL, ensure_ascii=False, indent=1)
    Path("fit.json").write_text(text, encoding, newline="\r\n")
    Path("a.csv").write_text("g,x\né,1\n", "utf-8")
    assert cli("predict fit.json a.csv").out == "prediction\n9.0\n"


@pytest.mark.parametrize(
    "text", ["", "[]", '{"coef": {"x": NaN}, "intercept": 0}', '{"coef": {"x": 1}}', '{"coef": 1']
)
def test_a_bad_fit_is_refused(cli, text):
    Path("fit.json").write_text(text)
    assert "is not a fit" in cli("predict fit.json a.csv", status=1).err


def test_a_model_without_features(cli):
    Path("a.csv").write_text("x,y\n,1\n2,5\n3,9\n")
    Path("fit.json").write_text(cli("fit a.csv --target y --json --features", "").out)
    assert cli("predict fit.json a.csv").out.split() == ["prediction", "5.0", "5.0", "5.0"]


def test_an_id_of_zero_is_not_taken_for_a_missing_one(cli, tmp_path):
    (tmp_path / "line.csv").write_text("x,y\n1,2\n2,4\n3,6\n")
    (tmp_path / "line.json").write_text(cli("fit line.csv --target y --json").out)
    (tmp_path / "gaps.csv").write_text("id,x\n0,\n,5\n7,1\n")
    assert cli("predict line.json gaps.csv --id id").out == "id,prediction\n0,\n,\n7,2.0\n"
