"""All that a fit knows. A `Fit` is its public face, and the rest of the package reads it here."""

from dataclasses import dataclass

import numpy as np

from streamsketch.errors import SketchError, warn
from streamsketch.kernels.types import Floats
from streamsketch.models.design import Design
from streamsketch.models.inference.assessment import Assessment, Assessor
from streamsketch.models.inference.uncertainty import Uncertainty
from streamsketch.models.losses.loss import Loss
from streamsketch.models.losses.penalties import Penalty

# Under this mean weight, errors are over three times those of as many rows of weight 1.
_TINY_WEIGHT = 0.1


@dataclass(frozen=True, eq=False)
class Findings:
    """Most attributes are those of a `Fit`. Vectors other than `coef` have any intercept first.

    Attributes:
        mean_weight: that of the rows that have any.
        embedding_rows: the size of the embedding that was fitted in place of rows, if one was.
        has_odd_counts: whether large weights count as rows, although they are not whole numbers.
    """

    design: Design
    coef: Floats
    intercept: float
    loss: Loss
    penalty: Penalty | None
    cost: float
    converged: bool
    exact: bool
    assessment: Assessment | Assessor
    rows: float
    passes: int = 1
    skipped: int = 0
    weight_type: str = "frequency"
    mean_weight: float = 1.0
    embedding_rows: int | None = None
    has_odd_counts: bool = False

    @property
    def values(self) -> Floats:
        """A coefficient for each of the design's terms."""
        return np.append([self.intercept] * self.design.intercept, self.coef)

    def split(self, values: Floats) -> tuple[Floats, float]:
        """One value for each term, as those of the features and that of the intercept, or 0."""
        lead = int(self.design.intercept)
        return values[lead:].copy(), float(values[0]) if lead else 0.0

    @property
    def flagged(self) -> list[str]:
        flags = self.assessment.uncertainty.flagged[int(self.design.intercept) :]
        return [name for name, flag in zip(self.design.features, flags, strict=True) if flag]

    @property
    def clusters(self) -> int | None:
        return None if self.assessment.why_no_errors else self.assessment.uncertainty.clusters

    @property
    def draws(self) -> int | None:
        return None if self.assessment.why_no_errors else self.assessment.uncertainty.draws

    @property
    def degrees(self) -> int | None:
        """The degrees of freedom of Student's distribution, or None for the normal one."""
        noise = sum(1 / (count - 1) for count in (self.clusters, self.draws) if count)
        return max(round(1 / noise), 1) if noise else None  # the two add, as Satterthwaite has it

    def errors(self) -> Uncertainty:
        """The errors, for a user to see. Raises a `SketchError` if there are none."""
        if why := self.assessment.why_no_errors:
            raise SketchError(f"this fit has no error bars: {why}")
        is_tiny = self.mean_weight < _TINY_WEIGHT or (self.mean_weight < 1 and self.rows < 1.5)
        if is_tiny and self.weight_type == "frequency" and not self.clusters:
            warn(
                f"the weights add up to only {self.rows:,.4g}, and each counts as that many rows, "
                "so the errors may be far too large",
                advice="if they are sampling weights, fit with {weight_type:'sampling'}",
            )
        elif self.has_odd_counts and not self.clusters:
            warn(
                "the weights are no counts, but each counts as that many rows, so the errors may "
                "be far too small",
                advice="if they say how much a row matters, fit with {weight_type:'sampling'}",
            )
        return self.assessment.uncertainty

    def sketch_errors(self) -> Floats:
        return np.zeros(len(self.design.terms)) if self.exact else self.errors().sampling

    def root(self) -> Floats:
        """A root of the covariance, with zeros for a coefficient that is fixed at 0."""
        root = self.errors().root
        if root is None:
            raise SketchError("this fit was saved without its covariance; fit it again")
        return root
