"""The experiments of Song et al. (2019), Appendix E, on the flights data, at sizes 5d to 20d."""

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np

import streamsketch as ss
from simulators import problems
from simulators.report import parser, show
from streamsketch.kernels.types import Floats
from streamsketch.models import Loss, minimize

MULTIPLES = (5, 10, 15, 20)


class Study:
    """The flights table with a column of ones, since an embedding has no intercept of its own."""

    def __init__(self, rows: int, repeats: int) -> None:
        problem = problems.flights(rows)
        self.design, self.target, self.repeats = problem.design, problem.target, repeats
        self.table = np.column_stack([self.design, self.target])
        self.rows, self.d = self.design.shape

    def ratios(
        self, loss: Loss, methods: dict[str, Callable[[int, int], Floats]]
    ) -> list[list[str]]:
        """For each method, the mean loss over the least, at each size."""
        best = minimize(loss, self.design, self.target).cost

        def mean(method: Callable[[int, int], Floats], size: int) -> str:
            costs = [loss(self.target - self.design @ method(size, k)) for k in range(self.repeats)]
            return f"{np.mean(costs) / best:.3f}"

        return [
            [name, *(mean(way, m * self.d) for m in MULTIPLES)] for name, way in methods.items()
        ]

    def sampling(
        self, loss: Loss, conditioner: Callable[[int], object]
    ) -> Callable[[int, int], Floats]:
        options = {"loss": loss, "intercept": False, "method": "sample"}
        return lambda size, seed: (
            ss.fit(self.table, size=size, conditioner=conditioner(seed), seed=seed, **options).coef
        )

    def sketch(self, loss: Loss, size: int | None, seed: int, last: int = 1) -> ss.SymSketch:
        """A sketch whose deepest level has about `last` rows."""
        return ss.SymSketch(self.d + 1, norm=loss, max_rows=self.rows // last, size=size, seed=seed)

    def orlicz(self, loss: Loss) -> list[list[str]]:
        conditioners = {
            "Orlicz leverage scores": lambda seed: self.sketch(loss, None, seed),
            "Lewis weights": lambda seed: "lewis",
            "uniform": lambda seed: "uniform",
        }
        return self.ratios(loss, {k: self.sampling(loss, make) for k, make in conditioners.items()})

    def symmetric(self, loss: Loss) -> list[list[str]]:
        def solved(last: int, size: int, seed: int) -> Floats:
            sketch = self.sketch(loss, size, seed, last)
            sketch.add_rows(np.arange(self.rows), self.table)
            return sketch.solve().coef

        levels = {"`SymSketch`": 1, "the same, `max_rows` = n/50d": 50 * self.d}
        return self.ratios(loss, {name: partial(solved, last) for name, last in levels.items()})


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--repeats", type=int, default=8, help="seeds for each figure")
    options = flags.parse_args()
    study = Study(5000, 1) if options.quick else Study(problems.ROWS, options.repeats)
    header = ["norm", "method", *(f"{m}d" for m in MULTIPLES)]
    orlicz = {"Huber, c = 0.1": ss.Orlicz(ss.Huber(0.1)), "ℓ1 − ℓ2": ss.Orlicz(ss.L1L2())}
    symmetric = {"top n/5": ss.TopK(study.rows // 5), "ℓ1 + ℓ2": ss.SumMix(1)}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ss.SketchWarning)  # so few rows miss some carriers
        for table, losses, run in (
            ("orlicz-paper", orlicz, study.orlicz),
            ("symsketch-paper", symmetric, study.symmetric),
        ):
            show(table, header, [[k, *row] for k, loss in losses.items() for row in run(loss)])


if __name__ == "__main__":
    main()
