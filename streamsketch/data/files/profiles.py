"""What the first rows show about a column: numbers or text, and with which decimal mark."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

from streamsketch.data import cells, times
from streamsketch.data.options import ReadOptions

SAMPLE_ROWS = 1000
_UNIT = re.compile(r"[$€£¥₹]\s?|\s?[$€£¥₹%]|(?<=\d)\s[^\s\d]{1,4}$")
_PLAIN = re.compile(r"[+-]?(?=[.,]?[0-9])[0-9]*(?:([.,])[0-9]*)?(?:[eE][+-]?[0-9]+)?")
_AMBIGUOUS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")


@dataclass
class Profile:
    """Counts of the kinds of cell in a sample."""

    numbers: int = 0
    words: int = 0
    dates: int = 0  # words that are dates, times or durations
    distinct_numbers: int = 0
    distinct_words: int = 0
    points: int = 0  # numbers that make sense only with a decimal point
    commas: int = 0
    booleans: int = 0
    bits: int = 0  # numbers that are 0 or 1
    ornate: int = 0  # cells that pyarrow's own parser would refuse


def profile(column: Iterable[Any], options: ReadOptions) -> Profile:
    found = Profile()
    for cell, repeats in Counter(map(_trimmed, column)).items():
        if not isinstance(cell, str):
            point = comma = True
        elif cells.is_gap(cell, options):
            found.ornate += cell not in cells.MISSING and cell not in options.missing
            continue
        elif plain := _PLAIN.fullmatch(cell):
            either = not plain[1] or bool(_AMBIGUOUS.fullmatch(cell))
            point, comma = either or plain[1] == ".", either or plain[1] == ","
        elif cell.lower() in cells.BOOLEANS:
            point = comma = True
            found.booleans += repeats
            found.ornate += 1
        else:
            # "12 kg" counts as a number, so that it is refused and not made a category.
            bare = _UNIT.sub("", cell, 1)
            point, comma = (cells.reading(bare, m, options.thousands) is not None for m in ".,")
            found.ornate += 1
        if point or comma:
            found.numbers += repeats
            found.distinct_numbers += 1
            found.points += repeats * (not comma)
            found.commas += repeats * (not point)
            found.bits += repeats * (cell in ("0", "1", 0, 1))
        else:
            found.words += repeats
            found.distinct_words += 1
            found.dates += repeats * times.looks_like_time(cell)
    return found


def _trimmed(cell: Any) -> Any:
    """A cell as text, unless its format has declared it a number."""
    if type(cell) is str and cell.isascii() and cell.isprintable():
        return cell.strip()
    if type(cell) in (int, float, Decimal) and cell == cell:
        return cell
    try:
        return "" if cell is None else cells.decode(cell if type(cell) is bytes else str(cell))[0]
    except cells.BadCell:
        return ascii(cell)


def kind_of(profiles: Sequence[Profile]) -> str:
    """Call a column "numeric", "text" or "empty". In doubt it is numeric, which is checked."""
    numbers, words = sum(p.numbers for p in profiles), sum(p.words for p in profiles)
    if not numbers:
        return "text" if words else "empty"
    varied = sum(p.distinct_numbers - p.distinct_words for p in profiles) >= 0
    return "numeric" if numbers >= words or varied else "text"


def styles(profiles: Sequence[Profile], options: ReadOptions, delimiter: str) -> list[cells.Style]:
    """Each column's style. Its own numbers decide, then those of the others if they agree.

    With no sign either way, the mark is presumed to be the point, except between semicolons.
    """
    own = [
        None if p.points == p.commas == 0 else "." if p.points >= p.commas else ","
        for p in profiles
    ]
    seen = {mark for mark, p in zip(own, profiles, strict=True) if mark and p.numbers > p.words}
    shared = next(iter(seen)) if len(seen) == 1 else None
    if shared == delimiter:  # "3,7" in one column of such a file may well be a list
        shared = None
    found = []
    for mark, p in zip(own, profiles, strict=True):
        mark = options.decimal or mark or shared
        presumed = mark is None and delimiter != ";" and not seen
        booleans = p.bits + p.booleans == p.numbers or 2 * p.booleans > p.numbers
        found.append(cells.Style(options, "." if presumed else mark, presumed, booleans))
    return found
