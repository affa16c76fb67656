"""The lines around a delimited table that are not part of it: comments above, and notes below."""

import re

from streamsketch.data.files.lines import LINE_END, last_line_end
from streamsketch.values import cells

_COMMENTS = re.compile(r'(?:(?:"?#|%|//)[^\r\n]*+(?:\r\n?|\n)[\r\n]*+)++')
_NOT_LINE_END = re.compile(r"[^\r\n]+")
# The count of rows that psql, sqlcmd and sqlplus print below a result.
_COUNT = re.compile(rb"\(\d+ rows?(?: affected)?\)|\d+ rows? selected\.")
_NOTE = re.compile(
    r"(?i)[#*©†‡]|\(c\) |[-_=`]{3}|[(\[]?\d\d?[)\]] "
    r"|(?:sources?|notes?|footnotes?|quelle|copyright)(?::| \d+:| ©| \d{4} )"
)
_MOST_NOTES = 100
_LEAST_WORDS = 4  # of a line that is prose by its length alone


def without_comments(text: str, keep_last: bool) -> str:
    """The text with the comments at its start made blank. The last of them may be the header."""
    if not (found := _COMMENTS.match(text)):
        return text
    end = found.end()
    if keep_last:
        end = max(map(found[0].rstrip("\r\n").rfind, "\r\n")) + 1
    return _NOT_LINE_END.sub("", text[:end]) + text[end:]


def without_count(data: bytes) -> bytes:
    end = len(data.rstrip())
    start = last_line_end(data, end)
    return data[:start] if _COUNT.fullmatch(data, start, end) else data


def start_of_notes(data: bytes, delimiter: str) -> int:
    """Where the notes at the end of a table begin, which is its end if it has none.

    They are lines without a number, the first of which is plainly not a damaged row: it is prose,
    a rule or a marked note, or it follows a blank line and has one field.
    """
    lines, end = list[tuple[int, list[str]]](), len(data)
    while end and len(lines) <= _MOST_NOTES:
        start = last_line_end(data, end - (2 if data.endswith(b"\r\n", 0, end) else 1))
        text = LINE_END.sub(b"", data[start:end]).decode(errors="replace")
        fields = [field.strip(' "\t\0\x1a') for field in text.split(delimiter)]
        if any(map(cells.is_number, fields)) and not fields[0].startswith("# "):
            return _first_note(lines[::-1], len(fields), data)
        lines.append((start, fields))
        end = start
    return len(data)


def _first_note(lines: list[tuple[int, list[str]]], width: int, data: bytes) -> int:
    follows_blank = False
    for start, fields in lines:
        first, is_full = fields[0], len(fields) == width
        is_prose = len(first.split()) >= _LEAST_WORDS and not is_full
        is_apart = follows_blank and not (is_full and any(fields[1:]))
        is_cell = cells.is_gap(first) or re.fullmatch(r"#[A-Z/0!?]+", first)  # such as #REF!
        if (is_prose or is_apart or _NOTE.match(first)) and not is_cell:
            return len(data) if data.count(b'"', start) % 2 else start
        follows_blank = not any(fields)
    return len(data)
