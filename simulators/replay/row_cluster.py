"""Consumers that each keep a `RowSketch` of the ids that they own."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np

import streamsketch as ss
from simulators.replay.cluster import Cluster, Consumer
from simulators.replay.log import Entries, Message
from simulators.replay.model import Violation, require
from simulators.replay.row_log import RowLog

_NOBODY = -1
_STREAMS = 3  # to a consumer, each with ids of its own
_MOST_REPEATED = 5  # messages


class RowCluster(Cluster):
    """An id belongs to the consumer that first got it, or its heir. Its messages stay in order."""

    FAULTS = (
        *(fault for fault in Cluster.FAULTS if fault != "retraction"),
        "repeated delivery",
        "shard added twice",
    )
    _log: RowLog

    def __init__(self, log: RowLog, folder: Path, rng: np.random.Generator) -> None:
        super().__init__(log, folder, rng)
        self._owners = np.full(log.shape[0], _NOBODY)

    def _deal(self, epoch: list[Message]) -> None:
        for message in epoch:
            new = message.rows[self._owners[message.rows] == _NOBODY]
            self._owners[new] = self._rng.choice([c.number for c in self._consumers], len(new))
        count = _STREAMS if self._strikes("reordering", 0.8) else 1
        stream_of = self._rng.integers(count, size=len(self._owners))
        for consumer in self._consumers:
            masks = ((self._owners == consumer.number) & (stream_of == k) for k in range(count))
            streams = [self._pieces(epoch, mask) for mask in masks]
            turns = np.repeat(np.arange(count), [len(stream) for stream in streams])
            consumer.partition += [streams[k].pop(0) for k in self._rng.permutation(turns)]

    def _pieces(self, epoch: list[Message], mask: Any) -> list[Message]:
        """The messages about some rows, cut up but in order."""
        pieces = (
            piece for message in epoch for piece in self._cut(message.take(mask[message.rows]))
        )
        return [piece for piece in pieces if len(piece.rows)]

    def _deliver(self, consumer: Consumer) -> None:
        """It may then get its last messages again, but no correction, which would count twice."""
        super()._deliver(consumer)
        again: list[Message] = []
        for message in consumer.partition[consumer.offset :: -1][:_MOST_REPEATED]:
            if isinstance(message, Entries):
                break
            again.insert(0, message)
        if again and self._strikes("repeated delivery", 0.06):
            with warnings.catch_warnings():
                # After a restart, it does not remember which ids it has deleted.
                warnings.filterwarnings("ignore", ".* does not have", ss.SketchWarning)
                for message in again[self._rng.integers(len(again)) :]:
                    self._log.deliver_somehow(consumer.sketch, message, self._rng)

    def _poison(self, sketch: Any, message: Message) -> None:
        """Offer a batch that lacks an id, or has a word for a number."""
        columns, before = self._log.payload(message), sketch.copy()
        if not before.info()["held"]:  # it may not know yet that its columns hold numbers
            name = "id"
        else:
            name = self._any([name for name in columns if name in ("id", "y", "delta")])
        columns[name] = columns[name].astype(object)
        columns[name][self._rng.integers(len(message.rows))] = None if name == "id" else "many"
        try:
            self._log.deliver(sketch, message, columns)
        except ss.SketchError:
            require(sketch == before, "a refused batch left a trace")
            return
        raise Violation("a batch with a bad value was accepted")

    def _hand_over(self, leaving: Consumer, heir: Consumer) -> None:
        super()._hand_over(leaving, heir)
        self._owners[self._owners == leaving.number] = heir.number

    def gather(self) -> Any:
        total = self._sum([consumer.sketch for consumer in self._consumers])
        twice = self._any(self._consumers).sketch
        if self._shares_an_id(total, twice) and self._strikes("shard added twice", 0.2):
            try:
                total + twice
            except ss.SketchError:
                return total
            raise Violation("a shard was added twice")
        return total

    @staticmethod
    def _shares_an_id(first: Any, second: Any) -> bool:
        mine, theirs = (set(sketch.sample()["id"].to_pylist()) for sketch in (first, second))
        return not mine.isdisjoint(theirs)
