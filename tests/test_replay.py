"""A short sweep of the replay simulator, and proof that it notices what it is there to notice."""

from collections import Counter

import numpy as np
import pytest
from scipy.optimize import linprog

import streamsketch as ss
from simulators.replay.cluster import FALLING_CUT, Cluster, Consumer
from simulators.replay.model import Violation, lower_bound, pinball
from simulators.replay.row_cluster import RowCluster
from simulators.replay.run import run
from simulators.replay.workloads import ROW_WORKLOADS, WORKLOADS
from streamsketch.sketches.rows.store import Store

SMALL = 128
LINEAR, ROWS = {"buckets": SMALL}, {"size": 300}


@pytest.mark.parametrize(
    ("sketch", "runs", "workloads", "cluster"),
    [(LINEAR, 18, WORKLOADS, Cluster), (ROWS, 12, ROW_WORKLOADS, RowCluster)],
    ids=["linear", "rows"],
)
def test_every_workload_under_every_fault(sketch, runs, workloads, cluster):
    results = [run(seed, **sketch) for seed in range(runs)]
    assert {result.workload for result in results} == set(workloads)
    assert set(sum((result.faults for result in results), Counter())) == set(cluster.FAULTS)
    assert {verdict.exact for result in results for verdict in result.verdicts} == {True, False}


def test_exact_rows_under_every_fault():
    results = [run(seed, SMALL, holds=True) for seed in range(12)]
    faults = sum((result.faults for result in results), Counter())
    assert set(faults) == {*Cluster.FAULTS, FALLING_CUT}
    assert {verdict.exact for result in results for verdict in result.verdicts} == {True, False}


def test_fits_at_the_default_size_are_near_the_optimum():
    verdicts = [verdict for seed in range(len(WORKLOADS)) for verdict in run(seed).verdicts]
    assert sum(not verdict.exact for verdict in verdicts) >= len(verdicts) / 2
    # If 99% are within 3%, then two or more of these 18 miss in one sweep out of 70.
    assert sum(verdict.ratio > 1.03 for verdict in verdicts) <= 1


@pytest.mark.parametrize("sketch", [LINEAR, ROWS], ids=["linear", "rows"])
def test_a_seed_repeats_its_run(sketch):
    assert run(3, **sketch) == run(3, **sketch)


def sweep_fails(message, sketch=LINEAR):
    with pytest.raises(Violation, match=message) as caught:
        for seed in range(60):
            run(seed, **sketch)
    flags = f"--buckets {SMALL}" if sketch is LINEAR else f"--row-sketch {sketch['size']}"
    command = f"python -m simulators.replay --seed {seed} {flags}"
    assert caught.value.__notes__ == [f"To repeat: {command}"]


def test_it_notices_an_update_applied_twice(monkeypatch):
    def save(self):
        self.sketch.save(self._checkpoint, position={"offset": max(self.offset - 1, 0)})

    monkeypatch.setattr(Consumer, "save", save)
    sweep_fails("differs from the clean replay")


def test_it_notices_a_fault_that_the_clean_replay_shares(monkeypatch):
    monkeypatch.setattr(ss.RegressionSketch, "delete", ss.RegressionSketch.insert)
    monkeypatch.setattr("simulators.replay.cluster.Cluster._poison", lambda *_: None)
    sweep_fails("the matrix lacks|left something|exact")


def test_it_notices_a_false_claim_of_exactness(monkeypatch):
    solve = ss.RegressionSketch.solve

    def boastful(*args, **options):
        fit = solve(*args, **options)
        fit.exact = True
        return fit

    monkeypatch.setattr(ss.RegressionSketch, "solve", boastful)
    sweep_fails("exact")


@pytest.mark.parametrize(
    ("method", "fault", "message"),
    [
        ("remove", lambda *_: None, "a row that the table lacks"),
        ("correct", lambda *_: None, "out of date"),
        ("chances", lambda self, rows: np.full(len(rows), 2.0), "weight is not its copies"),
    ],
    ids=["lost deletions", "lost corrections", "wrong weights"],
)
def test_it_notices_a_wrong_row(monkeypatch, method, fault, message):
    monkeypatch.setattr(Store, method, fault)
    sweep_fails(message, ROWS)


@pytest.mark.parametrize("tau", [0.5, 0.9])
def test_the_lower_bound_is_tight_at_the_optimum_and_never_above_it(tau):
    rng = np.random.default_rng(0)
    design, target, weights = (
        rng.normal(size=(400, 3)),
        rng.normal(size=400),
        rng.uniform(1, 2, 400),
    )
    dual = linprog(
        -target, A_eq=design.T, b_eq=np.zeros(3), bounds=np.outer(weights, [tau - 1, tau])
    )
    best = target + design @ dual.eqlin.marginals
    assert pinball(best, weights, tau) == pytest.approx(-dual.fun)
    assert lower_bound(design, best, weights, tau) == pytest.approx(-dual.fun)
    assert lower_bound(design, best + design[:, 0], weights, tau) <= -dual.fun * (1 + 1e-9)
