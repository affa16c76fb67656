"""Weighted rows that stand for a larger data set."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsketch.data.arrays import is_sparse
from streamsketch.kernels.types import Flags, Floats, Ints
from streamsketch.models.solvers.design_matrix import LEAST_LEVELS, DesignMatrix, shifted

# With fewer levels than this for each other entry of a row, dense columns are solved faster.
_LEVELS_PER_ENTRY = 4


@dataclass(frozen=True, eq=False)
class Coded:
    """A matrix in which every category stays as codes.

    Attributes:
        numbers: the columns that are no levels, by their positions.
        places: for each category, the position of each row's level, or -1 if that has no column.
    """

    shape: tuple[int, int]
    numbers: dict[int, Floats]
    places: list[Any]

    def __matmul__(self, coef: Floats) -> Floats:
        terms = [coef[j] * column for j, column in self.numbers.items()]
        return sum([*terms, *(np.append(coef, 0)[each] for each in self.places)], np.zeros(1))

    def expanded(self) -> Any:
        """The rows as an array, or as a CSR matrix if most of their entries are zero."""
        from scipy import sparse

        count, every = self.shape[0], np.ones(self.shape[0], np.int32)
        values = np.column_stack([*self.numbers.values(), *(each >= 0 for each in self.places)])
        places = np.column_stack([*(j * every for j in self.numbers), *self.places]).clip(min=0)
        starts = np.arange(count + 1) * values.shape[1]
        rows = sparse.csr_array((values.ravel(), places.ravel(), starts), self.shape, dtype=float)
        if self.shape[1] <= (_LEVELS_PER_ENTRY + 1) * values.shape[1]:
            return rows.toarray()
        rows.eliminate_zeros()
        return rows

    def matrix(self, constant: bool) -> DesignMatrix:
        """The form that solvers take, in which the largest category keeps its codes."""
        runs = [_run_of(each) for each in self.places]
        k = max(range(len(runs)), key=lambda k: len(runs[k]))
        entries = len(self.numbers) + len(self.places)
        is_coded = len(runs[k]) >= max(LEAST_LEVELS, _LEVELS_PER_ENTRY * entries)
        run, lead = runs[k] if is_coded else range(0), int(constant)
        lines = np.arange(self.shape[1])
        lines += lead - len(run) * (lines >= run.stop)
        dense = np.zeros((lead + self.shape[1] - len(run), self.shape[0]))
        dense[:lead] = 1
        for j, column in self.numbers.items():
            dense[lines[j]] = column
        for places in self.places[:k] + self.places[k + is_coded :]:
            rows = np.flatnonzero(places >= 0)
            dense[lines[places[rows]], rows] = 1
        if not is_coded:
            return DesignMatrix.of(dense)
        codes = (self.places[k].astype(np.int64) - run.start).clip(min=0)
        return DesignMatrix(dense, shifted(run, lead), codes, (self.places[k] >= 0) * 1.0)


def weight_unit(weights: Floats) -> float:
    """A power of two to divide weights by, if their squares might not fit in a float; else 1."""
    largest = weights.max(initial=0)
    return 1.0 if 1e-30 < largest < 1e30 or not largest else 2.0 ** (np.frexp(largest)[1] - 1)


def _run_of(places: Any) -> range:
    """The positions of a category's levels, if they are next to each other."""
    found = np.flatnonzero(np.bincount(places + 1)[1:])
    is_run = len(found) and found[-1] - found[0] < len(found)
    return range(found[0], found[-1] + 1) if is_run else range(0)


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows that a fit is made from, and how they were drawn.

    `features` is an array, a CSR matrix or `Coded`.
    `weights` are copies divided by `probability`, the chance that the row was drawn (None for
    complete data). A `noisy` row came out of a crowded bucket and carries additive noise.
    `constant` is the intercept's column, or None for no intercept. Where the columns are
    redundant, `constant_last` drops the intercept rather than a feature. Where exact sums account
    for most of each row's score, `unexplained` is the mean square of the part left to the sample.
    `wider` gives a larger sample of the same data, if the errors can have one.
    `absorbed` is the number of effects that have been taken out of these rows.
    """

    features: Any
    target: Floats
    weights: Floats
    probability: Floats | None = None
    noisy: Flags | None = None
    constant: Floats | None = None
    constant_last: bool = False
    unexplained: Floats | None = None
    wider: "Callable[[], Sample] | None" = None
    absorbed: float = 0.0

    @property
    def design(self) -> Any:
        """The features and the constant, in the order that a `Solution` for this sample has."""
        features = self.features.expanded() if isinstance(self.features, Coded) else self.features
        if self.constant is None:
            return features
        parts = [self.constant[:, None], features][:: -1 if self.constant_last else 1]
        if not is_sparse(features):
            return np.hstack(parts)
        from scipy import sparse

        return sparse.hstack([sparse.csr_array(part) for part in parts], "csr")

    def matrix(self) -> DesignMatrix:
        """`design`, as solvers take it."""
        if isinstance(self.features, Coded):
            return self.features.matrix(self.constant is not None)
        if self.constant is None or self.constant_last:
            return DesignMatrix.of_rows(self.design)
        matrix = DesignMatrix.of_rows(self.features, constant=True)
        matrix.dense[0] = self.constant
        return matrix

    @property
    def feature_columns(self) -> slice:
        """Where the features are in `design`."""
        first = int(self.constant is not None and not self.constant_last)
        return slice(first, first + self.features.shape[1])

    @property
    def order(self) -> Ints:
        """Where the intercept, if there is one, and then each feature is in `design`."""
        has_constant = self.constant is not None
        places = np.arange(has_constant + self.features.shape[1])
        return np.roll(places, has_constant and self.constant_last)

    @property
    def is_complete(self) -> bool:
        """Whether these are all the rows of the data, as they are."""
        all_drawn = self.probability is None or (self.probability == 1).all()
        return bool(all_drawn and (self.noisy is None or not self.noisy.any()))

    @property
    def count(self) -> float:
        """The number of the data's rows that have any weight."""
        used = self.weights > 0
        return float(used.sum() if self.probability is None else (1 / self.probability[used]).sum())

    def residuals(self, coef: Floats) -> Floats:
        slopes, intercept = self.split(coef)
        return self.target - self.features @ slopes - intercept

    @property
    def mean_copies(self) -> float:
        """The mean weight of the data's rows, among those that have any."""
        used = (self.weights > 0) & (True if self.noisy is None else ~self.noisy)
        rows = used.sum() if self.probability is None else (1 / self.probability[used]).sum()
        return float(self.weights[used].sum() / rows) if rows else 1.0

    def split(self, values: Floats) -> tuple[Floats, float]:
        """One value per column of `design`, as those of the features and that of the intercept."""
        intercept = 0.0 if self.constant is None else values[-1 if self.constant_last else 0]
        return values[self.feature_columns].copy(), float(intercept)
