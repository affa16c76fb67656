"""The account of a pass over a source."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamsketch.kernels.types import Flags


@dataclass(frozen=True)
class Skipped:
    """The rows left out of a pass, and how many of them each column has no value for.

    It is false if there are none, and adds up over the pieces of a source.

    >>> print(Skipped(2, Counter(x=2)) + Skipped(1, Counter(y=1)))
    skipped 3 rows with a missing value ('x': 2, 'y': 1)
    """

    rows: int = 0
    columns: Counter[str] = field(default_factory=Counter)

    @classmethod
    def of(cls, gaps: dict[str, Flags]) -> "Skipped":
        rows = int(np.count_nonzero(np.any(list(gaps.values()), axis=0)))
        return cls(rows, +Counter({name: int(flags.sum()) for name, flags in gaps.items()}))

    def __bool__(self) -> bool:
        return self.rows > 0

    def __add__(self, other: "Skipped") -> "Skipped":
        return Skipped(self.rows + other.rows, self.columns + other.columns)

    def __str__(self) -> str:
        blame = ", ".join(f"{name!r}: {n:,}" for name, n in self.columns.most_common(20))
        rows = "1 row" if self.rows == 1 else f"{self.rows:,} rows"
        return f"skipped {rows} with a missing value" + (f" ({blame})" if blame else "")


@dataclass
class Tally:
    """What a pass has met: its complete rows, those of each level, and those that it skipped."""

    rows: int = 0
    levels: dict[str, Counter[str]] = field(default_factory=dict)
    skipped: Skipped = field(default_factory=Skipped)

    def __add__(self, other: "Tally") -> "Tally":
        levels = {
            name: self.levels.get(name, Counter()) + other.levels.get(name, Counter())
            for name in self.levels | other.levels
        }
        return Tally(self.rows + other.rows, levels, self.skipped + other.skipped)

    def to_record(self) -> list[Any]:
        return [self.rows, self.levels, self.skipped.rows, self.skipped.columns]

    @classmethod
    def from_record(cls, record: list[Any]) -> "Tally":
        rows, levels, skipped, blame = record
        counts = {name: Counter(each) for name, each in levels.items()}
        return cls(rows, counts, Skipped(skipped, Counter(blame)))
