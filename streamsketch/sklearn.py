"""A scikit-learn estimator that fits exactly, and can go on to learn and forget."""

from collections.abc import Collection
from dataclasses import replace
from typing import Any, Self

import numpy as np

from streamsketch.api import fitting
from streamsketch.data.arrays import as_array, as_weights, finite_floats, is_sparse, real_number
from streamsketch.data.choosing import true_or_false
from streamsketch.data.doubts import check_levels
from streamsketch.data.names import column_names
from streamsketch.data.options import ReadOptions
from streamsketch.data.scan import Scan
from streamsketch.data.schema import Schema, Term
from streamsketch.data.tables import Frame, Matrix, is_frame
from streamsketch.errors import SketchError, SketchTypeError, SketchValueError
from streamsketch.kernels.types import Floats
from streamsketch.models import L1, Fit, Lasso, Loss, Penalty, Ridge, checked_loss
from streamsketch.models.design import Design
from streamsketch.models.fit import findings_of
from streamsketch.models.losses.loss import pinball_multiple
from streamsketch.models.losses.penalties import checked_penalty
from streamsketch.pickles import Record, Recorded
from streamsketch.sketches.linear.regression import RegressionSketch
from streamsketch.values.types import Kind

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, check_X_y, validate_data
except ImportError as error:
    raise ImportError(
        "streamsketch.sklearn needs scikit-learn 1.6 or later: install streamsketch[sklearn]"
    ) from error

__all__ = ["SketchRegressor"]

# What an estimator has learned: the name in its pickle of each private field.
_LEARNED = {
    "fit": "_result",
    "coef": "_coef",
    "sketch": "_sketch",
    "waiting_rows": "_waiting",
    "why_no_sketch": "_refusal",
    "weight": "_weight",
    "model": "_model",
}


