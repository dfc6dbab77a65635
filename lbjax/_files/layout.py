"""Working out a table's separator and header from its first rows."""

import collections
import contextlib
import csv
import itertools
import re
from typing import NamedTuple

from .numbers import is_missing, looks_numeric
from .text import ONE_COLUMN, folded, read_rows

# In order of preference where they explain a file equally well.
_SEPARATORS = ("\t", ";", "|", ",", " ", ONE_COLUMN)
_PREVIEW_ROWS = 1000


class Layout(NamedTuple):
    separator: str
    names: list[str] | None
    start: int  # the number of rows before the data
    width: int
    body: list[list[str]]  # the first rows of data that are not empty
    before: list[list[str]]
    named: bool  # whether the header was found by the name that was asked for

    def numeric_share(self, column: int) -> float:
        cells = [row[column] for row in self.body if column < len(row)]
        filled = [cell for cell in cells if not is_missing(cell)]
        return sum(map(looks_numeric, filled)) / max(len(filled), 1)

    def numeric_columns(self) -> list[int]:
        return [k for k in range(self.width) if self.numeric_share(k) >= 0.5]


def filled_width(row: list[str]) -> int:
    return max((k + 1 for k, cell in enumerate(row) if cell.strip()), default=0)


def find_layout(
    data: bytes, encoding: str, column: str | None, separator: str | None, decimal: str | None
) -> Layout:
    candidates = _SEPARATORS if separator is None else (separator,)
    layouts = [_layout(_preview(data, encoding, sep), sep, column) for sep in candidates]
    # A separator that splits nothing is the single column again.
    layouts = [
        layout
        for layout in layouts
        if layout.separator == candidates[-1]
        or any(len(row) > 1 for row in layout.body or layout.before)
    ]
    best = max(layouts, key=_merit)
    if separator is None and best.names is None and best.separator == "," and _all_decimals(best):
        if decimal is not None:
            return layouts[-1] if decimal == "," else best
        raise ValueError(
            f"{','.join(best.body[0])!r} could be two columns or one with decimal commas: "
            "give --separator , or --decimal ,"
        )
    return best


def _all_decimals(layout: Layout) -> bool:
    return all(re.fullmatch(r"[+-]?\d+(,\d+)?", ",".join(row)) for row in layout.body)


def _merit(layout: Layout) -> tuple[bool, bool, float, bool, float]:
    fitting = [
        len(row) == layout.width or filled_width(row) <= layout.width < len(row)
        for row in layout.body
    ]
    numeric = len(layout.numeric_columns())
    regularity = round(sum(fitting) / max(len(fitting), 1), 1)
    return (
        numeric > 0,
        layout.named,
        regularity,
        layout.names is not None,
        numeric / layout.width == 1,
    )


def _preview(data: bytes, encoding: str, separator: str) -> list[list[str]]:
    rows: list[list[str]] = []
    # Either this is not the separator, or reading the whole file will name the faulty line.
    with contextlib.suppress(csv.Error):
        rows.extend(itertools.islice(read_rows(data, encoding, separator), _PREVIEW_ROWS))
    return rows


def _layout(rows: list[list[str]], separator: str, column: str | None) -> Layout:
    def with_data_from(start: int, names: list[str] | None, width: int, named: bool) -> Layout:
        body = [row for row in rows[start:] if filled_width(row)]
        return Layout(separator, names, start, max(width, 1), body, rows[:start], named)

    numeric = [k for k, row in enumerate(rows) if any(map(looks_numeric, row))]
    widths = collections.Counter(len(rows[k]) for k in numeric)
    width = widths.most_common(1)[0][0] if widths else max(map(len, rows), default=1)
    first = next((k for k in numeric if len(rows[k]) == width), len(rows))

    if column is not None and not column.strip().isdecimal():
        # The last one before the data, since a title may repeat the name.
        matches = [k for k, row in enumerate(rows) if folded(column) in map(folded, row)]
        if matches:
            header = max([k for k in matches if k <= first] or matches[:1])
            return with_data_from(header + 1, rows[header], len(rows[header]), True)

    columns = with_data_from(first, None, width, False).numeric_columns()

    def is_data(row: list[str]) -> bool:
        cells = [row[k] for k in columns if k < len(row)]
        return len(row) == width and all(looks_numeric(c) or is_missing(c) for c in cells)

    start = next((k for k in numeric if is_data(rows[k])), first)
    while start and (is_data(rows[start - 1]) or not filled_width(rows[start - 1])):
        start -= 1
    header_row = rows[start - 1] if start else []
    if start and filled_width(header_row) <= width <= len(header_row):
        return with_data_from(start, header_row[:width], width, False)
    return with_data_from(start, None, width, False)
