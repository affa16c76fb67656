"""Importance sampling: score each row in a well-conditioned basis, draw by score, and solve."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from streamsketch.kernels.types import Floats
from streamsketch.models import L1, Loss, Lp, Orlicz, Solution
from streamsketch.models.chance import draws, stream
from streamsketch.models.losses.penalties import Penalty
from streamsketch.models.solution import minimize_sample
from streamsketch.multipass.conditioning import Conditioning
from streamsketch.multipass.pilot import Pilot
from streamsketch.multipass.search import Search
from streamsketch.sampling.batch import Batch
from streamsketch.sampling.lewis import Geometry, lewis_geometry
from streamsketch.sampling.reservoir import Reservoir, Rows, least_rows, picked

_SAMPLE = 30
HIGHEST_POWER = 8.0  # scores for higher powers overflow sooner, and pick much the same rows


@dataclass(frozen=True)
class RowImportance:
    """A row's `order`-norm in a basis, to a `power`; or, given an Orlicz norm, G of its 2-norm."""

    geometry: Geometry
    order: float
    power: float
    orlicz: Orlicz | None = None

    def of(self, values: Any) -> Floats:
        """The scores of rows that have no column for the constant."""
        if self.order == 2:
            norms = self.geometry.norms(values)
        else:
            transform = self.geometry.padded(self.geometry.transform, values.shape[1])
            image = values @ transform[1:] + transform[0]
            norms = (np.abs(image) ** self.order).sum(axis=1) ** (1 / self.order)
        if self.orlicz is None:
            return norms**self.power
        top = 1 / self.orlicz([1.0])  # where G is 1, so that by convexity a score is below a norm
        return self.orlicz.values(top * norms.clip(max=1))

    def reach(self, width: int) -> Floats:
        """By the triangle inequality, a row's norm is at most its absolute values times these."""
        transform = self.geometry.padded(self.geometry.transform, width)
        return (np.abs(transform) ** self.order).sum(axis=1) ** (1 / self.order)


class Draw(Reservoir):
    """`size` rows by score. If `guarded`, also rows by weight, and rows that the basis misses."""

    def __init__(self, key: np.uint64, size: int, score: RowImportance, guarded: bool) -> None:
        guard = least_rows(len(score.geometry.transform)) if guarded else 0
        super().__init__(key, [size, guard, guard])
        if not guarded:
            self.limits[1:] = 0
        self._score = score

    def scores(self, rows: Rows) -> Floats:
        return np.array([rows.notes[:, 0], np.ones(len(rows)), rows.notes[:, 1]]) * rows.copies

    def add(self, batch: Batch) -> None:
        self.prepare(batch)()

    def prepare(self, batch: Batch) -> Callable[[], None]:
        score = self._score
        limit, floor = self.limits[:2].clip(max=1e100)
        reach = score.reach(len(batch.names)) * (limit * (1 + 1e-9)) ** (1 / score.power)
        flags = batch.drawn(self.key, reach, score.power, floor)
        strangeness = score.geometry.strangeness(batch)
        found = np.flatnonzero(flags if strangeness is None else flags | (strangeness > 0))
        rows = picked(batch, found, np.zeros((len(found), 2)))
        rows.notes[:, 0] = score.of(rows.values)
        if strangeness is not None:
            rows.notes[:, 1] = strangeness[found]
        return partial(self.offer, rows)


class SampleSearch(Search):
    """Draws `size` rows in each of `rounds` passes, each time by the basis of the last sample."""

    def __init__(
        self,
        loss: Loss,
        penalty: Penalty | None,
        pilot: Pilot,
        seed: int,
        size: int,
        rounds: int,
        conditioner: Any = "lewis",
        conditioned: tuple[Conditioning, tuple[str, ...]] | None = None,
    ) -> None:
        self.loss, self.rows, self._intercept = loss, pilot.rows, pilot.intercept
        self._seed, self._size, self._rounds, self._penalty = seed, size, rounds, penalty
        self._p, self._key = min(loss.growth, HIGHEST_POWER), pilot.key
        self._lewis = isinstance(conditioner, str) and conditioner == "lewis"
        self._score = None if self._lewis else self._first_score(conditioner, conditioned)
        self.done = not rounds

    def _first_score(
        self, conditioner: Any, conditioned: tuple[Conditioning, tuple[str, ...]] | None
    ) -> RowImportance:
        width = self._intercept + self.rows.values.shape[1]
        if conditioned is None:
            if conditioner == "uniform":
                return RowImportance(
                    Geometry.of(np.eye(1, width + 1 - self._intercept).T, True), 1, 1
                )
            return RowImportance(Geometry.of(np.eye(width), self._intercept), self._p, self._p)
        transform, loss = conditioned[0].transform(conditioned[1]), self.loss
        if isinstance(loss, Orlicz) and not (isinstance(loss.G, L1 | Lp) or loss.needs_scale):
            # Song et al. ask for columns whose Orlicz norms are at most about 1.
            columns = transform.T @ self.rows.columns(self._intercept, True)
            largest = max((loss(column, self.rows.weights) for column in columns), default=0)
            transform = transform * loss([1.0]) / (largest or 1)
            return RowImportance(Geometry.of(transform, self._intercept), 2, 1, loss)
        return RowImportance(Geometry.of(transform, self._intercept), self._p, self._p)

    def collector(self, size: int) -> Draw:
        self._key = stream(self._seed, _SAMPLE, self._rounds)
        if self._score is not None:
            return Draw(self._key, self._size, self._score, guarded=False)
        # Twice the rows leave room to put right what the pilot misjudged.
        score = self._lewis_score()
        draw = Draw(self._key, 2 * self._size, score, guarded=True)
        draw.expect(0, score.of(self.rows.values) * self.rows.copies, self.rows.chances)
        return draw

    def advance(self, collected: Draw) -> None:
        self.rows, self._score, self._rounds = collected.rows(), None, self._rounds - 1
        self.done = not self._rounds

    def solution(self) -> Solution:
        if len(self.rows) > self._size:
            self._thin()
        return minimize_sample(self.rows.sample(self._intercept), self.loss, self._penalty)

    def _lewis_score(self) -> RowImportance:
        columns = self.rows.design(self._intercept, None, True)
        return RowImportance(
            lewis_geometry(columns, self.rows.weights, self._intercept, self._p), 2, self._p
        )

    def _thin(self) -> None:
        """Keep `size` of the rows by their Lewis weights, with the draws that brought them here."""
        rows = self.rows
        scores = self._lewis_score().of(rows.values) * rows.copies
        with np.errstate(divide="ignore", invalid="ignore"):
            keys = draws(self._key, rows.positions) / scores
            limit = np.partition(keys, self._size)[self._size]
            self.rows = replace(rows, chances=np.fmin(rows.chances, limit * scores))[keys < limit]
