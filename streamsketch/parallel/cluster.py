"""Sketching a Dask collection where its partitions lie, and adding the sketches in a tree."""

import functools
from typing import Any

from streamsketch.errors import SketchTypeError, SketchValueError
from streamsketch.parallel import failures, relay
from streamsketch.parallel.partitions import partitions_of
from streamsketch.parallel.task import Blank, Task, sketch_shard
from streamsketch.sketches.base import Sketch, merge_widening
from streamsketch.sketches.regression import RegressionSketch


def from_dask(
    collection: Any,
    template: Sketch | None = None,
    *,
    ids: Any = None,
    weights: Any = None,
    **options: Any,
) -> Any:
    """Return the sketch of a Dask data frame, array, or bag of ``(i, j, delta)`` updates.

    It has the settings of `template`, but none of its data. Without a template it is a
    `RegressionSketch` made with `options`, whose `columns` are by default the collection's.
    A frame is matched by name, and a text column becomes a column for each of its levels.

    `ids` and `weights` name columns of a frame, or are arrays with an entry for each row of an
    array. Without `ids`, a sketch that has no `insert` numbers the rows from zero.

    The work runs on Dask's current scheduler, and only sketches leave the workers. The result is
    the same for any partitioning, and whichever workers die on the way.

    >>> import dask.array as da
    >>> x = da.arange(1000.0, chunks=300)
    >>> sketch = from_dask(da.stack([x, 2 * x + 1], axis=1), columns=["x", "y"], seed=7)
    >>> sketch.solve().coef.round(9).tolist()
    [2.0]
    """
    if template is not None and options:
        raise SketchTypeError(f"give a template or options, not both: {', '.join(options)}")
    blank = None if template is None else Blank(template)
    parts = partitions_of(collection, functools.partial(_template, blank, options), ids, weights)

    import dask

    from streamsketch.multipass.cluster import tree_reduction

    job = dask.delayed(Task(Blank(parts.template), parts.feed, None, 0), traverse=False)
    leaves = [
        dask.delayed(_sketch_partition)(job, index, *shard)
        for index, shard in enumerate(parts.shards)
    ]
    total = _compute(tree_reduction(_add_sketches, leaves), leaves)
    relay.repeat(total.notices, set())
    return parts.template if total.sketch is None else total.sketch


def _template(blank: Blank | None, options: dict[str, Any], columns: Any) -> Any:
    if blank is not None:
        return blank()
    options = {"columns": columns} | options
    if options["columns"] is None:
        raise SketchValueError("a bag does not say what its columns are: give columns=[...]")
    try:
        return RegressionSketch(**options)
    except TypeError as error:
        raise SketchTypeError(f"in the options of the sketch: {error}") from None


class _Subtotal:
    """The sketch of some partitions, or None if they have no rows."""

    def __init__(self, sketch: Sketch | None, notices: list[relay.Notice]) -> None:
        self.sketch, self.notices = sketch, notices

    def __sizeof__(self) -> int:
        """By this Dask decides what to move, and when to spill."""
        return 0 if self.sketch is None else self.sketch.nbytes


def _sketch_partition(job: Task, index: int, *shard: Any) -> _Subtotal:
    if getattr(shard[0], "shape", (1,))[0] == 0:  # it could not tell the levels of a text column
        return _Subtotal(None, [])
    task = Task(job.blank, job.feed, shard, index)
    task.origin = job.origin
    outcome = sketch_shard(task)
    if isinstance(outcome.error, Warning):  # the caller's filters made it an error
        raise outcome.error
    if outcome.error is not None:
        error = failures.named(f"partition {index} failed", outcome.error)
        error.partition = index  # type: ignore[attr-defined]
        raise error from outcome.error
    return _Subtotal(outcome.sketch, outcome.notices)


def _add_sketches(*parts: _Subtotal) -> _Subtotal:
    sketches = [part.sketch for part in parts if part.sketch is not None]
    notices = relay.distinct(notice for part in parts for notice in part.notices)
    if not sketches:
        return _Subtotal(None, notices)
    # A copy: after a worker's death, this task may run again on the same inputs.
    return _Subtotal(functools.reduce(merge_widening, sketches[1:], sketches[0].copy()), notices)


def _receipt(part: _Subtotal) -> None:
    """A task that fails if its partition does, and that can be watched without keeping a sketch."""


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
