"""Which columns and values a linear sketch takes, and the errors for those that it does not."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from streamsketch.data.arrays import as_array, bad_value, contiguous, not_finite, whole_number
from streamsketch.data.keys import MANY, NOT_SEQUENCES, as_arrow_text
from streamsketch.data.names import column_index
from streamsketch.data.triples import as_column, as_delta
from streamsketch.errors import Place, SketchError, SketchTypeError, SketchValueError
from streamsketch.kernels.types import Floats, Ints
from streamsketch.values.keys import KeyFunction

_DELTA = Place("delta")


class Checker:
    """For each column, a delta vanishes up to one magnitude, and is refused from its limit on.

    `beyond` words that refusal, with the places ``{value}`` and ``{limit}``, and gives its advice.

    Attributes:
        indices: the position of each column, by its name and by that position.
        ranges: the two magnitudes for each column.
        smallest, largest: between these any number is safe in any column, also once it is a float.
    """

    def __init__(
        self, columns: tuple[str, ...], vanishing: Floats, limits: Floats, beyond: tuple[str, str]
    ) -> None:
        self._columns, self._limits, self._beyond = columns, limits, beyond
        self.indices: dict[Any, int] = {j: j for j in range(len(columns))}
        self.indices |= {name: j for j, name in enumerate(columns)}
        self.ranges = np.column_stack([vanishing, limits])
        self.smallest, self.largest = 2 * float(vanishing.max()), float(limits.min()) / 2

    def entries_of(self, matrix: Any) -> Any:
        """A sparse matrix as entries, whose values are in range."""
        entries = matrix.tocoo()
        if not np.abs(entries.data).max(initial=0) < self.largest:
            for k in np.flatnonzero(~(np.abs(entries.data) < self._limits[entries.col]))[:1]:
                row, column = entries.row[k], entries.col[k]
                self._check_value(entries.data[k], column, Place.at("block", row, column))
        return entries

    def columns_of(self, cols: Any, new: list[str] | None = None) -> Ints:
        """If there is a list for `new` names, they join it, and are numbered after the last."""
        if (texts := as_arrow_text(cols)) is not None:
            coded = texts.dictionary_encode().unify_dictionaries().combine_chunks()
            codes, names = coded.indices.to_numpy(), coded.dictionary.to_pylist()
            places = np.array([self.indices.get(name, -1) for name in names]).take(codes)
            if places.min() >= 0:
                return places
        if hasattr(cols, "__array__"):
            array = as_array(cols, "cols")
            if array.ndim != 1:
                raise SketchValueError(f"cols must be 1-dimensional, not of shape {array.shape}")
            if array.dtype.kind in "iu":
                return contiguous(array, np.int64)
            if array.dtype.kind in "mM":  # `tolist` would make integers of nanoseconds
                raise SketchTypeError(f"cols must hold names or integers, not {array.dtype}")
            cols = array if array.dtype == object else array.tolist()
        elif isinstance(cols, NOT_SEQUENCES) or not isinstance(cols, Iterable):
            raise SketchTypeError(f"cols must be a sequence, not a {type(cols).__name__}")
        objects = cols if isinstance(cols, np.ndarray) else np.fromiter(cols, object)
        first: Any = []
        if len(objects) >= MANY:
            from streamsketch.kernels.objects import first_places

            if len(first := first_places(objects, self.indices)) == len(objects):
                return first
        found: dict[str, int] = {}

        def place(j: Any) -> int:
            if new is not None and isinstance(j, str) and j not in self.indices:
                return found.setdefault(str(j), len(self._columns) + len(found))
            return self._column(j)

        columns = list(first)
        try:
            columns.extend(
                map(self._column if new is None else place, objects[len(first) :].tolist())
            )
        except SketchError as error:
            error.place = Place.at("cols", len(columns))
            raise
        if new is not None:
            new += found
        return np.array(columns, dtype=np.int64)

    def _column(self, j: Any) -> int:
        if type(j) in (int, str) and j in self.indices:
            return self.indices[j]
        index = column_index(self._columns, j := as_column(j))
        if not isinstance(j, str) and j < 0:  # in data, -1 more often means "not found" than "last"
            raise SketchValueError(f"unknown column {j}: an update's index cannot be negative")
        return index

    def update(self, key_of: KeyFunction, i: Any, j: Any, delta: Any) -> tuple[int, int, float]:
        key, column, value = key_of(i), self._column(j), as_delta(delta)
        self._check_value(value, column, _DELTA)
        return key, column, value

    def check_entries(self, columns: Ints, deltas: Floats, first: int = 0) -> None:
        """Raise for the first bad entry, whose position is counted from `first`."""
        known = columns.view(np.uint64) < len(self._columns)
        good = known & (np.abs(deltas) < self._limits[np.where(known, columns, 0)])
        for k in np.flatnonzero(~good)[:1]:
            if not known[k]:
                raise SketchValueError(
                    f"cols[{first + k}]: unknown column {columns[k]}: "
                    f"the indices are 0 to {len(self._columns) - 1}"
                )
            self._check_value(deltas[k], columns[k], Place.at("deltas", first + k))

    def check_block(self, block: Floats, first: int = 0) -> None:
        """Raise for the first bad value, whose row is counted from `first`."""
        for row, column in np.argwhere(~(np.abs(block) < self._limits))[:1]:
            value, place = block[row, column], Place.at("block", first + row, column)
            if np.isnan(value):
                raise bad_value(value, place, self._columns[column])
            self._check_value(value, column, place)

    def _check_value(self, value: float, column: int, place: Place) -> None:
        if abs(value) < self._limits[column]:
            return
        name = self._columns[column]
        if not np.isfinite(value):
            raise SketchValueError(f"is {not_finite(value)}", place=place, column=name)
        cause = self._beyond[0].format(value=value, limit=self._limits[column])
        raise SketchValueError(cause, place=place, column=name, advice=self._beyond[1])


def checked_threads(threads: Any) -> int:
    return whole_number(threads, "threads", 1, 1024)
