"""Following a table of Postgres, through a publication and a slot of the built-in pgoutput."""

import contextlib
import logging
import re
import secrets
import select
import struct
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from streamsketch.changes.batch import START_ANEW, Broken, Target
from streamsketch.changes.decoders.pgoutput import Copy, Pgoutput, locate, spelled
from streamsketch.changes.follower import Follower
from streamsketch.changes.sources.base import Request, Source, Unreachable, client
from streamsketch.changes.sources.catalog import Table
from streamsketch.changes.transports import AT_ONCE, Messages
from streamsketch.errors import Place, SketchError, SketchValueError

_QUIET_SECONDS, _REPORT_SECONDS, _SILENT_SECONDS = 0.2, 1.0, 120.0
_MOST_BYTES = 1 << 22  # to read at once
_SPELLING = (
    "set datestyle = iso; set intervalstyle = postgres; set timezone = utc; set bytea_output = hex;"
    "set extra_float_digits = 3; set statement_timeout = 0;"
    "set idle_in_transaction_session_timeout = 0"
)
_SERVER = """
select current_setting('wal_level'), pg_is_in_recovery(),
    has_database_privilege(current_database(), 'create'),
    current_setting('max_replication_slots')::int - (select count(*) from pg_replication_slots)"""
_DOMAINS = """
with recursive d(oid, base) as (select oid, typbasetype from pg_type where typtype = 'd'
    union select d.oid, typbasetype from d join pg_type t on t.oid = d.base and typtype = 'd')
select d.oid, base from d join pg_type t on t.oid = d.base and typtype <> 'd'"""
_SLOT = """
select confirmed_flush_lsn - '0/0', wal_status = 'lost' from pg_replication_slots
where slot_name = %s"""
_DROP_SLOT = """
select pg_drop_replication_slot(slot_name) from pg_replication_slots where slot_name = %s"""
_TRIES_TO_DROP = 25
# The transactions that last wrote its rows, which any change to the publication replaces.
_PUBLICATION = """
select p.xmin::text || ' ' || r.xmin::text from pg_publication p
join pg_publication_rel r on prpubid = p.oid where pubname = %s"""
# Classes of SQLSTATE: a connection, resources, a shutdown; then a busy slot, and a deadlock.
_PASSING = ("08", "53", "57P", "55006", "40")
_REFUSED = re.compile(
    r"authentication|does not exist|permission|must be|pg_hba|password|certificate"
)
_log = logging.getLogger("streamsketch")


