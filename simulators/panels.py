"""Absorbed effects and the bootstrap: the optimum, how often tests reject, and time and memory.

The comparison on the flights needs Rscript and the package quantreg.
"""

import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
from scipy import sparse
from scipy.optimize import linprog

import streamsketch as ss
from simulators import problems, report

TAUS = 0.1, 0.5, 0.9
_SFN = """
suppressMessages({{library(quantreg); library(Matrix)}})
rows <- read.csv("{path}", stringsAsFactors = TRUE)
x <- sparse.model.matrix(~ dep_delay + air_time + tailnum + dest, rows); r <- as(x, "RsparseMatrix")
a <- new("matrix.csr", ra = r@x, ja = r@j + 1L, ia = r@p + 1L, dimension = dim(r))
room <- list(tmpmax = 1e7, nnzlmax = 1e7, nsubmax = 1e7)
time <- system.time(fit <- rq.fit.sfn(a, rows$arr_delay, 0.5, control = room))[["elapsed"]]
cat(format(c(time, sum(abs(rows$arr_delay - x %*% fit$coefficients))), digits = 15))
"""
_FIT = """
import resource, sys, time, streamsketch as ss
start = time.perf_counter()
fit = ss.fit(sys.argv[1], target="y", absorb=["unit", "year"], cluster="unit")
assert fit.exact and (abs(fit.coef - 1) < 4 * fit.stderr).all()
print(time.perf_counter() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
"""


def panel(rng: np.random.Generator, units: int, length: int) -> Any:
    """Two features without any effect. They and the errors are autocorrelated within a unit."""
    series = rng.normal(size=(3, units, length))
    for step in range(1, length):
        series[..., step] = 0.6 * series[..., step - 1] + 0.8 * series[..., step]
    effects = rng.normal(size=(units, 1))
    x, z, y = (series + np.array([0.5, 0, 2])[:, None, None] * effects).reshape(3, -1)
    return pd.DataFrame({"unit": np.repeat(np.arange(units), length), "x": x, "z": z, "y": y})


def rejections(length: int, runs: int, **options: Any) -> list[str]:
    """For each slope, for both slopes at the median, and across the quantiles; * if flagged."""
    rng, found, flags = np.random.default_rng([1225, length]), [], []
    for run in range(runs):
        losses, rows = [*map(ss.Quantile, TAUS)], panel(rng, 60, length)
        fits = ss.fit(rows, losses, absorb="unit", cluster="unit", seed=run, **options)
        joint = fits[1].wald_test(["x", "z"]), ss.compare_quantiles(fits)
        found.append(
            [*(np.mean(fit.pvalues < 0.05) for fit in fits), *(t.pvalue < 0.05 for t in joint)]
        )
        flags.append([bool(fit.flagged) for fit in fits])
    flagged = [*np.all(flags, axis=0), np.all(flags, axis=0)[1], np.all(np.any(flags, axis=1))]
    shares = np.mean(found, axis=0)
    return [
        f"{share:.1%}" + " \\*" * int(flag) for share, flag in zip(shares, flagged, strict=True)
    ]


def sizes(kind: str, lengths: list[int], runs: int, **options: Any) -> None:
    header = ["rows a unit", *(f"τ = {tau}" for tau in TAUS), "`wald_test`", "`compare_quantiles`"]
    lines = [[length, *rejections(length, runs, **options)] for length in lengths]
    report.publish(f"panels-{kind}", header, lines)


