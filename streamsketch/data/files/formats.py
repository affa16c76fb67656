"""Telling a file's format from its first bytes."""

import re
from dataclasses import replace

from streamsketch.data.files.bytes import Bytes, is_feather, is_parquet
from streamsketch.data.files.delimited import Delimited
from streamsketch.data.files.file import File
from streamsketch.data.files.lines import LONG_LINE, MAX_RECORD_BYTES, count_lines, last_line_end
from streamsketch.data.options import ReadOptions
from streamsketch.errors import Place, SketchValueError

SAMPLE_BYTES = 1 << 18
# The sample grows until it has this many lines; if they are very long, a few must do.
_SAMPLE_LINES, _FEW_LINES, _LARGE_SAMPLE_BYTES = 30, 3, 1 << 22
_BLANK = re.compile(rb"(?:\xef\xbb\xbf)?[\s\x1a]*+")
_JSON = re.compile(rb'(?:\xef\xbb\xbf)?\s*+(?:\[\s*+)?\{\s*+["}]')
_JSON_NAME = re.compile(r"\.(jsonl?|ndjson)(\.(gz|zst|bz2|xz))?$", re.IGNORECASE)
_FOREIGN = {
    rb"\xd0\xcf\x11\xe0": ("is a spreadsheet workbook", "save it as CSV"),
    rb"(?s).{257}ustar": ("is a tar archive", "unpack it first"),
    rb"(?s)\xff{4}.{2}\0\0|FEA1\0": (
        "is an Arrow stream, or Feather of version 1",
        "save it as Feather 2 or Parquet, or in Python pass what pyarrow reads from it",
    ),
    rb"(?s)SQLite format|.{8}DUCK.\0": (
        "is a database",
        "in Python, pass a cursor that has run a query",
    ),
    rb"\x93NUMPY": ("is a NumPy array", "in Python, pass np.load(path, mmap_mode='r')"),
    rb"ORC[\0-\x1f]|Obj\x01": ("is ORC or Avro", "save it as Parquet"),
    rb"\x89HDF|<stata_dta>|\$FL[23]@|\0{12}\xc2\xea|RDX[23]\n|X\n\0\0|\x80[\2-\5]": (
        "is a file of HDF5, Stata, SPSS, SAS, R or pickle",
        "save it as Parquet or CSV",
    ),
    rb"%PDF-|(?s:.{0,200}?)[\1-\7\x0e-\x19](?s:.{0,200}?)\0": (
        "is not CSV, TSV, JSON Lines, Parquet or Feather",
        "if it is text, give its {encoding} and {format}",
    ),
}


def open_file(stream: Bytes, options: ReadOptions, usual: ReadOptions) -> File | None:
    """Return the file with its layout, or None if it is empty.

    Of the `usual` options, `missing` and `trim` always count, and the rest only in doubt.
    """
    options = options.over(ReadOptions(missing=usual.missing, trim=usual.trim))
    if options.decimal or options.thousands:  # the two marks go together
        usual = replace(usual, decimal=None, thousands=None)
    stream = stream.with_usual(usual.encoding)
    head = stream.head(SAMPLE_BYTES)
    if len(head) < SAMPLE_BYTES and _BLANK.fullmatch(head):
        return None
    if options.format == "parquet" or (not options.format and is_parquet(head)):
        from streamsketch.data.files.parquet import Parquet

        file = Parquet(stream, options, usual)
        return file if file.header else None
    if not options.format and is_feather(head):
        from streamsketch.data.files.feather import Feather

        feather = Feather(stream, options, usual)
        return feather if feather.header else None
    was_delimited = usual.format in ("csv", "tsv")
    for magic, (cause, advice) in () if options.format or options.delimiter else _FOREIGN.items():
        if re.match(magic, head):
            raise stream.error(cause, advice)
    head, is_whole = _first_lines(stream, head, options.header_line or usual.header_line or 0)
    named_as_json = _JSON_NAME.search(stream.inner_name) and not was_delimited
    if options.format == "jsonl" or (not options.format and (_JSON.match(head) or named_as_json)):
        from streamsketch.data.files.jsonlines import JsonLines

        return JsonLines(stream, options, usual, head, is_whole)
    return Delimited(stream, options, usual, head, is_whole)


def _first_lines(stream: Bytes, head: bytes, above: int) -> tuple[bytes, bool]:
    """Whole lines from the start, some of them below the first `above`, and if they are all."""
    size = SAMPLE_BYTES
    while len(head) == size:
        end, lines = last_line_end(head, size), count_lines(head)
        is_large = end >= _LARGE_SAMPLE_BYTES // 2
        if lines >= above + (_FEW_LINES if is_large else _SAMPLE_LINES):
            return head[:end], False
        if size >= MAX_RECORD_BYTES:
            if size - end > MAX_RECORD_BYTES - SAMPLE_BYTES:
                raise SketchValueError(LONG_LINE, place=Place.in_file(stream.name, lines + 1))
            return head[:end], False
        size *= 2
        head = stream.head(size)
    return head, True
