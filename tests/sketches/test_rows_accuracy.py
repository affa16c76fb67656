"""Fits from a `RowSketch` that cannot hold its table. simulators/rows/ has the long studies."""

import itertools

import numpy as np
import pytest

import streamsketch as ss
from simulators import cauchy_paper, problems
from simulators.rows import accuracy, coverage, unseen, window
from simulators.rows.fits import SIZE, sketch_fit, sketch_of, uniform_fit

SMALL = 5000


@pytest.mark.parametrize("name", [n for n in problems.PROBLEMS if not n.startswith("flights")])
def test_cost_is_near_the_optimum(name):
    problem = problems.PROBLEMS[name](100_000, seed=1)
    assert -1e-9 < accuracy.excesses(problem, SIZE, 1, sketch_fit).item() < 0.003


def test_drawn_problems():
    for seed, problem in itertools.islice(unseen.drawn(0, SIZE, rows=80_000), 10):
        assert unseen.judge(problem, SIZE, seed).ratio < unseen.NEAR


def test_benign_data_costs_under_twice_what_a_uniform_sample_does():
    # The ratio of the means is about 1.4, and has a standard error of 0.14.
    problem = problems.gaussian(40_000)
    mine, uniform = accuracy.excesses(problem, 2000, 40, sketch_fit, uniform_fit).mean(axis=1)
    assert mine < 2 * uniform


def test_the_rare_levels_of_flights_are_held_whole():
    frame, sketch = problems.flights_frame(), ss.RowSketch(SIZE)
    sketch.insert(frame)
    assert (rare := accuracy.rare_levels(frame)) and accuracy.holds_whole(sketch, rare)


@pytest.mark.parametrize("with_ids", [False, True])
@pytest.mark.parametrize("kind", accuracy.REPEATS)
def test_a_row_that_is_half_of_the_table_keeps_its_share(kind, with_ids):
    problem, row = accuracy.half_identical(60_000, kind)
    copies = accuracy.copies_in(sketch_of(problem.table, SMALL, 0, with_ids), row)
    assert copies == pytest.approx(30_000, rel=0.08)  # over four standard deviations


def test_the_rare_groups_of_the_fast_cauchy_problem_are_found():
    problem = cauchy_paper.Measurements(cycles=32)
    fit = cauchy_paper.row_sketch_of(problem.labelled()).solve(intercept=False)
    # A uniform sample errs by over 0.1. Any value between a group's middle two is optimal.
    assert cauchy_paper.relative_errors(fit.coef, problem.optimum())[0] < 0.02


def test_the_sketch_error_covers_after_any_history():
    # Of 225 intervals or more in each case, a share of 95% has a standard error of 1.5%.
    # A quartile is fitted, since the replacements leave few residuals near the median.
    table = coverage.Table(coverage.synthetic("gaussian", 30_000).frame, ss.Quantile(0.25))
    tallies = coverage.coverage(table, SMALL, 25)
    assert all(0.89 < tally.covered < 0.995 for tally in tallies.values())


def test_a_sliding_window_keeps_its_rows_and_its_memory():
    readings = np.array([*window.slide(window.STREAMS[0], 20_000, 10, SMALL)])
    excess, _, held, nbytes = readings.T
    assert excess.max() < 0.01
    assert held.min() > 0.9 * held[0]
    assert nbytes.max() < 1.01 * nbytes[0]
