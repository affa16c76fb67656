"""The formats in which a database may report its changes. A new format is one line of `FORMATS`.

A transaction is a list of (old, new) rows, of which one may be None. A format turns the n-th
transaction into messages.
"""

import base64
import datetime as dt
import json
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import partial
from types import SimpleNamespace

import pyarrow as pa

from tests.histories import forms
from tests.histories.columns import NAIVE, ZONED, Layout, number
from tests.histories.forms import as_json

TRUNCATE = None, None
UNSENT = "__debezium_unavailable_value"
CONNECT = {  # Postgres's types in Kafka Connect
    "integer": {"type": "int32"},
    "bigint": {"type": "int64"},
    "double precision": {"type": "double"},
    "boolean": {"type": "boolean"},
    "text": {"type": "string"},
    "uuid": {"type": "string", "name": "io.debezium.data.Uuid"},
    "date": {"type": "int32", "name": "io.debezium.time.Date"},
    NAIVE: {"type": "int64", "name": "io.debezium.time.MicroTimestamp"},
    ZONED: {"type": "string", "name": "io.debezium.time.ZonedTimestamp"},
    "time without time zone": {"type": "int64", "name": "io.debezium.time.MicroTime"},
    "interval": {"type": "int64", "name": "io.debezium.time.MicroDuration"},
    "numeric(12,2)": {
        "type": "bytes",
        "name": "org.apache.kafka.connect.data.Decimal",
        "parameters": {"scale": "2"},
    },
}


@dataclass(frozen=True)
class Database:
    """A table whose old rows are reported whole if `full`, and otherwise by their ids.

    If it `toasts`, an update leaves out text that has not changed, as Postgres does if it is long.
    """

    layout: Layout
    full: bool
    toasts: bool

    @property
    def identity(self):
        return self.layout.columns if self.full else self.layout.ids

    def moves(self, old, new):
        return old and new and any(old[c.name] != new[c.name] for c in self.layout.ids)

    def unsent(self, old, new):
        if not (self.toasts and old and new) or self.moves(old, new):
            return []
        texts = [column for column in self.layout.features if column.is_text]
        return [c for c in texts if new[c.name] is not None and new[c.name] == old[c.name]]


def as_connect(value):
    match value:
        case Decimal():
            return base64.b64encode(int(value * 100).to_bytes(4, "big", signed=True)).decode()
        case dt.datetime(tzinfo=None):
            return (value - dt.datetime(1970, 1, 1)) // dt.timedelta(microseconds=1)
        case dt.datetime():
            return as_isostring(value)
        case dt.date():
            return int(number(value))
        case dt.time() | dt.timedelta():
            return round(number(value) * 1e6)
    return as_json(value)


def as_isostring(value):
    """With Debezium's `time.precision.mode=isostring` and `decimal.handling.mode=double`."""
    match value:
        case dt.datetime() if value.tzinfo:
            return as_isostring(value.astimezone(dt.UTC).replace(tzinfo=None))
        case dt.date() | dt.time():
            return value.isoformat() + "Z"
        case dt.timedelta():
            return f"P0Y0M{value.days}DT0H0M{value.total_seconds() % 86_400:g}S"
    return as_json(value)


def debezium(database, transaction, n, schemas):
    columns, spell = database.layout.columns, as_connect if schemas else as_isostring
    events = []
    for old, new in transaction:
        before = old and {c.name: spell(old[c.name]) for c in database.identity}
        after = new and {c.name: spell(new[c.name]) for c in columns}
        if (old, new) == TRUNCATE:
            events.append({"op": "t"})
        elif old and new and not database.moves(old, new):
            if not database.full:
                before, after = None, after | {c.name: UNSENT for c in database.unsent(old, new)}
            events.append({"op": "u", "before": before, "after": after})
        else:
            events += [{"op": "d", "before": before, "after": None}] if old else []
            events += [{"op": "c", "before": None, "after": after}] if new else []
    for k, event in enumerate(events):
        source = {"connector": "postgresql", "name": "shop", "schema": "public", "table": "t"}
        lsn = 1000 * n + 8 * (k + 1)
        event["source"] = source | {"txId": n, "lsn": lsn, "sequence": f'["{1000 * n}","{lsn}"]'}
    if not schemas:
        return events
    fields = [{"field": c.name, "optional": True, **CONNECT[c.type.postgres]} for c in columns]
    rows = [{"field": side, "type": "struct", "fields": fields} for side in ("before", "after")]
    return [{"schema": {"type": "struct", "fields": rows}, "payload": event} for event in events]


def _lsn(position):
    return f"0/{position:X}"


def _cells(row, columns):
    return [
        {"name": c.name, "type": c.type.postgres, "value": as_json(row[c.name])} for c in columns
    ]


