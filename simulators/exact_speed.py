"""The time of an exact L1 or quantile fit in memory, beside its peers'."""

import warnings
from collections.abc import Callable

import numpy as np

import streamsketch as ss
from simulators import problems
from simulators.report import best_seconds, parser, publish
from streamsketch.inputs.arrays import Floats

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
    loss, design, seeds = ss.Quantile(problem.tau), problem.design, iter(range(1, 100))
    fit = ss.fit(problem.table, loss)
    assert fit.exact
    runs, cells = peers(problem), {}
    for peer, run in list(runs.items()):
        try:
            found: list[Floats] = []
            (once,) = best_seconds(lambda run=run, found=found: found.append(run()), repeats=1)
            excess = loss(problem.target - design @ found[0]) / fit.cost - 1
        except (np.linalg.LinAlgError, ValueError):
            excess = np.nan
        assert not excess < -1e-9, f"{peer} found a lower cost"
        if peer != "lstsq" and not excess < 1e-4:
            cells[peer] = "fails"
        elif peer == "statsmodels":  # too slow to repeat, and the only one with its errors
            cells[peer] = f"{once:.2f}"
        if peer in cells:
            del runs[peer]
    ours, *theirs = best_seconds(
        lambda: ss.fit(problem.table, loss, seed=next(seeds)), *runs.values(), repeats=repeats
    )
    cells |= {peer: f"{seconds:.3f}" for peer, seconds in zip(runs, theirs, strict=True)}
    rivals = [float(cell) for peer, cell in cells.items() if peer != "lstsq" and cell != "fails"]
    rows, columns = problem.table.shape
    times = [cells[peer] for peer in ("pinball-qr", "pyqreg2", "statsmodels", "lstsq")]
    ratio = f"{min(rivals) / ours:.1f}" if rivals else ""
    return [name, f"{rows:,} × {columns}", f"{ours:.3f}", *times, ratio]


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
