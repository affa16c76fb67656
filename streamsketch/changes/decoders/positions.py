"""Where an event of Debezium stands in its database's order of commits.

A position is the commit's place, 0 in a snapshot or else 1, and a step. So a snapshot precedes
every change at the same place. Only the order of commits is relied on: no connector promises that
its steps rise within one.
"""

from typing import Any

from streamsketch.changes.cursor import Commit, Serial, Track


def position_of(source: dict[str, Any], phase: int, track: Track) -> tuple[Commit | None, int]:
    if sequence := source.get("sequence"):
        return _of_postgres(sequence, phase, track)
    if file := source.get("file"):  # MySQL and MariaDB: that of the statement
        return (int(file.rpartition(".")[2]) << 64 | source["pos"], phase), 0
    if commit := source.get("commit_lsn"):  # SQL Server, Db2 and Informix
        change = source.get("change_lsn") or "0"
        return (int(commit.replace(":", ""), 16), phase), int(change.replace(":", ""), 16)
    if commit := source.get("commit_scn"):  # Oracle, where transactions can share one
        return (int(commit), phase), 0
    if not phase and (commit := source.get("scn")):
        return (int(commit), phase), 0
    return None, 0


def _of_postgres(sequence: str, phase: int, track: Track) -> tuple[Commit, int]:
    """An event's own LSN goes back where transactions interleave, but not the commit's before it.

    A connector that has lost its offsets no longer says which commit went before. Whatever is
    beyond every LSN so far is new all the same.
    """
    before, _, own = sequence.partition(",")
    before, own = before.strip('[" '), own.strip('" ]')
    commit, lsn = 0 if before == "null" else int(before), 0 if own == "null" else int(own)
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
