"""Accuracy per byte: the sketch, with and without a hint, beside a hash sample of equal memory."""

import warnings
from typing import Any

import numpy as np

import streamsketch as ss
from simulators import report
from simulators.accuracy import least_cost, sketch_of, spread, true_cost
from simulators.problems import PROBLEMS, ROWS, Problem, gaussian
from streamsketch.models.fit import findings_of

KINDS = ("sketch", "with `expected_rows`", "hash sample")


def sketched(problem: Problem, seeds: int, **options: Any) -> tuple[float, list[float]]:
    """The median number of exact rows, and each seed's true cost."""
    rows, costs = [], []
    for seed in range(seeds):
        sketch = sketch_of(problem, seed, counted=seed % 2 == 0, **options)
        fit = sketch.solve(ss.Quantile(problem.tau), intercept=problem.intercept)
        rows.append(np.count_nonzero(~findings_of(fit).assessment.sample.noisy))
        costs.append(true_cost(problem, fit))
    return float(np.median(rows)), costs


def sampled(problem: Problem, seeds: int, nbytes: int) -> tuple[float, list[float]]:
    """A hash sample is a uniform sample, and stores a key beside each row."""
    rows = min(nbytes // (8 * problem.table.shape[1] + 8), len(problem.table))
    draws = (np.random.default_rng(s).choice(problem.table, rows, False) for s in range(seeds))
    loss = ss.Quantile(problem.tau)
    return rows, [
        true_cost(problem, ss.fit(draw, loss, intercept=problem.intercept)) for draw in draws
    ]


def by_size(problem: Problem, seeds: int, sizes: list[int]) -> dict[int, list[tuple[float, float]]]:
    """For each size in bytes, the rows and the median excess cost of each of KINDS."""
    least, results = least_cost(problem, ss.Quantile(problem.tau)), {}
    for buckets in sizes:
        nbytes = ss.RegressionSketch(problem.table.shape[1], buckets=buckets).nbytes
        runs = [
            sketched(problem, seeds, buckets=buckets, expected_rows=hint)
            for hint in (None, len(problem.table))
        ]
        runs.append(sampled(problem, seeds, nbytes))
        results[nbytes] = [(rows, float(np.median(costs)) / least - 1) for rows, costs in runs]
    return results


def plot(studies: dict[str, dict[int, list[tuple[float, float]]]]) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(11, 3.4), layout="constrained")
    panels = figure.subplots(1, len(studies), sharey=True)
    for axes, (name, results) in zip(panels, studies.items(), strict=True):
        for k, kind in enumerate(KINDS):
            excess = [runs[k][1] for runs in results.values()]
            axes.loglog(np.array(list(results)) / 1e6, excess, "o-", label=kind.replace("`", ""))
        axes.set(title=name, xlabel="memory (MB)")
        axes.set_xticks([1, 3, 10, 30, 100], ["1", "3", "10", "30", "100"])
        axes.minorticks_off()
        axes.grid(alpha=0.3)
    panels[0].set_ylabel("median cost ratio − 1")
    panels[0].legend()
    report.publish_plot("sizing", figure)


def main() -> None:
    quick = report.parser(__doc__).parse_args().quick
    rows, seeds, sizes = (50_000, 2, [256]) if quick else (ROWS, 12, [256, 1024, 4096, 16384])
    warnings.simplefilter("ignore", ss.SketchWarning)
    benign = gaussian(rows, features=10)
    studies = {"gaussian": by_size(benign, seeds, sizes)}
    studies |= {
        name: by_size(PROBLEMS[name](rows), seeds, sizes[:3]) for name in ("needles", "heavy_tails")
    }
    plot(studies)
    table = [
        [f"{buckets:,}", f"{nbytes / 1e6:.1f}", kind, f"{found:,.0f}", f"{excess:.4%}"]
        for buckets, (nbytes, runs) in zip(sizes, studies["gaussian"].items(), strict=True)
        for kind, (found, excess) in zip(KINDS, runs, strict=True)
    ]
    report.show("sizing", ["`buckets`", "MB", "method", "exact rows", "excess cost"], table)

    least, table = least_cost(benign, ss.Quantile(0.5)), []
    for factor in (0.01, 0.1, 0.5, 2, 10, 100):
        found, costs = sketched(benign, seeds, expected_rows=int(rows * factor))
        table.append([f"{factor:g}", f"{found:,.0f}", f"{np.median(costs) / least - 1:.4%}"])
    report.show("hint", ["`expected_rows` / true rows", "exact rows", "excess cost"], table)

    table = []
    for name, make in PROBLEMS.items():
        problem = make(rows)
        _, costs = sketched(problem, 2 if quick else 20, expected_rows=len(problem.table))
        table.append(
            [f"`{name}`", *spread(np.array(costs) / least_cost(problem, ss.Quantile(problem.tau)))]
        )
    report.show("hinted-ratios", ["problem", "median ratio", "worst ratio"], table)


if __name__ == "__main__":
    main()
