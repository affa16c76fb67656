import numpy as np
import pytest
from scipy.optimize import linprog
from statsmodels.datasets import engel, stackloss

from simulators.problems import PROBLEMS
from streamsketch.errors import SketchTypeError, SketchValueError
from streamsketch.models import L1, Huber, Lp, Quantile, minimize
from streamsketch.models.solvers import quantile


def with_ones(features):
    return np.column_stack([np.ones(len(features)), features])


def highs(design, target, weights, tau):
    """The optimal cost, from the dual linear program."""
    unit = weights.min()
    bounds = np.outer(weights / unit, [tau - 1, tau])
    result = linprog(-target, A_eq=design.T, b_eq=np.zeros(design.shape[1]), bounds=bounds)
    assert result.status == 0
    return -result.fun * unit


def awkward(kind, rng, rows=150):
    design = with_ones(rng.normal(size=(rows, 4)))
    line = design @ rng.normal(size=5)
    whole = with_ones(rng.integers(0, 3, (rows, 4)))
    return {
        "plain": (design, line + rng.normal(size=rows)),
        "heavy tails": (with_ones(rng.standard_cauchy((rows, 4))), rng.standard_cauchy(rows)),
        "ties": (whole, whole.sum(axis=1) + rng.integers(-1, 2, rows)),
        "exact": (design, line),
        "mostly exact": (design, line + (rng.random(rows) < 0.2) * rng.normal(size=rows)),
        "constant": (design, np.full(rows, 3.3)),
        "few rows": (design[:3], rng.normal(size=3)),
        "zero rows": (design * (rng.random((rows, 1)) < 0.5), rng.normal(size=rows)),
    }[kind]


@pytest.mark.parametrize("tau", [0.01, 0.5, 0.75, 0.99])
@pytest.mark.parametrize(
    "kind",
    ["plain", "heavy tails", "ties", "exact", "mostly exact", "constant", "few rows", "zero rows"],
)
def test_reaches_the_cost_of_highs(kind, tau):
    rng = np.random.default_rng(1)
    for spread in (0, 1):
        design, target = awkward(kind, rng)
        weights = np.geomspace(0.5, 1e6, len(target)) ** spread
        solution = minimize(Quantile(tau), design, target, weights)
        assert solution.converged
        best = highs(design, target, weights, tau)
        assert solution.cost == pytest.approx(best, rel=1e-8, abs=1e-13 * weights.sum())


@pytest.mark.parametrize("name", ["skewed", "imbalanced", "heavy_tails", "duplicates", "flights"])
def test_problems_large_enough_to_start_from_a_sample(name):
    problem = PROBLEMS[name](5000)
    solution = minimize(Quantile(problem.tau), problem.design, problem.target)
    assert solution.converged
    best = highs(problem.design, problem.target, np.ones(5000), problem.tau)
    assert solution.cost == pytest.approx(best, rel=1e-8)


@pytest.mark.parametrize("features", [40, 70, 120])
def test_many_columns(features):
    problem = PROBLEMS["gaussian"](400, features=features)
    solution = minimize(L1(), problem.design, problem.target)
    assert solution.converged
    best = 2 * highs(problem.design, problem.target, np.ones(400), 0.5)
    assert solution.cost == pytest.approx(best, rel=1e-8)


@pytest.mark.parametrize(
    ("tau", "published"),
    [(0.25, [95.48354, 0.47410]), (0.5, [81.48225, 0.56018]), (0.75, [62.39659, 0.64401])],
)
def test_engel_matches_quantreg(tau, published):
    data = engel.load_pandas().data
    coef = minimize(Quantile(tau), with_ones(data.income), data.foodexp).coef
    assert coef[0] == pytest.approx(published[0], abs=2e-4)
    assert coef[1] == pytest.approx(published[1], abs=1e-5)


@pytest.mark.parametrize(
    ("rows", "published"),
    [
        (21, [-39.68985507, 0.83188406, 0.57391304, -0.06086957]),
        (20, [-39.98644986, 0.83468835, 0.56368564, -0.05691057]),
    ],
)
def test_stackloss_matches_r(rows, published):
    data = stackloss.load_pandas()
    solution = minimize(L1(), with_ones(data.exog), data.endog, np.arange(21) < rows)
    assert solution.coef == pytest.approx(published, abs=1e-8)


def test_small_data_gives_clean_coefficients():
    design = with_ones(np.random.default_rng(0).integers(0, 50, (30, 3)))
    target = design @ [3, 0, -2, 0.5]
    target[4] += 1000
    assert minimize(L1(), design, target).coef.tolist() == [3, 0, -2, 0.5]


