"""What Parquet and JSON Lines say about their columns, and what they leave out."""

import io
import subprocess
import sys
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import streamsketch as ss
from streamsketch import SketchError, SketchWarning
from streamsketch.readers import ReadOptions, Table


@pytest.fixture
def parquet(tmp_path):
    def parquet(column, **settings):
        pq.write_table(pa.table({"c": column}), tmp_path / "t.parquet", **settings)
        return tmp_path / "t.parquet"

    return parquet


@pytest.mark.parametrize(
    "levels",
    [[3, 1, 20], [0.5, 2.0, 1e-3], [True, False], pd.to_datetime(["2020-01-01", "2020-02-01"])],
    ids=["integers", "floats", "booleans", "dates"],
)
def test_a_frame_and_its_file_give_one_fit(tmp_path, levels):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"c": pd.Categorical(list(levels) * 10)})
    frame[["key", "x", "y"]] = rng.normal(size=(len(frame), 3))
    frame = frame.set_index("key")
    frame.to_parquet(path := tmp_path / "t.parquet")
    ours, theirs = ss.fit(path), ss.fit(frame)
    assert ours.features == theirs.features and len(ours.features) == len(levels)
    np.testing.assert_allclose(ours.coef, theirs.coef)
    assert ss.fit(path, features=["key"]).features == ["key"]


def test_numerals_stored_as_text_are_numbers_with_a_warning(parquet, rows):
    path = parquet(["10", "2"])
    with pytest.warns(SketchWarning, match="column 'c' is stored as text.*categorical="):
        assert rows(Table(path).blocks(["c"])) == [{"c": 10}, {"c": 2}]
    assert ss.sketch(path, categorical=["c"]).columns == ("c=10", "c=2")
    assert ss.sketch(parquet(["NA", "-"])).columns == ("c=-", "c=NA")


@pytest.mark.parametrize("frequency", ["D", "h", "min", "M", "2M", "Q-MAR", "Y", "Y-JUN", "W-WED"])
def test_periods_are_their_starts(tmp_path, rows, frequency):
    periods = pd.Series([pd.Period("2020-01-15", frequency), None, pd.Period("1960-07", frequency)])
    periods.to_frame("c").to_parquet(path := tmp_path / "t.parquet")
    days = (periods.dropna().dt.start_time - pd.Timestamp(0)) / pd.Timedelta(days=1)
    assert rows(Table(path, ReadOptions(numeric="c")).blocks(["c"])) == [{"c": d} for d in days]


def test_periods_and_partitions_are_read_without_pandas(tmp_path):
    (tmp_path / "k=a").mkdir()
    frame = pd.DataFrame({"c": pd.period_range("2020-03", periods=1, freq="M"), "s": ["u"]})
    frame.to_parquet(tmp_path / "k=a" / "t.parquet")
    code = (
        "import sys; from streamsketch.readers import Table\n"
        "print(*next(Table(sys.argv[1]).blocks(['c', 's', 'k'])).names, 'pandas' in sys.modules)"
    )
    run = subprocess.run([sys.executable, "-c", code, tmp_path], capture_output=True, text=True)
    assert run.stdout.strip() == "c=2020-03-01 s=u k=a False", run.stderr


@pytest.mark.parametrize(
    "column, level, number",
    [
        (pa.array([90_000], pa.duration("ms")), "0:01:30", 90),
        (pa.array([-1500], pa.duration("ns")), pd.Timedelta(-1500), -1.5e-6),
        (pa.array([3_600_000_000], pa.time64("us")), "01:00:00", 3600),
        (pa.array([253402214400], pa.timestamp("s")), "9999-12-31", 2932896),
        (pa.array(np.array([1.5], np.float16)), "1.5", 1.5),
        (
            pa.array([uuid.UUID(int=10).bytes], pa.binary(16)).cast(pa.uuid()),
            uuid.UUID(int=10),
            None,
        ),
    ],
    ids=range(6),
)
def test_odd_types_give_their_values(parquet, rows, column, level, number):
    path = parquet(column, use_deprecated_int96_timestamps=True)
    assert rows(Table(path).blocks(["c"], text=["c"])) == [{f"c={level}": 1}]
    if number is not None:
        assert rows(Table(path).blocks(["c"], numeric=["c"])) == [{"c": number}]


