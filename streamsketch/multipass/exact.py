"""Exact fits: the passes that the searches for several losses share, and how much they keep."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from streamsketch.multipass.pilot import Pilot, glanced, surveyed
from streamsketch.multipass.quantiles import QuantileSearch
from streamsketch.multipass.sources import Source
from streamsketch.solvers import Fit, Loss, PinballLoss, fit_sample, fit_solution

_SURVEY_ROWS = 20_000
_ENTRIES = 2**22
MOST_PASSES = 40


def first_pilot(source: Source, intercept: bool, size: int | None, seed: int) -> Pilot:
    if source.count is not None:
        few = int(2.5 * np.sqrt(source.count * len(source.names)))
        if 4 * few < source.count and (
            pilot := glanced(source, intercept, min(few, size or few), seed)
        ):
            return pilot
    return surveyed(source, intercept, size or _SURVEY_ROWS, seed)


def band_sizes(source: Source, pilot: Pilot, size: int | None) -> tuple[int, int]:
    width = pilot.rows.values.shape[1]
    least = 100 * width + 500
    wanted = (
        8 * np.sqrt(pilot.count * width)
        if source.cheap
        else 8 * pilot.count * np.sqrt(width / len(pilot.rows))
    )
    return max(size or int(min(wanted, _ENTRIES / width)), least), least


def exact_fits(
    source: Source,
    losses: Sequence[Loss],
    pilot: Pilot,
    size: int | None,
    passes: int | None,
    seed: int,
) -> list[Fit]:
    assert source.chosen
    names: dict[str, Any] = {
        "features": source.chosen[:-1],
        "target": source.chosen[-1],
        "baselines": pilot.baselines,
    }
    if pilot.complete:
        sample = pilot.rows.sample(pilot.intercept)
        return [
            fit_sample(sample, loss, exact=True, passes=source.passes, **names) for loss in losses
        ]
    sizes = band_sizes(source, pilot, size)
    searches = [
        QuantileSearch(loss, pilot, sizes, seed) for loss in losses if isinstance(loss, PinballLoss)
    ]
    assert len(searches) == len(losses)
    while source.passes < (passes or MOST_PASSES) and (busy := [s for s in searches if not s.done]):
        for search, found in zip(busy, source.run(*(s.collector() for s in busy)), strict=True):
            with np.errstate(all="ignore"):
                search.advance(found)
    return [
        fit_solution(
            s.solution(),
            s.rows.sample(pilot.intercept),
            exact=s.done,
            passes=source.passes,
            rows=source.first.weight,
            **names,
        )
        for s in searches
    ]
