import codecs

import numpy as np
import pytest

from .tables import read

TABLE = "plot,Größe,stems\nA,1.53,19\nB,0.8,6\nC,12,9\n"
VALUES = [1.53, 0.8, 12]
EUROPEAN = TABLE.replace(",", ";").replace(".", ",")
FORMS = {
    "commas": TABLE,
    "semicolons": TABLE.replace(",", ";"),
    "tabs": TABLE.replace(",", "\t"),
    "spaces": TABLE.replace(",", " "),
    "aligned": " plot   Größe  stems\n A      1.53   19 \n B \t 0.8    6\n C      12     9\n",
    "spaces after commas": TABLE.replace(",", ", "),
    "decimal commas": EUROPEAN,
    "decimal commas and spaces": EUROPEAN.replace(";", " "),
    "quoted decimal commas": 'plot,Größe\nA,"1,53"\nB,"0,8"\nC,12\n',
    "crlf": TABLE.replace("\n", "\r\n"),
    "cr": TABLE.replace("\n", "\r"),
    "no final newline": TABLE.rstrip(),
    "title": "Shrubs, 1988 survey\n\n" + TABLE,
    "padded title": "Größe;;\n;;\n" + EUROPEAN,
    "separator line": "sep=;\n" + EUROPEAN,
    "empty rows": "\n" + TABLE.replace("\n", "\n\n"),
    "trailing separators": TABLE.replace("\n", ",\n"),
    "quotes": '"plot","Größe"\n"A, the ""big""\none","1.53"\nB,"0.8"\nC,"12"\n',
    "other case": TABLE.replace("Größe", " GRÖSSE "),
    "single": "Größe\n1.53\n0.8\n12\n\n",
    "single with decimal commas": "Größe\n1,53\n0,8\n12\n",
    "comment mark": "# Größe\n1.53e0\n.8\n+12.\n",
}


@pytest.mark.parametrize("text", FORMS.values(), ids=FORMS)
def test_forms_of_one_table(text):
    column = read(text.encode(), "Größe")
    assert (column.values.tolist(), column.skipped) == (VALUES, 0)


@pytest.mark.parametrize(
    "data",
    [TABLE.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")]
    + [codecs.BOM_UTF16_BE + TABLE.encode("utf-16-be")],
)
def test_encodings(data):
    column = read(data, "größe")
    assert (column.name, column.values.tolist()) == ("Größe", VALUES)


@pytest.mark.parametrize(
    ("name", "page"), [("Ширина", "cp1251"), ("Šířka", "cp1250"), ("幅", "cp932")]
)
def test_the_name_picks_the_code_page(name, page):
    assert read(TABLE.replace("Größe", name).encode(page), name).values.tolist() == VALUES


@pytest.mark.parametrize(
    ("text", "options"),
    [
        ("1.53\n0.8\n12\n", {}),
        ("w,\n1.53,\n0.8,\n12,\n", {}),
        ("A,1.53\nB,0.8\nC,12\n", {}),
        ("1,1.53\n2,0.8\n3,12\n", {"column": "2"}),
        ("1.53 1\n0.8 2\n12 3\n", {"column": "1"}),
        ("1;1,53\n2;0,8\n3;12\n", {"column": "2"}),
        ("1,53\n0,8\n12,0\n", {"decimal": ","}),
        ("Shrub width\n1,53\n0,8\n12,0\n", {}),
        ("Shrub width\n1.53\n0.8\n12\n", {}),
        ("Survey of 1988\n\n" + TABLE, {"column": "2"}),
        ("plot,2019,2020\n1,3,1.53\n2,4,0.8\n3,5,12\n", {"column": "2020"}),
    ],
)
def test_columns_found_without_a_name(text, options):
    assert read(text.encode(), **options).values.tolist() == VALUES


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("w;n\n1.234,5;1\n987,5;2\n", {}, [1234.5, 987.5]),
        ('w,n\n"1,234.5",1\n987,2\n', {}, [1234.5, 987]),
        ("w;n\n1,234;1\n2,500;2\n", {}, [1.234, 2.5]),
        ("w\n1.234\n2.500\n", {}, [1.234, 2.5]),
        ("w\n1.234\n987\n", {"decimal": ","}, [1234, 987]),
        ("w\n1,234\n0,500\n", {}, [1.234, 0.5]),
    ],
)
def test_digit_groups(text, options, expected):
    assert read(text.encode(), "w", **options).values.tolist() == expected


