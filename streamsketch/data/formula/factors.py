"""One part of a formula, such as ``city`` or ``bs(np.log(area), df=4)``, and its values."""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from streamsketch.data.block import Block, Codes
from streamsketch.data.formula.categories import as_declared
from streamsketch.data.limits import MAX_TERMS
from streamsketch.data.names import shown
from streamsketch.data.source import DeclaredLevels
from streamsketch.errors import Place, SketchError, SketchValueError
from streamsketch.kernels.types import Flags, Floats, Ints

NOT_BY_ROW = (
    "does not give each row a value from that row alone, so it would depend on how the rows are "
    "split; use center(), scale() or a fixed number, or add it to the data as a column"
)
# Is given a transform that has no state yet, as a function of its data and state, and that data.
Learner = Callable[[Callable[..., Any], Any], dict[Any, Any]]


class RawRows:
    """Complete rows for a formula. A column is numbers, an array of texts, or `Codes`.

    A fault in a row is an error if `strict`, and else it is noted in `faults`, by its cause.
    """

    def __init__(
        self,
        count: int,
        columns: Mapping[str, Any],
        locate: Callable[[int], Place] | None = None,
        strict: bool = True,
    ) -> None:
        self.count, self.columns, self._locate, self._strict = count, columns, locate, strict
        self.faults: dict[str, Flags] = {}
        self.advice = ""

    @classmethod
    def of(cls, block: Block, strict: bool = True) -> "RawRows":
        numbers = {name: block.column(j) for j, name in enumerate(block.names)}
        return cls(len(block), numbers | block.categories, block.locate, strict)

    def array(self, name: str, rows: Any = slice(None)) -> Any:
        column = self.columns[name]
        if isinstance(column, Codes):
            return np.array(column.levels, object)[column.codes[rows]]
        return column[rows]

    def take(self, rows: Ints) -> "RawRows":
        """These rows, whose faults go unreported."""
        columns = {name: self.array(name, rows) for name in self.columns}
        return RawRows(len(rows), columns, strict=False)

    def fault(self, flags: Flags, cause: Callable[[int], str]) -> None:
        """Report the flagged rows. `cause` says what is wrong with one of them."""
        if not flags.any():
            return
        row = int(flags.argmax())
        if self._strict:
            place = self._locate(row) if self._locate else None
            raise SketchValueError(cause(row), place=place, advice=self.advice)
        self.faults[cause(row)] = flags


class Category(NamedTuple):
    """Row k has ``levels[codes[k]]``. `ordered` levels come in an order of their own."""

    levels: Sequence[Any]
    codes: Ints
    ordered: bool = False


