"""Text in a matrix of floats: a cell holds a hash, and a dictionary holds each text once."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
from xxhash import xxh3_64_intdigest

from streamsketch.kernels.rows import search
from streamsketch.kernels.types import Floats, Ints, Words
from streamsketch.sampling.batch import read_only
from streamsketch.values.arrow import as_arrow

_MOST_PIECES = 64
_FEW_TEXTS = 4096  # which take little time to put in order


def as_cells(texts: Sequence[bytes]) -> Floats:
    """The texts' hashes, as floats. Without its top two bits a word is never NaN."""
    return (np.fromiter(map(xxh3_64_intdigest, texts), np.uint64, len(texts)) >> 2).view(np.float64)


class Texts:
    """Texts by their hashes, which are in order. Text k is ``data[ends[k]:ends[k + 1]]``.

    Its arrays are replaced and never changed, so copies share them.
    """

    def __init__(self, hashes: Any = (), ends: Any = (0,), data: Any = ()) -> None:
        self.hashes, self.ends = np.asarray(hashes, np.uint64), np.asarray(ends, np.int64)
        self.data = np.asarray(data, np.uint8)
        self._pieces: tuple[Texts, ...] = ()  # not yet merged into the arrays
        self._passed: Callable[[Any], bool] | None = None  # a test that all the texts have passed

    def __len__(self) -> int:
        return len(self.hashes) + sum(map(len, self._pieces))

    @property
    def nbytes(self) -> int:
        return self.hashes.nbytes + self.ends.nbytes + self.data.nbytes

    @property
    def pieces(self) -> tuple["Texts", ...]:
        """All its texts, in parts that have no pieces of their own."""
        return Texts(self.hashes, self.ends, self.data), *self._pieces

    def are_among(self, letters: bytes) -> bool:
        """Whether there are texts, and each is one of these letters."""
        if not 0 < len(self) <= _MOST_PIECES * len(letters):
            return False
        whole = _joined(self.pieces)
        return bool((np.diff(whole.ends) == 1).all()) and {*whole.data.tolist()} <= {*letters}

    def all_pass(self, test: Callable[[Any], bool]) -> bool:
        """Whether a test of an Arrow array holds. Once it has, only new texts are tested."""
        if self._passed is not test and all(test(piece.as_arrow()) for piece in self.pieces):
            self._passed = test
        return self._passed is test

    def as_list(self) -> list[str]:
        """All the texts, some perhaps more than once."""
        return _joined(self.pieces).as_arrow().to_pylist()

    def add(self, hashes: Words, texts: Sequence[bytes]) -> None:
        new = np.flatnonzero(self.places(hashes) < 0).tolist()
        if new:
            chosen = [texts[k] for k in new]
            ends = np.cumsum([0, *map(len, chosen)])
            self.include(Texts(hashes[new], ends, np.frombuffer(b"".join(chosen), np.uint8)))
            if len(self) <= _FEW_TEXTS:  # a category's levels come again, and are then found
                self.keep(_joined(self.pieces).hashes)

    def include(self, other: "Texts") -> None:
        if self._passed and not other.all_pass(self._passed):
            self._passed = None
        self._pieces += other.pieces
        if len(self._pieces) > _MOST_PIECES:
            self._pieces = (_joined(self._pieces),)

    def places(self, hashes: Words) -> Ints:
        """Where each hash is among those that have been kept, or -1."""
        return places_among(self.hashes, hashes)

    def keep(self, used: Words) -> None:
        """Put the texts in order, and forget those that are not `used`."""
        whole = _joined(self.pieces) if self._pieces else self
        hashes, firsts = np.unique(whole.hashes, return_index=True)
        wanted = places_among(np.sort(used), hashes) >= 0
        if self._pieces or not wanted.all():
            chosen = whole.as_arrow().take(as_arrow(firsts[wanted]))
            _, ends, data = chosen.buffers()
            self.hashes, self._pieces = hashes[wanted], ()
            self.ends = np.frombuffer(ends, np.int64, len(chosen) + 1).copy()
            self.data = np.frombuffer(data, np.uint8, self.ends[-1]).copy()

    def as_arrow(self) -> Any:
        buffers = [None, pa.py_buffer(self.ends), pa.py_buffer(self.data)]
        return pa.Array.from_buffers(pa.large_string(), len(self.hashes), buffers)


def _joined(parts: Sequence[Texts]) -> Texts:
    lengths = np.concatenate([[0], *(np.diff(part.ends) for part in parts)])
    hashes, data = (
        np.concatenate([getattr(p, name) for p in parts]) for name in ("hashes", "data")
    )
    return Texts(hashes, np.cumsum(lengths), data)


def places_among(ordered: Words, hashes: Words) -> Ints:
    """Where each hash is in an array that is in order, or -1."""
    places = np.full(len(hashes), -1)
    if len(ordered):
        search(read_only(ordered), read_only(hashes), places)
    return places
