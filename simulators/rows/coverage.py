"""How often 1.96 times a `RowSketch`'s `sketch_error` reaches the coefficient of all the data.

A table with ids goes through a history, which is the same for each seed of the sketch.
"""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

import streamsketch as ss
from simulators import problems, report
from simulators.coverage import HEADER, Tally
from simulators.drawn import Rng
from simulators.rows.fits import QUICK_SIZE, SIZE, as_columns

ROWS = 400_000  # more than there are flights
GROUP_SHARES = {"a": 0.6, "b": 0.3, "c": 0.08, "d": 0.02}


@dataclass(frozen=True)
class Table:
    """The columns of `frame` are "id", the features, "group" and the target "y"."""

    frame: pd.DataFrame
    loss: Any

    @property
    def features(self) -> list[str]:
        return list(self.frame.columns[1:-2])

    def optimum(self, rows: pd.DataFrame) -> ss.Fit:
        return ss.fit(rows, self.loss, target="y", features=self.features)


@dataclass(frozen=True)
class Case:
    """What is done to a full sketch and asked of it, and the rows that each answer is about."""

    parts: dict[Any, pd.DataFrame]  # by group, or under None
    change: Callable[[ss.RowSketch], None] = lambda sketch: None
    question: dict[str, Any] = field(default_factory=dict)


def synthetic(name: str, rows: int) -> Table:
    problem = problems.PROBLEMS[name](rows)
    frame = pd.DataFrame(as_columns(problem.table, np.arange(rows)))
    groups = np.random.default_rng(1).choice(list(GROUP_SHARES), rows, p=[*GROUP_SHARES.values()])
    frame.insert(frame.shape[1] - 1, "group", pd.Categorical(groups))
    return Table(frame, ss.Quantile(problem.tau))


def flights(name: str, rows: int) -> Table:
    frame = problems.flights_frame(rows).dropna().drop(columns=["carrier", "dest"])
    frame = frame.rename(columns={"origin": "group", "arr_delay": "y"}).reset_index(drop=True)
    return Table(frame.astype({"group": "category"}).reset_index(names="id"), ss.Quantile(0.5))


TABLES = {"gaussian": synthetic, "skewed": synthetic, "epoch": synthetic, "flights": flights}


def plain(frame: pd.DataFrame, rng: Rng) -> Case:
    return Case({None: frame})


def half_replaced(frame: pd.DataFrame, rng: Rng) -> Case:
    """Each gets the values of another row, and a target that is higher by the quartiles' gap."""
    gone = rng.permutation(len(frame))[: len(frame) // 2]
    new = frame.iloc[rng.permutation(gone)].assign(id=gone)
    new["y"] += np.ptp(frame["y"].quantile([0.25, 0.75]))
    return Case({None: pd.concat([frame.drop(gone), new])}, lambda sketch: sketch.insert(new))


def half_deleted(frame: pd.DataFrame, rng: Rng) -> Case:
    """A row with a high target is three times as likely to go as one with a low target."""
    gone = np.flatnonzero(rng.random(len(frame)) < 0.25 + (frame["y"] > frame["y"].median()) / 2)
    return Case({None: frame.drop(gone)}, lambda sketch: sketch.delete(gone))


def corrected(frame: pd.DataFrame, rng: Rng) -> Case:
    """In a third of the rows, the first feature or the target is halved or doubled."""
    rows, names = rng.permutation(len(frame))[: len(frame) // 3], [frame.columns[1], "y"]
    cells, which = frame[names].to_numpy(float, copy=True), rng.integers(2, size=len(rows))
    deltas = cells[rows, which] * rng.choice([-0.5, 1], len(rows))
    cells[rows, which] += deltas
    after, columns = frame.assign(**dict(zip(names, cells.T, strict=True))), np.take(names, which)
    return Case({None: after}, lambda sketch: sketch.update_many(rows, columns, deltas))


def where(frame: pd.DataFrame, rng: Rng) -> Case:
    """The quarter of the rows that are highest in the second feature."""
    name = frame.columns[2]
    cut = float(frame[name].quantile(0.75))
    return Case({None: frame[frame[name] > cut]}, question={"where": [(name, ">", cut)]})


def by(frame: pd.DataFrame, rng: Rng) -> Case:
    return Case(dict(iter(frame.groupby("group", observed=True))), question={"by": "group"})


CASES = {
    "plain": plain,
    "half replaced": half_replaced,
    "half deleted": half_deleted,
    "corrected": corrected,
    "`where`": where,
    "`by`": by,
}


def _fits(sketch: ss.RowSketch, table: Table, case: Case) -> Iterator[ss.Fit]:
    case.change(sketch)
    found = sketch.solve(table.loss, "y", table.features, **case.question)
    return (found if group is None else found[group] for group in case.parts)


def coverage(table: Table, size: int, seeds: int) -> dict[str, Tally]:
    cases = {name: make(table.frame, np.random.default_rng(2)) for name, make in CASES.items()}
    tallies = {name: Tally(map(table.optimum, case.parts.values())) for name, case in cases.items()}
    for seed in range(seeds):
        sketch = ss.RowSketch(size, ids="id", seed=seed)
        sketch.insert(table.frame)
        for name, case in cases.items():
            tallies[name].add(_fits(sketch.copy(), table, case))
    return tallies


def main() -> None:
    quick = report.parser(__doc__).parse_args().quick
    rows, size, seeds = (30_000, QUICK_SIZE, 2) if quick else (ROWS, SIZE, 100)
    warnings.simplefilter("ignore", ss.SketchWarning)
    found = [
        [f"`{name}`", case, *tally.cells()]
        for name, make in TABLES.items()
        for case, tally in coverage(make(name, rows), size, seeds).items()
    ]
    report.show("rows-coverage", ["table", "case", *HEADER], found)


if __name__ == "__main__":
    main()
