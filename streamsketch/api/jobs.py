"""Sketching a source: here, in several processes, or on a cluster."""

import collections
import logging
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from streamsketch.api.checkpoint import Checkpoint
from streamsketch.data.block import Block
from streamsketch.data.scan import Scan
from streamsketch.data.schema import Schema
from streamsketch.errors import SketchValueError, warn
from streamsketch.parallel.sharing import Job, LinearFilling, complete, first_schema
from streamsketch.sketches.linear.regression import RegressionSketch
from streamsketch.sketches.saving import table_of

if TYPE_CHECKING:
    from streamsketch.sketches.rows.sketch import RowSketch

Maker = Callable[[Schema], RegressionSketch]
_note = logging.getLogger("streamsketch").info


class _Outgrown(Exception):
    """More levels have come than the memory left room for."""


class _FillingWithin(LinearFilling):
    def fill(self, sketch: Any, scan: Scan, blocks: Iterator[Block], reached: Any = None) -> None:
        try:
            super().fill(sketch, scan, blocks, reached)
        except _Outgrown:
            # Only the count of its rows can show that a stream starts over when it is asked again.
            if not scan.source.in_files:
                collections.deque(blocks, maxlen=0)
            raise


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
    sketch = _sketch_within(memory, scan, make, executor, checkpoint)
    if not (scan.tally.rows or scan.tally.skipped):
        warn(f"{scan.source} has no rows")
    scan.review()
    if memory and sketch.nbytes > memory:
        cause = f"late levels have widened the sketch to {sketch.nbytes:,} bytes"
        warn(cause, advice="that is past {memory}")
    return sketch


def _sketch_within(
    memory: int | None, scan: Scan, make: Maker, executor: Any, checkpoint: Checkpoint | None
) -> RegressionSketch:
    job = (checkpoint and checkpoint.resume()) or Job(make(first_schema(scan)))
    counted = None

    def save(job: Job) -> None:
        if memory and scan.rereadable and job.sketch.nbytes > memory:
            raise _Outgrown
        if memory and scan.source.is_spread:  # it has had no first block to show the levels
            fitting = make(scan.schema.with_levels(table_of(job.sketch).schema.levels))
            if (fitting.buckets, fitting.exact_rows) != (job.sketch.buckets, job.sketch.exact_rows):
                raise _Outgrown
        if checkpoint:
            checkpoint.save_if_due(job)

    while True:
        try:
            scan.schema = scan.schema.with_levels(table_of(job.sketch).schema.levels)
            complete(job, scan, _FillingWithin(), executor, save)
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
