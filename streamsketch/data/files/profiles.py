"""What the first rows show about a column: numbers or text, and with which decimal mark."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal
from typing import Any

from streamsketch.data.options import ReadOptions
from streamsketch.values import cells, times, units

SAMPLE_ROWS = 1000
LONGEST_CELL = 500  # no number or time is longer
_PLAIN = re.compile(r"[+-]?(?=[.,]?[0-9])[0-9]*(?:([.,])[0-9]*)?(?:[eE][+-]?[0-9]+)?")
_AMBIGUOUS = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")


@dataclass
class Profile:
    """Counts of the kinds of cell in a sample."""

    numbers: int = 0
    words: int = 0
    dates: int = 0  # words that are dates, times or durations
    time_types: frozenset[str | None] = frozenset()  # the `times.type_of` the words
    date_orders: frozenset[str | None] = frozenset()  # and their `times.order_of`
    distinct_numbers: int = 0
    distinct_words: int = 0
    points: int = 0  # numbers that make sense only with a decimal point
    commas: int = 0
    booleans: int = 0
    spelled: int = 0  # numbers that are text
    integers: int = 0  # numbers that are typed so, or are digits alone
    bits: int = 0  # numbers that are 0 or 1
    ornate: int = 0  # cells that pyarrow's own parser would refuse
    gaps: int = 0  # text that stands for no value
    units: set[str] = field(default_factory=set)  # of the numbers but 0; "" for a bare number
    amounts: int = 0  # words like "36 months", which can be read as numbers on request
    # The sizes of whole numbers, and of those like 1.200 that have two readings.
    largest_whole: float = 0
    largest_dotted: float = 0
    padded: bool = False  # whether one of the latter ends in 0
    thousands: str | None = None  # the usual mark, if these cells agree with it

    @property
    def unit(self) -> str:
        """The unit that all the numbers share, if any."""
        return min(self.units) if len(self.units) == 1 else ""

    @property
    def mark(self) -> str | None:
        """The decimal mark, if the numbers show it."""
        if self.points == self.commas == 0:
            return None
        return "." if self.points >= self.commas else ","

    @property
    def looks_grouped(self) -> bool:
        """Whether points may well group digits, as in 800, 900, 1.000 and 1.100.

        No program pads some fractions with zeros and leaves others bare. And bare numbers that
        dwarf all those with a point are likelier to be the small ones.
        """
        if self.mark or not self.largest_dotted or not 0 < self.largest_whole < 1000:
            return False
        return self.padded or self.largest_whole > max(10 * self.largest_dotted, 99)


def profile(column: Iterable[Any], options: ReadOptions, usual: str | None = None) -> Profile:
    """`usual` is the mark that grouped the digits in like files."""
    counts = Counter(map(_trimmed, column))
    found = _profile(counts, options, options.thousands)
    if usual and found.mark != usual:
        grouped = _profile(counts, options, usual)
        if grouped.numbers >= found.numbers:
            return replace(grouped, thousands=usual)
    return found


def _profile(counts: Counter[Any], options: ReadOptions, thousands: str | None) -> Profile:
    """Words like "5m" may be levels, and count as numbers only if most share that one unit."""
    found = _counted(counts, options, thousands, "")
    if 2 * found.amounts > found.words and units.is_known(found.unit):
        return _counted(counts, options, thousands, found.unit)
    return found


def _counted(
    counts: Counter[Any], options: ReadOptions, thousands: str | None, shared_unit: str
) -> Profile:
    found = Profile()
    for cell, repeats in counts.items():
        if not isinstance(cell, str):
            point = comma = is_number = True
        elif cells.is_gap(cell, options.missing):
            found.gaps += repeats * bool(cell)
            found.ornate += cell not in cells.MISSING and cell not in options.missing
            continue
        elif plain := _PLAIN.fullmatch(cell):
            either = not plain[1] or bool(_AMBIGUOUS.fullmatch(cell))
            point, comma = either or plain[1] == ".", either or plain[1] == ","
            is_number = True
            _measure(found, cell, "", either)
        elif cell.lower() in cells.BOOLEANS:
            point = comma = is_number = True
            found.booleans += repeats
            found.ornate += 1
        else:
            digits, unit, is_sure = units.split(cell) or (cell, "", True)
            point, comma = (cells.reading(digits, m, thousands) is not None for m in ".,")
            is_number = (point or comma) and (is_sure or unit == shared_unit)
            found.ornate += 1
            if point or comma:
                found.amounts += repeats * (not is_number)
                _measure(found, digits, unit, point and comma)
        if is_number:
            found.numbers += repeats
            found.distinct_numbers += 1
            found.spelled += repeats * isinstance(cell, str)
            found.integers += repeats * str(cell).removeprefix("-").isdigit()
            found.bits += repeats * (cell in ("0", "1", 0, 1))
        else:
            found.words += repeats
            found.distinct_words += 1
            found.time_types |= {times.type_of(cell)}
            found.date_orders |= {times.order_of(cell)}
            found.dates += repeats * times.looks_like_time(cell)
        found.points += repeats * (point and not comma)
        found.commas += repeats * (comma and not point)
    return found


def _measure(found: Profile, digits: str, unit: str, fits_either_mark: bool) -> None:
    if unit or digits.strip("0.,"):
        found.units.add(unit)
    if fits_either_mark:
        digits = digits.strip("+-()")
        if digits.isdecimal():
            found.largest_whole = max(found.largest_whole, float(digits))
        elif "." in digits and _AMBIGUOUS.fullmatch(digits):
            found.largest_dotted = max(found.largest_dotted, float(digits))
            found.padded |= digits.endswith("0")


def _trimmed(cell: Any) -> Any:
    """A cell as text, unless its format has declared it a number."""
    if type(cell) in (dict, list):
        return "nested"
    if type(cell) in (str, bytes) and len(cell) > LONGEST_CELL:
        cell = cell.strip()[:LONGEST_CELL]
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


def styles(
    profiles: Sequence[Profile], options: ReadOptions, usual: ReadOptions, delimiter: str
) -> list[cells.Style]:
    """Each column's style. Its own numbers decide, then those of the others if they agree.

    With no sign either way, the mark is the usual one. Failing that, it is presumed to be the
    point, except between semicolons and in a column that looks grouped.
    """
    seen = {p.mark for p in profiles if p.mark and p.numbers > p.words}
    shared = next(iter(seen)) if len(seen) == 1 else None
    if shared == delimiter:  # "3,7" in one column of such a file may well be a list
        shared = None
    usual_order = times.only_order(o for p in profiles for o in p.date_orders) or usual.date_order
    found = []
    for p in profiles:
        mark, tiebreak = options.decimal or p.mark or shared, None
        presumed = mark is None and delimiter != ";" and not seen and not p.looks_grouped
        if mark is None and usual.decimal:
            # Once the first rows are read by the usual mark, the rest must be too.
            is_settled = p.largest_dotted or (presumed and usual.decimal == ".")
            mark, tiebreak = (usual.decimal, None) if is_settled else (None, usual.decimal)
            presumed = False
        thousands = p.thousands if p.thousands and p.thousands != mark else options.thousands
        booleans = p.bits + p.booleans == p.numbers or 2 * p.booleans > p.numbers
        mark = "." if presumed else mark
        style = cells.Style(mark, presumed, booleans, usual=tiebreak, unit=p.unit)
        order = options.date_order or times.only_order(p.date_orders) or usual_order
        found.append(replace(style, thousands=thousands, missing=options.missing, date_order=order))
    return found
