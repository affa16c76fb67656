"""A column as numbers. Arrow reads the regular cells, and `cells` each distinct one of the rest."""

import re
from dataclasses import replace
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch.kernels.types import Floats
from streamsketch.values import arrow, cells
from streamsketch.values.cells import Style


def numbers(column: Any, style: Style) -> Floats:
    """Return the values, with NaN for a missing one. Infinity is left for the caller to find."""
    values: Any
    if isinstance(column, np.ndarray):
        values = column.astype(np.float64, copy=False)
    elif isinstance(column, list) or (values := _arrow_numbers(column, style)) is None:
        values = _careful_numbers(column, style)
    if style.missing:
        values = np.where(np.isin(values, cells.missing_numbers(style)), np.nan, values)
    return values


def _arrow_numbers(column: Any, style: Style) -> Floats | None:
    kind = column.type
    if pa.types.is_decimal(kind):  # Arrow's direct cast does not round correctly
        return arrow.floats(column.cast(pa.string()))
    if arrow.type_of(kind) in ("number", None):
        return arrow.floats(column)
    if not arrow.is_text(column) or style.decimal is None:
        return None
    import pyarrow.compute as pc

    pattern, marks = cells.number_pattern(style.decimal, style.thousands)
    bare = _without_unit(column, style.unit) if style.unit else column
    regular = pc.match_substring_regex(bare, pattern.pattern)
    if style.unit:
        regular = pc.and_(regular, pc.not_equal(bare, column))
    if style.presumed:
        regular = pc.and_not(regular, pc.match_substring(column, ","))
    easy = arrow.floats(regular) == 1
    text = bare.filter(regular)
    for mark in marks:
        text = pc.replace_substring(text, mark, "")
    if style.decimal != ".":
        text = pc.replace_substring(text, style.decimal, ".")
    values = np.empty(len(column))
    values[easy] = arrow.floats(text)
    try:
        rest = column.filter(pc.invert(pc.and_kleene(regular, column.is_valid())))
        values[~easy] = _careful_numbers(rest, style)
    except cells.BadCell as error:
        raise error.at(np.flatnonzero(~easy)[error.index]) from None
    return values


def _without_unit(column: Any, unit: str) -> Any:
    """Cells without the unit, if it is plainly at the start or at the end."""
    import pyarrow.compute as pc

    if not pc.any(pc.starts_with(column, unit)).as_py():
        return pc.replace_substring_regex(column, f" *{re.escape(unit)} *$", "")
    return pc.replace_substring_regex(column, f"^{re.escape(unit)} *", "", max_replacements=1)


def _careful_numbers(column: Any, style: Style) -> Floats:
    if style.usual:  # it does not count against what these cells show
        marks = set(arrow.distinct(column, cells.only_mark)[0]) - {None, style.usual}
        if marks:
            style = replace(style, thousands=None, decimal=marks.pop(), usual=None)
    values, codes = arrow.distinct(column, lambda cell: cells.number(cell, style))
    return np.array(values, dtype=np.float64)[codes]
