import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import sparse

from simulators.problems import PROBLEMS
from streamsketch.errors import SketchError, SketchValueError, SketchWarning
from streamsketch.models import (
    L1,
    Huber,
    Lp,
    Quantile,
    Sample,
    TopK,
    minimize,
)
from streamsketch.models.design import Design
from streamsketch.models.estimate import Estimate
from streamsketch.models.fit import make_fits
from streamsketch.models.solution import minimize_sample
from streamsketch.models.spec import ModelSpec


def fitted(features, target, loss=None, names=None, rate=1.0, baselines=(), **changes):
    ones = np.ones(len(target))
    sample = Sample(features, target, ones / rate, ones * rate, constant=ones)
    sample = replace(sample, **changes)
    names = names or [f"x{j}" for j in range(features.shape[1])]
    design = Design.of(None, names, "y", True, baselines)
    estimate = Estimate(design, minimize_sample(sample, loss or L1()), sample, rate == 1)
    return make_fits(ModelSpec(), [estimate])[0]


def data(rows=500, seed=0):
    rng = np.random.default_rng(seed)
    features = rng.normal(size=(rows, 2))
    return features, 1 + features @ [2, -3] + rng.normal(size=rows)


def errors(fit):
    return np.append(fit.intercept_stderr, fit.stderr)


def test_predict_takes_arrays_sparse_matrices_and_frames():
    features, target = data()
    fit = fitted(features, target, names=["x0", "x2"])
    expected = features @ fit.coef + fit.intercept
    by_name = pd.DataFrame({"x2": features[:, 1], "other": "text", "x0": features[:, 0]})
    by_position = pd.DataFrame(features, columns=["a", "b"])
    for block in (features, sparse.csr_array(features), by_name, by_position):
        assert fit.predict(block) == pytest.approx(expected)
    for block in (np.ones((2, 3)), sparse.eye(3), by_name[["x0", "other"]]):
        with pytest.raises(SketchValueError, match="column"):
            fit.predict(block)


def test_predict_knows_the_baseline_level():
    group = np.arange(40.0)[:, None] % 2
    fit = fitted(group, 5 + 2 * group[:, 0], names=["kind=b"], baselines=["kind=a"])
    assert fit.predict(pd.DataFrame({"kind": ["a", "b"]})).tolist() == [5, 7]
    assert "kind=a" in fit.summary()


def test_redundant_and_empty_columns_are_named():
    features, target = data()
    features = np.column_stack([features, np.full(500, 2), np.zeros(500)])
    with pytest.warns(SketchWarning, match="'x3' is empty and 'x2' is redundant"):
        first = fitted(features, target)
    assert first.flagged == ["x2", "x3"]
    assert np.isnan(first.stderr).tolist() == [False, False, True, True]
    with pytest.warns(SketchWarning, match="the intercept is redundant"):
        last = fitted(features, target, constant_last=True)
    assert (last.intercept, 2 * last.coef[2]) == (0, pytest.approx(first.intercept))
    assert "intercept *" in last.summary()


def test_a_caveat_points_to_a_second_pass_unless_exact():
    assert fitted(*data(), Lp(3)).exact
    with pytest.warns(SketchWarning, match="sketch.refine"):
        fit = fitted(*data(), Lp(3), rate=0.01)
    assert fit.rows == pytest.approx(50_000)
    with pytest.raises(SketchError, match="extreme rows"):
        _ = fit.sketch_error


def test_a_fit_that_did_not_converge_is_not_exact():
    features, target = data()
    solution = replace(minimize(L1(), features, target), converged=False)
    sample = Sample(features, target, np.ones(500))
    estimate = Estimate(Design.of(None, ["a", "b"], "y", False), solution, sample, exact=True)
    with pytest.warns(SketchWarning, match="did not converge"):
        (fit,) = make_fits(ModelSpec(), [estimate])
    assert not fit.exact
    assert "not converged" in repr(fit)


def test_no_numbers_where_the_sandwich_is_unsound():
    fit = fitted(*data(), TopK(100))
    assert not fit.sketch_error.any()
    with pytest.raises(SketchError, match="not a sum over the rows"):
        fit.conf_int()
    assert "No error bars" in fit.summary()
    assert "std err" not in fit.summary()


