"""Applying a stream of changes to a sketch, in whole transactions and each of them once."""

from abc import abstractmethod
from typing import TYPE_CHECKING, Any, Self

from streamsketch.sketches import offsets
from streamsketch.sketches.saving import Saveable

if TYPE_CHECKING:
    from streamsketch.changes import Changes
    from streamsketch.changes.batch import Offsets, Target


class Following(Saveable):
    """A sketch that takes change streams."""

    _unfinished: Any = None

    @abstractmethod
    def _target(self) -> "Target": ...

    def apply(self, changes: "Changes") -> None:
        """Apply the stream that `read_changes` returns, leaving out what has been applied before.

        At a bad event, or if the source raises, the sketch is left as it was after the last whole
        transaction, and so are its `offsets`. Meanwhile other threads can solve or save it.

        Args:
            changes: what `streamsketch.read_changes` returns.

        Raises:
            SketchError: if an event is bad, or lacks old values that this sketch needs.
        """
        from streamsketch.changes.follower import follow

        follow(self._target(), changes)

    @property
    def offsets(self) -> dict[str, Any]:
        """How far each stream has been applied. It is saved, and takes no part in ``==``."""
        return {stream: offsets.shown(record) for stream, record in self._offsets.items()}


class SketchTarget:
    """What the targets of all families share."""

    def __init__(self, sketch: Any) -> None:
        self._sketch, self.lock = sketch, sketch._lock

    @property
    def offsets(self) -> "Offsets":
        return self._sketch._offsets

    @property
    def unfinished(self) -> Any:
        return self._sketch._unfinished

    @unfinished.setter
    def unfinished(self, transaction: Any) -> None:
        self._sketch._unfinished = transaction

    def snapshot(self) -> Self:
        return type(self)(self._sketch.copy())

    def review(self) -> None:
        """Most sketches have nothing to say."""
