"""The sketch of a table whose rows come, change and go."""

import threading
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict
from typing import Any, Never, Self, TypedDict, Unpack, overload

import numpy as np

from streamsketch.data.arrays import whole_number
from streamsketch.data.names import Column, Columns, column_names
from streamsketch.data.options import ReadOptions
from streamsketch.errors import SketchTypeError, SketchValueError
from streamsketch.models import Fit, Loss, Penalty, routes
from streamsketch.models.spec import DEFAULT_LOSS, ModelSpec, WeightType
from streamsketch.sketches import fileformat, offsets
from streamsketch.sketches.following import Following
from streamsketch.sketches.rows import fileformat as records
from streamsketch.sketches.rows import merging, removal, solving, viewing
from streamsketch.sketches.rows.editing import Editing
from streamsketch.sketches.rows.focus.ledger import Ledger
from streamsketch.sketches.rows.settings import DEFAULT_SIZE, Settings
from streamsketch.sketches.rows.store import Store
from streamsketch.values.types import TEXT_TYPES, TIME_TYPES


class _Options(TypedDict, total=False):
    formula: str | None
    penalty: Penalty | None
    cluster: Column | None
    weight_type: WeightType | None
    where: Any
    dropna: bool
    categorical: Columns
    numeric: Columns
    exclude: Columns
    baselines: Mapping[str, Any] | None


