"""What a track remembers of its last commit, to know its events when they come again."""

import enum
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, Self

import orjson
from xxhash import xxh3_64_intdigest


class Verdict(enum.Enum):
    NEW = "new"
    REPEAT = "repeat"
    DOUBTFUL = "doubtful"


NEW, REPEAT, DOUBTFUL = Verdict


class Memory(ABC):
    """The applied events of one commit.

    Attributes:
        weight: what the commit adds to `Track.earlier`.
        is_ordered: whether a repeat has the events in their first order.
        is_blind: whether it comes from an offset that has a position and nothing more.
        is_open: whether `settle` has something to decide.
        vouches: whether the latest `REPEAT` proves the run before it to be a repeat too.
    """

    weight, is_ordered, is_blind, is_open, vouches = 1, True, False, False, True

    @abstractmethod
    def successor(self) -> Self:
        """An empty one, for the next commit."""

    @abstractmethod
    def add(self, step: int, event: Any) -> None: ...

    @abstractmethod
    def recall(
        self, step: int, event: Any, is_going_on: bool, is_behind: bool, is_unread: bool
    ) -> Verdict:
        """Answer for an event of this commit.

        Args:
            is_going_on: whether the event before it was new.
            is_behind: whether a run that may be a repeat leads up to it.
            is_unread: whether Kafka's offset shows its message not to have been read before.
        """

    @abstractmethod
    def state(self) -> Any:
        """What `record` needs, at little cost. Later events leave it as it is."""

    @abstractmethod
    def record(self, state: Any) -> dict[str, Any]: ...

    def is_same(self, one: Any, other: Any) -> bool:
        return digest(one) == digest(other)

    def settle(self) -> None:  # noqa: B027
        """The events that have come again are all that will."""


def digest(content: Any) -> int:
    try:
        return xxh3_64_intdigest(orjson.dumps(content, default=str))
    except TypeError:  # such as an integer beyond 64 bits
        return xxh3_64_intdigest(ascii(content).encode())


class Whole(Memory):
    """A commit that is applied whole, and is known by one event."""

    def __init__(self, record: Mapping[str, Any]) -> None:
        self._event, self._digest = None, record.get("last")
        self.is_blind = self._digest is None

    def successor(self) -> Self:
        return object.__new__(type(self))  # `add` comes next

    def add(self, step: int, event: Any) -> None:
        self._event, self._digest = event, None

    def recall(self, step: int, event: Any, *context: bool) -> Verdict:
        is_known = self.is_blind or digest(event) == self.record(None)["last"]
        return REPEAT if is_known else DOUBTFUL

    def state(self) -> None:
        """It never changes."""

    def record(self, state: None) -> dict[str, Any]:
        return {} if self.is_blind else {"last": self._digest or digest(self._event)}
