"""How often 95% intervals cover the truth, over data sets that are drawn afresh from a known model.

Every error has a quantile of zero at the τ that is fitted, so every true coefficient is 0.
"""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from statsmodels.datasets import engel as engel_data

import streamsketch as ss
from simulators import report
from simulators.problems import published

SEED = 2027  # no draw from it had a part in developing the method
LARGE, SAMPLE = 60_000, 4000
Rng = np.random.Generator


@dataclass(frozen=True)
class Case:
    """`draw` gives a table with the features, perhaps "firm" and "w", and the target "y"."""

    draw: Callable[[Rng, float], pd.DataFrame]
    loss: Any
    route: str = "exact"
    options: dict[str, Any] = field(default_factory=dict)

    def fit(self, table: pd.DataFrame, seed: int) -> ss.Fit:
        weights = "w" if "w" in table else None
        options = {"target": "y", **self.options}
        if self.route == "`RowSketch`":
            sketch = ss.RowSketch(SAMPLE, weights=weights, seed=seed)
            sketch.insert(table)
            return sketch.solve(self.loss, **options)
        if self.route == "`RegressionSketch`":
            return ss.sketch(table, seed=seed).solve(self.loss, **options)
        if self.route == "sample":
            options |= {"method": "sample", "size": SAMPLE}
        return ss.fit(table, self.loss, weights=weights, seed=seed, **options)


@cache
def _features(name: str, target: str) -> pd.DataFrame:
    table = engel_data.load_pandas().data if name == "engel" else published(name)
    return table.drop(columns=target)


def _errors(rng: Rng, tau: float, rows: int, law: Any = stats.norm) -> Any:
    return law.rvs(size=rows, random_state=rng) - law.ppf(tau)


def barro(rng: Rng, tau: float, law: Any = stats.norm) -> pd.DataFrame:
    """The 161 rows and 13 features of Barro and Lee's growth data."""
    return _features("barro", "y.net").assign(y=_errors(rng, tau, 161, law))


def engel(rng: Rng, tau: float) -> pd.DataFrame:
    """Engel's 235 incomes, with errors in proportion to them."""
    table = _features("engel", "foodexp")
    return table.assign(y=table.income * _errors(rng, tau, len(table)))


def plain(rng: Rng, tau: float, rows: int, law: Any = stats.norm) -> pd.DataFrame:
    table = pd.DataFrame(rng.normal(size=(rows, 3)), columns=[*"abc"])
    return table.assign(y=_errors(rng, tau, rows, law))


def uneven(rng: Rng, tau: float, rows: int) -> pd.DataFrame:
    """The spread grows with a skewed feature, and with the size of another."""
    table = plain(rng, tau, rows)
    table["a"] = np.exp(table.a / 2)
    return table.assign(y=table.y * (table.a + table.b.abs()))


def panel(rng: Rng, tau: float, rows: int, clusters: int, is_even: bool = True) -> pd.DataFrame:
    """Half of the variance of `a` and of the error, and all that of `b`, is a firm's."""
    sizes = rng.uniform(0.5, 2, clusters) if is_even else rng.lognormal(size=clusters)
    firm = rng.choice(clusters, rows, p=sizes / sizes.sum())
    (a, b, shock), own = rng.normal(size=(3, clusters))[:, firm], rng.normal(size=(3, rows))
    y = (shock + own[2]) / np.sqrt(2) - stats.norm.ppf(tau)
    return pd.DataFrame({"firm": firm, "a": a + own[0], "b": b, "c": own[1], "y": y})


def survey(rng: Rng, tau: float, rows: int) -> pd.DataFrame:
    """Rows with a high target are five times as likely to be drawn. The weights add up to 1."""
    table = plain(rng, tau, 3 * rows)
    chances = np.where(table.y + table.a > 0.5, 0.75, 0.15)
    table = table.assign(w=1 / chances)[rng.random(len(table)) < chances]
    return table.assign(w=table.w / table.w.sum())


def rare(rng: Rng, tau: float) -> pd.DataFrame:
    """Groups of 1 to 32 rows with three times the spread of the 300 in the baseline."""
    sizes = [300, 1, 2, 4, 8, 16, 32]
    group = np.repeat([f"{size:03}" if size < 300 else "" for size in sizes], sizes)
    errors = np.where(group == "", 1, 3) * _errors(rng, tau, len(group))
    return pd.DataFrame({"rows": np.where(group == "", "0", group), "y": errors})


