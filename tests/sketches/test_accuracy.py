"""Answers on data too large to come back whole. simulators/accuracy.py has the long study."""

import numpy as np
import pytest

import streamsketch as ss
from simulators import problems
from simulators.accuracy import sketch_of
from streamsketch.models import minimize
from streamsketch.sketches.linear.extraction.first_fit import PilotFit
from streamsketch.sketches.linear.extraction.steps import Extraction

pytestmark = pytest.mark.filterwarnings("ignore:.*empty in the sampled rows")


def least_cost(problem, loss):
    return minimize(loss, problem.design, problem.target).cost


@pytest.mark.parametrize("name", problems.PROBLEMS)
def test_cost_is_near_the_optimum(name):
    problem = problems.PROBLEMS[name](rows=200_000, seed=1)
    loss = ss.Quantile(problem.tau)
    best = least_cost(problem, loss)
    for counted in (True, False):
        fit = sketch_of(problem, 1, counted).solve(loss, intercept=problem.intercept)
        cost = loss(problem.residuals(fit.coef, fit.intercept))
        assert not fit.exact
        assert 1 - 1e-9 < cost / best < 1.03
        assert fit.cost == pytest.approx(cost, rel=0.1)


@pytest.mark.parametrize("seed", range(4))
def test_imbalanced_groups_on_several_data_seeds(seed):
    problem = problems.imbalanced(50_000, seed)
    fit = sketch_of(problem, seed, counted=False).solve(intercept=False)
    cost = ss.L1()(problem.residuals(fit.coef, 0))
    assert cost < 1.01 * least_cost(problem, ss.L1())
    assert fit.cost == pytest.approx(cost, rel=0.1)


def test_flights_through_a_generator():
    problem = problems.flights()
    rows, columns = np.nonzero(problem.table)
    updates = zip(
        rows.tolist(), columns.tolist(), problem.table[rows, columns].tolist(), strict=True
    )
    sketch = ss.RegressionSketch(problem.table.shape[1])
    sketch.extend(update for update in updates)
    fit = sketch.solve()
    assert ss.L1()(problem.residuals(fit.coef, fit.intercept)) < 1.01 * least_cost(problem, ss.L1())


@pytest.mark.parametrize("loss", [ss.Lp(1.5), ss.Huber(), ss.L1L2(), ss.TopK(20_000), ss.Lp(2)])
def test_other_losses_on_influential_rows(loss):
    problem = problems.heavy_tails(100_000)
    fit = sketch_of(problem, 0, True).solve(loss)
    cost = fit.loss(problem.residuals(fit.coef, fit.intercept))
    assert cost < 1.02 * least_cost(problem, fit.loss)


@pytest.mark.filterwarnings("ignore:the intercept is redundant")
def test_a_rare_level_is_found_without_counts():
    rng = np.random.default_rng(0)
    level = np.append(rng.integers(0, 2, 200_000), [2] * 8)
    table = np.column_stack([np.eye(3)[level], np.array([5e4, 6e4, -9e4])[level]])
    table[:, -1] += rng.normal(size=len(table))
    for names in (["g=a", "g=b", "g=c", "y"], ["a", "b", "c", "y"]):
        sketch = ss.RegressionSketch(names)
        sketch.add_rows(range(len(table)), table)
        fit = sketch.solve()
        row = [float(name.endswith("c")) for name in fit.features]
        assert fit.predict([row]) == pytest.approx([-9e4], abs=30)


def test_a_perfect_fit_and_a_huge_outlier_among_many_rows():
    x = np.random.default_rng(1).normal(size=(100_000, 2))
    table = np.column_stack([x, x @ [2, -3] + 1])
    sketch = ss.RegressionSketch(3)
    sketch.insert(table)
    for cost in (0, 1e18):
        fit = sketch.solve()
        assert [fit.intercept, *fit.coef] == pytest.approx([1, 2, -3])
        assert fit.cost == pytest.approx(cost, rel=1e-12, abs=1e-6)
        sketch.insert([[0, 0, 1e18]])


@pytest.mark.parametrize("name", ["heavy_tails", "needles"])
def test_the_sampler_keeps_norms_for_a_transform_chosen_afterwards(name):
    table = problems.PROBLEMS[name](rows=300_000).table
    sampler = ss.L1Sampler(10, seed=2)
    sampler.add_rows(range(len(table)), table)
    rng = np.random.default_rng(0)
    for transform in (
        np.eye(10),
        rng.normal(size=(10, 3)),
        np.linalg.inv(np.linalg.qr(table, "r")),
    ):
        sample = sampler.extract(transform)
        assert sample.rows[sample.exact] == pytest.approx(
            table[sample.ids[sample.exact]] @ transform
        )
        for y in rng.normal(size=(5, transform.shape[1])):
            truth = np.abs(table @ (transform @ y)).sum()
            assert sample.weights @ np.abs(sample.rows @ y) == pytest.approx(truth, rel=0.1)


