"""How near a focused `RowSketch` comes to the optimum, beside one without a focus."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from simulators import problems, report
from simulators.focus.history import History
from simulators.problems import Problem
from simulators.rows.fits import QUICK_SIZE, SIZE, as_columns
from simulators.rows.unseen import drawn

FIRST_SEED = 600_000  # the method was developed on seeds under 10,000
ROUNDING = 1e-14  # an excess below this is none
DRIFTS = {"none": 0.0, "slight": 0.03, "moderate": 0.3, "far": 3.0}


def replaced(problem: Problem, share: float, drift: float = 0.0, seed: int = 0) -> History:
    """The first rows give way to the last, whose targets have moved along a random plane.

    `drift` is the size of that move, in median absolute residuals.
    """
    table, count = problem.table, len(problem.table)
    changed, ids = round(count * share / (1 + share)), np.arange(count)
    frame = pd.DataFrame(as_columns(table, ids))
    history = History(frame, ids < count - changed, ids >= changed, problem.tau, problem.intercept)
    if drift:
        fit, features = history.focus, table[:, :-1]
        unit = np.median(np.abs(problem.residuals(fit.coef, fit.intercept)))
        centred = features - np.median(features, axis=0) * problem.intercept
        spreads = np.abs(centred).mean(axis=0)
        slopes = np.random.default_rng([seed, 5]).normal(size=len(spreads) + 1)
        move = centred @ (slopes[1:] / np.where(spreads > 0, spreads, 1)) + slopes[0]
        frame["y"] += ~history.before * drift * unit * move / np.abs(move).mean()
    return history


def misled(history: History, wrong: Callable[[Any], Any]) -> History:
    """The focus is fitted to other targets."""
    return replace(history, other=history.rows.assign(y=wrong(history.rows["y"].to_numpy())))


def flights(rows: int, tau: float, texts: list[str], out: int = 1) -> History:
    """The first months of 2013 go, and as many of its last come."""
    columns = [*problems.FLIGHT_NUMBERS, *texts, "arr_delay"]
    frame = pd.read_csv(problems.flights_path(), usecols=["month", *columns]).dropna()
    frame = frame.iloc[:: max(len(frame) // rows, 1)].rename(columns={"arr_delay": "y"})
    month = frame.pop("month").to_numpy()
    return History(frame.assign(id=np.arange(len(frame))), month <= 12 - out, month > out, tau)


def named(rows: int) -> Iterator[tuple[str, History]]:
    for name in "gaussian", "skewed":
        make = getattr(problems, name)
        tenth = replaced(make(rows * 11 // 10), 0.1)
        yield f"`{name}`: a tenth replaced", tenth
        yield f"`{name}`: a tenth, with moderate drift", replaced(make(rows * 11 // 10), 0.1, 0.3)
        yield f"`{name}`: half, with far drift", replaced(make(rows * 3 // 2), 0.5, 3)
        yield f"`{name}`: the focus far above all rows", misled(tenth, lambda y: y + 1e4)
        yield f"`{name}`: the focus with opposite signs", misled(tenth, np.negative)
    for tau in 0.5, 0.9:
        yield f"flights at {tau}: January out, December in", flights(rows, tau, ["carrier"])
    yield "the same at 0.5, with 125 coefficients", flights(rows, 0.5, [*problems.FLIGHT_TEXTS])
    yield "flights at 0.5: every row replaced", flights(rows, 0.5, ["carrier"], 6)


def _figure(excess: Any) -> str:
    return "0" if excess < ROUNDING else f"{excess:.1e}"


def _share(flags: list[bool]) -> str:
    return f"{np.mean(flags):.1%}" if flags else ""


def named_table(rows: int, size: int, seeds: int) -> None:
    table = []
    for name, history in named(rows):
        fits = [history.solve(size, seed) for seed in range(seeds)]
        plain = np.median([history.excess(history.solve(size, k, False)) for k in range(seeds)])
        excesses = [*map(history.excess, fits)]
        figures = history.excess(history.focus), plain, np.median(excesses), max(excesses)
        table.append([name, *map(_figure, figures), f"{sum(f.exact for f in fits)} of {seeds}"])
    header = ["the change", "the old fit", "no focus: median", "focus: median", "focus: worst"]
    report.show("focus-named", [*header, "proved exact"], table)


def unseen_table(first: int, count: int, size: int, rows: int | None) -> None:
    found: dict[str, list[tuple[float, float, bool, list[bool]]]] = {name: [] for name in DRIFTS}
    for k, (seed, problem) in zip(range(count), drawn(first, 2 * size, rows), strict=False):
        name, share = list(DRIFTS)[k % len(DRIFTS)], np.random.default_rng(seed).uniform(0.02, 1)
        history = replaced(problem, share, DRIFTS[name], seed)
        fit, plain = history.solve(size, seed), history.solve(size, seed, False)
        covered = [] if fit.exact else history.covered(fit)
        found[name].append((history.excess(fit), history.excess(plain), fit.exact, covered))
    table = []
    for name, outcomes in found.items():
        focused, plain, exact, covered = zip(*outcomes, strict=True)
        ratio = np.median(np.divide(focused, np.maximum(plain, ROUNDING)))
        figures = np.median(plain), np.median(focused), max(plain), max(focused)
        shares = _share([*exact]), _share([flag for each in covered for flag in each])
        table.append([name, len(outcomes), *map(_figure, figures), f"{ratio:.2g}", *shares])
    header = ["drift", "problems", "no focus: median", "focus: median", "no focus: worst"]
    header += ["focus: worst", "median ratio", "proved exact", "covered"]
    report.publish("focus-unseen", header, table)


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--seed", type=int, default=FIRST_SEED, help="the first drawn problem")
    parser.add_argument("--problems", type=int, default=400)
    parser.add_argument("--seeds", type=int, default=9, help="of sketches of each named problem")
    flags = parser.parse_args()
    if flags.quick:
        named_table(20_000, QUICK_SIZE, 1)
        unseen_table(flags.seed, len(DRIFTS), QUICK_SIZE, 20_000)
        return
    if flags.seeds:
        named_table(problems.ROWS, SIZE, flags.seeds)
    if flags.problems:
        unseen_table(flags.seed, flags.problems, SIZE, None)


if __name__ == "__main__":
    main()