class Postgres(Source):
    """It has one connection for the catalog, and one for the snapshot and then the stream."""

    def __init__(self, request: Request, facts: Mapping[str, Any]) -> None:
        super().__init__(request, facts)
        self._psycopg = client("psycopg", "postgres")
        self._connections: list[Any] = []
        self._saved = self._goal = self._end = 0
        self._has_ended = False  # the present copy, or the stream
        self._heard = self._reported = time.monotonic()

    # Talking to the server.

    @contextlib.contextmanager
    def _explained(self) -> Iterator[None]:
        try:
            yield
        except self._psycopg.Error as error:
            cause, state = self.request.hidden(error), error.sqlstate or ""
            cause = f"{self.request.name}: {cause}"
            is_lost = isinstance(error, self._psycopg.OperationalError) and not state
            is_lost = is_lost and not ("connection failed" in cause and _REFUSED.search(cause))
            if state.startswith(_PASSING) or is_lost:
                raise Unreachable(cause) from None
            if state in ("55000", "42704") and "slot" in cause:
                raise Broken(cause, advice=START_ANEW) from None
            raise SketchValueError(cause) from None

    def _opened(self, **more: str) -> Any:
        usual = {"connect_timeout": 10, "fallback_application_name": "streamsketch"}
        usual = {name: value for name, value in usual.items() if name not in self.request.address}
        settings = usual | dict(self.request.config) | more | {"client_encoding": "UTF8"}
        with self._explained():
            connect = self._psycopg.connect
            found = connect(
                self.request.address, autocommit=True, prepare_threshold=None, **settings
            )
            self._connections.append(found)
            found.execute(_SPELLING)
            return found

    def _query(self, sql: str, values: Any = None, connection: Any = None) -> list[Any]:
        with self._explained():
            found = (connection or self._catalog).execute(sql, values)
            return found.fetchall() if found.description else []

    def _begin_copy(self, sql: str) -> None:
        wire = self._stream.pgconn
        with self._explained():
            wire.send_query(sql.encode())
            while wire.flush():
                select.select([], [wire.socket], [], _QUIET_SECONDS)
            self._raise_failure(self._result())

    def _result(self) -> Any:
        wire = self._stream.pgconn
        while wire.is_busy():
            select.select([wire.socket], [], [], _QUIET_SECONDS)
            wire.consume_input()
        return wire.get_result()

    def _raise_failure(self, result: Any) -> None:
        if result is not None and result.status == self._psycopg.pq.ExecStatus.FATAL_ERROR:
            raise self._psycopg.errors.error_from_result(result)

    def _received(self) -> list[bytes] | None:
        """What comes within a moment, or None once the copy has ended."""
        wire, found, room = self._stream.pgconn, list[bytes](), _MOST_BYTES
        deadline = time.monotonic() + _QUIET_SECONDS
        with self._explained():
            while len(found) < AT_ONCE and room > 0:
                size, data = wire.get_copy_data(1)
                if size > 0:
                    found.append(bytes(data))
                    room -= size
                elif size < 0:
                    while (result := self._result()) is not None:
                        self._raise_failure(result)
                    self._has_ended = True
                    return found or None
                else:
                    wait = 0.002 if found else deadline - time.monotonic()
                    if (
                        time.monotonic() > deadline
                        or not select.select([wire.socket], [], [], wait)[0]
                    ):
                        break
                    wire.consume_input()
        return found

    def _report(self) -> None:
        """Tell the server what is saved, and ask how far it has come."""
        wire, saved = self._stream.pgconn, self._saved
        with self._explained():
            wire.put_copy_data(struct.pack(">cQQQq?", b"r", saved, saved, saved, 0, True))
            wire.flush()
        self._reported = time.monotonic()

    # Checking.

    def connect(self) -> None:
        self._catalog = self._opened()
        self._version = self._catalog.info.server_version
        if self._version < 130000:
            raise SketchValueError("follow needs Postgres 13 or later")
        if not (name := self.request.table or self.facts.get("relation")):
            raise SketchValueError("a database has many tables", advice="name one with {table}")
        ((level, is_standby, may_create, free_slots),) = self._query(_SERVER)
        is_new = "shape" not in self.facts
        faults = {
            f"wal_level is {level}: set it to logical, and restart the server": level != "logical",
            "the server is a standby: follow its primary": is_standby,
            "the user needs CREATE on the database, for a publication": is_new and not may_create,
            "no slot is free: raise max_replication_slots": "slot" not in self.facts
            and free_slots < 1,
        }
        lacking = [fault for fault, is_so in faults.items() if is_so]
        try:
            self._stream = self._opened(replication="database")
        except Unreachable:
            raise
        except SketchValueError as error:
            lacking.append(f"the user needs the REPLICATION attribute ({error.cause})")
        else:
            self._check_server()
        self._table = Table(self._query, name)
        if (
            not is_new
            and self._table.oid != self.facts["shape"]["oid"]
            and self._table.name != self.facts["relation"]
        ):
            raise SketchValueError(f"the sketch follows {self.facts['relation']}, not {name}")
        if lacking := lacking + self._table.lacks(self._version, is_new):
            raise SketchValueError(f"cannot follow {self._table.name}: {'; '.join(lacking)}")

    def _check_server(self) -> None:
        ((system, timeline, lsn, database),) = self._query("IDENTIFY_SYSTEM", None, self._stream)
        self._goal = self._end = _lsn(lsn)
        self._server = [str(system), int(timeline), str(database)]
        if "shape" in self.facts and (known := self.facts["server"]) != self._server:
            is_copy = known[::2] == self._server[::2]
            what = (
                "a promoted or restored copy of the server"
                if is_copy
                else "another server or database than"
            )
            cause = f"{self.request.name} is {what} that the sketch has followed"
            raise Broken(cause, advice=START_ANEW)

    def primary_key(self) -> tuple[str, ...]:
        if not (key := self._table.primary_key or self._table.leaves[0].identity):
            cause = f"{self._table.name} has no primary key"
            raise SketchValueError(cause, advice="make the sketch with {ids}")
        return tuple(key)

    def prepare(self) -> None:
        name = self._query("select %s::oid::regclass::text", [self._table.oid])[0][0]
        table = Table(self._query, self._table.name if name.isdigit() else name)
        table.check_since(self.facts["shape"], self._target.wants)
        if self._query(_PUBLICATION, [self.facts["slot"]]) != [(self.facts["publication"],)]:
            cause = f"the publication {self.facts['slot']} has been changed or dropped"
            raise Broken(cause, advice=START_ANEW)
        if lacking := table.lacks(self._version, False):
            raise Broken(f"cannot follow {table.name}: {'; '.join(lacking)}")
        self._table = table
        self._decoder.journal.may_clash = table.has_deferred_key
        if table.shape() != self.facts["shape"]:
            self.note(shape=table.shape())

    # Following.

    def _following(self, target: Target, kind: type[Pgoutput]) -> Any:
        name, types = self.facts.get("relation", self._table.name), dict(self._query(_DOMAINS))
        self.follower = Follower(
            target, lambda cursor: kind(cursor, name, types), self.request.skips_bad
        )
        return self.follower.start(Pgoutput.name, is_strict=True)

    def _copy(self, decoder: Copy, limit: int | None = None) -> None:
        columns = [
            (c.name, decoder.column(c.name, c.type)) for c in self._table.sent(self._version)
        ]
        decoder.columns = [column for _, column in columns if column.read]
        names = ", ".join('"' + column.name.replace('"', '""') + '"' for column in decoder.columns)
        self._begin_copy(
            f"copy (select {names} from {self._table.name} limit {limit or 'all'}) to stdout"
        )
        done, self._has_ended = 1, False
        while not self._has_ended:
            if lines := self._received():
                self.follower.take(Messages(lines, _in_snapshot, done))
                done += len(lines)
        self.follower.commit()

    def preview(self, target: Target, most: int | None) -> None:
        self._copy(self._following(target, Copy), most)

    def start(self, target: Target, is_empty: Callable[[], bool], save: Callable[[], None]) -> None:
        self._target = target
        if "shape" not in self.facts:
            if not is_empty():
                cause = "the sketch has rows, which a snapshot would bring again"
                raise SketchValueError(cause, advice="follow into a new file, with this as {like}")
            self._table.check_for(target.wants, self._version)
            try:
                self._take_snapshot(target, save)
            except BaseException:
                if self.is_midway:  # a slot without its snapshot is of no use
                    self.close()
                    with contextlib.suppress(SketchError):
                        self.release()
                raise
        self._decoder = self._following(target, Pgoutput)
        slot, (self._saved,) = self.facts["slot"], self._decoder.track.commit
        self._decoder.leaves = set(self.facts["filled"])
        self._check_slot()
        self.prepare()
        options = f"proto_version '1', publication_names '{slot}'"
        self._begin_copy(
            f"START_REPLICATION SLOT {slot} LOGICAL {spelled(self._saved)} ({options})"
        )
        self._check_slot()  # nobody else can move it now
        self._has_ended, self._heard = False, time.monotonic()
        self._report()

    def _take_snapshot(self, target: Target, save: Callable[[], None]) -> None:
        """The file names the slot before that is made, so that no crash leaves one unknown."""
        decoder, table = self._following(target, Copy), self._table
        self.note(slot=self.facts.get("slot") or f"streamsketch_{secrets.token_hex(8)}")
        self.is_midway, slot = True, self.facts["slot"]
        save()
        self.release()
        is_generated = any(column.generated for column in table.sent(self._version))
        options = " with (publish_generated_columns = stored)" * is_generated
        only = "only " * (table.oid in {leaf.oid for leaf in table.leaves})
        self._query(f"create publication {slot} for table {only}{table.name}{options}")
        _log.warning(
            f"making the slot and the publication {slot}. A slot that is left behind fills the "
            "server's disk, so when you are done, run follow with --stop"
        )
        self._query("begin read only isolation level repeatable read", None, self._stream)
        command = f"CREATE_REPLICATION_SLOT {slot} LOGICAL pgoutput USE_SNAPSHOT"
        start = _lsn(self._query(command, None, self._stream)[0][1])
        self._copy(decoder)
        self._query("commit", None, self._stream)
        decoder.track.judge((start,), 0, "the snapshot")
        decoder.track.end()
        ((publication,),) = self._query(_PUBLICATION, [slot])
        self.note(filled=[leaf.oid for leaf in table.leaves])
        self.note(
            relation=table.name, shape=table.shape(), server=self._server, publication=publication
        )
        self.follower.commit()
        self.is_midway = False
        save()

    def _check_slot(self) -> None:
        slot, saved = self.facts["slot"], spelled(self._saved)
        found = self._query(_SLOT, [slot])
        if not found or found[0][1]:
            how = "lost, with the log that it kept" if found else "dropped"
            fault = f"the slot {slot} has been {how}"
        elif found[0][0] > self._saved:
            fault = f"the slot is at {spelled(int(found[0][0]))}, ahead of this file at {saved}"
            raise Broken(
                f"{fault}, so the file is an old copy", advice=f"use the latest, or {START_ANEW}"
            )
        elif self._saved > self._query("select pg_current_wal_lsn() - '0/0'")[0][0]:
            fault = f"the server's log ends before {saved}, so it has been restored"
        else:
            return
        raise Broken(fault, advice=START_ANEW)

    def poll(self) -> bool:
        if self._has_ended:
            raise Unreachable(f"{self.request.name} has ended the stream")
        if found := self._received():
            notices = [data for data in found if data[0] == ord("k")]
            self.is_urgent |= any(data[17] for data in notices)
            self.follower.take(Messages(found, locate, 0))
            self._heard = time.monotonic()
            if len(self._decoder.leaves) > len(self.facts["filled"]):
                self.note(filled=sorted(self._decoder.leaves))
        elif time.monotonic() - self._heard > _SILENT_SECONDS:
            raise Unreachable(f"{self.request.name} has fallen silent")
        else:
            self.follower.commit()
        if not self._has_ended and time.monotonic() - self._reported > _REPORT_SECONDS:
            self._report()
        return self._decoder.track.commit >= (self._goal,)

    def acknowledge(self) -> None:
        if not (self.is_midway or self._has_ended):
            (self._saved,) = self._target.offsets[self.facts["relation"]]["at"]
            self.is_urgent = False
            self._report()

    def lag(self) -> str:
        (saved,) = self._target.offsets[self.facts["relation"]]["at"]
        with contextlib.suppress(Unreachable):
            self._end = int(self._query("select pg_current_wal_flush_lsn() - '0/0'")[0][0])
        return f"{max(self._end - saved, 0):,} bytes of log"

    def release(self) -> str:
        if not (slot := self.facts.get("slot")):
            return "nothing"
        if not self._connections:
            self._catalog = self._opened()
        had = self._query(_SLOT, [slot]) or self._query(_PUBLICATION, [slot])
        for tries_left in reversed(range(_TRIES_TO_DROP)):
            try:
                self._query(_DROP_SLOT, [slot])
                break
            except Unreachable:  # the server's side of a closed connection holds it for a moment
                if not tries_left:
                    raise
                time.sleep(_QUIET_SECONDS)
        self._query(f"drop publication if exists {slot}")
        return f"the slot and the publication {slot}" if had else "nothing"

    def close(self) -> None:
        while self._connections:
            self._connections.pop().close()


def _lsn(text: str) -> int:
    high, low = text.split("/")
    return int(high, 16) << 32 | int(low, 16)


def _in_snapshot(number: int) -> Place:
    return Place(f"row {number} of the snapshot")
