"""Data that can be read again: each kind of source runs a pass in its own way."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from streamsketch.data.arrays import as_weights, is_sparse
from streamsketch.data.columns import baseline_levels, column_indices, level_groups
from streamsketch.data.frames import frame_columns
from streamsketch.errors import SketchTypeError, SketchValueError, warn
from streamsketch.kernels.types import Floats
from streamsketch.multipass.blocks import Layout, Request, as_table
from streamsketch.multipass.reading import Collector, Reading
from streamsketch.sampling.batch import Batch

_CACHED_ENTRIES = 2**25
_AGAIN = "give a function that returns a fresh iterator of blocks each time it is called"


class Source(ABC):
    """Runs passes, and refuses data that differs from what the first pass saw.

    Attributes:
        chosen: once set, the only columns that collectors get: the features, then the target.
        first: the account of the first pass.
        count: the number of rows, once it is known.
        cheap: whether a pass costs little more than the arithmetic.
    """

    layout: Layout
    count: int | None = None
    cheap = False
    hashed = True

    def __init__(self) -> None:
        self.passes = 0
        self.names: tuple[str, ...] = ()
        self.chosen: tuple[str, ...] | None = None

    @abstractmethod
    def _read(self, reading: Reading) -> Reading:
        """Give every row to `reading`, or to copies of it that are then merged."""

    def run(self, *collectors: Collector) -> Sequence[Any]:
        """Make one pass, and return the collectors, which may be copies."""
        first = not hasattr(self, "first")
        reading = Reading(collectors, self.names, self.chosen, first=first, hashed=self.hashed)
        reading = self._read(reading)
        self.passes += 1
        if first:
            if not reading.weight:
                raise SketchValueError(self._no_rows(reading))
            self.first, self.names, self.count = reading, reading.names, reading.rows
        elif (reading.rows, reading.digest) != (self.first.rows, self.first.digest):
            raise SketchValueError(self._changed(reading))
        collectors, reading.collectors = tuple(reading.collectors), ()
        return collectors

    @property
    def weighted(self) -> bool:
        return self.layout.weights is not None

    def glance(self, stream: np.uint64, count: int) -> Batch | None:
        """`count` rows drawn evenly without a pass, if that is possible."""
        return None

    def model(self, intercept: bool) -> tuple[tuple[str, ...], list[str]]:
        """After a pass: the columns to fit, with the target last, and the baseline levels."""
        names, layout = self.names, self.layout
        features, left_out = column_indices(names, layout.features), list[int]()
        if intercept and level_groups(names):
            totals = [self.first.totals[name] for name in names]
            examples = np.broadcast_arrays(*(self.first.examples.get(name, 0.0) for name in names))
            rows = np.column_stack(examples)
            features, left_out = baseline_levels(names, features, rows, totals, self.first.weight)
        if not (features or intercept):
            raise SketchValueError("there is nothing to fit: no features and no intercept")
        chosen = [names[j] for j in features] + ([] if layout.target is None else [layout.target])
        return tuple(chosen), [names[j] for j in left_out]

    def _no_rows(self, reading: Reading) -> str:
        return "every row has a weight of zero" if reading.rows else "the source has no rows"

    def _changed(self, reading: Reading) -> str:
        how = f"it had {self.first.rows:,} rows, and then {reading.rows:,}"
        if reading.rows == self.first.rows:
            how = "its values differ"
        return f"the source changed between passes: {how}"


class MemorySource(Source):
    """An array, a memory map, a sparse matrix or a frame."""

    def __init__(self, table: Any, request: Request, weights: Any) -> None:
        super().__init__()
        self.hashed = isinstance(table, np.memmap)
        self.cheap = not self.hashed
        self._table = as_table(table)
        self.layout = request.layout_of(self._table)
        rows = self.count = self._table.shape[0]
        if not rows:
            raise SketchValueError("the source has no rows")
        self.names = self.layout.names_in(self._table, ())
        self._weights: Floats | None = None if weights is None else as_weights(weights, rows)
        self._whole: Batch | None = None
        if frame_columns(self._table) is not None and rows * len(self.names) <= _CACHED_ENTRIES:
            self._whole = self.layout.block(self._table, self.names, 0)
            if self._weights is None:
                self._weights = self._whole.weights
            self._table = self._whole.values
            self._plain = Layout(self.names, False, self.names, (), None, None)
        else:
            self._plain = self.layout

    def _read(self, reading: Reading) -> Reading:
        for block in self._plain.blocks(self._table, self.names, 0):
            if self._weights is not None:
                block = replace(block, weights=self._weights[block.start :][: len(block)])
            reading.add(block)
        return reading

    @property
    def weighted(self) -> bool:
        return self._weights is not None or super().weighted

    def glance(self, stream: np.uint64, count: int) -> Batch | None:
        rows, table = self._table.shape[0], self._table
        if self.weighted or not self.cheap or frame_columns(table) or level_groups(self.names):
            return None
        places = np.random.default_rng(stream).integers(rows, size=count)
        places.sort()
        with suppress(SketchTypeError, SketchValueError):  # a pass will say where the fault is
            some = table[places] if is_sparse(table) else table.take(places, axis=0)
            block = self._plain.block(some, self.names, 0)
            block.check()
            return block
        return None


class FunctionSource(Source):
    """A function that returns an iterator of blocks."""

    def __init__(self, function: Callable[[], Any], request: Request) -> None:
        super().__init__()
        self._function, self._request = function, request
        self._latest: Any = None

    def _read(self, reading: Reading) -> Reading:
        blocks = self._function()
        if not np.iterable(blocks) or hasattr(blocks, "shape"):
            kind = type(blocks).__name__
            raise SketchTypeError(f"the function must return an iterator of blocks, not {kind}")
        if blocks is self._latest and isinstance(blocks, Iterator):
            raise SketchValueError(f"the function returned a one-shot iterator again; {_AGAIN}")
        self._latest = blocks
        for block in blocks:
            table = as_table(block)
            if not hasattr(self, "layout"):
                self.layout = self._request.layout_of(table)
            reading.read(self.layout, table, reading.rows)
        return reading

    def _changed(self, reading: Reading) -> str:
        hint = "" if reading.rows else f", as with a one-shot iterator; {_AGAIN}"
        return super()._changed(reading) + hint


class FileSource(Source):
    """Files, through a `readers.Table`."""

    def __init__(self, table: Any, request: Request, quiet: bool) -> None:
        super().__init__()
        if not table.rereadable:
            raise SketchValueError(f"{table} can be read only once; save it to a file first")
        self._table, self._quiet = table, quiet
        self.layout = request.layout(_labels(table, request))

    def _read(self, reading: Reading) -> Reading:
        layout, table = self.layout, self._table
        numeric = [] if layout.target is None else [layout.target]
        for block in table.blocks(
            layout.columns, weights=layout.weights, numeric=numeric, known=reading.names
        ):
            reading.add(Batch(block.names, block.values, block.weights, reading.rows))
        if reading.first and reading.rows and table.skipped and not self._quiet:
            warn(f"{table}: {table.skipped}")
        return reading

    def _no_rows(self, reading: Reading) -> str:
        skipped = self._table.skipped
        return f"{self._table}: {super()._no_rows(reading)}" + (f"; {skipped}" if skipped else "")


def _labels(table: Any, request: Request) -> list[str]:
    """The header, spelled as in the request, which may differ from it in case and spaces."""
    features = request.features
    listed = features if isinstance(features, list | tuple) else [features]
    spelled = {}
    for name in (request.target, request.weights, *listed):
        if isinstance(name, str):
            with suppress(SketchValueError):
                spelled[table.resolve(name)] = name
    return [spelled.get(name, name) for name in table.columns]


def open_source(source: Any, request: Request, weights: Any = None) -> Source:
    """Return the `Source` for what a user gave. `weights` is a column, an array or None."""
    if isinstance(weights, str | int | np.integer):
        column: Any = weights
        request, weights = replace(request, weights=column), None
    home = type(source).__module__
    is_table = home.startswith("streamsketch.data.files")
    is_dask = hasattr(type(source), "__dask_graph__")
    listed = source if isinstance(source, list | tuple) and source else [source]
    is_path = all(isinstance(path, str | os.PathLike) for path in listed)
    if isinstance(source, Iterator):
        raise SketchTypeError(
            f"the source is a one-shot iterator, but it must be read more than once; {_AGAIN}"
        )
    if not (is_table or is_dask or is_path or callable(source)):
        if not (hasattr(source, "shape") or hasattr(source, "__len__")) or isinstance(source, dict):
            raise SketchTypeError(
                "the source must be an array, a sparse matrix, a data frame, a path, a Dask "
                f"collection or a function that returns blocks, not {type(source).__name__}"
            )
        return MemorySource(source, request, weights)
    if weights is not None:
        raise SketchTypeError("weights must be one of the source's columns, unless it is in memory")
    if is_dask:
        from streamsketch.multipass.cluster import DaskSource

        return DaskSource(source, request)
    if is_path:
        from streamsketch.data.files import Table

        return FileSource(Table(listed), request, quiet=False)
    return FileSource(source, request, quiet=True) if is_table else FunctionSource(source, request)