class RowSketch(Editing, Following, kind="RowSketch"):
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

    def __init__(
        self,
        size: int = DEFAULT_SIZE,
        ids: str | Iterable[str] | None = None,
        weights: str | None = None,
        columns: Iterable[str] | None = None,
        seed: int = 0,
        focus: Fit | Sequence[Fit] | None = None,
    ) -> None:
        self._settings = Settings.checked(size, ids, weights, columns, seed)
        self._lock = threading.RLock()
        ledger = None if focus is None else Ledger.of(focus, self._settings)
        self._store = Store(self._settings, ledger)
        self._options = ReadOptions()
        self._total = 0
        self._waiting = []
        self._is_consuming = self._has_warned_of_focus = False
        self._strangers = removal.Strangers(self.size)

    # What it is.

    @property
    def size(self) -> int:
        """The most rows that it holds."""
        return self._settings.size

    @property
    def seed(self) -> int:
        """It decides which rows are sampled. Only sketches with one seed merge."""
        return self._settings.seed

    @property
    def columns(self) -> tuple[str, ...]:
        """The columns so far, with the ids and weights among them."""
        return self._store.header

    @property
    def complete(self) -> bool:
        """Whether it still holds every row. Once false, that stays so."""
        with self._lock:
            self._flush()
            return self._store.lanes is None

    @property
    def nbytes(self) -> int:
        """The size of the state in memory."""
        with self._reading() as store:
            return store.nbytes + self._strangers.nbytes

    def sample(self) -> Any:
        """Return the held rows as a `pyarrow.Table`, in order of integer ids.

        Its column ``"_weight"`` says how many rows each stands for, times any weight of its own.
        """
        with self._reading() as store:
            return viewing.weighted_table(store)

    def info(self) -> dict[str, Any]:
        """Return the sketch's columns, rows and settings as JSON data."""
        with self._reading() as store:
            settings, chances = self._settings, store.chances(np.arange(store.count))
            return {
                "columns": list(store.header),
                "kinds": {name: store.types.get(name, "id") for name in store.header},
                "rows": round((1 / chances).sum()),
                "held": store.count,
                "exact": store.lanes is None,
                "id": ",".join(settings.ids) or None,
                "weights": settings.weights,
                "options": self._options.to_record(),
                "nbytes": self.nbytes,
                "size": settings.size,
                "seed": settings.seed,
                "position": self._position,
                "focus": store.ledger and store.ledger.described(),
            }

    def __repr__(self) -> str:
        given = {name: value for name, value in asdict(self._settings).items() if value}
        given |= {"ids": given["ids"][0]} if len(given.get("ids", ())) == 1 else {}
        shown = [f"{name}={value!r}" for name, value in given.items()]
        if ledger := self._store.ledger:
            shown.append(f"focus=<{'; '.join(ledger.described())}>")
        return f"RowSketch({', '.join(shown)})"

    # Change streams, and the focus.

    def _target(self) -> Any:
        from streamsketch.sketches.rows.changes import RowTarget
        from streamsketch.sketches.rows.focus.changes import FocusTarget

        return FocusTarget(self) if self._store.ledger else RowTarget(self)

    def unfocus(self) -> Self:
        """Give up the focus, so that rows can again be deleted by id, dropped and corrected.

        The rows near its hyperplane go too, which leaves a sample of about half the size.

        Returns:
            This sketch.
        """
        with self._reading() as store:
            store.unfocus()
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
            formula, penalty, weight_type: as for `streamsketch.fit`.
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
        return solving.solve(self._held(where), spec)

    def _held(self, where: Any = None) -> solving.Held:
        with self._reading() as store:
            if not store.count:
                raise SketchValueError("the sketch is empty: it has no rows to fit")
            self._warn_if_sparse(self.size, store.count)
            return solving.held_by(store, where, self._options)

    # Merging and comparing.

    def copy(self) -> Self:
        """Return an equal sketch, which later changes to this one leave alone."""
        with self._reading() as store:
            sketch = self._empty()
            sketch._store, sketch._total = store.copy(), self._total
            sketch.position, sketch._offsets = self._position, self._offsets
            return sketch

    def _empty(self) -> Self:
        """It keeps the columns and their types, so that its shards read their rows alike."""
        sketch = type(self).__new__(type(self))
        RowSketch.__init__(sketch, **asdict(self._settings))
        sketch._store.ledger = self._store.ledger and self._store.ledger.empty()
        sketch._store.set_columns(self._store.header, self._store.types)
        sketch._options = self._options
        return sketch

    def _maker(self) -> Callable[[], Self]:
        return self._empty()._empty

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

    def _add(self, other: Any, sign: int, grows: bool = False) -> Self:
        if sign < 0:
            raise SketchTypeError(
                "a RowSketch cannot be subtracted, since it is not linear",
                advice="delete the rows by their ids, or remove them with {drop}",
            )
        if not isinstance(other, RowSketch):
            raise SketchTypeError(f"a RowSketch merges with another, not {type(other).__name__}")
        with self._holding_with(other):
            mine, theirs = self._store, other._store
            types = merging.joined_types(mine, theirs)
            theirs.tidy()
            if mine.ids:
                mine.tidy()
                merging.check_disjoint(mine, theirs)
            mine = mine.copy() if mine is theirs else mine
            mine.set_columns(list(dict.fromkeys([*mine.header, *theirs.header])), types)
            mine.absorb(theirs)
            self._store, self._total = mine, (self._total + other._total) % 2**64
            self._options = self._options.joined(other._options)
            self._offsets = offsets.joined(self._offsets, other._offsets)
        return self

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, RowSketch):
            return NotImplemented
        with self._holding_with(other):
            (mine, my_arrays), (theirs, their_arrays) = self._contents(), other._contents()
        same = all(
            mine.get(key) == theirs.get(key) for key in ("options", "columns", "sizes", "focus")
        )
        pairs = zip(my_arrays, their_arrays, strict=False)
        return same and all(a.tobytes() == b.tobytes() for a, b in pairs)

    # Saving.

    def _contents(self) -> tuple[dict[str, Any], list[Any]]:
        with self._reading() as store:
            sizes, arrays = records.contents(store)
            return {
                "options": asdict(self._settings),
                "columns": [[name, store.types.get(name, "id")] for name in store.header],
                "reading": self._options.to_record(),
                "total": self._total,
                "sizes": sizes,
                **({"focus": store.ledger.to_record()} if store.ledger else {}),
            }, arrays

    def _describe(self, description: dict[str, Any]) -> int:
        RowSketch.__init__(self, **description["options"], focus=None)
        if "focus" in description:
            self._store.ledger = Ledger.from_record(description["focus"])
        found, ids = dict(description["columns"]), self._settings.ids
        names = [name for name, _ in description["columns"]]
        types = {name: type_ for name, type_ in found.items() if name not in ids}
        if not {*types.values()} <= {None, "number", *TEXT_TYPES, *TIME_TYPES}:
            raise ValueError("a column's type is unknown")
        self._store.set_columns(column_names(names) if names else (), types)
        self._options = ReadOptions(**description["reading"])
        self._total = whole_number(description["total"], "total", 0, 2**64 - 1)
        return records.nbytes(records.layout(self._store, description["sizes"]))

    def _unpack(self, contents: fileformat.Contents) -> None:
        records.unpack(self._store, contents.description["sizes"], contents)
