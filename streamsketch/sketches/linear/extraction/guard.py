"""What to do where counts are in doubt: leave those rows to the exact sample, or say so.

A count that is off by one moves its row's residual by a *step*, which is the model's intercept. So
a doubt matters only as far as the step is large.
"""

from dataclasses import dataclass

import numpy as np

from streamsketch.errors import warn
from streamsketch.kernels.types import Flags, Floats
from streamsketch.sketches.linear.extraction.counter import NO_LEVER
from streamsketch.sketches.linear.extraction.counting import Counts
from streamsketch.sketches.linear.extraction.importance import Importance
from streamsketch.sketches.linear.extraction.reading import Readings
from streamsketch.sketches.linear.extraction.selection import Selection

# A fit should be within 3% of the optimum, and a cost within 25% of the truth, or say so. On drawn
# problems a fit's excess was mostly a fraction of its risk, and a cost's error near its risk.
_MOST_FIT_RISK = 0.04
_MOST_COST_RISK = 0.2


def legible(
    selection: Selection, importance: Importance, counts: Counts, readings: Readings, margin: float
) -> Selection:
    """`selection`, with each row looked for only in the crowds that would count it well enough.

    That is where its norm is over `margin` times the miscount. Exact rows are put to the same test,
    so they take over the weight of the rows like them that a crowd cannot give.
    """
    crowds = len(readings.buckets)
    rows = selection.gather([counts.peeled.rows, *readings.buckets])
    norms = selection.gather([importance.rows, *importance.buckets])
    doubts = selection.gather([np.zeros(len(importance.rows)), *counts.doubts])
    classes = np.where(margin * doubts > norms, crowds, selection.gather(selection.classes))
    # A bucket is not tried in crowds deeper than its own, where its noise would pass for a break.
    deepest = np.repeat(
        [crowds, *range(crowds)], [len(importance.rows), *map(len, selection.picks)]
    )
    for k in reversed(range(crowds)):
        tried = np.flatnonzero((classes <= k) & (k <= deepest))
        if len(tried):
            classes[tried[margin * counts.miscounts(k, rows[tried]) > norms[tried]]] = k + 1
    return selection.reclassed(classes)


@dataclass(frozen=True)
class Risk:
    """The shares of a model's absolute residuals by which doubtful counts may mislead."""

    fit: float = 0.0
    cost: float = 0.0

    def warn(self, of_fit: bool) -> None:
        """Warn if the cost is at risk, or with `of_fit`, if the fit is."""
        if of_fit and self.fit > _MOST_FIT_RISK:
            harm = "the fit and its errors may be wrong"
        elif self.cost > _MOST_COST_RISK:
            harm = "the estimate of the cost may be far off"
        else:
            return
        warn(
            f"{harm}: entry updates carry no count of rows, and in this data the inferred counts "
            "are in doubt where they matter",
            advice="insert the rows whole, or stream a column of ones and leave it out of the "
            "features, or read the data again with {refine}",
        )


def risk_of(
    counts: Counts,
    residuals: Importance,
    wanted: Selection,
    kept: Selection,
    step: float,
    pilot_step: float,
) -> Risk:
    """The risk to a model whose large `residuals` are `wanted`, and the legible ones `kept`."""
    total = kept.factors @ kept.gather([residuals.rows, *residuals.buckets])
    if not (total and any(doubts.any() for doubts in counts.doubts)):
        return Risk()
    # False levers pull a fit's own step toward zero, which would hide them.
    fit = _fit_risk(counts, residuals, max(step, pilot_step))
    return Risk(
        float(fit / total), float(_cost_risk(counts, residuals, wanted, kept, step) / total)
    )


def _errors(counts: Counts, residuals: Importance, step: float) -> tuple[Floats, Flags]:
    """By how much each bucket's residual may be off, and whether its count is a mere guess.

    Where no gauge has spoken, a count is the prior's, and its error is independent noise. That
    moves a larger residual's size only by the square of their ratio.
    """
    doubts, sizes = np.concatenate(counts.doubts), np.concatenate(residuals.buckets)
    errors = step * doubts
    guessed = np.isin(np.concatenate(counts.groups), counts.unread) & (doubts >= 1) & (errors > 0)
    errors[guessed] *= errors[guessed] / np.maximum(errors, sizes)[guessed]
    return errors, guessed


def _fit_risk(counts: Counts, residuals: Importance, step: float) -> float:
    """Guessed counts average out, while the other levers of a group may all be misread alike."""
    (errors, guessed), groups = _errors(counts, residuals, step), np.concatenate(counts.groups)
    members = np.bincount(groups[guessed]) / 2  # a row shows in two buckets
    averaged = np.bincount(groups[guessed], errors[guessed]) / np.sqrt(np.maximum(members, 1))
    return float(averaged.sum() + errors[(groups != NO_LEVER) & ~guessed].sum()) / 2


def _cost_risk(
    counts: Counts, residuals: Importance, wanted: Selection, kept: Selection, step: float
) -> float:
    errors, _ = _errors(counts, residuals, step)
    # An error within a crowd's noise is only more noise. Beyond it a row may be hidden, and the
    # exact rows then stand in for it: with a sampling error, of which `spread` is twice.
    hidden = errors[errors > np.repeat(residuals.noise, list(map(len, counts.doubts)))]
    spread = 2 * np.sqrt(hidden @ hidden / 2 / counts.peeled.reach[-1])
    # Miscounted rows may also pass for other rows, and so count twice.
    demoted = np.flatnonzero(kept.classes[0] > wanted.classes[0])
    misread = kept.factors[demoted] @ residuals.rows[demoted]
    return float(max(min(hidden.sum() / 2, spread), misread))
