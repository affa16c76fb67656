"""How often 1.96 times `sketch_error` reaches the coefficient of all the data."""

import warnings

import numpy as np

import streamsketch as ss
from simulators import report
from simulators.accuracy import sketch_of
from simulators.problems import PROBLEMS, ROWS


def coverage(name: str, loss: object, rows: int, seeds: int) -> list[list[str]]:
    problem = PROBLEMS[name](rows)
    losses = [ss.Quantile(problem.tau), *([loss] if loss else [])]
    truths = np.array([ss.fit(problem.table, each).coef for each in losses])
    covered, counted = np.zeros((2, *truths.shape))
    for seed in range(seeds):
        for k, fit in enumerate(sketch_of(problem, seed, counted=seed % 2 == 0).solve(losses)):
            trusted = ~np.isin(fit.features, fit.flagged)
            covered[k] += trusted & (np.abs(fit.coef - truths[k]) <= 1.96 * fit.sketch_error)
            counted[k] += trusted
    table = []
    for each, hits, tries in zip(losses, covered, counted, strict=True):
        rates = hits[tries > seeds / 2] / tries[tries > seeds / 2]
        shares = [f"{each:.1%}" for each in (hits.sum() / tries.sum(), rates.min(), rates.max())]
        flagged = 1 - tries.mean() / seeds
        table.append([f"`{name}`", f"`{each!r}`", *shares, f"{flagged:.0%}"])
    return table


def main() -> None:
    rows, seeds = (30_000, 4) if report.parser(__doc__).parse_args().quick else (ROWS, 200)
    warnings.simplefilter("ignore", ss.SketchWarning)
    cases = {"gaussian": ss.Huber(1.345), "skewed": None, "flights": None, "flights_q90": None}
    table = [row for name, loss in cases.items() for row in coverage(name, loss, rows, seeds)]
    header = ["problem", "loss", "covered", "least for a coefficient", "most", "flagged"]
    report.publish("coverage", header, table)


if __name__ == "__main__":
    main()