@pytest.mark.parametrize("loss", [L1(), Quantile(0.9), Huber(1)], ids=repr)
def test_an_outlier_that_swamps_the_cost_does_not_blur_the_fit(loss):
    design, target = awkward("plain", np.random.default_rng(2), 3000)
    mild, wild = (minimize(loss, design, np.append(target[:-1], top)) for top in (1e3, 1e18))
    assert wild.converged
    assert wild.coef == pytest.approx(mild.coef, abs=1e-8)


def test_two_summed_rows_stand_for_the_rows_far_from_the_fit():
    problem = PROBLEMS["skewed"](50_000)
    table = np.column_stack([problem.design, problem.target])
    whole = minimize(Quantile(0.9), problem.design, problem.target)
    residuals = table @ np.append(-whole.coef, 1)
    sums = [table[side * residuals > 1].sum(axis=0) for side in (1, -1)]
    small = np.vstack([table[np.abs(residuals) <= 1], *sums])
    solution = minimize(Quantile(0.9), small[:, :-1], small[:, -1])
    assert solution.converged
    assert solution.coef == pytest.approx(whole.coef, abs=1e-9)


@pytest.mark.parametrize("loss", [L1(), Quantile(0.99), Lp(2), Huber(1)], ids=repr)
def test_offsets_and_units_change_nothing(loss):
    design, target = awkward("plain", np.random.default_rng(3))
    design = np.round(design * 1024)
    units = 2.0 ** np.array([0, 0, -200, 200, 30])
    solution = minimize(loss, (design + np.array([0, 1.7e12, 0, 0, 0])) * units, target)
    plain = minimize(loss, design, target)
    assert solution.converged
    assert solution.redundant == ()
    assert solution.cost == pytest.approx(plain.cost, rel=1e-10)
    assert (solution.coef * units)[1:] == pytest.approx(plain.coef[1:], rel=1e-7)


@pytest.mark.parametrize("offset", [0, 2**30])
@pytest.mark.parametrize("loss", [L1(), Lp(2)], ids=repr)
def test_huge_rows_hide_no_column(loss, offset):
    design = with_ones(np.random.default_rng(4).integers(-99, 99, (60, 4)))
    design[:2] *= 2.0**40
    target = design @ [1, 2, 3, 4, 5]
    design[:, 1] += offset * design[:, 0]
    solution = minimize(loss, design, target)
    assert solution.converged
    assert solution.redundant == ()
    assert solution.coef[1:] == pytest.approx([2, 3, 4, 5], rel=1e-6)


def test_the_later_of_dependent_columns_is_redundant():
    rng = np.random.default_rng(5)
    start, length, group = 1.7e9 + rng.uniform(0, 1e6, 99), rng.uniform(0, 99, 99), rng.random(99)
    columns = [np.zeros(99), start, start + length, length, group < 0.3, group >= 0.3]
    design, target = with_ones(np.column_stack(columns)), rng.normal(size=99)
    solution = minimize(L1(), design, target)
    assert solution.redundant == (1, 4, 6)
    assert not solution.coef[[1, 4, 6]].any()
    plain = with_ones(np.column_stack([(start - 1.7e9) / 1e6, length, group < 0.3]))
    assert solution.cost == pytest.approx(2 * highs(plain, target, np.ones(99), 0.5), rel=1e-8)


def test_a_unix_time_after_a_column_that_is_mostly_rounding():
    rng = np.random.default_rng(0)
    seconds, rare = rng.uniform(0, 1000, 300).round(), 1e-20 * rng.normal(size=300)
    rare[:7] = 1
    target = seconds / 100 + 5 * rare + rng.normal(size=300)
    design = with_ones(np.column_stack([rare, 1.7e9 + seconds]))
    best = 2 * highs(with_ones(np.column_stack([rare, seconds])), target, np.ones(300), 0.5)
    assert minimize(L1(), design, target).cost == pytest.approx(best, rel=1e-8)


def test_no_rows_and_no_columns():
    assert minimize(L1(), np.ones((0, 2)), []).redundant == (0, 1)
    assert minimize(L1(), np.ones((2, 0)), [1, -2]).cost == 3


def test_a_solver_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(quantile, "_REFRESHES", 0)
    assert not minimize(L1(), *awkward("plain", np.random.default_rng(6))).converged


def test_bad_problems_are_refused():
    with pytest.raises(SketchValueError, match=r"design\[1, 0\] is NaN"):
        minimize(L1(), [[1], [np.nan]], [1, 2])
    with pytest.raises(SketchValueError, match="2 rows, but target has 3"):
        minimize(L1(), [[1], [1]], [1, 2, 3])
    with pytest.raises(SketchValueError, match="negative"):
        minimize(L1(), [[1], [1]], [1, 2], [1, -1])
    with pytest.raises(SketchTypeError, match="instance"):
        minimize(L1, [[1]], [1])
    with pytest.raises(SketchTypeError, match="must be a loss"):
        minimize("l1", [[1]], [1])
