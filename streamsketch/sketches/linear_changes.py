"""How a `RegressionSketch` takes changes: each old row is deleted, and each new one inserted."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from streamsketch.changes.frames import frame_of
from streamsketch.changes.journal import (
    Change,
    Copies,
    Journal,
    Partial,
    Row,
    Wants,
    after_truncation,
)
from streamsketch.changes.old_values import OldValues
from streamsketch.data.block import Block
from streamsketch.data.names import listed
from streamsketch.data.scan import Scan
from streamsketch.data.tally import Skipped
from streamsketch.errors import SketchValueError, warn
from streamsketch.sketches import filling
from streamsketch.sketches.regression import RegressionSketch


class LinearTarget:
    """The `following.Target` of a `RegressionSketch`."""

    def __init__(self, sketch: RegressionSketch) -> None:
        self._sketch, self._skipped = sketch, Skipped()
        self._old_values = OldValues("use a RowSketch with {ids}, which needs none")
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
        return Wants(schema.ids, kinds, schema.columns, False, schema.options.trim)

    def apply(self, changes: Sequence[Change], journal: Journal, trial: bool = False) -> None:
        changes, is_truncated = after_truncation(changes)
        sketch = self._sketch._empty() if trial or is_truncated else self._sketch
        olds = [old for old, _, _, _ in changes if old is not None]
        news = [
            old | new if type(new) is Partial and old else new
            for old, new, _, _ in changes
            if new is not None
        ]
        self._old_values.check(olds, list(sketch._schema.kinds), sketch._schema.ids, journal)
        rows: list[Any] = [*news, *olds]
        if rows:
            are_counts = type(rows[0]) is Copies
            copies = np.array([row.copies for row in rows]) if are_counts else np.ones(len(rows))
            copies[len(news) :] *= -1
            skipped = self._add(sketch, self._scan(rows, news, journal), copies)
            self._skipped += Skipped() if trial else skipped
        if is_truncated and not trial:
            self.restore(sketch)

    def _scan(self, rows: list[Row], news: list[Row], journal: Journal) -> Scan:
        """Indicators that the sketch was given by name are those of a column of the rows."""
        schema, wants = self._sketch._schema, self.wants
        present = set(news[0]) if news else set().union(*rows, schema.kinds)
        present = present if present.issuperset(schema.columns) else present.union(*news)
        found = schema.as_found_in(present.__contains__)
        if news and (absent := [name for name in found.columns if name not in present]):
            raise SketchValueError(f"lacks {listed(absent)}; its columns are {listed(news[0])}")
        wants = replace(wants, kinds={**found.kinds, **wants.kinds})
        return Scan(frame_of(rows, found.columns, wants, journal.hints), found, gaps="keep")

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

    def restore(self, copy: RegressionSketch) -> None:
        sketch = self._sketch
        copy.position, copy._offsets = sketch.position, sketch._offsets
        sketch._flush()
        sketch._become(copy, copy._schema)

    def review(self) -> None:
        if self._skipped:
            warn(str(self._skipped))


def _observe(sketch: RegressionSketch, block: Block, sign: int) -> None:
    if len(block):
        sketch._observe(block, sign)
