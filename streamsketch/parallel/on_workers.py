"""The runner's back end for processes and executors: each shard counts once, whatever fails."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Generator, Iterable, Mapping
from concurrent.futures import BrokenExecutor
from typing import Any

from streamsketch.errors import SketchError
from streamsketch.parallel import failures, relay
from streamsketch.parallel.executors import Borrowed, Local, workers_of
from streamsketch.parallel.task import Task


def results(
    pieces: Mapping[int, Any], work: Callable[[Any, int], Any], executor: Any
) -> Generator[tuple[int, Any], None, None]:
    """Yield the number and the result of each piece of some files, as it finishes."""
    job = functools.partial(_numbered, work, numbers := list(pieces))
    try:
        with contextlib.closing(each_result(job, pieces.values(), executor)) as found:
            yield from ((numbers[index], result) for index, _, result in found)
    except SketchError as error:
        # A fault in a file names its own line; which piece it was in is of no use to a user.
        raise error.__cause__ if isinstance(error.__cause__, SketchError) else error from None


def _numbered(work: Callable[[Any, int], Any], numbers: list[int], piece: Any, index: int) -> Any:
    return work(piece, numbers[index])


def each_result(
    job: Callable[[Any, int], Any], shards: Iterable[Any], executor: Any
) -> Generator[tuple[int, Any, Any], None, None]:
    """Yield ``(index, shard, job(shard, index))`` as each finishes. Closing this stops the work."""
    tasks = (Task(job, shard, index) for index, shard in enumerate(shards))
    running: set[int] = set()
    warned: set[str] = set()
    with contextlib.closing(workers_of(executor)) as workers:
        try:
            while True:
                for task in itertools.islice(tasks, max(workers.capacity - len(running), 0)):
                    _submit(workers, task)
                    running.add(task.index)
                if not running:
                    return
                task, outcome = workers.next_finished()
                if outcome.error is not None:
                    failures.raise_unless_retried(task, outcome)
                    task.attempt += 1
                    _submit(workers, task)
                else:
                    running.remove(task.index)
                    relay.repeat(outcome.notices, warned)
                    yield task.index, task.shard, outcome.result
        except BrokenExecutor as error:
            raise SketchError(
                f"the executor broke, with shards {sorted(running)} unfinished: {error} "
                "(the default executor replaces a worker that dies, and names its shard)"
            ) from error


def _submit(workers: Local | Borrowed, task: Task) -> None:
    try:
        workers.submit(task)
    except failures.PICKLING_ERRORS as error:
        failures.raise_if_unpicklable(task, error, local=isinstance(workers, Local))
        raise
