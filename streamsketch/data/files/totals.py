"""Rows that add up the others."""

import re
from typing import Any

import numpy as np

from streamsketch.data.block import Block
from streamsketch.errors import Place, warn
from streamsketch.kernels.types import Floats

LABEL = re.compile(rb"(?i)(grand )?totals?:?|sum:?|summe:?|gesamt:?")
_LEAST_ROWS = 4  # 1, 2, 3 is no sign of a sum
_ROUNDING = 1e-4  # a total may be of values that had more digits than the file shows


class Sums:
    """The sums of a file's columns, to notice a first or last row that has them without a label."""

    def __init__(self) -> None:
        self._rows = 0
        self._sums: Any = 0
        self._first: Block | None = None
        self._last: Block | None = None

    def add(self, block: Block) -> None:
        with np.errstate(all="ignore"):
            self._sums = self._sums + np.array([_sum(column) for column in block.numbers])
        self._rows += len(block)
        self._first, self._last = self._first or block, block

    def review(self) -> None:
        if self._first and self._last and self._rows >= _LEAST_ROWS:
            for block, row in (self._first, 0), (self._last, len(self._last) - 1):
                if self._is_total(block, row):
                    _warn(block.locate(row))

    def _is_total(self, block: Block, row: int) -> bool:
        """Two columns must add up; or one, whose total is far larger than the values near it."""
        evidence = 0
        for column, total in zip(block.numbers, self._sums.tolist(), strict=True):
            value = float(column[row])
            if abs(total - 2 * value) < _ROUNDING * abs(value):
                largest = np.fmax.reduce(np.abs(np.delete(column, row)), initial=0)
                evidence += int(abs(value) > largest) + int(abs(value) / 3 > largest)
        return evidence >= 2


def _sum(column: Floats) -> float:
    total = column.sum()
    return float(np.nansum(column) if np.isnan(total) else total)


def _warn(place: Place) -> None:
    cause = "holds the sums of the other rows, but counts as data"
    warn(cause, place=place, advice="delete it if it is a row of totals")