@dataclass(eq=False)
class Factor:
    """A column, or a Python expression of columns.

    Attributes:
        code: the expression, or None for a column.
        columns: the column that each of its names stands for.
        scope: the values of its other names.
        declared: the levels of those columns that are more than text to the expression.
        whole: "int" or "bool", for the columns that the expression gets in that type.
        states: what each call of a transform such as ``bs`` has learned, in the order of the calls.
        levels: the `level_key` of each level, once they are fixed, if it is a category.
    """

    text: str
    code: str | None
    columns: dict[str, str]
    scope: dict[str, Any]
    declared: dict[str, DeclaredLevels] = field(default_factory=dict)
    states: list[dict[Any, Any]] = field(default_factory=list)
    levels: list[str] | None = None
    whole: dict[str, str] = field(default_factory=dict)

    def __str__(self) -> str:
        return f"the formula's {self.text!r}"

    def __getstate__(self) -> dict[str, Any]:
        """The scope may hold modules and lambdas. Some of formulaic's own go only by name."""
        import cloudpickle
        from formulaic.transforms import TRANSFORMS

        own = {id(value): name for name, value in TRANSFORMS.items()}
        named = {name: own[id(value)] for name, value in self.scope.items() if id(value) in own}
        others = {name: value for name, value in self.scope.items() if name not in named}
        return vars(self) | {"scope": (named, cloudpickle.dumps(others))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        import cloudpickle
        from formulaic.transforms import TRANSFORMS

        named, others = state["scope"]
        scope = {name: TRANSFORMS[own] for name, own in named.items()} | cloudpickle.loads(others)
        vars(self).update({"whole": {}} | state, scope=scope)

    @property
    def learns(self) -> bool:
        """Whether it calls a transform that takes something from the data, as knots are."""
        return any(map(_is_stateful, self.scope.values()))

    def evaluate(self, rows: RawRows, learner: Learner | None = None) -> Any:
        """Return whatever the expression gives. `learner` supplies any state that is lacking."""
        if self.code is None:
            column = rows.columns[self.text]
            return Category(*column) if isinstance(column, Codes) else column
        names, calls = dict(self.scope), itertools.count()
        for name, value in self.scope.items():
            if _is_stateful(value):
                names[name] = functools.partial(self._transformed, rows, learner, calls, value)
        names |= {name: self._series(rows, column) for name, column in self.columns.items()}
        try:
            with np.errstate(all="ignore"):
                return eval(self.code, names)
        except SketchError:
            raise
        except Exception as error:
            cause = f"{self} failed: {type(error).__name__}: {error}"
            raise SketchValueError(cause) from error

    def _series(self, rows: RawRows, column: str) -> Any:
        import pandas as pd

        cells = rows.array(column)
        if column in self.whole:
            with np.errstate(invalid="ignore"):
                typed = cells.astype(self.whole[column])
            rows.fault(typed != cells, lambda row: f"{self} has {cells[row]} for whole {column!r}")
            return pd.Series(typed)
        if column not in self.declared:
            return pd.Series(cells, copy=True)
        values, is_unknown = as_declared(cells, self.declared[column])
        rows.fault(
            is_unknown,
            lambda row: f"{self} has {shown(cells[row])}, which is not in the order of {column!r}",
        )
        return pd.Series(values)

    def _transformed(
        self,
        rows: RawRows,
        learner: Learner | None,
        calls: Iterator[int],
        function: Callable[..., Any],
        data: Any,
        /,
        *args: Any,
        **keywords: Any,
    ) -> Any:
        def transform(data: Any, state: dict[Any, Any]) -> Any:
            return function(data, *args, _state=state, **keywords)

        if (call := next(calls)) == len(self.states):
            sizes = [*args[:1], *map(keywords.get, ("df", "degree"))]
            is_basis = function.__name__ not in ("center", "scale", "standardize")
            if is_basis and any(isinstance(size, int) and size > MAX_TERMS for size in sizes):
                raise SketchValueError(f"{self} has over {MAX_TERMS:,} columns")
            if learner is None:
                raise SketchValueError(f"{self} {NOT_BY_ROW}")
            self.states.append(learner(transform, data))
        state = self.states[call]
        try:
            return transform(data, state)
        except ValueError:
            if not is_spline(state):
                raise
        low, high, values = state["lower_bound"], state["upper_bound"], np.asarray(data)
        rows.fault(
            (values < low) | (values > high),
            lambda row: (
                f"{self} is given {values[row]:g}, which is beyond the spline's bounds of {low:g} "
                f"and {high:g} (give it wider ones, or extrapolation='extend' or 'clip')"
            ),
        )
        return transform(values.clip(low, high), state)

    def values(self, rows: RawRows, learner: Learner | None = None) -> Category | Floats:
        """Return its levels, or its numbers with a column for each that it has."""
        value = self.evaluate(rows, learner)
        try:
            return self._understood(value, rows.count)
        except SketchError:
            raise
        except (TypeError, ValueError):  # such as a list in each row
            raise self._not_values() from None

    def _not_values(self) -> SketchValueError:
        return SketchValueError(f"{self} must give real numbers, or one column of levels")

    def _understood(self, value: Any, count: int) -> Category | Floats:
        """What `evaluate` has given, as `values` returns it."""
        if isinstance(value, Category):
            return value
        import pandas as pd

        kind = getattr(getattr(value, "__formulaic_metadata__", None), "kind", None)
        value = getattr(value, "__wrapped__", value)
        if isinstance(value, dict):
            value = np.column_stack([v for k, v in value.items() if not str(k).startswith("__")])
        value = value if hasattr(value, "shape") else np.asarray(value)
        if value.shape[:1] != (count,) or value.ndim > 2:
            raise SketchValueError(f"{self} {NOT_BY_ROW}")
        if value.ndim == 1 and isinstance(value.dtype, pd.CategoricalDtype):
            value = pd.Categorical(value)
            return Category(value.categories.tolist(), value.codes, ordered=True)
        is_declared = getattr(kind, "value", None) == "categorical"
        if value.ndim == 1 and (is_declared or value.dtype.kind in "OSU"):
            codes, levels = pd.factorize(value)
            return Category(levels.tolist(), codes)
        array = np.asarray(value)
        if is_declared or array.dtype.kind not in "biuf":
            raise self._not_values()
        return array.astype(float, copy=False).reshape(count, -1)

    def checked(self, rows: RawRows) -> Ints | Floats:
        """Return each row's place among the fixed `levels`, or else its finite numbers."""
        found = self.values(rows)
        if isinstance(found, Category) != (self.levels is not None):
            raise SketchValueError(f"{self} gives numbers for some rows, and levels for others")
        if not isinstance(found, Category):
            self.check_finite(rows, found)
            return found
        levels, codes, _ = found
        known = {key: k for k, key in enumerate(self.levels or ())}
        places = np.array([*(known.get(level_key(level), -1) for level in levels), 0])[codes]
        rows.fault(codes < 0, lambda row: f"{self} gives NaN")
        rows.fault(
            places < 0,
            lambda row: f"{self} has a level that the fit lacks, {_shown(levels[codes[row]])}",
        )
        return places

    def check_finite(self, rows: RawRows, numbers: Floats) -> None:
        def cause(row: int) -> str:
            what = "NaN" if np.isnan(numbers[row]).any() else "infinity"
            cells = {name: rows.array(name, [row]).tolist()[0] for name in self.columns.values()}
            given = " and ".join(f"{name} is {_shown(cell)}" for name, cell in cells.items())
            return f"{self} gives {what}" + f" where {given}" * bool(self.code and given)

        if not np.isfinite(numbers).all():
            finite: Any = np.isfinite(numbers).reshape(rows.count, -1)
            rows.fault(~finite.all(axis=1), cause)


def plain(level: Any) -> Any:
    """A whole number as an int. Blocks hold all numbers as floats."""
    is_whole = isinstance(level, float) and level.is_integer() and abs(level) <= 2**53
    return int(level) if is_whole else level


def _shown(cell: Any) -> str:
    return shown(cell) if isinstance(cell, str) else str(plain(cell))


def level_key(level: Any) -> str:
    """The text by which a level is known again, whichever type of number holds it."""
    return str(int(level) if isinstance(level, bool | np.bool_) else plain(level))


def is_spline(state: Mapping[Any, Any]) -> bool:
    return "lower_bound" in state and "upper_bound" in state


def _is_stateful(value: Any) -> bool:
    return getattr(value, "__is_stateful_transform__", False) is True
