"""What a `Fit` says about its own errors."""

from dataclasses import replace
from functools import cached_property
from itertools import compress
from typing import TYPE_CHECKING

import numpy as np

from streamsketch.data.arrays import real_number
from streamsketch.errors import SketchError, SketchValueError, warn
from streamsketch.kernels.types import Floats, Ints
from streamsketch.models.inference.uncertainty import Sandwich, Uncertainty, unsound
from streamsketch.models.losses.loss import Loss
from streamsketch.models.losses.smooth import Lp
from streamsketch.models.sample import Sample
from streamsketch.models.solution import Solution
from streamsketch.models.summary import critical_value, p_values, ratios

if TYPE_CHECKING:
    import pandas as pd

UNDER_A_PENALTY = "a penalty biases the coefficients, so intervals around them would not be valid"
# Under this mean weight, errors are over three times those of as many rows of weight 1.
_TINY_WEIGHT = 0.1


class ErrorBars:
    """The part of a `Fit` that gives errors, intervals and tests.

    All but `flagged` and `tidy` raise a `SketchError`, with the reason, if the fit has no valid
    errors.
    """

    coef: Floats
    features: list[str]
    loss: Loss
    exact: bool
    converged: bool
    weight_type: str = "frequency"
    rows: float
    _mean_weight: float
    _solution: Solution
    _sample: Sample

    @property
    def sketch_error(self) -> Floats:
        """Each coefficient's standard deviation around the optimum of all the data."""
        return self._sample.split(self._sketch_errors())[0]

    @property
    def intercept_sketch_error(self) -> float:
        """The `sketch_error` of the intercept, or 0 if there is none."""
        return self._sample.split(self._sketch_errors())[1]

    @property
    def stderr(self) -> Floats:
        """`sketch_error` together with the robust, or clustered, error of all the data."""
        return self._sample.split(self._errors().stderr)[0]

    @property
    def intercept_stderr(self) -> float:
        """The `stderr` of the intercept, or 0 if there is none."""
        return self._sample.split(self._errors().stderr)[1]

    @property
    def cov(self) -> Floats:
        """The covariance matrix of the intercept, if there is one, and then of `coef`.

        Its diagonal has the squares of the standard errors. A redundant feature has NaN.
        """
        root = self._root()
        root[np.isnan(self._errors().stderr[self._order])] = np.nan
        return root @ root.T

    @property
    def pvalues(self) -> Floats:
        """For each of `coef`, the two-sided p-value of the hypothesis that it is zero."""
        return p_values(ratios(self.coef, self.stderr), self._degrees)

    @property
    def clusters(self) -> int | None:
        """The number of clusters behind the errors, or None if they are not clustered."""
        return None if self._why_no_errors else self._uncertainty.clusters

    @property
    def flagged(self) -> list[str]:
        """The features that are redundant, or rest on few rows or clusters, or on noisy rows."""
        flags = self._uncertainty.flagged[self._sample.feature_columns]
        return list(compress(self.features, flags))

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
        try:
            import pandas as pd
        except ImportError as error:
            raise ImportError("tidy() needs pandas: pip install pandas") from error
        order, critical = self._order, self._critical_value(alpha)
        coef = self._solution.coef[order]
        columns = {"coef": coef}
        if not self._why_no_errors:
            stderr = self._errors().stderr[order]
            columns |= {"stderr": stderr, "statistic": ratios(coef, stderr)}
            columns["pvalue"] = p_values(columns["statistic"], self._degrees)
            columns |= {"conf_low": coef - critical * stderr, "conf_high": coef + critical * stderr}
            columns["sketch_error"] = self._sketch_errors()[order]
        table = pd.DataFrame(columns, pd.Index(self._terms, name="term"))
        return table.assign(flagged=self._uncertainty.flagged[order])

    @property
    def _terms(self) -> list[str]:
        return ["intercept"] * (self._sample.constant is not None) + self.features

    @property
    def _order(self) -> Ints:
        """Where each of `_terms` is in the design."""
        is_last = self._sample.constant is not None and self._sample.constant_last
        return np.roll(np.arange(len(self._solution.coef)), is_last)

    @property
    def _degrees(self) -> int | None:
        """The degrees of freedom of Student's distribution, or None for the normal one."""
        return self.clusters and self.clusters - 1

    def _critical_value(self, alpha: float) -> float:
        if not 1e-300 < real_number(alpha, "alpha") < 1:
            raise SketchValueError(f"alpha must be in (0, 1), not {alpha!r}")
        return critical_value(float(alpha), self._degrees)

    def _root(self) -> Floats:
        """A root of `cov`, with zeros for a coefficient that is fixed at 0."""
        root = self._errors().root
        if root is None:
            raise SketchError("this fit was saved without its covariance; fit it again")
        return root[self._order]

    @cached_property
    def _why_no_errors(self) -> str | None:
        if self._solution.penalty:
            return UNDER_A_PENALTY
        return unsound(self.loss, self.exact) if self.converged else "the solver did not converge"

    def _sandwich(self, is_clustered: bool = False) -> Sandwich:
        # Which coefficients rest on few rows is a matter of the design, so any loss can tell.
        stand_in = replace(self._solution, loss=Lp(2)) if self._why_no_errors else self._solution
        # A row's copies are all in its cluster, so they tell no more of the errors' density than it
        # does. Least squares needs no density, and counts them as other packages do.
        are_copies = self.weight_type == "frequency" and (not is_clustered or self.loss == Lp(2))
        return Sandwich(stand_in, self._sample, are_copies)

    @cached_property
    def _uncertainty(self) -> Uncertainty:
        size = len(self._solution.coef)
        unknown = np.full(size, np.nan)
        if self._solution.penalty:  # which settles even a coefficient that no row does
            return Uncertainty(unknown, unknown, None, np.zeros(size, bool))
        try:
            return self._sandwich().uncertainty(self.exact)
        except np.linalg.LinAlgError:  # the squares of the rows do not fit in a float
            return Uncertainty(unknown, unknown, np.diag(unknown), np.ones(size, bool))

    def _sketch_errors(self) -> Floats:
        return np.zeros(len(self._solution.coef)) if self.exact else self._errors().sampling

    def _errors(self) -> Uncertainty:
        if why := self._why_no_errors:
            raise SketchError(f"this fit has no error bars: {why}")
        is_tiny = self._mean_weight < _TINY_WEIGHT or (self._mean_weight < 1 and self.rows < 1.5)
        if is_tiny and self.weight_type == "frequency" and not self.clusters:
            warn(
                f"the weights add up to only {self.rows:,.4g}, and each counts as that many rows, "
                "so the errors may be far too large",
                advice="if they are sampling weights, fit with {weight_type:'sampling'}",
            )
        return self._uncertainty
