"""The numbers of a linear sketch, apart from what its columns mean and how updates reach it."""

import functools
import math
from abc import ABC, abstractmethod
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from streamsketch.data.limits import check_state
from streamsketch.kernels.types import Floats, Ints, Words
from streamsketch.sketches.fileformat import Contents
from streamsketch.sketches.linear.checking import Checker
from streamsketch.sketches.table import Undo

Arrays = tuple[NDArray[Any], ...]
Layout = list[tuple[tuple[int, ...], type]]


class Entries(NamedTuple):
    """Updates whose columns and deltas are not yet checked, so that a kernel can as it goes."""

    keys: Words
    columns: Ints
    deltas: Floats


class Rows(NamedTuple):
    """A dense or CSR matrix that is not yet checked. A `sign` other than 0 makes its rows count.

    Without `keys` they come from the rows' content, and without `weights` those are ones.
    """

    values: Any
    keys: Words | None
    weights: Floats | None = None
    sign: int = 0


class Sums(ABC):
    """A linear function of a matrix with these `columns`. All zeros is the empty one.

    A method that adds returns the sums that result. Those are either new ones, or these, changed
    in a way that it has noted in `undo` beforehand. It refuses bad values by its `checker`.
    """

    def __init__(self, columns: tuple[str, ...], key_hash: str, checker: Checker) -> None:
        self.columns, self.key_hash, self.checker = columns, key_hash, checker

    @abstractmethod
    def options(self, columns: tuple[str, ...] | None = None) -> dict[str, Any]:
        """As JSON data, the settings on which sketches with these columns must agree to merge."""

    @abstractmethod
    def empty(self, columns: tuple[str, ...]) -> Self: ...

    @abstractmethod
    def add_entries(self, entries: Entries, threads: int, undo: Undo) -> "Sums": ...

    @abstractmethod
    def add_rows(self, rows: Rows, threads: int, undo: Undo) -> "Sums": ...

    @abstractmethod
    def add(self, other: Any, sign: int, undo: Undo) -> "Sums":
        """Add `sign` times other sums, whose columns are among these."""

    @property
    @abstractmethod
    def layout(self) -> Layout:
        """The shape and type of each array."""

    @functools.cached_property
    def arrays(self) -> Arrays:
        """For a caller that holds the table's lock. They are allocated on first use."""
        check_state(self.nbytes)
        return zeros(self.layout)

    @property
    def nbytes(self) -> int:
        return size_of(self.layout)

    @property
    def is_empty(self) -> bool:
        return "arrays" not in vars(self) or not any(array.any() for array in self.arrays)

    def places_of(self, other: "Sums") -> Ints:
        return np.array([self.checker.indices[name] for name in other.columns], np.int64)

    def copy(self) -> Self:
        sums = self.empty(self.columns)
        for mine, theirs in zip(self.arrays, sums.arrays, strict=True):
            theirs[...] = mine
        return sums

    def widened(self, columns: tuple[str, ...]) -> Any:
        """A copy with these columns, which include the present ones."""
        return self.empty(columns).add(self, 1, [])

    def equals(self, other: Any) -> bool:
        return all(map(np.array_equal, self.arrays, other.arrays))

    def contents(self) -> tuple[dict[str, Any], Arrays]:
        """What a file's description says of them, and the arrays to save."""
        return {"options": self.options()}, self.arrays

    def saved_bytes(self, description: dict[str, Any]) -> int:
        return self.nbytes

    @abstractmethod
    def unpack(self, contents: Contents) -> None:
        """Take a file's state, and raise if it is one that no stream gives."""


def size_of(layout: Layout) -> int:
    return sum(math.prod(shape) * np.dtype(kind).itemsize for shape, kind in layout)


def zeros(layout: Layout) -> Arrays:
    arrays: list[NDArray[Any]] = []
    for shape, kind in layout:
        size = size_of([(shape, kind)])
        raw = np.zeros(size + 64, np.uint8)
        start = -raw.ctypes.data % 64  # so that cells straddle as few cache lines as they can
        arrays.append(raw[start : start + size].view(kind).reshape(shape))
    return tuple(arrays)
