"""The questions that every embedding answers."""

from typing import Any, Never

import numpy as np

from streamsketch.data.arrays import finite_floats, real_number
from streamsketch.data.names import Column, Columns, in_order
from streamsketch.errors import SketchTypeError, SketchValueError
from streamsketch.kernels.types import Floats
from streamsketch.models import Fit, Loss, routes
from streamsketch.models.fit import make_fits
from streamsketch.models.spec import ModelSpec
from streamsketch.sketches.embeddings.linear import FloatSketch
from streamsketch.sketches.embeddings.product import Projection
from streamsketch.sketches.embeddings.rounding import ellipsoidal_rounding
from streamsketch.sketches.embeddings.sketched_fit import lp_loss, sketched_estimate


class Embedding(FloatSketch):
    """A sketch S·A such that the norm of S·A·x says what the norm of A·x is, for every x.

    The state is float64. Sketches of the same data that were fed in different ways agree to
    rounding, whereas ``==`` asks for the same settings and the very same numbers.
    """

    _p: float  # the norm of A·x

    @property
    def p(self) -> float:
        """The p of the ℓp norm of A·x that this sketch embeds."""
        return self._p

    @property
    def _into(self) -> float:
        """The p of the ℓp norm of S·A·x that stands for it."""
        return self._p

    @property
    def _rounded_in(self) -> float:
        """The p of the ℓp ball that `basis` rounds. For 2 that is a QR decomposition."""
        return 2.0 if self._into == 1 else self._into

    @property
    def _loss(self) -> Loss:
        return lp_loss(self._p)

    def _projection(self) -> Projection:
        return super()._projection()._replace(rounded_in=self._rounded_in)

    def _sketched(self, product: Floats) -> Floats:
        """S·A·X, from the state times X."""
        return product

    def _snapshot(self) -> Floats:
        with self._table.reading() as product:
            return product.arrays[0].copy()

    @property
    def matrix(self) -> Floats:
        """A copy of S·A, with `size` rows."""
        return self._sketched(self._snapshot())

    def evaluate(self, X: Any) -> Floats:
        """Return the sketch of A·X, which is S·A·X.

        Args:
            X: a vector or matrix with a row for each column of A, or a mapping from their names.

        Returns:
            An array like X, but with `size` rows.

        Raises:
            ValueError: if X has another shape, is not finite, or the product overflows.
        """
        return self._sketched(self._times(finite_floats(in_order(X, self.columns), "X"), "X"))

    def norm(self, x: Any) -> float:
        """Estimate the norm of A·x.

        Args:
            x: a number for each column of A, or a mapping from their names.

        Returns:
            The estimate, in the norm that this sketch embeds. How close it is depends on the kind.

        Raises:
            ValueError: if x has another shape, is not finite, or the product overflows.
        """
        return self._norm_of(self._times(finite_floats(in_order(x, self.columns), "x", 1), "x"))

    def _times(self, factor: Floats, what: str) -> Floats:
        if factor.ndim not in (1, 2) or len(factor) != len(self.columns):
            raise SketchValueError(
                f"{what} must have a row for each of the {len(self.columns)} columns, "
                f"not shape {factor.shape}"
            )
        with self._table.reading() as sums, np.errstate(over="ignore", invalid="ignore"):
            product = sums.arrays[0] @ factor
        if not np.isfinite(product).all():
            raise SketchValueError(f"{what} is too large: its product with the sketch overflows")
        return product

    def _norm_of(self, product: Floats) -> float:
        largest = float(np.abs(product).max())
        return largest and largest * float(self._estimate(product / largest))

    def basis(self) -> Floats:
        """Find a change of basis that conditions the data.

        Returns:
            R, of shape (columns, rank), such that A @ R is well conditioned. A column that is
            zero, or that earlier ones span to about 12 digits, has a row of zeros.

        Raises:
            ValueError: if `size` is too small to tell the columns apart.
        """
        change = ellipsoidal_rounding(self.matrix, self._rounded_in)
        if change.shape[1] == self._size < len(self.columns):
            raise self._too_small(len(self.columns))
        return change

    def solve(
        self,
        target: Column = -1,
        features: Columns = None,
        *,
        exclude: Columns = (),
        **others: Never,
    ) -> Fit:
        """Fit the target on the sketched rows, in the norm that the sketch embeds into.

        There is no intercept unless the data has a column of ones.

        Args:
            target: the column to predict, by name or position.
            features: the columns to predict it from; by default all others.
            exclude: columns that are no features.
            **others: refused, with the reason.

        Returns:
            A fit without error bars, whose `cost` is an estimate by `norm`.

        Raises:
            ValueError: if a column is unknown, or `size` is not above the number of features.
        """
        spec = ModelSpec.of(
            routes.EMBEDDING, target=target, features=features, exclude=exclude, **others
        )
        ((response, chosen),) = spec.terms_in(self._table.schema)
        if len(chosen) >= self._size:
            raise self._too_small(len(chosen) + 1)
        state = self._snapshot()[:, [*chosen, response]]
        estimate = sketched_estimate(
            self._sketched(state),
            self._into,
            self._loss,
            lambda coef: self._norm_of(state @ np.append(-coef, 1)),
            [self.columns[j] for j in (*chosen, response)],
            self._table.schema,
        )
        return make_fits(spec, [estimate])[0]

    def _too_small(self, width: int) -> SketchValueError:
        return SketchValueError(
            f"a sketch of size {self._size} cannot tell {width} columns apart; give a larger size"
        )


def checked_p(p: Any, highest: float) -> float:
    if isinstance(p, bool | np.bool_):
        raise SketchTypeError(f"p must be a real number, not {p!r}")
    if not 1 <= real_number(p, "p") <= highest:
        raise SketchValueError(f"p must be from 1 to {highest:g}, not {p!r}")
    return float(p)
