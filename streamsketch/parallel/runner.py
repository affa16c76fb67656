"""Running a job on each piece of a source, wherever the pieces lie, and merging the results.

A job is two picklable functions. ``work(piece, number)`` gives a result whose size does not grow
with the rows, and ``merge(result, other)`` adds to a result that of the pieces after it. Away from
this process, each piece has a copy of `work` to itself, so a result may be a part of that.
"""

import contextlib
import functools
import itertools
from collections.abc import Callable, Generator
from importlib import import_module
from typing import Any, NamedTuple

from streamsketch.data.scan import Merge, Scan
from streamsketch.data.source import Pieces

ScanWork = Callable[[Scan], Any]
_PIECE_ROWS = 1 << 40  # numbers the rows of pieces that have not been counted


def run(
    pieces: Pieces, work: Callable[[Any, int], Any], merge: Merge, executor: Any = None
) -> Generator[tuple[int, Any], None, None]:
    """Yield the number and the result of each piece as it finishes. Closing this stops the work.

    An engine merges the results where they arise, and gives their total as that of piece 0.
    """
    if pieces.engine:
        yield 0, engine_of(pieces).total(pieces, work, merge)
    elif executor is not None:
        from streamsketch.parallel import on_workers

        yield from on_workers.results(pieces.parts, work, executor)
    else:
        yield from ((number, work(part, number)) for number, part in pieces.parts.items())


def engine_of(pieces: Pieces) -> Any:
    """The back end, which has `total`; and `dealt`, `changed` and `free` for shards."""
    return import_module(f"streamsketch.parallel.on_{pieces.engine}")


class Scanned(NamedTuple):
    """The result of some pieces, and their scan, which has met their rows and levels."""

    result: Any
    scan: Scan

    @property
    def nbytes(self) -> int:
        return int(getattr(self.result, "nbytes", 0))


def scanned(
    scan: Scan, pieces: Pieces, work: ScanWork, merge: Merge, executor: Any = None
) -> Generator[tuple[int, Scanned], None, None]:
    """As `run`, for work that takes a piece's scan. `scan` learns what those have met."""
    starts: dict[int, int] = {}
    if pieces.engine and scan.lengths:
        ends = itertools.accumulate(scan.lengths.values(), initial=0)
        starts = dict(zip(scan.lengths, ends, strict=False))
        pieces = pieces._replace(expected=max(starts) + 1)
    is_here = executor is None and not pieces.engine
    job = functools.partial(_scanned, scan if is_here else scan.of(None), starts, work)
    with contextlib.closing(run(pieces, job, functools.partial(_merged, merge), executor)) as parts:
        for number, part in parts:
            if part.scan is not scan:
                scan.schema = scan.schema.with_levels(part.scan.schema.levels)
                scan.tally, scan.lengths = part.scan.tally, part.scan.lengths
            yield number, part


def over_pieces(scan: Scan, work: ScanWork, merge: Merge) -> Any:
    """Make one pass over a source, and return the total of ``work(scan)`` on its pieces."""
    ((_, total),) = scanned(scan, scan.source.pieces(scan.schema.columns), work, merge)
    return total.result


def scan_of(whole: Scan, starts: dict[int, int], piece: Any, number: int) -> Scan:
    """That of a piece. `starts` are the numbers of the pieces' first rows, if they are known."""
    scan = whole.of(piece)
    scan.piece, scan.start = number, starts.get(number, number * _PIECE_ROWS)
    if number in starts and scan.gaps != "skip":  # so that an error can give a row's number
        piece.first_row = scan.start
    return scan


def _scanned(
    whole: Scan, starts: dict[int, int], work: ScanWork, piece: Any, number: int
) -> Scanned:
    if piece is whole.source:
        return Scanned(work(whole), whole)
    scan = scan_of(whole, starts, piece, number)
    result, account = work(scan), scan.of(None)
    incomplete = scan.tally.skipped.rows if scan.gaps == "keep" else 0
    account.tally, account.lengths = scan.tally, {number: scan.tally.rows + incomplete}
    return Scanned(result, account)


def _merged(merge: Merge, total: Scanned, other: Scanned) -> None:
    merge(total.result, other.result)
    total.scan.schema = total.scan.schema.with_levels(other.scan.schema.levels)
    total.scan.tally += other.scan.tally
    total.scan.lengths |= other.scan.lengths
