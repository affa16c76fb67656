"""Keeping a sketch's file current with a database, a topic or a Delta table."""

import contextlib
import datetime
import logging
import os
import time
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from streamsketch.api.sketching import sketch as sketch_of
from streamsketch.changes.batch import Broken
from streamsketch.changes.sources.base import FOLLOWED, Request, Source, Unreachable
from streamsketch.changes.sources.delta import Delta
from streamsketch.changes.sources.kafka import Kafka
from streamsketch.changes.sources.postgres import Postgres
from streamsketch.data.atomic import checked_path
from streamsketch.data.events import checked_fields
from streamsketch.errors import SketchError, SketchTypeError, SketchValueError
from streamsketch.sketches import locking
from streamsketch.sketches.loading import load
from streamsketch.sketches.rows.sketch import RowSketch
from streamsketch.sketches.saving import Following, empty_like, table_of

_FIRST_WAIT, _LONGEST_WAIT, _ONCE_PATIENCE = 0.25, 30.0, 60.0  # seconds
_IDLE_SECONDS = 30.0  # between saves that change nothing but the position
_note = logging.getLogger("streamsketch").info
Make = Callable[[Source], Any]


def follow(
    path: str | os.PathLike[str],
    source: str | os.PathLike[str],
    *,
    like: Any = None,
    format: str | None = None,
    table: str | None = None,
    update_fields: Sequence[str] | None = None,
    once: bool = False,
    save_every: float = 3,
    config: Mapping[str, Any] | None = None,
    skip_bad: bool = False,
    restart: bool = False,
    stop: bool = False,
) -> Any:
    """Keep the sketch in a file current with a source, and count each change once.

    The file holds the position too, so after a crash the same call goes on. A lost connection is
    made again. Each save is logged to the logger ``streamsketch``.

    Args:
        path: the sketch's file, which is made if there is none.
        source: ``postgresql://host/database``, ``kafka://broker:9092/topic``, or a Delta table.
        like: a sketch whose settings and columns a new file takes. The default is a `RowSketch` on
            the table's primary key, or for updates a `RegressionSketch`.
        format: of a topic: "debezium", "updates" or "rows". The first two are recognised.
        table: the table of a database, or of a topic that has several.
        update_fields: the names of the row, the column and the amount in a topic's updates.
        once: whether to return on catching up. Otherwise it runs until it is interrupted.
        save_every: the seconds between saves.
        config: settings for the source's client, as for TLS and SASL.
        skip_bad: whether to count and leave out a bad message, and not stop at it.
        restart: for a topic, as for `read_changes`.
        stop: in place of following, drop the slot and the publication that Postgres has for it.

    Returns:
        The sketch, as it was last saved.

    Raises:
        SketchError: if the source cannot be followed, has a gap, or has a bad message. The file
            then has the changes before that.
    """
    if like is not None and not isinstance(like, Following):
        kind = type(like).__name__
        raise SketchTypeError(f"like must be a RegressionSketch or a RowSketch, not {kind}")
    request = requested(source, format, table, update_fields, config, restart, skip_bad)
    if stop:
        return release(path, request)
    make = _default_sketch if like is None else lambda _: empty_like(like)
    return Keeper(path, request, make, save_every).run(once)


def requested(
    source: Any, format: Any, table: Any, fields: Any, config: Any, restart: bool, skip_bad: bool
) -> Request:
    if not isinstance(source, str | os.PathLike):
        raise SketchTypeError(f"source must be an address or a path, not a {type(source).__name__}")
    if not isinstance(config, Mapping | None) or not all(type(n) is str for n in config or ()):
        raise SketchTypeError("config must be a dict of settings by their names")
    if not (isinstance(table, str | None) and isinstance(format, str | None)):
        raise SketchTypeError("table and format must be names")
    fields = None if fields is None else checked_fields(fields)
    request = Request(os.fspath(source), format, table, fields, config or {}, restart, skip_bad)
    scheme = _scheme_of(request)
    given = {"format": format not in (None, scheme), "update_fields": fields, "restart": restart}
    for name in [name for name, value in given.items() if value and scheme != "kafka"]:
        raise SketchValueError("the source is no topic", advice=f"leave out {{{name}}}")
    if fields and format not in (None, "updates"):
        raise SketchValueError(
            f"the format {format} has no updates", advice="leave out {update_fields}"
        )
    return request


def _scheme_of(request: Request) -> str:
    if request.address.startswith(("postgresql://", "postgres://")):
        return "postgres"
    if "://" not in request.address and "password=" in request.address:
        raise SketchValueError("give a database as postgresql://USER@HOST/DATABASE")
    return "kafka" if request.address.startswith("kafka://") else "delta"


def _source_for(request: Request, sketch: Any) -> Source:
    facts = {} if sketch is None else table_of(sketch).offsets.get(FOLLOWED, {})
    scheme = _scheme_of(request)
    if facts.get("kind", scheme) != scheme:
        raise Broken(f"the sketch follows {facts['source']}, which is another kind of source")
    kinds = {"postgres": Postgres, "kafka": Kafka, "delta": Delta}
    return kinds[scheme](request, {**facts, "kind": scheme})  # type: ignore[abstract]


