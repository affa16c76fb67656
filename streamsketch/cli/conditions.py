"""Conditions on rows, from the command's words to the library's filters."""

import re
from argparse import ArgumentTypeError
from typing import Any

Term = tuple[str, str, Any]

_QUOTED = r"""'[^']*'|"[^"]*\""""
_NAME = rf"""(?P<name>{_QUOTED}|[^'"<>=!]+?)"""
_VALUE = rf"""{_QUOTED}|[^\s'"<>=!,()][^<>=!,()]*?"""
_COMPARISON = re.compile(rf"{_NAME}\s*(?P<sign><=|>=|!=|<>|==?|<|>)\s*(?P<value>{_VALUE})")
_LIST = re.compile(rf"{_NAME}\s+(?P<not>not\s+)?in\s*\((?P<values>.*)\)", re.IGNORECASE)
_MISSING = re.compile(rf"{_NAME}\s+is\s+(?P<not>not\s+)?(missing|null)", re.IGNORECASE)


def condition(text: str) -> list[list[Term]]:
    """Terms between ``and`` and ``or``, where ``and`` binds first. Values stay text.

    >>> condition("day < 2026-01-01 and city in (Oslo, 'Bern, CH') or price is missing")
    [[('day', '<', '2026-01-01'), ('city', 'in', ['Oslo', 'Bern, CH'])], [('price', 'in', [None])]]
    """
    either = _split(text, r"\s+or\s+")
    return [[_term(term) for term in _split(terms, r"\s+and\s+")] for terms in either]


def _split(text: str, separator: str) -> list[str]:
    """Split wherever the separator is outside quotation marks."""
    parts, start = [], 0
    for found in re.finditer(rf"(?<!\w)(?:{_QUOTED})|({separator})", text, re.IGNORECASE):
        if found[1]:
            parts.append(text[start : found.start()])
            start = found.end()
    return [part.strip() for part in (*parts, text[start:])]


def _term(text: str) -> Term:
    if found := _COMPARISON.fullmatch(text):
        return _bare(found["name"]), found["sign"].replace("<>", "!="), _bare(found["value"])
    if found := _MISSING.fullmatch(text):
        return _bare(found["name"]), "not in" if found["not"] else "in", [None]
    if found := _LIST.fullmatch(text):
        values = _split(found["values"], ",")
        if all(re.fullmatch(_VALUE, value) for value in values):
            return _bare(found["name"]), "not in" if found["not"] else "in", [*map(_bare, values)]
    raise ArgumentTypeError(
        "expected a condition such as 'day < 2026-01-01', 'city in (Oslo, Bern)' or "
        f"'price is missing', not {text!r}"
    )


def _bare(word: str) -> str:
    return word[1:-1] if word[0] in "'\"" else word
