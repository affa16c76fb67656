"""A weighted sample of rows that stands for all of them."""

from dataclasses import dataclass

from streamsketch.kernels.types import Flags, Floats, Ints
from streamsketch.pickles import Recorded


@dataclass(frozen=True, eq=False)
class Coreset(Recorded):
    """Rows whose weighted loss estimates the loss of all the data.

    A row that is not exact stood out of a crowded bucket. It carries the bucket's noise, and it
    appears for each of its two buckets, at half the weight.

    Attributes:
        rows: a matrix with the sketch's columns.
        weights: how many rows of the data each stands for.
        ids: the key of each exact row as a signed 64-bit integer (see the sketch's `key`), and 0
            for any other.
        exact: whether each row is one of the data's.
    """

    rows: Floats
    weights: Floats
    ids: Ints
    exact: Flags

    def __len__(self) -> int:
        return len(self.rows)
