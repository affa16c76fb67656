"""The schema that a linear sketch has after new levels, or after a merge."""

from dataclasses import replace
from typing import Any

import numpy as np

from streamsketch.data.block import Block
from streamsketch.data.names import folded, listed, shown
from streamsketch.data.schema import Schema, Term
from streamsketch.errors import SketchValueError, warn
from streamsketch.sketches.linear.audit import keyed_by
from streamsketch.sketches.linear.sums import Sums


def with_room(schema: Schema, found: Schema, block: Block, grows: bool) -> Schema:
    """`schema` with the levels that have been `found` up to `block`."""
    wider = schema.with_levels(found.levels) if grows else schema
    if new := [term for term in found.terms if term.name not in wider.positions]:
        column, level = new[0]
        levels, codes = block.categories[column]
        raise SketchValueError(
            f"has a level that was not seen before, {shown(Term(column, level).name)}",
            place=block.locate(int(np.argmax(codes == levels.index(level or "")))),
            column=column,
            advice="make room for it with {with_columns}, or let levels grow with {sketch}",
        )
    return wider


def of_sum(mine: Schema, sums: Sums, theirs: Schema, other: Sums, grows: bool) -> Schema:
    """The schema of a sum or difference, if there can be one.

    If it `grows`, it gains levels even where both sketches had theirs listed by hand.
    """
    if twins := mine.respelled(theirs):
        raise no_merge(twins[:1], "make the newer one with {like}")
    if grows or mine.from_table or theirs.from_table:
        mine, theirs = mine.with_levels(theirs.levels), theirs.with_levels(mine.levels)
    if mine.finds_columns or theirs.finds_columns:
        mine, theirs = mine.with_found(theirs.names), theirs.with_found(mine.names)
    found, advice = mine.conflicts(theirs), []
    if not found and (odd := sorted(set(mine.names) ^ set(theirs.names))):
        sizes = f"{len(mine.names)} and {len(theirs.names)}"
        found.append(f"their columns differ ({sizes}): only one has {listed(odd, 10)}")
        advice.append("make one with {like}, or add what it lacks by {with_columns}")
    for name, values in (differing := other_settings(sums, other)).items():
        if not (isinstance(values[0], list) and found):
            found.append(f"{name} differs ({values[0]!r} and {values[1]!r})")
    keyless, ids = (theirs, other) if mine.ids else (mine, sums), mine.ids or theirs.ids
    if bool(mine.ids) != bool(theirs.ids) and keyed_by(*keyless) == "content":
        found.append(f"one has its rows keyed by {listed(ids)}, the other by their content")
        advice.append("build both with {ids}, or neither")
    if settings := [f"{{{name}}}" for name in differing if name != "levels"]:
        advice.append(f"give both the same {' and '.join(settings)}, or make one with {{like}}")
    if found:
        raise no_merge(found, advice[-1] if advice else "")
    if mine.ids and theirs.ids and [*map(folded, mine.ids)] != [*map(folded, theirs.ids)]:
        both = f"{listed(mine.ids)} and {listed(theirs.ids)}"
        warn(f"the sketches are keyed by {both}, taken to be the same ids")
    unweighted = other if mine.weights else sums
    if bool(mine.weights) != bool(theirs.weights) and not unweighted.is_empty:
        mine = replace(mine, partly_weighted=True)
    return mine.joined(theirs)


def other_settings(sums: Sums, other: Sums) -> dict[str, tuple[Any, Any]]:
    """The options on which two sketches of one kind differ, with both values."""
    shared = tuple(name for name in sums.columns if name in other.checker.indices) or sums.columns
    mine, theirs = sums.options(shared), other.options(shared)
    shared_options = (name for name in mine if name != "exact_rows")  # a sum has the smaller
    return {
        name: (mine[name], theirs[name]) for name in shared_options if mine[name] != theirs[name]
    }


def no_merge(differences: list[str], advice: str = "") -> SketchValueError:
    return SketchValueError(f"these sketches do not merge: {'; '.join(differences)}", advice=advice)
