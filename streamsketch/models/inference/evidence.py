"""The rows that a fit's errors are estimated from, and the few products that need their design."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from streamsketch.kernels.types import Flags, Floats
from streamsketch.models.sample import Sample
from streamsketch.models.solution import Solution
from streamsketch.models.solvers.basis import EPSILON
from streamsketch.models.solvers.design_matrix import DesignMatrix, gram_matrix
from streamsketch.models.solvers.levels import orthonormal_matrix, reduced_matrix

_BLOCK_VALUES = 1 << 18
# A Gram matrix loses half of the digits, so its root serves only down to this eigenvalue ratio.
_GRAM_LIMIT = 1e-8


def residuals_of(columns: Any, target: Floats, coef: Floats) -> Floats:
    """Those of a transposed design, with 0 for any that is only the rounding of its prediction."""
    residuals = target - coef @ columns
    residuals[np.abs(residuals) <= 8 * EPSILON * (np.abs(coef) @ abs(columns))] = 0
    return residuals


@dataclass(frozen=True, eq=False)
class Evidence:
    """The rows of a sample that have any weight.

    Attributes:
        chance: how likely each was to be drawn.
        copies: how many independent observations each is. A sampling weight makes no copies.
        absorbed: the effects that have been taken out of them.
    """

    residuals: Floats
    weights: Floats
    chance: Floats
    noisy: Flags
    copies: Floats
    absorbed: float

    @classmethod
    def of(
        cls, coef: Floats, sample: Sample, columns: DesignMatrix, are_copies: bool
    ) -> "Evidence":
        """`columns` are those of the rows that have any weight."""
        used = sample.weights > 0
        weights = sample.weights[used]
        chance = np.ones(len(weights)) if sample.probability is None else sample.probability[used]
        return cls(
            residuals_of(columns, sample.target[used], coef),
            weights,
            chance,
            np.zeros(len(weights), bool) if sample.noisy is None else sample.noisy[used],
            weights * chance if are_copies else np.ones(len(weights)),
            sample.absorbed,
        )

    @cached_property
    def sampling(self) -> Floats:
        """The variance of each weight. A noisy row is uncertain even if it was sure to be drawn."""
        return self.weights**2 * np.where(self.noisy, 1, 1 - self.chance)

    @cached_property
    def statistical(self) -> Floats:
        """The squared weights of the observations that each row stands for, added up."""
        return self.weights * (self.weights * self.chance / self.copies)

    @cached_property
    def variance(self) -> Floats:
        """`sampling`, plus the part of `statistical` that is the row's own."""
        return self.sampling + self.statistical * self.chance

    @cached_property
    def count(self) -> float:
        """The observations in hand."""
        return float(np.maximum(self.copies, 1).sum())

    @cached_property
    def effective_count(self) -> float:
        """How many observations of equal weight would tell as much (Kish, 1965)."""
        return float(self.weights.sum() ** 2 / self.variance.sum())


class Basis:
    """The design in coordinates where its weighted Gram matrix is the identity.

    Below, z is a row in these coordinates. Nothing else in the errors touches the design.

    Attributes:
        kept: the columns of the design that the sample can tell apart.
        transform: takes a row of the design to its z.
    """

    def __init__(self, solution: Solution, design: DesignMatrix, weights: Floats) -> None:
        size = len(solution.coef)
        fitted = np.setdiff1d(np.arange(size), solution.redundant)
        # A solution from all the data can use a column that is empty or spanned in the sample.
        columns, first, independent = reduced_matrix(design.only(fitted))
        self.kept, self.transform = fitted[independent], np.zeros((len(columns), size))
        if len(columns):
            scales = np.sqrt(weights)
            columns, second = orthonormal_matrix(columns, scales)
            columns = columns * (1 / scales)
            self.transform[:, self.kept] = (second @ first).toarray()[:, independent]
        self._columns = columns

    def __len__(self) -> int:
        return len(self.kept)

    def sum(self, values: Floats) -> Floats:
        """The sum of ``value * z``."""
        return self._columns @ values

    def times(self, vector: Floats) -> Floats:
        """``z @ vector`` for each row."""
        return vector @ self._columns

    def gram(self, values: Floats) -> Floats:
        """The sum of ``value * outer(z, z)``, for values that are not negative."""
        return self._columns.gram(np.sqrt(values))

    def signed_gram(self, values: Floats) -> Floats:
        return self._columns.signed_gram(values)

    def root(self, values: Floats) -> Floats:
        """A matrix R such that ``R @ R.T`` is `gram`, even if a few values dwarf the rest."""
        core, means, squares = self._factors(values)
        diagonal = np.append(np.ones(len(core)), np.sqrt(squares))
        root = DesignMatrix.diagonal(diagonal, self._columns.levels)
        return replace(root, dense=np.hstack([core, means * np.sqrt(squares)])).toarray()

    def _factors(self, values: Floats) -> tuple[Floats, Floats, Floats]:
        """The parts of `root`, with rows that count `values` times.

        They are a root for the dense columns less their means in each level, those means, and each
        level's sum of squares.
        """
        columns, dense = self._columns, self._columns.dense
        means, squares = np.empty((len(dense), 0)), np.empty(0)
        if columns.levels:
            squares = columns.level_sums(columns.entries * values)
            means = columns.cross_sums(values) / np.where(squares > 0, squares, np.inf)
            dense = columns.without_levels(means)
        gram = gram_matrix(dense, np.sqrt(values))
        if not (np.isfinite(gram).all() and gram.any()):
            return gram * 0, means, squares
        sizes, axes = np.linalg.eigh(gram)
        if sizes[0] > _GRAM_LIMIT * sizes[-1]:
            return axes * np.sqrt(sizes), means, squares
        return np.asarray(np.linalg.qr((dense * np.sqrt(values)).T, mode="r")).T, means, squares

    def images(self, matrix: Floats) -> Iterator[tuple[slice, Floats]]:
        """Stretches of rows, each with ``z @ matrix`` for its rows."""
        columns, step = self._columns, max(_BLOCK_VALUES // len(self), 512)
        of_dense, of_levels = map(np.ascontiguousarray, columns.split(matrix))
        for start in range(0, columns.shape[1], step):
            rows = slice(start, start + step)
            image = columns.dense[:, rows].T @ of_dense
            if columns.levels:
                image += of_levels[columns.codes[rows]] * columns.entries[rows, None]
            yield rows, image

    def leverages(self, values: Floats) -> Floats:
        """``z @ gram(values) @ z`` for each row."""
        columns, (core, means, squares) = self._columns, self._factors(values)
        if not columns.levels:
            parts = self.images(core)
            return np.concatenate([np.einsum("ij,ij->i", image, image) for _, image in parts])
        dense, codes, entries = columns.dense, columns.codes, columns.entries
        of_dense = (core @ core.T + (means * squares) @ means.T) @ dense
        of_dense += 2 * (means * squares).take(codes, axis=1) * entries
        return (np.einsum("ji,ji->i", of_dense, dense) + squares[codes] * entries**2).clip(min=0)
