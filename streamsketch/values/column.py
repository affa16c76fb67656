"""Some cells of one column, and what they are as numbers, times, levels or ids."""

import functools
import math
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch.kernels.types import Floats, Ints
from streamsketch.values import arrow, cells, keys, levels, many_numbers, many_times, times
from streamsketch.values.cells import TYPED, BadCell, Style
from streamsketch.values.types import TIME_TYPES, Kind, Type, kind_of, type_of, widened

_LOOKED_AT = 1000  # cells of text, to see whether they spell times


class Column:
    """A bad cell is a `BadCell` that has its index.

    Args:
        given: the cells, in a form that `arrow.of_any` gives.
        style: how their source writes them.
        guessed: hears of each level or id that rests on a guess of the code page.
    """

    def __init__(
        self, given: Any, style: Style = TYPED, guessed: Callable[[str], None] = lambda text: None
    ) -> None:
        if getattr(given, "type", None) == arrow.PERIODS:
            given = arrow.plain(given).field(int(style.counts_periods))
        self._given, self._style, self._guessed = given, style, guessed

    @functools.cached_property
    def _cells(self) -> Any:
        return arrow.plain(self._given)

    # What it holds.

    @functools.cached_property
    def type(self) -> Type | None:
        """What its values are by their own types. Text is text, whatever it spells."""
        return _type_of(self._given)

    @functools.cached_property
    def value_type(self) -> Type | None:
        """The same, but for categories that of their levels."""
        return _type_of(self._cells) if self.type == "categories" else self.type

    @property
    def holds_times(self) -> bool:
        """Whether it has times, or begins with text that looks like them."""
        if self.value_type != "text":
            return self.value_type in TIME_TYPES
        return any(times.looks_like_time(str(cell).strip()) for cell in self._head)

    @property
    def time_type(self) -> Type | None:
        """The type of its times, or of the time that its first text spells."""
        if self.value_type != "text":
            return self.value_type if self.value_type in TIME_TYPES else None
        return times.type_of(str(next(iter(self._head), "")).strip())

    @property
    def _head(self) -> list[Any]:
        found = self._cells
        found = found if isinstance(found, list) else found.drop_null()[:_LOOKED_AT].to_pylist()
        return [cell for cell in found if cell is not None][:_LOOKED_AT]

    @property
    def number_type(self) -> str:
        """Say "bool" or "int" if its values are typed so, and else "float"."""
        found = self._cells
        if isinstance(found, list):
            given = [cell for cell in found if cell is not None]
            if given and all(isinstance(cell, bool | np.bool_) for cell in given):
                return "bool"
            return (
                "int"
                if given and all(isinstance(cell, int | np.integer) for cell in given)
                else "float"
            )
        name = str(found.dtype if isinstance(found, np.ndarray) else found.type)
        return "bool" if name == "bool" else "int" if "int" in name else "float"

    @property
    def is_exact_as_floats(self) -> bool:
        """Whether its type, or for a list its values, show that no integer will be rounded."""
        found = self._cells
        if isinstance(found, list):
            return not any(map(_is_long_integer, found))
        if isinstance(found, np.ndarray):
            return found.dtype.kind in "bf"
        return pa.types.is_floating(found.type)

    def census(self) -> Counter[Kind]:
        """How many of its values are of each kind."""
        found = arrow.from_numpy(self._cells)
        if isinstance(found, list):
            return Counter(kind_of(type_of(cell)) for cell in found if cell is not None)
        return +Counter({kind_of(self.value_type): len(found) - found.null_count})

    def first_unlike(self, kind: Kind) -> tuple[int, Any] | None:
        """The index of the first value that is not of a kind, and that value."""
        found = arrow.from_numpy(self._cells)
        if isinstance(found, list):
            given = ((k, cell) for k, cell in enumerate(found) if cell is not None)
            return next(((k, cell) for k, cell in given if kind_of(type_of(cell)) != kind), None)
        if not self.census().keys() - {kind}:
            return None
        first = int(arrow.floats(found.is_valid()).argmax())
        return first, found[first].as_py()

    # Readings.

    def numbers(self) -> Floats:
        """The values, with NaN for a missing one. Infinity is left for the caller to find."""
        return many_numbers.numbers(self._cells, self._style)

    def times(self) -> tuple[Floats, Type | None]:
        """Days since 1970 or seconds, with NaN for a missing time, and the times' type."""
        return many_times.values(self._cells, self._style)

    def levels(self, are_values: bool = False) -> tuple[Sequence[str | None], Ints]:
        """The name of each distinct cell (None if missing), and each row's index there or -1.

        If the levels `are_values`, a file's text is read as the number that it spells, if any.
        """
        found, style = arrow.from_numpy(self._cells), self._style
        is_typed = self.value_type != "text"
        if style.verbatim and not style.missing and (coded := arrow.as_codes(found)):
            return coded
        if is_typed and not isinstance(found, list) and self.value_type is not None:
            if self.value_type in TIME_TYPES:
                found = many_times.as_text(found)
            elif style.verbatim:
                found = found.cast(pa.string())

        def level(cell: Any) -> str | None:
            is_text = isinstance(cell, str | bytes)
            if style.verbatim and is_text:
                text = self._as_it_stands(cell)
                is_gap = text in style.missing or (
                    is_typed and (text == "nan" or levels.spelled(text) in style.missing)
                )
                return None if is_gap else levels.of_typed(text) if is_typed else text
            if (name := self._label(cell)) is None:
                return None
            if is_typed or type_of(cell) != "text":
                return levels.of_typed(name)
            if not is_text or style.verbatim:
                return name
            text = cells.decode(cell)[0]
            return (are_values and self._as_number(text)) or levels.of_written(text)

        return arrow.distinct(found, level)

    def _as_it_stands(self, cell: str | bytes) -> str:
        with suppress(UnicodeDecodeError):
            return cell if isinstance(cell, str) else cell.decode()
        self._guessed(text := cells.decode(cell)[0])
        return text

    def _label(self, cell: Any) -> str | None:
        text, is_legacy = levels.label(cell, self._style.missing)
        if text is not None and is_legacy:
            self._guessed(text)
        if text is not None and self.value_type in TIME_TYPES and "out of range" in text:
            raise BadCell("the date is out of range")
        return text

    def _as_number(self, text: str) -> str | None:
        """The level of a number such as 0,5 or $5, whose value depends on the file's style."""
        if not (text.lstrip("+-").isdigit() or text.lower() in cells.BOOLEANS):
            with suppress(BadCell):
                if math.isfinite(number := cells.number(text, self._style)):
                    return levels.of_given(number)
        return None

    def written(self) -> Any:
        """Ids that are only to be shown again. Text keeps its spelling, but for padding in CSV."""
        found = self._cells
        if self.value_type != "text" or _integer_keys(found) is not None:
            return self.ids(is_in_file=True, as_they_stand=True)
        padding = " " if getattr(found, "type", None) == pa.binary() else ""

        def shown(cell: Any) -> Any:
            if not isinstance(cell, str | bytes):
                return cell if type(cell) is int else self._label(cell)
            if not self._style.verbatim and self._label(cell) is None:
                return None
            text = self._as_it_stands(cell).strip(padding)
            return key if str(key := keys.integer_or_text(text)) == text else text

        texts, codes = arrow.distinct(found, shown)
        return arrow.objects(texts)[codes]

    def ids(self, is_in_file: bool, as_they_stand: bool) -> Any:
        """An array of integers, or of objects with None for a missing id.

        Text in memory stays as it is, and so does a typed file's if ids are read `as_they_stand`.
        """
        found, style = self._cells, self._style
        if isinstance(found, np.ndarray):
            if (whole := found if found.dtype.kind in "iu" else _as_integers(found)) is not None:
                return whole
            found = arrow.from_numpy(found)
        is_text = self.value_type == "text"
        if is_text and not is_in_file:
            return arrow.objects(found if isinstance(found, list) else found.to_pylist())
        whole = _integer_keys(found)
        if whole is not None and not np.isin(whole, cells.missing_numbers(style)).any():
            return whole
        if is_text and style.verbatim and as_they_stand:
            texts, codes = arrow.distinct(found, lambda cell: _as_id(cell, style.missing))
            return arrow.objects(texts)[codes]
        if words := _word_keys(found, style.missing):
            return arrow.objects(words)
        if self.value_type in TIME_TYPES and not isinstance(found, list):
            found = many_times.as_text(found)

        def id_of(cell: Any) -> int | str | None:
            return None if (text := self._label(cell)) is None else keys.of_cell(cell, text, style)

        ids, codes = arrow.distinct(found, id_of)
        are_small = all(type(key) is int and key < 2**63 for key in ids)
        return (np.array(ids, np.int64) if are_small else arrow.objects(ids))[codes]


