"""The levels of absorbed columns, which are known by their keys, and their effects."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streamsketch.kernels.types import Floats
from streamsketch.models.inference.clusters import cluster_keys


class Labels:
    """Gives each distinct label a code. Labels are one if they would be one cluster."""

    def __init__(self) -> None:
        self.names: list[Any] = []
        self._keys, self._codes = np.empty(0, np.uint64), np.empty(0, np.int32)

    def find(self, labels: Any) -> Any:
        """The code of each label, or -1 for one that is unknown."""
        return self._found(cluster_keys(labels))

    def add(self, labels: Any) -> Any:
        """The code of each label. One that is unknown gets the next."""
        keys, first, places = np.unique(
            cluster_keys(labels), return_index=True, return_inverse=True
        )
        codes = self._found(keys)
        if (is_new := codes < 0).any():
            codes[is_new] = len(self.names) + np.arange(is_new.sum())
            self.names += labels[first[is_new]].tolist()
            at = np.searchsorted(self._keys, keys[is_new])
            self._keys = np.insert(self._keys, at, keys[is_new])
            self._codes = np.insert(self._codes, at, codes[is_new])
        return codes[places]

    @property
    def keys(self) -> Any:
        """That of each code."""
        return self._keys[np.argsort(self._codes)]

    def _found(self, keys: Any) -> Any:
        if not self.names:
            return np.full(len(keys), -1, np.int32)
        at = np.searchsorted(self._keys[:-1], keys)
        return np.where(self._keys[at] == keys, self._codes[at], np.int32(-1))


@dataclass(frozen=True, eq=False)
class Effects:
    """Those of one column. The `typical` one is the median over the fitted rows."""

    levels: list[Any]
    values: Floats
    typical: float

    @cached_property
    def _lookup(self) -> tuple[Labels, Floats]:
        from streamsketch.values.arrow import objects

        labels, values = Labels(), np.full(len(self.levels) + 1, np.nan)
        values[labels.add(objects(self.levels))] = self.values
        return labels, values

    def of(self, labels: Any) -> Floats:
        """The effect of each label, none of which is missing; NaN for one that was not fitted."""
        known, values = self._lookup
        return values[known.find(labels)]

    def to_record(self) -> dict[str, Any]:
        levels = [level if type(level) is int else str(level) for level in self.levels]
        return {"levels": levels, "values": self.values.tolist(), "typical": self.typical}

    @classmethod
    def from_record(cls, record: Any) -> "Effects":
        levels, values = record["levels"], np.array(record["values"], float)
        if {*map(type, levels)} - {int, str} or values.shape != (len(levels),) or not levels:
            raise ValueError('"effects" does not have a number for each level')
        return cls(levels, values, float(record["typical"]))
