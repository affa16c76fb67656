"""The settings that every embedding has, and how it says what its random matrix is."""

from abc import abstractmethod
from collections.abc import Iterable
from typing import Any

import numpy as np
from xxhash import xxh64_intdigest

from streamsketch.data.arrays import whole_number
from streamsketch.data.schema import Schema
from streamsketch.kernels.types import Floats, Ints, Words
from streamsketch.sketches.embeddings.product import Product, Projection
from streamsketch.sketches.linear.base import Sketch
from streamsketch.sketches.linear.table import LinearTable
from streamsketch.sketches.saving import table_of


class FloatSketch(Sketch):
    """The product of a random matrix S, which is never stored, and the data A."""

    _table: LinearTable[Product]

    def __init__(
        self,
        columns: int | Iterable[str],
        *,
        size: int | None = None,
        seed: int = 0,
        key_hash: str = "xxh3",
    ) -> None:
        schema, self._seed = Schema.of_names(columns), whole_number(seed, "seed", 0, 2**64 - 1)
        size = self._default_size(len(schema.names)) if size is None else size
        self._size = whole_number(size, "size", 1, 2**30)
        # Sketches of different kinds are independent even under one seed.
        self._salt = np.uint64(xxh64_intdigest(self._kind.encode(), self._seed))
        product = Product(schema.names, key_hash, self._projection)
        self._table = LinearTable(self._kind, schema, product)

    def _configure(self, columns: Iterable[str], options: dict[str, Any]) -> None:
        self.kinds[self._kind].__init__(self, columns, **options)

    @property
    def size(self) -> int:
        """The number of rows of S."""
        return self._size

    # What a construction defines.

    @abstractmethod
    def _default_size(self, width: int) -> int: ...

    @abstractmethod
    def _project_entries(self, state: Floats, keys: Words, columns: Ints, deltas: Floats) -> None:
        """Add checked entries to `state`, which need not be this sketch's own."""

    @abstractmethod
    def _project_block(self, state: Floats, keys: Words, block: Floats) -> None:
        """Add checked rows to `state`, which need not be this sketch's own."""

    @property
    def _work(self) -> int:
        """About how many operations a value costs."""
        return self._size

    @abstractmethod
    def _estimate(self, product: Floats) -> float:
        """The norm of A·x, from the state times x. Its largest magnitude is 1."""

    def _options(self) -> dict[str, Any]:
        """As JSON data, the settings beside the columns on which sketches must agree to merge."""
        return {"size": self._size, "seed": self._seed, "key_hash": self.key_hash}

    @property
    def _height(self) -> int:
        """The number of rows of the state."""
        return self._size

    def _projection(self) -> Projection:
        ways = self._project_entries, self._project_block, self._estimate
        return Projection(self._options(), self._height, self._work, *ways, None)


def projection_of(sketch: FloatSketch) -> Projection:
    """For a construction that is built of others."""
    return table_of(sketch).sums.projection
