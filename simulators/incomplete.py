"""The worst silent case of the linear sketch: a few rows whose Unix time has not yet arrived."""

import warnings

import numpy as np

import streamsketch as ss
from simulators import report

INCOMPLETE = 10
NAMES = ["time", "x", "y", "one"]


def ratios(rows, seed):
    """The cost ratio of each way of feeding, and whether its solve warned."""
    rng = np.random.default_rng(seed)
    hours, x = rng.uniform(0, 24, rows), rng.normal(size=rows)
    y = hours + x + rng.laplace(size=rows)
    table = np.column_stack([1.7e9 + 3600 * hours, x, y, np.ones(rows)])
    table[rng.choice(rows, INCOMPLETE, replace=False), 0] = 0
    least = ss.fit(table[:, :3]).cost
    for way, width in ("entry updates", 3), ("with a column of ones", 4), ("`insert`", 3):
        sketch, block = ss.RegressionSketch(NAMES[:width], seed=seed), table[:, :width]
        sketch.insert(block) if way == "`insert`" else sketch.add_rows(np.arange(rows), block)
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            fit = sketch.solve(target="y", features=["time", "x"])
        yield way, np.abs(y - fit.predict(table[:, :2])).sum() / least, bool(said)


def main():
    flags = report.parser(__doc__).parse_args()
    rows, seeds = (20_000, 2) if flags.quick else (200_000, 20)
    found = {}
    for seed in range(seeds):
        for way, ratio, warned in ratios(rows, seed):
            found.setdefault(way, []).append((ratio, warned))
    table = [
        [
            way,
            f"{sum(ratio > 2 and not warned for ratio, warned in runs)} of {seeds}",
            f"{max(ratio for ratio, _ in runs):,.3f}",
        ]
        for way, runs in found.items()
    ]
    report.publish(
        "incomplete", ["fed by", "over twice the optimum, unwarned", "worst ratio"], table
    )


if __name__ == "__main__":
    main()
