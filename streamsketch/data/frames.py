"""Data frames (pandas, Polars, Arrow) as matrices, with their columns matched by name."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from streamsketch.data.arrays import as_floats
from streamsketch.data.columns import (
    MAX_LEVELS,
    column_names,
    level_groups,
    level_name,
    unknown_column,
)
from streamsketch.errors import SketchTypeError, SketchValueError
from streamsketch.kernels.types import Floats


def frame_columns(block: Any) -> list[str] | None:
    """Return a frame's column names, or None for anything that is matched by position."""
    if hasattr(type(block), "collect"):
        raise SketchTypeError(f"a {type(block).__name__} is lazy; collect it first")
    labels = getattr(
        block, "column_names" if hasattr(type(block), "column_names") else "columns", None
    )
    if labels is None or not any(isinstance(label, str) for label in labels):
        return None
    return list(labels)


def _labelled(values: Any) -> dict[Any, Any] | None:
    """A dict, or a pandas Series indexed by names, as a dict."""
    is_series = hasattr(values, "index") and hasattr(values, "items")
    if isinstance(values, Mapping) or (
        is_series and len(values) and isinstance(values.index[0], str)
    ):
        return dict(values.items())
    return None


def in_order(values: Any, names: Sequence[str]) -> Any:
    """One value per name from a dict or a Series indexed by names; anything else as it is."""
    labelled = _labelled(values)
    if labelled is None:
        return values
    for name in names:
        if name not in labelled:
            raise unknown_column(list(map(str, labelled)), name)
    return [labelled[name] for name in names]


def expanded_columns(frame: Any, columns: Sequence[str]) -> list[str]:
    """Return `columns` with each text column replaced by the names of its sorted levels."""
    names = []
    for name in columns:
        column = _arrow_column(frame, name)
        if not _is_text(column):
            names.append(name)
            continue
        levels = sorted(_as_text(column, name).drop_null().unique().to_pylist())
        if not hasattr(column, "dictionary"):
            _refuse_numbers_as_text(column, name)
        if len(levels) > MAX_LEVELS:
            raise SketchValueError(f"column {name!r} has more than {MAX_LEVELS:,} levels")
        names += [level_name(name, level) for level in levels]
    return names


def _refuse_numbers_as_text(column: Any, name: str) -> None:
    """A stray word makes a whole column of numbers text. Only codes of plain digits are levels."""
    import pyarrow.compute as pc

    cells = _as_text(column, name).drop_null()
    numeric = pc.match_substring_regex(cells, r"^\s*[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*$")
    odd = cells.filter(pc.invert(numeric))
    if not len(odd):
        odd = cells.filter(pc.invert(pc.utf8_is_digit(cells)))
    if len(odd) and 2 * numeric.true_count > len(cells):
        raise SketchValueError(
            f"column {name!r} is text but mostly holds numbers; it has {odd[0].as_py()!r}. "
            "Convert it to numbers, or to a categorical type if these are levels"
        )


def as_matrix(block: Any, names: Sequence[str], baselines: Sequence[str] = ()) -> Floats:
    """Return a dense block with one column per name. A missing number becomes NaN.

    A frame is matched by name and its other columns are ignored; its text columns fill the
    indicators among `names`. `baselines` are known levels that have no indicator. One-dimensional
    input is one row, or one column where there is one name.
    """
    if (row := _labelled(block)) and not {*names, *level_groups(names)}.isdisjoint(row):
        import pyarrow as pa

        wanted = {*names, *level_groups([*names, *baselines])}
        block = pa.table({name: np.atleast_1d(row[name]) for name in row if name in wanted})
    labels = frame_columns(block)
    numbered = not names or tuple(names) == column_names(len(names))
    if labels is not None and not (numbered and names and set(labels).isdisjoint(names)):
        return _by_name(block, labels, names, baselines)
    matrix = _by_name(block, labels, labels, ()) if labels else as_floats(block, "block")
    if matrix.ndim == 1:
        one_column = len(names) == 1 or not matrix.size
        matrix = matrix.reshape(len(matrix), len(names)) if one_column else matrix[np.newaxis]
    if matrix.ndim != 2 or matrix.shape[1] != len(names):
        raise SketchValueError(f"block must have {len(names)} columns, not shape {matrix.shape}")
    return matrix


