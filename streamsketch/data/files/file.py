"""What the formats share: a header, a profile of each column, and stretches of raw cells."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from streamsketch.data import cells
from streamsketch.data.files import profiles
from streamsketch.data.files.bytes import Bytes
from streamsketch.data.names import matches, shown, unknown_column
from streamsketch.data.options import ReadOptions
from streamsketch.errors import Place, SketchValueError, warn


@dataclass
class Stretch:
    """Consecutive rows of one file."""

    columns: dict[int, Any]  # by position in the header: an Arrow array, or a list of cells
    locate: Callable[[int], Place]  # a row's file and line
    start: int  # where `File.stretches` can start again ...
    before: int  # ... and the rows from there to this stretch
    done: int  # bytes of the file that have gone by
    totals: bool = False  # whether the last row is labelled as the sum of the file's rows

    def __len__(self) -> int:
        return len(next(iter(self.columns.values())))

    def drop(self, rows: int) -> int:
        """Leave out up to `rows` rows from the start, and return how many went."""
        rows, locate = min(rows, len(self)), self.locate
        if rows:
            self.columns = {j: column[rows:] for j, column in self.columns.items()}
            self.before += rows
            self.locate = lambda row: locate(rows + row)
        return rows


class File(ABC):
    """One file whose layout is known. It can be pickled if it can be read again."""

    def __init__(self, stream: Bytes, options: ReadOptions) -> None:
        self.stream, self.name, self.options = stream, stream.name, options
        self.size = stream.stamp[0] if stream.stamp else 0
        self.header: list[str] = []
        self.categories: list[str] = []  # the columns that the file itself calls categorical
        self._legacy: set[int] = set()
        self._unreadable: dict[int, cells.BadCell] = {}
        self._warned = False

    def describe(self, names: Iterable[str], sample: Sequence[Any], delimiter: str = ",") -> None:
        """Take in the header, and the first cells of each column."""
        for j, name in enumerate(names):
            try:
                name, legacy = cells.decode(name)
                self._legacy.update([j] * legacy)
            except cells.BadCell as error:
                name, self._unreadable[j] = name.encode(errors="replace").decode(), error
            self.header.append(" ".join(name.split()))
        counts = Counter(self.header)
        self._unique = {name: j for j, name in enumerate(self.header) if name and counts[name] == 1}
        self.profiles = [profiles.profile(column, self.options) for column in sample]
        self.styles = profiles.styles(self.profiles, self.options, delimiter)

    def find(self, name: str) -> int:
        """The position of a column that is about to be used."""
        found = [self._unique[name]] if name in self._unique else matches(self.header, name)
        if len(found) > 1:
            raise SketchValueError(f"{self.name} has {len(found)} columns named {name!r}")
        if not found:
            raise self.lacks(name)
        if found[0] in self._unreadable:
            raise self._unreadable_name(self._unreadable[found[0]])
        if found[0] in self._legacy:
            self.report_legacy(self.header[found[0]])
        return found[0]

    def lacks(self, name: str) -> SketchValueError:
        """The error for a column that is not here. A name that cannot be read may be the one."""
        for problem in self._unreadable.values():
            return self._unreadable_name(problem)
        cause = unknown_column(list(filter(None, self.header)), name).cause
        place = Place.in_file(self.name)
        return SketchValueError(cause, place=place, column=name, advice=self.hint(name))

    def _unreadable_name(self, problem: cells.BadCell) -> SketchValueError:
        cause, place = f"the column name {problem.cause}", Place.in_file(self.name)
        return SketchValueError(cause, place=place, advice=problem.advice)

    def hint(self, name: str) -> str:
        """Advice about a column that is not there."""
        return ""

    def report_legacy(self, text: str) -> None:
        """Say, once, that a name or a level in use rests on a guess of the code page."""
        message = f"{self.name} is not UTF-8; as cp1252 it has {shown(text)}"
        if self.options.encoding:
            raise SketchValueError(f"{message}; give its code page with --encoding")
        if not self._warned:
            self._warned = True
            warn(f"{message}, and is read so; --encoding confirms that or names another code page")

    @abstractmethod
    def stretches(
        self, wanted: dict[int, bool], start: int, stop: int | None
    ) -> Generator[Stretch, None, None]:
        """Read the `wanted` columns (True: as numbers) between two cuts, or 0 and None."""

    @abstractmethod
    def cuts(self, step: int) -> list[tuple[int, int]]:
        """Places about `step` bytes apart where reading can start, each with its byte offset."""
