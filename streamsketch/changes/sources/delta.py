"""Following a Delta table: a snapshot, and then its change data feed, version by version."""

import contextlib
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from streamsketch.changes.batch import START_ANEW, Broken, Target
from streamsketch.changes.cursor import Cursor
from streamsketch.changes.decoders.base import Decoder
from streamsketch.changes.follower import Follower
from streamsketch.changes.memory import Whole
from streamsketch.changes.shapes import ARRIVES, TYPE, VERSION
from streamsketch.changes.sources.base import Request, Source, Unreachable, client
from streamsketch.changes.transports import AT_ONCE, Messages, tables
from streamsketch.data.opening import open_source
from streamsketch.errors import Place, SketchError, SketchValueError

_QUIET_SECONDS = 1.0
_WITHOUT_VIEWS = {pa.string_view(): pa.string(), pa.binary_view(): pa.binary()}  # for `filter`
_MARKS = (TYPE, VERSION, "_commit_timestamp")
_FEED = "delta.enableChangeDataFeed"


class _Versions(Decoder):
    """Whole rows, which come or go as `arrive` says, until their version is ended."""

    name, title, arrive = "delta", "a Delta feed", True

    def __init__(self, cursor: Cursor) -> None:
        super().__init__(cursor, None)
        self.tables.chosen = cursor.table = self.name
        self.journal.is_table = self.journal.has_true_old_rows = True
        self.track = cursor.track(self.name, Whole)

    def _decode(self, row: Any, messages: Messages, number: int) -> None:
        old, new = (None, row) if self.arrive else (row, None)
        self.journal.changes.append((old, new, messages.locate, number))

    def end(self, version: int) -> None:
        self.track.judge((version,), 0, version)
        self.track.end()


class Delta(Source):
    def __init__(self, request: Request, facts: Mapping[str, Any]) -> None:
        super().__init__(request, facts)
        self._deltalake, self._is_idle = client("deltalake", "delta"), False

    @contextlib.contextmanager
    def _explained(self, version: int | None = None) -> Iterator[None]:
        """The client raises many classes, and plain `Exception` too."""
        try:
            yield
        except (SketchError, MemoryError):
            raise
        except Exception as error:
            cause = self.request.hidden(error)
            if any(sign in cause.lower() for sign in ("sending request", "timed out", "503")):
                raise Unreachable(f"{self.request.name}: {cause}") from None
            if version is None:
                what = "a Delta table, postgresql://HOST/DATABASE or kafka://HOST:PORT/TOPIC"
                raise SketchValueError(f"{self.request.name} is not {what}: {cause}") from None
            why = "as happens after VACUUM, or while the feed is off"
            raise Broken(
                f"version {version} cannot be read, {why}: {cause}", advice=START_ANEW
            ) from None

    def connect(self) -> None:
        options = {name: str(value) for name, value in self.request.config.items()}
        with self._explained():
            self._table = self._deltalake.DeltaTable(self.request.address, storage_options=options)
            self._goal, found = self._table.version(), self._table.metadata()
        self._id = found.id
        if self.facts.get("id", found.id) != found.id:
            cause = f"{self.request.name} is another table than the sketch has followed"
            raise Broken(cause, advice=START_ANEW)
        if found.configuration.get(_FEED, "").lower() != "true":
            raise SketchValueError(f"{self.request.name} needs the property {_FEED} = true")

    def primary_key(self) -> tuple[str, ...]:
        return ()

    def _following(self, target: Target) -> None:
        self.follower = Follower(target, _Versions, self.request.skips_bad)
        self._decoder: Any = self.follower.start(_Versions.name, is_strict=True)

    def _pour(self, batches: Iterable[Any], version: int, arrive: bool) -> Iterator[int]:
        """Hand on the rows, and now and then yield their number."""
        follower, done, self._decoder.arrive = self.follower, 0, arrive
        for batch in batches:
            names = [name for name in batch.schema.names if name not in _MARKS]
            source = open_source(pa.table(batch.select(names)), ids=follower.wants.ids)
            for some in tables.of_table(source, follower.wants, follower.journal.hints):
                follower.take(some._replace(locate=lambda _: Place(f"a row of version {version}")))
            yield (done := done + len(batch))

    def _batches(self, read: Callable[[], Any], version: int) -> Iterator[Any]:
        with self._explained(version):
            reader = pa.RecordBatchReader.from_stream(read())
            fields = [f.with_type(_WITHOUT_VIEWS.get(f.type, f.type)) for f in reader.schema]
            for batch in reader.cast(pa.schema(fields)):
                yield from (batch.slice(k, AT_ONCE) for k in range(0, len(batch), AT_ONCE))

    def _copy(self, most: int | None = None) -> None:
        for done in self._pour(self._batches(self._table.scan, self._goal), self._goal, True):
            self._decoder.track.end()
            if most and done >= most:
                break
        self._decoder.end(self._goal)
        self.follower.commit()

    def preview(self, target: Target, most: int | None) -> None:
        self._following(target)
        self._copy(most)

    def start(self, target: Target, is_empty: Callable[[], bool], save: Callable[[], None]) -> None:
        self._following(target)
        if not self._decoder.track.commit:
            if not is_empty():
                cause = "the sketch has rows, which a snapshot would bring again"
                raise SketchValueError(cause, advice="follow into a new file, with this as {like}")
            self.is_midway = True
            self._copy()
            self.is_midway = False
        if "id" not in self.facts:
            self.note(id=self._id)
            save()

    def poll(self) -> bool:
        version = self._decoder.track.commit[0] + 1
        if version > self._goal + 1:
            cause = f"the table ends at version {self._goal}, before the sketch's"
            raise Broken(f"{cause}, so it has been put back", advice=START_ANEW)
        if version > self._goal:
            self.follower.commit()
            if self._is_idle:
                time.sleep(_QUIET_SECONDS)
                self.connect()
            self._is_idle = True
            return True
        # What goes must go first. Reading the version twice spares sorting it in memory.
        for arrive in False, True:
            kinds = pa.array([kind for kind, arrives in ARRIVES.items() if arrives == arrive])
            feed = self._batches(lambda: self._table.load_cdf(version, version), version)
            some = (each.filter(pc.is_in(each[TYPE], kinds)) for each in feed)
            for _ in self._pour(filter(len, some), version, arrive):
                pass
        self._decoder.end(version)
        return version >= self._goal

    def lag(self) -> str:
        return f"{self._table.version() - self._decoder.track.commit[0]:,} versions"
