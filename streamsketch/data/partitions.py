"""A Dask array or data frame as a source, whose pieces are its partitions."""

import copy
import math
from collections.abc import Iterator, Sequence
from typing import Any, Self

import dask
import numpy as np

from streamsketch.data.arrays import as_array
from streamsketch.data.block import Block
from streamsketch.data.keys import as_id_array
from streamsketch.data.schema import Schema
from streamsketch.data.source import DeclaredLevels, Pieces, Source
from streamsketch.data.tables import Frame, InMemory, Matrix, is_frame
from streamsketch.errors import SketchTypeError, SketchValueError
from streamsketch.values.column import Column


class Partitions(Source):
    is_spread = True

    def __init__(self, collection: Any) -> None:
        self._is_array = hasattr(type(collection), "chunks")
        if self._is_array:
            if collection.ndim != 2:
                raise SketchValueError(f"the array must have 2 dimensions, not {collection.ndim}")
            collection = _sized(collection) if math.isnan(collection.shape[1]) else collection
            self._head: InMemory = Matrix(np.empty((0, collection.shape[1])))
        elif hasattr(type(collection), "map_partitions") and getattr(collection, "ndim", 0) == 2:
            self._head = Frame(collection._meta_nonempty)  # noqa: SLF001  # Dask has no public one
        else:
            kind = type(collection).__name__
            raise SketchTypeError(f"a Dask source must be an array or a data frame, not a {kind}")
        self.columns, self.labels = self._head.columns, self._head.labels
        self.named, self._vectors = self._head.named, dict[str, Any]()
        self._examples: dict[int, Column] = {}
        self._hold(collection)

    def _hold(self, collection: Any) -> None:
        self._collection = collection
        if self._is_array and not math.isnan(collection.shape[0]):
            self.lengths, self.count = collection.chunks[0], collection.shape[0]

    def example(self, name: str, with_values: bool = False) -> Column:
        """If its type does not show what a column holds, the first partition with a value does."""
        j, head = self.position(name), self._head.renamed(self.columns)
        if self._is_array or not (with_values or self._collection.dtypes.iloc[j] == "object"):
            return head.example(name)
        if j not in self._examples:
            parts = (part.compute() for part in self._collection.iloc[:, [j]].partitions)
            found = next((part for part in parts if part.iloc[:, 0].notna().any()), None)
            table = Frame({name: []}) if found is None else Frame(found).renamed([name])
            self._examples[j] = table.example(name, with_values=True)
        return self._examples[j]

    def declared_levels(self, name: str) -> DeclaredLevels | None:
        declared = self._head.renamed(self.columns).declared_levels(name)
        is_known = declared and self._collection.iloc[:, self.position(name)].cat.known
        return declared if is_known else None

    def beside(self, ids: Any, weights: Any) -> Self:
        if not self._is_array:
            what = "ids" if ids is not None else "weights"
            raise SketchTypeError(f"for a data frame, {what} must be the name of a column")
        given = {"ids": ids, "weights": weights}
        vectors = {what: _vector(v, what) for what, v in given.items() if v is not None}
        source: Self = copy.copy(self)
        if not all(_in_step(vector, self._collection) for vector in vectors.values()):
            source._hold(_sized(self._collection))
            vectors = {what: _aligned(v, what, source._collection) for what, v in vectors.items()}
        source._vectors = vectors
        return source

    @property
    def has_ids(self) -> bool:
        """Whether ids came beside it."""
        return "ids" in self._vectors

    @property
    def weighted(self) -> bool:
        return "weights" in self._vectors

    def pieces(self, wanted: Sequence[str]) -> Pieces:
        """For each partition, a delayed source that has the `wanted` columns."""
        whole, names = self._collection, None if self.named else self.columns
        if self._is_array:
            whole = whole.rechunk({1: -1}) if whole.numblocks[1] > 1 else whole
            tables = whole.to_delayed()[:, 0]
        elif self.named:  # so that a columnar file is read no further than need be
            tables = whole[[self.labels[self.position(name)] for name in wanted]].to_delayed()
        else:
            tables = whole.to_delayed()
        ids, weights = (
            self._vectors[what].to_delayed() if what in self._vectors else [None] * len(tables)
            for what in ("ids", "weights")
        )
        parts = zip(tables, ids, weights, strict=True)
        return Pieces([dask.delayed(_piece)(*part, names) for part in parts], "dask")

    def read(self, schema: Schema, start: Any = None) -> Iterator[Block]:
        for table in self.tables(schema.columns):
            yield from table.read(schema)

    def tables(self, wanted: Sequence[str]) -> Iterator[InMemory]:
        """Bring the partitions here, one at a time."""
        done = 0
        for delayed in self.pieces(wanted or self.columns).parts:
            piece = delayed.compute()
            piece.first_row, done = done, done + piece.count
            yield piece


def _piece(table: Any, ids: Any, weights: Any, names: Sequence[str] | None) -> InMemory:
    source = Frame(table) if is_frame(table) else Matrix(table)
    return (source if names is None else source.renamed(names)).beside(ids, weights)


def _sized(array: Any) -> Any:
    """A copy of `array` whose chunk sizes are known, at the cost of a pass if they were not."""
    return array.copy().compute_chunk_sizes() if math.isnan(array.size) else array


def _vector(values: Any, what: str) -> Any:
    import dask.array as da

    if not isinstance(values, da.Array):
        values = as_id_array(values) if what == "ids" else as_array(values, what)
    if values.ndim != 1:
        raise SketchValueError(f"for an array, {what} must be an array with an entry for each row")
    return values if isinstance(values, da.Array) else da.from_array(values, chunks=-1, name=False)


def _in_step(vector: Any, array: Any) -> bool:
    """Whether two arrays are surely cut alike. Sizes that are unknown could differ."""
    return not math.isnan(array.shape[0]) and vector.chunks[0] == array.chunks[0]


def _aligned(vector: Any, what: str, array: Any) -> Any:
    vector = _sized(vector)
    if len(vector) != len(array):
        raise SketchValueError(f"there are {len(vector):,} {what} for {len(array):,} rows")
    return vector.rechunk(array.chunks[:1])
