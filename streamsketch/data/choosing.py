"""Which columns a call means: among those of a source, and among the terms of a schema."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from streamsketch.data import doubts
from streamsketch.data.clusters import cluster_column, with_labels
from streamsketch.data.limits import check_coefficients
from streamsketch.data.names import (
    Column,
    Columns,
    as_list,
    column_index,
    unknown_column,
)
from streamsketch.data.scan import Scan
from streamsketch.data.schema import Schema, Term
from streamsketch.data.source import Source
from streamsketch.errors import SketchError, SketchTypeError, SketchValueError, warn
from streamsketch.kernels.types import Floats
from streamsketch.values import cells
from streamsketch.values.types import Kind

_PANDAS_INDEX = re.compile(r"__index_level_\d+__")  # as Arrow and Parquet keep one without a name


class Choice(NamedTuple):
    """A reading of a source, and the names in it of a model's features and target."""

    scan: Scan
    features: list[str]
    target: str | None


@dataclass(frozen=True)
class Request:
    """What a caller asks of a source. `ids`, `weights` and `cluster` are columns, arrays or None.

    With a `cluster`, the scan reads that as the id of each row, in place of `ids`.
    """

    target: Column | None = None
    features: Columns = None
    ids: Any = None
    weights: Any = None
    categorical: Columns = ()
    numeric: Columns = ()
    exclude: Columns = ()
    dropna: bool = False
    cluster: Any = None

    def choose(self, source: Source) -> Choice:
        """Find the columns, and decide their kinds. Each is spelled as the caller spelled it."""
        if not source.columns:
            raise Scan(source, Schema.of_kinds({})).no_rows()
        self._warn_of_positions(source)
        doubts.warn_of_change_feed(source)
        ids, weights = (_named(source, k) if _is_index(k) else k for k in (self.ids, self.weights))
        source, ids, weights = with_keys(source, ids, weights)
        roles = _Roles(source)
        roles.give(ids, "the id")
        roles.give([weights] if weights else [], "the weights")
        excluded, apart = self.headers(source, "exclude"), {*roles}
        if self.cluster is not None:
            if (column := cluster_column(source, self.cluster)) is None:
                source = with_labels(source, self.cluster, true_or_false(self.dropna, "dropna"))
            ids = () if column is None else (column,)
            apart.update(map(source.resolve, ids))
        others = [name for name in source.columns if name not in apart and name not in excluded]
        others = [name for name in others if not _PANDAS_INDEX.fullmatch(name)]
        target = None
        if self.target is not None:
            is_last = _is_index(self.target) and self.target == -1 and others
            target = others[-1] if is_last else _named(source, self.target)
            roles.give([target], "the target")
        if self.features is None:
            features = read = [name for name in others if name not in roles]
            source.warn_of_unshared(excluded)
        else:
            given = as_list(self.features, "features")
            found = [term for column in given for term in _feature(source, column)]
            found = [term for term in found if source.resolve(term.column) not in excluded]
            features, read = [term.name for term in found], [term.column for term in found]
            _check_distinct(source, found, target)
        if target is not None:
            check_coefficients(len(features))
        scan = self._scan(source, list(dict.fromkeys(read)), target)
        scan.schema = replace(
            scan.schema, ids=ids, weights=weights, verbatim_ids=self.cluster is not None
        )
        if self.features is None:
            doubts.warn_of_default_features(
                source, (n for n in read if scan.schema.kinds[n] == "number")
            )
        return Choice(scan, features, target)

    def _scan(self, source: Source, read: list[str], target: str | None) -> Scan:
        categorical, numeric = (self.headers(source, what) for what in ("categorical", "numeric"))
        if both := categorical & numeric:
            advice = "name it in {categorical} or in {numeric}"
            raise SketchValueError("is asked for in two kinds", column=min(both), advice=advice)
        kinds: dict[str, Kind] = {}
        guessed = {}
        for name in read if target is None else [*read, target]:
            header = source.resolve(name)
            if header in numeric:
                kinds[name] = "time" if source.holds_times(name) else "number"
            elif header in categorical:
                if name == target:
                    advice = "leave it out of {categorical}"
                    raise SketchValueError(f"the target {name!r} must be numeric", advice=advice)
                kinds[name] = "category"
            else:
                kinds[name] = _kind(source, name, name == target)
                if kinds[name] == "category" and source.form(name) != "categories":
                    guessed[name] = self.features is None
        options = replace(
            source.options,
            categorical=tuple(name for name in kinds if source.resolve(name) in categorical),
            numeric=tuple(name for name in kinds if source.resolve(name) in numeric),
        )
        dropna = true_or_false(self.dropna, "dropna")
        schema = Schema.of_kinds(
            kinds, options=options, dropna=dropna, from_table=True, positional=not source.named
        )
        return Scan(source, schema, guessed)

    def headers(self, source: Source, what: str) -> set[str]:
        """The columns in one of the lists, or in the source's own, as its header spells them."""
        given = column_set(getattr(self, what), what)
        if what == "exclude":  # a category stands for its ready-made indicators, as a feature does
            given = tuple(term.name for column in given for term in _feature(source, column))
        named = [_named(source, column) for column in given] + [*getattr(source.options, what, ())]
        header = set(source.columns)
        return {name if name in header else source.resolve(name) for name in named}

    def _warn_of_positions(self, source: Source) -> None:
        labels = {label: j for j, label in enumerate(source.labels) if not isinstance(label, str)}
        lists = self.target, self.features, self.categorical, self.numeric, self.exclude
        for given in (*lists, *(key for key in (self.ids, self.weights) if np.isscalar(key))):
            for column in given if isinstance(given, list | tuple | range) else [given]:
                if _is_index(column) and labels.get(column, column) != column:
                    warn(
                        f"{column} is taken as a position, but the frame also has a column with "
                        "that label; to choose by label, pass frame.rename(columns=str) and names"
                    )
                    return


