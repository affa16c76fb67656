"""JSON messages from files, pipes and iterables, parsed many at a time."""

import codecs
import functools
import json
import time
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import orjson

from streamsketch.changes.journal import Locate, Messages
from streamsketch.data.files.bytes import Bytes
from streamsketch.errors import Place, SketchTypeError, SketchValueError

PAUSE_SECONDS = 0.5
_READ_BYTES = 1 << 20
_AT_ONCE = 4096
_NO_HEAD = object()
# How wal2json starts and ends a message that it spreads over several.
_OPENINGS, _CLOSINGS = (b'"change":[', b'"change": ['), (b"]}", b"}")


def is_json(stream: Bytes) -> bool:
    start = stream.head(8).removeprefix(codecs.BOM_UTF8).lstrip()
    return not start or start.startswith((b"{", b"null\n", b"null\r")) or start == b"null"


def of_file(stream: Bytes) -> Iterator[Messages]:
    """A message on each line. A pipe's are yielded as they come, and so are its pauses."""
    locate, parser = functools.partial(Place.in_file, stream.name), _Parser()
    line, rest = 1, list[bytes]()
    with stream.open() as (content, _):
        while True:
            while not stream.is_ready(content, PAUSE_SECONDS):
                yield Messages((), locate, line)
            data = content.read1(_READ_BYTES)
            if data and b"\n" not in data:
                rest.append(data)
                continue
            lines = data.split(b"\n")
            lines[0] = b"".join([*rest, lines[0]])
            lines[0] = lines[0].removeprefix(codecs.BOM_UTF8) if line == 1 else lines[0]
            rest = [lines.pop()] if data else []
            yield parser.parsed(Messages(lines, locate, line))
            line += len(lines)
            if not data:
                break
    parser.finish()


def of_iterable(items: Iterable[Any]) -> Iterator[Messages]:
    """Texts, dicts, or the messages of a Kafka consumer."""
    parser = _Parser()
    yield from map(parser.parsed, _gathered(items))
    parser.finish()


def _in_iterable(number: int) -> Place:
    return Place(f"message {number}", None, number)


def _gathered(items: Iterable[Any]) -> Iterator[Messages]:
    """Runs of one partition. Whatever the iterable gave before it raised is yielded first."""
    run, first, partition, since = list[Any](), 1, "", time.monotonic()
    try:
        for item in items:
            if type(item) not in (str, bytes, dict):
                item, own = _opened(item, partition, first + len(run))
                if own != partition and run:
                    yield Messages(run, _in_iterable, first, partition)
                    run, first = [], first + len(run)
                partition = own
            run.append(item)
            if len(run) == _AT_ONCE or time.monotonic() - since > PAUSE_SECONDS:
                yield Messages(run, _in_iterable, first, partition)
                run, first, since = [], first + len(run), time.monotonic()
    except Exception:
        if run:
            yield Messages(run, _in_iterable, first, partition)
        raise
    if run:
        yield Messages(run, _in_iterable, first, partition)


def _opened(item: Any, partition: str, number: int) -> tuple[Any, str]:
    """The value and partition of a message, whose fields are methods in confluent-kafka."""
    if item is None or isinstance(item, str | bytes | bytearray | memoryview | Mapping):
        return item, partition
    if not hasattr(item, "value"):
        cause = f"is a {type(item).__name__}, not JSON text, a dict or a consumer's message"
        raise SketchTypeError(cause, place=_in_iterable(number))
    fields = (getattr(item, name, None) for name in ("error", "value", "topic", "partition"))
    error, value, topic, part = (each() if callable(each) else each for each in fields)
    if error:
        raise SketchValueError(f"the consumer reports {error}", place=_in_iterable(number))
    return value, "" if part is None else f"{topic}[{part}]"


class _Parser:
    """A blank line becomes None, as a tombstone does. So do the first parts of a spread message."""

    def __init__(self) -> None:
        self._parts: list[bytes] = []
        self._start = Place("")
        self._head: Any = _NO_HEAD
        self._schema: Any = None

    def parsed(self, messages: Messages) -> Messages:
        """Each is parsed when its turn comes. Many at once would keep the collector busy."""
        return messages._replace(items=self._each(messages))

    def _each(self, messages: Messages) -> Iterator[Any]:
        loads = orjson.loads
        for number, item in enumerate(messages.items, messages.first):
            try:
                if self._parts or type(item) is dict:
                    found = self._one(item, messages.locate, number)
                elif type(item) is type(self._head) and item.startswith(self._head):
                    payload = item[len(self._head) :].rstrip()[:-1]
                    found = {"schema": self._schema, "payload": loads(payload)}
                elif type(found := loads(item)) is dict and "payload" in found:
                    self._keep_head(item, found)
            except orjson.JSONDecodeError:
                found = self._one(item, messages.locate, number)
            yield found

    def _keep_head(self, item: Any, found: dict[str, Any]) -> None:
        """Most of a message of Debezium's is its schema, which the next one is likely to share."""
        mark: Any = ',"payload":' if isinstance(item, str) else b',"payload":'
        if isinstance(item, str | bytes) and [*found] == ["schema", "payload"]:
            head, _, rest = item.partition(mark)
            is_plain = rest and mark not in rest
            self._head, self._schema = (head + mark if is_plain else _NO_HEAD), found["schema"]

    def _one(self, item: Any, locate: Locate, number: int) -> Any:
        if item is None or type(item) is dict:
            return item
        if isinstance(item, Mapping):
            return dict(item)
        if not isinstance(item, str | bytes | bytearray | memoryview):
            cause = f"is a {type(item).__name__}, not JSON text or a dict"
            raise SketchTypeError(cause, place=locate(number))
        text = (item.encode(errors="replace") if isinstance(item, str) else bytes(item)).rstrip()
        if text == b"{" or (text.endswith(_OPENINGS) and text.startswith(b"{")):
            self._parts, self._start = [text], locate(number)  # any earlier one was cut short
            return None
        if self._parts:
            self._parts.append(text)
            if text.rpartition(b"\n")[2] not in _CLOSINGS:
                return None
            text, self._parts = b"".join(self._parts), []
        return _loaded(text, locate, number) if text else None

    def finish(self) -> None:
        if self._parts:
            raise SketchValueError("the message that starts here is cut short", place=self._start)


def _loaded(text: bytes, locate: Locate, number: int) -> Any:
    try:
        return orjson.loads(text)
    except orjson.JSONDecodeError:
        pass
    try:
        return json.loads(text)  # which also takes NaN and Infinity
    except (ValueError, RecursionError) as error:
        cause = getattr(error, "msg", "it is not UTF-8")
        is_avro = text.startswith(b"\0")
        advice = "decode Avro or Protobuf first, and pass dicts" if is_avro else ""
        raise SketchValueError(
            f"is not JSON ({cause})", place=locate(number), advice=advice
        ) from None
