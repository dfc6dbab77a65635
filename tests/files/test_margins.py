"""What surrounds a table, and tables that are not text."""

import datetime
import io

import numpy as np
import pytest

from lbjax._files.table import Wanted, read_table

from ..tables import read_column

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
        (TABLE + "Source: Smith, 2020, 12\n", "from 'Source: Smith"),
        (TABLE + ",,\nWidths are at the crown,,\n", "1 line of notes"),
        (f"```csv\n{TABLE}```\n", "2 lines of Markdown"),
        (f"{HEADER}\n--- | --- | ---\n{BODY}".replace(",", " | "), "1 line of Markdown"),
        (SUMMARY + "\n" + TABLE, "42 lines above"),
        (f"{SUMMARY}{HEADER}\n,µm,\n{BODY}", "42 lines above"),
    ],
)
def test_margins_are_passed_over_and_said(text, said, column):
    found = read_column(text.encode(), column)
    assert (found.name, found.values.tolist(), found.skipped) == ("width", VALUES, 0)
    assert said in " ".join(found.remarks)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TABLE + "5,broken,3\n", "line 6: 'broken'"),
        (TABLE + "\n5,<0.1,3\n", "line 7: '<0.1'"),
        (f"{HEADER}\n0,m,3\n{BODY}", "line 2: 'm'"),
        (f"{HEADER}\n,twelve,\n{BODY}", "line 2: 'twelve'"),
        (TABLE + "Second site\n5,3.1,3\n", "line 6"),
        (TABLE + "\nMean,4.08,9\n", "'Mean' .* summary"),
        ('[{"width": 1}]', "JSON: convert it"),
        ("%PDF-1.7", "a PDF: copy"),
    ],
)
def test_what_could_be_data_is_never_dropped(text, message):
    with pytest.raises(ValueError, match=message):
        read_column(text.encode(), "width")


def workbook(**sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(stream := io.BytesIO())
    return stream.getvalue()


ROWS = [
    ["Survey"],
    [],
    ["site", "width", "ended"],
    [None, "m"],
    ["007", 1.234, True],
    [8, None, True],
    [8, 0.8, False],
    [],
    ["By tape"],
]


def test_a_workbook_is_read_with_its_rows_numbers():
    wanted = [Wanted("width"), Wanted("site", "label"), Wanted("ended", "event")]
    table = read_table(workbook(about=[["Some notes"]], data=ROWS), wanted)
    assert [column.tolist() for column in table.columns] == [[1.234, 0.8], ["007", "8"], [1, 0]]
    assert (table.skipped, table.line_of(1), len(table.remarks)) == (1, 7, 4)


def test_a_sheet_is_never_guessed():
    data = workbook(north=ROWS, south=[["width"], [5], [6]])
    assert read_column(data, "width", sheet="South").values.tolist() == [5, 6]
    for sheet in (None, "east"):
        with pytest.raises(ValueError, match="'north', 'south'"):
            read_column(data, "width", sheet=sheet)


@pytest.mark.parametrize(
    ("cell", "message"), [("=A2*2", "formula"), (datetime.date(2020, 1, 5), "2020-01-05")]
)
def test_cells_that_are_not_numbers_are_named(cell, message):
    with pytest.raises(ValueError, match=f"line 3: .*{message}"):
        read_column(workbook(data=[["width"], [1], [cell], [3]]), "width")


def test_parquet():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(
        {
            "site": pandas.Categorical(["a,b", "01", "c"]),
            "width": [0.1 + 0.2, 1e-7, None],
            "more": [[1], [], [2]],
        }
    )
    table = read_table(frame.to_parquet(), [Wanted("width"), Wanted("site", "label")])
    assert [column.tolist() for column in table.columns] == [[0.1 + 0.2, 1e-7], ["a,b", "01"]]
    assert table.skipped == 1


@pytest.mark.parametrize(
    ("fault", "message"), [("1,2,3,4", "4 cells"), ("1,2", "2 cells"), ("1,inf,3", "'inf'")]
)
def test_the_fast_path_misses_no_fault(fault, message):
    lines = [HEADER, *["1,2.5,3"] * 200_000]
    assert np.all(read_column("\r\n".join(lines).encode(), "width").values == np.full(200_000, 2.5))
    lines[150_000] = fault
    with pytest.raises(ValueError, match=f"line 150001: .*{message}"):
        read_column("\n".join(lines).encode(), "width")


def test_labels_that_look_alike_are_one_and_a_stray_byte_spoils_no_other():
    data = "site,w\nHöhe Süd,1\n,\nHo\u0308he\u00a0Süd ,2\n".encode() + b"x\xff,3\n"
    table = read_table(data, [Wanted("w"), Wanted("site", "label")])
    assert (table.columns[1][:2].tolist(), table.skipped) == (["Höhe Süd"] * 2, 0)
