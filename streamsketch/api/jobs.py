"""Sketching a source: here, in several processes, or on a Dask cluster."""

import collections
import logging
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np

from streamsketch.api.checkpoint import Checkpoint, Job
from streamsketch.api.sharing import complete
from streamsketch.data.block import Block
from streamsketch.data.scan import Scan
from streamsketch.data.schema import Schema
from streamsketch.errors import SketchValueError, warn
from streamsketch.sketches.linear.filling import fill
from streamsketch.sketches.linear.regression import RegressionSketch
from streamsketch.sketches.saving import table_of

if TYPE_CHECKING:
    from streamsketch.sketches.rows.sketch import RowSketch

Maker = Callable[[Schema], RegressionSketch]
_note = logging.getLogger("streamsketch").info


class _Outgrown(Exception):
    """More levels have come than the memory left room for."""


class _LinearFilling:
    """The `sharing.Filling` of a `RegressionSketch`."""

    in_order = False

    def warm_up(self) -> None:
        RegressionSketch(1, buckets=16).insert(np.ones((1, 1)))

    def fill(self, sketch: Any, scan: Scan, blocks: Iterator[Block], reached: Any = None) -> None:
        try:
            fill(table_of(sketch), scan, 1, blocks=blocks, reached=reached)
        except _Outgrown:
            # Only the count of its rows can show that a stream starts over when it is asked again.
            if not scan.source.in_files:
                collections.deque(blocks, maxlen=0)
            raise

    def piece(self, sketch: Any, scan: Scan, blocks: Iterator[Block]) -> Any:
        self.fill(sketch, scan, blocks)
        return sketch

    def add(self, sketch: RegressionSketch, piece: RegressionSketch) -> None:
        table_of(sketch).merge(table_of(piece), grows=True)


def rows_of(
    scan: Scan, sketch: "RowSketch", executor: Any = None, checkpoint: Checkpoint | None = None
) -> "RowSketch":
    """Add the rows of `scan` to a sketch that nobody else has, and return it or its like."""
    from streamsketch.sketches.rows.filling import RowFilling

    job = (checkpoint and checkpoint.resume()) or Job(sketch)
    save = checkpoint.save_if_due if checkpoint else lambda job: None
    complete(job, scan, RowFilling(sketch), executor, save)
    scan.tally = job.tally
    scan.review()
    return job.sketch


def sketch_of(
    scan: Scan,
    make: Maker,
    executor: Any = None,
    checkpoint: Checkpoint | None = None,
    memory: int | None = None,
) -> RegressionSketch:
    """Return the sketch of all the rows of `scan`, and say what was skipped or looks wrong.

    If it would outgrow `memory` and the source can be read again, `make` is asked for another.
    """
    if hasattr(scan.source, "pieces"):
        from streamsketch.parallel.cluster import sketch_partitions

        sketch = sketch_partitions(scan, make)
        if memory and sketch.nbytes > memory:  # the scan now has all the levels
            sketch = sketch_partitions(scan, make)
    else:
        sketch = _sketch_within(memory, scan, make, executor, checkpoint)
    scan.review()
    if memory and sketch.nbytes > memory:
        cause = f"late levels have widened the sketch to {sketch.nbytes:,} bytes"
        warn(cause, advice="that is past {memory}")
    return sketch


def _sketch_within(
    memory: int | None, scan: Scan, make: Maker, executor: Any, checkpoint: Checkpoint | None
) -> RegressionSketch:
    job = (checkpoint and checkpoint.resume()) or Job(_first_sketch(scan, make))
    counted = None

    def save(job: Job) -> None:
        if memory and scan.rereadable and job.sketch.nbytes > memory:
            raise _Outgrown
        if checkpoint:
            checkpoint.save_if_due(job)

    while True:
        try:
            scan.schema = scan.schema.with_levels(table_of(job.sketch).schema.levels)
            complete(job, scan, _LinearFilling(), executor, save)
            break
        except _Outgrown:  # the room doubles each time, so this is rare
            _note("starting over with fewer buckets, so that all levels fit into the memory")
            counted = None if scan.source.in_files else scan.tally.rows
            job = Job(make(scan.schema.with_levels(table_of(job.sketch).schema.levels)), job.parts)
    if counted not in (None, job.tally.rows):
        raise SketchValueError(
            f"the source was read again to make room for its levels, but had {counted:,} rows and "
            f"then {job.tally.rows:,}",
            advice="give {buckets} in place of {memory}",
        )
    scan.schema, scan.tally = scan.schema.with_levels(table_of(job.sketch).schema.levels), job.tally
    return job.sketch


def _first_sketch(scan: Scan, make: Maker) -> RegressionSketch:
    """An empty sketch with the levels of the first block."""
    scan.look_ahead(0)
    if not scan.tally.rows:
        if not scan.schema.terms:
            raise scan.no_rows()
        if not scan.tally.skipped:
            warn(f"{scan.source} has no rows")
    return make(scan.schema)
