"""What every source of rows is."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from streamsketch.data.block import Block
from streamsketch.data.names import unknown_column
from streamsketch.data.options import ReadOptions
from streamsketch.data.schema import Schema
from streamsketch.data.tally import Skipped
from streamsketch.errors import SketchTypeError, SketchValueError
from streamsketch.values.types import Form, Type, form_of

if TYPE_CHECKING:
    from streamsketch.values.column import Column

BLOCK_VALUES = 1 << 19
LEAST_BLOCK_ROWS = 1 << 11


class DeclaredLevels(NamedTuple):
    """The levels that a column's type lists, and whether they have an order to be compared by."""

    levels: list[Any]
    is_ordered: bool


class Pieces(NamedTuple):
    """The parts of a source, over which `parallel.runner` maps a job.

    Attributes:
        parts: sources by their numbers, or else what the `engine` has for its partitions.
        engine: the name of the library on whose machines they lie, if any.
        openers: there, these make a source of a partition, one after the other.
        expected: how many there were in the last pass, if any.
    """

    parts: Any
    engine: str | None = None
    openers: tuple[Callable[[Any], Any], ...] = ()
    expected: int | None = None


class Source(ABC):
    """Anything that yields blocks.

    Attributes:
        columns: the names in its header; ``x0``, ``x1``, ... unless it is `named`.
        labels: the header as the source has it, if that may hold other things than text.
        rereadable: whether it can be read more than once.
        in_memory: whether a pass costs little more than arithmetic, and cannot change meanwhile.
        in_files: whether it is files, whose incomplete rows are always skipped.
        is_spread: whether its `pieces` lie on the machines of an engine.
        of_records: whether its rows are dicts, in which a key that is absent is a missing value.
        count: the number of its rows, if that is known without a pass.
        lengths: likewise, those of its pieces, if it is spread.
        first_row: the number of its first row, if it is a piece of a source that is not files.
        options: how its cells are read.
        skipped: the rows that its latest whole pass left out.
    """

    columns: tuple[str, ...]
    labels: Sequence[Any] = ()
    named = rereadable = True
    in_memory = in_files = is_spread = of_records = False
    count: int | None = None
    lengths: Sequence[int] | None = None
    first_row = 0
    options = ReadOptions()
    skipped = Skipped()

    def __str__(self) -> str:
        return "the source"

    @abstractmethod
    def read(self, schema: Schema, start: Any = None) -> Iterator[Block]:
        """Yield the columns that `schema` names. `start` is the `resume` of an earlier block."""

    def close(self) -> None:  # noqa: B027
        """Give up an unfinished pass. Until then a database may refuse any other query."""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.close()

    def example(self, name: str, with_values: bool = False) -> "Column":
        """Cells that show a column's type. There may be none, unless `with_values`."""
        from streamsketch.values.column import Column

        return Column(np.empty(0))

    def form(self, name: str) -> Form:
        """What a column holds, as far as its type or its first rows show."""
        return form_of(self.example(name).type)

    def holds_times(self, name: str) -> bool:
        """Whether a column has dates, times or durations, be they typed or written as text."""
        return self.example(name, self.example(name).value_type == "text").holds_times

    def time_type(self, name: str) -> Type | None:
        """The type of a column's first values, if they surely are times."""
        return self.example(name, self.example(name).value_type == "text").time_type

    def repeats_values(self, name: str) -> bool:
        """Whether most of a column's first numbers are like an earlier one."""
        numbers = self.example(name, with_values=True).numbers()[:1000]
        return 2 * len(np.unique(numbers)) < len(numbers)

    def is_written(self, name: str) -> bool:
        """Whether a column's numbers are text in a file, and so may as well be codes."""
        return False

    def number_type(self, name: str) -> str:
        """Say "bool" or "int" if a column of numbers is typed or written so, and else "float"."""
        return self.example(name).number_type

    def declared_levels(self, name: str) -> DeclaredLevels | None:
        """Those of a pandas categorical, an ordered Arrow dictionary or a Polars enum."""
        return None

    def tables(self, wanted: Sequence[str]) -> Iterator["Source"]:
        """The source in parts that may differ in their columns. Only the `wanted` are needed."""
        yield self

    def united(self) -> "Source":
        """This source with the columns of all its files. In a file without one, it is missing."""
        return self

    def split(self, parts: int) -> Sequence["Source"]:
        """Up to `parts` picklable sources that together give each row once, in order."""
        return [self]

    def pieces(self, wanted: Sequence[str]) -> Pieces:
        """The source where it lies. Only the `wanted` columns are needed."""
        return Pieces({0: self})

    def with_usual(self, usual: ReadOptions) -> "Source":
        """This source, read as like ones were wherever it leaves doubt."""
        return self

    def beside(self, ids: Any, weights: Any) -> "Source":
        """This source, with ids or weights that are arrays and not its columns."""
        what = "ids" if ids is not None else "weights"
        raise SketchTypeError(f"{what} must be one of the source's columns, unless it is in memory")

    @property
    def is_void(self) -> bool:
        """Whether it has neither rows nor a header, like an empty list, and so suits any schema."""
        return not (self.columns or self.count)

    def has(self, name: str) -> bool:
        return name in self._positions

    def resolve(self, name: str) -> str:
        """The header's spelling of a name. One that is unknown or ambiguous is an error."""
        return self.columns[self.position(name)]

    def position(self, name: str) -> int:
        found = self._positions.get(name, ())
        if not found:
            raise unknown_column(self.columns, name)
        if len(found) > 1:
            raise SketchValueError(f"{self} has {len(found)} columns named {name!r}")
        return found[0]

    def lacks(self, names: Sequence[str]) -> SketchValueError:
        """The error for columns that are needed and are not here."""
        error = unknown_column(self.columns, names[0])
        error.prefix(f"in {self}")
        return error

    def warn_of_unshared(self, excluded: Collection[str]) -> None:  # noqa: B027
        """Name the columns that only later parts have, which are not among `columns`."""

    def renamed(self, names: Sequence[str], named: bool = False) -> Self:
        """The same source, whose columns are matched with `names` by position."""
        if len(names) != len(self.columns):
            raise SketchValueError(f"there must be {len(names)} columns, not {len(self.columns)}")
        source = copy.copy(self)
        source.columns, source.named, source.labels = tuple(names), named, ()
        vars(source).pop("_positions", None)
        return source

    @cached_property
    def _positions(self) -> dict[str, list[int]]:
        found: dict[str, list[int]] = {}
        for j, name in enumerate(self.columns):
            found.setdefault(name, []).append(j)
        return found


def block_rows(values_per_row: float) -> int:
    """How many rows to convert at a time, so that a large table is never copied whole."""
    return max(int(BLOCK_VALUES / max(values_per_row, 1)), LEAST_BLOCK_ROWS)
