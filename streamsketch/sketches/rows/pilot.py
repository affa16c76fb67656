"""Guessing the lanes' limits from some rows of a large table in memory.

Limits that start high let in several times the rows that stay. A guess that is a little too high
spares that work and changes nothing: each limit still falls to where it would have.
"""

import numpy as np

from streamsketch.data.schema import Schema
from streamsketch.data.tables import InMemory
from streamsketch.errors import SketchError
from streamsketch.sketches.rows.intake import kind_of
from streamsketch.sketches.rows.lanes import TableLanes
from streamsketch.sketches.rows.store import Store

_LEAST_STEP = 10  # rows of the table for each that is looked at, below which it does not pay
_MARGIN = 4  # standard deviations of a lane's count


def guess(store: Store, source: InMemory) -> TableLanes | None:
    """Lanes for the number columns that the store has, with limits that are likely to fall."""
    step, lanes = 2 * source.count // store.size, store.new_lanes()
    names = [*lanes.numbers, *filter(None, [store.weights])]
    if step < _LEAST_STEP or not all(map(source.has, names)):
        return None
    schema, some = Schema.of_kinds({n: kind_of(store.types[n]) for n in names}), source.every(step)
    try:
        table = np.ascontiguousarray(some.block(schema, 0, some.count).matrix(schema, dense=True))
    except SketchError:  # the reading proper will say where
        return None
    shares = np.array(lanes.capacities) / step
    lanes.capacities = (shares + _MARGIN * (np.sqrt(shares) + 1)).astype(int).tolist()
    lanes.texts = {}
    places, hashes = schema.positions, store.hashes(np.arange(some.count, dtype=np.uint64))
    lanes.fit(table, places, hashes, store.weights_in(table, places))
    return lanes


def has_held(store: Store, guessed: TableLanes) -> bool:
    """Whether each guess has let in more rows than its lane keeps, and so all that it would."""
    store.settle()
    lanes = store.lanes or store.new_lanes()
    spans = [(lanes.lanes_of(name), guessed.lanes_of(name)) for name in guessed.numbers]
    spans.append((slice(1), slice(1)))  # the uniform lane
    pairs = ((lanes.limits[mine], guessed.limits[theirs]) for mine, theirs in spans)
    return all(((found < limits) | (limits == np.inf)).all() for found, limits in pairs)
