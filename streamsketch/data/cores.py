"""How many threads a call may use, and sharing work among them without changing its result."""

import collections
import contextlib
import contextvars
import itertools
import os
import sys
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import Any, TypeVar

from streamsketch.data.arrays import whole_number

_T = TypeVar("_T")
_MOST_BY_DEFAULT = 8  # each holds a block, and more would mostly wait for the interpreter's lock
# No other thread or process inherits it, so the workers of a job use one thread each.
_THREADS = contextvars.ContextVar("threads", default=1)


def usable_cores() -> int:
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def threads() -> int:
    """As many as the innermost `using` allows, and outside any just one."""
    return _THREADS.get()


@contextlib.contextmanager
def using(count: Any) -> Iterator[None]:
    """Allow the threads that a caller has asked for, or for None those that are its share."""
    token = _THREADS.set(_share() if count is None else whole_number(count, "threads", 1, 256))
    try:
        yield
    finally:
        _THREADS.reset(token)


def _share() -> int:
    """Dask, Spark, joblib and this package all tell a worker its share by `OMP_NUM_THREADS`."""
    most, told = min(usable_cores(), _MOST_BY_DEFAULT), os.environ.get("OMP_NUM_THREADS", "")
    if told.isdecimal() and int(told):
        return min(int(told), most)
    pools = sys.modules.get("multiprocessing")
    return 1 if pools and pools.parent_process() else most


def in_order(jobs: Iterable[Callable[[], _T]]) -> Generator[_T, None, None]:
    """The results of `jobs`, of which a few are run ahead on other threads.

    The jobs are drawn on this thread. Errors come in the order in which one thread would meet them.
    """
    jobs, count = iter(jobs), threads()
    for job in itertools.islice(jobs, 1 if count > 1 else None):  # one alone is worth no thread
        yield job()
    if count == 1:
        return
    from concurrent.futures import ThreadPoolExecutor

    pool, running = ThreadPoolExecutor(count), collections.deque[Any]()
    try:
        while True:
            try:
                running.append(pool.submit(next(jobs)))
            except Exception as error:
                while running:
                    yield running.popleft().result()
                if isinstance(error, StopIteration):
                    return
                raise
            if len(running) > count:
                yield running.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def read_ahead(items: Iterator[_T]) -> Generator[_T, None, None]:
    """The `items`, of which the next are made on another thread, if one is allowed."""
    if threads() == 1:
        yield from items
        return
    from concurrent.futures import ThreadPoolExecutor

    pool, end = ThreadPoolExecutor(1), object()
    try:
        coming = collections.deque(pool.submit(next, items, end) for _ in range(2))
        while (item := coming.popleft().result()) is not end:
            coming.append(pool.submit(next, items, end))
            yield item  # type: ignore[misc]
    finally:
        pool.shutdown(cancel_futures=True)
