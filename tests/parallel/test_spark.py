"""PySpark frames against the same rows in memory. Spark starts once, and serves every test."""

import datetime
import decimal
import importlib.util
import os
import re
import shutil

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamsketch as ss
from simulators.report import DOCS
from simulators.spark import session

HAS_SPARK = importlib.util.find_spec("pyspark") and (shutil.which("java") or os.getenv("JAVA_HOME"))
pytestmark = [
    pytest.mark.skipif(
        not (HAS_SPARK or os.getenv("STREAMSKETCH_NEEDS_SPARK")), reason="needs Java and pyspark"
    ),
    pytest.mark.xdist_group("spark"),
    pytest.mark.filterwarnings("ignore:PySpark does not yet fully support pandas"),
]

ROWS, RESULT_LIMIT = 60_000, 1 << 20
SMALL = {"buckets": 256, "seed": 3}


def sales(rows):
    """The last rows alone have the shop "z", and some lack a value."""
    rng, k = np.random.default_rng(0), np.arange(rows)
    x, shop = rng.normal(size=rows), np.where(k < rows - 51, rng.choice(["b", "a", "c"], rows), "z")
    cents, hours = rng.integers(0, 5000, rows), rng.integers(0, 9000, rows)
    y = 2 * x + cents / 900 + hours / 2000 + 3 * (shop == "a") + rng.standard_t(2, rows)
    return pa.table(
        {
            "id": k,
            "x": pa.array(x, mask=k % 97 == 5),
            "price": pa.array(
                [decimal.Decimal(c) / 100 for c in cents.tolist()], pa.decimal128(9, 2)
            ),
            "at": pa.array(
                1_700_000_000_000_000 + hours * 3_600_000_000, pa.timestamp("us", "UTC")
            ),
            "shop": pa.array(shop, mask=k % 89 == 7),
            "firm": k % 301,
            "y": y,
        }
    )


TABLE = sales(ROWS)
FEW = TABLE.slice(ROWS - 2000)
MODEL = {"target": "y", "features": ["x", "price", "at", "shop"], "numeric": "at", "dropna": True}
SKIPS = pytest.mark.filterwarnings("ignore:skipped .* rows with a missing value")


@pytest.fixture(scope="module")
def spark():
    settings = {
        "spark.driver.maxResultSize": "1m",
        "spark.driver.extraJavaOptions": "-XX:TieredStopAtLevel=1 -XX:+UseSerialGC",
        "spark.sql.session.timeZone": "Asia/Kolkata",
    }
    with session(settings) as found:
        yield found


@pytest.fixture(scope="module")
def framed(spark, tmp_path_factory):
    """Makes a frame of some tables, each of which is a partition."""

    def make(*tables):
        folder, frame = tmp_path_factory.mktemp("frame"), None
        for k, table in enumerate(tables):
            pq.write_table(table, path := folder / f"{k}.parquet")
            part = spark.read.parquet(str(path))
            frame = part if frame is None else frame.union(part)
        return frame

    return make


@pytest.fixture(scope="module")
def frame(framed):
    return framed(TABLE.slice(0, 0), TABLE.slice(0, 40_000), TABLE.slice(40_000))


@pytest.fixture(scope="module")
def few(framed):
    return framed(FEW.slice(0, 1200), FEW.slice(0, 0), FEW.slice(1200))


def assert_alike(ours, local):
    assert (ours.features, ours.exact, ours.rows) == (local.features, local.exact, local.rows)
    assert ours.cost == pytest.approx(local.cost, rel=1e-9)
    assert ours.coef == pytest.approx(local.coef, rel=1e-5)


@SKIPS
def test_every_loss_has_the_cost_of_the_local_fit(frame):
    losses = [ss.L1(), ss.Quantile(0.9), ss.Huber(), ss.Lp(1.5), ss.Fair(), ss.L1L2(), ss.Tukey()]
    ours, local = (ss.fit(rows, losses, **MODEL) for rows in (frame, TABLE))
    for mine, theirs in zip(ours, local, strict=True):
        assert_alike(mine, theirs)
        assert mine.exact and "shop=z" in mine.features and mine.skipped == theirs.skipped > 0


@SKIPS
def test_a_loss_that_is_fitted_to_a_sample_has_the_local_sample(few):
    losses = [ss.TopK(100), ss.Orlicz(lambda t: t**2 / (1 + t))]
    ours, local = (ss.fit(rows, losses, size=1000, **MODEL) for rows in (few, FEW))
    for mine, theirs in zip(ours, local, strict=True):
        assert_alike(mine, theirs)


@SKIPS
def test_a_formula_with_clusters(few):
    model = {"formula": "y ~ bs(x, df=4) + shop * price", "cluster": "firm", "dropna": True}
    ours, local = (ss.fit(rows, ss.Quantile(0.7), **model) for rows in (few, FEW))
    assert_alike(ours, local)
    assert ours.stderr == pytest.approx(local.stderr, rel=1e-6)


