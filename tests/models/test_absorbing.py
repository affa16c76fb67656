"""Absorbed columns give the optimum that their indicators do."""

import itertools
import json
import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from scipy import sparse
from scipy.optimize import linprog

import streamsketch as ss
from streamsketch.cli import main
from streamsketch.models import absorbing, gathering
from streamsketch.models.solvers import panel, panel_fits

MODEL = {"target": "y", "features": ["x", "g"]}
BOTH = ["unit", "year"]


def drawn(units=40, count=600, years=7, seed=0):
    rng = np.random.default_rng(seed)
    unit, year = rng.integers(units, size=count), rng.integers(years, size=count)
    rows = pd.DataFrame({"unit": [f"u{k}" for k in unit], "year": 2000 + year})
    rows["x"], rows["g"] = rng.normal(size=count) + unit / units, rng.choice(list("abc"), count)
    rows["w"] = rng.integers(0, 4, count)
    effects = rng.normal(0, 3, units)[unit] + rng.normal(size=years)[year]
    return rows.assign(y=2 * rows.x + (rows.g == "b") + effects + rng.standard_t(3, count))


def least_cost(rows, columns, tau, weights=1.0):
    """By HiGHS, from the dual linear program."""
    table = pd.get_dummies(
        rows[columns].astype(dict.fromkeys(set(columns) - {"x"}, str)), dtype=float
    )
    bounds = np.outer(np.ones(len(rows)) * weights, [tau - 1, tau])
    zeros = np.zeros(table.shape[1])
    return -linprog(-rows.y, A_eq=sparse.csr_array(table.T), b_eq=zeros, bounds=bounds).fun


@pytest.mark.parametrize("tau", [0.03, 0.5, 0.9])
@pytest.mark.parametrize(("units", "years"), [(40, 7), (300, 60), (1, 1)])
def test_a_quantile_reaches_the_optimum(tau, units, years, monkeypatch):
    monkeypatch.setattr(panel, "_PIECE_ROWS", 200)
    rows = drawn(units, 900, years).assign(third=np.arange(900) % 5)
    rows["y"] = rows.y.round() if years == 7 else rows.y
    fit = ss.fit(rows, ss.Quantile(tau), absorb=[*BOTH, "third"], weights="w", **MODEL)
    used = rows[rows.w > 0]
    assert fit.exact and fit.features == ["x", "g=b", "g=c"]
    best = least_cost(rows, ["x", "g", *BOTH, "third"], tau, rows.w)
    assert fit.cost == pytest.approx(best, rel=1e-8)
    assert fit.loss(used.y - fit.predict(used), used.w) == pytest.approx(best, rel=1e-8)


@pytest.mark.parametrize(
    "loss",
    [ss.Lp(2), ss.Lp(1.1), ss.Lp(1.3), ss.Lp(4), ss.Huber(0.3), ss.Fair(1), ss.L1L2()],
    ids=repr,
)
def test_a_smooth_loss_gives_the_fit_of_the_indicators(loss):
    rows = drawn(100)
    fit = ss.fit(rows, loss, absorb=BOTH, **MODEL)
    plain = ss.fit(rows, loss, target="y", features=["x", "g", *BOTH], categorical=BOTH)
    assert fit.exact and fit.cost == pytest.approx(plain.cost, rel=1e-9)
    assert fit.coef == pytest.approx(plain.coef[:3], abs=1e-4)
    assert fit.pseudo_r2 == pytest.approx(plain.pseudo_r2)


def test_least_squares_has_the_errors_of_statsmodels():
    rows = drawn()
    model = smf.ols("y ~ x + g + unit + C(year)", rows)
    names = ["x", "g[T.b]", "g[T.c]"]
    fit = ss.fit(rows, ss.Lp(2), absorb=BOTH, **MODEL)
    assert fit.stderr == pytest.approx(model.fit(cov_type="HC1").bse[names].to_numpy())
    fit = ss.fit(rows, ss.Lp(2), absorb=BOTH, cluster="unit", **MODEL)
    groups = {"groups": rows.unit.factorize()[0], "use_correction": False}
    theirs = model.fit(cov_type="cluster", cov_kwds=groups).bse[names].to_numpy()
    assert fit.stderr == pytest.approx(theirs * np.sqrt(40 / 39 * 599 / 597))