def column_set(given: Any, what: str) -> tuple[Any, ...]:
    """None, one column or several, whose order is of no account."""
    if given is None or isinstance(given, set | frozenset):
        return tuple(given or ())
    return tuple(as_list(given, what))


class _Roles(dict[str, str]):
    """The part that each column plays, by the header's spelling."""

    def __init__(self, source: Source) -> None:
        self._source = source

    def give(self, names: Iterable[str], role: str) -> None:
        for name in names:
            if (first := self.setdefault(self._source.resolve(name), role)) != role:
                raise SketchValueError(f"column {name!r} is both {role} and {first}", column=name)


def with_keys(
    source: Source, ids: Any, weights: Any, schema: Schema | None = None
) -> tuple[Source, tuple[str, ...], str | None]:
    """Return the source with any arrays of ids and weights, and the columns that hold the rest.

    `schema` is that of the sketch which the rows are for.
    """
    columns = _id_columns(source, ids, schema)
    ids, column = None if columns else ids, None
    if isinstance(weights, str):
        column, weights = _named(source, weights), None
    if ids is not None or weights is not None:
        source = source.beside(ids, weights)
    return source, columns, column


def _id_columns(source: Source, ids: Any, schema: Schema | None) -> tuple[str, ...]:
    """The columns that `ids` names, or none if it holds the rows' own ids."""
    names = (ids,) if isinstance(ids, str) else ids
    if not isinstance(names, list | tuple) or not names:
        return ()
    are_columns = all(isinstance(name, str) and source.has(name) for name in names)
    if schema and len(names) == source.count:  # text for each row, which may look like names
        is_usual = tuple(names) == schema.ids
        are_columns = are_columns and (is_usual or schema.kinds.keys().isdisjoint(names))
    elif isinstance(ids, str) and not (are_columns or source.named):
        raise SketchTypeError("for an array, ids must be an array with an entry for each row")
    elif isinstance(ids, str) or (source.count is None and source.named and type(names[0]) is str):
        return tuple(_named(source, name) for name in names)  # only rows in memory take arrays
    return tuple(names) if are_columns else ()


