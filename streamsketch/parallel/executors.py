"""The caller's own executor, behind the interface of `Processes`."""

import queue
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future
from typing import Any

from streamsketch.parallel.processes import usable_cores
from streamsketch.parallel.task import Outcome, Task, sketch_shard


class Borrowed:
    """Runs tasks on an executor, and leaves it running."""

    def __init__(self, executor: Executor) -> None:
        self._executor = executor
        self._running: dict[Future[Outcome], Task] = {}
        self._done: queue.SimpleQueue[Future[Outcome]] = queue.SimpleQueue()

    @property
    def capacity(self) -> int:
        """Two tasks for each worker. `Executor` has no public way to say how many those are."""
        executor: Any = self._executor
        workers = getattr(executor, "_max_workers", None)
        if hasattr(getattr(executor, "_client", None), "nthreads"):  # Dask, which may be growing
            workers = sum(executor._client.nthreads().values())
        return 2 * (workers or usable_cores())

    def submit(self, task: Task) -> None:
        future = self._executor.submit(sketch_shard, task)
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
