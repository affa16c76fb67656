import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import streamsketch as ss
from simulators import problems
from streamsketch.models.chance import stream
from streamsketch.multipass.survey import Survey
from streamsketch.sampling.batch import Batch

pytestmark = pytest.mark.filterwarnings("ignore:.*(empty|faster than a square)")
CONDITIONERS = [
    "lewis",
    "rounding",
    ss.CauchySketch,
    ss.FastCauchySketch,
    ss.SparseCauchySketch,
    ss.GaussianSketch,
    ss.ExponentialSketch(1, size=500, seed=3),
]


def cost_ratio(problem, loss, **options):
    fit = ss.fit(problem.table, loss, intercept=problem.intercept, method="sample", **options)
    assert not fit.exact
    assert fit.passes == options.get("passes", 2)
    best = ss.fit(problem.table, loss, intercept=problem.intercept).cost
    return loss(problem.residuals(fit.coef, fit.intercept)) / best


@pytest.mark.parametrize("name", problems.PROBLEMS)
def test_the_default_on_every_problem(name):
    problem = problems.PROBLEMS[name](40_000)
    assert cost_ratio(problem, ss.Quantile(problem.tau)) < 1.005


@pytest.mark.parametrize("conditioner", CONDITIONERS)
def test_conditioners_find_the_needles_that_a_uniform_sample_misses(conditioner):
    assert cost_ratio(problems.needles(20_000), ss.L1(), size=1000, conditioner=conditioner) < 1.03


def test_a_uniform_sample_misses_the_needles():
    assert cost_ratio(problems.needles(20_000), ss.L1(), size=1000, conditioner="uniform") > 2


@pytest.mark.parametrize(
    ("loss", "options"),
    [
        (ss.L1(), {"passes": 1}),
        (ss.Lp(1.5), {"conditioner": ss.ExponentialSketch(1, p=1.5, size=200), "passes": 4}),
        (ss.Lp(3), {"conditioner": ss.ExponentialSketch(1, p=3, size=2000)}),
        (ss.Lp(3), {"conditioner": "rounding"}),
        (ss.Lp(3), {}),
        (ss.Orlicz(ss.L1L2()), {"conditioner": ss.SymSketch(11, norm=ss.Orlicz(ss.L1L2()))}),
    ],
)
def test_other_losses_and_rounds(loss, options):
    assert cost_ratio(problems.heavy_tails(20_000), loss, size=2000, **options) < 1.02


def test_every_group_is_represented():
    problem = problems.imbalanced(300_000)
    fit = ss.fit(problem.table, intercept=False, method="sample", size=1000)
    assert fit.coef == pytest.approx(ss.fit(problem.table, intercept=False).coef, abs=0.7)


@pytest.mark.parametrize("conditioner", ["lewis", "rounding", "none", "uniform", ss.CountSketch])
def test_blocks_and_late_levels_do_not_matter(conditioner):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"g": np.repeat(["c", "b", "a"], 3000), "y": rng.normal(size=9000)})
    frame["w"] = rng.integers(1, 4, 9000)
    if conditioner is ss.CountSketch:
        conditioner = ss.CountSketch(1, size=300)
    options = {"method": "sample", "size": 300, "conditioner": conditioner, "weights": "w"}
    pieces = ss.fit(lambda: (frame[k : k + 777] for k in range(0, 9000, 777)), **options)
    assert pieces.coef == pytest.approx(ss.fit(frame, **options).coef)
    assert pieces.coef != pytest.approx(ss.fit(frame, seed=1, **options).coef)


def test_small_data_is_solved_whole():
    fit = ss.fit(problems.gaussian(10_000).table, method="sample")
    assert (fit.exact, fit.passes) == (True, 1)


def test_kept_rows_estimate_sums_without_bias():
    values = np.random.default_rng(0).pareto(1.2, (2000, 2))
    totals = []
    for seed in range(300):
        survey = Survey(stream(seed), 50)
        survey.add(Batch(("a", "b"), values, None, 0))
        rows = survey.rows()
        totals.append([rows.weights.sum(), *rows.weights @ rows.values])
    errors = np.mean(totals, axis=0) - [2000, *values.sum(axis=0)]
    assert (np.abs(errors) < 4 * np.std(totals, axis=0) / np.sqrt(300)).all()


def test_leverage_scores_in_l2_are_the_hat_matrix():
    table = problems.heavy_tails(3000).table
    hat = (np.linalg.qr(table)[0] ** 2).sum(axis=1)
    assert ss.leverage_scores(table, 2) == pytest.approx(hat, rel=1e-8)
    assert ss.leverage_scores(sparse.csr_array(table), 2) == pytest.approx(hat, rel=1e-8)


@pytest.mark.parametrize("p", [1, 1.5, 4, 8])
@pytest.mark.parametrize(("rows", "tolerance"), [(3000, 0.002), (40_000, 0.15)])
def test_leverage_scores_satisfy_the_definition_of_lewis_weights(p, rows, tolerance):
    table = np.random.default_rng(0).standard_t(3, (rows, 4))
    weights = ss.leverage_scores(table, p)
    basis = np.linalg.qr(table * weights[:, None] ** (0.5 - 1 / p))[0]
    assert np.abs((basis**2).sum(axis=1) / weights - 1).max() < tolerance


@pytest.mark.parametrize(
    ("conditioner", "bound"), [(None, 4), ("rounding", 40), (ss.CauchySketch, 100)]
)
def test_the_basis_is_well_conditioned(conditioner, bound):
    table = problems.needles(30_000).table
    basis = table @ ss.well_conditioned_basis(table, conditioner=conditioner)
    directions = np.hstack([np.linalg.svd(basis, False)[2].T, np.eye(10)])
    norms = np.abs(basis @ directions).sum(axis=0)
    assert norms.max() / norms.min() < bound


def test_a_bad_p_is_refused():
    with pytest.raises(ss.SketchError, match="p must be from 1 to 8"):
        ss.leverage_scores(np.eye(3), 0.5)
