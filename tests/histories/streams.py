"""The formats in which a database may report its changes. A new format is one line of `FORMATS`.

A transaction is a list of (old, new) rows, of which one may be None. A format turns the n-th
transaction into messages.
"""

import base64
import datetime as dt
import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from decimal import Decimal
from functools import partial
from types import SimpleNamespace

import pyarrow as pa

from tests.histories import forms
from tests.histories.columns import NAIVE, ZONED, Layout, number
from tests.histories.forms import as_json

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
    """A table whose old rows are reported whole if `full`, and otherwise by their ids."""

    layout: Layout
    full: bool

    @property
    def identity(self):
        return self.layout.columns if self.full else self.layout.ids

    def moves(self, old, new):
        return old and new and any(old[c.name] != new[c.name] for c in self.layout.ids)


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
        if old and new and not database.moves(old, new):
            events.append({"op": "u", "before": before if database.full else None, "after": after})
            continue
        if old:
            events.append({"op": "d", "before": before, "after": None})
        if new:
            events.append({"op": "c", "before": None, "after": after})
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
        event = {"action": "U" if old and new else "D" if old else "I", "lsn": _lsn(1000 * n + k)}
        event |= {"schema": "public", "table": "t"}
        if new:
            event["columns"] = _cells(new, database.layout.columns)
        if old:
            event["identity"] = _cells(old, database.identity)
        events.append(event)
    return [{"action": "B", **commit}, *events, {"action": "C", **commit}]


def wal2json_1(database, transaction, n):
    def lists(prefix, cells):
        return {f"{prefix}{part}s": [c[part] for c in cells] for part in ("name", "type", "value")}

    begin, *events, _ = wal2json_2(database, transaction, n)
    changes = []
    for event in events:
        kind = {"I": "insert", "U": "update", "D": "delete"}[event["action"]]
        change = {"kind": kind, "schema": "public", "table": "t"}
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


def as_messages(messages, batch, chance):
    """Dicts, JSON texts, a consumer's messages or a file."""
    texts = [json.dumps(message, default=as_json) for message in messages]
    (path := batch.path(".jsonl")).write_text("".join(text + "\n" for text in texts))
    consumed = [SimpleNamespace(value=text.encode(), topic="t", partition=0) for text in texts]
    return chance.choice([[json.loads(text) for text in texts], iter(texts), consumed, path])


def as_table(messages, batch, chance):
    table = forms.arrow(replace(batch, rows=messages), chance)
    for mark in [name for name in messages[0] if name not in batch.names]:
        table = table.append_column(mark, pa.array([message[mark] for message in messages]))
    return chance.choice([lambda: table, table.to_reader, table.to_pandas])()


@dataclass(frozen=True)
class Format:
    """`form` delivers messages. A `versioned` format has whole old rows, and names a row at most
    once in a transaction. One that is `framed` must send a transaction that was cut anew."""

    name: str
    encode: Callable
    form: forms.Form
    versioned: bool = False
    framed: bool = False


TYPED = forms.Form(as_messages)
CONNECTED = forms.Form(as_messages, blurs=frozenset(["digits"]))  # a string may be a decimal
UNTYPED = forms.Form(as_messages, blurs=frozenset(["digits", "time"]))
FORMATS = [
    Format("debezium", partial(debezium, schemas=True), CONNECTED),
    Format("bare debezium", partial(debezium, schemas=False), UNTYPED),
    Format("wal2json 1", wal2json_1, TYPED, framed=True),
    Format("wal2json 2", wal2json_2, TYPED, framed=True),
    Format("delta", delta, forms.Form(as_table), versioned=True),
    Format("diff table", diff, forms.Form(as_table), versioned=True),
    Format("diff messages", diff, UNTYPED, versioned=True),
]
