"""What stands around a table, dates in local forms, and files in Arrow's own format."""

import datetime
import gzip

import pandas as pd
import pyarrow as pa
import pytest
from pyarrow import feather

import streamsketch as ss
from streamsketch.readers import ReadOptions, Table

TABLE = "day;level\n" + "".join(f"{day};{5 + 2 * day}\n" for day in range(30))


def fitted(tmp_path, text, **options):
    (path := tmp_path / "t.csv").write_bytes(text.encode())
    fit = ss.fit(Table(path, ReadOptions(**options)))
    return fit.rows, round(fit.intercept), *fit.coef.round(6)


@pytest.mark.parametrize("end", ["\n", "\r\n"])
@pytest.mark.parametrize(
    "comment",
    [
        "# Aln; Bree; Corve; averaged\n#\n",
        "# Gauge at Aln; left bank\n",
        '# The 5" gauge, at Aln\n\n# 1; 2\n',
        "% made by a logger; version 2\n",
        "# a, b, c, d\n" * 60,
    ],
)
def test_comments_above_the_header(tmp_path, comment, end):
    assert fitted(tmp_path, (comment + TABLE).replace("\n", end)) == (30, 5, 2)


def test_the_last_comment_may_be_the_header(tmp_path):
    assert fitted(tmp_path, f"# Gauge at Aln; left bank\n# {TABLE}") == (30, 5, 2)
    assert Table(tmp_path / "t.csv").columns == ("# day", "level")


@pytest.mark.parametrize("rows", [30, 120_000])
@pytest.mark.parametrize(
    "notes",
    [
        "__________\nUntil 2010: by one census; from 2011: by another\n",
        "\nProvisional\n",
        ";\nSource: the office;\n* estimated;\n",
        "These figures may still be revised\n",
        "# end; 30",
    ],
)
def test_notes_below_the_table_are_left_out_with_a_warning(tmp_path, notes, rows):
    table = "day;level\n" + "".join(f"{day};{5 + 2 * day}\n" for day in range(rows))
    with pytest.warns(ss.SketchWarning, match="is taken for a note") as caught:
        assert fitted(tmp_path, table + notes) == (rows, 5, 2)
    assert caught[0].message.row in (rows + 2, rows + 3)


@pytest.mark.parametrize(
    "last", ["30", "oops;oops", "#REF!;#REF!", "\n30;oops", "Source: x\n30;65"]
)
def test_a_damaged_last_row_is_no_note(tmp_path, last):
    with pytest.raises(ss.SketchError, match="line 3[23]"):
        fitted(tmp_path, TABLE + last)


def days(tmp_path, texts, **options):
    (path := tmp_path / "t.csv").write_text(
        "id;day\n" + "".join(map("%d;%s\n".__mod__, enumerate(texts)))
    )
    sketch = ss.RowSketch(ids="id")
    sketch.insert(Table(path, ReadOptions(numeric="day", **options)))
    return [f"{day:%m-%d %H:%M}" for day in sketch.sample()["day"].to_pylist()]


@pytest.mark.parametrize(
    "texts",
    [
        ["4/3/2025", "4/13/2025 1:05 PM"],
        ["03-04-2025 12:00 AM", "13-04-2025 13:05"],
        ["3 Apr 2025", "13-APR-2025 13:05:00"],
        ["April 3, 2025", "Apr. 13, 2025, 1:05 pm"],
    ],
)
def test_dates_whose_order_the_column_settles(tmp_path, texts):
    assert days(tmp_path, texts) == ["04-03 00:00", "04-13 13:05"]
    fit = ss.fit({"day": texts, "y": [0, 10 + 785 / 1440]}, numeric="day")
    assert fit.coef == pytest.approx([1])


def test_dates_that_settle_nothing_need_the_option(tmp_path):
    for texts in ["4/3/2025", "5/3/2025"], ["13/4/2025", "4/13/2025"]:
        with pytest.raises(ss.SketchError, match="line 2.*date_order='dmy'"):
            days(tmp_path, texts)
    assert days(tmp_path, ["4/3/2025"], date_order="dmy") == ["03-04 00:00"]
    with pytest.raises(ss.SketchError, match="line 2.*'4/13/2025' is not a date"):
        days(tmp_path, ["4/13/2025"], date_order="dmy")


@pytest.fixture
def homes():
    frame = pd.DataFrame({"id": range(50), "area": [1.5 * k for k in range(50)]})
    frame["city"] = pd.Categorical(["NA", "b "] * 25)
    frame["sold"] = [datetime.date(2024, 1, 1 + k % 9) for k in range(50)]
    return frame.assign(price=frame.area * 2 + frame.id % 7)


@pytest.mark.parametrize("compression", ["uncompressed", "zstd"])
def test_a_feather_file_is_its_frame(tmp_path, homes, compression):
    feather.write_feather(homes, path := tmp_path / "a", compression=compression, chunksize=16)
    (tmp_path / "a.gz").write_bytes(gzip.compress(path.read_bytes()))
    expected = ss.sketch(homes, ids="id", numeric="sold", buckets=256)
    for source in path, tmp_path / "a.gz":
        assert ss.sketch(source, ids="id", numeric="sold", buckets=256) == expected
    pieces = Table(path).split(3)
    assert [len(piece) for piece in (pieces, [*pieces[-1].blocks(["area"])])] == [3, 2]


def test_a_damaged_feather_file_is_named(tmp_path, homes):
    feather.write_feather(homes, path := tmp_path / "a.feather")
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ss.SketchError, match="a.feather.*damaged"):
        ss.fit(path)


def test_other_formats_and_urls_are_refused_by_name(tmp_path):
    with pa.ipc.new_stream(tmp_path / "a", pa.schema([("y", pa.int8())])) as writer:
        writer.write(pa.table({"y": pa.array([1], pa.int8())}))
    pd.DataFrame({"y": [1]}).to_stata(tmp_path / "b", version=117)
    sources = {tmp_path / "a": "Arrow stream", tmp_path / "b": "Stata", "s3://me:secret@x/a": "URL"}
    for source, name in sources.items():
        with pytest.raises(ss.SketchError, match=name) as caught:
            ss.fit(source)
        assert "secret" not in str(caught.value) and "encoding" not in str(caught.value)
