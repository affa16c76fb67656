"""How often 1.96 times `sketch_error` reaches the coefficient of all the data."""

import warnings
from collections.abc import Iterable

import numpy as np

import streamsketch as ss
from simulators import report
from simulators.accuracy import sketch_of
from simulators.problems import PROBLEMS, ROWS

HEADER = ["covered", "least for a coefficient", "most", "flagged"]


class Tally:
    """How often each coefficient of some optima was covered, in the fits that did not flag it."""

    def __init__(self, optima: Iterable[ss.Fit]) -> None:
        self._truths = np.concatenate([best.coef for best in optima])
        self._hits, self._tries = np.zeros((2, len(self._truths)))
        self._seeds = 0

    def add(self, fits: Iterable[ss.Fit]) -> None:
        """Count one seed's fits, which are in the order of the optima."""
        parts = ((fit.coef, fit.sketch_error, ~np.isin(fit.features, fit.flagged)) for fit in fits)
        coef, error, trusted = map(np.concatenate, zip(*parts, strict=True))
        self._hits += trusted & (np.abs(coef - self._truths) <= 1.96 * error)
        self._tries += trusted
        self._seeds += 1

    @property
    def covered(self) -> float:
        return float(self._hits.sum() / self._tries.sum())

    def cells(self) -> list[str]:
        """The figures of `HEADER`. The least and most are among those that are seldom flagged."""
        usual = self._tries > self._seeds / 2
        rates = self._hits[usual] / self._tries[usual]
        shares = (f"{each:.1%}" for each in (self.covered, rates.min(), rates.max()))
        return [*shares, f"{1 - self._tries.mean() / self._seeds:.0%}"]


def coverage(name: str, loss: object, rows: int, seeds: int) -> list[list[str]]:
    problem = PROBLEMS[name](rows)
    losses = [ss.Quantile(problem.tau), *([loss] if loss else [])]
    tallies = {each: Tally([ss.fit(problem.table, each)]) for each in losses}
    for seed in range(seeds):
        for fit in sketch_of(problem, seed, counted=seed % 2 == 0).solve(losses):
            tallies[fit.loss].add([fit])
    return [[f"`{name}`", f"`{each!r}`", *tally.cells()] for each, tally in tallies.items()]


def main() -> None:
    rows, seeds = (30_000, 4) if report.parser(__doc__).parse_args().quick else (ROWS, 200)
    warnings.simplefilter("ignore", ss.SketchWarning)
    cases = {"gaussian": ss.Huber(1.345), "skewed": None, "flights": None, "flights_q90": None}
    table = [row for name, loss in cases.items() for row in coverage(name, loss, rows, seeds)]
    report.show("coverage", ["problem", "loss", *HEADER], table)


if __name__ == "__main__":
    main()
