"""Following every partition of a Kafka topic."""

import bisect
import contextlib
import functools
import logging
import time
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import orjson
from xxhash import xxh3_64_intdigest

from streamsketch.changes import shapes
from streamsketch.changes.batch import Broken, Target
from streamsketch.changes.cursor import Cursor
from streamsketch.changes.decoders.base import Decoder
from streamsketch.changes.decoders.debezium import Debezium
from streamsketch.changes.decoders.plain import Rows, Updates, update_of
from streamsketch.changes.decoders.versioned import Diff
from streamsketch.changes.decoders.wal2json import Wal2json
from streamsketch.changes.follower import Follower
from streamsketch.changes.sources.base import Request, Source, Unreachable, client
from streamsketch.changes.transports import AT_ONCE, Messages
from streamsketch.changes.transports.parsing import Parser
from streamsketch.data.events import USUAL_FIELDS
from streamsketch.errors import Place, SketchError, SketchValueError, warn
from streamsketch.values.display import listed

FORMATS: dict[str, type[Decoder]] = {e.name: e for e in (Debezium, Updates, Rows, Wal2json, Diff)}
_QUIET_SECONDS, _PATIENCE_SECONDS, _LOOK_SECONDS = 0.2, 10.0, 10.0
_DOUBT_SECONDS = 60.0  # after which a run that is not yet proven a repeat draws a warning
_START_ANEW = "remove the sketch's file, and follow a topic that has all the changes"
# What exactly-once reading rests on, whatever the caller's settings say.
_FIXED = {
    "enable.auto.commit": False,
    "enable.partition.eof": True,
    "auto.offset.reset": "error",
    "isolation.level": "read_committed",
}
_USUAL = {
    "fetch.wait.max.ms": 100,
    "queued.max.messages.kbytes": 16384,
    "fetch.queue.backoff.ms": 10,
}
_DROPPED = logging.Logger("librdkafka")  # its lines may have secrets, and its errors come otherwise
_DROPPED.addHandler(logging.NullHandler())


