"""The runner's back end for Spark, in the DataFrame API alone.

Each partition's result is pickled into the rows of a frame. A shuffle brings neighbours together,
and a task merges them one at a time, so only the last total reaches the driver. Spark keeps the
output of just one attempt at a task, so a retry counts nothing twice. Shards are pickled into the
rows of a frame in the same way.
"""

import collections
import contextlib
import functools
import itertools
import operator
import pickle
import re
from collections.abc import Callable, Iterator
from typing import Any

import cloudpickle
import pyarrow as pa
from pyspark import TaskContext
from pyspark.errors import PySparkException
from pyspark.sql import functions
from xxhash import xxh3_64_digest

from streamsketch import __version__
from streamsketch.data.scan import Merge
from streamsketch.data.source import Pieces
from streamsketch.errors import SketchError
from streamsketch.parallel.tree import Subtotal, Tree

_FAN_IN = 32  # each tier costs a stage, which takes longer than a few merges
_NODES = "node long, chunk long, data binary"
_ARROW_NODES = pa.schema([("node", pa.int64()), ("chunk", pa.int64()), ("data", pa.binary())])
_CHUNK_BYTES = 1 << 13  # so that a batch, which has 10,000 rows unless set otherwise, stays small
_AMPLE_BYTES = 1 << 29  # a driver that takes this much is given the total in one go
_SHARDS_PER_TASK = 8  # they go to tasks by a hash, so fewer would be shared out unevenly
_SHARD_SHIFT, _PARTITION_SHIFT = 42, 18

# A fault in the data travels as a result, since trying again would not mend it.
Node = Subtotal | SketchError
Batches = Iterator[pa.RecordBatch]


