"""The runner's back end for Dask: a task for each partition, and a tree of merges above them."""

import copy
import functools
import operator
import pickle
from collections.abc import Callable
from typing import Any

import cloudpickle
import dask

from streamsketch.data.scan import Merge
from streamsketch.data.source import Pieces
from streamsketch.parallel import failures
from streamsketch.parallel.tree import Subtotal, Tree

_FAN_IN = 4


def total(pieces: Pieces, work: Callable[[Any, int], Any], merge: Merge) -> Any:
    """Return the merged results of delayed partitions, from Dask's current scheduler."""
    tree = dask.delayed(Tree(pieces, work, merge), traverse=False)
    tier = leaves = [dask.delayed(Tree.leaf)(tree, part, k) for k, part in enumerate(pieces.parts)]
    while len(tier) > 1:
        groups = (tier[k : k + _FAN_IN] for k in range(0, len(tier), _FAN_IN))
        tier = [dask.delayed(_branch)(tree, *group) for group in groups]
    return _compute(tier[0], leaves).delivered()


def dealt(pieces: Pieces, deal: Callable[..., Any], make: Callable[..., Any], tasks: int) -> Pieces:
    """Store shards of the hands that ``deal(shards, piece, number)`` gives."""
    import dask.bag

    shards = max(tasks, len(pieces.parts))
    tree = dask.delayed(Tree(pieces, functools.partial(deal, shards)), traverse=False)
    hands = [dask.delayed(_hands)(tree, part, k) for k, part in enumerate(pieces.parts)]
    # This shuffle has stages, so its graph does not grow with the square of the partitions.
    by_shard = dask.bag.from_delayed(hands).groupby(operator.itemgetter(0), shuffle="tasks")
    maker = dask.delayed(make, traverse=False)
    return _stored([dask.delayed(_made)(maker, part) for part in by_shard.to_delayed()])


def changed(stored: Pieces, change: Callable[[Any], Any]) -> Pieces:
    """Store each shard as it is after a change."""
    changer = dask.delayed(change, traverse=False)
    return _stored([dask.delayed(_changed)(changer, part) for part in stored.parts])


def free(stored: Pieces) -> None:
    """Dask frees what nothing refers to."""
    stored.parts.clear()


def _stored(shards: list[Any]) -> Pieces:
    return Pieces(list(dask.persist(*shards)), "dask", (_unpickled,))


def _hands(tree: Tree, partition: Any, number: int) -> list[tuple[int, Any]]:
    return list(tree.leaves(partition, number))


def _made(make: Callable[..., Any], by_shard: Any) -> bytes:
    """Shards are kept as a pickle, since a task must leave its inputs alone."""
    return cloudpickle.dumps([make([hand for _, hand in own]) for _, own in by_shard])


def _changed(change: Callable[[Any], Any], shards: bytes) -> bytes:
    return cloudpickle.dumps([*map(change, _unpickled(shards))])


def _unpickled(shards: bytes) -> list[Any]:
    return pickle.loads(shards)


def _branch(tree: Tree, first: Subtotal, *others: Subtotal) -> Subtotal:
    """After a worker's death this may run again on the same inputs, so it leaves them alone."""
    return tree.branch(copy.deepcopy(first), others)


def _receipt(part: Subtotal) -> None:
    """A task that fails if its partition does, and that can be watched without keeping a result."""


def _compute(root: Any, leaves: list[Any]) -> Any:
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
