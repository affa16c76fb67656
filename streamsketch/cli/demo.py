"""A made-up stream with outliers, corrections and deletions, through two sketches."""

import contextlib
import functools
import time
from argparse import Namespace
from collections import Counter

import numpy as np

from streamsketch.cli.messages import print_json, say, size_text
from streamsketch.data.cores import usable_cores
from streamsketch.kernels.notice import announced_by
from streamsketch.kernels.types import Floats
from streamsketch.models import L1, minimize
from streamsketch.models.fit import findings_of
from streamsketch.models.fit_record import as_record
from streamsketch.parallel.processes import Processes
from streamsketch.sketches.linear.regression import RegressionSketch

TRUTH = {"intercept": 8.0, "distance": 2.5, "stops": 4.0, "traffic": 6.0}
_BATCHES, _ROWS = 30, 100_000


def demo(args: Namespace) -> None:
    rng = np.random.default_rng(args.seed)
    names = [*list(TRUTH)[1:], "minutes"]
    sites = [RegressionSketch(names, seed=args.seed) for _ in range(2)]
    gram, counts = np.zeros((len(names) + 1,) * 2), Counter[str]()
    _warm_up(names)
    start = time.perf_counter()
    for batch in range(_BATCHES):
        # The other site hears of a batch's corrections and deletions, so neither is right alone.
        here, there = sites[batch % 2], sites[1 - batch % 2]
        ids, rows = np.arange(batch * _ROWS, (batch + 1) * _ROWS), _deliveries(rng)
        fate = rng.random(_ROWS)
        in_metres, cancelled = fate < 0.1, fate > 0.75
        rows[cancelled, -1] = 0
        recorded = rows.copy()
        recorded[in_metres, 0] *= 1000
        here.insert(recorded, ids)
        deltas = (rows - recorded)[in_metres, 0]
        there.update_many(ids[in_metres], np.zeros(len(deltas), np.int64), deltas)
        there.delete(recorded[cancelled], ids[cancelled])
        counts.update(inserts=_ROWS, corrections=len(deltas), deletions=int(cancelled.sum()))
        kept = np.column_stack([np.ones(_ROWS), rows])[~cancelled]
        gram += kept.T @ kept
    sketch = sites[0] + sites[1]
    fit = sketch.solve()
    seconds = time.perf_counter() - start
    squares = np.linalg.solve(gram[:-1, :-1], gram[:-1, -1]).tolist()
    if args.json:
        rival = dict(zip(TRUTH, squares, strict=True))
        print_json(as_record(findings_of(fit)) | {"truth": TRUTH, "least_squares": rival, **counts})
        return
    print("Delivery times from two sites. One in 20 is hours too long: a clock was left running.\n")
    print(f"{counts['inserts']:>11,} rows inserted")
    print(f"{counts['corrections']:>11,} distances corrected from metres to kilometres")
    print(f"{counts['deletions']:>11,} cancelled rows deleted\n")
    print(f"Made, streamed into two sketches of {size_text(sketch.nbytes)}, ", end="")
    print(f"merged and solved in {seconds:.1f} s.\n")
    print(f"{'minutes':12}{'truth':>8}{'sketch, L1':>14}{'least squares, all rows':>27}")
    for name, ours, theirs in zip(TRUTH, [fit.intercept, *fit.coef], squares, strict=True):
        print(f"{name:12}{TRUTH[name]:8.3f}{ours:14.3f}{theirs:27.3f}")
    print("\nOn your own data: streamsketch fit FILE --target COLUMN")


def _deliveries(rng: np.random.Generator) -> Floats:
    distance, stops = rng.integers(4, 320, _ROWS) / 16, rng.integers(0, 6, _ROWS)
    features = np.column_stack([distance, stops, rng.uniform(0, 3, _ROWS)])
    intercept, *slopes = TRUTH.values()
    minutes = intercept + features @ slopes + rng.laplace(0, 1, _ROWS)
    minutes += (rng.random(_ROWS) < 0.05) * rng.exponential(200 + 40 * distance)
    return np.column_stack([features, minutes])


def _warm_up(names: list[str]) -> None:
    """Load or compile the kernels, so that the time shown is that of the work.

    It takes a whole batch, since a small problem would run without them. If compiling begins, a
    second process puts into the cache those kernels that this one will need last.
    """
    helpers = Processes(1)

    def on_compiling(message: str) -> None:
        say(message)
        if usable_cores() > 1:
            helpers.submit(functools.partial(_compile_ahead, names))

    with contextlib.closing(helpers), announced_by(on_compiling):
        sketch = RegressionSketch(names)
        sketch.insert(_deliveries(np.random.default_rng(0)), np.arange(_ROWS))
        sketch.solve()
        _update_and_merge(sketch)


def _compile_ahead(names: list[str]) -> None:
    rows = _deliveries(np.random.default_rng(0))
    minimize(L1(), rows[:, :-1], rows[:, -1])
    _update_and_merge(RegressionSketch(names))


def _update_and_merge(sketch: RegressionSketch) -> None:
    ids = np.arange(_ROWS)
    sketch.update_many(ids, 0 * ids, np.ones(_ROWS))
    sketch.merge(sketch.copy())
