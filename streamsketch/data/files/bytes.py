"""A file or a pipe as a stream of bytes: unpacked, and in UTF-8 unless nothing says otherwise."""

import bz2
import codecs
import copy
import gzip
import io
import lzma
import os
import re
import select
import shutil
import stat
import sys
import tempfile
import zipfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from pathlib import PurePosixPath
from typing import Any, Self

import pyarrow as pa

from streamsketch.data.names import listed
from streamsketch.errors import Place, SketchValueError

_PACKED: dict[bytes, Callable[[Any], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": lambda raw: pa.CompressedInputStream(raw, "zstd"),
    rb"BZh[1-9]1AY&SY": bz2.open,
    rb"\xfd7zXZ\0": lzma.open,
}
_WIDE = {
    rb"\xff\xfe\0\0|\0\0\xfe\xff": "utf-32",
    rb"\xff\xfe|\xfe\xff": "utf-16",
    rb"\xef\xbb\xbf": "utf-8",
}
_UNMARKED = {rb"(?:[^\0]\0){3}": "utf-16-le", rb"(?:\0[^\0]){3}": "utf-16-be"}
_NOT_ASCII = re.compile(rb"[\x1b\x80-\xff]")  # an escape starts other letters in ISO 2022
_EVIDENCE_BYTES = 1 << 16
_LONGEST_CAUSE = 300  # a library may quote the data
_TABLE_SUFFIXES = (".csv", ".tsv", ".tab", ".jsonl", ".ndjson", ".parquet", ".feather", ".arrow")
_DAMAGE = (
    OSError,
    EOFError,
    zlib.error,
    lzma.LZMAError,
    zipfile.BadZipFile,
    UnicodeError,
    pa.ArrowException,
)


class ByteReader(io.RawIOBase):
    """Bytes that can be looked at before they are taken. A short read means the end."""

    def __init__(self, read: Callable[[int], bytes]) -> None:
        self._read, self._ahead, self.taken = read, b"", 0

    def peek(self, size: int) -> bytes:
        while len(self._ahead) < size and (more := self._read(size - len(self._ahead))):
            self._ahead += more
        return self._ahead[:size]

    def read(self, size: int = -1) -> bytes:
        data = self.peek(size)
        self._ahead = self._ahead[len(data) :]
        self.taken += len(data)
        return data

    def read1(self, size: int) -> bytes:
        """What has come so far. It waits only if that is nothing."""
        self._ahead = self._ahead or self._read(size)
        return self.read(min(size, len(self._ahead)))

    @property
    def has_some(self) -> bool:
        return bool(self._ahead)

    def readable(self) -> bool:
        return True


class Bytes:
    """One input. A regular file is opened anew for each pass; a pipe is held open for its one."""

    def __init__(self, path: str, encoding: str | None) -> None:
        self.name = "standard input" if path == "-" else path
        self.inner_name = path  # of the member, in a zip
        self.encoding = encoding
        self.path = os.path.realpath(path)  # a worker may have another working folder
        self.plain = True  # whether offsets in the stream are offsets in the file
        self.stamp: tuple[int, int] | None = None
        self._usual: str | None = None
        self._marked = False  # whether the bytes themselves say what they are
        self._file: Any = None  # a pipe itself
        self._copy: Any = None  # of a pipe, in a temporary file
        self._pipe: tuple[ExitStack, Any, Callable[[], int]] | None = None
        with self.explained():
            if path != "-" and stat.S_ISREG(os.stat(path).st_mode) and os.path.isfile(self.path):
                self.stamp = self._stamp()
                return
            with ExitStack() as stack:
                if path == "-" and sys.stdin is None:
                    raise self.error("is closed")
                is_stdin = path == "-"
                self._file = sys.stdin.buffer if is_stdin else stack.enter_context(open(path, "rb"))
                raw = ByteReader(self._file.read1)
                content = self._unpacked(raw, stack)
                self._pipe = (stack.pop_all(), content, lambda: raw.taken)

    def with_usual(self, encoding: str | None) -> Self:
        """This input, in the `encoding` of like ones unless it shows that it has another."""
        if self.encoding or self._usual or encoding in (None, "utf-8"):
            return self
        stream: Self = copy.copy(self) if self.stamp else self
        stream._usual = encoding
        if stream._pipe:
            held, content, done = stream._pipe
            with self.explained():
                stream._pipe = held, stream._in_usual_encoding(content), done
        return stream

    def error(self, cause: str, advice: str = "", line: int | None = None) -> SketchValueError:
        return SketchValueError(cause, place=Place.in_file(self.name, line), advice=advice)

    def head(self, size: int) -> bytes:
        """The first bytes, which a pipe keeps for its pass."""
        if self._copy:
            self._copy.seek(0)
            return self._copy.read(size)
        if self._pipe:
            with self.explained():
                return self._pipe[1].peek(size)
        with self.open() as (content, _):
            return content.read(size)

    @contextmanager
    def open(self, offset: int = 0) -> Iterator[tuple[ByteReader, Callable[[], int]]]:
        """Yield the content from `offset` on, and a count of the file's own bytes gone by."""
        with self.explained(), ExitStack() as stack:
            if self.stamp:
                self._check_unchanged()
                file = stack.enter_context(open(self.path, "rb"))
                content, done = self._unpacked(file, stack), file.tell
                if self.plain:
                    file.seek(offset)
                    content, offset = ByteReader(file.read), 0
            elif self._pipe:
                (held, content, done), self._pipe = self._pipe, None
                stack.enter_context(held)
            else:
                raise self.error("is a pipe, which can be read only once", "save it to a file")
            while offset and (passed := content.read(min(offset, 1 << 20))):
                offset -= len(passed)
            yield content, done
            if self.stamp:
                self._check_unchanged()

    def is_ready(self, content: ByteReader, seconds: float) -> bool:
        """Wait that long for a pipe to have more. Where that cannot be done, say that it has."""
        if self.stamp or not self.plain or content.has_some:
            return True
        try:
            return bool(select.select([self._file], [], [], seconds)[0])
        except (OSError, ValueError):  # on Windows, or for a stand-in for standard input
            return True

    @contextmanager
    def random_access(self) -> Iterator[Any]:
        """Yield the content as a file that can seek. A pipe is copied, and kept until `close`."""
        if self.stamp:
            with self.open() as (content, _), ExitStack() as stack:
                yield stack.enter_context(pa.OSFile(self.path) if self.plain else _spooled(content))
            return
        if not self._copy:
            with self.open() as (content, _):
                self._copy = _spooled(content)
        with self.explained():
            yield self._copy

    def close(self) -> None:
        if self._copy:
            self._copy.close()
            self._copy = None

    def _stamp(self) -> tuple[int, int]:
        status = os.stat(self.path)
        return status.st_size, status.st_mtime_ns

    def _check_unchanged(self) -> None:
        if self._stamp() != self.stamp:
            raise self.error("has changed while it was being read")

    @contextmanager
    def explained(self) -> Iterator[None]:
        try:
            yield
        except _DAMAGE as error:
            cause = getattr(error, "strerror", None) or f"it is damaged or cut short ({error})"
            raise unreadable(self.name, cause) from error

    def _unpacked(self, file: Any, stack: ExitStack) -> ByteReader:
        content = ByteReader(file.read if self.stamp else file.read1)
        if content.peek(4) in (b"PK\3\4", b"PK\5\6"):
            archive = file if self.stamp else stack.enter_context(_spooled(content))
            content, self.plain = ByteReader(stack.enter_context(self._member(archive)).read), False
        if unpack := _first_match(_PACKED, content.peek(10)):
            content, self.plain = ByteReader(stack.enter_context(unpack(content)).read), False
        start = content.peek(8)
        is_columnar = is_parquet(start) or is_feather(start)
        encoding = _first_match(_WIDE, start) or self.encoding or _first_match(_UNMARKED, start)
        self._marked = bool(encoding) or is_columnar
        if encoding not in (None, "utf-8") and not is_columnar:
            content, self.plain = ByteReader(self._transcoder(content, encoding)), False
        return self._in_usual_encoding(content)

    def _in_usual_encoding(self, content: ByteReader) -> ByteReader:
        """The first bytes that are not ASCII decide, however late they come."""
        encoding = self._usual
        if encoding is None or self._marked:
            return content
        start, line = content.peek(_EVIDENCE_BYTES), 1
        is_wide = encoding.startswith(("utf-16", "utf-32"))
        if is_wide or _NOT_ASCII.search(start):
            if not (b"\0" in start if is_wide else _may_be_in(start, encoding)):
                return content
            self.plain = False
            return ByteReader(self._transcoder(content, encoding))
        rest: Callable[[int], bytes] | None = None

        def read(size: int) -> bytes:
            nonlocal rest, line
            if rest is None:
                ahead = content.peek(size)
                odd = _NOT_ASCII.search(ahead)
                if not odd or odd.start():
                    data = content.read(odd.start() if odd else size)
                    line += data.count(b"\n")
                    return data
                is_legacy = _may_be_in(content.peek(_EVIDENCE_BYTES), encoding)
                rest = self._transcoder(content, encoding, line) if is_legacy else content.read
            return rest(size)

        self.plain = False
        return ByteReader(read)

    def _member(self, file: Any) -> Any:
        archive = zipfile.ZipFile(file)
        names = [
            name
            for name in archive.namelist()
            if not name.endswith("/") and not PurePosixPath(name).name.startswith(".")
        ]
        if "[Content_Types].xml" in names or "mimetype" in names:
            raise self.error("is a spreadsheet workbook", "save it as CSV")
        names = [name for name in names if name.lower().endswith(_TABLE_SUFFIXES)] or names
        if len(names) != 1:
            cause = f"must hold one table, not {len(names)} ({listed(names, 5)})"
            raise self.error(cause, "unpack it first")
        self.inner_name = names[0]
        try:
            return archive.open(names[0])
        except RuntimeError as error:  # a password, or a method that zipfile lacks
            raise unreadable(self.name, str(error), "unpack it first") from None

    def _transcoder(
        self, content: ByteReader, encoding: str, line: int = 1
    ) -> Callable[[int], bytes]:
        decoder = codecs.getincrementaldecoder(encoding)()

        def read(size: int) -> bytes:
            nonlocal line
            data = content.read(max(size, 64))
            try:
                text = decoder.decode(data, final=not data)
            except UnicodeError as error:
                line += data[: getattr(error, "start", 0)].decode(encoding, "ignore").count("\n")
                advice = "give its code page with {encoding}"
                raise self.error(f"the text is not {encoding}", advice, line) from None
            line += text.count("\n")
            return text.encode(errors="replace") if text or not data else read(size)

        return read


def unreadable(name: str, cause: str, advice: str = "") -> SketchValueError:
    place = Place(f"cannot read {name}", name)
    return SketchValueError(cause[:_LONGEST_CAUSE], place=place, advice=advice)


def is_parquet(start: bytes) -> bool:
    """A Parquet file's magic is followed by a Thrift header, and a column named PAR1 is not."""
    return start.startswith((b"PAR1\x15", b"PAR1\0"))


def is_feather(start: bytes) -> bool:
    return start.startswith(b"ARROW1\0\0")


def _may_be_in(data: bytes, encoding: str) -> bool:
    """Whether `encoding` can read these bytes, and most of their letters are not valid UTF-8."""
    try:
        codecs.getincrementaldecoder(encoding)().decode(data)
    except UnicodeError:
        return False
    text = codecs.getincrementaldecoder("utf-8")("replace").decode(data)
    invalid = text.count("\ufffd")
    return invalid >= len(text) - len(text.encode("ascii", "ignore")) - invalid


def _spooled(content: ByteReader) -> Any:
    """Copy a stream to a temporary file, for the formats that keep their index at the end."""
    with ExitStack() as on_failure:
        file = on_failure.enter_context(tempfile.TemporaryFile())
        shutil.copyfileobj(content, file)
        file.seek(0)
        on_failure.pop_all()
    return file


def _first_match(patterns: dict[bytes, Any], start: bytes) -> Any:
    return next((value for magic, value in patterns.items() if re.match(magic, start)), None)
