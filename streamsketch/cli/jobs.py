"""Sketching a table: here, in several processes, or on a Dask cluster."""

import contextlib
import functools
import math
from argparse import Namespace
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from streamsketch.cli.feeding import feed_rows, new_sketch, reserved_columns
from streamsketch.cli.messages import say, size_text
from streamsketch.cli.progress import progress
from streamsketch.cli.tables import Selection
from streamsketch.data.files import Block, Skipped, Table
from streamsketch.errors import SketchError, warn
from streamsketch.sketches.base import merge_widening
from streamsketch.sketches.regression import RegressionSketch

PIECE_BYTES = 1 << 27
_CONNECT_SECONDS = 10


@dataclass
class Job:
    """A sketch of part of a table, and what is left to read.

    The table is split into `parts`. `finished` lists the pieces that are in `sketch`, and `skipped`
    counts what they left out. One more piece may be in it up to a reader's position: `started`.
    """

    sketch: RegressionSketch
    parts: int = 0
    finished: list[int] = field(default_factory=list)
    started: tuple[int, Any] | None = None
    skipped: Skipped = field(default_factory=Skipped)

    def restart(self, sketch: RegressionSketch) -> None:
        self.sketch, self.finished, self.started, self.skipped = sketch, [], None, Skipped()

    def start_of(self, piece: int) -> Any:
        return self.started[1] if self.started and self.started[0] == piece else None

    def finish(self, piece: int, skipped: Skipped) -> None:
        self.finished.append(piece)
        self.skipped += skipped
        if self.start_of(piece):
            self.started = None


class _Outgrown(Exception):
    """More levels have come than ``--memory`` left room for."""


def run(
    job: Job,
    table: Table,
    selection: Selection,
    args: Namespace,
    begun: Iterable[Block] | None = None,
    save: Callable[[Job], None] = lambda job: None,
) -> None:
    """Complete `job`. `begun` is a pass over the whole table, if one is under way.

    `save` is called whenever the job could be resumed from its present state.
    """
    budget, room = getattr(args, "memory", None), reserved_columns(job.sketch.columns)

    def check_and_save(job: Job) -> None:
        if budget and table.rereadable and len(job.sketch.columns) > room:
            raise _Outgrown
        save(job)

    with _executor(table, args) as (executor, workers):
        while True:
            try:
                _read(job, table, selection, executor, workers, begun, check_and_save)
                break
            except _Outgrown:  # the room doubles each time, so this is rare
                say("starting over with fewer buckets, so that all levels fit into --memory")
                job.restart(new_sketch(job.sketch.columns, args))
                begun, room = None, reserved_columns(job.sketch.columns)
    if job.skipped:
        say(str(job.skipped))
    if budget and job.sketch.nbytes > budget:
        warn(
            f"late levels have widened the sketch to {size_text(job.sketch.nbytes)}, past --memory"
        )


def _read(
    job: Job,
    table: Table,
    selection: Selection,
    executor: Any,
    workers: int,
    begun: Iterable[Block] | None,
    save: Callable[[Job], None],
) -> None:
    if not job.parts:
        rounds = math.ceil((table.bytes_total or 1) / (workers * PIECE_BYTES))
        job.parts = 1 if executor is None else workers * rounds
    pieces = table.split(job.parts)
    left = {k: piece for k, piece in enumerate(pieces) if k not in job.finished}
    if isinstance(executor, int) and len(pieces) == 1:
        executor = None
        if (table.bytes_total or 0) > PIECE_BYTES:
            say("using one process, since this input or its checkpoint cannot be split")

    def done() -> int:
        return sum(
            (piece.bytes_total or 0) if k in job.finished else piece.bytes_done
            for k, piece in enumerate(pieces)
        )

    with progress("reading", done, table.bytes_total):
        if executor is None:
            _run_here(job, left, selection, begun if pieces == [table] else None, save)
        else:
            _run_elsewhere(job, left, selection, executor, save)


def _run_here(
    job: Job,
    pieces: dict[int, Table],
    selection: Selection,
    begun: Iterable[Block] | None,
    save: Callable[[Job], None],
) -> None:
    def reached(k: int, sketch: RegressionSketch, position: Any) -> None:
        job.sketch, job.started = sketch, (k, position)
        save(job)

    for k in sorted(pieces, key=lambda k: not job.start_of(k)):
        blocks = begun or selection.blocks(pieces[k], job.sketch.columns, start=job.start_of(k))
        job.sketch = feed_rows(job.sketch, blocks, functools.partial(reached, k))
        job.finish(k, pieces[k].skipped)


def _run_elsewhere(
    job: Job,
    pieces: dict[int, Table],
    selection: Selection,
    executor: Any,
    save: Callable[[Job], None],
) -> None:
    from streamsketch.parallel.building import sketch_shards

    # Compile once, here, and not in every worker.
    RegressionSketch(1, buckets=16).insert(np.ones((1, 1)))
    shards = [(k, piece, job.start_of(k)) for k, piece in pieces.items()]
    feed = functools.partial(sketch_piece, selection)
    try:
        with contextlib.closing(sketch_shards(job.sketch, shards, feed, executor)) as results:
            for _, (k, _, _), part in results:
                rows, blame = part.position
                job.sketch = merge_widening(job.sketch, part)
                job.finish(k, Skipped(rows, Counter(blame)))
                save(job)
    except SketchError as error:
        # A fault in a file names its own line; which shard it was in is of no use to a user.
        raise error.__cause__ if isinstance(error.__cause__, SketchError) else error from None


def sketch_piece(selection: Selection, sketch: RegressionSketch, shard: Any) -> RegressionSketch:
    """What a worker does. The count of skipped rows travels as the sketch's position."""
    _, piece, start = shard
    sketch = feed_rows(sketch, selection.blocks(piece, sketch.columns, start=start))
    sketch.position = [piece.skipped.rows, dict(piece.skipped.columns)]
    return sketch


@contextlib.contextmanager
def _executor(table: Table, args: Namespace) -> Iterator[tuple[Any, int]]:
    """Yield what `streamsketch.parallel` takes, or None for this process, and its workers."""
    wanted = args.jobs > 1 or args.scheduler is not None
    if wanted and not table.rereadable:
        say("using one process, since a pipe cannot be split")
    if not wanted or not table.rereadable:
        yield None, 1
    elif args.scheduler is None:
        yield args.jobs, args.jobs
    else:
        with _connect(args.scheduler) as client:
            if not client.nthreads():
                say(f"waiting for a worker to join {args.scheduler}")
                client.wait_for_workers(1)
            yield client, max(sum(client.nthreads().values()), 1)


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise SketchError("--scheduler needs Dask: pip install 'dask[distributed]'") from None
    try:
        return Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, TypeError, RuntimeError) as error:
        raise SketchError(f"cannot reach a Dask scheduler at {address!r}: {error}") from None
