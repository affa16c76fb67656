"""A formula whose knots and levels are fixed, as a function from raw rows to model columns."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from streamsketch.data.block import _SPARSE_RATIO
from streamsketch.data.formula.factors import Factor, RawRows
from streamsketch.data.schema import Schema
from streamsketch.errors import SketchValueError
from streamsketch.kernels.types import Floats, Ints


class Coding(NamedTuple):
    """How a factor becomes `width` columns.

    For a category, level k has the entries ``values[k]`` in the columns ``places[k]``, so a plain
    one costs one entry a row however many levels it has. For numbers `values` is None, and
    ``places[0]`` are the factor's own columns that are used.
    """

    factor: str
    width: int
    places: Ints
    values: Floats | None = None

    def entries(self, found: Any) -> tuple[Ints, Floats]:
        """The columns and the values of each row's entries, given what the factor has given."""
        if self.values is not None:
            return self.places[found], self.values[found]
        if self.places.max(initial=-1) >= found.shape[1]:
            raise SketchValueError(f"the formula's {self.factor!r} gives too few columns")
        is_whole = found.shape[1] == self.width
        return np.arange(self.width)[None], found if is_whole else found[:, self.places[0]]


class Product(NamedTuple):
    """`scale` times each product of one column from each coding. The first varies fastest."""

    codings: tuple[Coding, ...]
    scale: float = 1.0

    def entries(self, found: dict[str, Any]) -> tuple[Ints, Floats, int]:
        """As `Coding.entries`, and the number of columns."""
        first, *others = self.codings
        (places, values), width = first.entries(found[first.factor]), first.width
        for coding in others:
            their_places, their_values = coding.entries(found[coding.factor])
            places = width * their_places[:, :, None] + places[:, None, :]
            values = their_values[:, :, None] * values[:, None, :]
            places, values = places.reshape(len(places), -1), values.reshape(len(values), -1)
            width *= coding.width
        return places, values if self.scale == 1 else self.scale * values, width


@dataclass(frozen=True, eq=False)
class Transform:
    """A fixed formula. It can be pickled, with the functions that it calls.

    Attributes:
        schema: the raw columns, and how they are read.
        features: the names of the model's columns, as formulaic gives them.
        passes: how often the source was read to fix it.
    """

    text: str
    schema: Schema
    target: Factor
    factors: dict[str, Factor]
    products: tuple[Product, ...]
    features: tuple[str, ...]
    intercept: bool
    passes: int = 0

    @cached_property
    def entries_per_row(self) -> int:
        sizes = ([coding.places.shape[1] for coding in each.codings] for each in self.products)
        return int(sum(map(np.prod, sizes)))

    def matrix(self, rows: RawRows, with_target: bool, where: Ints | None, count: int) -> Any:
        """Return `count` rows of the model's columns, as an array or a CSR matrix.

        `rows` give those at `where`, or all for None. The others, and any with a fault, have NaN.
        """
        factors, products = dict(self.factors), list(self.products)
        if with_target:
            factors = {self.target.text: self.target} | factors
            products.append(Product((Coding(self.target.text, 1, np.zeros((1, 1), int)),)))
        width, length = len(self.features) + with_target, self.entries_per_row + with_target
        places, values = np.zeros((rows.count, length), np.int32), np.empty((rows.count, length))
        if rows.count:
            found = {text: factor.checked(rows) for text, factor in factors.items()}
            column = entry = 0
            for product in products:
                with np.errstate(all="ignore"):
                    own_places, own_values, own_width = product.entries(found)
                span = slice(entry, entry + own_values.shape[1])
                places[:, span], values[:, span] = column + own_places, own_values
                column, entry = column + own_width, span.stop
        for flags in rows.faults.values():
            values[flags] = np.nan
        if where is not None:
            places, values = _spread(places, where, count, 0), _spread(values, where, count, np.nan)
        return _assembled(places, values, width)


def _spread(array: Any, where: Ints, count: int, filling: float) -> Any:
    whole = np.full((count, array.shape[1]), filling, array.dtype)
    whole[where] = array
    return whole


def _assembled(places: Any, values: Floats, width: int) -> Any:
    count, length = values.shape
    if width == length:  # every column has an entry, and they are in order
        return values
    if width <= _SPARSE_RATIO * length:
        matrix = np.zeros((count, width))
        np.put_along_axis(matrix, places, values, axis=1)
        return matrix
    from scipy import sparse

    starts = np.arange(count + 1, dtype=np.int32) * length
    found = sparse.csr_array((values.ravel(), places.ravel(), starts), (count, width))
    found.eliminate_zeros()
    return found
