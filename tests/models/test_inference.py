"""Covariances, tests, intervals, clusters and sampling weights, against R and statsmodels."""

import json
import pickle

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse

import streamsketch as ss
from simulators import inference
from simulators.problems import published
from streamsketch.models.fit import findings_of

ENGEL = sm.datasets.engel.load_pandas().data
PETERSEN = published("petersen")
# From R's quantreg 5.94: the slope's error by nid, ker and the bootstrap, and the pseudo-R².
ENGEL_IN_R = {
    0.10: (0.04024, 0.03990, 0.0462, 0.4944433662),
    0.25: (0.02906, 0.02955, 0.0342, 0.5540382124),
    0.50: (0.02828, 0.03732, 0.0356, 0.6205559619),
    0.75: (0.02324, 0.03622, 0.0328, 0.6965684648),
    0.90: (0.02849, 0.02796, 0.0270, 0.7647146145),
}


def panel(rows, clusters, seed=0):
    rng = np.random.default_rng(seed)
    firm = rng.integers(clusters, size=rows)
    x, error = rng.normal(size=(2, clusters))[:, firm] + rng.normal(size=(2, rows))
    return pd.DataFrame({"firm": firm, "x": x, "z": rng.normal(size=rows), "y": 1 + x + error})


def sketched(frame, size=250_000, **settings):
    sketch = ss.RowSketch(size, **settings)
    sketch.insert(frame)
    return sketch


@pytest.mark.parametrize("tau", ENGEL_IN_R)
def test_engel_agrees_with_r_and_is_not_flagged(tau):
    *errors, pseudo_r2 = ENGEL_IN_R[tau]
    fit = ss.fit(ENGEL, ss.Quantile(tau))
    assert 0.8 * min(errors) < fit.stderr[0] < 1.2 * max(errors)
    assert fit.pseudo_r2 == pytest.approx(pseudo_r2, abs=1e-9)
    assert not fit.tidy().flagged.any()


def test_least_squares_has_the_covariance_and_tests_of_statsmodels():
    frame = panel(200, 25)
    design = sm.add_constant(frame[["x", "z"]])
    groups = {"cov_type": "cluster", "cov_kwds": {"groups": frame.firm}, "use_t": True}
    for ours, options in ({"exclude": "firm"}, {"cov_type": "HC1"}), ({"cluster": "firm"}, groups):
        fit, theirs = ss.fit(frame, ss.Lp(2), **ours), sm.OLS(frame.y, design).fit(**options)
        assert fit.cov == pytest.approx(theirs.cov_params().to_numpy(), rel=1e-8)
        assert fit.pvalues == pytest.approx(theirs.pvalues.to_numpy()[1:], rel=1e-6)
        assert fit.pseudo_r2 == pytest.approx(theirs.rsquared)
        table = fit.tidy(0.1)
        assert list(table.index) == ["intercept", "x", "z"]
        assert table[["conf_low", "conf_high"]].to_numpy() == pytest.approx(theirs.conf_int(0.1))
        # statsmodels takes the degrees of freedom of a prediction from the rows, even in clusters.
        critical = (table.conf_high - table.coef).iloc[0] / fit.intercept_stderr
        wanted = theirs.get_prediction(design).se_mean * critical
        assert fit.predict_interval(frame, 0.1)[
            :, 1
        ] - theirs.fittedvalues.to_numpy() == pytest.approx(wanted)


def test_sampling_weights_are_those_of_weighted_least_squares():
    frame = panel(200, 25).assign(w=np.arange(200) % 7 + 0.5).drop(columns="firm")
    theirs = sm.WLS(frame.y, sm.add_constant(frame[["x", "z"]]), frame.w).fit(cov_type="HC1")
    ours = ss.fit(frame, ss.Lp(2), weights="w", weight_type="sampling")
    held = sketched(frame, weights="w").solve(ss.Lp(2), weight_type="sampling")
    for fit in ours, held:
        assert fit.cov == pytest.approx(theirs.cov_params().to_numpy(), rel=1e-8)
        assert fit.rows == 200


def test_rows_without_weight_are_not_counted():
    frame = panel(200, 25).assign(w=np.arange(200) % 4).drop(columns="firm")
    held = sketched(frame, weights="w").solve(weight_type="sampling")
    assert held.rows == ss.fit(frame, weights="w", weight_type="sampling").rows == 150


