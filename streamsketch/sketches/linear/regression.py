"""The sketch that answers regressions."""

import contextlib
import inspect
import warnings
from collections.abc import Iterable, Mapping
from types import SimpleNamespace
from typing import Any, Never, TypedDict, Unpack, overload

from streamsketch.data.arrays import finite_floats, real_number
from streamsketch.data.choosing import term_positions, true_or_false
from streamsketch.data.events import is_table
from streamsketch.data.names import Column, Columns, in_order, listed
from streamsketch.data.opening import open_for, plain_block
from streamsketch.errors import SketchError, SketchTypeError, SketchValueError, warn
from streamsketch.models import Fit, Loss, Penalty, checked_loss, routes
from streamsketch.models.design import choose_terms
from streamsketch.models.spec import DEFAULT_LOSS, ModelSpec
from streamsketch.sketches.linear import audit, events, filling, query
from streamsketch.sketches.linear.base import Key
from streamsketch.sketches.linear.checking import checked_threads
from streamsketch.sketches.linear.coreset import Coreset
from streamsketch.sketches.linear.exact import row_bytes
from streamsketch.sketches.linear.extraction.peeling import Peeled
from streamsketch.sketches.linear.hyperplane import Hyperplane, best_hyperplane
from streamsketch.sketches.linear.leveled import LeveledSketch
from streamsketch.sketches.saving import Following

_PLAIN_MODEL = SimpleNamespace(loss=DEFAULT_LOSS, target=-1, features=None, intercept=0.0)

_PEELED_FOR_REPR = 1 << 27  # bytes; counting the rows of a larger sketch would hold up a prompt


class _Options(TypedDict, total=False):
    formula: str | None
    where: Any
    penalty: Penalty | None
    exclude: Columns
    baselines: Mapping[str, Any] | None
    strict: bool


