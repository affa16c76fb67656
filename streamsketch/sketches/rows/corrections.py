"""Updates ``(i, j, delta)`` to the cells of rows that exist."""

import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from streamsketch.data.arrays import finite_floats
from streamsketch.data.events import EventScan, is_table
from streamsketch.data.names import column_index
from streamsketch.data.options import ReadOptions
from streamsketch.data.schema import Schema
from streamsketch.data.triples import as_triple
from streamsketch.errors import Place, SketchError, SketchTypeError, SketchValueError, warn
from streamsketch.kernels.types import Floats, Ints, Words
from streamsketch.sketches.rows.ids import as_id_keys
from streamsketch.sketches.rows.removal import Strangers, warn_of_strangers
from streamsketch.sketches.rows.store import Store
from streamsketch.values.types import described

_AT_ONCE = 1 << 16


class Corrections(NamedTuple):
    """Updates as a caller gave them. `locate` says where one is in its file."""

    rows: Any
    cols: Any
    deltas: Any
    locate: Callable[[int], Place] | None = None


def batches(updates: Any, fields: Any, store: Store, options: ReadOptions) -> Iterator[Corrections]:
    """The updates of an iterable, or of a table of events."""
    if fields is not None or is_table(updates):
        kinds: Any = dict.fromkeys(store.header, "number")
        schema = Schema.of_kinds(kinds, verbatim_ids=True, options=options)
        scan = EventScan(updates, fields, schema)
        with scan.source:
            for block, _ in scan.named(scan, schema):
                names, codes = block.categories["column"]
                columns = np.array(names, object)[codes]
                yield Corrections(block.ids, columns, block.column(0), block.locate)
        return
    if not isinstance(updates, Iterable):
        raise SketchTypeError(f"updates must be iterable, not a {type(updates).__name__}")
    triples = map(as_triple, updates)
    while some := list(itertools.islice(triples, _AT_ONCE)):
        rows, cols, deltas = map(list, zip(*some, strict=True))
        yield Corrections(rows, cols, deltas)


def located(
    store: Store, updates: Iterable[Corrections], strangers: Strangers
) -> tuple[Ints, Ints, Floats] | None:
    """The rows, columns and deltas of those updates that are to held rows, if any are."""
    cells, unknown, done = np.empty(0, np.int64), 0, 0
    deltas: Any = np.empty(0)
    for batch in updates:
        keys, columns, values = _checked(store, batch, done)
        rows, done = store.find(keys), done + len(keys)
        unknown += strangers.count(store, keys, rows)
        cells = np.append(cells, (rows * len(store.types) + columns)[rows >= 0])
        deltas = np.append(deltas, values[rows >= 0])
        if len(cells) > 4 * store.values.size:  # a long stream must not fill the memory
            cells, places = np.unique(cells, return_inverse=True)
            deltas = np.bincount(places, deltas)
    warn_of_strangers(unknown, store.lanes is None)
    if not len(cells):
        return None
    rows, columns = np.divmod(cells, len(store.types))
    if np.isnan(store.held.values[rows, columns]).any():
        warn("some corrections are to missing values, which stay missing")
    return rows, columns, deltas


def _checked(store: Store, batch: Corrections, before: int) -> tuple[Words, Ints, Floats]:
    """The keys, the places of the columns, and the deltas. So many updates have gone `before`."""
    keys, cols = as_id_keys(batch.rows, store.ids, "rows"), batch.cols
    if isinstance(cols, str | bytes) or not isinstance(cols, Iterable):
        raise SketchTypeError(f"cols must be a sequence, not a {type(cols).__name__}")
    cols = cols.tolist() if hasattr(cols, "tolist") else list(cols)
    deltas = finite_floats(batch.deltas, "deltas", 1)
    if not len(keys) == len(cols) == len(deltas):
        lengths = f"{len(keys)}, {len(cols)} and {len(deltas)}"
        raise SketchValueError(f"rows, cols and deltas must be of one length, not {lengths}")
    places, known = np.empty(len(cols), np.int64), dict[Any, int]()
    for k, column in enumerate(cols):
        try:
            if type(column) not in (str, int) or column not in known:
                place = _place(store, column)
                known[column] = place
        except SketchError as error:
            error.place = batch.locate(k) if batch.locate else Place.at("cols", before + k)
            raise
        places[k] = known[column]
    return keys, places, deltas


def _place(store: Store, column: Any) -> int:
    """The place in the store of a column whose cells can be added to."""
    is_known = isinstance(column, str) and column in store.places  # which spares a search
    name = column if is_known else store.header[column_index(store.header, column)]
    if not isinstance(column, str) and column < 0:
        raise SketchValueError(f"unknown column {column}: an update's index cannot be negative")
    type_ = store.types.get(name, "id")
    if type_ != "number" or name == store.weights:
        what = {"id": "the ids", "number": "the weights", None: "no values"}.get(type_)
        cause = f"holds {what or described(type_)}, and takes no corrections"
        raise SketchValueError(cause, column=name, advice="insert the row anew")
    return store.places[name]
