"""Which sketches can merge."""

import numpy as np

from streamsketch.errors import SketchValueError
from streamsketch.sketches.rows.store import Store, Types
from streamsketch.sketches.rows.viewing import columns_of
from streamsketch.values.types import described, widened


def joined_types(mine: Store, theirs: Store) -> Types:
    """The types of the sum of two stores, which must have like settings and columns."""
    differences = mine.settings.differences(theirs.settings)
    found = [f"{name} differs ({a!r} and {b!r})" for name, (a, b) in differences.items()]
    planes, other_planes = (s.ledger and s.ledger.to_record()["planes"] for s in (mine, theirs))
    if planes != other_planes:
        cause = "their focus differs" if planes and other_planes else "only one has a focus"
        found.append(f"{cause}, so the focus must be given up first")
    types = dict(mine.types)
    for name, type_ in theirs.types.items():
        try:
            types[name] = widened(types.get(name), type_)
        except ValueError:
            kinds = f"{described(types[name])} in one and {described(type_)} in the other"
            found.append(f"column {name!r} holds {kinds}")
    if found:
        raise SketchValueError(f"these sketches do not merge: {'; '.join(found)}")
    return types


def check_disjoint(mine: Store, theirs: Store) -> None:
    """An id has the same draw in both, so one in the uniform lane is sure to show."""
    shared = np.flatnonzero(mine.find(theirs.keys) >= 0)
    if len(shared):
        parts = columns_of(theirs, theirs.ids, shared[:1]).values()
        example = ", ".join(repr(part[0].as_py()) for part in parts)
        raise SketchValueError(
            f"these sketches do not merge: they share ids, such as {example}; "
            "each shard must have ids of its own"
        )
