"""What happens to a table over time. A workload turns its rows into epochs of messages."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from simulators.drawn import draw
from simulators.problems import PROBLEMS, Problem
from simulators.replay.log import Entries, Log, Message, Observations
from simulators.replay.row_log import RowLog
from streamsketch.kernels.types import Ints

EPOCHS = 3
Epochs = Iterator[list[Message]]
Rng = np.random.Generator
Workload = Callable[[Ints, Rng], Epochs]
BUCKETS, SIZE = 4096, 10_000  # of the sketches for which the numbers of rows are chosen

_SYNTHETIC = [name for name in PROBLEMS if not name.startswith("flights")]
_LARGEST = 2.0**31  # in units of 2^-20, sums of a few such values are still exact as floats


def _observed(table: Ints, rows: Ints, sign: int = 1) -> Observations:
    return Observations(rows, table[rows], np.ones(len(rows), np.int64), sign)


def growing_table(table: Ints, rng: Rng) -> Epochs:
    """Rows only arrive, some of them in several copies."""
    most = rng.choice([1, 3])
    for rows in np.array_split(np.arange(len(table)), EPOCHS):
        yield [Observations(rows, table[rows], rng.integers(most, size=len(rows)) + 1, 1)]


def sliding_window(table: Ints, rng: Rng) -> Epochs:
    """Each row is deleted once a fixed number of later rows have arrived."""
    window = int(len(table) * rng.uniform(0.3, 0.6))
    for rows in np.array_split(np.arange(len(table)), EPOCHS):
        yield [_observed(table, rows), _observed(table, rows[rows >= window] - window, -1)]


def drift(table: Ints, rng: Rng) -> Epochs:
    """A sliding window over data whose intercept and first slope keep moving."""
    level = np.median(np.abs(table[:, -1] - np.median(table[:, -1])))
    moved, time = table.copy(), np.linspace(0, 1, len(table))
    moved[:, -1] += np.rint(time * (3 * level + table[:, 0] * rng.uniform(-1, 1))).astype(np.int64)
    return sliding_window(moved, rng)


def change_log(table: Ints, rng: Rng) -> Epochs:
    """Rows arrive with gross errors in some cells. Later these are corrected, or the row goes."""
    now, present = table.copy(), np.zeros(len(table), bool)
    for rows in np.array_split(np.arange(len(table)), EPOCHS):
        wrong = np.nonzero((now != table) & (present & (rng.random(len(table)) < 0.9))[:, None])
        corrections = Entries(wrong[0], wrong[1], (table - now)[wrong])
        now[wrong] = table[wrong]
        gone = np.flatnonzero(present & (rng.random(len(table)) < 0.1))
        typos = rows[rng.random(len(rows)) < 0.02]
        columns = rng.integers(table.shape[1], size=len(typos))
        now[typos, columns] = np.clip(now[typos, columns], -(2**44), 2**44) * 100
        present[rows], present[gone] = True, False
        yield [corrections, _observed(now, gone, -1), _observed(now, rows)]


def scattered_entries(table: Ints, rng: Rng) -> Epochs:
    """No message holds a whole row. Some cells come in two parts, and some come an epoch late."""
    rows, columns = np.nonzero(table)
    values = table[rows, columns]
    split = np.flatnonzero(rng.random(len(values)) < 0.1)
    parts = rng.integers(-(2**30), 2**30, len(split))
    values[split] -= parts
    due = rows * EPOCHS // len(table) + (rng.random(len(rows)) < 0.001)
    for epoch in range(EPOCHS):
        second = Entries(rows[split], columns[split], parts).take(due[split] == epoch)
        yield [Entries(rows, columns, values).take(due == epoch), second]


def mass_deletion(table: Ints, rng: Rng) -> Epochs:
    """The table is loaded, most of it is deleted, and then nearly all, or all, of the rest."""
    rows = rng.permutation(len(table))
    yield [_observed(table, rows)]
    for share in (rng.uniform(0.1, 0.5), rng.choice([0, 0.01, 0.1])):
        rows, gone = np.split(rows, [int(share * len(rows))])
        yield [_observed(table, gone, -1)]


def replacements(table: Ints, rng: Rng) -> Epochs:
    """Earlier ids come again with the values of other rows, even some that have been deleted."""
    present = np.zeros(len(table), bool)
    for rows in np.array_split(np.arange(len(table)), EPOCHS):
        present[rows] = True
        gone = np.flatnonzero(present & (rng.random(len(table)) < 0.1))
        again = np.flatnonzero(rng.random(rows[-1] + 1) < 0.4)
        present[gone], present[again] = False, True
        others = _observed(table, rng.integers(len(table), size=len(again)))
        yield [_observed(table, rows), _observed(table, gone, -1), replace(others, rows=again)]


def _named(*workloads: Workload) -> dict[str, Workload]:
    return {make.__name__.replace("_", " "): make for make in workloads}


WORKLOADS = _named(
    growing_table, sliding_window, change_log, scattered_entries, drift, mass_deletion
)
ROW_WORKLOADS = _named(
    growing_table, sliding_window, change_log, replacements, drift, mass_deletion
)


@dataclass(frozen=True)
class Scenario:
    workload: str
    problem: str
    tau: float
    intercept: bool
    log: Log

    def __str__(self) -> str:
        return f"{self.workload} of {self.problem}, {self.log.shape[0]:,} rows"


def record(seed: int, buckets: int | None = None) -> Scenario:
    """The scenario of a seed. With other `buckets` than the default, rows are in proportion."""
    scenario = _record(seed, WORKLOADS, (buckets or BUCKETS) / BUCKETS)
    if buckets:
        scenario.log.options["buckets"] = buckets
    return scenario


def record_rows(seed: int, size: int) -> Scenario:
    """The same for a `RowSketch` of that size, whose rows always have ids."""
    scenario = _record(seed, ROW_WORKLOADS, size / SIZE)
    log = scenario.log
    keys = np.arange(log.shape[0]) if log.keys is None else log.keys
    options = {"size": size, "seed": log.options["seed"]}
    return replace(scenario, log=RowLog(log.epochs, log.shape, log.unit, keys, options))


def _record(seed: int, workloads: dict[str, Workload], scale: float) -> Scenario:
    rng = np.random.default_rng([seed, 0])
    workload, name = list(workloads)[seed % len(workloads)], str(rng.choice(_SYNTHETIC))
    low, high = [(200, 8000), (20_000, 50_000), (100_000, 300_000)][
        rng.choice(3, p=[0.18, 0.8, 0.02])
    ]
    count = max(int(low * (high / low) ** rng.random() * scale), 60)
    if seed // len(workloads) % 2:
        name, problem = "a drawn problem", _within_range(draw(seed, count))
    else:
        problem = PROBLEMS[name](count, seed)
    options: dict[str, Any] = {"seed": int(rng.integers(2**63))}
    if rng.random() < 0.9:  # fewer empty levels make a run cheaper, and change no answer
        options["max_rows"] = 4 * count
    unit = 2.0**-20
    if rng.random() < 0.15:
        unit = options["resolution"] = 0.01
    table = np.rint(np.clip(problem.table, -_LARGEST, _LARGEST) / unit).astype(np.int64)
    epochs = list(workloads[workload](table, rng))
    by_cell = any(isinstance(message, Entries) for message in epochs[-1])
    keys = _keys(count, by_cell, rng)
    log = Log(epochs, table.shape, unit, keys, options)
    return Scenario(workload, name, problem.tau, problem.intercept, log)


def _within_range(problem: Problem) -> Problem:
    """Scale each column by a power of two, so that neither rounding nor clipping spoils it."""
    sizes = np.abs(problem.table).max(axis=0)
    whole = (problem.table % 1 == 0).all(axis=0) & (sizes < _LARGEST)
    shifts = np.where(whole, 0, np.frexp(_LARGEST)[1] - 2 - np.frexp(sizes)[1])
    return replace(problem, table=np.ldexp(problem.table, shifts))


def _keys(count: int, by_cell: bool, rng: Rng) -> Any:
    kind = rng.choice(["counting", "strided", "random", "text", "content"])
    if kind == "content" and not by_cell:
        return None
    if kind == "text" and count < 40_000:
        return np.array([f"order-{row}" for row in range(count)], dtype=object)
    if kind == "random":
        return rng.integers(-(2**63), 2**63, count)
    return np.arange(count) << (32 if kind == "strided" else 0)
