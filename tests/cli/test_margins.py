"""What surrounds a table, and the flags that take the place of a guess."""

import numpy as np
import pytest

from .tables import read

TABLE, VALUES = "id,width,stems\n1,1.53,19\n2,0.8,6\n3,12,9\n4,2,2\n", [1.53, 0.8, 12, 2]
HEADER, BODY = TABLE.split("\n", 1)
SUMMARY = "".join(f"Setting {k},{k / 2}\n" for k in range(40)) + "width,3.8\nOperator,AB\n"


@pytest.mark.parametrize("column", ["width", "2"])
@pytest.mark.parametrize(
    ("text", "said"),
    [
        (f"{HEADER}\n,m,\n{BODY}", "row of units 'm'"),
        (f"{HEADER}\n-,[µm],1/ha\n{BODY}", "row of units"),
        (TABLE + "\nMeasured in May, by tape\n1 m is 3.28 ft\n", "2 lines of notes"),
        (TABLE + "Source: Smith\n", "from 'Source: Smith"),
        (TABLE + ",,\nWidths are at the crown,,\n", "1 line of notes"),
        (f"```csv\n{TABLE}```\n", "1 line of notes"),
        (f"{HEADER}\n--- | --- | ---\n{BODY}".replace(",", " | "), "row of units"),
    ],
)
def test_margins_are_passed_over_and_said(text, said, column):
    found = read(text.encode(), column)
    assert (found.name, found.values.tolist(), found.skipped) == ("width", VALUES, 0)
    assert said in " ".join(found.remarks)


@pytest.mark.parametrize("between", ["\n" + HEADER, HEADER + "\n,µm,"])
def test_an_instruments_summary_is_passed_over_if_the_column_is_named(between):
    text = f"{SUMMARY}{between}\n{BODY}"
    assert read(text, "width").values.tolist() == VALUES
    with pytest.raises(ValueError, match="--skip"):
        read(text, "2")
    assert read(text, "2", skip=42).values.tolist() == VALUES


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TABLE + "5,broken,3\n", "line 6: 'broken'"),
        (TABLE + "\n5,<0.1,3\n", "line 7: '<0.1'"),
        (f"{HEADER}\n0,m,3\n{BODY}", "line 2: 'm'"),
        (f"{HEADER}\n,twelve,\n{BODY}", "line 2: 'twelve'"),
        ("width\n(<0.1)\n2\n3\n", "line 2: '\\(<0.1"),
        (TABLE + "Second site\n5,3.1,3\n", "line 6"),
        (TABLE + "\nMean,4.08,9\n", "line 7: 4.08 may be a total or a summary"),
        (f"id,width,\n,2019,2024\n{BODY}", "line 2: .* --header 2"),
        (f"{HEADER}\n{BODY * 3}\n{HEADER},tag\n" + "1,2,3,4\n" * 20, "line 15"),
        (TABLE + "Source: Smith, 2020, 12\n", "line 6: 2020 .* --last-line"),
        ("%PDF-1.7", "not text, .xlsx or Parquet"),
    ],
)
def test_what_could_be_data_is_never_dropped(text, message):
    with pytest.raises(ValueError, match=message):
        read(text.encode(), "width")


@pytest.mark.parametrize(
    ("fault", "message"), [("1,2,3,4", "4 cells"), ("1,2", "2 cells"), ("1,inf,3", "'inf'")]
)
def test_a_fault_far_down_is_named(fault, message):
    lines = [HEADER, *["1,2.5,3"] * 5000]
    assert np.all(read("\r\n".join(lines).encode(), "width").values == np.full(5000, 2.5))
    lines[4000] = fault
    with pytest.raises(ValueError, match=f"line 4001: .*{message}"):
        read("\n".join(lines).encode(), "width")


def test_labels_that_look_alike_are_one():
    data = "site,w\nHöhe Süd,1\n,\nHo\u0308he\u00a0Süd ,2\n"
    table = read(data, "w", ("site", "label"))
    assert (table.columns[1][:2], table.skipped) == (["Höhe Süd"] * 2, 0)


@pytest.mark.parametrize(
    ("text", "options", "values"),
    [
        ('9,"9,9\nwidth,1,2\n' + TABLE, {"skip": 2}, VALUES),
        (TABLE + "\nid,width,stems\n5,6,7\n", {"last_line": 5}, VALUES),
        (TABLE + "\nid,width,stems\n5,6,7\n", {"skip": 6}, [6]),
        ("2023,2024,2025\n" + BODY, {"header": 1}, VALUES),
        (f"{HEADER}\nnumber,tape,each\n{BODY}", {"header": 2}, VALUES),
        ("x,NA,y\n" + BODY, {"header": 0}, VALUES),
        (TABLE + "5,-999.0,3\n6,?,1\n7,NA,2\n", {"missing": ["-999", "?"]}, VALUES),
    ],
)
@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
def test_a_flag_takes_the_place_of_a_guess(text, options, values, ending):
    assert read(text.replace("\n", ending), "2", **options).values.tolist() == values


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        (f"Shrubs\n{HEADER}\n,m,\n{BODY}", {"skip": 1, "header": 1}, "line 3: 'm'"),
        (TABLE + "Measured by tape\n", {"last_line": 6}, "line 6"),
        ("Shrubs\n" + TABLE, {"skip": 0}, "no column 'width'"),
        (TABLE, {"sheet": "1"}, "are for a workbook"),
        (f"{TABLE}\nid,width,other\n{BODY * 3}", {}, "line 7: 'width'"),
    ],
)
def test_nothing_more_is_passed_over_than_a_flag_says(text, options, message):
    with pytest.raises(ValueError, match=message):
        read(text, "width", **options)


