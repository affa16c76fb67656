"""Events as each of Debezium's connectors places them, for the histories of `test_following`."""

import json
from types import SimpleNamespace

HOUR = 3_600_000


def postgres(number, k, **_):
    lsn = 10**6 * (number + 5) - 2_500_000 * (number % 3 == 1) + k  # transactions interleave
    return {"txId": number + 1, "sequence": json.dumps([str(10**6 * (number + 5)), str(lsn)])}


def mysql(number, k, file=412, **_):
    return {"file": f"binlog.{file:06}", "pos": 900 * number + 100 * (k // 2) + 4, "row": k % 2}


def mysql_with_gtids(number, k, server="3e11fa47-71ca-11e1", **more):
    return mysql(number, k, **more) | {"gtid": f"{server}:{number + 1}"}


def mariadb(number, k, server="1", **more):
    return mysql(number, k, **more) | {"gtid": f"0-{server}-{number + 1}"}


def sqlserver(number, k, **_):
    """The LSNs of the changes do not rise."""
    lsns = (f"00000030:{number + 1:08x}:{n:04x}" for n in (999, 50 + 7 * k % 5))
    return dict(zip(["commit_lsn", "change_lsn"], lsns, strict=True)) | {"event_serial_no": 1 + k}


def db2(number, k, **_):
    lsns = (f"00000000:00001c35:{100 * number + n:016x}" for n in (99, k))
    return dict(zip(["commit_lsn", "change_lsn"], lsns, strict=True))


def oracle(number, k, **_):
    """Two transactions share each commit's SCN."""
    found = {"txId": f"t{number}", "commit_scn": str(100 + number // 2), "scn": str(90 + k // 3)}
    return found | {"rs_id": f"0x{number:04x}.{k:04x}", "ssn": 0}


def oracle_rac(number, k, **_):
    """The second instance's commits are mined late."""
    late = {"redo_thread": 1 + number % 2, "commit_scn": str(100 + 10 * number - 25 * (number % 2))}
    return oracle(number, k) | late


ALL = [postgres, mysql, mysql_with_gtids, mariadb, sqlserver, db2, oracle, oracle_rac]


def events(place, transactions, first=0, made=HOUR, sent=HOUR, **options):
    """`made` and `sent` are the times of the first in the database and in the connector."""
    found = []
    for number, (changes, _) in enumerate(transactions, first):
        for k, (old, new) in enumerate(changes):
            source = {"name": "shop", "db": "shop", "table": "t"} | place(number, k, **options)
            source |= {"ts_ms": made + number} if made else {}
            moves = old and new and old["id"] != new["id"]
            for before, after in [(old, None), (None, new)] if moves else [(old, new)]:
                op = "u" if before and after else "c" if after else "d"
                event = {"before": before, "after": after, "source": source, "op": op}
                found.append(event | {"ts_ms": sent + len(found)})
    return found


def in_kafka(values, partition=0, first=0, time=HOUR):
    return [
        SimpleNamespace(value=value, topic="t", partition=partition, offset=k, timestamp=time + k)
        for k, value in enumerate(values, first)
    ]
