"""librdkafka's mock broker in a process of its own, where it can be taken down and up again."""

import contextlib
import ctypes
import multiprocessing
from collections.abc import Iterator
from pathlib import Path
from typing import Any


def _serve(pipe: Any) -> None:
    import confluent_kafka

    maps = Path("/proc/self/maps").read_text().split()
    library = ctypes.CDLL(next(word for word in maps if "librdkafka" in word))
    for name in "new", "mock_cluster_new":
        getattr(library, f"rd_kafka_{name}").restype = ctypes.c_void_p
    library.rd_kafka_mock_cluster_bootstraps.restype = ctypes.c_char_p
    client = ctypes.c_void_p(library.rd_kafka_new(0, None, None, 0))
    library.rd_kafka_set_log_level(client, 0)
    cluster = ctypes.c_void_p(library.rd_kafka_mock_cluster_new(client, 1))
    address = library.rd_kafka_mock_cluster_bootstraps(cluster).decode()
    settings = {"enable.idempotence": True, "compression.type": "zstd", "log_level": 0}
    producer = confluent_kafka.Producer({"bootstrap.servers": address, **settings})
    pipe.send(address)
    while True:
        topic, messages = pipe.recv()
        if topic is None:
            library.rd_kafka_mock_broker_set_down(cluster, 1)
            library.rd_kafka_mock_broker_set_up(cluster, 1)
        for partition, value in messages:
            producer.produce(topic, value, partition=partition)
        pipe.send(producer.flush(120))


class Broker:
    """Its topics have four partitions, and keep 5 MiB of each."""

    def __init__(self, pipe: Any) -> None:
        self._pipe, self.address = pipe, pipe.recv()

    def send(self, topic: str | None, messages: list[tuple[int, bytes]]) -> None:
        self._pipe.send((topic, messages))
        if self._pipe.recv():
            raise RuntimeError("some messages were not delivered")

    def restart(self) -> None:
        self.send(None, [])


@contextlib.contextmanager
def throwaway_broker() -> Iterator[Broker]:
    mine, theirs = multiprocessing.Pipe()
    process = multiprocessing.get_context("fork").Process(target=_serve, args=[theirs])
    process.start()
    try:
        yield Broker(mine)
    finally:
        process.kill()
        process.join()
