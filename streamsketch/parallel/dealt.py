"""A source's rows, dealt into shards that an engine keeps on its machines.

What an engine stores cannot be changed. So each pass makes anew the changes since the shards were
last stored, in a copy that the engine unpickles, and now and then they are stored again. So a task
that is tried again counts once.
"""

from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import Any, Self

from streamsketch.data.scan import Scan
from streamsketch.models.solvers.shards import ROWS, OnShard, Shard, joined
from streamsketch.parallel import runner

Deal = Callable[[Scan, int], Iterable[tuple[int, Any]]]

_TASK_WORDS = 1 << 23  # of the rows, for each task of a pass
_FEW_TASKS = 4  # for rows that would need fewer, if the source has that many pieces
_PASSES_PER_STORE = 6


class Dealt:
    """The `Shards` of a spread source that has had a pass. A `with` statement frees them.

    Args:
        deal: takes the scan of a piece and the number of shards. It gives hands of the piece's
            rows, each after the number of the shard that it goes to.
        make: takes all the hands of a shard, in any order, and gives its rows.
        words: the size of all the hands, in 8 bytes.
    """

    def __init__(
        self, scan: Scan, deal: Deal, make: Callable[[list[Any]], Any], words: int
    ) -> None:
        pieces = scan.source.pieces(scan.schema.columns)
        tasks = max(-(-words // _TASK_WORDS), min(len(scan.lengths), _FEW_TASKS))
        self._engine, self._changes, self.passes = runner.engine_of(pieces), list[OnShard](), 0
        work = partial(_hands, deal, scan.of(None))
        self._stored = self._engine.dealt(pieces, work, partial(_shard, make), tasks)

    def change(self, change: OnShard) -> None:
        self._changes.append(change)

    def total(self, question: OnShard) -> Any:
        """None if there is no shard."""
        self.passes += 1
        if self._changes and self.passes % _PASSES_PER_STORE == 0:
            old = self._stored
            self._stored = self._engine.changed(old, partial(_changed, self._changes))
            self._changes = []
            self._engine.free(old)
        work = partial(_answer, self._changes, question)
        return next(iter(self._engine.total(self._stored, work, _merge)), None)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self._engine.free(self._stored)


def _hands(deal: Deal, whole: Scan, shards: int, piece: Any, number: int) -> Iterable[Any]:
    return deal(runner.scan_of(whole, {}, piece, number), shards)


def _shard(make: Callable[[list[Any]], Any], hands: list[Any]) -> Shard:
    return {ROWS: make(hands)}


def _changed(changes: list[OnShard], shard: Shard) -> Shard:
    for change in changes:
        change(shard)
    return shard


def _answer(changes: list[OnShard], question: OnShard, shards: Iterator[Shard], _: int) -> Any:
    """A list of the answer of a task's shards, which is empty if there are none."""
    total: list[Any] = []
    for shard in shards:
        _merge(total, [question(_changed(changes, shard))])
    return total


def _merge(total: list[Any], other: list[Any]) -> None:
    total[:] = [joined(*total, *other)] if total and other else total or other
