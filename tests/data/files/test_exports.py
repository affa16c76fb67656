"""Delimited files as databases, R, loggers and spreadsheets export them."""

import gzip

import pytest

from streamsketch import SketchError, SketchWarning
from streamsketch.data.files import formats, lines
from streamsketch.readers import ReadOptions, Table

XY = [{"x": 1, "y": 2}, {"x": 2, "y": 4}, {"x": 3, "y": 6}]
EXPORTS = {
    "R": '"x"\t"y"\n"1"\t1\t2\n"2"\t2\t4\n"3"\t3\t6\n',
    "R with spaces": '"x" "y"\n"Mazda RX4" 1 2\n"b" 2 4\n"c" 3 6\n',
    "psql": "x|y\n1|2\n2|4\n3|6\n(3 rows)\n",
    "aligned psql": " x | y \n---+---\n 1 | 2\n 2 | 4\n 3 | 6\n(3 rows)\n\n",
    "sqlcmd": "x,y\r\n---,---\r\n1,2\r\n2,4\r\n3,6\r\n\r\n(3 rows affected)\r\n",
    "markdown": "| x | y |\n|---|---|\n| 1 | 2 |\n| 2 | 4 |\n| 3 | 6 |\n",
    "mysql": 'n,x,y\n"a \\"b\\", c",1,2\n"d\\\\",2,4\n"e",3,6\n"f",\\N,1\n',
    "a path that ends in a backslash": 'n,x,y\n"C:\\",1,2\n"d",2,4\n"e",3,6\n',
}


@pytest.mark.parametrize("export", EXPORTS)
def test_an_export_gives_its_rows(read, export):
    assert read(EXPORTS[export], ["x", "y"]) == XY


def test_escapes_and_a_footer_in_a_long_file(read, small_chunks):
    text = "n,y\n" + '"a \\"b\\", \\\\",1\n' * 200 + "(200 rows)\n"
    assert read(text, ["n"]) == [{'n=a "b", \\': 1}] * 200
    late = "n,y\n" + "a,1\n" * 200 + '"\\"b\\"",1\n'
    with pytest.warns(SketchWarning, match="line 202.*quoting='backslash'"):
        read(late, ["n"])
    assert read(late, ["n"], quoting="backslash")[-1] == {'n="b"': 1}


@pytest.mark.parametrize("above", [0, 300])
def test_stray_quotes_that_swallow_rows_are_pointed_out(read, small_chunks, above):
    text = "name\tx\n" + "a\t1\n" * above + '"Big\t2\nc\t3\npipe 12"\t4\nd\t5\n'
    with pytest.warns(SketchWarning, match="3 lines.*quoting='none'") as caught:
        read(text, ["x"])
    assert (caught[0].message.row, caught[0].message.option) == (above + 2, "quoting")
    assert read(text, ["x"], quoting="none")[above:] == [{"x": x} for x in (2, 3, 4, 5)]
    assert read(text, ["x"], quoting="double")[above:] == [{"x": 4}, {"x": 5}]


@pytest.mark.parametrize(
    "text, warning",
    [
        ("x,y\nm,degree_C\n1,2\n2,4\n3,6\n", "line 2 is taken for a line of units"),
        ("x,y\n,[kg]\n1,2\n2,4\n3,6\n", "line 2 is taken for a line of units"),
        ("x,y\nm,V\nAvg,Max\n1,2\n2,4\n3,6\n", "line 2 is taken for a line of units"),
        ("x\ty\ng1\t1\t2\ng2\t2\t4\ng3\t3\t6\n", "taken as a row name"),
    ],
)
def test_what_is_not_data_is_left_out_aloud(read, text, warning):
    with pytest.warns(SketchWarning) as caught:
        assert read(text, ["x", "y"]) == XY
    assert warning in str(caught[0].message)


@pytest.mark.parametrize(
    "text, line",
    [
        ("n,x,y\na,1,13\nb,2,15\nc,3,17\nd,4,19\n,10,64\n", 6),
        ("n,x,y\nAll,10,64\na,1,13\nb,2,15\nc,3,17\nd,4,19\n", 2),
        ("n,x,y\n" + "a,1,0.25\n" * 400 + "Итого,1,100\n", 402),
        ("n,x,y\na,1,2\nb,2,3\nSubtotal,3,5\nc,1,1\n", 4),
        ("n,x,y\nN,1,2\nN,2,3\nN Total,3,5\nS,1,1\n", 4),
        (",x,y\nregion,2024,2024\nN,1,3\nS,2,5\nE,3,7\n", 2),
    ],
    ids=range(6),
)
def test_sums_and_years_among_the_rows_are_pointed_out(read, small_chunks, text, line):
    with pytest.warns(SketchWarning, match="counts as data") as caught:
        read(text, ["x", "y"])
    assert [warning.message.row for warning in caught] == [line]


