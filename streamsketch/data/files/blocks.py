"""Blocks of numbers, and how a batch of cells becomes them."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamsketch.data.columns import MAX_LEVELS, level_name
from streamsketch.data.files import arrays, cells
from streamsketch.data.files.profiles import is_number
from streamsketch.data.files.source import Batch, Source
from streamsketch.errors import SketchValueError, warn
from streamsketch.kernels.types import Flags, Floats, Ints

BLOCK_BYTES = 1 << 23
_TILE_CELLS = 1 << 15


@dataclass(frozen=True)
class Block:
    """One or more consecutive rows of a table.

    Attributes:
        names: a name for each column of `values`. Later blocks may have more levels.
        values: C-ordered float64, finite unless missing rows are kept.
        ids: an int64 array, or a list of int and str; None if not asked for. Where missing rows
            are kept, the list has None for a missing id.
        weights: finite and not negative; None if not asked for.
        locate: turns a row number in this block into "FILE, line N".
        position: JSON-able; ``blocks(..., start=position)`` goes on after this block.
    """

    names: tuple[str, ...]
    values: Floats
    ids: arrays.Keys | None
    weights: Floats | None
    locate: Callable[[int], str] = field(repr=False)
    position: dict[str, Any] = field(repr=False)


@dataclass
class Skipped:
    """The rows left out of a pass, and how many of them each column has no value for.

    It is false if there are none, and adds up over the pieces of a split.

    >>> print(Skipped(2, Counter(x=2)) + Skipped(1, Counter(y=1)))
    skipped 3 rows with a missing value ('x': 2, 'y': 1)
    """

    rows: int = 0
    columns: Counter[str] = field(default_factory=Counter)

    def __bool__(self) -> bool:
        return self.rows > 0

    def __add__(self, other: "Skipped") -> "Skipped":
        return Skipped(self.rows + other.rows, self.columns + other.columns)

    def __str__(self) -> str:
        blame = ", ".join(f"{name!r}: {n:,}" for name, n in self.columns.most_common())
        rows = "1 row" if self.rows == 1 else f"{self.rows:,} rows"
        return f"skipped {rows} with a missing value" + (f" ({blame})" if blame else "")


class Cells:
    """The columns of one batch, converted so that any error has its file, line and column."""

    def __init__(self, source: Source, batch: Batch, places: dict[str, int]) -> None:
        self.source, self.batch, self.places = source, batch, places
        self.gaps: dict[str, Flags] = {}  # for the columns that have any

    def error(self, row: Any, name: str, cause: Any) -> SketchValueError:
        return SketchValueError(f"{self.batch.locate(int(row))}, column {name!r}: {cause}")

    @contextmanager
    def _column(self, name: str) -> Iterator[tuple[Any, cells.Style]]:
        place = self.places[name]
        try:
            yield self.batch.columns[place], self.source.styles[place]
        except cells.BadCell as error:
            raise self.error(error.row, name, error) from None

    def numbers(self, name: str) -> Floats:
        with self._column(name) as (column, style):
            values = arrays.numbers(column, style)
        if not np.isfinite(values).all():
            if (infinite := np.isinf(values)).any():
                raise self.error(infinite.argmax(), name, "the value is infinite")
            self.gaps[name] = np.isnan(values)
        return values

    def labels(self, name: str, as_keys: bool = False) -> tuple[list[Any], Ints]:
        """The distinct labels (None for missing), and each row's index among them."""

        def convert(cell: Any) -> Any:
            text, legacy = cells.label(cell, style.options)
            if text is not None and legacy:
                self.source.report_legacy(text)
            return cells.key(cell, text, style) if as_keys and text is not None else text

        with self._column(name) as (column, style):
            labels, codes = arrays.distinct(column, convert)
        if None in labels:
            self.gaps[name] = np.array([label is None for label in labels])[codes]
        return labels, codes

    def keys(self, name: str) -> Any:
        """An array of int64, or of objects."""
        with self._column(name) as (column, style):
            keys = arrays.integer_keys(column)
        if keys is not None and not np.isin(keys, cells.missing_numbers(style)).any():
            return keys
        if words := arrays.word_keys(column, style):
            return np.array(words, object)
        labels, codes = self.labels(name, as_keys=True)
        return np.array(labels, object)[codes]


def as_keys(keys: Any) -> arrays.Keys:
    if keys.dtype != object:
        return keys
    listed = keys.tolist()
    small = all(type(key) is int and key < 2**63 for key in listed)
    return keys.astype(np.int64) if small else listed


