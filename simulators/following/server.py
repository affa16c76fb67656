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

    @property
    def url(self) -> str:
        return f"postgresql://postgres@/{self.name}?host={self.socket_folder}&port={self.port}"

    def control(self, action: str, mode: str = "fast") -> None:
        """Have the server "start", "stop" or "restart". The `mode` "immediate" is a crash."""
        more = "--wait", "--mode", mode, "--log", str(self.socket_folder / "log")
        self.call("pg_ctl", action, *more)

    def call(self, program: str, *arguments: str) -> None:
        folder = self.socket_folder
        command = [str(self.programs / program), "-D", str(folder / "data"), *arguments]
        subprocess.run(command, cwd=folder, check=True, stdout=subprocess.DEVNULL, **_owner())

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
    if (programs := find_programs()) is None:
        raise SystemExit("this needs PostgreSQL; on Debian: apt-get install postgresql")
    owner = _owner()
    with tempfile.TemporaryDirectory(prefix="postgres-") as name:
        folder, port = Path(name), _free_port() if tcp else 5432
        if owner:
            os.chown(folder, owner["user"], owner["group"])
        database = Database(programs, folder, port)
        database.call("initdb", "-Upostgres", "-Atrust", "-EUTF8", "--no-locale", "--no-sync")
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
        database.control("start")
        try:
            yield database
        finally:
            database.control("stop", "immediate")


def find_programs() -> Path | None:
    """The folder of the server's programs, which Debian keeps off the PATH."""
    found = [
        shutil.which("initdb"),
        *sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))[::-1],
    ]
    return next((Path(each).resolve().parent for each in found if each), None)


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
