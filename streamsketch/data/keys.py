"""Many row keys, from a sequence or an array."""

import contextlib
import uuid
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

from streamsketch.data.arrays import as_array, contiguous
from streamsketch.errors import Place, SketchError, SketchTypeError, SketchValueError
from streamsketch.kernels.types import Ints, Words
from streamsketch.values.keys import KeyFunction

# They can be iterated, but are one key, or have no order that lines up with other arguments.
NOT_SEQUENCES = (str, bytes, bytearray, set, frozenset, Mapping)
_ONE_KEY = (int, str, bytes, bytearray, np.integer, uuid.UUID)
MANY = 512  # fewer texts than this are not worth a compiled loop


def as_id_array(ids: Any) -> Any:
    """Return one id, or a sequence of them, as an array of one dimension. Keys are not checked."""
    if isinstance(ids, _ONE_KEY):
        ids = [ids]
    return _as_array(ids, "ids")


def _as_array(keys: Any, what: str) -> Any:
    if isinstance(keys, range) and keys and max(abs(keys[0]), abs(keys[-1])) < 2**53:
        return np.arange(keys.start, keys.stop, keys.step)
    if type(keys) is list:
        return np.fromiter(keys, object, len(keys))
    if hasattr(keys, "__array__"):
        array = as_array(keys, what)
        if array.ndim != 1:
            raise SketchValueError(f"{what} must be 1-dimensional, not of shape {array.shape}")
        if array.dtype.kind in "bmM":
            raise SketchTypeError(f"{what} must hold int, str or bytes keys, not {array.dtype}")
        return array
    if isinstance(keys, NOT_SEQUENCES) or not hasattr(keys, "__iter__"):
        raise SketchTypeError(f"{what} must be a sequence of keys, not a {type(keys).__name__}")
    # As objects: NumPy would turn a list of mixed keys into text, or of large ones into floats.
    return np.fromiter(keys, object)


def as_keys(keys: Any, key_of: KeyFunction, what: str, rule: int | None = None) -> Words:
    """Return a sequence or array of keys as unsigned 64-bit words.

    If `key_of` takes text by a `rule`, as `rule_of` gives it, a kernel keys many texts.
    """
    if rule is not None and (texts := as_arrow_text(keys)) is not None:
        found, unknown = text_keys(texts, rule)
        with contextlib.suppress(SketchError, UnicodeError):  # which the slow way explains
            rest = texts.take(unknown).to_pylist() if len(unknown) else []
            found.view(np.int64)[unknown] = [*map(key_of, rest)]
            return found
    array = _as_array(keys, what)
    if rule is not None and array.dtype.kind in "OUT" and len(array) >= MANY:
        from streamsketch.kernels.objects import keys_of

        with contextlib.suppress(SketchError):
            return keys_of(array.astype(object, copy=False), key_of, rule).view(np.uint64)
    if array.dtype.kind in "iu":
        kind = np.uint64 if array.dtype.kind == "u" else np.int64
        return contiguous(array, kind).view(np.uint64)
    words: list[int] = []
    try:
        words.extend(map(key_of, array.tolist()))
    except SketchError as error:
        error.place = Place.at(what, len(words))
        raise
    return np.array(words, dtype=np.int64).view(np.uint64)


def rule_of(key_hash: str, as_cells: bool) -> int:
    """How the kernels key text as `key_function` with these arguments does."""
    from streamsketch.kernels.text_keys import AS_CELLS, MURMUR

    return MURMUR * (key_hash == "murmur3") + AS_CELLS * as_cells


def as_arrow_text(column: Any) -> Any:
    """Many texts without gaps, from Arrow, Polars or pandas, as a chunked array; or else None."""
    if isinstance(column, np.ndarray):
        return None
    kind = str(getattr(column, "dtype", None) or getattr(column, "type", "")).lower()
    if not any(word in kind for word in ("str", "categor")):
        return None
    if len(getattr(column, "shape", [0])) != 1 or len(column) < MANY:
        return None
    import pyarrow as pa

    from streamsketch.values.arrow import of_any

    found = of_any(column)
    if not isinstance(found, pa.Array | pa.ChunkedArray) or found.null_count:
        return None
    found = pa.chunked_array([found]) if isinstance(found, pa.Array) else found
    found = found.cast(pa.large_string()) if found.type == pa.string_view() else found
    values = (
        getattr(found.type, "value_type", None)
        if pa.types.is_dictionary(found.type)
        else found.type
    )
    return found if values in (pa.string(), pa.large_string()) else None


def text_keys(texts: Any, rule: int) -> tuple[Words, Ints]:
    """The keys of a chunked array of text or bytes, and the places of those left undecided."""
    import pyarrow as pa

    from streamsketch.kernels.text_keys import keys_of_texts

    keys, are_known, start = np.empty(len(texts), np.uint64), np.zeros(len(texts), bool), 0
    for chunk in filter(len, texts.chunks):
        span, start = slice(start, start + len(chunk)), start + len(chunk)
        if pa.types.is_dictionary(chunk.type):
            levels, unknown = text_keys(pa.chunked_array([chunk.dictionary]), rule)
            codes = chunk.indices.to_numpy()
            keys[span], are_known[span] = levels[codes], ~np.isin(codes, unknown)
        elif (data := chunk.buffers()[2]) is not None and not chunk.null_count:
            width = np.int64 if chunk.type in (pa.large_string(), pa.large_binary()) else np.int32
            ends = np.frombuffer(chunk.buffers()[1], width, chunk.offset + len(chunk) + 1)
            ends = ends[chunk.offset :].astype(np.int64)
            keys_of_texts(data.address, ends, rule, keys[span], are_known[span])
    return keys, np.flatnonzero(~are_known)


def plain_keys(cells: Any, rule: int, odd_words: Collection[str] | None) -> Ints | None:
    """The keys of a block's column, if all are text that stands for itself.

    In a file, which has `odd_words` such as NA, only a plain word of ASCII surely does.
    """
    import pyarrow as pa
    import pyarrow.compute as pc

    from streamsketch.kernels.text_keys import ONLY_WORDS

    if odd_words is not None and getattr(cells, "type", None) == pa.binary():
        cells = cells.view(pa.string())
    if (texts := as_arrow_text(cells)) is None:
        return None
    keys, unknown = text_keys(texts, rule + ONLY_WORDS * (odd_words is not None))
    if len(unknown):
        return None
    if odd_words is not None:
        texts = texts.cast(texts.type.value_type) if pa.types.is_dictionary(texts.type) else texts
        if pc.min(pc.binary_length(texts)).as_py() <= max(map(len, odd_words)):
            odd = pa.array([word.lower() for word in odd_words], texts.type)
            if pc.any(pc.is_in(pc.ascii_lower(texts), odd)).as_py():
                return None
    return keys.view(np.int64)
