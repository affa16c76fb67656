import csv
import io
import unicodedata

import numpy as np
import pytest

from streamsketch import SketchError, SketchWarning
from streamsketch.readers import ReadOptions, Table

CLEAN = "size,city,price\n1.5,Zürich,1200\n-2,Bern,3\n0.25,Zürich,-4500.5\n"
COLUMNS = ["size", "city", "price"]
EXPECTED = [
    {"size": 1.5, "city=Zürich": 1, "price": 1200},
    {"size": -2, "city=Bern": 1, "price": 3},
    {"size": 0.25, "city=Zürich": 1, "price": -4500.5},
]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
SAVED = {
    "clean": CLEAN,
    "no final line end": CLEAN.rstrip(),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "mixed line ends": CLEAN.replace("\n", "\r\n", 1).replace("3\n", "3\r"),
    **{name: CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "unicode text": CLEAN.replace(",", "\t").encode("utf-16"),
    "decomposed accents": unicodedata.normalize("NFD", CLEAN),
    "pipes": CLEAN.replace(",", "|"),
    "decimal commas": GERMAN,
    "thousands points": GERMAN.replace("1200", "1.200").replace("4500", "4.500"),
    "thousands spaces": GERMAN.replace("1200", "1\xa0200").replace("4500", "4\u202f500"),
    "thousands commas": CLEAN.replace("1200", '"1,200"').replace("-4500.5", '"-4,500.5"'),
    "apostrophes": CLEAN.replace("1200", "1'200"),
    "negatives": CLEAN.replace("-2", "(2)").replace("-4500.5", "4500.5-"),
    "typography": CLEAN.replace("-2", "−2").replace("1200", "１２００"),
    "title": "Prices, by city\n\n" + CLEAN,
    "padded title": "Prices,,\nRows,3,\n,,\n" + CLEAN,
    "group names": "what,,cost\n" + CLEAN,
    "comments": "# made by a script\n# version 2\n" + CLEAN,
    "sep line": "sep=;\n" + GERMAN,
    "blank rows": "\n" + CLEAN.replace("3\n", "3\n\n  \n,,\n") + ",,\n\x1a",
    "bare delimiters": CLEAN + ",,\n,,",
    "names": CLEAN.replace("size,city,price", " SIZE ,City,pri ce"),
    "spaces": CLEAN.replace(",", " , "),
    "space before a quote": CLEAN.replace(",Bern", ', "Bern"'),
    "all quoted": '"' + CLEAN.replace(",", '","').replace("\n", '"\n"')[:-1],
    "trailing delimiter": CLEAN.replace("\n", ",\n"),
    "trailing delimiter in rows": CLEAN.replace("\n", ",\n").replace(",\n", "\n", 1),
    "trailing delimiter in header": CLEAN.replace("\n", ",\n", 1),
    "index": "," + CLEAN.replace("\n", "\n7,").removesuffix("7,"),
}


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it_reads_as_the_clean_one(write, rows, form):
    table = Table(write(SAVED[form]))
    assert rows(table.blocks(COLUMNS)) == EXPECTED
    assert not table.skipped
    assert table.numeric_columns == (table.resolve("size"), table.resolve("price"))


def test_a_western_code_page_is_guessed_aloud_and_only_where_it_matters(read):
    data = CLEAN.encode("cp1252")
    assert read(data, ["size"]) == [{"size": 1.5}, {"size": -2}, {"size": 0.25}]
    assert read(data, COLUMNS, encoding="cp1252") == EXPECTED
    with pytest.warns(SketchWarning, match="'Zürich'.*encoding="):
        assert read(data, COLUMNS) == EXPECTED
    with pytest.warns(SketchWarning, match="'Größe'.*encoding="):
        assert read("Größe,y\n1,2\n".encode("cp1252"), ["größe"]) == [{"größe": 1}]
    with pytest.warns(SketchWarning):
        assert read(b"c,y\nZo\xeb M\xc3\xbcller,2\n", ["c"]) == [{"c=Zoë Müller": 1}]
    with pytest.raises(SketchError, match="not UTF-8"):
        read(data, COLUMNS, encoding="utf-8")
    with pytest.raises(SketchError, match="line 2: the text is not ascii"):
        read(data, COLUMNS, encoding="ascii")


@pytest.mark.parametrize("word, page", [("Москва", "cp1251"), ("東京都", "shift_jis")])
def test_other_code_pages_are_not_guessed(read, word, page):
    data = f"{word},city,y\n1,{word},2\n".encode(page)
    assert read(data, ["y"]) == [{"y": 2}]
    assert read(data, [word, "city"], encoding=page) == [{word: 1, f"city={word}": 1}]
    for column in (word, "city"):
        with pytest.raises(SketchError, match=r"ReadOptions\(encoding="):
            read(data, [column])


@pytest.mark.parametrize(
    "text, point, comma",
    [
        ("x;y\n1;7\n2;1,234\n", 1234, 1.234),
        ("x;y\n1;7\n2;1.234\n", 1.234, 1234),
        ('x,y\n1,7\n2,"1,234"\n', 1234, 1.234),
        ("x\ty\n1\t7\n2\t1,234\n", 1234, 1.234),
        ('x,y\n"3,7",7\n2,1.234\n', 1.234, 1234),
    ],
)
def test_an_ambiguous_number_needs_a_flag(read, text, point, comma):
    with pytest.raises(SketchError, match="line 3, column 'y'.*ReadOptions.decimal="):
        read(text, ["y"])
    assert read(text, ["y"], decimal=".")[1] == {"y": point}
    assert read(text, ["y"], thousands=".")[1] == {"y": comma}


def test_other_numbers_in_the_file_settle_the_mark(read):
    assert read("x;y\n0,5;1,234\n", ["y"]) == [{"y": 1.234}]
    assert read("x;y\n0.5;1,234\n", ["y"]) == [{"y": 1234}]
    assert read("x;y\n0.5;2,5\n", ["x", "y"]) == [{"x": 0.5, "y": 2.5}]
    assert read("x,y\n1,1.234\n", ["y"]) == [{"y": 1.234}]
    with pytest.raises(SketchError, match="line 4.*'1.5' is not a number with ','"):
        read("x;y\n1;0,5\n1;2,5\n1;1.5\n", ["y"])


@pytest.mark.parametrize("delimiter, late", [(",", "2.5"), (";", "2,5"), (";", "2.5")])
def test_integers_may_turn_into_fractions(read, small_chunks, delimiter, late):
    text = "x,y\n".replace(",", delimiter) + f"1{delimiter}2\n" * 2000 + f"1{delimiter}"
    assert read(text + late, ["y"]) == [{"y": 2}] * 2000 + [{"y": 2.5}]


def test_a_late_ambiguous_number_is_refused_too(read, small_chunks):
    with pytest.raises(SketchError, match="line 2002.*ReadOptions.decimal="):
        read("x;y\n" + "1;2\n" * 2000 + "1;1.234\n", ["y"])


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("at", [0, 1, 299])
@pytest.mark.parametrize("cell", ["oops", "inf", "1e999", "0x1F", "#DIV/0!", "true", "5 kg"])
def test_a_bad_number_is_an_error_with_its_line(read, small_chunks, cell, at, end):
    body = [f'"two{end}lines",{k}.5{end}' for k in range(300)]
    body[at] = f"a,{cell}{end}"
    with pytest.raises(SketchError, match=f"t.csv, line {4 + 3 * at}, column 'y'"):
        read(end.join(["Title", "", "note,y", *body]), ["y"])


def test_numbers_after_a_run_of_words_are_no_categories(read, small_chunks):
    text = "x,y\n" + "1,pending\n" * 100 + "1,3\n1,4\n1,5\n"
    with pytest.raises(SketchError, match="line 102, column 'y'.*categorical="):
        read(text, ["y"])
    assert read(text, ["y"], missing="pending") == [{"y": 3}, {"y": 4}, {"y": 5}]
    assert read(text, ["y"], categorical="y")[-1] == {"y=5": 1}


def test_missing_values(write, rows):
    gaps = ["", " ", "NA", "n/a", "NaN", "null", "None", "-", "?", "#N/A", "-999", " -999.0"]
    path = write("x,c\n" + "".join(f"{gap},lost\n" for gap in gaps) + "1,None\n2,NA\n,\n,NULL\n")
    table = Table(path, ReadOptions(missing=["-999"]))
    for _ in range(2):
        (block,) = table.blocks(["x", "c"])
        assert block.names == ("x", "c=None") and block.values.tolist() == [[1, 1]]
        assert table.skipped.rows == 14 and table.skipped.columns == {"x": 13, "c": 2}


@pytest.mark.parametrize(
    "text, message",
    [
        ("", "has no rows"),
        ("x,y\n1,2\n3,4\n5\n6,7\n8,9\n", "line 4: expected 2 fields"),
        ("x,y\n1,2\n3,4,5\n6,7\n8,9\n", "line 3: expected 2 fields"),
        ("x,y\n1,2\n3,4\n5", "line 4: expected 2 fields"),
        ("x,y\n1,2,3\n4,5,6\n", "line 2: expected 2 fields"),
        ('x,y\n1,a\n2,"b\n3,c\n', "line 3: a quotation mark is never closed"),
        ('x,y\n1,a\n2,"b\n3,"c"\n', "line 3: a quotation mark is never closed"),
        ("1,2\n3,4\n", "line 1.*header_line=0"),
        ("x,x\n1,2\n", "2 columns named 'x'"),
        ("xx,y\n1,2\n", "did you mean 'xx'"),
        ("x,y\nkg,5\n1,2\n3,4\n", "line 2, column 'x': 'kg'"),
        ("a,b\nx,y\n1,2\n3,4\n", "header_line=2"),
        ("x y\n1 2\n", "ReadOptions.delimiter="),
    ],
)
def test_a_broken_file_is_refused_with_the_cause(read, text, message):
    with pytest.raises(SketchError, match=message):
        read(text, ["x"])


def test_flags_settle_the_layout(read):
    assert read("1,2\n3,4\n", ["x1"], header_line=0) == [{"x1": 2}, {"x1": 4}]
    assert read("\ufeff1,2\n", ["x0"], header_line=0) == [{"x0": 1}]
    assert read("2019,2020\n3,4\n", ["2020"], header_line=1) == [{"2020": 4}]
    assert read("a,b\nx,y\n1,2\n", ["y"], header_line=2) == [{"y": 2}]
    assert read("x  y\n 1 2\n", ["y"], delimiter=" ") == [{"y": 2}]
    assert read("x\n1,5\n", ["x"], delimiter=";") == [{"x": 1.5}]


def test_a_first_row_of_gaps_is_no_header(read):
    assert read("x,y\r\r\nNA,NA\r\r\n1,2\r\r\n3,4", ["y"]) == [{"y": 2}, {"y": 4}]
    assert read(",x,y\na,NA,NA\nb,1,2\nc,3,4", ["y"]) == [{"y": 2}, {"y": 4}]


def test_one_column_and_one_row(read):
    assert read("x\n1\n\n2\n", ["x"]) == [{"x": 1}, {"x": 2}]
    assert read("x,y\n1,2", ["y"]) == [{"y": 2}]
    assert read("x,y\n", ["y"]) == read("x,y", ["y"]) == []
    assert read("a,b\nu,v\n", ["b"]) == [{"b=v": 1}]
    assert read("x,y\nTRUE,1\nfalse,2\n", ["x"]) == [{"x": 1}, {"x": 0}]


def test_a_row_of_totals_is_left_out_aloud(write, read):
    text = "shop,y\na,1\nb,2\nTotal,3\n,\n"
    with pytest.warns(SketchWarning, match="line 4 is a row of totals"):
        assert read(text, ["y"]) == [{"y": 1}, {"y": 2}]
    with pytest.warns(SketchWarning):
        blocks = list(Table(write(text)).blocks(["y"], keep_missing=True))
    np.testing.assert_equal(np.vstack([b.values for b in blocks]), [[1], [2], [np.nan]])
    assert len(read("brand,y\nTotal,1\nEsso,2\nTotal,3\n", ["y"])) == 3


@pytest.mark.parametrize("seed", range(30))
def test_quotes_and_line_ends_at_any_chunk_boundary(write, rows, small_chunks, seed):
    rng = np.random.default_rng(seed)
    end, delimiter = ["\n", "\r\n", "\r"][seed % 3], ",;\t"[seed // 3 % 3]
    parts = ["a", "b", '"', delimiter, "\n", " "]
    words = ["w" + "".join(rng.choice(parts, rng.integers(6))) + "z" for _ in range(200)]
    out, starts = io.StringIO(), []
    out.write(f"k{delimiter}word{end}")
    for k, word in enumerate(words):
        starts.append(len(out.getvalue().splitlines()) + 1)
        if seed % 2 and "\n" not in word and delimiter not in word:
            out.write(f"{k}{delimiter}{word}")  # a quote inside a bare field is literal
        elif seed % 5 == 0:
            out.write(f'{k}{delimiter} "' + word.replace('"', '""') + '" ')
        else:
            quoting = csv.QUOTE_NONNUMERIC
            csv.writer(out, delimiter=delimiter, lineterminator="", quoting=quoting).writerow(
                [k, word]
            )
        out.write(end * int(rng.integers(1, 3)))
    path = write(out.getvalue())
    blocks = list(Table(path).blocks(["k", "word"]))
    assert rows(blocks) == [{"k": k, f"word={word}": 1} for k, word in enumerate(words)]
    places = [block.locate(row) for block in blocks for row in range(len(block.values))]
    assert places == [f"{path}, line {line}" for line in starts]
