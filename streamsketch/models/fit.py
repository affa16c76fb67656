"""A fitted model, as the user sees it."""

import os
import re
from collections.abc import Sequence
from dataclasses import fields, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np

from streamsketch.data.arrays import real_number
from streamsketch.data.atomic import checked_path, write_atomically
from streamsketch.data.choosing import true_or_false
from streamsketch.data.opening import open_for, plain_block
from streamsketch.data.schema import Schema
from streamsketch.errors import SketchError, SketchValueError, warn
from streamsketch.kernels.types import Floats
from streamsketch.models.loss import Loss
from streamsketch.models.prediction import predictions
from streamsketch.models.sample import Sample
from streamsketch.models.smooth import Lp
from streamsketch.models.solution import Solution, minimize
from streamsketch.models.summary import Summary, coefficient_table, critical_value
from streamsketch.models.uncertainty import Uncertainty, uncertainty, unsound


class Fit:
    """A linear model, with its cost and its uncertainty.

    `coef` has one value per name in `features`; `intercept` is 0.0 if there is none. `cost`
    estimates `loss` over all the data, of about `rows` rows. `exact` is true only if this is the
    optimum of all the data. `baselines` are the levels of text columns that have no coefficient.
    `skipped` counts the rows that were left out for a missing value.
    The errors are sandwich estimates (Powell, 1991), computed when first asked for. A pickle or a
    saved fit has them, and none of the rows.

    >>> from streamsketch.models import L1
    >>> x = np.arange(5.0)
    >>> sample = Sample(x[:, None], np.array([1, 3, 50, 7, 9.0]), np.ones(5), constant=np.ones(5))
    >>> fit = fit_sample(sample, L1(), features=["x"], target="y", exact=True)
    >>> fit
    <Fit y = 1 + 2*x, L1(), cost 45, exact>
    >>> fit.predict([10, 20]), fit.sketch_error
    (array([21., 41.]), array([0.]))
    """

    def __init__(
        self,
        solution: Solution,
        sample: Sample,
        *,
        features: Sequence[str],
        target: str,
        exact: bool,
        baselines: Sequence[str] = (),
        passes: int = 1,
        rows: float | None = None,
        skipped: int = 0,
        absent: Sequence[str] = (),
        schema: Schema | None = None,
    ) -> None:
        self.coef, self.intercept = sample.split(solution.coef)
        self.features = list(features)
        self.target = target
        self.loss = solution.loss
        self.cost = float(solution.cost)
        self.converged = bool(solution.converged)
        self.exact = bool(exact) and self.converged
        self.passes = passes
        self.rows = float(sample.weights.sum() if rows is None else rows)
        self.baselines = list(baselines)
        self.skipped = skipped
        self._absent = list(absent)  # levels among the features that no row had
        numbered = all(re.fullmatch(r"x\d+", name) for name in features)
        schema = schema or Schema({}, (), positional=numbered)
        known = schema.with_names([*features, *baselines])
        self._schema = replace(known, ids=(), weights=None, partly_weighted=False, dropna=False)
        self._solution, self._sample = solution, sample

    def predict(self, X: Any, *, strict: bool = True) -> Floats:
        """Return the model's value for each row, or NaN for one with a missing value.

        Args:
            X: any source. Named columns are matched by name, and others follow `features`.
            strict: whether a level that the fit has no rows of is an error. If not, its rows get
                NaN and a warning.
        """
        strict = true_or_false(strict, "strict")
        if not self._absent and (block := plain_block(self._inputs, X)):
            values = block.numbers @ self.coef
            values += self.intercept
            return values
        with open_for(self._inputs, X, "X") as source:
            found = predictions([self], source, strict=strict)
            return np.concatenate([np.empty(0), *(values[0] for _, values in found)])

    @cached_property
    def _inputs(self) -> Schema:
        """The columns that `predict` takes."""
        return self._schema.with_names(self.features)

    @property
    def sketch_error(self) -> Floats:
        """Each coefficient's standard deviation around the optimum of all the data."""
        return self._sample.split(self._sketch_errors())[0]

    @property
    def intercept_sketch_error(self) -> float:
        return self._sample.split(self._sketch_errors())[1]

    @property
    def stderr(self) -> Floats:
        """`sketch_error` together with the heteroscedasticity-robust error of all the data."""
        return self._sample.split(self._stderrs)[0]

    @property
    def intercept_stderr(self) -> float:
        return self._sample.split(self._stderrs)[1]

    @property
    def flagged(self) -> list[str]:
        """The features whose coefficients rest on few or only noisy rows, or are redundant."""
        flags = self._uncertainty.flagged[self._sample.feature_columns]
        return list(compress(self.features, flags))

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """One row per coefficient: the ends of its ``1 - alpha`` confidence interval."""
        if not 1e-300 < real_number(alpha, "alpha") < 1:
            raise SketchValueError(f"alpha must be in (0, 1), not {alpha!r}")
        margin = critical_value(float(alpha)) * self.stderr
        return np.column_stack([self.coef - margin, self.coef + margin])

    def summary(self) -> Summary:
        """A table of the coefficients and their errors. It is a str, and HTML in a notebook."""
        names, order = list(self.features), np.arange(len(self._solution.coef))
        if self._sample.constant is not None:
            names, order = ["intercept", *names], np.roll(order, self._sample.constant_last)
        flags, why = self._uncertainty.flagged[order], self._why_no_errors
        table = coefficient_table(
            [name + " *" * bool(flag) for name, flag in zip(names, flags, strict=True)],
            self._solution.coef[order],
            None if why else self._stderrs[order],
            None if why or self.exact else self._sketch_errors()[order],
        )
        about = "" if self.exact else "about "
        facts = [
            f"Loss:   {self.loss!r}",
            "Rows:   " + ("unknown" if np.isnan(self.rows) else f"{about}{self.rows:,.0f}"),
            f"Cost:   {about}{self.cost:,.6g}",
            f"Fit:    {self._status}, in {self.passes} pass{'es' * (self.passes != 1)}",
        ]
        notes = [f"No error bars: {why}."] if why else []
        if flags.any():
            notes.append("* Rests on few or only noisy rows, or is redundant: not to be relied on.")
        if self.baselines:
            notes.append(f"Baseline levels: {', '.join(self.baselines)}.")
        return Summary.of(f"Regression of {self.target}", facts, table, notes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the JSON that the command prints, for `load_fit` or ``streamsketch predict``."""
        from streamsketch.models.records import as_json, as_record

        write_atomically(checked_path(path), f"{as_json(as_record(self))}\n".encode())

    def __getstate__(self) -> dict[str, Any]:
        sample, errors = self._sample, self._uncertainty
        parts = {each.name: getattr(sample, each.name) for each in fields(sample)}
        no_rows: Any = {
            name: v[:0].copy() for name, v in parts.items() if isinstance(v, np.ndarray)
        }
        return vars(self) | {"_uncertainty": errors, "_sample": replace(sample, **no_rows)}

    def __repr__(self) -> str:
        terms = [f"{self.intercept:.4g}"] if self._sample.constant is not None else []
        terms += [f"{b:.4g}*{name}" for b, name in zip(self.coef[:4], self.features, strict=False)]
        terms += [f"{len(self.coef) - 4} more"] if len(self.coef) > 4 else []
        model = " + ".join(terms).replace("+ -", "- ") or "0"
        return f"<Fit {self.target} = {model}, {self.loss!r}, cost {self.cost:.6g}, {self._status}>"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def _status(self) -> str:
        return "exact" if self.exact else "approximate" if self.converged else "not converged"

    @cached_property
    def _why_no_errors(self) -> str | None:
        return unsound(self.loss, self.exact) if self.converged else "the solver did not converge"

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        # Which coefficients rest on few rows is a matter of the design, so any loss can tell.
        stand_in = replace(self._solution, loss=Lp(2)) if self._why_no_errors else self._solution
        return uncertainty(stand_in, self._sample)

    def _sketch_errors(self) -> Floats:
        return np.zeros(len(self._solution.coef)) if self.exact else self._errors().sampling

    @cached_property
    def _stderrs(self) -> Floats:
        return np.hypot(self._sketch_errors(), self._errors().statistical)

    def _errors(self) -> Uncertainty:
        if why := self._why_no_errors:
            raise SketchError(f"this fit has no error bars: {why}")
        return self._uncertainty


def fit_sample(sample: Sample, loss: Loss, **about: Any) -> Fit:
    """Minimise `loss` over `sample`. `about` holds the keywords of `Fit`."""
    solution = minimize(loss, sample.design, sample.target, sample.weights)
    return fit_solution(solution, sample, **about)


def fit_solution(solution: Solution, sample: Sample, **about: Any) -> Fit:
    """Make a `Fit`, with its warnings, from a solution in the column order of ``sample.design``.

    The sample serves for the error bars, and for `rows` unless that is given.
    """
    fit = Fit(solution, sample, **about)
    if solution.redundant:
        warn(_redundancy(fit))
    if not fit.converged:
        warn(f"the solver for {fit.loss!r} did not converge, so the fit may not be the optimum")
    if not about["exact"] and (caveat := fit.loss.caveat(fit.rows)):
        warn(caveat, advice="a second pass over the data does better: see {fit}, or {refine}")
    return fit


def _redundancy(fit: Fit) -> str:
    sample, where = fit._sample, fit._sample.feature_columns
    names = dict(enumerate(map(repr, fit.features), where.start))
    filled = np.count_nonzero(sample.design[sample.weights > 0], axis=0) > 0
    parts = []
    for has_values, why in (
        (False, "empty" if fit.exact else "empty in the sampled rows"),
        (True, "redundant (spanned by other columns)"),
    ):
        columns = [j for j in fit._solution.redundant if filled[j] == has_values]
        if columns:
            listed = ", ".join(names.get(j, "the intercept") for j in columns)
            parts.append(f"{listed} {'is' if len(columns) == 1 else 'are'} {why}")
    which = "its coefficient is" if len(fit._solution.redundant) == 1 else "their coefficients are"
    return f"{' and '.join(parts)}, so {which} set to 0"
