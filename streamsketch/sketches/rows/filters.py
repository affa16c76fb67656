"""Conditions on rows: lists as in `pyarrow.parquet`, or pyarrow's expressions."""

import datetime
import numbers
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from streamsketch.data.names import shown, unknown_column
from streamsketch.errors import SketchTypeError, SketchValueError
from streamsketch.kernels.types import Flags, Floats
from streamsketch.sketches.rows.ids import key_of
from streamsketch.sketches.rows.store import Store
from streamsketch.sketches.rows.viewing import columns_of
from streamsketch.values import cells, times
from streamsketch.values.arrow import as_arrow
from streamsketch.values.keys import in_one_spelling, integer_or_text
from streamsketch.values.levels import Known, of_given
from streamsketch.values.types import TEXT_TYPES, described, is_missing

_COMPARISONS: dict[str, Callable[[Any, Any], Any]] = {
    "=": operator.eq,
    "==": operator.eq,
    "!=": operator.ne,
    "<": operator.lt,
    "<=": operator.le,
    ">": operator.gt,
    ">=": operator.ge,
}
_SHAPE = (
    "a filter is a list like [('day', '<', cutoff)], a list of such lists, or a pyarrow expression"
)


def matching(store: Store, filters: Any) -> Flags:
    """Which rows of a tidy store meet the condition. A missing value meets no comparison."""
    if type(filters).__name__ == "Expression":
        return _by_expression(store, filters)
    if not isinstance(filters, list | tuple) or not filters:
        raise SketchTypeError(f"{_SHAPE}; not {shown(filters)}")
    filters = [filters] if isinstance(filters[0], str) else filters
    is_nested = isinstance(filters[0], list | tuple) and not _is_term(filters[0])
    found = np.zeros(store.count, bool)
    for terms in filters if is_nested else [filters]:
        if not isinstance(terms, list | tuple) or not terms or not all(map(_is_term, terms)):
            raise SketchTypeError(f"{_SHAPE}; not {shown(terms)}")
        found |= np.all([_term(store, *term) for term in terms], axis=0)
    return found


def _is_term(term: Any) -> bool:
    return isinstance(term, list | tuple) and len(term) == 3 and isinstance(term[0], str)


def _term(store: Store, name: str, sign: Any, value: Any) -> Flags:
    header, ids = store.header, store.ids
    if sign not in (*_COMPARISONS, "in", "not in"):
        signs = ", ".join([*_COMPARISONS, "in", "not in"])
        raise SketchValueError(f"a filter's operator is one of {signs}; not {shown(sign)}")
    if name not in header and header:
        raise unknown_column(header, name)
    is_set = sign in ("in", "not in")
    if is_set == (isinstance(value, str) or not np.iterable(value)):
        raise SketchTypeError(f"{sign!r} takes {'a list of values' if is_set else 'one value'}")
    values = list(value) if is_set else [value]
    if not is_set and is_missing(value):
        raise SketchValueError(f"nothing is {sign} a missing value; use ('{name}', 'in', [None])")
    if not store.count:
        return np.zeros(0, bool)
    given = [each for each in values if not is_missing(each)]
    column: Any
    if ids == (name,) and sign[0] not in "<>" and not _has_moments(store):
        given = [int(each) if _is_whole(each) else each for each in given]
        column, given = store.keys.view(np.int64), [key_of(each) for each in given]
        missing = np.zeros(store.count, bool)
    elif name in ids or store.types[name] in TEXT_TYPES:
        column, missing, given = _as_objects(store, name, given, sign[0] in "<>")
    else:
        column = store.values[:, store.places[name]]
        missing, given = np.isnan(column), [_number(store.types[name], name, v) for v in given]
    if not is_set:
        found = np.zeros(store.count, bool)
        bound = np.array(given[0], object) if isinstance(given[0], str) else given[0]  # keeps NULs
        found[~missing] = _COMPARISONS[sign](column[~missing], bound)
        return found
    found = np.where(missing, len(given) < len(values), _is_in(column, given))
    return found if sign == "in" else ~found


def _has_moments(store: Store) -> bool:
    """Whether an id of one column is a time. Any other is compared by its key."""
    for count in 1, store.count:  # the first one mostly spares listing them all
        (ids,) = columns_of(store, store.ids, np.arange(count)).values()
        if ids.type == "int64" or _as_moments(ids.to_pylist()) is None:
            return False
    return True


def _is_whole(value: Any) -> bool:
    return isinstance(value, float) and value.is_integer() and abs(value) < 2**53


