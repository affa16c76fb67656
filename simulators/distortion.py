"""Distortion, conditioning and accuracy of each embedding, beside the bounds of the papers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

import streamsketch as ss
from simulators import problems
from simulators.report import parser, publish_plot, show
from streamsketch.kernels.types import Floats
from streamsketch.models import minimize

ROWS, CLIMBERS = 512, 12


@dataclass(frozen=True)
class Construction:
    """A sketch that embeds into ℓ`into`, and its paper's distortion with a constant of 1."""

    make: Callable[..., Any]
    into: float
    bound: Callable[[int], float]


def _d_log_d(power: float) -> Callable[[int], float]:
    return lambda d: float(d * np.log2(d)) ** power


CONSTRUCTIONS = {
    "CauchySketch": Construction(ss.CauchySketch, 1, _d_log_d(1)),
    "StableSketch(p=1.5)": Construction(partial(ss.StableSketch, p=1.5), 1.5, _d_log_d(2 / 3)),
    "SparseCauchySketch": Construction(ss.SparseCauchySketch, 1, _d_log_d(3)),
    "FastCauchySketch(variant=1)": Construction(ss.FastCauchySketch, 1, _d_log_d(4)),
    "FastCauchySketch(variant=2)": Construction(
        partial(ss.FastCauchySketch, variant=2), 1, lambda d: d * (d + np.log2(ROWS)) * np.log2(d)
    ),
    "ExponentialSketch(p=1)": Construction(ss.ExponentialSketch, 1, _d_log_d(2)),
    "ExponentialSketch(p=1.5)": Construction(
        partial(ss.ExponentialSketch, p=1.5), 2, _d_log_d(4 / 3)
    ),
    "ExponentialSketch(p=3)": Construction(
        partial(ss.ExponentialSketch, p=3), np.inf, _d_log_d(2 / 3)
    ),
    "CountSketch": Construction(ss.CountSketch, 2, lambda d: 3),  # (1 + ε) / (1 - ε) at ε = 1/2
    "CountSketch(nonzeros=4)": Construction(partial(ss.CountSketch, nonzeros=4), 2, lambda d: 3),
    "GaussianSketch": Construction(ss.GaussianSketch, 2, lambda d: 3),
    "SymSketch": Construction(ss.SymSketch, 2, lambda d: d**2.5 * np.log2(ROWS) ** 5.5),
}


def identity(d: int, rng: np.random.Generator) -> Floats:
    """The hard case of Meng and Mahoney, and of Woodruff and Zhang. Rows of zeros are left out."""
    return np.eye(d)


def imbalanced(d: int, rng: np.random.Generator) -> Floats:
    """Indicators of groups whose sizes run from one row to many, after Clarkson et al."""
    sizes = np.geomspace(1, ROWS, d)
    return np.eye(d).repeat(np.ceil(sizes * ROWS / sizes.sum()).astype(int), axis=0)


def heavy_tails(d: int, rng: np.random.Generator) -> Floats:
    return rng.standard_cauchy((ROWS, d))


CASES = {case.__name__: case for case in (identity, imbalanced, heavy_tails)}


def spread(top: Floats, q: float, bottom: Floats, p: float, steps: int = 60) -> float:
    """The largest over the least ratio of ‖top x‖_q to ‖bottom x‖_p that a local search finds.

    That is exact for p = q = 2, and otherwise a bound from below.
    """
    top = top[top.any(axis=1)]
    bottom, triangle = np.linalg.qr(bottom)
    top = np.linalg.solve(triangle.T, top.T).T
    d = top.shape[1]
    extremes = [m[np.argsort(-np.linalg.norm(m, axis=1))[:d]] for m in (top, bottom)]
    _, sizes, axes = np.linalg.svd(top, full_matrices=False)
    if len(sizes) < d or sizes[-1] < 1e-13 * sizes[0]:
        return np.inf
    if p == q == 2:
        return float(sizes[0] / sizes[-1])
    weak = axes.T @ (axes @ np.sign(extremes[1]).T.cumsum(axis=1) / sizes[:, np.newaxis] ** 2)
    starts = np.vstack([np.eye(d), np.ones(d), axes, weak.T, *extremes]).T

    def climb(direction: int) -> float:
        def measure(points: Floats) -> tuple[Floats, Floats]:
            (a, da), (b, db) = _log_norm(top, points, q), _log_norm(bottom, points, p)
            return direction * (a - b), direction * (da - db)

        best = np.argsort(-measure(starts)[0])[:CLIMBERS]
        points, stride = _unit(starts[:, best]), np.full(len(best), 0.3)
        values, slopes = measure(points)
        for _ in range(steps):
            trial = _unit(points + stride * _unit(slopes))
            new_values, new_slopes = measure(trial)
            better = new_values > values
            points, slopes = np.where(better, trial, points), np.where(better, new_slopes, slopes)
            values, stride = np.maximum(values, new_values), stride * np.where(better, 1.5, 0.6)
        return float(values.max())

    return float(np.exp(climb(1) + climb(-1)))


def _unit(points: Floats) -> Floats:
    return points / np.maximum(np.linalg.norm(points, axis=0), 1e-300)


def _log_norm(matrix: Floats, points: Floats, p: float) -> tuple[Floats, Floats]:
    """The logarithm of the ℓp norm of each product, and its gradient."""
    products = matrix @ points
    sizes = np.abs(products)
    norms = np.maximum(np.linalg.norm(sizes, p, axis=0), 1e-100)
    pull = sizes == norms if p == np.inf else 1.0 if p == 1 else (sizes / norms) ** (p - 1)
    return np.log(norms), matrix.T @ np.copysign(pull, products) / norms