def test_errors_from_a_part_of_the_rows_are_those_of_all(monkeypatch):
    rows = drawn(100, 20_000)
    for options in {}, {"cluster": "unit"}:
        whole = ss.fit(rows, absorb=BOTH, **MODEL, **options)
        with monkeypatch.context() as fewer:
            fewer.setattr(absorbing, "SAMPLE_ROWS", 8000)
            fit = ss.fit(rows, absorb=BOTH, **MODEL, **options)
        assert fit.stderr == pytest.approx(whole.stderr, rel=0.1) and not fit.flagged


def test_outliers_offsets_and_exact_fits_do_no_harm():
    rows = drawn()
    tame = rows.y.mask(rows.index % 50 == 0, 1e3)
    best = 2 * least_cost(rows.assign(y=tame), ["x", "g", *BOTH], 0.5)
    rows = rows.assign(y=rows.y.mask(rows.index % 50 == 0, 1e14), x=rows.x + 1e6)
    values = ss.fit(rows, absorb=BOTH, **MODEL).predict(rows)
    assert abs(tame - values).sum() == pytest.approx(best, rel=1e-9)
    for loss in ss.L1(), ss.Lp(2), ss.Huber():
        for slope in 0, 3:
            fit = ss.fit(rows.assign(y=slope * (rows.x + rows.year)), loss, absorb=BOTH, **MODEL)
            assert fit.exact and fit.coef == pytest.approx([slope, 0, 0], abs=1e-7)


def test_what_the_effects_span_is_redundant():
    rows = drawn().assign(born=lambda rows: rows.unit.str[1:].astype(int) / 7)
    rows = rows.assign(age=rows.year - rows.born, copy=rows.unit)
    with pytest.warns(ss.SketchWarning, match="'born', 'age' are redundant"):
        fit = ss.fit(rows, target="y", features=["born", "x", "age"], absorb=[*BOTH, "copy"])
    assert fit.exact and fit.cost == pytest.approx(least_cost(rows, ["x", *BOTH], 0.5) * 2)
    assert ss.fit(rows, target="y", features=[], absorb="unit").cost == pytest.approx(
        (rows.y - rows.groupby("unit").y.transform("median")).abs().sum()
    )


def test_a_feature_that_is_dropped_although_the_effects_do_not_span_it_ends_exactness():
    rows = drawn().assign(x=lambda rows: rows.x + 1e7 * rows.year)
    with pytest.warns(ss.SketchWarning, match="'x' varies too little.*not the optimum"):
        assert not ss.fit(rows, absorb=BOTH, **MODEL).exact


def test_effects_are_kept_and_predict(tmp_path):
    rows = drawn()
    fit = ss.fit(rows, absorb=BOTH, exclude="w", target="y")
    effects = rows.unit.map(fit.effects["unit"]) + rows.year.map(fit.effects["year"])
    slopes = np.column_stack([rows.x, rows.g == "b", rows.g == "c"]) @ fit.coef
    new = rows[:3].assign(unit=["u0", "new", None], year=[1999, 2001, 2001])
    typical = np.quantile(rows.unit.map(fit.effects["unit"]), 0.5, method="inverted_cdf")
    expected = np.add(
        slopes[:3], [fit.effects["unit"]["u0"], typical + fit.effects["year"][2001], np.nan]
    )
    fit.save(tmp_path / "fit.json")
    for each in fit, ss.load_fit(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fit)):
        assert each.predict(rows) == pytest.approx(slopes + effects)
        assert each.predict(new, unseen="typical") == pytest.approx(expected, nan_ok=True)
        assert each.effects == fit.effects and each.summary() == fit.summary()
        with pytest.raises(ss.SketchError, match="unit=new.*unseen='typical'"):
            each.predict(new)
    assert "unit (40 levels), year (7 levels)" in fit.summary() and "u0" not in fit.summary()


