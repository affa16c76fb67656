"""Penalised fits, judged by HiGHS, scikit-learn, cvxpy and closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import linprog

import streamsketch as ss
from simulators import problems
from streamsketch.models import Sample, minimize
from streamsketch.models.losses.penalties import Lasso, Ridge, checked_penalty
from streamsketch.models.solution import minimize_sample

SMALL = 500  # so that no pass can keep all the rows


def drawn(rows, features, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(rows, features))
    return X, 5 + X[:, :3] @ [1, -2, 0.05] + rng.standard_t(3, rows)


def with_redundant_columns(X):
    return np.column_stack([X, 2 * X[:, 0], X[:, 0] + X[:, 1], 0 * X[:, 0], np.ones(len(X))])


def solved(X, y, loss, penalty, weights=None):
    weights = np.ones(len(y)) if weights is None else weights
    found = minimize_sample(Sample(X, y, weights, constant=np.ones(len(y))), loss, penalty)
    assert found.converged
    assert not found.redundant
    return found


def in_passes(table, losses, penalty, intercept=True, size=SMALL, **options):
    return ss.fit(table, losses, penalty=penalty, intercept=intercept, size=size, **options)


def least_lasso_objective(X, y, tau, a, weights=1.0, intercept=True):
    """The value of the dual linear program, by HiGHS."""
    bounds = np.outer(np.ones(len(y)) * weights, [tau - 1, tau])
    free = {"A_eq": np.ones((1, len(y))), "b_eq": [0]} if intercept else {}
    limits = np.full(2 * X.shape[1], a)
    return -linprog(-y, np.vstack([X.T, -X.T]), limits, bounds=bounds, **free).fun


def assert_zeros_are_exact(coef):
    assert not ((coef != 0) & (np.abs(coef) < 1e-11)).any()


@pytest.mark.parametrize("shape", [(200, 8), (25, 60)])
@pytest.mark.parametrize("tau", [0.1, 0.5])
@pytest.mark.parametrize("a", [1e-3, 2, 30])
def test_lasso_against_highs(shape, tau, a):
    X, y = drawn(*shape)
    X, weights = with_redundant_columns(X), 1.0 + np.arange(len(y)) % 3
    found = solved(X, y, ss.Quantile(tau), Lasso(a), weights)
    best = least_lasso_objective(X, y, tau, a, weights)
    assert found.cost + found.penalty(found.coef[1:]) == pytest.approx(best, rel=1e-9)
    assert_zeros_are_exact(found.coef)
    # Twice a column predicts the same at half the charge, and a constant is the intercept's job.
    assert not found.coef[[1, -2, -1]].any()


def test_lasso_against_scikit_learn():
    from sklearn.linear_model import QuantileRegressor

    X, y = drawn(301, 10)
    peer = QuantileRegressor(quantile=0.5, alpha=0.05).fit(X, y)
    assert 0 < np.count_nonzero(peer.coef_) < 10
    for loss, multiple in (ss.Quantile(0.5), 1), (ss.L1(), 2), (ss.Lp(1), 2):
        found = solved(X, y, loss, Lasso(multiple * 0.05 * len(y)))
        assert found.coef == pytest.approx([peer.intercept_, *peer.coef_], abs=1e-9)
        assert np.array_equal(found.coef[1:] == 0, peer.coef_ == 0)


@pytest.mark.parametrize("a", [1e6, 1e30, 1e100])
def test_a_strong_penalty_leaves_only_the_intercept(a):
    X, y = drawn(101, 4)
    assert solved(X, y, ss.L1(), Lasso(a)).coef.tolist() == [np.median(y), 0, 0, 0, 0]
    found = solved(X, y, ss.Huber(1e3), Ridge(a))
    assert found.coef == pytest.approx([y.mean(), 0, 0, 0, 0], abs=1e-3)


def test_the_intercept_is_free_wherever_it_stands():
    X, y = drawn(101, 4)
    first = solved(X, y, ss.L1(), Lasso(9)).coef
    sample = Sample(X, y + 1e6, np.ones(101), constant=np.ones(101), constant_last=True)
    last = minimize_sample(sample, ss.L1(), Lasso(9)).coef
    assert last == pytest.approx([*first[1:], first[0] + 1e6], abs=1e-8)


@pytest.mark.parametrize("shape", [(200, 5), (20, 50)])
@pytest.mark.parametrize("a", [1e-4, 3, 1e4])
def test_ridge_against_the_closed_form(shape, a):
    X, y = drawn(*shape)
    X = with_redundant_columns(X)
    centred = X - X.mean(axis=0)
    best = np.linalg.solve(centred.T @ centred + 2 * a * np.eye(X.shape[1]), centred.T @ y)
    assert solved(X, y, ss.Huber(1e4), Ridge(a)).coef[1:] == pytest.approx(best, abs=1e-7)


@pytest.mark.parametrize("shape", [(120, 5), (15, 30)])
@pytest.mark.parametrize("a", [0.05, 4])
@pytest.mark.parametrize("loss", [ss.Huber(0.5), ss.L1L2(), ss.Lp(1.5), ss.Lp(2), ss.Lp(10)])
def test_ridge_against_cvxpy(shape, a, loss):
    import cvxpy as cp

    X, y = drawn(*shape)
    coef, intercept = cp.Variable(X.shape[1]), cp.Variable()
    residuals = y - X @ coef - intercept
    if isinstance(loss, ss.Lp):
        cost = cp.pnorm(residuals, loss.p)
    elif isinstance(loss, ss.Huber):
        cost = cp.sum(cp.huber(residuals, loss.c)) / 2
    else:
        cost = 2 * cp.sum(cp.norm(cp.vstack([np.ones(len(y)), residuals / 2**0.5]), axis=0) - 1)
    best = cp.Problem(cp.Minimize(cost + a * cp.sum_squares(coef))).solve(solver=cp.CLARABEL)
    found = solved(X, y, loss, Ridge(a))
    assert found.cost + Ridge(a)(found.coef[1:]) == pytest.approx(best, rel=1e-6)


def test_a_threshold_does_not_depend_on_the_penalty():
    X, y = drawn(200, 4)
    assert solved(X, y, ss.Fair(), Ridge(50)).loss.c == pytest.approx(
        solved(X, y, ss.Fair(), None).loss.c, rel=1e-12
    )
    with pytest.raises(ss.SketchError, match="needs a threshold c"):
        solved(*drawn(20, 30), ss.Huber(), Ridge(1))


@pytest.mark.parametrize(
    ("penalty", "loss", "reason"),
    [
        (Lasso(1), ss.Huber(), "only under L1 and Quantile.*a ridge suits"),
        (Lasso(1), ss.TopK(3), "only under L1 and Quantile"),
        (Ridge(1), ss.Quantile(0.9), "needs a smooth loss.*a lasso suits"),
        (Ridge(1), ss.Lp(np.inf), "needs a smooth loss"),
        (Ridge(1), ss.Orlicz(ss.Huber()), "needs a smooth loss"),
        (Lasso, ss.L1(), "not a class"),
        (0.5, ss.L1(), "such as Lasso"),
    ],
)
def test_refusals(penalty, loss, reason):
    with pytest.raises(ss.SketchError, match=reason):
        minimize(loss, [[1.0], [2.0]], [1, 2], penalty=penalty)


@pytest.mark.parametrize("a", [-1, np.nan, np.inf, "1", True, None])
def test_a_bad_strength(a):
    with pytest.raises(ss.SketchError, match="Lasso's a must be"):
        Lasso(a)


def test_a_strength_of_zero_is_no_penalty():
    assert checked_penalty(Lasso(0), [ss.L1()]) is None


def hard_table(name, rows):
    X, y = drawn(rows, 4)
    rng = np.random.default_rng(1)
    if name == "redundant":
        return np.column_stack([with_redundant_columns(X), y])
    if name == "mostly zero":
        return np.column_stack([X, (rng.random(rows) < 0.3) * np.abs(y)])
    if name == "counts":
        levels = rng.integers(0, 4, (rows, 4))
        return np.column_stack([levels, rng.poisson(1 + levels[:, 0])]).astype(float)
    return problems.PROBLEMS[name](rows).table


@pytest.mark.parametrize("name", ["redundant", "mostly zero", "counts", "needles", "duplicates"])
@pytest.mark.parametrize(("a", "intercept"), [(0.5, True), (150, True), (150, False)])
def test_an_exact_lasso_in_passes(name, a, intercept):
    table, loss = hard_table(name, 6000), ss.Quantile(0.8)
    X, y, weights = table[:, :-1], table[:, -1], 0.5 + np.arange(len(table)) % 2
    (fit,) = in_passes(table, [loss], Lasso(a), intercept, weights=weights)
    assert fit.exact
    assert 1 < fit.passes <= 8
    assert fit.cost == pytest.approx(loss(y - fit.predict(X), weights), rel=1e-9)
    best = least_lasso_objective(X, y, 0.8, a, weights, intercept)
    assert fit.cost + Lasso(a)(fit.coef) == pytest.approx(best, rel=1e-9)
    assert_zeros_are_exact(fit.coef)


@pytest.mark.parametrize("name", ["redundant", "needles"])
@pytest.mark.parametrize(("loss", "a"), [(ss.Huber(1), 3000), (ss.Fair(), 1), (ss.Lp(1.5), 50)])
def test_an_exact_ridge_in_passes(name, loss, a):
    table = hard_table(name, 30_000)
    X, y = table[:, :-1], table[:, -1]
    (fit,) = in_passes(table, [loss], Ridge(a))
    best = solved(X, y, fit.loss, Ridge(a))
    assert fit.exact
    assert fit.passes > 1
    assert fit.cost == pytest.approx(fit.loss(y - fit.predict(X)), rel=1e-9)
    assert fit.coef == pytest.approx(best.coef[1:], abs=1e-6)


def test_a_rare_level_that_the_pilot_misses():
    X, y = drawn(40_000, 3)
    rare = np.arange(len(y)) % 10_000 == 7
    table = np.column_stack([X, rare, y + 50 * rare])
    for a, is_kept in (3, True), (5, False):  # its four rows pull with a force of 4
        (fit,) = in_passes(table, [ss.L1()], Lasso(a))
        assert fit.exact
        assert fit.coef[-1] > 40 if is_kept else fit.coef[-1] == 0


def test_features_that_are_all_zero():
    table = np.column_stack([np.zeros((9000, 2)), np.arange(9000.0)])
    (fit,) = in_passes(table, [ss.L1()], Lasso(1), intercept=False)
    assert (fit.exact, fit.coef.tolist(), fit.cost) == (True, [0, 0], table.sum())


def test_a_category_keeps_its_baseline():
    X, y = drawn(300, 3)
    frame = pd.DataFrame({"x": X[:, 0], "city": np.resize(["a", "b", "c"], 300), "y": y})
    (fit,) = in_passes(frame, [ss.L1()], Lasso(1))
    assert (fit.features, fit.baselines) == (["x", "city=b", "city=c"], ["city=a"])


def test_a_sampled_lasso_is_near_the_optimum():
    X, y = drawn(40_000, 6)
    loss, penalty = ss.L1(), Lasso(4000)
    (fit,) = in_passes(np.column_stack([X, y]), [loss], penalty, size=5000, method="sample")
    best = solved(X, y, loss, penalty)
    assert not fit.exact
    assert np.array_equal(fit.coef == 0, best.coef[1:] == 0)
    least = best.cost + penalty(best.coef[1:])
    assert loss(y - fit.predict(X)) + penalty(fit.coef) < 1.002 * least
