"""The levels of absorbed columns, which are known by their keys, and their effects."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from streamsketch.kernels.types import Floats, Words
from streamsketch.models.inference.clusters import cluster_keys


class Labels:
    """Distinct labels in the order of their keys. Labels are one if they would be one cluster."""

    def __init__(self) -> None:
        self.keys: Words = np.empty(0, np.uint64)
        self.names = np.empty(0, object)

    def add(self, labels: Any) -> Words:
        """Return the key of each label."""
        keys = cluster_keys(labels)
        distinct, first = np.unique(keys, return_index=True)
        self._include(distinct, labels[first])
        return keys

    def merge(self, other: "Labels") -> None:
        self._include(other.keys, other.names)

    def _include(self, keys: Words, names: Any) -> None:
        if (is_new := places_among(self.keys, keys) < 0).any():
            at = np.searchsorted(self.keys, keys[is_new])
            self.keys = np.insert(self.keys, at, keys[is_new])
            self.names = np.insert(self.names, at, names[is_new].astype(object))


def places_among(known: Words, keys: Words) -> Any:
    """The place of each key among sorted ones, or -1 if it is not there."""
    if not len(known):
        return np.full(len(keys), -1, np.int32)
    at = np.searchsorted(known[:-1], keys).astype(np.int32)
    return np.where(known[at] == keys, at, np.int32(-1))


@dataclass(frozen=True, eq=False)
class Effects:
    """Those of one column. The `typical` one is the median over the fitted rows."""

    levels: list[Any]
    values: Floats
    typical: float

    @cached_property
    def _lookup(self) -> tuple[Words, Floats]:
        from streamsketch.values.arrow import objects

        keys = cluster_keys(objects(self.levels))
        order = np.argsort(keys)
        return keys[order], np.append(self.values[order], np.nan)

    def of(self, labels: Any) -> Floats:
        """The effect of each label, none of which is missing; NaN for one that was not fitted."""
        known, values = self._lookup
        return values[places_among(known, cluster_keys(labels))]

    def to_record(self) -> dict[str, Any]:
        levels = [level if type(level) is int else str(level) for level in self.levels]
        return {"levels": levels, "values": self.values.tolist(), "typical": self.typical}

    @classmethod
    def from_record(cls, record: Any) -> "Effects":
        levels, values = record["levels"], np.array(record["values"], float)
        if {*map(type, levels)} - {int, str} or values.shape != (len(levels),) or not levels:
            raise ValueError('"effects" does not have a number for each level')
        return cls(levels, values, float(record["typical"]))
