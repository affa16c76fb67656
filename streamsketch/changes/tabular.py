"""Changes as the rows of a table: Delta's change data feed, and rows with a signed count."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from streamsketch.changes.journal import (
    MISSHAPEN,
    Change,
    Copies,
    Messages,
    Row,
    Wants,
    bad_event,
)
from streamsketch.changes.versioned import Versioned
from streamsketch.data.block import Block
from streamsketch.data.names import shown
from streamsketch.data.schema import Schema
from streamsketch.data.source import Source
from streamsketch.errors import SketchValueError, warn
from streamsketch.values.types import Kind

TYPE, VERSION = "_change_type", "_commit_version"
COUNTS, TIME, PROGRESS = ("mz_diff", "diff"), "mz_timestamp", "mz_progressed"
CLOCK = "time"
_MARKS = {TYPE, VERSION, "_commit_timestamp", *COUNTS, TIME, PROGRESS}
_ARRIVES = {"insert": True, "update_postimage": True, "delete": False, "update_preimage": False}
_AT_ONCE = 4096


def format_of(columns: Any) -> str | None:
    return "delta" if TYPE in columns else "diff" if any(c in columns for c in COUNTS) else None


class Diff(Versioned):
    name, column = "diff", TIME
    _has_warned = False

    def read(self, messages: Messages) -> None:
        locate, number = messages.locate, messages.first
        try:
            for number, message in enumerate(messages.items, messages.first):
                if message is None:
                    continue
                row = Copies(message)
                version = _whole(row.pop(TIME), TIME) if TIME in row else None
                if row.pop(PROGRESS, None) in (True, "t", "true"):  # all before it have come
                    if version is not None and not (self._last and version <= self._last.number):
                        self._settle()
                        self.pause()
                        self._is_going_on = False
                    continue
                if CLOCK in row and TIME not in message:
                    self._leave_out_clock(row)
                if count := self._count(row, version):
                    row.copies = abs(count)
                    old, new = (None, row) if count > 0 else (row, None)
                    self._take(version, (old, new, locate, number))
                if version is None:
                    self.pause()
        except MISSHAPEN as error:
            raise bad_event(error, "a diff", locate(number)) from None

    def _count(self, row: Row, version: int | None) -> int:
        name = COUNTS[COUNTS[0] not in row]
        try:
            return _whole(row.pop(name), name)
        except MISSHAPEN:
            if version is not None and self._last and version > self._last.number:
                self._end_version()  # which is whole, in spite of the fault in the next
            raise

    def _leave_out_clock(self, row: Row) -> None:
        """Pathway stamps each change so. As a column, that keeps a retraction from matching."""
        if self.wants.columns is not None and CLOCK not in self.wants.columns:
            del row[CLOCK]
        elif not self._has_warned and type(row[CLOCK]) in (int, float):
            advice = f"if it says when the change was made, rename it to {TIME}"
            warn("is taken as data, which a retraction must repeat", column=CLOCK, advice=advice)
            self._has_warned = True


class Delta(Versioned):
    """A feed has no order. A table has been sorted; messages are all read before any is applied."""

    name, column = "delta", VERSION

    def __init__(self, *given: Any) -> None:
        super().__init__(*given)
        self._held: list[tuple[int | None, Change]] = []
        self._unanswered = 0  # of the rows without a version, the preimages less the postimages

    def read(self, messages: Messages) -> None:
        locate, number = messages.locate, messages.first
        try:
            for number, message in enumerate(messages.items, messages.first):
                if message is None:
                    continue
                row = dict(message)
                row.pop("_commit_timestamp", None)
                version = _whole(row.pop(VERSION), VERSION) if VERSION in row else None
                if (kind := row.pop(TYPE)) not in _ARRIVES:
                    self._release_before(version)
                    raise SketchValueError(f"{shown(kind)} is no type of change", column=TYPE)
                if version is None and self.wants.finds_rows:
                    self._check_order(kind)
                old, new = (None, row) if _ARRIVES[kind] else (row, None)
                self._held.append((version, (old, new, locate, number)))
        except MISSHAPEN as error:
            raise bad_event(error, "a Delta feed", locate(number)) from None
        if self.from_table:
            self._release()

    def _check_order(self, kind: str) -> None:
        """A preimage after its postimage would delete the updated row."""
        if kind == "update_preimage" and self._unanswered < 0:
            cause = f"is an update_preimage after its postimage, and has no {VERSION} to sort by"
            raise SketchValueError(cause, advice="keep that column, or give the rows in order")
        self._unanswered += (kind == "update_preimage") - (kind == "update_postimage")

    def _release_before(self, version: int | None) -> None:
        """End the versions that are whole, in spite of a fault in this one."""
        if self.from_table:
            self._release()
            if version != (self._last and self._last.number):
                self._end_version()

    def _release(self) -> None:
        for version, change in self._held:
            self._take(version, change)
        self._held = []

    def pause(self) -> None:
        if not self._held:
            super().pause()

    def finish(self) -> None:
        # Within a version, what goes must go first: an overwrite brings the same ids back.
        self._held.sort(key=lambda each: () if each[0] is None else (each[0], each[1][0] is None))
        self._release()
        super().finish()


def _whole(value: Any, name: str) -> int:
    try:
        if not isinstance(value, bool) and (isinstance(value, str) or int(value) == value):
            return int(value)
    except (TypeError, ValueError, OverflowError):
        pass
    raise SketchValueError(f"holds {shown(value)}, not a whole number", column=name)


def of_table(source: Source, wants: Wants, hints: dict[str, str]) -> Iterator[Messages]:
    """A table's rows as dicts, in order of their versions if that may take sorting."""
    if absent := [name for name in wants.ids if not source.has(name)]:
        raise source.lacks(absent)
    names = [name for name in source.columns if name not in wants.ids]
    if wants.columns is not None:
        names = [name for name in names if name in wants.columns or name in _MARKS]
    kinds: dict[str, Kind] = {}
    for name in names:
        form, wanted = source.form(name), wants.kinds.get(name)
        is_number = form == "numbers" if wanted is None else wanted == "number"
        kinds[name] = "number" if is_number and name != TYPE else "category"
        if not is_number and form != "nothing":
            hints[name] = "time" if source.time_type(name) else "text"
    verbatim_ids = wants.finds_rows and not wants.trims
    schema = Schema.of_kinds(
        kinds, ids=wants.ids, options=source.options, verbatim_ids=verbatim_ids
    )
    with source:
        blocks: Iterator[Block] = (block for block in source.read(schema) if not block.filler)
        if kinds.get(VERSION) == "number" or (kinds.get(TIME) == "number" and source.rereadable):
            blocks = _in_order(blocks, VERSION if VERSION in kinds else TIME)
        for block in blocks:
            for start in range(0, len(block), _AT_ONCE):
                some = block.take(np.arange(start, min(start + _AT_ONCE, len(block))))
                yield Messages(_rows(some, wants.ids), some.locate, 0)


