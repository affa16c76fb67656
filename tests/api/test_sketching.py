"""`ss.sketch`, and what its sketches remember."""

import functools
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest

import streamsketch as ss
from streamsketch.api import checkpoint, sketching
from streamsketch.parallel import from_dask, sharing
from streamsketch.readers import ReadOptions, Table

K = np.arange(40)
HOMES = pd.DataFrame({"id": K, "city": np.repeat(list("dcba"), 10), "w": 1 + K % 3, "x": K % 7})
HOMES["y"] = 1.0 + 2 * HOMES.x + 5 * (HOMES.city == "b")
SMALL = {"buckets": 64, "max_rows": 10**6}
KEYED = {"ids": "id", "weights": "w", **SMALL}


@pytest.fixture(autouse=True)
def in_a_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def shards(frame=HOMES):
    paths = [f"part{k}.csv" for k in range(4)]
    for k, path in enumerate(paths):
        frame[10 * k : 10 * k + 10].to_csv(path, index=False)
    return paths


def test_ids_and_weights_may_be_columns_or_arrays():
    names = ["city=a", "city=b", "city=c", "city=d", "x", "y"]
    by_array, by_name = (ss.RegressionSketch(names, **SMALL) for _ in range(2))
    by_array.insert(HOMES, K, 1 + K % 3)
    by_name.insert(HOMES, ids="id", weights="w")
    assert by_array == by_name == ss.sketch(HOMES, **KEYED) == ss.sketch(shards(), **KEYED)
    assert by_array == ss.sketch(dd.from_pandas(HOMES.set_index("id"), npartitions=3), **KEYED)
    by_name.delete(HOMES)
    assert not len(by_name.coreset().rows)


def test_ids_that_are_spelled_like_columns_are_still_ids():
    for rows in ([[1, 2], [3, 4]], pd.DataFrame({"x": [1, 3], "y": [2, 4]})):
        sketch = ss.RegressionSketch(["x", "y"], **SMALL)
        sketch.insert(rows, ["x", "y"])
        sketch.delete(rows[:1], "x")
        assert sketch.coreset().ids.tolist() == [sketch.key("y")]


def test_like_copies_the_columns_and_settings_but_no_rows():
    first = ss.sketch(HOMES[:10], **KEYED, seed=3)
    rest = ss.sketch(HOMES[10:].assign(more=1), like=first)
    assert first + rest == ss.sketch(HOMES, **KEYED, seed=3)
    for option in ({"seed": 3}, {"columns": HOMES.columns}, {"exclude": HOMES.columns}):
        with pytest.raises(TypeError, match="like settles"):
            ss.sketch(HOMES, like=first, **option)


def test_a_sketch_of_no_rows_keeps_its_text_columns():
    with pytest.warns(ss.SketchWarning, match="no rows"):
        empty = ss.sketch(HOMES[:0], **KEYED)
    for sketch in (empty + empty, empty.with_columns([]), ss.from_bytes(empty.to_bytes()), empty):
        sketch.insert(HOMES)
        assert sketch == ss.sketch(HOMES, **KEYED)


def test_memory_bounds_a_sketch_whose_levels_come_late():
    frame = pd.DataFrame({"g": [f"g{k // 2}" for k in range(80)], "y": 1.0})

    def blocks():
        return (frame[top : top + 8] for top in range(0, 80, 8))

    sketch = ss.sketch(blocks, memory=4_000_000)
    assert sketch.nbytes <= 4_000_000 and sketch == ss.sketch(frame, buckets=sketch.buckets)
    with pytest.warns(ss.SketchWarning, match="late levels have widened"):
        assert ss.sketch(blocks(), memory=4_000_000).info()["rows"] == 80


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"memory": 10}, "memory is too small"),
        ({"memory": "1MB"}, "memory must be an integer"),
        ({"memory": 10**7, "buckets": 64}, "leave one of the two out"),
        ({"target": "y"}, "argument 'target'; a sketch's settings are 'buckets'"),
        ({"checkpoint": "c"}, "needs files"),
        ({"resolution": {"z": 0.01}}, "resolution names 'z'"),
        ({"like": "a.sketch"}, "like must be a RegressionSketch"),
    ],
)
def test_bad_settings(options, cause):
    with pytest.raises(ss.SketchError, match=cause):
        ss.sketch(HOMES, ids="id", **options)


