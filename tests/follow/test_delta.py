"""A Delta table on disk, against what it holds."""

import shutil

import pytest

import streamsketch as ss
from simulators.recording.delta import rides

deltalake = pytest.importorskip("deltalake")
FEED = {"delta.enableChangeDataFeed": "true"}
MODEL = {"target": "fare", "features": ["km", "city"]}


def table():
    return deltalake.DeltaTable("t")


def change():
    table().update({"fare": "fare + 1"}, predicate="id < 4")
    deltalake.write_deltalake("t", rides(range(6, 26), extra_fare=1), mode="overwrite")
    table().update({"id": "id + 1"}, predicate="id >= 20")
    table().optimize.compact()
    table().delete("id % 10 = 9")
    deltalake.write_deltalake("t", rides(range(40, 44)), mode="append")


def vacuum():
    table().vacuum(0, dry_run=False, enforce_retention_duration=False, full=True)


def assert_has_the_table(sketch):
    rows, fit = table().to_pyarrow_table(), sketch.solve(**MODEL)
    assert fit.rows == len(rows) and fit.cost == pytest.approx(ss.fit(rows, **MODEL).cost)


@pytest.fixture(autouse=True)
def made(in_a_folder):
    deltalake.write_deltalake("t", rides(range(1, 11)), configuration=FEED)
    table().delete("id = 7")


@pytest.mark.parametrize("flags", ["", "--memory 9MB", "--keep-rows 99 --focus"])
def test_a_snapshot_and_then_versions_in_spite_of_vacuum(cli, flags):
    line = f"follow s t --id id --once --features km,city --target fare {flags}"
    for step in vacuum, change, vacuum, lambda: table().delete("id = 40"):
        step()
        cli(line)
        assert_has_the_table(ss.load("s"))
    assert ss.load("s").offsets == {"delta": table().version()}


def test_it_takes_turns_with_read_changes():
    sketch = ss.RegressionSketch(["km", "city=Bern", "city=Oslo", "city=São Paulo", "fare"])
    sketch.apply(ss.read_changes(table().load_cdf(0)))
    sketch.save("s")
    change()
    sketch = ss.follow("s", "t", once=True)
    sketch.apply(ss.read_changes(table().load_cdf(sketch.offsets["delta"])))
    assert_has_the_table(sketch)


@pytest.mark.parametrize("loss", ["vacuum", "log", "another"])
def test_a_gap_is_an_error(loss):
    before = ss.follow("s", "t", once=True, like=ss.RowSketch(ids="id"))
    change()
    if loss == "vacuum":
        vacuum()
    elif loss == "log":
        table().alter.set_table_properties({"delta.logRetentionDuration": "interval 0 seconds"})
        table().create_checkpoint()
        table().cleanup_metadata()
    else:
        shutil.rmtree("t")
        deltalake.write_deltalake("t", rides([1]), configuration=FEED)
    with pytest.raises(ss.SketchError, match="(cannot be read|another table).*remove the sketch"):
        ss.follow("s", "t", once=True)
    assert ss.load("s") == before


@pytest.mark.parametrize(
    ("source", "options", "cause"),
    [
        ("absent", {}, "is not a Delta table"),
        ("plain", {}, "enableChangeDataFeed"),
        ("t", {"like": 3}, "like must be"),
        ("t", {"format": "rows"}, "no topic"),
        ("t", {"save_every": -1}, "save_every"),
        ("t", {"config": "a=b"}, "config must be"),
        (3, {}, "source must be"),
    ],
)
def test_refusals(source, options, cause):
    deltalake.write_deltalake("plain", rides([1]))
    with pytest.raises(ss.SketchError, match=cause):
        ss.follow("s", source, once=True, **options)


def test_a_sketch_with_rows_takes_no_snapshot():
    ss.sketch(rides([1, 2]), ["km", "fare"], buckets=64).save("s")
    with pytest.raises(ss.SketchError, match="has rows"):
        ss.follow("s", "t", once=True)
