"""How far each change stream has been applied, as a sketch stores it: docs/formats/linear.md."""

from collections.abc import Mapping
from typing import Any

Offsets = Mapping[str, Any]
_VERSIONED = ("delta", "diff")  # whose records note the rows of their last version


def checked(offsets: Any) -> Offsets:
    """Raise `ValueError`, `TypeError` or `LookupError` unless these are offsets."""
    for record in dict(offsets).values():
        events, forgotten, _ = record.get("ties") if "ties" in record else ([], None, False)
        numbers = [*record["at"], forgotten or 0, *(n for one, two in events for n in (one, two))]
        if record["format"] in _VERSIONED and record["at"]:
            numbers += [record["earlier"], *record["ids"], int(record["from_table"])]
            for count, digest, hashes in record["gone"], record["come"]:
                numbers += [count, digest, *(hashes or ())]
        are_names = type(record["format"]) is type(record["table"]) is str
        if not are_names or any(type(n) is not int for n in (*numbers, record.get("highest", 0))):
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
    from streamsketch.changes.applied import added

    return added(mine, theirs)


def shown(record: Mapping[str, Any]) -> Any:
    """An offset as its source writes it, or None if the stream has none."""
    at = record["at"]
    if not at:
        return None
    if record["format"] == "wal2json":
        return f"{at[0] >> 32:X}/{at[0] & 0xFFFFFFFF:X}"
    return [at[0], at[-1]] if at[1:] else at[0]
