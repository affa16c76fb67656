"""Feeding a table from an iterator of ``(i, j, delta)``, while others may read it."""

import functools
from collections.abc import Iterable, Iterator
from typing import Any

from streamsketch.data.triples import (
    PLAIN_COLUMNS,
    PLAIN_DELTAS,
    PLAIN_TRIPLES,
    as_delta,
    as_triple,
)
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
    (key_of, rule), has_warned = table.keying, False
    while True:
        checker, plain = table.sums.checker, (PLAIN_TRIPLES, PLAIN_COLUMNS, PLAIN_DELTAS)
        checked = functools.partial(checker.update, key_of)
        rules = Rules(*plain, as_triple, checked, key_of, checker.indices, rule)
        ranges = checker.ranges * [0, 1] if has_warned else checker.ranges
        try:
            drain(iterator, rules, refused, ranges, *backlog.arrays, backlog.count)
        except Exception:
            if not refused:
                raise
        finally:
            with table.lock:
                table.flush()
                was_full = backlog.start_over()
        if refused:  # it is bad, or has a new column, or is so small that it draws a warning
            i, j, delta = as_triple(refused[0])
            with table.lock:
                if table.is_new_column(j):
                    delta = as_delta(delta)
                else:
                    (i, j, delta), has_warned = checked(i, j, delta), True
                change = table.stage_updates(table.keying.keys([i], "rows"), [j], [delta])
                table.write(change._replace(receipt=backlog.counting_one(), backlog=backlog))
            refused.clear()
        elif not was_full:
            return
