import io
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog
from statsmodels.datasets import engel

import streamsketch as ss
from simulators.problems import flights, flights_path
from streamsketch.cli import fits as fitting
from streamsketch.loss_names import LOSSES, parse_loss

FLIGHTS = "--target arr_delay --features dep_delay,distance,air_time,hour,carrier --quantile 0.9"


def optimum(design, target, tau, weights=1.0):
    """By HiGHS, on the dual."""
    weights = np.broadcast_to(weights, len(target))
    bounds = np.column_stack([(tau - 1) * weights, tau * weights])
    return -linprog(-target, A_eq=design.T, b_eq=np.zeros(design.shape[1]), bounds=bounds).fun


def test_engel_gives_the_published_values(cli):
    engel.load_pandas().data.to_csv("engel.csv", index=False)
    fits = cli("fit --quantile 0.25 0.5,0.75 engel.csv --target foodexp --json").json
    assert [fit["quantile"] for fit in fits] == [0.25, 0.5, 0.75]
    assert all(fit["exact"] for fit in fits)
    found = [[fit["intercept"], fit["coef"]["income"]] for fit in fits]
    published = [[95.48354, 0.47410], [81.48225, 0.56018], [62.39659, 0.64401]]
    np.testing.assert_allclose(found, published, atol=1e-5)
    assert "0.560181" in cli("fit engel.csv --target foodexp").out


@pytest.mark.parametrize("route", ["memory", "sketch", "passes"])
@pytest.mark.parametrize("intercept", ["", "--no-intercept"])
def test_every_route_reaches_the_weighted_optimum(cli, sales, monkeypatch, route, intercept):
    frame = pd.concat([sales("a.csv", cities="bc"), sales("b.csv", seed=1, cities="ab")])
    if route != "memory":
        monkeypatch.setattr(fitting, "SMALL_ROWS", 10)
    options = f"--features x,city --weights w --quantile 0.8 --json {intercept}"
    fit = cli(f"fit a.csv b.csv --target y {options}", *["--exact"] * (route == "passes")).json
    design = np.column_stack([frame.x, pd.get_dummies(frame.city)]).astype(float)
    assert fit["cost"] == pytest.approx(optimum(design, frame.y, 0.8, frame.w), rel=1e-9)
    assert fit["exact"]
    assert fit["baselines"] == ([] if intercept else ["city=a"])
    assert [*fit["coef"]][-2:] == ["city=b", "city=c"]


def test_flights(cli):
    problem = flights(tau=0.9)

    def residuals(fit):
        return problem.residuals(np.array([*fit["coef"].values()]), fit["intercept"])

    result = cli(f"fit {FLIGHTS} --exact --json", str(flights_path()))
    assert result.err.count("skipped 9,430 rows") == 1
    exact = result.json
    assert exact["exact"]
    assert exact["cost"] == pytest.approx(ss.Quantile(0.9)(residuals(exact)), rel=1e-10)
    # The optimum is one where multipliers for the rows on the plane cancel the others' pull.
    r, design = residuals(exact), problem.design
    on = np.abs(r) < 1e-7
    pull = np.where(r > 0, 0.9, -0.1)[~on] @ design[~on]
    assert linprog(np.zeros(on.sum()), A_eq=design[on].T, b_eq=-pull, bounds=(-0.1, 0.9)).success
    rough = cli(f"fit {FLIGHTS} --json", str(flights_path())).json
    assert not rough["exact"]
    assert ss.Quantile(0.9)(residuals(rough)) < 1.03 * exact["cost"]


def test_every_loss_is_the_librarys(cli, sales):
    frame = sales("a.csv", 60)
    numbers = {"quantile": ":0.3", "boxnorm": ":0.1,1,20"}
    texts = [
        name + numbers.get(name, ":3" * entry.parameters.startswith(":"))
        for name, entry in LOSSES.items()
    ] + ["lp:inf", "huber:2"]
    fits = cli("fit a.csv --target y --features x,z --json", *(f"--loss={t}" for t in texts)).json
    sketch = ss.RegressionSketch(["x", "z", "y"])
    sketch.insert(frame)
    for text, fit in zip(texts, fits, strict=True):
        assert fit["cost"] == pytest.approx(sketch.solve(parse_loss(text)).cost, rel=1e-6)
        assert type(parse_loss(fit["loss"])) is type(parse_loss(text))


