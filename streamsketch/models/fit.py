"""A fitted model, as the user sees it."""

import os
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from streamsketch.data.arrays import real_number
from streamsketch.data.atomic import checked_path, write_atomically
from streamsketch.data.choosing import true_or_false
from streamsketch.data.opening import plain_block
from streamsketch.errors import SketchError, SketchValueError
from streamsketch.kernels.types import Floats
from streamsketch.models import pickling, report
from streamsketch.models.estimate import Estimate, Rereading, concluded, warn_of
from streamsketch.models.findings import Findings
from streamsketch.models.fit_record import to_json
from streamsketch.models.inference.joint import JointTest, wald_test
from streamsketch.models.losses.tukey import Tukey
from streamsketch.models.prediction import predicted, predicted_with_errors, robustness_weights
from streamsketch.models.spec import ModelSpec
from streamsketch.models.summary import Summary, critical_value, p_values, ratios
from streamsketch.pickles import Record, Recorded

if TYPE_CHECKING:
    import pandas as pd

# The attributes that are the findings' own.
_SHARED = "coef intercept loss penalty cost converged exact passes rows skipped weight_type"


class Fit(Recorded):
    """A linear model, with its cost and its uncertainty.

    It comes from `streamsketch.fit`, a sketch's `solve` or `load_fit`, and is not made directly.
    The errors are sandwich estimates (Powell, 1991): see `stderr`, `cov`, `pvalues`, `conf_int`,
    `tidy` and `summary`. A pickle or a saved fit has them, and none of the rows. If the fit has no
    valid errors, all but the last two raise a `SketchError` with the reason.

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
        exact: whether this is known to be the optimum of all the data; under `Tukey`, a
            local one.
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

    weight_type: str = "frequency"

    def __init__(self, findings: Findings) -> None:
        self._findings, design = findings, findings.design
        self.coef, self.intercept = findings.coef.copy(), findings.intercept
        self.features, self.target = list(design.features), design.target
        self.baselines = list(design.baselines)
        self.loss, self.penalty, self.cost = findings.loss, findings.penalty, findings.cost
        self.converged, self.exact, self.passes = (
            findings.converged,
            findings.exact,
            findings.passes,
        )
        self.rows, self.skipped = findings.rows, findings.skipped
        self.weight_type = findings.weight_type

    def _current(self) -> Findings:
        """The findings, with any change that a user has made to the attributes."""
        design, names = self._findings.design, ((*self.features,), self.target, (*self.baselines,))
        if names != (design.features, design.target, design.baselines):
            schema = design.schema.with_names([*self.features, *self.baselines])
            design = replace(
                design, schema=schema, features=names[0], target=names[1], baselines=names[2]
            )
        shared = {name: getattr(self, name) for name in _SHARED.split()}
        return replace(self._findings, design=design, **shared)

    @property
    def formula(self) -> str | None:
        """The formula that the fit was made with, if any."""
        return self._findings.design.formula

    def predict(
        self, X: Any, *, strict: bool = True, unseen: Literal["typical"] | None = None
    ) -> Floats:
        """Return the model's value for each row, or NaN for one with a missing value.

        Args:
            X: any source. Named columns are matched by name, and others follow `features`.
                For a fit with a formula, these are the raw columns.
            strict: whether a level that the fit has no rows of is an error; with a formula, also
                any other row that the data does not determine, such as an empty cell of an
                interaction. If not, such rows get NaN and a warning.
            unseen: with ``"typical"``, a level of an absorbed column that was not fitted gets the
                median effect of the fitted rows.

        Raises:
            SketchError: if `X` lacks a feature, or has a value that cannot be read.
        """
        strict, design = true_or_false(strict, "strict"), self._findings.design
        if unseen is not None and (not isinstance(unseen, str) or unseen != "typical"):
            raise SketchValueError(f"unseen must be 'typical' or None, not {unseen!r}")
        is_plain = not (design.absent or design.formula or design.effects)
        if is_plain and (block := plain_block(design.inputs, X)):
            values = block.numbers @ self.coef
            values += self.intercept
            return values
        return predicted([self._current()], X, strict, unseen is not None)[0]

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
        values, errors = predicted_with_errors(self._current(), X, true_or_false(strict, "strict"))
        return np.column_stack([values - critical * errors, values + critical * errors])

    @cached_property
    def effects(self) -> dict[str, dict[Any, float]]:
        """For each absorbed column, the effect of each level.

        The column with the most levels has the constant. The others' effects have a median of 0.
        """
        found = self._findings.design.effects.items()
        return {name: dict(zip(e.levels, e.values.tolist(), strict=True)) for name, e in found}

    @property
    def scale(self) -> float | None:
        """Under `Tukey`, a robust standard deviation of the errors; under other losses None."""
        return self.loss.scale if isinstance(self.loss, Tukey) else None

    def robustness_weights(self, source: Any, *, strict: bool = True) -> Floats:
        """Return how much each row counts in a `Tukey` fit: from 1 on it, to 0 if it is ignored.

        Args:
            source: any rows with the features and the target. An array is laid out like the one
                that was fitted, or else has the features and then the target.
            strict: as for `predict`.

        Returns:
            A weight for each row, or NaN for one with a missing value.

        Raises:
            SketchError: as `predict` does, or if the loss is another.
        """
        return robustness_weights(self._current(), source, true_or_false(strict, "strict"))

    @property
    def sketch_error(self) -> Floats:
        """Each coefficient's standard deviation around the optimum of all the data."""
        return self._findings.split(self._findings.sketch_errors())[0]

    @property
    def intercept_sketch_error(self) -> float:
        """The `sketch_error` of the intercept, or 0 if there is none."""
        return self._findings.split(self._findings.sketch_errors())[1]

    @property
    def stderr(self) -> Floats:
        """`sketch_error` together with the robust, or clustered, error of all the data."""
        return self._findings.split(self._findings.errors().stderr)[0]

    @property
    def intercept_stderr(self) -> float:
        """The `stderr` of the intercept, or 0 if there is none."""
        return self._findings.split(self._findings.errors().stderr)[1]

    @property
    def cov(self) -> Floats:
        """The covariance matrix of the intercept, if there is one, and then of `coef`.

        Its diagonal has the squares of the standard errors. A redundant feature has NaN.
        """
        root = self._findings.root().copy()
        root[np.isnan(self._findings.assessment.uncertainty.stderr)] = np.nan
        return root @ root.T

    @property
    def pvalues(self) -> Floats:
        """For each of `coef`, the two-sided p-value of the hypothesis that it is zero."""
        return p_values(ratios(self.coef, self.stderr), self._findings.degrees)

    @property
    def clusters(self) -> int | None:
        """The number of clusters behind the errors, or None if they are not clustered."""
        return self._findings.clusters

    @property
    def flagged(self) -> list[str]:
        """The features that are redundant, or rest on few rows or clusters, or on noisy rows."""
        return self._current().flagged

    def conf_int(self, alpha: float = 0.05) -> Floats:
        """Return confidence intervals for `coef`.

        Args:
            alpha: the chance that an interval misses.

        Returns:
            One row per coefficient, with the low end and the high end.

        Raises:
            SketchError: if `alpha` is not between 0 and 1, or the fit has no errors.
        """
        margin = self._critical_value(alpha) * self.stderr
        return np.column_stack([self.coef - margin, self.coef + margin])

    def wald_test(self, names: str | Iterable[str]) -> JointTest:
        """Return the test that some coefficients are all zero.

        Args:
            names: features. A category, or a term of a formula, stands for all its columns.

        Returns:
            An object with the F `statistic`, its `df`, and the `pvalue`.

        Raises:
            SketchError: if a name is unknown, or the fit has no errors.
        """
        return wald_test(self._current(), names)

    def _critical_value(self, alpha: float) -> float:
        if not 1e-300 < real_number(alpha, "alpha") < 1:
            raise SketchValueError(f"alpha must be in (0, 1), not {alpha!r}")
        return critical_value(float(alpha), self._findings.degrees)

    @property
    def pseudo_r2(self) -> float:
        """One less the ratio of the loss to that of the best constant (Koenker and Machado, 1999).

        Under ``Lp(2)`` it is the usual R². It is estimated from the rows in hand unless the fit is
        `exact` and not from a focus. A `SketchError` says why a loss other than `L1` and
        `Quantile` may have none.
        """
        if isinstance(share := self._findings.assessment.pseudo_r2, str):
            raise SketchError(f"this fit has no pseudo-R²: {share}")
        return share

    def tidy(self, alpha: float = 0.05) -> "pd.DataFrame":
        """Return the table of coefficients as a pandas frame.

        Args:
            alpha: the chance that an interval misses.

        Returns:
            A row for the intercept, if there is one, and then for each feature, indexed by name.
            The columns are `coef`, `stderr`, `statistic` (their ratio), `pvalue`, `conf_low`,
            `conf_high`, `sketch_error` and `flagged`. A fit without errors has only the first
            and the last.

        Raises:
            SketchError: if `alpha` is not between 0 and 1.
            ImportError: if pandas is not installed.
        """
        return report.as_frame(self._current(), self._critical_value(alpha))

    def summary(self) -> Summary:
        """Return a table of the coefficients and their errors: a str, and HTML in a notebook."""
        return report.summary(self._current())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the JSON that the command prints, for `load_fit` or ``streamsketch predict``.

        Args:
            path: the file to write, which replaces any old one in one step.

        Raises:
            OSError: if the file cannot be written. An old one is then left as it was.
            SketchError: if the file would not load, as when a coefficient is not finite.
        """
        write_atomically(checked_path(path), to_json(self._current()))

    def __repr__(self) -> str:
        return report.in_a_line(self._current())

    def _repr_html_(self) -> str:
        return self.summary().html

    def _record(self) -> Record:
        own = {"_findings", "features", "target", "baselines", "effects", *_SHARED.split()}
        users = {name: value for name, value in vars(self).items() if name not in own}
        return pickling.pickled(self._current()) | {"attributes": users}

    def _take_record(self, record: Record) -> None:
        Fit.__init__(self, pickling.unpickled(record))
        vars(self).update(record["attributes"])

    def _take_old_state(self, state: Any) -> None:
        Fit.__init__(self, pickling.from_old_state(state))
        vars(self).update({name: value for name, value in state.items() if name[0] != "_"})
        self._findings = self._current()


SketchedFit = Fit  # as old pickles call an embedding's


def findings_of(fit: Fit) -> Findings:
    """What a fit knows, for the rest of the package."""
    return fit._current()  # noqa: SLF001 - the one door, which keeps the public class small


def make_fits(
    spec: ModelSpec, estimates: Sequence[Estimate], rows: Rereading | None = None
) -> list[Fit]:
    """Make a whole `Fit` of each of a route's estimates from the same rows, with its warnings."""
    for estimate in estimates:
        warn_of(estimate)
    return [*map(Fit, concluded(spec, estimates, rows))]
