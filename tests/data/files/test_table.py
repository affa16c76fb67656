import gzip
import json
import pickle
import subprocess
import sys

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from streamsketch import SketchError, readers
from streamsketch.data.tally import Skipped
from streamsketch.readers import ReadOptions, Table


@pytest.fixture
def mixed(write, tmp_path, small_chunks):
    """Five files in which k counts to 1,500, and y is missing in every seventh row."""

    def y(k):
        return k / 4 if k % 7 else None

    def lines(first, line):
        return "".join(line(k) + "\n" for k in range(first, first + 300))

    parquet = pa.table({"y": [y(k) for k in range(900, 1200)], "k": range(900, 1200)})
    pq.write_table(parquet, tmp_path / "d.parquet", row_group_size=40)
    return [
        write("Title\nk,y\n" + lines(0, lambda k: f"{k},{y(k)}"), "a.csv"),
        write("Y;K\r\n" + lines(300, lambda k: f"{y(k)};{k}\r".replace(".", ",")), "b.csv"),
        write(lines(600, lambda k: json.dumps({"k": k, "y": y(k)})), "c.jsonl"),
        tmp_path / "d.parquet",
        write(gzip.compress(("k,y\n" + lines(1200, lambda k: f"{k},{y(k)}")).encode()), "e.gz"),
    ]


ALL = [{"k": k, "y": k / 4} for k in range(1500) if k % 7]


@pytest.mark.parametrize("parts", [1, 2, 3, 7, 50])
def test_the_pieces_give_each_row_once(mixed, rows, parts):
    table = Table(mixed)
    pieces = pickle.loads(pickle.dumps(table.split(parts)))
    assert parts * 0.7 <= len(pieces) <= parts
    assert [row for piece in pieces for row in rows(piece.blocks(["k", "y"]))] == ALL
    assert sum((piece.skipped for piece in pieces), Skipped()).rows == 1500 - len(ALL)
    assert sum(piece.bytes_done for piece in pieces) == table.bytes_total


def test_a_piece_knows_its_lines(write, small_chunks):
    table = Table(write("Title\n\nx,y\r\n" + "1,2\r\n" * 500 + "1,oops\r\n"))
    *good, bad = table.split(4)
    assert len(good) == 3 and "t.csv (bytes" in str(bad)
    with pytest.raises(SketchError, match="line 504, column 'y'"):
        list(bad.blocks(["y"]))


def test_a_piece_may_meet_only_the_level_that_is_a_number(write, rows, small_chunks):
    table = Table(write("x,c\n" + "1,a\n1,b\n" * 100 + "1,7\n" * 400))
    assert rows(table.split(2)[1].blocks(["c"]))[-1] == {"c=7": 1}


def test_a_quoted_line_end_is_never_split(write, small_chunks):
    assert len(Table(write("x,note\n" + '1,"a\n2,b"\n' * 300)).split(4)) == 1
    table = Table(write("x,note\n" + "1,a\n" * 100 + '1,"' + "b\n" * 600 + '"\n'))
    assert sum(len(block.values) for block in table.blocks(["x"])) == 101
    with pytest.raises(SketchError, match="line 102.*without executor"):
        [list(piece.blocks(["x"])) for piece in table.split(2)]


def test_a_pass_resumes_after_any_block(mixed, rows, monkeypatch):
    monkeypatch.setattr(readers, "DENSE_BYTES", 16 * 17)
    table, done = Table(mixed), 0
    for k, block in enumerate(list(table.blocks(["k", "y"]))):
        done += len(block.values)
        if k % 5 == 0 or done == len(ALL):
            rest = list(table.blocks(["k", "y"], start=json.loads(json.dumps(block.position))))
            assert rows(rest) == ALL[done:]
            assert table.skipped.rows == 1500 - len(ALL)
            if rest and (first := ALL[done]["k"]) < 300:
                assert rest[0].locate(0).endswith(f"a.csv, line {first + 3}")


