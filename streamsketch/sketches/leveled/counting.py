"""How many rows a cell holds, which a model with an intercept needs to know.

Observations carry a count. Rows made of entry updates have none, so it is estimated.
"""

from collections.abc import Sequence

import numpy as np

from streamsketch.data.choosing import one_hot_groups
from streamsketch.data.schema import Schema
from streamsketch.kernels.types import Flags, Floats

# A heavy row moves an estimate too, so one that explains a smaller share does more harm than good.
_GOOD = 0.8


def row_counter(rows: Floats, copies: Floats, names: Sequence[str], columns: list[int]) -> Floats:
    """The combination of columns and count that best tells how many copies a sum holds."""
    counter = np.zeros(len(names) + 1)
    if not len(rows):
        return counter
    if rows[:, -1].all():
        counter[-1] = 1
    elif groups := one_hot_groups(
        schema := Schema.of_names(names),
        rows / copies[:, np.newaxis],
        rows.sum(axis=0),
        copies.sum(),
    ):
        counter[schema.groups[groups[0]]] = 1  # this also counts levels that no exact row has
    else:
        used = [*columns, len(names)]
        scale = np.abs(rows[:, used]).max(axis=0)
        scale[scale == 0] = 1
        counter[used] = np.linalg.lstsq(rows[:, used] / scale, copies)[0] / scale
        if (rows @ counter) @ copies < _GOOD * (copies @ copies):
            return np.eye(len(counter))[-1]
        _count_unseen_indicators(rows / copies[:, np.newaxis], counter, columns)
    return counter


def _count_unseen_indicators(rows: Floats, counter: Floats, columns: list[int]) -> None:
    """Indicators that exclude each other and run down to rare ones likely have rarer fellows.

    Those are zero in every exact row, and would otherwise count for nothing.
    """
    family = [j for j in columns if counter[j] > 0.5 and np.isin(rows[:, j], (0, 1)).all()]
    members = rows[:, family]
    if len(family) > 2 and members.sum(axis=1).max() == 1 and members.mean(axis=0).min() < 0.01:
        counter[[j for j in columns if not rows[:, j].any()]] = np.median(counter[family])


def rounding_gain(estimates: Floats, light: Flags) -> Floats:
    """What to add to estimated counts to make them whole, if they are sharp enough for that."""
    gain = np.rint(estimates) - estimates
    sharp = light.any() and estimates[light].min() > 0.5 and np.abs(gain[light]).mean() < 0.15
    return gain - gain[light].mean() if sharp else np.zeros(len(gain))
