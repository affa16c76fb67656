"""Groups of columns that add up to 1 in most rows, and so tally the rows of a sum."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamsketch.data.choosing import one_hot_groups
from streamsketch.data.schema import Schema
from streamsketch.kernels.types import Floats

_MOST_ROWS = 0.5  # a category that covers a smaller share says less than the Poisson prior
# A sample that holds a level only this often has likely missed others (Good, 1953).
_FEW_ROWS = 10


class TallyColumns(NamedTuple):
    columns: list[int]
    declared: bool  # by the user, who means it to be 1 in every row; otherwise it is a guess


def find_tallies(rows: Floats, schema: Schema, used: Sequence[int]) -> list[TallyColumns]:
    """The text columns, the columns of ones that are not `used`, and categories without a name."""
    columns = np.ascontiguousarray(rows.T)
    ones, zeros = columns == 1, columns == 0
    seen = ones.sum(axis=1)
    declared = [schema.groups[name] for name in one_hot_groups(schema, rows, seen, len(rows))]
    declared += [[j] for j in np.flatnonzero(seen == len(rows)).tolist() if j not in used]

    free = (ones | zeros).all(axis=1) & (seen < len(rows))
    free[[j for group in declared for j in group]] = False
    unseen = np.flatnonzero(free & (seen == 0)).tolist()
    left = [j for j in np.argsort(-seen, kind="stable").tolist() if free[j] and seen[j]]
    guessed = []
    while left:  # from the commonest down, gather indicators that exclude each other
        levels, covered = [], np.zeros(len(rows), bool)
        for j in left:
            if not (covered & ones[j]).any():
                levels.append(j)
                covered |= ones[j]
        left = [j for j in left if j not in levels]
        if len(levels) > 1 and covered.mean() > _MOST_ROWS:
            guessed.append(levels + unseen * bool(seen[levels[-1]] <= _FEW_ROWS))
    return [
        *(TallyColumns(each, True) for each in declared),
        *(TallyColumns(each, False) for each in guessed),
    ]
