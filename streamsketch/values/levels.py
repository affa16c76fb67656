"""The levels of a category: the name of each, and when two names are one level.

A level keeps the first name that it was given, since a linear sketch hashes that into its state.
How a later name is matched with it depends on where the two came from, which their classes say:

- A `Value` came from a typed number, boolean or time, and is one with whatever spells that value.
- A `Cell` came from a file without types. There 17 and 17.0 are one, as are two spellings of a
  time, but 1.1 and 1.10 may be two codes. It is also one with the text that was written.
- Any other `str` is text, and matches other text only as it stands.
"""

import functools
import re
from collections.abc import Collection, Hashable, Iterable, Sequence
from decimal import Decimal
from typing import Any

import numpy as np

from streamsketch.values import cells, database, times
from streamsketch.values.display import MAX_TEXT_BYTES, cut
from streamsketch.values.types import type_of

WHOLE = re.compile(r"(0|-?[1-9][0-9]{0,30})(?:\.0+)?")
_NUMBER = re.compile(r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d{1,2})?", re.ASCII)
_LONGEST = 80  # no number or time that serves as a level is longer


class Value(str):
    """The name of a typed value."""

    __slots__ = ()


class Cell(str):
    """The plain name of what a file has `written`, if that spells a number or a time."""

    written = ""


def label(cell: Any, missing: Collection[str] = ()) -> tuple[str | None, bool]:
    """Return a cell's text as a file is read (None if missing), and whether it was not UTF-8."""
    if cell is None:
        return None, False
    if isinstance(cell, dict | list | set):
        raise cells.BadCell("the value is nested; it must be a number or text")
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    text, legacy = cells.decode(cell if isinstance(cell, str | bytes) else str(cell))
    name = _plain(text)
    return (None if name in cells.MISSING or name in missing or text in missing else name), legacy


def _plain(text: str) -> str:
    name = whole[1] if (whole := WHOLE.fullmatch(text)) else text
    return name.lower() if name.lower() in cells.BOOLEANS else name


def spelled(text: str) -> str:
    """The one name of a whole number or a time, in whichever type or unit it came.

    >>> spelled("17.00"), spelled("017"), spelled("2024-01-01 00:00:00")
    ('17', '017', '2024-01-01')
    """
    return whole[1] if (whole := WHOLE.fullmatch(text)) else times.spelled(text)


def of_typed(text: str) -> str:
    """The level of a typed value that is spelled so."""
    return Value(spelled(text))


def of_written(text: str) -> str:
    """The level of a file's trimmed cell."""
    return text if value_of(text) is None else _cell(spelled(_plain(text)), text)


def _cell(name: str, written: str) -> Cell:
    level = Cell(name)
    level.written = written
    return level


def as_written(name: str) -> str:
    """A file's cell under its own spelling, for a table that keeps its text."""
    return Cell(name.written or name) if isinstance(name, Cell) else name


def as_given(level: str, is_category: bool) -> Any:
    """A level, `as_written`, as a plain value again. A time stays text."""
    if isinstance(level, Value) and level in cells.BOOLEANS:
        return level == "true"
    if isinstance(level, Value) and isinstance(value := value_of(level), int | float):
        return value if isinstance(value, int) else float(level)
    return str(of_written(level) if is_category and isinstance(level, Cell) else level)


def of_given(value: Any) -> str:
    """The level that a caller means by a value, as in a condition or as a baseline."""
    if isinstance(value, np.datetime64 | np.timedelta64):
        value = value.astype(f"{value.dtype.char}8[us]").item()
    if type_of(value) in (None, "text"):
        return value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return of_typed(label(value)[0] or "nan")


@functools.lru_cache(1 << 12)
def value_of(name: str) -> Hashable | None:
    """The number or time that a name spells, in a form that is equal for all its spellings.

    >>> value_of("true") == value_of("1.0"), value_of("0.50") == value_of("0.5"), value_of("Bern")
    (True, True, None)
    """
    if len(name) > _LONGEST:
        return None
    if name.lower() in cells.BOOLEANS:
        return int(cells.BOOLEANS[name.lower()])
    if not _NUMBER.fullmatch(name):
        return database.exactly(name)
    if (exact := Decimal(name)) == int(exact):
        return int(exact)
    number = float(exact)
    with np.errstate(all="ignore"):  # a 32-bit 0.1 is spelled with 17 digits once it is widened
        return float(str(np.float32(number))) if float(np.float32(number)) == number else number


def are_values(known: Collection[str]) -> bool:
    """Whether a category has had typed values alone, so that its text can only spell them."""
    return bool(known) and all(isinstance(level, Value) for level in known)


