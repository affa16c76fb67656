"""The default workers: local processes, each on a pipe of its own.

When a process of a `ProcessPoolExecutor` dies, all its tasks fail alike, and if it dies while
sending, the pool hangs. Here a death is the end of one pipe, and fails the one task that was on it.
"""

import io
import multiprocessing
import os
import pickle
import signal
import threading
from collections import deque
from multiprocessing.connection import wait
from typing import Any

from streamsketch.errors import SketchError
from streamsketch.parallel.relay import portable
from streamsketch.parallel.task import Blank, Outcome, Task, sketch_shard
from streamsketch.sketches.base import Arrays, Sketch


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Processes:
    """Up to `count` processes, started as they are needed by multiprocessing's start method."""

    def __init__(self, count: int) -> None:
        self._count = count
        self._queue: deque[tuple[Task, bytes]] = deque()
        self._idle: list[_Worker] = []
        self._busy: dict[_Worker, Task] = {}

    @property
    def capacity(self) -> int:
        return self._count + 1

    def submit(self, task: Task) -> None:
        self._queue.append((task, pickle.dumps(task, pickle.HIGHEST_PROTOCOL)))
        self._dispatch()

    def next_finished(self) -> tuple[Task, Outcome]:
        ends = {end: worker for worker in self._busy for end in worker.ends}
        ready = set(wait(list(ends)))
        worker = next(worker for end, worker in ends.items() if end in ready)  # the oldest
        outcome = worker.receive()
        task = self._busy.pop(worker)
        self._idle.append(worker)
        self._dispatch()
        return task, outcome

    def close(self) -> None:
        for worker in self._idle:
            worker.dismiss()
        for worker in self._busy:
            worker.stop(0)
        for worker in self._idle:
            worker.stop(5)

    def _dispatch(self) -> None:
        while self._queue and len(self._busy) < self._count:
            if self._idle and not self._idle[-1].process.is_alive():
                self._idle.pop().stop(0)
                continue
            threads = max(1, usable_cores() // self._count)
            worker = self._idle.pop() if self._idle else _Worker(threads)
            self._busy[worker], message = self._queue.popleft()
            worker.send(message)


class _Worker:
    def __init__(self, threads: int) -> None:
        self._pipe, theirs = multiprocessing.Pipe()
        self.process = multiprocessing.Process(target=_serve, args=(theirs, threads), daemon=True)
        with theirs:
            self.process.start()
        self.ends: tuple[Any, Any] = (self._pipe, self.process.sentinel)

    def send(self, message: bytes) -> None:
        try:
            self._pipe.send_bytes(message)
        except OSError:  # `receive` reports it
            self.process.kill()

    def receive(self) -> Outcome:
        try:
            message = self._pipe.recv_bytes() if self._pipe.poll() else b""
        except (EOFError, OSError):
            message = b""
        if message:
            return pickle.loads(message)
        self.stop(5)
        code = self.process.exitcode or 0
        how = f"was killed by signal {-code}" if code < 0 else f"exited with status {code}"
        return Outcome(error=SketchError(f"its worker process {how}"))

    def dismiss(self) -> None:
        self.send(b"")

    def stop(self, patience: float) -> None:
        self.process.join(patience)
        self.process.kill()
        self.process.join()
        self._pipe.close()


def _serve(pipe: Any, threads: int) -> None:
    from threadpoolctl import threadpool_limits

    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent hears it too, and stops us
    threading.Thread(target=_exit_with_parent, daemon=True).start()
    threadpool_limits(threads)
    try:
        while message := pipe.recv_bytes():
            pipe.send_bytes(_answer(message))
    except (EOFError, OSError):  # the parent is gone
        return


def _answer(message: bytes) -> Any:
    try:
        reply = io.BytesIO()
        _Uncompressed(reply, pickle.HIGHEST_PROTOCOL).dump(sketch_shard(pickle.loads(message)))
        return reply.getvalue()
    except Exception as error:
        return pickle.dumps(Outcome(error=portable(error)))


def _exit_with_parent() -> None:
    if parent := multiprocessing.parent_process():
        parent.join()
        os._exit(1)


class _Uncompressed(pickle.Pickler):
    """A pipe moves a sketch several times faster than zlib compresses it."""

    def reducer_override(self, value: Any) -> Any:
        if not isinstance(value, Sketch):
            return NotImplemented
        with value._reading() as arrays:
            return _filled, (Blank(value), arrays, value.position)


def _filled(blank: Blank, arrays: Arrays, position: Any) -> Any:
    sketch = blank()
    for mine, theirs in zip(sketch._state, arrays, strict=True):
        mine[...] = theirs
    sketch.position = position
    return sketch
