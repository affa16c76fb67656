"""Files, frames, many quantiles, groups and sketches, each beside the plainest work of its kind.

Times are by the wall clock, since a fit uses the cores. `--only` picks lines.
"""

import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.linalg import clarkson_woodruff_transform
from threadpoolctl import threadpool_limits

import streamsketch as ss
from simulators import problems, quantreg
from simulators.report import best_seconds, parser, publish
from streamsketch.kernels.types import Floats

Line = tuple[str, str, float, float]  # the work, its peer, and the seconds of each
REPEATS = 3


def timed(work: str, run: Callable[[], Any], peer: str, other: Callable[[], Any]) -> Line:
    ours, theirs = best_seconds(run, other, repeats=REPEATS)
    return work, peer, ours, theirs


def columns_of(table: Floats) -> dict[str, Floats]:
    return {f"x{j}": column.copy() for j, column in enumerate(table.T)}


def array(table: Floats) -> Iterator[Line]:
    with threadpool_limits(1):
        product = best_seconds(lambda: table @ np.ones(table.shape[1]), repeats=REPEATS)[0]
    for work, threads in ("`ss.fit` of an array", None), ("the same, on one thread", 1):
        seconds = best_seconds(partial(ss.fit, table, threads=threads), repeats=REPEATS)[0]
        yield work, "a matrix-vector product, on one thread", seconds, product


def frames(table: Floats) -> Iterator[Line]:
    for name, kind in {"pandas": pd.DataFrame, "Polars": pl.DataFrame, "Arrow": pa.table}.items():
        fit = partial(ss.fit, kind(columns_of(table)))
        yield timed(f"`ss.fit` from {name}", fit, "that of the array", partial(ss.fit, table))


def parquet(table: Floats) -> Iterator[Line]:
    with tempfile.TemporaryDirectory() as folder:
        pq.write_table(pa.table(columns_of(table)), path := Path(folder, "table.parquet"))
        runs = partial(ss.fit, path), partial(pq.read_table, path), partial(ss.fit, table)
        ours, reading, fitting = best_seconds(*runs, repeats=REPEATS)
    yield "`ss.fit` from Parquet", "`read_table`, and that of the array", ours, reading + fitting


def quantiles(table: Floats) -> Iterator[Line]:
    table, losses = table[: len(table) // 5], [ss.Quantile(k / 100) for k in range(1, 100)]
    work = f"99 quantiles of {len(table):,} rows"
    yield timed(work, partial(ss.fit, table, losses), "one", partial(ss.fit, table))


def groups(table: Floats) -> Iterator[Line]:
    if not quantreg.is_installed():
        return
    table, size, sketch = table[: len(table) // 2500 * 100], 100, ss.RowSketch()
    sketch.insert({"group": np.arange(len(table)) // size} | columns_of(table))
    costs, theirs = quantreg.br_by_group(table, size, REPEATS)
    assert np.allclose([fit.cost for fit in sketch.solve(by="group").values()], costs, rtol=1e-9)
    ours = best_seconds(lambda: sketch.solve(by="group"), repeats=REPEATS)[0]
    work = f"`solve(by=)`, {len(costs):,} groups of {size} rows"
    yield work, "a loop over R's `rq.fit.br`", ours, theirs


def rows(table: Floats) -> Iterator[Line]:
    def insert(some: Floats) -> int:
        sketch = ss.RowSketch()
        sketch.insert(some)
        return sketch.nbytes  # so that no work is left for later

    for some in (table[: len(table) * percent // 100] for percent in (6, 20, 60)):
        work = f"`RowSketch.insert` of {len(some):,} rows"
        yield timed(work, partial(insert, some), "`ss.fit`", partial(ss.fit, some))


def linear(table: Floats) -> Iterator[Line]:
    def insert(**settings: Any) -> None:
        ss.RegressionSketch(table.shape[1], **settings).insert(table)

    peer = "SciPy's Clarkson-Woodruff", partial(clarkson_woodruff_transform, table, 4096)
    yield timed("`RegressionSketch.insert`", insert, *peer)
    yield timed("the same, with `expected_rows`", partial(insert, expected_rows=len(table)), *peer)


LINES = {each.__name__: each for each in (array, frames, parquet, quantiles, groups, rows, linear)}


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--only", nargs="+", choices=LINES, default=LINES)
    args = flags.parse_args()
    if args.write and args.only is not LINES:
        flags.error("--write needs all the lines")
    table = problems.gaussian(500_000 if args.quick else 5_000_000, features=10).table
    found = [
        [work, f"{ours:.3f}", peer, f"{theirs:.3f}", f"{ours / theirs:.1f}"]
        for name in args.only
        for work, peer, ours, theirs in LINES[name](table)
    ]
    publish("everyday-speed", ["work", "s", "measured against", "its s", "ratio"], found)


if __name__ == "__main__":
    main()
