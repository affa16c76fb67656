"""How far each change stream has been applied, as a sketch stores it: docs/formats/linear.md."""

from collections.abc import Mapping
from typing import Any

Offsets = Mapping[str, Any]
_VERSIONED = ("delta", "diff")  # whose records note the rows of their last version


def checked(offsets: Any) -> Offsets:
    """Raise `ValueError`, `TypeError` or `LookupError` unless these are offsets."""
    for record in dict(offsets).values():
        ties, stamp, _ = record.get("ties", ([], None, False))
        numbers = [*record["at"], stamp or 0, *(n for one, two in ties for n in (one, two))]
        numbers += [record.get(name, 0) for name in ("highest", "time", "earlier", "last")]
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
        if {*map(type, names)} != {str} or {*map(type, numbers)} != {int}:
            raise ValueError("an offset is not made of names and whole numbers")
    return dict(offsets)


def joined(mine: Offsets, theirs: Offsets) -> Offsets:
    """The offsets of a sum. Where both have followed a stream, it has come as far as either."""
    later = {k: each for k, each in theirs.items() if k not in mine or each["at"] > mine[k]["at"]}
    level = (k for k, each in theirs.items() if k in mine and each["at"] == mine[k]["at"])
    return {**mine, **later, **{k: _of_both(mine[k], theirs[k]) for k in level}}


def _of_both(mine: Mapping[str, Any], theirs: Mapping[str, Any]) -> Mapping[str, Any]:
    """Shards that have each applied their own rows of one version have together applied both."""
    if mine == theirs or "come" not in mine or "come" not in theirs:
        return mine
    from streamsketch.changes.versions import added

    return added(mine, theirs)


def shown(record: Mapping[str, Any]) -> Any:
    """An offset as its source writes it, or None if the stream has none."""
    at = record["at"]
    if not at:
        return None
    if record["format"] == "wal2json":
        return f"{at[0] >> 32:X}/{at[0] & 0xFFFFFFFF:X}"
    return [at[0], at[-1]] if at[1:] else at[0]
