"""Where an event of Debezium stands in its database's order of commits.

A position is the commit's place, 0 in a snapshot or else 1, and a step. So a snapshot precedes
every change at the same place. Only the order of commits is relied on: no connector promises that
its steps rise within one.
"""

from typing import Any

import orjson

from streamsketch.changes.cursor import Commit, Serial, Track

# The fields that tell apart the events of one commit and step.
_COORDINATES = ("event_serial_no", "scn", "rs_id", "ssn", "row_id")


def position_of(source: dict[str, Any], phase: int) -> tuple[Commit | None, int, list[Any]]:
    """An event's commit, step and further coordinates, in a database other than Postgres."""
    place, step = None, 0
    if file := source.get("file"):  # MySQL and MariaDB: that of the statement
        place = int(file.rpartition(".")[2]) << 64 | source["pos"]
    elif lsn := source.get("commit_lsn"):  # SQL Server and Db2
        place, step = (
            int(each.replace(":", ""), 16) for each in (lsn, source.get("change_lsn") or "0")
        )
    elif scn := source.get("commit_scn") or (not phase and source.get("scn")):  # Oracle
        place = int(scn)
    more = [*filter(None, map(source.get, _COORDINATES))]
    return None if place is None else (place, phase), step, more


def position_in_postgres(sequence: str, phase: int, track: Track) -> tuple[Commit, int]:
    """An event's own LSN goes back where transactions interleave, but not the commit's before it.

    A connector that has lost its offsets no longer says which commit went before. Whatever is
    beyond every LSN so far is new all the same.
    """
    before, own = orjson.loads(sequence)
    commit, lsn = int(before or 0), int(own or 0)
    if not commit and track.commit and track.commit[0] and lsn >= track.highest:
        commit = track.commit[0] if lsn == track.highest else track.highest + 1
    return (commit, phase), lsn


def serial_of(source: dict[str, Any]) -> Serial | None:
    """The transaction's number on the server that made it, where there may be several of those.

    MySQL's GTID is a server and a number, and MariaDB's a domain, a server and a number. Each
    keeps its GTID on a replica, whose log has other places. Oracle's instances commit in order
    only each by itself.
    """
    if gtid := source.get("gtid"):
        server, _, number = gtid.rpartition(":")
        if not server:
            server, number = gtid.partition("-")[0], gtid.rpartition("-")[2]
        return (server, int(number)) if number.isdigit() else None
    if (thread := source.get("redo_thread")) and (commit := source.get("commit_scn")):
        return f"thread {thread}", int(commit)
    return None
