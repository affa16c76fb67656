"""One simulated run, which depends on its seed alone."""

import tempfile
import warnings
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import streamsketch as ss
from simulators.replay.cluster import Cluster
from simulators.replay.model import Model, Question, Verdict, require
from simulators.replay.row_cluster import RowCluster
from simulators.replay.row_log import RowLog
from simulators.replay.row_model import SPARSE, RowModel
from simulators.replay.workloads import Scenario, record, record_rows


@dataclass(frozen=True)
class Result:
    scenario: str
    workload: str
    verdicts: list[Verdict]
    faults: Counter[str]


def command(seed: int, buckets: int | None, size: int | None = None, holds: bool = False) -> str:
    """The command that repeats a run."""
    flags = f" --buckets {buckets}" * bool(buckets) + f" --row-sketch {size}" * bool(size)
    return f"python -m simulators.replay --seed {seed}{flags}{' --exact-rows' * holds}"


def run(
    seed: int, buckets: int | None = None, size: int | None = None, holds: bool = False
) -> Result:
    """Replay a log cleanly and under faults: into a `RowSketch` if it has a `size`.

    A linear sketch that `holds` exact rows gets room for a fiftieth of the rows, up to all. Any
    error notes the command that repeats the run.
    """
    try:
        with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
            warnings.simplefilter("error", ss.SketchWarning)
            # A rare group may truly have no row at the moment, and the cost ratio judges the rest.
            warnings.filterwarnings("ignore", ".* set to 0", ss.SketchWarning)
            # Counts may truly be in doubt. The ratio of such a fit is judged like any other.
            warnings.filterwarnings("ignore", ".* in doubt", ss.SketchWarning)
            # A sample may truly be thin. The judge notes that of each fit.
            warnings.filterwarnings("ignore", SPARSE, ss.SketchWarning)
            scenario = record_rows(seed, size) if size else record(seed, buckets)
            if holds:
                share = 2 * 100 ** -np.random.default_rng([seed, 4]).random()
                scenario.log.options["exact_rows"] = int(share * scenario.log.shape[0]) + 1
            return _replay(scenario, Path(folder), np.random.default_rng([seed, 1]))
    except Exception as error:
        error.add_note(f"To repeat: {command(seed, buckets, size, holds)}")
        raise


def _replay(scenario: Scenario, folder: Path, rng: np.random.Generator) -> Result:
    log, verdicts = scenario.log, []
    clean = log.empty_sketch()
    if "exact_rows" in log.options:  # then the faulty replay must fold to a plain sketch
        clean = ss.RegressionSketch(clean.columns, **log.options | {"exact_rows": 0})
    model, cluster = (
        (RowModel(log), RowCluster(log, folder, rng))
        if isinstance(log, RowLog)
        else (Model(log), Cluster(log, folder, rng))
    )
    for number, epoch in enumerate(log.epochs):
        for message in epoch:
            log.deliver(clean, message)
            model.apply(message)
        cluster.consume(epoch)
        total = cluster.gather()
        if model.must_be_equal(total, clean):
            require(total == clean, f"after epoch {number} it differs from the clean replay")
        unasked = total.copy()
        if verdict := model.judge(total, _question(scenario, rng)):
            verdicts.append(verdict)
        require(total == unasked, "a query changed the sketch")
    return Result(str(scenario), scenario.workload, verdicts, cluster.faults)


def _question(scenario: Scenario, rng: np.random.Generator) -> Question:
    """Mostly the problem's own; otherwise another quantile, on some of the features."""
    features = list(range(scenario.log.shape[1] - 1))
    if rng.random() < 0.75:
        return Question(scenario.tau, features, scenario.intercept)
    kept = np.sort(rng.permutation(features)[: rng.integers(1, max(len(features), 2))])
    return Question(float(rng.choice([0.1, 0.25, 0.5, 0.75, 0.9])), kept.tolist(), True)
