"""How far each change stream has been applied, as a sketch stores it: docs/formats/linear.md."""

import re
from collections.abc import Mapping
from typing import Any

Offsets = Mapping[str, Any]
_VERSIONED = ("delta", "diff")  # whose records note the rows of their last version


def checked(offsets: Any) -> Offsets:
    """Raise `ValueError`, `TypeError` or `LookupError` unless these are offsets."""
    for record in dict(offsets).values():
        ties, stamp, _ = record.get("ties", ([], None, False))
        numbers = [*record["at"], stamp or 0, *(n for one, two in ties for n in (one, two))]
        numbers += [record.get(name, 0) for name in ("highest", "time", "earlier", "last", "log")]
        names = [record["format"], record["table"]]
        (first, last), (former, time) = record.get("kafka", (0, 0)), record.get("former", ((), 0))
        steps, stamp, count, digest = record.get("forgotten", ({}, 0, 0, 0))
        numbers += [first, last, *former, time, stamp, count, digest or 0, *dict(steps).values()]
        numbers += record.get("latest", ())
        for digest, stamp, step, op, coordinates in record.get("events", ()):
            numbers += [digest, stamp, step, coordinates or 0]
            names.append(op)
        for name, number in record.get("serials", ()):
            numbers.append(number)
            names.append(name)
        if record["format"] in _VERSIONED and record["at"] and "last" not in record:
            numbers += [record["earlier"], *record["ids"], int(record["from_table"])]
            for count, digest, hashes in record["gone"], record["come"]:
                numbers += [count, digest, *(hashes or ())]
        if record["format"] == "follow":
            names += [record["kind"], record["source"], record.get("saved", "")]
            numbers += [n for at in dict(record.get("partitions", {})).values() for n in at]
            if not re.fullmatch(r"streamsketch_[0-9a-f]+", record.get("slot", "streamsketch_0")):
                raise ValueError("a slot has a name that was never given")  # it goes into SQL
        if {*map(type, names)} != {str} or {*map(type, numbers)} != {int}:
            raise ValueError("an offset is not made of names and whole numbers")
    return dict(offsets)


def joined(mine: Offsets, theirs: Offsets) -> Offsets:
    """The offsets of a sum. Where both have followed a stream, it has come as far as either."""
    later = {
        k: each for k, each in theirs.items() if k not in mine or _reach(each) > _reach(mine[k])
    }
    level = (k for k, each in theirs.items() if k in mine and each["at"] == mine[k]["at"])
    return {**mine, **later, **{k: _of_both(mine[k], theirs[k]) for k in level}}


def _reach(record: Mapping[str, Any]) -> tuple[int, list[int]]:
    return record.get("log", 0), record["at"]


def _of_both(mine: Mapping[str, Any], theirs: Mapping[str, Any]) -> Mapping[str, Any]:
    """Shards that have each applied their own rows of one version have together applied both."""
    if mine == theirs or "come" not in mine or "come" not in theirs:
        return mine
    from streamsketch.changes.versions import added

    return added(mine, theirs)


def all_shown(offsets: Offsets) -> dict[str, Any]:
    """A topic that `follow` reads has the next offset of each partition."""
    found = {key: _shown(record) for key, record in offsets.items() if record["format"] != "follow"}
    source = followed(offsets)
    return found | {
        f"{source['topic']}[{k}]": at[0] for k, at in source.get("partitions", {}).items()
    }


def followed(offsets: Offsets) -> Mapping[str, Any]:
    """The record of the source that `follow` reads, if there is one."""
    return next((record for record in offsets.values() if record["format"] == "follow"), {})


def _shown(record: Mapping[str, Any]) -> Any:
    """An offset as its source writes it, or None if the stream has none."""
    at = record["at"]
    if not at:
        return None
    if record["format"] in ("wal2json", "pgoutput"):
        return f"{at[0] >> 32:X}/{at[0] & 0xFFFFFFFF:X}"
    return [at[0], at[-1]] if at[1:] else at[0]
