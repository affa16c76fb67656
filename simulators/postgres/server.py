"""A throwaway Postgres server, and sessions on it through `psql`."""

import contextlib
import os
import pwd
import shutil
import socket
import subprocess
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

HOW_TO_INSTALL = (
    "this needs PostgreSQL and its wal2json plugin; on Debian 12:\n"
    "  apt-get install postgresql postgresql-15-wal2json"
)
PSQL = ["psql", "-XqAt", "-v", "ON_ERROR_STOP=1"]
_DONE = "-- done --"


@dataclass(frozen=True)
class Database:
    """Where a database is. With `environment`, Postgres's own commands find it."""

    programs: Path
    socket_folder: Path
    port: int
    name: str = "postgres"

    @property
    def environment(self) -> dict[str, str]:
        """Without the caller's own PG variables, which could lead to another server."""
        return {name: value for name, value in os.environ.items() if not name.startswith("PG")} | {
            "PATH": os.pathsep.join([str(self.programs), os.environ["PATH"]]),
            "PGHOST": str(self.socket_folder),
            "PGPORT": str(self.port),
            "PGUSER": "postgres",
            "PGDATABASE": self.name,
        }

    def run(self, sql: str) -> str:
        """Run statements in a session of their own, and return what they print."""
        return subprocess.check_output(PSQL, input=sql, env=self.environment, encoding="utf-8")

    def csv(self, query: str) -> str:
        return self.run(f"copy ({query}) to stdout csv header")

    def create(self, name: str) -> "Database":
        """Make another database on the same server."""
        self.run(f"create database {name}")
        return replace(self, name=name)

    @contextlib.contextmanager
    def session(self) -> Iterator["Session"]:
        pipes: dict[str, Any] = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        with subprocess.Popen(PSQL, env=self.environment, encoding="utf-8", **pipes) as psql:
            yield Session(psql)


class Session:
    """A connection that stays open, so that its transactions can interleave with others."""

    def __init__(self, psql: subprocess.Popen[str]) -> None:
        self._psql = psql

    def run(self, sql: str) -> str:
        """Run statements that end in semicolons, and return what they print."""
        assert self._psql.stdin and self._psql.stdout
        print(f"{sql}\n\\echo '{_DONE}'", file=self._psql.stdin, flush=True)
        lines: list[str] = []
        for line in self._psql.stdout:
            if line.strip() == _DONE:
                return "".join(lines)
            lines.append(line)
        raise RuntimeError(f"psql failed on: {sql[:200]}")


@contextlib.contextmanager
def throwaway_server(tcp: bool = False) -> Iterator[Database]:
    """A new server on a Unix socket, and with `tcp` on 127.0.0.1 too. It leaves nothing behind."""
    programs, owner = _programs(), _owner()
    with tempfile.TemporaryDirectory(prefix="postgres-") as name:
        folder, port = Path(name), _free_port() if tcp else 5432
        if owner:
            os.chown(folder, owner["user"], owner["group"])

        def call(program: str, *arguments: str) -> None:
            command = [str(programs / program), "-D", str(folder / "data"), *arguments]
            subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL, **owner)

        call("initdb", "-U", "postgres", "-A", "trust", "-E", "UTF8", "--no-locale", "--no-sync")
        settings = {
            "listen_addresses": "127.0.0.1" if tcp else "",
            "port": port,
            "unix_socket_directories": folder,
            "wal_level": "logical",
            "max_replication_slots": 32,
            "max_wal_senders": 32,
            "timezone": "UTC",
            "fsync": "off",
        }
        with open(folder / "data" / "postgresql.conf", "a", encoding="utf-8") as file:
            file.writelines(f"{key} = '{value}'\n" for key, value in settings.items())
        call("pg_ctl", "start", "--wait", "--log", str(folder / "log"))
        try:
            database = Database(programs, folder, port)
            _check_plugin(database)
            yield database
        finally:
            call("pg_ctl", "stop", "--wait", "--mode", "immediate")


def _programs() -> Path:
    """The folder of the server's programs, which Debian keeps off the PATH."""
    for plugin in sorted(Path("/usr/lib/postgresql").glob("*/lib/wal2json.so"), reverse=True):
        if (plugin.parent.parent / "bin" / "initdb").exists():
            return plugin.parent.parent / "bin"
    if initdb := shutil.which("initdb"):
        return Path(initdb).resolve().parent
    raise SystemExit(HOW_TO_INSTALL)


def _check_plugin(database: Database) -> None:
    try:
        database.run("select pg_create_logical_replication_slot('probe', 'wal2json', true)")
    except subprocess.CalledProcessError:
        raise SystemExit(HOW_TO_INSTALL) from None


def _owner() -> dict[str, Any]:
    """Whom to run the server as, in `subprocess`'s terms. Postgres refuses to run as root."""
    if os.geteuid():
        return {}
    nobody = pwd.getpwnam("nobody")
    return {"user": nobody.pw_uid, "group": nobody.pw_gid, "extra_groups": []}


def _free_port() -> int:
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]