def test_every_route_agrees(tmp_path, capsys):
    rows = drawn().drop(columns="w")
    rows.loc[5, "unit"] = None
    rows.to_csv(table := str(tmp_path / "rows.csv"), index=False)
    rows.to_parquet(tmp_path / "rows.parquet", row_group_size=100)
    sketch = ss.sketch(rows, like=ss.RowSketch())
    sketch.save(stored := str(tmp_path / "rows.sketch"))
    with pytest.warns(ss.SketchWarning, match="skipped 1 row"):
        fits = [
            ss.fit(rows.set_index(BOTH), absorb=BOTH, dropna=True),
            ss.fit(tmp_path / "rows.parquet", absorb=[0, 1]),
            ss.fit(iter([rows[:300], rows[300:]]), absorb=BOTH, dropna=True),
            ss.fit(table, formula="y ~ .", absorb=BOTH),
            sketch.solve(absorb=BOTH),
            sketch.solve(formula="y ~ x + g", absorb=BOTH),
        ]
    for command in ["fit", table], ["solve", stored]:
        flags = "--target y --features x,g --absorb UNIT,year --json"
        assert main([*command, *flags.split()]) == 0
        (tmp_path / "fit.json").write_text(capsys.readouterr().out)
        fits.append(ss.load_fit(tmp_path / "fit.json"))
    for fit in fits:
        assert (fit.cost, fit.skipped) == (pytest.approx(fits[0].cost), 1)
        assert fit.predict(table) == pytest.approx(fits[0].predict(rows), abs=1e-5, nan_ok=True)
    rows.assign(unit="new").to_csv(table, index=False)
    assert (
        main(["predict", str(tmp_path / "fit.json"), table, "--unseen", "typical", "--json"]) == 0
    )
    found = [each["prediction"] for each in json.loads(capsys.readouterr().out)]
    assert found == pytest.approx(fits[-1].predict(table, unseen="typical"))


def test_a_sample_of_a_panel_is_near_its_optimum():
    rows = drawn(20, 20_000).drop(columns="w")
    best = ss.fit(rows, absorb=BOTH)
    fit = ss.sketch(rows, like=ss.RowSketch(3000)).solve(absorb=BOTH)
    assert not fit.exact and (abs(fit.coef - best.coef) < 3.5 * fit.sketch_error).all()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"absorb": "x"}, "absorbed, and so can be no feature"),
        ({"absorb": "units"}, "did you mean 'unit'"),
        ({"absorb": "unit", "loss": ss.Tukey()}, "smooth convex losses"),
        ({"absorb": "unit", "penalty": ss.Lasso(1)}, "not a penalty"),
        ({"absorb": "unit", "method": "sample"}, "takes no method"),
        ({"absorb": "unit", "size": 100}, "a size only on Spark or Dask"),
        ({"absorb": BOTH}, "have 7 levels, but may have 5"),
    ],
)
def test_what_cannot_be_absorbed_is_refused(options, cause, monkeypatch):
    monkeypatch.setattr(gathering, "MOST_OTHER_LEVELS", 5)
    with pytest.raises(ss.SketchError, match=cause):
        ss.fit(drawn(), **MODEL, **options)


def test_clusters_with_nothing_but_an_absorbed_column():
    rows = {"k": [0, 1] * 21, "c": range(42), "y": [float(i) for i in range(42)]}
    fit = ss.fit(rows, ss.Lp(2), target="y", features=[], absorb="k", cluster="c")
    assert fit.predict({"k": [0, 1]}) == pytest.approx([20, 21])


def test_one_moment_in_two_zones_is_one_level_and_one_cluster():
    hours = pd.date_range("2024-03-30", periods=40, freq="h", tz="UTC").repeat(3)
    first = pd.DataFrame({"hour": hours, "x": np.arange(120.0) % 5, "y": np.arange(120.0) % 7})
    second = first.assign(hour=first.hour.dt.tz_convert("Europe/Zurich"))
    fit = ss.fit([first, second], ss.Lp(2), target="y", absorb="hour", cluster="hour")
    assert len(fit.effects["hour"]) == fit.clusters == 40
    assert np.array_equal(fit.predict(first), fit.predict(second))


