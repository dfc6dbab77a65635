"""Workbooks and Parquet files, turned into the CSV that the one reader reads."""

import csv
import functools
import importlib
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from types import ModuleType
from typing import Any, NamedTuple

from .layout import filled_width
from .text import as_utf8, folded

_SPREADSHEET = "open it in a spreadsheet and save it as .xlsx or CSV"
_UNREAD = {
    b"\xd0\xcf\x11\xe0": f"an old or password-protected workbook (.xls): {_SPREADSHEET}",
    b"\x1f\x8b": "compressed with gzip: unpack it with gunzip, or for R's .rds use write.csv",
    b"BZh9": "compressed with bzip2: unpack it with bunzip2",
    b"\xfd7zXZ": "compressed with xz: unpack it with unxz",
    b"\x28\xb5\x2f\xfd": "compressed with zstd: unpack it with unzstd",
    b"%PDF": "a PDF: copy its table into a spreadsheet and save it as CSV",
    b"$FL2": "an SPSS file: convert it with pandas.read_spss(...).to_csv(...)",
    b"<stata_dta>": "a Stata file: convert it with pandas.read_stata(...).to_csv(...)",
    b"ARROW1": "a Feather file: convert it with pandas.read_feather(...).to_csv(...)",
    b"SQLite format 3": "an SQLite database: export a table with sqlite3 -header -csv",
    b"\x93NUMPY": "a NumPy array: convert it with numpy.savetxt",
    b"\x89HDF": "an HDF5 file: convert it with pandas.read_hdf(...).to_csv(...)",
}
_MARKUP = {
    rb"\s*(\{\s*\"|\[\s*[{\[])": "JSON: convert it with pandas.read_json(...).to_csv(...)",
    rb"(?i)\s*<(!doctype|html|table|\?xml)": f"HTML or XML: {_SPREADSHEET}",
}


class Text(NamedTuple):
    data: bytes  # in UTF-8
    separator: str | None
    remarks: list[str]


def as_text(data: bytes, column: str | None, sheet: str | None) -> Text:
    if data.startswith(b"PK\x03\x04"):
        return _from_workbook(data, column, sheet)
    if sheet is not None:
        raise ValueError("--sheet is for a workbook (.xlsx), and this is not one")
    if data.startswith(b"PAR1"):
        return _from_parquet(data)
    known = [what for start, what in _UNREAD.items() if data.startswith(start)]
    known += [what for pattern, what in _MARKUP.items() if re.match(pattern, data)]
    if known:
        raise ValueError(f"it is {known[0]}")
    return Text(as_utf8(data, column), None, [])


def _library(name: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ModuleNotFoundError:
        package = name.split(".")[0]
        raise ImportError(
            f"this file needs {package}, of the extra `{extra}`: pip install {package}"
        ) from None


def _from_workbook(data: bytes, column: str | None, sheet: str | None) -> Text:
    try:
        is_workbook = "xl/workbook.xml" in zipfile.ZipFile(io.BytesIO(data)).namelist()
    except zipfile.BadZipFile:
        is_workbook = False
    if not is_workbook:
        raise ValueError(
            "it is a zip archive, a damaged workbook or another kind than .xlsx, such as .ods: "
            "unpack it, or open it in a spreadsheet and save it as CSV"
        )
    load = functools.partial(_library("openpyxl", "xlsx").load_workbook, read_only=True)
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and the like
            values, formulas = (load(io.BytesIO(data), data_only=only) for only in (True, False))
            name, remarks = _choose_sheet(values.worksheets, column, sheet)
            rows = _cells_as_text(values[name], formulas[name])
    except _NoSheetError:
        raise
    except Exception as error:  # whatever its parsers raise
        raise ValueError(f"the workbook is damaged ({error}): {_SPREADSHEET}") from None
    stream, width = io.StringIO(), max(map(len, rows), default=0)
    csv.writer(stream, lineterminator="\n").writerows(
        row + [""] * (width - len(row)) if row else [] for row in rows
    )
    return Text(stream.getvalue().encode(), ",", remarks)


class _NoSheetError(ValueError):
    pass


def _rows(sheet: Any) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # some programs write wrong ones
    return sheet.iter_rows(values_only=True)


def _choose_sheet(
    sheets: list[Any], column: str | None, wanted: str | None
) -> tuple[str, list[str]]:
    names = [sheet.title for sheet in sheets]
    known = f"its sheets are {', '.join(map(repr, names))}"
    if wanted is not None:
        matches = [n for n in names if n == wanted] or [
            n for n in names if folded(n) == folded(wanted)
        ]
        if not matches and wanted.isdecimal() and 1 <= int(wanted) <= len(names):
            matches = [names[int(wanted) - 1]]
        if not matches:
            raise _NoSheetError(f"it has no sheet {wanted!r}: {known}")
        return matches[0], []
    cells = {
        sheet.title: {
            folded(str(c))
            for row in itertools.islice(_rows(sheet), 200)
            for c in row
            if c is not None
        }
        for sheet in sheets
    }
    filled = [name for name in names if cells[name]] or names[:1]
    if len(filled) == 1:
        return filled[0], []
    holding = [name for name in filled if column is not None and folded(column) in cells[name]]
    if len(holding) != 1:
        raise _NoSheetError(f"choose a sheet with --sheet: {known}")
    return holding[0], [f"read the sheet {holding[0]!r}, the only one with a column {column!r}"]


def _cells_as_text(values: Any, formulas: Any) -> list[list[str]]:
    """One line for each row of the sheet, so that a line's number is the row's."""
    rows = [
        ["" if cell is None else " ".join(str(cell).splitlines()) for cell in row]
        for row in _rows(values)
    ]
    if any("" in row for row in rows):
        # A formula that no program has worked out yet must not pass for an empty cell.
        for row, cached, written in zip(rows, values.iter_rows(), _rows(formulas), strict=False):
            for k, (cell, formula) in enumerate(zip(cached, written, strict=False)):
                if cell.value is None and cell.data_type == "n" and str(formula).startswith("="):
                    row[k] = "(a formula with no saved result)"
    return [row[: filled_width(row)] for row in rows]


def _from_parquet(data: bytes) -> Text:
    arrow, parquet, text = (
        _library(f"pyarrow{part}", "parquet") for part in ("", ".parquet", ".csv")
    )
    stream = io.BytesIO()
    try:
        table = parquet.ParquetFile(arrow.BufferReader(data)).read()
        unwritable = arrow.types.is_nested, arrow.types.is_binary, arrow.types.is_large_binary
        for k, field in enumerate(table.schema):
            if any(test(field.type) for test in unwritable):
                table = table.set_column(k, field.name, arrow.repeat(f"({field.type})", len(table)))
        text.write_csv(table, stream)
    except (arrow.ArrowException, OSError) as error:
        raise ValueError(f"the Parquet file cannot be read ({error}): save it as CSV") from None
    return Text(stream.getvalue(), ",", [])
