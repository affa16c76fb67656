"""Telling a stream's format from a message, and naming the shapes that cannot be read."""

from collections.abc import Container
from typing import Any

from streamsketch.errors import SketchValueError

TYPE, VERSION = "_change_type", "_commit_version"
COUNTS, TIME, PROGRESS = ("mz_diff", "diff"), "mz_timestamp", "mz_progressed"
MARKS = {TYPE, VERSION, "_commit_timestamp", *COUNTS, TIME, PROGRESS}
ARRIVES = {"insert": True, "update_postimage": True, "delete": False, "update_preimage": False}

_HEARTBEAT = {"ts_ms", "ts_us", "ts_ns"}
_OF_WAL2JSON = {"action", "xid", "timestamp", "origin", "lsn", "nextlsn", "prefix", "content"}
_OF_WAL2JSON |= {"transactional", "schema", "table", "columns", "identity", "pk"}
_UNFLATTEN = "if ExtractNewRecordState flattens Debezium's events, turn that off"


def format_of_table(columns: Container[str]) -> str | None:
    return "delta" if TYPE in columns else "diff" if any(c in columns for c in COUNTS) else None


def format_of(message: Any) -> str:
    """The format that a message is in for certain. Any other is refused."""
    if type(message) is dict:
        if error := foreign(message):
            raise error
        if found := format_of_table(message):
            return found
        is_second = message.get("action") in (*"BCIUDTM",) and message.keys() <= _OF_WAL2JSON
        if is_second or type(message.get("change")) is list:
            return "wal2json"
        is_change = "op" in message and not {"after", "before", "source"}.isdisjoint(message)
        if is_change or _has_schema(message) or is_notice(message):
            return "debezium"
    known = "of Debezium or wal2json, or a row with _change_type, diff or mz_diff"
    raise SketchValueError(f"is not an event {known}", advice=_UNFLATTEN)


def check_is_plain(row: dict[str, Any]) -> None:
    """Refuse to take a change for a new row."""
    if _has_schema(row) or row.keys() >= {"op", "source"} or "__deleted" in row:
        cause = "is an event of Debezium or Kafka Connect, and not a plain row"
        raise SketchValueError(cause, advice=f"leave out {{format}}; {_UNFLATTEN}")


def is_kcat(message: Any) -> bool:
    return type(message) is dict and message.keys() >= {"topic", "partition", "offset", "payload"}


def is_notice(event: dict[str, Any]) -> bool:
    """Whether it is Debezium's heartbeat, mark of a transaction, or change of schema."""
    if event.get("status") in ("BEGIN", "END") and event.keys() >= {"id", "event_count"}:
        return True
    if type(event.get("source")) is dict and not {"ddl", "tableChanges"}.isdisjoint(event):
        return True
    return bool(event) and event.keys() <= _HEARTBEAT


def not_debezium(event: dict[str, Any]) -> SketchValueError:
    is_change = not {"before", "after"}.isdisjoint(event)
    cause = f"is not an event of Debezium: it lacks {'source' if 'op' in event else 'op'!r}"
    return SketchValueError(cause, advice="" if is_change else _UNFLATTEN)


def foreign(message: Any) -> SketchValueError | None:
    """The refusal of a shape that is known and cannot be read."""
    event = message["payload"] if type(message) is dict and _has_schema(message) else message
    if type(event) is str and event.startswith("{"):
        cause, advice = "has JSON as text within JSON", "give the inner text"
    elif type(event) is not dict:
        return None
    elif not {"__op", "__deleted"}.isdisjoint(event):
        cause, advice = "is a flattened row, which has no old values or position", _UNFLATTEN
    elif "specversion" in event:
        cause, advice = "is in a CloudEvents envelope", "use Kafka Connect's JsonConverter"
    elif "mz_state" in event:
        cause, advice = "is in Materialize's upsert or Debezium envelope", "subscribe without one"
    elif event.keys() >= {"database", "table", "type", "data"}:
        cause, advice = "is an event of Maxwell or Canal, which cannot be read", ""
    elif "op" not in event or type(source := event.get("source")) is not dict:
        return None
    elif source.get("connector") == "mongodb" or "collection" in source:
        cause, advice = "is from MongoDB, whose documents cannot be read as rows", ""
    elif any(map(is_union, (event.get("before"), event.get("after"), *source.values()))):
        cause, advice = "has Avro's unions spelled out in JSON", "decode it to plain dicts"
    else:
        return None
    return SketchValueError(cause, advice=advice)


def is_union(value: Any) -> bool:
    """Avro's JSON puts a value that may be null under the name of its type."""
    if type(value) is not dict or len(value) != 1:
        return False
    ((name, inner),) = value.items()
    is_record = type(inner) is dict and str(name).rpartition(".")[2] == "Value"
    return is_record or name in ("string", "long")


def _has_schema(message: dict[str, Any]) -> bool:
    return {"schema", "payload"} >= message.keys() >= {"payload"}