class RegressionSketch(LeveledSketch, Following, kind="RegressionSketch"):
    """A summary of fixed size from which any robust regression can be had at any time.

    The state depends only on the multiset of updates: order, batching and sharding leave no trace,
    and a deletion cancels its insertion exactly. Small data is recovered whole and solved exactly.
    Large data gives a weighted sample, which favours the rows that matter to the question asked.
    Sketches merge if all their settings agree. The structure is SAMPLER and EXTRACT of Sohler and
    Woodruff (2011), Section 5.

    Args:
        columns: the columns' names, or their number.
        buckets: an even number, with which memory and accuracy grow.
        seed: decides all the randomness.
        max_rows: the most rows that may be present at a solve.
        expected_rows: tunes the sketch for about so many rows.
        resolution: values are rounded to multiples of it. It is one number, or one for each column.
        key_hash: ``"xxh3"`` or ``"murmur3"``, which turns text keys into integers.
        exact_rows: up to so many rows are held whole, so that every answer is exact. Beyond, they
            are a uniform sample. 100,000 is a good choice. Each takes 16 bytes a column.

    Raises:
        SketchError: if an argument cannot be used.

    >>> sketch = RegressionSketch(["x", "y"], seed=7)
    >>> sketch.insert([[0, 1], [1, 3], [2, 5], [3, 7], [4, 900], [5, 800], [6, 700]])
    >>> sketch.delete([[5, 800], [6, 700]])
    >>> fit = sketch.solve()
    >>> round(fit.intercept, 9), fit.coef.round(9).tolist(), fit.exact
    (1.0, [2.0], True)
    """

    def insert(
        self,
        block: Any,
        ids: Any = None,
        weights: Any = None,
        *,
        threads: int = 1,
        dropna: bool = False,
    ) -> None:
        """Add whole observations from any source: all of them, or on an error none.

        Args:
            block: an array, a frame, a path, or any other source. Named columns are matched by
                name, and those that the sketch does not have are ignored.
            ids: a column, or an array with an id for each row. A column is remembered, and used
                from then on. Without ids, a row's key is a hash of its content.
            weights: likewise, or one number. A weight of k is k copies.
            threads: how many threads may share the work.
            dropna: skip and count the rows with a missing value, as files always do.
        """
        self._feed(block, ids, weights, 1, threads, dropna)

    def delete(
        self,
        block: Any,
        ids: Any = None,
        weights: Any = None,
        *,
        threads: int = 1,
        dropna: bool = False,
    ) -> None:
        """Take back observations: all of them, or on an error none.

        Args:
            block: any source, with the rows as they now stand.
            ids: those that the rows were inserted with, as an array or a column.
            weights: likewise.
            threads: how many threads may share the work.
            dropna: skip and count the rows with a missing value, as files always do.

        Raises:
            SketchError: if a column is absent, or a value is missing, not finite or out of range.
        """
        self._feed(block, ids, weights, -1, threads, dropna)

    def _feed(
        self, data: Any, ids: Any, weights: Any, sign: int, threads: int, dropna: bool
    ) -> None:
        table, schema, threads = self._table, self._table.schema, checked_threads(threads)
        is_plain = dropna is False and not (schema.dropna or schema.weights or schema.ids)
        if is_plain and (block := plain_block(schema, data, ids, weights)):
            table.add_block(block, sign, threads)
            return
        with open_for(schema, data, ids=ids) as source:
            scan, remembered = filling.planned(table, source, ids, weights, dropna, sign)
            filling.feed(table, scan, remembered, sign, threads)

    def extend(
        self, updates: Iterable[tuple[Key, Column, float]] | Any, *, update_fields: Any = None
    ) -> None:
        """Apply every ``(i, j, delta)`` of an iterable, or of a table of events.

        At a bad update, or if the iterable raises, the updates before it are kept and no later
        one is consumed. The error says how many were kept, also in its attribute `applied`.
        Meanwhile the sketch can be solved or saved, with every update yielded so far.

        A table has a column for each of the three. It is applied wholly or not at all, and may
        bring new levels.

        Args:
            updates: an iterable of ``(i, j, delta)``; or a frame, a path or any other source.
            update_fields: the names of the table's columns for i, j and delta. By default they are
                ``("row", "column", "delta")``.

        Raises:
            SketchError: if an update is bad, or the iterable raises.
        """
        if update_fields is not None or is_table(updates):
            self._table.merge(events.change_of(self._table, updates, update_fields), grows=True)
        else:
            super().extend(updates)

    @overload
    def solve(
        self,
        loss: Loss = ...,
        target: Column = ...,
        features: Columns = ...,
        intercept: bool = ...,
        **options: Unpack[_Options],
    ) -> Fit: ...

    @overload
    def solve(
        self,
        loss: Iterable[Loss],
        target: Column | Iterable[Column] = ...,
        features: Columns = ...,
        intercept: bool = ...,
        **options: Unpack[_Options],
    ) -> list[Fit]: ...

    @overload
    def solve(
        self,
        loss: Loss = ...,
        target: Iterable[Column] = ...,
        features: Columns = ...,
        intercept: bool = ...,
        **options: Unpack[_Options],
    ) -> list[Fit]: ...

    @overload
    def solve(
        self,
        loss: Loss | Iterable[Loss] = ...,
        target: Column | Iterable[Column] = ...,
        features: Columns = ...,
        intercept: bool = ...,
        *,
        by: Column | Iterable[Column],
        **options: Unpack[_Options],
    ) -> dict[Any, Any]: ...

    def solve(
        self,
        loss: Loss | Iterable[Loss] = DEFAULT_LOSS,
        target: Column | Iterable[Column] = -1,
        features: Columns = None,
        intercept: bool = True,
        *,
        formula: str | None = None,
        where: Any = None,
        by: Columns = None,
        penalty: Penalty | None = None,
        exclude: Columns = (),
        baselines: Mapping[str, Any] | None = None,
        strict: bool = True,
        **others: Never,
    ) -> Any:
        """Return the `Fit` of `target` on `features`, by default on all other columns.

        Args:
            loss: what to minimise, or a list of losses.
            target: a column, or a list of them.
            features: a category stands for its levels.
            intercept: whether to fit a constant term.
            formula, where, by: as for `RowSketch.solve`. They are answered from the rows of
                `sample` alone, so give the sketch `exact_rows`.
            penalty: a `Lasso` or a `Ridge` on the coefficients. The fit then has no errors.
            exclude: columns that are no features.
            baselines: maps a category to the level that gets no coefficient.
            strict: whether rows that were deleted more often than inserted are an error. If not,
                they are left out, and a warning estimates their number.
            **others: refused, with the reason. Clusters need a `RowSketch`.

        Returns:
            A `Fit`; or a list of them for a list of losses or of targets, in which the losses
            vary fastest; with `by`, a dict of those.

        Raises:
            SketchError: if an argument cannot be used, or the sketch gives back no row.
        """
        spec = ModelSpec.of(
            routes.LINEAR_SKETCH,
            loss,
            target,
            features=features,
            intercept=intercept,
            formula=formula,
            where=where,
            by=by,
            penalty=penalty,
            exclude=exclude,
            baselines=baselines,
            **others,
        )
        schema, peeled = self._table.peeled()
        strict = true_or_false(strict, "strict")
        if spec.given & {"formula", "where", "by"}:
            from streamsketch.sketches.linear import questions

            found = questions.solve(spec, schema, peeled, strict)
        else:
            found = query.solve(spec, schema, peeled, strict, remarks=self._advice(peeled))
        if schema.ids:
            audit.damage(peeled, schema, by_id=True)._replace(negative=0).warn(schema)
        return found

    def _advice(self, peeled: Peeled) -> tuple[str, ...]:
        rows = len(peeled.rows) / peeled.reach[-1]
        if peeled.whole or self.exact_rows or rows * row_bytes(len(self.columns)) > self.nbytes:
            return ()
        return ("So few rows could be fitted exactly in this memory: see exact_rows.",)

    def cost(
        self,
        coef: Any,
        loss: Loss | None = None,
        target: Column | None = None,
        features: Columns = None,
        intercept: float | None = None,
    ) -> float:
        """Estimate the loss of a model on the data as it now stands.

        Args:
            coef: one number for each feature; or a `Fit`, which then gives the other defaults.
            loss: by default `L1`.
            target: by default the last column.
            features: by default all the other columns.
            intercept: the model's constant term, by default 0.

        Returns:
            The estimated loss, which is exact if the sketch gives back every row.

        Raises:
            SketchError: if an argument cannot be used, or the sketch gives back no row.
        """
        usual: Any = coef if isinstance(coef, Fit) else _PLAIN_MODEL
        coef = coef.coef if isinstance(coef, Fit) else coef
        loss = checked_loss(usual.loss if loss is None else loss)
        intercept = usual.intercept if intercept is None else intercept
        if isinstance(intercept, bool) and intercept:
            raise SketchValueError("here intercept is the model's constant term, not True or False")
        constant = float(finite_floats(real_number(intercept, "intercept"), "intercept"))
        schema, peeled = self._table.peeled()
        response, chosen = choose_terms(
            schema,
            usual.target if target is None else target,
            usual.features if features is None else features,
        )
        coef = finite_floats(in_order(coef, [schema.names[j] for j in chosen]), "coef", 1)
        if len(coef) != len(chosen):
            raise SketchValueError(f"there are {len(coef)} coefficients for {len(chosen)} features")
        if peeled.whole and not len(peeled.rows):
            return 0.0
        asked = query.Query(peeled, schema, response, chosen, constant != 0)
        if not peeled.whole and (caveat := loss.caveat(len(peeled.rows) / peeled.reach[-1])):
            warn(f"{caveat}; a second pass over the data gives the true cost")
        cost, risk = asked.cost(chosen, coef, constant, loss)
        risk.warn(of_fit=False)
        return cost

    def best_fit_hyperplane(self, columns: Columns = None, intercept: bool = False) -> Hyperplane:
        """Find the hyperplane that is nearest the rows in l1.

        Args:
            columns: those that span the space, by default all.
            intercept: whether it may miss the origin.

        Returns:
            An object with its `normal`, `offset`, `cost` and `columns`, and whether it is `exact`.

        Raises:
            SketchError: if an argument cannot be used, or the sketch gives back no row.
        """
        schema, peeled = self._table.peeled()
        chosen = term_positions(schema, range(len(schema.terms)) if columns is None else columns)
        if len(chosen) < 2:
            raise SketchValueError("a hyperplane needs at least two columns")
        return best_hyperplane(peeled, schema, chosen, true_or_false(intercept, "intercept"))

    def coreset(self) -> Coreset:
        """Return weighted rows that stand for the data in any L1 or quantile regression.

        Small data comes back whole. A row that was deleted more often than inserted, as in the
        difference of two sketches, has a negative weight.
        """
        schema, peeled = self._table.peeled()
        return query.coreset(peeled, schema)

    def _holding(self) -> str:
        if self.nbytes <= _PEELED_FOR_REPR and not self._table.is_empty():
            with contextlib.suppress(SketchError), warnings.catch_warnings(action="ignore"):
                _, peeled = self._table.peeled()
                count = audit.row_count(peeled)
                rows = f"{count:,.0f} row{'s' * (count != 1)}"
                is_counted = peeled.whole or peeled.count is not None
                return rows if is_counted else f"about {rows}"
        return super()._holding()

    def sample(self) -> Any:
        """Return the exact rows, which are a uniform sample or all, as a `pyarrow.Table`.

        Its column ``"_weight"`` says how many rows each stands for, times its copies. A category
        is text, and a time is a number. The column of ids is there if they are small integers.
        """
        from streamsketch.sketches.linear import questions

        return questions.sample(*self._table.peeled())

    def info(self) -> dict[str, Any]:
        """Return the sketch's columns, rows and settings as JSON data, and warn of any damage."""
        with self._table.reading() as buckets:
            return audit.facts(self._table.schema, buckets) | {"position": self.position}

    def refine(
        self,
        source: Any,
        loss: Loss | Iterable[Loss] = DEFAULT_LOSS,
        target: Column = -1,
        features: Columns = None,
        intercept: bool = True,
        **options: Any,
    ) -> Any:
        """Find the optimum of some data as `streamsketch.fit` does, starting from this sketch.

        The sketch takes the place of the first pass. If it is stale, that costs passes, and the
        answer is the same.

        Args:
            source: data that can be read again, with the sketch's columns.
            loss, target, features, intercept: as for `solve`, but with one target.
            **options: `weights`, `penalty`, `weight_type`, `method`, `size`, `passes`, `seed`,
                `threads`, `dropna`, `exclude` and `baselines`, as for `streamsketch.fit`.

        Returns:
            A `Fit`, or a list of them for a list of losses.

        Raises:
            SketchError: if an argument or a row cannot be used, or the source changes between
                passes.
        """
        from streamsketch.api.refining import refine

        options |= {"loss": loss, "target": target, "features": features, "intercept": intercept}
        return refine(self._table.schema, self.coreset, source, **options)


def with_settings(columns: Any, **settings: Any) -> RegressionSketch:
    """A new sketch, for a function that passes its spare keywords on."""
    known = list(inspect.signature(RegressionSketch).parameters)[1:]
    if unknown := [name for name in settings if name not in known]:
        raise SketchTypeError(
            f"unexpected keyword argument {unknown[0]!r}; a sketch's settings are {listed(known)}"
        )
    return RegressionSketch(columns, **settings)
