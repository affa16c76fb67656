"""A fit in a pickle: the data of its file, and what only a pickle may hold, which is code."""

import math
from dataclasses import fields, replace
from typing import Any

from streamsketch.models.design import Design
from streamsketch.models.estimate import Estimate, concluded, of_mixtures
from streamsketch.models.findings import Findings
from streamsketch.models.fit_record import as_first_released, described, restored
from streamsketch.models.inference.assessment import Assessment
from streamsketch.models.inference.uncertainty import Uncertainty
from streamsketch.models.sample import Sample
from streamsketch.models.solution import Solution
from streamsketch.models.spec import ModelSpec
from streamsketch.pickles import Record


def pickled(fit: Findings) -> Record:
    transform: Any = fit.design.transform
    if transform is not None:
        from streamsketch.data.formula import pickling

        transform = pickling.pickled(transform)
    return {
        "fit": described(fit),
        "loss": fit.loss,
        "formula": transform,
        "pseudo_r2": fit.assessment.pseudo_r2,
        "weights_column": fit.design.weights,
    }


def unpickled(record: Record) -> Findings:
    fit, transform = restored(record["fit"], is_trusted=True), record["formula"]
    if transform is not None:
        from streamsketch.data.formula import pickling

        transform = pickling.unpickled(transform)
    design = replace(fit.design, transform=transform, weights=record["weights_column"])
    assessment: Any = fit.assessment
    assessment = replace(assessment, pseudo_r2=record["pseudo_r2"])
    return replace(fit, design=design, loss=record["loss"], assessment=assessment)


def from_old_state(state: dict[str, Any]) -> Findings:
    """From the fields that 0.1.0 or 0.2.0 pickled, whose inner objects may be relics."""
    sample, solution = _rebuilt(Sample, state["_sample"]), _rebuilt(Solution, state["_solution"])
    terms = state["features"], state["target"], sample.constant is not None, state["baselines"]
    design = Design.of(state.get("_schema"), *terms, state.get("_absent", ()))
    estimate = Estimate(design, solution, sample, state["exact"], state["rows"])
    if "_schema" not in state:  # 0.1.0 kept the rows, from which the errors are found anew
        design, is_embedded = as_first_released(design), math.isnan(state["rows"])
        return concluded(ModelSpec(), [replace(estimate, design=design, is_embedded=is_embedded)])[
            0
        ]
    (fit,) = concluded(ModelSpec(), [estimate])
    errors, vector, order = (
        _rebuilt(Uncertainty, state["_uncertainty"]),
        state["_null_vector"],
        sample.order,
    )
    assessment = Assessment(
        state.get("_why_no_errors", fit.assessment.why_no_errors),
        errors.taken(order),
        state["_pseudo_r2"],
        sample.unexplained is not None,
        None if vector is None else vector[order],
        tuple(state.get("_remarks", ())),
    )
    if "_size" in state:
        assessment = of_mixtures(solution, assessment.null_vector)
    formula = {"transform": state["_transform"], "saved_formula": state["_formula_record"]}
    return replace(
        fit,
        design=replace(design, weights=state["_weights"], **formula),
        assessment=assessment,
        mean_weight=state["_mean_weight"],
        embedding_rows=state.get("_size"),
    )


def _rebuilt(kind: Any, old: Any) -> Any:
    return kind(**{f.name: vars(old)[f.name] for f in fields(kind) if f.name in vars(old)})
