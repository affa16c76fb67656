"""A store as the arrays of a file, as docs/formats/rows.md lays them out."""

import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamsketch.data.arrays import whole_number
from streamsketch.errors import SketchError
from streamsketch.kernels.lanes import COLUMN_LANES, LOWER_TAIL
from streamsketch.sketches import fileformat
from streamsketch.sketches.rows.focus.ledger import Ledger
from streamsketch.sketches.rows.store import Store, Types
from streamsketch.sketches.rows.texts import Texts, places_among
from streamsketch.sketches.rows.thinning import LevelLane
from streamsketch.sketches.rows.viewing import in_order
from streamsketch.values.types import TEXT_TYPES, TIME_TYPES

Layout = list[tuple[tuple[int, ...], Any]]
_MOST_TAIL_KEY = 2.0**53
_MOST_DAYS = 1e8  # more than any source gives, and fewer than 2^63 microseconds


def contents(store: Store) -> tuple[dict[str, Any], list[NDArray[Any]]]:
    """The sizes of the arrays of a tidy store, and the arrays. Rows are in order of key."""
    rows = in_order(store)
    arrays: list[NDArray[Any]] = [store.keys[rows], store.held.caps[rows]]
    arrays.append(np.ascontiguousarray(store.values[rows].T))
    dictionaries = [store.id_texts, *store.texts.values()]
    for texts in dictionaries:
        arrays += [texts.hashes, texts.ends, texts.data]
    sizes: dict[str, Any] = {"rows": store.count, "lanes": None}
    sizes["texts"] = [[len(texts.hashes), len(texts.data)] for texts in dictionaries]
    if store.lanes:
        sizes["lanes"] = [[lane.most, len(lane.levels)] for lane in store.lanes.texts.values()]
        arrays.append(store.lanes.limits)
        for lane in store.lanes.texts.values():
            arrays += [lane.levels, lane.limits]
        arrays.append(store.lanes.bands.limits)
    if store.ledger:
        arrays += store.ledger.arrays
    return sizes, [array for array in arrays if array.size]


def layout(store: Store, sizes: dict[str, Any]) -> Layout:
    """The arrays that `sizes` implies for an empty store that has its types."""
    rows = whole_number(sizes["rows"], "rows", 0, store.size)
    found: Layout = [
        ((rows,), np.uint64),
        ((rows,), np.float64),
        ((len(store.types), rows), np.float64),
    ]
    if len(sizes["texts"]) != 1 + len(store.texts):
        raise ValueError("it has the wrong number of dictionaries")
    for count, length in sizes["texts"]:
        count, length = whole_number(count, "texts", 0, rows), whole_number(length, "bytes", 0)
        found += [((count,), np.uint64), ((count + 1,), np.int64), ((length,), np.uint8)]
    if sizes["lanes"] is not None:
        lanes = store.start_sampling()
        found.append((lanes.limits.shape, np.float64))
        for _, (most, count) in zip(lanes.texts, sizes["lanes"], strict=True):
            whole_number(most, "most", 0, store.size)
            count = whole_number(count, "levels", 0, rows)
            found += [((count,), np.uint64), ((count,), np.float64)]
        found.append((lanes.bands.limits.shape, np.float64))
    if store.ledger:
        found += [(array.shape, array.dtype) for array in store.ledger.arrays]
    return found


def nbytes(arrays: Layout) -> int:
    return sum(math.prod(shape) * np.dtype(kind).itemsize for shape, kind in arrays)


