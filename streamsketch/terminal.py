"""Text from the data, made safe to show. What goes to a file or a pipe as data needs none of it."""

import re

_STEERING = re.compile(
    r"[\x00-\x1f\x7f-\x9f"  # control characters
    r"\u2028\u2029"  # the other line breaks
    r"\u202a-\u202e\u2066-\u2069"  # what reorders the rest of a line
    r"\ud800-\udfff]"  # bytes of a file's name that are not text
)


def printable(text: str) -> str:
    r"""Spell out what would break a line or steer a terminal, and leave all other text as it is.

    >>> print(printable("\x1b[31mred\n"))
    \x1b[31mred\n
    >>> printable("10\xa0km") == "10\xa0km"
    True
    """
    return text if text.isprintable() else _STEERING.sub(lambda c: ascii(c[0])[1:-1], text)