@dataclass
class Assembler:
    """What one pass asks for, and the levels and gaps that it has met so far."""

    columns: Sequence[str]
    levels: dict[str, set[str]]  # for each text column
    inferred: dict[str, int]  # for text columns that nobody declared: distinct words in the sample
    id: str | None
    weights: str | None
    keep_missing: bool
    skipped: Skipped

    def blocks(self, found: Cells, part: int) -> Iterator[Block]:
        batch, count = found.batch, len(found.batch)
        if batch.totals:
            warn(f"{batch.locate(count - 1)} is a row of totals, and is left out")
            batch.columns = {j: column[:-1] for j, column in batch.columns.items()}
        if count > batch.totals:
            yield from self._blocks(found, part)
        if batch.totals and self.keep_missing:
            batch.columns = {j: [None] for j in batch.columns}
            batch.before, locate = batch.before + count - 1, batch.locate
            batch.locate = lambda row: locate(count - 1)
            yield from self._blocks(Cells(found.source, batch, found.places), part)

    def _blocks(self, found: Cells, part: int) -> Iterator[Block]:
        batch = found.batch
        data: dict[str, Any] = {
            name: found.labels(name) if name in self.levels else found.numbers(name)
            for name in self.columns
        }
        ids = None if self.id is None else found.keys(self.id)
        weights = None if self.weights is None else found.numbers(self.weights)
        if weights is not None and (negative := weights < 0).any():
            raise found.error(negative.argmax(), str(self.weights), "the weight is negative")
        complete = np.ones(len(batch), np.bool_)
        for gaps in found.gaps.values():
            complete &= ~gaps
        names: list[str] = []
        numeric, hot = {}, []
        for name in self.columns:
            if name in self.levels:
                labels, codes = data[name]
                levels = self._levels(found, name, labels, codes, complete)
                places = {level: len(names) + k for k, level in enumerate(levels)}
                hot.append(np.array([places.get(label, -1) for label in labels])[codes])
                names += [level_name(name, level) for level in levels]
            else:
                numeric[len(names)] = data[name]
                names.append(name)
        step = max(BLOCK_BYTES // (8 * len(names) or 1), 1)
        for start in range(0, len(batch), step):
            span = slice(start, min(start + step, len(batch)))
            kept = complete[span]
            self.skipped.rows += len(kept) - int(np.count_nonzero(kept))
            self.skipped.columns += {c: int(gaps[span].sum()) for c, gaps in found.gaps.items()}
            whole = kept.all()
            rows: Any = span if whole or self.keep_missing else start + np.flatnonzero(kept)
            count = len(kept) if rows is span else len(rows)
            if not count:
                continue
            values = _matrix(count, len(names), {j: c[rows] for j, c in numeric.items()})
            for place in hot if names else ():
                values[np.arange(count), place[rows]] = 1
            if self.keep_missing and not whole:
                values[~kept] = np.nan
            yield Block(
                tuple(names),
                values,
                None if ids is None else as_keys(ids[rows]),
                None if weights is None else weights[rows].copy(),
                _locator(batch, rows),
                {
                    "file": part,
                    "offset": batch.start,
                    "rows": batch.before + span.stop,
                    "skipped": [self.skipped.rows, dict(self.skipped.columns)],
                },
            )

    def _levels(
        self, found: Cells, name: str, labels: list[Any], codes: Ints, complete: Flags
    ) -> list[str]:
        """All the levels so far. A level that only skipped rows have is not one."""
        levels = self.levels[name]
        present = np.flatnonzero(np.bincount(codes[complete]))
        new = [k for k in present if labels[k] not in levels]
        for k in new:
            levels.add(labels[k])
            if len(levels) > MAX_LEVELS:
                cause = f"it has more than {MAX_LEVELS:,} levels; leave it out or group them"
                raise found.error(np.argmax(codes == k), name, cause)
        numbers = [k for k in new if name in self.inferred and is_number(labels[k])]
        count = sum(map(is_number, levels)) if numbers else 0
        if numbers and count > max(len(levels) - count, self.inferred[name]):
            raise found.error(
                np.argmax(codes == numbers[0]),
                name,
                f"the column starts with words but has more numbers, such as {labels[numbers[0]]}; "
                "use --missing for a word that stands for no value, or else --categorical",
            )
        return sorted(levels)


def _matrix(rows: int, width: int, columns: dict[int, Floats]) -> Floats:
    matrix = (np.empty if len(columns) == width else np.zeros)((rows, width))
    # In tiles, so that the rows being written stay in the cache from one column to the next.
    step = max(_TILE_CELLS // max(len(columns), 1), 512)
    for start in range(0, rows, step):
        tile = matrix[start : start + step]
        for j, column in columns.items():
            tile[:, j] = column[start : start + step]
    return matrix


def _locator(batch: Batch, rows: Any) -> Callable[[int], str]:
    locate, count = batch.locate, len(batch)
    return lambda row: locate(int(np.arange(count)[rows][row]))
