"""Arriving text and levels, under the names that a store holds them by."""

from collections.abc import Mapping, Sequence
from typing import Any

from streamsketch.data.block import Codes
from streamsketch.data.doubts import warn_of_near_twins
from streamsketch.data.schema import MAX_LEVELS
from streamsketch.errors import SketchValueError, warn
from streamsketch.sketches.rows.arrivals import Levels
from streamsketch.sketches.rows.focus.ledger import Ledger
from streamsketch.sketches.rows.texts import Texts, as_cells
from streamsketch.values import levels
from streamsketch.values.display import MAX_TEXT_BYTES, cut, shown
from streamsketch.values.levels import Cell, Known

_MOST_MATCHED = 5 * MAX_LEVELS  # a column with more texts is no category


class HeldLevels:
    """The texts of a store, and those that one call has brought since."""

    def __init__(self, texts: Mapping[str, Texts], ledger: Ledger | None) -> None:
        self._texts, self._planes = texts, ledger.planes if ledger else ()
        self._held: dict[str, dict[str, None]] = {}
        self._warned: set[str] = set()

    def named(self, name: str, column: Codes, of_categories: bool) -> Codes:
        """A column's levels as they are to be held. It has the type of text, or `of_categories`."""
        names = column.levels
        if len(names) <= _MOST_MATCHED and (of_categories or {*map(type, names)} - {str}):
            held = self._levels_of(name)
            if of_categories:
                names = _as_levels(name, names, held)
            else:
                known = Known(held)
                names = [self._as_text(name, each, known) for each in names]
            held.update(dict.fromkeys(names[: max(_MOST_MATCHED - len(held), 0)]))
        if 4 * max(map(len, names), default=0) > MAX_TEXT_BYTES:
            names = self._cut(name, names)
        return column if names is column.levels else Codes.of(names, column.codes)

    def _levels_of(self, name: str) -> dict[str, None]:
        """Those of a focus count as held, so that their rows are not strangers to it."""
        if name not in self._held:
            texts = self._texts.get(name)
            found = texts.as_list() if texts and len(texts) <= _MOST_MATCHED else []
            found += [level for plane in self._planes for level in plane.levels.get(name, ())]
            self._held[name] = dict.fromkeys(levels.from_record({"levels": [*map(str, found)]}))
        return self._held[name]

    def _as_text(self, name: str, text: str, known: Known) -> str:
        """Text is kept as it is written. Up to 0.2.0, a file's 1.0 was held as 1."""
        found = known.find(text) or text
        if found != text and isinstance(text, Cell) and levels.WHOLE.fullmatch(text):
            self._warn(name, f"has {shown(text)}, which is taken for the held {shown(found)}")
        return found

    def _cut(self, name: str, names: Sequence[str]) -> list[str]:
        short = [cut(text).decode() for text in _encoded(name, names)]
        if short != list(names):
            cause = f"has text of over {MAX_TEXT_BYTES} bytes, of which only the start is kept"
            self._warn(name, cause, "{columns} chooses what to keep")
        return short

    def _warn(self, name: str, cause: str, advice: str = "spell it in one way") -> None:
        if name + advice not in self._warned:
            self._warned.add(name + advice)
            warn(cause, column=name, advice=advice)


def _as_levels(name: str, names: Sequence[str], held: dict[str, None]) -> Sequence[str]:
    """A store does not know whether its levels were typed. Beside words, a file's 1.0 is text."""
    if None not in map(levels.value_of, [*names, *held]):
        names = [levels.of_written(each) if isinstance(each, Cell) else each for each in names]
    found: Any = levels.named(names, held)
    warn_of_near_twins(name, (level for level in found if level not in held), held)
    return found


def as_levels(name: str, column: Codes) -> Levels:
    texts = _encoded(name, column.levels)
    return column.codes, as_cells(texts), texts


def _encoded(name: str, texts: Sequence[str]) -> list[bytes]:
    try:
        return [text.encode() for text in texts]
    except UnicodeError:
        raise SketchValueError("has text that is not valid Unicode", column=name) from None
