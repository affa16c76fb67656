"""One or more files as a source."""

import functools
import itertools
import os
from collections import Counter
from collections.abc import Collection, Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pyarrow as pa

from streamsketch.data.arrays import whole_number
from streamsketch.data.block import Block
from streamsketch.data.conversion import Cells
from streamsketch.data.files.bytes import Bytes
from streamsketch.data.files.delimited import Delimited
from streamsketch.data.files.file import File, Stretch
from streamsketch.data.files.folders import Entry, find_files
from streamsketch.data.files.formats import open_file
from streamsketch.data.files.profiles import Profile, kind_of
from streamsketch.data.files.readings import check_numbers, warn_of_kind
from streamsketch.data.files.totals import Sums
from streamsketch.data.names import folded, listed_columns
from streamsketch.data.options import ReadOptions
from streamsketch.data.schema import Schema
from streamsketch.data.source import DeclaredLevels, Source
from streamsketch.errors import Place, SketchValueError, warn
from streamsketch.values import cells
from streamsketch.values.types import Form, Type, widened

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
    """Local files or folders, or "-" for standard input, as one table. Columns match by name.

    Making one reads the start of each file, to find its layout and what its columns hold. Every
    fault of a file, a missing file too, is a `SketchValueError` that names it. `usual` are the
    options with which like files were read; they count where neither `options` nor a file says
    otherwise. Empty files are passed over, and with no others there are no columns and no rows.
    The first input may have been `opened` already, which a pipe can be only once.

    Attributes:
        bytes_done: the progress of the latest pass, out of `bytes_total` (None for a pipe).
    """

    in_files = True

    def __init__(
        self,
        paths: Path | Iterable[Path] | list[Entry],
        options: ReadOptions | None = None,
        usual: ReadOptions | None = None,
        *,
        opened: Bytes | None = None,
    ) -> None:
        self.options = options or ReadOptions()
        given: list[Any] = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
        if not given:
            raise SketchValueError("there are no files to read")
        if given.count("-") > 1:
            raise SketchValueError("standard input is named twice, but can be read only once")
        are_found = isinstance(given[0], Entry)
        names = [each.path if are_found else os.fspath(each) for each in given]
        self._label = _some(names)
        encoding = self.options.encoding
        self._inputs = [
            (entry, opened if opened and k == 0 else Bytes(entry.path, encoding))
            for k, entry in enumerate(given if are_found else find_files(names))
        ]
        self._open(usual or ReadOptions())

    def _open(self, usual: ReadOptions) -> None:
        self._usual, self._files = usual, list[File]()
        features = {key for entry, _ in self._inputs for key in entry.inner}
        for entry, stream in self._inputs:
            if file := open_file(stream, self.options, usual):
                file.add_partition(entry.partition, features)
                self._files.append(file)
        self._parts = [_Part(file, 0, None, 0, file.size) for file in self._files]
        self.columns = tuple(_features(self._files[0])) if self._files else ()
        self.rereadable = all(file.stream.stamp for file in self._files)
        self.bytes_done, self._is_united = 0, False
        self._checked: set[tuple[str, str]] = set()
        self._declared = set(map(self.resolve, self.options.categorical))

    def _variant(self, **changes: Any) -> Self:
        """A shallow copy. `copy.copy` would go by a subclass's pickle, and lose what was found."""
        source = object.__new__(type(self))
        _ = self.columns  # a subclass may open its files only now
        vars(source).update(vars(self), **changes)
        return source

    def with_usual(self, usual: ReadOptions) -> Self:
        # Missing values and trimming are applied to the cells, and do not change the layout.
        layout = replace(usual, missing=(), trim=False, categorical=(), numeric=())
        if usual == self._usual or layout == ReadOptions() or not self._inputs:
            return self
        source: Self = self._variant()
        source._open(usual)
        return source

    def united(self) -> Self:
        if self._is_united:
            return self
        columns = dict.fromkeys(self.columns)
        known = {*map(folded, columns)}
        for file in self._files:
            file.find_all_columns()
            own = Counter(map(folded, _features(file)))
            late = (n for n in _features(file) if folded(n) not in known or own[folded(n)] > 1)
            columns |= dict.fromkeys(late)
            known.update(own)
        added = list(columns)[len({*self.columns}) :]
        return self._variant(columns=(*self.columns, *added), _is_united=True)

    def __str__(self) -> str:
        names = [
            part.file.name + (f" (bytes {part.first_byte:,} on)" if part.start or part.stop else "")
            for part in self._parts
        ]
        return _some(names) or self._label

    def has(self, name: str) -> bool:
        return any(file.positions(name) for file in self._files[: None if self._is_united else 1])

    def resolve(self, name: str) -> str:
        """The header's spelling of a name, which may differ from it in case and spaces."""
        if not self._files:
            return name
        file = next(
            (file for file in self._files if self._positions_in(file, name)), self._files[0]
        )
        return file.header[file.find(name)]

    def _positions_in(self, file: File, name: str, others: Collection[str] = ()) -> list[int]:
        """A column that differs in case or spaces does not stand in if it is known to be another.

        It is if it is one of `others`, or if some file has both.
        """
        found = file.positions(name)
        if len(found) != 1 or (spelled := file.header[found[0]]) == name:
            return found
        is_another = spelled in others or any({name, spelled} <= {*f.header} for f in self._files)
        return [] if is_another else found

    def lacks(self, names: Sequence[str]) -> SketchValueError:
        return self._files[0].lacks(names[0]) if self._files else super().lacks(names)

    def warn_of_unshared(self, excluded: Collection[str]) -> None:
        first, unshared = self._files[0], dict[str, File]()
        shared = set(map(folded, (*first.header, *self.columns)))
        for file in self._files:
            file.watched = True
            for name in _features(file):
                if name not in excluded and folded(name) not in shared:
                    unshared.setdefault(name, file)
        if unshared:
            name, file = next(iter(unshared.items()))
            cause = f"left out {listed_columns(unshared)}, which {first.name} does not have"
            warn(cause, place=Place.in_file(file.name), column=name)
        for key in _varying_keys([entry for entry, _ in self._inputs]):
            if key not in excluded and first.by_name_only.intersection(first.positions(key)):
                advice = "pass their folder, or name it in {features}"
                warn("is left out, since only the files' paths have it", column=key, advice=advice)

    def _places(self, name: str) -> list[tuple[File, int]]:
        """Where each file that has a column has it."""
        header = self.resolve(name)
        return [(file, j) for file in self._files for j in self._positions_in(file, header)]

    def style(self, name: str, block: Block) -> cells.Style | None:
        """How the file that `block` is from writes a column, if it has that."""
        file = self._files[block.origin[0]]
        return next((file.styles[j] for j in file.positions(name)), None)

    def _profiles(self, name: str) -> list[Profile]:
        return [file.profiles[j] for file, j in self._places(name)]

    def form(self, name: str) -> Form:
        places = self._places(name)
        if self.resolve(name) in self._declared or any(j in f.categories for f, j in places[:1]):
            return "categories"
        kind = kind_of([file.profiles[j] for file, j in places])
        if kind == "empty":  # where text is taken as it stands, "NA" is a word
            is_text = any(f.verbatim and j in f.texts and f.profiles[j].gaps for f, j in places)
            return "text" if is_text else "nothing"
        return "numbers" if kind == "numeric" else "times" if self.holds_times(name) else "text"

    def declared_levels(self, name: str) -> DeclaredLevels | None:
        return next((file.declared_levels(j) for file, j in self._places(name)), None)

    def holds_times(self, name: str) -> bool:
        profiles = self._profiles(name)
        dates, words = sum(p.dates for p in profiles), sum(p.words for p in profiles)
        return kind_of(profiles) == "text" and 2 * dates > words

    def repeats_values(self, name: str) -> bool:
        return all(2 * p.distinct_numbers < p.numbers for p in self._profiles(name))

    def is_written(self, name: str) -> bool:
        return any(p.spelled for p in self._profiles(name))

    def number_type(self, name: str) -> str:
        profiles = self._profiles(name)
        numbers = sum(p.numbers for p in profiles) or -1
        counts = {
            "bool": sum(p.booleans for p in profiles),
            "int": sum(p.integers for p in profiles),
        }
        return next((type_ for type_, count in counts.items() if count == numbers), "float")

    def time_type(self, name: str) -> Type | None:
        found = {each for p in self._profiles(name) for each in p.time_types}
        if None in found or ("duration" in found and len(found) > 1):
            return None
        return functools.reduce(widened, found, None)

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
        wanted |= dict.fromkeys((*schema.ids, *schema.labels), False)
        if not self._files:
            return iter(())
        # A model without features still needs some column, to count the rows by.
        wanted = wanted or {self.columns[0]: False}
        optional = {*wanted} - {*schema.ids, schema.weights} if self._is_united else ()
        found = self.cells(wanted, start, optional, schema.kinds)
        for name in schema.kinds:
            if self._is_new("kind", name):
                warn_of_kind(name, self._places(name), schema)
        return self._blocks(found, schema)

    def _is_new(self, check: str, name: str) -> bool:
        """A column is checked once, and not again in each pass or piece."""
        is_new = (check, name) not in self._checked
        self._checked.add((check, name))
        return is_new

    def _blocks(self, found: Iterable[tuple[Cells, Any]], schema: Schema) -> Iterator[Block]:
        undeclared = [
            name
            for name, known in schema.levels.items()
            if not known and name not in schema.options.categorical and self.form(name) == "text"
        ]
        seen: dict[str, set[str]] = {name: set() for name in undeclared}
        sums, summed = Sums(), None
        numbers = {id(file): k for k, file in enumerate(self._files)}
        for table, resume in found:
            block = replace(table.block(schema), resume=resume, filler=resume is None)
            for name, levels in seen.items():
                self._check_words(name, levels, block)
            file = resume and self._parts[resume["file"]].file
            if file:
                block = replace(block, origin=(numbers[id(file)], resume["offset"], resume["rows"]))
            if isinstance(file, Delimited):
                if resume["file"] != summed:
                    sums.review()
                    sums, summed = Sums(), resume["file"]
                sums.add(block)
            yield block
        sums.review()

    def _check_words(self, name: str, seen: set[str], block: Block) -> None:
        """Refuse a column that was taken for text, once it shows more numbers than words."""
        levels, codes = block.categories[name]
        numbers = [k for k, x in enumerate(levels) if x not in seen and cells.is_number(x)]
        seen.update(levels)
        if not numbers:
            return
        count = sum(map(cells.is_number, seen))
        words = max(profile.distinct_words for profile in self._profiles(name))
        if count > max(len(seen) - count, words):
            raise SketchValueError(
                f"the column starts with words but has more numbers, such as {levels[numbers[0]]}",
                place=block.locate(int(np.argmax(codes == numbers[0]))),
                column=name,
                advice="use {missing} for a word that stands for no value, or else {categorical}",
            )

    def cells(
        self,
        wanted: dict[str, bool],
        start: Any = None,
        optional: Collection[str] = (),
        distinct: Collection[str] = (),
    ) -> Iterator[tuple[Cells, Any]]:
        """The `wanted` columns (True: as numbers), each stretch with its `Block.resume`.

        A row of totals comes as a row of missing values, which has no `resume`. An `optional`
        column is missing in the files that lack it. No two `distinct` ones are the same column.
        """
        places = [self._find(part.file, wanted, optional, distinct) for part in self._parts]
        for part, name in itertools.product(self._parts, optional):
            part.file.may_lack(name)
        for name, numeric in wanted.items():
            if numeric:
                check_numbers(name, self._places(name), self._is_new("numbers", name))
        return self._cells(wanted, places, start)

    def _find(
        self,
        file: File,
        wanted: Iterable[str],
        optional: Collection[str],
        distinct: Collection[str],
    ) -> dict[str, int]:
        places, owners = {}, dict[int, str]()
        for name in wanted:
            if self._positions_in(file, name, distinct if name in distinct else ()):
                j = places[name] = file.find(name)
                if name in distinct and owners.setdefault(j, name) != name:
                    raise file.error(f"may be {owners[j]!r} or {name!r}", column=file.header[j])
            elif name not in optional:
                raise file.lacks(name)
        return places

    def _cells(
        self, wanted: dict[str, bool], places: list[dict[str, int]], start: Any
    ) -> Iterator[tuple[Cells, Any]]:
        first, offset, drop = (start["file"], start["offset"], start["rows"]) if start else (0,) * 3
        passed = self.bytes_done = sum(p.last_byte - p.first_byte for p in self._parts[:first])
        for k, part in enumerate(self._parts[first:], first):
            # A column that is also the key is read as it is written.
            verbatim = {j for name, j in places[k].items() if not wanted[name]}
            columns = {j: j not in verbatim for j in places[k].values()}
            with closing(part.file.read(columns, offset or part.start, part.stop)) as found:
                for stretch in found:
                    done = min(stretch.done, part.last_byte or stretch.done)
                    self.bytes_done = passed + done - part.first_byte
                    drop -= stretch.drop(drop)
                    for table, resume in _as_cells(part.file, stretch, places[k], k):
                        yield _with_gaps(table, wanted.keys() - places[k]), resume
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
        return [self._variant(_parts=each, bytes_done=0, _inputs=[]) for each in groups.values()]


def _some(names: list[str]) -> str:
    return ", ".join(names) if len(names) < 5 else f"{names[0]} and {len(names) - 1:,} more"


def _features(file: File) -> Iterator[str]:
    return (name for j, name in enumerate(file.header) if name and j not in file.by_name_only)


def _varying_keys(entries: list[Entry]) -> list[str]:
    keys = entries[0].partition if entries else {}
    return [key for key in keys if any(e.partition.get(key) != keys[key] for e in entries)]


def _with_gaps(table: Cells, absent: Collection[str]) -> Cells:
    if not absent:
        return table
    columns = {**table.columns, **dict.fromkeys(absent, pa.nulls(table.rows))}
    styles = {**(table.styles or {}), **dict.fromkeys(absent, cells.Style("."))}
    return replace(table, columns=columns, styles=styles)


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