def total(pieces: Pieces, work: Callable[[Any, int], Any], merge: Merge) -> Any:
    """Return the merged results of a frame's partitions."""
    tree = Tree(pieces, work, merge)
    sent = _sent(tree)
    nodes = pieces.parts.mapInArrow(functools.partial(_leaf, sent), _NODES)
    # The DataFrame API does not tell the number of partitions, but any tree gives the same total.
    count = pieces.expected or _FAN_IN**2
    with _explained():
        while count > _FAN_IN:
            parents = nodes.withColumn("parent", (nodes.node / _FAN_IN).cast("long"))
            nodes, count = (
                _merged(parents.repartition("parent"), sent, _FAN_IN),
                -(-count // _FAN_IN),
            )
        chunks = _fetched(_merged(nodes.repartition(1), sent, 2**63))
    root = _unpacked(chunks) if chunks else tree.leaf(iter(()), 0)
    if isinstance(root, SketchError):
        raise root
    return root.delivered()


def dealt(pieces: Pieces, deal: Callable[..., Any], make: Callable[..., Any], tasks: int) -> Pieces:
    """Store shards of the hands that ``deal(shards, piece, number)`` gives."""
    tree = Tree(pieces, functools.partial(deal, _SHARDS_PER_TASK * tasks))
    hands = pieces.parts.mapInArrow(functools.partial(_hands, _sent(tree)), _NODES)
    hands = hands.repartition(tasks, functions.shiftright("node", _SHARD_SHIFT))
    in_order = hands.sortWithinPartitions("node", "chunk")
    return _stored(in_order, functools.partial(_made, _sent(make)), tasks)


def changed(stored: Pieces, change: Callable[[Any], Any]) -> Pieces:
    """Store each shard as it is after a change."""
    return _stored(stored.parts, functools.partial(_changed, _sent(change)), stored.expected)


def free(stored: Pieces) -> None:
    """Spark has no public call for this. Where it fails, Spark's own cleaner does it later."""
    with contextlib.suppress(Exception):
        stored.parts._jdf.queryExecution().logical().rdd().unpersist(False)  # noqa: SLF001


def _stored(frame: Any, shards: Callable[[Batches], Batches], tasks: int | None) -> Pieces:
    """A checkpoint, since a cached frame's plan would grow with every change."""
    with _explained():
        return Pieces(
            frame.mapInArrow(shards, _NODES).localCheckpoint(), "spark", (_shards,), tasks
        )


def _sent(job: Any) -> tuple[str, bytes]:
    return __version__, cloudpickle.dumps(job)


@contextlib.contextmanager
def _explained() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        earlier: BaseException | None = error
        while earlier := earlier and earlier.__context__:
            if isinstance(earlier, KeyboardInterrupt):  # after which PySpark fails to tidy up
                raise earlier from None
        if not type(error).__module__.startswith(("pyspark", "py4j")):  # Connect has no py4j
            raise
        raise SketchError(_in_short(error)) from error


def _merged(nodes: Any, sent: tuple[str, bytes], fan_in: int) -> Any:
    in_order = nodes.select("node", "chunk", "data").sortWithinPartitions("node", "chunk")
    return in_order.mapInArrow(functools.partial(_branches, sent, fan_in), _NODES)


def _fetched(root: Any) -> list[pa.BinaryScalar]:
    """The chunks of the total. If the driver takes little at a time, they come in several jobs."""
    limit = _result_limit(root.sparkSession)
    if not 0 < limit < _AMPLE_BYTES:
        return list(root.toArrow()["data"])
    chunks, step = list[pa.BinaryScalar](), max(limit // (2 * _CHUNK_BYTES), 1)
    root.persist()
    try:
        for start in itertools.count(0, step):
            chunks += root.where(root.chunk.between(start, start + step - 1)).toArrow()["data"]
            if len(chunks) < start + step:
                break
    finally:
        root.unpersist()
    return chunks


def _result_limit(session: Any) -> int:
    """The bytes of ``spark.driver.maxResultSize``, or 0 if there is no limit or none is shown."""
    with contextlib.suppress(PySparkException):  # a managed service may hide its settings
        setting = session.conf.get("spark.driver.maxResultSize", "0")
        if found := re.fullmatch(r"(\d+)([kmgtp]?)i?b?", setting.strip().lower()):
            return int(found[1]) << 10 * ["", *"kmgtp"].index(found[2])
    return 0


def _in_short(error: Exception) -> str:
    """The cause of a job's failure, without the stacks of Java and Python."""
    text = str(error).strip()
    causes = re.findall(r"^(?:: |Caused by: )?(?:\w+\.)*(\w*(?:Error|Exception): .+)", text, re.M)
    cause = causes[-1] if causes else text.partition("\n")[0]
    if "No module named 'streamsketch'" in cause:
        cause += "; install it on every executor"
    return f"Spark could not finish a pass over the frame: {cause[:500]}"


# On the executors.


def _leaf(sent: tuple[str, bytes], batches: Batches) -> Batches:
    number = TaskContext.get().partitionId()
    found: Node
    try:
        found = _received(*sent).leaf(batches, number)
    except SketchError as error:
        if not isinstance(error.__cause__, SketchError):
            raise
        found = error
    collections.deque(batches, maxlen=0)  # or Spark would end this worker, and start another
    yield _packed(number, found)


def _branches(sent: tuple[str, bytes], fan_in: int, batches: Batches) -> Batches:
    tree = _received(*sent)
    for parent, children in itertools.groupby(_nodes(batches), lambda each: each[0] // fan_in):
        yield _packed(
            parent, functools.reduce(functools.partial(_sum, tree), (n for _, n in children))
        )


def _sum(tree: Tree, first: Node, second: Node) -> Node:
    if isinstance(first, SketchError):
        return first
    try:
        return second if isinstance(second, SketchError) else tree.branch(first, [second])
    except SketchError as error:
        return error


def _hands(sent: tuple[str, bytes], batches: Batches) -> Batches:
    """A hand's number is that of its shard, its partition, and its place among their hands."""
    number, counts = TaskContext.get().partitionId(), collections.Counter[int]()
    for shard, hand in _received(*sent).leaves(batches, number):
        yield _packed(shard << _SHARD_SHIFT | number << _PARTITION_SHIFT | counts[shard], hand)
        counts[shard] += 1


def _made(sent: tuple[str, bytes], batches: Batches) -> Batches:
    make = _received(*sent)
    for shard, hands in itertools.groupby(_nodes(batches), lambda each: each[0] >> _SHARD_SHIFT):
        yield _packed(shard, make([hand for _, hand in hands]))


def _changed(sent: tuple[str, bytes], batches: Batches) -> Batches:
    change = _received(*sent)
    return (_packed(number, change(shard)) for number, shard in _nodes(batches))


def _shards(batches: Batches) -> Iterator[Any]:
    return (shard for _, shard in _nodes(batches))


def _received(version: str, job: bytes) -> Any:
    if version != __version__:
        raise SketchError(f"an executor has streamsketch {__version__}, but the driver {version}")
    return pickle.loads(job)


def _packed(number: int, node: Any) -> pa.RecordBatch:
    """A node in chunks, of which the last is a checksum.

    In a result, levels' zeros take no room under LZ4. Rows would gain little, and take long.
    """
    data = memoryview(cloudpickle.dumps(node))
    if isinstance(node, Subtotal):
        with pa.CompressedOutputStream(sink := pa.BufferOutputStream(), "lz4") as stream:
            stream.write(data)
        data = memoryview(sink.getvalue())
    chunks = [data[k : k + _CHUNK_BYTES] for k in range(0, len(data), _CHUNK_BYTES)]
    chunks.append(memoryview(xxh3_64_digest(data)))
    return pa.record_batch([[number] * len(chunks), range(len(chunks)), chunks], _ARROW_NODES)


def _nodes(batches: Batches) -> Iterator[tuple[int, Any]]:
    rows = (row for b in batches for row in zip(b["node"].to_pylist(), b["data"], strict=True))
    for number, own in itertools.groupby(rows, operator.itemgetter(0)):
        yield number, _unpacked([chunk for _, chunk in own])


def _unpacked(chunks: list[pa.BinaryScalar]) -> Any:
    data = b"".join(chunk.as_buffer() for chunk in chunks[:-1])
    if xxh3_64_digest(data) != chunks[-1].as_py():
        raise SketchError("Spark computed a result anew while it was being fetched, and it differs")
    if data.startswith(pickle.PROTO):
        return pickle.loads(data)
    return pickle.load(pa.CompressedInputStream(pa.BufferReader(data), "lz4"))
