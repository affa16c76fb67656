"""Which files a list of paths stands for, and what the names of their folders say."""

import functools
import glob
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

from streamsketch.data.files.bytes import unreadable
from streamsketch.data.names import listed
from streamsketch.errors import Place, SketchValueError, warn

_TABLE = re.compile(r"(?i).*\.(csv|tsv|tab|jsonl?|ndjson|parquet|parq|pq)(\.(gz|zst|bz2|xz|zip))?")
# What Spark, Hadoop and desktops leave beside the data.
_MARKER = re.compile(
    r"_SUCCESS|_(common_|spark_)?metadata|_temporary|_logs|_(committed|started)_.*|\._.*|.*\.crc"
    r"|.*_\$folder\$|__MACOSX|Thumbs\.db|desktop\.ini"
)
_URL = re.compile(r"[A-Za-z][\w+.-]+://")
_NO_VALUE = ("__HIVE_DEFAULT_PARTITION__", "")
_STALE = "only its log says which files and rows still count"
_LAKE_LOGS = {
    "a Delta": "_delta_log",
    "an Iceberg": "metadata/*.metadata.json*",
    "a Hudi": ".hoodie",
}


class Entry(NamedTuple):
    """A file to read.

    Attributes:
        partition: the value that each ``key=value`` folder above it gives, or None for no value.
        inner: the keys of those folders that lie within a folder that was named.
    """

    path: str
    partition: dict[str, str | None]
    inner: frozenset[str]


def find_files(paths: Sequence[str]) -> list[Entry]:
    """The files of `paths` in order, with patterns expanded and folders searched."""
    paths = [match for path in paths for match in _matches(path)]
    lake_above = functools.cache(_lake_above)
    found, lakes = [], dict[str, str]()
    for path in paths:
        parent, name = os.path.split(os.path.abspath(path))
        is_hidden = name.startswith(".") and not _TABLE.fullmatch(name)
        if len(paths) > 1 and (_MARKER.fullmatch(name) or is_hidden) and os.path.exists(path):
            continue
        lake = lake_above(parent) if os.path.exists(path) else None
        if os.path.isdir(path):
            if lake:
                raise _stale(*lake)
            # Several partitions, as from "sales/*", stand for the folder that holds them.
            root = parent if len(paths) > 1 else path
            for file in _tables_in(path):
                inner = frozenset(_partition(os.path.relpath(file, root)))
                found.append(Entry(file, _partition(os.path.abspath(file)), inner))
        else:
            lakes.update([lake] if lake else [])
            partition = {} if path == "-" else _partition(os.path.abspath(path))
            found.append(Entry(path, partition, frozenset()))
    for folder, kind in lakes.items():
        cause = f"is {kind} table: {_STALE}, and these are read regardless"
        warn(cause, place=Place.in_file(folder))
    return found


def _matches(path: str) -> list[str]:
    if (url := _URL.match(path)) and not os.path.lexists(path):  # the rest may hold a password
        raise SketchValueError(
            f"{url[0]}... is a URL, and only local files are read",
            advice="pipe it in, as by curl, or in Python pass a pyarrow dataset of it",
        )
    is_pattern = not os.path.lexists(path) and re.search(r"[*?\[]", path)
    return (sorted(glob.glob(path)) if is_pattern else []) or [path]


def _tables_in(folder: str) -> list[str]:
    """If some files are named like tables, the others are not taken for any."""
    try:
        if not os.listdir(folder):
            raise OSError(None, "the folder is empty")
        files = list(_walk(folder))
    except OSError as error:
        raise unreadable(error.filename or folder, str(error.strerror)) from error
    plain = [file for file in files if not _is_private(os.path.basename(file))]
    tables = list(filter(_TABLE.fullmatch, plain)) or plain
    if others := sorted(set(filter(os.path.isfile, files)).difference(tables)):
        names = listed((os.path.relpath(file, folder) for file in others), 5)
        warn(f"left out {names}, whose names are not those of data", place=Place.in_file(folder))
    return tables


def _walk(top: str) -> Iterator[str]:
    """The files below `top`, sorted. A link is followed, but no folder is entered twice."""
    waiting, entered = [top], set()
    while waiting:
        path = waiting.pop()
        if not os.path.isdir(path):
            yield path
        elif (real := os.path.realpath(path)) not in entered:
            entered.add(real)
            if kind := _lake_kind(path):
                raise _stale(path, kind)
            for name in sorted(os.listdir(path), reverse=True):
                inner = os.path.join(path, name)
                is_scratch = _is_private(name) and os.path.isdir(inner)
                if not (name.startswith(".") or _MARKER.fullmatch(name) or is_scratch):
                    waiting.append(inner)


def _is_private(name: str) -> bool:
    return name.startswith("_") and "=" not in name


def _partition(file: str) -> dict[str, str | None]:
    pairs = (folder.partition("=") for folder in Path(file).parent.parts)
    return {
        unquote(key): None if value in _NO_VALUE else unquote(value, errors="surrogateescape")
        for key, equals, value in pairs
        if key and equals
    }


def _lake_kind(folder: str) -> str | None:
    return next((kind for kind, log in _LAKE_LOGS.items() if glob.glob(log, root_dir=folder)), None)


def _lake_above(folder: str) -> tuple[str, str] | None:
    """The nearest table with a log that `folder` is or lies in, and its kind."""
    folders = map(str, (folder, *Path(folder).parents))
    return next(((each, kind) for each in folders if (kind := _lake_kind(each))), None)


def _stale(folder: str, kind: str) -> SketchValueError:
    return SketchValueError(
        f"is {kind} table: {_STALE}",
        place=Place.in_file(folder),
        advice="export it to Parquet, or in Python pass the Arrow data that its own library gives",
    )