def _by_name(
    frame: Any, labels: list[str], names: Sequence[str], baselines: Sequence[str]
) -> Floats:
    known = [*names, *baselines]
    matrix = np.zeros((len(frame), len(known)))
    filled = set()
    for name, group in level_groups(known).items():
        if name in labels and not all(known[j] in labels for j in group):
            places = {known[j]: j for j in group}
            matrix[np.arange(len(matrix)), _level_places(frame, name, places)] = 1
            filled.update(group)
    for j, name in enumerate(names):
        if j not in filled:
            matrix[:, j] = _numbers(frame, name)
    return np.ascontiguousarray(matrix[:, : len(names)])


def _level_places(frame: Any, name: str, places: dict[str, int]) -> Any:
    """For each row, the position of the indicator of its level."""
    coded = _as_text(_arrow_column(frame, name), name).dictionary_encode()
    if coded.null_count:
        row = np.argmax(coded.is_null().to_numpy(zero_copy_only=False))
        raise SketchValueError(f"column {name!r} has a missing value in row {row}")
    levels = [level_name(name, level) for level in coded.dictionary.to_pylist()]
    if new := [level for level in levels if level not in places]:
        raise SketchValueError(
            f"column {name!r} has a level that was not seen before, {new[0]!r}; "
            "a sketch makes room for it with with_columns()"
        )
    return np.array([places[level] for level in levels], dtype=np.int64)[coded.indices.to_numpy()]


def _numbers(frame: Any, name: str) -> Any:
    import pyarrow as pa

    column = _decoded(_arrow_column(frame, name))
    if _is_text(column):
        raise SketchTypeError(
            f"column {name!r} holds text, not numbers; "
            f"a sketch takes text as indicator columns named {level_name(name, 'LEVEL')!r}"
        )
    if pa.types.is_decimal(column.type):  # the direct cast is not rounded as float() rounds
        column = column.cast(pa.string())
    elif not str(column.type).startswith(
        ("int", "uint", "float", "double", "half", "bool", "null")
    ):
        raise SketchTypeError(f"column {name!r} holds {column.type}; convert it to numbers")
    return column.cast(pa.float64(), safe=False).to_numpy(zero_copy_only=False)


def _as_text(column: Any, name: str) -> Any:
    try:
        return _decoded(column).cast("large_string")
    except (NotImplementedError, ValueError):
        raise SketchTypeError(f"column {name!r} holds {column.type}; convert it to text") from None


def _arrow_column(frame: Any, name: str) -> Any:
    import pyarrow as pa

    labels = frame_columns(frame) or []
    if name not in labels:
        raise SketchValueError(f"in the frame: {unknown_column(list(map(str, labels)), name)}")
    if labels.count(name) > 1:
        raise SketchValueError(f"the frame has {labels.count(name)} columns named {name!r}")
    column = frame[name]
    try:
        column = column.to_arrow() if hasattr(type(column), "to_arrow") else column
        column = column if isinstance(column, pa.Array | pa.ChunkedArray) else pa.array(column)
    except (pa.ArrowException, OverflowError, TypeError):  # such as sparse, or of mixed objects
        return pa.array(as_floats(np.asarray(column), f"column {name!r}"))
    return column.combine_chunks() if isinstance(column, pa.ChunkedArray) else column


def _decoded(column: Any) -> Any:
    if not hasattr(column, "dictionary"):
        return column
    levels = column.dictionary
    return (levels.cast("large_string") if _is_text(levels) else levels).take(column.indices)


def _is_text(column: Any) -> bool:
    """A categorical column is text even if its levels are numbers."""
    return hasattr(column, "dictionary") or (
        "string" in str(column.type) and not column.type.num_fields
    )
