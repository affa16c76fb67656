"""The sample from which a fit starts."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from streamsketch.models.chance import stream
from streamsketch.models.solvers.design_matrix import NO_LEVELS, DesignMatrix, shifted
from streamsketch.multipass.passes import Passes
from streamsketch.multipass.reading import Collector
from streamsketch.multipass.survey import Survey
from streamsketch.sampling.lewis import Geometry, lewis_geometry
from streamsketch.sampling.reservoir import Rows, picked

SURVEY_ROWS = 20_000
_SURVEY = 0


@dataclass(frozen=True)
class Pilot:
    """Weighted rows. They are `complete` if they are all the data, `trusted` if drawn from it.

    `key` is that of the stream of draws which chose them. `levels` are columns of the design, of
    which no row of the whole source has two.
    """

    rows: Rows
    intercept: bool
    key: np.uint64
    complete: bool = False
    trusted: bool = True
    levels: range = NO_LEVELS
    _geometries: dict[float, Geometry] = field(default_factory=dict)

    @cached_property
    def design(self) -> DesignMatrix:
        return self.rows.design(self.intercept, self.levels)

    def geometry(self, p: float) -> Geometry:
        if p not in self._geometries:
            self._geometries[p] = lewis_geometry(self.design, self.rows.weights, self.intercept, p)
        return self._geometries[p]


def surveyed(source: Passes, size: int, seed: int, *others: Collector) -> tuple[Pilot, list[Any]]:
    """Draw a pilot in one pass, which `others` share, and settle the source's columns."""
    source.chosen, intercept = None, source.spec.intercept
    survey, ample = Survey(stream(seed, _SURVEY), size), size + 8 * np.sqrt(size)
    if source.count and source.count > ample and not source.weighted:
        # The limit is all but sure to end below this, and workers need not send the rows above.
        survey.limits[0] = ample / source.count
    survey, *collected = source.run(survey, *others)
    source.chosen, _ = source.settle()
    rows, levels = survey.only(source.chosen), shifted(source.levels(), intercept)
    return Pilot(rows, intercept, survey.key, survey.complete, levels=levels), collected


def glanced(source: Passes, size: int, seed: int) -> Pilot | None:
    """Draw a uniform pilot without a pass, if the source allows."""
    key = stream(seed, _SURVEY)
    batch = source.glance(key, size)
    if batch is None or source.count is None:
        return None
    source.chosen, _ = source.settle()
    rows = picked(batch.only(source.chosen), np.arange(size))
    rows.chances[:] = size / source.count
    return Pilot(rows, source.spec.intercept, key)