def _cases() -> dict[tuple[str, str, str], Case]:
    found: list[tuple[str, Case]] = []
    outer, usual = map(ss.Quantile, (0.05, 0.1, 0.5)), (ss.Quantile(0.5), ss.Quantile(0.9))
    found += [("`barro`", Case(barro, loss)) for loss in outer]
    for name, draw in {
        "`barro`, t₃ errors": partial(barro, law=stats.t(3)),
        "`engel`": engel,
        "60 rows": partial(plain, rows=60),
        "200 rows, exponential errors": partial(plain, rows=200, law=stats.expon),
        "200 rows, Cauchy errors": partial(plain, rows=200, law=stats.cauchy),
        "500 rows, uneven spread": partial(uneven, rows=500),
    }.items():
        found += [(name, Case(draw, loss)) for loss in (ss.Quantile(0.1), *usual)]
    found.append(("1,000 rows", Case(partial(plain, rows=1000), ss.Quantile(0.99))))
    uneven_panel = partial(panel, rows=1000, clusters=40, is_even=False)
    clustered, weighted = {"cluster": "firm"}, {"weight_type": "sampling"}
    for name, draw, options in [
        ("25 clusters of about 40 rows", partial(panel, rows=1000, clusters=25), clustered),
        ("40 clusters of very uneven sizes", uneven_panel, clustered),
        ("200 clusters of about 5 rows", partial(panel, rows=1000, clusters=200), clustered),
        ("sampling weights, about 1,000 rows", partial(survey, rows=1000), weighted),
    ]:
        found += [(name, Case(draw, loss, "exact", options)) for loss in (*usual, ss.Huber())]
    for name, draw, options in [
        ("60,000 rows, uneven spread", partial(uneven, rows=LARGE), {}),
        ("100 clusters of about 600 rows", partial(panel, rows=LARGE, clusters=100), clustered),
        ("6,000 clusters of about 10 rows", partial(panel, rows=LARGE, clusters=6000), clustered),
        ("sampling weights, about 60,000 rows", partial(survey, rows=LARGE), weighted),
    ]:
        routes = ["exact", "sample", "`RowSketch`", *["`RegressionSketch`"] * (not options)]
        found += [(name, Case(draw, ss.Quantile(0.75), route, options)) for route in routes]
    return {(name, _name(case.loss), case.route): case for name, case in found}


def _name(loss: Any) -> str:
    return f"τ = {loss.tau}" if isinstance(loss, ss.Quantile) else type(loss).__name__


CASES = _cases()
# The cases that the tests run, and their draws.
QUICK = {
    ("`barro`", "τ = 0.1", "exact"): 60,
    ("`engel`", "τ = 0.9", "exact"): 150,
    ("200 rows, Cauchy errors", "τ = 0.9", "exact"): 150,
    ("25 clusters of about 40 rows", "τ = 0.9", "exact"): 150,
    ("200 clusters of about 5 rows", "τ = 0.5", "exact"): 100,
    ("sampling weights, about 1,000 rows", "τ = 0.9", "exact"): 100,
}


@dataclass(frozen=True)
class Hits:
    """For each draw and each interval, whether it held the truth."""

    hits: Any

    @property
    def covered(self) -> float:
        return float(np.mean(self.hits))

    @property
    def least(self) -> float:
        return float(np.mean(self.hits, axis=0).min())


def _fits(case: Case, draws: int) -> Any:
    rng = np.random.default_rng(SEED)
    for seed in range(draws):
        table = case.draw(rng, getattr(case.loss, "tau", 0.5))
        yield table, case.fit(table, seed)


def coverage(case: Case, draws: int) -> dict[str, Hits]:
    """Of all coefficients, flagged or not, and of the model's value at 20 of the rows."""
    coefficients, predictions = [], []
    for table, fit in _fits(case, draws):
        tidy = fit.tidy()
        coefficients.append((tidy.conf_low <= 0) & (tidy.conf_high >= 0))
        low, high = fit.predict_interval(table[:: len(table) // 20][:20]).T
        predictions.append((low <= 0) & (high >= 0))
    return {"coefficients": Hits(np.array(coefficients)), "predictions": Hits(predictions)}


def _flags(draws: int) -> list[list[str]]:
    rows = []
    for loss in ss.Quantile(0.5), ss.Quantile(0.9), ss.Lp(2):
        tables = pd.concat(fit.tidy()[1:] for _, fit in _fits(Case(rare, loss), draws))
        tables["covered"] = (tables.conf_low <= 0) & (tables.conf_high >= 0)
        shares = tables.groupby("term")[["covered", "flagged"]].mean()
        name = "least squares" if loss == ss.Lp(2) else _name(loss)
        rows += [[f"{name}: {what}", *map("{:.0%}".format, shares[what])] for what in shares]
    return rows


def main() -> None:
    quick = report.parser(__doc__).parse_args().quick
    warnings.simplefilter("ignore", ss.SketchWarning)
    tables: dict[str, list[list[str]]] = {"small": [], "dependent": [], "large": []}
    for (name, loss, route), case in CASES.items():
        is_large = any(name == key[0] and key[2] != "exact" for key in CASES)
        found = coverage(case, 3 if quick else 150 if is_large else 1000)
        each = found["coefficients"]
        shares = each.covered, each.least, found["predictions"].covered
        kind = "large" if is_large else "dependent" if case.options else "small"
        tables[kind].append([name, route if is_large else loss, *map("{:.1%}".format, shares)])
    for kind, rows in tables.items():
        header = ["data", "fit" if kind == "large" else "loss", "coefficients", "least for one"]
        report.show(f"inference-{kind}", [*header, "predictions"], rows)
    header = ["rows in the group", "1", "2", "4", "8", "16", "32"]
    report.publish("inference-flags", header, _flags(3 if quick else 400))


if __name__ == "__main__":
    main()
