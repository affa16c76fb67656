"""How one-pass fits do on drawn problems, by each way of feeding."""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

import streamsketch as ss
from simulators import feeds, report
from simulators.drawn import draw
from simulators.problems import Problem
from streamsketch.models.fit import findings_of

FIRST_SEED = 200_000  # no seed from here on had a part in developing the method
NEAR, FAR, COST_ERROR = 1.01, 1.03, 0.25
QUANTILES = "L1 and quantiles"


@dataclass(frozen=True)
class Outcome:
    seed: int
    ratio: float  # the fit's true cost over the optimum
    warned: bool  # that counts are in doubt
    cost_error: float  # the worse of `fit.cost` and `sketch.cost`, relative to the true cost
    covered: list[bool]  # for each coefficient that is not flagged

    @property
    def silently_wrong(self) -> bool:
        return not self.warned and (self.ratio > FAR or self.cost_error > COST_ERROR)


def judge(seed: int, problem: Problem, fed: feeds.Fed, best: Any) -> Outcome:
    """Solve for the loss of `best`, which is the optimum of the data that was fed."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", ss.SketchWarning)
        fit = fed.solve(problem, best.loss)
        claims = np.array([fit.cost, fed.sketch.cost(fit)])
    cost = best.loss(problem.residuals(fit.coef, fit.intercept), fed.weights)
    return Outcome(
        seed,
        cost / best.cost,
        any("in doubt" in str(each.message) for each in caught),
        float(np.abs(claims / cost - 1).max()),
        covered(problem, fit, best),
    )


def covered(problem: Problem, fit: Any, best: Any) -> list[bool]:
    """For each coefficient that is not flagged, whether its `sketch_error` reaches the optimum."""
    trusted = ~np.isin(fit.features, fit.flagged) & ~_unidentified(problem, best)
    return (np.abs(fit.coef - best.coef) <= 1.96 * fit.sketch_error)[trusted].tolist()


def _unidentified(problem: Problem, best: Any) -> Any:
    """The features that a redundancy involves. Equal fits can differ in their coefficients."""
    if findings_of(best).assessment.null_vector is None:
        return np.zeros(len(best.coef), bool)
    triangle = np.linalg.qr(problem.design, mode="r")
    _, values, axes = np.linalg.svd(triangle / np.maximum(np.abs(triangle).max(axis=0), 1e-300))
    null = axes[values < 1e-11 * values[0]]
    return (np.abs(null) > 1e-3).any(axis=0)[int(problem.intercept) :]


def optimum(problem: Problem, loss: Any, weights: Any = None) -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ss.SketchWarning)  # of redundant columns
        return ss.fit(problem.table, loss, intercept=problem.intercept, weights=weights)


def outcomes(
    seed: int, smooth: bool, rows: int | None = None
) -> Iterator[tuple[str, str, Outcome]]:
    """The loss, the way of feeding and the outcome, for each plain way and one of the others."""
    problem, other = draw(seed, rows), list(feeds.OTHER)[seed % len(feeds.OTHER)]
    loss = ss.L1() if problem.tau == 0.5 else ss.Quantile(problem.tau)
    optima = {QUANTILES: optimum(problem, loss)}
    if smooth:  # Huber's threshold is that of the full fit
        optima["`Huber`"] = optimum(problem, ss.Huber())
        optima["`Lp(1.5)`"] = optimum(problem, ss.Lp(1.5))
    for way, feed in feeds.PLAIN.items():
        fed = feed(problem.table, np.random.default_rng([seed, 3]))
        for name, best in optima.items():
            yield name, way, judge(seed, problem, fed, best)
    fed = feeds.OTHER[other](problem.table, np.random.default_rng([seed, 3]))
    best = optima[QUANTILES] if fed.weights is None else optimum(problem, loss, fed.weights)
    yield QUANTILES, other, judge(seed, problem, fed, best)


def _row(found: list[Outcome]) -> list[str]:
    ratios, warned = np.array([[each.ratio, each.warned] for each in found]).T
    silent = [each for each in found if not each.warned]
    return [
        f"{len(found):,}",
        f"{np.median(ratios):.4f}",
        f"{np.mean(ratios <= NEAR):.1%}",
        f"{ratios.max():.3f}",
        f"{warned.mean():.1%}",
        f"{max((each.ratio for each in silent), default=np.nan):.3f}",
        f"{max((each.cost_error for each in silent), default=np.nan):.0%}",
        f"{np.mean([hit for each in found for hit in each.covered]):.1%}",
    ]


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--seed", type=int, default=FIRST_SEED, help="the first seed")
    parser.add_argument("--problems", type=int, default=500, help="a fifth get other losses too")
    flags = parser.parse_args()
    count, rows = (4, 20_000) if flags.quick else (flags.problems, None)
    found = defaultdict[tuple[str, str], list[Outcome]](list)
    for seed in range(flags.seed, flags.seed + count):
        for loss, way, outcome in outcomes(seed, seed % 5 == 0, rows):
            found[loss, way].append(outcome)
            if outcome.silently_wrong:
                print(
                    f"seed {seed}, {loss}, {way}: no warning, at a ratio of {outcome.ratio:.3f} "
                    f"and a cost that is {outcome.cost_error:.0%} off",
                    flush=True,
                )
    header = ["loss", "fed by", "problems", "median ratio", f"within {NEAR}", "worst ratio"]
    header += ["warned", "worst unwarned ratio", "worst unwarned cost error", "covered"]
    losses, ways = [QUANTILES, "`Huber`", "`Lp(1.5)`"], [*feeds.PLAIN, *feeds.OTHER]
    keys = [(loss, way) for loss in losses for way in ways if (loss, way) in found]
    report.show("unseen", header, ([*key, *_row(found[key])] for key in keys))


if __name__ == "__main__":
    main()