@pytest.mark.parametrize("other", [["0.50", "5"], [True, False]])
def test_one_value_in_two_spellings_draws_a_warning(other):
    parts = [pd.DataFrame({"k": k * 9, "y": np.arange(18.0)}) for k in ([0.5, 1.0], other)]
    with pytest.warns(ss.SketchWarning, match="as another level"):
        ss.fit(parts, target="y", features=[], absorb="k")


def test_a_frame_of_several_blocks_has_its_effects_and_predicts():
    count = 600_000
    rows = pd.DataFrame({"k": np.arange(count) % 3, "x": np.arange(count) % 7 * 1.0})
    rows["y"] = 2 * rows.x + rows.k
    fit = ss.fit(rows, ss.Lp(2), target="y", absorb="k")
    assert fit.effects["k"] == pytest.approx({0: 0, 1: 1, 2: 2}, abs=1e-8)
    assert np.allclose(fit.predict(rows), rows.y)


@pytest.mark.parametrize("seed", range(40))
def test_very_uneven_weights_and_wild_errors_reach_the_optimum(seed):
    """Here a whole second-order correction throws the interior point off, and loses its digits."""
    rows, rng, tau = drawn(400, 1200, 3, seed), np.random.default_rng(seed), (0.03, 0.9)[seed % 2]
    rows = rows.assign(w=rng.lognormal(0, 2.5, 1200), y=rows.y + rng.standard_cauchy(1200))
    fit = ss.fit(rows, ss.Quantile(tau), absorb=BOTH, weights="w", **MODEL)
    best = least_cost(rows, ["x", "g", *BOTH], tau, rows.w)
    assert fit.exact and fit.cost == pytest.approx(best, rel=1e-9)
    assert fit.loss(rows.y - fit.predict(rows), rows.w) == pytest.approx(best, rel=1e-9)


def test_a_path_that_has_lost_digits_is_followed_again(monkeypatch):
    rows, advance, steps = drawn(), panel_fits._Path.advance, itertools.count()

    def sloppy(path, *lengths):
        advance(path, *lengths)
        if not next(steps):
            for piece in path._pieces.values():
                piece.rise[::2] += 0.1

    monkeypatch.setattr(panel_fits._Path, "advance", sloppy)
    fit = ss.fit(rows, absorb=BOTH, **MODEL)
    best = 2 * least_cost(rows, ["x", "g", *BOTH], 0.5)
    assert fit.exact and abs(rows.y - fit.predict(rows)).sum() == pytest.approx(best, rel=1e-9)


@pytest.mark.parametrize("loss", [ss.L1(), ss.Huber(1)], ids=repr)
@pytest.mark.parametrize("is_nonzero", [lambda k: k % 4 > 0, lambda k: k < 200])
def test_an_outlier_among_many_zeros_is_no_worse_than_a_tame_one(loss, is_nonzero):
    k, rng = np.arange(80_000), np.random.default_rng(0)
    x = rng.normal(size=len(k)) * is_nonzero(k)
    rows = pd.DataFrame({"unit": k // 4, "x": x, "y": (2 * x + rng.normal(size=len(k))) * (x != 0)})
    tame, wild = (
        ss.fit(rows.assign(y=rows.y.mask(k == 5, size)), loss, absorb="unit") for size in (99, 1e20)
    )
    assert wild.exact and wild.coef == pytest.approx(tame.coef, rel=1e-4)


@pytest.mark.parametrize("distance", [1e5, 1e9])
@pytest.mark.parametrize(("column", "level"), [("unit", "u7"), ("year", 2003)])
def test_a_level_far_from_the_others_is_reached(column, level, distance):
    rows = drawn(100, 2000, 30)
    far = rows.assign(y=rows.y + distance * (rows[column] == level))
    for loss in ss.L1(), ss.Quantile(0.9), ss.Huber(1):
        fit, near = (ss.fit(each, loss, absorb=BOTH, **MODEL) for each in (far, rows))
        assert fit.exact and fit.cost == pytest.approx(near.cost, rel=1e-7)
