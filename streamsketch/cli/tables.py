"""From options to a table, and to the columns that are read from it."""

from argparse import Namespace
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, fields
from typing import Any

from streamsketch.cli.messages import listed, say
from streamsketch.data.files import Block, ReadOptions, Table
from streamsketch.data.files.source import matches
from streamsketch.errors import SketchValueError


@dataclass(frozen=True)
class Selection:
    """What to read: `columns` as the sketch spells them, of which `numeric` cannot be text."""

    columns: list[str]
    numeric: list[str]
    id: str | None = None
    weights: str | None = None

    def blocks(self, table: Table, known: Sequence[str] = (), **options: Any) -> Iterator[Block]:
        return table.blocks(
            self.columns,
            id=self.id,
            weights=self.weights,
            numeric=self.numeric,
            known=known,
            **options,
        )


def open_table(paths: Sequence[str], args: Namespace) -> Table:
    options = {field.name: getattr(args, field.name, None) for field in fields(ReadOptions)}
    return Table(paths, ReadOptions(**{k: v for k, v in options.items() if v is not None}))


def chosen_columns(table: Table, args: Namespace, id: str | None = None) -> Selection:
    """The features and then the target, spelled as the user spells them."""
    target = [] if args.target is None else [args.target.strip()]
    roles = {"the target": args.target, "the weights": args.weights, "the id": id}
    taken: dict[str, str] = {}
    for role, name in roles.items():
        if name is not None and taken.setdefault(table.resolve(name), role) != role:
            raise SketchValueError(f"{name!r} is both {taken[table.resolve(name)]} and {role}")
    features = args.features
    if features is None:
        features = _default_features(table, [c for c in table.columns if c not in taken])
    for name in features:
        if taken.get(table.resolve(name)) == "the target":
            raise SketchValueError(f"column {name!r} is both the target and a feature")
    if not features and not target:
        raise SketchValueError(f"{table} has no numeric column; name columns with --features")
    return Selection([*features, *target], target, id, args.weights)


def _default_features(table: Table, others: list[str]) -> list[str]:
    declared = {table.resolve(name) for name in table.options.categorical}
    kinds = {name: "numeric" if name in declared else table.kind(name) for name in others}
    if all(table.kind(name) == "empty" for name in table.columns):  # a header alone
        return others
    for kind, why in {"text": "text", "empty": "no values at the start"}.items():
        if left_out := [name for name in others if kinds[name] == kind]:
            say(f"left out {listed(left_out)} ({why}); --features chooses the columns")
    return [name for name in others if kinds[name] == "numeric"]


def columns_behind(table: Table, names: Sequence[str]) -> list[str]:
    """The columns to read for a sketch's or a fit's `names`. A file may have "a=b" as it is."""
    return list(
        dict.fromkeys(
            name if "=" not in name or matches(table.columns, name) else name.partition("=")[0]
            for name in names
        )
    )