def _is_index(column: Any) -> bool:
    return isinstance(column, int | np.integer)


def _named(source: Source, column: Any) -> str:
    if not isinstance(column, str):
        return source.columns[column_index(source.columns, column)]
    if not (source.has(column) or column in source.columns):
        source.resolve(column)
    return column


def _feature(source: Source, column: Any) -> list[Term]:
    """What a feature stands for: a column, one of its levels, or its ready-made indicators."""
    if isinstance(column, str) and not source.has(column):
        term = Term.named(column, source.columns)
        if term.level is not None and source.has(term.column):
            return [term]
        if like := [Term(n) for n in source.columns if Term.named(n).column == column]:
            return like
    return [Term(_named(source, column))]


def _check_distinct(source: Source, terms: list[Term], target: str | None) -> None:
    headers = Counter(Term(source.resolve(column), level) for column, level in terms)
    for term, times in headers.items():
        if target is not None and term.column == source.resolve(target):
            raise SketchValueError(f"column {target!r} is both the target and a feature")
        if times > 1:
            raise SketchValueError(f"column {term.name!r} is chosen {times} times")


def _kind(source: Source, name: str, is_target: bool) -> Kind:
    form = source.form(name)
    if form == "times" and not source.in_files:
        raise SketchTypeError("holds times, not numbers", column=name, advice=cells.AS_TIMES)
    if form in ("numbers", "nothing") or (is_target and source.in_files):
        return "number"  # in a file, the first cell that is no number then gives the error
    if is_target:
        advice = "name another with {target}, or this one in {numeric} if it spells numbers"
        raise text_target(name, advice)
    return "category"


def text_target(name: str, advice: str = "name another with {target}") -> SketchError:
    cause = f"the target {name!r} is a text column; it must be numeric"
    return SketchValueError(cause, advice=advice)


def true_or_false(value: Any, what: str) -> bool:
    if not isinstance(value, int | np.bool_ | np.integer) or value not in (0, 1):
        raise SketchTypeError(f"{what} must be True or False, not {value!r}")
    return bool(value)


def scan_for(schema: Schema, source: Source, **settings: Any) -> Scan:
    """A reading of `source` for a sketch or a fit, with the ids and weights that `schema` names."""
    if source.is_void:
        return Scan(source, schema, **settings)
    found = schema.as_found_in(source.has)
    if absent := [name for name in found.kinds if not source.has(name)]:
        raise source.lacks(absent)
    is_declared = {*schema.options.categorical}.__contains__
    guessed = {name: False for name in found.levels if not is_declared(name)}
    return Scan(source, found, guessed if schema.from_table else {}, **settings)


# Choosing among the terms of a schema.


def term_positions(schema: Schema, columns: Iterable[Column] | Column) -> list[int]:
    """Return the positions of distinct terms. A category stands for its levels."""
    chosen: list[int] = []
    for column in as_list(columns, "columns"):
        if isinstance(column, str) and column in schema.groups:
            chosen += schema.groups[column]
        elif isinstance(column, str) and column not in schema.names:
            raise unknown_column([*schema.groups, *schema.names], column)
        else:
            chosen.append(column_index(schema.names, column))
    for index, times in Counter(chosen).items():
        if times > 1:
            raise SketchValueError(f"column {schema.names[index]!r} is chosen {times} times")
    return chosen


def one_hot_groups(schema: Schema, rows: Floats, totals: Any, count: float) -> list[str]:
    """The groups that have just one level in each row, as some `rows` and the `totals` show."""
    return [
        column
        for column, group in schema.groups.items()
        if group
        and abs(sum(totals[j] for j in group) - count) <= 1e-12 * count
        and np.allclose(np.sort(rows[:, group]), np.arange(len(group)) == len(group) - 1, 0, 1e-9)
    ]
