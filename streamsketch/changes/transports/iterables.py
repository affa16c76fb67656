"""Texts, dicts or a Kafka consumer's messages, from any iterable."""

import itertools
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from streamsketch.changes.transports import AT_ONCE, PAUSE_SECONDS, Messages, parsing
from streamsketch.errors import Place, SketchTypeError, SketchValueError

_END_OF_PARTITION = -191  # librdkafka's notice, which comes as an error
_PLAIN = {str, bytes, dict, type(None)}


def pour(items: Iterable[Any], take: Callable[[Messages], None]) -> None:
    """Hand on the items. Whatever the iterable gave before it raised is handed on first.

    An iterator may block for ever. It stays in the caller's thread, and meanwhile another thread
    hands on what has come. No two calls of `take` overlap.
    """
    queue = _Queue(take)
    try:
        if not isinstance(items, list | tuple):
            threading.Thread(target=queue.tend, daemon=True).start()
        for item in items:
            queue.items.append(item)
            if len(queue.items) >= AT_ONCE or queue.error:
                queue.drain()
    except Exception:
        queue.drain()
        raise
    else:
        queue.drain()
    finally:
        queue.is_closed = True
        queue.close()
    queue.finish()


class _Queue:
    def __init__(self, take: Callable[[Messages], None]) -> None:
        self.items, self.is_closed = deque[Any](), False
        self.error: BaseException | None = None
        self._take, self._parser = take, parsing.Parser()
        self._turn, self._closing = threading.RLock(), threading.Event()
        self._next, self._is_quiet = 1, False

    def tend(self) -> None:
        while not self._closing.wait(PAUSE_SECONDS):
            with self._turn:
                if self.is_closed:
                    return
                try:
                    self.drain()
                    if self._is_quiet:
                        self._take(Messages((), _in_iterable, self._next))
                    self._is_quiet = True
                except BaseException as error:  # the caller's thread raises it
                    self.error = error
                    return

    def drain(self) -> None:
        with self._turn:
            if self.error:
                raise self.error
            items = [self.items.popleft() for _ in range(len(self.items))]
            first, self._next = self._next, self._next + len(items)
            self._is_quiet &= all(item is None for item in items)  # as from a consumer's `poll`
            try:
                for messages in _runs(items, first):
                    self._take(self._parser.parsed(messages))
            except BaseException as error:
                self.error = error
                raise

    def close(self) -> None:
        self._closing.set()
        with self._turn:  # the other thread may be at work
            self.items.clear()

    def finish(self) -> None:
        if self.error:
            raise self.error
        self._parser.finish()


def _in_iterable(number: int) -> Place:
    return Place(f"message {number}", None, number)


def _runs(items: list[Any], first: int) -> Iterator[Messages]:
    if _PLAIN.issuperset(map(type, items)):
        yield from [Messages(items, _in_iterable, first)] if items else []
    else:
        yield from by_partition(Messages(items, _in_iterable, first), _of_consumer)


Opened = tuple[Any, str | None, int | None, int]  # a value, its partition, offset and time


def by_partition(messages: Messages, opened: Callable[[Any], Opened]) -> Iterator[Messages]:
    """Runs of one partition. An item for which `opened` names none joins the run before it."""
    run = messages._replace(items=[], offsets=[])
    values: Any
    offsets: Any
    values, offsets = run.items, run.offsets
    for number, item in zip(itertools.count(messages.first), messages.items):
        try:
            value, partition, offset, time = opened(item)
        except (SketchValueError, SketchTypeError) as error:
            yield from [run] if values else []
            error.place = messages.locate(number)
            raise
        if partition is not None and partition != run.partition:
            yield from [run] if values else []
            values, offsets = [], []
            run = Messages(values, messages.locate, number, partition, offsets)
        values.append(value)
        offsets.append((offset, time))
    yield from [run] if values else []


def _of_consumer(item: Any) -> Opened:
    """A message's fields are methods in confluent-kafka, and attributes in other clients."""
    if item is None or isinstance(item, str | bytes | bytearray | memoryview | Mapping):
        return item, None, None, 0
    if not hasattr(item, "value"):
        kind = type(item).__name__
        raise SketchTypeError(f"is a {kind}, not JSON text, a dict or a consumer's message")
    names = "error", "value", "topic", "partition", "offset", "timestamp"
    fields = [getattr(item, name, None) for name in names]
    error, value, topic, part, offset, time = [f() if callable(f) else f for f in fields]
    if error and hasattr(error, "code") and error.code() == _END_OF_PARTITION:
        return None, None, None, 0
    if error:
        raise SketchValueError(f"the consumer reports {error}")
    return _placed(value, topic, part, offset, time[1] if type(time) is tuple else time)


def of_kcat(item: Any) -> Opened:
    """What ``kcat -J`` prints for a message."""
    if item is None:
        return None, None, None, 0
    if type(item) is not dict or "payload" not in item:
        raise SketchValueError("is not in kcat's envelope, as the messages before it are")
    return _placed(*map(item.get, ("payload", "topic", "partition", "offset", "ts")))


def _placed(value: Any, topic: Any, part: Any, offset: Any, time: Any) -> Opened:
    if part is None:
        return value, "", None, 0
    offset = offset if type(offset) is int and offset >= 0 else None
    return value, f"{topic}[{part}]", offset, max(time, 0) if type(time) is int else 0
