"""What the rows behind a fit say of it. It is worked out when it is first asked for."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamsketch.kernels.types import Floats
from streamsketch.models.inference.goodness import pseudo_r2
from streamsketch.models.inference.leverage import leverage_note
from streamsketch.models.inference.mm_sandwich import MMSandwich
from streamsketch.models.inference.uncertainty import Sandwich, Uncertainty, unsound
from streamsketch.models.losses.smooth import Lp
from streamsketch.models.sample import Sample, weight_unit
from streamsketch.models.solution import Solution
from streamsketch.models.solvers.span import null_vector


@dataclass(frozen=True, eq=False)
class Assessment:
    """The results alone, as a file has them. Vectors have any intercept first.

    Attributes:
        why_no_errors: the reason, if `uncertainty` has only flags.
        pseudo_r2: the value, or why there is none.
        is_r2_estimated: whether it is an estimate even if the fit is exact.
        null_vector: what tells the rows whose predictions rest on a redundant coefficient.
        remarks: sentences for the summary.
    """

    why_no_errors: str | None
    uncertainty: Uncertainty
    pseudo_r2: float | str
    is_r2_estimated: bool = False
    null_vector: Floats | None = None
    remarks: tuple[str, ...] = ()
    sample = None


@dataclass(frozen=True, eq=False)
class Assessor:
    """The attributes of an `Assessment`, each found from the rows at its first use.

    Attributes:
        are_copies: whether a weight counts observations.
        known_r2, known_remarks, known_errors: what a route has found out by itself.
    """

    solution: Solution
    sample: Sample
    features: Sequence[str]
    exact: bool
    are_copies: bool
    known_r2: float | None = None
    known_remarks: tuple[str, ...] = ()
    known_errors: Uncertainty | None = None

    @cached_property
    def why_no_errors(self) -> str | None:
        loss, penalty = self.solution.loss, self.solution.penalty
        if not (self.solution.converged or penalty):
            return "the solver did not converge"
        return unsound(loss, penalty, self.exact)

    @cached_property
    def uncertainty(self) -> Uncertainty:
        size = len(self.solution.coef)
        if self.known_errors:
            return self.known_errors
        if self.solution.penalty:  # which settles even a coefficient that no row does
            return Uncertainty.unknown(np.zeros(size, bool))
        try:
            return self.sandwich().uncertainty(self.exact).taken(self.sample.order)
        except np.linalg.LinAlgError:  # the squares of the rows do not fit in a float
            unknown = Uncertainty.unknown(np.ones(size, bool))
            return replace(unknown, root=np.diag(unknown.stderr))

    def sandwich(self, is_clustered: bool = False) -> Sandwich:
        # Which coefficients rest on few rows is a matter of the design, so any loss can tell.
        stand_in = replace(self.solution, loss=Lp(2)) if self.why_no_errors else self.solution
        # A row's copies are all in its cluster, so they tell no more of the errors' density than it
        # does. Least squares needs no density, and counts them as other packages do.
        are_copies = self.are_copies and (not is_clustered or self.solution.loss == Lp(2))
        sample = self.sample.wider() if self.sample.wider else self.sample
        if not (are_copies or is_clustered):  # then the scale of the weights is of no account
            sample = replace(sample, weights=sample.weights / weight_unit(sample.weights))
        return (Sandwich if stand_in.loss.convex else MMSandwich)(stand_in, sample, are_copies)

    def with_errors(self, errors: Uncertainty) -> "Assessor":
        """The same, with errors that are in the order of the sample's columns."""
        return replace(self, known_errors=errors.taken(self.sample.order))

    @cached_property
    def pseudo_r2(self) -> float | str:
        return pseudo_r2(self.solution, self.sample) if self.known_r2 is None else self.known_r2

    @cached_property
    def remarks(self) -> tuple[str, ...]:
        solution, note = self.solution, None
        if solution.ignored is not None:
            note = f"The fit ignores {100 * solution.ignored:.3g}% of the rows."
        elif solution.converged and not (solution.penalty or self.sample.absorbed):
            stderr = self.uncertainty.stderr[np.argsort(self.sample.order)]
            stderr = stderr * (np.nan if self.why_no_errors else 1)
            with suppress(np.linalg.LinAlgError):
                note = leverage_note(solution, self.sample, self.features, stderr, self.are_copies)
        doubt = None if self.why_no_errors else self.uncertainty.doubt
        return (*self.known_remarks, *filter(None, [doubt, note]))

    @property
    def is_r2_estimated(self) -> bool:
        return self.sample.unexplained is not None

    @cached_property
    def null_vector(self) -> Floats | None:
        if self.sample.absorbed or not self.solution.redundant:
            return None
        try:
            found = null_vector(self.sample.matrix().take(np.flatnonzero(self.sample.weights > 0)))
        except np.linalg.LinAlgError:
            return None
        return None if found is None else found[self.sample.order]
