"""Bringing the description in a file of an earlier format up to date. States have not changed."""

from dataclasses import replace
from typing import Any

from streamsketch.data.schema import Schema

_NOTE = "streamsketch"


def current(version: int, description: dict[str, Any]) -> dict[str, Any]:
    return _from_version_1(description) if version == 1 else description


def _from_version_1(description: dict[str, Any]) -> dict[str, Any]:
    """Version 1 has no schema. The command noted its id and weight columns in the position."""
    schema = Schema.of_names(list(description["columns"])).as_in_first_release()
    position = description.get("position")
    note = position.get(_NOTE) if isinstance(position, dict) else None
    if isinstance(note, dict) and note.keys() == {"id", "weights"}:
        ids = (note["id"],) if note["id"] else ()
        schema = replace(schema, ids=ids, weights=note["weights"], from_table=True)
        position = {key: value for key, value in position.items() if key != _NOTE} or None  # type: ignore[union-attr]
    return description | {"schema": schema.to_record(), "position": position}
