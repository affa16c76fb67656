"""Held rows as typed columns again."""

import json
from collections.abc import Iterable
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch.errors import warn
from streamsketch.kernels.types import Ints
from streamsketch.sketches.rows.intake import WEIGHT
from streamsketch.sketches.rows.store import Store
from streamsketch.values import many_times
from streamsketch.values.arrow import as_arrow
from streamsketch.values.types import TEXT_TYPES


def in_order(store: Store) -> Ints:
    """The held rows by key, which for integer ids is by id."""
    return np.argsort(store.keys.view(np.int64), kind="stable")


def weighted_table(store: Store) -> Any:
    """The rows of a tidy store as an Arrow table, with what each stands for in its last column."""
    rows = in_order(store)
    columns, weights = columns_of(store, store.header, rows), 1 / store.chances(rows)
    if store.weights in store.types:
        weights *= store.values[rows, store.places[store.weights]]
    if WEIGHT in columns and store.weights != WEIGHT:
        other = max((n for n in columns if n.rstrip("_") == WEIGHT), key=len) + "_"
        warn(f"has the name of the sample's weights, and is given as {other!r}", column=WEIGHT)
        columns = {other if name == WEIGHT else name: c for name, c in columns.items()}
    return pa.table(columns | {WEIGHT: as_arrow(weights, np.isnan(weights))})


def columns_of(store: Store, names: Iterable[str], rows: Ints) -> dict[str, Any]:
    """Some rows of a store that is tidy, as Arrow arrays."""
    names, ids = list(names), store.ids
    parts = _ids(store, len(ids), rows) if {*names} & {*ids} else []
    return {
        name: parts[ids.index(name)] if name in ids else _column(store, name, rows)
        for name in names
    }


def _column(store: Store, name: str, rows: Ints) -> Any:
    cells, type_ = store.held.values[rows, store.places[name]], store.types[name]
    missing = np.isnan(cells)
    if type_ is None:
        return pa.nulls(len(rows))
    if type_ == "number":
        return as_arrow(cells, missing)
    if type_ not in TEXT_TYPES:
        return many_times.typed(cells, missing, type_)
    texts = store.texts[name]
    return texts.as_arrow().take(as_arrow(texts.places(cells.view(np.uint64)), missing))


def _ids(store: Store, parts: int, rows: Ints) -> list[Any]:
    """Each column of the ids: integers if all are, and otherwise text."""
    keys = store.keys[rows]
    places, integers = store.id_texts.places(keys), as_arrow(keys.view(np.int64))
    if (places < 0).all():
        return [integers] * parts
    texts = store.id_texts.as_arrow().take(as_arrow(places, places < 0))
    if parts == 1:
        import pyarrow.compute as pc

        return [pc.coalesce(texts, integers.cast(pa.large_string()))]
    columns = zip(*map(json.loads, texts.to_pylist()), strict=True)
    return [pa.array(c if all(type(x) is int for x in c) else list(map(str, c))) for c in columns]
