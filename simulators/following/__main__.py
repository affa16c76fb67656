"""`follow` under kills and restarts of its server, and its speed and memory. It needs PostgreSQL.

Followers are forks of this process, so that a new one is at work within moments.
"""

import contextlib
import multiprocessing
import random
import resource
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import confluent_kafka
import numpy as np
import pandas as pd
import psycopg

import streamsketch as ss
from simulators.following.broker import throwaway_broker
from simulators.following.server import throwaway_server
from simulators.following.workloads import CITIES, InDebezium, InPostgres, InUpdates
from simulators.report import parser, publish
from streamsketch.api import following

ROWS, HELD, ROUND = 50_000, 20_000, 20_000
MODEL: dict[str, Any] = {"target": "fare", "features": ["km", "city"]}
FORK = multiprocessing.get_context("fork")


def sketches(workload: Any) -> dict[str, Any]:
    """Each is used once here, so that no fork has to load its kernels."""
    if isinstance(workload, InUpdates):
        found = {"linear": ss.RegressionSketch(["km", "fare"], buckets=256)}
        found["linear"].copy().update_many([1], ["km"], [1.0])
        return found
    km = np.arange(3 * HELD) % 160 / 8 + 1
    rides = pd.DataFrame({"id": range(len(km)), "km": km, "city": CITIES * HELD})
    rides["fare"] = 2 * km + np.arange(len(km)) % 999 / 64
    if isinstance(workload, InPostgres):
        rides = workload.table()
    found = {
        "rows": ss.RowSketch(HELD, ids="id"),
        "focus": ss.RowSketch(HELD, ids="id", focus=ss.fit(rides, **MODEL)),
        "linear": ss.sketch(rides, ids="id", buckets=256),
    }
    for sketch in found.values():
        used = ss.sketch(rides, like=sketch)
        used.apply(ss.read_changes(rides[:99].assign(diff=-1).to_dict("records")))
        used.to_bytes()
    return found


def check(name: str, sketch: Any, like: Any, table: pd.DataFrame) -> None:
    if "id" not in table:
        expected = like.copy()
        for column in table:
            expected.update_many(table.index, [column] * len(table), table[column])
        assert sketch == expected
    elif name == "linear":
        assert sketch == ss.sketch(table, like=like)
    else:
        held = sketch.sample().to_pandas().set_index("id").drop(columns="_weight")
        rows = table.set_index("id").loc[held.index]
        pd.testing.assert_frame_equal(held, rows, check_dtype=False, check_exact=True)
    if name == "rows":  # a row's draw is a hash of its id, so a lost one would be sampled now
        sketch.insert(table)
        assert set(sketch.sample()["id"].to_pylist()) <= set(held.index)
    if name == "focus":
        fit = sketch.solve()
        assert fit.exact and np.isclose(fit.cost, ss.fit(table, **MODEL).cost, rtol=1e-10)


def in_a_fork(call: Callable[[], Any]) -> Any:
    with FORK.Pool(1, globals().update, [{"_call": call}]) as pool:
        return pool.apply(_called)


def _called() -> Any:
    return globals()["_call"]()


def under_faults(workload: Any, folder: Path, rounds: int) -> list[Any]:
    """In each round the table changes, the server restarts, and every follower is killed."""
    likes, draw, changes, in_snapshot = sketches(workload), random.Random(0), 0, 0

    def follow(name: str, once: bool = False) -> None:
        given = {"like": likes[name], "once": once, "save_every": 0.3, **workload.options}
        while True:  # as a supervisor would, if the server is down before there is a file
            try:
                following.follow(folder / name, workload.source, **given)
                return
            except ss.SketchError:
                if (folder / name).exists():
                    raise
                time.sleep(0.1)

    def saved(name: str) -> Any:
        return (folder / name).exists() and (folder / name).stat().st_mtime_ns

    for turn in range(rounds):
        followers = {name: FORK.Process(target=follow, args=[name], daemon=True) for name in likes}
        for process in followers.values():
            process.start()
        if turn % 2:
            workload.restart()
        before = {name: saved(name) for name in likes}
        changes += workload.change(ROUND)
        if not turn % 2:
            workload.restart()
        for name, process in followers.items():
            while turn > 2 and saved(name) == before[name] and process.is_alive():
                time.sleep(0.02)
            time.sleep(draw.random() / 5)
            if not process.is_alive():
                raise RuntimeError(f"the follower of {name} has ended by itself")
            process.kill()
            process.join()
            in_snapshot += turn < 5 and bool(saved(name)) and not ss.load(folder / name).offsets
    table = workload.table()
    for name, like in likes.items():
        in_a_fork(lambda name=name: follow(name, once=True))
        check(name, ss.load(folder / name), like, table)
    return [", ".join(likes), f"{changes:,}", rounds, in_snapshot, rounds, "all equal"]