def test_each_guess_names_its_flag():
    text = f"Größe\n\n{HEADER}\n,m,\n{BODY}\n" + '"Width" is that of the crown\n'
    remarks = read(text.encode("cp1252"), "width").remarks + read(BODY, "2").remarks
    flags = "--encoding", "--skip", "--header 1", "--last-line", "--header 1"
    assert all(flag in said for flag, said in zip(flags, remarks, strict=True))


@pytest.mark.parametrize(
    ("page", "labels"),
    [
        ("cp1251", ["дуб", "ель"]),
        ("gbk", ["松", "杉"]),
        ("cp932", ["、", "。"]),
        ("cp949", ["솔", "갂"]),
    ],
)
def test_labels_in_a_code_page_stay_apart_and_are_right_if_it_is_named(page, labels):
    data, wanted = "g,w\n{},1\n{},2\n".format(*labels).encode(page), ("w", ("g", "label"))
    guessed = read(data, *wanted)
    assert len(set(guessed.columns[1])) == 2 and "--encoding" in guessed.remarks[0]
    assert read(data, *wanted, encoding=page).columns[1] == labels


def test_na_can_be_a_label():
    text, wanted = "g,w\nNA,1\nEU,2\n,3\n", ("w", ("g", "label"))
    assert [read(text, *wanted, missing=words).skipped for words in (None, [""])] == [2, 1]


def test_a_long_cell_is_read():
    assert read(TABLE + f"5,6,{'x' * 140_000}\n", "width").values.tolist() == [*VALUES, 6]


@pytest.mark.parametrize("last", ["", "Mean,31\n", "Grand Average,31\n"])
def test_the_means_of_plots_are_found_though_some_have_one_tree(last):
    plots = [[20, 31], [44], [18, 25, 38], [27], [30, 47]] * 3
    text = "".join(
        "".join(f"{k},{dbh}\n" for dbh in plot) + f"Mean,{np.mean(plot)}\n"
        for k, plot in enumerate(plots)
    )
    with pytest.raises(ValueError, match=r"line 4: 25.5 .* so may 1[45] more rows") as refusal:
        read(f"plot,dbh\n{text}{last}", "dbh")
    assert "--last-line" not in str(refusal.value)  # which would cut off nearly all of the trees


def test_a_column_in_per_cent_is_read_without_its_signs():
    assert read("mm;passing\n2;100,0 %\n1;62,5%\n0,5;NA\n", "passing").values.tolist() == [
        100,
        62.5,
    ]
    with pytest.raises(ValueError, match=r"line 2: .* per cent sign"):
        read("mm,passing\n2,100%\n1,0.625\n", "passing")


@pytest.mark.parametrize("sign", ["", " %"])
@pytest.mark.parametrize("column", ["growth", "2", None])
def test_numbers_whose_thousands_are_spaced_are_no_heading_or_note(column, sign):
    text = "id;growth\na;1 234#\nb;80#\nc;2 000,5#\n".replace("#", sign)
    assert read(text, column).values.tolist() == [1234, 80, 2000.5]


def test_spaced_columns_with_a_gap_are_not_one_column_of_thousands():
    with pytest.raises(ValueError, match="choose a column"):
        read("stems width\n1 234\n2 345\n3\n4 120\n", None)


@pytest.mark.parametrize(
    ("first", "later"), [("50%", "0.5"), ("0.5", "50%"), ("0.5", "1 234%"), ("50%", "1 234")]
)
def test_a_long_column_cannot_change_to_or_from_per_cent(first, later):
    with pytest.raises(ValueError, match=r"line 1026: .* per cent sign"):
        read("id,share\n" + f"a,{first}\n" * 1024 + f"b,{later}\n" * 512, "share")


@pytest.mark.parametrize(("edge", "advice"), [("10-15", "LOW,HIGH"), ("Total", "--last-line")])
def test_an_edge_that_is_no_number_gets_advice(edge, advice):
    with pytest.raises(ValueError, match=f"line 4: '{edge}' .* {advice}"):
        read(f"size,n\n2,5\n4,7\n{edge},12\n", "n", ("size", "edge"))
