"""The sketch of a table whose rows come, change and go."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Never, Self, TypedDict, Unpack, overload

import numpy as np

from streamsketch.data.names import Column, Columns
from streamsketch.errors import SketchError
from streamsketch.models import Fit, Loss, Penalty, routes
from streamsketch.models.spec import DEFAULT_LOSS, Errors, ModelSpec, WeightType
from streamsketch.sketches.rows import corrections, solving, viewing
from streamsketch.sketches.rows.focus.ledger import Ledger
from streamsketch.sketches.rows.settings import DEFAULT_SIZE, Settings
from streamsketch.sketches.rows.store import Store
from streamsketch.sketches.rows.table import RowTable, State
from streamsketch.sketches.saving import Following, table_of
from streamsketch.terminal import printable
from streamsketch.values.display import listed


class _Options(TypedDict, total=False):
    formula: str | None
    penalty: Penalty | None
    cluster: Column | None
    errors: Errors
    draws: int | None
    absorb: Columns
    weight_type: WeightType | None
    where: Any
    dropna: bool
    categorical: Columns
    numeric: Columns
    exclude: Columns
    baselines: Mapping[str, Any] | None


class RowSketch(Following, kind="RowSketch"):
    """All the rows of a changing table while they fit, and from then on those that matter.

    It keeps numbers, text, times and missing values, so the model is chosen after the stream. Up
    to `size` rows every fit is exact. Beyond, it holds a priority sample (Duffield, Lund and
    Thorup, 2007) that favours extreme values and rare levels, and weighs each row by its chance.

    >>> sketch = RowSketch(ids="id")
    >>> sketch.insert({"id": [1, 2, 3, 4], "area": [50, 60, 70, 80], "price": [5, 6, 99, 99]})
    >>> sketch.insert({"id": 3, "area": 70, "price": 7})
    >>> sketch.delete([4])
    >>> fit = sketch.solve(target="price")
    >>> fit.coef.round(9).tolist(), fit.exact
    ([0.1], True)

    Args:
        size: the most rows to hold. Each takes 8 bytes a column and 24 more.
        ids: the column of row ids, or several that make one up. With ids, rows can be replaced,
            deleted and corrected. Sketches that merge must not share an id.
        weights: the column of weights. A weight of k is k copies.
        columns: the columns to keep, by default all. They also name an array's columns.
        seed: decides which rows are sampled.
        focus: an `L1` or `Quantile` fit to keep exact, or a list of them. Half of `size` then goes
            to the rows near its hyperplane, and each row that leaves must bring its old values.

    Raises:
        SketchError: if an argument cannot be used.
    """

    _table: RowTable

    def __init__(
        self,
        size: int = DEFAULT_SIZE,
        ids: str | Iterable[str] | None = None,
        weights: str | None = None,
        columns: Iterable[str] | None = None,
        seed: int = 0,
        focus: Fit | Sequence[Fit] | None = None,
    ) -> None:
        settings = Settings.checked(size, ids, weights, columns, seed)
        ledger = None if focus is None else Ledger.of(focus, settings)
        self._table = RowTable(State(Store(settings, ledger)))

    def _describe(self, description: dict[str, Any]) -> None:
        self._table = RowTable.described(description)

    # What it is.

    @property
    def size(self) -> int:
        """The most rows that it holds."""
        return self._table.settings.size

    @property
    def seed(self) -> int:
        """It decides which rows are sampled. Only sketches with one seed merge."""
        return self._table.settings.seed

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns so far, with the ids and weights among them."""
        return self._table.store.header

    @property
    def complete(self) -> bool:
        """Whether it still holds every row. Once false, that stays so."""
        with self._table.lock:
            self._table.flush()
            return self._table.store.lanes is None

    @property
    def nbytes(self) -> int:
        """The size of the state in memory."""
        return self._table.nbytes

    def sample(self) -> Any:
        """Return the held rows as a `pyarrow.Table`, in order of integer ids.

        Its column ``"_weight"`` says how many rows each stands for, times any weight of its own.
        """
        with self._table.reading() as store:
            return viewing.weighted_table(store)

    def info(self) -> dict[str, Any]:
        """Return the sketch's columns, rows and settings as JSON data."""
        with self._table.reading() as store:
            settings, chances = self._table.settings, store.chances(np.arange(store.count))
            return {
                "columns": list(store.header),
                "kinds": {name: store.types.get(name, "id") for name in store.header},
                "rows": round((1 / chances).sum()),
                "held": store.count,
                "exact": store.lanes is None,
                "id": ",".join(settings.ids) or None,
                "weights": settings.weights,
                "options": self._table.options.to_record(),
                "nbytes": self.nbytes,
                "size": settings.size,
                "seed": settings.seed,
                "position": self._table.position,
                "focus": store.ledger and store.ledger.described(),
            }

    def __repr__(self) -> str:
        try:
            facts = self.info()
        except SketchError:  # as while it reads a source
            return f"<{self._table.as_call()}>"
        rows = f"{facts['rows']:,} row{'s' * (facts['rows'] != 1)}"
        held = f"{rows}, all held" if facts["exact"] else f"about {rows}, {facts['held']:,} held"
        contents = f"of {listed(self.columns, 8)}: {held}" if self.columns else "with no rows yet"
        return printable(f"<{self._table.as_call()} {contents}>")

    # Changes.

    def insert(self, source: Any) -> None:
        """Add rows: all of them, or on an error none.

        With ids, a row replaces the one that has its id; with a focus, delete that one first. A
        column that the sketch has not seen is missing in earlier rows, and one that the source
        lacks is missing in these.

        Args:
            source: a frame, an array, a path or any other source, or one row as a dict.

        Raises:
            SketchError: if an id is missing, a column changes its kind, or a file cannot be read.
        """
        self._table.insert(source)

    def delete(self, ids: Any) -> None:
        """Remove rows: all of them, or on an error none.

        An id that the sketch does not have is passed over, with a warning if it can tell.

        Args:
            ids: one id, many, or a source that has the id column. With a focus it must be a source
                with the rows as they were inserted.

        Raises:
            SketchError: if the sketch has no ids; or with a focus, if old values are absent or are
                seen to be wrong.
        """
        self._table.delete(ids)

    def drop(self, filters: Any) -> None:
        """Remove the rows that meet a condition. It needs no ids.

        Args:
            filters: as in `pyarrow.parquet`: a list like ``[("day", "<", cutoff)]`` of terms that
                must all hold, or a list of such lists of which any may; or a pyarrow expression.

        Raises:
            SketchError: if the condition cannot be applied to its column, or the sketch has a
                focus.
        """
        self._table.drop(filters)

    def update(self, i: Any, j: Column, delta: float) -> None:
        """Add to one number of a row that exists.

        Args:
            i: the row's id.
            j: the column's name or index.
            delta: what to add.

        Raises:
            SketchError: if the sketch has no ids or has a focus, the column holds no numbers, or a
                delta is not finite.
        """
        self.update_many([i], [j], [delta])

    def update_many(self, rows: Any, cols: Any, deltas: Any) -> None:
        """Apply the updates ``(rows[k], cols[k], deltas[k])``: all of them, or on an error none.

        Args:
            rows: the ids.
            cols: the columns' names or indices.
            deltas: what to add.

        Raises:
            SketchError: if the sketch has no ids or has a focus, the column holds no numbers, or a
                delta is not finite.
        """
        self._table.correct(lambda _: [corrections.Corrections(rows, cols, deltas)])

    def extend(self, updates: Any, *, update_fields: Any = None) -> None:
        """Apply many updates: all of them, or on an error none.

        Args:
            updates: an iterable of ``(i, j, delta)``; or a table with a column for each of the
                three, as a frame, a path or any other source.
            update_fields: the names of those columns, by default ``("row", "column", "delta")``.

        Raises:
            SketchError: if the sketch has no ids or has a focus, the column holds no numbers, or a
                delta is not finite.
        """
        self._table.correct(
            lambda store: corrections.batches(updates, update_fields, store, self._table.options)
        )

    def unfocus(self) -> Self:
        """Give up the focus, so that rows can again be deleted by id, dropped and corrected.

        The rows near its hyperplane go too, which leaves a sample of about half the size.

        Returns:
            This sketch.
        """
        self._table.unfocus()
        return self

    # Fitting.

    @overload
    def solve(
        self,
        loss: Loss = ...,
        target: Column = ...,
        features: Columns = ...,
        intercept: bool | None = ...,
        *,
        by: None = ...,
        **options: Unpack[_Options],
    ) -> Fit: ...

    @overload
    def solve(
        self,
        loss: Iterable[Loss],
        target: Column = ...,
        features: Columns = ...,
        intercept: bool | None = ...,
        *,
        by: None = ...,
        **options: Unpack[_Options],
    ) -> list[Fit]: ...

    @overload
    def solve(
        self,
        loss: Loss = ...,
        target: Column = ...,
        features: Columns = ...,
        intercept: bool | None = ...,
        *,
        by: Column | Iterable[Column],
        **options: Unpack[_Options],
    ) -> dict[Any, Fit]: ...

    @overload
    def solve(
        self,
        loss: Iterable[Loss],
        target: Column = ...,
        features: Columns = ...,
        intercept: bool | None = ...,
        *,
        by: Column | Iterable[Column],
        **options: Unpack[_Options],
    ) -> dict[Any, list[Fit]]: ...

    def solve(
        self,
        loss: Loss | Iterable[Loss] = DEFAULT_LOSS,
        target: Column = -1,
        features: Columns = None,
        intercept: bool | None = None,
        *,
        formula: str | None = None,
        penalty: Penalty | None = None,
        cluster: Column | None = None,
        errors: Errors = "sandwich",
        draws: int | None = None,
        absorb: Columns = (),
        weight_type: WeightType | None = None,
        where: Any = None,
        by: Columns = None,
        dropna: bool = True,
        categorical: Columns = (),
        numeric: Columns = (),
        exclude: Columns = (),
        baselines: Mapping[str, Any] | None = None,
        **others: Never,
    ) -> Any:
        """Return the `Fit` of the table as it now stands, or a list of them for a list of losses.

        Rows with a missing value in a used column are skipped and counted, if `dropna`.
        In a sketch with a focus, each of the loss, target, features, intercept and kinds of column
        is by default that of the focus, unless another target or a formula is given. So is
        `weight_type`, in any case.

        Args:
            loss: what to minimise.
            target: by default the last column other than the ids and weights.
            features: by default all the other columns. A text column stands for its levels.
            intercept: whether to fit a constant term, as it does by default.
            where: a condition on the rows to fit, as `drop` takes it.
            by: a column, or several. The result is then a dict from its values to their fits.
            cluster: a column whose equal values mark rows that may be dependent.
            formula, penalty, weight_type, errors, draws, absorb: as for `streamsketch.fit`.
            dropna, categorical, numeric, exclude, baselines: likewise.
            **others: refused, with the reason.

        Returns:
            A `Fit` for a loss and a list of them for a list; with `by`, a dict of those.

        Raises:
            SketchError: if an argument cannot be used, or no row can.
        """
        optional = {"intercept": intercept, "weight_type": weight_type}
        spec = ModelSpec.of(
            routes.ROW_SKETCH,
            loss,
            target,
            features=features,
            formula=formula,
            penalty=penalty,
            cluster=cluster,
            errors=errors,
            draws=draws,
            absorb=absorb,
            where=where,
            by=by,
            dropna=dropna,
            categorical=categorical,
            numeric=numeric,
            exclude=exclude,
            baselines=baselines,
            **{name: value for name, value in optional.items() if value is not None},
            **others,
        )
        return solving.solve(solving.held_in(self._table, where), spec)

    # Merging and comparing.

    def merge(self, other: "RowSketch") -> Self:
        """Add the rows of another sketch to this one.

        Args:
            other: a `RowSketch` with the same settings and focus, and with ids of its own.

        Returns:
            This sketch.

        Raises:
            SketchError: if they differ in a setting or the kind of a column, or both hold some id.
        """
        return self._add(other, 1)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, RowSketch):
            return NotImplemented
        return self._table.equals(table_of(other))