@SKIPS
def test_absorbed_levels_with_a_bootstrap(few):
    model = {"target": "y", "features": ["x"], "absorb": ["firm", "shop"], "dropna": True}
    model |= {"cluster": "firm", "errors": "bootstrap", "draws": 20}
    ours, local = (ss.fit(rows, ss.Quantile(0.7), **model) for rows in (few, FEW))
    assert_alike(ours, local)
    assert ours.stderr == pytest.approx(local.stderr) and "z" in ours.effects["shop"]


@SKIPS
def test_absorbed_rows_stay_on_the_executors_and_a_retried_task_counts_once(
    spark, frame, tmp_path, monkeypatch
):
    from streamsketch.api import absorbing as api
    from streamsketch.models import absorbing
    from streamsketch.models.solvers import panel_fits
    from streamsketch.parallel import on_spark

    fetched, unpacked, advance = [], on_spark._unpacked, panel_fits._Descent.advance

    def failing_once(rows, length):
        from pyspark import TaskContext

        advance(rows, length)
        if (task := TaskContext.get()) and not (task.attemptNumber() or failed.exists()):
            failed.touch()
            raise OSError("the disk is gone")

    failed, model = tmp_path / "failed", {**MODEL, "absorb": "firm", "cluster": "firm"}
    monkeypatch.setattr(absorbing, "SAMPLE_ROWS", 2000)
    monkeypatch.setattr(api, "_FEW_ROWS", 2000)
    local = ss.fit(TABLE, ss.Lp(2), **model)
    monkeypatch.setattr(panel_fits._Descent, "advance", failing_once)
    monkeypatch.setattr(on_spark, "_AMPLE_BYTES", 0)
    monkeypatch.setattr(on_spark, "_unpacked", lambda c: fetched.append(len(c)) or unpacked(c))
    ours = ss.fit(frame, ss.Lp(2), **model)
    assert_alike(ours, local)
    assert ours.stderr == pytest.approx(local.stderr) and failed.exists()
    assert ours.effects["firm"] == pytest.approx(local.effects["firm"])
    assert len(fetched) == ours.passes - 1  # the deal brings nothing
    assert max(fetched) * on_spark._CHUNK_BYTES < TABLE.nbytes / 10
    assert not spark.sparkContext._jsc.getPersistentRDDs()


@SKIPS
def test_a_linear_sketch_has_the_local_bytes_though_the_driver_takes_little(frame):
    options = {"ids": "id", "numeric": "at", "dropna": True}
    local = ss.sketch(TABLE, **options).to_bytes()
    assert min(len(local), TABLE.slice(0, 40_000).nbytes) > RESULT_LIMIT
    assert ss.sketch(frame, **options).to_bytes() == local


def test_a_row_sketch_has_the_local_bytes(few):
    local = ss.RowSketch(500, "id")
    local.insert(FEW)
    assert ss.sketch(few, like=local).to_bytes() == local.to_bytes()
    brought = ss.RowSketch(500, "id")
    brought.insert(few)
    assert brought == local
    with pytest.raises(ss.SketchError, match="share ids"):
        ss.sketch(few.union(few), like=local)


def test_events_have_the_local_bytes(framed):
    """Only the last partition names the column "refund"."""
    k = np.arange(3000)
    metrics = np.where(k < 2990, np.array(["visits", "spend"])[k % 2], "refund")
    events = pa.table({"user": [f"u{n % 701}" for n in k], "metric": metrics, "amount": k / 8})
    frame = framed(events.slice(0, 1000), events.slice(0, 0), events.slice(1000))
    options = {"update_fields": ("user", "metric", "amount"), "exact_rows": 300, **SMALL}
    assert ss.sketch(frame, **options).to_bytes() == ss.sketch(events, **options).to_bytes()


def test_levels_of_any_type_and_names_that_spark_would_parse(framed, monkeypatch):
    from streamsketch.parallel import on_spark

    monkeypatch.setattr(on_spark, "_AMPLE_BYTES", 0)  # as on a driver with the usual limit
    k = np.arange(40)
    table = pa.table(
        {
            "a.b": pa.array([decimal.Decimal(n % 3) / 2 for n in k.tolist()], pa.decimal128(5, 2)),
            "`at`": pa.array(k % 4 * 3_600_000_000, pa.timestamp("us", "UTC")),
            "day": [datetime.date(2024, 1, 1 + n % 2) for n in k.tolist()],
            "flag": k % 5 == 0,
            "two words": k.astype(np.float32) / 3,
        }
    )
    plain = table.rename_columns([*"abcde"])
    frame = framed(plain.slice(0, 2), plain.slice(2)).toDF(*table.column_names)
    options = {"categorical": table.column_names[:4], **SMALL}
    assert ss.sketch(frame, **options).to_bytes() == ss.sketch(table, **options).to_bytes()


def test_many_partitions_are_merged_in_order_in_a_tree(spark, monkeypatch):
    from streamsketch.data.opening import open_source
    from streamsketch.parallel import on_spark
    from streamsketch.parallel.runner import run

    def merge(total, other):
        total[:] = [[*total, *other]]

    monkeypatch.setattr(on_spark, "_FAN_IN", 2)
    pieces = open_source(spark.range(0, 5, 1, 5)).pieces(["id"])._replace(expected=5)
    ((_, total),) = run(pieces, lambda piece, number: [number], merge)
    assert total == [[[[0, 1], [2, 3]], 4]]


