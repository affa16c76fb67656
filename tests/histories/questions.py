"""The fits that may be asked for, and how they are judged. A new option joins `Question`."""

import pickle
from dataclasses import dataclass, field

import numpy as np
import pytest
from scipy.special import huber

import streamsketch as ss
from tests.histories import model
from tests.histories.columns import Column, number, options
from tests.histories.history import only_warnings

SKIPPED = "skipped.* missing"
NEAR = {"rel": 1e-6, "abs": 1e-4}
KINKED = {ss.L1(): (0.5, 2), **{ss.Quantile(tau): (tau, 1) for tau in (0.25, 0.5, 0.9)}}
SMOOTH = {  # from residuals and weights to the cost, and to something in proportion to its slopes
    ss.Lp(2): lambda r, w: (np.sqrt(w @ r**2), r),
    ss.Tukey(scale=30): lambda r, w: _bisquare(r, w, 30 * 4.685065),
    ss.Huber(20): lambda r, w: (w @ huber(20, r), np.clip(r, -20, 20)),
}


def _bisquare(residuals, weights, c):
    near = 1 - np.minimum((residuals / c) ** 2, 1)
    return c**2 / 6 * weights @ (1 - near**3), residuals * near**2


def many_levels(rows, columns):
    """The warning of a column that may only name the rows, if there is one."""
    counts = [len({row[column.name] for row in rows}) for column in columns if column.is_category]
    return 2 * max(counts, default=0) > len(rows) and r"levels in \d+ rows"


@dataclass
class Question:
    features: list[Column]
    loss: object
    intercept: bool = True
    baselines: dict = field(default_factory=dict)
    lasso: float = 0.0
    formula: bool = False
    cluster: str | None = None
    weight_type: str | None = None
    exclude: list[str] | None = None  # all the other columns, in place of `features`
    absorb: str | None = None  # one of the features
    emptied: int = 0  # the levels that a sketch still lists, though their rows are gone

    @classmethod
    def draw(cls, chance, columns, rows):
        """Any question about some of the columns. Its baselines are levels that `rows` have."""
        features = chance.sample(columns, chance.randint(1, len(columns)))
        loss = chance.choice([*KINKED, *SMOOTH])
        question = cls(features, loss, intercept=chance.random() < 0.85)
        rows = model.complete(rows, features)
        if rows and chance.random() < 0.2:
            question.exclude = [column.name for column in columns if column not in features]
        if rows and question.intercept and chance.random() < 0.4:
            categories = [column.name for column in features if column.is_category]
            question.baselines = {name: chance.choice(rows)[name] for name in categories}
            if loss in KINKED and chance.random() < 0.3:
                question.lasso = chance.choice([0.5, 4.0])
        return question

    def keywords(self, reads=True):
        """What to pass to a call, which takes the data options if it `reads` raw columns."""
        found = {"loss": self.loss, "cluster": self.cluster, "weight_type": self.weight_type}
        found |= {"baselines": self.baselines, "penalty": self.lasso and ss.Lasso(self.lasso)}
        found |= {"absorb": self.absorb}
        found = {keyword: value for keyword, value in found.items() if value}
        if self.formula:
            terms = [
                f"C(`{c.name}`)" if c.option == "categorical" else f"`{c.name}`"
                for c in self.features
            ]
            found["formula"] = f"y ~ {int(self.intercept)} + {' + '.join(terms)}"
        else:
            named = {"features": [c.name for c in self.features if c.name != self.absorb]}
            found |= named if self.exclude is None else {"exclude": self.exclude}
            found |= {"target": "y", "intercept": self.intercept}
        return found | (options(self.features) if reads else {})

    def with_a_new_level(self, rows):
        """A row with a level that none of these has, if there is such a level."""
        for column in filter(lambda column: column.is_category, self.features):
            for level in column.type.values:
                if all(row[column.name] != level for row in rows):
                    return rows[0] | {column.name: level}
        return None

    def design(self, rows):
        return model.design(rows, self.features, self.intercept, self.baselines)

    def causes(self, rows):
        """What a fit of these rows may truly warn of."""
        usable = model.complete(rows, self.features)
        width = self.width(usable)
        rank = model.basis(self.design(usable)).shape[1] if usable else 0
        clusters = {row[name] for row in usable for name in filter(None, [self.cluster])}
        return [
            len(usable) < len(rows) and SKIPPED,
            rank < width and "redundant|empty",
            0 < len(clusters) < 20 and "clusters are too few",
            len(usable) <= width and "only .* rows?|too few",
            sum(row.get("w", 1) for row in usable) < len(usable) and "weights add up to only",
            many_levels(usable, self.features),
        ]

    def width(self, rows):
        """The most coefficients that a fit may have, with the intercept."""
        counts = [
            len({row[c.name] for row in rows}) - self.intercept if c.is_category else 1
            for c in self.features
        ]
        return self.intercept + sum(counts) + self.emptied

    def judge(self, fit, rows, weights, predictions):
        """Check a fit that claims to be the optimum of these complete rows."""
        assert np.isfinite(predictions).all(), "the fit cannot predict its own rows"
        matrix, target = self.design(rows), np.array([row["y"] for row in rows])
        span, residuals = model.basis(matrix), target - predictions
        assert span @ (span.T @ predictions) == pytest.approx(predictions, **NEAR), "another model"
        if self.loss in SMOOTH:
            cost, slopes = SMOOTH[self.loss](residuals, weights)
            assert abs(span.T @ (weights * slopes)).max(initial=0) < 1e-2, (
                "the fit is not the optimum"
            )
        else:
            tau, scale = KINKED[self.loss]
            cost = scale * model.quantile_cost(residuals, weights, tau)
            least = model.least_quantile_cost(matrix, target, scale * weights, tau, self.lasso)
            found = cost + self.lasso * abs(fit.coef).sum()
            assert found == pytest.approx(least, **NEAR), "the fit is not the optimum"
        assert fit.cost == pytest.approx(cost, **NEAR), "the fit's cost is not that of its rows"
        total = len(rows) if self.weight_type == "sampling" else weights.sum()
        assert fit.rows == pytest.approx(total), "the fit miscounts its rows"
        assert len(fit.coef) + self.intercept <= self.width(rows), f"features {fit.features}"

    def judge_baselines(self, fit, row):
        """At the baselines, a prediction has only the intercept and the numbers' terms."""
        if self.baselines and not self.formula:
            coef = dict(zip(fit.features, fit.coef, strict=True))
            terms = [coef[c.name] * number(row[c.name]) for c in self.features if not c.is_category]
            with only_warnings():
                (found,) = fit.predict([row | self.baselines])
            assert found == pytest.approx(fit.intercept + sum(terms), abs=1e-4), "wrong baselines"


def travelled(fit, chance, folder):
    """The fit itself, or what comes back from its file or its pickle."""
    way = chance.choice(["stay", "file", "pickle"])
    if way == "file":
        fit.save(folder / "fit.json")
        return ss.load_fit(folder / "fit.json", formula=fit.formula)
    return pickle.loads(pickle.dumps(fit)) if way == "pickle" else fit
