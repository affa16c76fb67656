"""How fast a RegressionSketch is fed and solved, beside its peers."""

import functools
import tracemalloc
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import pandas as pd
from datasketches import count_min_sketch
from river.linear_model import LinearRegression
from scipy.linalg import clarkson_woodruff_transform
from threadpoolctl import threadpool_limits

import streamsketch as ss
from simulators import report
from simulators.accuracy import losses_for
from simulators.problems import gaussian, random_updates
from simulators.report import Result, race
from simulators.window import HashSample

WIDTHS = (3, 11, 51, 201)
MAIN = 11
LEVELS = (0, 25, 125, 500)


def entries(width: int, rows: int, count: int) -> list[Result]:
    i, j, delta = random_updates(width, rows, count)
    sketch, whole, flat = ss.RegressionSketch(width), np.zeros(rows * width), i * width + j
    ours = {
        "`update_many`": lambda: sketch.update_many(i, j, delta),
        "`update_many`, two threads": lambda: sketch.update_many(i, j, delta, threads=2),
    }
    return race(count, ours, "`np.add.at`", lambda: np.add.at(whole, flat, delta))


def tuples(width: int, rows: int, count: int) -> list[Result]:
    arrays = random_updates(width, rows, count)
    updates = list(zip(*(array.tolist() for array in arrays), strict=True))
    sketch, count_min = ss.RegressionSketch(width), count_min_sketch(3, 4096)

    def peer_stream() -> None:
        for i, j, delta in (update for update in updates):
            count_min.update(i * width + j, delta)

    def peer_calls() -> None:
        for i, _, delta in updates:
            count_min.update(i, delta)

    def calls() -> None:
        for i, j, delta in updates:
            sketch.update(i, j, delta)

    stream = {"`extend`": lambda: sketch.extend(update for update in updates)}
    return [
        *race(count, stream, "a loop over count-min", peer_stream),
        *race(count, {"`update`": calls}, "count-min's `update`", peer_calls),
    ]


