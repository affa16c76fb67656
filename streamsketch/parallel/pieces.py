"""Running a job over the pieces of a source: in processes, on an executor, or where Dask has them.

A job is a picklable function of a piece's scan and its index. Whatever that scan has met, in rows
and in levels, comes back with the result.
"""

import contextlib
import functools
from collections.abc import Callable, Generator, Mapping
from typing import Any, NamedTuple

from streamsketch.data.scan import Scan
from streamsketch.data.schema import Schema
from streamsketch.data.source import Source
from streamsketch.data.tally import Tally
from streamsketch.errors import SketchError
from streamsketch.parallel.running import each_result
from streamsketch.parallel.tree import reduce_on_dask

Work = Callable[[Scan, int], Any]


class PieceResult(NamedTuple):
    """What comes back from some pieces."""

    result: Any
    tally: Tally
    schema: Schema

    @property
    def nbytes(self) -> int:
        return int(getattr(self.result, "nbytes", 0))


def _run(blank: Scan, work: Work, piece: Source, index: int) -> PieceResult:
    scan = blank.of(piece)
    return PieceResult(work(scan, index), scan.tally, scan.schema)


def each_piece(
    scan: Scan, pieces: Mapping[int, Source], work: Work, executor: Any
) -> Generator[tuple[int, PieceResult], None, None]:
    """Yield each piece's index and part as it finishes. Closing the generator stops the work."""
    job = functools.partial(_run_numbered, scan.of(None), work)
    try:
        with contextlib.closing(each_result(job, list(pieces.items()), executor)) as results:
            for _, (index, _), part in results:
                yield index, part
    except SketchError as error:
        # A fault in a file names its own line; which piece it was in is of no use to a user.
        raise error.__cause__ if isinstance(error.__cause__, SketchError) else error from None


def _run_numbered(blank: Scan, work: Work, numbered: tuple[int, Source], _: int) -> PieceResult:
    return _run(blank, work, numbered[1], numbered[0])


def over_pieces(scan: Scan, work: Work, combine: Callable[[list[Any]], Any]) -> Any:
    """Make one pass over a Dask source, and return the partitions' results, combined in order.

    Rows stay on their workers, and only results travel. `combine` must leave its inputs alone.
    """
    source: Any = scan.source
    job = functools.partial(_run, scan.of(None), work)
    total = reduce_on_dask(
        source.pieces(scan.schema.columns), job, functools.partial(_combined, combine)
    )
    scan.tally, scan.schema = total.tally, total.schema
    return total.result


def _combined(combine: Callable[[list[Any]], Any], parts: list[PieceResult]) -> PieceResult:
    tally, schema = Tally(), parts[0].schema
    for part in parts:
        tally, schema = tally + part.tally, schema.with_levels(part.schema.levels)
    return PieceResult(combine([part.result for part in parts]), tally, schema)


def piece_lengths(scan: Scan) -> list[int]:
    """The complete rows of each partition. Unless the source knows them, that takes a pass."""
    lengths = getattr(scan.source, "lengths", None)
    if lengths is not None and scan.gaps == "refuse" and not scan.schema.levels:
        return list(lengths)
    return list(over_pieces(scan, _length, _joined))


def _length(scan: Scan, index: int) -> list[int]:
    return [sum(map(len, scan))]


def _joined(lists: list[list[int]]) -> list[int]:
    return [item for each in lists for item in each]
