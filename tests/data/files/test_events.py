import pytest

from streamsketch import SketchError
from streamsketch.data.events import EventScan
from streamsketch.data.schema import Schema
from streamsketch.readers import ReadOptions, Table

NAMES = ["x", "c=b", "y"]


def updates(path, **options):
    scan = EventScan(Table(path, ReadOptions(**options)), None, Schema.of_names(NAMES))
    return [
        (key, block.categories["column"].levels[code], delta)
        for block, _ in scan.named(scan, scan.original)
        for key, code, delta in zip(
            block.ids, block.categories["column"].codes, block.column(0), strict=True
        )
    ]


def test_columns_by_name_or_index_and_new_levels(write, small_chunks):
    log = "Delta,Row,Column\n1.5,17,X\n1,A17,c=a\n" + "-2,007,2\n" * 100 + "3,1,-1\n"
    expected = [(17, "x", 1.5), ("A17", "c=a", 1), *[("007", "y", -2)] * 100, (1, "y", 3)]
    assert updates(write(log)) == expected


def test_a_log_in_json_lines(write):
    log = '{"row": 1, "column": 0, "delta": 2}\n{"row": "k", "column": "y", "delta": -1e3}\n'
    assert updates(write(log)) == [(1, "x", 2), ("k", "y", -1000)]


def test_a_key_with_thousands_marks_needs_a_flag(write):
    path = write('row,column,delta\n"1,234",x,1\n')
    with pytest.raises(SketchError, match="ReadOptions.thousands="):
        updates(path)
    assert updates(path, thousands=",") == [(1234, "x", 1)]


@pytest.mark.parametrize(
    "line, message",
    [
        (",x,1", "'row'.*missing"),
        ("1,,1", "'column'.*missing"),
        ("1,x,NaN", "'delta'.*missing"),
        ("1,x,inf", "infinite"),
        ("1,yy,1", "did you mean 'y'"),
        ("1,3,1", "there are 3 columns"),
        ("1,c,1", "name a level"),
        ("1,d=a,1", "unknown column"),
    ],
)
def test_a_bad_update_gives_its_line(write, line, message):
    with pytest.raises(SketchError, match=f"line 3.*{message}"):
        updates(write(f"row,column,delta\n1,x,1\n{line}\n2,y,1\n"))
