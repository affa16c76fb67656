"""Running a job on each of Dask's partitions, and combining the results in a tree.

This is the protocol of Woodruff and Zhang (2013), Section 6.
"""

from collections.abc import Callable, Sequence
from typing import Any

from streamsketch.parallel import failures, relay

_FAN_IN = 4


class _Steps:
    """What every task needs, in a wrapper that Dask does not take apart."""

    def __init__(
        self, work: Callable[[Any, int], Any], combine: Callable[[list[Any]], Any]
    ) -> None:
        self.work, self.combine, self.origin = work, combine, relay.this_process()


class _Subtotal:
    def __init__(self, result: Any, notices: list[relay.Notice]) -> None:
        self.result, self.notices = result, notices

    def __sizeof__(self) -> int:
        """By this Dask decides what to move, and when to spill."""
        return int(getattr(self.result, "nbytes", 0))


def reduce_on_dask(
    partitions: Sequence[Any], work: Callable[[Any, int], Any], combine: Callable[[list[Any]], Any]
) -> Any:
    """Return ``work(partition, index)`` of delayed partitions, combined a few at a time.

    It runs on Dask's current scheduler. The workers' warnings are given again here, and an error
    names its partition.
    """
    import dask

    job = dask.delayed(_Steps(work, combine), traverse=False)
    leaves = [dask.delayed(_leaf)(job, part, index) for index, part in enumerate(partitions)]
    tier = leaves
    while len(tier) > 1:
        groups = (tier[k : k + _FAN_IN] for k in range(0, len(tier), _FAN_IN))
        tier = [dask.delayed(_branch)(job, *group) for group in groups]
    total = _compute(tier[0], leaves)
    relay.repeat(total.notices, set())
    return total.result


def _leaf(job: _Steps, partition: Any, index: int) -> _Subtotal:
    notices: list[relay.Notice] = []
    try:
        with relay.recording(job.origin, notices):
            return _Subtotal(job.work(partition, index), notices)
    except Warning:  # the caller's filters made it an error
        raise
    except Exception as cause:
        error = failures.named(f"partition {index} failed", cause)
        error.partition = index  # type: ignore[attr-defined]
        raise error from (cause if job.origin == relay.this_process() else relay.portable(cause))


def _branch(job: _Steps, *parts: _Subtotal) -> _Subtotal:
    notices = relay.distinct(notice for part in parts for notice in part.notices)
    return _Subtotal(job.combine([part.result for part in parts]), notices)


def _receipt(part: _Subtotal) -> None:
    """A task that fails if its partition does, and that can be watched without keeping a result."""


def _compute(root: Any, leaves: list[Any]) -> Any:
    import dask

    client: Any = getattr(dask.base.get_scheduler(), "__self__", None)
    if not hasattr(client, "get_executor"):
        return root.compute()

    from distributed import as_completed

    receipts = [dask.delayed(_receipt)(leaf) for leaf in leaves]
    total, *futures = client.compute([root, *receipts], retries=failures.ATTEMPTS - 1)
    indices = {future.key: index for index, future in enumerate(futures)}
    try:
        for future in as_completed(futures, loop=client.loop):
            if future.status == "error":
                error = future.exception()
                if isinstance(error, Warning) or hasattr(error, "partition"):
                    raise error
                raise failures.named(f"partition {indices[future.key]} failed", error) from error
            future.release()  # or Dask would compute it again if its worker died
        return total.result()
    finally:
        client.cancel([total, *futures])
