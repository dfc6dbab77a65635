"""Working out a table's separator and header from its first rows."""

import collections
import contextlib
import csv
import itertools
import re
from collections.abc import Iterator
from typing import NamedTuple

from .numbers import CellError, could_be_thousands, is_missing, is_units, looks_numeric, proven_mark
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
    first_filled: int  # the number of rows before the first of the body
    named: bool  # whether the header is certain, so that nothing above it is data

    def numeric_share(self, column: int) -> float:
        cells = [row[column] for row in self.body if column < len(row)]
        filled = [cell for cell in cells if not is_missing(cell)]
        return sum(map(looks_numeric, filled)) / max(len(filled), 1)

    def numeric_columns(self) -> list[int]:
        return [k for k in range(self.width) if self.numeric_share(k) >= 0.5]


def filled_width(row: list[str]) -> int:
    return max((k + 1 for k, cell in enumerate(row) if cell.strip()), default=0)


def find_layout(
    data: bytes, column: str | None, separator: str | None, decimal: str | None
) -> Layout:
    candidates = _SEPARATORS if separator is None else (separator,)
    layouts = [_layout(_preview(data, sep), sep, column) for sep in candidates]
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
        if any(map(looks_numeric, row))  # and is no note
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


def _preview(data: bytes, separator: str) -> list[list[str]]:
    rows: list[list[str]] = []
    # Either this is not the separator, or reading the whole file will name the faulty line.
    with contextlib.suppress(csv.Error):
        rows.extend(itertools.islice(read_rows(data, separator), _PREVIEW_ROWS))
    return rows


def _layout(rows: list[list[str]], separator: str, column: str | None) -> Layout:
    def with_data_from(start: int, names: list[str] | None, width: int, named: bool) -> Layout:
        body = [row for row in rows[start:] if filled_width(row)]
        first = next((k for k in range(start, len(rows)) if filled_width(rows[k])), start)
        return Layout(separator, names, start, max(width, 1), body, rows[:start], first, named)

    numeric = [k for k, row in enumerate(rows) if any(map(looks_numeric, row))]
    widths = collections.Counter(len(rows[k]) for k in numeric)
    width = widths.most_common(1)[0][0] if widths else max(map(len, rows), default=1)
    first = next((k for k in numeric if len(rows[k]) == width), len(rows))

    if column is not None and not column.strip().isdecimal():
        # The last one before the data, since a title may repeat the name.
        matches = [k for k, row in enumerate(rows) if folded(column) in map(folded, row)]
        if matches:
            header = max(matches, key=lambda k: (_run_below(rows, k), k if k <= first else -k))
            header = next(
                k
                for k in matches
                if rows[k] == rows[header] and (k >= first or k == header or _run_below(rows, k))
            )
            return with_data_from(header + 1, rows[header], len(rows[header]), True)
    if (header_at := _after_summary(rows)) is not None:
        return with_data_from(header_at + 1, rows[header_at], len(rows[header_at]), True)

    columns = with_data_from(first, None, width, False).numeric_columns()

    def is_data(row: list[str]) -> bool:
        cells = [row[k] for k in columns if k < len(row)]
        return len(row) == width and all(looks_numeric(c) or is_missing(c) for c in cells)

    start = next((k for k in numeric if is_data(rows[k])), first)
    while start and (is_data(rows[start - 1]) or not filled_width(rows[start - 1])):
        start -= 1
    if (
        start > 1
        and filled_width(rows[start - 2]) == width
        and is_units(rows[start - 1], [], columns)
    ):
        start -= 1
    header_row = rows[start - 1] if start else []
    if start and filled_width(header_row) <= width <= len(header_row):
        return with_data_from(start, header_row[:width], width, False)
    return with_data_from(start, None, width, False)


def _run_below(rows: list[list[str]], header: int) -> int:
    """How many rows with numbers follow a header, after any blank ones and one of units."""
    below = [row for row in rows[header + 1 :] if filled_width(row)]
    with_numbers = [any(map(looks_numeric, row)) for row in below]
    if (
        any(map(looks_numeric, rows[header][1:]))
        and not looks_numeric(rows[header][0])
        and not all(with_numbers[:50])
    ):
        return 0  # a summary line that happens to hold the name
    return len(list(itertools.takewhile(bool, with_numbers[not any(with_numbers[:1]) :])))


def _after_summary(rows: list[list[str]]) -> int | None:
    """The header of a table that an instrument printed under lines of names and values."""

    def pattern(row: list[str]) -> tuple[bool, ...]:
        return tuple(map(looks_numeric, row[: filled_width(row)]))

    filled = [k for k, row in enumerate(rows) if filled_width(row)]
    patterns = [pattern(rows[k]) for k in filled]
    start = next(
        (
            k
            for k in range(len(filled) - 2)
            if patterns[k][0] and patterns[k] == patterns[k + 1] == patterns[k + 2]
        ),
        0,
    )
    above = patterns[:start]
    if not any(map(any, above)) or any(above[-1]) or any(p[0] for p in above):
        return None
    header = start - 1
    if header and not any(above[-2]) and len(above[-2]) == len(patterns[start]) > 1:
        header -= 1  # over a row of units
    return filled[header] if len(patterns[header]) == len(patterns[start]) else None


def decimal_mark(blocks: Iterator[tuple[int, list[str]]], layout: Layout) -> tuple[str, bool]:
    """The column's decimal mark, and whether the other mark is known to group digits."""
    doubtful: dict[str, tuple[int, str]] = {}
    for offset, block in blocks:
        text = "".join(block)
        if "." not in text and "," not in text:
            if offset > 2**16 and not doubtful:
                break  # whole numbers so far; a comma further down is reported when it is met
            continue
        for k, cell in enumerate(block):
            if mark := proven_mark(cell):
                return mark, any("." in c and "," in c for c in block)
            for mark in ".,":
                if could_be_thousands(cell, mark):
                    doubtful.setdefault(mark, (offset + k, cell))
        if offset > 2**16:
            break
    elsewhere = {proven_mark(cell) for row in layout.body for cell in row} - {None}
    expected = elsewhere.pop() if len(elsewhere) == 1 else None
    for mark, (position, cell) in doubtful.items():
        customary = mark == "." or layout.separator == ";"
        if len(doubtful) > 1 or not (mark == expected or (customary and expected is None)):
            problem = f"in {cell!r} the {mark!r} could be a decimal mark or group thousands"
            raise CellError(position, f"{problem}: name the decimal mark with --decimal")
        return mark, False
    return ".", False
