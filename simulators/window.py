"""A window that slides over a long drifting stream: the sketch, a hash sample, and river."""

import copy
from collections import defaultdict, deque
from collections.abc import Iterator
from typing import Any

import numpy as np

import streamsketch as ss
from simulators.report import parser, publish_plot, show
from streamsketch.kernels.types import Floats, Ints

FEATURES = 9
STEPS_PER_WINDOW = 5
STREAMS = ("Gaussian features", "Cauchy features")
RIVER_WINDOWS = 10  # river learns a row at a time, so it sees only this much of the stream
STALL = (0.1, 0.2)  # the part of the stream during which one hash sample gets no deletions

Curves = dict[str, list[tuple[int, float]]]


def blocks(stream: str, step: int, count: int) -> Iterator[tuple[Ints, Floats]]:
    """Ids and rows. The intercept and a slope go round a circle once in 50 windows."""
    rng = np.random.default_rng(STREAMS.index(stream))
    slopes = rng.normal(size=FEATURES)
    for start in range(0, step * count, step):
        ids, shape = np.arange(start, start + step), (step, FEATURES)
        angle = 2 * np.pi * ids / (50 * STEPS_PER_WINDOW * step)
        x = rng.normal(size=shape) if stream == STREAMS[0] else rng.standard_cauchy(shape)
        y = x @ slopes + x[:, 0] * np.sin(angle) + np.cos(angle) + rng.standard_t(3, step)
        yield ids, np.column_stack([x, y])


class HashSample:
    """The rows whose hash is under a threshold, which falls whenever they would not fit.

    It cannot rise again, since the rows that it turned away are gone. Only ids are kept here,
    and the study looks their rows up.
    """

    def __init__(self, capacity: int) -> None:
        self._capacity, self._threshold = capacity, 1.0
        self.ids, self._hashes = np.empty(0, np.int64), np.empty(0)

    def insert(self, ids: Ints, hashes: Floats) -> None:
        ids, hashes = np.append(self.ids, ids), np.append(self._hashes, hashes)
        if len(ids) > self._capacity:
            cut = np.partition(hashes, self._capacity)[self._capacity]
            self._threshold = min(self._threshold, cut)
        kept = hashes < self._threshold
        self.ids, self._hashes = ids[kept], hashes[kept]

    def delete_before(self, first: int) -> None:
        gone = np.searchsorted(self.ids, first)
        self.ids, self._hashes = self.ids[gone:], self._hashes[gone:]


class River:
    """river's linear model under the absolute loss, with the step that is best on a trial."""

    def __init__(self, trial: Floats) -> None:
        from river import linear_model, optim

        def tried(rate: float) -> tuple[float, Any]:
            self._model = linear_model.LinearRegression(
                optim.SGD(rate), optim.losses.Absolute(), intercept_lr=rate
            )
            fresh = copy.deepcopy(self._model)
            self.learn(trial)
            return cost(trial, *self.model()), fresh

        self._model = min(map(tried, (1e-2, 1e-3, 3e-4, 1e-4, 1e-5)), key=lambda pair: pair[0])[1]

    def learn(self, block: Floats) -> None:
        for *x, y in block.tolist():
            self._model.learn_one(dict(enumerate(x)), y)

    def model(self) -> tuple[Floats, float]:
        weights = self._model.weights
        return np.array([weights[j] for j in range(FEATURES)]), self._model.intercept


def cost(table: Floats, coef: Floats, intercept: float) -> float:
    return float(np.abs(table @ np.append(-coef, 1) - intercept).sum())