def test_a_sketchs_error_reaches_across_a_gap():
    """Half of the rows follow one slope and half another, so between them the cost is flat."""
    misses = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        x = rng.standard_t(3, 40_000)
        frame = pd.DataFrame(
            {"x": x, "y": 5 * x * rng.integers(2, size=len(x)) + rng.normal(size=len(x))}
        )
        fit, best = sketched(frame, 4000, seed=seed).solve(), ss.fit(frame)
        misses += [] if fit.flagged else [abs(fit.coef - best.coef)[0] / fit.sketch_error[0]]
    assert len(misses) > 10 and max(misses) < 4


def test_sampling_weights_have_no_scale_and_tiny_frequencies_warn():
    weights = np.arange(235) % 5 + 1.0
    fits = [ss.fit(ENGEL, weights=k * weights, weight_type="sampling") for k in (1, 1 / 705, 1e6)]
    assert fits[0].coef == pytest.approx([0.5584017023])
    assert [fit.stderr[0] for fit in fits] == pytest.approx([fits[0].stderr[0]] * 3)
    assert fits[0].stderr[0] == pytest.approx(0.03337, rel=0.2)  # R's nid
    linear = ss.sketch(ENGEL, weights=weights / 705)
    held = sketched(ENGEL.assign(w=weights / 705), weights="w")
    for fit in ss.fit(ENGEL, weights=weights / 705), linear.solve(), held.solve():
        with pytest.warns(ss.SketchWarning, match="add up to only 1,.*weight_type"):
            assert "weight_type" in fit.summary()


def test_the_clustered_error_on_petersens_data_is_the_same_from_any_source(tmp_path):
    fit = ss.fit(PETERSEN, cluster="firm")
    assert 0.045 <= fit.stderr[0] <= 0.056
    assert (fit.clusters, fit.features) == (500, ["x"])
    named = PETERSEN.assign(firm="f" + PETERSEN.firm.astype(str)).sample(frac=1, random_state=0)
    named.to_csv(tmp_path / "a.csv", index=False)
    table, days = PETERSEN[["x", "y"]], pd.to_datetime(PETERSEN.firm, unit="D")
    others = [
        ss.fit(tmp_path / "a.csv", cluster="firm"),
        ss.fit(dd.from_pandas(named, npartitions=3), cluster="firm"),
        ss.fit(lambda: (named[k : k + 700] for k in range(0, 5000, 700)), cluster="firm", size=900),
        ss.fit(named.astype({"firm": "category"}), cluster=["firm"]),
        ss.fit(PETERSEN.set_index("firm"), cluster="firm"),
        ss.fit(PETERSEN.to_numpy(), cluster=0),
        ss.fit(table, cluster=days),
        ss.fit(table.to_numpy(), cluster=list(PETERSEN.firm / 7)),
        ss.fit(sparse.csr_array(table.to_numpy()), cluster=PETERSEN.firm),
        ss.fit(da.from_array(table.to_numpy(), (999, 2)), cluster=PETERSEN.firm.to_numpy()),
        sketched(named).solve(cluster="firm"),
        sketched(PETERSEN).solve(cluster="firm"),
    ]
    for k, other in enumerate(others):
        assert other.clusters == 500
        assert other.stderr == pytest.approx(fit.stderr, rel=0.1 if k == 2 else 1e-6)


def test_a_cluster_in_parquet_may_be_called_na(tmp_path):
    frame = panel(400, 20)
    frame["firm"] = frame.firm.astype(str).replace({"0": "NA", "1": "2 "})
    frame.to_parquet(tmp_path / "a.parquet")
    fit = ss.fit(tmp_path / "a.parquet", cluster="firm")
    assert fit.clusters == 20 and fit.cov == pytest.approx(ss.fit(frame, cluster="firm").cov)


def test_clustered_errors_are_near_those_of_leaving_out_each_cluster():
    frame = panel(1500, 20)
    frame["z"] = np.random.default_rng(1).lognormal(size=20)[frame.firm]
    loss = ss.Huber(2.0)
    fit = ss.fit(frame, loss, cluster="firm")
    others = [ss.fit(frame[frame.firm != k], loss, exclude="firm").coef for k in range(20)]
    assert fit.stderr == pytest.approx(np.linalg.norm(others - fit.coef, axis=0), rel=0.15)


@pytest.mark.parametrize("weight", [1e-3, 100, 1e6])
def test_copies_within_clusters_leave_a_quantiles_errors_as_they_are(weight):
    frame = panel(1000, 50)
    copied = ss.fit(frame.assign(w=weight), weights="w", cluster="firm")
    assert copied.stderr == pytest.approx(ss.fit(frame, cluster="firm").stderr)


def test_outliers_just_beyond_a_quantile_hardly_widen_its_errors():
    frame = panel(5000, 5000).drop(columns="firm")
    clean = ss.fit(frame, ss.Quantile(0.97))
    frame["y"] += 1e6 * (frame.y - clean.predict(frame) > 0.2)
    assert ss.fit(frame, ss.Quantile(0.97)).stderr == pytest.approx(clean.stderr, rel=1)


