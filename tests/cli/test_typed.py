"""Workbooks and Parquet files, whose cells have types."""

import datetime
import decimal
import io
import zipfile

import numpy as np
import pytest

from .tables import read

arrow, parquet = pytest.importorskip("pyarrow"), pytest.importorskip("pyarrow.parquet")


def workbook(change=None, **sheets):
    book = pytest.importorskip("openpyxl").Workbook()
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    if change:
        change(book)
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
    wanted = "width", ("site", "label"), ("ended", "event")
    table = read(workbook(about=[["Some notes"]], data=ROWS), *wanted)
    assert table.columns == [[1.234, 0.8], ["007", "8"], [1, 0]]
    assert (table.skipped, table.lines[1], len(table.remarks)) == (1, 7, 4)


def test_a_sheet_is_never_guessed():
    data = workbook(north=ROWS, south=[["width"], [5], [6]])
    assert read(data, "width", sheet="South").values.tolist() == [5, 6]
    for sheet in (None, "east"):
        with pytest.raises(ValueError, match="'north', 'south'"):
            read(data, "width", sheet=sheet)


@pytest.mark.parametrize(
    ("cell", "message"), [("=A2*2", "formula"), (datetime.date(2020, 1, 5), "2020-01-05")]
)
def test_cells_that_are_not_numbers_are_named(cell, message):
    with pytest.raises(ValueError, match=f"row 3: .*{message}"):
        read(workbook(data=[["width"], [1], [cell], [3]]), "width")


def test_parquet():
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame(
        {
            "site": pandas.Categorical(["a,b", "01", "c"]),
            "width": [0.1 + 0.2, 1e-7, None],
            "more": [[1], [], [2]],
        }
    )
    table = read(frame.to_parquet(), "width", ("site", "label"))
    assert table.columns == [[0.1 + 0.2, 1e-7], ["a,b", "01"]]
    assert table.skipped == 1


