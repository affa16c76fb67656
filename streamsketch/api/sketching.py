"""A sketch of any source, whose columns and levels are taken from the source itself."""

import os
from collections.abc import Callable, Mapping, Sized
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, cast

from streamsketch.api import jobs
from streamsketch.api.checkpoint import Checkpoint
from streamsketch.data.arrays import whole_number
from streamsketch.data.choosing import Request
from streamsketch.data.events import EventScan, checked_fields
from streamsketch.data.keys import rule_of
from streamsketch.data.names import Columns
from streamsketch.data.opening import open_for, open_rows, open_source
from streamsketch.data.scan import Scan
from streamsketch.data.schema import Schema
from streamsketch.data.source import Source
from streamsketch.errors import SketchTypeError, SketchValueError
from streamsketch.parallel.sharing import count_pieces
from streamsketch.sketches.linear import events
from streamsketch.sketches.linear.buckets import RESOLUTION
from streamsketch.sketches.linear.filling import planned
from streamsketch.sketches.linear.regression import RegressionSketch, with_settings
from streamsketch.sketches.saving import empty_like, table_of

if TYPE_CHECKING:
    from typing_extensions import TypeVar

    from streamsketch.sketches.rows.sketch import RowSketch

    Like = TypeVar("Like", bound=RegressionSketch | RowSketch, default=RegressionSketch)

_LEAST_ROOM = 8  # levels that `memory` leaves room for in each category
_DEFAULT_MAX_ROWS = 2**34


def sketch(
    source: Any,
    columns: Columns = None,
    *,
    ids: Any = None,
    weights: Any = None,
    dropna: bool = False,
    categorical: Columns = (),
    numeric: Columns = (),
    exclude: Columns = (),
    update_fields: Any = None,
    like: "Like | None" = None,
    memory: int | None = None,
    executor: Any = None,
    checkpoint: str | os.PathLike[str] | None = None,
    **settings: Any,
) -> "Like":
    """Return the `RegressionSketch` of a source, from one pass in bounded memory.

    A text column becomes an indicator for each level, and gains more as later rows or merges bring
    them. The sketch remembers how the source was read, so `insert` and `delete` need only the rows.

    >>> homes = [{"id": 1, "city": "Bern", "price": 5}, {"id": 2, "city": "Genf", "price": 9}]
    >>> found = sketch(homes, ids="id")
    >>> found.insert([{"id": 3, "city": "Chur", "price": 4}])
    >>> found.columns
    ('city=Bern', 'city=Chur', 'city=Genf', 'price')

    Args:
        source: anything that `fit` takes, even if it can be read only once.
        columns: the columns to keep, in order; by default all but the ids and weights.
        ids: the column of row ids, or several that make one up; or an array, for data in memory.
            Without ids, a row is keyed by its content.
        weights: a column, or an array for data in memory. A weight of k is k copies. An integer
            is a column's index, but with `like` it is every row's weight, as for `insert`.
        dropna, categorical, numeric, exclude: as for `fit`.
        update_fields: makes the source a table of events, and names its columns for the row, the
            column and the amount of each. Unless `columns` lists them, the sketch's columns are
            those that the events name, up to 1,000, and later events may bring more.
        like: a sketch whose columns and settings are copied, so that the two merge. If it is a
            `RowSketch`, so is the result.
        memory: the most bytes that the sketch may take, in place of `buckets`.
        executor: a number of processes, an executor or a Dask client, among which files are
            shared out. A Dask collection is always sketched where it lies.
        checkpoint: a file in which the progress through files is saved every 30 seconds. The same
            call resumes from it, and removes it at the end.
        settings: those of `RegressionSketch`, such as `buckets`, `seed` and `exact_rows`. With
            `memory`, that may be ``"auto"``, as is recommended.

    Raises:
        SketchError: if an argument or a row cannot be used.
    """
    if update_fields is not None:
        others = ids, weights, categorical, numeric, exclude
        if dropna or any(map(_is_given, others)) or not isinstance(like, RegressionSketch | None):
            cause = "events have just the three update_fields, and make a RegressionSketch"
            raise SketchTypeError(f"{cause}, so leave out the options for rows")
    if like is not None and not isinstance(like, RegressionSketch):
        empty = _empty_rows(like)
        given = columns, ids, weights, memory, categorical, numeric, exclude
        if settings or dropna or any(map(_is_given, given)):
            raise SketchTypeError("like settles the columns and the settings, so leave those out")
        return cast("Like", _of_rows(source, empty, executor, checkpoint))
    recipe: list[Any]
    if like is None:
        memory = None if memory is None else whole_number(memory, "memory", 1)
        make, recipe = maker(memory, settings), [memory, settings]
    elif settings or any(map(_is_given, (columns, memory, categorical, numeric, exclude))):
        raise SketchTypeError("like settles the columns and the settings, so leave those out")
    else:
        recipe = [table_of(like).sums.options()]
    if like is None or update_fields is not None:
        usual = table_of(like).schema.options if like else None
        opened = open_source(source, usual, ids if update_fields is None else update_fields)
    else:
        opened = open_for(table_of(like).schema, source, "the source", ids)
    with opened:
        scan: Scan
        if update_fields is not None:
            scan, make = of_events(opened, update_fields, like, columns, memory, settings)
            recipe = [*recipe, columns]
        elif like is None:
            request = Request(None, columns, ids, weights, categorical, numeric, exclude, dropna)
            scan = request.choose(opened).scan
        else:
            scan, schema = planned(table_of(like), opened, ids, weights, dropna)
            schema = replace(schema, dropna=scan.schema.dropna)
            make = maker_like(like, schema)
        saved = None if checkpoint is None else Checkpoint(checkpoint, scan, recipe)
        found = jobs.sketch_of(scan, make, executor, saved, memory)
    if saved:
        saved.remove()
    return cast("Like", found)


