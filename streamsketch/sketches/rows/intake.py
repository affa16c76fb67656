"""A source's rows on their way into a store, with the columns and types that they bring."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from xxhash import xxh3_64_intdigest

from streamsketch.data.block import Block, Codes
from streamsketch.data.doubts import changed_type, warn_of_late_categories
from streamsketch.data.limits import check_cells
from streamsketch.data.names import MAX_COLUMNS, column_names
from streamsketch.data.options import ReadOptions
from streamsketch.data.scan import Scan
from streamsketch.data.schema import Schema
from streamsketch.data.source import Source
from streamsketch.data.tables import Matrix
from streamsketch.errors import Place, SketchTypeError, SketchValueError, warn
from streamsketch.sketches.rows.arrivals import Arrivals
from streamsketch.sketches.rows.held_levels import HeldLevels, as_levels
from streamsketch.sketches.rows.ids import IdTexts, keys_of
from streamsketch.sketches.rows.long_integers import rounded_columns
from streamsketch.sketches.rows.store import Store
from streamsketch.values import cells
from streamsketch.values.display import shown
from streamsketch.values.types import (
    TEXT_TYPES,
    TIME_TYPES,
    Kind,
    described,
    kind_of,
    type_of,
    widened,
)

WEIGHT = "_weight"
_FORM_KINDS: dict[str, Kind] = {"numbers": "number", "times": "time"}


class Intake:
    """One call's reading. Its attributes are up to date with whatever it has yielded.

    Attributes:
        header, types: as a `Store` has them.
        total: the running sum of the rows' contents, from which rows without ids get their keys.
            In files it starts anew in each block, from the block's origin and `salt`.
    """

    def __init__(self, store: Store, options: ReadOptions, total: int) -> None:
        self._settings, self._options, self.total, self.salt = store.settings, options, total, total
        self.header, self.types = list(store.header), dict(store.types)
        self._ledger, self._adds_columns = store.ledger, store.settings.columns is None
        self._spellings, self._levels = store.id_spellings, HeldLevels(store.texts, store.ledger)
        self._rows = store.count
        if store.count:
            self._spellings.assume_plain()
        self._rounded: set[str] = set()  # the columns that have had a warning of that

    def read(self, source: Source, are_old: bool = False) -> Iterator[Arrivals]:
        """Rows that `are_old` are only to be taken back, so they bring no new columns."""
        source = source.united()
        self._adds_columns &= not are_old
        for part in source.tables([name for name in self._settings.header if source.has(name)]):
            if part.columns:
                scan = self.scan_of(part)
                blocks = scan.source.read(scan.schema)
                yield from (self.arrivals(scan, block) for block in blocks if not block.filler)

    def scan_of(self, source: Source) -> Scan:
        """How to read a source whose parts all have the same columns."""
        if not (source := source.united()).columns:
            warn(f"{source} has no rows")
            return Scan(source, Schema.of_kinds({}), grows=False)
        source = self.named(source)
        return Scan(source, self._schema(source), gaps="keep", grows=False)

    def named(self, source: Any) -> Any:
        """An array's columns are the sketch's, by position."""
        header = tuple(self.header)
        if source.named or not header or {*header} <= {*source.columns}:
            return source
        for names in (header, self._settings.columns or ()):
            if len(names) == len(source.columns):
                return source.renamed(names)
        if header == column_names(len(header)):
            return source
        raise SketchValueError(
            f"an array must have the sketch's {len(header)} columns, not {len(source.columns)}"
        )

    def _schema(self, source: Source) -> Schema:
        settings = self._settings
        needed = [*settings.ids, *filter(None, [settings.weights])]
        if settings.columns and not source.of_records:  # a dict may leave out what is missing
            needed += [name for name in settings.columns if not self.types.get(name)]
        if self._ledger and not source.of_records:
            needed += [name for name in self._ledger.columns if name not in needed]
        if absent := [name for name in needed if not self._has(source, name)]:
            raise source.lacks(absent)
        if self._adds_columns:
            check_cells(min(source.count or 0, settings.size), len(source.columns))
            self._add_columns(source)
        kinds = {name: self._kind(source, name) for name in self.types if self._has(source, name)}
        if isinstance(source, Matrix) and {*source.columns} == {*kinds, *settings.ids}:
            kinds = {n: kinds.get(n, "number") for n in source.columns}  # so nothing is copied
        options = replace(source.options, categorical=(), numeric=()).over(self._options)
        options = replace(options, categorical=tuple(kinds))  # no doubts: kinds are checked here
        roles = {"ids": settings.ids, "weights": settings.weights}
        return Schema.of_kinds(kinds, **roles, options=options, verbatim_ids=True, as_written=True)

    def _has(self, source: Source, name: str) -> bool:
        """In a file, a name may differ in case or spaces, unless it is then another of ours."""
        if not (source.has(name) and source.in_files):
            return source.has(name)
        spelled = source.resolve(name)
        return spelled == name or not (spelled in self.types or spelled in self._settings.ids)

    def _add_columns(self, source: Source) -> None:
        settings = self._settings
        source.warn_of_unshared(())
        named = [*self.header, *settings.ids, *filter(None, [settings.weights])]
        named += self._ledger.columns if self._ledger else []
        spelled = {source.resolve(n): n for n in reversed(named) if self._has(source, n)}
        known = set(self.header)
        for name in (spelled.get(name, name) for name in source.columns):
            if name == WEIGHT and name != settings.weights:
                advice = f"if the table is a sample, pass {{weights:'{WEIGHT}'}}"
                raise SketchValueError("has a name that is reserved", column=name, advice=advice)
            if name not in self.types and name not in settings.ids:
                self.types[name] = None
            if name not in known:
                known.add(name)
                column_names([name])  # which refuses one that could not be saved
                self.header.append(name)
        if len(self.header) > MAX_COLUMNS:
            raise SketchValueError(f"a sketch can have {MAX_COLUMNS:,} columns")

    def _kind(self, source: Source, name: str) -> Kind:
        """How to read a column, which must go with what it has held."""
        known = self.types[name]
        if name == self._settings.weights:
            return "number"
        if known is None:
            return self._first_kind(source, name)
        kind, form = kind_of(known), source.form(name)
        if kind != "category" and form == "categories":
            if source.resolve(name) in map(source.resolve, source.options.categorical):
                cause = f"is asked for as categories, but it held {described(known)} before"
                raise SketchTypeError(cause, column=name, advice="build the sketch anew")
            if source.in_files or source.example(name).value_type != "text":
                warn_of_late_categories(name, known)
        if source.in_files or known == "categories" or _FORM_KINDS.get(form, "category") == kind:
            return kind
        column = source.example(name, with_values=True)
        if kind == "time" and column.value_type == "text":
            return kind
        if odd := column.first_unlike(kind):
            place = Place.in_memory(source.first_row + odd[0])
            raise changed_type(name, known, type_of(odd[1]), place)
        return kind if column.census() else "category"  # as which an empty one of any type is read

    def _first_kind(self, source: Source, name: str) -> Kind:
        form = source.form(name)
        if source.resolve(name) in map(source.resolve, source.options.numeric):
            return "time" if source.holds_times(name) else "number"
        if form == "numbers" and self._ledger and source.is_written(name):
            return "category" if self._ledger.needs_text(name) else "number"
        if form == "times" and source.in_files and not source.time_type(name):
            return "category"
        if form == "text" and not source.in_files:
            _warn_of_strays(source, name)
        return _FORM_KINDS.get(form, "category")

    def _checked(self, block: Block, source: Source) -> Block:
        """Settle each column's type by its first value, and refuse one that changes its kind."""
        if source.in_files:
            block = self._with_late_numbers(block, source)
        found: dict[str, Any] = dict.fromkeys(block.names, "number")
        found |= {name: type_ for name, type_ in block.types.items() if type_ in TIME_TYPES}
        for name in block.categories:
            found[name] = "categories" if source.form(name) == "categories" else "text"
        for name, type_ in found.items():
            known = self.types.get(name, type_)
            if known == type_ or (row := _first_value(block, name)) is None:
                continue
            try:
                self.types[name] = widened(known, type_)
            except ValueError:
                raise changed_type(name, known, type_, block.locate(row)) from None
            if self._ledger:
                self._ledger.check_type(name, self.types[name])
        if block.weights is not None and (infinite := np.isinf(block.weights)).any():
            place, name = block.locate(int(infinite.argmax())), self._settings.weights or ""
            raise SketchValueError("the weight is infinite", place=place, column=name)
        return block

    def _with_late_numbers(self, block: Block, source: Any) -> Block:
        """A file's column that is empty at first is read as text, but may then hold numbers."""
        for name, (levels, codes) in block.categories.items():
            if source.form(name) != "nothing" or self.types[name] in TEXT_TYPES:
                continue
            style = source.style(name, block)
            with suppress(cells.BadCell):
                values = np.array([*(cells.number(level, style) for level in levels), np.nan])
                others = {key: value for key, value in block.categories.items() if key != name}
                names, numbers = (*block.names, name), [*block.numbers, values[codes]]
                block = replace(block, names=names, numbers=numbers, categories=others)
        return block

    def arrivals(self, scan: Scan, block: Block) -> Arrivals:
        ids = self._settings.ids
        keys = keys_of(block, ids) if ids else None
        if ids and block.ids.dtype == object:
            self._spellings.check(block.ids)
        if (name := scan.schema.weights) and name not in block.names:  # as a model's scan has it
            numbers: Any = [*map(block.column, range(len(block.names))), block.weights]
            block = replace(block, names=(*block.names, name), numbers=numbers)
        block = self._checked(block, scan.source)
        if not scan.grows:  # which a model's scan does, whose numbers are floats in any case
            self._warn_of_rounding(block, scan.source)
        levels = {
            name: as_levels(name, column if scan.grows else self._held(name, column))
            for name, column in block.categories.items()
            if self.types[name] in TEXT_TYPES
        }
        self._rows += len(block)
        check_cells(min(self._rows, self._settings.size), len(self.types))
        numbers = block.numbers
        if isinstance(numbers, list):
            parts = [column[:, np.newaxis] for column in numbers]
        else:
            parts = [numbers if isinstance(numbers, np.ndarray) else numbers.toarray()]
        if keys is not None:
            return Arrivals(block.names, parts, keys, levels, IdTexts.of(block.ids))
        arrivals = Arrivals(block.names, parts, np.zeros(len(block), np.uint64), levels)
        if block.origin:
            start = xxh3_64_intdigest(np.array(block.origin, "<u8").tobytes(), self.salt)
            self.total = (self.total + arrivals.key_by_contents(start)) % 2**64
        else:
            self.total = arrivals.key_by_contents(self.total)
        return arrivals

    def _warn_of_rounding(self, block: Block, source: Source) -> None:
        for name in rounded_columns(block, source, {*self._settings.ids, *self._rounded}):
            self._rounded.add(name)
            cause = "has integers beyond 2^53, which are rounded to about 16 digits"
            warn(cause, column=name, advice="to keep them whole, make them text or categorical")

    def _held(self, name: str, column: Codes) -> Codes:
        return self._levels.named(name, column, self.types[name] == "categories")


def _warn_of_strays(source: Source, name: str) -> None:
    """One word among numbers or times would make a column text for good."""
    column = source.example(name)
    for kind, count in column.census().most_common(1):
        if kind != "category" and (odd := column.first_unlike(kind)):
            warn(
                f"has {shown(odd[1])} among {count:,} {described(kind)}, and so is kept as text",
                place=Place.in_memory(source.first_row + odd[0]),
                column=name,
                advice="give None for a missing value",
            )


def _first_value(block: Block, name: str) -> int | None:
    """The first row in which a column has a value, if there is one."""
    if name in block.categories:
        present = block.categories[name].codes >= 0
    else:
        present = ~np.isnan(block.column(block.positions[name]))
    return int(present.argmax()) if present.any() else None
