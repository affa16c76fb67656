"""How a sketch's rows are keyed. A row can be deleted or corrected only under its own key.

`build` notes `--id` and `--weights` in the sketch's position. A sketch without that note may
still have ids, if it comes from Python, and then its own rows tell.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamsketch.errors import SketchError, SketchValueError, warn
from streamsketch.sketches.regression import RegressionSketch

_NOTE = "streamsketch"
_ROWS_TESTED = 1000


@dataclass(frozen=True)
class Keying:
    """`by` is "id", "content", or None if a sketch's rows do not tell."""

    by: str | None
    id: str | None = None
    weights: str | None = None

    def __str__(self) -> str:
        if self.id is not None:
            return f"column {self.id!r}"
        return {"id": "ids", "content": "their content", None: "nothing yet"}[self.by]

    def note_in(self, sketch: RegressionSketch) -> None:
        """Keep the names of the columns with a sketch, unless its position is somebody's own."""
        if (self.id or self.weights) and sketch.position is None:
            sketch.position = {_NOTE: {"id": self.id, "weights": self.weights}}


def keying_of(sketch: RegressionSketch) -> Keying:
    note = sketch.position.get(_NOTE) if isinstance(sketch.position, dict) else None
    if isinstance(note, dict):
        return Keying("id" if note.get("id") else "content", note.get("id"), note.get("weights"))
    sums, ids = _exact_rows(sketch)
    if not len(ids):
        return Keying(None)
    # Keys from content are spread evenly over 64 bits, and come with counts.
    counted = sums[sums[:, -1] != 0][:_ROWS_TESTED]
    if np.mean(np.abs(ids.view(np.int64)) > 2**48) <= 0.5 or not len(counted):
        return Keying("id")
    # So do hashed ids: insert the rows anew without ids, and see whether any gets the key it had.
    probe = RegressionSketch(
        sketch.columns, seed=sketch.seed, resolution=sketch.resolution, max_rows=2 * _ROWS_TESTED
    )
    try:
        probe.insert(counted[:, :-1] / counted[:, -1:])
    except SketchValueError:  # only corrections, which need ids, take a row out of range
        return Keying("id")
    if np.isin(_exact_rows(probe)[1], ids).any():
        return Keying("content")
    # Other weights than 1 may not have divided out to the last bit, which leaves the matter open.
    return Keying("id" if (counted[:, -1] == 1).any() else None)


def own_position(sketch: RegressionSketch) -> Any:
    position = sketch.position
    if isinstance(position, dict) and _NOTE in position:
        return {key: value for key, value in position.items() if key != _NOTE} or None
    return position


def common_keying(first: Keying, second: Keying, names: str) -> Keying:
    """The keying of a sum or difference, if it has one."""
    if first.by and second.by and first.by != second.by:
        raise SketchValueError(
            f"{names} do not combine: one has its rows keyed by {first}, the other by {second}; "
            "build both with --id, or neither"
        )
    if first.id and second.id and first.id.casefold() != second.id.casefold():
        warn(f"{names} are keyed by {first} and by {second}, which are taken to be the same ids")
    kept = first if first.id or not second.by else second
    return replace(kept, weights=first.weights or second.weights)


def check_counts(sketch: RegressionSketch, keying: Keying) -> None:
    """Warn of the mistakes that show in the rows' counts. In large data only common ones do."""
    sums, _ = _exact_rows(sketch)
    if (sums[:, -1] < 0).any():
        warn(
            "rows were deleted that were never inserted, or not with these values; "
            "the sketch cannot be solved until they are inserted"
        )
    if keying.by == "id" and 0 < 2 * (sums[:, -1] == 0).sum() < len(sums):
        warn(
            "some rows have values but were never inserted, and count as rows of their own: "
            "a log named an unknown id, or a row was deleted with other values than it had"
        )
    if keying.id is not None and keying.weights is None and (sums[:, -1] > 1).any():
        warn(f"ids in {keying} repeat; the rows that share one count as copies of their mean")


def _exact_rows(sketch: RegressionSketch) -> tuple[Any, Any]:
    """Sums of rows, with their counts last, and keys. An update may be what mends a bad sketch."""
    try:
        peeled = sketch._peel()
    except SketchError as error:
        warn(str(error))
        return np.zeros((0, 1)), np.zeros(0, np.uint64)
    return peeled.rows, peeled.ids
