"""Time each loss's solver against L1's, on weighted problems the size of a coreset."""

from functools import partial

import numpy as np

from simulators import report
from simulators.problems import PROBLEMS, gaussian
from streamsketch.kernels.types import Floats
from streamsketch.models import (
    L1,
    L1L2,
    BoxNorm,
    Fair,
    Huber,
    KSupport,
    Loss,
    Lp,
    MaxMix,
    Orlicz,
    Quantile,
    SumMix,
    SymmetricNorm,
    TopK,
    minimize,
)


def losses(n: float) -> dict[str, Loss]:
    """Every kind of loss, with parameters that make its parts matter alike for `n` rows."""

    def mix(residuals: Floats, weights: Floats) -> float:
        return weights @ np.abs(residuals) + np.sqrt(n * (weights @ residuals**2))

    plain = [L1(), Quantile(0.99), *map(Lp, (1.1, 1.5, 2, 3, np.inf)), Huber(), Fair(), L1L2()]
    return {repr(loss).replace("c=None", ""): loss for loss in plain} | {
        "Orlicz(Huber())": Orlicz(Huber()),
        "Orlicz(function)": Orlicz(lambda x: x * np.sqrt(x)),
        "TopK(n/5)": TopK(n / 5),
        "SumMix(1/√n)": SumMix(n**-0.5),
        "MaxMix(1.3/√n)": MaxMix(1.3 * n**-0.5),
        "KSupport(n/5)": KSupport(n / 5),
        "BoxNorm(0.1, 1, n/3)": BoxNorm(0.1, 1, n / 3),
        "SymmetricNorm(function)": SymmetricNorm(mix),
    }


def solve(loss: Loss, design: Floats, target: Floats, weights: Floats | None = None) -> None:
    if not minimize(loss, design, target, weights).converged:
        raise RuntimeError(f"{loss!r} did not converge")


def main() -> None:
    quick = report.parser(__doc__).parse_args().quick
    rows, repeats = (500, 1) if quick else (8000, 3)
    weights = np.random.default_rng(0).permutation(np.geomspace(0.5, 1e6, rows))
    named, names, columns = losses(weights.sum()), ["gaussian", "outliers", "heavy_tails"], []
    for name in names:
        problem = PROBLEMS[name](rows)
        data = problem.design, problem.target, weights
        solve(L1(), *data)
        runs = [partial(solve, loss, *data) for loss in named.values()]
        seconds = report.best_seconds(*runs, repeats=repeats)
        columns.append([f"{1e3 * each:.0f} ms" for each in seconds])
    report.show("solver-times", ["loss", *names], zip(named, *columns, strict=True))

    lines = []
    for rows, width in (
        [(500, 11)] if quick else [(8000, 11), (40_000, 21), (300_000, 11), (8000, 201)]
    ):
        problem = gaussian(rows, features=width - 1)
        data = problem.design, problem.target
        runs = [partial(solve, loss, *data) for loss in (L1(), Quantile(0.9))]
        seconds = report.best_seconds(*runs, partial(np.linalg.lstsq, *data), repeats=repeats)
        lines.append([f"{rows:,} × {width}", *(f"{1e3 * each:,.1f} ms" for each in seconds)])
    report.show("solver-sizes", ["design", "L1()", "Quantile(0.9)", "numpy's lstsq"], lines)


if __name__ == "__main__":
    main()
