"""A scikit-learn estimator that fits exactly, and can go on to learn and forget."""

from typing import Any, Self

import numpy as np

from streamsketch import multipass
from streamsketch.data.arrays import as_weights, is_sparse
from streamsketch.errors import SketchValueError
from streamsketch.kernels.types import Floats
from streamsketch.models import L1, Fit, Loss, checked_loss
from streamsketch.sketches.regression import RegressionSketch

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "streamsketch.sklearn needs scikit-learn 1.6 or later: install streamsketch[sklearn]"
    ) from error

__all__ = ["SketchRegressor"]


class SketchRegressor(RegressorMixin, BaseEstimator):
    """Robust linear regression under any of the library's losses; by default `L1`.

    `fit` finds the optimum, as `streamsketch.fit` does. `partial_fit` and `forget` add and remove
    rows through a `RegressionSketch` with so many `buckets`, so the result does not depend on
    their order or batches. They carry on from the rows given to `fit`.

    >>> model = SketchRegressor().fit([[0], [1], [2], [3], [4]], [1, 3, 5, 7, 900])
    >>> model.coef_.tolist(), model.intercept_
    ([2.0], 1.0)
    >>> model.forget([[0], [1], [2]], [1, 3, 5]).predict([[4]]).round(6).tolist()
    [900.0]

    Attributes:
        result_: the `Fit`, with its cost, error bars and summary.
    """

    _result: Fit | None
    _sketch: Any
    _waiting: tuple[Any, Floats | None] | None
    _refusal: str | None

    def __init__(
        self,
        loss: Loss | None = None,
        *,
        fit_intercept: bool = True,
        buckets: int = 4096,
        seed: int = 0,
    ) -> None:
        self.loss = loss
        self.fit_intercept = fit_intercept
        self.buckets = buckets
        self.seed = seed

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit these rows exactly, and drop any earlier ones."""
        return self._all_or_nothing(self._fit, X, y, sample_weight)

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Add rows. The model is solved when it is next used."""
        return self._all_or_nothing(self._change, X, y, sample_weight, RegressionSketch.insert)

    def forget(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Take back rows that were given before, with the weights that they had."""
        check_is_fitted(self)
        return self._all_or_nothing(self._change, X, y, sample_weight, RegressionSketch.delete)

    def predict(self, X: Any) -> Floats:
        check_is_fitted(self)
        X = validate_data(self, X, accept_sparse="csr", reset=False)
        return X @ self.coef_ + self.intercept_

    @property
    def result_(self) -> Fit:
        check_is_fitted(self)
        if self._result is None:
            self._keep(self._sketch.solve(**self._model))
        assert self._result is not None
        return self._result

    @property
    def coef_(self) -> Floats:
        return self.result_.coef

    @property
    def intercept_(self) -> float:
        return self.result_.intercept

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_result")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _all_or_nothing(self, method: Any, *arguments: Any) -> Self:
        before = vars(self).copy()
        try:
            method(*arguments)
        except BaseException:
            self.__dict__ = before
            raise
        return self

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> None:
        table, weights = self._rows(X, y, sample_weight, reset=True)
        sketch = self._empty_sketch()
        options: dict[str, Any] = {"intercept": self.fit_intercept, "seed": self.seed}
        self._keep(multipass.fit(table, self._loss(), weights=weights, **options))
        # Rows that take less room than their sketch wait, since most models are never updated.
        self._sketch, self._refusal = None, None
        self._waiting = table, None if weights is None else weights.copy()
        if 8 * table.size > sketch.nbytes:
            try:
                self._start_sketch()
            except SketchValueError as error:  # a value is beyond its range
                self._waiting, self._refusal = None, str(error)

    def _change(self, X: Any, y: Any, sample_weight: Any, method: Any) -> None:
        first = not self.__sklearn_is_fitted__()
        table, weights = self._rows(X, y, sample_weight, reset=first)
        # The solve comes later, and must not see parameters that are set meanwhile.
        self._model: dict[str, Any] = {"loss": self._loss(), "intercept": self.fit_intercept}
        if first:
            self._sketch = self._empty_sketch()
        elif self._sketch is None:
            self._start_sketch()
        method(self._sketch, table, weights=weights)
        self._result = None

    def _start_sketch(self) -> None:
        if self._waiting is None:
            raise SketchValueError(f"the rows given to fit do not suit a sketch: {self._refusal}")
        (table, weights), sketch = self._waiting, self._empty_sketch()
        sketch.insert(table, weights=weights)
        self._sketch, self._waiting = sketch, None

    def _empty_sketch(self) -> RegressionSketch:
        return RegressionSketch(self.n_features_in_ + 1, buckets=self.buckets, seed=self.seed)

    def _loss(self) -> Loss:
        return L1() if self.loss is None else checked_loss(self.loss)

    def _keep(self, result: Fit) -> None:
        result.features = list(getattr(self, "feature_names_in_", result.features))
        result.target = "y"
        self._result = result

    def _rows(self, X: Any, y: Any, sample_weight: Any, reset: bool) -> tuple[Any, Floats | None]:
        X, y = validate_data(
            self, X, y, accept_sparse="csr", dtype=np.float64, y_numeric=True, reset=reset
        )
        weights = None if sample_weight is None else as_weights(sample_weight, len(y))
        if not is_sparse(X):
            return np.column_stack([X, y]), weights
        from scipy import sparse

        return sparse.hstack([X, sparse.csr_array(y[:, None].astype(float))], "csr"), weights
