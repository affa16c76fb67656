"""What the formats share: a header, a profile of each column, and batches of unconverted cells."""

import unicodedata
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

from streamsketch.data.columns import unknown_column
from streamsketch.data.files import cells, profiles
from streamsketch.data.files.options import ReadOptions
from streamsketch.data.files.streams import Stream
from streamsketch.errors import SketchValueError, warn


@dataclass
class Batch:
    """Consecutive rows of one file."""

    columns: dict[int, Any]  # by position in the header: an Arrow array, or a list of cells
    locate: Callable[[int], str]  # a row's file and line
    start: int  # where `Source.batches` can start again ...
    before: int  # ... and the rows from there to this batch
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


def folded(name: str) -> str:
    return "".join(unicodedata.normalize("NFC", name).casefold().split())


def matches(names: Sequence[str], name: str) -> list[int]:
    """The positions of `name`, or else of what differs from it in case and spaces alone."""
    wanted = folded(name)
    exact = [j for j, known in enumerate(names) if known == name and wanted]
    return exact or [j for j, known in enumerate(names) if wanted and folded(known) == wanted]


class Source(ABC):
    """One file whose layout is known. It can be pickled if it can be read again."""

    def __init__(self, stream: Stream, options: ReadOptions) -> None:
        self.stream, self.name, self.options = stream, stream.name, options
        self.size = stream.stamp[0] if stream.stamp else 0
        self.header: list[str] = []
        self.categories: list[str] = []  # the columns that the file itself calls categorical
        self._legacy: set[int] = set()
        self._unreadable: dict[int, str] = {}
        self._warned = False

    def describe(self, names: Iterable[str], sample: Sequence[Any], delimiter: str = ",") -> None:
        """Take in the header, and the first cells of each column."""
        for j, name in enumerate(names):
            try:
                name, legacy = cells.decode(name)
                self._legacy.update([j] * legacy)
            except cells.BadCell as error:
                name, self._unreadable[j] = name.encode(errors="replace").decode(), str(error)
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
        for j, problem in self._unreadable.items():
            if not found or j in found:
                raise SketchValueError(f"{self.name}: the column name {problem}")
        if not found:
            names = list(filter(None, self.header))
            raise SketchValueError(f"{self.name}: {unknown_column(names, name)}{self.hint(name)}")
        if found[0] in self._legacy:
            self.report_legacy(self.header[found[0]])
        return found[0]

    def hint(self, name: str) -> str:
        """What else to say about a column that is not there."""
        return ""

    def report_legacy(self, text: str) -> None:
        """Say, once, that a name or a level in use rests on a guess of the code page."""
        message = f"{self.name} is not UTF-8; as cp1252 it has {cells.shown(text)}"
        if self.options.encoding:
            raise SketchValueError(f"{message}; give its code page with --encoding")
        if not self._warned:
            self._warned = True
            warn(f"{message}, and is read so; --encoding confirms that or names another code page")

    @abstractmethod
    def batches(
        self, wanted: dict[int, bool], start: int, stop: int | None
    ) -> Generator[Batch, None, None]:
        """Read the `wanted` columns (True: as numbers) between two cuts, or 0 and None."""

    @abstractmethod
    def cuts(self, step: int) -> list[tuple[int, int]]:
        """Places about `step` bytes apart where reading can start, each with its byte offset."""
