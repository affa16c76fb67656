"""Changes that name rows by their ids: what they name, and the sign that they went astray."""

import itertools
import os
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from streamsketch.data.names import labelled
from streamsketch.data.opening import open_source
from streamsketch.data.options import ReadOptions
from streamsketch.data.schema import Schema
from streamsketch.data.source import Source
from streamsketch.data.tables import is_frame
from streamsketch.errors import warn
from streamsketch.kernels.rows import flag_marked, mark
from streamsketch.kernels.types import Ints, Words
from streamsketch.sketches.rows.ids import as_id_keys, keys_of
from streamsketch.sketches.rows.store import Store

_IDS_AT_ONCE = 1 << 16
_TABLE_NAME = re.compile(r"\.(csv|tsv|jsonl|ndjson|parquet)(\.\w+)?$", re.IGNORECASE)


def named_keys(store: Store, data: Any, options: ReadOptions) -> Iterator[Words]:
    """The keys of one id, of many, or of the rows of a source."""
    ids, named = store.ids, opened_if_rows(store, data, options)
    if isinstance(named, Source):
        with named:
            schema = Schema.of_kinds({}, ids=ids, options=options, verbatim_ids=True)
            blocks = named.read(schema) if named.columns else ()
            yield from (keys_of(block, ids) for block in blocks if not block.filler)
    elif isinstance(named, Iterator):
        while some := list(itertools.islice(named, _IDS_AT_ONCE)):
            yield as_id_keys(some, ids)
    else:
        is_one = isinstance(data, tuple) and len(data) == len(ids) > 1
        is_one = is_one and not isinstance(data[0], tuple)
        is_unordered = isinstance(data, set | frozenset | type({}.keys()))
        yield as_id_keys([data] if is_one else list(data) if is_unordered else data, ids)


def held_keys(store: Store, data: Any, options: ReadOptions, strangers: "Strangers") -> Words:
    """Those of the `named_keys` that are held. It warns of any that should be and are not."""
    found, unknown = [np.empty(0, np.uint64)], 0
    for keys in named_keys(store, data, options):
        rows = store.find(keys)
        unknown += strangers.count(store, keys, rows)
        found.append(keys[rows >= 0])
        found = found if len(found) < 100 else [np.unique(np.concatenate(found))]
    warn_of_strangers(unknown, store.lanes is None)
    return np.unique(np.concatenate(found))


def opened_if_rows(store: Store, data: Any, options: ReadOptions) -> Any:
    """What `delete` was given: as a `Source` with the id columns if it is rows, or else the ids."""
    header, ids = store.header, store.ids
    if isinstance(data, Iterator) and not _is_stream(data):
        first = list(itertools.islice(data, 1))
        data = itertools.chain(first, data)
        if first and _as_record(first[0], store):
            data = (_as_record(row, store) or row for row in data)
        elif first and not _is_rows(first[0]):
            return data
    elif record := _as_record(data, store):
        data = [record]
    elif isinstance(data, list | tuple) and data and _as_record(data[0], store):
        data = [_as_record(row, store) or row for row in data]
    elif not _is_source(data):
        return data
    source = open_source(data, options, ids[0])
    if not source.named and header and len(source.columns) in (len(header), len(ids)):
        source = source.renamed(header if len(source.columns) == len(header) else ids)
    if source.columns and (absent := [name for name in ids if not source.has(name)]):
        raise source.lacks(absent)
    return source


def _as_record(item: Any, store: Store) -> dict[Any, Any] | None:
    """A Series, a named tuple or the like, as a dict if it has a name of the store's columns.

    It is then one row, and its values must not be taken for so many ids.
    """
    if getattr(item, "ndim", None) == 1:
        record = labelled(item)
    elif isinstance(item, np.void) and item.dtype.names:
        record = dict(zip(item.dtype.names, item.tolist(), strict=True))
    elif isinstance(item, Sequence) and hasattr(item, "_fields"):
        record = dict(zip(item._fields, item, strict=True))
    elif isinstance(item, Sequence) and hasattr(item, "keys"):  # as a database's rows are
        record = dict(zip(item.keys(), item, strict=True))
    else:
        return None
    return record if record and not record.keys().isdisjoint([*store.header, *store.ids]) else None


def _is_rows(item: Any) -> bool:
    return isinstance(item, Mapping) or is_frame(item) or len(getattr(item, "shape", ())) == 2


def _is_source(data: Any) -> bool:
    """Text is an id, unless it names a file that exists or is named like a table."""
    first = data[0] if isinstance(data, list | tuple) and data else data
    if isinstance(first, str):
        return first is data and (os.path.exists(data) or bool(_TABLE_NAME.search(data)))
    if first is not data and isinstance(first, list):
        return True
    if isinstance(first, os.PathLike | Source) or _is_rows(first) or _is_stream(data):
        return True
    if len(getattr(data, "shape", ())) == 1 or hasattr(data, "null_count"):
        return False
    return callable(data) or hasattr(data, "__arrow_c_stream__")


def _is_stream(data: Any) -> bool:
    signs = "fetchmany", "to_batches", "collect_schema", "read_next_batch"
    return any(hasattr(data, name) for name in signs)


class Strangers:
    """Counts the ids that a store would hold if it had ever had them, and does not.

    A change may be delivered again, so it remembers roughly which rows were removed of late.
    """

    def __init__(self, size: int) -> None:
        self._size, self._marks, self._marked = size, np.zeros(0, np.uint64), 0

    @property
    def nbytes(self) -> int:
        return self._marks.nbytes

    def note_removed(self, store: Store, keys: Words) -> None:
        # With a byte for each key, a stranger is seldom taken for a removed row.
        if self._marked + len(keys) > self._marks.nbytes:
            self._marks, self._marked = np.zeros(self._size // 4 + 1, np.uint64), 0
        mark(self._marks, store.hashes(keys))
        self._marked += len(keys)

    def count(self, store: Store, keys: Words, rows: Ints) -> int:
        """`rows` are where the store has `keys`."""
        absent = keys[rows < 0]
        absent = absent[store.is_sure_to_hold(absent)]
        seen = np.zeros(len(absent), bool)
        if len(self._marks):
            flag_marked(self._marks, store.hashes(absent), seen)
        return len(absent) - int(seen.sum())


def warn_of_strangers(count: int, complete: bool) -> None:
    if count:
        some = f"{'' if complete else 'at least '}{count:,} id{'s' * (count > 1)}"
        warn(
            f"the changes name {some} that the sketch does not have, and which they leave alone: "
            "never inserted, deleted long ago, or sent to the wrong shard"
        )
