"""A model's terms: which of a schema's get a coefficient, and which levels are left out."""

import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from streamsketch.data.block import Block
from streamsketch.data.choosing import term_positions, text_target
from streamsketch.data.names import Column, Columns, listed, shown
from streamsketch.data.schema import Schema, Term
from streamsketch.errors import SketchValueError
from streamsketch.models.effects import Effects
from streamsketch.models.sample import Coded
from streamsketch.values.levels import meant

if TYPE_CHECKING:
    from streamsketch.data.formula import Transform


@dataclass(frozen=True, eq=False)
class Design:
    """How rows become the columns of a model. `of` makes it.

    Attributes:
        schema: how the features and the baselines are read.
        baselines: the levels that have rows but no coefficient.
        absent: the levels among the features that have no rows, and so no prediction.
        transform: from raw rows to the features, if there is a formula that may be run.
        saved_formula: the record of the formula, for a fit from a file.
        weights: the column of the fitted rows' weights, if it is known.
        effects: those of the absorbed columns.
    """

    schema: Schema
    features: tuple[str, ...]
    target: str
    intercept: bool
    baselines: tuple[str, ...] = ()
    absent: tuple[str, ...] = ()
    transform: "Transform | None" = None
    saved_formula: dict[str, Any] | None = None
    weights: str | None = None
    effects: Mapping[str, Effects] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        schema: Schema | None,
        features: Sequence[str],
        target: str,
        intercept: bool,
        baselines: Sequence[str] = (),
        absent: Sequence[str] = (),
        transform: "Transform | None" = None,
    ) -> "Design":
        """`schema` is that of the fitted rows. Without one, the names alone say what they are."""
        if schema is None:
            schema = Schema({}, (), positional=all(re.fullmatch(r"x\d+", n) for n in features))
        known = schema.with_names([*features, *baselines])
        known = replace(known, ids=(), weights=None, partly_weighted=False, dropna=False, labels=())
        levels = tuple(baselines), tuple(absent)
        return cls(known, (*features,), target, intercept, *levels, transform, None, schema.weights)

    @property
    def terms(self) -> list[str]:
        """The names of the coefficients, with any intercept first."""
        return ["intercept"] * self.intercept + list(self.features)

    @property
    def formula(self) -> str | None:
        if self.transform:
            return self.transform.text
        return self.saved_formula["text"] if self.saved_formula else None

    @cached_property
    def inputs(self) -> Schema:
        """The schema of the features alone."""
        return self.schema.with_names(self.features)

    def columns(self, block: Block) -> Any:
        """The features of complete rows, as a `Sample` takes them. Categories stay as codes."""
        inputs = self.inputs
        if not block.categories:
            return block.matrix(inputs)
        found = ((inputs.positions.get(name), k) for k, name in enumerate(block.names))
        numbers = {j: np.array(block.column(k)) for j, k in found if j is not None}
        places = [block.places(name, inputs).astype(np.int32) for name in block.categories]
        return Coded((len(block), len(self.features)), numbers, places)


def choose_terms(
    schema: Schema, target: Column, features: Columns, exclude: Sequence[Column] = ()
) -> tuple[int, list[int]]:
    """Return the positions of the target and of the features, which are by default all others."""
    if isinstance(target, str) and target in schema.groups:
        raise text_target(target)
    excluded = {j for column in exclude for j in term_positions(schema, [column])}
    others = [j for j in range(len(schema.terms)) if j not in excluded]
    is_last = isinstance(target, int) and target == -1
    (response,) = others[-1:] if is_last and others else term_positions(schema, [target])
    column, level = schema.terms[response]
    if is_last and level is not None and (schema.from_table or len(schema.levels[column]) > 1):
        raise text_target(column)
    if features is None:
        return response, [j for j in others if j != response]
    if response in (chosen := term_positions(schema, features)):
        cause = f"column {schema.names[response]!r} is both the target and a feature"
        raise SketchValueError(cause)
    return response, [j for j in chosen if j not in excluded]


def without_baselines(
    schema: Schema,
    features: Sequence[int],
    totals: Any,
    one_hot: Iterable[str],
    wanted: Mapping[str, Any],
    intercept: bool = True,
) -> tuple[list[int], list[int], list[int]]:
    """Return the positions of a design's features, baselines and absent levels.

    With an intercept, each group in `one_hot` loses a level: the one that is `wanted`, or else the
    first in sorted order that has rows.
    """
    chosen, left_out = set(features), []
    for column in one_hot if intercept else ():
        used = [j for j in schema.groups[column] if totals[j] != 0]
        if column in wanted and chosen.intersection(used):
            left_out.append(_baseline(schema, column, wanted[column], used))
        elif used and chosen.issuperset(used):
            left_out.append(min(used, key=schema.names.__getitem__))
    for column in wanted:
        if not set(left_out).intersection(schema.groups.get(column, ())):
            raise SketchValueError(
                f"{shown(column)} can have no baseline: that takes an intercept, and a category "
                "among the features with one level in every row"
            )
    kept = [j for j in features if j not in left_out]
    for group in schema.groups.values():
        if chosen.intersection(group) and schema.terms[group[0]].level is not None:
            left_out += [j for j in group if j not in chosen and j not in left_out and totals[j]]
    return kept, left_out, [j for j in kept if schema.terms[j].level is not None and not totals[j]]


def _baseline(schema: Schema, column: str, level: Any, used: list[int]) -> int:
    terms = ((schema.terms[j], j) for j in used)
    levels = {t.level or Term.named(t.name, [column]).level or "": j for t, j in terms}
    if (found := meant(level, levels)) is not None:
        return levels[found]
    cause = f"has no rows of the level {shown(level)}; its levels are {listed(levels)}"
    raise SketchValueError(cause, column=column)