PLOTS = [["plot", "w"], *([k // 5, 1.5 + k % 7] for k in range(60))]


def test_a_merged_label_is_each_rows_and_a_merged_value_is_read_once():
    def merge(book):
        for first in range(2, 62, 5):
            book["data"].merge_cells(f"A{first}:A{first + 4}")
        book["data"].merge_cells("B60:B61")

    table = read(workbook(merge, data=PLOTS), "w", ("plot", "label"))
    assert list(zip(*table.columns, strict=True)) == [(w, str(plot)) for plot, w in PLOTS[1:-1]]
    assert "12 merged cells" in table.remarks[0]


def test_hidden_rows_are_said_and_may_be_left_out():
    data = workbook(lambda book: book["data"].row_dimensions.group(2, 11, hidden=True), data=PLOTS)
    every, shown = read(data, "w"), read(data, "w", visible=True)
    assert len(every.values) == 60 and "10 hidden rows (--visible" in every.remarks[0]
    assert shown.values.tolist() == [w for _, w in PLOTS[11:]] and shown.lines[0] == 12


def test_a_hidden_sheet_is_read_only_by_name():
    def hide(book):
        book["old"].sheet_state = "hidden"

    table = read(workbook(hide, old=[["w"], [5], [6]], new=PLOTS), "w")
    assert len(table.values) == 60 and "'old' (hidden)" in table.remarks[0]
    data = workbook(hide, old=[["w"], [5], [6]], about=[["Some notes"]])
    assert read(data, "w", sheet="old").values.tolist() == [5, 6]
    with pytest.raises(ValueError, match=r"--sheet.*'old' \(hidden\)"):
        read(data, "w")


@pytest.mark.parametrize("row", [["#REF!", 2], ["=A2", 2], [1, "#DIV/0!"], [None, "=B2"]])
def test_an_error_is_neither_a_label_nor_a_note(row):
    with pytest.raises(ValueError, match="row 62: '#"):
        read(workbook(data=[*PLOTS, row]), "w", ("plot", "label"))


def test_formulas_are_read_only_if_they_were_calculated():
    def written(result):
        with pytest.importorskip("xlsxwriter").Workbook(stream := io.BytesIO()) as book:
            sheet = book.add_worksheet()
            sheet.write_column(0, 0, ["w", 1.5, 4])
            sheet.write_formula(3, 0, "=A2*2", None, result)
        return stream.getvalue()

    assert read(written(3), "w").values.tolist() == [1.5, 4, 3]
    with pytest.raises(ValueError, match=r"row 4: .* never calculated"):
        read(written(0), "w")


@pytest.mark.parametrize("formula", ["=STDEV(A3:A5)", "=2*SUM($A$3:$A$4)", "=SUBTOTAL(109,T[w])"])
def test_a_formula_over_its_own_column_is_a_summary(formula):
    def written(last):
        with pytest.importorskip("xlsxwriter").Workbook(stream := io.BytesIO()) as book:
            sheet = book.add_worksheet()
            sheet.write_column(0, 0, ["Survey", "w", 1.5, 4, 7])
            sheet.write_formula(5, 0, last, None, 2.75)
        return stream.getvalue()

    for skip in (None, 1):
        with pytest.raises(ValueError, match=r"row 6: .* a summary"):
            read(written(formula), "w", skip=skip)
    assert len(read(written(formula), "w", no_totals=True).values) == 4
    for of_others in ("=SUM(AA3:AA5)", "=AVERAGE(B6:D6)", "=AVERAGE(other!$A$3:$A$5)"):
        assert len(read(written(of_others), "w").values) == 4


def with_xml(data, *changes):
    """The workbook with some of its XML replaced, as another program would have saved it."""
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(new := io.BytesIO(), "w") as out:
        for name in old.namelist():
            text = old.read(name).decode()
            for before, after in changes:
                text = text.replace(before, after)
            out.writestr(name, text)
    return new.getvalue()


def test_a_summary_that_shares_its_formula_with_the_cell_to_its_left_is_found():
    data = with_xml(
        workbook(data=[["h", "w"], [1, 5], [2, 7], [4, 6], [111, 222]]),
        ("<v>111</v>", '<f t="shared" ref="A5:B5" si="0">MAX(A2:A4)</f><v>4</v>'),
        ("<v>222</v>", '<f t="shared" si="0"/><v>7</v>'),
    )
    with pytest.raises(ValueError, match="row 5: 7 may be a total or a summary"):
        read(data, "w")


def test_a_formula_that_gives_empty_text_is_a_missing_value():
    change = 't="n"><v>111</v>', 't="str"><f>IF(1,"",2)</f><v></v>'
    found = read(with_xml(workbook(data=[["w"], [5], [111], [6]]), change), "w")
    assert (found.values.tolist(), found.skipped) == ([5, 6], 1)


def test_a_strict_workbook_is_named():
    usual, strict = "http://schemas.openxmlformats.org/", "http://purl.oclc.org/ooxml/"
    data = with_xml(
        workbook(data=PLOTS),
        (f"{usual}spreadsheetml/2006/", f"{strict}spreadsheetml/"),
        (f"{usual}officeDocument/2006/", f"{strict}officeDocument/"),
    )
    with pytest.raises(ValueError, match=r"Strict Open XML.* save it as"):
        read(data, "w")


def test_a_carriage_return_that_excel_escaped_makes_no_new_label():
    data = workbook(data=[["g", "w"], ["oak", 1], ["oak_x000D_", 2]])
    assert read(data, "w", ("g", "label")).columns[1] == ["oak", "oak"]


def test_a_stray_cell_and_a_decimal_mark_leave_numbers_as_they_are():
    rows = [["w"], [1.234], ["2,5"], [1234]]
    data = workbook(lambda book: book["data"].cell(3, 16384, 7), data=rows)
    assert read(data, None).values.tolist() == [1.234, 2.5, 1234]
    assert read(data, "w", decimal=",").values.tolist() == [1.234, 2.5, 1234]


def as_parquet(**columns):
    parquet.write_table(arrow.table(columns), stream := io.BytesIO())
    return stream.getvalue()


def test_whole_numbers_that_are_stored_as_floats_make_plain_labels():
    data = as_parquet(w=[1.5, 2, 3], g=[7.0, None, 8.0])
    assert read(data, "w", ("g", "label")).columns[1] == ["7", "8"]


def test_the_schema_names_the_columns():
    assert read(as_parquet(**{"2024": [1.5, 2]}), None).values.tolist() == [1.5, 2]
    assert read(as_parquet(**{"0": [1, 2], "1": [3, 4]}), "1").values.tolist() == [3, 4]


@pytest.mark.parametrize(
    "cells",
    [
        arrow.array([0.7, None, 12], arrow.float32()),
        arrow.array([0.7, np.nan, 12]).dictionary_encode(),
        [decimal.Decimal("0.7"), None, decimal.Decimal(12)],
        ["0,7", "", "12"],
    ],
)
def test_numbers_of_each_type_beside_columns_that_are_not_asked_for(cells):
    data = as_parquet(
        g=["NA", "a", "None"], w=cells, raw=arrow.array([b"\xff"] * 3, arrow.binary(1))
    )
    assert read(data, "w", ("g", "label")).columns == [[0.7, 12], ["NA", "None"]]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ([datetime.timedelta(3)] * 3, "is a duration"),
        ([True, False, True], "row 1: 'True' is not a number"),
        (["1", "1", "x"], "row 3: 'x'"),
        ([1.5, 2, 9], "row 3: 9 may be a total"),
    ],
)
def test_what_is_no_value_is_refused(cells, message):
    with pytest.raises(ValueError, match=message):
        read(as_parquet(w=cells, g=["a", "b", "Total"]), "w", ("g", "label"))


def test_a_columns_number_tells_two_of_one_name_apart():
    table = arrow.table([[1.5, 2], [30.0, 40]], names=["w", "w"])
    parquet.write_table(table, stream := io.BytesIO())
    with pytest.raises(ValueError, match="columns 1 and 2"):
        read(stream.getvalue(), "w")
    assert read(stream.getvalue(), "2").values.tolist() == [30, 40]
