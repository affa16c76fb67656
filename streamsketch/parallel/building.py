"""Sketching shards side by side, and merging what comes back."""

import contextlib
import itertools
from collections.abc import Generator, Iterable
from concurrent.futures import BrokenExecutor, Executor
from typing import Any, TypeVar

from streamsketch.data.arrays import whole_number
from streamsketch.errors import SketchError, SketchTypeError
from streamsketch.parallel import failures, relay
from streamsketch.parallel.copying import with_own_data
from streamsketch.parallel.executors import Borrowed, Local
from streamsketch.parallel.processes import usable_cores
from streamsketch.parallel.task import Blank, Feed, Task
from streamsketch.sketches.base import Sketch, merge_widening

S = TypeVar("S", bound=Sketch)


def build(
    template: S, shards: Iterable[Any], feed: Feed, executor: Executor | int | None = None
) -> S:
    """Return the sum of the sketches that ``feed(sketch, shard)`` makes of the shards.

    Each shard gets an empty sketch with the settings of `template`, whose own data is neither
    counted nor changed. `feed` updates that sketch, or returns another to use in its place.
    `shards` may be lazy: at most two per worker are held at a time. `executor` is any
    `concurrent.futures` executor, or a number of local processes; by default, one per core.

    Every shard counts exactly once. One that fails, or whose worker dies, is tried again on a
    fresh sketch; its third failure raises a `SketchError` that names it.

    >>> from streamsketch import RegressionSketch
    >>> shards = [[[0, 1], [1, 3]], [[2, 5], [3, 7], [4, 900]]]
    >>> sketch = build(RegressionSketch(["x", "y"]), shards, RegressionSketch.insert)
    >>> sketch.solve().coef.round(9).tolist()
    [2.0]
    """
    total = Blank(template)()
    with contextlib.closing(sketch_shards(template, shards, feed, executor)) as parts:
        for index, shard, part in parts:
            try:
                total = merge_widening(total, part)
            except SketchError as error:
                what = f"the sketch of {failures.shard_name(index, shard)} cannot be added"
                raise failures.named(what, error) from error
    return total


def sketch_shards(
    template: Sketch, shards: Iterable[Any], feed: Feed, executor: Executor | int | None = None
) -> Generator[tuple[int, Any, Any], None, None]:
    """Yield ``(index, shard, its sketch)`` as each finishes: `build` without the merging.

    This is for a caller that shows progress or keeps checkpoints. A sketch arrives with the
    `position` that `feed` gave it, which can so carry counts. Closing the generator stops the work.
    """
    blank = Blank(template)
    if not callable(feed):
        raise SketchTypeError(f"feed must be a function of (sketch, shard), not {feed!r}")
    if isinstance(shards, str | bytes) or not isinstance(shards, Iterable):
        raise SketchTypeError(f"shards must be a list or other iterable of shards, not {shards!r}")
    if type(shards) not in (list, tuple):  # all else may make each shard out of the one before
        shards = map(with_own_data, shards)
    tasks = (Task(blank, feed, shard, index) for index, shard in enumerate(shards))
    running: set[int] = set()
    warned: set[str] = set()
    with contextlib.closing(_workers(executor)) as workers:
        try:
            while True:
                for task in itertools.islice(tasks, max(workers.capacity - len(running), 0)):
                    _submit(workers, task)
                    running.add(task.index)
                if not running:
                    return
                task, outcome = workers.next_finished()
                if outcome.sketch is None:
                    failures.raise_unless_retried(task, outcome)
                    task.attempt += 1
                    _submit(workers, task)
                else:
                    running.remove(task.index)
                    relay.repeat(outcome.notices, warned)
                    yield task.index, task.shard, outcome.sketch
        except BrokenExecutor as error:
            raise SketchError(
                f"the executor broke, with shards {sorted(running)} unfinished: {error} "
                "(the default executor replaces a worker that dies, and names its shard)"
            ) from error


def _workers(executor: Any) -> Local | Borrowed:
    if executor is None:
        return Local(usable_cores())
    if hasattr(executor, "get_executor"):  # a Dask client has `submit` too, but other futures
        return Borrowed(executor.get_executor())
    if hasattr(executor, "submit") and not isinstance(executor, type):
        return Borrowed(executor)
    if not hasattr(executor, "__index__"):
        raise SketchTypeError(
            "executor must be a concurrent.futures executor or a number of processes, "
            f"not {executor!r}"
        )
    return Local(whole_number(executor, "the number of processes", 1, 4096))


def _submit(workers: Local | Borrowed, task: Task) -> None:
    try:
        workers.submit(task)
    except failures.PICKLING_ERRORS as error:
        failures.raise_if_unpicklable(task, error, local=isinstance(workers, Local))
        raise
