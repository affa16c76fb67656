"""How fast a linear sketch with the recommended settings takes events and rows."""

import tempfile
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
from scipy.linalg import clarkson_woodruff_transform

import streamsketch as ss
from simulators import report
from simulators.problems import random_updates
from simulators.report import Result, race

MAIN = 11  # columns
MEMORY = 20_000_000
METRICS = ["views", "clicks", "carts", "orders", "returns", "spend"]
FIELDS = ("user", "metric", "amount")


def empty(columns: Any = METRICS) -> Any:
    return ss.RegressionSketch.for_memory(columns, MEMORY, exact_rows="auto")


def purchases(count: int) -> pa.Table:
    """Events in no order, about four to a user."""
    rng = np.random.default_rng(0)
    users = pa.array([f"user-{k:08x}" for k in rng.integers(0, 2**32, count // 4)])
    drawn = [names.take(rng.integers(0, len(names), count)) for names in (users, pa.array(METRICS))]
    return pa.table([*drawn, rng.exponential(size=count)], names=FIELDS)


def grouped(events: pa.Table) -> Any:
    return events.group_by(FIELDS[:2], use_threads=False).aggregate([("amount", "sum")])


def frames(events: pa.Table) -> list[Result]:
    def feeding(frame: Any) -> Callable[[], None]:
        return lambda: empty().update_many(*(frame[name] for name in FIELDS))

    kinds = {"Arrow": events, "pandas": events.to_pandas(), "Polars": pl.from_arrow(events)}
    ours = {f"`update_many` of text, {name}": feeding(frame) for name, frame in kinds.items()}
    return race(len(events), ours, "pyarrow's `group_by`", lambda: grouped(events))


def log(events: pa.Table) -> list[Result]:
    with tempfile.TemporaryDirectory() as folder:
        pq.write_table(events, path := Path(folder, "events.parquet"))
        ours = {"`extend` of a Parquet log": lambda: empty().extend(path, update_fields=FIELDS)}
        peer = "`read_table` and `group_by`"
        return race(
            len(events), ours, peer, lambda: grouped(pq.read_table(path, use_threads=False))
        )


def tuples(events: pa.Table) -> list[Result]:
    updates = list(zip(*(events[name].to_pylist() for name in FIELDS), strict=True))

    def stream() -> Iterator[Any]:
        return (update for update in updates)

    def summed() -> None:
        sums: Any = defaultdict(float)
        for user, metric, amount in stream():
            sums[user, metric] += amount

    ours = {"`extend` of a generator of text": lambda: empty().extend(stream())}
    return race(len(events), ours, "summing into a dict", summed)


def integers(rows: int) -> list[Result]:
    i, j, delta = random_updates(MAIN, rows, 10 * rows)
    sketch, whole, flat = empty(MAIN), np.zeros(rows * MAIN), i * MAIN + j
    sketch.update_many(i, j, delta)
    ours = {
        "`update_many` of integers, from empty": lambda: empty(MAIN).update_many(i, j, delta),
        "`update_many` of integers, once full": lambda: sketch.update_many(i, j, delta),
    }
    return race(len(i), ours, "`np.add.at`", lambda: np.add.at(whole, flat, delta))


def dense(rows: int) -> list[Result]:
    table, sketch = np.random.default_rng(0).normal(size=(rows, MAIN)), empty(MAIN)
    sketch.insert(table, ids := np.arange(rows))
    ours = {
        "`insert`, from empty": lambda: empty(MAIN).insert(table, ids),
        "`insert`, once full": lambda: sketch.insert(table, ids),
        "`insert` without ids, from empty": lambda: empty(MAIN).insert(table),
    }
    return race(rows, ours, "Clarkson-Woodruff", lambda: clarkson_woodruff_transform(table, 4096))


def main() -> None:
    rows = 20_000 if report.parser(__doc__).parse_args().quick else 1_000_000
    events = purchases(2 * rows)
    results = [*frames(events), *log(events), *tuples(events), *integers(rows), *dense(5 * rows)]
    lines = [
        [name, f"{ours * 1e9:.1f}", peer, f"{theirs * 1e9:.1f}", f"{theirs / ours:.2f}"]
        for name, peer, ours, theirs in results
    ]
    header = ["feeding", "ns per item", "peer", "its ns", "our speed, times its"]
    report.publish("event-speed", header, lines)


if __name__ == "__main__":
    main()
