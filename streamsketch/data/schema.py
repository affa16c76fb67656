"""What the columns of a table are, and which columns of a matrix they become.

A number or a time is one column of the matrix. A category is an indicator for each of its levels,
named ``column=level``. No other module makes or parses such a name.
"""

import re
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

from streamsketch.data.names import column_names, folded, listed
from streamsketch.data.options import ReadOptions
from streamsketch.errors import SketchValueError, in_words
from streamsketch.values import levels as level_names
from streamsketch.values.types import Kind

MAX_LEVELS = 1000
# The "=" of "age>=18" or "score (1=best)" is part of a name.
_INDICATOR = re.compile(r"((?:[^=(\[]|\([^=)]*\)|\[[^=\]]*\])*(?<![<>!]))=(.*)", re.DOTALL)
_NO_OPTIONS = ReadOptions()


class Term(NamedTuple):
    """A column of the matrix: a table's column, or the indicator of one of its levels."""

    column: str
    level: str | None = None

    @property
    def name(self) -> str:
        return self.column if self.level is None else f"{self.column}={self.level}"

    @classmethod
    def named(cls, name: str, categories: Collection[str] = ()) -> "Term":
        """The term that a name stands for: a level of one of `categories`, or else by its looks.

        >>> Term.named("city=Oslo"), Term.named("age>=18").level
        (Term(column='city', level='Oslo'), None)
        """
        if "=" not in name:
            return cls(name)
        if owners := [column for column in categories if name.startswith(f"{column}=")]:
            column = max(owners, key=len)
            return cls(column, name[len(column) + 1 :])
        found = _INDICATOR.fullmatch(name)
        return cls(found[1], found[2]) if found else cls(name)