@pytest.mark.parametrize(
    "column",
    [
        pa.array([None, 2**31 - 1], pa.date32()),
        pa.array([None, 2**62], pa.timestamp("ms")),
        pa.array([None, 2**62], pa.timestamp("us", "Europe/Oslo")),
        pa.array([None, 2**62], pa.duration("s")),
        pa.array([None, b"\xff\x81\x00"]),
        pa.array([None, [1]]),
        pa.array([None, {"a": 2**31 - 1}], pa.struct({"a": pa.date32()})),
    ],
    ids=lambda column: str(column.type),
)
@pytest.mark.parametrize("how", [{}, {"ids": "c", "exclude": ["c"]}], ids=["level", "id"])
def test_a_value_that_has_no_name_is_an_error_with_its_place(tmp_path, column, how):
    pq.write_table(pa.table({"c": column, "y": [1, 2]}), path := tmp_path / "t.parquet")
    with pytest.raises(SketchError) as caught:
        ss.sketch(path, **how)
    assert (caught.value.file, caught.value.row, caught.value.column) == (str(path), 2, "c")


def test_a_database_s_infinity_is_no_day(parquet):
    table = Table(parquet(pa.array([0, 2**31 - 1], pa.date32())), ReadOptions(numeric="c"))
    with pytest.raises(SketchError, match="row 2, column 'c'.*out of range"):
        list(table.blocks(["c"]))


@pytest.mark.parametrize("coded", [True, False])
def test_an_unused_column_takes_no_memory(tmp_path, coded):
    blobs = pa.DictionaryArray.from_arrays([0] * 1000, ["a" * 100_000])
    table = pa.table({"blob": blobs, "y": range(1000)})
    pq.write_table(table, path := tmp_path / "t.parquet", store_schema=coded)
    code = (
        "import sys, pyarrow; from streamsketch.readers import Table\n"
        "(block,) = Table(sys.argv[1]).blocks(['y'])\n"
        "print(pyarrow.default_memory_pool().max_memory())"
    )
    run = subprocess.run([sys.executable, "-c", code, path], capture_output=True, text=True)
    assert int(run.stdout) < 5_000_000, run.stderr


LATE = '{"x": 1, "o": {"promo": [1]}}\n' * 1200 + '{"x": 2, "promo": 5, "c": "u"}\n'


@pytest.mark.parametrize("piped", [False, True])
def test_a_late_key_is_a_column_by_name(write, rows, monkeypatch, small_chunks, piped):
    def table():
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(LATE.encode())))
        return Table("-" if piped else write(LATE))

    assert rows(table().blocks(["x", "promo"])) == [{"x": 2, "promo": 5}]
    assert rows(table().blocks(["c"], text=["c"] * piped)) == [{"c=u": 1}]
    with pytest.raises(SketchError, match="unknown column 'absent'"):
        list(table().blocks(["absent"]))
    with pytest.warns(SketchWarning, match="line 1201.*left out columns 'promo', 'c'"):
        assert ss.sketch(table(), exclude=["o"]).columns == ("x",)
    assert ss.sketch(table(), exclude=["o", "promo", "c"]).columns == ("x",)


def test_a_key_that_takes_the_place_of_another_is_named(write, small_chunks):
    path = write('{"x": 1, "c": "u"}\n' * 100 + '{"x": 1, "d": "u"}\n' * 100)
    with pytest.warns(SketchWarning, match="line 101: left out column 'd'"):
        ss.sketch(path, exclude=["c"])


def test_a_file_says_which_sort_of_time_it_holds(write, parquet):
    table = Table(write("a,b,c\n2024-01-31,2024-01-31 08:00Z,1\n"))
    assert [*map(table.time_type, "abc")] == ["date", "utc", None]
    assert Table(parquet(pa.array([1], pa.duration("s")))).time_type("c") == "duration"


def test_json_in_a_code_page_asks_for_it(read):
    data = '{"c": "表ソ", "y": 2}\n'.encode("shift_jis")
    with pytest.raises(SketchError, match="line 1.*not UTF-8.*encoding="):
        read(data, ["y"])
    assert read(data, ["c"], encoding="shift_jis") == [{"c=表ソ": 1}]
