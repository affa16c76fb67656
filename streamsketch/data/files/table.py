"""One or more files as a source."""

import copy
import itertools
import os
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from streamsketch.data import cells
from streamsketch.data.arrays import whole_number
from streamsketch.data.block import Block
from streamsketch.data.conversion import Cells
from streamsketch.data.files.file import File, Stretch
from streamsketch.data.files.formats import open_file
from streamsketch.data.files.profiles import Profile, kind_of
from streamsketch.data.names import folded, listed, matches
from streamsketch.data.options import ReadOptions
from streamsketch.data.schema import Schema
from streamsketch.data.source import Form, Source
from streamsketch.errors import SketchValueError, warn

Path = str | os.PathLike[str]


@dataclass(frozen=True)
class _Part:
    """A file, or the rows of it between two cuts."""

    file: File
    start: int
    stop: int | None
    first_byte: int
    last_byte: int


class Files(Source):
    """Local files, or "-" for standard input, as one table whose columns are matched by name.

    Making one reads the start of each file, to find its layout and what its columns hold. Every
    fault of a file, a missing file too, is a `SketchValueError` that names it. `usual` are the
    options with which like files were read; they count where `options` say nothing.

    Attributes:
        bytes_done: the progress of the latest pass, out of `bytes_total` (None for a pipe).
    """

    in_files = True

    def __init__(
        self,
        paths: Path | Iterable[Path],
        options: ReadOptions | None = None,
        usual: ReadOptions | None = None,
    ) -> None:
        self.options = options or ReadOptions()
        given = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
        if not given:
            raise SketchValueError("there are no files to read")
        if given.count("-") > 1:
            raise SketchValueError("standard input is named twice, but can be read only once")
        settled = self.options.over(usual or ReadOptions())
        files = [open_file(os.fspath(path), settled) for path in given]
        self._first = files[0]
        self._parts = [_Part(file, 0, None, 0, file.size) for file in files]
        self.columns = tuple(filter(None, self._first.header))
        self.rereadable = all(file.stream.stamp for file in files)
        self.bytes_done = 0
        self._profiles: dict[str, list[Profile]] = {name: [] for name in self.columns}
        self._unshared: dict[str, str] = {}
        spelling = {folded(name): name for name in self.columns}
        for file in files:
            for name, profile in zip(file.header, file.profiles, strict=True):
                if known := name if name in self._profiles else spelling.get(folded(name)):
                    self._profiles[known].append(profile)
                elif name:
                    self._unshared.setdefault(name, file.name)
        self._declared = {*map(self.resolve, self.options.categorical), *self._first.categories}

    def __str__(self) -> str:
        names = [
            part.file.name + (f" (bytes {part.first_byte:,} on)" if part.start or part.stop else "")
            for part in self._parts
        ]
        return ", ".join(names) if len(names) < 5 else f"{names[0]} and {len(names) - 1:,} more"

    def has(self, name: str) -> bool:
        return name in self._profiles or bool(matches(self.columns, name))

    def resolve(self, name: str) -> str:
        """The header's spelling of a name, which may differ from it in case and spaces."""
        return self._first.header[self._first.find(name)]

    def lacks(self, names: Sequence[str]) -> SketchValueError:
        return self._first.lacks(names[0])

    def warn_of_unshared(self, excluded: Collection[str]) -> None:
        if self._unshared:
            warn(f"left out {listed(self._unshared)}, which {self._first.name} does not have")

    def form(self, name: str) -> Form:
        header = self.resolve(name)
        profiles = self._profiles[header]
        if header in self._declared:
            return "categories"
        if (kind := kind_of(profiles)) != "text":
            return "numbers" if kind == "numeric" else "nothing"
        return (
            "times"
            if 2 * sum(p.dates for p in profiles) > sum(p.words for p in profiles)
            else "text"
        )

    @property
    def bytes_total(self) -> int | None:
        sizes = (part.last_byte - part.first_byte for part in self._parts)
        return sum(sizes) if self.rereadable else None

    @property
    def fingerprint(self) -> list[list[Any]] | None:
        """Each file's path, size and time of change, JSON-able; None if there is a pipe."""
        streams = (part.file.stream for part in self._parts)
        return [[s.path, *(s.stamp or ())] for s in streams] if self.rereadable else None

    def read(self, schema: Schema, start: Any = None) -> Iterator[Block]:
        """Names are checked at once, in all files. A file that has changed is refused."""
        wanted = {name: kind == "number" for name, kind in schema.kinds.items()}
        if schema.weights is not None:
            wanted.setdefault(schema.weights, True)
        wanted |= dict.fromkeys(schema.ids, False)
        # A model without features still needs some column, to count the rows by.
        return self._blocks(self.cells(wanted or {self.columns[0]: False}, start), schema)

    def _blocks(self, found: Iterable[tuple[Cells, Any]], schema: Schema) -> Iterator[Block]:
        undeclared = [
            name
            for name, known in schema.levels.items()
            if not known and name not in schema.options.categorical and self.form(name) == "text"
        ]
        seen: dict[str, set[str]] = {name: set() for name in undeclared}
        for table, resume in found:
            block = replace(table.block(schema), resume=resume, filler=resume is None)
            for name, levels in seen.items():
                self._check_words(name, levels, block)
            yield block

    def _check_words(self, name: str, seen: set[str], block: Block) -> None:
        """Refuse a column that was taken for text, once it shows more numbers than words."""
        levels, codes = block.categories[name]
        numbers = [k for k, x in enumerate(levels) if x not in seen and cells.is_number(x)]
        seen.update(levels)
        count = sum(map(cells.is_number, seen)) if numbers else 0
        words = max(profile.distinct_words for profile in self._profiles[self.resolve(name)])
        if count > max(len(seen) - count, words):
            raise SketchValueError(
                f"the column starts with words but has more numbers, such as {levels[numbers[0]]}",
                place=block.locate(int(np.argmax(codes == numbers[0]))),
                column=name,
                advice="use {missing} for a word that stands for no value, or else {categorical}",
            )

    def cells(self, wanted: dict[str, bool], start: Any = None) -> Iterator[tuple[Cells, Any]]:
        """The `wanted` columns (True: as numbers), each stretch with its `Block.resume`.

        A row of totals comes as a row of missing values, which has no `resume`.
        """
        places = [{name: part.file.find(name) for name in wanted} for part in self._parts]
        return self._cells(wanted, places, start)

    def _cells(
        self, wanted: dict[str, bool], places: list[dict[str, int]], start: Any
    ) -> Iterator[tuple[Cells, Any]]:
        first, offset, drop = (start["file"], start["offset"], start["rows"]) if start else (0,) * 3
        passed = self.bytes_done = sum(p.last_byte - p.first_byte for p in self._parts[:first])
        for k, part in enumerate(self._parts[first:], first):
            # A column that is also the key is read as it is written.
            verbatim = {places[k][name] for name, numeric in wanted.items() if not numeric}
            columns = {j: j not in verbatim for j in places[k].values()}
            with closing(part.file.stretches(columns, offset or part.start, part.stop)) as found:
                for stretch in found:
                    done = min(stretch.done, part.last_byte or stretch.done)
                    self.bytes_done = passed + done - part.first_byte
                    drop -= stretch.drop(drop)
                    yield from _as_cells(part.file, stretch, places[k], k)
            passed = max(self.bytes_done, passed + part.last_byte - part.first_byte)
            self.bytes_done, offset, drop = passed, 0, 0

    def split(self, parts: int) -> list[Self]:
        """The pieces keep this table's layouts, and ``str`` names each. A pipe is not split."""
        total = self.bytes_total
        if whole_number(parts, "parts", 1) == 1 or not total:
            return [self]
        groups: dict[int, list[_Part]] = {}
        passed = 0
        for part in self._parts:
            cuts = [] if part.start or part.stop else part.file.cuts(total // parts)
            edges: list[Any] = [(part.start, part.first_byte), *cuts, (part.stop, part.last_byte)]
            for (start, first), (stop, last) in itertools.pairwise(edges):
                group = groups.setdefault(
                    min((passed + (last - first) // 2) * parts // total, parts - 1), []
                )
                passed += last - first
                if start != part.start and group:
                    group[-1] = replace(group[-1], stop=stop, last_byte=last)
                else:
                    group.append(_Part(part.file, start, stop, first, last))
        pieces = [copy.copy(self) for _ in groups]
        for piece, group in zip(pieces, groups.values(), strict=True):
            piece._parts, piece.bytes_done = group, 0
        return pieces


def _as_cells(
    file: File, stretch: Stretch, places: dict[str, int], part: int
) -> Iterator[tuple[Cells, Any]]:
    styles, rows = {name: file.styles[j] for name, j in places.items()}, len(stretch)
    has_totals = stretch.totals and rows > 0
    if kept := rows - has_totals:
        columns = {name: stretch.columns[j] for name, j in places.items()}
        columns = {name: c[:kept] for name, c in columns.items()} if has_totals else columns
        resume = {"file": part, "offset": stretch.start, "rows": stretch.before + kept}
        yield Cells(kept, columns, stretch.locate, styles, file.report_legacy), resume
    if has_totals:
        place = stretch.locate(kept)
        warn("is a row of totals, and is left out", place=place)
        yield Cells(1, {name: [None] for name in places}, lambda row: place, styles), None
