"""The rows that share their values in some columns."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from streamsketch.data.block import Block
from streamsketch.kernels.types import Ints

_ROWS_TOGETHER = 1 << 13  # of the groups that are solved at one time


class Labels(NamedTuple):
    """A column's distinct values in order, and each row's place among them or -1."""

    values: list[Any]
    codes: Ints

    @classmethod
    def of(cls, column: Any) -> "Labels":
        coded = column.dictionary_encode()
        found = coded.dictionary.to_pylist()
        values = sorted({*found} - {None})
        places = {value: k for k, value in enumerate(values)}
        codes = np.array([*(places.get(value, -1) for value in found), -1])
        return cls([*map(_plain, values)], codes[np.array(coded.indices.fill_null(-1), np.int64)])


def groups_of(columns: Sequence[Labels]) -> Iterator[list[tuple[Any, Ints]]]:
    """Each group's label and rows, in order, a few at a time. Rows without a label are in none."""
    codes = np.array([each.codes for each in columns])
    order = np.lexsort(codes[::-1])
    order = order[codes.min(axis=0)[order] >= 0]
    starts = np.flatnonzero(np.diff(codes[:, order], prepend=-1).any(axis=0))
    some, count = list[tuple[Any, Ints]](), 0
    for rows, own in zip(
        np.split(order, starts[1:]), codes.T[order[starts]].tolist(), strict=False
    ):
        label = tuple(each.values[k] for each, k in zip(columns, own, strict=True))
        some.append((label if len(label) > 1 else label[0], rows))
        if (count := count + len(rows)) >= _ROWS_TOGETHER:
            yield some
            some, count = [], 0
    if some:
        yield some


def parts_of(block: Block, groups: Sequence[Ints]) -> list[Block]:
    """The rows of each group. They are gathered into one matrix, which gives them up faster."""
    block = block.take(np.concatenate(groups))
    if isinstance(block.numbers, list) and block.numbers:
        block = replace(block, numbers=np.column_stack(block.numbers))
    edges = itertools.pairwise(itertools.accumulate(map(len, groups), initial=0))
    return [block.take(np.arange(start, stop)) for start, stop in edges]


def _plain(label: Any) -> Any:
    return int(label) if isinstance(label, float) and label.is_integer() else label
