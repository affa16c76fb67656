"""Rows' ids: the key of each, and the text by which it is shown again."""

import json
import re
from dataclasses import replace
from typing import Any

import numpy as np

from streamsketch.data.block import Block
from streamsketch.data.keys import as_id_array, as_keys
from streamsketch.errors import SketchValueError
from streamsketch.kernels.types import Ints, Words
from streamsketch.values.display import cut
from streamsketch.values.keys import MOMENTS, in_one_spelling, key_function

_KEY_OF = key_function("xxh3")
_TIME_TYPES = re.compile("date|timestamp", re.IGNORECASE)  # as any library names them


def key_of(given: Any) -> int:
    return _KEY_OF(in_one_spelling(given))


def as_id_keys(given: Any, ids: tuple[str, ...], what: str = "ids") -> Words:
    if isinstance(given, MOMENTS):
        given = [given]
    elif _TIME_TYPES.match(str(getattr(given, "dtype", getattr(given, "type", "")))):
        given = list(np.asarray(given))
    array = as_id_array(given)
    if array.dtype.kind == "f" and (np.abs(array) < 2**53).all() and not (array % 1).any():
        array = array.astype(np.int64)  # as a column of a matrix has them
    if len(ids) == 1 and array.dtype == object and len(array) and type(array[0]) is tuple:
        single = (key[0] if type(key) is tuple and len(key) == 1 else key for key in array)
        array = np.fromiter(single, object, len(array))  # as a database gives one column
    if len(ids) > 1 and not all(type(key) is tuple and len(key) == len(ids) for key in array):
        raise SketchValueError(f"an id must be a tuple of {len(ids)} values, for {', '.join(ids)}")
    return np.require(as_keys(array, key_of, what), requirements="W")


def keys_of(block: Block, names: tuple[str, ...]) -> Words:
    if gaps := replace(block, categories={}).gaps(numbers=False):
        place = block.locate(int(gaps["ids"].argmax()))
        raise SketchValueError("the id is missing", place=place, column=",".join(names))
    with block.located():
        return np.require(as_keys(block.ids, key_of, "ids"), requirements="W")


class IdTexts:
    """How ids are shown, where their keys do not say it: as text, or as JSON if they have parts."""

    def __init__(self, ids: Any) -> None:
        self._ids = ids

    @classmethod
    def of(cls, ids: Any) -> "IdTexts | None":
        are_keys = ids.dtype.kind == "i" or (ids.dtype.kind == "u" and ids.max() < 2**63)
        return None if are_keys else cls(ids)

    def __call__(self, rows: Ints) -> tuple[Ints, list[bytes]]:
        """Those of `rows` whose ids are not integers, and their texts."""
        texts = list(map(_id_text, self._ids[rows].tolist()))
        chosen = [k for k, text in enumerate(texts) if text is not None]
        return rows[chosen], [texts[k] for k in chosen]


def _id_text(key: Any) -> Any:
    key = in_one_spelling(key)
    if isinstance(key, tuple):
        return json.dumps([_part(each) for each in key], ensure_ascii=False).encode()
    part = _part(key)
    return cut(part.encode()) if isinstance(part, str) else None


def _part(key: Any) -> int | str:
    if isinstance(key, int | np.integer) and key < 2**63:
        return int(key)
    is_bytes = isinstance(key, bytes | bytearray)
    return bytes(key).decode(errors="backslashreplace") if is_bytes else str(key)