def test_summary_and_pickle():
    fit = fitted(*data(), names=["<b>", "line\nbreak"], rate=0.1)
    summary = pickle.loads(pickle.dumps(fit.summary()))
    assert repr(summary) == summary == pickle.loads(pickle.dumps(fit)).summary()
    line = next(line for line in summary.splitlines() if line.startswith("<b>"))
    coef, stderr, _, _, low, high, sketch_error = map(float, line.split()[1:])
    expected = [fit.coef[0], fit.stderr[0], *fit.conf_int()[0], fit.sketch_error[0]]
    assert [coef, stderr, low, high, sketch_error] == pytest.approx(expected, rel=5e-3)
    assert "line\\nbreak" in summary
    assert "<th>&lt;b&gt;</th>" in fit._repr_html_()
    with pytest.raises(SketchValueError, match="alpha"):
        fit.conf_int(95)


def test_least_squares_errors_are_those_of_statsmodels():
    features, target = data(80)
    target *= np.abs(features[:, 0])
    theirs = sm.OLS(target, sm.add_constant(features)).fit(cov_type="HC1")
    fit = fitted(features, target, Lp(2))
    assert errors(fit) == pytest.approx(theirs.bse, rel=1e-9)
    assert fit.conf_int(0.1) == pytest.approx(theirs.conf_int(0.1)[1:], rel=1e-9)


@pytest.mark.parametrize(("rows", "tau"), [(300, 0.5), (1000, 0.25), (2000, 0.9)])
def test_robust_errors_are_near_those_of_statsmodels(rows, tau):
    features, target = data(rows)
    design = sm.add_constant(features)
    quantile, huber = fitted(features, target, Quantile(tau)), fitted(features, target, Huber())
    assert errors(quantile) == pytest.approx(sm.QuantReg(target, design).fit(tau).bse, rel=0.25)
    assert errors(huber) == pytest.approx(sm.RLM(target, design).fit().bse, rel=0.25)


def test_errors_on_engel_are_near_the_bootstrap():
    income, food = sm.datasets.engel.load_pandas().data.to_numpy().T
    draws = np.random.default_rng(0).multinomial(235, np.full(235, 1 / 235), 300)
    spread = np.std([minimize(L1(), sm.add_constant(income), food, w).coef for w in draws], axis=0)
    assert errors(fitted(income[:, None], food)) == pytest.approx(spread, rel=0.25)


@pytest.mark.parametrize("loss", [L1(), Lp(1.5), Huber(1)], ids=repr)
def test_weights_give_the_errors_of_copies(loss):
    features, target = data(300)
    copies = np.arange(300) % 3
    weighted = fitted(features, target, loss, weights=1.0 * copies)
    repeated = fitted(features.repeat(copies, axis=0), target.repeat(copies), loss)
    assert errors(weighted) == pytest.approx(errors(repeated), rel=1e-6)


def test_a_unix_time_has_the_error_of_its_offsets():
    features, target = data()
    assert fitted(features * 100 + 1.7e9, target).stderr == pytest.approx(
        fitted(features * 100, target).stderr, rel=1e-3
    )


def test_perfect_and_tiny_data():
    features, _ = data()
    assert fitted(features, features @ [0.1, 2]).stderr == pytest.approx([0, 0], abs=1e-15)
    assert np.isnan(fitted(*data(3)).stderr).all()


def test_few_and_noisy_rows_are_flagged():
    features, target = data(2000)
    row = np.arange(2000)
    features = np.column_stack([features, row < 4, row >= 1900])
    assert fitted(features, target, rate=0.1, noisy=row >= 1900).flagged == ["x2", "x3"]
    assert fitted(features, target, rate=0.1).flagged == ["x2"]


@pytest.mark.parametrize("name", ["gaussian", "skewed", "flights", "flights_q90"])
def test_sketch_error_covers_the_optimum_of_all_the_data(name):
    problem = PROBLEMS[name](200_000)
    design, loss, rate = problem.design, Quantile(problem.tau), 5900 / 200_000
    best = minimize(loss, design, problem.target).coef[1:]
    rng, covered = np.random.default_rng(0), []
    for _ in range(60):
        table = problem.table[rng.random(200_000) < rate]
        used = table[:, :-1].any(axis=0)
        fit = fitted(table[:, :-1][:, used], table[:, -1], loss, rate=rate)
        inside = np.abs(fit.coef - best[used]) <= 1.96 * fit.sketch_error
        covered.extend(inside[~np.isin(fit.features, fit.flagged)])
    assert len(covered) >= 60 * 9
    assert 0.90 <= np.mean(covered) <= 0.99
