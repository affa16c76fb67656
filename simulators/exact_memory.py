"""The memory of exact L1 fits: with categories, and of 100 million generated rows.

Each fit runs in a fresh process, whose peak is measured.
"""

import multiprocessing
import tempfile
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import streamsketch as ss
from simulators.exact_speed import all_flights, many_levels
from simulators.report import parser, show
from streamsketch.kernels.types import Floats

FEATURES = 10
BLOCK = 50_000


def blocks(rows: int) -> Iterator[Floats]:
    """Uniform features, and errors with a heavy right tail."""
    rng = np.random.Generator(np.random.SFC64(0))
    truth = rng.normal(size=FEATURES)
    for _ in range(rows // BLOCK):
        block = rng.random((BLOCK, FEATURES + 1))
        block[:, -1] = block[:, :-1] @ truth + 1 / (1 - block[:, -1])
        yield block


def largest_multiplier(fit: ss.Fit, rows: int) -> float:
    """The largest multiplier of the rows on the hyperplane. At an optimum it is at most 1."""
    gradient, corners = np.zeros(FEATURES + 1), []
    for block in blocks(rows):
        residuals = block[:, -1] - fit.predict(block[:, :-1])
        block[:, -1] = 1
        on_plane = np.abs(residuals) < 1e-12
        gradient += (np.sign(residuals) * ~on_plane) @ block
        corners.append(block[on_plane])
    return float(np.abs(np.linalg.solve(np.vstack(corners).T, gradient)).max())


def peak_megabytes() -> str:
    """This process's own peak on Linux. That of ``getrusage`` would include its parent's."""
    lines = Path("/proc/self/status").read_text().splitlines()
    return next(f"{int(line.split()[1]) / 1024:,.0f}" for line in lines if "VmHWM" in line)


def generated(rows: int) -> list[Any]:
    start = time.process_time()
    fit = ss.fit(lambda: blocks(rows))
    seconds, peak = time.process_time() - start, peak_megabytes()
    gap = largest_multiplier(fit, rows)
    return [f"{rows:,}", fit.passes, fit.exact, f"{gap:.2f}", peak, f"{seconds:.0f}"]


def from_file(path: Path, route: str) -> list[Any]:
    """Fit a Parquet file, standard errors included."""
    start = time.process_time()
    if route == "`RowSketch`":
        sketch = ss.RowSketch()
        sketch.insert(path)
        start = time.process_time()
        fit = sketch.solve()
    else:
        fit = ss.fit(path, ss.Huber() if "Huber" in route else ss.L1())
    assert np.isfinite(fit.stderr).all()
    return [fit.passes, fit.exact, peak_megabytes(), f"{time.process_time() - start:.1f}"]


def afresh(function: Callable[..., list[Any]], *args: Any) -> list[Any]:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--large", action="store_true", help="categories at ten times the rows")
    args = flags.parse_args()
    copies, rows = 10 if args.large else 1, []
    levels = many_levels(100_000, 100) if args.quick else many_levels(1_000_000 * copies)
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table.parquet")
        for name, frame in ("flights", all_flights(copies)), ("one text column", levels):
            frame.to_parquet(path, row_group_size=100_000)
            if not rows:
                afresh(from_file, path, "`ss.fit`")  # so that nothing is left to compile
            for route in "`ss.fit`", "`ss.fit`, Huber", "`RowSketch`":
                rows.append([name, f"{len(frame):,}", route, *afresh(from_file, path, route)])
    header = ["problem", "rows", "route", "passes", "exact", "peak MB", "CPU seconds"]
    show("exact-memory-categories", header, rows)
    if not args.large:
        header = ["rows", "passes", "exact", "largest multiplier", "peak MB", "CPU seconds"]
        show("exact-memory", header, [afresh(generated, 10**6 if args.quick else 10**8)])


if __name__ == "__main__":
    main()
