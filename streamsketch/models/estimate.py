"""What a route finds, and the conclusions that are drawn from it in the same way on every route."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from streamsketch.errors import warn
from streamsketch.kernels.types import Floats, Ints
from streamsketch.models.design import Design
from streamsketch.models.findings import Findings
from streamsketch.models.inference.assessment import Assessment, Assessor
from streamsketch.models.inference.bootstrap import Draws, drawn_coefficients, with_draws
from streamsketch.models.inference.clusters import ClusterSums, check_count
from streamsketch.models.inference.uncertainty import Sandwich, Uncertainty
from streamsketch.models.sample import Sample
from streamsketch.models.solution import Solution
from streamsketch.models.solvers.blurred import blurred
from streamsketch.models.spec import ModelSpec

EXACT_LOSSES = (
    "only L1, Quantile, Huber, Fair, L1L2, Tukey and Lp with a finite p have an exact fit on "
    "large data"
)
_LARGE_WEIGHT = 4


@dataclass(frozen=True, eq=False)
class Estimate:
    """A solution, in the order of the columns of the sample that its errors come from.

    Attributes:
        exact: whether it is the optimum of all the data, if the solver has converged.
        weight: that of all the data, if more is known of it than the sample shows.
        count: the number of rows that have any weight, likewise.
        pseudo_r2: likewise.
        remarks: sentences for the summary.
        is_embedded: whether the sample's rows are mixtures of the data's.
        positions: where they are in a source that can be read again.
        lost: the `lost_columns` of a model with absorbed ones, which its sample cannot show.
    """

    design: Design
    solution: Solution
    sample: Sample
    exact: bool
    weight: float | None = None
    count: float | None = None
    pseudo_r2: float | None = None
    passes: int = 1
    skipped: int = 0
    remarks: tuple[str, ...] = ()
    is_embedded: bool = False
    positions: Ints | None = None
    lost: tuple[int, ...] = ()

    @cached_property
    def lost_columns(self) -> list[int]:
        """Those that the solver has dropped, although they are not redundant."""
        if self.sample.absorbed or not (self.exact and self.solution.redundant):
            return list(self.lost)
        return blurred(self.sample.design, self.solution.redundant)


@dataclass(frozen=True)
class Rereading:
    """How a route goes through its rows again, for errors that need more than a sample.

    Attributes:
        add_rows: adds them to the sums of clusters, and returns those or copies of them.
        of_sample: whether they are just the rows of the estimates' samples.
        redraws: gives the estimates' bootstrap draws, with this `seed`.
        passes: tells how many have been made so far.
    """

    add_rows: Callable[[list[ClusterSums]], Sequence[ClusterSums]]
    of_sample: bool
    redraws: Callable[[Sequence[Estimate], Sequence[Sandwich]], Draws]
    seed: int
    passes: Callable[[], int] = lambda: 0


def concluded(
    spec: ModelSpec, estimates: Sequence[Estimate], rows: Rereading | None = None
) -> list[Findings]:
    """The findings of estimates from the same rows, with the errors that `spec` asks for."""
    assessors = [_assessor(spec, each) for each in estimates]
    is_clustered, is_drawn = spec.cluster is not None, spec.errors == "bootstrap"
    sound = [k for k, each in enumerate(assessors) if not each.why_no_errors]
    if rows and sound and (is_clustered or is_drawn):
        before = rows.passes()
        sandwiches = [assessors[k].sandwich(is_clustered) for k in sound]
        sums: Sequence[ClusterSums | None] = [None] * len(sound)
        if is_clustered:
            sums = rows.add_rows([each.cluster_sums(rows.of_sample) for each in sandwiches])
            check_count(len(sums[0]))
        parts = zip(sound, sandwiches, sums, strict=True)
        found = [each.uncertainty(assessors[k].exact, own, is_drawn) for k, each, own in parts]
        if is_drawn:
            with np.errstate(all="ignore"):
                redraws = rows.redraws([estimates[k] for k in sound], sandwiches)
            draws = zip(found, drawn_coefficients(redraws, spec.draws), strict=True)
            found = [with_draws(errors, each, rows.seed) for errors, each in draws]
        for k, errors in zip(sound, found, strict=True):
            assessors[k] = assessors[k].with_errors(errors)
        more = rows.passes() - before
        estimates = [replace(each, passes=each.passes + more) for each in estimates]
    return [_findings(spec, *pair) for pair in zip(estimates, assessors, strict=True)]


def _assessor(spec: ModelSpec, estimate: Estimate) -> Assessor:
    exact = bool(estimate.exact and estimate.solution.converged and not estimate.lost_columns)
    rows = estimate.solution, estimate.sample, estimate.design.features
    return Assessor(*rows, exact, spec.are_copies, estimate.pseudo_r2, estimate.remarks)


def _findings(spec: ModelSpec, estimate: Estimate, assessor: Assessor) -> Findings:
    solution, sample = estimate.solution, estimate.sample
    rows = _weight(estimate)
    if spec.weight_type == "sampling":
        rows = sample.count if estimate.count is None else estimate.count
    return Findings(
        estimate.design,
        *sample.split(solution.coef),
        solution.loss,
        solution.penalty,
        float(solution.cost),
        bool(solution.converged),
        assessor.exact,
        of_mixtures(solution, assessor.null_vector) if estimate.is_embedded else assessor,
        float(rows),
        estimate.passes,
        estimate.skipped,
        spec.weight_type,
        sample.mean_copies,
        len(sample.target) if estimate.is_embedded else None,
        spec.are_copies and _are_no_counts(sample),
    )


def _are_no_counts(sample: Sample) -> bool:
    """Whether weights cannot be numbers of rows, and as such would at least halve the errors."""
    if sample.noisy is not None or not sample.weights.max(initial=0) > _LARGE_WEIGHT:
        return False
    copies = sample.weights * (1 if sample.probability is None else sample.probability)
    are_whole = copies.max() < 2**53 and (np.abs(copies - copies.round()) <= 1e-9 * copies).all()
    return bool(
        not are_whole and np.average(copies, weights=sample.weights / copies.max()) > _LARGE_WEIGHT
    )


def _weight(estimate: Estimate) -> float:
    if estimate.is_embedded:
        return np.nan
    return float(estimate.sample.weights.sum() if estimate.weight is None else estimate.weight)


def of_mixtures(solution: Solution, null_vector: Floats | None) -> Assessment:
    """Mixtures of rows say nothing of how many rows there are, or of their noise."""
    return Assessment(
        "the rows of an embedding are mixtures, not a sample of the data",
        Uncertainty.unknown(np.isin(np.arange(len(solution.coef)), solution.redundant)),
        "it was not made from rows of the data",
        null_vector=null_vector,
    )


def warn_of(estimate: Estimate) -> None:
    """Say what is doubtful about an estimate."""
    solution, loss = estimate.solution, estimate.solution.loss
    if solution.redundant:
        warn(_redundancy(estimate))
    if solution.start is not None and (doubt := _doubt_of_scale(estimate)):
        warn(doubt)
    if not solution.converged:
        warn(f"the solver for {loss!r} did not converge, so the fit may not be the optimum")
    if not (estimate.exact or estimate.is_embedded) and (caveat := loss.caveat(_weight(estimate))):
        advice = f"no second pass can find the optimum, since {EXACT_LOSSES}"
        if loss.has_exact_route:
            advice = "a second pass over the data does better: see {fit}, or {refine}"
        warn(caveat, advice=advice)


def _doubt_of_scale(estimate: Estimate) -> str | None:
    solution, count = estimate.solution, estimate.sample.count
    size = len(solution.coef) - len(solution.redundant)
    if count <= 2 * size:
        return f"{count:,.0f} rows are too few to tell the bad ones, with {size:,} coefficients"
    if getattr(solution.loss, "scale", None) == 0:
        return (
            f"{1 - (solution.ignored or 0):.0%} of the rows lie exactly on one plane, so the scale "
            "is 0 and any other row is ignored"
        )
    return None


def _redundancy(estimate: Estimate) -> str:
    sample, redundant = estimate.sample, estimate.solution.redundant
    names = dict(enumerate(map(repr, estimate.design.features), sample.feature_columns.start))
    if estimate.is_embedded:  # whose rounding blurs the difference
        return (
            "in the sketch these features are empty or redundant (spanned by other columns), so "
            f"their coefficients are set to 0: {', '.join(names[j] for j in redundant)}"
        )
    if lost := ", ".join(names.get(j, "the intercept") for j in estimate.lost_columns):
        return (
            f"{lost} varies too little for its size to be told from other columns, so its "
            "coefficient is set to 0 and the fit is not the optimum; centre it"
        )
    filled = ((sample.weights > 0) @ abs(sample.design) > 0) | bool(sample.absorbed)
    parts = []
    for has_values, why in (
        (False, "empty" if estimate.exact else "empty in the sampled rows"),
        (True, "redundant (spanned by other columns)"),
    ):
        columns = [j for j in redundant if filled[j] == has_values]
        if columns:
            listed = ", ".join(names.get(j, "the intercept") for j in columns)
            parts.append(f"{listed} {'is' if len(columns) == 1 else 'are'} {why}")
    which = "its coefficient is" if len(redundant) == 1 else "their coefficients are"
    return f"{' and '.join(parts)}, so {which} set to 0"
