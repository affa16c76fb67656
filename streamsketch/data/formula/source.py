"""A source of raw columns, seen through a fixed formula."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from streamsketch.data.block import Block
from streamsketch.data.formula.factors import RawRows
from streamsketch.data.formula.transform import Transform
from streamsketch.data.names import listed
from streamsketch.data.opening import open_for
from streamsketch.data.schema import Schema
from streamsketch.data.source import Pieces, Source, block_rows
from streamsketch.errors import SketchValueError, warn
from streamsketch.kernels.types import Flags, Ints
from streamsketch.values.types import Form


@dataclass(frozen=True)
class ModelBlock(Block):
    """Model columns. A row is incomplete for what is `missing` among its raw columns."""

    missing: dict[str, Flags] = field(default_factory=dict)

    def gaps(self, schema: Schema | None = None, numbers: bool = True) -> dict[str, Flags]:
        return {name: flags for name, flags in self.missing.items() if flags.any()}

    def take(self, rows: Ints) -> Block:
        taken: Any = super().take(rows)
        return replace(taken, missing={name: flags[rows] for name, flags in self.missing.items()})


class ModelRows(Source):
    """The features of a formula, and then its target unless the rows are only to be predicted.

    Ids and weights come along from the raw source. `held` are its blocks, if it can be read only
    once. A row for which the formula has no value is an error if `strict`, and else gets NaN.
    """

    def __init__(
        self,
        transform: Transform,
        raw: Any,
        held: Sequence[Block] | None = None,
        with_target: bool = True,
        strict: bool = True,
    ) -> None:
        self._transform, self._raw, self._held = transform, raw, held
        self._with_target, self._strict = with_target, strict
        self._schema = transform.schema if with_target else _inputs(transform)
        self.columns = transform.features + (transform.target.text,) * with_target
        self.rereadable = raw.rereadable or held is not None
        self.in_files, self.count, self.options = raw.in_files, raw.count, raw.options
        self.weighted, self.first_row = getattr(raw, "weighted", False), raw.first_row
        self.is_spread, self.lengths = raw.is_spread, raw.lengths
        self._faults: tuple[int, str] = 0, ""  # how many rows have had one, and the first cause

    def __str__(self) -> str:
        return str(self._raw)

    def __setattr__(self, name: str, value: Any) -> None:
        super().__setattr__(name, value)
        if name in ("first_row", "skipped"):  # which a pass tells its source
            setattr(self._raw, name, value)

    def form(self, name: str) -> Form:
        return "numbers"

    def close(self) -> None:
        self._raw.close()

    def read(self, schema: Schema, start: Any = None) -> Iterator[Block]:
        raw, self._faults = self._raw_schema(schema), (0, "")
        step = block_rows(self._transform.entries_per_row + 1)
        for block in self._raw.read(raw, start) if self._held is None else self._held:
            if len(block) <= 2 * step:
                yield self._modelled(block, raw)
                continue
            for top in range(0, len(block), step):
                yield self._modelled(block.take(np.arange(top, min(top + step, len(block)))), raw)
        count, cause = self._faults
        if count:
            warn(f"no prediction for {count:,} row{'s' * (count > 1)}; in one, {cause}")

    def pieces(self, wanted: Sequence[str]) -> Pieces:
        """The formula goes to the raw rows, which stay where they are."""
        if not self.is_spread:
            return super().pieces(wanted)
        carried = [name for name in wanted if name not in self.columns]
        raw = self._raw.pieces(list(dict.fromkeys([*self._schema.columns, *carried])))
        return raw._replace(openers=(*raw.openers, functools.partial(ModelRows, self._transform)))

    def block(self, schema: Schema, start: int, stop: int) -> Block:
        """A stretch of the rows, if the raw source is in memory."""
        raw = self._raw_schema(schema)
        return self._modelled(self._raw.block(raw, start, stop), raw)

    def _raw_schema(self, schema: Schema) -> Schema:
        return replace(schema, kinds=self._schema.kinds, terms=self._schema.terms)

    def _modelled(self, block: Block, raw: Schema) -> Block:
        missing = block.gaps(raw)
        needed = [
            flags for name, flags in missing.items() if self._with_target or name in raw.kinds
        ]
        where = None
        if needed or block.filler:
            where = np.flatnonzero(~np.any([np.full(len(block), block.filler), *needed], axis=0))
        rows = RawRows.of(block if where is None else block.take(where), self._strict)
        rows.advice = "" if self._with_target else "with {strict:False} such rows get NaN"
        numbers = self._transform.matrix(rows, self._with_target, where, len(block))
        if rows.faults:
            count, cause = self._faults
            count += int(np.any(list(rows.faults.values()), axis=0).sum())
            self._faults = count, cause or next(iter(rows.faults))
        own = {"names": self.columns, "numbers": numbers, "categories": {}, "missing": missing}
        return ModelBlock(**vars(block) | own)


def rows_to_predict(
    transform: Transform, data: Any, strict: bool = True, target: bool = False
) -> Source:
    """Return the model's columns for raw rows, which need not have the target.

    A row with a missing value has NaN.

    Args:
        transform: the formula, as a fit has fixed it.
        data: any source. An array has the columns that the features use, in the fitted table's
            order. It is refused if the formula names them in another.
        strict: whether an unknown level, a value beyond a spline's bounds, and a term that is not
            finite are errors. If not, such rows get NaN and one warning.
        target: whether the rows have the target after all, and it is wanted.

    Raises:
        SketchError: if a column is absent.
    """
    inputs = (
        replace(transform.schema, ids=(), weights=None, labels=()) if target else _inputs(transform)
    )
    plain = dict.fromkeys(inputs.kinds, "number")
    source = open_for(replace(inputs, **_layout(plain)), data, "X")
    if not source.is_void and (absent := [name for name in plain if not source.has(name)]):
        raise source.lacks(absent)
    names = (name for factor in transform.factors.values() for name in factor.columns.values())
    if not (source.named or inputs.positional or target) and [*dict.fromkeys(names)] != [*plain]:
        raise SketchValueError(
            f"X has no names, and the formula has {listed(plain)} in another order than the table "
            "had, so its columns may be meant either way",
            advice="give a frame or a dict",
        )
    return ModelRows(transform, source, with_target=target, strict=strict)


def _inputs(transform: Transform) -> Schema:
    """The raw columns that the features are made of."""
    used = {name for factor in transform.factors.values() for name in factor.columns.values()}
    schema = transform.schema
    kinds = {name: kind for name, kind in schema.kinds.items() if name in used}
    terms = tuple(term for term in schema.terms if term.column in used)
    return replace(schema, kinds=kinds, terms=terms, ids=(), weights=None, labels=())


def model_schema(transform: Transform) -> Schema:
    """The schema of the model's columns, with the ids and weights of the raw ones."""
    names = dict.fromkeys([*transform.features, transform.target.text], "number")
    return replace(transform.schema, **_layout(names))


def _layout(kinds: dict[str, Any]) -> dict[str, Any]:
    return {"kinds": kinds, "terms": Schema.of_kinds(kinds).terms}