def read_bare(workload: Any, count: int) -> None:
    """The client alone takes so many messages, and does nothing with them."""
    if isinstance(workload, InPostgres):
        ((slot,),) = psycopg.connect(workload.source).execute("select pubname from pg_publication")
        connection = psycopg.connect(workload.source, replication="database", autocommit=True)
        options = f"proto_version '1', publication_names '{slot}'"
        connection.pgconn.exec_(f"START_REPLICATION SLOT {slot} LOGICAL 0/0 ({options})".encode())
        for _ in range(count):
            connection.pgconn.get_copy_data(0)
        connection.close()
        return
    servers, topic = workload.source.removeprefix("kafka://").split("/")
    settings = {"bootstrap.servers": servers, "group.id": "bare", "fetch.queue.backoff.ms": 10}
    consumer = confluent_kafka.Consumer(settings)
    consumer.assign([confluent_kafka.TopicPartition(topic, k, 0) for k in range(4)])
    while count > 0:
        count -= len([message.value() for message in consumer.consume(min(4096, count), 1)])


def speed(workload: Any, folder: Path, count: int) -> list[Any]:
    """Postgres has the changes in one transaction."""
    like, peaks = next(iter(sketches(workload).values())), []

    def timed(call: Callable[[], Any]) -> tuple[float, int]:
        start, used = time.perf_counter(), time.process_time()
        call()
        used = time.process_time() - used
        print(f"{time.perf_counter() - start:.1f} s, of which {used:.1f} s at work", flush=True)
        return used, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss

    def follow() -> None:
        following.follow(
            folder / "timed", workload.source, like=like, once=True, **workload.options
        )

    if not isinstance(workload, InPostgres):
        workload.change(ROUND)
    in_a_fork(follow)
    for size in count // 5, count:
        if isinstance(workload, InPostgres):
            workload.insert(size)
        else:
            for _ in range(size // ROUND):
                workload.change(ROUND)
        bare, _ = in_a_fork(lambda size=size: timed(lambda: read_bare(workload, size)))
        seconds, peak = in_a_fork(lambda: timed(follow))
        peaks.append(f"{peak / 1e3:.0f} MB")
    return [
        f"{count:,}",
        f"{round(count / seconds, -3):,.0f}",
        f"{round(count / bare, -3):,.0f}",
        *peaks,
    ]


@contextlib.contextmanager
def started(name: str) -> Iterator[tuple[Any, Path]]:
    serve = throwaway_server if name == "Postgres" else throwaway_broker
    with serve() as server, tempfile.TemporaryDirectory() as folder:
        yield SOURCES[name](server, ROWS), Path(folder)


SOURCES = {"Postgres": InPostgres, "Kafka, Debezium": InDebezium, "Kafka, updates": InUpdates}


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--only", choices=["faults", "speed"], help="one of the two parts")
    given, found = flags.parse_args(), list[Any]()
    warnings.simplefilter("error", ss.SketchWarning)
    if given.only != "speed":
        for name in SOURCES:
            with started(name) as (workload, folder):
                found.append([name, *under_faults(workload, folder, 5 if given.quick else 50)])
                print(found[-1], flush=True)
        header = ["source", "sketches", "changes", "kills of each", "in a snapshot", "restarts"]
        publish("following-faults", [*header, "result"], found)
    if given.only != "faults":
        found = []
        for name in SOURCES:
            with started(name) as (workload, folder):
                count = 1_000_000 if name == "Postgres" else 500_000
                found.append([name, *speed(workload, folder, 100_000 if given.quick else count)])
                print(found[-1], flush=True)
        header = [
            "source",
            "changes",
            "a CPU second",
            "by the bare client",
            "peak, a fifth of them",
        ]
        publish("following-speed", [*header, "peak, all"], found)


if __name__ == "__main__":
    main()
