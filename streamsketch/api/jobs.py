"""Sketching a source: here, in several processes, or on a Dask cluster."""

import collections
import contextlib
import functools
import logging
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from streamsketch.api.checkpoint import Checkpoint, Job
from streamsketch.data.scan import Scan
from streamsketch.data.schema import Schema
from streamsketch.data.source import Source
from streamsketch.data.tally import Tally
from streamsketch.errors import SketchValueError, warn
from streamsketch.sketches.filling import fill
from streamsketch.sketches.regression import RegressionSketch

PIECE_BYTES = 1 << 27
Maker = Callable[[Schema], RegressionSketch]
_note = logging.getLogger("streamsketch").info


class _Outgrown(Exception):
    """More levels have come than the memory left room for."""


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
            _complete(job, scan, executor, save)
            break
        except _Outgrown:  # the room doubles each time, so this is rare
            _note("starting over with fewer buckets, so that all levels fit into the memory")
            counted = None if scan.source.in_files else scan.tally.rows
            job = Job(make(scan.schema.with_levels(job.sketch._schema.levels)), job.parts)
    if counted not in (None, job.tally.rows):
        raise SketchValueError(
            f"the source was read again to make room for its levels, but had {counted:,} rows and "
            f"then {job.tally.rows:,}",
            advice="give {buckets} in place of {memory}",
        )
    scan.schema, scan.tally = scan.schema.with_levels(job.sketch._schema.levels), job.tally
    return job.sketch


def _first_sketch(scan: Scan, make: Maker) -> RegressionSketch:
    """An empty sketch with the levels of the first block."""
    scan.look_ahead(0)
    if not scan.tally.rows:
        if not scan.schema.terms:
            raise scan.no_rows()
        if not scan.tally.skipped:
            warn(f"{scan.source} has no rows, so its sketch is empty")
    return make(scan.schema)


def _complete(job: Job, scan: Scan, executor: Any, save: Callable[[Job], None]) -> None:
    source: Any = scan.source
    size = getattr(source, "bytes_total", None)
    if executor is not None and not size:
        _note("using one process, since only files can be shared out, and a pipe cannot be split")
        executor = None
    if not job.parts:
        job.parts = 1 if executor is None else _parts(size or 0, executor)
    pieces = source.split(job.parts)
    if isinstance(executor, int) and len(pieces) == 1:
        if executor > 1 and (size or 0) > PIECE_BYTES:
            _note("using one process, since this input or its checkpoint cannot be split")
        executor = None
    left = {k: piece for k, piece in enumerate(pieces) if k not in job.finished}
    scan.schema = scan.schema.with_levels(job.sketch._schema.levels)

    def finish(piece: int, tally: Tally) -> None:
        job.finish(piece, tally)
        if size:
            source.bytes_done = sum(pieces[k].bytes_total for k in job.finished)

    if executor is not None:
        _run_elsewhere(job, scan, left, executor, finish, save)
        return
    for k in sorted(left, key=lambda k: not job.start_of(k)):
        part = scan if left[k] is source else scan.of(left[k])
        finish(k, _run_here(job, part, k, save))


def _parts(size: int, executor: Any) -> int:
    from streamsketch.parallel.executors import workers_of

    workers = workers_of(executor).count
    return workers * math.ceil(size / (workers * PIECE_BYTES))


def _run_here(job: Job, scan: Scan, piece: int, save: Callable[[Job], None]) -> Tally:
    """Add a piece, or what is left of it, and return the tally that the job does not have yet."""
    before, start = job.tally, job.start_of(piece)

    def reached(sketch: RegressionSketch, resume: Any) -> None:
        job.sketch, job.started, job.tally = sketch, (piece, resume), before + scan.tally
        save(job)

    blocks = iter(scan) if start is None else scan.blocks(start)
    try:
        job.sketch = fill(job.sketch, scan, RegressionSketch._observe, True, blocks, reached)
    except _Outgrown:
        # Only the count of its rows can show that a stream does start over when it is asked again.
        if not scan.source.in_files:
            collections.deque(blocks, maxlen=0)
        raise
    job.tally = before
    return scan.tally


def _run_elsewhere(
    job: Job,
    scan: Scan,
    pieces: dict[int, Source],
    executor: Any,
    finish: Callable[[int, Tally], None],
    save: Callable[[Job], None],
) -> None:
    from streamsketch.parallel.pieces import each_piece
    from streamsketch.parallel.task import Blank

    # Compile once, here, and not in every worker.
    RegressionSketch(1, buckets=16).insert(np.ones((1, 1)))
    work = functools.partial(_sketch_piece, Blank(job.sketch), job.started)
    with contextlib.closing(each_piece(scan, pieces, work, executor)) as parts:
        for k, part in parts:
            job.sketch._add(part.result, 1, grows=True)
            finish(k, part.tally)
            save(job)


def _sketch_piece(blank: Any, started: Any, scan: Scan, index: int) -> RegressionSketch:
    start = started[1] if started and started[0] == index else None
    return fill(blank(), scan, RegressionSketch._observe, True, scan.blocks(start))