def unpack(store: Store, sizes: dict[str, Any], found: fileformat.Contents) -> None:
    """Fill an empty store, and refuse a state that no table gives."""
    arrays: list[Any] = [np.empty(shape, kind) for shape, kind in layout(store, sizes)]
    found.unpack_into([array for array in arrays if array.size])
    keys, caps, columns = arrays[:3]
    rest = iter(arrays[3:])
    store.id_texts = _texts(next(rest), next(rest), next(rest))
    store.texts = {name: _texts(next(rest), next(rest), next(rest)) for name in store.texts}
    if store.lanes:
        store.lanes.limits = limits = next(rest)
        for name, (most, _) in zip(store.lanes.texts, sizes["lanes"], strict=True):
            store.lanes.texts[name] = lane = LevelLane(most, next(rest), next(rest))
            _check(_rises(lane.levels) and (lane.limits >= 0).all(), "a level's limit is not valid")
        tails = limits[1:].reshape(-1, COLUMN_LANES)[:, LOWER_TAIL:]
        are_keys = (tails < _MOST_TAIL_KEY) | (tails == np.inf)
        _check((limits >= 0).all() and are_keys.all(), "a lane's limit is not valid")
        store.lanes.bands.limits = next(rest)
        _check((store.lanes.bands.limits >= 0).all(), "a band's radius is not valid")
    if store.ledger:
        _unpack_ledger(store.ledger, rest, store.types)
    _check(not store.ids or _rises(keys.view(np.int64)), "its ids are not distinct")
    _check(len(store.ids) < 2 or _has_all_parts(store, keys), "an id lacks its parts")
    _check(not len(keys) or {*store.ids} <= {*store.header}, "it lacks the column of its ids")
    _check(store.types.get(store.weights or "") in (None, "number"), "its weights are no numbers")
    _check(((caps >= 0) & (caps <= 1)).all(), "a chance is not from 0 to 1")
    for (name, type_), cells in zip(store.types.items(), columns, strict=True):
        present = cells[~np.isnan(cells)]
        if type_ in TEXT_TYPES:
            known = places_among(store.texts[name].hashes, present.view(np.uint64)) >= 0
            _check(known.all(), f"column {name!r} has a cell without its text")
        if type_ in TIME_TYPES:
            most = np.inf if type_ == "duration" else _MOST_DAYS
            _check((np.abs(present) < most).all(), f"column {name!r} has a time out of range")
        _check(type_ is not None or not len(present), f"column {name!r} has values but no type")
    store.resize(len(keys))
    store.held.keys[:], store.held.caps[:], store.held.values[:] = keys, caps, columns.T
    store.keep(np.ones(len(keys), bool))
    store.unsettled = 0
    _check((store.chances(np.arange(len(keys))) > 0).all(), "a row had no chance to be held")


def _unpack_ledger(ledger: Ledger, arrays: Iterator[Any], types: Types) -> None:
    for array in ledger.arrays:
        array[...] = next(arrays)
    for sums in ledger.sums:
        are_digits = (sums[:, :-1] >> 32 == 0).all() and np.isin(sums[:, -1], (0, -1)).all()
        _check(are_digits, "a sum of its focus is not valid")
    try:
        for name, type_ in types.items():
            ledger.check_type(name, type_)
    except SketchError:
        raise fileformat.damaged("its columns do not suit its focus") from None


def _texts(hashes: Any, ends: Any, data: Any) -> Texts:
    are_ends = ends[0] == 0 and ends[-1] == len(data) and (np.diff(ends) >= 0).all()
    _check(are_ends and _rises(hashes), "a dictionary is out of order")
    texts = Texts(hashes, ends, data)
    try:
        if len(hashes):
            texts.as_arrow().validate(full=True)
    except ValueError:
        raise fileformat.damaged("its text is not UTF-8") from None
    return texts


def _has_all_parts(store: Store, keys: Any) -> bool:
    if not np.array_equal(store.id_texts.hashes, np.sort(keys)):
        return False
    texts = store.id_texts.as_arrow().to_pylist() if len(keys) else []
    try:
        ids = json.loads(f"[{','.join(texts)}]")
    except (ValueError, RecursionError):
        return False
    return len(ids) == len(keys) and all(type(i) is list and len(i) == len(store.ids) for i in ids)


def _rises(values: Any) -> bool:
    return bool((values[1:] > values[:-1]).all())


def _check(condition: Any, fault: str) -> None:
    if not condition:
        raise fileformat.damaged(fault)