def sketch_of_updates(source: Source, columns: Any = None, **settings: Any) -> Any:
    """An empty linear sketch if the source is a topic of updates, and otherwise None."""
    if not isinstance(source, Kafka) or source.recognised() != "updates":
        return None
    first = source.first_update()
    return empty_like(sketch_of([first], columns, update_fields=tuple(first), **settings))


def _default_sketch(source: Source) -> Any:
    found = sketch_of_updates(source)
    return RowSketch(ids=source.primary_key() or None) if found is None else found


def _alone_with(path: Any) -> Any:
    def refuse() -> None:
        raise SketchValueError(f"another process is following or changing {os.fspath(path)}")

    if "://" in os.fspath(checked_path(path)):
        raise SketchValueError("the sketch's file comes first, and then the source")
    return locking.locked(path, refuse)


def _loaded(path: Any) -> Any:
    if not isinstance(sketch := load(path), Following):
        kind = type(sketch).__name__
        raise SketchValueError(f"{os.fspath(path)} holds a {kind}, which follows nothing")
    return sketch


def release(path: Any, request: Request) -> Any:
    with _alone_with(path):
        sketch = _loaded(path)
        with contextlib.closing(_source_for(request, sketch)) as source:
            _note(f"dropped {source.release()}")
        return sketch


class Keeper:
    """Follows a source into a file. Each connection starts from what that file holds."""

    def __init__(self, path: Any, request: Request, make: Make, save_every: float) -> None:
        if (
            isinstance(save_every, bool)
            or not isinstance(save_every, int | float)
            or not save_every >= 0
        ):
            raise SketchValueError(f"save_every must be a number of seconds, not {save_every!r}")
        self._path, self._request, self._make, self._every = path, request, make, save_every
        self._sketch: Any = None
        self._has_connected, self._wait = False, _FIRST_WAIT
        self._counted: tuple[Any, int] = None, 0  # a follower, and its count at the last save
        self.applied = 0

    def run(self, once: bool) -> Any:
        with _alone_with(self._path):
            waited = 0.0
            while True:
                try:
                    return self._follow(once)
                except Unreachable as error:
                    waited = waited * (self._wait > _FIRST_WAIT) + self._wait
                    is_known = self._has_connected or os.path.exists(self._path)
                    if not is_known or (once and waited > _ONCE_PATIENCE):
                        raise SketchValueError(error.cause) from None
                    _note(f"{error.cause}; trying again in {self._wait:g} s")
                    time.sleep(self._wait)
                    self._wait = min(2 * self._wait, _LONGEST_WAIT)

    def _follow(self, once: bool) -> Any:
        sketch = _loaded(self._path) if os.path.exists(self._path) else None
        with contextlib.closing(_source_for(self._request, sketch)) as source:
            source.connect()
            self._has_connected = not once  # so it waits for a topic's first message
            self._sketch = sketch = self._make(source) if sketch is None else sketch
            self._has_connected, table = True, table_of(sketch)
            self._saved, self._last = table.offsets, time.monotonic()
            source.start(table, lambda: sketch == empty_like(sketch), lambda: self._save(source))
            try:
                while not (source.poll() and once):
                    waited = time.monotonic() - self._last
                    is_changed = self._fresh(source) or source.follower.journal.whole
                    if source.is_urgent or waited >= max(
                        self._every, 0 if is_changed else _IDLE_SECONDS
                    ):
                        source.prepare()
                        self._save(source)
                source.prepare()
                source.follower.finish()
                self._save(source)
            except BaseException:
                self._save_what_is_whole(source)
                raise
            return sketch

    def _fresh(self, source: Source) -> int:
        """How many changes have been applied since the last save."""
        follower, count = self._counted
        return source.follower.applied - count * (follower is source.follower)

    def _save_what_is_whole(self, source: Source) -> None:
        """The error that has ended the connection is the one to tell of."""
        try:
            source.follower.commit()
        finally:
            with contextlib.suppress(SketchError):
                self._save(source, commits=False)

    def _save(self, source: Source, commits: bool = True) -> None:
        follower, table = source.follower, table_of(self._sketch)
        if commits:
            follower.commit()
        if table.offsets != self._saved or not os.path.exists(self._path):
            now = datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
            facts = table.offsets.get(FOLLOWED) or source.record({"kind": source.facts["kind"]})
            facts = {**facts, "saved": now, "bad": source.facts.get("bad", 0) + follower.bad}
            follower.set_offset(FOLLOWED, facts)
            self._sketch.save(self._path)
            count, self._saved = self._fresh(source), table.offsets
            self._counted, self.applied = (follower, follower.applied), self.applied + count
            self._wait = _FIRST_WAIT if count or not source.is_midway else self._wait
            if count or not source.is_midway:
                bad = f", skipped {facts['bad']:,} bad so far" if facts.get("bad") else ""
                _note(f"saved {count:,} change{'s' * (count != 1)}{bad}; {source.lag()} behind")
        self._last = time.monotonic()
        source.acknowledge()
        if commits:
            follower.review()
