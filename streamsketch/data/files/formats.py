"""Telling a file's format from its first bytes."""

import re

from streamsketch.data.files.bytes import Bytes, is_parquet
from streamsketch.data.files.delimited import Delimited
from streamsketch.data.files.file import File
from streamsketch.data.files.lines import MAX_RECORD_BYTES, count_lines, last_line_end
from streamsketch.data.options import ReadOptions
from streamsketch.errors import SketchValueError

SAMPLE_BYTES = 1 << 18
_SAMPLE_LINES = 30
_JSON = re.compile(rb'(?:\xef\xbb\xbf)?\s*(?:\[\s*)?\{\s*["}]')
_JSON_NAME = re.compile(r"\.(jsonl?|ndjson)(\.(gz|zst|bz2|xz))?$", re.IGNORECASE)
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": "a spreadsheet workbook; save it as CSV",
    rb"(?s).{257}ustar": "a tar archive; unpack it first",
    rb"ARROW1\0|SQLite format|\x93NUMPY|%PDF-|(?s:.{0,200}?)[\1-\7\x0e-\x19](?s:.{0,200}?)\0": (
        "not CSV, TSV, JSON Lines or Parquet; if it is text, give its --encoding and --format"
    ),
}


def open_file(path: str, options: ReadOptions) -> File:
    stream, size = Bytes(path, options.encoding), SAMPLE_BYTES
    head = stream.head(size)
    if options.format == "parquet" or (not options.format and is_parquet(head)):
        from streamsketch.data.files.parquet import Parquet

        return Parquet(stream, options)
    for magic, what in () if options.format or options.delimiter else _FOREIGN.items():
        if re.match(magic, head):
            raise SketchValueError(f"{stream.name} is {what}")
    lines = _SAMPLE_LINES + (options.header_line or 0)
    while len(head) == size < MAX_RECORD_BYTES and count_lines(head) < lines:
        size *= 2
        head = stream.head(size)
    if len(head) == size:
        head = head[: last_line_end(head, size) or size]
    looks_like_json = _JSON.match(head) or _JSON_NAME.search(stream.inner_name)
    if options.format == "jsonl" or (not options.format and looks_like_json):
        from streamsketch.data.files.jsonlines import JsonLines

        return JsonLines(stream, options, head)
    return Delimited(stream, options, head)
