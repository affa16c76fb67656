"""What the studies of `RowSketch` share: its size, and fits to a problem beside their peer."""

from typing import Any

import numpy as np

import streamsketch as ss
from simulators.problems import Problem
from streamsketch.kernels.types import Floats

SIZE = 25_000  # a tenth of the default
QUICK_SIZE = 5_000


def column_names(count: int) -> list[str]:
    """The features x0, x1, ... and the target y."""
    return [*(f"x{j}" for j in range(count - 1)), "y"]


def as_columns(table: Floats, ids: Any = None) -> dict[str, Any]:
    """A table's columns by name, after any ids."""
    names = column_names(table.shape[1])
    return ({} if ids is None else {"id": ids}) | dict(zip(names, table.T, strict=True))


def sketch_of(table: Floats, size: int, seed: int, with_ids: bool = False) -> ss.RowSketch:
    sketch = ss.RowSketch(size, ids="id" if with_ids else None, seed=seed)
    sketch.insert(as_columns(table, np.arange(len(table))) if with_ids else table)
    return sketch


def solved(sketch: Any, problem: Problem) -> ss.Fit:
    return sketch.solve(ss.Quantile(problem.tau), intercept=problem.intercept)


def sketch_fit(problem: Problem, size: int, seed: int) -> ss.Fit:
    """Odd seeds give the rows ids, so that both kinds of draw are measured."""
    return solved(sketch_of(problem.table, size, seed, with_ids=seed % 2 == 1), problem)


def uniform_fit(problem: Problem, size: int, seed: int) -> ss.Fit:
    rows = np.random.default_rng([seed, 4]).choice(len(problem.table), size, replace=False)
    return ss.fit(problem.table[rows], ss.Quantile(problem.tau), intercept=problem.intercept)


def percent(excess: float) -> str:
    """An excess cost, to two digits."""
    if excess < 1e-6:
        return "under 0.0001%"
    return np.format_float_positional(100 * excess, 2, fractional=False, trim="-") + "%"
