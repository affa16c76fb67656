"""The leaves and branches of the tree in which an engine merges the results of its partitions.

This is the protocol of Woodruff and Zhang (2013), Section 6.
"""

import contextlib
import copy
from collections.abc import Callable, Iterable, Iterator
from typing import Any

from streamsketch.data.scan import Merge
from streamsketch.data.source import Pieces
from streamsketch.parallel import failures, relay


class Subtotal:
    """The result of some partitions, and the warnings that they gave."""

    def __init__(self) -> None:
        self.result: Any = None
        self.notices: list[relay.Notice] = []

    def __sizeof__(self) -> int:
        """By this Dask decides what to move, and when to spill."""
        return int(getattr(self.result, "nbytes", 0))

    def delivered(self) -> Any:
        """The result, once its warnings have been given in this process."""
        relay.repeat(self.notices, set())
        return self.result


class Tree:
    """What every task needs. It is a plain class, since Dask takes tuples apart."""

    def __init__(
        self, pieces: Pieces, work: Callable[[Any, int], Any], merge: Merge = list.extend
    ) -> None:
        self._openers, self._work, self._merge = pieces.openers, work, merge
        self._origin = relay.this_process()

    def leaf(self, partition: Any, number: int) -> Subtotal:
        """Do the work. An error names the partition."""
        found = Subtotal()
        with self._working(number, found.notices):
            found.result = self._worked(partition, number)
        return found

    def leaves(self, partition: Any, number: int) -> Iterator[Any]:
        """Do work that gives one thing after another. An earlier pass has given its warnings."""
        with self._working(number, []):
            yield from self._worked(partition, number)

    def _worked(self, partition: Any, number: int) -> Any:
        for opener in self._openers:
            partition = opener(partition)
        return copy.deepcopy(self._work)(partition, number)

    @contextlib.contextmanager
    def _working(self, number: int, notices: list[relay.Notice]) -> Iterator[None]:
        try:
            with relay.recording(self._origin, notices):
                yield
        except Warning:  # the caller's filters made it an error
            raise
        except Exception as cause:
            error = failures.named(f"partition {number} failed", cause)
            error.partition = number  # type: ignore[attr-defined]
            is_here = self._origin == relay.this_process()
            raise error from (cause if is_here else relay.portable(cause))

    def branch(self, total: Subtotal, others: Iterable[Subtotal]) -> Subtotal:
        """Add to `total` the subtotals that follow it, one at a time."""
        for other in others:
            with relay.recording(self._origin, total.notices):
                self._merge(total.result, other.result)
            total.notices = relay.distinct([*total.notices, *other.notices])
        return total
