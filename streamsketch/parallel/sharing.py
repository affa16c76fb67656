"""Filling a sketch from the pieces of a source, and keeping account of those that are in it."""

import collections
import contextlib
import functools
import logging
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any, Protocol

import numpy as np

from streamsketch.data.block import Block
from streamsketch.data.events import EventScan
from streamsketch.data.scan import Scan
from streamsketch.data.schema import Schema
from streamsketch.data.source import Pieces
from streamsketch.data.tally import Tally
from streamsketch.parallel.runner import over_pieces, scanned
from streamsketch.parallel.task import Blank
from streamsketch.sketches.linear import events
from streamsketch.sketches.linear.filling import fill
from streamsketch.sketches.linear.regression import RegressionSketch
from streamsketch.sketches.saving import table_of

PIECE_BYTES = 1 << 27
_note = logging.getLogger("streamsketch").info


@dataclass
class Job:
    """A sketch of part of a source, and what is left to read.

    The source is split into `parts`, and `finished` lists the pieces that are in `sketch`. One more
    may be in it up to a block's `resume`: `started`. `tally` is the account of all those rows.
    """

    sketch: Any
    parts: int = 0
    finished: list[int] = field(default_factory=list)
    started: tuple[int, Any] | None = None
    tally: Tally = field(default_factory=Tally)

    def start_of(self, piece: int) -> Any:
        return self.started[1] if self.started and self.started[0] == piece else None

    def finish(self, piece: int, tally: Tally) -> None:
        self.finished.append(piece)
        self.tally += tally
        if self.start_of(piece):
            self.started = None


Save = Callable[[Job], None]


class Filling(Protocol):
    """How a family of sketches takes rows. `in_order` says if pieces must be added in order."""

    in_order: bool

    def warm_up(self) -> None:
        """Compile the kernels here, so that not every worker does."""

    def fill(self, sketch: Any, scan: Scan, blocks: Iterator[Block], reached: Any) -> None:
        """Add these blocks, and tell `reached` of each `Block.resume`."""

    def piece(self, sketch: Any, scan: Scan, blocks: Iterator[Block]) -> Any:
        """Return what a worker sends back for these blocks, given an empty sketch."""

    def add(self, sketch: Any, piece: Any) -> None:
        """Add what a worker has sent. An engine also adds one such piece to another."""


class LinearFilling:
    """The `Filling` of a linear sketch."""

    in_order = False

    def warm_up(self) -> None:
        RegressionSketch(1, buckets=16).insert(np.ones((1, 1)))

    def fill(self, sketch: Any, scan: Scan, blocks: Iterator[Block], reached: Any = None) -> None:
        if isinstance(scan, EventScan):
            events.fill(table_of(sketch), scan, blocks, reached)
            return
        sign = int(isinstance(sketch, RegressionSketch))
        fill(table_of(sketch), scan, sign, blocks=blocks, reached=reached)

    def piece(self, sketch: Any, scan: Scan, blocks: Iterator[Block]) -> Any:
        self.fill(sketch, scan, blocks)
        return sketch

    def add(self, sketch: Any, piece: Any) -> None:
        table_of(sketch).merge(table_of(piece), grows=True)


def complete(
    job: Job, scan: Scan, filling: Filling, executor: Any = None, save: Save = lambda job: None
) -> None:
    """Add what is left of a source to the job's sketch. `save` hears of each step."""
    source: Any = scan.source
    size = getattr(source, "bytes_total", None)
    executor = None if source.is_spread else executor
    if executor is not None and not size:
        _note("using one process, since only files can be shared out, and a pipe cannot be split")
        executor = None
    if not job.parts:
        job.parts = 1 if executor is None else _parts(size or 0, executor)
    split = source.split(job.parts)
    if isinstance(executor, int) and len(split) == 1:
        if executor > 1 and (size or 0) > PIECE_BYTES:
            _note("using one process, since this input or its checkpoint cannot be split")
        executor = None
    left = sorted({*range(len(split))} - {*job.finished}, key=lambda k: (not job.start_of(k), k))
    here = Pieces({k: split[k] for k in left})
    pieces = source.pieces(scan.schema.columns) if source.is_spread else here
    if is_here := executor is None and not source.is_spread:
        work = functools.partial(_fill_own, job, filling, save)
    else:
        filling.warm_up()
        work = functools.partial(_fill_blank, Blank(job.sketch), filling, job.started)
    with contextlib.closing(scanned(scan, pieces, work, filling.add, executor)) as parts:
        for k, part in _in_order(parts, left) if filling.in_order else parts:
            job.finish(k, part.scan.tally)
            if size:
                source.bytes_done = sum(split[k].bytes_total for k in job.finished)
            if not is_here:
                filling.add(job.sketch, part.result)
                save(job)


def _parts(size: int, executor: Any) -> int:
    from streamsketch.parallel.executors import workers_of

    workers = workers_of(executor).count
    return workers * math.ceil(size / (workers * PIECE_BYTES))


def _fill_own(job: Job, filling: Filling, save: Save, scan: Scan) -> None:
    """Add a piece, or what is left of it. The job has its tally only when it is finished."""
    before, start = job.tally, job.start_of(scan.piece)

    def reached(resume: Any) -> None:
        job.started, job.tally = (scan.piece, resume), before + scan.tally
        save(job)

    blocks = iter(scan) if start is None else scan.blocks(start)
    filling.fill(job.sketch, scan, blocks, reached)
    job.tally = before


def _fill_blank(blank: Blank, filling: Filling, started: Any, scan: Scan) -> Any:
    start = started[1] if started and started[0] == scan.piece else None
    return filling.piece(blank(), scan, scan.blocks(start))


def _in_order(parts: Iterable[tuple[int, Any]], order: list[int]) -> Iterator[tuple[int, Any]]:
    waiting = {}
    for index, part in parts:
        waiting[index] = part
        while order and order[0] in waiting:
            yield order[0], waiting.pop(order.pop(0))


def first_schema(scan: Scan) -> Schema:
    """The columns for an empty sketch: with the levels of the first block, if that is at hand."""
    if not scan.source.is_spread:
        scan.look_ahead(0)
    elif not scan.schema.terms:  # a sketch cannot be without columns
        count_pieces(scan)
    if not scan.schema.terms:
        raise scan.no_rows()
    return scan.schema


def count_pieces(scan: Scan) -> None:
    """Make a pass, after which the scan knows its levels and the lengths of its pieces."""
    over_pieces(scan, functools.partial(collections.deque, maxlen=0), collections.deque.extend)
