"""The time of an exact L1 or quantile fit in memory, beside its peers'.

The peers are those of the ``bench`` extra, and R's quantreg where it is installed.
"""

import functools
import itertools
import time
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

import streamsketch as ss
from simulators import problems, quantreg
from simulators.report import parser, show
from streamsketch.kernels.types import Floats

WIDTHS = {3: 1_000_000, 11: 1_000_000, 51: 200_000, 201: 30_000}  # columns: rows
LEVELS = 1000
_TOO_HIGH = 1e-4  # the share of excess cost at which a peer has failed
fit_alone = functools.partial(ss.fit, threads=1)  # as the peers are


def timed(run: Callable[[], Any]) -> tuple[Any, float]:
    """The result of a call, and its CPU seconds."""
    start = time.process_time()
    return run(), time.process_time() - start


def shown(seconds: float) -> str:
    return f"{seconds:.3g}" if seconds < np.inf else "fails"


def peers(problem: problems.Problem) -> dict[str, Callable[[], Floats]]:
    """Each peer's coefficients, without its standard errors and from the layout that it likes."""
    import pinball
    import pyqreg

    X, y, tau = np.asfortranarray(problem.design), problem.target.copy(), problem.tau
    return {
        "pinball-qr": lambda: pinball.QuantileRegressor(tau, "pfn", False).fit(X, y).coef_,
        "pyqreg2": lambda: pyqreg.QuantReg(y, X).fit_preproc_ipm(tau, np.random.default_rng(0)),
    }


def has_optimum(fit: ss.Fit, residuals: Floats) -> bool:
    """Whether a peer's residuals cost about as little as the exact fit's. None may cost less."""
    excess = fit.loss(residuals) / fit.cost - 1
    assert fit.exact and excess > -1e-9, "a peer found a lower cost"
    return excess < _TOO_HIGH


def dense_row(name: str, problem: problems.Problem, repeats: int) -> list[str]:
    loss, runs = ss.Quantile(problem.tau), peers(problem)
    ss.fit(problem.table[:100_000], loss)  # so that nothing is left to compile
    ours, best = np.inf, dict.fromkeys(runs, np.inf)
    for seed in range(repeats):
        fit, seconds = timed(lambda: fit_alone(problem.table, loss, seed=seed))  # noqa: B023
        ours = min(ours, seconds)
        for peer, run in runs.items():
            try:
                coef, seconds = timed(run)
            except (np.linalg.LinAlgError, ValueError):  # as some random subsamples make them
                continue
            if has_optimum(fit, problem.residuals(coef[1:], coef[0])):
                best[peer] = min(best[peer], seconds)
    shape, ratio = "{:,} × {}".format(*problem.table.shape), min(best.values()) / ours
    return [name, shape, *map(shown, (ours, *best.values())), f"{ratio:.1f}"]


def many_levels(rows: int, levels: int = LEVELS) -> pd.DataFrame:
    """Four numbers and a text column whose levels follow Zipf's law, with heavy-tailed errors."""
    rng, shares = np.random.default_rng(0), 1 / np.arange(1, levels + 1)
    codes, numbers = rng.choice(levels, rows, p=shares / shares.sum()), rng.normal(size=(rows, 4))
    target = numbers @ rng.normal(size=4) + rng.normal(size=levels)[codes] + rng.standard_t(3, rows)
    text = pd.Series([f"level {k:04}" for k in range(levels)]).take(codes).reset_index(drop=True)
    return pd.DataFrame(numbers).add_prefix("x").assign(text=text, y=target)


def all_flights(copies: int = 1) -> pd.DataFrame:
    """The complete flights. Further copies have their delays moved by up to half a minute."""
    frame = pd.concat([problems.flights_frame().dropna()] * copies, ignore_index=True)
    if copies > 1:
        frame["arr_delay"] += np.random.default_rng(0).uniform(-0.5, 0.5, len(frame))
    return frame


def sparse_design(frame: pd.DataFrame) -> Any:
    """A constant and the features, as a CSR matrix with an indicator for each level but one."""
    count, parts = len(frame), [np.ones((len(frame), 1))]
    for _, column in itertools.islice(frame.items(), frame.shape[1] - 1):
        if pd.api.types.is_numeric_dtype(column):
            parts.append(column.to_numpy(float)[:, None])
        else:
            places = pd.factorize(column, sort=True)[0], np.arange(count + 1)
            parts.append(sparse.csr_array((np.ones(count), *places))[:, 1:])
    return sparse.hstack([sparse.csr_array(part) for part in parts], "csr")


def category_row(name: str, frame: pd.DataFrame, tau: float, repeats: int) -> list[str]:
    loss = ss.Quantile(tau)
    assert ss.fit(frame[:100_000], loss).stderr.any()  # so that nothing is left to compile
    runs = [timed(lambda: fit_alone(frame, loss, seed=seed)) for seed in range(repeats)]  # noqa: B023
    fit, ours = min(runs, key=lambda run: run[1])
    errors, of_peer = timed(lambda: fit.stderr)[1], ["not installed", ""]
    if quantreg.is_installed():
        design, target = sparse_design(frame), frame.iloc[:, -1].to_numpy(float)
        coef, seconds = quantreg.sfn(design, target, tau)
        seconds = seconds if has_optimum(fit, target - design @ coef) else np.inf
        of_peer = [shown(seconds), f"{seconds / ours:.1f}"]
    sizes = [f"{len(frame):,}", f"{len(fit.coef) + 1:,}", f"{tau:g}"]
    return [name, *sizes, shown(ours), shown(ours + errors), *of_peer]


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--large", action="store_true", help="ten times the rows; needs 8 GB")
    flags.add_argument("--only", choices=["dense", "categories"], help="one of the two tables")
    args = flags.parse_args()
    scale, repeats = (1 / 30, 1) if args.quick else (10, 1) if args.large else (1, 3)
    warnings.simplefilter("ignore")  # the peers warn of their retries

    if args.only != "dense":
        flights = all_flights(max(int(scale), 1))[:: 30 if args.quick else 1]
        frames = {"flights": flights, "one text column": many_levels(int(1e6 * scale))}
        taus = [0.5] if args.large or args.quick else [0.5, 0.9]
        rows = [category_row(name, frames[name], tau, repeats) for name in frames for tau in taus]
        header = ["problem", "rows", "coefficients", "τ", "`ss.fit`, s", "with errors, s"]
        show("exact-categories", [*header, "`sfn`, s", "`sfn` ÷ `ss.fit`"], rows)
        del flights, frames
    if args.only != "categories":
        rows = [
            dense_row(
                "gaussian", problems.gaussian(int(count * scale), features=width - 1), repeats
            )
            for width, count in WIDTHS.items()
        ]
        for name in ("skewed", "flights") if scale == 1 else ():
            rows.append(dense_row(name, problems.PROBLEMS[name](), repeats))
        header = ["problem", "table", "`ss.fit`, s", "pinball-qr, s", "pyqreg2, s"]
        show("exact-speed", [*header, "fastest peer ÷ `ss.fit`"], rows)


if __name__ == "__main__":
    main()
