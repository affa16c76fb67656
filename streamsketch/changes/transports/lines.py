"""Files and pipes that have a JSON message on each line."""

import codecs
import functools
import io
from collections.abc import Iterator

from streamsketch.changes.transports import PAUSE_SECONDS, Messages, parsing
from streamsketch.data.files.bytes import Bytes
from streamsketch.errors import Place

_READ_BYTES = 1 << 20


def is_json(stream: Bytes) -> bool:
    start = stream.head(8).removeprefix(codecs.BOM_UTF8).lstrip()
    return not start or start.startswith((b"{", b"null\n", b"null\r")) or start == b"null"


def of_file(stream: Bytes) -> Iterator[Messages]:
    """A pipe's messages are yielded as they come, and so are its pauses."""
    locate, parser = functools.partial(Place.in_file, stream.name), parsing.Parser()
    line, rest = 1, bytearray()
    with stream.open() as (content, _):
        while True:
            while not stream.is_ready(content, PAUSE_SECONDS):
                yield Messages((), locate, line)
            data = content.read1(_READ_BYTES)
            lines = io.BytesIO(data).readlines() or [b""]  # several times as fast as `split`
            rest += lines[0]
            if len(rest) > parsing.MOST_BYTES:
                raise parsing.too_long(locate(line))
            if data and not lines[0].endswith(b"\n"):
                continue
            lines[0] = bytes(rest.removeprefix(codecs.BOM_UTF8) if line == 1 else rest)
            rest = bytearray(lines.pop() if data and not data.endswith(b"\n") else b"")
            yield parser.parsed(Messages(lines, locate, line))
            line += len(lines)
            if not data:
                break
    parser.finish()