@pytest.mark.parametrize(
    ("text", "lines"),
    [("a,w\n1,NA\n2,1.5\n3,\n\n4, n/a \n5,2\n", [3, 7]), ("w\nNaN\n1.5\n\n\n2\n\n", [3, 6])],
)
def test_missing_cells_are_counted(text, lines):
    column = read(text.encode(), "w")
    assert (column.values.tolist(), column.skipped) == ([1.5, 2], 3)
    assert column.lines == lines


@pytest.mark.parametrize(
    ("text", "column", "message"),
    [
        (TABLE, "Width", "no column 'Width': its columns are 'plot', 'Größe', 'stems'"),
        (TABLE, None, "choose a column .* 'plot', 'Größe', 'stems'"),
        (TABLE, "plot", "line 2: 'A' is not a number"),
        ('a,w\n"x\ny",1\nz,2 cm\n', "w", "line 4: '2 cm' is not a number"),
        ("w\n1\ninf\n", "w", "line 3: 'inf' is not a number"),
        ("w\n1\n1_000\n", "w", "line 3: '1_000' is not a number"),
        ("w\n" + "1.5\n" * 3000 + "1-2\n", "w", "line 3002: '1-2' is not a number"),
        ("w\n#DIV/0!\n2\n3\n", None, "line 2: '#DIV/0!' could be data"),
        ("a,w\n" + "x,1.5\n" * 12 + "Total,18\n", "w", "line 14: 18 may be a total"),
        ("<0.5\n2\n3\n", None, "line 1: '<0.5' could be data"),
        ("1.5x\n2\n3\n", None, "line 1: '1.5x' could be data"),
        ("a;w\n1;1,5\n2;2.5\n", "w", "line 3: '2.5' does not fit the decimal mark"),
        ('a,w\n1,"1,234"\n2,987\n', "w", "line 2: .* with --decimal"),
        ("a;w\n0,5;1.234\n0,7;987\n", "w", "line 2: .* with --decimal"),
        ("1,53\n0,8\n", None, "two columns or one"),
        ("a,w\n1,2\n3,4,5\n6,7\n", "w", "line 3: it has 3 cells where the table has 2"),
        ("a w b\n1 2 3\n4 5\n6 7 8\n", "w", "line 3: it has 2 cells"),
        ('a,w\n1,2\n"3,4\n5,6\n', "w", "line 3: a quote is out of place"),
        ("w,W ,a\n1,2,3\n", "ｗ", "columns 1 and 2"),
        ("Shrubs\nw\n1.5\n2\n", None, "line 2: 'w' could be data .* --skip"),
        ("", "w", "no rows"),
        ("a,w\n", "w", "no rows"),
        ("PK\x03\x04", "w", "save it as CSV"),
    ],
)
def test_errors_name_their_cause(text, column, message):
    with pytest.raises(ValueError, match=message):
        read(text.encode(), column)


def test_many_rows_are_read_exactly():
    values = np.random.default_rng(0).lognormal(0, 5, 100_000)
    text = "id;w\n" + "".join(f"{k};{v!r}\n" for k, v in enumerate(values.tolist()))
    np.testing.assert_array_equal(read(text.replace(".", ",").encode(), "w").values, values)


@pytest.mark.parametrize("mark", ".,")
def test_a_mark_that_may_group_thousands_is_said_beside_hundreds(mark):
    assert "--decimal" in read(f"n;w\n1;1{mark}230\n2;987\n", "w").remarks[0]
    assert not read(f"n;w\n1;1{mark}230\n2;2\n", "w").remarks


def test_a_name_that_its_encoding_hides_is_a_question():
    with pytest.raises(ValueError, match=r"no column 'Größe'.* --encoding"):
        read(TABLE.encode("cp850"), "Größe")
    assert read(TABLE.encode("cp850"), "Größe", encoding="cp850").values.tolist() == VALUES


def test_the_encoding_is_judged_from_the_whole_file():
    text = "g,w\n" + "oak,1\n" * 50_000 + "Föhre,2\n"
    assert read(text.encode("cp1252"), "w", ("g", "label")).columns[1][-1] == "Föhre"
