"""Text files, cut into chunks of whole records that know their line numbers."""

import functools
import re
from abc import abstractmethod
from collections import deque
from collections.abc import Callable, Generator, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from typing import Any

import numpy as np

from streamsketch.data.files.file import File, Stretch
from streamsketch.errors import Place, SketchValueError, SketchWarning

CHUNK_BYTES = 1 << 20
CHUNKS_AHEAD = 2
MAX_RECORD_BYTES = 1 << 25
MIN_PIECE_BYTES = 1 << 20
_NEARBY_BYTES = 1 << 16  # how far from a cut a line end is looked for
LONG_LINE = f"the line is longer than {MAX_RECORD_BYTES >> 20} MB"
UNCLOSED = "a quotation mark is never closed"
NO_QUOTES = "use {quoting:none} if quotation marks are part of the text"
LINE_END = re.compile(rb"\r\n?|\n")


@dataclass
class Chunk:
    data: bytes
    lines: int  # the count of line ends
    place: Callable[[int], Place]  # the file and line of the chunk's own line 0, 1, ...
    last: bool  # whether the file ends here
    regular: bool  # whether pyarrow will agree on where its fields end
    notes: bytes = b""  # the lines below the table, which have been taken from `data`


def count_lines(data: bytes) -> int:
    codes = np.frombuffer(data, np.uint8)
    feeds = codes == 10
    if b"\r" not in data:
        return int(np.count_nonzero(feeds))
    returns = codes == 13
    return int(np.count_nonzero(feeds | returns) - np.count_nonzero(returns[:-1] & feeds[1:]))


def last_line_end(data: bytes, stop: int) -> int:
    """The offset after the last line end before `stop`. A final CR may be half of one."""
    feed = data.rfind(b"\n", 0, stop)
    return max(feed, data.rfind(b"\r", feed + 1, min(stop, len(data) - 1))) + 1


class TextFile(File):
    """A file of records that end at line ends."""

    first_byte = 0  # of the data, below any header
    first_line = 1
    splittable = True

    def whole_records(self, data: bytes, final: bool) -> tuple[int, bool]:
        """The length of the complete records in `data`, and whether they are regular."""
        return (len(data) if final else last_line_end(data, len(data))), True

    @abstractmethod
    def parse(self, chunk: Chunk, wanted: dict[int, bool]) -> dict[int, Any]:
        """The wanted columns of a chunk."""

    @abstractmethod
    def records(self, chunk: Chunk) -> Iterator[tuple[int, Any]]:
        """The careful parser: each record that is not blank, with its line in the chunk."""

    def ends_in_totals(self, chunk: Chunk) -> bool:
        return False

    def prepared(self, chunk: Chunk) -> Chunk:
        """The chunk as the parsers take it, with the same lines."""
        return chunk

    def doubts_about(self, chunk: Chunk, columns: dict[int, Any]) -> list[SketchWarning]:
        return []

    def stretches(
        self, wanted: dict[int, bool], start: int, stop: int | None
    ) -> Generator[Stretch, None, None]:
        def parsed(chunk: Chunk, offset: int, done: int) -> tuple[Chunk, Stretch]:
            chunk = self.prepared(chunk)
            locate = functools.partial(self._locate, chunk)
            totals = chunk.last and self.ends_in_totals(chunk)
            return chunk, Stretch(self.parse(chunk, wanted), locate, offset, 0, done, totals)

        def oldest() -> Stretch:
            chunk, stretch = pending.popleft().result()
            stretch.doubts = self.doubts_about(chunk, stretch.columns)  # in order: it names firsts
            return stretch

        # pyarrow parses without the GIL, so the next chunks are parsed while this one is used.
        pending: deque[Future[tuple[Chunk, Stretch]]] = deque()
        chunks = self._chunks(max(start, self.first_byte), stop)
        with ThreadPoolExecutor(CHUNKS_AHEAD) as pool, closing(chunks):
            for found in chunks:
                pending.append(pool.submit(parsed, *found))
                if len(pending) > CHUNKS_AHEAD:
                    yield oldest()
            while pending:
                yield oldest()

    def _locate(self, chunk: Chunk, row: int) -> Place:
        return next(chunk.place(at) for k, (at, _) in enumerate(self.records(chunk)) if k == row)

    def _place(self, start: int, before: int, line: int) -> Place:
        # Only a message needs the lines above a cut, so only a message pays for them.
        if start > self.first_byte:
            before += sum(chunk.lines for chunk, _, _ in self._chunks(self.first_byte, start))
        return Place.in_file(self.name, self.first_line + before + line)

    def _chunks(
        self, start: int, stop: int | None
    ) -> Generator[tuple[Chunk, int, int], None, None]:
        """Each ends with the last record before a multiple of `CHUNK_BYTES`, as do the pieces.

        So a file has the same chunks however it is split.
        """
        offset, before, data, final = start, 0, b"", False
        with self.stream.open(start) as (content, done):
            while not final:
                size = max(CHUNK_BYTES, len(data))
                size -= (offset + len(data) + size) % CHUNK_BYTES
                left = size + 1 if stop is None else stop - offset - len(data)
                data += content.read(min(size, left))
                final = left <= size or not content.peek(1)
                end, regular = self.whole_records(data, final)
                if end:
                    place = functools.partial(self._place, start, before)
                    whole = data[:end]
                    chunk = Chunk(whole, count_lines(whole), place, final and not stop, regular)
                    yield chunk, offset, done()
                    offset, before, data = offset + end, before + chunk.lines, data[end:]
                if (final and data) or len(data) > MAX_RECORD_BYTES:
                    cause, advice = UNCLOSED, NO_QUOTES
                    # The first piece starts at a record, so by induction all do unless one ends so.
                    if final and stop:
                        cause = "a quoted value runs over the line where the file was split"
                        advice = "read it without {executor}"
                    elif not (final or LINE_END.search(data)):
                        cause, advice = LONG_LINE, ""
                    raise SketchValueError(
                        cause, place=self._place(start, before, 0), advice=advice
                    )

    def cuts(self, step: int) -> list[tuple[int, int]]:
        if not (self.splittable and self.stream.plain):
            return []
        step, found = max(step, MIN_PIECE_BYTES), set()
        for offset in range(self.first_byte + step, self.size - step // 2, step):
            edge = round(offset / CHUNK_BYTES) * CHUNK_BYTES
            first = max(edge - _NEARBY_BYTES, self.first_byte)
            with self.stream.open(first) as (content, _):
                behind, ahead = content.read(max(edge - first, 0)), content.read(_NEARBY_BYTES)
            # The last lines stay together, since they may end in a row of totals.
            if (end := last_line_end(behind, len(behind))) and LINE_END.search(ahead.strip()):
                found.add(first + end)
        return [(offset, offset) for offset in sorted(found)]