@dataclass(frozen=True)
class Schema:
    """The columns of a sketch, a fit or a pass over a source.

    Attributes:
        kinds: the table's columns, in order. A time is read as days or seconds.
        terms: the matrix's columns, in order. A category may have none yet.
        ids: the columns that make up a row's id, if any.
        weights: the column of weights, if any.
        partly_weighted: whether some rows came without that column's weights.
        options: how cells and files are read.
        dropna: whether a row with a missing value is skipped, as it always is in files.
        from_table: whether the columns were taken from a table and not listed by hand. Then new
            levels are welcome, and an id is a cell, so that the text "17" is the integer 17.
        positional: whether the names are only ``x0``, ``x1``, ..., so that any others will do.
        verbatim_ids: whether text in Parquet is an id as it stands, as it is in memory. The linear
            sketches have always read it as in CSV, and must go on finding their rows.
        as_written: whether levels keep the spellings of their cells, for the reader to match.
        ids_as_written: whether ids are only to be shown again, and so keep their cells' text.
        first_release: whether it was stored by 0.1.0, which read pandas' periods as their counts.
        finds_columns: whether the columns were found in events, so that new ones are welcome.
        key_rule: if it is set, text ids may come as their keys by it; see `keys.rule_of`.
        labels: columns that are read as clusters are, so that they may have any number of levels.
    """

    kinds: Mapping[str, Kind]
    terms: tuple[Term, ...]
    ids: tuple[str, ...] = ()
    weights: str | None = None
    partly_weighted: bool = False
    options: ReadOptions = _NO_OPTIONS
    dropna: bool = False
    from_table: bool = False
    positional: bool = False
    verbatim_ids: bool = False
    as_written: bool = False
    ids_as_written: bool = False
    first_release: bool = False
    finds_columns: bool = False
    key_rule: int | None = None
    labels: tuple[str, ...] = ()

    @classmethod
    def of_kinds(cls, kinds: Mapping[str, Kind], **rest: Any) -> "Schema":
        """The schema of a table none of whose levels has been seen."""
        terms = tuple(Term(name) for name, kind in kinds.items() if kind != "category")
        return cls(dict(kinds), terms, **rest)

    @classmethod
    def of_names(cls, columns: int | Iterable[str]) -> "Schema":
        """The schema that the names of a matrix's columns imply."""
        names = column_names(columns)
        positional = all(name == f"x{j}" for j, name in enumerate(names))
        if "=" not in "".join(names):
            return cls.of_kinds(dict.fromkeys(names, "number"), positional=positional)
        return cls({}, (), positional=positional).with_names(names)

    # What it has.

    @cached_property
    def names(self) -> tuple[str, ...]:
        return tuple(term.name for term in self.terms)

    @property
    def columns(self) -> tuple[str, ...]:
        """All that is read from a table, with the ids and weights."""
        weights = [] if self.weights is None else [self.weights]
        return tuple(dict.fromkeys([*self.kinds, *self.ids, *self.labels, *weights]))

    @cached_property
    def positions(self) -> dict[str, int]:
        return {name: j for j, name in enumerate(self.names)}

    @cached_property
    def levels(self) -> dict[str, dict[str, int]]:
        """For each category, the position of each of its levels among the terms."""
        found: dict[str, dict[str, int]] = {
            name: {} for name, kind in self.kinds.items() if kind == "category"
        }
        for j, (column, level) in enumerate(self.terms):
            if level is not None:
                found[column][level] = j
        return found

    @cached_property
    def groups(self) -> dict[str, list[int]]:
        """The positions of each category's levels, and of numbers that are named like levels."""
        found = {column: list(levels.values()) for column, levels in self.levels.items()}
        for j, term in enumerate(self.terms):
            like = Term.named(term.column)
            if term.level is None and like.level is not None and like.column not in self.kinds:
                found.setdefault(like.column, []).append(j)
        return found

    # Other schemas made from it.

    def with_names(self, names: Sequence[str]) -> "Schema":
        """The schema with just these terms. Those that it has already keep their meaning."""
        known, taken = dict(zip(self.names, self.terms, strict=True)), set(names)
        terms = [known.get(name) or Term.named(name, self.levels) for name in names]
        # Beside a column "a", a name like "a=b" is no level of it.
        return self.with_terms([Term(t.name) if t.column in taken else t for t in terms])

    def with_empty_categories_of(self, other: "Schema") -> "Schema":
        """Also have the categories that `other` is yet to see a level of, which no name shows."""
        empty = {name for name, levels in other.levels.items() if not levels} - {*self.kinds}
        order = [name for name in other.kinds if name in self.kinds or name in empty]
        kinds = {name: other.kinds[name] for name in order} | dict(self.kinds)
        return replace(self, kinds=kinds) if empty else self

    def with_terms(self, terms: Sequence[Term]) -> "Schema":
        kinds: dict[str, Kind] = {}
        for column, level in terms:
            is_time = self.kinds.get(column) == "time"
            kinds[column] = "category" if level is not None else "time" if is_time else "number"
        return replace(self, kinds=kinds, terms=tuple(terms))

    def as_in_first_release(self) -> "Schema":
        """Rows must be read as 0.1.0 read them, to be found: also, Parquet's text was trimmed."""
        trimmed = replace(self, options=replace(self.options, trim=True), first_release=True)
        return Schema.from_record(trimmed.to_record(), self.names)  # which knows times by value

    def as_numbers(self) -> "Schema":
        """The schema of the matrix itself, in which every term is a column of numbers."""
        return Schema.of_kinds(dict.fromkeys(self.names, "number"), positional=self.positional)

    def with_levels(self, levels: Mapping[str, Iterable[str]]) -> "Schema":
        """Add levels to the categories that it has, and return itself if none is new.

        The levels of a category that gains any are sorted, so the order of arrival leaves no trace.
        """
        terms, columns = list(self.terms), list(self.kinds)
        for column, known in self.levels.items():
            united = {*known, *levels.get(column, ())}
            if len(united) == len(known):
                continue
            if len(united) > MAX_LEVELS:
                raise too_many_levels(column)
            if twins := level_names.twins(known, levels[column]):
                advice = "give the column one type, or make the newer sketch with {like}"
                raise SketchValueError(_one_level(column, *twins), advice=advice)
            later = set(columns[columns.index(column) :])
            at = next((j for j, term in enumerate(terms) if term.column in later), len(terms))
            rest = [term for term in terms[at:] if term.column != column]
            terms[at:] = [*(Term(column, level) for level in sorted(united)), *rest]
        if len(terms) == len(self.terms):
            return self
        column_names([term.name for term in terms])  # one name must not stand for two terms
        return replace(self, terms=tuple(terms))

    def widened(self, names: Sequence[str]) -> "Schema":
        """Add terms by name. A level joins those of its category, and the rest go to the end."""
        levels: dict[str, list[str]] = {}
        for column, level in (Term.named(name, self.levels) for name in set(names) - {*self.names}):
            if level is not None:
                levels.setdefault(column, []).append(level)
        wider = self.with_levels(levels)
        return wider.with_names(list(dict.fromkeys([*wider.names, *names])))

    def with_found(self, names: Iterable[str]) -> "Schema":
        """Add columns that events have named. They are sorted, so their order leaves no trace."""
        if not (new := {*map(str, names)} - {*self.names}):
            return self
        if len(self.names) + len(new) > MAX_LEVELS:
            cause = f"the events name more than {MAX_LEVELS:,} columns"
            raise SketchValueError(
                cause, advice="{update_fields} are the row, the column and the amount"
            )
        return self.with_names(column_names(sorted({*self.names, *new})))

    def as_found_in(self, has: Any) -> "Schema":
        """The same names, as they are to be read from a source that `has` some columns.

        A source may hold a category as its indicators, or indicators as their category.
        """
        terms = list(self.terms)
        for column, group in self.groups.items():
            ready_made = bool(group) and all(has(self.names[j]) for j in group)
            ready_made |= not has(column) and any(has(self.names[j]) for j in group)
            if ready_made == (column in self.levels) and (ready_made or has(column)):
                for j in group:
                    name = self.names[j]
                    terms[j] = Term(name) if ready_made else Term.named(name, [column])
        for j, name in enumerate(self.names):  # even "a>=b" is a level if the source has only "a>"
            if "=" in name and terms[j].level is None and not has(name):
                column, _, level = name.partition("=")
                terms[j] = Term(column, level) if has(column) else terms[j]
        return self if tuple(terms) == self.terms else self.with_terms(terms)

    # Two schemas.

    def conflicts(self, other: "Schema") -> list[str]:
        """Why rows of the two cannot be in one sketch, whatever levels it had."""
        found = [
            f"column {name!r} is a {kind} in one and a {other.kinds[name]} in the other"
            for name, kind in self.kinds.items()
            if other.kinds.get(name, kind) != kind
        ]
        if self.ids and other.ids and len(self.ids) != len(other.ids):
            found.append(f"their ids are {listed(self.ids)} and {listed(other.ids)}")
        if self.weights and other.weights and folded(self.weights) != folded(other.weights):
            found.append(f"their weights are {self.weights!r} and {other.weights!r}")
        return found

    def respelled(self, other: "Schema") -> list[str]:
        """The levels that the two have under different names."""
        pairs = {
            c: level_names.twins(mine, other.levels.get(c, ())) for c, mine in self.levels.items()
        }
        return [_one_level(column, *twins) for column, twins in pairs.items() if twins]

    def joined(self, other: "Schema") -> "Schema":
        """This schema, with what `other` knows about rows that have the same names."""
        surer = other if other.from_table and not self.from_table else self
        return replace(
            surer.with_names(self.names).with_empty_categories_of(surer),
            ids=self.ids or other.ids,
            weights=self.weights or other.weights,
            partly_weighted=self.partly_weighted or other.partly_weighted,
            options=self.options.joined(other.options),
            dropna=self.dropna or other.dropna,
            first_release=self.first_release or other.first_release,
            finds_columns=self.finds_columns or other.finds_columns,
        )

    # As JSON data, which docs/formats/linear.md describes.

    def to_record(self, in_full: bool = False) -> dict[str, Any]:
        columns = [
            {"name": name, "kind": kind}
            | (level_names.to_record(self.levels[name], in_full) if kind == "category" else {})
            for name, kind in self.kinds.items()
        ]
        rest = {name: getattr(self, name) for name in ("weights", *_FLAGS)}
        rest |= {"ids": list(self.ids), "options": self.options.to_record()}
        return {"columns": columns} | {name: value for name, value in rest.items() if value}

    @classmethod
    def from_record(cls, record: Any, names: Sequence[str]) -> "Schema":
        """The inverse of `to_record`, given the terms' names. Any fault is a `ValueError`."""
        try:
            rest = dict(record)
            columns, options = rest.pop("columns"), ReadOptions(**rest.pop("options", {}))
            kinds = {column["name"]: column["kind"] for column in columns}
            terms = [
                Term(column["name"], level)
                for column in columns
                for level in (
                    level_names.from_record(column) if column["kind"] == "category" else [None]
                )
            ]
            by_name = {term.name: term for term in terms}
            ids = rest.pop("ids", [])
            terms_in_order = tuple(by_name[name] for name in names)
            schema = cls(kinds, terms_in_order, tuple(ids), options=options, **rest)
        except (LookupError, TypeError) as error:
            raise SketchValueError(f"the schema is malformed: {in_words(error)}") from None
        flags = [options.trim, *(getattr(schema, flag) for flag in _FLAGS)]
        if (
            (len(terms), len(kinds)) != (len(names), len(columns))
            or not all(kind in ("number", "category", "time") for kind in kinds.values())
            or type(ids) is not list
            or not all(type(text) is str for text in (*kinds, *ids))
            or not isinstance(schema.weights, str | None)
            or not all(type(flag) is bool for flag in flags)
        ):
            raise SketchValueError("the schema is malformed")
        return schema


_FLAGS = ("partly_weighted", "dropna", "from_table", "positional", "first_release", "finds_columns")


def _one_level(column: str, name: str, other: str) -> str:
    return f"{name!r} and {other!r} are one level of column {column!r}"


def too_many_levels(column: str) -> SketchValueError:
    return SketchValueError(
        f"has more than {MAX_LEVELS:,} levels",
        column=column,
        advice="group them, leave it out by {exclude}, or read amounts and dates by {numeric}",
    )
