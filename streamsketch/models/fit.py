"""A fitted model, as the user sees it."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from streamsketch.data.atomic import checked_path, write_atomically
from streamsketch.data.choosing import true_or_false
from streamsketch.data.opening import plain_block
from streamsketch.data.schema import Schema
from streamsketch.errors import SketchError, warn
from streamsketch.kernels.types import Floats
from streamsketch.models import pickling
from streamsketch.models.error_bars import ErrorBars
from streamsketch.models.inference.goodness import pseudo_r2
from streamsketch.models.inference.uncertainty import unsound
from streamsketch.models.losses.custom import Orlicz
from streamsketch.models.losses.loss import Loss
from streamsketch.models.losses.penalties import Penalty
from streamsketch.models.prediction import predicted, predicted_with_errors
from streamsketch.models.sample import Sample
from streamsketch.models.solution import Solution, minimize_sample
from streamsketch.models.solvers.span import null_vector
from streamsketch.models.summary import Summary, coefficient_table
from streamsketch.pickles import Record, Recorded
from streamsketch.terminal import printable

if TYPE_CHECKING:
    from streamsketch.data.formula import Transform

EXACT_LOSSES = (
    "only L1, Quantile, Huber, Fair, L1L2 and Lp with a finite p have an exact fit on large data"
)
_LIGHT_WEIGHT = 0.9  # under this mean weight, errors are noticeably those of fewer rows


class Fit(ErrorBars, Recorded):
    """A linear model, with its cost and its uncertainty.

    It comes from `streamsketch.fit`, a sketch's `solve` or `load_fit`, and is not made directly.
    The errors are sandwich estimates (Powell, 1991): see `stderr`, `cov`, `pvalues`, `conf_int`,
    `tidy` and `summary`. A pickle or a saved fit has them, and none of the rows.

    Attributes:
        coef: one coefficient for each name in `features`.
        intercept: the constant term, or 0.0 if there is none.
        features: the names of the features. A level of a category is named ``column=level``.
        target: the name of the column that is predicted.
        baselines: the levels that have no coefficient.
        loss: what was minimised, with any threshold filled in.
        penalty: the `Lasso` or `Ridge` that was added to it, or None.
        cost: the loss over all the data, without the penalty. It is an estimate unless `exact`.
        rows: the total weight of the data, likewise; with sampling weights, the number of rows.
        exact: whether this is known to be the optimum of all the data.
        converged: whether the solver finished.
        passes: how often the data was read.
        skipped: the rows that were left out for a missing value.
        weight_type: ``"frequency"`` or ``"sampling"``.

    >>> import streamsketch as ss
    >>> fit = ss.fit({"x": [0, 1, 2, 3, 4], "y": [1, 3, 50, 7, 9]})
    >>> fit
    <Fit y = 1 + 2*x, L1(), cost 45, exact>
    >>> fit.predict([10, 20]), fit.sketch_error
    (array([21., 41.]), array([0.]))
    """

    _remarks: tuple[str, ...] = ()  # for the summary, from the route that made the fit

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
        self.penalty = solution.penalty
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
        self._weights = schema.weights  # the column, if it is known
        known = schema.with_names([*features, *baselines])
        self._schema = replace(known, ids=(), weights=None, partly_weighted=False, dropna=False)
        self._solution, self._sample = solution, sample
        self._transform: Transform | None = None  # from raw rows to the features of a formula
        self._formula_record: dict[str, Any] | None = None  # of a saved fit
        self._mean_weight = sample.mean_copies

    @property
    def formula(self) -> str | None:
        """The formula that the fit was made with, if any."""
        if self._transform:
            return self._transform.text
        return self._formula_record["text"] if self._formula_record else None

    def predict(self, X: Any, *, strict: bool = True) -> Floats:
        """Return the model's value for each row, or NaN for one with a missing value.

        Args:
            X: any source. Named columns are matched by name, and others follow `features`.
                For a fit with a formula, these are the raw columns.
            strict: whether a level that the fit has no rows of is an error; with a formula, also
                any other row that the data does not determine, such as an empty cell of an
                interaction. If not, such rows get NaN and a warning.

        Raises:
            SketchError: if `X` lacks a feature, or has a value that cannot be read.
        """
        strict = true_or_false(strict, "strict")
        if not (self._absent or self.formula) and (block := plain_block(self._inputs, X)):
            values = block.numbers @ self.coef
            values += self.intercept
            return values
        return predicted([self], X, strict)[0]

    def predict_interval(self, X: Any, alpha: float = 0.05, *, strict: bool = True) -> Floats:
        """Return a confidence interval for the fitted quantile, or location, of each row.

        It says how well the model's value is known, and narrows as the data grows. For a range
        that holds most new targets, fit two quantiles and see `predict_quantiles`.

        Args:
            X, strict: as for `predict`.
            alpha: the chance that an interval misses.

        Returns:
            An array of shape (rows, 2), with the low and the high ends. They are NaN where the
            value rests on a redundant coefficient's being set to 0.

        Raises:
            SketchError: as `predict` does, or if the fit has no errors.
        """
        critical = self._critical_value(alpha)
        values, errors = predicted_with_errors(self, X, true_or_false(strict, "strict"))
        return np.column_stack([values - critical * errors, values + critical * errors])

    @cached_property
    def _inputs(self) -> Schema:
        """The columns that `predict` takes."""
        return self._schema.with_names(self.features)

    @cached_property
    def _null_vector(self) -> Floats | None:
        """What tells the rows whose predictions rest on a redundant coefficient's being 0."""
        if not self._solution.redundant:
            return None
        try:
            return null_vector(self._sample.matrix().take(np.flatnonzero(self._sample.weights > 0)))
        except np.linalg.LinAlgError:
            return None

    @property
    def pseudo_r2(self) -> float:
        """One less the ratio of the loss to that of the best constant (Koenker and Machado, 1999).

        Under ``Lp(2)`` it is the usual R². It is estimated from the rows in hand unless the fit is
        `exact` and not from a focus. A `SketchError` says why a loss other than `L1` and
        `Quantile` may have none.
        """
        if isinstance(self._pseudo_r2, str):
            raise SketchError(f"this fit has no pseudo-R²: {self._pseudo_r2}")
        return self._pseudo_r2

    @cached_property
    def _pseudo_r2(self) -> float | str:
        """The value, or why there is none."""
        if np.isnan(self.rows):
            return "it was not made from rows of the data"
        return pseudo_r2(self._solution, self._sample)

    def summary(self) -> Summary:
        """Return a table of the coefficients and their errors: a str, and HTML in a notebook."""
        order, why = self._order, self._why_no_errors
        flags = self._uncertainty.flagged[order]
        table = coefficient_table(
            [name + " *" * bool(flag) for name, flag in zip(self._terms, flags, strict=True)],
            self._solution.coef[order],
            None if why else self._errors().stderr[order],
            None if why or self.exact else self._sketch_errors()[order],
            self._degrees,
        )
        about = "" if self.exact else "about "
        facts = [
            f"Loss:   {self._objective}",
            "Rows:   " + ("unknown" if np.isnan(self.rows) else f"{about}{self.rows:,.0f}"),
            f"Cost:   {about}{self.cost:,.6g}",
            f"Fit:    {self._status}, in {self.passes} pass{'es' * (self.passes != 1)}",
        ]
        return Summary.of(f"Regression of {self.target}", facts, table, self._notes())

    def _notes(self) -> list[str]:
        notes = [f"No error bars: {self._why_no_errors}."] if self._why_no_errors else []
        if self._uncertainty.flagged.any():
            few = "few rows or clusters" if self.clusters else "few or only noisy rows"
            notes.append(f"* Rests on {few}, or is redundant: not to be relied on.")
        if self.clusters:
            notes.append(f"The errors allow for {self.clusters:,} clusters.")
        if self.weight_type == "sampling":
            notes.append("The weights are sampling weights.")
        elif self._mean_weight < _LIGHT_WEIGHT and not self._why_no_errors:
            notes.append("Weights count as numbers of rows, and most are under 1: see weight_type.")
        if isinstance(self._pseudo_r2, float) and not np.isnan(self._pseudo_r2):
            about = "" if self.exact and self._sample.unexplained is None else "about "
            notes.append(f"Pseudo R-squared: {about}{round(self._pseudo_r2, 3) + 0.0:.3f}.")
        if self.formula:
            notes.append(f"Formula: {self.formula}")
        notes += self._remarks
        if self.baselines:
            notes.append(f"Baseline levels: {', '.join(self.baselines)}.")
        return notes

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the JSON that the command prints, for `load_fit` or ``streamsketch predict``.

        Args:
            path: the file to write, which replaces any old one in one step.

        Raises:
            OSError: if the file cannot be written. An old one is then left as it was.
            SketchError: if the file would not load, as when a coefficient is not finite.
        """
        from streamsketch.models.fit_files import to_json

        write_atomically(checked_path(path), to_json(self))

    def _record(self) -> Record:
        return pickling.record_of(self)

    def _take_record(self, record: Record) -> None:
        pickling.fill(self, record)

    def _take_old_state(self, state: Any) -> None:
        pickling.fill_from_old(self, state)

    def __repr__(self) -> str:
        terms = [f"{self.intercept:.4g}"] if self._sample.constant is not None else []
        terms += [f"{b:.4g}*{name}" for b, name in zip(self.coef[:4], self.features, strict=False)]
        terms += [f"{len(self.coef) - 4} more"] if len(self.coef) > 4 else []
        model = " + ".join(terms).replace("+ -", "- ") or "0"
        about = f"{self._objective}, cost {self.cost:.6g}, {self._status}"
        return printable(f"<Fit {self.target} = {model}, {about}>")

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    @property
    def _objective(self) -> str:
        return f"{self.loss!r} + {self.penalty!r}" if self.penalty else repr(self.loss)

    @property
    def _status(self) -> str:
        return "exact" if self.exact else "approximate" if self.converged else "not converged"


def fit_sample(sample: Sample, loss: Loss, penalty: Penalty | None = None, **about: Any) -> Fit:
    """Minimise `loss` over `sample`. `about` holds the keywords of `Fit`."""
    solution = minimize_sample(sample, loss, penalty)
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
        advice = f"no second pass can find the optimum, since {EXACT_LOSSES}"
        if has_exact_route(fit.loss):
            advice = "a second pass over the data does better: see {fit}, or {refine}"
        warn(caveat, advice=advice)
    return fit


def has_exact_route(loss: Loss) -> bool:
    """Whether passes can find the optimum of data that is too large to hold."""
    inner = loss.G if isinstance(loss, Orlicz) else loss
    return isinstance(inner, Loss) and unsound(inner, exact=True) is None


def _redundancy(fit: Fit) -> str:
    sample, where = fit._sample, fit._sample.feature_columns
    names = dict(enumerate(map(repr, fit.features), where.start))
    filled = (sample.weights > 0) @ abs(sample.design) > 0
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