@pytest.mark.parametrize(
    "cells, values, unit",
    [
        ([" $   1.50 ", " $ (2.00)", " $ -   ", "-$3", "0"], [1.5, -2, 0, -3, 0], "$"),
        (["$1,100.00", "$-5.25"], [1100, -5.25], "$"),
        (["1.100,50 €", "2 €"], [1100.5, 2], "€"),
        (["12%", "0.5 %"], [12, 0.5], "%"),
        (["3kg", "4.5 kg"], [3, 4.5], "kg"),
        (["CHF 1'200", "CHF 3"], [1200, 3], "CHF"),
    ],
)
def test_amounts_that_share_a_unit_are_numbers(read, cells, values, unit):
    with pytest.warns(SketchWarning, match="unit") as caught:
        found = read("x;y\n" + "".join(f"1;{cell}\n" for cell in cells), ["y"])
    assert [row["y"] for row in found] == values
    assert repr(unit) in str(caught[0].message) and caught[0].message.column == "y"


@pytest.mark.filterwarnings("ignore:.*in the unit")
@pytest.mark.parametrize("odd", ["5 g", "5", "$5"])
@pytest.mark.parametrize("above", [2, 300])
def test_units_are_never_mixed(read, small_chunks, odd, above):
    with pytest.raises(SketchError, match="column 'y'.*one unit"):
        read("x,y\n" + "1,2 kg\n" * above + f"1,{odd}\n", ["y"])


def test_files_must_agree_on_a_unit(write):
    with pytest.raises(SketchError, match="'€', but in '\\$'"):
        Table([write("y\n$1\n"), write("y\n2 €\n", "u.csv")]).blocks(["y"])


def test_names_and_levels_that_only_resemble_amounts_or_totals(read):
    text = "n,5%,95%\n1y,1,2\nColgate Total,3,4\n3m,5,6\n"
    assert read(text, ["n", "95%"])[-1] == {"n=3m": 1, "95%": 6}
    with pytest.warns(SketchWarning, match="amounts of 'g', 'kg', but is read as levels"):
        assert read("n,y\n1kg,1\n500g,2\n", ["n"]) == [{"n=1kg": 1}, {"n=500g": 1}]


def test_amounts_of_a_word_are_numbers_on_request(read):
    text = "term,y\n36 months,1\n60 months,2\n"
    with pytest.warns(SketchWarning, match="read as levels.*numeric="):
        assert read(text, ["term"]) == [{"term=36 months": 1}, {"term=60 months": 1}]
    with pytest.warns(SketchWarning, match="unit 'months'"):
        assert read(text, ["term"], numeric="term") == [{"term": 36}, {"term": 60}]


@pytest.mark.parametrize("cells", ["800 900 1.000 1.100", "850 1.234 2.345", "5 1.200"])
def test_points_that_may_group_thousands_need_an_option(read, cells):
    text = "x,y\n" + "".join(f"1,{cell}\n" for cell in cells.split())
    with pytest.raises(SketchError, match="column 'y'.*decimal=.*thousands="):
        read(text, ["y"])
    assert [row["y"] for row in read(text, ["y"], thousands=".")] == [
        int(cell.replace(".", "")) for cell in cells.split()
    ]


def test_fractions_of_three_digits_stay_fractions(read, small_chunks):
    for cells in ("1 2.125 3", "0 1.000 2.500", "800 1.100 0.5"):
        found = read("y\n" + cells.replace(" ", "\n"), ["y"])
        assert [row["y"] for row in found] == [*map(float, cells.split())]
    with pytest.warns(SketchWarning, match="line 302, column 'y'.*thousands="):
        read("x,y\n" + "1,900\n" * 300 + "1,1.100\n", ["y"])


@pytest.mark.parametrize(
    "data, message",
    [
        (b"1," * 2**20, "line 1: the line is longer"),
        (gzip.compress(b"a" * 2**21), "line 1: the line is longer"),
        (b"a," * 70_000 + b"\n", "line 1 has more than 65,536 columns"),
        (b"a\t" * 70_000 + b"\n", "line 1 has more than 65,536 columns"),
        (b"y\n" + b"1\n" * 2000 + b"1," * 70_000, "line 2002 has more than 65,536 columns"),
        (b"a" * 20_000 + b",y\n1,2\n", "over 16,384 characters"),
        (b"\n" * 2**19 + b"y\n1\n", "no column names"),
        (b'{"y": ' + b"[" * 100_000 + b"\n", "line 1.*too large"),
    ],
    ids=range(8),
)
def test_input_past_a_limit_is_refused_in_few_words(write, monkeypatch, data, message):
    for module in (formats, lines):
        monkeypatch.setattr(module, "MAX_RECORD_BYTES", 2**20)
    monkeypatch.setattr("streamsketch.data.files.dialect.MAX_FILE_COLUMNS", 2**16)
    path = write(data)
    with pytest.raises(SketchError, match=message) as caught:
        list(Table(path, ReadOptions()).blocks(["y"]))
    assert caught.value.file == str(path) and len(str(caught.value)) < len(str(path)) + 200
