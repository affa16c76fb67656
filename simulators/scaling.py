"""What more workers gain and cost: two processes against one, and the bytes that one sends."""

import functools
import math
import time
from typing import Any

import numpy as np

import streamsketch as ss
from simulators.report import best_seconds, parser, show
from streamsketch.parallel import build

COLUMNS = 10
BLOCK = 50_000
SHARDS = 8
WORKERS, TOTAL_ROWS = 1000, 10**12


def feed(blocks: int, sketch: Any, shard: int) -> None:
    """Make rows on the spot, as a worker would read its own file."""
    rng = np.random.default_rng(shard)
    for _ in range(blocks):
        sketch.insert(rng.normal(size=(BLOCK, COLUMNS)))


def speedup(seconds: float, repeats: int) -> None:
    """Time a job that takes a plain loop about `seconds`, with and without `build`."""
    template = ss.RegressionSketch(COLUMNS)
    trial = template + template
    feed(1, trial, 0)
    start = time.process_time()
    feed(10, trial, 0)
    blocks = math.ceil(seconds / SHARDS / ((time.process_time() - start) / 10))
    built = {}

    def loop() -> None:
        built[0] = template.copy()
        for shard in range(SHARDS):
            feed(blocks, built[0], shard)

    def processes(count: int) -> None:
        built[count] = build(template, range(SHARDS), functools.partial(feed, blocks), count)

    times = best_seconds(loop, lambda: processes(1), lambda: processes(2), repeats=repeats)
    if not built[0] == built[1] == built[2]:
        raise AssertionError("the number of processes changed the sketch")
    names = ["a loop in one process", "`build`, one worker", "`build`, two workers"]
    rows = [
        [name, f"{SHARDS * blocks * BLOCK:,}", f"{taken:.1f}", f"{times[0] / taken:.2f}"]
        for name, taken in zip(names, times, strict=True)
    ]
    show("scaling-speed", ["method", "rows", "seconds", "speed-up"], rows)


def traffic(most_rows: int) -> None:
    """Measure a worker's message as its rows grow, and carry the line on to a large cluster."""
    sketch = ss.RegressionSketch(COLUMNS, max_rows=2**40)
    rng, rows, sizes = np.random.default_rng(0), 0, {}
    for power in range(3, round(math.log10(most_rows)) + 1):
        while rows < 10**power:
            count = min(BLOCK, 10**power - rows)
            sketch.insert(rng.normal(size=(count, COLUMNS)))
            rows += count
        sizes[rows] = len(sketch.to_bytes())
    table = [
        [
            f"{rows:,}",
            _megabytes(8 * COLUMNS * rows),
            _megabytes(size),
            _megabytes(size - sizes[rows // 10]) if rows // 10 in sizes else "",
        ]
        for rows, size in sizes.items()
    ]
    header = ["rows", "the rows, MB", "their sketch, MB", "more than for a tenth of the rows, MB"]
    show("scaling-bytes", header, table)

    each, step = TOTAL_ROWS // WORKERS, sizes[rows] - sizes[rows // 10]
    message = sizes[rows] + step * math.log10(each / rows)
    plan = [
        ["the rows as float64, in all", f"{8 * COLUMNS * TOTAL_ROWS / 1e12:,.0f} TB", "exact"],
        ["one sketch in memory", f"{_megabytes(sketch.nbytes)} MB", "exact"],
        [f"one worker's message, for {each:,} rows", f"{_megabytes(message)} MB", "extrapolated"],
        ["all workers' messages", f"{WORKERS * message / 1e9:.1f} GB", "extrapolated"],
    ]
    show("scaling-plan", ["quantity", "size", "how known"], plan)


def _megabytes(size: float) -> str:
    return f"{size / 1e6:,.2f}"


def main() -> None:
    quick = parser(__doc__).parse_known_args()[0].quick
    speedup(*((0.5, 1) if quick else (13.0, 2)))
    traffic(10**6 if quick else 10**8)


if __name__ == "__main__":
    main()