def dense(width: int, rows: int) -> list[Result]:
    table, ids = gaussian(rows, features=width - 1).table, np.arange(rows)
    sketch = ss.RegressionSketch(width)

    def hash_sample() -> None:
        sample = HashSample(sketch.nbytes // (8 * width + 8))
        sample.insert(ids, (ids.view(np.uint64) * np.uint64(0x9E3779B97F4A7C15)) * 2.0**-64)
        table[sample.ids]

    ours = {
        "`add_rows`, two threads": lambda: sketch.add_rows(ids, table, threads=2),
        "`insert`, two threads": lambda: sketch.insert(table, threads=2),
        "`insert`": lambda: sketch.insert(table),
    }
    results = race(
        rows, ours, "Clarkson-Woodruff", lambda: clarkson_woodruff_transform(table, 4096)
    )
    model = LinearRegression()
    some = [(dict(enumerate(row[:-1])), row[-1]) for row in table[:2000].tolist()]
    online, sample = report.best_seconds(
        lambda: [model.learn_one(*row) for row in some], hash_sample
    )
    single = results[-1][2]
    results.append(("`insert`", "a hash sample", single, sample / rows))
    results.append(("`insert`", "river", single, online / len(some)))
    return results


def solving(width: int, rows: int) -> list[Result]:
    problem = gaussian(rows, features=width - 1)
    sketch, design = ss.RegressionSketch(width), problem.design
    sketch.insert(problem.table)
    seconds = report.best_seconds(sketch.solve, lambda: np.linalg.lstsq(design, problem.target))
    return [("`solve`", "`lstsq` on all the rows", *seconds)]


def measure(width: int, rows: int) -> list[Result]:
    tall = rows * MAIN // max(width, MAIN)  # wider tables get fewer rows, to fit in memory
    return [
        *entries(width, rows, 10 * rows),
        *tuples(width, rows, rows // 2),
        *dense(width, tall),
        *solving(width, tall),
    ]


def frame(rows: int, levels: int) -> pd.DataFrame:
    """Eight columns: all numbers, or five and three categories with so many levels in all."""
    rng = np.random.default_rng(0)
    table = pd.DataFrame(rng.normal(size=(rows, 5 if levels else 8))).add_prefix("x")
    for name, count in zip("abc", (3, 16, levels - 19), strict=True) if levels else ():
        names = [f"level {k}" for k in range(count)]
        table[name] = pd.Categorical.from_codes(rng.integers(0, count, rows), names)
    return table


def insertion(table: Any) -> Callable[[], None]:
    return functools.partial(ss.sketch(table).insert, table)


def categories(rows: int) -> Iterator[list[str]]:
    runs = [insertion(frame(rows, levels)) for levels in LEVELS]
    seconds = report.best_seconds(*runs)
    for levels, taken in zip(LEVELS, seconds, strict=True):
        yield [f"{levels:,}", shown(taken / rows), f"{taken / seconds[0]:.1f}"]


def growth(rows: int) -> Iterator[list[str]]:
    """Each way of feeding, and a solve, on `rows` items and on ten times as many."""

    def arrays(width: int, threads: int, count: int) -> Callable[[], None]:
        sketch, updates = ss.RegressionSketch(width), random_updates(width, count, count)
        return lambda: sketch.update_many(*updates, threads=threads)

    def calls(count: int) -> Callable[[], Any]:
        sketch = ss.RegressionSketch(MAIN)
        return lambda: any(sketch.update(i, 0, 1.5) for i in range(count))

    def table(count: int) -> Any:
        return np.random.default_rng(0).normal(size=(count, MAIN))

    works: dict[str, Callable[[int], Callable[[], Any]]] = {
        "`update_many`": functools.partial(arrays, MAIN, 1),
        "`update_many`, two threads, 201 columns": functools.partial(arrays, 201, 2),
        "`update`": calls,
        "`insert`": lambda count: insertion(table(count)),
        "`insert`, 125 levels": lambda count: insertion(frame(count, 125)),
        "`solve`": lambda count: ss.sketch(table(count)).solve,
    }
    for name, prepared in works.items():
        runs = prepared(rows), prepared(10 * rows)
        small, large = report.best_seconds(*runs, repeats=2)
        yield [name, f"{large / small:.1f}", *(f"{peak_bytes(run) / 1e6:.1f}" for run in runs)]
        del runs


def peak_bytes(run: Callable[[], Any]) -> int:
    tracemalloc.start()
    run()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def solve_times(rows: int) -> Iterator[list[str]]:
    problem = gaussian(rows, features=MAIN - 1)
    sketch = ss.RegressionSketch(MAIN)
    sketch.insert(problem.table)
    runs = {
        name: lambda loss=loss: sketch.solve(loss) for name, loss in losses_for(problem).items()
    }
    runs["best_fit_hyperplane()"] = sketch.best_fit_hyperplane
    plain, *seconds = report.best_seconds(sketch.solve, *runs.values())
    for name, taken in zip(runs, seconds, strict=True):
        yield [f"`{name}`", f"{taken / plain:.1f}"]


def memory(rows: int) -> Iterator[list[str]]:
    for count in (rows, 10 * rows):
        tracemalloc.start()
        sketch = ss.RegressionSketch(MAIN)
        sketch.extend((i, 0, 1.5) for i in range(count))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        yield [f"{count:,}", f"{peak / 1e6:.2f}", f"{len(sketch.to_bytes()) / 1e6:.2f}"]


def shown(seconds: float) -> str:
    return f"{seconds * 1e9:,.1f} ns" if seconds < 1e-4 else f"{seconds * 1e3:,.0f} ms"


def main() -> None:
    rows = 10_000 if report.parser(__doc__).parse_args().quick else 1_000_000
    warnings.simplefilter("ignore", ss.SketchWarning)
    with threadpool_limits(1):
        runs = {f"{width} columns": measure(width, rows) for width in WIDTHS}
        header = ["levels", "time a row", "time / time without levels"]
        report.show("engine-levels", header, categories(rows // 3))
        header = ["work", "time, larger / smaller", "peak MB, smaller", "peak MB, larger"]
        report.show("engine-growth", header, growth(rows // 2))
        report.show("solve-times", ["solve", "time / time of L1"], solve_times(rows))
    report.publish(
        "engine-speed",
        ["streamsketch", "time", "peer", "its time", "speed ratio"],
        [
            [name, shown(ours), peer, shown(theirs), f"{theirs / ours:.2f}"]
            for name, peer, ours, theirs in runs[f"{MAIN} columns"]
        ],
    )
    del runs[f"{MAIN} columns"]
    report.show(
        "engine-widths",
        ["speed ratio", "peer", *runs],
        [
            [*results[0][:2], *(f"{theirs / ours:.2f}" for *_, ours, theirs in results)]
            for results in zip(*runs.values(), strict=True)
        ],
    )
    report.show("engine-memory", ["updates", "peak MB", "saved MB"], memory(rows // 2))


if __name__ == "__main__":
    main()
