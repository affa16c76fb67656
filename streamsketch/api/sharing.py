"""Finishing a job: here, or with the pieces of its files shared out among workers."""

import contextlib
import functools
import logging
import math
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Protocol

from streamsketch.api.checkpoint import Job
from streamsketch.data.block import Block
from streamsketch.data.scan import Scan
from streamsketch.data.source import Source
from streamsketch.data.tally import Tally

PIECE_BYTES = 1 << 27
Save = Callable[[Job], None]
_note = logging.getLogger("streamsketch").info


class Filling(Protocol):
    """How a family of sketches takes rows. `in_order` says if pieces must be added in order."""

    in_order: bool

    def warm_up(self) -> None:
        """Compile the kernels here, so that not every worker does."""

    def fill(self, sketch: Any, scan: Scan, blocks: Iterator[Block], reached: Any) -> None:
        """Add these blocks, and tell `reached` of each `Block.resume`."""

    def piece(self, sketch: Any, scan: Scan, blocks: Iterator[Block]) -> Any:
        """Return what a worker sends back for these blocks, given an empty sketch."""

    def add(self, sketch: Any, piece: Any) -> None: ...


def complete(job: Job, scan: Scan, filling: Filling, executor: Any, save: Save) -> None:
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

    def finish(piece: int, tally: Tally) -> None:
        job.finish(piece, tally)
        if size:
            source.bytes_done = sum(pieces[k].bytes_total for k in job.finished)

    if executor is not None:
        with contextlib.closing(_run_elsewhere(job, scan, filling, left, executor)) as parts:
            for k, part in _in_order(parts, list(left)) if filling.in_order else parts:
                filling.add(job.sketch, part.result)
                scan.schema = scan.schema.with_levels(part.schema.levels)
                finish(k, part.tally)
                save(job)
        return
    for k in sorted(left, key=lambda k: not job.start_of(k)):
        part = scan if left[k] is source else scan.of(left[k])
        finish(k, _run_here(job, part, filling, k, save))


def _parts(size: int, executor: Any) -> int:
    from streamsketch.parallel.executors import workers_of

    workers = workers_of(executor).count
    return workers * math.ceil(size / (workers * PIECE_BYTES))


def _run_here(job: Job, scan: Scan, filling: Filling, piece: int, save: Save) -> Tally:
    """Add a piece, or what is left of it, and return the tally that the job does not have yet."""
    before, start = job.tally, job.start_of(piece)

    def reached(resume: Any) -> None:
        job.started, job.tally = (piece, resume), before + scan.tally
        save(job)

    blocks = iter(scan) if start is None else scan.blocks(start)
    filling.fill(job.sketch, scan, blocks, reached)
    job.tally = before
    return scan.tally


def _run_elsewhere(
    job: Job, scan: Scan, filling: Filling, pieces: dict[int, Source], executor: Any
) -> Any:
    from streamsketch.parallel.pieces import each_piece
    from streamsketch.parallel.task import Blank

    filling.warm_up()
    work = functools.partial(_sketch_piece, filling, Blank(job.sketch), job.started)
    return each_piece(scan, pieces, work, executor)


def _sketch_piece(filling: Filling, blank: Any, started: Any, scan: Scan, index: int) -> Any:
    start = started[1] if started and started[0] == index else None
    return filling.piece(blank(), scan, scan.blocks(start))


def _in_order(parts: Iterable[tuple[int, Any]], order: list[int]) -> Iterator[tuple[int, Any]]:
    waiting = {}
    for index, part in parts:
        waiting[index] = part
        while order and order[0] in waiting:
            yield order[0], waiting.pop(order.pop(0))
