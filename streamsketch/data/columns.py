"""Column names: checking them, finding them, and choosing a model's target and features.

A text column is stored as one indicator column per level, named ``column=level``.
"""

import difflib
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from streamsketch.data.arrays import whole_number
from streamsketch.errors import SketchTypeError, SketchValueError
from streamsketch.kernels.types import Floats

Column = int | str
MAX_COLUMNS = 2**16
MAX_LEVELS = 1000


def column_names(columns: int | Iterable[str]) -> tuple[str, ...]:
    """Return distinct names, from names or from a count (``x0``, ``x1``, ...)."""
    if isinstance(columns, str | bytes | set | frozenset):
        raise SketchTypeError(f"columns must be a count or a list of names, not {columns!r}")
    if not isinstance(columns, Iterable):
        return tuple(f"x{j}" for j in range(whole_number(columns, "columns", 1, MAX_COLUMNS)))
    names = tuple(columns)
    whole_number(len(names), "the number of columns", 1, MAX_COLUMNS)
    for name, times in Counter(_checked_name(name) for name in names).items():
        if times > 1:
            raise SketchValueError(f"column {name!r} is named {times} times")
    return tuple(map(str, names))


def _checked_name(name: Any) -> str:
    if not isinstance(name, str):
        raise SketchTypeError(f"a column name must be a string, not {name!r}")
    if name.encode(errors="replace").decode() != name:
        raise SketchValueError(f"column name {name!r} is not valid Unicode")
    return name


def column_index(names: Sequence[str], column: Any) -> int:
    """Return the position of a column given by name or by index; -1 is the last."""
    if isinstance(column, str):
        if column not in names:
            raise unknown_column(names, column)
        return names.index(column)
    if isinstance(column, bool | np.timedelta64) or not isinstance(column, int | np.integer):
        raise SketchTypeError(f"a column must be a name or an integer index, not {column!r}")
    if not -len(names) <= column < len(names):
        raise SketchValueError(f"unknown column {column}: there are {len(names)} columns")
    return int(column) % len(names)


def unknown_column(names: Sequence[str], name: str) -> SketchValueError:
    """The error for a name that is not among `names`, with the nearest that is."""
    folded = {known.casefold(): known for known in [*level_groups(names), *names]}
    if near := difflib.get_close_matches(name.casefold(), folded, n=1):
        return SketchValueError(f"unknown column {name!r}; did you mean {folded[near[0]]!r}?")
    shown = ", ".join(map(repr, names[:20])) + (", ..." if len(names) > 20 else "")
    return SketchValueError(f"unknown column {name!r}; the columns are {shown}")


def level_name(column: str, level: str) -> str:
    return f"{column}={level}"


def level_groups(names: Sequence[str]) -> dict[str, list[int]]:
    """Map each text column to the positions of its indicator columns."""
    groups: dict[str, list[int]] = {}
    for index, name in enumerate(names):
        column, equals, _ = name.partition("=")
        if equals:
            groups.setdefault(column, []).append(index)
    return {column: group for column, group in groups.items() if column not in names}


def with_levels(names: Sequence[str], others: Sequence[str]) -> tuple[str, ...]:
    """Add to `names` the levels in `others` of text columns that `names` has already.

    The levels of a column that gains any are sorted, so the order of arrival leaves no trace.
    """
    theirs = level_groups(others)
    slots = [[name] for name in names]
    for column, group in level_groups(names).items():
        levels = {names[j] for j in group} | {others[j] for j in theirs.get(column, ())}
        if len(levels) > len(group):
            if len(levels) > MAX_LEVELS:
                raise SketchValueError(f"column {column!r} has more than {MAX_LEVELS:,} levels")
            for j in group:
                slots[j] = []
            slots[group[0]] = sorted(levels)
    return tuple(name for slot in slots for name in slot)


def choose_columns(
    names: Sequence[str], target: Column, features: Iterable[Column] | Column | None
) -> tuple[int, list[int]]:
    """Return the positions of the target and the features. A text column stands for its levels."""
    if isinstance(target, str) and target in level_groups(names):
        raise SketchValueError(f"the target {target!r} is a text column; it must be numeric")
    response = column_index(names, target)
    if features is None:
        return response, [j for j in range(len(names)) if j != response]
    chosen = column_indices(names, features)
    if response in chosen:
        raise SketchValueError(f"column {names[response]!r} is both the target and a feature")
    return response, chosen


def column_indices(names: Sequence[str], columns: Iterable[Column] | Column) -> list[int]:
    """Return the positions of distinct columns. A text column stands for its levels."""
    if isinstance(columns, set | frozenset):
        raise SketchTypeError("columns must be given in order, as a list, not as a set")
    groups = level_groups(names)
    chosen: list[int] = []
    for column in (
        [columns] if isinstance(columns, str) or not isinstance(columns, Iterable) else columns
    ):
        is_text = isinstance(column, str) and column in groups
        chosen += groups[str(column)] if is_text else [column_index(names, column)]
    for index, times in Counter(chosen).items():
        if times > 1:
            raise SketchValueError(f"column {names[index]!r} is chosen {times} times")
    return chosen


def one_hot_groups(names: Sequence[str], rows: Floats) -> list[list[int]]:
    """The text columns, as positions, that have exactly one level in each of `rows`."""
    return [
        group
        for group in level_groups(names).values()
        if np.allclose(np.sort(rows[:, group]), np.arange(len(group)) == len(group) - 1, 0, 1e-9)
    ]


def baseline_levels(
    names: Sequence[str], features: Sequence[int], rows: Floats, totals: Any, count: float
) -> tuple[list[int], list[int]]:
    """Split `features` into those to fit beside an intercept, and the levels to leave out.

    `totals` are the column sums of `count` observations, and `rows` some of them. Indicators that
    add up to 1 span the intercept, so the first of them in sorted order that occurs is left out.
    """
    left_out = []
    for group in one_hot_groups(names, rows):
        used = [j for j in group if j in features and totals[j] > 0]
        if used and abs(sum(totals[j] for j in used) - count) <= 1e-12 * count:
            left_out.append(min(used, key=names.__getitem__))
    return [j for j in features if j not in left_out], left_out
