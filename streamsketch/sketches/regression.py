"""The sketch that answers regressions."""

from collections.abc import Iterable
from types import SimpleNamespace
from typing import Any, overload

import numpy as np

from streamsketch.data.arrays import as_weights, finite_floats, is_sparse, real_number, whole_number
from streamsketch.data.columns import Column, choose_columns, column_indices
from streamsketch.data.frames import in_order
from streamsketch.errors import SketchValueError, warn
from streamsketch.kernels.types import Floats
from streamsketch.models import L1, Fit, Loss, checked_loss
from streamsketch.sketches.leveled.coreset import Coreset
from streamsketch.sketches.leveled.extraction import Extraction
from streamsketch.sketches.leveled.hyperplane import Hyperplane, best_hyperplane
from streamsketch.sketches.leveled.query import Query
from streamsketch.sketches.leveled.state import RESOLUTION, LeveledSketch

Columns = Iterable[Column] | Column | None
_L1 = L1()
_PLAIN_MODEL = SimpleNamespace(loss=_L1, target=-1, features=None, intercept=0.0)


class RegressionSketch(LeveledSketch, kind="RegressionSketch"):
    """A summary of fixed size from which any robust regression can be had at any time.

    The state depends only on the multiset of updates: order, batching and sharding leave no trace,
    and a deletion cancels its insertion exactly. Small data is recovered whole and solved exactly.
    Large data gives a weighted sample, which favours the rows that matter to the question asked.

    >>> sketch = RegressionSketch(["x", "y"], seed=7)
    >>> sketch.insert([[0, 1], [1, 3], [2, 5], [3, 7], [4, 900], [5, 800], [6, 700]])
    >>> sketch.delete([[5, 800], [6, 700]])
    >>> fit = sketch.solve()
    >>> round(fit.intercept, 9), fit.coef.round(9).tolist(), fit.exact
    (1.0, [2.0], True)

    `columns` is a list of names or a count. Memory and accuracy grow with `buckets`. `max_rows`
    bounds the rows present at a solve, and `expected_rows` tunes the sketch for about that many.
    Values are rounded to multiples of `resolution`, one number or one per column. `key_hash`,
    ``"xxh3"`` or ``"murmur3"``, turns text keys into integers. Sketches merge if all of these and
    `seed` agree.

    The structure is SAMPLER and EXTRACT of Sohler and Woodruff (2011), Section 5.
    """

    def insert(self, block: Any, ids: Any = None, weights: Any = None, *, threads: int = 1) -> None:
        """Add whole observations: an array, a sparse matrix, or a data frame matched by name.

        Without `ids` a row's key is a hash of its content. A weight of k is k copies.
        """
        self._observe(block, ids, weights, 1.0, threads)

    def delete(self, block: Any, ids: Any = None, weights: Any = None, *, threads: int = 1) -> None:
        """Take back observations, given as they now stand and with the ids they came with."""
        self._observe(block, ids, weights, -1.0, threads)

    def _observe(self, block: Any, ids: Any, weights: Any, sign: float, threads: int) -> None:
        threads = whole_number(threads, "threads", 1, 1024)
        block = self._as_block(block)
        keys = np.empty(0, np.uint64) if ids is None else self._as_ids(ids, block)
        weights = np.empty(0) if weights is None else _countable(weights, block.shape[0])
        block = block.tocsr() if is_sparse(block) else block
        with self._lock:
            self._add_rows(keys, block, weights, True, sign, threads)

    @overload
    def solve(
        self, loss: Loss = ..., target: Column = ..., features: Columns = ..., intercept: bool = ...
    ) -> Fit: ...

    @overload
    def solve(
        self,
        loss: Loss | Iterable[Loss] = ...,
        target: Column | Iterable[Column] = ...,
        features: Columns = ...,
        intercept: bool = ...,
    ) -> Any: ...

    def solve(
        self,
        loss: Loss | Iterable[Loss] = _L1,
        target: Column | Iterable[Column] = -1,
        features: Columns = None,
        intercept: bool = True,
    ) -> Any:
        """Return the `Fit` of `target` on `features`, by default on all other columns.

        A list of losses or of targets gives a list of fits; with both, the losses vary fastest.
        """
        losses, targets = _listed(loss), _listed(target)
        for each in losses:
            checked_loss(each)
        if features is None and len(targets) > 1:
            taken = column_indices(self._columns, targets)
            features = [j for j in range(len(self._columns)) if j not in taken]
        elif features is not None:
            features = column_indices(self._columns, features)
        models = [choose_columns(self._columns, each, features) for each in targets]
        if not intercept and any(not chosen for _, chosen in models):
            raise SketchValueError("there is nothing to fit: no features and no intercept")
        peeled = self._peel()
        queries = (Query(peeled, self._columns, *m, bool(intercept)) for m in models)
        fits = [query.fit(each) for query in queries for each in losses]
        return fits if _is_list(loss) or _is_list(target) else fits[0]

    def cost(
        self,
        coef: Any,
        loss: Loss | None = None,
        target: Column | None = None,
        features: Columns = None,
        intercept: float | None = None,
    ) -> float:
        """Estimate the loss of a model on the data as it now stands.

        `coef` has one number per feature and `intercept` is the model's constant term. The
        defaults are those of `solve`, and an intercept of 0; or, if `coef` is a `Fit`, its own.
        """
        usual: Any = coef if isinstance(coef, Fit) else _PLAIN_MODEL
        coef = coef.coef if isinstance(coef, Fit) else coef
        loss = checked_loss(usual.loss if loss is None else loss)
        intercept = usual.intercept if intercept is None else intercept
        if isinstance(intercept, bool) and intercept:
            raise SketchValueError("here intercept is the model's constant term, not True or False")
        constant = float(finite_floats(real_number(intercept, "intercept"), "intercept"))
        response, chosen = choose_columns(
            self._columns,
            usual.target if target is None else target,
            usual.features if features is None else features,
        )
        coef = finite_floats(in_order(coef, [self._columns[j] for j in chosen]), "coef", 1)
        if len(coef) != len(chosen):
            raise SketchValueError(f"there are {len(coef)} coefficients for {len(chosen)} features")
        peeled = self._peel()
        if peeled.whole and not len(peeled.rows):
            return 0.0
        query = Query(peeled, self._columns, response, chosen, True)
        if not peeled.whole and (caveat := loss.caveat(len(peeled.rows) / peeled.reach[-1])):
            warn(f"{caveat}; a second pass over the data gives the true cost")
        return query.cost(chosen, coef, constant, loss)

    def best_fit_hyperplane(self, columns: Columns = None, intercept: bool = False) -> Hyperplane:
        """Return the hyperplane nearest the rows in l1. It meets the origin unless `intercept`."""
        everything = range(len(self._columns))
        chosen = column_indices(self._columns, everything if columns is None else columns)
        if len(chosen) < 2:
            raise SketchValueError("a hyperplane needs at least two columns")
        return best_hyperplane(self._peel(), self._columns, chosen, bool(intercept))

    def coreset(self) -> Coreset:
        """Return weighted rows that stand for the data in any L1 or quantile regression.

        Small data comes back whole. A row that was deleted more often than inserted, as in the
        difference of two sketches, has a negative weight.
        """
        peeled, columns = self._peel(), list(range(len(self._columns)))
        found = Extraction(peeled, self._columns, columns, 1.0, columns[:-1]).sample()
        ids = np.append(peeled.ids.view(np.int64), np.zeros(found.noisy.sum(), np.int64))
        return Coreset(found.rows, found.weights, ids, ~found.noisy)

    def refine(
        self,
        source: Any,
        loss: Loss | Iterable[Loss] = _L1,
        target: Column = -1,
        features: Columns = None,
        intercept: bool = True,
        **options: Any,
    ) -> Any:
        """Return the optimum of `source`, as `streamsketch.fit` does, from this sketch's fit."""
        from streamsketch.multipass import refine

        return refine(
            self, source, loss, target=target, features=features, intercept=intercept, **options
        )


def _countable(weights: Any, rows: int) -> Floats:
    """Weights rounded as the count will be, so that a row's sums and its count agree."""
    given = as_weights(weights, rows)
    rounded = np.where(given < 1, np.rint(np.minimum(given, 1) / RESOLUTION) * RESOLUTION, given)
    if np.count_nonzero(rounded) < np.count_nonzero(given):
        warn(
            f"weights below {RESOLUTION / 2:.1g} are too small to count, so their rows are ignored"
        )
    return rounded


def _is_list(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | bytes)


def _listed(value: Any) -> list[Any]:
    return list(value) if _is_list(value) else [value]
