"""Fits from entry updates, whose rows carry no count. simulators/unseen.py has the long study."""

import warnings

import numpy as np
import pytest

import streamsketch as ss
from simulators import feeds, problems, unseen
from simulators.accuracy import sketch_of
from simulators.drawn import draw
from streamsketch.sketches.linear.extraction.counting import Counts
from streamsketch.sketches.linear.extraction.first_fit import PilotFit

pytestmark = pytest.mark.filterwarnings("ignore:.*set to 0")


def judged(problem, feed, seed=0):
    fed = feed(problem.table, np.random.default_rng(seed))
    best = unseen.optimum(problem, ss.Quantile(problem.tau), fed.weights)
    return unseen.judge(seed, problem, fed, best)


def test_a_seed_repeats_its_problem_and_seeds_differ():
    assert np.array_equal(draw(3).table, draw(3).table)
    drawn = [draw(seed, 500) for seed in range(60)]
    assert len({problem.story for problem in drawn}) > 50
    assert {problem.intercept for problem in drawn} == {True, False}


def test_drawn_problems_by_every_way_of_feeding():
    found = [each for seed in range(12) for *_, each in unseen.outcomes(seed, seed == 0, 40_000)]
    assert not [each for each in found if each.silently_wrong]
    assert np.mean([each.ratio <= 1.01 for each in found]) >= 0.97
    assert np.mean([each.warned for each in found]) <= 0.03
    assert np.mean([hit for each in found for hit in each.covered]) >= 0.9


@pytest.mark.parametrize("name", ["epoch", "pressure", "usual_quantity"])
def test_inferred_counts_are_those_that_insert_keeps(name):
    problem = problems.PROBLEMS[name](100_000)
    told = ss.RegressionSketch(4)
    told.insert(problem.table, ids=range(100_000))
    peeled = sketch_of(problem, 0, counted=False)._table.peeled()[1]
    counts = Counts(peeled, PilotFit.of(peeled, 3, [0, 1, 2], True), [])
    for inferred, known in zip(counts.peeled.crowds, told._table.peeled()[1].crowds, strict=True):
        assert np.array_equal(inferred.buckets[:, -1], known.buckets[:, -1])


@pytest.mark.parametrize("name", ["epoch", "pressure", "usual_quantity"])
def test_a_column_of_ones_may_be_a_feature_or_only_a_tally(name):
    problem = problems.PROBLEMS[name](100_000)
    as_feature = problems.Problem(np.c_[problem.design, problem.target], problem.tau, False)
    for outcome in (judged(as_feature, feeds.entries), judged(problem, feeds.entries_with_ones)):
        assert (outcome.ratio < 1.01, outcome.cost_error < 0.1, outcome.warned) == (1, 1, 0)


def test_a_few_rows_without_a_count_among_inserted_ones_are_no_levers():
    problem = problems.epoch(200_000)
    sketch = ss.RegressionSketch(4)
    sketch.insert(problem.table[10:])
    sketch.add_rows(range(10), problem.table[:10])
    assert sketch._table.peeled()[1].rows[:, -1].all()  # so no exact row shows that there are any
    assert sketch.solve(ss.Quantile(0.1)).coef[0] == pytest.approx(1e-4, rel=0.02)


@pytest.mark.parametrize("feed", [feeds.entries, feeds.insert])
def test_a_double_quantity_at_double_the_price_may_pass_for_two_rows(feed):
    rng = np.random.default_rng(0)
    quantity, x = np.append([2] * 8, np.ones(200_000)), rng.normal(size=200_008)
    table = np.column_stack([quantity, x, 20_000 * quantity + x + rng.normal(size=len(x))])
    assert judged(problems.Problem(table), feed).ratio < 1.01


@pytest.mark.parametrize("seed", range(6))
def test_rare_levels_beside_a_small_baseline_are_right_or_warn(seed):
    """Each level's effect is as large as the intercept, and most of the rare ones have one row."""
    table = problems.imbalanced(50_000, seed).table[:, [0, 1, 2, 3, 5, 6, *range(8, 16)]]
    problem = problems.Problem(table, 0.25)
    outcomes = [judged(problem, feeds.entries, each) for each in range(3)]
    assert not [each for each in outcomes if each.silently_wrong]
    assert np.median([each.ratio for each in outcomes]) < 1.03


def hidden_outliers(feed):
    """Outliers of about the target's offset, and no other column by which to count rows."""
    rng = np.random.default_rng(0)
    x, noise = rng.normal(size=(2, 200_000))
    noise[:60] += rng.uniform(1e4, 4e4, 60)
    problem = problems.Problem(np.column_stack([x, 1e4 + x + noise]))
    return problem, feed(problem.table, rng)


def test_what_cannot_be_known_draws_a_warning_that_names_the_remedy():
    problem, fed = hidden_outliers(feeds.entries)
    with pytest.warns(ss.SketchWarning, match="in doubt.*insert.*column of ones.*refine"):
        fit = fed.solve(problem, ss.L1())
    assert [fit.intercept, *fit.coef] == pytest.approx([1e4, 1], abs=0.1)
    with pytest.warns(ss.SketchWarning, match="the cost may be far off"):
        fed.sketch.cost(fit)


@pytest.mark.parametrize("feed", [feeds.entries_with_ones, feeds.insert])
def test_the_remedies_work(feed):
    problem, fed = hidden_outliers(feed)
    fit = fed.solve(problem, ss.L1())
    assert fit.cost == pytest.approx(ss.L1()(problem.residuals(fit.coef, fit.intercept)), rel=0.05)


def test_rows_that_lack_an_entry_are_not_missed_in_silence_beside_a_column_of_ones():
    problem = problems.epoch(200_000)
    problem.table[:8, 0] = 0
    for seed in range(3):
        assert not judged(problem, feeds.entries_with_ones, seed).silently_wrong


@pytest.mark.parametrize("buckets", [16, 64, 256])
def test_tiny_sketches_of_odd_data_give_finite_fits(buckets):
    for seed in range(12):
        table = draw(seed, 3000).table
        table[:, seed % table.shape[1]] = seed % 3
        sketch = ss.RegressionSketch(table.shape[1], buckets=buckets, seed=seed)
        sketch.add_rows(range(len(table)), table)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ss.SketchWarning)
            fit = sketch.solve()
        assert np.isfinite([fit.cost, fit.intercept, *fit.coef]).all()


def test_the_noise_of_a_crowded_tier_does_not_make_a_row_look_uncountable():
    """In deep tiers the nearly constant column of this problem is a gauge without noise."""
    problem = draw(100_045)
    assert judged(problem, feeds.entries, [100_045, 3]).cost_error < 0.1


def test_false_levers_that_pull_the_intercept_to_zero_do_not_silence_the_warning():
    problem = draw(200_035)
    fed = feeds.entries(problem.table, np.random.default_rng([200_035, 3]))
    assert not unseen.judge(0, problem, fed, unseen.optimum(problem, ss.Huber())).silently_wrong
