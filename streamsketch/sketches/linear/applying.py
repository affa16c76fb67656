"""How a `RegressionSketch` takes changes: each old row is deleted, and each new one inserted."""

from dataclasses import replace
from typing import Any

import numpy as np

from streamsketch.changes.batch import Batch, Copies, Offsets, Outcome, Row, Wants
from streamsketch.changes.frames import frame_of
from streamsketch.data.block import Block
from streamsketch.data.names import listed
from streamsketch.data.scan import Scan
from streamsketch.data.tally import Skipped
from streamsketch.errors import SketchValueError
from streamsketch.sketches.following import SketchTarget
from streamsketch.sketches.linear import filling
from streamsketch.sketches.linear.regression import RegressionSketch


class LinearTarget(SketchTarget):
    """The `Target` of a `RegressionSketch`."""

    def __init__(self, sketch: RegressionSketch) -> None:
        super().__init__(sketch)
        is_keyless = not (sketch._offsets or sketch._schema.ids or sketch._is_empty())
        if is_keyless and sketch._keyed_by() == "id":
            cause = "the sketch's rows have ids, but it does not know their column"
            raise SketchValueError(cause, advice="build it from a table, and name that by {ids}")

    @property
    def wants(self) -> Wants:
        schema = self._sketch._schema
        kinds: dict[str, str] = dict.fromkeys(filter(None, [schema.weights]), "number")
        kinds |= schema.kinds
        kinds |= {n: "letters" for n, known in schema.levels.items() if set() < {*known} <= {*"tf"}}
        instead = "use a RowSketch with {ids}, which needs none"
        trims, subtracts = schema.options.trim, tuple(schema.kinds)
        return Wants(schema.ids, kinds, schema.columns, trims, False, subtracts, instead)

    def stage(self, batch: Batch) -> Batch:
        self._write(self._sketch._empty(), batch)
        return batch

    def commit(self, staged: Batch, offsets: Offsets) -> Outcome:
        draft = LinearTarget(self._sketch._empty()) if staged.truncates else self
        skipped = self._write(draft._sketch, staged)
        draft._sketch._offsets = offsets
        if staged.truncates:
            self.restore(draft)
        return Outcome(skipped)

    def _write(self, sketch: RegressionSketch, batch: Batch) -> Skipped:
        olds = [old for old, _, _, _ in batch.changes if old is not None]
        news = [new for _, new, _, _ in batch.changes if new is not None]
        rows: list[Any] = [*news, *olds]
        if not rows:
            return Skipped()
        are_counts = type(rows[0]) is Copies
        copies = np.array([row.copies for row in rows]) if are_counts else np.ones(len(rows))
        copies[len(news) :] *= -1
        return self._add(sketch, self._scan(rows, news, batch), copies)

    def _scan(self, rows: list[Row], news: list[Row], batch: Batch) -> Scan:
        """Indicators that the sketch was given by name are those of a column of the rows."""
        schema, wants = self._sketch._schema, self.wants
        present = set(news[0]) if news else set().union(*rows, schema.kinds)
        present = present if present.issuperset(schema.columns) else present.union(*news)
        found = schema.as_found_in(present.__contains__)
        if news and (absent := [name for name in found.columns if name not in present]):
            raise SketchValueError(f"lacks {listed(absent)}; its columns are {listed(news[0])}")
        wants = replace(wants, kinds={**found.kinds, **wants.kinds})
        return Scan(frame_of(rows, found.columns, wants, batch.hints), found, gaps="keep")

    def _add(self, sketch: RegressionSketch, scan: Scan, copies: Any) -> Skipped:
        """Add the complete rows so many times each, and return the new ones that are not."""
        done, skipped = 0, Skipped()

        def add(target: RegressionSketch, block: Block) -> None:
            nonlocal done, skipped
            counts, done = copies[done : done + len(block)], done + len(block)
            gaps = block.gaps(scan.schema)
            if gaps:
                skipped += Skipped.of({name: flags & (counts > 0) for name, flags in gaps.items()})
            counts = np.where(np.any([counts == 0, *gaps.values()], axis=0), 0, counts)
            if block.weights is not None or np.abs(counts).max() > 1:
                weights = np.abs(counts) * (1 if block.weights is None else block.weights)
                block = replace(block, weights=weights)
            new, old = (block.take(np.flatnonzero(sign * counts > 0)) for sign in (1, -1))
            _observe(target, new, 1)
            try:
                _observe(target, old, -1)
            except BaseException:
                _observe(target, new, -1)
                raise

        filling.feed(sketch, scan, sketch._schema, add)
        return skipped

    def restore(self, snapshot: "LinearTarget") -> None:
        sketch, copy = self._sketch, snapshot._sketch
        copy.position = sketch.position
        sketch._flush()
        copy._flush()
        sketch._become(copy, copy._schema)
        sketch._offsets = copy._offsets

    def ids_held(self, column: str) -> list[Any] | None:
        return [] if self._sketch._is_empty() else None


def _observe(sketch: RegressionSketch, block: Block, sign: int) -> None:
    if len(block):
        sketch._observe(block, sign)
