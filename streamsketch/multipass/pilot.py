"""The sample from which a fit starts."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from streamsketch.multipass.geometry import Geometry, lewis_geometry
from streamsketch.multipass.reservoir import Rows, picked, stream
from streamsketch.multipass.sources import Source
from streamsketch.multipass.survey import Survey

_SURVEY = 0


@dataclass(frozen=True)
class Pilot:
    """Weighted rows. They are `complete` if they are all the data, `trusted` if drawn from it."""

    rows: Rows
    intercept: bool
    baselines: list[str]
    complete: bool = False
    trusted: bool = True

    @cached_property
    def geometry(self) -> Geometry:
        return lewis_geometry(self.rows.columns(self.intercept), self.rows.weights, self.intercept)

    @property
    def count(self) -> float:
        """An estimate of the number of rows, whatever their weights."""
        return float((1 / self.rows.chances).sum())

    @property
    def mean_weight(self) -> float:
        return float(self.rows.weights.sum()) / self.count


def surveyed(source: Source, intercept: bool, size: int, seed: int) -> Pilot:
    """Draw a pilot in one pass, and settle the source's columns."""
    source.chosen = None
    (survey,) = source.run(Survey(stream(seed, _SURVEY), size))
    source.chosen, baselines = source.model(intercept)
    return Pilot(survey.only(source.chosen), intercept, baselines, survey.complete)


def glanced(source: Source, intercept: bool, size: int, seed: int) -> Pilot | None:
    """Draw a uniform pilot without a pass, if the source allows."""
    found = source.glance(stream(seed, _SURVEY), size)
    if found is None:
        return None
    block, count = found
    source.chosen, baselines = source.model(intercept)
    rows = picked(block.only(source.chosen), np.arange(size))
    rows.chances[:] = size / count
    return Pilot(rows, intercept, baselines)
