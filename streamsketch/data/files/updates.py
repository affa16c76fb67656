"""An update log: a table with the columns row, column and delta."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from streamsketch.data.columns import (
    column_index,
    level_groups,
    level_name,
    unknown_column,
    with_levels,
)
from streamsketch.data.files.arrays import Keys
from streamsketch.data.files.blocks import Cells, as_keys
from streamsketch.data.files.source import matches
from streamsketch.errors import SketchValueError
from streamsketch.kernels.types import Floats, Ints

LOG_COLUMNS = {"row": False, "column": False, "delta": True}


@dataclass(frozen=True)
class Updates:
    """Consecutive updates, for ``update_many(rows, columns, deltas)`` on a sketch with `names`.

    Attributes:
        names: the names given to `Table.updates`, with any new levels that the log has named.
        rows: an int64 array, or a list of int and str.
        columns: indices into `names`.
        deltas: finite float64.
        locate: turns an update's number in this block into "FILE, line N".
    """

    names: tuple[str, ...]
    rows: Keys
    columns: Ints
    deltas: Floats
    locate: Callable[[int], str] = field(repr=False)


def read_updates(found: Cells, original: Sequence[str], names: Sequence[str]) -> Updates:
    """Convert a batch. An index counts in the `original` names, whatever levels came since."""
    rows, (labels, codes) = found.keys("row"), found.labels("column")
    deltas = found.numbers("delta")
    if found.gaps:
        row, name = min((gaps.argmax(), name) for name, gaps in found.gaps.items())
        raise found.error(row, name, "an update cannot have a missing value")
    meant: list[str] = []
    places = {name: j for j, name in enumerate(names)}
    try:
        for label in labels:
            meant.append(label if label in places else _column(original, label))
            if meant[-1] not in places:
                names = with_levels(names, meant[-1:])
                places = {name: j for j, name in enumerate(names)}
    except SketchValueError as error:
        row = np.argmax(codes == labels.index(label))
        raise SketchValueError(f"{found.batch.locate(int(row))}: {error}") from None
    columns = np.array([places[name] for name in meant], np.int64)[codes]
    return Updates(tuple(names), as_keys(rows), columns, deltas.copy(), found.batch.locate)


def _column(names: Sequence[str], label: str) -> str:
    groups = list(level_groups(names))
    column, _, level = label.partition("=")
    if level and len(found := matches(groups, column)) == 1:
        return level_name(groups[found[0]], level.strip())
    if len(found := matches(names, label)) == 1:
        return names[found[0]]
    if re.fullmatch(r"-?[0-9]{1,18}", label):
        return names[column_index(names, int(label))]
    if matches(groups, label):
        raise SketchValueError(f"column {label!r} holds text; name a level, as in '{label}=LEVEL'")
    raise unknown_column(names, label)
