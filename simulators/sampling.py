"""The cost of a fit on 10,000 sampled rows over the optimum's, for each conditioner."""

import warnings

import numpy as np

import streamsketch as ss
from simulators import problems
from simulators.report import parser, show

CONDITIONERS = {
    '`"lewis"`': "lewis",
    '`"rounding"`': "rounding",
    "`SparseCauchySketch`": ss.SparseCauchySketch,
    "`ExponentialSketch`": ss.ExponentialSketch,
    '`"none"`': "none",
    '`"uniform"`': "uniform",
}


def ratios(problem: problems.Problem, seeds: int) -> list[list[float]]:
    """For each conditioner, the ratio at each seed."""
    loss, found = ss.Quantile(problem.tau), []
    options = {"loss": loss, "intercept": problem.intercept}
    best = ss.fit(problem.table, **options).cost
    for conditioner in CONDITIONERS.values():
        fits = (
            ss.fit(problem.table, method="sample", conditioner=conditioner, seed=seed, **options)
            for seed in range(seeds)
        )
        found.append([loss(problem.residuals(fit.coef, fit.intercept)) / best for fit in fits])
    return found


def main() -> None:
    rows, seeds = (15_000, 1) if parser(__doc__).parse_args().quick else (problems.ROWS, 5)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(empty|redundant)")  # the lot of the poorer methods
        found = {name: ratios(make(rows), seeds) for name, make in problems.STANDARD.items()}
    table = [
        [name, label, *(f"{x:.4f}" if x < 2 else f"{x:.3g}" for x in statistic(each, axis=1))]
        for name, each in found.items()
        for label, statistic in {"median": np.median, "worst": np.max}.items()
    ]
    show("sampling", ["problem", "of the seeds", *CONDITIONERS], table)


if __name__ == "__main__":
    main()
