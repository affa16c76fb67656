"""What a fit says of itself: in a line, in a summary and in a frame."""

from typing import TYPE_CHECKING

import numpy as np

from streamsketch.models.findings import Findings
from streamsketch.models.inference.doubts import DOUBTS
from streamsketch.models.summary import Summary, coefficient_table, p_values, ratios
from streamsketch.terminal import printable

if TYPE_CHECKING:
    import pandas as pd

_LIGHT_WEIGHT = 0.9  # under this mean weight, errors are noticeably those of fewer rows


def in_a_line(fit: Findings) -> str:
    terms = [f"{fit.intercept:.4g}"] if fit.design.intercept else []
    terms += [f"{b:.4g}*{name}" for b, name in zip(fit.coef[:4], fit.design.features, strict=False)]
    terms += [f"{len(fit.coef) - 4} more"] if len(fit.coef) > 4 else []
    terms += [f"effects of {name}" for name in fit.design.effects]
    model = " + ".join(terms).replace("+ -", "- ") or "0"
    about = f"{_objective(fit)}, cost {fit.cost:.6g}, {_status(fit)}"
    return printable(f"<Fit {fit.design.target} = {model}, {about}>")


def summary(fit: Findings) -> Summary:
    why, flags = fit.assessment.why_no_errors, fit.assessment.uncertainty.flagged
    table = coefficient_table(
        [name + " *" * bool(flag) for name, flag in zip(fit.design.terms, flags, strict=True)],
        fit.values,
        None if why else fit.errors().stderr,
        None if why or fit.exact else fit.sketch_errors(),
        fit.degrees,
    )
    about, how = "" if fit.exact else "about ", f"in {fit.passes} pass{'es' * (fit.passes != 1)}"
    rows = ["Rows:   " + ("unknown" if np.isnan(fit.rows) else f"{about}{fit.rows:,.0f}")]
    if fit.embedding_rows:
        rows, how = [], f"on an embedding of {fit.embedding_rows:,} rows"
    facts = [
        f"Loss:   {_objective(fit)}",
        *rows,
        *([] if fit.loss.convex else [f"Scale:  {about}{getattr(fit.loss, 'scale', 0):,.6g}"]),
        f"Cost:   {about}{fit.cost:,.6g}",
        f"Fit:    {_status(fit)}, {how}",
    ]
    return Summary.of(f"Regression of {fit.design.target}", facts, table, _notes(fit))


def _notes(fit: Findings) -> list[str]:
    assessment, design, why = fit.assessment, fit.design, fit.assessment.why_no_errors
    notes = [f"No error bars: {why}."] if why else []
    if assessment.uncertainty.flagged.any():
        few = "few rows or clusters" if fit.clusters else "few or only noisy rows"
        note = f"* Rests on {few}, or is redundant: not to be relied on."
        if any(remark.startswith(DOUBTS) for remark in assessment.remarks):
            note = "* The error is not to be relied on."
        notes.append("* Empty or redundant." if fit.embedding_rows else note)
    if fit.clusters:
        notes.append(f"The errors allow for {fit.clusters:,} clusters.")
    if fit.draws:
        notes.append(f"The errors are from {fit.draws:,} bootstrap draws.")
    if design.effects:
        absorbed = (
            f"{name} ({len(each.levels):,} levels)" for name, each in design.effects.items()
        )
        notes.append(f"Absorbed: {', '.join(absorbed)}.")
    if fit.weight_type == "sampling":
        notes.append("The weights are sampling weights.")
    elif fit.mean_weight < _LIGHT_WEIGHT and not why:
        notes.append("Weights count as numbers of rows, and most are under 1: see weight_type.")
    if isinstance(share := assessment.pseudo_r2, float) and not np.isnan(share):
        about = "" if fit.exact and not assessment.is_r2_estimated else "about "
        notes.append(f"Pseudo R-squared: {about}{round(share, 3) + 0.0:.3f}.")
    if design.formula:
        notes.append(f"Formula: {design.formula}")
    notes += assessment.remarks
    if design.baselines:
        notes.append(f"Baseline levels: {', '.join(design.baselines)}.")
    return notes


def _objective(fit: Findings) -> str:
    return f"{fit.loss!r} + {fit.penalty!r}" if fit.penalty else repr(fit.loss)


def _status(fit: Findings) -> str:
    return "exact" if fit.exact else "approximate" if fit.converged else "not converged"


def as_frame(fit: Findings, critical: float) -> "pd.DataFrame":
    """The table of `Fit.tidy`, whose intervals reach `critical` errors to each side."""
    try:
        import pandas as pd
    except ImportError as error:
        raise ImportError("tidy() needs pandas: pip install pandas") from error

    coef = fit.values
    columns = {"coef": coef}
    if not fit.assessment.why_no_errors:
        stderr = fit.errors().stderr
        columns |= {"stderr": stderr, "statistic": ratios(coef, stderr)}
        columns["pvalue"] = p_values(columns["statistic"], fit.degrees)
        columns |= {"conf_low": coef - critical * stderr, "conf_high": coef + critical * stderr}
        columns["sketch_error"] = fit.sketch_errors()
    table = pd.DataFrame(columns, pd.Index(fit.design.terms, name="term"))
    return table.assign(flagged=fit.assessment.uncertainty.flagged)
