"""Formulas and penalties through every door, against R, scikit-learn and statsmodels."""

import json
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from sklearn.linear_model import QuantileRegressor
from sklearn.linear_model import Ridge as TheirRidge

import streamsketch as ss
from simulators.problems import published
from streamsketch.sklearn import SketchRegressor

BARRO = published("barro")
# The least loss plus penalty, by quantreg 5.94's rq(method="lasso") with a lambda of twice a.
LASSO_IN_R = {(0.5, 0.25): 1.09315566, (0.5, 1): 1.29211331}
LASSO_IN_R |= {(0.75, 0.25): 0.88231936, (0.75, 1): 1.04653408}
FORMULA = "np.log(price) ~ bs(area, df=4) + city * new"


def homes(rows=600):
    rng = np.random.default_rng(0)
    area, new, firm = rng.uniform(20, 200, rows), rng.integers(2, size=rows), np.arange(rows) % 40
    city = rng.choice(["Bern", "Chur", "Genf"], rows)
    price = area**1.2 * np.exp(0.2 * new * (city == "Genf") + rng.normal(size=rows) / 5)
    return pd.DataFrame({"area": area, "city": city, "new": new, "firm": firm, "price": price})


def sketched(frame, size=250_000):
    sketch = ss.RowSketch(size)
    sketch.insert(frame)
    return sketch


@pytest.mark.parametrize(("tau", "a"), LASSO_IN_R)
def test_lasso_optima_are_those_of_r(tau, a, tmp_path):
    options, loss = {"target": "y.net", "penalty": ss.Lasso(a)}, ss.Quantile(tau)
    linear = ss.sketch(BARRO)
    solvers = sketched(BARRO).solve, linear.solve
    fits = [ss.fit(BARRO, loss, **options), linear.refine(BARRO, loss, **options)]
    fits += [solve(loss, **options) for solve in solvers]
    fits[0].save(tmp_path / "fit.json")
    for fit in *fits, ss.load_fit(tmp_path / "fit.json"), pickle.loads(pickle.dumps(fits[0])):
        assert fit.cost + fit.penalty(fit.coef) == pytest.approx(LASSO_IN_R[tau, a], abs=1e-8)
        assert (fit.coef == 0).any()
        assert "std err" not in fit.summary()
        assert list(fit.tidy()) == ["coef", "flagged"]
        with pytest.raises(ss.SketchError, match="a penalty biases"):
            _ = fit.stderr


def test_a_penalty_on_a_sample_is_beside_the_loss_of_all_the_rows():
    rng = np.random.default_rng(0)
    table = rng.normal(size=(60_000, 4))
    table[:, -1] += table[:, 0]
    penalty = ss.Lasso(10_000)
    best = ss.fit(table, penalty=penalty)
    assert best.exact and best.coef[1:].tolist() == [0, 0] and 0.6 < best.coef[0] < 0.9
    for sketch in sketched(table, 8000), ss.sketch(table):
        assert sketch.solve(penalty=penalty).coef == pytest.approx(best.coef, abs=0.05)


@pytest.mark.parametrize(("loss", "tau"), [(None, 0.5), (ss.Quantile(0.8), 0.8)])
def test_alpha_is_that_of_scikit_learn(loss, tau):
    X, y, weights = BARRO.to_numpy()[:, 1:], BARRO["y.net"].to_numpy(), np.arange(161) % 3 + 0.5

    def objective(model):
        mean = ss.Quantile(tau)(y - model.predict(X), weights) / weights.sum()
        return mean + 0.002 * np.abs(model.coef_).sum()

    theirs = QuantileRegressor(quantile=tau, alpha=0.002).fit(X, y, weights)
    ours = SketchRegressor(loss, alpha=0.002).fit(X, y, weights)
    assert objective(ours) == pytest.approx(objective(theirs), rel=1e-9)
    ours.partial_fit(X[:50], y[:50] + 1).forget(X[:50], y[:50] + 1)
    assert objective(ours) == pytest.approx(objective(theirs), rel=1e-9)


def test_alpha_is_a_ridge_under_a_smooth_loss():
    X, y = BARRO.to_numpy()[:, 1:], BARRO["y.net"].to_numpy()
    ours = SketchRegressor(ss.Huber(1e6), alpha=0.01).fit(X, y)
    assert ours.coef_ == pytest.approx(TheirRidge(2 * 0.01 * 161).fit(X, y).coef_, abs=1e-9)
    for model in SketchRegressor(alpha=-1), SketchRegressor(ss.TopK(5), alpha=1):
        with pytest.raises(ValueError, match="alpha|TopK"):
            model.partial_fit(X, y)


def test_a_formula_gives_the_fit_of_statsmodels_from_any_source(tmp_path):
    frame = homes()
    frame.to_csv(tmp_path / "a.csv", index=False)
    theirs = smf.ols(FORMULA, frame).fit("pinv", "cluster", {"groups": frame.firm})
    new, options = frame[:20].drop(columns=["price", "firm"]), {"cluster": "firm"}
    sources = frame, tmp_path / "a.csv", dd.from_pandas(frame, npartitions=3), iter([frame])
    fits = [ss.fit(source, ss.Lp(2), formula=FORMULA, **options) for source in sources]
    fits.append(sketched(frame).solve(ss.Lp(2), formula=FORMULA, **options))
    for fit in *fits, pickle.loads(pickle.dumps(fits[0])):
        assert fit.predict(new) == pytest.approx(theirs.predict(new).to_numpy())
        assert fit.tidy().stderr["city[T.Genf]:new"] == pytest.approx(
            theirs.bse["city[T.Genf]:new"]
        )
        margins = np.diff(fit.predict_interval(new))[:, 0] / 2 / 2.022691  # Student's, with 39
        assert margins == pytest.approx(theirs.get_prediction(new).se_mean, rel=1e-5)


