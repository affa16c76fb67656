"""What the formats share: a header, a profile of each column, and stretches of raw cells."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Generator, Iterable, Mapping, Sequence
from contextlib import closing, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streamsketch.data.files import profiles
from streamsketch.data.files.bytes import Bytes
from streamsketch.data.names import MAX_FILE_COLUMNS, matches, shown, unknown_column
from streamsketch.data.options import ReadOptions
from streamsketch.data.source import DeclaredLevels
from streamsketch.errors import Place, SketchValueError, SketchWarning, warn
from streamsketch.values import cells

MAX_NAME_LETTERS = 1 << 14


@dataclass
class Stretch:
    """Consecutive rows of one file."""

    columns: dict[int, Any]  # by position in the header: an Arrow array, or a list of cells
    locate: Callable[[int], Place]  # a row's file and line
    start: int  # where `File.stretches` can start again ...
    before: int  # ... and the rows from there to this stretch
    done: int  # bytes of the file that have gone by
    totals: bool = False  # whether the last row is labelled as the sum of the file's rows
    doubts: list[SketchWarning] = field(default_factory=list)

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
    """One file whose layout is known. It can be pickled if it can be read again.

    Attributes:
        categories: the columns that the file itself calls categorical, by position.
        texts: those that it calls text, whatever they spell.
        by_name_only: those that are not features unless they are named, such as an index.
        doubts: what to warn of once the file is read.
        watched: whether to name the columns that come only after the first rows.
    """

    verbatim = False  # whether text is taken as it stands
    watched = False

    def __init__(self, stream: Bytes, options: ReadOptions, usual: ReadOptions) -> None:
        self.stream, self.name, self.options, self.usual = stream, stream.name, options, usual
        self.size = stream.stamp[0] if stream.stamp else 0
        self.header: list[str] = []
        self.profiles: list[profiles.Profile] = []
        self.styles: list[cells.Style] = []
        self.categories: set[int] = set()
        self.texts: set[int] = set()
        self.by_name_only: set[int] = set()
        self.doubts: list[SketchWarning] = []
        self._constants: dict[int, str | None] = {}
        self._legacy: set[int] = set()
        self._unreadable: dict[int, cells.BadCell] = {}
        self._warned: set[Any] = set()

    def describe(self, names: Sequence[str], sample: Iterable[Any], delimiter: str = ",") -> None:
        """Add columns to the header, given the first cells of each."""
        self.check_width(len(self.header) + len(names))
        for j, name in enumerate(names, len(self.header)):
            if len(name) > MAX_NAME_LETTERS:
                cause = f"the column name {shown(name)} has over {MAX_NAME_LETTERS:,} characters"
                raise self.error(cause)
            try:
                name, legacy = cells.decode(name)
                self._legacy.update([j] * legacy)
            except cells.BadCell as error:
                name, self._unreadable[j] = name.encode(errors="replace").decode(), error
            self.header.append(" ".join(name.split()))
        counts = Counter(self.header)
        self._unique = {name: j for j, name in enumerate(self.header) if name and counts[name] == 1}
        found = [profiles.profile(each, self.options, self.usual.thousands) for each in sample]
        styles = profiles.styles(found, self.options, self.usual, delimiter)
        self.profiles += found
        self.styles += [replace(s, verbatim=True) for s in styles] if self.verbatim else styles

    def add_partition(self, partition: Mapping[str, str | None], features: set[str]) -> None:
        """Add the columns that the file's folders give a value, unless it has them itself."""
        for name, value in partition.items():
            if not matches(self.header, name):
                j = len(self.header)
                self.describe([name], [[value]])
                # Programs write these, whatever the style of the files.
                plain = cells.Style(".", True, verbatim=self.verbatim, missing=self.options.missing)
                self.styles[j] = plain
                self._constants[j] = value
                self.by_name_only.update([j] * (name not in features))

    def find_all_columns(self) -> None:  # noqa: B027
        """Add to the header any columns that the first rows do not show."""

    def may_lack(self, name: str) -> None:  # noqa: B027
        """Do not insist on a column that was taken on trust."""

    def declared_levels(self, j: int) -> DeclaredLevels | None:
        return None

    def check_width(self, columns: int) -> None:
        if columns > MAX_FILE_COLUMNS:
            raise self.error(f"has more than {MAX_FILE_COLUMNS:,} columns")

    def error(self, cause: str, advice: str = "", column: str | None = None) -> SketchValueError:
        return SketchValueError(cause, place=Place.in_file(self.name), column=column, advice=advice)

    def warn(self, cause: str, advice: str = "", column: str | None = None) -> None:
        place = Place.in_file(self.name)
        self.report(SketchWarning(cause, place=place, column=column, advice=advice))

    def report(self, doubt: SketchWarning) -> None:
        """Give a warning, unless its advice has been given for this file and column."""
        if (topic := (doubt.column, doubt.advice or doubt.cause)) not in self._warned:
            self._warned.add(topic)
            warn(doubt.cause, place=doubt.place, column=doubt.column, advice=doubt.advice)

    def positions(self, name: str) -> list[int]:
        return [self._unique[name]] if name in self._unique else matches(self.header, name)

    def find(self, name: str) -> int:
        """The position of a column that is about to be used."""
        found = self.positions(name)
        if len(found) > 1:
            raise self.error(f"{len(found)} columns named {name!r} are in the header", column=name)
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
        return self.error(cause, self.hint(name), name)

    def _unreadable_name(self, problem: cells.BadCell) -> SketchValueError:
        return self.error(f"the column name {problem.cause}", problem.advice)

    def hint(self, name: str) -> str:
        """Advice about a column that is not there."""
        return ""

    def report_legacy(self, text: str) -> None:
        """Say, once, that a name or a level in use rests on a guess of the code page."""
        cause = f"is not UTF-8; as cp1252 it has {shown(text)}"
        if self.options.encoding:
            raise self.error(cause, "give its code page with {encoding}")
        self.warn(f"{cause}, and is read so", "{encoding} confirms that or names another code page")

    def read(
        self, wanted: dict[int, bool], start: int, stop: int | None
    ) -> Generator[Stretch, None, None]:
        """As `stretches`, with the columns of the file's partition, and with its warnings."""
        stored = {j: numeric for j, numeric in wanted.items() if j not in self._constants}
        # Some column must count the rows, and one of numbers is the cheapest.
        counter = next((j for j, p in enumerate(self.profiles) if p.numbers > p.words), 0)
        stored = stored or {0 if counter in self._constants else counter: False}
        for doubt in self.doubts:
            self.report(doubt)
        with closing(self.stretches(stored, start, stop)) as found:
            for stretch in found:
                for doubt in stretch.doubts:
                    self.report(doubt)
                for j in wanted.keys() - stored:
                    stretch.columns[j] = self._constant(j, wanted[j], len(stretch))
                yield stretch

    def _constant(self, j: int, numeric: bool, rows: int) -> Any:
        value = self._constants[j]
        if numeric:
            with suppress(cells.BadCell):  # it comes up again, with its place
                return np.full(rows, cells.number(value, self.styles[j]))
        return [value] * rows

    @abstractmethod
    def stretches(
        self, wanted: dict[int, bool], start: int, stop: int | None
    ) -> Generator[Stretch, None, None]:
        """Read the `wanted` stored columns (True: as numbers) between two cuts, or 0 and None."""

    @abstractmethod
    def cuts(self, step: int) -> list[tuple[int, int]]:
        """Places about `step` bytes apart where reading can start, each with its byte offset."""
