"""How a value is shown in a message, and how much of a text is kept."""

from collections.abc import Iterable
from typing import Any

from xxhash import xxh3_64_hexdigest

MAX_TEXT_BYTES = 256  # of a text that a `RowSketch` keeps
SHOWN_LETTERS = 60


def shown(value: Any) -> str:
    """A name or a cell in quotes, cut short if it is long."""
    text = str(value)
    return repr(text if len(text) <= SHOWN_LETTERS else text[:SHOWN_LETTERS] + "...")


def listed(names: Iterable[str], most: int = 20) -> str:
    """Names in quotes, of which only the first few are shown.

    >>> listed("abc", most=2)
    "'a', 'b' and 1 more"
    """
    names = list(names)
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(shown, names[:most])) + more


def cut(text: bytes) -> bytes:
    """Text within the limit. One that is cut ends in a hash of the whole, and so stays distinct."""
    if len(text) <= MAX_TEXT_BYTES:
        return text
    end = f"…{xxh3_64_hexdigest(text)}".encode()
    return text[: MAX_TEXT_BYTES - len(end)].decode(errors="ignore").encode() + end
