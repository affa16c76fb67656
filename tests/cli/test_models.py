"""Formulas, penalties, clusters and sampling weights on each route of the command."""

import io
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import streamsketch as ss
from streamsketch.cli import fits as fitting

FORMULA = "y ~ bs(x, df=4) + z * city"


@pytest.fixture
def frame(sales):
    """More clusters than a category may have levels."""
    frame = sales("a.csv", rows=2400)
    frame.insert(0, "shop", [f"s{k // 2}" for k in range(2400)])
    frame.to_csv("a.csv", index=False)
    return frame


@pytest.fixture(params=["memory", "sketch", "passes", "solve"])
def fitted(request, cli, frame, monkeypatch):
    def run(options, *words):
        if request.param == "solve":
            cli("build a.csv -o s --keep-rows 9999 --weights w")
            return cli(f"solve s --json {options}", *words).json
        monkeypatch.setattr(fitting, "SMALL_ROWS", 50_000 if request.param == "memory" else 10)
        exact = "--exact" * (request.param == "passes")
        return cli(f"fit a.csv --weights w --json {exact} {options}", *words).json

    return run


@pytest.mark.parametrize("cluster", [None, "shop", "id"])
def test_errors_are_those_of_python(fitted, frame, cluster):
    options = f"--cluster {cluster}" if cluster else ""
    found = fitted(f"--target y --features x,city --loss l2 --weight-type sampling {options}")
    model = {"features": ["x", "city"], "weights": "w", "weight_type": "sampling"}
    wanted = ss.fit(frame, ss.Lp(2), cluster=cluster, **model)
    assert [*found["stderr"].values()] == pytest.approx(wanted.stderr)
    assert (found["clusters"], found["rows"]) == (wanted.clusters, 2400)


@pytest.mark.parametrize(
    ("options", "loss", "penalty"),
    [
        ("--lasso 900", ss.L1(), ss.Lasso(900)),
        ("--loss huber:2 --ridge 9", ss.Huber(2), ss.Ridge(9)),
    ],
)
def test_penalties_and_formulas_are_those_of_python(fitted, frame, options, loss, penalty):
    for words, model in [
        (["--target", "y", "--features", "x,z,city"], {"features": ["x", "z", "city"]}),
        (["--formula", FORMULA], {"formula": FORMULA}),
    ]:
        found = fitted(options, *words)
        wanted = ss.fit(frame, loss, weights="w", penalty=penalty, **model)
        assert found["coef"] == pytest.approx(dict(zip(wanted.features, wanted.coef, strict=True)))
        assert found["stderr"] is None


def test_predict_runs_only_the_formula_that_it_is_given(cli, frame):
    Path("fit.json").write_text(cli("fit a.csv --json --quantile 0.2,0.8 --formula", FORMULA).out)
    assert "--formula" in cli("predict fit.json a.csv", status=1).err
    found = pd.read_csv(io.StringIO(cli("predict fit.json a.csv --id id --formula", FORMULA).out))
    assert found.id.tolist() == frame.id.tolist()
    wanted = ss.fit(frame, ss.Quantile(0.8), formula=FORMULA).predict(frame)
    np.testing.assert_allclose(found.iloc[:, 2], wanted)


def test_what_cannot_be_done_is_refused(cli, frame):
    cli("build a.csv -o linear --features x --target y")
    for option in "--cluster x", "--weight-type sampling":
        assert "--keep-rows" in cli(f"solve linear {option}", status=1).err
    assert cli("solve linear --lasso 1e9 --json").json["coef"] == {"x": 0}
    for options in "--formula y~x --target y", "--formula y~x --features x", "--lasso 1", "":
        cli(f"fit a.csv {options}", status=2)
    assert "a ridge suits" in cli("fit a.csv --target y --loss l2 --lasso 1", status=1).err


def test_a_loss_without_an_exact_route_is_not_sent_to_it(cli, frame, monkeypatch):
    monkeypatch.setattr(fitting, "SMALL_ROWS", 10)
    monkeypatch.setattr("streamsketch.multipass.plan._LARGE_SAMPLE", 1500)
    result = cli("fit a.csv --target y --features x --loss topk:5 --exact")
    for text in result.out, result.err:
        assert "only L1, Quantile" in text and "--exact" not in text
