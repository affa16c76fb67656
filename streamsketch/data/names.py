"""Column names: checking them, finding them, and showing them in a message."""

import difflib
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from streamsketch.data.arrays import whole_number
from streamsketch.errors import SketchTypeError, SketchValueError
from streamsketch.values.display import SHOWN_LETTERS, listed, shown

Column = int | str
Columns = Iterable[Column] | Column | None
MAX_COLUMNS = 2**16
MAX_FILE_COLUMNS = 2**20  # of which a fit or a sketch uses some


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
            raise SketchValueError(f"column {name!r} is named {times} times", column=name)
    return tuple(map(str, names))


def _checked_name(name: Any) -> str:
    if not isinstance(name, str):
        raise SketchTypeError(f"a column name must be a string, not {name!r}")
    if name.encode(errors="replace").decode() != name:
        raise SketchValueError(f"column name {name!r} is not valid Unicode")
    return name


def as_list(columns: Any, what: str) -> list[Any]:
    """One column or several, as a list."""
    if isinstance(columns, set | frozenset):
        raise SketchTypeError(f"{what} must be given in order, as a list, not as a set")
    return [columns] if isinstance(columns, str) or not np.iterable(columns) else list(columns)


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
    if not len(names):
        return SketchValueError(f"unknown column {name!r}; the data has no columns", column=name)
    known = {each[:SHOWN_LETTERS].casefold(): each for each in reversed(names)}
    near = difflib.get_close_matches(name[:SHOWN_LETTERS].casefold(), known, n=1)
    hint = f"did you mean {shown(known[near[0]])}?" if near else f"the columns are {listed(names)}"
    return SketchValueError(f"unknown column {name!r}; {hint}", column=name)


def folded(name: str) -> str:
    return "".join(unicodedata.normalize("NFC", name).casefold().split())


def matches(names: Sequence[str], name: str) -> list[int]:
    """The positions of `name`, or else of what differs from it in case and spaces alone."""
    wanted = folded(name)
    exact = [j for j, known in enumerate(names) if known == name and wanted]
    return exact or [j for j, known in enumerate(names) if wanted and folded(known) == wanted]


def listed_columns(names: Collection[str]) -> str:
    return f"column{'s' * (len(names) > 1)} {listed(names)}"


def labelled(values: Any) -> dict[Any, Any] | None:
    """A dict, or the rows of a pandas object that is indexed by names, as a dict."""
    if isinstance(values, Mapping):
        return dict(values)
    if hasattr(type(values), "iloc") and len(values) and isinstance(values.index[0], str):
        return dict(values.items() if values.ndim == 1 else values.iterrows())
    return None


def in_order(values: Any, names: Sequence[str]) -> Any:
    """One value per name from what is `labelled`; anything else as it is."""
    by_name = labelled(values)
    if by_name is None:
        return values
    for name in names:
        if name not in by_name:
            raise unknown_column(list(map(str, by_name)), name)
    return [by_name[name] for name in names]