class SketchRegressor(Recorded, RegressorMixin, BaseEstimator):
    """Robust linear regression under any of the library's losses; by default `L1`.

    `fit` finds the optimum, as `streamsketch.fit` does. `partial_fit` and `forget` add and remove
    rows through a `RegressionSketch` with so many `buckets`, so the result does not depend on
    their order or batches. They carry on from the rows given to `fit`.

    >>> model = SketchRegressor().fit([[0], [1], [2], [3], [4]], [1, 3, 5, 7, 900])
    >>> model.coef_.tolist(), model.intercept_
    ([2.0], 1.0)
    >>> model.forget([[0], [1], [2]], [1, 3, 5]).predict([[4]]).round(6).tolist()
    [900.0]

    In a data frame, words become an indicator for each level, dates become days since 1970, and
    durations seconds. All else is read as numbers.

    Args:
        loss: what to minimise.
        alpha: the strength of a penalty beside the mean loss of a row. Under `L1` and `Quantile`
            it is a `Lasso`, scaled as in scikit-learn's ``QuantileRegressor``; under a smooth
            loss it is a `Ridge`.
        fit_intercept: whether to fit a constant term, which is never penalised.
        buckets, seed: those of the sketch.

    Attributes:
        coef_: one value for each column of numbers and for each level, with 0 for a baseline.
        result_: the `Fit`, with its cost, error bars and summary.
    """

    _result: Fit | None
    _schema: Schema  # of X, whose columns it calls x0, x1, ..., and then of y
    _coef: Floats
    _sketch: Any
    _waiting: tuple[tuple[str, ...], Any, Floats | None] | None
    _refusal: str | None
    _weight: float  # of all the rows

    def __init__(
        self,
        loss: Loss | None = None,
        *,
        alpha: float = 0.0,
        fit_intercept: bool = True,
        buckets: int = 4096,
        seed: int = 0,
    ) -> None:
        self.loss = loss
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.buckets = buckets
        self.seed = seed

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Fit these rows exactly, and drop any earlier ones.

        Args:
            X: the features, as an array, a sparse matrix or a frame.
            y: the targets.
            sample_weight: how many copies each row counts as; by default 1.

        Returns:
            This estimator.

        Raises:
            ValueError: if the data or a parameter cannot be used.
        """
        return self._all_or_nothing(self._fit, X, y, sample_weight)

    def partial_fit(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Add rows. The model is solved when it is next used.

        Args:
            X: the features, as an array, a sparse matrix or a frame.
            y: the targets.
            sample_weight: how many copies each row counts as; by default 1.

        Returns:
            This estimator.

        Raises:
            ValueError: if the data or a parameter cannot be used.
        """
        return self._all_or_nothing(self._change, X, y, sample_weight, 1)

    def forget(self, X: Any, y: Any, sample_weight: Any = None) -> Self:
        """Take back rows that were given before, with the weights that they had.

        Args:
            X: the features, as an array, a sparse matrix or a frame.
            y: the targets.
            sample_weight: how many copies each row counts as; by default 1.

        Returns:
            This estimator.

        Raises:
            ValueError: if the data or a parameter cannot be used.
        """
        check_is_fitted(self)
        return self._all_or_nothing(self._change, X, y, sample_weight, -1)

    def predict(self, X: Any) -> Floats:
        """Return the model's value for each row.

        Args:
            X: the features, as they were given for fitting.

        Raises:
            ValueError: if the estimator has not been fitted, or `X` does not suit it.
        """
        check_is_fitted(self)
        if not _is_table(X):
            X = validate_data(self, _unmasked(X, "X"), accept_sparse="csr", reset=False)
            X = finite_floats(X, "X") if X.dtype == object else X  # such as a cursor's decimals
            return X @ self._numeric_coef() + self.intercept_
        validate_data(self, X, skip_check_array=True, reset=False)
        result = self.result_
        try:
            values = result.predict(Frame(X).renamed(self._names, named=True))
        except SketchError as error:
            error.advice = ""  # it names options that an estimator does not have
            raise
        if not np.isfinite(values).all():
            row = int(np.argmin(np.isfinite(values)))
            raise SketchValueError(f"row {row} of X has NaN, infinity or a missing value")
        return values

    def _numeric_coef(self) -> Floats:
        if self._schema.levels:
            raise SketchTypeError("the model has text columns, so X must be a data frame")
        return self.coef_

    @property
    def _names(self) -> list[str]:
        return list(getattr(self, "feature_names_in_", column_names(self.n_features_in_)))

    @property
    def result_(self) -> Fit:
        """The `Fit` behind the model, with its cost and errors."""
        check_is_fitted(self)
        if self._result is None:
            loss, intercept, alpha = self._model
            penalty = _penalty(loss, alpha, self._weight)
            self._keep(self._sketch.solve(loss, intercept=intercept, penalty=penalty))
        assert self._result is not None
        return self._result

    @property
    def coef_(self) -> Floats:
        """One coefficient for each feature."""
        _ = self.result_  # solves, if need be
        return self._coef

    @property
    def intercept_(self) -> float:
        """The constant term, or 0 if there is none."""
        return self.result_.intercept

    def __dir__(self) -> list[str]:
        """A notebook asks for all that is listed, and must not solve what may be empty."""
        is_solved = getattr(self, "_result", None) is not None
        unsolved = () if is_solved else ("coef_", "intercept_", "result_")
        return [name for name in object.__dir__(self) if name not in unsolved]

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "_result")

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def _record(self) -> Record:
        """`attributes` are the parameters, and whatever scikit-learn or the user has set."""
        rest = dict(vars(self))
        learned = {name: rest.pop(field) for name, field in _LEARNED.items() if field in rest}
        schema = rest.pop("_schema", None)
        columns = schema and (schema.to_record(in_full=True), schema.names)
        return {"attributes": rest, "learned": learned, "schema": columns}

    def _take_record(self, record: Record) -> None:
        learned = {_LEARNED[name]: value for name, value in record["learned"].items()}
        self.__dict__.update(record["attributes"], **learned)
        if record["schema"]:
            self._schema = Schema.from_record(*record["schema"])

    def _take_old_state(self, state: Any) -> None:
        self.__dict__.update({"alpha": 0.0} | state)
        if self.__sklearn_is_fitted__() and "_schema" not in state:
            self._learn_from_first_release(state)

    def _learn_from_first_release(self, state: dict[str, Any]) -> None:
        """0.1.0 took every column for numbers, and had no penalty."""
        names = column_names(self.n_features_in_ + 1)
        self._schema = replace(Schema.of_names(names), options=ReadOptions(numeric=names[:-1]))
        if model := state.get("_model"):
            self._model = model["loss"], model["intercept"], 0.0
        if state.get("_waiting"):
            table, weights = state["_waiting"]
            self._waiting = names, table, weights
        if self._result is None:
            self._weight = float(self._sketch.info()["rows"] or 0)
        else:
            self._weight, self._result.features = self._result.rows, list(names[:-1])
            self._keep(self._result)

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
        source = Matrix(table).renamed(self._schema.names)
        self._weight = _total(table, weights)
        penalty = _penalty(self._loss(), self._alpha(), self._weight)
        result = fitting.fit(source, self._loss(), weights=weights, penalty=penalty, **options)
        empty = set()
        if weights is not None and self._schema.levels:  # a level may have only rows of weight 0
            totals = zip(self._schema.terms, weights @ abs(table), strict=True)
            empty = {term.name for term, total in totals if term.level is not None and not total}
        self._keep(result, empty)
        # Rows that take less room than their sketch wait, since most models are never updated.
        self._sketch, self._refusal = None, None
        self._waiting = self._schema.names, table, None if weights is None else weights.copy()
        if 8 * table.size > sketch.nbytes:
            try:
                self._start_sketch()
            except SketchValueError as error:  # a value is beyond its range
                self._waiting, self._refusal = None, str(error)

    def _change(self, X: Any, y: Any, sample_weight: Any, sign: int) -> None:
        first = not self.__sklearn_is_fitted__()
        table, weights = self._rows(X, y, sample_weight, reset=first)
        intercept = true_or_false(self.fit_intercept, "fit_intercept")
        # The solve comes later, and must not see parameters that are set meanwhile.
        self._model = self._loss(), intercept, self._alpha()
        if first:
            self._sketch, self._weight = self._empty_sketch(), 0.0
        elif self._sketch is None:
            self._start_sketch()
        if self._sketch.columns != self._schema.names:
            self._sketch = self._sketch.with_columns(self._schema.names)
        (self._sketch.insert if sign > 0 else self._sketch.delete)(table, weights=weights)
        self._weight += sign * _total(table, weights)
        self._result = None

    def _start_sketch(self) -> None:
        if self._waiting is None:
            raise SketchValueError(f"the rows given to fit do not suit a sketch: {self._refusal}")
        names, table, weights = self._waiting
        sketch = self._empty_sketch(names)
        sketch.insert(table, weights=weights)
        self._sketch, self._waiting = sketch, None

    def _empty_sketch(self, names: tuple[str, ...] = ()) -> RegressionSketch:
        return RegressionSketch(names or self._schema.names, buckets=self.buckets, seed=self.seed)

    def _loss(self) -> Loss:
        return L1() if self.loss is None else checked_loss(self.loss)

    def _alpha(self) -> float:
        if isinstance(self.alpha, bool) or not 0 <= real_number(self.alpha, "alpha") < np.inf:
            raise SketchValueError(f"alpha must be a number from 0 up, not {self.alpha!r}")
        checked_penalty(_penalty(self._loss(), float(self.alpha), 1.0), [self._loss()])
        return float(self.alpha)

    def _keep(self, result: Fit, empty: Collection[str] = ()) -> None:
        """Hold a fit, under the user's own names. The `empty` levels have no weight."""
        schema, coef = self._schema, dict(zip(result.features, result.coef, strict=True))
        self._coef = np.array([coef.get(name, 0.0) for name in schema.names[:-1]])
        real = dict(zip(schema.kinds, self._names, strict=False))
        terms = {term.name: Term(real[term.column], term.level) for term in schema.terms[:-1]}
        fit = findings_of(result)
        absent = [name for name in result.features if name in empty or name in fit.design.absent]
        features, baselines, absent = (
            [terms[name].name for name in names]
            for names in (result.features, result.baselines, absent)
        )
        named = Schema(
            {real[name]: schema.kinds[name] for name in real},
            tuple(terms.values()),
            options=replace(schema.options, numeric=tuple(real[n] for n in schema.options.numeric)),
            positional=not hasattr(self, "feature_names_in_"),
        )
        design = Design.of(named, features, "y", fit.design.intercept, baselines, absent)
        self._result = Fit(replace(fit, design=design))

    def _rows(self, X: Any, y: Any, sample_weight: Any, reset: bool) -> tuple[Any, Floats | None]:
        """The rows as a matrix of the schema's terms, and their weights."""
        settings = {"accept_sparse": "csr", "dtype": np.float64, "y_numeric": True}
        if _is_table(X):
            validate_data(self, X, y, skip_check_array=True, reset=reset)
            X, y = check_X_y(self._matrix(X, reset), _unmasked(y, "y"), estimator=self, **settings)
        else:
            X, y = validate_data(
                self, _unmasked(X, "X"), _unmasked(y, "y"), reset=reset, **settings
            )
            self._schema = Schema.of_names(X.shape[1] + 1) if reset else self._schema
            if self._schema.levels:
                raise SketchTypeError("the model has text columns, so X must be a data frame")
        weights = None if sample_weight is None else as_weights(sample_weight, len(y))
        if not is_sparse(X):
            return np.column_stack([X, y]), weights
        from scipy import sparse

        return sparse.hstack([X, sparse.csr_array(y[:, None].astype(float))], "csr"), weights

    def _matrix(self, X: Any, reset: bool) -> Any:
        """Read a frame, whose new levels join the schema."""
        *names, target = column_names(self.n_features_in_ + 1)
        try:
            return self._matrix_of(Frame(X).renamed(names), target, reset)
        except SketchError as error:
            error.column = error.column and self._names[names.index(error.column)]
            error.advice = ""
            raise

    def _matrix_of(self, frame: Frame, target: str, reset: bool) -> Any:
        names = frame.columns
        if reset:
            kinds = {name: _kind(frame, name) for name in names}
            options = ReadOptions(numeric=tuple(n for n in names if kinds[n] != "category"))
            self._schema = Schema.of_kinds(kinds | {target: "number"}, options=options)
        schema = self._schema
        kinds = {name: schema.kinds[name] for name in names}
        scan = Scan(frame, replace(schema, kinds=kinds, terms=schema.terms[:-1]))
        block = scan.in_one_block()
        self._schema = schema.with_levels(scan.schema.levels)
        return np.empty((0, len(names))) if block is None else block.matrix(scan.schema)


