"""Where jobs run: on local processes or on the caller's executor, to one interface."""

import functools
import queue
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from typing import Any

from streamsketch.data.arrays import whole_number
from streamsketch.data.cores import usable_cores
from streamsketch.errors import SketchTypeError
from streamsketch.parallel import inheriting
from streamsketch.parallel.processes import Processes
from streamsketch.parallel.task import Outcome, Task, attempt
from streamsketch.sketches import fileformat
from streamsketch.sketches.linear.base import Sketch
from streamsketch.sketches.saving import restored, table_of


class Local:
    """Runs tasks on up to `count` processes of its own."""

    def __init__(self, count: int) -> None:
        self._processes, self.count, self.capacity = Processes(count), count, count + 1

    def submit(self, task: Task) -> None:
        self._processes.packages.add(getattr(task.job, "package", ""))
        self._processes.submit(functools.partial(_attempt_for_a_pipe, task), label=task)

    def next_finished(self) -> tuple[Task, Outcome]:
        task, outcome, error = self._processes.next_finished()
        return task, outcome if error is None else Outcome(error=error)

    def close(self) -> None:
        self._processes.close()


class Borrowed:
    """Runs tasks on an executor, and leaves it running."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self._running: dict[Future[Outcome], Task] = {}
        self._done: queue.SimpleQueue[Future[Outcome]] = queue.SimpleQueue()

    @property
    def capacity(self) -> int:
        return 2 * self.count

    @property
    def count(self) -> int:
        """The number of workers, which `Executor` has no public way to say."""
        executor: Any = self._executor
        workers, client = (getattr(executor, name, None) for name in ("_max_workers", "_client"))
        if client is not None and hasattr(client, "nthreads"):  # Dask, which may be growing
            workers = sum(client.nthreads().values())
        return workers or usable_cores()

    def submit(self, task: Task) -> None:
        future = self._executor.submit(attempt, task)
        self._running[future] = task
        future.add_done_callback(self._done.put)

    def next_finished(self) -> tuple[Task, Outcome]:
        future = self._done.get()
        error = CancelledError("it was cancelled") if future.cancelled() else future.exception()
        if isinstance(error, BrokenExecutor | KeyboardInterrupt):
            raise error
        task = self._running.pop(future)
        return task, future.result() if error is None else Outcome(error=error, from_executor=True)

    def close(self) -> None:
        for future in self._running:
            future.cancel()


def workers_of(executor: Any) -> Local | Borrowed:
    """The workers for what a user gave. No process starts before it is needed."""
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


def _attempt_for_a_pipe(task: Task) -> Outcome:
    outcome = attempt(task)
    outcome.notices += inheriting.doubts
    outcome.result = _uncompressed(outcome.result)
    return outcome


def _uncompressed(result: Any) -> Any:
    """A result that is a sketch, or a named tuple that holds one, made ready for a pipe."""
    if hasattr(result, "_make"):
        return type(result)(*map(_uncompressed, result))
    return _Uncompressed(result) if isinstance(result, Sketch) else result


class _Uncompressed:
    """Is unpickled as the sketch. A pipe moves one several times faster than zlib compresses it."""

    def __init__(self, sketch: Sketch) -> None:
        self._sketch = sketch

    def __reduce__(self) -> Any:
        description, arrays = (table := table_of(self._sketch)).contents()
        description["position"], size = table.position, sum(array.nbytes for array in arrays)
        return _filled, (type(self._sketch), description, size, arrays)


def _filled(cls: Any, description: dict[str, Any], size: int, arrays: Any) -> Any:
    body = memoryview(b"")
    return restored(cls, fileformat.Contents(fileformat.VERSION, description, size, body, arrays))
