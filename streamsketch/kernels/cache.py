"""numba's cache on disk, made so that no fault of it stops a run."""

import contextlib
import glob
import io
import os
import time
from collections.abc import Callable, Iterator
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile, NullCache
from xxhash import xxh3_64_digest

_MARK = b"checksum"
_IDLE_SECONDS = 3600  # after which a file that was being written is taken for a killed writer's


def cache_for(function: Callable[..., Any]) -> Any:
    try:
        return _ForgivingCache(function)
    except (RuntimeError, OSError):  # no folder is writable
        return _NoCache()


class _NoCache(NullCache):
    def has_code(self) -> bool:
        return False


class _CheckedFiles(IndexDataCacheFile):
    """Ends each file in a checksum, which `pickle` passes over. Damaged code would just be run."""

    @contextlib.contextmanager
    def _open_for_write(self, path: str) -> Iterator[Any]:
        yield (content := io.BytesIO())
        with super()._open_for_write(path) as file:
            file.write(content.getvalue() + _MARK + xxh3_64_digest(content.getvalue()))

    def has_entries(self) -> bool:
        return bool(self._load_index())

    def _load_index(self) -> Any:
        _check(self._index_path)
        return super()._load_index()

    def _load_data(self, name: str) -> Any:
        _check(self._data_path(name))
        return super()._load_data(name)


def _check(path: str) -> None:
    with contextlib.suppress(FileNotFoundError), open(path, "rb") as file:
        data = file.read()
        if data[-16:-8] == _MARK and data[-8:] != xxh3_64_digest(data[:-16]):
            raise ValueError(f"{path} is damaged")


class _ForgivingCache(FunctionCache):
    """At any fault, removes the function's files, so that it is compiled and saved afresh."""

    def __init__(self, function: Callable[..., Any]) -> None:
        super().__init__(function)
        self._cache_file.__class__ = _CheckedFiles

    def has_code(self) -> bool:
        """Whether the function has been saved for any types. Loading it takes far longer."""
        try:
            return self._cache_file.has_entries()
        except Exception:
            return False

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:  # unpickling a damaged file can raise anything
            self._remove_files()
            return None

    def save_overload(self, signature: Any, compiled: Any) -> None:
        for draft in glob.glob(os.path.join(glob.escape(self.cache_path), "*.nb[ic].tmp.*")):
            with contextlib.suppress(OSError):
                if time.time() - os.path.getmtime(draft) > _IDLE_SECONDS:
                    os.unlink(draft)
        try:
            super().save_overload(signature, compiled)
        except Exception:
            # The index is written first, and may now name a file that holds older code.
            self._remove_files()

    def _remove_files(self) -> None:
        stem = glob.escape(os.path.join(self.cache_path, self._impl.filename_base))
        for path in glob.glob(f"{stem}.nbi") + glob.glob(f"{stem}.*.nbc"):
            with contextlib.suppress(OSError):
                os.unlink(path)