class Kafka(Source):
    """Its record has for each partition the next offset, and the last message's offset and hash."""

    def __init__(self, request: Request, facts: Mapping[str, Any]) -> None:
        super().__init__(request, facts)
        self._kafka, self._consumer = client("confluent_kafka", "kafka"), None
        self._servers, _, self._topic = request.name.removeprefix("kafka://").partition("/")
        if not (self._servers and self._topic) or request.name != request.address:
            advice = "give a password and other settings in {config}"
            raise SketchValueError("a topic's address is kafka://HOST:PORT/TOPIC", advice=advice)
        known, asked = facts.get("of"), request.format or (request.update_fields and "updates")
        if asked and (asked not in FORMATS or known not in (None, asked)):
            choices = listed([known] if known else FORMATS)
            raise SketchValueError(f"the format must be {choices}, not {asked!r}")
        self.format: str | None = asked or known
        self._read: dict[int, list[int]] = {
            int(k): v for k, v in facts.get("partitions", {}).items()
        }
        self._parser, self._looked, self._cluster = Parser(may_spread=False), 0.0, ""
        self._unfinished: set[int] = set()  # the partitions whose end has not been reached
        self._goals: dict[int, int] = {}
        self._fault: Any = None
        self._settled = time.monotonic()  # when no run was last waiting to prove a repeat

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except self._kafka.KafkaException as error:
            raise self._refusal(self._fault or error.args[0]) from None

    def _refusal(self, error: Any) -> SketchError:
        cause = f"{self.request.name}: {self.request.hidden(error.str())}"
        if error.name() == "_AUTO_OFFSET_RESET":
            return Broken(f"{cause}, so messages have expired unread", advice=_START_ANEW)
        is_final = any(word in error.name() for word in ("AUTH", "SSL", "INVALID_ARG"))
        return SketchValueError(cause) if is_final or error.fatal() else Unreachable(cause)

    def _hear(self, error: Any) -> None:
        if "AUTH" in error.name() or error.name() in ("_SSL", "_ALL_BROKERS_DOWN"):
            self._fault = self._fault or error

    def connect(self) -> None:
        own = {"bootstrap.servers": self._servers, "error_cb": self._hear, "logger": _DROPPED}
        settings = {"group.id": "streamsketch", **_USUAL, **self.request.config, **_FIXED, **own}
        with self._explained():
            self._consumer = self._kafka.Consumer(settings)
        self._partitions()

    def _partitions(self) -> list[int]:
        assert self._consumer is not None
        with self._explained():
            try:
                found = self._consumer.list_topics(self._topic, _PATIENCE_SECONDS)
            except self._kafka.KafkaException:
                self._consumer.poll(0)  # which tells the cause to `_hear`
                raise
        self._looked, self._cluster, self._fault = time.monotonic(), found.cluster_id, None
        topic = self.facts.get("topic", self._topic)
        if (self.facts.get("cluster", self._cluster), topic) != (self._cluster, self._topic):
            cause = f"{self.request.name} is another cluster or topic than the sketch has followed"
            raise Broken(cause, advice=_START_ANEW)
        if error := found.topics[self._topic].error:
            if "UNKNOWN_TOPIC" in error.name():
                raise SketchValueError(f"the cluster has no topic {self._topic!r}")
            raise self._refusal(error)
        return sorted(found.topics[self._topic].partitions)

    def _range_of(self, partition: int, **how: Any) -> tuple[int, int]:
        assert self._consumer is not None
        with self._explained():
            asked = self._kafka.TopicPartition(self._topic, partition)
            return self._consumer.get_watermark_offsets(asked, _PATIENCE_SECONDS, **how)

    def _assign(self) -> None:
        """Take up the partitions that are not yet read, each from its last message."""
        assert self._consumer is not None
        partitions, starts = self._partitions(), []
        if gone := sorted(self._read.keys() - partitions):
            raise Broken(f"{self._name(gone[0])} is gone", advice=_START_ANEW)
        is_first = not self._read
        for partition in [each for each in partitions if each not in self._goals]:
            (low, high), name = self._range_of(partition), self._name(partition)
            if is_first and low:
                warn(f"{name} starts at offset {low:,}, so the sketch lacks what came before that")
            wanted, last, _ = self._read.setdefault(partition, [low * is_first, -1, 0])
            if wanted < low:
                cause = (
                    f"{name} has lost the offsets {wanted:,} to {low - 1:,}, which expired unread"
                )
                raise Broken(cause, advice=_START_ANEW)
            if wanted > high:
                cause = f"{name} ends at offset {high:,}, but the sketch has read to {wanted:,}"
                raise Broken(f"{cause}, so it has been made anew or cut", advice=_START_ANEW)
            self._goals[partition] = high
            self._unfinished |= {partition} if wanted < high or last >= low else set()
            starts.append(
                self._kafka.TopicPartition(self._topic, partition, last if last >= low else wanted)
            )
        if starts:
            with self._explained():
                self._consumer.incremental_assign(starts)

    def _name(self, partition: int) -> str:
        return f"{self._topic}[{partition}]"

    def _runs(self) -> dict[int, list[Any]]:
        """The next messages of each partition. Its end is a message too."""
        assert self._consumer is not None
        with self._explained():
            found = self._consumer.consume(AT_ONCE, _QUIET_SECONDS)
        runs = defaultdict[int, list[Any]](list)
        for message in found:
            if (error := message.error()) and error.name() != "_PARTITION_EOF":
                raise self._refusal(error)
            runs[message.partition()].append(message)
        if self._fault and not found:
            raise self._refusal(self._fault)
        return runs

    def messages(self) -> Iterator[Any]:
        """All that have a value, to the present ends. They are not for a follower."""
        self._read = {p: [self._range_of(p)[0], -1, 0] for p in self._partitions()}
        self._assign()
        while self._unfinished:
            for partition, run in self._runs().items():
                self._unfinished -= {partition} if any(each.error() for each in run) else set()
                yield from (each for each in run if not each.error() and each.value())

    def _first(self, is_good: Callable[[Any], Any] = bool) -> Any:
        """A message that is no tombstone, by which to make a sketch."""
        with contextlib.closing(Kafka(self.request, {})) as peeker:
            peeker.connect()
            for message in peeker.messages():
                if is_good(message.value()):
                    return message
        raise Unreachable(f"{self.request.name} has no message yet to make a sketch by")

    def first_update(self) -> dict[str, Any]:
        """An update whose amount is 0, in the fields of the topic's own."""
        fields = self.request.update_fields or USUAL_FIELDS

        def update_in(value: bytes) -> Any:
            try:
                return update_of(orjson.loads(value), fields)
            except (SketchError, orjson.JSONDecodeError) as error:
                if not self.request.skips_bad:
                    fault = (
                        error if isinstance(error, SketchError) else SketchValueError("is not JSON")
                    )
                    fault.place = Place(f"the first message of {self.request.name}")
                    raise fault from None

        found = update_in(self._first(update_in).value())
        return dict(zip(fields, (found["row"], found["column"], 0), strict=True))

    def recognised(self) -> str:
        """Its format."""
        if not self.format:
            message = self._first()
            place = _locate(self._name(message.partition()), [message.offset()], 0)
            parsed = self._parser.parsed(Messages([message.value()], lambda _: place, 0))
            self.format = _format_of(next(iter(parsed.items)), place)
        return self.format

    def primary_key(self) -> tuple[str, ...]:
        if self.recognised() == "rows":
            return ()
        with contextlib.suppress(orjson.JSONDecodeError):
            key = orjson.loads(self._first().key() or b"")
            key = key.get("payload") if type(key) is dict and "schema" in key else key
            if type(key) is dict and self.format == "debezium":
                return tuple(name for name in key if name != "__dbz__physicalTableIdentifier")
        cause = "the messages' keys do not name the table's primary key"
        raise SketchValueError(cause, advice="make the sketch with {ids}")

    def preview(self, target: Target, most: int | None) -> None:
        self._first()
        reader = Kafka(self.request, {})
        with contextlib.closing(reader):
            reader.connect()
            reader.start(target, lambda: True, lambda: None)
            while not reader.poll() and not (most and reader.follower.applied >= most):
                pass
            reader.prepare()
            reader.follower.commit()

    def start(self, target: Target, is_empty: Callable[[], bool], save: Callable[[], None]) -> None:
        self._target, self._table = target, self.request.table or self.facts.get("relation")
        self._fields = self.request.update_fields or self.facts.get("fields")
        self.follower = Follower(target, self._decoder, self.request.skips_bad)
        if self.format:
            self.follower.start(self.format, is_strict=True)
        self._assign()
        self.prepare()  # so that a gap shows from now on

    def _decoder(self, cursor: Cursor) -> Decoder:
        cursor.restarts, decoder = self.request.restart, FORMATS[cursor.format](cursor, self._table)
        if isinstance(decoder, Updates):
            decoder.fields = self._fields or USUAL_FIELDS
        return decoder

    def poll(self) -> bool:
        for partition, run in (runs := self._runs()).items():
            self._take(partition, run)
        if not runs:
            self.follower.take(Messages((), Place.in_memory, 0))
        if time.monotonic() - self._looked > _LOOK_SECONDS:
            self._assign()
        return not self._unfinished

    def _take(self, partition: int, run: list[Any]) -> None:
        name, (wanted, last, mark) = self._name(partition), self._read[partition]
        ends = [each.offset() for each in run if each.error()]
        messages = [each for each in run if not each.error()] if ends else run
        while messages and messages[0].offset() < wanted:
            if (again := messages.pop(0)).offset() == last and _hash_of(again) != mark:
                cause = f"{name} has another message at offset {last:,} than the sketch has read"
                raise Broken(f"{cause}, so it has been made anew", advice=_START_ANEW)
        if messages:
            self._decode(name, self._parser, messages)
            last, mark = messages[-1].offset(), _hash_of(messages[-1])
        self._read[partition] = [max(wanted, last + 1, *ends), last, mark]
        if ends or last + 1 >= self._goals[partition]:
            self._unfinished.discard(partition)

    def _decode(self, name: str, parser: Parser, messages: list[Any]) -> None:
        values = [each.value() for each in messages]
        offsets = [(each.offset(), max(each.timestamp()[1], 0)) for each in messages]
        numbers = [offset for offset, _ in offsets]
        locate, start = functools.partial(_locate, name, numbers), 0
        while start < len(values):
            some = Messages(values[start:], locate, start, name, offsets[start:])
            try:
                if not self.follower.decoder and (k := _first_given(values, start)) is not None:
                    first = parser.parsed(Messages(values[k : k + 1], locate, k)).items
                    self.format = _format_of(next(iter(first)), locate(k))
                    self.follower.start(self.format, is_strict=True)
                self.follower.take(parser.parsed(some))
                return
            except SketchError as error:
                if error.row is None or not self.follower.skips(error):
                    raise
                start = bisect.bisect_right(numbers, error.row)

    def prepare(self) -> None:
        """The offsets move on only past whole transactions, and past repeats that are proven."""
        facts: dict[str, Any] = {"cluster": self._cluster, "topic": self._topic, "of": self.format}
        facts |= {"relation": self._table, "fields": self._fields and list(self._fields)}
        if self.follower.is_settled():
            facts["partitions"] = {str(k): read for k, read in sorted(self._read.items())}
            self._settled = time.monotonic()
        elif self.follower.decoder and time.monotonic() - self._settled > _DOUBT_SECONDS:
            for track in self.follower.decoder.cursor.tracks.values():
                track.report()
        if facts != {name: self.facts.get(name) for name in facts}:
            self.note(**facts)

    def acknowledge(self) -> None:
        """Only those who watch a consumer group need this."""
        if self._consumer is not None and "group.id" in self.request.config:
            read = self._target.offsets[self.key].get("partitions", {}).items()
            places = [self._kafka.TopicPartition(self._topic, int(k), at[0]) for k, at in read]
            with contextlib.suppress(self._kafka.KafkaException):
                self._consumer.commit(offsets=places)

    def lag(self) -> str:
        ends = {p: max(goal, self._range_of(p, cached=True)[1]) for p, goal in self._goals.items()}
        return f"{sum(max(end - self._read[p][0], 0) for p, end in ends.items()):,} messages"

    def close(self) -> None:
        if self._consumer is not None:
            with contextlib.suppress(self._kafka.KafkaException):
                self._consumer.close()


def _first_given(values: list[Any], start: int) -> int | None:
    return next((k for k in range(start, len(values)) if values[k]), None)


def _format_of(message: Any, place: Place) -> str:
    if type(message) is list or (type(message) is dict and message.keys() == {*USUAL_FIELDS}):
        return "updates"
    try:
        if (found := shapes.format_of(message)) not in FORMATS:
            raise SketchValueError(f"is of the format {found}, which is followed at its table")
    except SketchError as error:
        plain = "for plain events, give the format rows, or name {update_fields}"
        raise Broken(error.cause, place=place, advice=f"{plain}, or {error.advice}") from None
    return found


def _hash_of(message: Any) -> int:
    return xxh3_64_intdigest(message.value() or b"")


def _locate(name: str, offsets: list[int], number: int) -> Place:
    return Place(f"{name}, offset {offsets[number]}", None, offsets[number])
