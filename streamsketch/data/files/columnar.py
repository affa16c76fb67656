"""What the formats with typed columns share: Arrow's schema, and rows in groups."""

import base64
import functools
import itertools
import json
from abc import abstractmethod
from collections import Counter
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pyarrow as pa

from streamsketch.data.files import periods
from streamsketch.data.files.file import File, Stretch
from streamsketch.data.files.profiles import SAMPLE_ROWS
from streamsketch.errors import Place
from streamsketch.values import arrow

BATCH_CELLS = 1 << 19
# What stands for the first rows of a column whose type or size says enough.
_WORDS = ["text"]
_TIMES: dict[Any, list[str]] = {
    "date": ["1970-01-01"],
    "time": ["1970-01-01 00:00"],
    "utc": ["1970-01-01 00:00Z"],
    "duration": ["00:00:00"],
}


class Columnar(File):
    """A cut is the number of a group of rows."""

    def lay_out(self, schema: Any, counts: Iterable[int], intervals: Collection[str] = ()) -> None:
        """Take the columns, and the rows in each group. `intervals` are stored as bytes."""
        self.verbatim, self._schema, self._names = not self.options.trim, schema, schema.names
        self.check_width(len(self._names))
        self._first_rows, self._intervals = [0, *itertools.accumulate(counts)], intervals
        self._periods = {f.name: every for f in schema if (every := _period_frequency(f))}

    @abstractmethod
    def first_parts(self, file: Any, name: str) -> Iterator[Any]:
        """A column's first rows, in parts."""

    def look_at(self, file: Any, notes: dict[bytes, bytes], long: Collection[str] = ()) -> None:
        """Describe the columns by their first rows. Those of `long` values are text unseen."""
        repeats = Counter(self._names)
        sample = (
            _WORDS if f.name in long or repeats[f.name] > 1 else self._sample(file, f)
            for f in self._schema
        )
        # pandas stores an index that has no name as a column, which is no feature.
        self.describe(["" if n.startswith("__index_level_") else n for n in self._names], sample)
        index, coded = _declared(notes)
        for j, field in enumerate(self._schema):
            if field.name in coded or pa.types.is_dictionary(field.type):
                self.categories.add(j)
            elif field.type in (pa.string(), pa.large_string(), pa.string_view()):
                self.texts.add(j)
            if field.name in index:
                self.by_name_only.add(j)

    def _sample(self, file: Any, field: Any) -> list[Any]:
        kind = getattr(field.type, "storage_type", field.type)
        if field.name in self._periods or field.name in self._intervals:
            return _TIMES["time" if field.name in self._periods else "duration"]
        if (type_ := arrow.type_of(kind)) in _TIMES:
            return _TIMES[type_]
        if pa.types.is_nested(kind) and not pa.types.is_run_end_encoded(kind):
            return _WORDS
        found: list[Any] = []
        for part in self.first_parts(file, field.name):
            found += _cells(part[: SAMPLE_ROWS - len(found)])
            if len(found) >= SAMPLE_ROWS:
                break
        return found

    def batch_rows(self, wanted: Collection[int]) -> int:
        return max(BATCH_CELLS // len(wanted), 256)

    def stretches_of(
        self, group: int, batches: Iterable[Any], wanted: dict[int, bool]
    ) -> Iterator[Stretch]:
        first, before = self._first_rows[group], 0
        for rows in batches:
            columns = {j: self._column(rows, j, wanted[j]) for j in wanted}
            locate = functools.partial(self._locate, first + before)
            yield Stretch(columns, locate, group, before, self._offset(first + before + len(rows)))
            before += len(rows)

    def _column(self, rows: Any, j: int, as_numbers: bool) -> Any:
        name = self._names[j]
        column = rows[name]
        if name in self._intervals:
            return periods.intervals(column)
        if name not in self._periods:
            return column
        ordinals, frequency = getattr(column, "storage", column), self._periods[name]
        if as_numbers:  # as a sketch may have them already
            self.warn("holds periods, which are read as their count since 1970", column=name)
            return ordinals
        if (starts := periods.period_starts(ordinals, frequency)) is None:
            cause = f"holds periods of the frequency {frequency[:20]!r}"
            raise self.error(cause, "store them as timestamps", name)
        return arrow.periods(starts, ordinals)

    def _locate(self, first: int, row: int) -> Place:
        return Place.in_file(self.name, first + row + 1, "row")

    def _offset(self, row: int) -> int:
        return self.size * row // max(self._first_rows[-1], 1)

    def cuts(self, step: int) -> list[tuple[int, int]]:
        starts = self._first_rows[1:-1] if self.stream.plain else []
        return [(group, self._offset(row)) for group, row in enumerate(starts, 1)]


def _cells(column: Any) -> list[Any]:
    if pa.types.is_dictionary(column.type):
        codes = column.indices.to_pylist()
        used = sorted({*codes} - {None})
        places = pa.Array.from_buffers(
            pa.int64(), len(used), [None, pa.py_buffer(np.array(used, np.int64))]
        )
        levels = dict(zip(used, _cells(column.dictionary.take(places)), strict=True))
        return [levels.get(code) for code in codes]
    column = arrow.plain(column)
    if isinstance(column, list):
        return column
    if column.type == pa.float16():
        column = column.cast(pa.float64())
    return (column.view(pa.binary()) if column.type == pa.string() else column).to_pylist()


def _declared(metadata: dict[bytes, bytes]) -> tuple[set[str], set[str]]:
    """The columns that were the index of the frame that was written, and its categorical ones."""
    index, coded = set(), set()
    # These are notes of the writer's, and the table is whole without them.
    with suppress(ValueError, LookupError, TypeError, RecursionError):
        frame = json.loads(metadata[b"pandas"])
        index = {name for name in frame["index_columns"] if isinstance(name, str)}
        categorical = (c for c in frame["columns"] if c["pandas_type"] == "categorical")
        coded = {c.get("field_name", c["name"]) for c in categorical}
    with suppress(ValueError, LookupError, OSError, pa.ArrowException):
        written = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(metadata[b"ARROW:schema"])))
        coded |= {field.name for field in written if pa.types.is_dictionary(field.type)}
    return index, coded


def _period_frequency(field: Any) -> str | None:
    """Arrow knows pandas' type of periods only in a process where pandas has registered it."""
    if getattr(field.type, "extension_name", None) == "pandas.period":
        return field.type.freq
    notes = field.metadata or {}
    if notes.get(b"ARROW:extension:name") == b"pandas.period" and field.type == pa.int64():
        with suppress(ValueError, LookupError, TypeError):
            return str(json.loads(notes[b"ARROW:extension:metadata"])["freq"])
        return "?"
    return None