def test_a_retried_task_counts_once(few, tmp_path):
    def failing_once(batches):
        from pyspark import TaskContext

        yield from batches
        if (task := TaskContext.get()).partitionId() == 2 and not task.attemptNumber():
            (tmp_path / "failed").touch()
            raise OSError("the disk is gone")

    columns = ["price", "y"]
    flaky = few.select(columns).mapInArrow(failing_once, few.select(columns).schema)
    assert ss.sketch(flaky, **SMALL) == ss.sketch(FEW, columns, **SMALL)
    assert (tmp_path / "failed").exists()


def test_only_the_used_columns_are_read(few):
    from pyspark.sql.functions import array, raise_error

    mined = few.withColumn("mine", raise_error("it was read").cast("double"))
    mined = mined.withColumn("both", array("x", "y"))
    assert ss.sketch(mined, ["y"], **SMALL) == ss.sketch(FEW, ["y"], **SMALL)
    with pytest.raises(ss.SketchError, match=r"^Spark could not finish.*it was read") as caught:
        ss.sketch(mined, ["mine"], **SMALL)
    assert len(str(caught.value)) < 300
    with pytest.raises(ss.SketchError, match="column 'both' holds array<double>"):
        ss.fit(mined, target="y", features=["both"])


def test_a_frame_that_changes_is_refused(spark, monkeypatch):
    def noise(batches):
        for batch in batches:
            yield pa.record_batch(
                [batch["id"], np.random.default_rng().random(len(batch))], ["x", "y"]
            )

    changing = spark.range(0, 300, 1, 1).mapInArrow(noise, "x long, y double")
    with pytest.raises(ss.SketchError, match="changed between passes: its values differ.*anew"):
        ss.fit(changing)
    monkeypatch.setattr("streamsketch.api.absorbing._FEW_ROWS", 0)
    for size in None, 300:
        with pytest.raises(ss.SketchError, match="changed between passes: its values differ"):
            ss.fit(changing, features=[], absorb="x", size=size)
    assert not spark.sparkContext._jsc.getPersistentRDDs()


def test_an_error_in_a_worker_names_its_column(few):
    with pytest.raises(ValueError, match=r"^partition 0 failed: row \d+, column 'x' is") as caught:
        ss.fit(few, target="y", features=["x"])
    assert (caught.value.column, caught.value.option) == ("x", "dropna")


def test_warnings_come_back_and_no_rows_are_refused(few):
    with pytest.warns(ss.SketchWarning, match="column 'tiny' are too small"):
        ss.sketch(few.selectExpr("y * 1e-30 as tiny").coalesce(1), **SMALL)
    with pytest.raises(ss.SketchError, match="the frame has no rows"):
        ss.fit(few.where("false"), target="y", features=["x"])


def test_the_guide(spark, tmp_path, monkeypatch):
    """Its stream's last batch comes again, since the commit of that is lost."""
    section = (DOCS / "guides" / "processes.md").read_text("utf-8").partition("\n## Spark\n")[2]
    fitting, scoring, streaming = re.findall(r"```py\n(.*?)```", section, re.S)[:3]
    trips = FEW.drop_null().select(["price", "shop", "y"]).rename_columns(["km", "city", "minutes"])
    monkeypatch.chdir(tmp_path)
    for folder, part in {"trips": trips.slice(0, 1000), "arrivals": trips.slice(1000)}.items():
        pq.write_to_dataset(part, folder)
    names = {"spark": spark, "ss": ss}
    exec((fitting + scoring).replace("/shared", str(tmp_path)), names)
    predicted = [row.predicted for row in names["scored"].collect()]
    assert predicted == pytest.approx(names["fit"].predict(trips.slice(0, 1000)))

    exec(streaming.replace("/shared", str(tmp_path)), names)
    names["query"].awaitTermination()
    for commit in (tmp_path / "progress" / "commits").iterdir():
        commit.unlink()
    exec(streaming[streaming.index("query =") :].replace("/shared", str(tmp_path)), names)
    names["query"].awaitTermination()
    assert (tmp_path / "progress" / "commits" / "0").exists()
    assert ss.load("trips.sketch") == ss.sketch(trips, like=names["sketch"])


def test_an_interrupt_is_not_hidden_by_what_pyspark_raises_after_it(few, monkeypatch):
    def interrupted(frame):
        try:
            raise KeyboardInterrupt
        finally:
            raise UnboundLocalError("sockfile")

    monkeypatch.setattr(type(few), "toArrow", interrupted)
    with pytest.raises(KeyboardInterrupt):
        ss.sketch(few, ["y"], **SMALL)


def test_a_stream_is_refused(spark):
    with pytest.raises(ss.SketchError, match="foreachBatch"):
        ss.sketch(spark.readStream.format("rate").load())