class Known:
    """The levels that a category has, which finds the one that a name stands for."""

    def __init__(self, levels: Collection[str]) -> None:
        self._levels, self._added = levels, dict[str, None]()

    def find(self, name: str) -> str | None:
        for spelling in getattr(name, "written", "") or name, name:
            if spelling in self._levels or spelling in self._added:
                return spelling
        if (value := value_of(name)) is not None:
            twins = (level for level in self._by_value.get(value, ()) if _are_one(name, level))
            return next(twins, None)
        if 4 * len(name) > MAX_TEXT_BYTES:  # a fit from a `RowSketch` knows it as that held it
            short = cut(name.encode(errors="replace")).decode()
            return short if short in self._levels else None
        return None

    def name(self, name: str) -> str:
        """As `find`, but a name that is not found becomes a level."""
        if (found := self.find(name)) is not None:
            return found
        if (value := value_of(name)) is not None:
            name = Value(name) if self._are_values else name
            self._by_value.setdefault(value, []).append(name)
        self._added[name] = None
        return name

    @functools.cached_property
    def _are_values(self) -> bool:
        return are_values(self._levels)

    @functools.cached_property
    def _by_value(self) -> dict[Hashable, list[str]]:
        found: dict[Hashable, list[str]] = {}
        for level in self._levels:
            found.setdefault(value_of(level), []).append(level)
        return found


def _are_one(name: str, level: str) -> bool:
    """Whether a name is a known level that spells the same value."""
    if isinstance(name, Value) or isinstance(level, Value):
        return True
    if _is_time(name):
        return isinstance(name, Cell) or isinstance(level, Cell)
    if isinstance(name, Cell):
        return _plain(name) == _plain(level)
    return isinstance(level, Cell) and level.written == name


def _is_time(name: str) -> bool:
    return isinstance(value_of(name), tuple)


def named(names: Sequence[str | None], known: Collection[str]) -> Sequence[str | None]:
    """Each name as the level that it stands for, among the `known` ones or those before it.

    >>> named([Value("1"), Value("0"), "Bern", None], ["true"])
    ['true', '0', 'Bern', None]
    """
    is_text = {*map(type, names), *map(type, known)} <= {str, type(None)}
    if is_text and not (
        known and 4 * max(map(len, filter(None, names)), default=0) > MAX_TEXT_BYTES
    ):
        return names
    levels = Known(known)
    return [name and levels.name(name) for name in names]


def meant(value: Any, known: Collection[str]) -> str | None:
    """The level that a caller names by a value. The command has only text, to be read as a cell."""
    levels, name = Known(known), of_given(value)
    found = levels.find(name)
    return levels.find(of_written(label(name)[0] or name)) if found is None else found


def twins(mine: Collection[str], theirs: Iterable[str]) -> tuple[str, str] | None:
    """One of my levels that they have under another name, and that name."""
    levels = Known(mine)
    found = ((levels.find(name), name) for name in theirs if name not in mine)
    return next(((level, name) for level, name in found if level is not None), None)


def near_twin(name: str, known: Collection[str]) -> str | None:
    """The level that spells the same value as a new one, in a category that has only values."""
    value = value_of(name)
    if value is None or name in known or None in map(value_of, known):
        return None
    return next((level for level in known if value_of(level) == value), None)


def near_twins(names: Iterable[str]) -> tuple[str, str] | None:
    """Two names that spell the same value, if all the names are values."""
    seen: dict[Hashable, str] = {}
    found = None
    for name in names:
        if (value := value_of(name)) is None:
            return None
        if (twin := seen.setdefault(value, name)) != name:
            found = found or (name, twin)
    return found


def to_record(levels: Collection[str], in_full: bool) -> dict[str, Any]:
    """The names as JSON data, with what more it takes to match them as they are matched now.

    Unless `in_full`, whole numbers are not marked as typed, so that a sketch's bytes stay the same.
    """
    record: dict[str, Any] = {"levels": [*map(str, levels)]}
    typed = [
        n for n in levels if isinstance(n, Value) and (in_full or isinstance(value_of(n), float))
    ]
    if typed:
        record |= {"typed": True} if are_values(levels) else {"values": [*map(str, typed)]}
    written = {str(n): n.written for n in levels if isinstance(n, Cell) and not _is_time(n)}
    if written := {name: text for name, text in written.items() if text not in ("", name)}:
        record["written"] = written
    return record


def from_record(record: dict[str, Any]) -> list[str]:
    """The inverse of `to_record`. A category of times or of flags alone has them by value."""
    names, written = record["levels"], record.get("written", {})
    if (type(names), type(written)) != (list, dict) or {*map(type, [*names, *written.values()])} - {
        str
    }:
        raise TypeError("levels must be a list of names")
    are_flags = any({*names} <= each for each in ({"0", "1"}, cells.BOOLEANS.keys()))
    if record.get("typed") or are_flags or all(map(_is_time, names)):
        return [*map(Value, names)]
    known = {name: _cell(name, text) for name, text in written.items()}
    known |= {name: Value(name) for name in record.get("values", ())}
    return [known.get(name, name) for name in names]
