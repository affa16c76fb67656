"""One or more files as a table that is read in blocks."""

import copy
import itertools
import os
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from typing import Any

from streamsketch.data.arrays import whole_number
from streamsketch.data.columns import level_groups
from streamsketch.data.files.blocks import Assembler, Block, Cells, Skipped
from streamsketch.data.files.formats import open_source
from streamsketch.data.files.options import ReadOptions
from streamsketch.data.files.profiles import kind_of
from streamsketch.data.files.source import Source, folded
from streamsketch.data.files.updates import LOG_COLUMNS, Updates, read_updates
from streamsketch.errors import SketchValueError

Path = str | os.PathLike[str]


@dataclass(frozen=True)
class _Part:
    """A file, or the stretch of it between two cuts."""

    source: Source
    start: int
    stop: int | None
    first_byte: int
    last_byte: int


class Table:
    """Local files, or "-" for standard input, as one table whose columns are matched by name.

    Making one reads the start of each file, to find its layout and the kinds of its columns.
    Every fault of a file, a missing file too, is a `SketchValueError` that names it.

    Attributes:
        columns: the names in the first file's header.
        rereadable: false if an input is a pipe, which allows one pass.
        skipped: the rows that the latest pass has left out so far.
        bytes_done: the progress of the latest pass, out of `bytes_total` (None for a pipe).

    >>> import pathlib, tempfile
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "sales.csv")
    ...     _ = path.write_text("Shop;Price\\nnorth;1,5\\nsouth;n/a\\neast;2\\n")
    ...     table = Table(path)
    ...     (block,) = table.blocks(["shop", "price"])
    >>> block.names, block.values.tolist()
    (('shop=east', 'shop=north', 'price'), [[0.0, 1.0, 1.5], [1.0, 0.0, 2.0]])
    >>> print(table.skipped)
    skipped 1 row with a missing value ('price': 1)
    """

    def __init__(self, paths: Path | Iterable[Path], options: ReadOptions | None = None) -> None:
        self.options = options or ReadOptions()
        listed = [paths] if isinstance(paths, str | os.PathLike) else list(paths)
        if not listed:
            raise SketchValueError("there are no files to read")
        if listed.count("-") > 1:
            raise SketchValueError("standard input is named twice, but can be read only once")
        sources = [open_source(os.fspath(path), self.options) for path in listed]
        self._first = sources[0]
        self._parts = [_Part(source, 0, None, 0, source.size) for source in sources]
        self.columns = tuple(filter(None, self._first.header))
        self.rereadable = all(source.stream.stamp for source in sources)
        self.skipped, self.bytes_done = Skipped(), 0
        self._categorical = {self.resolve(name) for name in self.options.categorical}
        evidence: dict[str, list[Any]] = {name: [] for name in self.columns}
        spelling = {folded(name): name for name in self.columns}
        for source in sources:
            for name, profile in zip(source.header, source.profiles, strict=True):
                name = name if name in evidence else spelling.get(folded(name), "")
                evidence.get(name, []).append(profile)
        self._kinds = {name: kind_of(profiles) for name, profiles in evidence.items()}
        self._words = {name: max(p.distinct_words for p in ps) for name, ps in evidence.items()}
        self._declared = self._categorical.union(self._first.categories)
        self._kinds |= dict.fromkeys(self._declared, "text")

    def __str__(self) -> str:
        return ", ".join(
            part.source.name
            + (f" (bytes {part.first_byte:,} on)" if part.start or part.stop else "")
            for part in self._parts
        )

    def resolve(self, name: str) -> str:
        """The header's spelling of a name, which may differ from it in case and spaces."""
        return self._first.header[self._first.find(name)]

    def kind(self, name: str) -> str:
        """Say "numeric", "text", or "empty" for no value in the first rows (read as numeric)."""
        return self._kinds[self.resolve(name)]

    @property
    def numeric_columns(self) -> tuple[str, ...]:
        """The columns whose kind is "numeric", booleans among them, in the header's order."""
        return tuple(name for name in self.columns if self._kinds[name] == "numeric")

    @property
    def bytes_total(self) -> int | None:
        sizes = (part.last_byte - part.first_byte for part in self._parts)
        return sum(sizes) if self.rereadable else None

    @property
    def fingerprint(self) -> list[list[Any]] | None:
        """Each file's path, size and time of change, JSON-able; None if there is a pipe."""
        streams = (part.source.stream for part in self._parts)
        return [[s.path, *(s.stamp or ())] for s in streams] if self.rereadable else None

    def blocks(
        self,
        columns: Sequence[str],
        *,
        id: str | None = None,
        weights: str | None = None,
        numeric: Iterable[str] = (),
        text: Iterable[str] = (),
        known: Sequence[str] = (),
        keep_missing: bool = False,
        start: dict[str, Any] | None = None,
    ) -> Iterator[Block]:
        """Start a pass. Blocks spell the names as `columns` does; `resolve` gives the header's.

        A text column is replaced in place by an indicator ``column=level`` for each level seen
        so far, sorted. Rows with a missing value in a used column are counted in `skipped`.
        Names are checked at once, in all files. A file that has changed is refused.

        Args:
            columns: the columns to read, in the order wanted.
            id: the column of row keys.
            weights: the column of weights.
            numeric: columns that must hold numbers whatever they look like, such as a target.
            text: columns to read as text whatever they look like.
            known: names from a sketch or an earlier pass, which decide the kinds of the columns
                among them, and whose levels are in every block. See `table_columns`.
            keep_missing: give a row with a missing value as all NaN instead of leaving it out.
            start: the `position` of a block, from a table with this `fingerprint` and options.
        """
        if not columns:
            raise SketchValueError("there are no columns to read")
        for name, times in Counter(map(self.resolve, columns)).items():
            if times > 1:
                raise SketchValueError(f"column {name!r} is chosen {times} times")
        groups = level_groups(known)
        as_numbers = {self.resolve(name) for name in numeric}
        as_text = {self.resolve(name) for name in text}
        levels, inferred = {}, {}
        for name in columns:
            header = self.resolve(name)
            if header in as_numbers or name in known:
                if header in self._categorical:
                    raise SketchValueError(f"column {name!r} must be numeric, not --categorical")
            elif header in as_text or name in groups or self._kinds[header] == "text":
                if "=" in name:
                    raise SketchValueError(f"the text column {name!r} cannot have '=' in its name")
                levels[name] = {known[j][len(name) + 1 :] for j in groups.get(name, ())}
                if not (header in as_text or name in groups or header in self._declared):
                    inferred[name] = self._words[header]
        wanted = {name: name not in levels for name in columns}
        if weights is not None:
            wanted.setdefault(weights, True)
        if id is not None:
            wanted[id] = False
        rows, blame = start["skipped"] if start else (0, {})
        self.skipped = Skipped(rows, Counter(blame))
        assembler = Assembler(columns, levels, inferred, id, weights, keep_missing, self.skipped)
        batches = self._batches(wanted, self._places(wanted), start)
        return (block for part, found in batches for block in assembler.blocks(found, part))

    def updates(self, names: Sequence[str]) -> Iterator[Updates]:
        """Read a log with the columns row, column and delta, for a sketch with these `names`.

        A column is given by name, or else by its index in `names`. A new level of a text column
        widens `Updates.names`. An unknown column or a missing value is an error with its line.
        """
        current = tuple(names)
        for _, found in self._batches(LOG_COLUMNS, self._places(LOG_COLUMNS), None):
            updates = read_updates(found, names, current)
            current = updates.names
            yield updates

    def split(self, parts: int) -> list["Table"]:
        """Return up to `parts` picklable tables that together give each row once, in order.

        They keep this table's layouts and kinds. Each has its own `skipped` and its own levels,
        and ``str`` names it. A table with a pipe comes back whole, and cannot be pickled.
        """
        total = self.bytes_total
        if whole_number(parts, "parts", 1) == 1 or not total:
            return [self]
        groups: dict[int, list[_Part]] = {}
        passed = 0
        for part in self._parts:
            cuts = [] if part.start or part.stop else part.source.cuts(total // parts)
            edges: list[Any] = [(part.start, part.first_byte), *cuts, (part.stop, part.last_byte)]
            for (start, first), (stop, last) in itertools.pairwise(edges):
                group = groups.setdefault(
                    min((passed + (last - first) // 2) * parts // total, parts - 1), []
                )
                passed += last - first
                if start != part.start and group:
                    group[-1] = replace(group[-1], stop=stop, last_byte=last)
                else:
                    group.append(_Part(part.source, start, stop, first, last))
        pieces = [copy.copy(self) for _ in groups]
        for piece, group in zip(pieces, groups.values(), strict=True):
            piece._parts, piece.skipped, piece.bytes_done = group, Skipped(), 0
        return pieces

    def _places(self, wanted: Iterable[str]) -> list[dict[str, int]]:
        return [{name: part.source.find(name) for name in wanted} for part in self._parts]

    def _batches(
        self, wanted: dict[str, bool], places: list[dict[str, int]], start: dict[str, Any] | None
    ) -> Iterator[tuple[int, Cells]]:
        first, offset, drop = (start["file"], start["offset"], start["rows"]) if start else (0,) * 3
        passed = self.bytes_done = sum(p.last_byte - p.first_byte for p in self._parts[:first])
        for k, part in enumerate(self._parts[first:], first):
            # A column that is also the key is read as it is written.
            verbatim = {places[k][name] for name, numeric in wanted.items() if not numeric}
            columns = {j: j not in verbatim for j in places[k].values()}
            with closing(part.source.batches(columns, offset or part.start, part.stop)) as batches:
                for batch in batches:
                    done = min(batch.done, part.last_byte or batch.done)
                    self.bytes_done = passed + done - part.first_byte
                    drop -= batch.drop(drop)
                    if len(batch):
                        yield k, Cells(part.source, batch, places[k])
            passed = self.bytes_done = max(
                self.bytes_done, passed + part.last_byte - part.first_byte
            )
            offset = drop = 0


def table_columns(names: Sequence[str]) -> list[str]:
    """The columns of a table that the `names` of a sketch or a block come from.

    >>> table_columns(["hour", "carrier=AA", "carrier=UA", "delay"])
    ['hour', 'carrier', 'delay']
    """
    owner = {j: column for column, group in level_groups(names).items() for j in group}
    return list(dict.fromkeys(owner.get(j, name) for j, name in enumerate(names)))
