"""Weighted rows that stand for a larger data set."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsketch.data.arrays import is_sparse
from streamsketch.kernels.types import Flags, Floats
from streamsketch.models.solvers.design_matrix import DesignMatrix


@dataclass(frozen=True, eq=False)
class Sample:
    """The rows that a fit is made from, and how they were drawn.

    `features` is an array or a CSR matrix.
    `weights` are copies divided by `probability`, the chance that the row was drawn (None for
    complete data). A `noisy` row came out of a crowded bucket and carries additive noise.
    `constant` is the intercept's column, or None for no intercept. Where the columns are
    redundant, `constant_last` drops the intercept rather than a feature. Where exact sums account
    for most of each row's score, `unexplained` is the mean square of the part left to the sample.
    """

    features: Any
    target: Floats
    weights: Floats
    probability: Floats | None = None
    noisy: Flags | None = None
    constant: Floats | None = None
    constant_last: bool = False
    unexplained: Floats | None = None

    @property
    def design(self) -> Any:
        """The features and the constant, in the order that a `Solution` for this sample has."""
        if self.constant is None:
            return self.features
        parts = [self.constant[:, None], self.features][:: -1 if self.constant_last else 1]
        if not is_sparse(self.features):
            return np.hstack(parts)
        from scipy import sparse

        return sparse.hstack([sparse.csr_array(part) for part in parts], "csr")

    def matrix(self) -> DesignMatrix:
        """`design`, as solvers take it."""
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
    def is_complete(self) -> bool:
        """Whether these are all the rows of the data, as they are."""
        all_drawn = self.probability is None or (self.probability == 1).all()
        return bool(all_drawn and (self.noisy is None or not self.noisy.any()))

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
