"""Bootstrap errors, joint tests, and the flags where errors do not hold."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import streamsketch as ss
from simulators.problems import published

ENGEL = sm.datasets.engel.load_pandas().data
BOOTSTRAP = {"errors": "bootstrap", "draws": 300}


def drawn(count, seed=0):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": rng.normal(size=count), "g": rng.choice(list("abc"), count)})
    return rows.assign(y=rows.x + rng.normal(size=count))


@pytest.mark.parametrize(("tau", "error"), [(0.1, 0.0462), (0.5, 0.0356), (0.9, 0.0270)])
def test_the_errors_on_engel_are_near_those_of_rs_bootstrap(tau, error):
    fit = ss.fit(ENGEL, ss.Quantile(tau), **BOOTSTRAP)
    assert fit.stderr[0] == pytest.approx(error, rel=0.2)
    assert np.sqrt(fit.cov[1, 1]) == pytest.approx(fit.stderr[0])


def test_clusters_are_drawn_whole_on_both_routes():
    rows = published("petersen")
    options = {"target": "y", "cluster": "firm", **BOOTSTRAP}
    for fit in ss.fit(rows, **options), ss.sketch(rows, like=ss.RowSketch()).solve(**options):
        assert 0.044 < fit.stderr[0] < 0.06  # 0.035 without clusters
        assert fit.clusters == 500


@pytest.mark.parametrize("count", [3000, 60_000])
@pytest.mark.parametrize("loss", [ss.Quantile(0.8), ss.Huber(), ss.Lp(2), ss.Tukey()], ids=repr)
def test_it_agrees_with_the_sandwich_where_that_holds(count, loss):
    rows = drawn(count).assign(w=lambda rows: rows.index % 3 * 2.0)
    for kind in "frequency", "sampling":
        options = {"loss": loss, "target": "y", "weights": "w", "weight_type": kind}
        fit, plain = ss.fit(rows, errors="bootstrap", draws=100, **options), ss.fit(rows, **options)
        assert (fit.coef == plain.coef).all()
        assert np.mean(fit.stderr / plain.stderr) == pytest.approx(1, abs=0.22)


def test_clusters_are_drawn_in_passes_too():
    rows = drawn(8000).rename_axis("row").reset_index()
    fit = ss.fit(pd.concat([rows] * 9), target="y", cluster="row", errors="bootstrap")
    assert np.mean(fit.stderr / ss.fit(rows, exclude="row").stderr) == pytest.approx(1, abs=0.2)


def test_a_sample_has_its_own_error_too():
    sketch = ss.sketch(drawn(30_000), like=ss.RowSketch(3000))
    ratios = sketch.solve(errors="bootstrap").stderr / sketch.solve().stderr
    assert ratios.mean() == pytest.approx(1, abs=0.2)


def test_the_draws_are_seeded_and_their_errors_saved(tmp_path):
    one, same, other = (ss.fit(ENGEL, errors="bootstrap", draws=20, seed=k) for k in (1, 1, 2))
    assert one.stderr == same.stderr != other.stderr
    one.save(tmp_path / "fit.json")
    for again in ss.load_fit(tmp_path / "fit.json"), pickle.loads(pickle.dumps(one)):
        assert again.summary() == one.summary() and "20 bootstrap draws" in again.summary()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"errors": "robust"}, "'sandwich' or 'bootstrap'"),
        ({"draws": 50}, "only a bootstrap has draws"),
        ({"errors": "bootstrap", "draws": 1}, "draws"),
        ({"errors": "bootstrap", "penalty": ss.Lasso(1)}, "no errors to draw"),
    ],
)
def test_a_bootstrap_that_cannot_be_is_refused(options, cause):
    with pytest.raises(ss.SketchError, match=cause):
        ss.fit(ENGEL, **options)


@pytest.mark.parametrize("options", [{}, BOOTSTRAP], ids=["sandwich", "bootstrap"])
def test_joint_tests_are_near_those_of_r(options):
    """R's two estimates of the density give 9.88 and 15.56, and then 11.99 and 18.88."""
    fits = ss.fit(ENGEL, [ss.Quantile(tau) for tau in (0.25, 0.5, 0.75)], **options)
    slopes = ss.compare_quantiles(fits)
    features = ["lgdp2", "fse2", "gedy2", "Iy2", "gcony2"]
    fit = ss.fit(published("barro"), target="y.net", features=features, **options)
    zeros = fit.wald_test(features[-2:])
    assert (slopes.df, zeros.df) == (2, 2)
    assert 8 < slopes.statistic < 19 and 9.5 < zeros.statistic < 23
    assert pickle.loads(pickle.dumps(zeros)) == zeros


