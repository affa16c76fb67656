"""Files into a sketch that nobody else has, whole or in pieces that are sketched apart."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from streamsketch.data.block import Block
from streamsketch.data.scan import Scan
from streamsketch.data.source import Source
from streamsketch.kernels.types import Words
from streamsketch.sketches.rows.sketch import RowSketch
from streamsketch.sketches.rows.staging import Change, options_after
from streamsketch.sketches.saving import table_of


class Piece(NamedTuple):
    """The sketch of a piece, and the keys of all its rows, which replace earlier ones."""

    sketch: RowSketch
    keys: Words


def scan_for(sketch: RowSketch, source: Source) -> Scan:
    """How to read `source` for `sketch`, which gains its columns."""
    table = table_of(sketch)
    scan = (intake := table.intake()).scan_of(source)
    table.write(Change(intake=intake, options=options_after(source, intake, table.options)))
    return scan


class RowFilling:
    """It gives the same sketch wherever the files are split, if pieces with ids come in order."""

    def __init__(self, sketch: RowSketch) -> None:
        table = table_of(sketch)
        self._salt, self.in_order = table.state.total, bool(table.settings.ids)

    def warm_up(self) -> None:
        sketch = RowSketch(1, ids="id" if self.in_order else None)
        sketch.insert({"id": [1, 2, 3], "x": [1.0, 2.0, 3.0]})
        sketch.copy()

    def fill(
        self,
        sketch: RowSketch,
        scan: Scan,
        blocks: Iterable[Block],
        reached: Callable[[Any], None] | None = None,
        keys: list[Words] | None = None,
    ) -> None:
        table = table_of(sketch)
        intake = table.intake()
        intake.salt = self._salt
        for block in blocks:
            if block.filler:
                continue
            arrivals = intake.arrivals(scan, block)
            options = options_after(scan.source, intake, table.options)
            # As a store that nobody else has, it is spared the notes for undoing.
            table.write(
                Change(table.store.draft(), intake, options, arrivals=[arrivals], roomy=True)
            )
            if keys is not None:
                keys.append(arrivals.keys)
            if reached:
                reached(block.resume)
        table.trim()
        table.review()

    def piece(self, sketch: RowSketch, scan: Scan, blocks: Iterable[Block]) -> Piece:
        keys = [np.empty(0, np.uint64)]
        self.fill(sketch, scan, blocks, keys=keys if self.in_order else None)
        return Piece(sketch, np.concatenate(keys))

    def add(self, sketch: RowSketch, piece: Piece) -> None:
        table = table_of(sketch)
        table.write(Change(gone=piece.keys))
        sketch.merge(piece.sketch)
        table.review()
