"""How near a one-pass fit comes to the optimum, for each problem and each loss."""

import functools
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from typing import Any

import numpy as np

import streamsketch as ss
from simulators import report
from simulators.problems import PROBLEMS, ROWS, STANDARD, Problem
from streamsketch.models import minimize


def sketch_of(problem: Problem, seed: int, counted: bool, **options: Any) -> Any:
    """Fed by `insert`, or by `add_rows`, which gives the same bytes as entry updates."""
    sketch = ss.RegressionSketch(problem.table.shape[1], seed=seed, **options)
    if counted:
        sketch.insert(problem.table)
    else:
        sketch.add_rows(np.arange(len(problem.table)), problem.table)
    return sketch


def true_cost(problem: Problem, fit: Any) -> float:
    return float(fit.loss(problem.residuals(fit.coef, fit.intercept)))


def least_cost(problem: Problem, loss: Any) -> float:
    return float(ss.fit(problem.table, loss, intercept=problem.intercept).cost)


def spread(ratios: Any) -> list[str]:
    """The median and the worst."""
    return [f"{np.median(ratios):.4f}", f"{np.max(ratios):.4f}"]


def quantile_rows(rows: int, seeds: int) -> Iterator[list[str]]:
    for name, make in PROBLEMS.items():
        problem = make(rows)
        loss = ss.Quantile(problem.tau)
        least = least_cost(problem, loss)
        for way, counted in (("entry updates", False), ("`insert`", True)):
            fits, warned = [], 0
            for seed in range(seeds):
                sketch = sketch_of(problem, seed, counted)
                with warnings.catch_warnings(record=True) as caught:
                    warnings.simplefilter("always", ss.SketchWarning)
                    fits.append(sketch.solve(loss, intercept=problem.intercept))
                warned += any("in doubt" in str(each.message) for each in caught)
            costs = np.array([true_cost(problem, fit) for fit in fits])
            errors = np.abs([fit.cost for fit in fits] / costs - 1)
            cells = [f"{np.median(errors):.1%}", f"{warned / seeds:.0%}"]
            yield [f"`{name}`", way, *spread(costs / least), *cells]


def losses_for(problem: Problem) -> dict[str, Any]:
    """Thresholds are fixed beforehand, so that every seed minimises the same function."""
    rows = len(problem.table)
    pilot = ss.fit(problem.table, intercept=problem.intercept)
    residuals = problem.residuals(pilot.coef, pilot.intercept)
    huber, fair = (loss.resolved(residuals, np.ones(rows)) for loss in (ss.Huber(), ss.Fair()))
    return {
        "Lp(1.5)": ss.Lp(1.5),
        "Huber": huber,
        "Fair": fair,
        "L1L2": ss.L1L2(),
        "Orlicz(Huber(0.1))": ss.Orlicz(ss.Huber(0.1)),
        "TopK(n/5)": ss.TopK(rows // 5),
        "SumMix(1)": ss.SumMix(1),
        "Lp(2)": ss.Lp(2),
        "MaxMix(0.01)": ss.MaxMix(0.01),
        "KSupport(n/5)": ss.KSupport(rows // 5),
        "BoxNorm(0.1, 1, n/3)": ss.BoxNorm(0.1, 1, rows / 3),
        "Lp(3)": ss.Lp(3),
        "TopK(100)": ss.TopK(100),
        "Lp(inf)": ss.Lp(np.inf),
    }


def loss_column(name: str, rows: int, seeds: int) -> dict[str, str]:
    warnings.simplefilter("ignore", ss.SketchWarning)
    problem = STANDARD[name](rows)
    losses = losses_for(problem)
    sketches = [sketch_of(problem, seed, counted=seed % 2 == 0) for seed in range(seeds)]
    fits = [sketch.solve(losses.values(), intercept=problem.intercept) for sketch in sketches]
    ratios = {}
    for k, (name, loss) in enumerate(losses.items()):
        ratios[name] = np.median([true_cost(problem, each[k]) for each in fits]) / _least(
            problem, loss
        )
    planes = [sketch.best_fit_hyperplane() for sketch in sketches]
    axes = range(problem.table.shape[1])
    least = min(ss.fit(problem.table, target=axis, intercept=False).cost for axis in axes)
    ratios["hyperplane"] = (
        np.median([np.abs(problem.table @ p.normal).sum() for p in planes]) / least
    )
    return {name: f"{ratio:.3f}" for name, ratio in ratios.items()}


def _least(problem: Problem, loss: Any) -> float:
    """The optimum: by passes where they can prove it, and otherwise by solving all the rows."""
    if loss.smooth or isinstance(loss, ss.Orlicz):
        return least_cost(problem, loss)
    return minimize(loss, problem.design, problem.target).cost


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--only", choices=["quantiles", "losses"])
    flags = parser.parse_args()
    rows = 20_000 if flags.quick else ROWS
    warnings.simplefilter("ignore", ss.SketchWarning)
    if flags.only != "losses":
        header = ["problem", "fed by", "median ratio", "worst ratio", "median cost error", "warned"]
        report.show("cost-ratios", header, quantile_rows(rows, 2 if flags.quick else 20))
    if flags.only != "quantiles":
        names = (
            ["gaussian"] if flags.quick else [name for name in STANDARD if name != "flights_q90"]
        )
        with ProcessPoolExecutor(2) as pool:
            study = functools.partial(loss_column, rows=rows, seeds=2 if flags.quick else 8)
            columns = list(pool.map(study, names))
        table = ([f"`{loss}`", *(column[loss] for column in columns)] for loss in columns[0])
        report.show("loss-ratios", ["loss", *(f"`{name}`" for name in names)], table)


if __name__ == "__main__":
    main()
