"""Consumers that each sketch a partition of the log, and everything that goes wrong around them."""

from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

import streamsketch as ss
from simulators.replay.log import Log, Message
from simulators.replay.model import Violation, require
from streamsketch.sketches.saving import table_of

_MOST_CONSUMERS = 4
FALLING_CUT = "crash as the cut falls"


def _cut(sketch: Any) -> int:
    """The hash below which a linear sketch holds its rows exactly. Any other has none."""
    if not getattr(sketch, "exact_rows", 0):
        return 0
    with table_of(sketch).reading() as sums:
        return int(sums.cut)


class Consumer:
    """Its partition and its checkpoint outlive a crash. Its sketch and its offset do not."""

    def __init__(self, log: Log, folder: Path, number: int) -> None:
        self._log, self._checkpoint, self.number = log, folder / f"{number}.sketch", number
        self.partition: list[Message] = []
        self.restart()

    def restart(self) -> None:
        saved = self._checkpoint.exists()
        self.sketch = ss.load(self._checkpoint) if saved else self._log.empty_sketch()
        self.offset = self.sketch.position["offset"] if saved else 0

    def save(self) -> None:
        self.sketch.save(self._checkpoint, position={"offset": self.offset})


class Cluster:
    """Consumers of a linear sketch, any of which may get any message."""

    FAULTS: tuple[str, ...] = (
        "reordering",
        "resharding",
        "merge tree",
        "crash and restore",
        "retraction",
        "corrupted message",
        "poisoned batch",
    )

    def __init__(self, log: Log, folder: Path, rng: np.random.Generator) -> None:
        self._log, self._folder, self._rng = log, folder, rng
        self.faults: Counter[str] = Counter()
        self._started = 0
        self._consumers = [self._new_consumer() for _ in range(rng.integers(1, _MOST_CONSUMERS))]

    def _new_consumer(self) -> Consumer:
        self._started += 1
        return Consumer(self._log, self._folder, self._started)

    def _strikes(self, fault: str, chance: float) -> bool:
        struck = bool(self._rng.random() < chance)
        self.faults[fault] += struck
        return struck

    def _any(self, items: list[Any]) -> Any:
        return items[self._rng.integers(len(items))]

    def consume(self, epoch: list[Message]) -> None:
        """Cut the messages up, deal the pieces out, and let every consumer catch up."""
        if self._strikes("resharding", 0.2):
            self._reshard()
        self._deal(epoch)
        for consumer in self._consumers:
            self._catch_up(consumer)

    def _deal(self, epoch: list[Message]) -> None:
        pieces = [piece for message in epoch for piece in self._cut(message)]
        if self._strikes("reordering", 0.8):  # so a deletion may come before its insertion
            pieces = [pieces[k] for k in self._rng.permutation(len(pieces))]
        for piece in pieces:
            self._any(self._consumers).partition.append(piece)

    def _cut(self, message: Message) -> list[Message]:
        count = len(message.rows)
        cuts = np.sort((count * self._rng.random(4) ** 4).astype(int))  # some pieces are tiny
        return [message.take(part) for part in np.split(self._rng.permutation(count), cuts)]

    def _catch_up(self, consumer: Consumer) -> None:
        while consumer.offset < len(consumer.partition):
            before = _cut(consumer.sketch)
            self._deliver(consumer)
            has_fallen = _cut(consumer.sketch) != before  # a crash is then made the likelier
            if self._strikes("crash and restore", 0.2 if has_fallen else 0.04):
                self.faults[FALLING_CUT] += has_fallen
                consumer.restart()
                continue
            consumer.offset += 1
            if self._rng.random() < 0.03:
                consumer.save()

    def _deliver(self, consumer: Consumer) -> None:
        message = consumer.partition[consumer.offset]
        if len(message.rows) and self._strikes("poisoned batch", 0.04):
            self._poison(consumer.sketch, message)
        self._log.deliver_somehow(consumer.sketch, message, self._rng)

    def _poison(self, sketch: Any, message: Message) -> None:
        """Offer a batch with one bad value. Any trace that it leaves shows at the next query."""
        values = self._log.floats(message)
        values.flat[self._rng.integers(values.size)] = self._any([np.nan, -np.inf, 1e300])
        before = sketch.to_bytes() if _cut(sketch) else None  # `==` would not see the cut
        try:
            self._log.deliver(sketch, message, values)
        except ss.SketchError:
            require(before is None or sketch.to_bytes() == before, "a bad batch lowered the cut")
            return
        raise Violation("a batch with a bad value was accepted")

    def _reshard(self) -> None:
        if len(self._consumers) > self._rng.integers(1, _MOST_CONSUMERS):
            leaving = self._consumers.pop(self._rng.integers(len(self._consumers)))
            self._hand_over(leaving, self._any(self._consumers))
        else:
            self._consumers.append(self._new_consumer())

    def _hand_over(self, leaving: Consumer, heir: Consumer) -> None:
        heir.sketch.merge(leaving.sketch)
        heir.save()

    def gather(self) -> Any:
        """The sum of the consumers' sketches. They are left as they were."""
        parts = [consumer.sketch for consumer in self._consumers]
        if self._strikes("retraction", 0.2):
            twice = self._any(parts)
            return self._sum([*parts, twice]) - twice
        return self._sum(parts)

    def _sum(self, parts: list[Any]) -> Any:
        """Merge by a random tree, which uses up the list."""
        self.faults["merge tree"] += len(parts) > 1
        while len(parts) > 1:
            left, right = (parts.pop(self._rng.integers(len(parts))) for _ in range(2))
            right = self._send(right) if self._rng.random() < 0.08 else right
            parts.append(left + right if self._rng.random() < 0.5 else left.copy().merge(right))
        return parts[0]

    def _send(self, sketch: Any) -> Any:
        data = sketch.to_bytes()
        while self._strikes("corrupted message", 0.75):
            try:
                ss.from_bytes(self._damaged(data))
            except ss.SketchError:
                continue
            raise Violation("a corrupted message was accepted")
        received = ss.from_bytes(data)
        require(received == sketch, "a sketch changed on the wire")
        return received

    def _damaged(self, data: bytes) -> bytes:
        at = int(len(data) ** self._rng.random()) - 1  # as often in the header as in the body
        flipped = bytes([data[at] ^ 1 << self._rng.integers(8)])
        kind = self._rng.integers(3)
        if kind == 0:
            return data[:at]
        return data[:at] + (flipped if kind == 1 else b"") + data[at + 1 :]