def test_formula_quantiles_match_statsmodels_and_do_not_cross():
    frame = homes()
    fits = ss.fit(frame, [ss.Quantile(0.49), ss.Quantile(0.5)], formula=FORMULA)
    theirs = smf.quantreg(FORMULA, frame).fit(0.5, max_iter=5000)
    assert 0 <= fits[1].loss(theirs.resid) - fits[1].cost < 1e-5 * fits[1].cost
    assert fits[1].pseudo_r2 == pytest.approx(theirs.prsquared, abs=1e-5)
    raw = np.column_stack([fit.predict(frame) for fit in fits])
    assert np.array_equal(ss.predict_quantiles(fits, frame), np.sort(raw))
    fits[1], some = ss.fit(frame[:300], formula=FORMULA), frame[:300]  # which has other knots
    raw = np.column_stack([fit.predict(some) for fit in fits])
    assert np.array_equal(ss.predict_quantiles(fits, some), np.sort(raw))


def test_each_group_has_the_levels_and_knots_of_its_own_rows():
    frame = homes().query("new == 0 or city != 'Bern'")
    formula = "price ~ bs(area, df=4) + city"
    for new, fit in sketched(frame).solve(formula=formula, by="new").items():
        alone = ss.fit(frame[frame.new == new], formula=formula)
        assert (fit.features, fit.cost) == (alone.features, pytest.approx(alone.cost))


def test_a_formula_on_a_sample_estimates_the_fit_of_all_the_rows():
    frame = homes(40_000)
    best, fit = ss.fit(frame, formula=FORMULA), sketched(frame, 5000).solve(formula=FORMULA)
    assert best.exact and not fit.exact
    assert fit.loss(np.log(frame.price) - fit.predict(frame)) < 1.005 * best.cost


def test_a_formula_is_never_run_from_a_file(tmp_path):
    frame, path = homes(), tmp_path / "fit.json"
    fit = ss.fit(frame, formula=FORMULA)
    fit.save(path)
    ss.load_fit(path).save(path)
    assert ss.load_fit(path).summary() == fit.summary()
    assert np.array_equal(ss.load_fit(path, FORMULA).predict(frame), fit.predict(frame))
    record, mark = json.loads(path.read_text()), tmp_path / "ran"
    record["formula"]["text"] = f"price ~ I(open({str(mark)!r}, 'w').write('') + area)"
    del record["checksum"]
    path.write_text(json.dumps(record))
    with pytest.raises(ss.SketchError, match="never run from a file"):
        ss.load_fit(path).predict(frame)
    with pytest.raises(ss.SketchError, match="the fit's formula is"):
        ss.load_fit(path, FORMULA)
    assert not mark.exists()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"formula": "price ~ np.log(area - 100)"}, "gives NaN where area is"),
        ({"formula": "price ~ area", "target": "price"}, "a formula names the target"),
        ({"features": "area", "penalty": ss.Ridge(1)}, "a lasso suits this loss"),
    ],
)
def test_bad_models_are_refused_at_both_doors(options, cause):
    for call in (lambda **more: ss.fit(homes(), **more), sketched(homes()).solve):
        with pytest.raises(ss.SketchError, match=cause):
            call(**options)


@pytest.mark.filterwarnings("ignore:.*set to 0")
@pytest.mark.parametrize("formula", ["price ~ 0 + city:C(new)", "price ~ area + city * new"])
@pytest.mark.parametrize("city", ["Bern", "Genf"])
def test_an_empty_cell_of_an_interaction_gets_no_prediction(formula, city, tmp_path):
    frame = homes()
    is_empty = (frame.city == city) & (frame.new == 0)
    made = ss.fit(frame[~is_empty], formula=formula)
    made.save(tmp_path / "fit.json")
    loaded = ss.load_fit(tmp_path / "fit.json", formula=formula)
    for fit in made, loaded, pickle.loads(pickle.dumps(made)):
        with pytest.raises(ss.SketchError, match="no row had that combination"):
            fit.predict(frame)
        with pytest.warns(ss.SketchWarning, match=f"no prediction for {is_empty.sum()} rows"):
            assert (np.isnan(fit.predict(frame, strict=False)) == is_empty).all()
        assert np.isfinite(fit.predict_interval(frame[~is_empty])).all()


def test_no_interval_rests_on_a_redundant_coefficient():
    frame = homes()[["area", "price"]].assign(double=lambda f: 2 * f.area)
    with pytest.warns(ss.SketchWarning, match="redundant"):
        fit = ss.fit(frame, target="price")
    intervals = fit.predict_interval({"area": [50, 50], "double": [100, 0]})
    alone = ss.fit(frame, target="price", features="area").predict_interval({"area": [50]})
    assert intervals[0] == pytest.approx(alone[0])
    assert np.isnan(intervals[1]).all()


def test_a_fit_whose_squares_overflow_still_has_a_summary():
    with pytest.warns(ss.SketchWarning, match="did not converge"):
        fit = ss.fit({"x": [1e300, 1, 2, 3, 4], "y": [1, 2, 3.5, 3, 6]})
    assert "No error bars" in fit.summary()
    assert pickle.loads(pickle.dumps(fit)).flagged == ["x"]


@pytest.mark.parametrize(
    "call", [ss.fit, lambda rows: ss.fit(rows, method="sample", size=200), ss.leverage_scores]
)
def test_large_data_whose_squares_overflow_is_refused(call):
    rows = np.random.default_rng(0).normal(size=(30_000, 3))
    rows[5, 0] = 1e200
    with pytest.raises(ss.SketchError, match="do not fit in a float; rescale"):
        call(rows)