def _in_order(blocks: Iterator[Block], version: str) -> Iterator[Block]:
    parts = []
    for block in (each.copy() for each in blocks):
        keys = 2 * np.nan_to_num(block.column(block.names.index(version)))
        if TYPE in block.categories:  # as in `Delta.finish`
            levels, codes = block.categories[TYPE]
            keys += np.array([*(_ARRIVES.get(level, False) for level in levels), False])[codes]
        order = np.argsort(keys, kind="stable")
        for rows in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
            parts.append((keys[rows[0]], block, rows))
    for _, block, rows in sorted(parts, key=lambda part: part[0]):
        yield block.take(rows)


def _rows(block: Block, ids: tuple[str, ...]) -> list[Row]:
    columns: dict[str, Any] = {}
    if ids:
        keys = block.ids.tolist()
        blank = (None,) * len(ids)
        parts = zip(*(key or blank for key in keys), strict=True) if ids[1:] else [keys]
        columns |= zip(ids, parts, strict=True)
    for j, name in enumerate(block.names):
        values = block.column(j)
        cells = values.astype(object)
        cells[np.isnan(values)] = None
        columns[name] = cells.tolist()
    for name, (levels, codes) in block.categories.items():
        columns[name] = np.array([*map(str, levels), None], object)[codes].tolist()
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
