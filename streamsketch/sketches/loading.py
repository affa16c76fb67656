"""Reading a saved sketch of any kind."""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any, TypeAlias

from streamsketch.data.atomic import checked_path
from streamsketch.errors import SketchValueError
from streamsketch.sketches import fileformat
from streamsketch.sketches.saving import (
    Saveable,
    restored,
)

if TYPE_CHECKING:
    from streamsketch.sketches.linear.regression import RegressionSketch
    from streamsketch.sketches.rows.sketch import RowSketch

# Editors offer what the usual two have, and `isinstance` narrows it to any other kind.
Loaded: TypeAlias = "RegressionSketch | RowSketch | Any"


def from_bytes(data: bytes) -> Loaded:
    """Return the sketch that `to_bytes` wrote, whatever its kind.

    Args:
        data: the bytes.

    Raises:
        SketchError: if the data is no sketch, is truncated or altered, or comes from a newer
            release.
    """
    contents = fileformat.decode(data)
    kind = str(contents.description.get("kind"))
    for home in ("linear.regression", "linear.sampler", "embeddings", "rows.sketch"):
        if kind not in Saveable.kinds:
            import_module(f"{__package__}.{home}")
    if kind not in Saveable.kinds:
        raise SketchValueError(f"this release knows no sketch of kind {kind!r}; a newer one may")
    return restored(Saveable.kinds[kind], contents)


def load(path: str | os.PathLike[str]) -> Loaded:
    """Return the sketch that `save` wrote, whatever its kind.

    Args:
        path: the file.

    Raises:
        OSError: if the file cannot be opened.
        SketchError: if it is no sketch, is truncated or altered, or comes from a newer release.
    """
    path = checked_path(path)
    try:
        with open(path, "rb") as file:
            start = file.read(fileformat.HEADER.size)
            fileformat.declared_length(start)  # a large file of another sort is not read at all
            return from_bytes(start + file.read())
    except SketchValueError as error:
        raise SketchValueError(f"{path}: {error}") from None
