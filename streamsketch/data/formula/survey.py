"""A pass that gathers what a formula must know of all the rows: levels, and data to learn from."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from streamsketch.data.formula.factors import (
    NOT_BY_ROW,
    Category,
    Factor,
    RawRows,
    is_spline,
    plain,
)
from streamsketch.data.scan import Scan
from streamsketch.data.schema import MAX_LEVELS
from streamsketch.errors import SketchValueError
from streamsketch.kernels.types import Floats, Ints

# Knots and centres come from all the rows up to this many, and from a sample of this size beyond.
# That takes 4 MB for each transform, and puts a knot within about 0.001 of its share of the rows.
LEARNED_ROWS = 250_000
_PROBE_ROWS = 256
_GOLDEN = np.uint64(0x9E3779B97F4A7C15)


def _draws(positions: Ints) -> Any:
    """A different pseudo-random integer for each row number, by the SplitMix64 finaliser."""
    bits = (positions.astype(np.uint64) + np.uint64(1)) * _GOLDEN
    for shift, factor in (30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(factor)
    return bits ^ (bits >> np.uint64(31))


class Least:
    """The `size` rows with the least draws. It does not matter in what pieces they come."""

    def __init__(self, size: int) -> None:
        self._size, self._limit, self._count = size, np.iinfo(np.uint64).max, 0
        self.parts: list[list[Any]] = []

    def wanted(self, draws: Any) -> Ints:
        """Those of some rows that may be among the least."""
        rows = np.flatnonzero(draws <= self._limit)
        is_many = len(rows) > self._size
        return rows[np.argpartition(draws[rows], self._size)[: self._size]] if is_many else rows

    def add(self, draws: Any, *columns: Any) -> None:
        self.parts.append([draws, *columns])
        self._count += len(draws)
        if self._count > 2 * self._size:
            self.columns()

    def merge(self, other: "Least") -> None:
        for part in other.parts:
            self.add(*part)

    def columns(self) -> list[Any]:
        """The columns of the rows that are kept, in the order of their draws."""
        draws, *columns = map(np.concatenate, zip(*self.parts, strict=True))
        kept = np.argsort(draws)[: self._size]
        self.parts, self._count = [[each[kept] for each in (draws, *columns)]], len(kept)
        if len(kept) == self._size:
            self._limit = draws[kept[-1]]
        return self.parts[0][1:]


class Lesson:
    """The data of a transform that has no state yet: a sample of it, and its extremes."""

    def __init__(self, size: int) -> None:
        self.sample, self.rows, self.ends = Least(size), 0, list[float]()

    def add(self, positions: Ints, draws: Any, data: Any) -> None:
        rows = self.sample.wanted(draws)
        self.sample.add(draws[rows], positions[rows], data[rows])
        is_numbers = data.ndim == 1 and data.dtype.kind in "iuf"
        self._note(len(data), [data.min(), data.max()] if is_numbers else [])

    def merge(self, other: "Lesson") -> None:
        self.sample.merge(other.sample)
        self._note(other.rows, other.ends)

    def _note(self, rows: int, ends: list[float]) -> None:
        self.rows, ends = self.rows + rows, sorted(self.ends + ends)
        self.ends = ends[:1] + ends[-1:]

    def state(self, transform: Callable[..., Any], copies: Floats | None) -> dict[Any, Any]:
        """Let the transform learn. Row k stands for ``copies[k]`` rows, if that is given."""
        positions, data = self.sample.columns()
        order = np.argsort(positions)
        data, is_whole = data[order], len(data) == self.rows and copies is None
        if copies is not None:  # evenly spaced picks make a sample in which all weigh the same
            reach = np.cumsum(copies[positions[order]])
            count = min(round(reach[-1]), LEARNED_ROWS)
            data = data[np.searchsorted(reach, (np.arange(count) + 0.5) * (reach[-1] / count))]
        state: dict[Any, Any] = {}
        transform(data, state)
        if is_spline(state) and not is_whole:  # its bounds must hold every row
            transform(np.append(data, self.ends), state := {})
        return state


class _Unlearned(BaseException):
    """Ends an evaluation at a transform with no state. It is no error, so nothing catches it."""


def _interrupt(transform: Any, data: Any) -> dict[Any, Any]:
    raise _Unlearned(data)


def _check_not_rounded(factor: Factor, levels: list[Any]) -> None:
    """Blocks hold numbers as floats, in which long ids run together."""
    if any(isinstance(level, float) and 2**53 <= abs(level) <= 2**64 for level in levels):
        cause = f"{factor} has numbers beyond 2^53 as levels, which may have been rounded"
        raise SketchValueError(cause, advice="name their column in {categorical}")


class FormulaSurvey:
    """What one pass finds out about some factors.

    Attributes:
        lessons: for each factor that has a transform without a state, the first such one's data.
        levels: for each other factor that is a category, the levels that it has.
        orders: the order that a category has given its levels, if it has.
    """

    def __init__(self, factors: Sequence[Factor], learned_rows: int) -> None:
        self._factors, self.learned_rows = factors, learned_rows
        self.first_rows, self.names, self.rows = Least(_PROBE_ROWS), list[str](), 0
        self.lessons: dict[str, Lesson] = {}
        self.levels: dict[str, set[Any]] = {}
        self.orders: dict[str, Sequence[Any]] = {}

    def read(self, scan: Scan) -> "FormulaSurvey":
        """Take the rows of a source, or of a piece of one."""
        start = scan.start
        for block in scan:
            if block.filler:
                continue
            positions, start = start + np.arange(len(block)), start + len(block)
            if gaps := block.gaps(scan.schema):
                complete = np.flatnonzero(~np.any(list(gaps.values()), axis=0))
                block, positions = block.take(complete), positions[complete]
            if len(block):
                self._add(RawRows.of(block), positions)
        return self

    def _add(self, rows: RawRows, positions: Ints) -> None:
        draws, self.names = _draws(positions), list(rows.columns)
        self.rows += rows.count
        if len(few := self.first_rows.wanted(draws)):
            self.first_rows.add(draws[few], *rows.take(few).columns.values())
        for factor in self._factors:
            try:
                found = factor.values(rows, _interrupt)
            except _Unlearned as unlearned:
                data = np.asarray(unlearned.args[0])
                if data.shape[:1] != (rows.count,):
                    raise SketchValueError(f"{factor} {NOT_BY_ROW}") from None
                if data.dtype.kind == "f":
                    factor.check_finite(rows, data)
                lesson = self.lessons.setdefault(factor.text, Lesson(self.learned_rows))
                lesson.add(positions, draws, data)
                continue
            if isinstance(found, Category):
                present = np.flatnonzero(np.bincount(found.codes[found.codes >= 0])).tolist()
                _check_not_rounded(factor, [found.levels[k] for k in present])
                self.add_levels(factor.text, {plain(found.levels[k]) for k in present})
                if found.ordered:
                    self.orders[factor.text] = found.levels

    def add_levels(self, text: str, levels: set[Any]) -> None:
        self.levels[text] = self.levels.get(text, set()) | levels
        if len(self.levels[text]) > MAX_LEVELS:
            raise SketchValueError(f"the formula's {text!r} has more than {MAX_LEVELS:,} levels")

    @property
    def probe(self) -> RawRows:
        """A few of the rows, to try the formula on."""
        columns = dict(zip(self.names, self.first_rows.columns(), strict=True))
        return RawRows(min(self.rows, _PROBE_ROWS), columns, strict=False)

    def merge(self, other: "FormulaSurvey") -> None:
        self.first_rows.merge(other.first_rows)
        self.names, self.rows = self.names or other.names, self.rows + other.rows
        self.orders |= other.orders
        for text, lesson in other.lessons.items():
            self.lessons.setdefault(text, Lesson(self.learned_rows)).merge(lesson)
        for text, levels in other.levels.items():
            self.add_levels(text, levels)
