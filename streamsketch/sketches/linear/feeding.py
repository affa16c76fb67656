"""Feeding a table from an iterator of ``(i, j, delta)``, while others may read it."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any

from streamsketch.data.triples import PLAIN_COLUMNS, PLAIN_DELTAS, PLAIN_TRIPLES, as_triple
from streamsketch.errors import SketchError, SketchTypeError
from streamsketch.kernels.drain import Rules, drain
from streamsketch.sketches.linear.buffers import Backlog
from streamsketch.sketches.linear.table import LinearTable


def extend(table: LinearTable[Any], updates: Iterable[Any]) -> None:
    """Whatever is raised says in `applied` how many of the first updates were kept."""
    if not isinstance(updates, Iterable):
        raise SketchTypeError(f"updates must be iterable, not a {type(updates).__name__}")
    backlog = Backlog()
    refused: list[Any] = []
    try:
        try:
            with table.lock:
                table.backlogs.add(backlog)
            _consume(table, iter(updates), backlog, refused)
        finally:
            with table.lock:
                table.backlogs.discard(backlog)
    except BaseException as error:
        kept = f"the {backlog.applied} updates before it were kept"
        error.applied = backlog.applied  # type: ignore[attr-defined]
        if isinstance(error, Warning) or not isinstance(error, Exception):
            error.add_note(f"streamsketch: {kept}")
            raise
        if refused and isinstance(error, SketchError):
            error.args = (f"{error.cause}; {kept}",)
            error.prefix(f"update {backlog.applied} is bad")
            raise
        failure = SketchError(f"the stream raised {error!r}; {kept}")
        failure.applied = backlog.applied  # type: ignore[attr-defined]
        raise failure from error


def _consume(
    table: LinearTable[Any], iterator: Iterator[Any], backlog: Backlog, refused: list[Any]
) -> None:
    key_of, checker = table.key_of, table.sums.checker
    checked, ranges = functools.partial(checker.update, key_of), checker.ranges
    plain = PLAIN_TRIPLES, PLAIN_COLUMNS, PLAIN_DELTAS
    rules = Rules(*plain, as_triple, checked, key_of, checker.indices)
    while True:
        try:
            drain(iterator, rules, refused, ranges, *backlog.arrays, backlog.count)
        except Exception:
            if not refused:
                raise
        finally:
            with table.lock:
                table.flush()
                was_full = backlog.start_over()
        if refused:  # it is bad, or so small that it draws a warning
            with table.lock:
                table.write(backlog.staged_alone(table.schema, *checked(*as_triple(refused[0]))))
            refused.clear()
            ranges = ranges * [0, 1]
        elif not was_full:
            return