def wal2json_2(database, transaction, n):
    commit = {"lsn": _lsn(1000 * n + 900), "nextlsn": _lsn(1000 * n + 948)}
    events = []
    for k, (old, new) in enumerate(transaction):
        action = "U" if old and new else "D" if old else "I" if new else "T"
        event = {"action": action, "lsn": _lsn(1000 * n + k), "schema": "public", "table": "t"}
        if new:
            sent = [c for c in database.layout.columns if c not in database.unsent(old, new)]
            event["columns"] = _cells(new, sent)
        if old:
            event["identity"] = _cells(old, database.identity)
        events.append(event)
    if n % 3 == 0:
        events.insert(1, events[0] | {"table": "another"})
    return [{"action": "B", **commit}, *events, {"action": "C", **commit}]


def wal2json_1(database, transaction, n):
    def lists(prefix, cells):
        return {f"{prefix}{part}s": [c[part] for c in cells] for part in ("name", "type", "value")}

    begin, *events, _ = wal2json_2(database, transaction, n)
    changes = []
    for event in events:
        kind = {"I": "insert", "U": "update", "D": "delete"}[event["action"]]
        change = {"kind": kind, "schema": "public", "table": event["table"]}
        if "columns" in event:
            change |= lists("column", event["columns"])
        if "identity" in event:
            change["oldkeys"] = lists("key", event["identity"])
        changes.append(change)
    return [{"nextlsn": begin["nextlsn"], "change": changes}]


def delta(database, transaction, n):
    marked = []
    for old, new in transaction:
        marks = ("update_preimage", "update_postimage") if old and new else ("delete", "insert")
        marked += [(row, mark) for row, mark in zip((old, new), marks, strict=True) if row]
    return [row | {"_change_type": mark, "_commit_version": n} for row, mark in marked]


def diff(database, transaction, n):
    signed = [pair for old, new in transaction for pair in ((old, -1), (new, 1))]
    return [row | {"mz_timestamp": n, "mz_diff": sign} for row, sign in signed if row]


def _consumed(message, offset, partition=0):
    value = json.dumps(message, default=as_json).encode()
    return SimpleNamespace(value=value, topic="t", partition=partition, offset=offset)


def as_messages(messages, batch, chance):
    """Dicts, JSON texts, a consumer's messages or a file. `messages` maps an offset to each."""
    consumed = tuple(_consumed(message, offset) for offset, message in messages.items())
    texts = [each.value.decode() for each in consumed]
    (path := batch.path(".jsonl")).write_text("".join(text + "\n" for text in texts))
    return chance.choice([[json.loads(text) for text in texts], iter(texts), consumed, path])


def as_partitions(messages, batch, chance):
    """Debezium's events from a topic of three partitions, of which any may run ahead."""
    consumed = []
    for offset, message in messages.items():
        row = message["payload"]["after"] or message["payload"]["before"]
        partition = zlib.crc32(repr(row[batch.names[0]]).encode()) % 3
        consumed.append(_consumed(message, offset, partition))
    lags = [chance.choice([0, 3, 100]) for _ in range(3)]
    return sorted(consumed, key=lambda each: each.offset + lags[each.partition])


def as_table(messages, batch, chance):
    messages = list(messages.values())
    table = forms.arrow(replace(batch, rows=messages), chance)
    for mark in [name for name in messages[0] if name not in batch.names]:
        table = table.append_column(mark, pa.array([message[mark] for message in messages]))
    return chance.choice([lambda: table, table.to_reader, table.to_pandas])()


@dataclass(frozen=True)
class Format:
    """How transactions become messages, and the form in which those are delivered."""

    name: str
    encode: Callable
    form: forms.Form
    truncates: bool = False
    versioned: bool = False  # it has whole old rows, and names a row only once in a transaction
    framed: bool = False  # a transaction that was cut is not applied, and must be sent anew
    ordered: bool = True  # transactions come one after another

    @property
    def takes_junk(self):
        return self.form.write is as_messages


TABLE, TYPED = forms.Form(as_table), forms.Form(as_messages)
UNTYPED = forms.Form(as_messages, blurs=frozenset(["lookalike", "time"]))
CONNECTED = forms.Form(as_messages, blurs=frozenset(["lookalike"]))  # a string may be a decimal
PARTITIONED = replace(CONNECTED, write=as_partitions)
FORMATS = [
    Format("debezium", partial(debezium, schemas=True), CONNECTED, truncates=True),
    Format("bare debezium", partial(debezium, schemas=False), UNTYPED, truncates=True),
    Format("partitions", partial(debezium, schemas=True), PARTITIONED, ordered=False),
    Format("wal2json 1", wal2json_1, TYPED, framed=True),
    Format("wal2json 2", wal2json_2, TYPED, truncates=True, framed=True),
    Format("delta", delta, TABLE, versioned=True),
    Format("diff table", diff, TABLE, versioned=True),
    Format("diff messages", diff, UNTYPED, versioned=True),
]
