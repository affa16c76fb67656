"""Messages in JSON, parsed one at a time."""

import json
import operator
from collections.abc import Iterator, Mapping
from typing import Any

import orjson

from streamsketch.changes.batch import Locate
from streamsketch.changes.transports import Messages
from streamsketch.errors import Place, SketchTypeError, SketchValueError

MOST_BYTES = 1 << 30  # as much as Postgres can send in one piece
_NO_HEAD = object()
# How wal2json starts and ends a message that it spreads over several.
_OPENINGS, _CLOSINGS = (b'"change":[', b'"change": ['), (b"]}", b"}")


class Parser:
    """A blank line becomes None, as a tombstone does. So do the first parts of a spread message."""

    def __init__(self, may_spread: bool = True) -> None:
        self._may_spread = may_spread
        self._parts: list[bytes] = []
        self._start, self._size = Place(""), 0
        self._head: Any = _NO_HEAD
        self._schema: Any = None

    def parsed(self, messages: Messages) -> Messages:
        """Each is parsed when its turn comes. Many at once would keep the collector busy."""
        return messages._replace(items=self._each(messages))

    def _each(self, messages: Messages) -> Iterator[Any]:
        loads, texts = orjson.loads, list(messages.items)
        rest, end = iter(texts), messages.first + len(texts)
        for item in rest:
            try:
                if self._parts or type(item) is dict:
                    yield self._one(item, messages.locate, end - operator.length_hint(rest) - 1)
                elif type(item) is type(self._head) and item.startswith(self._head):
                    payload = item[len(self._head) :].rstrip()[:-1]
                    yield {"schema": self._schema, "payload": loads(payload)}
                elif type(found := loads(item)) is dict and "payload" in found:
                    self._keep_head(item, found)
                    yield found
                else:
                    yield found
                    if self._head is _NO_HEAD:  # so far they are plain, and the rest may well be
                        yield from map(loads, rest)
            except orjson.JSONDecodeError:
                number = end - operator.length_hint(rest) - 1
                yield self._one(texts[number - messages.first], messages.locate, number)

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
        is_opening = text == b"{" or (text.endswith(_OPENINGS) and text.startswith(b"{"))
        if is_opening and self._may_spread:
            self._parts, self._start = [text], locate(number)  # any earlier one was cut short
            self._size = 0
            return None
        if self._parts:
            self._parts.append(text)
            self._size += len(text)
            if self._size > MOST_BYTES:
                raise too_long(self._start)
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
    except RecursionError:
        raise SketchValueError("is nested too deeply", place=locate(number)) from None
    except ValueError as error:
        cause = (
            "it is not UTF-8" if isinstance(error, UnicodeError) else getattr(error, "msg", error)
        )
        advice = "decode Avro or Protobuf first, and pass dicts" if text.startswith(b"\0") else ""
        place = locate(number)
        raise SketchValueError(f"is not JSON ({cause})", place=place, advice=advice) from None


def too_long(place: Place) -> SketchValueError:
    cause = f"is longer than {MOST_BYTES:,} bytes, which is the limit for a message"
    return SketchValueError(cause, place=place, advice="with wal2json, use format-version 2")
