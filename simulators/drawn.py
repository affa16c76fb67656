"""Endless regression problems, each drawn from a seed.

A problem is made in standard units, where the errors have a spread of about 1. Then each column
gets a scale and perhaps an offset, as real columns have: years, Unix times, pressures.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from simulators.problems import Problem
from streamsketch.kernels.types import Floats

Rng = np.random.Generator
Maker = Callable[[Rng, int], Any]

FEWEST_ROWS, MOST_ROWS = 20_000, 1_000_000
MOST_FEATURES = 20
TAUS = (0.05, 0.1, 0.1, 0.25, 0.5, 0.5, 0.5, 0.5, 0.5, 0.75, 0.9, 0.9, 0.95)


def log_uniform(rng: Rng, low: float, high: float) -> float:
    return float(low * (high / low) ** rng.random())


def pick(rng: Rng, options: Any) -> Any:
    return list(options)[rng.integers(len(options))]


def _rare(rng: Rng, rows: int, most: float = 1e-2) -> Any:
    """A mask of about ten rows or more, and at most that share."""
    return rng.random(rows) < log_uniform(rng, min(10 / rows, most), most)


def _one_hot(rng: Rng, rows: int) -> Floats:
    """Groups of even or of fast-falling sizes, with or without a column for the first."""
    groups = rng.integers(3, 10)
    shares = rng.uniform(0.25, 1) ** np.arange(groups)
    indicators = np.eye(groups)[rng.choice(groups, rows, p=shares / shares.sum())]
    return indicators[:, int(rng.random() < 0.7) :]


def _nearly_constant(rng: Rng, rows: int) -> Floats:
    return 1.0 + _rare(rng, rows) * rng.integers(1, 4, rows)


# These are measurements, which may have any unit and origin.
MEASURED: dict[str, Maker] = {
    "normal": lambda rng, rows: rng.normal(size=rows),
    "uniform": lambda rng, rows: rng.uniform(0, 3, rows),
    "trend": lambda rng, rows: np.linspace(0, 3, rows) + rng.uniform(0, 0.5, rows),
    "skewed": lambda rng, rows: rng.lognormal(0, rng.uniform(0.5, 2), rows),
    "Pareto": lambda rng, rows: rng.pareto(rng.uniform(1.1, 3), rows),
    "Student": lambda rng, rows: rng.standard_t(pick(rng, (1, 2, 3)), rows),
}
# These keep their zeros and their whole numbers.
COUNTED: dict[str, Maker] = {
    "count": lambda rng, rows: rng.poisson(log_uniform(rng, 0.1, 30), rows),
    "indicator": lambda rng, rows: rng.random(rows) < rng.uniform(0.05, 0.95),
    "rare indicator": _rare,
    "sparse": lambda rng, rows: _rare(rng, rows, 0.3) * rng.lognormal(size=rows),
    "nearly constant": _nearly_constant,
    "one-hot": _one_hot,
}
ERRORS: dict[str, Maker] = {
    "normal": lambda rng, rows: rng.normal(size=rows),
    "Laplace": lambda rng, rows: rng.laplace(size=rows),
    "Student": lambda rng, rows: rng.standard_t(pick(rng, (1, 2, 3)), rows),
    "exponential": lambda rng, rows: rng.exponential(size=rows),
    "log-normal": lambda rng, rows: rng.lognormal(size=rows),
    "contaminated": lambda rng, rows: (
        rng.normal(size=rows)
        + _rare(rng, rows, 0.1) * log_uniform(rng, 10, 1e4) * rng.normal(rng.integers(3), 1, rows)
    ),
}


def draw(seed: int, rows: int | None = None) -> Problem:
    """The problem of a seed, with its own number of rows unless that is given."""
    rng = np.random.default_rng([seed, 2])
    usual = int(log_uniform(rng, FEWEST_ROWS, MOST_ROWS))
    rows, tau, intercept = rows or usual, pick(rng, TAUS), bool(rng.random() < 0.85)
    features, kinds = _features(rng, rows)
    measured = np.array([kind in MEASURED for kind in kinds])
    signal = log_uniform(rng, 0.3, 30) if rng.random() < 0.85 else log_uniform(rng, 30, 1e4)
    coef = signal * rng.normal(size=len(kinds))
    shape = pick(rng, ERRORS)
    errors = ERRORS[shape](rng, rows)
    if rng.random() < 0.3:
        shape, errors = f"uneven {shape}", errors * (0.5 + np.abs(pick(rng, features.T)))
    table = np.column_stack([features, features @ coef + errors])
    story = [*kinds, f"{shape} errors"]
    if measured.any() and rng.random() < 0.3:
        story.append(_add_far_cluster(rng, table, coef, pick(rng, np.flatnonzero(measured))))

    movable = np.append(measured, True)
    far = movable & (rng.random(len(movable)) < pick(rng, (0, 0.2, 0.5, 0.9)))
    offsets = far * 10 ** rng.uniform(0, 6, len(far)) * rng.choice([1, 1, 1, -1], len(far))
    if not intercept or rng.random() < 0.2:  # the plane passes through the origin
        offsets[-1] = offsets[:-1] @ coef
    table += offsets
    if far.any() and rng.random() < 0.03:
        table[_rare(rng, rows), pick(rng, np.flatnonzero(far))] = 0
        story.append("missing entries")
    table *= np.where(movable, 10 ** rng.uniform(-4, 4, len(movable)), 1)
    return Problem(table, tau, intercept, ", ".join(story))


def _features(rng: Rng, rows: int) -> tuple[Floats, list[str]]:
    """Columns in standard units, and the kind of each."""
    wanted, counted = int(log_uniform(rng, 1.5, 14)), pick(rng, (0.1, 0.4, 0.4, 0.8))
    columns, kinds = list[Floats](), list[str]()
    while len(columns) < wanted:
        makers = COUNTED if rng.random() < counted else MEASURED
        kind = pick(rng, makers)
        block = np.asarray(makers[kind](rng, rows), float).reshape(rows, -1)
        if kind in MEASURED and columns and rng.random() < 0.15:  # it follows an earlier column
            block += log_uniform(rng, 0.3, 10) * pick(rng, columns)[:, np.newaxis]
        columns += list(block.T)
        kinds += [kind] * block.shape[1]
    return np.column_stack(columns[:MOST_FEATURES]), kinds[:MOST_FEATURES]


def _add_far_cluster(rng: Rng, table: Floats, coef: Floats, column: int) -> str:
    """Move a few rows far along one feature. Their target follows wholly, partly or not at all."""
    rows = np.flatnonzero(_rare(rng, len(table), 3e-3))
    moves = log_uniform(rng, 30, 1e4) * rng.normal(rng.integers(2), pick(rng, (0.1, 1)), len(rows))
    place, follows = pick(rng, {"on the plane": 1, "on another plane": 0.5, "wild": 0}.items())
    table[rows, column] += moves
    table[rows, -1] += follows * coef[column] * moves
    return f"far cluster {place}"
