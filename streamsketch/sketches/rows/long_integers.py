"""Finding the integers that have lost digits on their way into floats."""

from collections.abc import Collection

import numpy as np

from streamsketch.data.block import Block
from streamsketch.data.source import Source

_EXACT = 2**53
_LONGEST = 2**64  # a file's number beyond this is a magnitude, and no code or count


def rounded_columns(block: Block, source: Source, apart: Collection[str]) -> list[str]:
    """The columns with long integers. A file has no types, so there they are whole numbers."""
    is_matrix = not isinstance(block.numbers, list)
    if is_matrix and all(_is_exact(source, name) for name in block.names[:1]):
        return []
    columns = ((name, block.column(j)) for j, name in enumerate(block.names) if name not in apart)
    return [
        name
        for name, column in columns
        if _is_whole(column[:1]) and _is_long(column, source.in_files)
        if _is_whole(column) and not _is_exact(source, name)
    ]


def _is_exact(source: Source, name: str) -> bool:
    return not source.in_files and source.example(name).is_exact_as_floats


def _is_whole(column: np.ndarray) -> bool:
    return not (np.floor(column) < column).any()


def _is_long(column: np.ndarray, in_files: bool) -> bool:
    largest = max(np.fmax.reduce(column), -np.fmin.reduce(column))
    return bool(_EXACT <= largest <= (_LONGEST if in_files else np.finfo(float).max))
