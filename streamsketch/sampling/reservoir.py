"""A bounded set of rows, each with the chance that it had of being kept."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from streamsketch.data.arrays import is_sparse
from streamsketch.kernels.types import Flags, Floats, Ints
from streamsketch.models import Sample
from streamsketch.models.chance import draws
from streamsketch.models.solvers.design_matrix import DesignMatrix
from streamsketch.sampling.batch import take_rows
from streamsketch.sampling.lanes import Lanes


def least_rows(columns: int) -> int:
    """The fewest rows from which so many coefficients can be estimated with any use."""
    return 500 + 60 * columns


@dataclass(frozen=True)
class Rows:
    """Rows of a source, with the target last. `notes` are whatever a pass has found out on each.

    `values` is an array or a CSR matrix, as the source's batches are.
    """

    values: Any
    copies: Floats
    positions: Ints
    chances: Floats
    notes: Floats

    def __len__(self) -> int:
        return len(self.copies)

    def __getitem__(self, which: Any) -> "Rows":
        which = np.flatnonzero(which) if which.dtype == bool else which
        return Rows(*(take_rows(getattr(self, field.name), which) for field in fields(self)))

    def split(self, cuts: Ints) -> list["Rows"]:
        """The stretches between cuts. Their notes are views of these."""
        if not len(cuts):
            return [self]
        arrays: Any = self.values, self.copies, self.positions, self.chances, self.notes
        edges = itertools.pairwise([0, *cuts.tolist(), len(self)])
        return [Rows(*[each[start:stop] for each in arrays]) for start, stop in edges]

    @property
    def weights(self) -> Floats:
        """How many rows of the source each stands for."""
        return self.copies / self.chances

    @cached_property
    def target(self) -> Floats:
        last = self.values[:, [self.values.shape[1] - 1]]
        return (last.toarray() if is_sparse(last) else last)[:, 0]

    def design(self, intercept: bool, levels: range | None, target: bool = False) -> DesignMatrix:
        """The features after any constant, and then the target if it is asked for.

        `levels` are as `DesignMatrix.of_rows` takes them, but the constant counts in their places.
        """
        values = self.values if target else self.values[:, :-1]
        return DesignMatrix.of_rows(values, levels, constant=intercept)

    def columns(self, intercept: bool, target: bool = False) -> Floats:
        """`design`, as a transposed array."""
        return self.design(intercept, range(0), target).dense

    @property
    def mean_copies(self) -> float:
        return float(self.weights.sum() / (1 / self.chances).sum())

    def sample(self, intercept: bool) -> Sample:
        return Sample(
            self.values[:, :-1],
            self.target,
            self.weights,
            probability=None if (self.chances == 1).all() else self.chances,
            constant=np.ones(len(self)) if intercept else None,
        )

    @staticmethod
    def joined(parts: Sequence["Rows"]) -> "Rows":
        if len(parts) == 1:
            return parts[0]
        return Rows(*(_stacked([getattr(p, f.name) for p in parts]) for f in fields(Rows)))


def _stacked(parts: list[Any]) -> Any:
    if not any(map(is_sparse, parts)):
        return np.concatenate(parts)
    from scipy import sparse

    return sparse.vstack([sparse.csr_array(part) for part in parts], "csr")


class Reservoir(Lanes):
    """The rows of a pass that are in any of some lanes. A row's draw comes from its position.

    A subclass gives the scores: a row's key is its draw divided by its score.
    """

    def __init__(self, key: np.uint64, capacities: Sequence[int]) -> None:
        super().__init__(capacities)
        self.key = key
        self.parts: list[Rows] = []
        self._room = sum(self.capacities)

    def scores(self, rows: Rows) -> Floats:
        """One row of scores for each lane."""
        raise NotImplementedError

    def keys(self, rows: Rows) -> Floats:
        return draws(self.key, rows.positions) / self.scores(rows)

    def chances(self, rows: Rows) -> Floats:
        return np.fmax.reduce(self.limits[:, None] * self.scores(rows), initial=0).clip(max=1)

    def expect(self, lane: int, scores: Floats, chances: Floats) -> None:
        """Start a lane at the limit that a sample's scores predict, which saves work and wire."""
        limit, capacity = 0.0, self.capacities[lane]
        for _ in range(8):  # Newton's method on the expected count, which is concave in the limit
            open_ = limit * scores < 1
            slope = (scores / chances) @ open_
            if not slope > 0:
                return
            limit = max(float((capacity - (1 / chances) @ ~open_) / slope), limit)
        self.limits[lane] = limit or np.inf

    def offer(self, rows: Rows) -> None:
        self.parts.append(rows)
        self._room -= len(rows)
        if self._room < 0:
            self._shrink()

    def merge(self, other: "Reservoir") -> None:
        self.lower_to(other.limits)
        self.parts += other.parts
        self._shrink()

    def rows(self) -> Rows:
        """The rows that are kept, in the source's order."""
        self._shrink()
        (rows,) = self.parts
        if (np.diff(rows.positions) < 0).any():
            rows = rows[np.argsort(rows.positions)]
        with np.errstate(all="ignore"):
            return replace(rows, chances=self.chances(rows))

    def __getstate__(self) -> dict[str, Any]:
        self._shrink()
        return vars(self)

    def _shrink(self) -> None:
        if not self.parts:
            return
        rows, self.parts = Rows.joined(self.parts), []
        with np.errstate(all="ignore"):
            keep = self._admitted(rows)
        self.parts = [rows if keep.all() else rows[keep]]
        self._room = max(len(self.parts[0]), max(self.capacities)) // 2

    def _admitted(self, rows: Rows) -> Flags:
        """Lower the limits until these rows fit, and flag those that are still in a lane."""
        keep = np.zeros(len(rows), bool)
        for lane, keys in enumerate(self.keys(rows)):
            keep |= self.admit(lane, keys)
        return keep


def picked(batch: Any, rows: Ints, notes: Floats | None = None) -> Rows:
    """These rows of a batch."""
    notes = np.empty((len(rows), 0)) if notes is None else notes
    return Rows(
        batch.take(rows), batch.weights_of(rows), batch.start + rows, np.ones(len(rows)), notes
    )
