"""One reading of a source: its complete rows, and the levels that they bring."""

import copy
import itertools
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np

from streamsketch.data.arrays import SKIP_GAPS
from streamsketch.data.block import Block
from streamsketch.data.doubts import (
    changed_type,
    check_levels,
    warn_of_late_categories,
    warn_of_levels,
    warn_of_near_twins,
)
from streamsketch.data.schema import MAX_LEVELS, Schema, too_many_levels
from streamsketch.data.source import Source
from streamsketch.data.tally import Skipped, Tally
from streamsketch.errors import SketchValueError, warn
from streamsketch.values.types import Type, widened

# What to do with a row that has a missing value. Under "refuse", NaN is left for the kernels to
# find, since they look at every number anyway.
Gaps = Literal["refuse", "skip", "keep"]
Merge = Callable[[Any, Any], Any]  # adds to the result of some pieces that of the next ones
# Makes a pass: it returns the total of some work on the scan of each piece of a source.
OverPieces = Callable[["Scan", Callable[["Scan"], Any], Merge], Any]
_PROBED = 1 << 15


class Scan:
    """Iterating gives the blocks of a source, as often as the source allows.

    Attributes:
        schema: the columns to read. It gains each level before the block that brings it, unless
            `grows` is false. A level that only incomplete rows have is not one.
        guessed: the categories that nobody declared to be such, each with whether it is in use
            only because no columns were chosen.
        tally: the account of the latest pass, so far.
        lengths: the rows that it gives of each piece of a spread source, once they are known.
        piece, start: if it reads a piece, the number of that and of the first row that it gives.
    """

    def __init__(
        self,
        source: Source,
        schema: Schema,
        guessed: dict[str, bool] | None = None,
        gaps: Gaps | None = None,
        grows: bool = True,
    ) -> None:
        self.source, self.schema, self.guessed, self.grows = source, schema, guessed or {}, grows
        self.gaps = gaps or ("skip" if schema.dropna or source.in_files else "refuse")
        self.tally, self._known = Tally(), schema.levels
        known = source.lengths if self.gaps != "skip" else None
        self.lengths, self.piece, self.start = dict(enumerate(known or ())), 0, 0
        self._types: dict[str, Type | None] = {}  # of the columns that are more than numbers
        self._begun: Iterator[Block] | None = None
        self._held: list[Block] | None = None

    def __iter__(self) -> Iterator[Block]:
        if self._held is not None:
            return iter(self._held)
        begun, self._begun = self._begun, None
        return begun or self.blocks()

    @property
    def rereadable(self) -> bool:
        return self.source.rereadable or self._held is not None

    @property
    def needs_counting(self) -> bool:
        """Whether the rows have their true numbers only after a pass has counted the pieces."""
        return self.source.is_spread and not self.lengths

    def of(self, piece: Any) -> Self:
        """The same reading of a piece of the source, or of None for one that is yet to come."""
        scan: Self = copy.copy(self)
        scan.source, scan.tally, scan._begun, scan._held = piece, Tally(), None, None
        scan.lengths = {}
        return scan

    def look_ahead(self, rows: int, nbytes: float = np.inf) -> bool:
        """Read on until `rows` or `nbytes` is passed, and say if the source has ended before.

        What is read comes again in the next pass; and in every later one, if it is all.
        """
        blocks, head, size = iter(self), list[Block](), 0
        for block in blocks:
            head.append(block.copy())
            rows, size = rows - len(block), size + block.nbytes
            if rows < 0 or size > nbytes:
                self._begun = itertools.chain(_handed_over(head), blocks)
                return False
        self._held = head
        return True

    def blocks(self, start: Any = None) -> Iterator[Block]:
        """Start a pass, or go on from the `resume` of a block. The columns are checked at once."""
        self.tally = Tally()
        found = map(self.accept, self.source.read(self.schema, start))
        return (block for block in found if block is not None)

    def in_one_block(self) -> Block | None:
        """A pass over a source in memory, whose rows are converted all at once."""
        source: Any = self.source
        if self.schema.levels and source.count > _PROBED:  # a column of names is refused cheaply
            self.of(source).accept(source.block(self.schema, 0, _PROBED))
        return self.accept(source.block(self.schema, 0, source.count)) if source.count else None

    def accept(self, block: Block) -> Block | None:
        """Take account of a block as the source gave it, and return what is to be used of it."""
        if block.filler:
            return block if self.gaps == "keep" else None
        block = complete = self._as_known(block) if self.grows else block
        if gaps := block.gaps(self.schema, numbers=self.gaps != "refuse"):
            if self.gaps == "refuse":
                row, name = min((int(flags.argmax()), name) for name, flags in gaps.items())
                cause, place = "the value is missing", block.locate(row)
                raise SketchValueError(cause, place=place, column=name, advice=SKIP_GAPS)
            self.tally.skipped += Skipped.of(gaps)
            complete = block.take(np.flatnonzero(~np.any(list(gaps.values()), axis=0)))
        self.tally.rows += len(complete)
        for name in complete.categories if self.grows else ():
            self._count_levels(name, complete)
        return block if self.gaps == "keep" else complete if len(complete) else None

    def _as_known(self, block: Block) -> Block:
        """A block with the names that earlier ones gave its levels. Their types must agree."""
        for name, type_ in block.types.items():
            if type_ != self._types.get(name, "number"):
                self._note_type(name, type_, block)
        categories = {  # `refine` starts without its sketch's levels, but goes by their names
            name: codes.among(self._known.get(name, {}) | self.schema.levels[name])
            for name, codes in block.categories.items()
        }
        return replace(block, categories=categories) if categories else block

    def _note_type(self, name: str, type_: Type | None, block: Block) -> None:
        earlier = self._types.get(name)
        if self.schema.kinds.get(name) == "time":
            try:
                self._types[name] = widened(earlier, type_)
            except ValueError:
                raise changed_type(name, earlier, type_, block.locate(0)) from None
        elif type_ == "categories":
            self._types[name] = type_
            if self.schema.from_table and name not in self.schema.options.numeric:
                warn_of_late_categories(name, "number")

    def _count_levels(self, name: str, block: Block) -> None:
        levels, codes = block.categories[name]
        counts = np.bincount(codes, minlength=len(levels))
        present = np.flatnonzero(counts).tolist()
        known = self.schema.levels[name]
        new = list(itertools.islice((k for k in present if levels[k] not in known), MAX_LEVELS + 1))
        counted = present if len(new) <= MAX_LEVELS else new
        seen = self.tally.levels.setdefault(name, Counter())
        seen.update({levels[k]: int(counts[k]) for k in counted})
        if len(known) + len(new) > MAX_LEVELS:
            if name in self.guessed and not self.source.in_files:
                check_levels(name, seen)
            error = too_many_levels(name)
            error.place = block.locate(int(np.argmax(codes == new[MAX_LEVELS - len(known)])))
            raise error
        if new:
            warn_of_near_twins(name, [levels[k] for k in new], self._known.get(name, ()))
            self.schema = self.schema.with_levels({name: [levels[k] for k in new]})

    def review(self) -> None:
        """After a whole pass, say what it has skipped, and what looks like a mistake."""
        for name, by_default in self.guessed.items():
            counts = self.tally.levels.get(name, Counter())
            known = self._known.get(name, {})
            if not (known or self.source.in_files):
                check_levels(name, counts)
            if counts.keys() - known.keys():  # a sketch's own levels have had their warning
                warn_of_levels(name, counts, self.schema.levels.get(name, ()), by_default)
        self.source.skipped = self.tally.skipped
        if self.tally.skipped and self.gaps == "skip":
            warn(str(self.tally.skipped))

    def no_rows(self) -> SketchValueError:
        skipped = self.tally.skipped
        return SketchValueError(
            f"{self.source} has " + (f"no row to use: {skipped}" if skipped else "no rows")
        )


def in_one_piece(scan: Scan, work: Callable[[Scan], Any], merge: Merge) -> Any:
    """The `OverPieces` of a source that is known to be here."""
    return work(scan)


def _handed_over(blocks: list[Block]) -> Iterator[Block]:
    while blocks:
        yield blocks.pop(0)
