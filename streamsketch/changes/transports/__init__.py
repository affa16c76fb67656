"""Where messages come from. A transport knows their order and places, and not what they mean."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from streamsketch.changes.batch import Locate

PAUSE_SECONDS = 0.5
AT_ONCE = 4096


class Messages(NamedTuple):
    """Consecutive messages, numbered from `first`. With `()`, the input has paused.

    Attributes:
        partition: the part of a Kafka topic that they all come from, such as "rides[0]".
        offsets: for each, its offset there and its time in milliseconds or 0.
    """

    items: Iterable[Any]
    locate: Locate
    first: int
    partition: str = ""
    offsets: Sequence[tuple[int | None, int]] = ()
