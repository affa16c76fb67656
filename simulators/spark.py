"""Fits and sketches of a Spark frame on two local cores, against bare passes over that frame.

It needs Java and the extra `spark`.
"""

import contextlib
import os
import statistics
import sys
import tempfile
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any
from unittest import mock

import pyarrow as pa

import streamsketch as ss
from simulators.report import best_seconds, parser, publish

FEATURES, PARTITIONS, SIZES = 9, 4, (200_000, 4_000_000)
CATEGORIES = "shop", "unit"


@contextlib.contextmanager
def session(settings: dict[str, str] | None = None) -> Iterator[Any]:
    """Spark on two cores of this machine, which tries a task three times. Its JVM ends with it."""
    from pyspark import SparkContext
    from pyspark.sql import SparkSession

    with (
        tempfile.TemporaryDirectory() as scratch,
        mock.patch.dict(os.environ, PYSPARK_PYTHON=sys.executable, SPARK_LOCAL_IP="127.0.0.1"),
    ):
        usual = {
            "spark.driver.host": "127.0.0.1",
            "spark.driver.bindAddress": "127.0.0.1",
            "spark.ui.enabled": "false",
            "spark.ui.showConsoleProgress": "false",
            "spark.log.level": "OFF",
            "spark.local.dir": scratch,
            "spark.sql.warehouse.dir": scratch,
            "spark.sql.shuffle.partitions": "4",
            "spark.executorEnv.PYTHONPATH": str(Path(ss.__file__).parent.parent),
        }
        spark = (
            SparkSession.builder.master("local[2,3]")
            .config(map=usual | (settings or {}))
            .getOrCreate()
        )
        try:
            yield spark
        finally:
            gateway = SparkContext._gateway
            spark.stop()
            gateway.shutdown()
            gateway.proc.stdin.close()
            gateway.proc.wait(30)
            SparkContext._gateway = SparkContext._jvm = None


def stored(spark: Any, rows: int, folder: str) -> Any:
    """A Parquet table of Gaussian features, two categories, and a target with Cauchy noise."""
    names = [f"x{j}" for j in range(FEATURES)]
    frame = spark.range(0, rows, 1, PARTITIONS).selectExpr(
        *(f"randn({100 * j}) as {name}" for j, name in enumerate(names)),
        "concat('shop ', id % 20) as shop",
    )
    frame.selectExpr(
        "*",
        "pmod(hash(x0), 20000) as unit",
        f"{' + '.join(names)} + randn(-100) / randn(-200) as y",
    ).write.parquet(folder)
    size = max(file.stat().st_size for file in Path(folder).iterdir())
    spark.conf.set("spark.sql.files.maxPartitionBytes", size)
    return spark.read.parquet(folder)


def bare_pass(frame: Any) -> None:
    def count(batches: Iterator[Any]) -> Iterator[Any]:
        yield pa.record_batch({"rows": [sum(map(len, batches))]})

    frame.mapInArrow(count, "rows long").collect()


def compared(frame: Any, run: Callable[..., Any], files: str, repeats: int) -> list[Any]:
    found: list[Any] = []
    before = [best_seconds(partial(bare_pass, frame), repeats=1)[0] for _ in range(3)]
    ours, here = best_seconds(
        lambda: found.append(run(frame)),
        partial(run, files, exclude=[c for c in CATEGORIES if c not in frame.columns]),
        repeats=repeats,
    )
    after = [best_seconds(partial(bare_pass, frame), repeats=1)[0] for _ in range(3)]
    bare = statistics.median(before + after)
    passes = getattr(found[0], "passes", 1)
    return [passes, f"{ours:.1f}", f"{bare:.1f}", f"{ours / (passes * bare):.2f}", f"{here:.1f}"]


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--repeats", type=int, default=1)
    args, table = flags.parse_known_args()[0], []
    jobs = {
        "`Quantile(0.9)`": (partial(ss.fit, loss=ss.Quantile(0.9)), CATEGORIES),
        "`L1()`, with the category": (ss.fit, ["unit"]),
        "`L1()`, absorbing both": (partial(ss.fit, absorb=CATEGORIES), []),
        "`ss.sketch`": (ss.sketch, CATEGORIES),
    }
    with session({"spark.driver.memory": "2g"}) as spark, tempfile.TemporaryDirectory() as folder:
        for rows in SIZES[: 1 if args.quick else None]:
            frame = stored(spark, rows, files := f"{folder}/{rows}")
            bare_pass(frame)
            for name, (run, unused) in jobs.items():
                if rows == SIZES[0]:  # the workers import the package, and load its kernels
                    run(frame.drop(*unused))
                found = compared(frame.drop(*unused), run, files, args.repeats)
                table.append([f"{rows:,}", name, *found])
                print(*table[-1], file=sys.stderr)
    header = ["rows", "job", "passes", "seconds", "a bare pass, s", "ratio", "without Spark, s"]
    publish("spark-speed", header, table)


if __name__ == "__main__":
    main()