def test_a_wald_test_is_that_of_statsmodels():
    rows = drawn(200)
    theirs = sm.formula.ols("y ~ g + x", rows).fit(cov_type="HC1")
    expected = theirs.wald_test("g[T.b], g[T.c]", scalar=True)
    for fit in ss.fit(rows, ss.Lp(2)), ss.fit(rows, ss.Lp(2), formula="y ~ C(g) + x"):
        found = fit.wald_test("g")
        assert [2 * found.statistic, found.pvalue] == pytest.approx(
            [expected.statistic, expected.pvalue]
        )
    with pytest.raises(ss.SketchError, match="unknown column 'z'"):
        fit.wald_test(["x", "z"])
    fit = ss.fit(rows, cluster=rows.index // 4)
    assert fit.wald_test("g=b").pvalue == pytest.approx(fit.pvalues[1])


def test_clusters_count_in_comparing_quantiles():
    rows, losses = drawn(1500).rename_axis("row").reset_index(), [ss.Quantile(0.25), ss.L1()]
    rows["y"] *= 1 + 0.2 * (rows.g == "b")
    alone = ss.compare_quantiles(ss.fit(rows, losses, exclude="row"))
    fits = ss.fit(pd.concat([rows] * 5), losses, cluster="row")
    assert ss.compare_quantiles(fits).statistic == pytest.approx(alone.statistic, rel=0.35)
    with pytest.raises(ss.SketchError, match="same kind of errors"):
        ss.compare_quantiles([fits[0], ss.fit(rows, exclude="row")])
    with pytest.raises(ss.SketchError, match="at least two"):
        ss.compare_quantiles(fits[:1])


@pytest.mark.parametrize(
    "way", [{"absorb": "unit"}, {"categorical": "unit", "features": ["x", "unit"]}], ids=str
)
def test_a_short_panel_is_flagged_unless_its_units_are_drawn(way):
    rows = drawn(320).assign(unit=np.arange(320) // 8)
    options = {"loss": ss.Quantile(0.9), "target": "y", **way}
    for more in {}, {"cluster": "unit"}, {"errors": "bootstrap", "draws": 20}:
        fit = ss.fit(rows, **options, **more)
        assert "x" in fit.flagged and "Those of a bootstrap do" in fit.summary()
    with pytest.warns(ss.SketchWarning, match="not to be relied on"):
        fit.wald_test("x")
    assert "x" not in ss.fit(rows, cluster="unit", errors="bootstrap", draws=20, **options).flagged


@pytest.mark.parametrize("count", [1000, 60_000])
def test_heavy_ties_are_flagged(count):
    rows = drawn(count).assign(y=np.random.default_rng(0).poisson(4, count))[["g", "y"]]
    fit = ss.fit(rows)
    assert fit.flagged == fit.features and "Huber" in fit.summary()
    assert not ss.fit(rows, ss.Huber()).flagged
    assert not ss.fit(drawn(count).round({"y": 1})).flagged


@pytest.mark.parametrize("count", [2000, 40_000])
@pytest.mark.parametrize("unit", [2.0**520, 2.0**-520])
@pytest.mark.parametrize("loss", [ss.Quantile(0.9), ss.Huber(1)], ids=repr)
def test_the_scale_of_sampling_weights_is_of_no_account(count, unit, loss):
    rows, weights = drawn(count), 2.0 ** np.linspace(0, 3, count)
    plain, fit = (
        ss.fit(rows, loss, weights=w, weight_type="sampling") for w in (weights, weights * unit)
    )
    assert fit.exact and fit.coef == pytest.approx(plain.coef, abs=1e-6)
    assert fit.cost / unit == pytest.approx(plain.cost)
    assert fit.stderr == pytest.approx(plain.stderr, rel=0.15)


def test_large_weights_that_are_no_counts_draw_a_warning():
    fit = ss.fit(drawn(300), weights=2 ** np.linspace(0, 20, 300))
    with pytest.warns(ss.SketchWarning, match="weight_type='sampling'"):
        fit.conf_int()


def test_groups_may_have_more_levels_together_than_one_may():
    shops = np.arange(2400) // 800
    rows = {"shop": shops, "till": [f"t{k // 2}" for k in range(2400)], "y": np.arange(2400) // 2}
    fits = ss.sketch(rows, like=ss.RowSketch()).solve(features="till", by="shop")
    assert [(len(fit.coef), fit.cost) for fit in fits.values()] == [(399, 0)] * 3


@pytest.mark.parametrize("count", [300, 60_000])
def test_rows_that_change_their_order_between_passes_are_never_mixed_up(count):
    rng = np.random.default_rng(0)
    rows = rng.normal(size=(count, 2))
    options = {"errors": "bootstrap", "draws": 30}
    try:
        fit = ss.fit(lambda: iter([rng.permutation(rows)]), **options)
    except ss.SketchError as error:
        assert "same order" in str(error)
    else:
        assert fit.passes == 1
        assert fit.stderr == pytest.approx(ss.fit(rows).stderr, rel=0.5)
