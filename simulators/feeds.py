"""Ways of getting a problem into a sketch."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import streamsketch as ss
from simulators.drawn import Rng, log_uniform, pick
from simulators.problems import Problem
from streamsketch.kernels.types import Floats


@dataclass(frozen=True)
class Fed:
    """A sketch whose last columns are a problem's table, and the weight that each row has in it."""

    sketch: Any
    weights: Floats | None = None

    def solve(self, problem: Problem, loss: Any) -> Any:
        features = self.sketch.columns[-problem.table.shape[1] : -1]
        return self.sketch.solve(loss, features=features, intercept=problem.intercept)


def _empty(table: Floats, rng: Rng) -> Any:
    return ss.RegressionSketch(table.shape[1], seed=int(rng.integers(2**63)))


def entries(table: Floats, rng: Rng) -> Fed:
    """By `add_rows`, which gives the same bytes as one update per entry."""
    sketch = _empty(table, rng)
    sketch.add_rows(np.arange(len(table)), table)
    return Fed(sketch)


def entries_with_ones(table: Floats, rng: Rng) -> Fed:
    return entries(np.column_stack([np.ones(len(table)), table]), rng)


def insert(table: Floats, rng: Rng) -> Fed:
    """Without ids, so that equal rows are copies of one."""
    sketch = _empty(table, rng)
    sketch.insert(table)
    return Fed(sketch)


def mixed(table: Floats, rng: Rng) -> Fed:
    """Some rows are inserted, with errors that updates correct. The others come as entries."""
    minority = log_uniform(rng, 1e-4, 0.5)
    cut = int(len(table) * pick(rng, (minority, 1 - minority, rng.random())))
    sketch, ids = _empty(table, rng), np.arange(len(table))
    wrong = np.flatnonzero(rng.random(cut) < 0.05)
    columns, first = rng.integers(table.shape[1], size=len(wrong)), table[:cut].copy()
    first[wrong, columns] *= 2
    sketch.insert(first, ids[:cut])
    sketch.update_many(wrong, columns, -table[wrong, columns])
    sketch.add_rows(ids[cut:], table[cut:])
    return Fed(sketch)


def deletions(table: Floats, rng: Rng) -> Fed:
    """Entry updates, after which most rows are taken back."""
    sketch, gone = entries(table, rng).sketch, rng.random(len(table)) < rng.uniform(0.3, 0.9)
    sketch.add_rows(np.flatnonzero(gone), -table[gone])
    return Fed(sketch, 1.0 - gone)


def weighted(table: Floats, rng: Rng) -> Fed:
    """Inserted with log-normal weights; in half of the cases, some rows come as entries instead."""
    sketch, weights = _empty(table, rng), rng.lognormal(0, rng.uniform(0.3, 1.5), len(table))
    cut = int(len(table) * pick(rng, (1, rng.random())))
    weights[cut:] = 1
    sketch.insert(table[:cut], np.arange(cut), weights[:cut])
    sketch.add_rows(np.arange(cut, len(table)), table[cut:])
    return Fed(sketch, weights)


def duplicates(table: Floats, rng: Rng) -> Fed:
    """Each row is inserted a Zipf number of times."""
    sketch, copies = _empty(table, rng), np.minimum(rng.zipf(rng.uniform(2, 3), len(table)), 10**4)
    sketch.insert(table, weights=copies)
    return Fed(sketch, copies.astype(float))


Feed = Callable[[Floats, Rng], Fed]
PLAIN: dict[str, Feed] = {
    "entry updates": entries,
    "entry updates with ones": entries_with_ones,
    "`insert`": insert,
}
OTHER: dict[str, Feed] = {feed.__name__: feed for feed in (mixed, deletions, weighted, duplicates)}
