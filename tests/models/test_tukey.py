"""The MM-estimator against R's numbers, its own equations, and the truth of dirty problems."""

import pickle

import numpy as np
import pandas as pd
import pytest

import streamsketch as ss
from simulators import robust
from streamsketch.cli import main
from streamsketch.sklearn import SketchRegressor

# From lmrob in robustbase 0.95: the coefficients, their errors, and the scale.
LMROB = {
    "starsCYG": ([-4.969388, 2.253161], [3.410, 0.7691], 0.471458),
    "stackloss": (
        [-41.524617, 0.938845, 0.579553, -0.112922],
        [5.298, 0.1174, 0.2630, 0.06989],
        1.912355,
    ),
    "hbk": (
        [-0.189616, 0.085274, 0.041013, -0.053713],
        [0.1167, 0.07329, 0.02956, 0.03195],
        0.789173,
    ),
}


def trips(count=3000, seed=0):
    """One distance in ten is in metres."""
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"km": rng.uniform(100, 3000, count), "by": rng.choice(list("abc"), count)})
    rows["minutes"] = 20 + rows.km / 8 + 30 * (rows.by == "b") + rng.normal(0, 9, count)
    rows.loc[::10, "km"] *= 1000
    return rows


@pytest.mark.parametrize("name", LMROB)
def test_the_classic_data_gives_what_lmrob_does(name):
    coef, errors, scale = LMROB[name]
    fit = ss.fit(robust.classic(name), ss.Tukey())
    assert fit.tidy().coef.tolist() == pytest.approx(coef, rel=0.01)
    assert fit.tidy().stderr.tolist() == pytest.approx(errors, rel=0.1)
    assert 0.99 * scale < fit.scale < 1.0001 * scale


def test_the_weights_find_the_bad_rows_and_spare_far_ones_on_the_plane():
    rows = robust.classic("hbk")
    fit = ss.fit(rows, ss.Tukey())
    weights = fit.robustness_weights(rows)
    assert not weights[:10].any() and weights[10:].min() > 0.8
    assert "ignores 13.3% of the rows" in fit.summary()
    table = np.roll(rows.to_numpy(), 1, axis=1)
    assert ss.fit(table, ss.Tukey(), target=0).robustness_weights(table) == pytest.approx(weights)
    assert fit.robustness_weights(rows.to_numpy()) == pytest.approx(weights)
    with pytest.raises(ss.SketchError, match="only a Tukey fit"):
        ss.fit(rows).robustness_weights(rows)


def test_the_threshold_has_the_published_efficiency():
    thresholds = [ss.Tukey(share, scale=1).c for share in (0.85, 0.95)]
    assert thresholds == pytest.approx([3.443689, 4.685061], rel=1e-5)
    assert ss.Tukey(scale=1)([0, 1e9], weights=[1, 6]) == pytest.approx(thresholds[1] ** 2)


@pytest.mark.parametrize("route", robust.ROUTES.values(), ids=robust.ROUTES)
@pytest.mark.parametrize("seed", [3, 4, 27, 29])  # the last two have a cluster of the least scale
def test_bad_rows_do_not_move_the_fit(route, seed):
    problem = robust.dirty(seed)
    assert robust.misses(route(problem.rows), problem.truth).max() < 4