@pytest.mark.parametrize("loss", [ss.Quantile(0.75), ss.Huber(1.5)], ids=repr)
def test_large_data_has_the_errors_of_all_its_rows(loss):
    frame = panel(120_000, 3000)
    whole = sketched(frame).solve(loss, cluster="firm")
    large = ss.fit(frame, loss, cluster="firm")
    sample = sketched(frame, 15_000).solve(loss, cluster="firm")
    assert len(findings_of(large).assessment.sample.target) < 60_000
    assert large.stderr == pytest.approx(whole.stderr, rel=0.1)
    beyond_sampling = np.sqrt(sample.stderr**2 - sample.sketch_error**2)
    assert beyond_sampling[0] == pytest.approx(whole.stderr[0], rel=0.2)
    assert np.diag(sample.cov)[1:] == pytest.approx(sample.stderr**2)


def test_a_linear_sketch_says_why_it_has_no_clusters():
    for name in "cluster", "weight_type", "clusters":
        with pytest.raises(ss.SketchError, match=f"takes no {name}, since|argument 'clusters'"):
            ss.sketch(ENGEL).solve(**{name: "income"})


def test_the_pseudo_r2_of_large_data_counts_outliers_that_were_not_kept():
    frame = panel(150_000, 10).drop(columns="firm")
    frame.loc[::30_000, "y"] = 1e4
    fits = ss.fit(frame, [ss.L1(), ss.Quantile(0.9), ss.Huber()])
    for fit in fits[:2]:
        wanted = 1 - fit.cost / fit.loss(frame.y - frame.y.quantile(fit.loss.tau))
        assert fit.pseudo_r2 == pytest.approx(wanted, abs=2e-4)
    with pytest.raises(ss.SketchError, match="takes all the rows"):
        _ = fits[2].pseudo_r2


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"cluster": "gappy"}, "'gappy'.*missing"),
        ({"cluster": [None, *range(99)]}, r"cluster\[0\] is missing"),
        ({"cluster": "one"}, "at least 2 clusters"),
        ({"cluster": "frim"}, "firm"),
        ({"cluster": ["firm", "one"]}, "only one way"),
        ({"cluster": [1, 2, 3]}, "each of the 100 rows"),
        ({"cluster": "firm", "penalty": ss.Lasso(1)}, "no errors to cluster: a penalty"),
        ({"cluster": "firm", "loss": ss.TopK(5)}, "no errors to cluster: TopK"),
        ({"weight_type": "survey"}, "'frequency' or 'sampling'"),
    ],
)
def test_unsound_requests_are_refused(options, cause):
    frame = panel(100, 30).assign(one=1, gappy=[None, *range(99)])
    with pytest.raises(ss.SketchError, match=cause):
        ss.fit(frame, target="y", features="x", **options)


def test_missing_and_few_clusters():
    frame = panel(300, 30).astype({"firm": float})
    frame.loc[:9, "firm"] = np.nan
    wanted = ss.fit(frame[10:], cluster="firm")
    sketch = sketched(frame)
    for call in (lambda **more: ss.fit(frame, dropna=True, **more), sketch.solve):
        with pytest.warns(ss.SketchWarning, match="skipped 10 rows.*firm"):
            assert call(cluster="firm").cov == pytest.approx(wanted.cov)
    with pytest.warns(ss.SketchWarning, match="6 clusters are too few"):
        ss.fit(panel(300, 6), cluster="firm")


def test_a_coefficient_that_rests_on_two_clusters_is_flagged():
    frame = panel(2000, 50)
    frame.insert(1, "treated", frame.firm < 2)
    assert ss.fit(frame, cluster="firm").flagged == ["treated"]
    assert ss.fit(frame, exclude="firm").flagged == []


def test_a_predictions_interval_does_not_depend_on_how_the_features_are_written():
    frame = panel(400, 10).drop(columns="firm")
    frame["y"] *= np.exp(frame.z / 2)
    moved = frame.assign(x=1.7e9 + 100 * frame.x, z=frame.z + frame.x)
    plain, other = (ss.fit(each, ss.Quantile(0.8)) for each in (frame, moved))
    assert other.predict_interval(moved) == pytest.approx(plain.predict_interval(frame), abs=1e-5)


