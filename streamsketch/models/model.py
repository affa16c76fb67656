"""What a caller asks to have fitted, beside the columns: losses, a penalty, a formula, errors."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal, get_args

from streamsketch.data.choosing import Choice, Request, true_or_false
from streamsketch.data.source import Source
from streamsketch.errors import SketchValueError
from streamsketch.models.error_bars import UNDER_A_PENALTY
from streamsketch.models.fit import Fit
from streamsketch.models.inference.clusters import ClusterSums, check_count
from streamsketch.models.inference.uncertainty import unsound
from streamsketch.models.losses.loss import Loss, checked_loss
from streamsketch.models.losses.penalties import Penalty, checked_penalty

if TYPE_CHECKING:
    from streamsketch.data.formula import Transform

WeightType = Literal["frequency", "sampling"]

# Adds rows to each of some empty sums, and returns them or copies of them.
Summing = Callable[[list[ClusterSums]], Sequence[ClusterSums]]


@dataclass
class Model:
    """The checked arguments that every route to a fit shares. Bad ones raise a `SketchError`."""

    losses: list[Loss]
    intercept: bool = True
    baselines: Mapping[str, Any] | None = None
    penalty: Penalty | None = None
    weight_type: WeightType = "frequency"
    clustered: bool = False
    transform: "Transform | None" = None

    def __post_init__(self) -> None:
        self.losses = [checked_loss(each) for each in self.losses]
        self.intercept = true_or_false(self.intercept, "intercept")
        self.penalty = checked_penalty(self.penalty, self.losses)
        if not isinstance(self.weight_type, str) or self.weight_type not in get_args(WeightType):
            cause = f"weight_type must be 'frequency' or 'sampling', not {self.weight_type!r}"
            raise SketchValueError(cause)
        for loss in self.losses if self.clustered else ():
            if why := UNDER_A_PENALTY if self.penalty else unsound(loss, exact=True):
                cause = f"there are no errors to cluster: {why}"
                raise SketchValueError(cause, advice="leave out {cluster}")

    def on(
        self, source: Source, request: Request, formula: str | None, **options: Any
    ) -> tuple["Model", Choice]:
        """Choose the columns. A formula is fixed here, and settles the intercept and baselines.

        `options` are those of `choose_formula`.
        """
        if formula is None:
            return self, request.choose(source)
        from streamsketch.data.formula import choose_formula

        choice, transform = choose_formula(
            formula, request, source, intercept=self.intercept, baselines=self.baselines, **options
        )
        fixed = replace(self, intercept=transform.intercept, baselines=None, transform=transform)
        return fixed, choice

    def finish(self, fits: list[Fit], rows: float, summing: Summing, of_sample: bool) -> None:
        """Give new fits of the same data their formula, and the errors that were asked for.

        Args:
            rows: the number of rows in the data that have any weight.
            summing: adds up the clusters, and is called only if there are any.
            of_sample: whether it adds the rows that the fits were made from, and not all rows.
        """
        for fit in fits:
            fit._transform = self.transform
            if self.weight_type == "sampling":
                fit.weight_type, fit.rows = self.weight_type, float(rows)
        fits = [fit for fit in fits if not fit._why_no_errors]
        if not (self.clustered and fits):
            return
        sandwiches = [fit._sandwich(is_clustered=True) for fit in fits]
        sums = summing([each.cluster_sums(of_sample) for each in sandwiches])
        check_count(len(sums[0]))
        for fit, sandwich, each in zip(fits, sandwiches, sums, strict=True):
            fit._uncertainty = sandwich.uncertainty(fit.exact, each)
