"""The two Fast Cauchy Transforms: a Hadamard matrix on each block of keys, and then Cauchy."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from xxhash import xxh64_intdigest

from streamsketch.data.arrays import whole_number
from streamsketch.errors import SketchValueError
from streamsketch.kernels.hadamard import mix_blocks
from streamsketch.kernels.types import Floats, Ints, Words
from streamsketch.sketches.embeddings.base import Embedding
from streamsketch.sketches.embeddings.cauchy import CauchySketch
from streamsketch.sketches.embeddings.dense import run_starts, sorter
from streamsketch.sketches.embeddings.linear import projection_of
from streamsketch.sketches.embeddings.sparse_cauchy import SparseCauchySketch

_GAUGE = 256
_TILE = 1 << 16  # mixed values that stay in the cache together


class FastCauchySketch(Embedding, kind="FastCauchySketch"):
    """FCT1 and FCT2 of Clarkson et al. (2013), which embed ℓ1 into ℓ1 with O(d log d) rows.

    Keys with one quotient by `block_length` form a block. Variant 1 puts each block and its
    Hadamard transform through a `SparseCauchySketch`, for distortion O(d⁴ log⁴ d). Variant 2 puts
    `block_rows` rows of a randomised transform through a `CauchySketch`, for O(d^(2+η) log d).
    Any keys are valid, but only runs of consecutive integers are fast.

    Args:
        columns: the columns' names, or their number.
        variant: 1 or 2.
        block_length: the keys in a block, a power of two.
        block_rows: in variant 2, the rows that are kept of each block's transform.
        size: the rows of the sketch. The default grows with the columns.
        seed: decides the random matrix. Only sketches with one seed merge.
        key_hash: ``"xxh3"`` or ``"murmur3"``, which turns text keys into integers.

    Raises:
        SketchError: if an argument cannot be used.

    >>> sketch = FastCauchySketch(["x", "y"], variant=2)
    >>> sketch.add_rows(range(100), [[k, 3 * k] for k in range(100)])
    >>> sketch.solve("y").coef.round(9)
    array([3.])
    """

    _p = 1.0

    def __init__(
        self,
        columns: int | Iterable[str],
        *,
        variant: int = 1,
        block_length: int | None = None,
        block_rows: int | None = None,
        size: int | None = None,
        seed: int = 0,
        key_hash: str = "xxh3",
    ) -> None:
        self._variant = whole_number(variant, "variant", 1, 2)
        super().__init__(columns, size=size, seed=seed, key_hash=key_hash)
        rows = 2 * len(self.columns) + 16  # a block may hold all d directions, and must keep them
        if block_length is None:
            wanted = 64 if variant == 1 else max(min(16 * rows, 4096), 2 * rows)
            block_length = 1 << (wanted - 1).bit_length()
        self._length = whole_number(block_length, "block_length", 1, 2**20)
        if self._length.bit_count() != 1:
            raise SketchValueError(f"block_length must be a power of two, not {block_length}")
        if block_rows is None:
            block_rows = self._length if variant == 1 else min(rows, self._length)
        self._rows = whole_number(block_rows, "block_rows", 1, self._length)
        if variant == 1 and self._rows != self._length:
            raise SketchValueError("variant 1 keeps all the rows of a block: leave block_rows out")
        self._mixed = projection_of(self._second(1, size=self._size, seed=self._word("mixed")))
        direct = SparseCauchySketch(1, size=self._size, seed=self._word("direct"))
        gauge = SparseCauchySketch(1, size=_GAUGE, seed=self._word("gauge"))
        self._direct, self._gauge = projection_of(direct), projection_of(gauge)

    @property
    def variant(self) -> int:
        """1 for FCT1, or 2 for FCT2."""
        return self._variant

    @property
    def block_length(self) -> int:
        """The consecutive keys that form a block."""
        return self._length

    @property
    def block_rows(self) -> int:
        """The rows that are kept of each block's transform."""
        return self._rows

    @property
    def _second(self) -> type[SparseCauchySketch | CauchySketch]:
        return SparseCauchySketch if self._variant == 1 else CauchySketch

    def _word(self, label: str) -> int:
        return xxh64_intdigest(label.encode(), int(self._salt))

    def _default_size(self, width: int) -> int:
        return self._second(width).size

    def _options(self) -> dict[str, Any]:
        blocks = {"block_length": self._length, "block_rows": self._rows}
        return {"variant": self._variant} | blocks | super()._options()

    @property
    def _work(self) -> int:
        return 8

    # Mixing changes an ℓ1 norm by up to √block_length, according to how full the blocks are. So
    # `norm` reads a small sketch of the unmixed rows, which the state holds below S·A.

    @property
    def _height(self) -> int:
        return self._size + _GAUGE

    def _sketched(self, product: Floats) -> Floats:
        return product[: self._size]

    def _estimate(self, product: Floats) -> float:
        return self._gauge.estimate(product[self._size :])

    @cached_property
    def _transform(self) -> tuple[Ints, Floats, Ints]:
        """Per offset in a block its Hadamard column and factor, and the rows that are kept."""
        offsets = np.arange(self._length)
        if self._variant == 1:
            return offsets, np.full(self._length, self._length**-0.5), offsets
        places, signs, picks = (
            np.array([self._word(f"{name} {k}") for k in offsets], np.uint64)
            for name in ("place", "sign", "pick")
        )
        scales = np.where(signs >> 63, -1, 1) * np.sqrt(self._length) / self._rows
        return np.argsort(places, kind="stable"), scales, picks.argsort(kind="stable")[: self._rows]

    def _project_block(self, state: Floats, keys: Words, block: Floats) -> None:
        self._gauge.block(state[self._size :], keys, block)
        if self._variant == 1:
            self._direct.block(state[: self._size], keys, block)
        pick = sorter(keys)
        keys, block = pick(keys), pick(block)
        for _, new_keys, mixed in self._mix(keys, block, run_starts(keys // self._length)):
            self._mixed.block(state[: self._size], new_keys, mixed)

    def _project_entries(self, state: Floats, keys: Words, columns: Ints, deltas: Floats) -> None:
        self._gauge.entries(state[self._size :], keys, columns, deltas)
        if self._variant == 1:
            self._direct.entries(state[: self._size], keys, columns, deltas)
        order = np.lexsort((columns, keys // self._length))
        keys, columns, deltas = keys[order], columns[order], deltas[order, np.newaxis]
        starts = run_starts(keys // self._length, columns)  # each column of a block is mixed alone
        for firsts, new_keys, mixed in self._mix(keys, deltas, starts):
            spread = columns[firsts].repeat(self._rows)
            self._mixed.entries(state[: self._size], new_keys, spread, mixed.ravel())

    def _mix(self, keys: Words, rows: Floats, starts: Ints) -> Iterator[tuple[Ints, Words, Floats]]:
        """For some runs at a time: their starts, and the keys and values of their mixed rows."""
        places, scales, picks = self._transform
        offsets, width = (keys & (self._length - 1)).view(np.int64), rows.shape[1]
        places, scales = places[offsets], scales[offsets]
        step = max(1, _TILE // (self._rows * width))
        for run in range(0, len(starts) - 1, step):
            edges = starts[run : run + step + 1]
            firsts = edges[:-1]
            mixed = np.empty((len(firsts), self._rows, width))
            mix_blocks(rows, places, scales, edges, picks, self._length, mixed)
            corners = keys[firsts] // self._length * self._length
            new_keys = np.add.outer(corners, np.arange(self._rows, dtype=np.uint64))
            yield firsts, new_keys.ravel(), mixed.reshape(-1, width)
