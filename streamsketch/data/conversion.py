"""How columns of cells become a block, whether they come from a file, a frame or a database."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamsketch.data.block import Block, Codes, surely_finite
from streamsketch.data.keys import plain_keys
from streamsketch.data.schema import Schema
from streamsketch.errors import Place, SketchError, SketchTypeError, SketchValueError
from streamsketch.kernels.types import Floats
from streamsketch.values import arrow, cells, keys, levels
from streamsketch.values.column import Column
from streamsketch.values.display import shown
from streamsketch.values.types import TIME_TYPES, Type


@dataclass
class Cells:
    """Consecutive rows, not yet converted. Any error gets its place and its column.

    Attributes:
        columns: by name, as a `Column` takes them.
        styles: how a file writes each column. Columns in memory are typed, and have none.
        guessed: hears of each level or id that rests on a guess of the code page.
    """

    rows: int
    columns: Mapping[str, Any]
    locate: Callable[[int], Place]
    styles: Mapping[str, cells.Style] | None = None
    guessed: Callable[[str], None] = lambda text: None

    def block(self, schema: Schema) -> Block:
        names = tuple(name for name, kind in schema.kinds.items() if kind != "category")
        found: dict[str, tuple[Any, Type | None]] = {}
        if self.styles is not None:  # a file's numbers must be checked, which is faster all at once
            found = {name: (self._typed(name, schema), "number") for name in names}
        if not (is_finite := surely_finite([values for values, _ in found.values()], self.rows)):
            found = {name: self._numbers(name, schema) for name in names}
        numbers = [values for values, _ in found.values()]
        return Block(
            self.rows,
            names,
            numbers,
            {name: self.codes(name, schema) for name in schema.levels},
            self._ids(schema) if schema.ids else None,
            None if schema.weights is None else self._weights(schema.weights, schema),
            self.locate,
            types={name: type_ for name, (_, type_) in found.items()},
            finite=numbers if is_finite else None,
            labels={name: self._labels(name, schema) for name in schema.labels},
        )

    def error(self, index: Any, name: str, cause: str, advice: str = "") -> SketchValueError:
        return SketchValueError(cause, place=self.locate(int(index)), column=name, advice=advice)

    @contextmanager
    def _column(self, name: str, schema: Schema) -> Iterator[Column]:
        style, options = cells.TYPED if self.styles is None else self.styles[name], schema.options
        if options.missing or options.trim or schema.first_release:
            style = replace(
                style,
                missing=tuple(sorted({*style.missing, *options.missing})),
                verbatim=style.verbatim and not (options.trim and self.styles is not None),
                counts_periods=schema.first_release and schema.kinds.get(name) != "time",
            )
        try:
            yield Column(self.columns[name], style, self.guessed)
        except cells.BadCell as error:
            raise self.error(error.index, name, error.cause, error.advice) from None

    def _numbers(self, name: str, schema: Schema) -> tuple[Floats, Type | None]:
        """A column of numbers or times, with NaN for a missing one, and the type that it had."""
        if (found := self._typed(name, schema)) is not None:
            return self._finite(name, found), "number"
        with self._column(name, schema) as column:
            if schema.kinds.get(name) == "time":
                if column.value_type == "number":
                    raise self._holds(name, "numbers, but it held dates or durations before")
                return column.times()
            if column.value_type in TIME_TYPES:
                raise self._holds(name, "times, not numbers", cells.AS_TIMES)
            is_spelled = self.styles is not None or name in schema.options.numeric
            if column.value_type == "text" and not is_spelled:
                self._refuse_text(name, column)
            values = column.numbers()
        return self._finite(name, values), "categories" if column.type == "categories" else "number"

    def _typed(self, name: str, schema: Schema) -> Floats | None:
        """A column of numbers whose type says all that there is to know; None for any other."""
        has_marks = schema.options.missing or (self.styles and self.styles[name].missing)
        is_plain = not has_marks and schema.kinds.get(name) != "time"
        return arrow.typed_floats(self.columns[name]) if is_plain else None

    def _finite(self, name: str, values: Floats) -> Floats:
        """A file's numbers are checked here, and those in memory by the kernels."""
        if self.styles is not None and (infinite := np.isinf(values)).any():
            raise self.error(infinite.argmax(), name, "the value is infinite")
        return values

    def _holds(self, name: str, what: str, advice: str = "", row: int | None = None) -> SketchError:
        place = self.locate(row or 0)
        if row is None:  # the whole column is at fault
            place = place.file and Place.in_file(place.file)  # type: ignore[assignment]
        return SketchTypeError(f"holds {what}", place=place, column=name, advice=advice)

    def _refuse_text(self, name: str, column: Column) -> None:
        """A column of text without a value is as good as any other empty one."""
        if odd := column.first_unlike("number"):
            row, cell = odd
            is_alone = "number" in column.census() or not isinstance(cell, str)
            what = f"the {type(cell).__name__} {shown(cell)}" if is_alone else "text"
            advice = "convert it, or name it in {numeric} or {categorical} of {fit} or {sketch}"
            raise self._holds(name, f"{what}, not numbers", advice, row if is_alone else None)

    def _weights(self, name: str, schema: Schema) -> Floats:
        weights, _ = self._numbers(name, schema)
        if (negative := weights < 0).any():
            raise self.error(negative.argmax(), name, "the weight is negative")
        return weights

    def codes(self, name: str, schema: Schema) -> Codes:
        """A category, whose levels have the names that `schema` knows them by, if any."""
        known = schema.levels.get(name, {})
        with self._column(name, schema) as column:
            names, codes = column.levels(levels.are_values(known))
        if schema.as_written:
            names = [name and levels.as_written(name) for name in names]
        return Codes.of(names if schema.as_written else levels.named(names, known), codes)

    def _keys(self, schema: Schema, rule: int) -> Any:
        (name,), odd = schema.ids, None
        if self.styles is not None:
            odd = (
                *cells.MISSING,
                *cells.BOOLEANS,
                *self.styles[name].missing,
                *schema.options.missing,
            )
        return plain_keys(self.columns[name], rule, odd)

    def _labels(self, name: str, schema: Schema) -> Any:
        with self._column(name, schema) as column:
            return column.ids(self.styles is not None, as_they_stand=True)

    def _ids(self, schema: Schema) -> Any:
        """An array of integers, or of objects with None for a missing id."""
        if (
            schema.key_rule is not None
            and (found := self._keys(schema, schema.key_rule)) is not None
        ):
            return found
        parts = []
        for name in schema.ids:
            with self._column(name, schema) as column:
                if schema.ids_as_written:
                    parts.append(column.written())
                    continue
                parts.append(column.ids(self.styles is not None, schema.verbatim_ids))
            if parts[-1].dtype == object and schema.from_table and not schema.verbatim_ids:
                keys.Spellings().check(parts[-1])
        if len(parts) == 1:
            return parts[0]
        rows = zip(*(part.tolist() for part in parts), strict=True)
        return arrow.objects([None if None in row else row for row in rows])
