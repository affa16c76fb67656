"""How near a small `RowSketch` comes to the optimum: on named, benign, real and repetitive data."""

import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

import streamsketch as ss
from simulators import accuracy, problems, report
from simulators.problems import PROBLEMS, ROWS, Problem
from simulators.rows.fits import (
    QUICK_SIZE,
    SIZE,
    percent,
    sketch_fit,
    sketch_of,
    solved,
    uniform_fit,
)

Method = Callable[[Problem, int, int], ss.Fit]  # of a problem, a size and a seed
Table = Iterator[list[str]]  # the header, and then the rows

RARE = 10  # rows of a level
FLIGHTS_NEAR = 1.005
BENIGN: dict[str, Callable[[int], Problem]] = {
    f"`gaussian`, {count + 1} columns": functools.partial(problems.gaussian, features=count)
    for count in (2, 9, 29)
} | {"`skewed`": problems.skewed}
REPEATS = ("scattered", "in one run", "all zeros", "greatest in every column")


def excesses(problem: Problem, size: int, seeds: int, *methods: Method) -> Any:
    """The cost over the optimum less 1, by method and seed."""
    least = accuracy.least_cost(problem, ss.Quantile(problem.tau))
    fits = ((method(problem, size, seed) for seed in range(seeds)) for method in methods)
    return np.array([[accuracy.true_cost(problem, f) / least - 1 for f in each] for each in fits])


def _linear_fit(problem: Problem, size: int, seed: int) -> ss.Fit:
    """It has its default settings, whatever the size."""
    return solved(accuracy.sketch_of(problem, seed, counted=True), problem)


def named(rows: int, size: int, seeds: int) -> Table:
    methods = ("`RowSketch`", "uniform sample", "`RegressionSketch`")
    yield ["problem", *(cell for method in methods for cell in (f"{method}: median", "worst"))]
    for name, make in PROBLEMS.items():
        found = excesses(make(rows), size, seeds, sketch_fit, uniform_fit, _linear_fit)
        yield [f"`{name}`", *map(percent, np.quantile(found, [0.5, 1], axis=1).T.ravel())]


def benign(rows: int, size: int, seeds: int) -> Table:
    yield ["problem", "`RowSketch`", "uniform sample", "ratio", "its standard error"]
    for name, make in BENIGN.items():
        found = excesses(make(rows), size, seeds, sketch_fit, uniform_fit)
        means = found.mean(axis=1)
        ratio, noise = means[0] / means[1], np.hypot(*found.std(axis=1, ddof=1) / means)
        yield [name, *map(percent, means), f"{ratio:.2f}", f"{ratio * noise / seeds**0.5:.2f}"]


def rare_levels(frame: Any) -> dict[tuple[str, str], int]:
    """The number of rows in each rare level of the flights' text columns."""
    counts = ((name, frame[name].value_counts()) for name in problems.FLIGHT_TEXTS)
    return {(name, level): n for name, each in counts for level, n in each.items() if n <= RARE}


def holds_whole(sketch: ss.RowSketch, levels: dict[tuple[str, str], int]) -> bool:
    """Whether it has every row of these levels, and knows so: each stands for itself alone."""
    sample = sketch.sample().to_pandas()
    return all(
        sample["_weight"][sample[name] == level].tolist() == [1] * count
        for (name, level), count in levels.items()
    )


def flights(rows: int, size: int, seeds: int) -> Table:
    frame = problems.flights_frame(rows)
    complete, rare = frame.dropna(), rare_levels(frame)
    best, ratios, held, whole = ss.fit(complete), [], [], 0
    for seed in range(seeds):
        sketch = ss.RowSketch(size, seed=seed)
        sketch.insert(frame)
        residuals = complete["arr_delay"].to_numpy() - sketch.solve().predict(complete)
        ratios.append(best.loss(residuals) / best.cost)
        held.append(sketch.info()["held"])
        whole += holds_whole(sketch, rare)
    columns = {
        "coefficients": f"{len(best.coef) + 1}",
        "rows held": f"{np.median(held):,.0f}",
        "MB": f"{sketch.nbytes / 2**20:.1f}",
        **dict(zip(("median ratio", "worst ratio"), accuracy.spread(ratios), strict=True)),
        f"within {FLIGHTS_NEAR}": f"{np.less_equal(ratios, FLIGHTS_NEAR).sum()} of {seeds}",
        f"levels of at most {RARE} rows": f"{len(rare)}",
        "seeds that hold them all whole": f"{whole} of {seeds}",
    }
    yield list(columns)
    yield list(columns.values())


def half_identical(rows: int, kind: str) -> tuple[Problem, Any]:
    """`gaussian`, with one row that is off the plane in place of half of them; and that row."""
    table = problems.gaussian(rows).table
    row = {"all zeros": np.zeros(table.shape[1]), "greatest in every column": table.max(axis=0)}
    repeated = row.get(kind, table[0].copy())
    order = np.arange(rows) if kind == "in one run" else np.random.default_rng(1).permutation(rows)
    table[order[: rows // 2]] = repeated
    return Problem(table), repeated


def copies_in(sketch: ss.RowSketch, row: Any) -> float:
    """How many copies of a row the sample stands for."""
    sample = sketch.sample().to_pandas().drop(columns="id", errors="ignore").to_numpy()
    return float(sample[(sample[:, :-1] == row).all(axis=1), -1].sum())


def identical(rows: int, size: int, seeds: int) -> Table:
    yield ["the repeated row", "ids", "median excess", "worst", "worst error of its count"]
    for kind in REPEATS:
        problem, row = half_identical(rows, kind)
        least = accuracy.least_cost(problem, ss.Quantile(problem.tau))
        for with_ids in (False, True):
            sketches = [sketch_of(problem.table, size, seed, with_ids) for seed in range(seeds)]
            costs = [accuracy.true_cost(problem, solved(each, problem)) for each in sketches]
            miscount = max(abs(copies_in(each, row) / (rows // 2) - 1) for each in sketches)
            spread = map(percent, np.quantile(costs, [0.5, 1]) / least - 1)
            yield [kind, "yes" if with_ids else "no", *spread, f"{miscount:.1%}"]


# The rows and the seeds of each.
STUDIES = {named: (ROWS, 7), benign: (250_000, 100), flights: (ROWS, 20), identical: (250_000, 10)}


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--only", choices=[study.__name__ for study in STUDIES])
    flags = parser.parse_args()
    warnings.simplefilter("ignore", ss.SketchWarning)  # of missed columns and incomplete rows
    for study, (rows, seeds) in STUDIES.items():
        if flags.only in (None, study.__name__):
            header, *table = (
                study(20_000, QUICK_SIZE, 2) if flags.quick else study(rows, SIZE, seeds)
            )
            report.show(f"rows-{study.__name__}", header, table)


if __name__ == "__main__":
    main()