def test_the_table_of_losses_is_complete():
    from streamsketch.models import Loss
    from streamsketch.moved import PUBLIC

    public = {n for n in PUBLIC["models"].split() if issubclass(getattr(ss, n), Loss)}
    assert public - {entry.maker for entry in LOSSES.values()} == {
        "Loss",
        "Orlicz",
        "SymmetricNorm",
    }


def test_what_is_left_out_is_said(cli):
    Path("a.csv").write_text("x,note,blank,zip,y\n1,a,,10,3\n2,b,,20,\n3,c,,10,7\n4,d,,20,9\n")
    result = cli("fit a.csv --target y --categorical zip --json")
    assert [*result.json["coef"]] == ["x", "zip=20"]
    assert result.json["skipped"] == 1
    for part in ("left out 'note' (text)", "left out 'blank'", "skipped 1 row"):
        assert part in result.err


def test_standard_input(cli, sales, monkeypatch):
    sales("a.csv")
    expected = cli("fit a.csv --target y --json").json

    def fit(options, **status):
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path("a.csv").read_bytes())))
        return cli(f"fit - --target y --json {options}", **status)

    assert fit("--exact").json == expected
    monkeypatch.setattr(fitting, "SMALL_ROWS", 10)
    assert fit("--jobs 2").json["cost"] == pytest.approx(expected["cost"])
    assert "save the pipe to a file" in fit("--exact", status=1).err


def test_solve_agrees_with_fit(cli, sales):
    sales("a.csv")
    cli("build a.csv -o s --features y,x,z,city")
    model = "--target y --features x,city --quantile 0.3 --json"
    solved, fitted = cli(f"solve s {model}").json, cli(f"fit a.csv {model}").json
    assert solved["cost"] == pytest.approx(fitted["cost"])
    assert cli("solve s --target Y --features CITY --json").json["baselines"] == ["city=a"]
    assert cli("solve s --target y --features city=b --json").json["baselines"] == [
        "city=a",
        "city=c",
    ]
    assert "--target" in cli("solve s", status=1).err


def test_a_warning_is_one_plain_line(cli):
    Path("a.csv").write_text("x,twice,y\n1,2,3\n2,4,5\n3,6,8\n4,8,9\n")
    result = cli("fit a.csv --target y --quantile 0.2,0.7 --json")
    assert result.err.startswith("streamsketch: warning: 'twice' is redundant")
    assert result.err.count("\n") == 1
    assert result.json[0]["coef"]["twice"] == 0


@pytest.mark.parametrize("losses", ["", "--quantile 0.2,0.8", "--loss l2 --loss topk:3"])
def test_names_stay_text_in_tables_and_plots(cli, losses):
    levels = ["a", "b\x1b[31m", "[bold]c[/x]", "$\\nosuch{$"]
    frame = pd.DataFrame({"g": levels * 5, "$y_$": np.arange(20) ** 2})
    frame.to_csv("a.csv", index=False)
    result = cli(f"fit a.csv --target $y_$ --features g --no-intercept --plot p.svg {losses}")
    assert "\x1b" not in result.out + result.err
    for shown in (result.out, Path("p.svg").read_text()):
        assert all(text in shown for text in ["b\\x1b[31m", *levels[2:], "$y_$"])


def test_a_perfect_fit_can_be_plotted(cli):
    Path("a.csv").write_text("x,y\n1,5\n2,5\n3,5\n")
    assert cli("fit a.csv --target y --plot p.PNG").err == ""
    assert Path("p.PNG").read_bytes().startswith(b"\x89PNG")


def test_demo_finds_the_truth_where_least_squares_does_not(cli):
    shown = cli("demo --json").json
    truth = np.array([*shown["truth"].values()])
    np.testing.assert_allclose([shown["intercept"], *shown["coef"].values()], truth, rtol=0.05)
    assert shown["least_squares"]["intercept"] > 1.5 * truth[0]
    assert shown["inserts"] >= 2e6 and shown["corrections"] and shown["deletions"]
