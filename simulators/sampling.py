"""The cost of a fit on 10,000 sampled rows over the optimum's, for each conditioner."""

import warnings

import numpy as np

import streamsketch as ss
from simulators import problems
from simulators.report import parser, publish

CONDITIONERS = {
    '`"lewis"`': "lewis",
    '`"rounding"`': "rounding",
    "`SparseCauchySketch`": ss.SparseCauchySketch,
    "`ExponentialSketch`": ss.ExponentialSketch,
    '`"none"`': "none",
    '`"uniform"`': "uniform",
}


def ratios(problem: problems.Problem, seeds: int) -> list[str]:
    loss, cells = ss.Quantile(problem.tau), []
    options = {"loss": loss, "intercept": problem.intercept}
    best = ss.fit(problem.table, **options).cost
    for conditioner in CONDITIONERS.values():
        fits = (
            ss.fit(problem.table, method="sample", conditioner=conditioner, seed=seed, **options)
            for seed in range(seeds)
        )
        found = [loss(problem.residuals(fit.coef, fit.intercept)) / best for fit in fits]
        cells.append(
            ", ".join(f"{x:.4f}" if x < 2 else f"{x:.3g}" for x in np.quantile(found, [0.5, 1]))
        )
    return cells


def main() -> None:
    rows, seeds = (15_000, 1) if parser(__doc__).parse_args().quick else (problems.ROWS, 5)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(empty|redundant)")  # the lot of the poorer methods
        table = [[name, *ratios(make(rows), seeds)] for name, make in problems.STANDARD.items()]
    publish("sampling", ["problem", *CONDITIONERS], table)


if __name__ == "__main__":
    main()
