"""Fits and sketches of a Spark frame on two local cores, against bare passes over that frame.

It needs Java and the extra `spark`.
"""

import contextlib
import os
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

FEATURES, PARTITIONS = 9, 8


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
    """A Parquet table of Gaussian features, a category, and a target with Cauchy noise."""
    names = [f"x{j}" for j in range(FEATURES)]
    frame = spark.range(0, rows, 1, PARTITIONS).selectExpr(
        *(f"randn({100 * j}) as {name}" for j, name in enumerate(names)),
        "concat('shop ', id % 20) as shop",
    )
    frame.selectExpr("*", f"{' + '.join(names)} + randn(-100) / randn(-200) as y").write.parquet(
        folder
    )
    size = max(file.stat().st_size for file in Path(folder).iterdir())
    spark.conf.set("spark.sql.files.maxPartitionBytes", size)
    return spark.read.parquet(folder)


def bare_pass(frame: Any) -> None:
    def count(batches: Iterator[Any]) -> Iterator[Any]:
        yield pa.record_batch({"rows": [sum(map(len, batches))]})

    frame.mapInArrow(count, "rows long").collect()


def compared(name: str, frame: Any, run: Callable[..., Any], files: str, repeats: int) -> list[Any]:
    run_here = partial(run, files, exclude=[] if "shop" in frame.columns else ["shop"])
    passes = getattr(run(frame), "passes", 1)  # this also starts the workers
    seconds = best_seconds(
        partial(run, frame), partial(bare_pass, frame), run_here, repeats=repeats
    )
    ours, bare, here = (f"{each:.1f}" for each in seconds)
    return [name, passes, ours, bare, f"{seconds[0] / (passes * seconds[1]):.2f}", here]


def main() -> None:
    flags = parser(__doc__)
    flags.add_argument("--rows", type=int, default=4_000_000)
    flags.add_argument("--repeats", type=int, default=2)
    args = flags.parse_known_args()[0]
    rows, repeats = (100_000, 1) if args.quick else (args.rows, args.repeats)
    with session({"spark.driver.memory": "2g"}) as spark, tempfile.TemporaryDirectory() as folder:
        table = stored(spark, rows, files := f"{folder}/table")
        numbers = table.drop("shop")
        bare_pass(table)
        cases = [
            ("`Quantile(0.9)`", numbers, partial(ss.fit, loss=ss.Quantile(0.9))),
            ("`L1()`, with the category", table, ss.fit),
            ("`Huber()`", numbers, partial(ss.fit, loss=ss.Huber())),
            ("`ss.sketch`", numbers, ss.sketch),
        ]
        header = ["job", "passes", "seconds", "a bare pass, s", "ratio", "without Spark, s"]
        publish("spark-speed", header, [compared(*case, files, repeats) for case in cases])


if __name__ == "__main__":
    main()
