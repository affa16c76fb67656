"""Guessing the lanes' limits from some rows of a large table in memory.

Limits that start high let in several times the rows that stay. A guess that is a little too high
spares that work and changes nothing: each limit still falls to where it would have.
"""

import numpy as np

from streamsketch.data.schema import Schema
from streamsketch.data.tables import InMemory
from streamsketch.errors import SketchError
from streamsketch.sketches.rows.store import Store
from streamsketch.sketches.rows.thinning import LevelLane, TableLanes, uniform_keys
from streamsketch.values.types import kind_of

_LEAST_STEP = 24  # rows of the table for each that is looked at; more would cost what they save
_FEW = 5000
_TEXTS = ""  # which is no column's name
_MARGIN = 4  # standard deviations of a lane's count


def guess(store: Store, source: InMemory) -> TableLanes | None:
    """Lanes for the number columns that the store has, with limits that are likely to fall."""
    step, lanes = max(2 * source.count // store.size, _LEAST_STEP), store.new_lanes()
    names = [*lanes.numbers, *filter(None, [store.weights])]
    if source.count <= store.size or not all(map(source.has, names)):
        return None
    schema, some = Schema.of_kinds({n: kind_of(store.types[n]) for n in names}), source.every(step)
    try:
        table = some.block(schema, 0, some.count).matrix(schema, dense=True)
    except SketchError:  # the reading proper will say where
        return None
    _scale_down(lanes, step)
    places = schema.positions | {_TEXTS: table.shape[1]}
    table = np.column_stack([table, np.zeros(len(table))])
    hashes = store.hashes(np.arange(some.count, dtype=np.uint64))
    weights = store.weights_in(table, places)
    distances = store.distances(table, places)  # all infinite, if a plane has a category
    if (few := len(table) // 8) > _FEW:  # they bring the limits near, and so spare much sorting
        lanes.fit(table[:few], places, hashes[:few], weights[:few], distances[:, :few])
    lanes.fit(table, places, hashes, weights, distances)
    # Whatever the uniform lane stands on, no more rows than the size are below its limit.
    lanes.limits[0], lanes.capacities[0] = np.inf, _with_margin(store.size / step)
    lanes.admit(0, uniform_keys(hashes, weights))
    lanes.texts = {}
    return lanes


def _scale_down(lanes: TableLanes, step: int) -> None:
    """Give the lanes room for one row in `step`.

    So few rows say nothing of rare levels. One level with the room of all stands in for them, since
    it takes the least draws, and so the most rows from the lanes that stand on it.
    """
    lanes.capacities = [_with_margin(capacity / step) for capacity in lanes.capacities]
    lanes.bands.capacities = [_with_margin(capacity / step) for capacity in lanes.bands.capacities]
    lanes.level_capacity = _with_margin(lanes.level_capacity * len(lanes.texts) / step)
    lanes.texts, lanes.limits[:] = {_TEXTS: LevelLane(lanes.level_capacity)}, np.inf


def _with_margin(rows: float) -> int:
    return int(rows + _MARGIN * (rows**0.5 + 1))


def has_held(store: Store, guessed: TableLanes) -> bool:
    """Whether each guess has let in more rows than its lane keeps, and so all that it would."""
    if store.ids and not store.has_overflowed:  # ids came twice, and perhaps all the rows fit
        return False
    store.trim()
    store.settle()
    lanes = store.lanes or store.new_lanes()
    spans = [(lanes.lanes_of(name), guessed.lanes_of(name)) for name in guessed.numbers]
    spans.append((slice(1), slice(1)))  # the uniform lane
    pairs = [(lanes.limits[mine], guessed.limits[theirs]) for mine, theirs in spans]
    pairs.append((lanes.bands.limits, guessed.bands.limits))
    return all(((found < limits) | (limits == np.inf)).all() for found, limits in pairs)
