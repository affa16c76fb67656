"""A pool of local processes that runs any picklable calls.

When a process of a `ProcessPoolExecutor` or of loky dies, all the pool's tasks fail alike. Here a
death fails the one call that the process held.
"""

import pickle
import queue
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import cloudpickle

from streamsketch.data.cores import usable_cores
from streamsketch.errors import SketchError
from streamsketch.parallel.child import Child
from streamsketch.parallel.inheriting import own_modules

_EXIT_SECONDS = 5  # that an idle worker is given to end by itself


class Finished(NamedTuple):
    """The label of a call, with its result, or with its error or the death of its worker."""

    label: Any
    result: Any = None
    error: BaseException | None = None


class Processes:
    """Up to `count` processes, started as they are needed. Use it from one thread, and close it."""

    def __init__(self, count: int) -> None:
        self._count = count
        self.packages: set[str] = set()  # that count as the caller's own, even if installed
        self._waiting: deque[tuple[Any, bytes]] = deque()
        self._idle: list[Child] = []
        self._busy: dict[Child, Any] = {}  # the label of each one's call
        # Every child reports here, so there is no waiting on many handles, which Windows limits.
        self._reports: queue.SimpleQueue[tuple[Child, bytes | None]] = queue.SimpleQueue()

    def submit(self, call: Callable[[], Any], label: Any = None) -> None:
        """Pickle `call` now, and run it when a worker is free. `label` stays in this process."""
        self._waiting.append((label, cloudpickle.dumps(call)))
        self._dispatch()

    def next_finished(self) -> Finished:
        """Wait for one of the submitted calls to end."""
        if not self._busy:
            raise SketchError("no call is running")
        child, reply = self._next_report()
        label = self._busy.pop(child)
        if reply is not None:
            self._idle.append(child)
        self._dispatch()
        if reply is None:
            return Finished(label, error=SketchError(f"its worker process {child.ending()}"))
        try:
            return Finished(label, *pickle.loads(reply))
        except Exception as error:
            return Finished(label, error=error)

    def close(self) -> None:
        """End every worker, and with it any call that is still running."""
        try:
            for child in self._busy:
                child.kill()
            for child in self._idle:
                child.dismiss()
            for child in self._idle:
                child.join(_EXIT_SECONDS)
        finally:
            children = [*self._busy, *self._idle]
            for child in children:
                child.kill()
            for child in children:
                child.join()

    def _next_report(self) -> tuple[Child, bytes | None]:
        while True:
            try:
                child, reply = self._reports.get(timeout=0.2)
            except queue.Empty:  # on Windows, Ctrl-C does not interrupt a wait
                continue
            if child in self._busy:  # or else it died while idle, which fails no call
                return child, reply

    def _dispatch(self) -> None:
        self._idle = [child for child in self._idle if child.is_alive()]
        while self._waiting and len(self._busy) < self._count:
            if not self._idle:
                threads = max(1, usable_cores() // self._count)
                self._idle.append(Child(threads, self._reports, own_modules(self.packages)))
            child = self._idle.pop()
            self._busy[child], request = self._waiting.popleft()
            child.send(request)
