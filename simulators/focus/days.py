"""A large table changes by 1% a day for a month: the time and error of keeping its fit current."""

import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

import streamsketch as ss
from simulators import problems, report
from simulators.focus.accuracy import ROUNDING
from simulators.rows.fits import as_columns

FEATURES, SHARE = 10, 100  # one row in so many changes each day


def timed(run: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = run()
    return time.perf_counter() - start, result


def take_day(sketch: ss.RowSketch, old: Any, new: Any) -> ss.Fit:
    sketch.delete(old)
    sketch.insert(new)
    return sketch.solve()


def insert_table(columns: dict[str, Any], focus: ss.Fit, size: int) -> None:
    def build(own: ss.Fit | None) -> None:
        sketch = ss.RowSketch(size, "id", focus=own)
        sketch.insert(columns)
        sketch.info()  # which finishes the sampling

    plain, focused = report.best_seconds(lambda: build(None), lambda: build(focus))
    figures = f"{len(columns['id']):,}", f"{plain:.2f}", f"{focused:.2f}", f"{focused / plain:.1f}"
    header = ["rows", "no focus: seconds", "focus: seconds", "ratio"]
    report.show("focus-insert", header, [figures])


def run(rows: int, days: int, size: int, folder: Path) -> list[dict[str, Any]]:
    step = rows // SHARE
    table = problems.gaussian(rows + days * step, features=FEATURES).table

    def part(start: int, count: int) -> dict[str, Any]:
        some = np.asfortranarray(table[start : start + count])
        return as_columns(some, np.arange(start, start + count))

    snapshot = part(0, rows)
    focus = ss.fit(snapshot, exclude="id")
    insert_table(snapshot, focus, size)
    focused, plain = ss.RowSketch(size, "id", focus=focus), ss.RowSketch(size, "id")
    for sketch in focused, plain:
        sketch.insert(snapshot)
        take_day(sketch.copy(), part(0, step), part(rows, step))  # so that all is compiled
    del snapshot
    files = [folder / f"{k}.parquet" for k in range(SHARE + days)]
    for k, file in enumerate(files):
        pq.write_table(pa.table(part(k * step, step)), file, use_dictionary=False)
    found = []
    for day in range(1, days + 1):
        now, change = (
            table[day * step :][:rows],
            (part((day - 1) * step, step), part(rows + (day - 1) * step, step)),
        )
        seconds, fit = timed(lambda: take_day(focused, *change))  # noqa: B023
        in_memory, best = timed(lambda: ss.fit(now))  # noqa: B023
        from_files, _ = timed(lambda: ss.fit(files[day : day + SHARE], exclude="id"))  # noqa: B023
        fits = {"focus": fit, "no focus": take_day(plain, *change), "the old fit": focus, "": best}
        costs = {
            name: best.loss(now @ np.append(-f.coef, 1) - f.intercept) for name, f in fits.items()
        }
        least = costs.pop("")
        times = {"focus": seconds, "in memory": in_memory, "from Parquet": from_files}
        excess = {name: max(cost / least - 1, 0) for name, cost in costs.items()}
        found.append({"day": day, "exact": fit.exact, "seconds": times, "excess": excess})
    return found


def publish(found: list[dict[str, Any]]) -> None:
    def line(label: Any, seconds: Any, exact: str) -> list[str]:
        ratios = (f"{each / seconds[0]:.1f}" for each in seconds[1:])
        return [label, *(f"{each:.2f}" for each in seconds), *ratios, exact]

    times = [list(day["seconds"].values()) for day in found]
    table = [
        line(d["day"], t, "yes" if d["exact"] else "no") for d, t in zip(found, times, strict=True)
    ]
    proved = sum(day["exact"] for day in found)
    table.append(line("median", np.median(times, axis=0), f"{proved} of {len(found)}"))
    header = [
        "day",
        "focus: seconds",
        "`ss.fit` in memory: seconds",
        "`ss.fit` of Parquet: seconds",
    ]
    header += ["times faster than in memory", "times faster than of Parquet", "proved exact"]
    report.show("focus-days", header, table)


def plot(found: list[dict[str, Any]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(7, 3.6))
    axes, days = figure.subplots(), [day["day"] for day in found]
    for name in found[0]["excess"]:
        axes.semilogy(days, [max(day["excess"][name], ROUNDING) for day in found], ".-", label=name)
    axes.set(xlabel="day", ylabel=f"excess cost (under {ROUNDING:g} is drawn there)")
    axes.legend(loc="center right")
    axes.grid(alpha=0.3)
    report.publish_plot("focus", figure)


def main() -> None:
    flags = report.parser(__doc__).parse_args()
    rows, days, size = (100_000, 2, 5000) if flags.quick else (20_000_000, 30, 250_000)
    with tempfile.TemporaryDirectory() as folder:
        found = run(rows, days, size, Path(folder))
    publish(found)
    plot(found)


if __name__ == "__main__":
    main()
