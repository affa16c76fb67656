"""Rows as a matrix of numbers, which is the form that samplers and their kernels take."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamsketch.data.arrays import bad_value, is_sparse, not_finite
from streamsketch.errors import Place, SketchValueError
from streamsketch.kernels import screening
from streamsketch.kernels.types import Flags, Floats, Ints

_PART_ROWS = 1 << 13


@dataclass(frozen=True)
class Batch:
    """Rows from number `start` on. `values` is a C-ordered array or a CSR matrix, of float64."""

    names: tuple[str, ...]
    values: Any
    weights: Floats | None
    start: int
    ids: Any = None

    def __len__(self) -> int:
        return int(self.values.shape[0])

    @property
    def arrays(self) -> tuple[Floats, Any, Any, int]:
        """The batch as the kernels take it."""
        values = self.values
        if is_sparse(values):
            return read_only(values.data), values.indices, values.indptr, len(self.names)
        return read_only(values.reshape(-1)), None, None, len(self.names)

    def sums(self, signed: Floats, absolute: Floats) -> Floats:
        """Two rows: ``[1, row] @ signed`` and ``abs([1, row]) @ absolute`` for each of the rows."""
        out = np.empty((2, len(self)))
        screening.row_sums(*self.arrays, signed, absolute, out)
        return out

    def drawn(self, key: np.uint64, reach: Floats, power: float, floor: float) -> Flags:
        """Flag each row with chance ``weight * max((abs([1, row]) @ reach) ** power, floor)``."""
        chances, flags = self.sums(reach, reach)[1], np.empty(len(self), bool)
        chances = chances if power == 1 else chances**power
        screening.flag_drawn(chances, floor, read_only(self.weights), key, self.start, flags)
        return flags

    def take(self, rows: Ints) -> Any:
        """The values of these rows, in the same form."""
        return take_rows(self.values, rows)

    def parts(self) -> Iterator["Batch"]:
        """A long dense batch in stretches, for work that makes many copies of its rows."""
        step = len(self) if is_sparse(self.values) else _PART_ROWS
        for top in range(0, len(self), max(step, 1)):
            arrays = self.values, self.weights, self.ids
            values, weights, ids = (a if a is None else a[top : top + step] for a in arrays)
            yield Batch(self.names, values, weights, self.start + top, ids)

    def weights_of(self, rows: Ints) -> Floats:
        return np.ones(len(rows)) if self.weights is None else self.weights[rows]

    def only(self, names: tuple[str, ...]) -> "Batch":
        """These columns, in this order. A level that has not come up yet is all zeros."""
        if names == self.names:
            return self
        places = {name: j for j, name in enumerate(self.names)}
        found = {j: places[name] for j, name in enumerate(names) if name in places}
        if is_sparse(self.values):
            moves = np.full(len(self.names), -1, self.values.indices.dtype)
            moves[list(found.values())] = list(found)
            moved = moves[self.values.indices]
            parts = self.values.data * (moved >= 0), moved.clip(min=0), self.values.indptr.copy()
            values = type(self.values)(parts, (len(self), len(names)))
            values.eliminate_zeros()
            return replace(self, names=names, values=values)
        values = self.values.take([found.get(j, 0) for j in range(len(names))], axis=1)
        if len(found) < len(names):
            values[:, [j for j in range(len(names)) if j not in found]] = 0
        return replace(self, names=names, values=values)

    def check(self) -> None:
        """Refuse a value or weight that is NaN or infinite. Rows count from this batch's first."""
        data = self.arrays[0]
        if not np.isfinite(np.vdot(data, data)) and not np.isfinite(data).all():
            entry = int(np.argmin(np.isfinite(data)))
            row, column = divmod(entry, len(self.names))
            if is_sparse(self.values):
                row = int(np.searchsorted(self.values.indptr, entry, "right")) - 1
                column = self.values.indices[entry]
            raise bad_value(data[entry], Place.in_memory(row), self.names[column])
        if self.weights is not None and not np.isfinite(self.weights).all():
            row = int(np.argmin(np.isfinite(self.weights)))
            cause = f"the weight is {not_finite(self.weights[row])}"
            raise SketchValueError(cause, place=Place.in_memory(row))


def take_rows(values: Any, rows: Ints) -> Any:
    """These rows of an array or a CSR matrix."""
    return values[rows] if is_sparse(values) else values.take(rows, axis=0)


def read_only(array: Any) -> Any:
    """A view of the one type for which the kernels are compiled."""
    if array is None:
        return None
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
