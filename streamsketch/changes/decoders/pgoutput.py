"""Postgres's own logical replication: version 1 of its protocol, and the text of ``COPY``.

Both spell values as text, and one function reads each column, so a snapshot and its stream agree.
"""

import math
import re
import struct
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from streamsketch.changes.batch import START_ANEW, Broken, Partial, Row
from streamsketch.changes.cursor import Cursor
from streamsketch.changes.decoders.base import Decoder
from streamsketch.changes.memory import NEW, Whole
from streamsketch.changes.transports import Messages
from streamsketch.errors import Place

HEADER = 25  # the bytes before a message of the plugin: "w", two LSNs and a time
_int32, _oid, _lsn = (struct.Struct(code).unpack_from for code in (">i", ">I", ">Q"))
_ESCAPE = re.compile(rb"\\(.)", re.DOTALL)
_ESCAPED = {b"b": b"\b", b"f": b"\f", b"n": b"\n", b"r": b"\r", b"t": b"\t", b"v": b"\v"}
_TEXT, _NULL, _NEW, _WHOLE = b"tnNO"
_INSERT, _UPDATE, _DELETE, _KEEPALIVE = b"IUDk"


def _finite(text: bytes) -> float | None:
    return number if math.isfinite(number := float(text)) else None


def _shortest(text: bytes) -> str:
    """A decimal as an id: 1.50 and 1.5 are one key, and no digit may be lost."""
    return (text.rstrip(b"0").rstrip(b".") if b"." in text else text).decode()


Read = Callable[[bytes], Any]
BOOLEAN, NUMERIC, INTEGERS = 16, 1700, (20, 21, 23, 26)
# By the number of a built-in type. Any other is text.
_READS: dict[int, Read] = {BOOLEAN: b"t".__eq__, **dict.fromkeys(INTEGERS, int)}
_READS |= dict.fromkeys([700, 701, NUMERIC], _finite)
_ID_READS: dict[int, Read] = {NUMERIC: _shortest, 700: bytes.decode, 701: bytes.decode}
_HINTS = {790: "money", 1186: "interval", **dict.fromkeys([1082, 1083, 1114, 1184], "time")}


class Column(NamedTuple):
    name: str
    read: Read | None  # None for one that the sketch does not keep
    is_key: bool


