"""A weighted sample of rows that stands for all of them."""

from dataclasses import dataclass

from streamsketch.kernels.types import Flags, Floats, Ints


@dataclass(frozen=True, eq=False)
class Coreset:
    """Rows whose weighted loss estimates the loss of all the data.

    Where `exact` is true the row is one of the data's, and `ids` has its key as a signed 64-bit
    integer (see the sketch's `key`). Any other row stood out of a crowded bucket: it carries the
    bucket's noise, its id is 0, and it appears for each of its two buckets, at half the weight.
    """

    rows: Floats
    weights: Floats
    ids: Ints
    exact: Flags

    def __len__(self) -> int:
        return len(self.rows)