def sketch_of(make: Callable[..., Any], data: Floats, seed: int) -> Any:
    sketch = make(data.shape[1], seed=seed)
    sketch.add_rows(np.arange(len(data)), data)
    return sketch


def distortion(name: str, case: str, d: int, seed: int, into: float | None = None) -> float:
    construction, data = CONSTRUCTIONS[name], CASES[case](d, np.random.default_rng(seed))
    sketch = sketch_of(construction.make, data, seed)
    return spread(sketch.matrix, into or construction.into, data, sketch.p)


def conditioning(name: str, case: str, d: int, seed: int) -> float:
    """The ℓp condition number of A @ basis(), where the columns of A differ a millionfold."""
    data = CASES[case](d, np.random.default_rng(seed)) * np.geomspace(1, 1e6, d)
    sketch = sketch_of(CONSTRUCTIONS[name].make, data, seed)
    basis = sketch.basis()
    return spread(data @ basis, sketch.p, np.eye(d), 2) if basis.shape[1] == d else np.inf


def median(measure: Callable[..., float], *arguments: Any, seeds: int, **options: Any) -> float:
    return float(np.median([measure(*arguments, seed, **options) for seed in range(seeds)]))


def against_d(widths: Sequence[int], seeds: int) -> None:
    found = {
        (name, case): [median(distortion, name, case, d, seeds=seeds) for d in widths]
        for name in CONSTRUCTIONS
        for case in CASES
    }
    table = []
    for name, construction in CONSTRUCTIONS.items():
        worst = np.max([found[name, case] for case in CASES], axis=0)
        kappa = max(median(conditioning, name, case, widths[-1], seeds=seeds) for case in CASES)
        figures = [*worst, construction.bound(widths[-1]), kappa]
        table.append([f"`{name}`", *map(_figure, figures)])
    last = f"d = {widths[-1]}"
    header = ["sketch", *(f"d = {d}" for d in widths), f"bound, {last}", f"conditioning, {last}"]
    show("distortion", header, table)
    publish_plot("distortion", _plot(widths, found))


def _figure(value: float) -> str:
    return f"{value:,.0f}" if 100 <= value < 1e5 else f"{value:.3g}"


def _plot(widths: Sequence[int], found: dict[tuple[str, str], list[float]]) -> Any:
    from matplotlib.figure import Figure
    from matplotlib.ticker import NullFormatter

    figure = Figure(figsize=(11, 7.5), layout="constrained")
    panels = figure.subplots(3, 4, sharex=True, sharey=True).flat
    for (name, construction), axes in zip(CONSTRUCTIONS.items(), panels, strict=True):
        for case in CASES:
            axes.loglog(widths, found[name, case], "o-", markersize=3, label=case)
        bounds = [construction.bound(d) for d in widths]
        axes.loglog(widths, bounds, "k--", linewidth=1, label="bound, with constant 1")
        axes.set_title(name, fontsize=10)
        axes.set_xticks(widths, [str(d) for d in widths])
        axes.xaxis.set_minor_formatter(NullFormatter())
        axes.set_ylim(0.8, 1e4)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    figure.supxlabel("columns, d")
    figure.supylabel("distortion")
    return figure


def tight_case(widths: Sequence[int], seeds: int) -> None:
    """Woodruff and Zhang, Section 4.5: into ℓ2, the identity is distorted by d^(3/2) or more."""
    name = "ExponentialSketch(p=1)"
    found = [median(distortion, name, "identity", d, seeds=seeds, into=2) for d in widths]
    table = [
        [d, _figure(value), _figure(d**1.5), f"{value / d**1.5:.2f}"]
        for d, value in zip(widths, found, strict=True)
    ]
    show("tight-case", ["d", "measured", "d^1.5", "ratio"], table)


def accuracy(rows: int, seeds: int) -> None:
    """How good `norm` and `solve` are, on data with an explicit column of ones."""
    chosen = [problems.gaussian(rows), problems.needles(rows), problems.heavy_tails(rows)]
    tables = [np.column_stack([problem.design, problem.target]) for problem in chosen]
    table, optima = [], {}
    for name, construction in CONSTRUCTIONS.items():
        norms, costs = [], []
        for k, data in enumerate(tables):
            sketches = [sketch_of(construction.make, data, seed) for seed in range(seeds)]
            loss = ss.Lp(sketches[0].p)
            if (k, loss) not in optima:
                optima[k, loss] = minimize(loss, data[:, :-1], data[:, -1]).cost
            target = np.eye(data.shape[1])[-1]
            ratios = [sketch.norm(target) / loss(data[:, -1]) for sketch in sketches]
            norms += [f"{ratio:.2f}" for ratio in np.quantile(ratios, [0.1, 0.9])]
            fits = [loss(data @ np.append(-sketch.solve().coef, 1)) for sketch in sketches]
            costs.append(f"{np.median(fits) / optima[k, loss]:.2f}")
        table.append([f"`{name}`", *norms, *costs])
    names = "gaussian", "needles", "heavy_tails"
    header = [f"`norm`, {name}: {end}" for name in names for end in ("low", "high")]
    header += [f"`solve`, {name}" for name in names]
    show("embedding-accuracy", ["sketch", *header], table)


def main(quick: bool = False) -> None:
    against_d((2, 4) if quick else (2, 4, 8, 16, 32), 1 if quick else 5)
    tight_case((4, 8) if quick else (4, 8, 16, 32, 64), 3 if quick else 31)
    accuracy(1000 if quick else 10_000, 1 if quick else 11)


if __name__ == "__main__":
    main(parser(__doc__).parse_args().quick)
