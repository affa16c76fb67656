"""Sketching shards side by side, and merging what comes back."""

import contextlib
import inspect
from collections.abc import Callable, Iterable
from concurrent.futures import Executor
from typing import Any, TypeVar

from streamsketch.data.opening import open_source
from streamsketch.data.source import Pieces
from streamsketch.errors import SketchError, SketchTypeError
from streamsketch.parallel import failures
from streamsketch.parallel.copying import with_own_containers, with_own_data
from streamsketch.parallel.on_workers import each_result
from streamsketch.parallel.runner import run
from streamsketch.parallel.task import Blank
from streamsketch.sketches.saving import Saveable, table_of

S = TypeVar("S", bound=Saveable)
Feed = Callable[[Any, Any], Any]


def build(
    template: S, shards: Iterable[Any], feed: Feed, executor: Executor | int | None = None
) -> S:
    """Return the sum of the sketches that ``feed(sketch, shard)`` makes of the shards.

    Every shard counts exactly once. One that fails, or whose worker dies, is tried again on a fresh
    sketch.

    Args:
        template: each shard gets an empty sketch with its settings. Its own data is neither counted
            nor changed.
        shards: any iterable. It may be lazy, since at most two for each worker are held at a time.
        feed: updates the sketch that it is given, or returns another to use in its place.
        executor: a `concurrent.futures` executor, or a number of local processes; by default, one
            for each core.

    Returns:
        A new sketch of the template's kind.

    Raises:
        SketchError: if a shard fails three times, which the error names, or two shards of a
            `RowSketch` share an id.

    >>> from streamsketch import RegressionSketch
    >>> shards = [[[0, 1], [1, 3]], [[2, 5], [3, 7], [4, 900]]]
    >>> sketch = build(RegressionSketch(["x", "y"]), shards, RegressionSketch.insert)
    >>> sketch.solve().coef.round(9).tolist()
    [2.0]
    """
    job = _Feeding(Blank(template), feed)
    if not callable(feed):
        raise SketchTypeError(f"feed must be a function of (sketch, shard), not {feed!r}")
    if isinstance(shards, str | bytes) or not isinstance(shards, Iterable):
        raise SketchTypeError(f"shards must be a list or other iterable of shards, not {shards!r}")
    if type(shards) not in (list, tuple):  # all else may make each shard out of the one before
        shards = map(with_own_data, shards)
    total = job.blank()
    with contextlib.closing(each_result(job, shards, executor)) as parts:
        for index, shard, part in parts:
            if part is None:
                raise SketchTypeError(
                    "feed returned a generator or coroutine, so its body never ran; "
                    "it must be a plain function that updates the sketch"
                )
            try:
                _add(total, part)
            except SketchError as error:
                what = f"the sketch of {failures.shard_name(index, shard)} cannot be added"
                raise failures.named(what, error) from error
    return total


def fed(template: S, pieces: Pieces, feed: Feed) -> S:
    """As `build`, where the shards are the partitions of an engine."""
    ((_, total),) = run(pieces, _Feeding(Blank(template), feed), _add)
    return total


def inserted(data: Any, template: Any) -> Any:
    """Return the `RowSketch` of a spread source, or of a Dask bag of dicts."""
    if hasattr(type(data), "foldby"):
        return fed(template, Pieces(data.to_delayed(), "dask"), type(template).insert)
    source = open_source(data, ids=(settings := table_of(template).settings).ids)
    wanted = [name for name in settings.header if source.has(name)]
    return fed(template, source.pieces(wanted or source.columns), type(template).insert)


def _add(total: Saveable, part: Saveable) -> None:
    table_of(total).merge(table_of(part), grows=True)


class _Feeding:
    """The job of feeding a fresh sketch with a shard. It gives None if the feed never ran."""

    def __init__(self, blank: Blank, feed: Feed) -> None:
        self.blank, self.feed = blank, feed
        home = getattr(getattr(feed, "func", feed), "__module__", None)  # also that of a partial
        self.package = str(home).partition(".")[0]

    def __call__(self, shard: Any, index: int) -> Saveable | None:
        sketch = self.blank(index)
        result = self.feed(sketch, with_own_containers(shard))
        if inspect.isgenerator(result) or inspect.iscoroutine(result):
            result.close()
            return None
        if inspect.isasyncgen(result):
            return None
        sketch = result if isinstance(result, Saveable) else sketch
        table_of(sketch).flush()
        return sketch
