"""Rows as a matrix of numbers, which is the form that samplers and their kernels take."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from streamsketch.data.arrays import is_sparse, not_finite
from streamsketch.errors import SketchValueError
from streamsketch.kernels import screening
from streamsketch.kernels.types import Flags, Floats, Ints


@dataclass(frozen=True)
class Batch:
    """Rows from number `start` on. `values` is a C-ordered array or a CSR matrix, of float64."""

    names: tuple[str, ...]
    values: Any
    weights: Floats | None
    start: int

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

    def dense(self, rows: Ints) -> Floats:
        if not is_sparse(self.values):
            return self.values.take(rows, axis=0)
        out = np.zeros((len(rows), len(self.names)))
        screening.gather(*self.arrays, rows, out)
        return out

    def weights_of(self, rows: Ints) -> Floats:
        return np.ones(len(rows)) if self.weights is None else self.weights[rows]

    def only(self, names: tuple[str, ...]) -> "Batch":
        """These columns, in this order. A level that has not come up yet is all zeros."""
        if names == self.names:
            return self
        places = {name: j for j, name in enumerate(self.names)}
        wanted = [places.get(name, 0) for name in names]
        values = (
            self.values[:, wanted] if is_sparse(self.values) else self.values.take(wanted, axis=1)
        )
        if absent := [j for j, name in enumerate(names) if name not in places]:
            values[:, absent] = 0
        return replace(self, names=names, values=values)

    def check(self) -> None:
        """Refuse a value or weight that is NaN or infinite, and a negative weight."""
        data = self.arrays[0]
        if not np.isfinite(np.vdot(data, data)) and not np.isfinite(data).all():
            entry = int(np.argmin(np.isfinite(data)))
            row, column = divmod(entry, len(self.names))
            if is_sparse(self.values):
                row = int(np.searchsorted(self.values.indptr, entry, "right")) - 1
                column = self.values.indices[entry]
            where = f"row {self.start + row}, column {self.names[column]!r}"
            raise SketchValueError(f"{where} is {not_finite(data[entry])}")
        if self.weights is not None:
            good = (self.weights >= 0) & (self.weights < np.inf)
            if not good.all():
                row = int(np.argmin(good))
                weight = self.weights[row]
                fault = f"negative: {weight:g}" if weight < 0 else not_finite(weight)
                raise SketchValueError(f"the weight of row {self.start + row} is {fault}")


def read_only(array: Any) -> Any:
    """A view of the one type for which the kernels are compiled."""
    if array is None:
        return None
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
