"""A workbook's sheet as rows of cells, as its owner sees them."""

import collections
import contextlib
import io
import itertools
import re
import warnings
import zipfile
from collections.abc import Iterator
from typing import Any

from openpyxl import load_workbook
from openpyxl.utils import get_column_letter
from openpyxl.worksheet._reader import FORMULA_TAG, WorkSheetParser

from .columns import UNCALCULATED, CellError, Number
from .formats import SAVE_AGAIN, check_size
from .request import Column, Overrides
from .text import counted, folded, remark

_MOST_ROWS = 2**20  # that a spreadsheet has
_HIDDEN = {("hidden", "1"), ("hidden", "true"), ("ht", "0")}
# A formula over a range of the column {0}, or that of a table's row of totals.
_SUMS_UP = r"(?<![!$\w])\$?{0}\$?\d+:\$?{0}\$?\d|SUBTOTAL\(\d+,[^:]*\["
_NEAR = 256  # beyond this column, empty ones and stray cells are left out


class Sheet(WorkSheetParser):
    """Only openpyxl's own parser gives hidden rows and merged cells without a dense grid."""

    def __init__(self, sheet: Any, given: Overrides, unchecked: bool, most: int | None) -> None:
        """`unchecked` is whether the file's writer says that its formulas need calculating."""
        dates = sheet.parent.epoch, sheet.parent._date_formats, sheet.parent._timedelta_formats
        super().__init__(sheet._get_source(), sheet._shared_strings, True, *dates)
        self.given, self.unchecked = given, unchecked
        self.formulas: dict[tuple[int, int], tuple[str, Any]] = {}  # with their saved results
        self.cells = {
            line - 1: {c["column"] - 1: c["value"] for c in cells if c["value"] is not None}
            for line, cells in itertools.islice(self.parse(), most)
        }
        if (length := 1 + max(self.cells, default=0)) > _MOST_ROWS:
            raise ValueError("it has too many rows")
        self.lines = range(length)[given.skip : given.last_line]
        used = collections.Counter(itertools.chain.from_iterable(self.cells.values()))
        near = 1 + max((k for k in used if k < _NEAR), default=0)
        self.places = [*range(near), *sorted(k for k in used if k >= near and used[k] > 1)]

    def parse_cell(self, element: Any) -> Any:
        cell = super().parse_cell(element)
        if cell["data_type"] == "n" and (formula := element.findtext(FORMULA_TAG)) is not None:
            self.formulas[cell["row"] - 1, cell["column"] - 1] = formula, cell["value"]
            if cell["value"] is None:
                cell["value"] = UNCALCULATED
        return cell

    def rows(self, start: int = 0) -> Iterator[list[str]]:
        for k in self.lines[start:]:
            values = map(self.cells.get(k, {}).get, self.places, itertools.repeat(""))
            row = [Number(v) if type(v) in (int, float) else str(v) for v in values]
            yield row if any(row) else []

    def summaries(self, column: Column) -> list[int]:
        """The rows in which a formula sums up this column."""
        place = self.places[column.place]
        sums_up = re.compile(_SUMS_UP.format(get_column_letter(place + 1))).search
        own = ((k, text) for (k, p), (text, _) in self.formulas.items() if p == place)
        return [k - self.lines.start for k, text in own if sums_up(text)]

    def prepare(self, columns: list[Column], start: int) -> None:
        """Deal with the merged cells, hidden rows and formulas that are among the data."""
        places, rows = [self.places[column.place] for column in columns], self.lines[start:]
        # A value was seen once, however many rows its cell covers.
        shared = {p for p, c in zip(places, columns, strict=True) if c.kind != "amount"} - {
            places[0]
        }
        merged = self.merged_cells.mergeCell if self.merged_cells else []
        merged = [
            m for m in merged if m.min_col - 1 in shared and m.max_row > m.min_row > rows.start
        ]
        for m in merged:
            for row in filter(None, map(self.cells.get, range(m.min_row, m.max_row))):
                row[m.min_col - 1] = self.cells.get(m.min_row - 1, {}).get(m.min_col - 1, "")
        if merged:
            remark(f"gave {counted(len(merged), 'merged cell')} to all the rows that each covers")
        hidden = [int(k) - 1 for k, row in self.row_dimensions.items() if _HIDDEN & row.items()]
        if hidden := [k for k in hidden if k in rows and places[0] in self.cells[k]]:
            count, visible = counted(len(hidden), "hidden row"), self.given.visible
            remark(f"left out {count}" if visible else f"read {count} (--visible leaves them out)")
            self.cells.update((k, {}) for k in hidden if visible)
        asked = ((k, v) for (k, p), (_, v) in self.formulas.items() if p in places and k in rows)
        if zeros := [k for k, result in asked if result == 0]:
            problem = "formulas give 0, as if never calculated: recalculate and save the workbook"
            if (all_zero := not any(v for _, v in self.formulas.values())) and self.unchecked:
                raise CellError(zeros[0] - self.lines.start, problem)
            if all_zero or self.unchecked:
                remark(problem)


def open_sheet(data: bytes, column: str | None, given: Overrides) -> Sheet:
    with _unless_damaged():
        archive = zipfile.ZipFile(io.BytesIO(data))
    check_size(sum(part.file_size for part in archive.infolist()))
    with _unless_damaged():
        unchecked = bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")))
        sheets = {s.title: s for s in load_workbook(io.BytesIO(data), read_only=True).worksheets}
        heads = {n: Sheet(s, given, unchecked, 200) for n, s in sheets.items() if not given.sheet}
    name = _named(list(sheets), given.sheet) if given.sheet else _chosen(sheets, heads, column)
    with _unless_damaged():
        return Sheet(sheets[name], given, unchecked, None)


@contextlib.contextmanager
def _unless_damaged() -> Iterator[None]:
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles and the like
            yield
    except Exception as error:  # whatever its parsers raise
        what = "a damaged workbook, a zip archive or another kind than .xlsx, such as .ods"
        raise ValueError(f"it is {what} ({error}): {SAVE_AGAIN}") from None


def _named(names: list[str], wanted: str) -> str:
    known = {str(k + 1): n for k, n in enumerate(names)} | {folded(n): n for n in names}
    if wanted not in names and folded(wanted) not in known:
        raise ValueError(f"it has no sheet {wanted!r}: its sheets are {str(names)[1:-1]}")
    return wanted if wanted in names else known[folded(wanted)]


def _chosen(sheets: dict[str, Any], heads: dict[str, Sheet], column: str | None) -> str:
    """The only visible sheet that is filled, or else that has the column."""
    cells = {name: {folded(c) for row in head.rows() for c in row} for name, head in heads.items()}
    filled = [name for name in sheets if cells[name]] or list(sheets)[:1]
    holding = [name for name in filled if column and folded(column) in cells[name]] or filled
    hidden = {name: sheet.sheet_state != "visible" for name, sheet in sheets.items()}
    known = ", ".join(repr(name) + " (hidden)" * hidden[name] for name in sheets)
    if len(visible := [name for name in holding if not hidden[name]]) != 1:
        raise ValueError(f"choose a sheet with --sheet: its sheets are {known}")
    if len(filled) > 1:
        remark(f"read the sheet {visible[0]!r}, of {known} (--sheet chooses another)")
    return visible[0]