def excess(seed: int) -> tuple[float, bool]:
    """A drawn panel's cost over the least, which HiGHS finds; and whether the fit says `exact`."""
    rng = np.random.default_rng([1226, seed])
    count, tau = rng.choice([200, 1000, 3000]), rng.choice([0.02, 0.25, 0.5, 0.9])
    unit = rng.integers(count // rng.choice([3, 10, 100]), size=count)
    year, x = rng.integers(rng.choice([1, 3, 20]), size=count), rng.standard_t(2, count)
    y = x + year + rng.normal(0, rng.choice([1, 1000]), count)[unit]
    y = (y + rng.standard_t(rng.choice([1, 5]), count)).round(rng.choice([0, 9]))
    weights = rng.lognormal(0, rng.choice([0, 1, 3]), count)
    rows = pd.DataFrame({"unit": unit, "year": year, "x": x, "y": y})
    fit = ss.fit(rows, ss.Quantile(tau), absorb=["unit", "year"], weights=weights)
    columns = sparse.csr_array(
        pd.get_dummies(rows.drop(columns="y"), columns=["unit", "year"]) * 1.0
    )
    zeros, bounds = np.zeros(columns.shape[1]), np.outer(weights, [tau - 1, tau])
    least = -linprog(-y, A_eq=columns.T, b_eq=zeros, bounds=bounds).fun
    return fit.loss(y - fit.predict(rows), weights) / least - 1, fit.exact


def flights() -> list[str]:
    columns = ["dep_delay", "air_time", "tailnum", "dest", "arr_delay"]
    rows = pd.read_csv(problems.flights_path(), usecols=columns)[columns].dropna()
    with tempfile.TemporaryDirectory() as folder:
        rows.to_csv(path := Path(folder, "rows.csv"), index=False)
        found = subprocess.check_output(["Rscript", "-e", _SFN.format(path=path)])
    theirs, cost = map(float, found.split())
    ss.fit(rows[:5000], absorb=["tailnum", "dest"])
    start = time.perf_counter()
    fit = ss.fit(rows, absorb=["tailnum", "dest"])
    ours = time.perf_counter() - start
    found = f"{ours:.1f} s, {theirs / ours:.1f} times as fast, at {fit.cost / cost:.9f} of its cost"
    return ["flights, `tailnum` and `dest` absorbed", f"`rq.fit.sfn`: {theirs:.1f} s", found]


def draws(count: int) -> list[str]:
    table = problems.gaussian(count, features=10).table
    one, all_ = report.best_seconds(
        lambda: ss.fit(table), lambda: ss.fit(table, errors="bootstrap")
    )
    what = f"200 draws on {count:,} rows of 11 columns"
    return [what, f"one fit: {one:.3f} s", f"{all_:.2f} s, {all_ / one:.0f} times as long"]


def memory(count: int, levels: int) -> list[str]:
    rng, step = np.random.default_rng(0), count // 20
    effects = rng.normal(size=levels)
    with tempfile.TemporaryDirectory() as folder:
        for part in range(20):
            x, unit = rng.normal(size=(5, step)), rng.integers(len(effects), size=step)
            columns = {"unit": unit, "year": rng.integers(20, size=step)}
            columns["y"] = x.sum(axis=0) + effects[unit] + rng.normal(size=step)
            table = pa.table(columns | dict(zip("abcde", x, strict=True)))
            pq.write_table(table, Path(folder, f"{part}.parquet"))
        found = subprocess.check_output([sys.executable, "-c", _FIT, folder])
    seconds, size = map(float, found.split())
    what = f"{count:,} rows of Parquet, 5 features, {len(effects):,} and 20 levels, clustered"
    return [what, "", f"{seconds:.0f} s, {size / 1e9:.2f} GB at most"]


def main() -> None:
    flags = report.parser(__doc__)
    flags.add_argument("parts", nargs="*", default=["optimum", "sandwich", "bootstrap", "speed"])
    args = flags.parse_args()
    warnings.simplefilter("ignore", ss.SketchWarning)
    if "optimum" in args.parts:
        found, are_exact = zip(*map(excess, range(20 if args.quick else 500)), strict=True)
        print(f"{sum(are_exact)} of {len(found)} exact, at most {max(found):.0e} above the optimum")
    if "sandwich" in args.parts:
        sizes("sandwich", [3, 8, 21, 50, 110], 20 if args.quick else 300)
    if "bootstrap" in args.parts:
        sizes("bootstrap", [3, 8, 20, 50], 3 if args.quick else 150, errors="bootstrap", draws=40)
    if "speed" in args.parts:
        count = 100_000 if args.quick else 1_000_000
        lines = [flights(), draws(count), *(memory(10 * count, n) for n in (count // 10, count))]
        report.publish("panels-speed", ["problem", "peer", "streamsketch"], lines)


if __name__ == "__main__":
    main()