def test_a_changed_file_is_noticed(write):
    table = Table(write("y\n1\n"))
    assert json.loads(json.dumps(table.fingerprint)) == table.fingerprint
    assert Table(write("y\n1\n2\n")).fingerprint != table.fingerprint
    with pytest.raises(SketchError, match="changed"):
        list(table.blocks(["y"]))


def test_a_column_missing_from_a_later_file_is_found_before_reading(write):
    table = Table([write("x,y\n1,2\n"), write("x\n1\n", "u.csv")])
    with pytest.raises(SketchError, match="u.csv: unknown column 'y'"):
        table.blocks(["y"])


def test_all_files_have_a_say_in_a_kind(write):
    table = Table([write("x,y,c\n1,oops,\n"), write("X,Y,C\n1,2,a\n3,4,b\n", "u.csv")])
    assert (table.kind("y"), table.kind("c")) == ("numeric", "text")


def test_levels_grow_in_place_and_blocks_stay_small(write, rows):
    text = "x,c,y\n" + "".join(f"1,v{k // 5:03},2\n" for k in range(5000))
    found = list(Table(write(text)).blocks(["x", "c", "y"]))
    assert found[-1].names == ("x", *(f"c=v{k:03}" for k in range(1000)), "y")
    assert max(block.values.nbytes for block in found) <= readers.DENSE_BYTES
    assert rows(found[-1:])[-1] == {"x": 1, "c=v999": 1, "y": 2}
    with pytest.raises(SketchError, match="line 5002, column 'c'.*more than 1,000 levels"):
        list(Table(write(text + "1,more,2\n")).blocks(["c"]))


def test_known_names_decide_kinds_spelling_and_levels(write):
    known = ["zip=10", "zip=30", "y"]
    (block,) = Table(write("Y,ZIP\n1,20\n")).blocks(["zip", "y"], known=known)
    assert block.names == ("zip=10", "zip=20", "zip=30", "y")
    assert block.values.tolist() == [[0, 1, 0, 1]]
    table = Table(write("x,y\n1,a\n"))
    for how in ({"known": ["y"]}, {"numeric": ["y"]}):
        with pytest.raises(SketchError, match="line 2, column 'y'"):
            list(table.blocks(["y"], **how))
    with pytest.raises(SketchError, match="in categorical=.* or in numeric="):
        Table(write("y\n1\n"), ReadOptions(categorical="Y")).blocks(["y"], numeric=["y"])


def test_ids_and_weights_follow_their_rows(write):
    table = Table(write("id,w,y\na,1,1\n,1,2\nc,,3\n4,0.5,4\n"))
    (block,) = table.blocks(["y"], id="ID", weights="w")
    assert block.ids == ["a", 4] and block.weights.tolist() == [1, 0.5]
    assert block.locate(1).endswith("line 5") and table.skipped.columns == {"ID": 1, "w": 1}
    with pytest.raises(SketchError, match="line 3, column 'w'.*negative"):
        list(Table(write("w,y\n1,1\n-1,1\n")).blocks(["y"], weights="w"))
    (block,) = Table(write(f"y\n{2**53 + 1}\n")).blocks(["y"], id="y")
    assert block.ids.tolist() == [2**53 + 1] and block.values.tolist() == [[2**53]]


def test_missing_rows_can_be_kept(write):
    (block,) = Table(write("x,c\n1,a\n,b\n3,\n")).blocks(["x", "c"], keep_missing=True)
    np.testing.assert_equal(block.values, [[1, 1], [np.nan] * 2, [np.nan] * 2])


def test_reading_imports_neither_pandas_nor_numba(mixed, write):
    code = (
        "import sys; from streamsketch.readers import Table\n"
        "list(Table(sys.argv[1:]).blocks(['k', 'y'], id='k'))\n"
        "list(Table(sys.argv[1]).blocks(['k'], text=['k']))\n"
        "print({'pandas', 'numba'} & set(sys.modules))"
    )
    run = subprocess.run([sys.executable, "-c", code, *mixed], capture_output=True, text=True)
    assert run.stdout.strip() == "set()", run.stderr
