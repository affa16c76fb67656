"""Passes over a Dask array or data frame: a copy of the pass for each partition, merged in a tree.

These are the protocols of Woodruff and Zhang (2013), Section 6. Rows stay on their workers, and
only sketches, small matrices and the chosen rows travel.
"""

import copy
import itertools
from typing import Any

import dask
import numpy as np

from streamsketch.data.columns import with_levels
from streamsketch.errors import SketchTypeError, SketchValueError
from streamsketch.multipass.blocks import Layout, Request, as_table
from streamsketch.multipass.reading import Reading
from streamsketch.multipass.sources import Source

_FAN_IN = 4


class DaskSource(Source):
    """Unless the sizes of the chunks are known, an extra pass counts the rows and finds levels."""

    def __init__(self, collection: Any, request: Request) -> None:
        super().__init__()
        lengths = None
        if hasattr(collection, "chunks"):
            if collection.ndim != 2 or np.isnan(collection.shape[1]):
                raise SketchValueError(
                    f"a Dask array must be a matrix of known width, not of shape {collection.shape}"
                )
            if collection.numblocks[1] > 1:
                collection = collection.rechunk({1: -1})
            self.layout = request.layout_of(np.empty((0, collection.shape[1])))
            self._parts = list(collection.to_delayed().ravel())
            if not np.isnan(collection.shape[0]):
                lengths, self.names = list(collection.chunks[0]), self.layout.columns
        elif hasattr(collection, "columns") and hasattr(collection, "map_partitions"):
            self.layout = request.layout_of(as_table(collection._meta))
            if self.layout.named:  # so that a columnar file is read no further than need be
                wanted = [*self.layout.columns, *filter(None, [self.layout.weights])]
                collection = collection[list(dict.fromkeys(wanted))]
            self._parts = collection.to_delayed()
        else:
            kind = type(collection).__name__
            raise SketchTypeError(f"a Dask source must be an array or a data frame, not a {kind}")
        self._lengths = self._census() if lengths is None else lengths
        self.count = sum(self._lengths)

    def _read(self, reading: Reading) -> Reading:
        reading.names = self.names
        task = dask.delayed(_Task(self.layout, reading), traverse=False)
        starts = itertools.accumulate(self._lengths, initial=0)
        level = [
            dask.delayed(_read_part)(task, part, start)
            for part, start in zip(self._parts, starts, strict=False)
        ]
        result: Reading = tree_reduction(_merged, level).compute()
        if result.rows != self.count:
            raise SketchValueError(
                f"the source changed between passes: it had {self.count:,} rows, "
                f"and then {result.rows:,}"
            )
        return result

    def _census(self) -> list[int]:
        task = dask.delayed(_Task(self.layout, None), traverse=False)
        found = dask.compute(*(dask.delayed(_count_part)(task, part) for part in self._parts))
        self.passes += 1
        for length, names in found:
            if length:
                self.names = with_levels(self.names, names) if self.names else names
        return [length for length, _ in found]


def tree_reduction(combine: Any, level: list[Any]) -> Any:
    """The delayed result of combining delayed values, a few at a time."""
    while len(level) > 1:
        groups = (level[k : k + _FAN_IN] for k in range(0, len(level), _FAN_IN))
        level = [dask.delayed(combine)(*group) for group in groups]
    return level[0]


class _Task:
    """What every partition needs, in a wrapper that Dask does not take apart."""

    def __init__(self, layout: Layout, reading: Reading | None) -> None:
        self.layout, self.reading = layout, reading


def _count_part(task: _Task, part: Any) -> tuple[int, tuple[str, ...]]:
    table = as_table(part)
    return table.shape[0], task.layout.names_in(table, ()) if table.shape[0] else ()


def _read_part(task: _Task, part: Any, start: int) -> Reading:
    reading = copy.deepcopy(task.reading)
    assert reading is not None
    table, names = as_table(part), reading.names
    reading.read(task.layout, table, start)
    if reading.names != names:
        raise SketchValueError("the source changed between passes: it has a new level")
    return reading


def _merged(first: Reading, *others: Reading) -> Reading:
    total = copy.deepcopy(first)  # a task may be run again, so it must leave its inputs alone
    for other in others:
        total.merge(other)
    return total