def slide(stream: str, window: int, windows: int, buckets: int) -> Curves:
    """For each method, its cost over the optimum of the window, by the rows that have passed."""
    step, count = window // STEPS_PER_WINDOW, windows * STEPS_PER_WINDOW
    empty = ss.RegressionSketch(FEATURES + 1, buckets=buckets, max_rows=window)
    sketch, capacity = empty.copy(), empty.nbytes // (8 * (FEATURES + 2))
    steady, stalled = HashSample(capacity), HashSample(capacity)
    river = River(np.vstack([block for _, block in blocks(stream, step, STEPS_PER_WINDOW)]))
    asked = {*range(1, RIVER_WINDOWS + 1), *np.linspace(0, windows, 21).astype(int)}
    asked |= {*np.geomspace(RIVER_WINDOWS, windows, 6).astype(int)}
    live: deque[tuple[Ints, Floats]] = deque()
    curves: Curves = defaultdict(list)
    hashing = np.random.default_rng(7)
    for done, (ids, block) in enumerate(blocks(stream, step, count), 1):
        live.append((ids, block))
        sketch.insert(block, ids)
        if len(live) > STEPS_PER_WINDOW:
            old_ids, old_block = live.popleft()
            sketch.delete(old_block, old_ids)
        first, hashes = int(live[0][0][0]), hashing.random(step)
        samples = {"hash sample": steady}
        if not STALL[0] < done / count < STALL[1]:
            samples["hash sample, deletions stalled once"] = stalled
        for sample in samples.values():
            sample.delete_before(first)
        steady.insert(ids, hashes)
        stalled.insert(ids, hashes)
        if with_river := done <= RIVER_WINDOWS * STEPS_PER_WINDOW:
            river.learn(block)
        if done % STEPS_PER_WINDOW or done // STEPS_PER_WINDOW not in asked:
            continue

        table, fresh = np.vstack([rows for _, rows in live]), empty.copy()
        fresh.insert(table, range(first, first + window))
        if sketch != fresh:
            raise AssertionError(f"after {done * step:,} rows the past has left a trace")
        fits = {"optimum": ss.fit(table), "sketch": sketch.solve()}
        fits |= {name: ss.fit(table[sample.ids - first]) for name, sample in samples.items()}
        costs = {name: cost(table, fit.coef, fit.intercept) for name, fit in fits.items()}
        costs |= {"river": cost(table, *river.model())} if with_river else {}
        optimum = costs.pop("optimum")
        for name, value in costs.items():
            curves[name].append((done * step, value / optimum))
    print(f"{stream}: {empty.nbytes:,} bytes, or {capacity:,} rows of a hash sample", flush=True)
    return curves


def plot(results: dict[str, Curves]) -> Any:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(10, 4), layout="constrained")
    for axes, (stream, curves) in zip(
        figure.subplots(1, 2, sharey=True), results.items(), strict=True
    ):
        for name, curve in curves.items():
            rows, ratios = np.transpose(curve)
            style = "--" if "stalled" in name else "-"
            axes.loglog(rows, np.maximum(ratios - 1, 1e-7), style, marker=".", label=name)
        axes.set(title=stream, xlabel="rows that have passed")
        axes.grid(alpha=0.3)
    figure.axes[0].set_ylabel("cost over the window's optimum, less 1")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    return figure


def _summary(ratios: list[float]) -> list[str]:
    return [f"{np.median(ratios):.4f}", f"{max(ratios):.4f}"] if ratios else ["not run"] * 2


def main() -> None:
    quick = parser(__doc__).parse_args().quick
    window, windows, buckets = (4000, 30, 256) if quick else (100_000, 500, 4096)
    results = {stream: slide(stream, window, windows, buckets) for stream in STREAMS}
    early, late = RIVER_WINDOWS * window, windows * window // 2
    table = [
        [
            stream,
            name,
            *_summary([ratio for rows, ratio in curve if rows <= early]),
            *_summary([ratio for rows, ratio in curve if rows > late]),
        ]
        for stream, curves in results.items()
        for name, curve in curves.items()
    ]
    spans = f"first {early:,} rows", f"last {late:,} rows"
    header = ["stream", "method", *(f"{a}: {b}" for a in spans for b in ("median", "worst"))]
    show("window", header, table)
    publish_plot("window", plot(results))


if __name__ == "__main__":
    main()
