"""The bytes of a saved sketch, as docs/formats/linear.md lays them out."""

import json
import struct
import sys
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray
from xxhash import xxh3_64_intdigest

from streamsketch.errors import SketchTypeError, SketchValueError

MAGIC = b"\x89SKETCH\n"
VERSION = 3
HEADER = struct.Struct("<8sIIQQ")  # magic, version, and the lengths of description, state, body
_CHECKSUM = struct.Struct("<Q")
_BEST_DEFLATE_RATIO = 1032
_PIECE = 1 << 16

if sys.byteorder != "little":
    raise ImportError("streamsketch runs on little-endian machines only")


def encode(description: dict[str, Any], arrays: Sequence[NDArray[Any]]) -> bytes:
    text = json.dumps(description, sort_keys=True, separators=(",", ":"), allow_nan=False).encode()
    packer = zlib.compressobj(strategy=zlib.Z_RLE)  # counters repeat nothing but runs of 00 and FF
    body = b"".join([*(packer.compress(array.data) for array in arrays), packer.flush()])
    size = sum(array.nbytes for array in arrays)
    data = b"".join(
        [HEADER.pack(MAGIC, _version(description), len(text), size, len(body)), text, body]
    )
    return data + _CHECKSUM.pack(xxh3_64_intdigest(data))


def _version(description: dict[str, Any]) -> int:
    """The oldest that has all that a sketch needs, so that its bytes stay as they were."""
    return 3 if "held" in description or "finds_columns" in description.get("schema", ()) else 2


def declared_length(start: bytes | memoryview) -> int:
    """Check the first bytes of a file, and return how long they say that it is."""
    if not start or bytes(start[: len(MAGIC)]) != MAGIC[: len(start)]:
        raise SketchValueError(
            "this is not a streamsketch file" + ("" if start else ": it is empty")
        )
    if len(start) < HEADER.size:
        raise SketchValueError("the sketch is truncated: its header is incomplete")
    _, version, text, _, body = HEADER.unpack_from(start)
    if version > VERSION:
        raise SketchValueError(
            f"the sketch has format version {version}, newer than the version {VERSION} "
            "that this release reads; upgrade streamsketch"
        )
    if version < 1:
        raise damaged("its format version is 0")
    return int(HEADER.size + text + body + _CHECKSUM.size)


def damaged(cause: object) -> SketchValueError:
    return SketchValueError(f"the sketch is damaged: {cause}")


@dataclass(frozen=True)
class Contents:
    """A file whose checksum holds. Its state, of `size` bytes, is not yet unpacked.

    The writer of the file may add the arrays that it packed, as `source`, to save the inflating.
    """

    version: int
    description: dict[str, Any]
    size: int
    body: memoryview
    source: Sequence[NDArray[Any]] = ()

    def unpack_into(self, arrays: Sequence[NDArray[Any]]) -> None:
        if self.source and [a.nbytes for a in arrays] == [a.nbytes for a in self.source]:
            for array, packed in zip(arrays, self.source, strict=True):
                array.data.cast("B")[:] = packed.data.cast("B")
        else:
            self._inflate_into(arrays)

    def _inflate_into(self, arrays: Sequence[NDArray[Any]]) -> None:
        unpacker, read, pending = zlib.decompressobj(), 0, b""
        try:
            for array in arrays:
                room = array.data.cast("B")
                while room:
                    if not pending:
                        pending, read = bytes(self.body[read : read + _PIECE]), read + _PIECE
                    piece = unpacker.decompress(pending, min(len(room), 16 * _PIECE))
                    if not piece and (unpacker.eof or not pending):
                        raise damaged("its state is too short")
                    room[: len(piece)] = piece
                    room, pending = room[len(piece) :], unpacker.unconsumed_tail
            extra = unpacker.decompress(pending + self.body[read:], 1)
        except zlib.error as error:
            raise damaged(error) from None
        if extra or unpacker.unused_data or not unpacker.eof:
            raise damaged("its state does not end where it should")


def decode(data: Any) -> Contents:
    try:
        view = memoryview(data).cast("B")
    except TypeError:
        raise SketchTypeError(f"a sketch is read from bytes, not {type(data).__name__}") from None
    length = declared_length(view[: HEADER.size])
    if len(view) < length:
        raise SketchValueError(f"the sketch is truncated: {len(view):,} of {length:,} bytes")
    if len(view) > length:
        raise damaged(f"{len(view) - length:,} bytes follow its end")
    view, checksum = view[: -_CHECKSUM.size], view[-_CHECKSUM.size :]
    if _CHECKSUM.unpack(checksum)[0] != xxh3_64_intdigest(view):
        raise damaged("its checksum does not match")
    _, version, text, size, body = HEADER.unpack_from(view)
    if size > _BEST_DEFLATE_RATIO * body:
        raise damaged(f"{body:,} compressed bytes cannot hold {size:,}")
    try:
        description = json.loads(bytes(view[HEADER.size : HEADER.size + text]))
    except (ValueError, RecursionError) as error:
        raise damaged(error) from None
    if not isinstance(description, dict):
        raise damaged("its description is not a JSON object")
    return Contents(version, description, size, view[HEADER.size + text :])
