"""The time of an exact L1 or quantile fit in memory, beside its peers'."""

import itertools
import time
import warnings
from collections.abc import Callable

import numpy as np

import streamsketch as ss
from simulators import problems
from simulators.report import best_seconds, parser, publish
from streamsketch.kernels.types import Floats

WIDTHS = {3: 1_000_000, 11: 1_000_000, 51: 200_000, 201: 30_000}  # columns: rows


def peers(problem: problems.Problem) -> dict[str, Callable[[], Floats]]:
    """Each peer's coefficients, without its standard errors and from the layout that it likes."""
    import pinball
    import pyqreg
    import statsmodels.api as sm

    X, y, tau = np.asfortranarray(problem.design), problem.target.copy(), problem.tau
    return {
        "pinball-qr": lambda: pinball.QuantileRegressor(tau, "pfn", False).fit(X, y).coef_,
        "pyqreg2": lambda: pyqreg.QuantReg(y, X).fit_preproc_ipm(tau, np.random.default_rng(0)),
        "statsmodels": lambda: sm.QuantReg(y, X).fit(tau).params,
        "lstsq": lambda: np.linalg.lstsq(X, y)[0],
    }


def compare(name: str, problem: problems.Problem, repeats: int) -> list[str]:
    loss, design, seeds = ss.Quantile(problem.tau), problem.design, itertools.count(1)
    fit = ss.fit(problem.table, loss)
    assert fit.exact

    def seconds(peer: str, run: Callable[[], Floats]) -> float:
        """Infinite for a run that fails, which with a random subsample some do and some do not."""
        start = time.perf_counter()
        try:
            coef = run()
        except (np.linalg.LinAlgError, ValueError):
            return np.inf
        taken = time.perf_counter() - start
        excess = loss(problem.target - design @ coef) / fit.cost - 1
        assert excess > -1e-9, f"{peer} found a lower cost"
        return taken if excess < 1e-4 or peer == "lstsq" else np.inf

    runs, ours = peers(problem), np.inf
    best = dict.fromkeys(runs, np.inf)
    for turn in range(repeats):
        ours = min(
            ours, *best_seconds(lambda: ss.fit(problem.table, loss, seed=next(seeds)), repeats=1)
        )
        for peer, run in runs.items():
            if peer != "statsmodels" or not turn:  # it is too slow to repeat
                best[peer] = min(best[peer], seconds(peer, run))
    rival = min(taken for peer, taken in best.items() if peer != "lstsq")
    times = [f"{taken:.3g}" if taken < np.inf else "fails" for taken in (ours, *best.values())]
    row = [name, "{:,} × {}".format(*problem.table.shape), *times, f"{rival / ours:.1f}"]
    print(*row, sep=" | ", flush=True)
    return row


def main() -> None:
    quick = parser(__doc__).parse_args().quick
    shrink, repeats = (30, 1) if quick else (1, 3)
    rows = []
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the peers warn of their retries
        for name in ("gaussian", "skewed", "flights")[: 2 if quick else 3]:
            rows.append(compare(name, problems.PROBLEMS[name](problems.ROWS // shrink), repeats))
        for columns, count in list(WIDTHS.items())[: 2 if quick else 4]:
            problem = problems.gaussian(count // shrink, features=columns - 1)
            rows.append(compare("gaussian", problem, repeats))
    header = ["problem", "table", "`ss.fit`, s", "pinball-qr", "pyqreg2", "statsmodels", "`lstsq`"]
    publish("exact-speed", [*header, "fastest peer ÷ ours"], rows)


if __name__ == "__main__":
    main()