def test_levels_redundant_columns_and_gaps_in_intervals():
    frame = panel(300, 3).assign(firm=lambda f: f.firm.map(dict(enumerate("abc"))), z=0.0)
    with pytest.warns(ss.SketchWarning, match="'z' is empty"):
        fit = ss.fit(frame)
    assert np.isnan(fit.cov).all(axis=0).tolist() == [False] * 4 + [True]
    new = pd.DataFrame({"firm": ["a", "c", "b"], "x": [0, 2, np.nan], "z": 0})
    design = np.array([[1, 0, 0, 0], [1, 0, 1, 2]])
    margins = 1.959964 * np.sqrt(np.diag(design @ fit.cov[:4, :4] @ design.T))
    found = fit.predict_interval(new)
    assert found[:2, 1] - fit.predict(new)[:2] == pytest.approx(margins)
    assert np.isnan(found[2]).all()


def test_an_outlier_in_one_group_leaves_the_errors_of_the_others():
    frame = panel(300, 3).assign(firm=lambda f: f.firm.map(dict(enumerate("abc"))))[["firm", "y"]]
    before = ss.fit(frame, ss.Lp(2)).stderr[0]
    frame.loc[frame.index[frame.firm == "c"][0], "y"] = 1e10
    assert ss.fit(frame, ss.Lp(2)).stderr[0] == pytest.approx(before, rel=1e-4)


def test_everything_survives_saving_and_an_older_file_still_loads(tmp_path):
    frame, path = panel(300, 30).assign(w=np.arange(300) % 3 + 1), tmp_path / "fit.json"
    fit = ss.fit(frame, cluster="firm", weights="w", weight_type="sampling")
    fit.save(path)
    for found in ss.load_fit(path), pickle.loads(pickle.dumps(fit)):
        pd.testing.assert_frame_equal(found.tidy(), fit.tidy())
        assert found.predict_interval(frame) == pytest.approx(fit.predict_interval(frame))
        assert (found.summary(), found.pseudo_r2) == (fit.summary(), fit.pseudo_r2)
        assert np.array_equal(found.cov, fit.cov)
    old = "target", "loss", "coef", "intercept", "stderr", "intercept_stderr"
    path.write_text(json.dumps({key: json.loads(path.read_text())[key] for key in old}))
    assert ss.load_fit(path).stderr == pytest.approx(fit.stderr)
    for name in "cov", "pseudo_r2":
        with pytest.raises(ss.SketchError, match="saved without"):
            getattr(ss.load_fit(path), name)


def test_quantiles_are_rearranged_in_the_order_of_the_fits():
    fits, new = ss.fit(ENGEL, [ss.Quantile(0.9), ss.Quantile(0.1), ss.L1()]), [-5000, 1000]
    raw, found = (
        np.column_stack([fit.predict(new) for fit in fits]),
        ss.predict_quantiles(fits, new),
    )
    assert found[0].tolist() == raw[0, [1, 0, 2]].tolist()
    assert found[1].tolist() == raw[1].tolist()
    with pytest.raises(ss.SketchError, match="another quantile"):
        ss.predict_quantiles([fits[0], ss.fit(ENGEL, ss.Huber())], new)
    with pytest.raises(ss.SketchError, match="same target"):
        ss.predict_quantiles([fits[0], ss.fit(ENGEL, target="income")], new)


def test_a_plot_has_residuals_only_if_the_fit_has_rows(tmp_path):
    fits = ss.fit(ENGEL, [ss.Quantile(0.1), ss.Quantile(0.9)])
    figure = ss.plot(fits, tmp_path / "a.png")
    assert [axes.get_title() for axes in figure.axes] == ["intercept", "income", "", ""]
    assert figure.axes[1].lines[0].get_ydata().tolist() == [fit.coef[0] for fit in fits]
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")
    assert len(ss.plot(pickle.loads(pickle.dumps(fits))).axes) == 2


@pytest.mark.parametrize(("case", "draws"), inference.QUICK.items(), ids=str)
def test_intervals_cover(case, draws):
    for found in inference.coverage(inference.CASES[case], draws).values():
        assert 0.90 <= found.covered <= 0.99


def test_intervals_cover_where_errors_grow_with_a_heavy_tailed_feature():
    hits = []
    for seed in range(1000, 1080):
        rng = np.random.default_rng(seed)
        x = 1 + rng.pareto(1.3, (3000, 1)) * rng.lognormal(0, 0.5, (3000, 3))
        fit = ss.fit(np.column_stack([x, x.sum(axis=1) * rng.lognormal(0, 0.5, 3000)]))
        trusted = ~np.isin(fit.features, fit.flagged)
        hits += [*(np.abs(fit.coef - 1) < 1.96 * fit.stderr)[trusted]]
    assert len(hits) > 150
    assert 0.9 <= np.mean(hits) <= 0.995