def test_an_executor_gives_the_same_bytes():
    with ThreadPoolExecutor(2) as threads:
        found = ss.sketch(shards(), **KEYED, executor=threads)
    assert found.to_bytes() == ss.sketch(shards(), **KEYED).to_bytes()


def test_an_error_keeps_its_fields_across_processes():
    paths = shards(HOMES.assign(w=HOMES.w.where(K != 32, -1)))
    with pytest.raises(ValueError, match="negative") as caught:
        ss.sketch(paths, **KEYED, executor=2)
    assert (caught.value.file, caught.value.row, caught.value.column) == ("part3.csv", 4, "w")
    with pytest.raises(ValueError, match="partition 1") as caught:
        ss.sketch(dd.from_pandas(HOMES.assign(x=HOMES.x.where(K != 32)), npartitions=2), **KEYED)
    assert (caught.value.column, caught.value.option) == ("x", "dropna")


@pytest.mark.parametrize("levels", [3, 9, 17])
def test_memory_gives_partitions_the_local_buckets(levels):
    rows = HOMES[["x"]].assign(shop=[f"shop {k % levels}" for k in K])
    options = {"memory": 3_000_000, "exact_rows": "auto", "categorical": "shop"}
    local = ss.sketch(rows, **options).to_bytes()
    assert ss.sketch(dd.from_pandas(rows, npartitions=3), **options).to_bytes() == local


def test_a_checkpoint_resumes_and_is_removed(monkeypatch):
    paths, fill, seen = shards(), sharing.fill, []

    def fill_until(count, table, scan, sign, blocks, reached):
        def counted(block):
            if len(seen) == count:
                raise KeyboardInterrupt
            seen.append(len(block))
            return block

        fill(table, scan, sign, blocks=map(counted, blocks), reached=reached)

    monkeypatch.setattr(sketching, "Checkpoint", functools.partial(checkpoint.Checkpoint, every=0))
    monkeypatch.setattr(sharing, "fill", functools.partial(fill_until, 2))
    with pytest.raises(KeyboardInterrupt):
        ss.sketch(paths, **KEYED, checkpoint="progress")
    monkeypatch.setattr(sharing, "fill", functools.partial(fill_until, None))
    resumed = ss.sketch(paths, **KEYED, checkpoint="progress")
    assert seen == [10] * 4 and not Path("progress").exists()
    assert resumed == ss.sketch(HOMES, **KEYED)


def test_a_table_with_options_counts_what_it_skips_and_is_remembered():
    (path, *_) = shards(HOMES.assign(x=HOMES.x.where(K != 3, -999)))
    table = Table(path, ReadOptions(missing="-999"))
    with pytest.warns(ss.SketchWarning, match="skipped 1 row"):
        assert ss.fit(table, features="x").skipped == 1
    with pytest.warns(ss.SketchWarning, match="skipped 1 row"):
        sketch = ss.sketch(table, **KEYED)
    with pytest.warns(ss.SketchWarning, match="skipped 1 row"):
        sketch.delete(path)
    assert not len(sketch.coreset().rows)


def test_a_log_in_a_file_is_applied_wholly_or_not_at_all():
    sketch = ss.sketch(HOMES, ids="id", exclude="w", **SMALL)
    before, log = sketch.to_bytes(), "row,column,delta\n3,y,2.5\n3,city=d,-1\n3,city=e,1\n"
    Path("log.csv").write_text(log + "4,price,1\n")
    with pytest.raises(ValueError, match="log.csv, line 5: unknown column 'price'"):
        sketch.extend("log.csv")
    assert sketch.to_bytes() == before
    Path("log.csv").write_text(log)
    sketch.extend(Path("log.csv"))
    moved = HOMES.assign(city=HOMES.city.where(K != 3, "e"), y=HOMES.y + 2.5 * (K == 3))
    assert sketch == ss.sketch(moved, ids="id", exclude="w", **SMALL)
    with pytest.raises(ValueError, match="stored times their weights"):
        ss.sketch(HOMES, **KEYED).extend("log.csv")