def _empty_rows(like: Any) -> "RowSketch":
    from streamsketch.sketches.rows.sketch import RowSketch

    if not isinstance(like, RowSketch):
        kind = type(like).__name__
        raise SketchTypeError(f"like must be a RegressionSketch or a RowSketch, not {kind}")
    return empty_like(like)


def _of_rows(data: Any, empty: "RowSketch", executor: Any, checkpoint: Any) -> "RowSketch":
    from streamsketch.parallel.building import inserted
    from streamsketch.sketches.rows import filling

    table = table_of(empty)
    is_bag = hasattr(type(data), "foldby") and checkpoint is None
    source: Any = data if is_bag else open_rows(data, table.options, table.settings.ids)
    if is_bag or (source.is_spread and checkpoint is None):
        return inserted(source, empty)
    if not source.in_files and checkpoint is None:
        empty.insert(source)
        return empty
    scan = filling.scan_for(empty, source)
    saved = None if checkpoint is None else Checkpoint(checkpoint, scan, table_of(empty).as_call())
    found = jobs.rows_of(scan, empty, executor, saved)
    if saved:
        saved.remove()
    return found


def _is_given(option: Any) -> bool:
    return option is not None and (not isinstance(option, Sized) or len(option) > 0)


def of_events(
    source: Source,
    fields: Any,
    like: RegressionSketch | None,
    columns: Any,
    memory: int | None,
    settings: Mapping[str, Any],
) -> tuple[EventScan, jobs.Maker]:
    """The scan of a table of events, and what makes an empty sketch with the columns it has met."""
    if like is None:
        make, ids = maker(memory, settings), checked_fields(fields)[:1]
        schema = Schema({}, (), finds_columns=True) if columns is None else Schema.of_names(columns)
        options = replace(source.options, categorical=(), numeric=())
        schema = replace(schema, ids=ids, options=options, from_table=True)
        scan = EventScan(source, fields, schema, rule_of(settings.get("key_hash", "xxh3"), True))
    else:
        make, scan = partial(empty_like, like), events.scan_for(table_of(like), source, fields)
    if source.is_spread and not scan.original.terms:  # a sketch cannot be without columns
        count_pieces(scan)

    def with_columns(found: Schema) -> RegressionSketch:
        if not (schema := scan.original.with_found(found.levels[scan.field])).terms:
            raise scan.no_rows()
        return make(schema)

    return scan, with_columns


def maker_like(like: RegressionSketch, schema: Schema) -> Callable[[Schema], RegressionSketch]:
    blank = empty_like(like, schema)
    return lambda found: empty_like(blank, schema.with_levels(found.levels))


def maker(memory: int | None, settings: Mapping[str, Any]) -> Callable[[Schema], RegressionSketch]:
    """Return what makes an empty sketch with these settings, given a schema."""
    options = dict(settings)
    expected = options.get("expected_rows")
    if expected is not None and whole_number(expected, "expected_rows", 1) > _DEFAULT_MAX_ROWS // 4:
        options.setdefault("max_rows", min(16 * expected, 2**56))
    steps = options.pop("resolution", RESOLUTION)
    if memory is not None and "buckets" in options:
        raise SketchValueError("memory chooses the buckets, so leave one of the two out")
    is_auto = memory is not None and options.get("exact_rows") == "auto"
    with_settings(
        1, **options | {"exact_rows": 1} if is_auto else options
    )  # a bad setting is refused before any reading

    def make(schema: Schema) -> RegressionSketch:
        more = {"resolution": _by_term(steps, schema)}
        if memory is not None:
            try:
                roomy = RegressionSketch.for_memory(reserved_columns(schema), memory, **options)
            except SketchValueError as error:
                raise SketchValueError(error.cause, advice="{memory} is too small") from None
            more |= {"buckets": roomy.buckets, "exact_rows": roomy.exact_rows}
        return empty_like(with_settings(schema.names, **options | more), schema)

    return make


def _by_term(steps: Any, schema: Schema) -> Any:
    """A mapping of resolutions need only name the columns that are not to have the default."""
    if not isinstance(steps, Mapping):
        return steps
    if unknown := [name for name in steps if name not in schema.kinds and name not in schema.names]:
        raise SketchValueError(f"resolution names {unknown[0]!r}, which is not a column of numbers")
    return [steps.get(name, RESOLUTION) for name in schema.names]


def reserved_columns(schema: Schema) -> int:
    """The columns that `memory` is shared among: these, and room for levels yet to come.

    The room also gives shards whose levels differ a little the same buckets, so that they merge.

    >>> [reserved_columns(Schema.of_names(n)) for n in (["x", "y"], ["x", "g=a", "g=b", "y"])]
    [2, 10]
    """
    sizes = [len(levels) for levels in schema.levels.values()]
    if not sizes or schema.finds_columns:
        return len(schema.terms)
    room = 1 << (max(sum(sizes), _LEAST_ROOM * len(sizes)) - 1).bit_length()
    return len(schema.terms) - sum(sizes) + room