def _type_of(column: Any) -> Type | None:
    if isinstance(column, np.ndarray):
        return "number"
    if not isinstance(column, list):
        return arrow.type_of(column.type)
    examples = {(type(c), getattr(c, "tzinfo", None) is None): c for c in column}
    types = {type_of(cell) for cell in examples.values()}
    try:
        return functools.reduce(widened, types, None)
    except ValueError:
        return "time" if types <= {None, *TIME_TYPES} else "text"


def _is_long_integer(cell: Any) -> bool:
    return isinstance(cell, int | np.integer | Decimal) and not -(2**53) < cell < 2**53


@np.errstate(invalid="ignore")
def _as_integers(column: Any) -> Any:
    """Floats as integers, if they all are such and none can have lost digits."""
    column = np.ascontiguousarray(column)  # it is read twice, and may be a matrix's
    whole = column.astype(np.int64)
    are_exact = len(whole) and whole.min() > -(2**53) and whole.max() < 2**53
    return whole if are_exact and column.dtype.kind == "f" and (whole == column).all() else None


def _as_id(cell: Any, missing: Collection[str]) -> Any:
    """Text as it stands, or bytes that are not UTF-8."""
    with suppress(UnicodeDecodeError):
        cell = cell.decode() if isinstance(cell, bytes) else cell
    return None if cell in missing else cell


def _integer_keys(column: Any) -> Ints | None:
    """Return the keys if every cell is an int64 in its one plain spelling."""
    if isinstance(column, list) or column.null_count:
        return None
    text = arrow.is_text(column)
    if not text and not pa.types.is_integer(column.type):
        return None
    try:
        found = column.cast(pa.int64())
    except pa.ArrowInvalid:
        return None
    # Arrow also parses "007" and "0x1F", which are keys of their own.
    if text and not found.cast(pa.string()).view(column.type).equals(column):
        return None
    return arrow.buffer_of(found, np.int64).copy()


def _word_keys(column: Any, missing: Collection[str]) -> list[str] | None:
    """Return the keys if every cell is an ASCII word that stands for itself, such as a UUID."""
    if not arrow.is_text(column) or column.null_count:
        return None
    import pyarrow.compute as pc

    if not pc.all(pc.match_substring_regex(column, r"^[!-~]*[A-DF-Za-df-z][!-~]*$")).as_py():
        return None
    found = column.view(pa.string()).to_pylist()
    special = {word.lower() for word in (*cells.MISSING, *cells.BOOLEANS, *missing)}
    return found if special.isdisjoint(map(str.lower, found)) else None