def test_an_id_is_a_cell_whatever_its_type():
    HOMES.astype({"id": str}).to_parquet("t.parquet")
    corrected = ss.sketch(HOMES.assign(y=HOMES.y + (K == 19)), ids="id", **SMALL)
    for source in ("t.parquet", dd.from_pandas(HOMES.astype({"id": object}), npartitions=2)):
        for key in ("19", 19):
            sketch = ss.from_bytes(ss.sketch(source, ids="id", **SMALL).to_bytes())
            sketch.update(key, "y", 1)
            assert sketch == corrected


def test_from_dask_warns_of_integer_ids_that_became_text():
    with pytest.warns(ss.SketchWarning, match="text that spells integers"):
        from_dask(dd.from_pandas(HOMES.astype({"id": object}), npartitions=2), ids="id", **SMALL)


def test_from_dask_lines_up_chunks_of_unknown_sizes():
    rows = HOMES[["x", "y"]].to_numpy()
    table, ids = da.from_array(rows, chunks=(25, 2)), da.from_array(K, chunks=20)
    expected = ss.RegressionSketch(2, **SMALL)
    expected.insert(rows, K)
    assert from_dask(table[table[:, 0] >= 0], ids=ids[ids >= 0], **SMALL) == expected


def test_info_is_json_and_repeats_its_warning():
    sketch = ss.sketch(HOMES, ids="id", weights="w")
    facts = json.loads(json.dumps(sketch.info()))
    assert facts["kinds"] == {"city": "category", "x": "number", "y": "number"}
    assert [facts[key] for key in ("id", "weights", "rows", "exact")] == ["id", "w", 79, True]
    sketch.delete(HOMES[:1].assign(y=99.0))
    for ask in (sketch.info, sketch.solve, sketch.info):
        with pytest.warns(ss.SketchWarning, match="deleted with other values"):
            ask()


def test_rows_without_the_remembered_columns_draw_a_warning():
    for lacking, option in {"id": "ids", "w": "weights"}.items():
        with pytest.warns(ss.SketchWarning) as caught:
            ss.sketch(HOMES, **KEYED).delete(HOMES.drop(columns=lacking))
        assert [each.message.option for each in caught] == [option]


def test_a_failed_insert_adds_no_level_and_remembers_no_column():
    sketch = ss.sketch(HOMES[:10], ["city", "x", "y"], **SMALL)
    before = sketch.to_bytes()
    with pytest.raises(ValueError, match="row 39, column 'y' is infinite"):
        sketch.insert(HOMES.assign(y=HOMES.y.where(K != 39, np.inf)), weights="w")
    assert sketch.to_bytes() == before


def test_levels_grow_while_other_threads_update():
    def start():
        return ss.sketch(HOMES, ids="id", exclude="w", **SMALL)

    sketch, expected, done = start(), start(), threading.Event()
    rows = [{"id": 100 + k, "city": f"a{k}", "x": k, "y": 1} for k in range(25)]

    def correct():
        count = 0
        while not done.is_set():
            sketch.update(1, "y", 1)
            sketch.update_many([2], ["x"], [1])
            count += 1
        return count

    with ThreadPoolExecutor(4) as threads:
        counts = [threads.submit(correct) for _ in range(2)]
        try:
            list(threads.map(sketch.insert, rows))
        finally:
            done.set()
    expected.insert(rows)
    expected.update_many([1, 2], ["y", "x"], [sum(each.result() for each in counts)] * 2)
    assert sketch == expected
