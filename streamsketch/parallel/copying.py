"""Copies of shards, so that what one side does to a shard cannot reach the other."""

import io
import pickle
import types
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

_UNCHANGING = {str, bytes, int, float, bool, types.NoneType}
_CODE = (type, types.FunctionType, types.ModuleType)


def with_own_containers(shard: Any) -> Any:
    """Copy the lists, dicts and sets in a shard, which a feed may empty before it fails."""
    return _rebuilt(shard, lambda item: item)


def with_own_data(shard: Any) -> Any:
    """Copy all the data in a shard, which its generator may refill for the next one.

    Functions and iterators are shared, and so is an object that cannot be pickled.
    """
    return _rebuilt(shard, _copy)


def _rebuilt(value: Any, copy: Callable[[Any], Any]) -> Any:
    if type(value) in _UNCHANGING:
        return value
    if type(value) in (list, tuple, deque):
        return type(value)(_rebuilt(item, copy) for item in value)
    if type(value) is dict:
        return {key: _rebuilt(item, copy) for key, item in value.items()}
    return value.copy() if type(value) is set else copy(value)


def _copy(value: Any) -> Any:
    if type(value) is np.ndarray and not value.dtype.hasobject:
        return value.copy()
    if type(value) is memoryview:
        return np.array(value).data
    # Not `deepcopy`: Polars and Arrow would go on sharing the NumPy array that a frame was made of.
    shared: list[Any] = []
    stream = io.BytesIO()
    try:
        if type(value).__module__ == "pyarrow.lib" and hasattr(value, "__len__"):
            return value.take(np.arange(len(value)))  # a slice pickles all that it was cut from
        _Writer(stream, shared).dump(value)
        stream.seek(0)
        return _Reader(stream, shared).load()
    except MemoryError:
        raise
    except Exception:  # such as a connection
        return value


class _Writer(pickle.Pickler):
    def __init__(self, stream: io.BytesIO, shared: list[Any]) -> None:
        super().__init__(stream, pickle.HIGHEST_PROTOCOL)
        self._shared = shared

    def persistent_id(self, value: Any) -> int | None:
        is_read_only_file = isinstance(value, np.memmap) and value.mode == "r"
        if not (isinstance(value, (*_CODE, Iterator)) or is_read_only_file):
            return None
        self._shared.append(value)
        return len(self._shared) - 1


class _Reader(pickle.Unpickler):
    def __init__(self, stream: io.BytesIO, shared: list[Any]) -> None:
        super().__init__(stream)
        self._shared = shared

    def persistent_load(self, index: int) -> Any:
        return self._shared[index]
