"""Reading the chosen column, in blocks of rows."""

import csv
import dataclasses
import itertools
import operator
from collections.abc import Callable, Iterator

import numpy as np

from .layout import Layout, filled_width, find_layout
from .numbers import CellError, could_be_thousands, looks_numeric, parse, proven_mark
from .text import find_encoding, folded, read_rows

# Small enough that a block's rows are freed before the garbage collector looks at them.
_BLOCK = 512
# With fewer values, the last may equal the sum of the others by chance.
_FEWEST_SUMMED = 10


@dataclasses.dataclass(frozen=True)
class Column:
    name: str
    values: np.ndarray
    skipped: int  # empty and NA cells
    line_of: Callable[[int], int]  # from a position in `values`


def read_column(
    data: bytes, column: str | None = None, separator: str | None = None, decimal: str | None = None
) -> Column:
    """Read a column by name or by number from 1, or the only numeric one if none is given."""
    encoding = find_encoding(data, column)
    layout = find_layout(data, encoding, column, separator, decimal)
    if not layout.body:
        raise ValueError("it has no rows of data")
    index = _column_index(layout, column)
    name = layout.names[index].strip(" #") if layout.names else ""

    def line_of_row(row: int) -> int:
        reader = read_rows(data, encoding, layout.separator)
        next(itertools.islice(reader, layout.start + row, layout.start + row), None)
        return reader.line_num + 1

    def cells() -> Iterator[tuple[int, list[str]]]:
        return _cells(read_rows(data, encoding, layout.separator), layout, index)

    try:
        _check_nothing_precedes(layout, index, column)
        mark, grouping = (decimal, True) if decimal else _decimal_mark(cells(), layout)
        blocks = []
        for offset, block in cells():
            try:
                blocks.append(parse(block, mark, grouping))
            except CellError as error:
                raise CellError(offset + error.index, str(error)) from None
        numbers = np.concatenate(blocks)
        present = np.flatnonzero(~np.isnan(numbers))
        values = numbers[present]
        _check_no_total_follows(values, int(present.max(initial=0)))
    except CellError as error:
        raise ValueError(f"line {line_of_row(error.index)}: {error}") from None
    skipped = len(numbers) - len(present) - _blank_lines(data, encoding, layout, numbers)
    return Column(
        name or f"column {index + 1}",
        values,
        skipped,
        lambda k: line_of_row(int(present[k])),
    )


def _blank_lines(data: bytes, encoding: str, layout: Layout, numbers: np.ndarray) -> int:
    """Lines that are no cell at all. In a single column only those after the last cell are."""
    missing = np.isnan(numbers)
    if not missing.any():
        return 0
    rows = itertools.islice(read_rows(data, encoding, layout.separator), layout.start, None)
    blank = np.fromiter(map(operator.not_, rows), bool)
    return int(blank.sum() if layout.width > 1 else np.argmin(blank[::-1]))


def _column_index(layout: Layout, column: str | None) -> int:
    names = [name.strip() for name in layout.names or []]
    known = ", ".join(map(repr, names)) if names else f"1 to {layout.width}, as it has no header"
    if column is None:
        numeric = layout.numeric_columns() if layout.width > 1 else [0]
        if len(numeric) != 1:
            raise ValueError(f"choose a column with --column: its columns are {known}")
        return numeric[0]
    matches = [k for k, name in enumerate(names) if name == column.strip()]
    matches = matches or [k for k, name in enumerate(names) if folded(name) == folded(column)]
    if len(matches) > 1:
        numbers = " and ".join(str(k + 1) for k in matches)
        raise ValueError(f"columns {numbers} are all called {column!r}: give one's number")
    if matches:
        return matches[0]
    if column.strip().isdecimal() and 1 <= int(column) <= layout.width:
        return int(column) - 1
    raise ValueError(f"it has no column {column!r}: its columns are {known}")


def _check_nothing_precedes(layout: Layout, index: int, column: str | None) -> None:
    """A faulty first row must not pass for a title or a header."""
    if layout.named:
        return
    full = [
        k
        for k, row in enumerate(layout.before)
        if filled_width(row) == layout.width and not row[0].startswith(("# ", "sep="))
    ]
    for k, row in enumerate(layout.before):
        cell = row[index].strip() if index < len(row) else ""
        if k == layout.start - 1 and cell == column:
            continue
        under_a_header = k in full and k - 1 in full
        if looks_numeric(cell) or under_a_header or (k in full and cell[:1].isdigit()):
            problem = f"{cell[:40]!r} could be data or a heading"
            raise CellError(k - layout.start, f"{problem}: name the column, or correct the line")


def _check_no_total_follows(values: np.ndarray, last_row: int) -> None:
    if (
        len(values) > _FEWEST_SUMMED
        and values[-1] > 0
        and np.isclose(values[-1], values[:-1].sum())
    ):
        raise CellError(last_row, f"{values[-1]:g} is the total of the values above it: remove it")


def _cells(
    reader: Iterator[list[str]], layout: Layout, index: int
) -> Iterator[tuple[int, list[str]]]:
    """Blocks of the column's cells, one for each row, with the number of rows before each."""
    rows, offset = itertools.islice(reader, layout.start, None), 0
    while True:
        block: list[list[str]] = []
        try:
            block.extend(itertools.islice(rows, _BLOCK))
        except csv.Error as error:
            raise CellError(offset + len(block), f"a quote is out of place ({error})") from None
        if not block:
            return
        if set(map(len, block)) == {layout.width}:
            yield offset, [row[index] for row in block]
        else:
            yield offset, [_cell(offset + k, row, layout, index) for k, row in enumerate(block)]
        offset += len(block)


def _cell(position: int, row: list[str], layout: Layout, index: int) -> str:
    """A row of the wrong length has its cells under the wrong names, unless the rest is empty."""
    filled = filled_width(row)
    if filled == 0 or row == ["\x1a"]:
        return ""
    if filled > layout.width or len(row) < filled_width(layout.names or ["x"] * layout.width):
        raise CellError(position, f"it has {len(row)} cells where the table has {layout.width}")
    return row[index] if index < len(row) else ""


def _decimal_mark(blocks: Iterator[tuple[int, list[str]]], layout: Layout) -> tuple[str, bool]:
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