@pytest.mark.parametrize("levels", [3, 60])
def test_passes_end_at_the_fit_of_all_the_rows(levels):
    rows = trips(30_000).assign(w=lambda rows: rows.index % 3)
    rows["by"] += (rows.index % (levels // 3)).astype(str)
    rows.loc[[1, 2, 4], "by"] = "rare"
    rows = pd.concat([rows, rows.assign(minutes=rows.minutes + 1)[:9000]])
    options = {"target": "minutes", "weights": "w"}
    fit = ss.fit(rows, ss.Tukey(), **options)
    whole = ss.fit(rows, ss.Tukey(), method="sample", size=40_000, **options)
    assert fit.exact and whole.passes == 1 < fit.passes
    assert [fit.scale, fit.cost] == pytest.approx([whole.scale, whole.cost], rel=1e-5)
    assert fit.predict(rows[1:10]) == pytest.approx(whole.predict(rows[1:10]), rel=1e-5)
    pulls = rows.w * fit.robustness_weights(rows) * (rows.minutes - fit.predict(rows))
    assert abs(pulls @ rows.km) < 1e-8 * (abs(pulls) @ rows.km)
    assert (ss.fit(rows, ss.Tukey(), **options).coef == fit.coef).all()


def test_a_column_that_differs_from_another_in_one_row_is_found_in_a_pass():
    table = np.random.default_rng(0).normal(size=(200_000, 3))
    table[:, 1] = table[:, 0]
    table[77, 1] += 0.01
    fit = ss.fit(table, ss.Tukey())
    assert fit.exact and fit.predict(table[77, :2]) == pytest.approx(table[77, 2])


def test_weights_are_copies_or_else_of_any_scale():
    rows, copies = trips(200), np.arange(200) % 3
    fit = ss.fit(rows, ss.Tukey(), weights=copies)
    repeated = ss.fit(rows.loc[rows.index.repeat(copies)], ss.Tukey())
    assert fit.tidy().to_numpy(float) == pytest.approx(repeated.tidy().to_numpy(float), rel=1e-4)
    one, other = (
        ss.fit(rows, ss.Tukey(), weights=copies * unit, weight_type="sampling") for unit in (1, 1e6)
    )
    assert [one.scale, *one.stderr] == pytest.approx([other.scale, *other.stderr], rel=1e-4)


def test_clustered_errors_allow_for_repeated_rows():
    rows = trips(600).rename_axis("trip").reset_index()
    alone = ss.fit(rows, ss.Tukey(), exclude="trip")
    fit = ss.fit(pd.concat([rows] * 4), ss.Tukey(), cluster="trip")
    assert fit.stderr == pytest.approx(alone.stderr, rel=0.1)
    assert not fit.flagged


@pytest.mark.parametrize("count", [101, 30_001])
@pytest.mark.parametrize("slope", [0.0, 0.3])
def test_an_exact_fit_of_most_rows_is_found(count, slope):
    rng = np.random.default_rng(0)
    x, is_off = rng.normal(size=(count, 2)), np.arange(count) % 20 > 10
    table = np.column_stack([x, 0.7 + slope * x[:, 0] + is_off * rng.normal(size=count)])
    with pytest.warns(ss.SketchWarning, match="55% of the rows lie exactly on one plane"):
        fit = ss.fit(table, ss.Tukey())
    assert [fit.intercept, *fit.coef] == pytest.approx([0.7, slope, 0], abs=1e-12)
    assert (fit.scale, fit.exact) == (0, True)
    assert (fit.robustness_weights(table) == ~is_off).all()
    assert "No error bars" in fit.summary()


@pytest.mark.parametrize("value", [0, 5])
def test_a_constant_target_is_fitted(value):
    with pytest.warns(ss.SketchWarning, match="100% of the rows"):
        fit = ss.fit(trips(50).assign(minutes=value), ss.Tukey())
    assert [fit.intercept, *fit.coef] == pytest.approx([value, 0, 0, 0], abs=1e-12)


@pytest.mark.parametrize("count", [1, 2, 3, 4])
def test_too_few_rows_draw_a_warning(count):
    with pytest.warns(ss.SketchWarning) as said:
        ss.fit(np.random.default_rng(0).normal(size=(count, 2)), ss.Tukey()).summary()
    assert any("too few to tell the bad ones" in str(each.message) for each in said)


@pytest.mark.parametrize("count", [300, 30_000])
@pytest.mark.parametrize("name", ["0", "z"])  # the first is the baseline
def test_a_rare_level_of_bad_rows_is_flagged_and_harms_no_other(count, name):
    rows = trips(count)
    rows.loc[1:5, ["by", "minutes"]] = [[name, 1e5 * k] for k in (1, -3, 7, 2, 4)]
    fit = ss.fit(rows, ss.Tukey())
    assert fit.coef[0] == pytest.approx(0.125, rel=0.02)
    assert ("by=z" if name == "z" else "by=a") in fit.flagged and "km" not in fit.flagged


def test_a_formula_a_file_and_the_command_agree(tmp_path, capsys):
    rows, formula = trips(300), "np.sqrt(minutes**2) ~ km + by"
    fit = ss.fit(rows, ss.Tukey(), formula=formula)
    weights = fit.robustness_weights(rows)
    assert not weights[::10].any()
    rows.to_csv(table := tmp_path / "rows.csv", index=False)
    for model, more in (
        (["--formula", formula],) * 2,
        (["--target", "minutes", "--features", "km,by"], []),
    ):
        assert main(["fit", str(table), *model, "--loss", "tukey", "--json"]) == 0
        (path := tmp_path / "fit.json").write_text(capsys.readouterr().out)
        assert ss.load_fit(path).scale == pytest.approx(fit.scale)
        assert main(["predict", str(path), str(table), "--robustness-weights", *more]) == 0
        header, *lines = capsys.readouterr().out.split()
        assert header == "prediction,weight"
        assert [float(line.split(",")[1]) for line in lines] == pytest.approx(weights, abs=1e-5)
    fit.save(path)
    for again in ss.load_fit(path, formula), pickle.loads(pickle.dumps(fit)):
        assert again.summary() == fit.summary()
        assert (again.robustness_weights(rows) == weights).all()


def test_the_estimator_refining_and_a_cost_take_it():
    rows = trips(20_000)
    best, sketch = ss.fit(rows, ss.Tukey()), ss.sketch(rows)
    assert sketch.refine(rows, ss.Tukey()).coef == pytest.approx(best.coef)
    assert sketch.cost(best) == pytest.approx(best.cost, rel=0.1)
    for method in SketchRegressor(ss.Tukey()).fit, SketchRegressor(ss.Tukey()).partial_fit:
        assert method(rows[["km", "by"]], rows.minutes).coef_[0] == pytest.approx(0.125, rel=0.01)


def test_a_linear_sketch_warns_if_it_misses_most_of_the_weight():
    rows = trips(40_000).assign(w=lambda rows: np.where(rows.index == 1, 40_000, 1))
    with pytest.warns(ss.SketchWarning, match="may be far off"):
        ss.sketch(rows, weights="w", buckets=512).solve(ss.Tukey())


def test_what_needs_a_convex_loss_refuses_it():
    with pytest.raises(ss.SketchError, match="not convex"):
        ss.fit(trips(50), ss.Tukey(), penalty=ss.Ridge(1))
    with pytest.raises(ss.SketchError, match="convex"):
        ss.Orlicz(ss.Tukey())


@pytest.mark.parametrize("loss", [ss.L1(), ss.Huber(), ss.Lp(2), ss.TopK(1000)], ids=repr)
def test_other_losses_say_when_far_rows_decide(loss):
    fit = ss.fit(trips(), loss)
    assert "far-out rows decide 'km'" in fit.summary() and "about 0.125" in fit.summary()
    assert pickle.loads(pickle.dumps(fit)).summary() == fit.summary()


@pytest.mark.parametrize("seed", range(5))
def test_rare_levels_and_heavy_tails_on_the_plane_draw_no_note(seed):
    rng = np.random.default_rng(seed)
    rows = pd.DataFrame({"x": rng.standard_cauchy(2000), "z": rng.pareto(1, 2000)})
    rows["g"] = np.where(rows.index < 3, "rare", "usual")
    rows["dose"] = (rows.index < 8) * rng.uniform(1, 2, 2000)
    rows["y"] = rows.x + 500 * (rows.index < 3) + rows.dose + rng.normal(size=2000) * (1 + rows.z)
    assert "Tukey" not in ss.fit(rows).summary()


@pytest.mark.parametrize("jitter", [1e-16, 1e-13, 1e-7])
@pytest.mark.parametrize("count", [300, 60_000])
def test_a_feature_that_mostly_has_one_value_but_for_its_last_digits(jitter, count):
    """Its other rows then lie very far out, and yet they count."""
    rng = np.random.default_rng(count)
    usual, z = 0.1 * (1 + jitter * rng.normal(size=count)), rng.normal(size=count)
    x = np.where(rng.random(count) < 0.7, usual, 1e6 * rng.normal(size=count))
    y = 3e-6 * x + z + rng.normal(size=count) + 20 * (rng.random(count) < 0.1)
    fit = ss.fit(np.column_stack([x, z, y]), ss.Tukey())
    residuals = y - fit.predict(np.column_stack([x, z]))
    slopes = residuals * (1 - np.minimum((residuals / fit.loss.c) ** 2, 1)) ** 2
    assert fit.exact and fit.coef == pytest.approx([3e-6, 1], rel=0.25)
    for column in np.ones(count), x, z:
        assert abs(slopes @ column) < 1e-5 * np.linalg.norm(column)