def _is_in(column: Any, given: list[Any]) -> Flags:
    if column.dtype != object:
        return np.isin(column, given)
    return np.fromiter(map(set(given).__contains__, column), bool, len(column))


def _as_objects(store: Store, name: str, given: list[Any], is_bound: bool) -> Any:
    """A column of text or of ids, which of its values are missing, and `given` in like form."""
    if name not in store.ids:
        texts = store.texts[name]
        places = texts.places(store.values[:, store.places[name]].copy().view(np.uint64))
        levels, given = _comparable(name, texts.as_arrow().to_pylist(), given, is_bound)
        return np.array([*levels, None], object)[places], places < 0, given
    (found,) = columns_of(store, [name], np.arange(store.count)).values()
    missing = np.zeros(store.count, bool)
    if found.type != "int64":
        texts = found.to_pylist()
        moments = _as_moments(texts)
        if moments is not None and is_bound:
            return moments, missing, [_number("time", name, given[0])]
        given = given if is_bound else [*map(in_one_spelling, given)]
        if moments is not None:
            held = set(texts)
            given = [each if each in held else _in_iso(name, each) for each in given]
        levels, given = _comparable(name, texts, given, is_bound)
        return np.array(levels, object), missing, given
    given = [integer_or_text(each) if isinstance(each, str) else each for each in given]
    given = [n if isinstance(n, int | np.integer) else _number("number", name, n) for n in given]
    return np.frombuffer(found.buffers()[1], np.int64, len(found)), missing, given


def _as_moments(ids: list[str]) -> Floats | None:
    """Days since 1970, if all the ids are dates or times on dates. They are held as text."""
    days = {}
    for text in dict.fromkeys(ids):
        if times.type_of(text) in (None, "duration"):
            return None
        days[text] = times.value(text)
    return np.array([days[text] for text in ids])


def _in_iso(name: str, moment: Any) -> str:
    """A moment as an id has it. Text in that form stays, since days would lose its nanoseconds."""
    days = _number("time", name, moment)
    if moment[4:5] == "-" == moment[7:8]:
        return str(moment)
    return times.in_utc(str(datetime.datetime(1970, 1, 1) + datetime.timedelta(days)))


def _comparable(name: str, texts: list[str], given: list[Any], is_bound: bool) -> Any:
    """Texts and `given` in like form. Against a number or a time, the alphabet is no order."""
    bound = given[0] if is_bound else ""
    if isinstance(bound, str) and times.value(bound.strip()) is None:
        held = Known({*texts})
        return texts, [held.find(level) or level for level in map(of_given, given)]
    is_number = isinstance(bound, numbers.Number) and not isinstance(bound, np.timedelta64)
    type_ = "number" if is_number else times.type_of(str(_plain(bound)).strip()) or "time"
    try:
        values = {text: _number(type_, name, text) for text in dict.fromkeys(texts)}
        return [values[text] for text in texts], [_number(type_, name, bound)]
    except SketchTypeError:
        cause = f"holds text that is not all {described(type_)}, as {shown(bound)} is"
        raise SketchTypeError(f"{cause}, so the two have no order", column=name) from None


def _plain(value: Any) -> Any:
    if isinstance(value, np.datetime64 | np.timedelta64):
        return value.astype(f"{value.dtype.char}8[us]").item()
    return value


def _number(type_: str | None, name: str, value: Any) -> float:
    """A value as it is stored in a column of numbers or times."""
    if type_ is None:
        return 0.0  # every row is missing
    value = _plain(value)
    is_time = isinstance(value, datetime.date | datetime.time | datetime.timedelta)
    found = None
    if type_ == "number" and not is_time:
        try:
            found = cells.number(value, cells.TYPED)
        except cells.BadCell:
            found = None
    elif type_ != "number" and (is_time or isinstance(value, str)):
        text = str(value).strip()
        if (times.type_of(text) == "duration") == (type_ == "duration"):
            found = times.value(text)
    if found is None or found != found:
        cause = f"holds {described(type_)}, which cannot be compared with {shown(value)}"
        raise SketchTypeError(cause, column=name)
    return found


def _by_expression(store: Store, condition: Any) -> Flags:
    import pyarrow as pa

    found, rows = np.zeros(store.count, bool), np.arange(store.count)
    if not store.count:
        return found
    table = pa.table(columns_of(store, store.header, rows)).append_column("", as_arrow(rows))
    try:
        found[table.filter(condition).column(table.num_columns - 1).to_numpy()] = True
    except (pa.ArrowException, TypeError) as error:
        cause = str(error).splitlines()[0][:200]
        raise SketchValueError(f"the filter {condition} cannot be applied: {cause}") from None
    return found
