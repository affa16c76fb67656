"""Whether a focused fit that says it is exact is the optimum, on small and awkward tables.

The optimum is HiGHS's, or that of `ss.fit` where it is lower.
"""

from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import linprog

from simulators import report
from simulators.focus.history import History

FIRST_SEED = 600_000  # the method was developed on seeds under 10,000
TOLERANCE = 1e-9
TRAITS = (
    *("ties", "weights", "rare levels", "new levels", "emptied levels", "huge rows"),
    *("gaps", "an offset", "a redundant column", "drift"),
)


def awkward(seed: int) -> tuple[History, int, set[str]]:
    """A history, a size too small to hold it, and its traits, of which each has a chance of 0.3."""
    rng = np.random.default_rng([seed, 6])
    traits = {trait for trait in TRAITS if rng.random() < 0.3}
    count, width = int(rng.integers(600, 2000)), int(rng.integers(1, 4))
    ids, changed = np.arange(count), int(count * 10 ** rng.uniform(-2.5, -0.7))
    before, after = ids < count - changed, ids >= changed
    x, noise = rng.normal(size=(count, width)), rng.standard_t(3, count)
    codes = rng.integers(0, 3, count)
    if "rare levels" in traits:
        codes[rng.integers(0, count, 6)] = rng.integers(3, 6, 6)
    if "new levels" in traits:
        codes[~before & (rng.random(count) < rng.random())] = rng.choice([-1, 7])
    if "emptied levels" in traits:
        gone = codes == rng.integers(0, 4)
        before, after = before & (~gone | (ids % 8 == 0)), after & ~gone
    if "huge rows" in traits:
        x[rng.integers(0, count, 3), 0] *= 10 ** rng.uniform(2, 6, 3)
        noise[rng.integers(0, count, 3)] *= 10 ** rng.uniform(2, 6, 3)
    y = x @ rng.normal(size=width) + codes / 2 + noise + ("drift" in traits) * ~before
    if "ties" in traits:
        x, y = np.round(x), np.round(y * rng.choice([1, 4, 20]))
    frame = pd.DataFrame({f"x{j}": x[:, j] for j in range(width)}).assign(id=ids, y=y)
    frame["group"] = [f"g{code + 1}" for code in codes]
    if "an offset" in traits:
        frame["x0"] += 1e5
    if "a redundant column" in traits:  # which some rows may put to use
        frame["twin"] = rng.integers(2) * frame["x0"] + (rng.random(count) < 1 / count)
    if "gaps" in traits:
        frame = frame.mask((rng.random(frame.shape) < 0.02) & (frame.columns != "id"))
    weights = "w" if "weights" in traits else None
    if weights:
        frame["w"] = rng.integers(0, 4, count) if seed % 2 else rng.lognormal(size=count)
    tau, intercept = rng.choice([0.5, 0.5, 0.1, 0.25, 0.9]), bool(rng.random() < 0.85)
    size = int(before.sum() * 10 ** rng.uniform(-1, -0.05))
    return History(frame, before, after, float(tau), intercept, weights), size, traits


def least_cost(history: History) -> float:
    """The cost of the coefficients that HiGHS finds, from the dual of the linear program."""
    rows = history.rows[history.after].dropna()
    weights = rows.pop("w").to_numpy(float) if history.weights else np.ones(len(rows))
    target = rows["y"].to_numpy()
    design: Any = pd.get_dummies(rows.drop(columns=["id", "y"])).to_numpy(float)
    # The indicators add up to a constant, so the model has one with or without an intercept.
    design = np.column_stack([design - np.median(design, axis=0), np.ones(len(rows))])
    bounds = np.outer(weights, [history.tau - 1, history.tau])
    zeros = np.zeros(design.shape[1])
    found = linprog(-target, A_eq=sparse.csr_array(design.T), b_eq=zeros, bounds=bounds)
    return history.loss(target + design @ found.eqlin.marginals, weights)


def judge(seed: int) -> tuple[set[str], float | None]:
    """A case's traits, and the error of its cost if the fit says that it is exact."""
    history, size, traits = awkward(seed)
    fit = history.solve(size, seed)
    if not fit.exact:
        return traits, None
    least = min(least_cost(history), history.cost(history.optimum))
    return traits, max(history.cost(fit) / least - 1, abs(fit.cost / least - 1))


def main() -> None:
    parser = report.parser(__doc__)
    parser.add_argument("--seed", type=int, default=FIRST_SEED, help="the first seed")
    parser.add_argument("--cases", type=int, default=5000)
    flags = parser.parse_args()
    found = []
    for seed in range(flags.seed, flags.seed + (10 if flags.quick else flags.cases)):
        found.append(outcome := judge(seed))
        if (outcome[1] or 0) > TOLERANCE:
            print(f"seed {seed}: off by {outcome[1]:.2g}, with {sorted(outcome[0])}", flush=True)
    table = []
    for trait in (None, *TRAITS):
        cases = [error for traits, error in found if trait in (None, *traits)]
        errors = [error for error in cases if error is not None]
        counts = f"{len(cases):,}", f"{len(errors):,}"
        table.append([trait or "all", *counts, f"{max(errors, default=0):.0e}"])
    report.show("focus-exact", ["cases with", "cases", "say exact", "worst error of those"], table)


if __name__ == "__main__":
    main()