def test_the_sampler_draws_rows_as_often_as_promised():
    norms = np.append(np.ones(3000), [10] * 10 + [100] * 10)
    drawn, total = np.zeros(len(norms)), 0
    for seed in range(100):
        sampler = ss.L1Sampler(1, seed=seed, max_rows=10**4, buckets=16384)
        sampler.add_rows(range(len(norms)), norms)
        sample = sampler.extract(size=100)
        drawn[sample.ids[sample.exact]] += 1
        total += len(sample)
    for norm in (1, 10, 100):
        assert drawn[norms == norm].mean() / 100 > 0.9 * min(1, 100 * norm / norms.sum())
    assert total / 100 < 200
    with pytest.raises(ValueError, match="must have 1 rows"):
        sampler.extract(np.eye(2))


@pytest.mark.parametrize("real", [150, 30_000])
def test_rows_show_through_a_mass_of_float_residue(real):
    problem = problems.gaussian(real, features=2)
    problem.table[:, -1] += 50
    sketch = sketch_of(problem, 0, counted=False)
    for delta in (0.1, 0.2, -0.3):
        sketch.add_rows(range(-300_000, 0), np.full((300_000, 3), delta))
    with pytest.warns(ss.SketchWarning, match="crowd out the others"):
        fit = sketch.solve()
    assert fit.rows == pytest.approx(real, rel=0.15)
    assert ss.L1()(problem.residuals(fit.coef, fit.intercept)) < 1.05 * least_cost(problem, ss.L1())


def test_a_difference_too_large_to_come_back_whole_keeps_its_signs():
    table = np.random.default_rng(0).normal(size=(60_000, 2))
    a, b = ss.RegressionSketch(2), ss.RegressionSketch(2)
    a.insert(table[:30_000] + 5)
    b.insert(table[30_000:] - 5)
    found = (a - b).coreset()
    assert found.weights @ found.rows == pytest.approx([300_000] * 2, rel=0.1)


def assert_near(sketch, table, weights, loss, ratio):
    design = np.column_stack([np.ones(len(table)), table[:, :-1]])
    fit = sketch.solve(loss)
    cost = loss(table[:, -1] - fit.predict(table[:, :-1]), weights)
    assert cost < ratio * minimize(loss, design, table[:, -1], weights).cost
    assert fit.cost == pytest.approx(cost, rel=0.2)


@pytest.mark.parametrize("loss", [ss.Quantile(0.9), ss.Lp(2)])
@pytest.mark.parametrize("rows", [6000, 20_000, 100_000])
@pytest.mark.parametrize(("shift", "inserted"), [([0, 0, 0, 1000], 0), (1e9, 0.6)])
def test_sums_of_uncounted_rows_are_not_taken_for_heavy_rows(loss, rows, shift, inserted):
    table, cut = problems.gaussian(rows, features=3).table + shift, int(inserted * rows)
    sketch = ss.RegressionSketch(4)
    sketch.insert(table[:cut])
    sketch.add_rows(range(cut, rows), table[cut:])
    assert_near(sketch, table, None, loss, 1.01)


def test_a_few_heavy_weights_among_uncounted_rows():
    table = problems.gaussian(100_000, features=3).table
    table[:20, -1] += 3
    weights = np.where(np.arange(len(table)) < 20, 10_000, 1)
    sketch = ss.RegressionSketch(4)
    sketch.add_rows(range(20, len(table)), table[20:])
    sketch.insert(table[:20], weights=10_000)
    assert_near(sketch, table, weights, ss.L1(), 1.01)


@pytest.mark.parametrize("loss", [ss.L1(), ss.Lp(1.5), ss.Lp(2)])
@pytest.mark.parametrize("kind", ["two values", "log-normal", "decay"])
def test_skewed_weights(loss, kind):
    table, rng = problems.gaussian(50_000, features=3).table, np.random.default_rng(0)
    weights = {
        "two values": np.where(rng.random(50_000) < 0.03, 1000, 1),
        "log-normal": rng.lognormal(0, 2, 50_000),
        "decay": np.exp(-np.linspace(0, 20, 50_000)),
    }[kind]
    sketch = ss.RegressionSketch(4)
    sketch.insert(table, weights=weights)
    assert_near(sketch, table, weights, loss, 1.03)


def test_unix_times_count_the_rows_of_a_bucket():
    table = problems.timestamps(50_000, seed=3).table
    for seed in range(3):
        sketch = ss.RegressionSketch(4, seed=seed)
        sketch.add_rows(range(len(table)), table)
        assert sketch.solve().coef[2] == pytest.approx(5000, abs=20)


def test_a_bucket_with_few_rows_by_chance_is_no_negative_count():
    table = problems.outliers(300_000).table
    for seed in range(6):
        sketch = ss.RegressionSketch(10, seed=seed)
        sketch.insert(table)
        peeled = sketch._table.peeled()[1]
        readings = Extraction(
            peeled, PilotFit.of(peeled, 9, list(range(9)), True), 1.0, []
        ).readings
        assert min(buckets[:, -1].min() for buckets in readings.buckets) > 0
    sketch.delete(table[:1] * 1e3, weights=5000)
    with pytest.raises(ValueError, match="negative counts"):
        sketch.solve()