def _total(table: Any, weights: Floats | None) -> float:
    return float(table.shape[0] if weights is None else weights.sum())


def _penalty(loss: Loss, alpha: float, weight: float) -> Penalty:
    """The penalty that is to the whole loss as `alpha` is to a row's."""
    weight = max(weight, 0.0)
    if loss.smooth:  # a norm grows as a root of the rows
        return Ridge(alpha * weight ** (1 / loss.power))
    return Lasso(alpha * weight * (pinball_multiple(loss) if loss.quantile else 1))


def _is_table(X: Any) -> bool:
    return is_frame(X) and not isinstance(X, np.ndarray)


def _kind(frame: Frame, name: str) -> Kind:
    """As scikit-learn does, take whatever can be read as numbers for numbers."""
    if frame.form(name) in ("times", "text") and frame.holds_times(name):
        return "time"
    as_numbers = Schema.of_kinds({name: "number"}, options=ReadOptions(numeric=(name,)))
    if frame.form(name) in ("text", "categories"):
        try:
            frame.block(as_numbers, 0, frame.count)
        except SketchError:
            scan = Scan(frame, Schema.of_kinds({name: "category"}))
            scan.in_one_block()
            if frame.form(name) == "text":
                check_levels(name, scan.tally.levels[name])
            return "category"
    return "number"


def _unmasked(values: Any, what: str) -> Any:
    """Refuse what scikit-learn would silently turn into numbers."""
    if isinstance(values, np.ma.MaskedArray | list | tuple):
        values = as_array(values, what)
    if getattr(getattr(values, "dtype", None), "kind", "") in ("m", "M"):
        raise SketchTypeError(f"{what} holds {values.dtype}; convert it to numbers, or use a frame")
    return values
