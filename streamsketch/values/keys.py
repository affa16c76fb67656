"""A row's id, however it is typed or written, and its key. All of this is file format.

An integer is its own 64 bits; text, bytes, UUIDs and tuples are hashed to 64.
"""

import datetime
import operator
import re
import struct
import uuid
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np

from streamsketch.errors import SketchTypeError, SketchValueError, warn
from streamsketch.values import times
from streamsketch.values.cells import BadCell, Style
from streamsketch.values.display import shown
from streamsketch.values.levels import WHOLE

KeyFunction = Callable[[Any], int]

MOMENTS = (datetime.date, np.datetime64)
_GROUPED = re.compile(r"-?[1-9][0-9]{0,2}([,.\xa0\u202f])[0-9]{3}(?:\1[0-9]{3}){0,5}")
_INTEGER = re.compile(r"\n(0|-?[1-9][0-9]{0,17})\n")
_ROUNDED = re.compile(r"-?[0-9](?:[.,][0-9]+)?[eE]\+[0-9]+")


def key_function(key_hash: str, as_cells: bool = False, takes_flags: bool = False) -> KeyFunction:
    """Return the function from any key to its signed 64-bit integer.

    If keys are read `as_cells` of a table, text that spells an integer is that integer.
    If it `takes_flags`, True and False are 1 and 0, with a warning.
    """
    digest: Callable[[bytes], int]
    if key_hash == "xxh3":
        from xxhash import xxh3_64_intdigest as digest
    elif key_hash == "murmur3":
        from mmh3 import mmh3_x64_128_utupledigest

        def digest(data: bytes) -> int:
            return mmh3_x64_128_utupledigest(data, 0)[0]
    else:
        raise SketchValueError(f"key_hash must be 'xxh3' or 'murmur3', not {key_hash!r}")

    def key_of(key: Any) -> int:
        if isinstance(key, str):
            try:
                word = digest(key.encode())
            except UnicodeError:
                raise SketchValueError(f"the key {key!r} is not valid Unicode") from None
        elif isinstance(key, int):
            if takes_flags and type(key) is bool:
                warn(f"the key {key} is taken for the integer {key:d}")
                return int(key)
            word = _integer(key)
        elif isinstance(key, bytes | bytearray):
            word = digest(bytes(key))
        elif isinstance(key, uuid.UUID):  # as its text, which is how files have it
            word = digest(str(key).encode())
        elif isinstance(key, tuple) and key:  # no text starts with the byte FF
            word = digest(b"\xff" + struct.pack(f"<{len(key)}q", *map(key_of, key)))
        else:
            word = _integer(key)
        return word - 2**64 if word >= 2**63 else word

    def key_of_cell(key: Any) -> int:
        if isinstance(key, str):
            return key_of(integer_or_text(key) if key[-1:].isdigit() else key)
        return key_of(tuple(map(key_of_cell, key)) if isinstance(key, tuple) else key)

    return key_of_cell if as_cells else key_of


def _integer(key: Any) -> int:
    try:
        word = None if isinstance(key, (bool, np.bool_)) else operator.index(key)
    except TypeError:
        word = None
    if word is None:
        raise SketchTypeError(
            "a key must be an int, str, bytes, UUID or a tuple of those, "
            f"not the {type(key).__name__} {key!r}"
        )
    if not -(2**63) <= word < 2**64:
        raise SketchValueError(f"the key {word} does not fit in 64 bits")
    return word


_key_of = key_function("xxh3")


def integer_or_text(text: str) -> int | str:
    whole = WHOLE.fullmatch(text)
    return int(whole[1]) if whole and -(2**63) <= int(whole[1]) < 2**64 else text


def key_of_label(label: Any) -> int:
    """The key of a cluster's label, which is never stored. "17" is 17, but "17.0" is not.

    A moment is one label in any zone.
    """
    if isinstance(label, str) and label[4:5] == "-":
        return _key_of(times.in_utc(label))
    is_plain = isinstance(label, str) and label[-1:].isdigit() and "." not in label
    return _key_of(integer_or_text(label) if is_plain else label)


def of_cell(cell: Any, text: str, style: Style) -> int | str:
    """Return the id in a cell whose label is `text`: a 64-bit integer if it spells one."""
    if (isinstance(cell, float) and abs(cell) >= 2**53) or _ROUNDED.fullmatch(text):
        raise BadCell(f"the key {shown(text)} is a float, which may have lost digits")
    if grouped := _GROUPED.fullmatch(text):
        if grouped[1] == style.thousands or grouped[1] not in ".,":
            text = text.replace(grouped[1], "")
        elif not style.thousands and (grouped[1] == "," or style.decimal == ","):
            raise BadCell(
                f"the key {shown(text)} may be an integer", advice="say so with {thousands}"
            )
    return integer_or_text(text)


def in_one_spelling(given: Any) -> Any:
    """An id as a `RowSketch` keys it, however its integers and moments are typed or written."""
    if type(given) is int:
        return given
    if isinstance(given, str):
        if given[4:5] == "-":
            return times.in_utc(given)
        return integer_or_text(given) if given[-1:].isdigit() else given
    if isinstance(given, tuple):
        return tuple(map(in_one_spelling, given))
    if isinstance(given, bytes | bytearray):
        try:
            return in_one_spelling(given.decode())
        except UnicodeDecodeError:
            return bytes(given)
    if isinstance(given, MOMENTS) and given == given:  # NaT is no id
        return times.in_utc(str(given))
    return str(given) if isinstance(given, uuid.UUID) else given


class Spellings:
    """Warns when one column has both texts like "1" and like "1.0", which are taken for one id."""

    def __init__(self) -> None:
        self._seen: dict[int, str] = {}  # by its number of decimals, a text that spells an integer

    def assume_plain(self) -> None:
        """Ids have come that were not seen here, such as those of a saved sketch."""
        self._seen = self._seen or {0: "1"}

    def check(self, ids: Any) -> None:
        with suppress(TypeError):  # unless all are text, of which few need a closer look
            ids = ids.tolist() if isinstance(ids, np.ndarray) else ids
            text = "\n" + "\n".join(ids) + "\n"
            first = None if 0 in self._seen else _INTEGER.search(text)
            if ".0" not in text:
                ids = [first[1]] if first else []
        for key in ids:
            for part in key if type(key) is tuple else (key,):
                if type(part) is str and part[-1:].isdigit():
                    decimals = len(part.partition(".")[2])
                    if decimals not in self._seen and integer_or_text(part) is not part:
                        self._add(decimals, part)

    def _add(self, decimals: int, key: str) -> None:
        self._seen[decimals] = key
        if len(self._seen) == 2:
            whole = key.partition(".")[0]
            one, other = (f"{whole}.{'0' * n}".rstrip(".") for n in sorted(self._seen))
            cause = f"the ids {shown(one)} and {shown(other)} are one id, and both forms have come"
            warn(cause, advice="if they are different rows, put a letter before each id")
