"""A `RowSketch` of a window that slides over a long drifting stream, by `drop`."""

from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.stats import linregress

import streamsketch as ss
from simulators import report
from simulators.rows.fits import QUICK_SIZE, as_columns, percent
from simulators.window import STEPS_PER_WINDOW, STREAMS, blocks, cost
from streamsketch.kernels.types import Floats
from streamsketch.sketches.rows.settings import DEFAULT_SIZE

STRETCHES = 5  # of the stream, each with a line in the table


class Reading(NamedTuple):
    excess: float  # the fit's true cost over the window's optimum, less 1
    error: float  # the median `sketch_error`
    held: int
    nbytes: int


def slide(stream: str, window: int, windows: int, size: int) -> Iterator[Reading]:
    """A reading each time that the window has moved by its own length."""
    sketch, live = ss.RowSketch(size), deque[Floats](maxlen=STEPS_PER_WINDOW)
    steps = blocks(stream, window // STEPS_PER_WINDOW, (windows + 1) * STEPS_PER_WINDOW)
    for done, (times, block) in enumerate(steps, 1):
        live.append(block)
        sketch.insert({"time": times} | as_columns(block))
        sketch.drop([("time", "<=", int(times[-1]) - window)])
        if done > STEPS_PER_WINDOW and done % STEPS_PER_WINDOW == 0:
            table, fit = np.vstack(live), sketch.solve(exclude=["time"])
            excess = cost(table, fit.coef, fit.intercept) / ss.fit(table).cost - 1
            error = float(np.median(fit.sketch_error))
            yield Reading(excess, error, sketch.info()["held"], sketch.nbytes)


def _stretches(readings: Floats) -> Iterator[list[str]]:
    for places in np.array_split(np.arange(len(readings)), STRETCHES):
        excess, error, held, nbytes = readings[places].T
        yield [
            f"{places[0] + 1} to {places[-1] + 1}",
            *map(percent, (excess.mean(), excess.max())),
            f"{np.median(error):.2g}",
            f"{held.mean():,.0f}",
            f"{nbytes.max() / 2**20:.1f}",
        ]


def _trend(values: Floats) -> list[str]:
    """The change of a fitted line over the whole run, and two standard errors, by the mean."""
    line = linregress(np.linspace(0, 1, len(values)), values / values.mean())
    return [f"{line.slope:+.1%}", f"{2 * np.nan_to_num(line.stderr):.1%}"]


def main() -> None:
    quick = report.parser(__doc__).parse_args().quick
    window, windows, size = (20_000, 5, QUICK_SIZE) if quick else (1_000_000, 50, DEFAULT_SIZE)
    found = {stream: np.array([*slide(stream, window, windows, size)]) for stream in STREAMS}
    header = ["stream", "windows", "mean excess", "worst", "`sketch_error`", "rows held", "MB"]
    table = ([stream, *row] for stream, each in found.items() for row in _stretches(each))
    report.show("rows-window", header, table)
    names = ["excess", "`sketch_error`", "rows held", "MB"]
    trends = (
        [stream, name, *_trend(values)]
        for stream, each in found.items()
        for name, values in zip(names, each.T, strict=True)
    )
    header = ["stream", "quantity", "change", "two standard errors"]
    report.show("rows-window-trend", header, trends)


if __name__ == "__main__":
    main()
