"""Runs the workload under each REPLICA IDENTITY, and records it in each variant of each format."""

import tempfile
from collections.abc import Callable
from pathlib import Path

from simulators.following.server import Database, throwaway_server
from simulators.recording import workload
from simulators.recording.debezium import Connectors

IDENTITIES = ("default", "full")

# The second word of each name is the table's REPLICA IDENTITY.
WAL2JSON = {
    "wal2json_default_v1": "format-version=1 include-lsn=1",
    "wal2json_default_v1_bare": "format-version=1 include-types=0",
    "wal2json_full_v1_pretty": "format-version=1 include-lsn=1 pretty-print=1 include-xids=1",
    "wal2json_full_v1_chunks": "format-version=1 include-lsn=1 write-in-chunks=1 include-typmod=0",
    "wal2json_default_v2": "format-version=2 include-lsn=1",
    "wal2json_default_v2_bare": "format-version=2 include-types=0 include-transaction=0",
    "wal2json_full_v2": "format-version=2 include-lsn=1 include-pk=1 include-timestamp=1",
    "wal2json_full_v2_no_lsn": "format-version=2",
    "wal2json_full_v2_no_transactions": "format-version=2 include-lsn=1 include-transaction=0",
}
_NO_SCHEMA = "converter.schemas.enable=false"
DEBEZIUM = {
    "debezium_default": "",
    "debezium_default_bare": _NO_SCHEMA,
    "debezium_default_bare_strings": f"{_NO_SCHEMA} decimal.handling.mode=string "
    "time.precision.mode=isostring interval.handling.mode=string",
    "debezium_full": "provide.transaction.metadata=true heartbeat.interval.ms=3000 "
    "time.precision.mode=adaptive_time_microseconds",
    "debezium_full_connect": "decimal.handling.mode=double time.precision.mode=connect "
    "binary.handling.mode=hex",
    "debezium_full_strings": "decimal.handling.mode=string time.precision.mode=isostring "
    "interval.handling.mode=string",
    # These leave the slot where it is, and lose their latest offsets in the crash.
    "debezium_full_redelivered": "lsn.flush.mode=manual time.precision.mode=nanoseconds",
    "debezium_default_bare_redelivered": f"lsn.flush.mode=manual {_NO_SCHEMA} "
    "decimal.handling.mode=double provide.transaction.metadata=true",
}


def record() -> dict[str, str]:
    """The text of each sample, by its file's name."""
    with throwaway_server(tcp=True) as server, tempfile.TemporaryDirectory() as folder:
        databases = {identity: server.create(f"shop_{identity}") for identity in IDENTITIES}
        for identity, database in databases.items():
            workload.create(database, identity)
            database.run("create publication everything for all tables")
            database.run(f"select pg_create_logical_replication_slot('{identity}', 'wal2json')")
        connectors = Connectors(Path(folder))
        for name, settings in DEBEZIUM.items():
            connectors.add(name, databases[name.split("_")[1]], _pairs(settings))

        def table() -> str:
            (text,) = {each.csv("select * from rides order by id") for each in databases.values()}
            return text

        def run(part: Callable[[Database], None], number: int) -> None:
            """Run a part of the workload, and wait until the row that marks its end comes out."""
            for database in databases.values():
                part(database)
                database.run(f"insert into drivers values ({100 + number}, 'end of part {number}')")
            connectors.wait_for(f"end of part {number}")

        samples = {"postgres_snapshot.csv": table()}
        with connectors.running():
            connectors.wait_for('"snapshot":"last"')
            run(lambda _: None, 0)
        with connectors.losing_offsets("*_redelivered"), connectors.running(crash=True):
            run(workload.first_part, 1)
        with connectors.running():
            run(workload.second_part, 2)
            samples["postgres_before_truncate.csv"] = table()
            run(workload.last_part, 3)
        samples["postgres_final.csv"] = table()
        samples |= {f"{name}.jsonl": text for name, text in connectors.written().items()}
        for name, options in WAL2JSON.items():
            identity = name.split("_")[1]
            samples[f"{name}.jsonl"] = _peek(databases[identity], identity, _pairs(options))
        return samples


def _pairs(settings: str) -> dict[str, str]:
    return dict(setting.split("=") for setting in settings.split())


def _peek(database: Database, slot: str, options: dict[str, str]) -> str:
    listed = ", ".join(f"'{name}', '{value}'" for name, value in options.items())
    return database.run(
        f"select data from pg_logical_slot_peek_changes('{slot}', null, null, {listed})"
    )