class Pgoutput(Decoder):
    """Its messages are those of the replication connection, as bytes.

    Attributes:
        types: the built-in type of each domain.
        leaves: the numbers of the table, or of those of its partitions that may have rows.
    """

    name, title = "pgoutput", "pgoutput"

    def __init__(self, cursor: Cursor, table: str, types: Mapping[int, int]) -> None:
        super().__init__(cursor, table)
        self.tables.choose(table)
        self.track, self.types = cursor.track(table, Whole), types
        self.leaves: set[int] = set()
        self.journal.has_true_old_rows = True
        self._relations: dict[int, list[Column]] = {}
        self._is_open, self._size = False, 0

    def column(self, name: str, type_: int, is_key: bool = False) -> Column:
        type_, wants = self.types.get(type_, type_), self.wants
        if type_ not in _READS:
            self.journal.hints[name] = _HINTS.get(type_, "text")
        read = _READS.get(type_, bytes.decode)
        if name in wants.ids:
            return Column(name, _ID_READS.get(type_, read), is_key)
        is_kept = wants.columns is None or any(
            name == n or n.startswith(f"{name}=") for n in wants.columns
        )
        return Column(name, read if is_kept else None, is_key)

    def _decode(self, data: bytes, messages: Messages, number: int) -> None:
        if data[0] == _KEEPALIVE:  # every commit before its LSN has been sent
            if not self._is_open and _lsn(data, 1) > self.track.commit:
                self.track.pass_over(_lsn(data, 1))
                self.track.end()
        elif (kind := data[HEADER]) in (_INSERT, _UPDATE, _DELETE):
            self._change(kind, data)
        elif kind == ord("B"):
            self._is_open, self._size = True, 0
        elif kind == ord("C"):
            commit = _lsn(data, HEADER + 10)
            if self.track.judge(commit, 0, commit, size=self._size) is not NEW:
                self.journal.take_open()
            self.track.end()
            self._is_open = False
        elif kind == ord("R"):
            self._relation(data)
        elif kind == ord("T"):
            self._truncation(data)

    def _change(self, kind: int, data: bytes) -> None:
        columns, at = self._relations[_oid(data, HEADER + 1)[0]], HEADER + 5
        old: Row | None = None if kind == _INSERT else {}
        new, is_whole = None, data[at] == _WHOLE
        if data[at] != _NEW:
            old, at = _row(data, at, columns)
            if not is_whole:
                old = {name: old[name] for name, read, is_key in columns if read and is_key}
        if kind != _INSERT and not is_whole and self.wants.subtracts is not None:
            advice = f"set the table to REPLICA IDENTITY FULL, or {self.wants.instead}"
            place = locate(_lsn(data, 1)[0])
            raise Broken("has no old values, which this sketch needs", place=place, advice=advice)
        if kind != _DELETE:
            new = _row(data, at, columns)[0]
            if type(new) is Partial and old:
                new = {**old, **new} if is_whole else Partial({**old, **new})
        self.journal.changes.append((old, new, locate, _lsn(data, 1)[0]))
        self._size += 1

    def _relation(self, data: bytes) -> None:
        at = data.index(0, data.index(0, HEADER + 5) + 1) + 4  # past the names and the count
        columns = self._relations[_oid(data, HEADER + 1)[0]] = []
        self.leaves.update(self._relations)
        while at < len(data):
            end = data.index(0, at + 1)
            name, (type_,) = data[at + 1 : end].decode(), _oid(data, end + 1)
            columns.append(self.column(name, type_, bool(data[at] & 1)))
            at = end + 9

    def _truncation(self, data: bytes) -> None:
        (count,), (lsn,) = _int32(data, HEADER + 1), _lsn(data, 1)
        if self.leaves - {*struct.unpack_from(f">{count}I", data, HEADER + 6)}:
            cause = "truncates only some partitions, and does not say which rows those had"
            raise Broken(cause, place=locate(lsn), advice=START_ANEW)
        self.tables.note_truncation()
        self.journal.changes.append((None, None, locate, lsn))


class Copy(Pgoutput):
    """The lines of ``COPY``, each of which is a transaction."""

    columns: list[Column]

    def _decode(self, data: bytes, messages: Messages, number: int) -> None:
        cells: list[Any] = data[:-1].split(b"\t")
        if b"\\" in data:
            cells = [None if c == b"\\N" else _ESCAPE.sub(_unescaped, c) for c in cells]
        pairs = zip(self.columns, cells, strict=True)
        row = {
            name: cell if cell is None else read(cell) for (name, read, _), cell in pairs if read
        }
        self.journal.changes.append((None, row, messages.locate, number))

    def read(self, messages: Messages) -> None:
        super().read(messages)
        self.track.end()


def _unescaped(found: re.Match[bytes]) -> bytes:
    return _ESCAPED.get(found[1], found[1])


def _row(data: bytes, at: int, columns: list[Column]) -> tuple[Row, int]:
    """The tuple whose mark is `at`, and where it ends. A large unchanged value is not in it."""
    row: Row = {}
    at, is_partial = at + 3, False
    for name, read, _ in columns:
        kind = data[at]
        if kind == _TEXT:
            start = at + 5
            at = start + _int32(data, at + 1)[0]
            if read:
                row[name] = read(data[start:at])
            continue
        at += 1
        if read and kind == _NULL:
            row[name] = None
        elif read:
            is_partial = True
    return Partial(row) if is_partial else row, at


def spelled(lsn: int) -> str:
    return f"{lsn >> 32:X}/{lsn & 0xFFFFFFFF:X}"


def locate(lsn: int) -> Place:
    return Place(f"the change at {spelled(lsn)}")
